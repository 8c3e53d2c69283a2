"""Splitting a text file into rows of cells, at whatever separates them."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile
from pathlib import Path

from ....core.errors import InputError
from ....core.files import read_text, reading

MOST_CELLS = 20_000_000
HEADER_ROWS = 50  # A header may stand this far down.
_SAMPLE_LINES = 500  # The separator is told from this many lines.
_EARLY_ROWS = 5  # A comment below this many rows of numbers cannot be the header.
_SEPARATORS = "\t;|,"  # They are tried in this order.

# Invisible marks are dropped, and the typographic minus and dashes become "-".
_TO_ASCII = str.maketrans(
    {"\ufeff": "", "\u200b": ""} | dict.fromkeys("\u2212\u2012\u2013\u2014", "-")
)
# A comment opens with %, // or #. A spreadsheet's error, such as #N/A, is no comment.
_COMMENT = re.compile(r"\s*(%+|//|#(?!N/A|DIV/0|[A-Z]+[!?]|[,;\t])#*)")
_COMMENT_AFTER_NUMBER = re.compile(r"(?<=\d)[ \t]{1,40}(#[ a-z]|% ?[A-Za-z]).*")
_MARKDOWN_RULE = re.compile(r"\|( ?:?-{2,}:? ?\|)+")  # As in "|---|---|", under a header.
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?')  # Excel reads and writes such a first line.
_ROUTE_TITLE = re.compile(r",\W{0,2}(route|path)\W{0,2}(,|$)", re.IGNORECASE)
_NUMBER = re.compile(r"(?<![^\s,;|])[-+]?\.?\d+(?![^\s,;|.e])")
_DECIMAL_COMMA = re.compile(r"[-+(]?\d+,\d+([eE][-+]?\d+)?([-+]\d+(,\d+)?([eE][-+]?\d+)?)?[ij]?\)?")
_COMPLEX_GAP = re.compile(r"(?<=\d) ([-+]) +(?=[\d.,]+([eE][-+]?\d+)?[ij])")  # As in "1 + 2i".
_UNIT = r"(?:dB[mW]?|[munμ]?W|[kMG]?(?:Hz|bps|bit/s)|[kc]?m)(?!\S)"
# Between spaces, a cell is a text in quotes, or else such as "-51 dBm" or "gain (dB)" or a word.
_SPACED_CELL = re.compile(rf'"([^"]{{0,200}})"(?!\S)|(\S*\d {_UNIT}|\S+(?: [(\[][^\d\s]+[)\]])?)')


def with_ascii_forms(text: str) -> str:
    """Replace typographic minus signs, spaces and digits by their ASCII forms."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TO_ASCII)


def _is_spaced_with_decimal_commas(lines: list[str]) -> bool:
    """Recognise lines such as `0,5 1,25`, whose commas do not separate the cells.

    Either every cell of the last two lines has a comma, or a line as wide as the last has none.
    """
    last_rows = [line.split() for line in lines[-2:]]
    with_comma = [cell for row in last_rows for cell in row if "," in cell]
    if min(map(len, last_rows)) < 2 or not all(map(_DECIMAL_COMMA.fullmatch, with_comma)):
        return False
    if len(with_comma) == sum(map(len, last_rows)):
        return True
    return any("," not in line and len(line.split()) == len(last_rows[-1]) for line in lines)


def _is_csv_with_routes(lines: list[str]) -> bool:
    """Recognise `src,dst,route` above `a,c,a;b;c`, whatever stands between a route's nodes."""
    if not lines or not _ROUTE_TITLE.search(lines[0]):
        return False
    return len({len(row) for row in csv.reader(lines)}) == 1


def _separates(mark: str, lines: list[str]) -> bool:
    """Tell whether `mark` splits at least half of the lines, or a small table at their end."""
    is_split = [len(row) > 1 for row in csv.reader(lines, delimiter=mark)]
    split = sum(is_split)
    if split and split >= len(is_split) - split:
        return True
    # One split line at the end is a footer. More are a small table under a long preamble.
    return split >= 2 and mark in lines[-1]


def _separator(lines: list[str]) -> str | None:
    """Return the first of tab, semicolon, bar and comma that separates, or None for spaces.

    `lines` are the file's lines, with its comments blanked.
    """
    # A line that ends in "=" or "*" is the name or the scale of an array that MATLAB printed.
    telling = (line for line in lines if line.strip() and line.strip()[-1] not in "=*")
    sample = list(islice(telling, _SAMPLE_LINES))
    if _is_csv_with_routes(sample):
        return ","
    with_digits = [line for line in sample if re.search(r"\d", line)] or sample
    for mark in _SEPARATORS:
        if _separates(mark, with_digits):
            if mark == "," and _is_spaced_with_decimal_commas(sample):
                return None
            return mark
    return None


def _split_at_spaces(line: str) -> list[str]:
    """Split a line so that a unit stays with its number or title, and 1 + 2i stays together."""
    if "i" in line or "j" in line:
        line = _COMPLEX_GAP.sub(r"\1", line)
    if not re.search(r'["(\[]|\d [a-zA-Zμ]', line):
        return line.split()
    return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]


def _take_comments(lines: list[str]) -> dict[int, str]:
    """Remove the comments from `lines`, and return by index those that may be the header.

    `numpy.savetxt` writes the header as a comment.
    """
    possible_headers = {}
    rows_of_numbers = 0
    for index, line in enumerate(lines):
        if "#" in line or "%" in line or "//" in line:
            unquoted = line.removeprefix('"') if "# " in line[:3] else line
            if comment := _COMMENT.match(unquoted):
                lines[index] = ""
                if rows_of_numbers < _EARLY_ROWS and not _NUMBER.search(line):
                    possible_headers[index] = line[comment.end() :]
                continue
            if '"' not in line:
                lines[index] = _COMMENT_AFTER_NUMBER.sub("", line)
        if rows_of_numbers < _EARLY_ROWS and _NUMBER.search(line):
            rows_of_numbers += 1
    return dict(list(possible_headers.items())[-HEADER_ROWS // 2 :])


def _comment_as_row(comment: str, separator: str | None) -> str:
    """Write a comment's words with the table's separator, so that it splits as a header would."""
    if separator and separator in comment:
        return comment
    words = _split_at_spaces(comment.replace(",", " ").replace('"', " "))
    return (separator or " ").join(words)


def _spaced_rows(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line of a table that is separated by spaces."""
    sample = [line for line in lines[:_SAMPLE_LINES] if _NUMBER.search(line)]
    widths = Counter(len(_split_at_spaces(line)) for line in sample)
    usual_width = max(widths, key=widths.__getitem__, default=0)
    for number, line in enumerate(lines, 1):
        row = _split_at_spaces(line)
        if len(row) > usual_width > 1:
            # In aligned columns, a title may hold single spaces.
            at_wide_gaps = re.split(r"\s{2,}", line.strip())
            if len(at_wide_gaps) > 1 and usual_width - 1 <= len(at_wide_gaps) <= usual_width:
                row = at_wide_gaps
        yield number, row


def opening_comments(text: str) -> tuple[str, ...]:
    """Return the comments at the top of a text, without their comment marks."""
    lines = takewhile(_COMMENT.match, filter(str.strip, text[:5000].split("\n")))
    return tuple(_COMMENT.sub("", line, 1).strip() for line in lines)


def _too_many_cells(path: Path) -> InputError:
    return InputError(f"{path}: holds over {MOST_CELLS:,} cells. Save it as .npz.")


def table_text(path: Path) -> str:
    """Read a file's text, and refuse it before it is split if it has too many cells."""
    text = with_ascii_forms(read_text(path))
    if sum(map(text.count, "\n" + _SEPARATORS)) > MOST_CELLS:
        raise _too_many_cells(path)
    return text


def text_rows(path: Path, text: str) -> Iterator[tuple[int, list[str], bool]]:
    """Yield each row's line number and cells, and whether it is a comment that may be a header."""
    lines = text.split("\n")
    comments = _take_comments(lines)
    declared = _DECLARED_SEPARATOR.fullmatch(lines[0].strip(" "))
    if declared:
        lines[0] = ""
    with reading(path, "a table"):
        separator = declared[1] if declared else _separator(lines)
        if separator == "|":
            lines = ["" if _MARKDOWN_RULE.fullmatch(line) else line for line in lines]
        for index, comment in comments.items():
            lines[index] = _comment_as_row(comment, separator)
        if separator is None:
            rows = _spaced_rows(lines)
        else:
            ended = (f"{line}\n" for line in lines)
            reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
            rows = ((reader.line_num, row) for row in reader)
        cells = 0
        for number, row in rows:
            cells += len(row)
            if cells > MOST_CELLS:
                raise _too_many_cells(path)
            yield number, row, number - 1 in comments
