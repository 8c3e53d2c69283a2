"""Reading the matrix in a table, with its labels, its unit and what its corner says.

The matrix is either laid out in the table's cells, or was printed by MATLAB or Python and pasted.

`ParsedCells` is the table with a value for each cell: a number, NaN for a blank, or None for text.
A *frame* says in which rows, and from which column on, one matrix's values stand, and what labels
surround them.

`Printed` is a pasted array with its `values`. `heading` splits a text into its words and its unit.
`unused` and `chose` record an unread part and a choice for the run's report.
"""

from collections.abc import Collection
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError, suggestion
from ..remarks import AmbiguityError, chose, unused
from ..tables.delimited import MOST_CELLS
from ..tables.quantities import Unit, heading, in_one_unit, titled_unit
from ..tables.table import Table
from .blocks import NAN, TOTALS, ParsedCells, find_blocks
from .frame import MatrixFrame, frame_of
from .labels import matched
from .printed import Printed, printed_arrays

# A title with one of these subjects speaks of the entries, and not of an antenna or the noise.
_SUBJECTS = (
    r"(?:^|(?<=channel )|(?<=path )|(?<=power )|(?<=link ))"
    r"(?:gains?|(?:path ?)?loss(?:es)?|attenuations?)(?: matrix)?|rssi|rsrp|(?:received|rx) powers?"
)


class Matrix(NamedTuple):
    """A matrix from a table. If its labels pair, as tx1 and rx1 do, column k goes with row k.

    Attributes:
        values: [row, column], with NaN where a cell is blank. Several are [matrix, row, column].
        row_labels: The rows' ids, or an empty list. `column_labels` is alike.
        rows_transmit: Whether the rows are the sources, if the corner or the labels say.
        unit: The unit written in the cells, after they were converted to a common one.
        corner: The text of the top left cell, or the words of a title that give the unit.
        name: The name of a printed array.
        printed: The printed array, if it is one. `values` then has all the axes that were printed.
    """

    values: Array
    row_labels: list[str]
    column_labels: list[str]
    rows_transmit: bool | None = None
    unit: Unit | None = None
    corner: str = ""
    name: str = ""
    printed: Printed | None = None


def _values(cells: ParsedCells, frame: MatrixFrame) -> tuple[Array, Unit | None]:
    """Return the numbers inside a frame, and the unit that their cells state.

    The numbers are [row, column], with NaN for blanks, and converted to one unit. That unit is None
    if no cell states any.
    """
    columns = range(frame.left, cells.width)
    rows = [cells.values[index][frame.left : cells.width] for index in frame.rows]
    for index, row in zip(frame.rows, rows, strict=True):
        if None in row:
            raise cells.table.bad_cell(index, frame.left + row.index(None), "a number")
        row += [NAN] * (len(columns) - len(row))
    if not cells.units:
        return np.array(rows), None
    units = [cells.units.get((index, column)) for index in frame.rows for column in columns]
    return in_one_unit(cells.table.path, np.array(rows), units)


def _aligned(values: Array, rows: list[str], columns: list[str]) -> Matrix:
    """Reorder a matrix so that column k goes with row k, if their labels pair.

    `rows` and `columns` are the labels. They pair if they are equal but for each side's stem, as
    tx1 and rx1 are, and `matched` then gives the indices that put both sides in one order.
    """
    orders = matched(rows, columns)
    if orders is None:
        return Matrix(values, rows, columns)
    down, across = orders
    return Matrix(values[down][:, across], [rows[i] for i in down], [columns[i] for i in across])


def _unstacked(values: Array, frame: MatrixFrame) -> list[Matrix]:
    """Return one matrix, or the squares that stand below each other with no title between.

    `values` is [row, column]. A last column of totals is dropped.
    """
    labels = frame.row_labels
    columns = frame.column_labels
    if len(columns) > 1 and columns[-1] in TOTALS:
        values = values[:, :-1]
        columns = columns[:-1]
    rows, width = values.shape
    is_stack = rows > width > 1 and rows % width == 0 and len(set(labels)) in (0, width)
    height = width if is_stack else rows
    return [
        _aligned(values[start : start + height], labels[start : start + height], columns)
        for start in range(0, rows, height)
    ]


def _is_like(matrix: Matrix, first: Matrix) -> bool:
    """Tell whether a matrix can be stacked on the first. It need not repeat the header."""
    return (
        matrix.values.shape == first.values.shape
        and matrix.row_labels == first.row_labels
        and matrix.column_labels in (first.column_labels, [])
    )


def _check_other_rows(cells: ParsedCells, frames: list[MatrixFrame]) -> None:
    """Report the rows of numbers outside the frames as unused, and refuse a second matrix."""
    table = cells.table
    taken = {index for frame in frames for index in (*frame.rows, frame.header)}
    left_over = [index for index in cells.numeric_rows if index not in taken]

    def run_of(item: tuple[int, int]) -> tuple[int, int]:
        """Give the same key to adjacent rows that hold equally many numbers."""
        position, index = item
        return index - position, cells.counts[index]

    for (_, count), run in groupby(enumerate(left_over), run_of):
        lines = [table.lines[index] for _, index in run]
        if len(lines) > 1 and 1 < count <= len(lines) + 1:
            raise InputError(
                f"{table.path}: holds several matrices, from lines {lines[0]} and "
                f"{table.lines[frames[0].rows[0]]}. Keep one in each file."
            )
        if count > 1 or len(frames) == 1:
            span = f"{lines[0]} to {lines[-1]}" if len(lines) > 1 else f"{lines[0]}"
            unused(table.path, f"line {span}")


def _title_with_unit(table: Table, top: int) -> str:
    """Return words such as "path loss (db)" from above row `top`, or an empty text."""
    found = titled_unit(table, top, _SUBJECTS)
    return found[0].rstrip(".,; ") if found else ""


def _from_cells(table: Table, nodes: Collection[str]) -> Matrix:
    """Read the matrix that is laid out in a table's cells, or a stack of several like ones."""
    cells = ParsedCells(table)
    if not cells.numeric_rows:
        raise InputError(
            f"{table.path}: holds no numbers. Give a matrix, or a table with columns source, "
            "destination and gain."
        )
    if cells.width * len(table.rows) > MOST_CELLS:
        raise InputError(f"{table.path}: spans over {MOST_CELLS:,} cells. Save it as .npz.")
    frames = [frame_of(cells, block) for block in find_blocks(cells, nodes)]
    matrices = []
    units = set()
    for frame in frames:
        values, unit = _values(cells, frame)
        matrices += _unstacked(values, frame)
        units.add(unit)
    first = matrices[0]
    directions = {frame.rows_transmit for frame in frames} - {None}
    if len(units) > 1 or len(directions) > 1 or not all(_is_like(one, first) for one in matrices):
        raise InputError(
            f"{table.path}: holds several matrices that differ in size, labels or units, or rows "
            "that are no part of one. Keep one matrix in each file."
        )
    _check_other_rows(cells, frames)

    corner = frames[0].corner
    if not heading(corner).unit:
        corner = _title_with_unit(table, frames[0].rows[0]) or corner
    return first._replace(
        values=np.stack([one.values for one in matrices]) if len(matrices) > 1 else first.values,
        rows_transmit=frames[0].rows_transmit,
        unit=units.pop(),
        corner=corner,
    )


def _chosen_array(table: Table, arrays: dict[str, Printed], variable: str | None) -> str:
    """Name the printed array to read: the one that `variable` names, or else the only matrix."""
    named = [name for name in arrays if variable and name.lower() == variable.lower()]
    if variable and not named and not table.sheet and len(arrays) > 1:
        hint = suggestion(variable, arrays)
        raise InputError(f"channel.variable: {table.path} has no array '{variable}'. {hint}")
    named_exactly = [name for name in named if name == variable]
    matrices = [name for name, array in arrays.items() if np.squeeze(array.values).ndim > 1]
    candidates = named_exactly or named or matrices or list(arrays)
    if len(candidates) > 1:
        listed = ", ".join(f"'{name[:30]}'" for name in candidates[:8])
        message = f"{table.path}: holds the matrices {listed}. Name one in channel.variable."
        raise AmbiguityError(message, "channel.variable", candidates[:8])
    chosen = candidates[0]
    for name in arrays.keys() - {chosen}:
        unused(table.path, f"variable '{name[:30]}'")
        chose("channel.variable", chosen)
    return chosen


def read_matrix(table: Table, variable: str | None = None, nodes: Collection[str] = ()) -> Matrix:
    """Read a table's matrix. One in cells must be square, unless both sides have labels.

    Args:
        variable: The name of the array to take, if several are printed.
        nodes: Ids that the labels are known to hold.
    """
    # This reports a workbook's other sheets and hidden rows.
    table.remark()
    table.refuse_uncomputed(range(len(table.rows)))
    if arrays := printed_arrays(table):
        name = _chosen_array(table, arrays, variable)
        corner = _title_with_unit(table, len(table.rows)) if len(arrays) == 1 else ""
        return Matrix(arrays[name].values, [], [], corner=corner, name=name, printed=arrays[name])
    matrix = _from_cells(table, nodes)
    rows, columns = matrix.values.shape[-2:]
    if rows != columns and not (matrix.row_labels and matrix.column_labels):
        raise InputError(
            f"{table.path}: has {rows} rows of {columns} numbers, which is not square. Give a row "
            "and a column for each node. If each row is a link, name the columns in a header or "
            'as in channel.columns = ["source", "destination", "gain"].'
        )
    for labels in (matrix.row_labels, matrix.column_labels):
        if nodes and len(set(labels)) < len(labels):
            raise InputError(f"{table.path}: has one label twice. Give each node its own.")
    return matrix
