"""Reading a route as people write it in a table's cell.

`nodes` are the known names of nodes. Names come back as `node_id` normalises them: in lower case,
and with "07" as "7".
"""

import re
from collections.abc import Container
from itertools import groupby

from ..tables.table import node_id
from .amounts import is_blank

MOST_WORDS = 8  # One node's name may have this many.
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)")  # As in np.int64(3).
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)\"""")
_SEPARATOR = re.compile(r"-{1,2}>|=>|[,;>|→\[\]]|(?<=\s)-(?=\s)")  # It always stands between nodes.
_GAP = re.compile(r"(\s+|[-–/:])")  # It may stand between nodes, or within a name.
_TUPLES = re.compile(r"\[?\(")
_LIST_OF_LINKS = re.compile(r"[\[(]\s*[\[(]")


def _longest_known_names(text: str, nodes: Container[str]) -> list[str]:
    """Split a text such as "new york-st louis" at those gaps that are not within a known name."""
    parts = _GAP.split(text)  # The words are at even places, and the gaps between them.
    names = []
    start = 0
    while start < len(parts):
        ends = range(min(start + 2 * MOST_WORDS - 1, len(parts)), start, -2)
        known_ends = (end for end in ends if node_id("".join(parts[start:end])) in nodes)
        end = next(known_ends, start + 1)
        names.append("".join(parts[start:end]))
        start = end + 1
    return [node_id(name) for name in names if name]


def _quoted_names(text: str) -> list[str]:
    """Recognise "['a', 'b', 'c']". Any other form gives no names."""
    if text[0] not in "[(":
        return []
    return [node_id(single or double) for single, double in _QUOTED.findall(text)]


def _separated_names(text: str, nodes: Container[str]) -> list[str]:
    """Read "a b c", "a->b->c", "a-b-c" or "(0, 1, 2)"."""
    if _TUPLES.match(text):  # Otherwise round brackets may be part of a name.
        text = re.sub("[()]", ",", text)
    names = []
    for piece in filter(None, map(str.strip, _SEPARATOR.split(text))):
        words = [node_id(word) for word in piece.split()]
        each_word_is_node = node_id(piece) not in nodes and all(word in nodes for word in words)
        names += words if each_word_is_node else _longest_known_names(piece, nodes)
    return names


def nodes_of_route(cell: str, nodes: Container[str]) -> list[str]:
    """Return the names in "a b c", "a->b->c", "a-b-c", "['a', 'b', 'c']" or "[(0, 1), (1, 2)]".

    `nodes` are the known names, which tell a space or a dash within a name from one between two.
    """
    if is_blank(cell):
        return []
    text = _NUMPY_SCALAR.sub(r"\1", cell)
    names = _quoted_names(text) or _separated_names(text, nodes)
    if _LIST_OF_LINKS.match(text):  # Each inner node is then named twice.
        return [name for name, _ in groupby(names)]
    return names
