"""Declared state: typed fields that can be sliced by row, written back, stored and restored."""

import typing
from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cache
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import numpy as np

from .arrays import Array, Rows, per_row

FORMAT = 2  # of all that is stored: scenarios, folders and checkpoints
Stored: TypeAlias = dict[str, Any]  # what a checkpoint holds: outside data once it is read back
T = TypeVar("T")


def _by_class(function: Callable[[type], T]) -> Callable[[type], T]:
    return cache(function)


def stored(name: str | None, *, common: bool = False, default: object = MISSING) -> Any:
    """A field with its name in checkpoints, or None if it is worked out again.

    A `common` field has no leading axis: all rows have it alike. The name of a field that is a
    `State` itself is the prefix of that one's names.
    """
    return field(default=default, metadata={"name": name, "common": common})


@_by_class
def _fields(kind: type) -> tuple[Field[object], ...]:
    return fields(kind)


@_by_class
def _per_row(kind: type) -> tuple[str, ...]:
    return tuple(one.name for one in _fields(kind) if not one.metadata.get("common"))


@_by_class
def _nested(kind: type) -> dict[str, type["State"]]:
    hints = {k: typing.get_args(v) or (v,) for k, v in typing.get_type_hints(kind).items()}
    classes = {name: options[0] for name, options in hints.items()}
    return {k: v for k, v in classes.items() if isinstance(v, type) and issubclass(v, State)}


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(stored,))
@dataclass(eq=False)
class State:
    """Subclasses are dataclasses whose arrays share a leading axis: users, or trials."""

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        dataclass(kw_only=True, eq=False)(cls)

    def _twin(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def take(self, rows: Rows) -> Self:
        part = self._twin()
        for name in _per_row(type(self)):
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                setattr(part, name, value[rows])
            elif isinstance(value, State):
                setattr(part, name, value.take(rows))
        return part

    def keep(self, rows: Rows) -> None:
        vars(self).update(vars(self.take(rows)))

    def copy(self) -> Self:
        """One whose fields can be replaced without touching this one's. The arrays are shared."""
        twin = self._twin()
        for name, value in vars(self).items():
            if isinstance(value, State):
                setattr(twin, name, value.copy())
        return twin

    def replaced_since(self, earlier: Self) -> set[str]:
        """The names of the arrays that are no longer those of an earlier copy."""
        arrays = (name for name, value in vars(self).items() if isinstance(value, np.ndarray))
        return {name for name in arrays if getattr(self, name) is not getattr(earlier, name)}

    def put(self, rows: Rows, before: Self, after: Self) -> None:
        """Write back what was replaced in a copy of `before`, which was taken at these rows."""
        for name in _per_row(type(self)):
            old, new, whole = (getattr(one, name) for one in (before, after, self))
            if isinstance(new, State):
                whole.put(rows, old, new)
            elif new is not old:
                whole = whole.astype(np.result_type(whole, new))
                whole[rows] = new
                setattr(self, name, whole)

    def revert(self, mask: Array, earlier: Self) -> None:
        """Give some rows the values that they have in an earlier copy."""
        for name in _per_row(type(self)):
            old, new = getattr(earlier, name), getattr(self, name)
            if isinstance(new, State):
                new.revert(mask, old)
            elif new is not old:
                setattr(self, name, np.where(per_row(mask, old), old, new))

    def to_stored(self, prefix: str = "") -> Stored:
        flat: Stored = {}
        for one in _fields(type(self)):
            name, value = one.metadata.get("name", one.name), getattr(self, one.name)
            if name is not None and isinstance(value, State):
                flat |= value.to_stored(prefix + (name if one.metadata else f"{name}."))
            elif name is not None and value is not None:
                flat[prefix + name] = value
        return flat

    @classmethod
    def from_stored(
        cls, flat: Mapping[str, Any], fallback: Self | None = None, prefix: str = ""
    ) -> Self:
        """What an earlier format lacks comes from `fallback`."""
        state = cls.__new__(cls)
        for one in _fields(cls):
            name, value = one.metadata.get("name", one.name), getattr(fallback, one.name, None)
            kind = type(value) if isinstance(value, State) else _nested(cls).get(one.name)
            if name is not None and kind is not None:
                inner = prefix + (name if one.metadata else f"{name}.")
                if any(key.startswith(inner) for key in flat):
                    value = kind.from_stored(flat, value, inner)
            elif name is not None and prefix + name in flat:
                plain, value = isinstance(value, int | float), flat[prefix + name]
                value = np.asarray(value).item() if plain else value
            setattr(state, one.name, value)
        return state
