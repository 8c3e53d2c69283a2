"""Whether a stored run may go on: its settings, code and data must be those it began with.

A checkpoint keeps a provenance, which is a short text for each key of the scenario, and a
fingerprint of the problem's data. Both are compared with those of the scenario as it is now.

`saved` is a checkpoint's content, as nested dicts. Format 1, the oldest, has no provenance. An
object is a value from Python that no file can hold, and its text starts with `IN_MEMORY`. A
checkpoint has "regions" if its run was divided among actors by regions of the network.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import numpy as np

from ...coordinator.checkpoints.files import Checkpoints
from ...coordinator.checkpoints.fingerprint import same_bits, same_data
from ...coordinator.checkpoints.recomputing import gives_stored_values
from ...coordinator.checkpoints.upgrading import upgraded
from ...core.code_files import CODE_KEYS, IN_MEMORY, code_digest
from ...core.errors import InputError
from ...core.keys import Section, Value
from ...core.state import Stored
from ..scenario.loading import listed, plain, to_scenario
from ..scenario.objects import is_object, source_of, was_object
from ..scenario.paths import CHANNEL_FILES, code_in, is_code, names_file
from ..scenario.planning import Prepared
from ..scenario.settings import Scenario
from . import format_1 as format_1_runs
from . import manifest, storage
from .output import CHECKPOINTS, SCENARIO

FREE_TO_CHANGE = ("format", "stop", "engine", "record")
INPUT_KEYS = ("problem.code", "problem.utility", "method.start", *CHANNEL_FILES)
LONGEST_VALUE = 60  # A value of more characters is remembered by its digest.


def may_change(key: str, value: object) -> bool:
    """Whether a key may be set on resuming. Inputs may, since they are compared with the run's."""
    given_again = is_code(key, value) or any(map(is_object, listed(value)))
    return given_again or key.startswith(("stop.", "engine.", *INPUT_KEYS))


def _non_default_keys(section: Value, prefix: str = "") -> Iterator[tuple[str, Value]]:
    """The dotted keys that differ from their defaults, so that a later release can add keys."""
    for field in fields(section):
        name = prefix + field.name
        value = getattr(section, field.name)
        if name in FREE_TO_CHANGE:
            continue
        if isinstance(value, Section):
            yield from _non_default_keys(value, f"{name}.")
        elif isinstance(value, tuple) and value and isinstance(value[0], Section):
            for index, one in enumerate(value):
                yield from _non_default_keys(one, f"{name}[{index}].")
        elif field.name == "options" and value:
            yield from ((f"{name}.{option}", one) for option, one in value.items())
        elif value != field.default:
            yield name, value


def _value_text(value: object) -> str:
    """The value as JSON, or the digest of that if it is long. 10 and 10.0 give the same text."""
    text = re.sub(r"(?<=\d)\.0\b", "", json.dumps(value))
    return text if len(text) <= LONGEST_VALUE else f"#{hashlib.sha256(text.encode()).hexdigest()}"


def _object_text(name: str, part: object) -> str:
    """What is kept of an object from Python, which is the digest of its source if that is found."""
    # A problem is known by the values that it gives, and other parts by their source.
    source = "" if name.startswith("problem.") else source_of(part)
    if not source:
        return IN_MEMORY
    return f"{IN_MEMORY} {hashlib.sha256(source.encode()).hexdigest()}"


def provenance(scenario: Scenario, folder: Path) -> dict[str, str]:
    """What a checkpoint keeps of each key. The channel's files are left to the fingerprint."""
    code = dict(code_in(plain(scenario)))
    kept = {}
    for name, value in _non_default_keys(to_scenario(storage.storable(scenario, folder))):
        if was_object(value):
            kept[name] = _object_text(name, code.get(name))
        elif ".options." in name or not names_file(name, value):
            kept[name] = _value_text(value)
        elif name in CODE_KEYS:
            kept[name] = f"file {code_digest(name, value)}"
        elif not name.startswith(("channel.", "schedule.")):
            kept[name] = f"file {manifest.input_digest(value)}"
    return kept


def _is_file_or_object(text: str) -> bool:
    """Whether a text of the provenance stands for a file or an object, and not for a value."""
    return text.startswith(("file ", IN_MEMORY))


def _check_key(name: str, old: str, new: str, folder: Path) -> None:
    """Refuse a key whose text in the provenance shows that it has changed."""
    if old == new:
        return
    if not (_is_file_or_object(old) and _is_file_or_object(new)):
        is_readable = not old.startswith(("#", "{")) and not _is_file_or_object(old)
        began_with = f" The run began with {old}." if is_readable else ""
        raise InputError(
            f"{name}: was edited in {folder / SCENARIO}, and cannot change in mid-run.{began_with} "
            "Restore it, or start a new run."
        )
    # An object cannot be compared with a file, nor with anything if its source is unknown.
    if was_object(old) != was_object(new) or IN_MEMORY in (old, new):
        return
    if was_object(old):
        what = "its source"
    elif name in CODE_KEYS:
        what = "its file, or a module beside it,"
    else:
        what = "its file"
    raise InputError(
        f"{name}: {what} was edited since the run began. Restore it, or start a new run."
    )


def _first_row(folder: Path, saved: Stored) -> dict[str, float]:
    """The stored values of round 0, in those columns whose positions are known."""
    columns = format_1_runs.COLUMNS if saved["format"] == 1 else {"utility": 1}
    history = Checkpoints(folder / CHECKPOINTS).history
    values = np.fromfile(history, "<f8", count=max(columns.values()) + 1)
    return {name: float(values[column]) for name, column in columns.items()}


def _check_keys(prepared: Prepared, folder: Path, saved: Stored, now: dict[str, str]) -> None:
    """Refuse if the checkpoint shows that a key was edited. `now` is the present provenance."""
    if saved["format"] > 1:
        before = saved["provenance"]
        for name in sorted(before.keys() | now.keys()):
            _check_key(name, before.get(name, "its default"), now.get(name, "its default"), folder)
    elif key := format_1_runs.contradicted_key(prepared, folder, saved):
        raise InputError(
            f"{key}: was edited in {folder / SCENARIO}, and cannot change in mid-run. "
            "Restore it, or start a new run."
        )


def _fingerprint_fits(prepared: Prepared, saved: Stored) -> bool:
    """Whether the problem's data may be those that the run began with."""
    if saved["format"] > 1:
        return same_data(prepared.plan, saved["fingerprint"])
    # Format 1 compares bits, which tells nothing where another processor may round differently.
    has_same_bits = same_bits(prepared.plan, saved["fingerprint"])
    return has_same_bits or not format_1_runs.read_exactly(prepared)


def checked_checkpoint(prepared: Prepared, folder: Path, saved: Stored) -> Stored:
    """The checkpoint in the present format. It is refused unless it is of this very run."""
    plan = prepared.plan
    now = provenance(prepared.scenario, folder)
    code_keys = [key for key in CODE_KEYS if _is_file_or_object(now.get(key, ""))]
    _check_keys(prepared, folder, saved, now)
    data_fit = _fingerprint_fits(prepared, saved)
    if not data_fit and not plan.problem.is_researchers_code:
        raise InputError("channel: the data differ from those the run began with. Restore them.")
    if data_fit and saved["format"] > 1 and (not code_keys or "regions" in saved):
        return upgraded(saved, plan)

    # Nothing but the stored values can tell whether this is the problem that the run began with.
    # Rate control's data were compared exactly, so its start has nothing more to tell.
    first_row = {} if plan.problem.kind == "rate-control" else _first_row(folder, saved)
    if data_fit:
        with suppress(ValueError, IndexError):  # The stored arrays may not even fit this problem.
            saved = upgraded(saved, plan)
            if gives_stored_values(plan, saved, first_row):
                return saved
    if code_keys:
        raise InputError(
            f"{code_keys[0]}: does not give the values that the run stored, so it or {SCENARIO} "
            "has changed. Give the one that the run began with, or start a new run."
        )
    raise InputError(
        f"{folder}: the channel data differ from those the run began with, or {SCENARIO} was "
        "edited. Restore them, or start a new run."
    )
