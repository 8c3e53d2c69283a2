"""Reading arrays that MATLAB, Octave or Python printed, and that were pasted into a file.

There are two forms. Source code and Python's output have brackets, as in `G = [1 2; 3 4]` or
`array([[1, 2], [3, 4]])`. MATLAB's display has none. It shows one *page*, `H(:,:,k)`, after
another, and splits a wide page into blocks of columns:

    H(:,:,1) =
       1.0e-03 *
      Columns 1 through 2
        0.9000    0.1000

A `Table` holds the file's `rows` as cells of text. Its `number` parses a cell and gives None for
other text, and its `bracketed` is the whole text if that has arrays in brackets.
"""

import math
import re
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ..tables.table import Table

MOST_DEPTH = 8  # Brackets may nest this deep, and a page may have this many indices.


class Printed(NamedTuple):
    """An array that was read from its printed form."""

    values: Array
    matlab: bool  # Whether it is written in MATLAB's way, and not in Python's.
    rounded: int = 0  # The entries shown as 0.0000, which MATLAB does only if they are not 0.


# MATLAB's and Octave's display.

_MOST_HEADING_CELLS = 11  # A longer row can only hold numbers.
# This fits "G =" and "H(:,:,2) =". Its groups are the name and the page's indices.
_NAME = re.compile(
    r"([A-Za-z][\w.{}]*) ?(?:\( ?: ?[, ] ?:((?: ?[, ] ?\d{1,9})+) ?\))? ?=(?: \d+×\d+(?: [a-z]+)*)?"
)
_MATLAB_SCALE = re.compile(r"(1(?:[.,]0*)?e[-+]?\d{1,3}|10*|0[.,]0*10*) ?\*", re.IGNORECASE)
_OCTAVE_SCALE = re.compile(
    r"common scale factor is (\d+(?:\.\d*)?(?:e[-+]?\d{1,3})?)", re.IGNORECASE
)
_LIVE_EDITOR_SCALE = re.compile(r"10\^?(-?[1-9]\d?) ?×")  # Pasting loses the superscript.
_COLUMNS = re.compile(r"columns? (\d{1,9})(?: (?:through|and|to) (\d{1,9}))?:?", re.IGNORECASE)


@dataclass
class _Page:
    """One matrix of a displayed array.

    Attributes:
        blocks: For each block of columns, the rows of the table that hold it.
        spans: The first and last column, from 1, that each block's heading announces.
    """

    scale: float = 1.0
    blocks: list[list[int]] = field(default_factory=lambda: [[]])
    spans: list[tuple[int, int]] = field(default_factory=list)


_Pages = dict[tuple[int, ...], _Page]  # An array's pages, by their indices after "(:,:,".


def _scale_in(text: str) -> float | None:
    """Recognise "1.0e-03 *", "Common scale factor is 0.001" or "10-3 ×"."""
    if scale := _MATLAB_SCALE.fullmatch(text) or _OCTAVE_SCALE.fullmatch(text):
        return float(scale[1].replace(",", "."))
    if power := _LIVE_EDITOR_SCALE.fullmatch(text):
        return 10.0 ** int(power[1])
    return None


def _is_row_of_page(table: Table, index: int, page: _Page) -> bool:
    """Tell whether a row starts with a number, or is a damaged row that is to be refused later."""
    row = table.rows[index]
    if index not in table.comments and table.number(next(filter(None, row))) is not None:
        return True
    return bool(page.blocks[-1]) and table.number(row[-1]) is not None and "=" not in row


def _pages_by_name(table: Table) -> dict[str, _Pages]:
    """Sort the rows into arrays and pages. There are none if nothing marks the text as printed."""
    name = ""
    page = _Page()
    arrays: dict[str, _Pages] = {name: {(): page}}
    is_printed = False
    for index, row in enumerate(table.rows):
        text = " ".join(row).strip() if len(row) <= _MOST_HEADING_CELLS else ""
        if heading := _NAME.fullmatch(text):
            indices = tuple(map(int, re.findall(r"\d+", heading[2] or "")))
            # Octave names the array once, and then calls each of its pages "ans".
            awaits_pages = name and (() not in arrays[name] or not any(page.blocks))
            if not (awaits_pages and indices and heading[1] == "ans"):
                name = heading[1]
            pages = arrays.setdefault(name, {})
            if indices in pages:
                raise InputError(f"{table.path}: prints '{name}' twice. Keep one.")
            page = _Page()
            pages[indices] = page
            if indices:
                pages.pop((), None)
        elif (scale := _scale_in(text)) is not None:
            page.scale = scale
        elif span := _COLUMNS.fullmatch(text):
            page.blocks.append([])
            page.spans.append((int(span[1]), int(span[2] or span[1])))
        else:
            if _is_row_of_page(table, index, page):
                page.blocks[-1].append(index)
            continue
        is_printed = True
    return arrays if is_printed else {}


def _page_values(table: Table, name: str, page: _Page) -> Array:
    """Join a page's blocks of columns, and check that none is missing or cut short.

    The result is [row, column], times the page's scale. `name` is the array's, for messages.
    """
    fault = InputError(f"{table.path}: the printed '{name}' lacks rows or columns. Print it again.")
    blocks = [rows for rows in page.blocks if rows]
    parts = []
    columns_so_far = 0
    for rows, span in zip_longest(blocks, page.spans[: len(blocks)]):
        numbers = [[table.number(cell) for cell in table.rows[index] if cell] for index in rows]
        for index, row in zip(rows, numbers, strict=True):
            if None in row:
                raise table.bad_cell(index, row.index(None), "a number")
        width = len(numbers[0])
        if any(len(row) != width for row in numbers) or len(rows) != len(blocks[0]):
            raise fault
        if span not in (None, (columns_so_far + 1, columns_so_far + width)):
            raise fault
        parts.append(np.array(numbers))
        columns_so_far += width
    if not parts or len(page.spans) not in (0, len(blocks)):
        raise fault
    with np.errstate(all="ignore"):
        return np.hstack(parts) * page.scale


def _from_pages(table: Table, name: str, pages: _Pages) -> Printed:
    """Stack all the pages of one array, as [row, column, *indices]."""
    values = {indices: _page_values(table, name, page) for indices, page in pages.items()}
    further_axes = tuple(map(max, zip(*values, strict=False)))
    is_complete = len(values) == math.prod(further_axes) and len(further_axes) <= MOST_DEPTH
    forms = {(page.shape, len(indices), 0 in indices) for indices, page in values.items()}
    if not is_complete or len(forms) > 1:
        raise InputError(f"{table.path}: the printed '{name}' lacks pages. Print it again.")
    stacked = np.stack([values[indices] for indices in sorted(values)], -1)
    rows = [table.rows[i] for page in pages.values() for block in page.blocks for i in block]
    rounded = sum(row.count("0.0000") + row.count("-0.0000") for row in rows)
    return Printed(stacked.reshape(stacked.shape[:2] + further_axes), True, rounded)


def _displayed_arrays(table: Table) -> dict[str, Printed]:
    """Read the arrays that MATLAB or Octave displayed, by name."""
    arrays = {}
    for name, pages in _pages_by_name(table).items():
        fewest_rows = 1 if name else 2  # With fewer, this is a title or something else.
        if () not in pages or sum(map(len, pages[()].blocks)) >= fewest_rows:
            arrays[name] = _from_pages(table, name, pages)
    return arrays


# Arrays in brackets.

_CONTEXT = 120  # This many characters on each side of an array may hold its name or a factor.
_COMMENT_OR_CONTINUATION = re.compile(r"[#%].*|(?<= )\.\.\. {0,20}\n(?=[ \t]*[-\d.])")
_COMPLEX_GAP = re.compile(r"(?<=[\d.]) {0,20}([-+]) {0,20}(?=[\d.]+(?:[eE][-+]?\d+)? *[ij])")
_GAP_BEFORE_J = re.compile(r"(?<=[\d.]) {1,20}j")
_OPENING = re.compile(r"\[(?=\s*(\[|[-+.(]{0,2}\d|-?(?i:nan|inf)))")
_TOKEN = re.compile(r"[\[\];\n]|[^\s,\[\];]+")
_FACTOR = r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)"
_FACTOR_BEFORE = re.compile(
    rf"(?:^|(?<==))[ \t]*{_FACTOR} *\.?\* *(?:[\w.]{{1,30}}\()?\Z", re.MULTILINE
)
_TRANSPOSE_AND_FACTOR_AFTER = re.compile(rf"\)?(\.?'|\.T\b)?(?: *\.?\* *{_FACTOR})?")
_OPERATOR_BEFORE = re.compile(r"[*/^] *[\w.(]*\Z")
_OPERATOR_AFTER = re.compile(r"[ )]*\.?[-+*/^]")
_NAME_BEFORE = re.compile(r"([A-Za-z]\w{0,60}) ?[=:]\s*(?:[\w.]{1,30}\()?\s*$")


@dataclass
class _BracketContents:
    """The numbers between a pair of brackets, and how they are nested. The outer depth is 1."""

    numbers: list[complex | float] = field(default_factory=list)
    sizes: dict[int, set[int]] = field(default_factory=dict)  # The brackets' lengths, by depth.
    row_ends: list[int] = field(default_factory=list)  # These are indices into `numbers`.
    depths: set[int] = field(default_factory=set)  # The depths at which numbers stand.


def _scan_brackets(table: Table, text: str, start: int) -> tuple[_BracketContents, int]:
    """Return the contents of the bracket that opens at `start`, and the position after its end."""
    contents = _BracketContents()
    items: list[int] = []  # How many items each open bracket has so far.
    for token in _TOKEN.finditer(text, start):
        word = token[0]
        if word == "[":
            if items:
                items[-1] += 1
            items.append(0)
            if len(items) > MOST_DEPTH:
                raise InputError(f"{table.path}: nests over {MOST_DEPTH} brackets. Flatten it.")
        elif word in "];\n":
            contents.row_ends.append(len(contents.numbers))
            if word == "]":
                depth = len(items)
                contents.sizes.setdefault(depth, set()).add(items.pop())
            if not items:
                return contents, token.end()
        else:
            number = table.number(word)
            if number is None:
                cause = "leaves entries out" if word == "..." else f"holds '{word[:40]}', no number"
                raise InputError(f"{table.path}: {cause}. Save the array whole, as .npy or CSV.")
            contents.numbers.append(number)
            contents.depths.add(len(items))
            items[-1] += 1
    raise InputError(f"{table.path}: ends inside a bracket. Save it again.")


def _shaped(table: Table, contents: _BracketContents) -> Printed:
    """Shape numbers by their brackets. In MATLAB's single pair, rows end at ";" or a new line."""
    sizes = contents.sizes
    deepest = len(sizes)
    is_matlab = deepest == 1
    if is_matlab:
        widths = np.diff(np.unique([0, *contents.row_ends]))
        sizes = {1: {len(widths)}, 2: set(widths.tolist())}
    if any(len(size) != 1 for size in sizes.values()) or contents.depths != {deepest}:
        raise InputError(f"{table.path}: has rows of different lengths. Correct them.")
    shape = [sizes[depth].pop() for depth in sorted(sizes)]
    return Printed(np.reshape(contents.numbers, shape), is_matlab)


def _with_operators(table: Table, array: Printed, before: str, after: str) -> tuple[Printed, str]:
    """Apply the factors and the transposition around an array, as in `1e-3 * [...]'`.

    Also return the text `before` without its factor, since it may end in the array's name.
    """
    factors = []
    if leading := _FACTOR_BEFORE.search(before):
        factors.append(leading[1])
        before = before[: leading.start()]
    trailing = _TRANSPOSE_AND_FACTOR_AFTER.match(after)
    assert trailing  # Every part of the pattern is optional.
    transposition, trailing_factor = trailing.groups()
    if trailing_factor:
        factors.append(trailing_factor)
    if _OPERATOR_BEFORE.search(before) or _OPERATOR_AFTER.match(after[trailing.end() :]):
        raise InputError(f"{table.path}: has arithmetic beside its array. Save the result.")

    values = array.values
    is_quoted = before.endswith("'")
    if transposition and not is_quoted:
        values = values.conj().T if transposition == "'" else values.T
    with np.errstate(all="ignore"):
        for factor in factors:
            values = values * float(factor)
    return array._replace(values=values), before


def _bracketed_arrays(table: Table) -> dict[str, Printed]:
    """Read all the arrays in brackets, by name."""
    text = _COMMENT_OR_CONTINUATION.sub("", table.bracketed)
    text = _GAP_BEFORE_J.sub("j", _COMPLEX_GAP.sub(r"\1", text))
    with_decimal_points = Table(table.path, [], [], given_decimal=".")
    arrays: dict[str, Printed] = {}
    lone_rows = []  # A list may have been printed row by row.
    end = 0
    while opening := _OPENING.search(text, end):
        start = opening.start()
        before = text[max(end, start - _CONTEXT) : start]
        contents, end = _scan_brackets(with_decimal_points, text, start)
        after = text[end : end + _CONTEXT]
        array, before = _with_operators(table, _shaped(table, contents), before, after)
        named = _NAME_BEFORE.search(before)
        if not named and array.matlab and len(array.values) == 1:
            lone_rows.append(array.values[0])
            continue
        name = named[1] if named else str(len(arrays) + 1)
        if name in arrays:
            raise InputError(f"{table.path}: prints '{name}' twice. Keep one.")
        arrays[name] = array
    if not arrays and len(set(map(len, lone_rows))) == 1:
        return {"": Printed(np.array(lone_rows), matlab=False)}
    return {"": arrays["1"]} if list(arrays) == ["1"] else arrays


def printed_arrays(table: Table) -> dict[str, Printed]:
    """Return the printed arrays in a table, by name. An ordinary table has none.

    A single array without a name is called "", and several are numbered from 1.
    """
    if table.bracketed and (arrays := _bracketed_arrays(table)):
        return arrays
    return _displayed_arrays(table)
