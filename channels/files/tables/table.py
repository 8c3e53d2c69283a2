"""CSV, TSV and xlsx files as rows of text cells, and the numbers in those cells.

A row's *index* counts the rows that were kept, from 0. Its *line* is where it stands in the file.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ....core.errors import InputError
from ....core.files import reading
from ..containers.container import is_workbook
from ..remarks import AmbiguityError, chose, doubt, unused
from .delimited import HEADER_ROWS, opening_comments, table_text, text_rows
from .workbooks import UNCOMPUTED, Sheet, is_named, read_sheet

LONGEST_CELL = 120  # A title, or a number with its unit, has at most this many characters.
# These cells, in lower case, say that there is no value.
NO_VALUE = {"", "-", "--", "---"} | {"nan", "-nan", "na", "n/a", "n.a.", "#n/a", "<na>"}
NO_VALUE |= {"null", "none"}
# These are the usual titles of the two ends of a link.
ENDS = {
    "source": {"src", "source", "tx", "from", "transmitter", "sender", "txid", "srcid", "u"},
    "destination": {"dst", "dest", "destination", "rx", "to", "target", "receiver", "rxid"}
    | {"dstid", "v"},
}

_ENDLESS = 10**9  # The width of a sheet's row, with the empty cells at its end.
# For each mark, this matches a number whose thousands it groups, as in "1,250,000".
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_GROUPED_BY_SPACES = re.compile(r"[-+]?\d{1,3}([ ']\d{3})+(\.\d*)?")  # As in "1 250" or "1'250".
# This matches a number with a point or a comma in it. Its first group is the last such mark.
_FRACTION = re.compile(r"[-+(]?[\d.,]*?([.,])\d+([eE][-+]?\d+)?([-+].*)?[ij]?\)?")
_UNIT_AT_END = re.compile(r"(?<=\d) ?[a-zA-Zμ/°]+$")
_STARTS_AS_NUMBER = re.compile(r"[-+(]?\.?\d")
# A comment such as "rows are tx, columns are rx" names both ends, as a header does.
_PROSE = re.compile(
    r"\brows?\b.{3,}\b(cols|columns?)\b|\b(cols|columns?)\b.{3,}\brows?\b"
    r"|\bfrom (tx|transmitter|source)\b.{1,3}\bto (rx|receiver|destination)\b",
    re.IGNORECASE,
)
_ARRAY_IN_BRACKETS = re.compile(r"\[\s*\[|(^|[=*])[ \t]{0,20}\[\s*[-+.\d]", re.MULTILINE)


def canonical(header: str) -> str:
    """Keep only a title's letters and digits, so "Mean RSSI (dBm)" equals "mean_rssi_dbm"."""
    return re.sub(r"[^a-z0-9]", "", header.lower())


def node_id(label: object) -> str:
    """Return a node's one id: 7, "07", "7.0" and "7e+00" are "7", and letter case is dropped."""
    text = str(label).strip().casefold()
    # The exponent must have its sign, since an id such as 7e00 may be hexadecimal.
    if re.fullmatch(r"\d([.,]\d+)?e\+0\d", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    whole = re.fullmatch(r"0*(\d+)([.,]0+)?", text)
    return whole[1] if whole else text


@dataclass(frozen=True)
class Table:
    """The cells of a text file, or of one sheet of a workbook.

    Attributes:
        rows: The trimmed cells, without empty rows, and without empty cells at the end of a row.
        lines: The line of each row in the file, from 1.
        given_decimal: The value of `channel.decimal`.
        comments: The rows that are comments. They are kept only since they may be the header.
        widths: The full width of each row that ended in empty cells.
        sheet: The sheet, without its rows, if the file is a workbook.
        sheet_named: Whether the scenario asked for this sheet by name.
        bracketed: The whole text, if it has rows in brackets as Python prints them.
        preamble: The comments at the top of the file, also those that hold numbers.
        memo: What readers have made of the table, since a sweep asks again for each trial.
    """

    path: Path
    rows: list[list[str]]
    lines: list[int]
    given_decimal: str | None
    comments: frozenset[int] = frozenset()
    widths: dict[int, int] = field(default_factory=dict)
    sheet: Sheet | None = None
    sheet_named: bool = False
    bracketed: str = ""
    preamble: tuple[str, ...] = ()
    memo: dict[str, Any] = field(default_factory=dict)

    def remark(self) -> None:
        """Report a workbook's other sheets and hidden rows. Call this when the table is used.

        `chose`, `unused` and `doubt` record a choice, an unread part and a warning for the run's
        report.
        """
        if self.sheet is None:
            return
        if self.sheet.others:
            chose("channel.sheet", self.sheet.name)
            for name in self.sheet.others:
                unused(self.path, f"sheet '{name}'")
        if self.sheet.hidden and not self.sheet_named:
            doubt(
                f"{self.path.name}: {self.sheet.hidden} hidden rows are read as well. Delete them, "
                f'or set channel.sheet = "{self.sheet.name}" to take the sheet whole.'
            )

    @cached_property
    def width(self) -> int:
        """The number of cells in the longest row."""
        return max(map(len, self.rows))

    def is_prose(self, index: int) -> bool:
        """Tell whether the row is a comment that only sounds like a header."""
        return index in self.comments and bool(_PROSE.search(" ".join(self.rows[index][:40])[:300]))

    def titles_above(self, top: int) -> list[str]:
        """Return the text of the opening comments, and of each row above row `top`."""
        rows = (" ".join(filter(None, row[:40])) for row in self.rows[: min(top, HEADER_ROWS)])
        return [text[:300] for text in (*self.preamble, *rows)]

    def written_width(self, index: int) -> int:
        """Count a row's cells with the empty ones at its end, which in a sheet are endless."""
        return _ENDLESS if self.sheet else self.widths.get(index, len(self.rows[index]))

    @cached_property
    def decimal(self) -> str:
        """The decimal mark: the given one, or else the one that cannot be grouping thousands."""
        if self.given_decimal:
            return self.given_decimal
        if not any("," in "".join(row) for row in self.rows):
            return "."
        marked_cells = {
            cell
            for row in self.rows
            for cell in row
            if ("," in cell or "." in cell) and len(cell) < LONGEST_CELL
        }
        last_marks = {}
        for cell in {_UNIT_AT_END.sub("", cell) for cell in marked_cells}:
            if fraction := _FRACTION.fullmatch(cell.replace(" ", "")):
                last_marks[cell] = fraction[1]
        with_comma = [cell for cell, mark in last_marks.items() if mark == ","]
        if not with_comma:
            return "."
        certain = {mark for cell, mark in last_marks.items() if not _GROUPED[mark].fullmatch(cell)}
        if len(certain) == 1:
            return certain.pop()
        raise AmbiguityError(
            f"{self.path}: in '{min(with_comma)}' the comma could mark decimals or thousands. "
            "Set channel.decimal to ',' or '.'.",
            "channel.decimal",
            [",", "."],
        )

    def number(self, cell: str) -> complex | float | None:
        """Return the number in a cell, or None. Grouped thousands and MATLAB's 1+2i are read."""
        thousands_mark = "," if self.decimal == "." else "."
        if thousands_mark in cell:
            if not _GROUPED[thousands_mark].fullmatch(cell.split(self.decimal)[0]):
                return None
            cell = cell.replace(thousands_mark, "")
        cell = cell.replace(",", ".")
        # Python would read the label "1_2" as twelve.
        if "_" in cell or len(cell) > 10 * LONGEST_CELL:
            return None
        try:
            return float(cell)
        except ValueError:
            if _GROUPED_BY_SPACES.fullmatch(cell):
                return float(re.sub("[ ']", "", cell))
        text = re.sub(r"\*?[iI](?=\)?$)", "j", cell.replace(" ", "").replace("+-", "-"))
        if "j" not in text.lower() or not any(map(str.isdigit, text)):
            return None
        try:
            return complex(text)
        except ValueError:
            return None

    def real(self, index: int, column: int, what: str) -> float:
        """Return a cell's finite real number, or raise that the cell is not `what`."""
        value = self.number(self.cell(index, column))
        if not isinstance(value, float) or not math.isfinite(value):
            raise self.bad_cell(index, column, what)
        return value

    def cell(self, index: int, column: int) -> str:
        """Return a cell's text, which is empty beyond the end of its row."""
        row = self.rows[index]
        return row[column] if column < len(row) else ""

    def bad_cell(self, index: int, column: int, what: str) -> InputError:
        """Make the error for a cell that should be `what`, as in "a number"."""
        cell = self.cell(index, column)
        if cell == UNCOMPUTED:
            from openpyxl import utils

            name = f"{utils.get_column_letter(column + 1)}{self.lines[index]}"
            return InputError(
                f"{self.path}: cell {name} holds a formula with no stored value. Open the workbook "
                "in Excel or LibreOffice, recalculate and save it, or write numbers."
            )
        found = f"'{cell[:40]}' is not" if cell else "the cell is empty, and should be"
        return InputError(
            f"{self.path}, line {self.lines[index]}, column {column + 1}: {found} {what}. "
            "Correct it."
        )

    def refuse_uncomputed(self, rows: Iterable[int], columns: Sequence[int] = ()) -> None:
        """Raise if these rows have a formula without a value, in `columns` or else anywhere."""
        if not (self.sheet and self.sheet.uncomputed):
            return
        for index in rows:
            for column in columns or range(len(self.rows[index])):
                if index >= 0 and self.cell(index, column) == UNCOMPUTED:
                    # The message for such a formula does not say what the cell should be.
                    raise self.bad_cell(index, column, "")

    def first_of_data(self, width: int) -> int:
        """Find the first row below any title or header, when a list names `width` columns.

        It is the first to have over half of the cells, and half of the numbers, of a row of data.
        """
        rows = self.rows[:HEADER_ROWS]
        numbers = [sum(bool(_STARTS_AS_NUMBER.match(cell)) for cell in row) for row in rows]
        last_numbers = sorted(numbers[-5:])
        usual_numbers = last_numbers[len(last_numbers) // 2]
        usual_cells = min(width, len(rows[-1]))
        for index, row in enumerate(rows):
            has_numbers = usual_numbers == 0 or 2 * numbers[index] > usual_numbers
            if has_numbers and 2 * len(row) > usual_cells:
                return index
        return 0

    def _is_footer(self, index: int) -> bool:
        """Recognise a row such as "end of log": one cell of text, in a text file the first."""
        row = self.rows[index]
        filled = [cell for cell in row if cell]
        return len(filled) == 1 and not filled[0].isdigit() and bool(self.sheet or row[0])

    def body(self, header: int, width: int | None = None) -> list[int]:
        """Return the rows below a header, without its repeats, comments and one-cell footers.

        Args:
            header: The index of the header, or -1 if there is none.
            width: The number of columns, if it is not the header's. A wider row is refused.
        """
        titles = self.rows[header] if header >= 0 else []
        below = [
            index
            for index in range(header + 1, len(self.rows))
            if self.rows[index] != titles and index not in self.comments
        ]
        while below and self._is_footer(below[-1]):
            below.pop()
        width = width or len(titles)
        too_wide = [index for index in below if len(self.rows[index]) > width]
        if too_wide:
            named = "the header" if width == len(titles) else "channel.columns names"
            raise InputError(
                f"{self.path}, line {self.lines[too_wide[0]]}: has more cells than {named}. "
                "Quote cells that hold the separator, such as decimal commas, or give each column "
                "a title, also one that only numbers the rows."
            )
        return below


def read_table(path: Path, sheet: str | None = None, decimal: str | None = None) -> Table:
    """Read a text file or a workbook. `sheet` and `decimal` are the keys of those names."""
    with reading(path, "a table"):
        page = read_sheet(path, sheet) if is_workbook(path) else None
    raw_rows: Iterable[tuple[int, list[str], bool]]
    if page:
        text = ""
        raw_rows = ((line, row, row[0].startswith(("# ", "% "))) for line, row in page.rows.items())
    else:
        text = table_text(path)
        raw_rows = text_rows(path, text)

    rows: list[list[str]] = []
    lines = []
    comments = set()
    widths = {}
    short_cells: dict[str, str] = {}  # Ids recur, and need be stored only once.
    for line, raw, is_comment in raw_rows:
        row = [
            short_cells.setdefault(cell, cell) if len(cell) < 5 else cell
            for cell in map(str.strip, raw)
        ]
        while row and not row[-1]:
            row.pop()
        if not row:
            continue
        if len(row) < len(raw):
            widths[len(rows)] = len(raw)
        if is_comment:
            comments.add(len(rows))
        rows.append(row)
        lines.append(line)
    if len(rows) == len(comments):
        raise InputError(f"{path}: is empty. Give a file that holds the data.")
    return Table(
        path,
        rows,
        lines,
        given_decimal=decimal,
        comments=frozenset(comments),
        widths=widths,
        sheet=page._replace(rows={}) if page else None,
        sheet_named=page is not None and is_named(page.name, sheet),
        bracketed=text if _ARRAY_IN_BRACKETS.search(text[:5000]) else "",
        preamble=opening_comments(text),
    )
