"""From a file, a dict or a built-in name to a checked `Scenario`.

A scenario is first read as nested dicts (`Raw`), with its paths made absolute. Changes are then
applied by dotted key, as in {"link.loss": 0.1}. Only after that is it validated.
"""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...channels.settings import MODEL_KEYS
from ...core.code_files import forget_code, must_be_given_again
from ...core.errors import InputError, suggestion
from ...core.files import read_text
from ...core.keys import Section, Value
from .objects import was_object
from .paths import anchored, entries, key_parts, map_paths
from .settings import Raw, Scenario
from .stored_values import from_stored
from .validation import check_format, keys_of, subsections, unknown_key_message, validated

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Value] | Scenario | None
Changes: TypeAlias = Mapping[str, object] | None  # By dotted key. The value None unsets a key.

EXAMPLES = Path(__file__).parents[1] / "examples"
STUDIES = Path(__file__).parents[1] / "builtin"
DEFAULT_EXAMPLE = "siso"
MOST_DEPTH = 32  # Tables and lists may be nested so deep.
FREE_TABLES = ("options", "select", "columns")  # These tables may have any keys.
BARE_WORDS = {"True": True, "False": False, "none": None}  # `--set` takes these besides TOML.
# Setting one of these replaces the others, which say the same thing another way.
ALTERNATIVES = [
    ("problem.power", "problem.power_dbm"),
    ("problem.noise", "problem.noise_dbm", "problem.noise_covariance"),
    *((f"channel.{key}", f"channel.options.{key}") for key in MODEL_KEYS),
]


def examples() -> dict[str, Path]:
    """The files of the built-in scenarios, by name."""
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}


def studies() -> dict[str, Path]:
    """The files of the built-in studies, by name."""
    return {path.stem: path for path in sorted(STUDIES.glob("*.toml"))}


def example(name: str) -> str:
    """The text of a built-in scenario, or of a file that one of them reads."""
    files = {path.name: path for path in EXAMPLES.glob("*.*")} | examples() | studies()
    if name not in files:
        raise InputError(f"There is no example '{name}'. {suggestion(name, examples())}")
    return files[name].read_text("utf-8")


def check_depth(name: object, value: Value) -> None:
    """Refuse a table or a list that is nested too deep for the recursive functions that follow.

    It goes level by level, so that it needs no recursion itself.
    """
    level = [value]
    for _ in range(MOST_DEPTH):
        next_level = {}  # By identity, so that an item which is shared is visited once.
        for container in level:
            for item in container.values() if isinstance(container, Mapping) else container:
                if isinstance(item, Mapping | list | tuple):
                    next_level[id(item)] = item
        if not next_level:
            return
        level = list(next_level.values())
    raise _too_deep(name)


def _too_deep(name: object) -> InputError:
    return InputError(f"{name}: nests lists or tables more than {MOST_DEPTH} deep. Flatten them.")


def plain(value: Value) -> Value:
    """A copy that is made of dicts and lists, without unset keys.

    Sections and mappings become dicts, tuples lists, and NumPy's scalars Python's. Arrays and
    other objects are not copied.
    """
    if isinstance(value, Section) and is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def read_toml(path: Path) -> Raw:
    """The content of a TOML file. A syntax error becomes an `InputError` with a remedy."""
    text = read_text(path)
    try:
        raw = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        remedy = "Correct that line."
        if "\\" in text and any(word in str(error) for word in ("Unescaped", "hex value")):
            remedy = "Write Windows paths with / or in 'single quotes'."
        raise InputError(f"{path}: is not valid TOML: {error}. {remedy}") from None
    check_depth(path, raw)
    return raw


def _check_unset_keys(table: Value, prefix: str = "") -> None:
    """Refuse an unknown key whose value is None, before `plain` drops it."""
    if not isinstance(table, Mapping):
        return
    for name, value in table.items():
        if value is None:
            check_known(f"{prefix}{name}")
        elif name != "sweep":
            _check_unset_keys(value, f"{prefix}{name}.")


def _scenario_file(source: str | os.PathLike[str] | None) -> Path:
    """The file of this name, or else the built-in one. None stands for the default example."""
    if source is None:
        return examples()[DEFAULT_EXAMPLE]
    path = Path(source)
    if os.path.isfile(path):
        return path
    builtin = examples() | studies()
    if str(source) not in builtin:
        raise InputError(
            f"{path}: no such file. Give a scenario file, or a name from `cochannel example`."
        )
    return builtin[str(source)]


def read_raw(source: Source) -> Raw:
    """A scenario or a study as nested dicts, not yet validated, with absolute paths.

    Paths in a file are taken from that file's folder, and others from the working directory.
    """
    if isinstance(source, Mapping | Scenario):
        check_depth("scenario", [source])
        _check_unset_keys(source)
        return anchored(plain(source), Path.cwd())
    if not isinstance(source, str | os.PathLike | None):
        raise InputError(
            f"scenario: got a {type(source).__name__}. Give a path, a dict or a Scenario."
        )
    path = _scenario_file(source)
    raw = _restore_backslashes(read_toml(path))
    return anchored(from_stored(raw, path.parent), path.parent)


def _restore_backslashes(raw: Raw) -> Raw:
    """In double quotes, TOML reads the \\n of "data\\new.csv" as a newline. Put it back."""
    escapes = str.maketrans({"\n": "\\n", "\t": "\\t", "\r": "\\r", "\b": "\\b", "\f": "\\f"})
    return dict(map_paths(raw, lambda text: text.translate(escapes)))


def _parse_value(key: str, text: str) -> Value:
    """Read the text as TOML, or else as a number such as `.5`, or else as a bare word."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except RecursionError:
        raise _too_deep(key) from None
    except ValueError:
        pass
    try:
        return float(text)
    except ValueError:
        return BARE_WORDS.get(text, text)


def parse_assignments(assignments: list[str]) -> Raw:
    """The changes that the command line's texts `section.key=VALUE` stand for."""
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(
                f"--set {assignment}: expected section.key=VALUE, as in link.loss=0.1."
            )
        changes[key] = _parse_value(key, text)
    return changes


def check_known(dotted: str) -> None:
    """Refuse an unknown key. It is for keys that are unset, which validation never sees."""
    parts = [part for part in key_parts(dotted) if not part.isdigit()]
    if parts == ["sweep"]:
        return
    section: type = Scenario
    for depth, part in enumerate(parts, 1):
        key_so_far = ".".join(parts[:depth])
        if part not in keys_of(section):
            raise InputError(unknown_key_message(Scenario, section, key_so_far, part))
        if part in subsections(section):
            section = subsections(section)[part]
        elif depth < len(parts) and part not in FREE_TABLES:
            raise InputError(f"{dotted}: unknown key. Did you mean '{key_so_far}'?")
        else:
            return


def _unset_alternatives(raw: Raw, dotted: str) -> None:
    """Remove the keys that say the same as this one in another way."""
    group = next((group for group in ALTERNATIVES if dotted in group), ())
    for alternative in group:
        if alternative == dotted:
            continue
        *parents, key = key_parts(alternative)
        table = raw
        for name in parents:
            table = table.get(name, {})
        table.pop(key, None)


def _set_key(raw: Raw, dotted: str, value: object) -> None:
    """Set a key in place, making any tables on the way to it. None unsets it."""
    *parents, key = key_parts(dotted)
    table: Value = raw
    for name in parents:
        table = table[int(name)] if isinstance(table, list) else table.setdefault(name, {})
    if value is None:
        table.pop(key, None)
    else:
        table[int(key) if isinstance(table, list) else key] = plain(value)
        _unset_alternatives(raw, dotted)


def changed(raw: Raw, changes: Mapping[str, object]) -> Raw:
    """A copy with dotted keys set. `fault.0.round` reaches into a list, and None unsets a key."""
    raw = plain(raw)
    for dotted, value in changes.items():
        if value is None:
            check_known(dotted)
        try:
            _set_key(raw, dotted, value)
        except (ValueError, IndexError, TypeError, AttributeError):
            raise InputError(
                f"{dotted}: cannot be set. Use section.key, or fault.0.key for a fault that exists."
            ) from None
    for section in raw.values():
        if isinstance(section, dict) and section.get("options") == {}:
            del section["options"]
    return raw


def to_scenario(raw: Raw) -> Scenario:
    """Validate the keys and the types of a scenario. A study is refused."""
    check_format("scenario", raw.get("format"))
    if "sweep" in raw:
        raise InputError("sweep: this file is a study. Run it with `cochannel sweep`.")
    return validated(Scenario, raw)


def require_objects(raw: Raw, prefix: str = "") -> None:
    """Refuse a stored scenario that still lacks an object from Python, in keys with this prefix.

    It has only a note in the object's place, which must not be taken for a name or a path.
    """
    for key, value in entries(raw):
        if key.startswith(prefix) and any(map(was_object, listed(value))):
            raise must_be_given_again(key)


def listed(value: Value) -> list[Value]:
    """The value itself if it is a list, and otherwise a list of it alone."""
    return value if isinstance(value, list) else [value]


def anchored_changes(changes: Changes) -> Raw:
    """The changes with their paths made absolute, from the working directory."""
    changes = changes or {}
    for key, value in changes.items():
        if len(key_parts(key)) > MOST_DEPTH:
            raise _too_deep(f"{key[:40]}...")
        check_depth(key, [value])
    absolute = anchored(plain(changes), Path.cwd())
    # `plain` has dropped the keys that are to be unset, and `get` gives them their None again.
    return {key: absolute.get(key) for key in changes}


def load_scenario(source: Source, changes: Changes = None) -> Scenario:
    """Read a scenario, apply the changes, and validate it."""
    # Code files are loaded afresh, since they may have been edited.
    forget_code()
    return to_scenario(changed(read_raw(source), anchored_changes(changes)))
