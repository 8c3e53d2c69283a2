"""Workspaces within HDF5: MATLAB's format 7.3, and Octave's `-hdf5`. Both reverse the axes.

A value becomes a `Node`: an array, an `Entry` (an array that is read on demand), a `Cell` (a cell
array), a dict (a struct), or a string that says why it is no array. The `Budget` counts the cells,
fields and bytes read, and raises if they are too many.

An `Opener` opens the file anew, for the reads on demand. `dataset_node` describes a dataset without
reading it, and `text_of` decodes an attribute's string.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ....core.arrays import Array
from .hdf5 import dataset_node, points_elsewhere, text_of
from .mat5 import why_no_array
from .octave_text import range_of
from .variables import (
    EMPTY_ARRAY,
    TEXT,
    Budget,
    Cell,
    Entry,
    Node,
    Opener,
    PastLimitError,
    checked_shape,
    sparse_by_column,
)

_PLAIN_CLASSES = ("double", "single", "int", "uint", "logical", "cell", "struct")
# Each stored type of floats has the NumPy type as which its bytes are viewed.
_FLOAT_VIEWS: dict[np.dtype[Any], str] = {
    np.dtype("f4"): "f4",
    np.dtype("f8"): "f8",
    np.dtype([("real", "f4"), ("imag", "f4")]): "c8",
    np.dtype([("real", "f8"), ("imag", "f8")]): "c16",
}
_LONGEST_TYPE_NAME = 100


def _member(group: Any, key: str) -> Any:
    """A member of a group. Neither program writes links, and one could lead to another file."""
    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        raise ValueError(f"'{key}' is missing from a variable")
    return group[key]


class _Workspace(ABC):
    """What the readers of the two formats share.

    A value's `name` is its path in the file, by which it is loaded on demand. Within a cell it has
    none, and is read at once. Its `depth` is the number of cells and structs around it.
    """

    def __init__(self, file: Any, opener: Opener, budget: Budget) -> None:
        self.file = file
        self.opener = opener
        self.budget = budget

    @abstractmethod
    def value(self, item: Any, name: str | None, depth: int) -> Node:
        """The node for the group or dataset that stores one value."""

    def variables(self) -> dict[str, Node]:
        return self.fields(self.file, "", 0)

    def fields(self, group: Any, name: str | None, depth: int) -> dict[str, Node]:
        """The fields of a struct, or at depth 0 the variables of the file."""
        self.budget.count_items(len(group), depth)
        nodes: dict[str, Node] = {}
        for key in group:
            if key.startswith("#"):  # MATLAB keeps the contents of its cells in `#refs#`.
                continue
            link = group.get(key, getlink=True)
            if not isinstance(link, h5py.HardLink):
                nodes[key] = points_elsewhere(getattr(link, "filename", link.path))
                continue
            path = None if name is None else f"{name}/{key}"
            try:
                nodes[key] = self.value(group[key], path, depth + 1)
            except PastLimitError as limit:
                if depth > 0:  # The whole variable is skipped, and not only this field.
                    raise
                nodes[key] = str(limit)
        return nodes

    def array(self, dataset: Any, name: str | None) -> Node:
        """A dataset with its axes reversed, which restores the program's own order."""
        node = dataset_node(dataset, self.opener, name)
        if not isinstance(node, Entry):
            return node
        if name is None:
            self.budget.count_bytes(math.prod(node.shape) * node.item_bytes)
            return np.asarray(node.load()).T
        load_stored = node.load
        return replace(node, shape=node.shape[::-1], load=lambda: np.asarray(load_stored()).T)

    def vector(self, group: Any, key: str) -> Array:
        """The numbers of a group's member, read at once and flattened."""
        values = self.array(_member(group, key), None)
        if not isinstance(values, np.ndarray):
            raise ValueError(f"a variable's '{key}' holds no numbers")
        return values.ravel()


class MatlabWorkspace(_Workspace):
    """The reader of MATLAB's format 7.3, in which attributes give each value's class."""

    def value(self, item: Any, name: str | None, depth: int) -> Node:
        """The node for an array, a sparse matrix, a struct or a cell."""
        attributes = item.attrs
        keys = set(attributes)
        kind = text_of(attributes["MATLAB_class"]) if "MATLAB_class" in keys else "double"
        if "MATLAB_empty" in keys and attributes["MATLAB_empty"]:
            return EMPTY_ARRAY
        if "MATLAB_object_decode" in keys or not kind.startswith(_PLAIN_CLASSES):
            return why_no_array(kind)
        if "MATLAB_sparse" in keys:
            return self._sparse(item)
        if isinstance(item, h5py.Group):
            return self.fields(item, name, depth)
        if h5py.check_ref_dtype(item.dtype) and not (item.external or item.is_virtual):
            return self._cell(item, depth)
        node = self.array(item, name)
        if kind == "logical" and isinstance(node, Entry):
            return replace(node, kind=kind)
        return node

    def _sparse(self, group: Any) -> Entry:
        """A sparse matrix. One that is all zeros has only the starts of its columns."""
        members = list(group)
        rows = self.vector(group, "ir") if "ir" in members else np.zeros(0)
        values = self.vector(group, "data") if "data" in members else np.zeros(0)
        height = int(np.ravel(group.attrs["MATLAB_sparse"])[0])
        return sparse_by_column(height, rows, self.vector(group, "jc"), values)

    def _cell(self, references: Any, depth: int) -> Cell:
        """A cell array, or one field of an array of structs."""
        self.budget.count_items(references.size, depth)
        items = [self._referred(reference, depth + 1) for reference in np.ravel(references[()])]
        return Cell(references.shape[::-1], items)

    def _referred(self, reference: Any, depth: int) -> Node:
        """The contents of one cell.

        Floats can be nothing but numbers, so they are read through h5py's low-level calls, which
        spares its slow objects and attributes.
        """
        if not reference:
            return EMPTY_ARRAY
        item = h5py.h5r.dereference(reference, self.file.id)
        dtype = item.dtype if isinstance(item, h5py.h5d.DatasetID) else None
        if dtype is not None and dtype in _FLOAT_VIEWS:
            shape = item.shape
            storage = item.get_create_plist()
            lies_in_this_file = (
                storage.get_layout() != h5py.h5d.VIRTUAL and not storage.get_external_count()
            )
            if shape and lies_in_this_file:
                self.budget.count_bytes(math.prod(shape) * dtype.itemsize)
                values = np.empty(shape, dtype)
                item.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
                return values.view(_FLOAT_VIEWS[dtype]).T
        return self.value(self.file[reference], None, depth)


class OctaveWorkspace(_Workspace):
    """The reader of Octave's `-hdf5`, in which each value is a group of `type` and `value`."""

    def value(self, item: Any, name: str | None, depth: int) -> Node:
        """The node for a value, according to the type that its group states."""
        if not isinstance(item, h5py.Group) or "OCTAVE_NEW_FORMAT" not in item.attrs:
            return "is no Octave variable"
        label = _member(item, "type")
        content = _member(item, "value")
        path = None if name is None else f"{name}/value"
        lies_elsewhere = label.external or label.is_virtual
        if label.shape or lies_elsewhere or label.dtype.itemsize > _LONGEST_TYPE_NAME:
            raise ValueError("a variable has no type")

        kind = text_of(label[()])
        if kind.endswith("string"):
            return TEXT
        if "OCTAVE_EMPTY_MATRIX" in item.attrs:
            return EMPTY_ARRAY
        if kind.endswith("struct"):  # Each field of an array of structs is a cell.
            return self.fields(content, path, depth)
        if kind == "cell":
            return self._cell(content, depth)
        if kind.startswith("sparse"):
            return self._sparse(content)
        if kind == "float complex scalar":
            return "is a complex single, which Octave does not save rightly. Save it with -v7"
        if kind.endswith(("matrix", "scalar", "bool")):
            node = self.array(content, path)
            return np.atleast_2d(node) if isinstance(node, np.ndarray) else node
        if kind.endswith("range") and self._is_one_record(content):
            return range_of(*content[()].tolist()[:3])
        return f"is an Octave {kind[:40]}, not a plain array"

    def _is_one_record(self, dataset: Any) -> bool:
        """Whether a dataset is a single record with named fields, as Octave stores a range."""
        return isinstance(self.array(dataset, None), dict) and not dataset.shape

    def _cell(self, group: Any, depth: int) -> Cell:
        """A cell array, whose group holds its shape `dims` and its items `_0`, `_1` and so on."""
        shape = checked_shape(self.vector(group, "dims")[::-1])
        count = math.prod(shape)
        self.budget.count_items(count, depth)
        keys = sorted((key for key in group if key != "dims"), key=lambda key: int(key[1:]))
        if len(keys) != count:
            raise ValueError("a cell lacks some of its contents")
        return Cell(shape, [self.value(_member(group, key), None, depth + 1) for key in keys])

    def _sparse(self, group: Any) -> Entry:
        """A sparse matrix, stored as its height, row indices, columns' starts and values."""
        height = self.vector(group, "nr")
        rows = self.vector(group, "ridx")
        column_starts = self.vector(group, "cidx")
        values = self.vector(group, "data")
        return sparse_by_column(int(height[0]), rows, column_starts, values)


def is_octave(file: Any) -> bool:
    """Whether an open HDF5 file is a workspace of Octave's, going by its first member."""
    keys = (key for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink))
    first = next(keys, None)
    return first is not None and "OCTAVE_NEW_FORMAT" in file[first].attrs
