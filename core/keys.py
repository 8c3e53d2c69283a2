"""Scenario keys. Each layer declares its own section as a plain dataclass.

The scenario loader validates them with pydantic, which actors therefore never import, and the
scenario reference is generated from the descriptions.
"""

from dataclasses import field
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
from annotated_types import Ge, Le

from .arrays import Array
from .errors import InputError

Value: TypeAlias = Any  # It comes from a scenario or a file, and is not yet checked.
Numbers: TypeAlias = Any  # It is a number, nested lists of numbers, or a NumPy array.
# These limits are far beyond any real use, and within what integer arrays and timers can hold.
MOST_COUNT = 10**9
MOST_ROUNDS = 10**18
MOST_SECONDS = 10**9
Count: TypeAlias = Annotated[int, Ge(1), Le(MOST_COUNT)]


class Section:
    """The base of a scenario's sections. It has pydantic refuse unknown keys, NaN and infinity."""

    __pydantic_config__: ClassVar[dict[str, object]] = {
        "extra": "forbid",
        "allow_inf_nan": False,
        "revalidate_instances": "always",
    }


def key(default: object, description: str, **limits: float) -> Value:
    """A key with its default, its line in the reference, and limits (ge, gt, le, lt)."""
    return field(default=default, metadata={"description": description, **limits})


def named_key(default: object, description: str, **limits: float) -> Value:
    """A `key` that can only be given by name, so that adding it shifts no positional argument."""
    return field(default=default, metadata={"description": description, **limits}, kw_only=True)


def numbers(name: str, value: Numbers, dtype: type = float) -> Array:
    """A key's value as a finite array. Complex entries may be text, such as "1+2i"."""
    try:
        array = np.asarray(value)
        numeric_kinds = "iufc" if dtype is complex else "iuf"
        if dtype is complex and array.dtype.kind == "U":
            array = np.char.replace(np.char.replace(array, "i", "j"), " ", "")
        elif array.dtype.kind not in numeric_kinds:
            raise TypeError
        array = array.astype(dtype)
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: expected a number, or lists of numbers with equal lengths, "
            f"but got {str(value)[:60]!r}."
        ) from None
    if not (np.abs(array) < 1e100).all():
        raise InputError(f"{name}: holds NaN, infinity or a number above 1e100. Correct it.")
    return array


def per_user(name: str, value: Numbers, users: int, carriers: int | None = None) -> Array:
    """Spread a non-negative key to [users], or to [users, carriers].

    A flat list is one value per user; it is one per carrier only where its length rules that out.
    """
    array = numbers(name, value)
    if (array < 0).any():
        raise InputError(f"{name}: {array.min():g} is negative. Give linear values of 0 or more.")
    shape = (users,) if carriers is None else (users, carriers)
    if carriers is not None and array.shape == (users,):
        array = array[:, None]
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        more = "" if carriers is None else f", or a {users} x {carriers} table"
        raise InputError(
            f"{name}: has shape {list(array.shape)}. Give one value, or {users} values{more}."
        ) from None
