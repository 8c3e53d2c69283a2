"""What the readers of array files return: a tree of arrays, cells and structs, within limits.

Each variable of a file is a `Node`. Cells and structs are MATLAB's: a cell array holds a value of
any kind at each index, and a struct one under each name. A damaged file raises a `ValueError`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.files import check_array_size

MOST_DEPTH = 32  # Cells, structs, groups and links may lie so deep within each other.
MOST_ITEMS = 1_000_000  # One file may have so many cells and fields.
MOST_AXES = 32

# Arrays are loaded in double precision, whatever their type in the file.
REAL_BYTES = 8
COMPLEX_BYTES = 16
_BYTES_BETWEEN_MEMORY_CHECKS = 10**7  # Asking for the free memory is slow.

# These two reasons why a variable is no usable array are harmless: it cannot have been meant.
TEXT = "is text"
EMPTY = "is empty"
EMPTY_ARRAY = np.zeros((0, 0))


@dataclass(frozen=True)
class Entry:
    """An array in a file, described without reading its numbers.

    Attributes:
        item_bytes: The size of one number once it is loaded.
        load: It reads the numbers.
        kind: A description such as "complex", "sparse" or "3x3 cell of 2x2 complex".
        cells: The number of leading axes that index cells. The other axes lie within each cell.
        sizes: Each cell's own shape, as [*cells, axis], if they differ. An empty cell has zeros.
        part_of: The entry that holds this one too, and is more likely to be meant.
        unit: The unit that the file's attributes state.
        labels: The names of the axes that the file's attributes state.
    """

    shape: tuple[int, ...]
    item_bytes: int
    load: Callable[[], Any]
    kind: str = "real"
    cells: int = 0
    sizes: Array | None = None
    part_of: str | None = None
    unit: str = ""
    labels: tuple[str, ...] = ()

    @property
    def is_matrix(self) -> bool:
        """Whether it is a matrix or more: at least two of its axes are longer than 1."""
        return sum(length > 1 for length in self.shape) >= 2

    @property
    def is_complex(self) -> bool:
        return self.item_bytes == COMPLEX_BYTES


class Cell(NamedTuple):
    """A cell array, with its contents in one flat list in which the first axis runs fastest."""

    shape: tuple[int, ...]
    items: list["Node"]


# A struct is a dict, and an array of structs a dict of cells. A string says why a thing is no
# array, in words that follow its name.
Node: TypeAlias = Entry | np.ndarray[Any, Any] | Cell | dict[str, "Node"] | str
# An opener opens the file anew at each call, and gives its bytes without any gzip around them.
Opener: TypeAlias = Callable[[], IO[bytes]]


class PastLimitError(InputError):
    """One variable is too large or too deep, in words that follow its name. Others may be read."""


class Budget:
    """A running count of what a file's cells and structs would take, before they are read."""

    def __init__(self, path: Path, most_items: int = MOST_ITEMS) -> None:
        self.path = path
        self.most_items = most_items
        self.items = 0
        self.bytes = 0
        self.checked_bytes = 0

    def count_items(self, items: int, depth: int) -> None:
        """Count so many more cells or fields at this depth, and refuse them if past a limit."""
        if depth > MOST_DEPTH:
            raise PastLimitError(f"is nested more than {MOST_DEPTH} deep")
        if self.items + items > self.most_items:
            raise PastLimitError(f"is past a file's limit of {self.most_items:,} cells and fields")
        self.items += items

    def count_bytes(self, size: int) -> None:
        """Count so many more bytes to be held, and refuse a total that memory cannot take."""
        self.bytes += size
        if self.bytes > self.checked_bytes + _BYTES_BETWEEN_MEMORY_CHECKS:
            check_array_size(self.path, [self.bytes // REAL_BYTES])
            self.checked_bytes = self.bytes


def checked_shape(lengths: Any) -> tuple[int, ...]:
    """The lengths that a file states for an array's axes, if an array can have them."""
    if len(lengths) > MOST_AXES or min(lengths, default=0) < 0:
        raise ValueError("an array has an impossible shape")
    return tuple(map(int, lengths))


def number_kind(dtype: np.dtype[Any]) -> str:
    """The `kind` of an entry that holds numbers of this type."""
    return {"c": "complex", "b": "logical", "i": "integer", "u": "integer"}.get(dtype.kind, "real")


def lazy(shape: Sequence[int], kind: str, load: Callable[[], Any]) -> Entry:
    """An entry whose numbers `load` reads on demand. They are complex if `kind` says so."""
    return Entry(tuple(shape), COMPLEX_BYTES if "complex" in kind else REAL_BYTES, load, kind)


def with_imaginary(real: Any, imaginary: Any) -> Array:
    """Join two parts. Unlike real + 1j * imaginary, this makes no NaN of an infinity."""
    joined = np.array(real, complex)
    joined.imag = imaginary
    return joined


def sparse(shape: Sequence[int], rows: Array, columns: Array, values: Array) -> Entry:
    """A sparse matrix from indices that count from 0. It is made dense only when it is loaded."""
    size = checked_shape(shape)
    for index, length in zip((rows, columns), size, strict=True):
        if index.shape != values.shape or not ((index >= 0) & (index < length)).all():
            raise ValueError("a sparse matrix has entries outside it")

    def load() -> Array:
        """Build the dense matrix. Values that have the same indices add up."""
        dense = np.zeros(size, np.result_type(values, float))
        np.add.at(dense, (rows.astype(int), columns.astype(int)), values)
        return dense

    return lazy(size, "sparse complex" if np.iscomplexobj(values) else "sparse", load)


def sparse_by_column(height: int, rows: Array, starts: Array, values: Array) -> Entry:
    """A sparse matrix whose column j holds the values from starts[j] up to starts[j + 1]."""
    counts: Array = np.diff(starts.astype(np.int64))
    total = int(starts[-1])
    if starts[0] != 0 or (counts < 0).any() or total > len(values):
        raise ValueError("a sparse matrix has columns out of order")
    columns = np.repeat(np.arange(len(counts)), counts)
    return sparse((height, len(counts)), rows[:total], columns, values[:total])


def is_empty(node: Node) -> bool:
    return isinstance(node, Entry | np.ndarray | Cell) and not math.prod(node.shape)
