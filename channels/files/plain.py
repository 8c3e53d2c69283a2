"""Plain numbers from a file, for the keys that take a vector or a matrix as their value.

A file opens as a `Table` of text cells or as a `Container` of named arrays. `unused` records an
unread part of it for the run's report.
"""

import re
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from .containers.container import Container
from .matrices.printed import printed_arrays
from .opening import opened
from .remarks import AmbiguityError, unused
from .tables.table import Table

_POWER_UNIT = re.compile(r"(?<![a-z])(db[mw]?|[mµu]w)(?![a-z])")


def _from_container(key: str, container: Container, usual_name: str) -> Array:
    """The array called `usual_name`, or else the only one that could be meant."""
    try:
        name = container.choose(None, usual_name)
    except AmbiguityError as error:
        raise InputError(
            f"{key}: {container.path} holds {', '.join(map(repr, error.choices))}. Name the one "
            f"that is meant '{usual_name}', or save it alone."
        ) from None
    for other in container.candidates():
        if other != name:
            unused(container.path, f"variable '{other}'")
    return container.load(name)


def _is_title(table: Table, rows: list[int]) -> bool:
    """Whether the first of these rows heads no columns, and states no unit.

    `rows` are indices into `table.rows`. Such a first row of text can be skipped without loss.
    """
    cells = table.rows[rows[0]]
    if _POWER_UNIT.search(" ".join(cells).lower()):
        return False
    return len(cells) == 1 or len(cells) != len(table.rows[rows[-1]])


def _from_table(key: str, table: Table) -> Array:
    """The numbers of a table. Labels could reorder the rows or be data, so they are refused.

    They are [row, column], unless the text is one array as MATLAB or Python prints it, which keeps
    its shape.
    """
    table.refuse_uncomputed(range(len(table.rows)))
    printed = printed_arrays(table)
    if len(printed) == 1:
        return next(iter(printed.values())).values

    rows = [index for index in range(len(table.rows)) if index not in table.comments]
    values = [[table.number(cell) for cell in table.rows[index]] for index in rows]
    while len(rows) > 1 and all(value is None for value in values[0]) and _is_title(table, rows):
        unused(table.path, f"line {table.lines[rows[0]]}")
        del rows[0]
        del values[0]

    for index, row in zip(rows, values, strict=True):
        if None in row or len(row) != len(values[0]):
            raise InputError(
                f"{key}: line {table.lines[index]} of {table.path} is not a row of "
                f"{len(values[0])} plain numbers. Leave out labels and units."
            )
    array = np.array(values)
    return array if array.imag.any() else array.real


def read_numbers(key: str, path: Path, usual_name: str) -> Array:
    """Read the one array of numbers that a file holds.

    Args:
        key: The scenario key that names the file. It is only for messages.
        usual_name: The variable to take from a file that holds several.
    """
    try:
        contents = opened(path, None, None)
        if isinstance(contents, Table):
            return _from_table(key, contents)
    except AmbiguityError:
        # The error's own remedy is a key of [channel], and none of those applies to this file.
        raise InputError(
            f"{key}: {path} can be read in several ways. Save one sheet as CSV with decimal "
            "points, or save the array as .npy or .mat."
        ) from None
    return _from_container(key, contents, usual_name)
