"""Reading the output of NetworkX's `write_edgelist`, with lines such as `a b {'capacity': 10}`.

A `Topology` holds the links as the file lists them. This format does not say whether they are
one-way, so its `directed` is None. `node_id` normalises a name, so that "07" is "7".
"""

import ast
import re
import warnings
from pathlib import Path
from typing import Any

from ....core.errors import InputError
from ..tables.table import node_id
from .topology import Link, Topology

LONGEST_LINE = 10_000
_SEPARATORS = ("\t", ",", ";", "|")  # Without one of these, spaces separate.
_EDGE_LINE = re.compile(r"^[^{\n#]{3,200}[ \t,;|]\{(\}|'[^'\n]{0,200}': )", re.MULTILINE)
_CSV_HEADER = re.compile(r"[^#]*\w[,;\t|]\w")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)")  # As in np.float64(1.5).
_NOT_FINITE = re.compile(r"(?<=: )(-?inf|nan)(?=[,}])")


def is_edge_dicts(text: str) -> bool:
    """Recognise the format. A CSV whose cells hold dicts differs in having a header above them."""
    first_edge = _EDGE_LINE.search(text[:10_000])
    if not first_edge:
        return False
    above = text[: first_edge.start()].split("\n")
    return not any(_CSV_HEADER.match(line[:200]) for line in above)


def _literal(text: str) -> Any:
    """Parse a Python literal, or return None. Nothing is run."""
    text = _NOT_FINITE.sub(r"'\1'", _NUMPY_SCALAR.sub(r"\1", text))
    try:
        with warnings.catch_warnings(action="ignore"):  # Python warns of escapes in its strings.
            return ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError, MemoryError):
        return None


def read_edge_dicts(path: Path, text: str) -> Topology:
    """Read a link from each line, after any titles and apart from comments."""
    links: list[Link] = []
    for number, line in enumerate(text.split("\n"), 1):
        head, brace, rest = line.strip().partition("{")
        is_title_or_blank = not brace and not (head and links)
        if is_title_or_blank or head.startswith("#"):
            continue
        ends = head[:-1].split(head[-1]) if head.endswith(_SEPARATORS) else head.split()
        attributes = _literal(brace + rest) if len(line) <= LONGEST_LINE else None
        if len(ends) != 2 or not isinstance(attributes, dict):
            raise InputError(
                f"{path}, line {number}: is not two nodes and a dict of plain values. Correct it, "
                "or save the graph as GraphML."
            )
        by_title = {str(key): value for key, value in attributes.items()}
        links.append(Link(node_id(ends[0]), node_id(ends[1]), by_title))
    return Topology(path, "NetworkX edge list", [], links, directed=None, parallel=False)
