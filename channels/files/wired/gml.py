"""Reading GML, as the Topology Zoo and NetworkX write it.

GML is a list of keys and values, in which a value may be a list again: `graph [ node [ id 0 ] ]`.
NetworkX's own reader refuses many of the Zoo's files, for repeated labels and parallel links.

A `Topology` holds the nodes' ids, their `labels` by id, and the links with their attributes as
text. `node_id` normalises a name, so that "07" is "7".
"""

import html
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from ....core.errors import InputError
from ..tables.table import node_id
from .topology import MOST_DEPTH, Link, Topology, cut_off, listed_nodes, parse_flag, too_deep

GmlList = list[tuple[str, Any]]  # Each value is a text, or a GmlList again.
_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_GRAPH_OPENING = re.compile(r"(?<![^\s\[\]])graph\s*\[", re.IGNORECASE)
_NODE_OPENING = re.compile(r"(?<![^\s\[\]])node\s*\[", re.IGNORECASE)


def is_gml(text: str) -> bool:
    return bool(_GRAPH_OPENING.search(text[:10_000]) and _NODE_OPENING.search(text))


def _parse_graph(path: Path, text: str) -> GmlList:
    """Return what the first `graph [...]` holds."""
    # Comments become as many spaces, so that positions in the text stay the same.
    uncommented = re.sub(r"(?m)^#.*", lambda comment: " " * len(comment[0]), text[:10_000])
    opening = _GRAPH_OPENING.search(uncommented)
    if opening is None:
        raise InputError(f"{path}: has no 'graph ['. Save it again.")
    open_lists: list[GmlList] = [[]]
    key = None  # This is the key that awaits its value.
    for found in _TOKEN.finditer(text, opening.end()):
        token = found[0]
        if token[0] == "#":
            continue
        if key is None and token == "]":
            closed = open_lists.pop()
            if not open_lists:
                return closed
        elif key is None and _KEY.fullmatch(token):
            key = token
        elif key is None or token == "]":
            line = text.count("\n", 0, found.start()) + 1
            raise InputError(
                f"{path}, line {line}: {token[:20]!r} stands where GML has a key and its value. "
                "Correct it."
            )
        elif token == "[":
            if len(open_lists) >= MOST_DEPTH:
                raise too_deep(path)
            inner: GmlList = []
            open_lists[-1].append((key, inner))
            open_lists.append(inner)
            key = None
        else:
            open_lists[-1].append((key, html.unescape(token.strip('"')).strip()))
            key = None
    raise cut_off(path, "before its last ']'")


def _records(
    path: Path, graph: GmlList, kind: str, needed: tuple[str, ...]
) -> list[dict[str, str]]:
    """Return the plain values of each "node" or "edge". Lists in them only say how to draw it.

    `kind` is one of those two words, and `needed` are the keys that each must have once.
    """
    caseless_keys = (*needed, "label", "name")
    entries = [value for key, value in graph if key.lower() == kind]
    records = []
    for number, entry in enumerate(entries, 1):
        items = entry if isinstance(entry, list) else []
        plain = [(key, value) for key, value in items if isinstance(value, str)]
        record = {key.lower() if key.lower() in caseless_keys else key: v for key, v in plain}
        if len(record) < len(plain):
            keys = [key for key, _ in plain]
            if any(keys.count(key) > 1 for key in needed):
                raise InputError(f"{path}: {kind} {number} has a key twice. Correct it.")
        for key in needed:
            if key not in record:
                raise InputError(f"{path}: {kind} {number} has no {key}. Add it.")
        records.append(record)
    return records


def _with_numeric_labels_as_ids(topology: Topology) -> Topology:
    """Undo NetworkX's renumbering: it gives the nodes new ids, and keeps their own as labels."""
    labels = topology.labels
    are_ids = all(map(str.isdecimal, labels.values()))
    if not are_ids or len(set(labels.values())) != len(topology.nodes):
        return topology
    if not all(link.source in labels and link.target in labels for link in topology.links):
        return topology
    return replace(
        topology,
        nodes=list(labels.values()),
        links=[
            Link(labels[link.source], labels[link.target], link.attributes)
            for link in topology.links
        ],
        labels={label: node for node, label in labels.items()},
        naming=("label", "id"),
    )


def read_gml(path: Path, text: str) -> Topology:
    """Read the first graph of a GML file."""
    graph = _parse_graph(path, text)
    flags = {key.lower(): parse_flag(value) for key, value in graph if isinstance(value, str)}
    records = _records(path, graph, "node", ("id",))
    nodes = listed_nodes(path, (record["id"] for record in records))
    if len(nodes) < len(records):
        raise InputError(f"{path}: two nodes have the same id. Give each its own.")
    labels = {
        node: node_id(label)
        for node, record in zip(nodes, records, strict=True)
        if (label := record.get("label") or record.get("name"))
    }
    links = [
        Link(node_id(edge.pop("source")), node_id(edge.pop("target")), edge)
        for edge in _records(path, graph, "edge", ("source", "target"))
    ]
    topology = Topology(
        path,
        "GML",
        nodes,
        links,
        directed=bool(flags.get("directed")),
        parallel=flags.get("multigraph") or None,
        labels=labels,
    )
    return _with_numeric_labels_as_ids(topology)
