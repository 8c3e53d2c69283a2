"""Reading Repetita's .graph and .demands files.

Each section has a heading such as "EDGES 28", a line of titles, and then its rows. Links are
one-way, and a node's id is its place in the section NODES, from 0.

A `Topology` holds the file's nodes, links and demands as it states them. A demand becomes a `Flow`
whose weight is its "bw".
"""

import re
from pathlib import Path

from ....core.errors import InputError
from ..tables.table import node_id
from .amounts import amount
from .topology import Flow, Link, Topology

_HEADING = re.compile(r"(NODES|EDGES|DEMANDS)(?:\s+(\d{1,12}))?", re.IGNORECASE)
_OPENING = re.compile(r"^[ \t]*(NODES|DEMANDS)[ \t]*\d*[ \t]*\n+[ \t]*label\s", re.I | re.M)
_NEEDED_TITLES = {"NODES": {"label"}, "EDGES": {"src", "dest"}, "DEMANDS": {"src", "dest", "bw"}}

_Section = dict[int, dict[str, str]]  # The rows by their line, and a row's cells by their title.


def is_repetita(text: str) -> bool:
    """Recognise a line "NODES 11" or "DEMANDS 110", above titles that start with "label"."""
    return bool(_OPENING.search(text[:10_000]))


def _sections(path: Path, text: str) -> dict[str, _Section]:
    """Parse the sections, and check that each has as many rows as its heading announces."""
    sections: dict[str, _Section] = {}
    announced = {}
    name = ""
    titles: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        cells = line.split()
        if heading := _HEADING.fullmatch(line.strip()):
            name = heading[1].upper()
            titles = []
            announced[name] = heading[2]
            sections.setdefault(name, {})
        elif not name or not cells or cells[0].startswith("#"):
            continue
        elif not titles:
            titles = [cell.lower() for cell in cells]
            if missing := _NEEDED_TITLES[name] - set(titles):
                raise InputError(f"{path}, line {number}: names no '{min(missing)}'. Add it.")
        elif len(cells) == len(titles):
            sections[name][number] = dict(zip(titles, cells, strict=True))
        else:
            raise InputError(
                f"{path}, line {number}: has {len(cells)} cells under {len(titles)} titles. "
                "Correct it."
            )
    for name, count in announced.items():
        if count and int(count) != len(sections[name]):
            raise InputError(
                f"{path}: announces {count} {name.lower()} and lists {len(sections[name])}, so "
                "it may be cut off. Copy it again, or correct the count."
            )
    return sections


def read_repetita(path: Path, text: str) -> Topology:
    """Read whichever of the nodes, the links and the demands a file has."""
    sections = _sections(path, text)
    nodes = enumerate(sections.get("NODES", {}).values())
    labels = {str(place): node_id(row["label"]) for place, row in nodes}
    links = []
    for row in sections.get("EDGES", {}).values():
        row.pop("label", None)
        links.append(Link(node_id(row.pop("src")), node_id(row.pop("dest")), row))
    flows = []
    for number, row in sections.get("DEMANDS", {}).items():
        where = f"{path}, line {number}"
        weight = amount(where, "bw", row["bw"]).value
        flows.append(Flow(where, node_id(row["src"]), node_id(row["dest"]), weight))
    return Topology(
        path, "Repetita", list(labels), links, directed=True, labels=labels, flows=flows or None
    )
