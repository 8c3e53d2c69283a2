"""Finding the rows of a table that hold its matrices, among titles, headers and footers.

A *block* is a run of rows, given by their indices, that holds one matrix or several stacked ones.
A header of numbers cannot be told from values yet, so it is part of its block.

An *id* is a node's label as `node_id` normalises it, so that "07" and "7.0" are "7". `counts_up`
tells whether labels run 0, 1, 2, ... or 1, 2, 3, ... A table's `rows` omit the empty cells at their
ends, which `written_width` counts too. The *corner* is a header's first cell, above the row labels.
"""

import re
from collections import Counter
from collections.abc import Collection
from functools import cached_property

from ....core.errors import InputError
from ..tables.quantities import Unit, quantity
from ..tables.table import NO_VALUE, Table, node_id
from .labels import counts_up

CellValue = complex | float | None  # It is NaN for a cell that marks no value, and None for text.
NAN = float("nan")
TOTALS = {"total", "grand total", "sum", "all"}  # These label the margins of a pivot table.


def is_number(value: CellValue) -> bool:
    """Tell whether a cell is neither text nor NaN, which alone differs from itself."""
    return value is not None and value == value


def label_pattern(cell: str) -> str:
    """Return what the labels of one series share: "rx1" and "Rx12" both give "rx0"."""
    return re.sub(r"\d+", "0", cell.lower())


def _first_filled(row: list[str]) -> int:
    return next(place for place, cell in enumerate(row) if cell)


class ParsedCells:
    """A table with each cell read as a number, a blank or text.

    Attributes:
        values: The value of each cell of `table.rows`. Comments and rows of totals count as text.
        units: The units of the cells that have their own, by row and column.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.units: dict[tuple[int, int], Unit] = {}
        self.values = [self._parse_row(index) for index in range(len(table.rows))]

    def _parse_row(self, index: int) -> list[CellValue]:
        """Return the value of each cell in a row. A comment or a row of totals is all None."""
        row = self.table.rows[index]
        if index in self.table.comments or next(filter(None, row)).lower() in TOTALS:
            return [None] * len(row)
        try:  # Most rows are plain numbers, perhaps after a label, and these convert quickly.
            if self.table.decimal == "." and "_" not in "".join(row[1:]):
                return [self._parse_cell(index, 0), *map(float, row[1:])]
        except ValueError:
            pass
        return [self._parse_cell(index, column) for column in range(len(row))]

    def _parse_cell(self, index: int, column: int) -> CellValue:
        """Return a cell's number, NaN for a blank or None for text. Note its unit in `units`."""
        cell = self.table.rows[index][column]
        if cell.lower() in NO_VALUE:
            return NAN
        value, unit = quantity(self.table, cell)
        if unit:
            self.units[index, column] = unit
        return value

    def value(self, index: int, column: int) -> CellValue:
        """Return a cell's value, which is NaN beyond the end of its row."""
        row = self.values[index]
        return row[column] if column < len(row) else NAN

    @cached_property
    def counts(self) -> list[int]:
        """How many numbers each row holds."""
        # This is `is_number`, written out since it runs for every cell.
        return [sum(value is not None and value == value for value in row) for row in self.values]

    @cached_property
    def numeric_rows(self) -> list[int]:
        """The rows with numbers and no text after them, or failing those, all with numbers."""
        with_numbers = [index for index, count in enumerate(self.counts) if count]
        return [i for i in with_numbers if not self.has_text_after_number(i)] or with_numbers

    @cached_property
    def width(self) -> int:
        """The matrix's width with its labels.

        It is the most usual length of a row, or more if those rows end in enough empty cells.
        """
        table = self.table
        rows = [index for index in self.numeric_rows if self.counts[index] > 1] or self.numeric_rows
        lengths = [len(table.rows[index]) for index in rows]
        frequency = Counter(lengths)
        usual = max(frequency, key=lambda length: (frequency[length], length))
        room = min(table.written_width(i) for i in rows if len(table.rows[i]) == usual)
        first = self.numeric_rows[0]
        if first > 0 and _looks_like_header(table.rows[first - 1]):
            lengths.append(len(table.rows[first - 1]))
        return max(length for length in lengths if length <= room)

    def has_text(self, index: int) -> bool:
        return None in self.values[index]

    def has_text_after_number(self, index: int) -> bool:
        """Tell whether text stands to the right of a number, where it cannot be a row's label."""
        row = self.values[index]
        first_number = next((i for i, value in enumerate(row) if is_number(value)), len(row))
        return None in row[first_number:]

    def fits_width(self, index: int) -> bool:
        """Tell whether a row is as wide as the matrix, if need be with empty cells at its end."""
        return len(self.table.rows[index]) <= self.width <= self.table.written_width(index)

    def lists_ids(self, index: int) -> bool:
        """Recognise a row of distinct whole numbers, perhaps after a corner, as `node,1,2,3`."""
        cells = [cell for cell in self.table.rows[index] if cell]
        if not cells[0].isdigit():
            cells = cells[1:]
        return len(set(cells)) == len(cells) > 0 and all(map(str.isdigit, cells))


def _looks_like_header(row: list[str]) -> bool:
    """Recognise `,a,b` by its empty corner, and `tx,rx1,rx2` by its series of labels."""
    return len(row) > 2 and (not row[0] or label_pattern(row[-1]) == label_pattern(row[-2]))


def _belongs(cells: ParsedCells, index: int, neighbour: int, labels: set[str], height: int) -> bool:
    """Tell whether a row next to a matrix is part of it, although it lacks some numbers.

    Args:
        neighbour: The nearest row of the matrix.
        labels: The ids that the matrix's rows are expected to have.
        height: How many rows the matrix has so far.
    """
    table = cells.table
    width = cells.width
    if not 0 <= index < len(table.rows) or index in table.comments or not cells.fits_width(index):
        return False
    is_below = index > neighbour
    if cells.has_text_after_number(index):
        # A full row with a bad cell is taken in, so that the error can point to that cell.
        is_full = len(table.rows[index]) == width
        return is_full and height < width and (is_below or is_number(cells.values[index][0]))

    start = _first_filled(table.rows[neighbour])
    if None in cells.values[index][start + 1 :]:
        return False
    label = table.cell(index, start)
    has_labels = cells.values[neighbour][start] is None
    if has_labels and label_pattern(label) == label_pattern(table.rows[neighbour][start]):
        return True
    if has_labels != cells.has_text(index):
        return False
    if node_id(label) in labels:
        return True

    columns = width - start - 1 if has_labels else width - start
    lacks_rows = height < columns
    if not has_labels and is_below and not table.sheet:  # The last column may be all blank.
        written = table.written_width(index)
        lacks_rows |= written == table.written_width(neighbour) and written > max(height, width)
    if lacks_rows:
        return cells.counts[index] > 0
    return cells.counts[index] > (width if has_labels else 1)


def _starts_with_mixed_header(cells: ParsedCells, full_rows: list[int]) -> bool:
    """Recognise a first row such as `,gateway,1,2`, which has text above a number.

    `full_rows` are the indices of the rows of numbers that have the matrix's width.
    """
    if len(full_rows) < 2 or is_number(cells.values[full_rows[0]][0]):
        return False
    start = _first_filled(cells.table.rows[full_rows[1]]) + 1
    top = cells.values[full_rows[0]][start:]
    below = cells.values[full_rows[1]][start:]
    return any(upper is None and is_number(lower) for upper, lower in zip(top, below, strict=True))


def _header_labels(cells: ParsedCells, first: int, has_mixed_header: bool) -> set[str]:
    """Collect the ids in the rows that may be the header of a matrix that starts at row `first`.

    `has_mixed_header` says that the topmost row with numbers is itself a header, as `,gateway,1,2`
    is. A square matrix's rows are expected to have these same ids.
    """
    rows = cells.table.rows
    top = cells.numeric_rows[0]
    stop = top + 1 if has_mixed_header else top
    headers = [row for row in rows[max(top - 2, 0) : stop] if sum(map(bool, row)) > 1]
    if cells.lists_ids(first):
        headers.append(rows[first])
    return {node_id(cell) for row in headers for cell in row[1:] if cell}


def _extent(cells: ParsedCells, full_rows: list[int], labels: set[str]) -> tuple[int, int]:
    """Return the first and last row of the matrices, with the rows that end in blank cells.

    `full_rows` are the rows of numbers that have the matrix's width, and `labels` the ids that its
    rows are expected to have.
    """
    rows = cells.table.rows
    first = full_rows[0]
    last = full_rows[-1]
    is_numbered = counts_up([rows[index][0] for index in full_rows])
    is_complete = is_numbered and len(full_rows) == cells.width - 1
    while _belongs(cells, first - 1, first, labels, last - first + 1):
        above = rows[first - 1]
        is_title = len(above) == 1 and above[0] != "0"
        if is_complete and (is_title or counts_up(above)):
            break  # Over a complete matrix, this is a title or a header without a corner.
        first -= 1
    while _belongs(cells, last + 1, last, labels, last - first + 1):
        last += 1
    return first, last


def _is_title(cells: ParsedCells, index: int) -> bool:
    """Recognise a short row of text, perhaps with a count at its end, such as `carrier,2`."""
    row = cells.table.rows[index]
    count = cells.counts[index]
    if count > 1 or len(row) >= cells.width or not cells.has_text(index):
        return False
    return count == 0 or row[-1].isdigit()


def _holds_values(cells: ParsedCells, index: int, may_be_several: bool) -> bool:
    """Tell whether a row fits the matrix. Among several, it must also be unlike a title.

    `may_be_several` says that the table has more rows than one square matrix would.
    """
    if may_be_several and (cells.counts[index] == 0 or _is_title(cells, index)):
        return False
    return cells.fits_width(index)


def _split(cells: ParsedCells, first: int, last: int, labels: set[str]) -> list[list[int]]:
    """Split the rows from `first` to `last` into blocks, at titles and at repeated headers.

    `labels` are the ids that the rows are expected to have. A row that fits no matrix is refused.
    """
    table = cells.table
    width = cells.width
    span = [index for index in range(first, last + 1) if index not in table.comments]
    may_be_several = len(span) > width + 1
    header = table.rows[first] if may_be_several and cells.lists_ids(first) else None
    blocks = [[first]]
    for index in span[1:]:
        row = table.rows[index]
        count = cells.counts[index]
        block = blocks[-1]
        # Under the header, pandas writes the name of the rows on a line of its own.
        names_the_rows = index == first + 1 and count == 0 and _is_title(cells, index)
        if row == header and len(block) != 1:
            blocks.append([index])
        elif (
            names_the_rows
            or _holds_values(cells, index, may_be_several)
            or (block and _belongs(cells, index, block[-1], labels, width))
        ):
            block.append(index)
        elif may_be_several and (cells.has_text(index) or count < 2 or cells.lists_ids(index)):
            blocks.append([])  # This row is the title or the header of the next matrix.
        else:
            raise InputError(
                f"{table.path}, line {table.lines[index]}: has {len(row)} cells where the "
                f"other rows have {width}. Fill or remove it."
            )
    return [block for block in blocks if block]


def find_blocks(cells: ParsedCells, nodes: Collection[str]) -> list[list[int]]:
    """Return the runs of rows that hold numbers. `nodes` are ids that may label such rows."""
    rows = cells.table.rows
    full_rows = [index for index in cells.numeric_rows if len(rows[index]) == cells.width]
    full_rows = full_rows or cells.numeric_rows[:1]
    has_mixed_header = _starts_with_mixed_header(cells, full_rows)
    if has_mixed_header:
        full_rows = full_rows[1:]
    labels = _header_labels(cells, full_rows[0], has_mixed_header) | set(nodes)
    first, last = _extent(cells, full_rows, labels)
    return _split(cells, first, last, labels)
