"""NumPy's .npy and .npz, and the .npz of a SciPy sparse matrix.

An array becomes a `Node`: an `Entry` that reads it on demand, a dict of a record's fields, or a
string that says why it is no array of numbers. An `Opener` opens the file anew at each call.
"""

import math
import os
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ....core.files import check_array_size
from .complex_parts import node_of_dtype
from .variables import REAL_BYTES, Node, Opener, checked_shape, lazy

# SciPy saves a sparse matrix as these arrays, with one of the sets of indices.
_SPARSE_ARRAYS = {"format", "shape", "data"}
_SPARSE_INDICES = ({"indices", "indptr"}, {"row", "col"}, {"coords"}, {"offsets"})


def _node_from_header(file: IO[bytes], size: int, path: Path, load: Callable[[], Any]) -> Node:
    """The node for a .npy of `size` bytes, from its header alone. `load` reads its numbers."""
    npy: Any = np.lib.format
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if not dtype.hasobject and file.tell() + math.prod(shape) * dtype.itemsize > size:
        check_array_size(path, shape, dtype.itemsize)
        raise ValueError("it is cut off")

    def checked_load() -> Any:
        # A record may be much larger than the field that is asked for.
        check_array_size(path, shape, dtype.itemsize)
        return load()

    return node_of_dtype(checked_shape(shape), dtype, checked_load)


def read_npy(path: Path, opener: Opener) -> dict[str, Node]:
    """The file's one array, under the name "". It is read only on demand."""

    def load() -> Any:
        with opener() as file:
            return np.load(file, allow_pickle=False)

    with opener() as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        return {"": _node_from_header(file, size, path, load)}


def _load_sparse(opener: Opener) -> Any:
    """Read the file as a SciPy sparse matrix, and check that its indices lie within its shape."""
    from scipy.sparse import load_npz

    with opener() as file:
        matrix = load_npz(file)
    if hasattr(matrix, "check_format"):  # `toarray` would write wherever the indices point.
        matrix.check_format(full_check=True)
    return matrix


def read_npz(path: Path, opener: Opener) -> dict[str, Node]:
    """The archive's arrays by their names, or its one sparse matrix under the name ""."""

    def load(member: str) -> Any:
        with opener() as file, np.load(file, allow_pickle=False) as archive:
            return archive[member]

    nodes = {}
    with opener() as file, zipfile.ZipFile(file) as archive:
        members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        for info in members:
            with archive.open(info) as member:
                node = _node_from_header(member, info.file_size, path, partial(load, info.filename))
            nodes[info.filename.removesuffix(".npy")] = node
    if any(nodes.keys() >= _SPARSE_ARRAYS | indices for indices in _SPARSE_INDICES):
        check_array_size(path, [sum(info.file_size for info in members) // REAL_BYTES])
        matrix = _load_sparse(opener)
        kind = "sparse complex" if matrix.dtype.kind == "c" else "sparse"
        return {"": lazy(matrix.shape, kind, matrix.toarray)}
    return nodes
