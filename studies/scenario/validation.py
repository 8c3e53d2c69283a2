"""Checking a section of a scenario against its dataclass, with errors in plain words."""

import typing
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from ...core.errors import InputError, suggestion
from ...core.keys import Section, Value
from ...core.state import FORMAT

SectionT = TypeVar("SectionT")

_adapter: Callable[[type], TypeAdapter[Value]] = cache(TypeAdapter)


def subsections(section: type) -> dict[str, type]:
    """The keys that hold a section, an optional one or a list of them, with that one's class."""
    found = {}
    for name, hint in typing.get_type_hints(section).items():
        arguments = typing.get_args(hint)
        inner = arguments[0] if arguments else hint
        if isinstance(inner, type) and issubclass(inner, Section):
            found[name] = inner
    return found


def keys_of(section: type) -> list[str]:
    return [field.name for field in fields(section)]


def unknown_key_message(root: type, section: type, dotted: str, key: str) -> str:
    """The message for a key that `section` lacks, with a hint at what was meant.

    Args:
        root: The outermost section. If one of its subsections has the key, the hint names it.
        section: The section in which the key was given.
        dotted: The key with the sections that lead to it.
        key: The key alone.
    """
    homes = [f"[{name}]" for name, inner in subsections(root).items() if key in keys_of(inner)]
    hint = f"It belongs under {' or '.join(homes)}." if homes else suggestion(key, keys_of(section))
    looks_misspelt = hint.startswith("Did")
    if "options" in keys_of(section) and not looks_misspelt:
        hint += f" An option of your own part is {dotted.removesuffix(key)}options.{key}."
    return f"{dotted}: unknown key. {hint}"


def _place_of(error: ErrorDetails, root: type, prefix: str) -> tuple[type, str]:
    """The innermost section that an error lies in, and the dotted key that it is about."""
    section = root
    dotted = prefix
    for part in error["loc"]:
        if isinstance(part, int):
            dotted += f"[{part}]"
            continue
        dotted += f".{part}"
        if part not in subsections(section):
            break
        section = subsections(section)[part]
    return section, dotted.lstrip(".")


def _explain(root: type, error: ErrorDetails, prefix: str) -> str:
    """One of pydantic's errors as a message that names the key and a remedy."""
    section, name = _place_of(error, root, prefix)
    value = error["input"]
    if error["type"] in ("unexpected_keyword_argument", "extra_forbidden"):
        return unknown_key_message(root, section, name, str(error["loc"][-1]))
    if error["type"] == "missing":
        return f"{name}: is missing or incomplete. Add it."
    if error["type"] == "tuple_type" and isinstance(value, dict):
        return f"{name}: is a list of tables. Write [[{name}]], with double brackets."
    if error["type"] == "dataclass_type":
        return f"{name}: is a section. Write [{name}] with its keys below."
    wanted = error["msg"].replace("Input should be", "Give").replace("valid tuple", "list")
    return f"{name}: {str(value)[:60]!r} is not allowed. {wanted}."


def validated(section: type[SectionT], raw: Value, prefix: str = "") -> SectionT:
    """Build a section from nested dicts. An error names the first bad key, after `prefix`."""
    try:
        checked: SectionT = _adapter(section).validate_python(raw)
    except ValidationError as error:
        raise InputError(_explain(section, error.errors()[0], prefix)) from None
    return checked


def check_format(name: object, found: object) -> None:
    """Refuse the file `name` if the format that was `found` in it is newer than this release's."""
    if isinstance(found, int) and found > FORMAT:
        raise InputError(f"{name}: has format {found}, from a newer cochannel. Upgrade to read it.")
