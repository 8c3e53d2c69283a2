"""Reading the numbers in a table of demands or capacities.

Such a table holds a matrix, or it holds many matrices, each flattened into one line or column.

A *draw* is one of those matrices, of which a trial takes one. `nodes` are the known ids and labels
of the network's nodes, and `node_count` is how many nodes it has.
"""

import math
from collections.abc import Collection, Container
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ..matrices.labels import counts_up
from ..matrices.matrix import read_matrix
from ..tables.delimited import HEADER_ROWS
from ..tables.quantities import Unit
from ..tables.table import Table, node_id
from .amounts import is_blank
from .routes import nodes_of_route


class LabelledMatrix(NamedTuple):
    """Numbers from a table or an array, with the labels of whichever sides have any."""

    values: Array  # A blank cell is NaN.
    row_labels: list[str]
    column_labels: list[str]
    rows_are_targets: bool = False  # True only if the file says so, as in a corner "to\from".
    unit: Unit | None = None  # The unit that is written in the cells.


def read_labelled_matrix(
    table: Table, variable: str | None = None, nodes: Collection[str] = ()
) -> LabelledMatrix:
    """Read a table's matrix. Several with labels are [draw, row, column]; bare ones stay rows.

    Stacked matrices without labels come back as one [row, column], which is split once the number
    of nodes is known. `variable` chooses among arrays that MATLAB or Python printed.
    """
    matrix = read_matrix(table, variable, nodes)
    values = matrix.values
    if not (matrix.row_labels or matrix.column_labels or matrix.printed):
        values = values.reshape(-1, values.shape[-1])
    rows_are_targets = matrix.rows_transmit is False
    return LabelledMatrix(
        values, matrix.row_labels, matrix.column_labels, rows_are_targets, matrix.unit
    )


def pair_in(title: str, nodes: Container[str]) -> list[str] | None:
    """Return the two nodes in a column's title, such as "a->b" or "a_b", or None."""
    for text in (title, title.replace("_", " ").replace(" to ", " ")):
        ends = nodes_of_route(text, nodes)
        if len(ends) == 2 and all(end in nodes for end in ends):
            return ends
    return None


def _line_values(table: Table, index: int, left: int) -> list[float]:
    """Return a row's numbers from column `left` on, with NaN for blank cells."""
    cells = table.rows[index][left:]
    values = [table.number(cell) for cell in cells]
    for place, value in enumerate(values):
        if not isinstance(value, float) and not is_blank(cells[place]):
            raise table.bad_cell(index, left + place, "a number")
    return [value if isinstance(value, float) else math.nan for value in values]


def _ends_in_numbers(table: Table, index: int) -> bool:
    last_cells = table.rows[index][-2:]
    return index not in table.comments and all(table.number(c) is not None for c in last_cells)


def _starts_with_pandas_header(table: Table, block: list[int], node_count: int) -> bool:
    """Recognise a first row that ends in 0, 1, 2, ..., with a number for each entry of a matrix."""
    entries = node_count**2
    titles = [node_id(cell) for cell in table.rows[block[0]][-entries:]]
    if len(block) < 2 or len(titles) != entries or not counts_up(titles):
        return False
    # Between two nodes, so few numbers could be demands, unless the other rows end in a diagonal 0.
    return node_count > 2 or not any(table.number(table.rows[index][-1]) for index in block[1:])


def _rows_of_values(table: Table, first: int, last: int, node_count: int, width: int) -> list[int]:
    """Return the rows from `first` to `last` that hold values, and refuse any of another width."""
    rows = table.rows
    block = [index for index in range(first, last + 1) if index not in table.comments]
    if _starts_with_pandas_header(table, block, node_count):
        block.pop(0)
    if last + 1 < len(rows) and table.number(rows[-1][0]) is not None:
        block.append(last + 1)  # A damaged last line must not pass for a footer.
    for index in block:
        if len(rows[index]) != width:
            raise InputError(
                f"{table.path}, line {table.lines[index]}: has {len(rows[index])} cells where "
                f"other rows have {width}. Fill it, with 0 for no demand, or remove it."
            )
    return block


def read_lines(table: Table, nodes: Container[str], node_count: int) -> LabelledMatrix | None:
    """Read a table with a line, or a column, for each matrix. Return None for any other table.

    The values are [line, column] as in the file, with NaN for blanks and without leading columns of
    text. The column labels are the header's titles, if there is one.
    """
    rows = table.rows
    data = [index for index in range(len(rows)) if _ends_in_numbers(table, index)]
    if not data:
        return None
    width = max(len(rows[index]) for index in data)
    left = next(i for i, cell in enumerate(rows[data[-1]]) if table.number(cell) is not None)
    above = rows[data[0] - 1] if 0 < data[0] <= HEADER_ROWS else []
    header = [node_id(title) for title in above] if len(above) == width else []
    text_titles = [title for title in header if table.number(title) is None]
    if any(title in nodes for title in text_titles):
        return None  # This is a matrix with labels.

    entries = node_count**2
    titles_name_pairs = any(pair_in(title, nodes) for title in text_titles)
    matrix_in_each_column = len(data) == entries and width != node_count and left == 0
    matrix_in_each_line = width - left in (entries, entries + 1)  # One more may count the lines.
    if not (titles_name_pairs or matrix_in_each_column or matrix_in_each_line):
        return None
    block = _rows_of_values(table, data[0], data[-1], node_count, width)
    values = np.array([_line_values(table, index, left) for index in block])
    return LabelledMatrix(values, [], header[left:])
