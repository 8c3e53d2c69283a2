"""The rows of finished trials. A row maps the names of measures to one trial's values.

A stack is several trials that were played together. Their rows stay in the stack's columns, since
tables want columns again.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, groupby
from typing import TypeAlias, cast

import numpy as np

from ...core.arrays import Array
from ...core.keys import Value

Row: TypeAlias = Mapping[str, Value]
NOT_TABULATED = ("curves", "opening", "rates")  # These entries of a row hold several values.


class StackRow(Mapping[str, Value]):
    """One trial of a stack, whose values read as plain data."""

    __slots__ = ("place", "table")

    def __init__(self, table: dict[str, Array], place: int) -> None:
        self.table = table
        self.place = place

    def __getitem__(self, name: str) -> Value:
        column = self.table[name]
        return column.item(self.place) if column.ndim == 1 else column[self.place].tolist()

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table)

    def __len__(self) -> int:
        return len(self.table)


def _column(values: Sequence[object]) -> Array:
    """An array of these values, in which None becomes empty text among texts, and else NaN."""
    column = np.array(values)
    if column.dtype != object:
        return column
    is_text = any(isinstance(value, str) for value in values)
    blank = "" if is_text else np.nan
    return np.array([blank if value is None else value for value in values])


def _stack_of(row: Row) -> int | None:
    """A key that the rows of one stack share, or None for a trial that ran alone."""
    return id(row.table) if type(row) is StackRow else None


def _block(rows: list[Row]) -> dict[str, Array]:
    """The columns of rows that are all from the same stack, or all from none."""
    first = rows[0]
    if isinstance(first, StackRow):
        places = np.array([row.place for row in cast(list[StackRow], rows)])
        return {name: own[places] for name, own in first.table.items() if name not in NOT_TABULATED}
    names = (name for name in dict.fromkeys(chain.from_iterable(rows)) if name not in NOT_TABULATED)
    return {name: _column([row.get(name) for row in rows]) for name in names}


def columns(rows: Sequence[Row]) -> dict[str, Array]:
    """Turn rows into columns. A value that a row lacks is NaN, or empty text."""
    groups = [list(group) for _, group in groupby(rows, _stack_of)]
    blocks = [_block(group) for group in groups]
    if len(blocks) == 1:
        return blocks[0]

    def joined(name: str) -> Array:
        """One column through all the blocks, with blanks for a block that lacks it."""
        is_text = any(name in block and block[name].dtype.kind == "U" for block in blocks)
        blank = "" if is_text else np.nan
        parts = [
            block[name] if name in block else np.full(len(group), blank)
            for block, group in zip(blocks, groups, strict=True)
        ]
        return np.concatenate(parts)

    return {name: joined(name) for name in dict.fromkeys(chain.from_iterable(blocks))}
