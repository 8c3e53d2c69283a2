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

HEADER = b"MATLAB 5.0 MAT-file, exported by cochannel"  # a later export may replace such a file
HEADER_BYTES, LONGEST_NAME, MOST_BYTES = 116, 63, 2**31 - 10**6  # of the format


def _field(name: str, taken: Mapping[str, object]) -> str:
    """A name that MATLAB takes, as `link_loss` for `link.loss`."""
    field = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
    field = (field if field[:1].isalpha() else f"x{field}")[: LONGEST_NAME - 3]
    numbered = (f"{field}_{number}" for number in range(2, len(taken) + 2))
    return next(one for one in (field, *numbered) if one not in taken)


def _for_matlab(value: Value) -> Value:
    """Dicts become structs, and lists of text cells. Counts are doubles, as MATLAB's own are."""
    if isinstance(value, Mapping):
        struct: dict[str, Value] = {}
        for name, item in value.items():
            struct[_field(str(name), struct)] = _for_matlab(item)
        return struct
    if isinstance(value, str):
        return printable(value)
    array = np.asarray(np.nan if value is None else value)
    if array.dtype.kind in "OU":
        items = [_for_matlab(item) for item in array.ravel().tolist()]
        if items and all(isinstance(item, np.ndarray) and not item.ndim for item in items):
            return np.reshape(items, array.shape)
        cells = np.empty(len(items), object)
        cells[:] = items
        return cells.reshape(array.shape)
    if array.nbytes > MOST_BYTES:
        raise InputError(
            "A result's array takes over 2 GB, which a .mat cannot hold. Use its files."
        )
    return array.astype(float) if array.dtype.kind in "iu" else array


def write_mat(file: str | os.PathLike[str], variables: Mapping[str, Value]) -> Path:
    from scipy.io import savemat

    path, content = Path(file), _for_matlab({"cochannel_format": FORMAT, **variables})
    if path.suffix.lower() != ".mat":
        raise InputError(f"{path}: an export is a MATLAB file. Give a name that ends in .mat.")
    try:
        if path.exists():
            with open(path, "rb") as earlier:
                if earlier.read(len(HEADER)) != HEADER:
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
    if (name := str(name)) not in tables:
        raise InputError(f"This result has no table '{name}'. {suggestion(name, tables)}")
    try:
        import pandas
    except ImportError:
        raise InputError("to_pandas needs pandas. Install it with `pip install pandas`.") from None
    return pandas.DataFrame(tables[name])
