"""MATLAB's formats 5 to 7.

SciPy's reader trusts the types and lengths that a file states, so a damaged one can end the
process. Checking them all is most of reading, and this reader does both.

After its header, a file is a row of elements, one for each variable. An element is a tag of eight
bytes, which gives its type and its length, and then its data. The data of a variable are elements
in turn: its flags, its shape, its name, and then what its class needs.

A value becomes a `Node`: an array, an `Entry` (an array that is read on demand), a `Cell` (a cell
array), a dict (a struct), or a string that says why it is no array. The `Budget` counts the cells,
fields and bytes read, and raises if they are too many.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.files import check_array_size
from .variables import (
    EMPTY_ARRAY,
    MOST_AXES,
    REAL_BYTES,
    TEXT,
    Budget,
    Cell,
    Node,
    Opener,
    PastLimitError,
    checked_shape,
    lazy,
    sparse_by_column,
    with_imaginary,
)

_FILE_HEADER_BYTES = 128
_VARIABLE_HEADER_BYTES = 4096  # This is enough for the flags, the shape and the name.
_TAG_BYTES = 8

# These are the types of elements.
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}

# These are the classes of variables, which the lowest byte of the flags gives.
_CLASS_MASK = 0xFF
_CELL = 1
_STRUCT = 2
_SPARSE = 5
_FLOAT_CLASSES = range(6, 8)
_NUMBER_CLASSES = range(6, 16)
_OPAQUE = 17
_OTHER_CLASS_NAMES = {4: "char", 16: "function_handle"}

_COMPLEX_FLAG = 0x800
_LOGICAL_FLAG = 0x200

Elements = Iterator[tuple[int, memoryview]]  # It yields each element's type and data.


class _Header(NamedTuple):
    """The first elements of a variable, or of a value within a cell or a struct."""

    name: str
    matlab_class: int
    flags: int
    shape: tuple[int, ...]

    @property
    def kind(self) -> str:
        """The kind of its numbers, as an `Entry` names it."""
        if self.flags & _COMPLEX_FLAG:
            return "complex"
        if self.flags & _LOGICAL_FLAG:
            return "logical"
        return "real" if self.matlab_class in _FLOAT_CLASSES else "integer"


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("utf-8", "replace")


class _Parser:
    """The reader of one file. A method that takes `parts` consumes the next elements of those."""

    def __init__(self, path: Path, opener: Opener, byte_order: str) -> None:
        self.path = path
        self.opener = opener
        self.budget = Budget(path)
        self.tag = struct.Struct(f"{byte_order}II")
        self.dtypes = {code: np.dtype(byte_order + name) for code, name in _NUMBER_TYPES.items()}

    def elements(self, data: memoryview) -> Elements:
        """The elements in `data`, one by one. Asking for one more than there are is an error."""
        offset = 0
        while offset + _TAG_BYTES <= len(data):
            code, size = self.tag.unpack_from(data, offset)
            small_size = code >> 16
            if small_size:  # Up to four bytes of data take the second half of the tag.
                start = offset + 4
                yield code & 0xFFFF, data[start : start + min(small_size, 4)]
                offset += _TAG_BYTES
                continue
            start = offset + _TAG_BYTES
            if start + size > len(data):
                break
            yield code, data[start : start + size]
            padding = -size % _TAG_BYTES
            offset = start + size + padding
        raise ValueError("a variable is cut off")

    def numbers(self, parts: Elements) -> Array:
        """The next element as a vector, in the type in which it is stored."""
        code, data = next(parts)
        if code not in self.dtypes:
            raise ValueError("a variable has an unknown type of number")
        return np.frombuffer(data, self.dtypes[code])

    def values(self, header: _Header, parts: Elements) -> Array:
        """The next element as a vector, with the one after as imaginary parts if it is complex."""
        real = self.numbers(parts)
        if not header.flags & _COMPLEX_FLAG:
            return real
        return with_imaginary(real, self.numbers(parts).reshape(real.shape))

    def header(self, parts: Elements) -> _Header:
        """Consume a value's flags, shape and name. An opaque object has the shape ()."""
        flags = int(self.numbers(parts)[0])
        matlab_class = flags & _CLASS_MASK
        shape: tuple[int, ...] = ()
        if matlab_class != _OPAQUE:
            lengths = self.numbers(parts)[: MOST_AXES + 1]  # One too many is enough to refuse.
            shape = checked_shape(lengths.tolist())
        _, name = next(parts)
        return _Header(_text(name), matlab_class, flags, shape)

    def node(self, data: memoryview, depth: int = 0) -> Node:
        """The value that `data` holds, which lies within `depth` cells and structs."""
        if not len(data):
            return EMPTY_ARRAY
        parts = self.elements(data)
        header = self.header(parts)
        if header.matlab_class in _NUMBER_CLASSES:
            return self.dense(header, parts)
        if header.matlab_class == _SPARSE:
            return self.sparse(header, parts)
        if header.matlab_class == _CELL:
            return Cell(header.shape, self.children(parts, math.prod(header.shape), depth))
        if header.matlab_class == _STRUCT:
            return self.fields(header, parts, depth)
        if header.matlab_class == _OPAQUE:
            next(parts)  # This names the system of types, such as "MCOS".
            _, class_name = next(parts)
            return why_no_array(_text(class_name))
        return why_no_array(_OTHER_CLASS_NAMES.get(header.matlab_class, "object"))

    def dense(self, header: _Header, parts: Elements) -> Node:
        """Consume a full array in the header's shape.

        A sparse mask that Octave saved under such a header gives a string that says why it is not
        read.
        """
        values = self.values(header, parts)
        kind = header.kind
        if kind == "logical" and len(values) != math.prod(header.shape):
            return "is a sparse mask as Octave saves it. Save full(double(...)) of it"
        # Floats that are whole numbers may be stored in a smaller type.
        dtype = {"logical": bool, "real": float}.get(kind, values.dtype)
        return values.astype(dtype, copy=False).reshape(header.shape, order="F")

    def sparse(self, header: _Header, parts: Elements) -> Node:
        """Consume a sparse matrix: its row indices, the starts of its columns, and its values."""
        rows = self.numbers(parts)
        column_starts = self.numbers(parts)
        if len(column_starts) != header.shape[1] + 1:
            raise ValueError("a sparse matrix lacks columns")
        # A mask's values are all 1. They are not read, as MATLAB may label their bytes as doubles.
        is_mask = header.flags & _LOGICAL_FLAG
        values = np.ones(len(rows)) if is_mask else self.values(header, parts)
        return sparse_by_column(header.shape[0], rows, column_starts, values)

    def fields(self, header: _Header, parts: Elements, depth: int) -> dict[str, Node]:
        """An array of structs, as a cell array for each field. The file has struct after struct."""
        name_bytes = int(self.numbers(parts)[0])
        _, names = next(parts)
        name_starts = range(0, len(names), max(name_bytes, 1))
        field_count = len(name_starts)
        self.budget.count_items(field_count, depth)
        items = self.children(parts, math.prod(header.shape) * field_count, depth)
        return {
            _text(names[start : start + name_bytes]): Cell(header.shape, items[index::field_count])
            for index, start in enumerate(name_starts)
        }

    def children(self, parts: Elements, count: int, depth: int) -> list[Node]:
        """The next `count` elements, as the values within a cell or a struct."""
        self.budget.count_items(count, depth)
        return [self.node(next(parts)[1], depth + 1) for _ in range(count)]

    def read_data(self, offset: int, most: int | None = None) -> tuple[memoryview, int]:
        """The unpacked data of the variable at this offset in the file, and their whole length.

        With `most`, only so many bytes are read.
        """
        with self.opener() as file:
            file.seek(offset)
            code, size = self.tag.unpack(file.read(_TAG_BYTES))
            if code == _MATRIX:
                check_array_size(self.path, [size // REAL_BYTES])
                return memoryview(file.read(min(size, most or size))), size
            if code != _COMPRESSED:
                raise ValueError("it holds something that is no variable")
            packed = file.read(min(size, 2 * most) if most else size)
        stream = zlib.decompressobj()
        _, size = self.tag.unpack(stream.decompress(packed, _TAG_BYTES))
        check_array_size(self.path, [size // REAL_BYTES])
        data = stream.decompress(stream.unconsumed_tail, most or size + _TAG_BYTES)
        if not most and not stream.eof:  # Only the end has the checksum.
            raise ValueError("a compressed variable is damaged")
        return memoryview(data), size

    def load(self, offset: int) -> Any:
        """Read the whole variable at this offset in the file."""
        data, _ = self.read_data(offset)
        return self.node(data)

    def variable(self, offset: int) -> tuple[str, Node]:
        """The name and the node of the variable at this offset. A dense array is not yet read."""
        first_bytes, size = self.read_data(offset, _VARIABLE_HEADER_BYTES)
        header = self.header(self.elements(first_bytes))
        if header.matlab_class in _NUMBER_CLASSES:
            return header.name, lazy(header.shape, header.kind, partial(self.load, offset))
        try:
            self.budget.count_bytes(size)
            return header.name, self.load(offset)
        except PastLimitError as limit:
            return header.name, str(limit)


def why_no_array(matlab_class: str) -> str:
    """Why a variable of this class is no array, in words that follow its name."""
    if matlab_class in ("char", "string"):
        return TEXT
    return f"is a MATLAB {matlab_class[:40].replace('_', ' ')}, not a plain array"


def read_mat5(path: Path, opener: Opener) -> dict[str, Node]:
    """The file's variables by their names."""
    variables = {}
    with opener() as file:
        byte_order = "<" if file.read(_FILE_HEADER_BYTES).endswith(b"IM") else ">"
        parser = _Parser(path, opener, byte_order)
        end = file.seek(0, os.SEEK_END)
        offset = _FILE_HEADER_BYTES
        while offset < end:
            file.seek(offset)
            # A tag that is cut off is filled up so that it reaches past the end.
            _, size = parser.tag.unpack(file.read(_TAG_BYTES).ljust(_TAG_BYTES, b"\xff"))
            next_offset = offset + _TAG_BYTES + size
            if next_offset > end:
                raise ValueError("it is cut off")
            name, node = parser.variable(offset)
            if name:  # MATLAB keeps its objects' contents in a variable without a name.
                variables[name] = node
            offset = next_offset
    return variables
