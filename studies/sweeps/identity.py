"""What makes two studies the same experiment, so that a sweep's folder never mixes two.

The folder's fingerprint has two lines: a digest of the files and code that the trials read, and
one of the keys. Format 1 has only the first.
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
from .tables import Rows
from .trials import FAILURES, TrialRunner

# These change how a sweep is run or shown, and not what any trial gives.
PRESENTATION = (
    *("trials", "workers", "title", "measures", "together", "x", "x_label"),
    *("confidence", "trial_seconds", "wait_seconds", "quick"),
    "skip_unusable_keys",  # it only lets trials run that would otherwise be refused
)
VARIANT_PRESENTATION = ("label", "published")


def _keys_digest(study: Study, folder: Path) -> str:
    """Files count by their content, wherever they lie. The order of swept keys numbers the rows."""
    raw = map_paths(storage.storable(study.raw, folder), lambda text: split_reference(text)[1])
    sweep = {key: value for key, value in raw["sweep"].items() if key not in PRESENTATION}
    variants = [
        {key: value for key, value in variant.items() if key not in VARIANT_PRESENTATION}
        for variant in sweep.pop(VARIANT, [])
    ]
    fixed = {k: v for k, v in raw.items() if k not in ("engine", "format", "sweep") and v != {}}
    text = json.dumps([fixed, variants, list(sweep.items())], sort_keys=True)
    text = json.dumps(json.loads(text, parse_float=_number))
    return hashlib.sha256(text.encode()).hexdigest()


def _number(text: str) -> float:
    """10.0 is the same setting as 10."""
    return int(value) if (value := float(text)).is_integer() else value


def _inputs(study: Study, folder: Path) -> list[str]:
    """Each setting's files, in an order that depends on neither their names nor the keys' order."""
    found: list[str] = []

    def in_order(value: object) -> object:
        if isinstance(value, dict):
            return {key: in_order(value[key]) for key in sorted(value)}
        return [in_order(item) for item in value] if isinstance(value, list) else value

    def note(path: str) -> str:
        found.append(path)
        return path

    for setting in study.settings:
        map_paths(in_order(storage.with_array_named(setting.raw, folder)), note)
    return found


def _array_at(name: str, study: Study, folder: Path) -> Array | None:
    """An array from Python is the same as its copy in a folder."""
    given = storage.channel_array(study.raw)
    if given is not None and name == storage.inputs_path(folder):
        return np.ascontiguousarray(given)
    if Path(name).name == storage.INPUTS and recognised(Path(name)):
        return np.ascontiguousarray(storage.read_arrays(Path(name))["channel"])
    return None


def _data_digest(study: Study, folder: Path) -> str:
    def one(name: str) -> str:
        if (array := _array_at(name, study, folder)) is not None:
            return hashlib.sha256(str(array.shape).encode() + array.tobytes()).hexdigest()
        is_code = split_reference(name)[0].endswith(".py")
        return code_digest("", name) if is_code else manifest.input_digest(name)

    names = _inputs(study, folder)
    digests = {name: one(name) for name in set(names)}
    return hashlib.sha256(" ".join(digests[name] for name in names).encode()).hexdigest()


def _format_1_digest(study: Study, stored: Study, folder: Path) -> str:
    """It took the files in the order of the names that they had then, and arrays last."""
    pairs = sorted(set(zip(_inputs(stored, folder), _inputs(study, folder), strict=True)))
    arrays = {name: _array_at(name, study, folder) for _, name in pairs}
    parts = [
        bytes.fromhex(manifest.input_digest(name)) for _, name in pairs if arrays[name] is None
    ]
    parts += [array.tobytes() for array in arrays.values() if array is not None]
    return hashlib.sha256(b"".join(parts)).hexdigest()


def fingerprint(study: Study, folder: Path) -> str:
    return f"{_data_digest(study, folder)}\n{_keys_digest(study, folder)}\n"


def _stored_digests(folder: Path) -> list[str]:
    if not (folder / FINGERPRINT).exists():
        return []
    with reading(folder / FINGERPRINT, "text"):
        return (folder / FINGERPRINT).read_text("ascii").split()


def _labels_fit(study: Study, folder: Path) -> bool:
    """All that format 1 knows of its study besides the file: the swept values in its summary."""
    if not recognised(folder / "summary.csv"):
        return True
    summary = storage.read_csv(folder / "summary.csv")
    if list(summary)[: list(summary).index("trials")] != study.keys:
        return False
    labels: list[Raw] = [setting.labels for setting in study.settings]
    return len(summary["trials"]) == len(labels) and all(
        summary[key][row] == value
        for row, setting in enumerate(labels)
        for key, value in setting.items()
        if not isinstance(value, str) and summary[key].dtype.kind == "f"
    )


def check_unedited(stored: Study, folder: Path) -> None:
    """The journal numbers its settings, so under an edited study its rows would be mislabelled."""
    keys = _stored_digests(folder)[1:]
    if not (keys == [_keys_digest(stored, folder)] if keys else _labels_fit(stored, folder)):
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


def objects_agree(study: Study, runners: Sequence[TrialRunner], rows: Rows) -> bool:
    """Objects are known by their results: each setting that has any repeats one finished trial."""
    sound = {s: t for (s, t), row in rows.items() if row["outcome"] not in FAILURES}
    for setting, trial in sound.items():
        if IN_MEMORY in json.dumps(storage.storable(study.settings[setting].raw, Path())):
            old, (new,) = rows[setting, trial], runners[setting]([trial])
            pairs = ((old.get(k) or 0, new.get(k) or 0) for k in ("utility", "rounds", "bits"))
            if not all(math.isclose(a, b, rel_tol=1e-8) for a, b in pairs):
                return False
    return True
