"""A table in LaTeX that fits one IEEE column, and needs no package.

Headings are wrapped, and columns that still do not fit go on in a further table below.
So do the rows of a long table, so that it can be broken between pages. The key columns, which
name each row's setting, are repeated in every table. All widths are in points.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence

TABLE_POINTS = 245.0  # An IEEE column has 252.
GAP_POINTS = 7.0  # The space between two cells.
KEY_POINTS = 140.0  # The room for all the key columns together.
WORD_POINTS = 70.0  # A longer word may be broken.
MOST_ROWS = 30  # More rows go on in a further table.
MOST_HEADING_LINES = 3

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "±": r"$\pm$",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "ε": r"$\varepsilon$",
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
}
_GREEK = re.compile("[α-ξπρσ-ωΓΔΘΞΠΣΦΨΩ]")  # LaTeX knows these by their Unicode names.
_MINUS_SIGN = re.compile(r"(?<![\w-])-(?=\d)")
_EXPONENT = re.compile(r"(?<=\d)e([-+]\d\d+)\b")


def _escaped(character: str) -> str:
    """The LaTeX for one character, which is itself unless it is special or Greek."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if _GREEK.match(character):
        name = unicodedata.name(character).split()[-1]
        return f"$\\{name.title() if character.isupper() else name.lower()}$"
    return character


def _to_latex(text: str) -> str:
    """The text with its special characters escaped, and its minus signs and exponents typeset."""
    escaped = "".join(map(_escaped, _MINUS_SIGN.sub("−", text)))
    return _EXPONENT.sub(lambda exponent: f"$\\cdot10^{{{int(exponent[1])}}}$", escaped)


def _character_width(character: str) -> float:
    """A rough width in points, in 8-point Times: narrow, wide, capital or ordinary."""
    if character in " .,:;/()'ijltfr":
        return 2.5
    if character in "mw±%MW_":
        return 6.8
    return 5.9 if character.isupper() else 4.1


def _text_width(text: str) -> float:
    """A generous estimate of the width in 8-point Times."""
    return sum(map(_character_width, text))


def _words(text: str) -> list[str]:
    """The text, cut after each space or punctuation mark at which a line may break."""
    return re.findall(r"[^ /:_,]*[ /:_,]?", text)


def _wrapped(text: str, width: float) -> list[str]:
    """The text as lines of this width. A word is broken only if it alone is too long."""
    lines = [""]
    for word in _words(text):
        is_too_long = _text_width(word) > max(width, WORD_POINTS)
        pieces = list(word) if is_too_long else [word]
        for piece in pieces:
            if lines[-1] and _text_width((lines[-1] + piece).strip()) > width:
                lines.append("")
            lines[-1] += piece
    return [line.strip() for line in lines]


def _cell(text: str, width: float, alignment: str, is_heading: bool) -> str:
    """The LaTeX of a cell. One of several lines is a small table of its own."""
    lines = _wrapped(text, width)
    if len(lines) == 1:
        return _to_latex(text)
    anchor = "b" if is_heading else "t"
    opening = f"\\begin{{tabular}}[{anchor}]{{@{{}}{alignment}@{{}}}}"
    return opening + r"\\".join(map(_to_latex, lines)) + r"\end{tabular}"


def _natural_width(column: Sequence[str]) -> float:
    """The width of a column's values, or more if its heading would take too many lines."""
    heading, *values = column
    width = max(map(_text_width, [*values, *heading.split(), "0"]))
    while len(_wrapped(heading, width)) > MOST_HEADING_LINES:
        width += 4
    return min(width, KEY_POINTS)


def _column_widths(rows: Sequence[Sequence[str]], keys: int) -> list[float]:
    """The width of each column. Key columns are narrowed, the widest first, until they fit."""
    columns = list(zip(*rows, strict=True))
    widths = [_natural_width(column) for column in columns]
    for index in sorted(range(keys), key=lambda index: -widths[index]):
        excess = max(sum(widths[:keys]) + GAP_POINTS * keys - KEY_POINTS, 0)
        words = (word.strip() for cell in columns[index] for word in _words(cell))
        longest_word = max(map(_text_width, words))
        widths[index] = max(widths[index] - excess, min(longest_word, WORD_POINTS))
    return widths


def _column_groups(widths: Sequence[float], keys: int) -> Iterator[list[int]]:
    """The indices of each table's columns: the key columns, and as many others as fit."""
    group = list(range(keys))
    for index in range(keys, len(widths)):
        width_with_it = sum(widths[column] + GAP_POINTS for column in [*group, index])
        if len(group) > keys and width_with_it > TABLE_POINTS:
            yield group
            group = list(range(keys))
        group.append(index)
    yield group


def _tabulars(
    rows: Sequence[Sequence[str]], group: list[int], widths: Sequence[float], keys: int
) -> Iterator[str]:
    """The tables for one group of columns. Each has the heading and up to `MOST_ROWS` rows."""
    alignments = {column: "l" if column < keys else "r" for column in group}

    def line(row: Sequence[str], is_heading: bool) -> str:
        cells = (_cell(row[c], widths[c], alignments[c], is_heading) for c in group)
        return " & ".join(cells) + r" \\"

    opening = f"\\begin{{tabular}}{{@{{}}{''.join(alignments.values())}@{{}}}}"
    top = [opening, r"\hline", line(rows[0], is_heading=True), r"\hline"]
    for first in range(1, len(rows), MOST_ROWS):
        body = [line(row, is_heading=False) for row in rows[first : first + MOST_ROWS]]
        yield "\n".join([*top, *body, r"\hline", r"\end{tabular}"])


def latex_table(rows: Sequence[Sequence[str]], notes: Sequence[str], keys: int) -> str:
    """The content of table.tex.

    Args:
        rows: The heading, and then a row for each setting, as plain text.
        notes: Sentences that go above the table as LaTeX comments.
        keys: The number of key columns, which come first.
    """
    widths = _column_widths(rows, keys)
    tables: list[str] = []
    for group in _column_groups(widths, keys):
        tables += _tabulars(rows, group, widths, keys)
    if "".join(tables).count("\n") > 2 * MOST_ROWS:
        notes = [*notes, "This may be longer than a page. Then input it outside any float."]
    comments = "".join(f"% {' '.join(note.split())}\n" for note in notes)
    sizes = f"\\footnotesize\\setlength{{\\tabcolsep}}{{{GAP_POINTS / 2}pt}}"
    sizes += "\\renewcommand{\\arraystretch}{1.1}%\n"
    return comments + "{" + sizes + "\\par\\medskip\n".join(tables) + "}\n"
