"""Octave's text format, which its `save` writes unless told otherwise.

Each variable is a few keyword lines and then its numbers:

    # name: G
    # type: matrix
    # rows: 2
    # columns: 2
     1 0.1
     0.2 1

A value becomes a `Node`: an array, an `Entry` (an array that is built on demand), a `Cell` (a cell
array), a dict (a struct), or a string that says why it is no array.
"""

import math
import re
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.files import read_text
from .variables import (
    TEXT,
    Budget,
    Cell,
    Node,
    PastLimitError,
    checked_shape,
    lazy,
    sparse,
    with_imaginary,
)

_KEYWORD = re.compile(r"\s*[#%] *(\w+) *:(.*)")
_START = re.compile(
    rb"(?i)[#%] *name: *\w+\s+[#%] *type: *[\w ]{0,40}(matrix|scalar|string|cell|struct|bool|range)"
    rb"\s*[\r\n]|# Created by Octave[^\r\n]{0,200}\s+# name:"
)
_SEPARATORS = str.maketrans("(,)", "   ")  # A complex number is written as (1,2).
_RANGE_TOLERANCE = 1e-10  # A range includes a limit that it misses by this fraction of a step.


def is_octave_text(head: bytes) -> bool:
    """Whether a file that starts with these bytes is in this format, in any Unicode encoding."""
    return bool(_START.search(head.replace(b"\0", b"")))


def range_of(base: float, limit: float, step: float) -> Node:
    """The row vector `base:step:limit`, which Octave keeps as those three numbers."""
    steps = (limit - base) / step if step else math.inf
    if not math.isfinite(steps):
        return "is a range without an end"
    count = max(math.floor(steps + _RANGE_TOLERANCE) + 1, 0)
    return lazy((1, count), "real", lambda: base + step * np.arange(count)[None])


class _Parser:
    """The reader of one file. Its methods consume the lines from the index `at` onwards.

    A `kind` is what follows `# type:`, and a `depth` counts the cells and structs around a value.
    """

    def __init__(self, path: Path) -> None:
        self.lines = read_text(path).split("\n")
        self.at = 0
        self.budget = Budget(path)
        if self.lines[-1].strip():
            raise ValueError("its last line has no end, so it may be cut off")

    def fault(self, what: str) -> ValueError:
        return ValueError(f"{what} near line {min(self.at + 1, len(self.lines))}")

    def peek(self) -> tuple[str, str]:
        """Skip blank lines, and give ("rows", "3") if `# rows: 3` is next, or else ("", "")."""
        while self.at < len(self.lines) and not self.lines[self.at].strip():
            self.at += 1
        found = self.at < len(self.lines) and _KEYWORD.match(self.lines[self.at])
        return (found[1].lower(), found[2].strip()) if found else ("", "")

    def take(self, keyword: str) -> str:
        """The value of the next line, which must have this keyword."""
        found, value = self.peek()
        if found != keyword:
            raise self.fault(f"'# {keyword}:' is missing")
        self.at += 1
        return value

    def count(self, keyword: str) -> int:
        """The value of the next line, which must have this keyword and a whole number."""
        value = self.take(keyword)
        if not value.isdecimal():
            raise self.fault(f"'# {keyword}:' gives no count")
        return int(value)

    def shape(self) -> tuple[int, ...]:
        """A shape, given as `rows` and `columns`, or as `ndims` and then a line of lengths."""
        if self.peek()[0] != "ndims":
            return self.count("rows"), self.count("columns")
        axes = self.count("ndims")
        self.peek()  # This skips blank lines.
        lengths = "".join(self.lines[self.at : self.at + 1]).split()
        if len(lengths) != axes or not all(map(str.isdecimal, lengths)):
            raise self.fault("a shape is missing")
        self.at += 1
        return checked_shape([*map(int, lengths)])

    def numbers(self, count: int) -> Array:
        """The `count` numbers up to the next keyword line. A complex number counts as two."""
        start = self.at
        while self.at < len(self.lines):
            line = self.lines[self.at]
            if ":" in line and _KEYWORD.match(line):  # The first test is much the faster.
                break
            self.at += 1
        lines = (line for line in self.lines[start : self.at] if line.lstrip()[:1] not in "#%")
        words = (word for line in lines for word in line.translate(_SEPARATORS).split())
        floats = (math.nan if word.upper() == "NA" else float(word) for word in words)
        values = np.fromiter(floats, float)
        if len(values) != count:
            raise self.fault(f"{len(values)} numbers stand for {count}")
        return values

    def values(self, count: int, kind: str) -> Array:
        """The next `count` values as a vector: complex, logical or real, as `kind` says."""
        if "complex" in kind:
            return with_imaginary(*self.numbers(2 * count).reshape(count, 2).T)
        return self.numbers(count).astype(bool) if "bool" in kind else self.numbers(count)

    def skip_characters(self, count: int) -> None:
        """Skip text by its length, since it may hold line ends, and lines like keywords."""
        while count > 0 and self.at < len(self.lines):
            count -= len(self.lines[self.at].encode()) + 1
            self.at += 1

    def skip_string(self) -> None:
        """Move past a character array, given with `ndims` or as rows that each state a length."""
        if self.peek()[0] == "ndims":
            self.skip_characters(math.prod(self.shape()))
            return
        rows = self.count("elements") if self.peek()[0] == "elements" else 1
        for _ in range(rows):
            self.skip_characters(self.count("length"))

    def skip_unknown(self, depth: int) -> None:
        """Skip a function handle or an object, which may end in variables of its own."""
        while True:
            keyword, _ = self.peek()
            if keyword == "name" or self.at >= len(self.lines):
                return
            if keyword == "length":
                self.variables(self.count("length"), depth)
                return
            self.at += 1

    def sparse_matrix(self, kind: str) -> Node:
        """A matrix with a line of row, column and value for each entry, counted from 1."""
        count = self.count("nnz")
        shape = self.shape()
        is_complex = "complex" in kind
        width = 4 if is_complex else 3
        rows, columns, *parts = self.numbers(count * width).reshape(count, width).T
        values = with_imaginary(*parts) if is_complex else parts[0]
        return sparse(shape, rows - 1, columns - 1, values)

    def permutation_matrix(self) -> Node:
        """A matrix that is given by the place of the 1 in each column, or in each row."""
        size = self.count("size")
        by_column = self.take("orient") == "c"
        places = self.numbers(size) - 1
        if by_column:
            return sparse((size, size), places, np.arange(size), np.ones(size))
        return sparse((size, size), np.arange(size), places, np.ones(size))

    def matrix(self, kind: str) -> Node:
        """A matrix of any kind. A dense one is written by rows, unless it states `ndims`."""
        if kind.startswith("sparse"):
            return self.sparse_matrix(kind)
        if kind.startswith("permutation"):
            return self.permutation_matrix()
        by_row = self.peek()[0] == "rows"
        shape = self.shape()
        if "diagonal" in kind:
            values = self.values(min(shape), kind)
            return sparse(shape, np.arange(len(values)), np.arange(len(values)), values)
        return self.values(math.prod(shape), kind).reshape(shape, order="C" if by_row else "F")

    def node(self, kind: str, depth: int) -> Node:
        """The value that follows a variable's name and type."""
        if kind.endswith("string"):
            self.skip_string()
            return TEXT
        if kind == "cell":
            shape = self.shape()
            return Cell(shape, [node for _, node in self.variables(math.prod(shape), depth)])
        if kind.endswith("struct"):  # Each field of an array of structs is a cell.
            if self.peek()[0] == "ndims":
                self.shape()
            return dict(self.variables(self.count("length"), depth))
        if kind.endswith("matrix"):
            return self.matrix(kind)
        if kind.endswith(("scalar", "bool")):
            return self.values(1, kind).reshape(1, 1)
        if kind in ("range", "double_range"):
            return range_of(*self.numbers(3).tolist())
        self.skip_unknown(depth)
        return f"is an Octave {kind[:40]}, not a plain array"

    def variable(self, depth: int) -> tuple[str, Node]:
        """Consume one variable from its `# name:` line on, and return its name and its value."""
        name = self.take("name")
        kind = self.take("type").lower().removeprefix("global ")
        return name, self.node(kind, depth)

    def variables(self, count: int, depth: int) -> list[tuple[str, Node]]:
        """Consume the `count` named values within a cell or a struct that lies at `depth`."""
        self.budget.count_items(count, depth)
        return [self.variable(depth + 1) for _ in range(count)]


def read_octave_text(path: Path) -> dict[str, Node]:
    """The file's variables by their names."""
    parser = _Parser(path)
    while parser.peek()[0] != "name" and parser.at < len(parser.lines):
        parser.at += 1  # This line is part of the title.
    variables: dict[str, Node] = {}
    try:
        while parser.at < len(parser.lines):
            name, node = parser.variable(0)
            variables[name] = node
            parser.peek()  # This skips blank lines.
    except PastLimitError as limit:
        raise InputError(f"{path}: a variable {limit}. Save the channels alone.") from None
    return variables
