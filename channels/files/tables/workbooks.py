"""Reading one sheet of an .xlsx workbook as the text of its cells."""

import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.parsers import expat

from ....core.errors import InputError, suggestion
from ....core.files import check_text_size, reading
from ..remarks import AmbiguityError
from .delimited import MOST_CELLS, with_ascii_forms

# This text stands in for a formula that was never computed. It is refused only where it is used.
UNCOMPUTED = "#formula with no stored value!"


class Sheet(NamedTuple):
    """One sheet of a workbook, and what is worth remarking about it."""

    name: str
    rows: dict[int, list[str]]  # The rows that are not empty, by their number from 1.
    others: list[str]  # The names of the other sheets that hold something.
    hidden: int  # The number of `rows` that are hidden.
    uncomputed: bool  # Whether any cell is UNCOMPUTED.


@dataclass
class _SheetDetails:
    """What openpyxl's streaming reader does not tell about a sheet."""

    merged_ranges: list[str] = field(default_factory=list)  # As in "A1:C1".
    hidden_rows: set[str] = field(default_factory=set)
    formula_values: dict[str, str] = field(default_factory=dict)  # By cell; empty if not stored.


def _read_details(source: IO[bytes]) -> _SheetDetails:
    """Scan a sheet's XML, in which <c> is a cell, <f> its formula and <v> its stored value."""
    details = _SheetDetails()
    cell: dict[str, str] = {}  # The last cell's attributes: "r" is its address, and "t" its type.
    tag = ""

    def on_start(name: str, attributes: dict[str, str]) -> None:
        """Take note of an element that opens."""
        nonlocal cell, tag
        tag = name.rpartition(":")[2]
        if tag == "c":
            cell = attributes
        elif tag == "f":
            # A formula that gives text may give an empty one, which still counts as stored.
            gives_text = cell.get("t") in ("str", "inlineStr")
            details.formula_values[cell.get("r", "")] = " " if gives_text else ""
        elif tag == "mergeCell":
            details.merged_ranges.append(attributes["ref"])
        elif tag == "row" and attributes.get("hidden") in ("1", "true"):
            details.hidden_rows.add(attributes.get("r", ""))
        elif tag == "extLst":  # The formulas of extensions belong to no cell.
            parser.StartElementHandler = None

    def on_text(data: str) -> None:
        if tag == "v" and cell.get("r", "") in details.formula_values:
            details.formula_values[cell.get("r", "")] += data.strip()

    parser = expat.ParserCreate()
    parser.StartElementHandler = on_start
    parser.CharacterDataHandler = on_text
    parser.ParseFile(source)
    return details


def _mark_uncomputed(
    rows: dict[int, list[str]], formula_values: dict[str, str], computes_on_opening: bool
) -> bool:
    """Write UNCOMPUTED into the formulas that have no value, and tell whether there are any.

    A program that writes formulas stores no value, or stores 0 and asks to compute on opening.
    """
    import openpyxl

    all_are_placeholders = computes_on_opening and set(formula_values.values()) == {"0"}
    places = [
        openpyxl.utils.coordinate_to_tuple(address)
        for address, value in formula_values.items()
        if all_are_placeholders or not value
    ]
    last_column_by_row = dict(places)
    if sum(last_column_by_row.values()) > MOST_CELLS:
        raise ValueError(f"its formulas span over {MOST_CELLS:,} cells")
    for number, column in places:
        row = rows.setdefault(number, [])
        row.extend([""] * (column - len(row)))
        row[column - 1] = UNCOMPUTED
    return bool(places)


def _fill_merged(path: Path, rows: dict[int, list[str]], merged_ranges: list[str]) -> None:
    """Copy the text of each merged range into all its cells, unless it is a title across a row."""
    import openpyxl

    cells = 0
    last_row = max(rows)
    for left, top, right, bottom in map(openpyxl.utils.range_boundaries, merged_ranges):
        top_row = rows.get(top, [])
        text = "".join(top_row[left - 1 : left])
        numbers = range(top, min(bottom, last_row) + 1)
        cells += (right + 1) * max(len(numbers), 1)
        if cells > MOST_CELLS:
            raise InputError(f"{path}: merges over {MOST_CELLS:,} cells. Unmerge them.")
        is_title = right > left and sum(map(bool, top_row)) == 1
        if not text or is_title:
            continue
        for number in numbers:
            if number in rows:
                row = rows[number]
                row.extend([""] * (right - len(row)))
                row[left - 1 : right] = [text] * (right - left + 1)


def _filled_rows(path: Path, page: Any, first_only: bool = False) -> dict[int, list[str]]:
    """Return the rows of an openpyxl worksheet that hold something, by their number from 1."""
    page.reset_dimensions()  # The dimensions that the file states may be wrong, or vast.
    rows = {}
    cells = 0
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        cells += len(row) + 1
        if cells > MOST_CELLS:
            raise InputError(f"{path}: spans over {MOST_CELLS:,} cells. Save it as .npz.")
        texts = ["" if cell is None else with_ascii_forms(str(cell)).strip() for cell in row]
        if any(texts):
            rows[number] = texts
            if first_only:
                break
    return rows


def is_named(title: str, name: str | None) -> bool:
    """Tell whether `name` asks for the sheet with this title. Case and margins do not count."""
    return bool(name and title.strip().lower() == name.strip().lower())


def _chosen_title(path: Path, filled: dict[str, Any], name: str | None) -> str:
    """Choose among the sheets that hold something: by name, or else the only visible one."""
    named = [title for title in filled if is_named(title, name)]
    visible = [title for title, page in filled.items() if page.sheet_state == "visible"]
    candidates = named or visible or list(filled)
    if len(candidates) > 1:
        hint = suggestion(name or "", filled)
        message = f"{path}: has several sheets. Name one in channel.sheet. {hint}"
        raise AmbiguityError(message, "channel.sheet", candidates)
    return candidates[0]


def read_sheet(path: Path, name: str | None) -> Sheet:
    """Read the sheet with this name, or else the only one that shows anything."""
    from openpyxl import load_workbook

    with (
        reading(path, "a workbook"),
        zipfile.ZipFile(path) as archive,
        open(path, "rb") as file,
        warnings.catch_warnings(action="ignore"),  # openpyxl warns of styles and extensions.
    ):
        check_text_size(path, sum(member.file_size for member in archive.infolist()))
        pages = load_workbook(file, read_only=True, data_only=True).worksheets
        filled = {page.title: page for page in pages if _filled_rows(path, page, first_only=True)}
        page = filled[_chosen_title(path, filled, name)] if filled else pages[0]
        with page._get_source() as source:
            details = _read_details(source)
        computes_on_opening = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        rows = _filled_rows(path, page)
        uncomputed = _mark_uncomputed(rows, details.formula_values, computes_on_opening)
        rows = dict(sorted(rows.items()))
        if rows:
            _fill_merged(path, rows, details.merged_ranges)
    others = [title for title in filled if title != page.title]
    hidden = sum(str(number) in details.hidden_rows for number in rows)
    return Sheet(page.title, rows, others, hidden, uncomputed)
