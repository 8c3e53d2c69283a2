"""What makes two studies the same experiment, so that a sweep's folder never mixes two.

The folder's fingerprint has two lines: a digest of the files and code that the trials read, and
one of the keys. Folders of format 1, the oldest, have only the first. A setting is one point of a
study's grid, and the folder's journal knows it only by its number.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.code_files import IN_MEMORY, code_digest, split_reference
from ...core.errors import InputError
from ...core.files import reading
from ..runs import manifest, storage
from ..runs.output import FINGERPRINT, STUDY
from ..runs.recognition import recognised
from ..scenario.loading import read_raw
from ..scenario.paths import map_paths
from ..scenario.settings import Raw
from ..scenario.study import VARIANT, Study, load_study
from .rows import Row
from .tables import Rows
from .trials import FAILURES, TrialRunner

# These change how a sweep is run or shown, and not what any trial gives.
PRESENTATION = (
    "trials",
    "workers",
    "title",
    "measures",
    "together",
    "x",
    "x_label",
    "confidence",
    "trial_seconds",
    "wait_seconds",
    "quick",
    "skip_unusable_keys",  # It only lets trials run that would otherwise be refused.
)
VARIANT_PRESENTATION = ("label", "published")


def _keys_digest(study: Study, folder: Path) -> str:
    """A digest of the keys that decide what the trials give.

    Paths are left out, because files count by their content. The order of the swept keys counts,
    because it numbers the settings.
    """
    # Of a path such as `file.py:name`, only the `:name` is kept.
    raw = map_paths(storage.storable(study.raw, folder), lambda text: split_reference(text)[1])
    sweep = {key: value for key, value in raw["sweep"].items() if key not in PRESENTATION}
    variants = [
        {key: value for key, value in variant.items() if key not in VARIANT_PRESENTATION}
        for variant in sweep.pop(VARIANT, [])
    ]
    fixed = {
        name: section
        for name, section in raw.items()
        if name not in ("engine", "format", "sweep") and section != {}
    }
    text = json.dumps([fixed, variants, list(sweep.items())], sort_keys=True)
    text = json.dumps(json.loads(text, parse_float=_number))
    return hashlib.sha256(text.encode()).hexdigest()


def _number(text: str) -> float:
    """Read a JSON float, and make a whole one an integer: 10.0 is the same setting as 10."""
    value = float(text)
    return int(value) if value.is_integer() else value


def _with_sorted_keys(value: object) -> object:
    if isinstance(value, dict):
        return {key: _with_sorted_keys(value[key]) for key in sorted(value)}
    if isinstance(value, list):
        return [_with_sorted_keys(item) for item in value]
    return value


def _inputs(study: Study, folder: Path) -> list[str]:
    """Each setting's files, in an order that depends on neither their names nor the keys' order."""
    found: list[str] = []

    def note(path: str) -> str:
        found.append(path)
        return path

    for setting in study.settings:
        map_paths(_with_sorted_keys(storage.with_channels_in_file(setting.raw, folder)), note)
    return found


def _array_at(name: str, study: Study, folder: Path) -> Array | None:
    """The channel array that an input path stands for, or None if it is an ordinary file.

    An array that was given in Python must count the same as its copy in a folder.
    """
    given = storage.channel_array(study.raw)
    if given is not None and name == storage.inputs_path(folder):
        return np.ascontiguousarray(given)
    if Path(name).name == storage.INPUTS and recognised(Path(name)):
        return np.ascontiguousarray(storage.read_arrays(Path(name))["channel"])
    return None


def _input_digest(name: str, study: Study, folder: Path) -> str:
    """A digest of one input: an array, a code file with its helpers, or a data file."""
    array = _array_at(name, study, folder)
    if array is not None:
        return hashlib.sha256(str(array.shape).encode() + array.tobytes()).hexdigest()
    is_code = split_reference(name)[0].endswith(".py")
    return code_digest("", name) if is_code else manifest.input_digest(name)


def _data_digest(study: Study, folder: Path) -> str:
    """A digest of the content of all that the trials read."""
    names = _inputs(study, folder)
    digests = {name: _input_digest(name, study, folder) for name in set(names)}
    return hashlib.sha256(" ".join(digests[name] for name in names).encode()).hexdigest()


def _format_1_digest(study: Study, stored: Study, folder: Path) -> str:
    """The digest of the inputs as format 1 took it.

    It has the files in the order of their names in the `stored` study, and then the arrays.
    """
    pairs = sorted(set(zip(_inputs(stored, folder), _inputs(study, folder), strict=True)))
    arrays = {name: _array_at(name, study, folder) for _, name in pairs}
    parts = [
        bytes.fromhex(manifest.input_digest(name)) for _, name in pairs if arrays[name] is None
    ]
    parts += [array.tobytes() for array in arrays.values() if array is not None]
    return hashlib.sha256(b"".join(parts)).hexdigest()


def fingerprint(study: Study, folder: Path) -> str:
    """The text of the folder's fingerprint file for this study."""
    return f"{_data_digest(study, folder)}\n{_keys_digest(study, folder)}\n"


def _stored_digests(folder: Path) -> list[str]:
    """The stored digests: that of the inputs, then any of the keys. Empty if there is no file."""
    if not (folder / FINGERPRINT).exists():
        return []
    with reading(folder / FINGERPRINT, "text"):
        return (folder / FINGERPRINT).read_text("ascii").split()


def _labels_fit(study: Study, folder: Path) -> bool:
    """Whether the folder's `summary.csv` could be this study's, judged by its swept values.

    The swept keys, in order, and the number of rows must agree. A value is compared only if it is
    no string and its column was read as floats. The result is also True if the file is not
    `recognised`: it is missing, or does not look like a summary that cochannel writes. Besides the
    study's own file, the summary is all that format 1 knows of a study.
    """
    if not recognised(folder / "summary.csv"):
        return True
    summary = storage.read_csv(folder / "summary.csv")
    header = list(summary)
    swept_keys = header[: header.index("trials")]
    if swept_keys != study.keys:
        return False
    labels: list[Raw] = [setting.labels for setting in study.settings]
    return len(summary["trials"]) == len(labels) and all(
        summary[key][row] == value
        for row, setting in enumerate(labels)
        for key, value in setting.items()
        if not isinstance(value, str) and summary[key].dtype.kind == "f"
    )


def check_unedited(stored: Study, folder: Path) -> None:
    """Refuse a folder whose study was edited, since the journal's rows would be mislabelled."""
    of_keys = _stored_digests(folder)[1:]
    if of_keys:
        is_unedited = of_keys == [_keys_digest(stored, folder)]
    else:
        is_unedited = _labels_fit(stored, folder)
    if not is_unedited:
        raise InputError(
            f"{folder / STUDY}: was edited, and no longer describes the trials beside it. Restore "
            "it, or run it with another --out."
        )


def is_same_study(study: Study, folder: Path) -> bool:
    """Whether the trials in the folder are this study's, as far as its keys and files tell."""
    digests = _stored_digests(folder)
    if len(digests) > 1:
        return digests == fingerprint(study, folder).split()
    stored = load_study(read_raw(folder / STUDY), {})
    check_unedited(stored, folder)
    same_keys = _keys_digest(study, folder) == _keys_digest(stored, folder)
    return same_keys and digests == [_format_1_digest(study, stored, folder)]


def _same_results(old: Row, new: Row) -> bool:
    """Whether two rows agree in utility, rounds and bits. A missing value counts as 0."""
    return all(
        math.isclose(old.get(measure) or 0, new.get(measure) or 0, rel_tol=1e-8)
        for measure in ("utility", "rounds", "bits")
    )


def objects_agree(study: Study, runners: Sequence[TrialRunner], rows: Rows) -> bool:
    """Whether the Python objects in a study give the results that the stored rows have.

    No digest covers an object, so each setting that has any repeats one finished trial.
    """
    trial_to_repeat = {
        setting: trial for (setting, trial), row in rows.items() if row["outcome"] not in FAILURES
    }
    for setting, trial in trial_to_repeat.items():
        as_stored = json.dumps(storage.storable(study.settings[setting].raw, Path()))
        if IN_MEMORY not in as_stored:
            continue
        (repeated,) = runners[setting]([trial])
        if not _same_results(rows[setting, trial], repeated):
            return False
    return True
