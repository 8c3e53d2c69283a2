"""MATLAB's format 4: one matrix after another, each behind five integers and its name.

A matrix becomes a `Node`: here an `Entry`, which gives the array on demand, or the string `TEXT`
for characters. An `Opener` opens the file anew at each call.
"""

import os
import struct
from functools import partial
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from .variables import TEXT, Node, Opener, lazy, sparse, with_imaginary

# The first integer is 1000·byte order + 10·number type + category, which index these three.
_BYTE_ORDERS = ("<", ">")
_NUMBER_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_NUMBERS, _CHARACTERS, _SPARSE = range(3)

_INTEGER_BYTES = 20  # The five integers take so many bytes together.
_LONGEST_NAME = 256


class _Header(NamedTuple):
    """What stands before the numbers of one matrix."""

    name: str
    dtype: str
    category: int
    shape: tuple[int, int]
    parts: int  # It is 2 if imaginary parts follow the real ones, and otherwise 1.
    own_bytes: int

    @property
    def data_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.parts * np.dtype(self.dtype).itemsize


def _parse_header(data: bytes) -> _Header | None:
    """The header that `data` starts with, in either byte order, or None if there is none."""
    if len(data) <= _INTEGER_BYTES:
        return None
    for order_code, order in enumerate(_BYTE_ORDERS):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5I", data)
        number_type, category = divmod(code - 1000 * order_code, 10)
        name = data[_INTEGER_BYTES : _INTEGER_BYTES + name_bytes]
        is_known = 0 <= number_type < len(_NUMBER_TYPES) and category <= _SPARSE and imaginary <= 1
        has_name = len(name) == name_bytes > 1 and name.endswith(b"\0")
        if is_known and has_name:
            return _Header(
                name=name.rstrip(b"\0").decode("latin-1"),
                dtype=order + _NUMBER_TYPES[number_type],
                category=category,
                shape=(rows, columns),
                parts=1 + imaginary,
                own_bytes=_INTEGER_BYTES + name_bytes,
            )
    return None


def is_mat4(head: bytes) -> bool:
    """Whether a file that starts with these bytes is in this format."""
    return _parse_header(head) is not None


def _read_matrix(opener: Opener, offset: int, header: _Header) -> Array:
    """Read the [rows, columns] numbers that start at byte `offset`, stored column by column."""
    with opener() as file:
        file.seek(offset)
        parts = np.frombuffer(file.read(header.data_bytes), header.dtype).reshape(header.parts, -1)
    values = with_imaginary(*parts) if header.parts == 2 else parts[0]
    return values.reshape(header.shape, order="F")


def _sparse_from_rows(table: Array) -> Node:
    """A sparse matrix from rows of [row, column, real, (imaginary)] that count from 1.

    The last row gives the shape.

    The result is an `Entry` that builds the dense matrix on demand.
    """
    rows, columns, *parts = table[:-1].T
    values = with_imaginary(*parts) if len(parts) == 2 else parts[0]
    return sparse(table[-1, :2].tolist(), rows - 1, columns - 1, values)


def _node(opener: Opener, offset: int, header: _Header) -> Node:
    """The node for the matrix whose numbers start at this offset in the file."""
    if header.category == _CHARACTERS:
        return TEXT
    load = partial(_read_matrix, opener, offset, header)
    if header.category == _SPARSE:
        return _sparse_from_rows(load())
    return lazy(header.shape, "complex" if header.parts == 2 else "real", load)


def read_mat4(opener: Opener) -> dict[str, Node]:
    """The file's variables by their names. Dense matrices are read only on demand."""
    variables: dict[str, Node] = {}
    with opener() as file:
        end = file.seek(0, os.SEEK_END)
        offset = 0
        while offset < end:
            file.seek(offset)
            header = _parse_header(file.read(_INTEGER_BYTES + _LONGEST_NAME))
            if header is None or offset + header.own_bytes + header.data_bytes > end:
                raise ValueError("it is cut off or damaged")
            variables[header.name] = _node(opener, offset + header.own_bytes, header)
            offset += header.own_bytes + header.data_bytes
    return variables
