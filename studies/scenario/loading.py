"""From a file, a dict or a built-in name to a checked `Scenario`, and back to TOML."""

import os
import tomllib
import typing
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from pydantic import TypeAdapter, ValidationError

from ...core.code_files import IN_MEMORY, split_reference
from ...core.errors import InputError, suggestion
from ...core.files import from_printable, read_text
from ...core.keys import Section
from .settings import FORMAT, Scenario

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Scenario | None
Raw: TypeAlias = dict[str, Any]
SectionT = TypeVar("SectionT")
EXAMPLES = Path(__file__).parents[1] / "examples"
STUDIES = Path(__file__).parents[1] / "builtin"
DEFAULT_EXAMPLE = "siso"
MOST_DEPTH = 32  # of tables and lists within one another
PATH_KEYS = {
    "channel": ("file", "gains", "H", "positions", "flows", "demands"),
    "problem": ("code", "utility", "noise_covariance"),
    "constraint": ("matrix",),
    "schedule": ("replay",),
}
# Setting one of these replaces the others, which say the same thing another way.
ALTERNATIVES = [("power", "power_dbm"), ("noise", "noise_dbm", "noise_covariance")]


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}


def studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(STUDIES.glob("*.toml"))}


def example(name: str) -> str:
    """The text of a built-in scenario, or of a file that one of them reads."""
    files = {path.name: path for path in EXAMPLES.glob("*.*")} | examples() | studies()
    if name not in files:
        raise InputError(f"There is no example '{name}'. {suggestion(name, examples())}")
    return files[name].read_text("utf-8")


def check_depth(name: object, value: Any) -> None:
    """Without recursion, since all that follows recurses."""
    level = [value]
    for _ in range(MOST_DEPTH):
        inner = (
            item for one in level for item in (one.values() if isinstance(one, Mapping) else one)
        )
        nested = {id(item): item for item in inner if isinstance(item, Mapping | list | tuple)}
        if not (level := list(nested.values())):
            return
    raise _too_deep(name)


def _too_deep(name: object) -> InputError:
    return InputError(f"{name}: nests lists or tables more than {MOST_DEPTH} deep. Flatten them.")


def plain(value: Any) -> Any:
    """Sections and mappings as fresh dicts without unset keys; all else as it is."""
    if isinstance(value, Section) and is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def names_file(section: str, key: str, value: Any) -> bool:
    is_text = key in PATH_KEYS.get(section, ()) and isinstance(value, str | Path)
    return is_text and (key != "utility" or ".py" in str(value))


def map_paths(raw: Any, change: Callable[[str], str], section: str = "") -> Any:
    """Apply `change` to every value that names a file, dotted keys and lists of files included."""
    if isinstance(raw, list):
        return [map_paths(item, change, section) for item in raw]
    if not isinstance(raw, dict):
        return raw

    def mapped(value: Any, parent: str, key: str, swept: bool) -> Any:
        if isinstance(value, list) and swept:  # one file for each setting
            return [mapped(item, parent, key, False) for item in value]
        return change(str(value)) if names_file(parent, key, value) else value

    result = {}
    for name, value in raw.items():
        *outer, parent, key = [*section.split("."), *str(name).split(".")]
        result[name] = (
            mapped(value, parent, key, "sweep" in outer and "variant" not in outer)
            if key in PATH_KEYS.get(parent, ())
            else map_paths(value, change, f"{section}.{name}")
        )
    return result


def paths_in(raw: Any) -> set[str]:
    found: set[str] = set()

    def note(path: str) -> str:
        found.add(path)
        return path

    map_paths(raw, note)
    return found


def anchored(raw: Raw, folder: Path) -> Raw:
    """Paths made absolute. Backslashes from Windows count as separators."""

    def absolute(text: str) -> str:
        if text == IN_MEMORY:
            return text
        if "\0" in text:
            raise InputError(f"{text!r}: no file's name holds a null character. Correct it.")
        text = os.path.expanduser(text.replace("\\", "/"))
        readings = [os.path.abspath(folder / one) for one in (text, from_printable(text))]
        return next((p for p in readings if os.path.exists(split_reference(p)[0])), readings[0])

    return dict(map_paths(raw, absolute))


def read_toml(path: Path) -> Raw:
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


def _check_unset_keys(table: Any, prefix: str = "") -> None:
    for name, value in table.items() if isinstance(table, Mapping) else ():
        if value is None:
            check_known(f"{prefix}{name}")
        elif name != "sweep":
            _check_unset_keys(value, f"{prefix}{name}.")


def read_raw(source: Source) -> Raw:
    if isinstance(source, Mapping | Scenario):
        check_depth("scenario", [source])
        _check_unset_keys(source)
        return anchored(plain(source), Path.cwd())
    if not isinstance(source, str | os.PathLike | None):
        raise InputError(
            f"scenario: got a {type(source).__name__}. Give a path, a dict or a Scenario."
        )
    path = Path(source) if source is not None else examples()[DEFAULT_EXAMPLE]
    if not os.path.isfile(path):
        if str(source) not in examples() | studies():
            raise InputError(
                f"{path}: no such file. Give a scenario file, or a name from `cochannel example`."
            )
        path = (examples() | studies())[str(source)]
    return anchored(_unescaped(read_toml(path)), path.parent)


def _unescaped(raw: Raw) -> Raw:
    """In double quotes, TOML reads the \\n of "data\\new.csv" as a newline. Put it back."""
    escapes = str.maketrans({"\n": "\\n", "\t": "\\t", "\r": "\\r", "\b": "\\b", "\f": "\\f"})
    return dict(map_paths(raw, lambda text: text.translate(escapes)))


def parse_assignments(assignments: list[str]) -> Raw:
    """`section.key=VALUE` texts. A value is TOML, or else a bare word."""
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(
                f"--set {assignment}: expected section.key=VALUE, as in link.loss=0.1."
            )
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except RecursionError:
            raise _too_deep(key) from None
        except ValueError:
            try:
                changes[key] = float(text)
            except ValueError:
                changes[key] = {"True": True, "False": False, "none": None}.get(text, text)
    return changes


def _parts(dotted: str) -> list[str]:
    return dotted.replace("[", ".").replace("]", "").split(".")


def check_known(dotted: str) -> None:
    """For a key that is unset, which validation never sees."""
    section: type = Scenario
    parts = [part for part in _parts(dotted) if not part.isdigit()]
    for depth, part in enumerate(parts if parts != ["sweep"] else (), 1):
        if part not in _keys(section):
            raise InputError(_unknown_key(Scenario, section, ".".join(parts[:depth]), part))
        if part in subsections(section):
            section = subsections(section)[part]
        elif depth < len(parts) and parts[:depth] != ["channel", "select"]:
            raise InputError(f"{dotted}: unknown key. Did you mean '{'.'.join(parts[:depth])}'?")
        else:
            return


def changed(raw: Raw, changes: Mapping[str, Any]) -> Raw:
    """A copy with dotted keys set. `fault.0.round` reaches into a list; None unsets a key."""
    raw = plain(raw)
    for dotted, value in changes.items():
        *parents, key = _parts(dotted)
        if value is None:
            check_known(dotted)
        table: Any = raw
        try:
            for name in parents:
                table = table[int(name)] if isinstance(table, list) else table.setdefault(name, {})
            if parents == ["problem"] and value is not None:
                for other in next((group for group in ALTERNATIVES if key in group), ()):
                    table.pop(other, None)
            if value is None:
                table.pop(key, None)
            else:
                table[int(key) if isinstance(table, list) else key] = plain(value)
        except (ValueError, IndexError, TypeError, AttributeError):
            raise InputError(
                f"{dotted}: cannot be set. Use section.key, or fault.0.key for a fault that exists."
            ) from None
    return raw


_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def subsections(section: type) -> dict[str, type]:
    hints = typing.get_type_hints(section)
    inner = {name: (typing.get_args(hint) or (hint,))[0] for name, hint in hints.items()}
    return {k: v for k, v in inner.items() if isinstance(v, type) and issubclass(v, Section)}


def _keys(section: Any) -> list[str]:
    return [field.name for field in fields(section)]


def _unknown_key(root: type, section: type, name: str, key: str) -> str:
    homes = [f"[{s}]" for s, inner in subsections(root).items() if key in _keys(inner)]
    hint = f"It belongs under {' or '.join(homes)}." if homes else suggestion(key, _keys(section))
    return f"{name}: unknown key. {hint}"


def _explain(root: type, error: Any, prefix: str) -> str:
    section, name = root, prefix
    for part in error["loc"]:
        name += f"[{part}]" if isinstance(part, int) else f".{part}"
        if isinstance(part, str):
            if part not in subsections(section):
                break
            section = subsections(section)[part]
    name, key, value = name.lstrip("."), str(error["loc"][-1]), error["input"]
    if error["type"] in ("unexpected_keyword_argument", "extra_forbidden"):
        return _unknown_key(root, section, name, key)
    if error["type"] == "missing":
        return f"{name}: is missing or incomplete. Add it."
    if error["type"] == "tuple_type" and isinstance(value, dict):
        return f"{name}: is a list of tables. Write [[{name}]], with double brackets."
    if error["type"] == "dataclass_type":
        return f"{name}: is a section. Write [{name}] with its keys below."
    wanted = error["msg"].replace("Input should be", "Give").replace("valid tuple", "list")
    return f"{name}: {str(value)[:60]!r} is not allowed. {wanted}."


def validated(section: type[SectionT], raw: Any, prefix: str = "") -> SectionT:
    try:
        checked: SectionT = _adapter(section).validate_python(raw)
    except ValidationError as error:
        raise InputError(_explain(section, error.errors()[0], prefix)) from None
    return checked


def check_format(name: object, found: object) -> None:
    if isinstance(found, int) and found > FORMAT:
        raise InputError(f"{name}: has format {found}, from a newer cochannel. Upgrade to read it.")


def to_scenario(raw: Raw) -> Scenario:
    check_format("scenario", raw.get("format"))
    if "sweep" in raw:
        raise InputError("sweep: this file is a study. Run it with `cochannel sweep`.")
    return validated(Scenario, raw)


def anchored_changes(changes: Mapping[str, Any] | None) -> Raw:
    """Paths in changes are relative to the working directory."""
    for key, value in (changes or {}).items():
        if len(_parts(key)) > MOST_DEPTH:
            raise _too_deep(f"{key[:40]}...")
        check_depth(key, [value])
    given = anchored(plain(changes or {}), Path.cwd())
    return {key: given.get(key) for key in changes or {}}


def load_scenario(source: Source, changes: Mapping[str, Any] | None = None) -> Scenario:
    return to_scenario(changed(read_raw(source), anchored_changes(changes)))
