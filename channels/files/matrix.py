"""The matrix in a table, found among titles, headers and row labels."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from .tables import Table, node_id


class Matrix(NamedTuple):
    values: Array
    row_labels: list[str]  # empty where there are none
    column_labels: list[str]


def _counts_up(values: list[complex | float | None]) -> bool:
    return len(values) > 1 and values in (list(range(len(values))), list(range(1, len(values) + 1)))


def read_matrix(table: Table) -> Matrix:
    """A square matrix. Columns that carry the rows' labels are put in the rows' order."""
    parsed = [[table.number(cell) for cell in row] for row in table.rows]
    numeric = [i for i, row in enumerate(parsed) if any(value is not None for value in row)]
    if not numeric:
        raise InputError(
            f"{table.path}: holds no numbers. Give a matrix, or a table with columns source, "
            "destination and gain."
        )
    width = max(Counter(len(parsed[i]) for i in numeric).items(), key=lambda item: item[::-1])[0]
    full = [i for i in numeric if len(parsed[i]) == width]
    block = list(range(full[0], full[-1] + 1))
    for index in block:
        if len(parsed[index]) != width:
            raise InputError(
                f"{table.path}, line {table.lines[index]}: has {len(parsed[index])} cells where "
                f"the other rows have {width}. Fill or remove it."
            )
    left = 0  # columns of labels, or empty ones
    while left < width - 1 and all(parsed[i][left] is None for i in block):
        left += 1
    top, side = table.rows[block[0]][left + 1 :], [table.rows[i][left] for i in block[1:]]
    numbered = all(map(str.isdigit, top)) and sorted(set(top)) == sorted(side) and len(top) > 1
    if parsed[block[0]][left] is None and numbered:
        left, header = left + 1, block.pop(0)  # numbered rows and columns, around a corner
    elif len(block) == width - left + 1 and (
        _counts_up(parsed[block[0]][left:]) or (left and not table.rows[block[0]][left - 1])
    ):
        header = block.pop(0)
    else:
        header = block[0] - 1
        named = header >= 0 and len(parsed[header]) >= width - left - 1 > 1
        if (
            width - left == len(block) + 1
            and named
            and _counts_up([parsed[i][left] for i in block])
        ):
            left += 1
    for index in block:
        for column in range(left, width):
            if parsed[index][column] is None:
                raise table.bad_cell(index, column, "a number")
    if width - left != len(block):
        raise InputError(
            f"{table.path}: has {len(block)} rows of {width - left} numbers, which is not square. "
            "Give one row and one column for each node, or a table with columns source, "
            "destination and gain."
        )
    values = np.array([parsed[index][left:] for index in block])
    rows = [node_id(table.rows[index][left - 1]) for index in block] if left else []
    columns = [node_id(cell) for cell in table.rows[header][-len(block) :]] if header >= 0 else []
    columns = columns if len(columns) == len(block) else []
    if rows and sorted(rows) == sorted(columns) and len(set(rows)) == len(rows):
        values, columns = values[:, [columns.index(label) for label in rows]], rows
    return Matrix(values, rows if any(rows) else [], columns)
