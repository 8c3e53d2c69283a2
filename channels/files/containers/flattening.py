"""From a file's tree of variables to named arrays: `run.G`, `c.coeff`, or a whole cell as one.

A MATLAB cell array of arrays becomes one array, whose leading axes index the cells. An array of
structs becomes one such array for each field.

A `Node` of the tree is an array, an `Entry` (an array that is read on demand), a `Cell` (a cell
array), a dict (a struct), or a string that says why the variable is no array.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ....core.arrays import Array
from .variables import (
    EMPTY,
    EMPTY_ARRAY,
    MOST_AXES,
    MOST_ITEMS,
    TEXT,
    Cell,
    Entry,
    Node,
    is_empty,
    lazy,
    number_kind,
)

MOST_LISTED = 64  # Up to so many unlike cells are also listed one by one, as `C{2}`.


def _size_text(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def _unwrapped(node: Node) -> Node:
    """What lies within any cell arrays of just one cell."""
    while isinstance(node, Cell) and len(node.items) == 1:
        node = node.items[0]
    return node


def _cell_axes(cell: Cell) -> tuple[int, ...]:
    """The shape of a cell array, where one row or one column of cells has a single axis."""
    return (len(cell.items),) if len(cell.shape) == 2 and 1 in cell.shape else cell.shape


def _merge_nested(cell: Cell, inner: tuple[int, ...]) -> Cell:
    """Make one cell array of a cell of cells with the axes `inner`. The outer axes come first."""
    items = [
        item.items[index] if isinstance(item, Cell) and item.items else EMPTY_ARRAY
        for index in range(math.prod(inner))
        for item in cell.items
    ]
    return Cell(_cell_axes(cell) + inner, items)


def _with_cell_axes(array: Array, cells: tuple[int, ...], within: tuple[int, ...]) -> Array:
    """Reshape [item, ...] to [*cells, *within], where the first axis of cells runs fastest."""
    axes = range(len(cells))
    return np.moveaxis(array.reshape(cells[::-1] + within), axes, axes[::-1])


def _stack_cells(cells: tuple[int, ...], items: list[Entry | Array]) -> Entry:
    """One entry [*cells, *within a cell] for all the items, padded with zeros to the largest.

    `cells` is the shape of the cell array, and `items` its contents with the first axis running
    fastest. Nothing is read until the entry is loaded.
    """
    axis_count = max(len(item.shape) for item in items)
    shapes = [item.shape + (1,) * (axis_count - len(item.shape)) for item in items]
    sizes = np.array(shapes, int).reshape(len(items), axis_count)
    sizes[(sizes == 0).any(1)] = 0
    largest = tuple(sizes.max(0).tolist())
    within = largest if math.prod(largest) > 1 else ()  # Cells of scalars add no axes.
    is_complex = any(
        item.is_complex if isinstance(item, Entry) else item.dtype.kind == "c" for item in items
    )

    def load() -> Array:
        """Read every item into its corner of an array of zeros, [*cells, *within a cell]."""
        stack = np.zeros((len(items), *largest), complex if is_complex else float)
        slots = stack.reshape(-1, *(largest or (1,)))
        for slot, item, shape in zip(slots, items, shapes, strict=True):
            if all(shape):
                values = item.load() if isinstance(item, Entry) else item
                slot[tuple(map(slice, shape))] = values.reshape(shape)
        return _with_cell_axes(stack, cells, within)

    filled_cells_differ = (sizes[sizes.all(1)] != largest).any()
    up_to = "up to " if filled_cells_differ else ""
    numbers = "complex" if is_complex else "real"
    kind = f"{_size_text(cells)} cell of {up_to}{_size_text(largest)} {numbers}"
    own_sizes = _with_cell_axes(sizes, cells, (axis_count,)) if (sizes != largest).any() else None
    return replace(lazy(cells + within, kind, load), cells=len(cells), sizes=own_sizes)


def _have_the_same_fields(first: dict[str, Node], filled: list[Node]) -> bool:
    """Whether all the cells that are not empty hold structs with just the fields of `first`."""
    return all(isinstance(item, dict) and item.keys() == first.keys() for item in filled)


def _can_merge(cell: Cell, first: Cell, filled: list[Node]) -> bool:
    """Whether the filled items are all cells like `first`, and merging stays within the limits."""
    return (
        len(first.items) * len(cell.items) <= MOST_ITEMS
        and len(first.shape) + len(cell.shape) <= MOST_AXES
        and all(isinstance(item, Cell) and _cell_axes(item) == _cell_axes(first) for item in filled)
    )


@dataclass
class Flattened:
    """The arrays that have been found so far, and the reason why each other variable is none."""

    entries: dict[str, Entry] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, node: Node, part_of: str | None = None) -> None:
        """Add all that `node` holds. `part_of` names an entry that holds the same numbers too."""
        node = _unwrapped(node)
        if isinstance(node, str):
            self.skipped[name] = node
        elif is_empty(node):
            self.skipped[name] = EMPTY
        elif isinstance(node, dict):
            for key, value in node.items():
                self.add(f"{name}.{key}" if name else key, value, part_of)
        elif isinstance(node, Cell):
            self._add_cell(name, Cell(node.shape, [_unwrapped(item) for item in node.items]))
        else:
            if isinstance(node, np.ndarray):
                node = lazy(node.shape, number_kind(node.dtype), node.view)
            self.entries[name] = node if part_of is None else replace(node, part_of=part_of)

    def _add_cell(self, name: str, cell: Cell) -> None:
        """Add a cell array according to what its filled cells hold: structs, cells or arrays."""
        filled = [item for item in cell.items if not is_empty(item)]
        if not filled:
            self.skipped[name] = EMPTY
            return
        first = filled[0]
        if isinstance(first, str) and all(isinstance(item, str) for item in filled):
            self.skipped[name] = first
        elif isinstance(first, dict) and _have_the_same_fields(first, filled):
            self._add_cell_of_structs(name, cell, list(first))
        elif isinstance(first, Cell) and _can_merge(cell, first, filled):
            self.add(name, _merge_nested(cell, _cell_axes(first)))
        elif all(isinstance(item, Entry | np.ndarray) for item in filled):
            self._add_cell_of_arrays(name, cell)
        else:
            self.skipped[name] = "is a cell of unlike things"
            self._add_one_by_one(name, cell, part_of=None)

    def _add_cell_of_structs(self, name: str, cell: Cell, keys: list[str]) -> None:
        """Add `runs{i}.H` as one cell array `runs.H`, and likewise for each other field."""
        if len(keys) * len(cell.items) > MOST_ITEMS:
            return
        for key in keys:
            parts = [item[key] if isinstance(item, dict) else EMPTY_ARRAY for item in cell.items]
            self.add(f"{name}.{key}", Cell(cell.shape, parts))

    def _add_cell_of_arrays(self, name: str, cell: Cell) -> None:
        """Add `H{i, j}` as one array. A list of unequal arrays is also added one by one."""
        arrays = [
            item if isinstance(item, Entry | np.ndarray) else EMPTY_ARRAY for item in cell.items
        ]
        self.entries[name] = _stack_cells(cell.shape, arrays)
        if self.entries[name].sizes is not None and len(_cell_axes(cell)) == 1:
            self._add_one_by_one(name, cell, part_of=name)

    def _add_one_by_one(self, name: str, cell: Cell, part_of: str | None) -> None:
        """Add `C{1}`, `C{2}` and so on, unless there are too many."""
        if len(cell.items) > MOST_LISTED:
            return
        for number, item in enumerate(cell.items, 1):
            if not is_empty(item) and item is not TEXT:
                self.add(f"{name}{{{number}}}", item, part_of)
