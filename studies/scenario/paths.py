"""The keys of a scenario that name files or code, and where those lie.

A dotted key spells the way through a scenario's tables, as in `link.loss` or `fault.0.round`.
A path may end in `:name`, which picks something from the file.

`CODE_KEYS` are the keys that can take a researcher's code. That is a path such as `file.py:name`,
an object from Python, or the note that a stored scenario has in such an object's place.
"""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from ...agents.methods.settings import MATCHED
from ...core.code_files import CODE_KEYS, names_code, split_reference
from ...core.errors import InputError
from ...core.files import from_printable
from ...core.keys import Value
from .objects import is_object, was_object
from .settings import Raw

CHANNEL_FILES = (
    "channel.file",
    "channel.gains",
    "channel.H",
    "channel.positions",
    "channel.flows",
    "channel.demands",
)
# These keys may name a file. They are written as `short_key` gives them.
PATH_KEYS = {
    *CHANNEL_FILES,
    *CODE_KEYS,
    "method.start",
    "schedule.replay",
    "problem.noise_covariance",
    "constraint.matrix",
    "constraint.limit",
}


def key_parts(dotted: str) -> list[str]:
    """The names and indices in a dotted key. `fault[0].round` is the same as `fault.0.round`."""
    return dotted.replace("[", ".").replace("]", "").split(".")


def short_key(dotted: str) -> str:
    """The key with its own section alone, as `channel.file` for `sweep.variant.0.channel.file`.

    A key in a subsection of `[link]` keeps both sections.
    """
    parts = [part for part in key_parts(dotted) if not part.isdigit()]
    is_in_link_subsection = len(parts) >= 3 and parts[-3] == "link"
    return ".".join(parts[-3:] if is_in_link_subsection else parts[-2:])


def names_file(dotted: str, value: object) -> bool:
    """Whether this value of this key is a path, and not an array, an object or a built-in name."""
    key = short_key(dotted)
    if key not in PATH_KEYS or not isinstance(value, str | Path) or was_object(value):
        return False
    if key == "method.start":
        return value != MATCHED
    may_be_builtin_name = key in CODE_KEYS and key != "problem.code"
    return names_code(str(value)) if may_be_builtin_name else True


def map_paths(raw: Value, change: Callable[[str], str], dotted: str = "") -> Value:
    """A copy in which `change` was applied to every path, under dotted keys and in sweeps too.

    `dotted` is the key at which `raw` stands, with a dot in front.
    """
    if ".options." in dotted:
        return raw
    if isinstance(raw, dict):
        return {name: map_paths(item, change, f"{dotted}.{name}") for name, item in raw.items()}
    if isinstance(raw, list):
        return _map_paths_in_list(raw, change, dotted)
    if isinstance(raw, str | Path) and names_file(dotted, raw):
        return change(str(raw))
    return raw


def _map_paths_in_list(items: list[Value], change: Callable[[str], str], dotted: str) -> Value:
    """A list holds paths only within its tables, or as the values of a swept key."""
    if short_key(dotted) not in PATH_KEYS:
        return [map_paths(one, change, dotted) if isinstance(one, dict) else one for one in items]
    is_swept = ".sweep." in dotted and ".variant." not in dotted
    if not is_swept:
        return items  # It is an array, whose entries may be text.
    return [one if isinstance(one, list) else map_paths(one, change, dotted) for one in items]


def entries(raw: Raw, prefix: str = "") -> Iterator[tuple[str, Value]]:
    """Every dotted key with its value, through tables and lists of tables."""
    for name, value in raw.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            yield from entries(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def is_code(dotted: str, value: object) -> bool:
    """Whether the value is a researcher's code, in a file or as an object."""
    given = is_object(value) or was_object(value) or names_file(dotted, value)
    return dotted in CODE_KEYS and given


def code_in(raw: Raw) -> list[tuple[str, object]]:
    """The dotted keys that hold a researcher's code, with their values."""
    return [(key, value) for key, value in entries(raw) if is_code(key, value)]


def paths_in(raw: Value) -> set[str]:
    """All the paths that a scenario or a study names."""
    found: set[str] = set()

    def note(path: str) -> str:
        found.add(path)
        return path

    map_paths(raw, note)
    return found


def anchored(raw: Raw, folder: Path) -> Raw:
    """A copy whose paths are absolute, from `folder`. Backslashes count as separators."""

    def absolute(text: str) -> str:
        """The absolute path as written, or with its %-escapes undone if only that exists."""
        if "\0" in text:
            raise InputError(f"{text!r}: a file name cannot hold a null character. Correct it.")
        text = os.path.expanduser(text.replace("\\", "/"))
        as_written = os.path.abspath(folder / text)
        # A stored scenario writes a name's bytes that are not UTF-8 as in `caf%E9`.
        unescaped = os.path.abspath(folder / from_printable(text))
        for path in (as_written, unescaped):
            if os.path.exists(split_reference(path)[0]):
                return path
        return as_written

    return dict(map_paths(raw, absolute))
