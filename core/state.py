"""State that can be saved, restored and sliced by row, without anyone listing its fields.

A `State` declares arrays. A `Stateful` part of a run holds such states, or further parts. Both have
`to_stored`, `restore_from` and `keep`, so a checkpoint is simply the tree of a run's parts.

A row is a user or a trial, and a stack is the trials that are computed together. A common field is
the same for all rows, and so has no axis of rows. A migration reads a checkpoint of an older
`FORMAT`.
"""

import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cache
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import numpy as np

from .arrays import Array, Rows, per_row
from .errors import InputError

FORMAT = 3  # The version of all that is stored: scenarios, folders and checkpoints.
Stored: TypeAlias = dict[str, Any]  # What a checkpoint holds. Once read back, it is outside data.
T = TypeVar("T")


def require_names(owner: object, saved: Collection[str], expected: Collection[str]) -> None:
    """Refuse saved state that lacks a name, or has one that nothing would take."""
    missing = sorted(set(expected) - set(saved))
    unknown = sorted(set(saved) - set(expected))
    if not (missing or unknown):
        return
    fault = f"lacks '{missing[0]}'" if missing else f"holds '{unknown[0]}', which is unknown"
    raise InputError(
        f"checkpoint: the saved state of {type(owner).__name__} {fault}. Resume with the code "
        "that wrote it, or start a new run."
    )


def stored(name: str | None, *, common: bool = False, default: object = MISSING) -> Any:
    """Declare a field of a `State` whose name in checkpoints is not its own, or that is common.

    Args:
        name: Its name in checkpoints, or None if it is worked out again and not saved. For a field
            that is a `State` itself, this is the prefix of that one's names.
        common: Whether all rows have it alike, so that it has no leading axis.
        default: Its value, unless one is given.
    """
    return field(default=default, metadata={"name": name, "common": common})


def common(*, default: object = MISSING) -> Any:
    """Declare a field that all rows have alike, and that is saved under its own name."""
    return field(default=default, metadata={"common": True})


def _cached_by_class(function: Callable[[type], T]) -> Callable[[type], T]:
    """This is `functools.cache`, with a type that admits classes as arguments."""
    return cache(function)


@_cached_by_class
def _saved_fields(kind: type) -> tuple[Field[object], ...]:
    return tuple(one for one in fields(kind) if one.metadata.get("name", one.name) is not None)


@_cached_by_class
def _per_row_names(kind: type) -> tuple[str, ...]:
    return tuple(one.name for one in fields(kind) if not one.metadata.get("common"))


@_cached_by_class
def _nested_classes(kind: type) -> dict[str, type["State"]]:
    """The class of each field that is declared as a `State`, or as a `State` or None."""
    nested = {}
    try:
        hints = typing.get_type_hints(kind)
    except NameError:  # A researcher's annotations can name what was imported inside a function.
        hints = {declared.name: declared.type for declared in fields(kind)}
    for name, hint in hints.items():
        first_choice = (typing.get_args(hint) or (hint,))[0]
        if isinstance(first_choice, type) and issubclass(first_choice, State):
            nested[name] = first_choice
    return nested


def _stored_name(declared: Field[object], is_nested: bool) -> str:
    """The name of a field in checkpoints, or the prefix of the names within it."""
    own_name = f"{declared.name}." if is_nested else declared.name
    return str(declared.metadata.get("name", own_name))


def _like(present: object, saved: object) -> object:
    """A saved value, as a plain number if the field holds one now."""
    if isinstance(present, int | float) and saved is not None:
        return np.asarray(saved).item()
    return saved


class Columns(dict[str, Array]):
    """Named arrays in a field of a `State`. They are taken and joined along with its rows."""


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(stored, common))
@dataclass(eq=False)
class State:
    """Subclasses are dataclasses whose arrays share a leading axis of rows: users, or trials."""

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        dataclass(kw_only=True, eq=False)(cls)

    def _shallow_copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def copy(self) -> Self:
        """One whose fields can be replaced without touching this one's. The arrays are shared."""
        twin = self._shallow_copy()
        for name, value in vars(self).items():
            if isinstance(value, State):
                setattr(twin, name, value.copy())
        return twin

    def take(self, rows: Rows) -> Self:
        """The state of these rows alone."""
        part = self._shallow_copy()
        for name in _per_row_names(type(self)):
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                setattr(part, name, value[rows])
            elif isinstance(value, State):
                setattr(part, name, value.take(rows))
            elif isinstance(value, Columns):
                setattr(part, name, Columns({key: column[rows] for key, column in value.items()}))
        return part

    def keep(self, rows: Rows) -> None:
        """Drop all other rows."""
        vars(self).update(vars(self.take(rows)))

    @classmethod
    def concatenated(cls, parts: Sequence[Self]) -> Self:
        """The rows of these states, one after another. Common fields are those of the first."""
        whole = parts[0]._shallow_copy()
        for name in _per_row_names(cls):
            values = [getattr(part, name) for part in parts]
            if isinstance(values[0], np.ndarray):
                setattr(whole, name, np.concatenate(values))
            elif isinstance(values[0], State):
                setattr(whole, name, type(values[0]).concatenated(values))
            elif isinstance(values[0], Columns):
                joined = {key: np.concatenate([one[key] for one in values]) for key in values[0]}
                setattr(whole, name, Columns(joined))
        return whole

    def replaced_since(self, earlier: Self) -> set[str]:
        """The names of the arrays that are no longer those of an earlier copy."""
        arrays = (name for name, value in vars(self).items() if isinstance(value, np.ndarray))
        return {name for name in arrays if getattr(self, name) is not getattr(earlier, name)}

    def put(self, rows: Rows, before: Self, after: Self) -> None:
        """Write back what was replaced in `after`, a copy of `before`, taken at these rows.

        `before` is `self.take(rows)`. An array counts as replaced if it is another object in
        `after`. This state then gets a new array too, so its earlier copies keep their values.
        """
        for name in _per_row_names(type(self)):
            old = getattr(before, name)
            new = getattr(after, name)
            whole = getattr(self, name)
            if isinstance(new, State):
                whole.put(rows, old, new)
            elif new is not old:
                whole = whole.astype(np.result_type(whole, new))
                whole[rows] = new
                setattr(self, name, whole)

    def revert(self, mask: Array, earlier: Self) -> None:
        """Give the rows that `mask` marks the values that they have in an earlier copy."""
        for name in _per_row_names(type(self)):
            old = getattr(earlier, name)
            new = getattr(self, name)
            if isinstance(new, State):
                new.revert(mask, old)
            elif new is not old:
                setattr(self, name, np.where(per_row(mask, old), old, new))

    def to_stored(self, prefix: str = "") -> Stored:
        """The saved fields in one flat table. A nested state's names get its field's prefix."""
        table: Stored = {}
        for declared in _saved_fields(type(self)):
            value = getattr(self, declared.name)
            name = prefix + _stored_name(declared, isinstance(value, State))
            if isinstance(value, State):
                table |= value.to_stored(name)
            else:
                table[name] = value
        return table

    def restore_from(self, saved: Stored) -> None:
        """Take the values of a table from `to_stored`, which must have exactly the right names."""
        require_names(self, saved, self._load(saved, ""))

    @classmethod
    def from_stored(cls, saved: Stored) -> Self:
        """A new state with the values of a table from `to_stored`."""
        state = cls.blank()
        state.restore_from(saved)
        return state

    @classmethod
    def blank(cls) -> Self:
        """A state that is about to be restored. Its fields have their defaults, or None."""
        state = object.__new__(cls)
        for declared in fields(cls):
            setattr(state, declared.name, None if declared.default is MISSING else declared.default)
        return state

    def _load(self, saved: Stored, prefix: str) -> list[str]:
        """Take what there is of this state's values, and return the names that it looked for."""
        names = []
        for declared in _saved_fields(type(self)):
            present = getattr(self, declared.name)
            name = prefix + _stored_name(declared, is_nested=False)
            nested = present if isinstance(present, State) else self._unset_nested(declared)
            if nested is not None and saved.get(name, MISSING) is not None:
                names += nested._load(saved, prefix + _stored_name(declared, is_nested=True))
                setattr(self, declared.name, nested)
                continue
            names.append(name)
            setattr(self, declared.name, _like(present, saved.get(name)))
        return names

    def take_what_there_is(self, saved: Stored, prefix: str = "") -> None:
        """For migrations alone: take the values that an older table has, and keep the others."""
        for declared in _saved_fields(type(self)):
            present = getattr(self, declared.name)
            nested = present if isinstance(present, State) else self._unset_nested(declared)
            name = prefix + _stored_name(declared, is_nested=nested is not None)
            if nested is not None and any(key.startswith(name) for key in saved):
                nested.take_what_there_is(saved, name)
                setattr(self, declared.name, nested)
            elif nested is None and name in saved:
                setattr(self, declared.name, _like(present, saved[name]))

    def _unset_nested(self, declared: Field[object]) -> "State | None":
        """A blank for a field that is declared as a `State`, and that is None so far."""
        if getattr(self, declared.name) is not None:
            return None
        nested_class = _nested_classes(type(self)).get(declared.name)
        return None if nested_class is None else nested_class.blank()


class Stateful:
    """A part of a run that keeps its own state, whose rows are the trials of a stack."""

    def stateful_parts(self) -> Mapping[str, "State | Stateful"]:
        """All that changes during a run, under its names in checkpoints."""
        return {}

    def to_stored(self) -> Stored:
        return {name: part.to_stored() for name, part in self.stateful_parts().items()}

    def restore_from(self, saved: Stored) -> None:
        parts = self.stateful_parts()
        require_names(self, saved, parts)
        for name, part in parts.items():
            part.restore_from(saved[name])

    def keep(self, trials: Array) -> None:
        """Go on with only these trials of the stack."""
        for part in self.stateful_parts().values():
            part.keep(trials)
