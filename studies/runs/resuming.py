"""Whether a stored run may go on: its settings, code and data must be those it began with."""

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
LONGEST_VALUE = 60  # characters; a longer one is remembered by its digest


def may_change(key: str, value: object) -> bool:
    """On resuming. Inputs may be given again, since they are compared with those of the run."""
    given_again = is_code(key, value) or any(map(is_object, listed(value)))
    return given_again or key.startswith(("stop.", "engine.", *INPUT_KEYS))


def _given(section: Value, prefix: str = "") -> Iterator[tuple[str, Value]]:
    """Only keys that differ from their defaults, so that a later release can add keys."""
    for field in fields(section):
        name, value = prefix + field.name, getattr(section, field.name)
        if name in FREE_TO_CHANGE:
            continue
        if isinstance(value, Section):
            yield from _given(value, f"{name}.")
        elif isinstance(value, tuple) and value and isinstance(value[0], Section):
            for index, one in enumerate(value):
                yield from _given(one, f"{name}[{index}].")
        elif field.name == "options" and value:
            yield from ((f"{name}.{option}", one) for option, one in value.items())
        elif value != field.default:
            yield name, value


def _value_text(value: object) -> str:
    """The same for 10 as for 10.0."""
    text = re.sub(r"(?<=\d)\.0\b", "", json.dumps(value))
    return text if len(text) <= LONGEST_VALUE else f"#{hashlib.sha256(text.encode()).hexdigest()}"


def provenance(scenario: Scenario, folder: Path) -> dict[str, str]:
    """What a checkpoint keeps of each key. The channel's files are left to the fingerprint."""
    kept, code = {}, dict(code_in(plain(scenario)))
    for name, value in _given(to_scenario(storage.storable(scenario, folder))):
        if was_object(value):
            # A problem is known by the values that it gives, and other parts by their source.
            source = "" if name.startswith("problem.") else source_of(code.get(name))
            kept[name] = IN_MEMORY + (source and f" {hashlib.sha256(source.encode()).hexdigest()}")
        elif ".options." in name or not names_file(name, value):
            kept[name] = _value_text(value)
        elif name in CODE_KEYS:
            kept[name] = f"file {code_digest(name, value)}"
        elif not name.startswith(("channel.", "schedule.")):
            kept[name] = f"file {manifest.input_digest(value)}"
    return kept


def _check_keys(before: dict[str, str], now: dict[str, str], folder: Path) -> None:
    for name in sorted(before.keys() | now.keys()):
        old, new = before.get(name, "its default"), now.get(name, "its default")
        own_code = all(text.startswith((IN_MEMORY, "file ")) for text in (old, new))
        comparable = was_object(old) == was_object(new) and IN_MEMORY not in (old, new)
        if old == new or (own_code and not comparable):
            continue
        if own_code:
            what = "its file, or a module beside it," if name in CODE_KEYS else "its file"
            raise InputError(
                f"{name}: {'its source' if was_object(old) else what} was edited since the run "
                "began. Restore it, or start a new run."
            )
        was = (
            "" if old.startswith(("#", "file ", "{", IN_MEMORY)) else f" The run began with {old}."
        )
        raise InputError(
            f"{name}: was edited in {folder / SCENARIO}, and cannot change in mid-run.{was} "
            "Restore it, or start a new run."
        )


def _first_row(folder: Path, saved: Stored) -> dict[str, float]:
    columns = format_1_runs.COLUMNS if saved["format"] == 1 else {"utility": 1}
    values = np.fromfile(
        Checkpoints(folder / CHECKPOINTS).history, "<f8", max(columns.values()) + 1
    )
    return {name: float(values[column]) for name, column in columns.items()}


def checked_checkpoint(prepared: Prepared, folder: Path, saved: Stored) -> Stored:
    """The checkpoint in the present format. It is refused unless it is of this very run."""
    plan = prepared.plan
    now = provenance(prepared.scenario, folder)
    code = [key for key in CODE_KEYS if now.get(key, "").startswith(("file ", IN_MEMORY))]
    if saved["format"] > 1:
        _check_keys(saved["provenance"], now, folder)
        same = same_data(plan, saved["fingerprint"])
    else:
        if key := format_1_runs.contradicted_key(prepared, folder, saved):
            raise InputError(
                f"{key}: was edited in {folder / SCENARIO}, and cannot change in mid-run. "
                "Restore it, or start a new run."
            )
        same = same_bits(plan, saved["fingerprint"]) or not format_1_runs.read_exactly(prepared)
    if not same and not plan.problem.is_researchers_code:
        raise InputError("channel: the data differ from those the run began with. Restore them.")
    if same and saved["format"] > 1 and (not code or "regions" in saved):
        return upgraded(saved, plan)

    # Nothing but the stored values can tell whether this is the problem that the run began with.
    # Rate control's data were compared exactly, so its start has nothing more to tell.
    first_row = {} if plan.problem.kind == "rate-control" else _first_row(folder, saved)
    with suppress(ValueError, IndexError):  # The stored arrays may not even fit this problem.
        saved = upgraded(saved, plan) if same else saved
        if same and gives_stored_values(plan, saved, first_row):
            return saved
    if code:
        raise InputError(
            f"{code[0]}: does not give the values that the run stored, so it or {SCENARIO} has "
            "changed. Give the one that the run began with, or start a new run."
        )
    raise InputError(
        f"{folder}: the channel data differ from those the run began with, or {SCENARIO} was "
        "edited. Restore them, or start a new run."
    )
