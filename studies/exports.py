"""Results for other tools: MATLAB and pandas."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from ..core.files import printable
from ..core.keys import Value
from ..core.state import FORMAT
from ..core.writing import atomic_write

# A file that starts with this text is an earlier export, which a later one may replace.
HEADER = b"MATLAB 5.0 MAT-file, exported by cochannel"
# The MAT-file format sets these three sizes.
HEADER_BYTES = 116
LONGEST_NAME = 63
MOST_ARRAY_BYTES = 2**31 - 10**6


def _field_name(name: str, taken: Mapping[str, object]) -> str:
    """A name that MATLAB accepts and that is not yet `taken`, as `link_loss` for `link.loss`."""
    field = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
    if not field[:1].isalpha():
        field = f"x{field}"
    field = field[: LONGEST_NAME - 3]  # This leaves room for a number, as in "_12".
    numbered = (f"{field}_{number}" for number in range(2, len(taken) + 2))
    return next(candidate for candidate in (field, *numbered) if candidate not in taken)


def _cell_array(array: Array) -> Array:
    """An array of text or objects as a cell array, or as a numeric one if all are scalars."""
    items = [_for_matlab(item) for item in array.ravel().tolist()]
    if items and all(isinstance(item, np.ndarray) and item.ndim == 0 for item in items):
        return np.reshape(items, array.shape)
    cells = np.empty(len(items), object)
    cells[:] = items
    return cells.reshape(array.shape)


def _for_matlab(value: Value) -> Value:
    """The value as `savemat` should get it.

    Dicts become structs, and lists of text become cell arrays. Integers become doubles, as
    MATLAB's own counts are, and None becomes NaN.
    """
    if isinstance(value, Mapping):
        struct: dict[str, Value] = {}
        for name, item in value.items():
            struct[_field_name(str(name), struct)] = _for_matlab(item)
        return struct
    if isinstance(value, str):
        return printable(value)
    array = np.asarray(np.nan if value is None else value)
    if array.dtype.kind in "OU":
        return _cell_array(array)
    if array.nbytes > MOST_ARRAY_BYTES:
        raise InputError(
            "A result's array takes over 2 GB, which a .mat cannot hold. Use its files."
        )
    return array.astype(float) if array.dtype.kind in "iu" else array


def _is_earlier_export(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(HEADER)) == HEADER


def write_mat(file: str | os.PathLike[str], variables: Mapping[str, Value]) -> Path:
    """Save the variables as a MATLAB file, which may replace only an earlier export."""
    from scipy.io import savemat

    path = Path(file)
    content = _for_matlab({"cochannel_format": FORMAT, **variables})
    if path.suffix.lower() != ".mat":
        raise InputError(f"{path}: an export is a MATLAB file. Give a name that ends in .mat.")
    try:
        if path.exists() and not _is_earlier_export(path):
            raise InputError(f"{path}: is a file of your own. Export under another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as out:
            savemat(out, content, long_field_names=True, do_compression=True, oned_as="column")
            out.seek(0)
            out.write(HEADER.ljust(HEADER_BYTES))
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another.") from None
    return path


def data_frame(tables: Mapping[str, Mapping[str, Array]], name: str) -> Any:
    """The table of this name as a pandas `DataFrame`. Each table is a dict of columns."""
    name = str(name)
    if name not in tables:
        raise InputError(f"This result has no table '{name}'. {suggestion(name, tables)}")
    try:
        import pandas
    except ImportError:
        raise InputError("to_pandas needs pandas. Install it with `pip install pandas`.") from None
    return pandas.DataFrame(tables[name])
