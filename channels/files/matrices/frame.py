"""Telling which rows and columns around a block of numbers are its labels.

A *block* is a run of a table's rows, given by their indices. The *corner* is the cell above the row
labels and left of the column labels. In the examples, " / " separates the lines of a file.

`ParsedCells` is the table with a value for each cell: a number, NaN for a blank, or None for text.
Its `width` is the matrix's with its labels. An *id* is a whole number that labels a node. Whether
something transmits is True, False, or None if the text does not say.

`node_id` normalises a label, so that "07" is "7", and `counts_up` tells whether labels count up by
one, from 0 or 1 unless a start is given. `label_pattern` is a label with its numbers masked, so
that rx1 and rx2 are alike. `names_transmitter` reads one text such as "Tx", and `labels_transmit` a
series such as tx1, tx2. A recogniser returns the edges that hold ids, or None to leave that to the
next.
"""

import re
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from ....core.errors import InputError
from ..tables.delimited import HEADER_ROWS
from ..tables.pairs import in_order
from ..tables.quantities import unit_of
from ..tables.table import canonical, node_id
from .blocks import NAN, ParsedCells, is_number, label_pattern
from .labels import counts_up, labels_transmit, names_transmitter, rows_transmit_in_words

_TITLE_OF_IDS = re.compile(r"(node|user|unnamed0|id|index|no|row)*")


class MatrixFrame(NamedTuple):
    """Where a matrix's values stand in a table, and what is written around them."""

    rows: list[int]  # The rows that hold the values.
    left: int  # The first column that holds values.
    header: int | None  # The row that holds the column labels.
    row_labels: list[str]
    column_labels: list[str]
    corner: str
    rows_transmit: bool | None  # None if nothing says which side transmits.


def _are_ids(cells: list[str]) -> bool:
    """Tell whether the cells are distinct whole numbers, and there is at least one."""
    labels = [node_id(cell) for cell in cells]
    return len(set(labels)) == len(labels) > 0 and all(map(str.isdecimal, labels))


# A block without labels of text may still have ids in its first row or in its first column.


class _IdsIn(Enum):
    """Which edges of a block of numbers are ids, and not values."""

    NEITHER = "neither"
    FIRST_ROW = "first row"
    FIRST_COLUMN = "first column"
    BOTH = "both"


class _NumberBlock:
    """What the recognisers below look at, in a block that starts at column `left`.

    Attributes:
        top: The cells of the first row, with the corner.
        side: The cells of the first column, with the corner.
        above: The cells of the row above the block, from column `left` on.
        inside: The numbers that are in neither `top` nor `side`.
        inside_like_ids: Whether those are all whole and not negative, so that ids do not stand out.
    """

    def __init__(self, cells: ParsedCells, block: list[int], left: int, above: int) -> None:
        """`above` is the index of the row above the block, or -1 if there is none."""
        table = cells.table
        self.path = table.path
        self.height = len(block)
        self.width = cells.width - left
        self.top = [table.cell(block[0], column) for column in range(left, cells.width)]
        self.side = [table.cell(index, left) for index in block]
        self.above = table.rows[above][left:] if above >= 0 else []
        self.corner_is_empty = not self.top[0]
        self.corner = NAN if self.corner_is_empty else cells.value(block[0], left)
        self.diagonal = [
            cells.values[index][column]
            for column, index in enumerate(block, left)
            if column < len(cells.values[index])
        ]
        self.inside = [
            value
            for index in block[1:]
            for value in cells.values[index][left + 1 :]
            if is_number(value)
        ]
        self.inside_like_ids = all(
            isinstance(value, float) and value >= 0 and value.is_integer() for value in self.inside
        )
        # The ids at the side repeat if several matrices are stacked.
        is_stack = self.height > self.width + 1 and _are_ids(self.side[1 : self.width])
        self.both_edges_like_ids = _are_ids(self.top[1:]) and (is_stack or _are_ids(self.side[1:]))
        spans_block = self.width - 1 <= len(self.above) <= self.width
        self.has_header_above = spans_block and all(self.above[1:])

    def stand_out(self, cells: list[str]) -> bool:
        """Tell whether the cells are ids that the values could not be mistaken for."""
        if not _are_ids(cells):
            return False
        return not self.inside_like_ids or counts_up(in_order(set(map(node_id, cells))))


def _count_after_empty_corner(block: _NumberBlock) -> _IdsIn | None:
    """Recognise `,0,1,2 / 0,0.9,0.1,0.2 / ...`, as pandas writes a frame."""
    counted = block.corner_is_empty and block.width > 3 and counts_up(block.top[1:])
    return _IdsIn.BOTH if counted and not block.inside_like_ids else None


def _ids_around_text_or_empty_corner(block: _NumberBlock) -> _IdsIn | None:
    """Recognise `node,3,7 / 3,9,1 / 7,2,8`, and the same with an empty corner.

    An empty corner tells nothing if the whole diagonal is blank, as it is between nodes.
    """
    if not block.both_edges_like_ids:
        return None
    blank_diagonal = block.height == block.width and not any(map(is_number, block.diagonal))
    corner_is_text = block.corner is None
    if corner_is_text or (block.corner_is_empty and not blank_diagonal):
        return _IdsIn.BOTH
    return None


def _ids_around_blank_corner(block: _NumberBlock) -> _IdsIn | None:
    """Recognise `NaN,3,7 / 3,NaN,0.1 / 7,0.2,NaN`, whose ids are unlike its values."""
    corner_is_blank = block.corner is not None and not is_number(block.corner)
    if block.both_edges_like_ids and corner_is_blank and block.stand_out(block.top[1:]):
        return _IdsIn.BOTH
    return None


def _refuse_ids_like_values(block: _NumberBlock) -> None:
    """Refuse `,3,7 / 3,,5 / 7,5,`, which is a whole matrix with or without its edges."""
    same_edges = set(block.top[1:]) == set(block.side[1:])
    if block.both_edges_like_ids and block.corner_is_empty and same_edges:
        raise InputError(
            f"{block.path}: its first row and column could be labels or values. Write 'node' "
            "in the first cell if they are labels, and otherwise 0."
        )


def _ids_around_zero_corner(block: _NumberBlock) -> _IdsIn | None:
    """Recognise MATLAB's [0 ids; ids' G], as in `0,3,7 / 3,-40,-80 / 7,-75,-42`."""
    if not block.both_edges_like_ids or block.corner != 0 or block.inside_like_ids:
        return None
    in_decibels = block.height > 2 and all(
        isinstance(value, float) and value <= 0 for value in block.inside
    )
    counted = block.height > 3 and counts_up(block.top[1:], 1) and counts_up(block.side[1:], 1)
    return _IdsIn.BOTH if in_decibels or counted else None


def _ids_over_square(block: _NumberBlock) -> _IdsIn | None:
    """Recognise `3,7 / 0.9,0.1 / 0.2,0.8`, and pandas' `0,1,2` even if rows are missing."""
    if block.width < 2 or not block.stand_out(block.top):
        return None
    is_pandas_header = (
        block.width > 2
        and counts_up(block.top, 0)
        and not block.inside_like_ids
        and any(block.diagonal)
    )
    return _IdsIn.FIRST_ROW if block.height == block.width + 1 or is_pandas_header else None


def _ids_beside_square(block: _NumberBlock) -> _IdsIn | None:
    """Recognise `3,0.9,0.1 / 7,0.2,0.8`, which has one column too many for a square."""
    if block.height != block.width - 1:
        return None
    stand_out = block.height > 1 and block.stand_out(block.side)
    if stand_out or (block.has_header_above and _are_ids(block.side)):
        return _IdsIn.FIRST_COLUMN
    return _IdsIn.NEITHER


def _ids_under_header(block: _NumberBlock) -> _IdsIn | None:
    """Recognise `node,a,b / 1,0.9,0.1 / 2,0.2,0.8 / 3,0.3,0.4` by the header above the block."""
    if not block.has_header_above or block.width < 2:
        return None
    if not (_are_ids(block.side) or _are_ids(block.side[: block.width - 1])):
        return None
    if len(block.above) < block.width:  # The header has no corner.
        return _IdsIn.FIRST_COLUMN if block.height != block.width else None
    corner = block.above[0]
    end = names_transmitter(corner)
    # In `tx 1,tx 2`, the first cell is a label like the next, and no corner.
    names_an_end = end is not None and labels_transmit([node_id(block.above[1])]) != end
    if names_an_end or _TITLE_OF_IDS.fullmatch(canonical(corner)):
        return _IdsIn.FIRST_COLUMN
    return None


# The first of these that does not return None decides.
_ID_RECOGNISERS: tuple[Callable[[_NumberBlock], _IdsIn | None], ...] = (
    _count_after_empty_corner,
    _ids_around_text_or_empty_corner,
    _ids_around_blank_corner,
    _refuse_ids_like_values,
    _ids_around_zero_corner,
    _ids_over_square,
    _ids_beside_square,
    _ids_under_header,
)


def _edges_with_ids(block: _NumberBlock) -> _IdsIn:
    """Tell which edges hold ids, by the first recogniser that decides. If none does, neither."""
    for recognise in _ID_RECOGNISERS:
        if edges := recognise(block):
            return edges
    return _IdsIn.NEITHER


def _has_ids_over_text_labels(cells: ParsedCells, block: list[int], left: int) -> bool:
    """Recognise `tx,1,2 / a,0.9,0.1 / b,0.2,0.8`: rows labelled with text, under a row of ids."""
    table = cells.table
    if len(block) < 2 or not _are_ids(table.rows[block[0]][left:]):
        return False
    corner, *labels = (table.cell(index, left - 1) for index in block)
    columns = cells.width - left
    if not corner or len(block) == columns + 1:
        return True
    patterns = set(map(label_pattern, labels))
    if label_pattern(corner) in patterns:
        return False
    corner_names_an_end = names_transmitter(corner) is not None
    if len(block) == columns:  # The block is square with its first row, so it takes more proof.
        return corner_names_an_end and labels_transmit(list(map(node_id, labels))) is None
    labels_are_one_series = len(patterns) == 1 and len(labels) > 1
    return corner_names_an_end or labels_are_one_series


def _is_row_of_units(row: list[str]) -> bool:
    """Recognise `,dB,dB,dB` or `,-,-,-`."""
    is_uniform = len(row) > 2 and len(set(row[1:])) == 1
    return is_uniform and (row[-1] == "-" or unit_of(row[-1]) is not None)


def _row_above(cells: ParsedCells, first: int) -> int:
    """Return the row above `first`, or one of full width that stands above comments and units.

    This is the index of the row that may be the header. It is -1 if `first` is the table's top row.
    """
    table = cells.table
    for index in range(first - 1, max(first - HEADER_ROWS, -1), -1):
        row = table.rows[index]
        if index not in table.comments and not _is_row_of_units(row):
            return index if len(row) == cells.width else first - 1
    return first - 1


def _without_row_of_dashes(cells: ParsedCells, block: list[int]) -> list[int]:
    """Drop the second row of `,1,2 / ,-,- / ...`, which says that the columns have no unit."""
    if len(block) > 2:
        second = cells.table.rows[block[1]]
        if set(second) == {"", "-"} and not second[0] and cells.lists_ids(block[0]):
            return [block[0], *block[2:]]
    return block


def _holds_only_name(cells: ParsedCells, index: int, below: int) -> bool:
    """Tell whether a row holds one text only, which is unlike the label in the row `below`."""
    row = cells.table.rows[index]
    if sum(map(bool, row)) != 1 or cells.values[index][-1] is not None:
        return False
    return label_pattern(row[-1]) != label_pattern(cells.table.cell(below, len(row) - 1))


def _pivot_layout(cells: ParsedCells, block: list[int], above: int) -> tuple[str, list[int]]:
    """Recognise `rx,1,2 / tx / 1,0.9,0.1 / ...`, in which pandas names the rows under the header.

    Return that name, and the block with its header and without the name. For any other layout, the
    name is empty and the block is unchanged.
    """
    rows = cells.table.rows
    if len(block) > 2 and _holds_only_name(cells, block[1], block[2]) and cells.lists_ids(block[0]):
        return rows[block[1]][-1], [block[0], *block[2:]]
    if above > 0 and _holds_only_name(cells, above, block[0]):
        titles = rows[above - 1]
        is_full = len(titles) == cells.width > 2 and all(titles[1:])
        if is_full and names_transmitter(titles[0]) is not None:
            return rows[above][-1], [above - 1, *block]
    return "", block


def _spanning_end(cells: list[str]) -> bool | None:
    """Tell whether one heading over all columns, or beside all rows, names the transmitters."""
    texts = set(filter(None, cells))
    if len(texts) != 1:
        return None
    text = texts.pop()
    return names_transmitter(text) if len(text.split()) < 3 else None


def _first_column_with_number(cells: ParsedCells, block: list[int]) -> int:
    """Skip the columns at the left that hold only labels of text, or nothing."""
    for column in range(cells.width - 1):
        if any(is_number(cells.value(index, column)) for index in block):
            return column
    return cells.width - 1


def _column_of_text_labels(
    cells: ParsedCells, block: list[int], left: int, above: int
) -> int | None:
    """Return the column whose texts label the rows, if any. `left` is the first with a number.

    `above` is the index of the row that may be the header, or -1.
    """
    table = cells.table
    in_header = set(table.rows[above][left + 1 :]) if above >= 0 else set()
    if any(cells.value(i, left) is None and table.cell(i, left) in in_header for i in block):
        return left  # Only some of the ids are numbers, as in 1, 2, gateway.
    with_text = [c for c in range(left) if any(cells.value(i, c) is None for i in block)]
    if not with_text:
        return None
    column = with_text[-1]
    ids_follow = _are_ids([table.cell(index, left) for index in block[1:]])
    if ids_follow and _spanning_end([table.cell(index, column) for index in block]) is not None:
        return None  # The text is a heading such as "Tx", beside the ids that label the rows.
    return column


def _column_labels(
    cells: ParsedCells, header: int, left: int, is_certain: bool
) -> tuple[list[str], str]:
    """Return the labels and the corner in row `header`. Both are empty if it is no header.

    Unless it `is_certain` to be the header, the row must also look like one.
    """
    table = cells.table
    if header < 0 or table.is_prose(header):
        return [], ""
    titles = table.rows[header]
    count = cells.width - left
    widest = cells.width + 1 if header in table.comments else cells.width
    if not count <= len(titles) <= widest or not all(titles[-count:]):
        return [], ""
    labels = [node_id(cell) for cell in titles[-count:]]
    if not is_certain:
        # A row of numbers is no header, and nor is a title with a number in it.
        fewest_ids = count / 2 if left else count + 1
        if 0 < cells.counts[header] < fewest_ids or len(set(labels)) < len(labels):
            return [], ""
    return labels, " ".join(titles[:-count]).strip()


def _opposite(clue: bool | None) -> bool | None:
    return None if clue is None else not clue


def _rows_transmit(cells: ParsedCells, frame: MatrixFrame, name_of_rows: str) -> bool | None:
    """Tell from the texts around a matrix whether its rows are the transmitters.

    `name_of_rows` is the name that a pivot table gives to its rows, or "".
    """
    table = cells.table
    corner = names_transmitter(frame.corner)
    clues = [  # The surest comes first.
        labels_transmit(frame.row_labels),
        _opposite(labels_transmit(frame.column_labels)),
        names_transmitter(name_of_rows),
        # If the rows have a name of their own, the corner names the columns.
        _opposite(corner) if name_of_rows else corner,
    ]
    if frame.left > 1:
        clues.append(_spanning_end([table.cell(index, frame.left - 2) for index in frame.rows]))
    if frame.header is not None and frame.header > 0:
        over_header = table.rows[frame.header - 1]
        if not over_header[0]:
            clues.append(_opposite(_spanning_end(over_header)))
    clues += map(rows_transmit_in_words, table.titles_above(frame.rows[0]))
    return next((clue for clue in clues if clue is not None), None)


def frame_of(cells: ParsedCells, block: list[int]) -> MatrixFrame:
    """Separate a block's values from its labels, and find out which side transmits."""
    above = _row_above(cells, block[0])
    block = _without_row_of_dashes(cells, block)
    name_of_rows, block = _pivot_layout(cells, block, above)
    left = _first_column_with_number(cells, block)
    label_column = _column_of_text_labels(cells, block, left, above)

    if name_of_rows:
        starts_with_header = True
        if label_column is None:
            label_column = left
    elif label_column is not None:
        starts_with_header = _has_ids_over_text_labels(cells, block, label_column + 1)
    else:
        edges = _edges_with_ids(_NumberBlock(cells, block, left, above))
        starts_with_header = edges in (_IdsIn.FIRST_ROW, _IdsIn.BOTH)
        if edges in (_IdsIn.FIRST_COLUMN, _IdsIn.BOTH):
            label_column = left

    header = block[0] if starts_with_header else above
    rows = block[1:] if starts_with_header else block
    row_labels = []
    if label_column is not None:
        left = label_column + 1
        row_labels = [node_id(cells.table.cell(index, label_column)) for index in rows]
    column_labels, corner = _column_labels(cells, header, left, is_certain=starts_with_header)
    frame = MatrixFrame(
        rows, left, header if column_labels else None, row_labels, column_labels, corner, None
    )
    return frame._replace(rows_transmit=_rows_transmit(cells, frame, name_of_rows))
