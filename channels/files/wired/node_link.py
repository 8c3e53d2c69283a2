"""Reading node-link JSON, as NetworkX and D3 write it.

An example: `{"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "b"}]}`.

A `Topology` holds the file's nodes, links and demands as it states them. `node_id` normalises a
name, so that 7 and "07" are "7". `amount` checks that a number is finite and not negative, and
`ENDS` has the usual titles of a source and of a target.
"""

import json
from pathlib import Path
from typing import Any

from ....core.errors import InputError
from ..tables.table import ENDS, canonical, node_id
from .amounts import amount
from .topology import Flow, Link, Topology, listed_nodes, parse_flag

_WEIGHT_KEYS = {"weight", "demand", "value", "traffic", "volume", "rate", "bw", "bandwidth"}


def _label(node: Any) -> Any:
    return node.get("name", node.get("label")) if isinstance(node, dict) else None


def _name(node: Any) -> Any:
    """Name an entry under "nodes", or a link's end, which D3 replaces by that entry."""
    return node.get("id", _label(node)) if isinstance(node, dict) else node


def _end_keys(where: str, link: Any) -> list[str]:
    """Return the keys that hold a link's source and target."""
    if isinstance(link, dict) and {"source", "target"} <= link.keys():
        return ["source", "target"]
    keys = link if isinstance(link, dict) else ()
    by_end = [[key for key in keys if canonical(key) in names] for names in ENDS.values()]
    if any(len(fitting) != 1 for fitting in by_end):
        raise InputError(f"{where}: needs one 'source' and one 'target'. Correct it.")
    return [fitting[0] for fitting in by_end]


def _listed_demand(where: str, row: dict[str, Any]) -> Flow:
    """Make a flow of an object with two ends and one weight. `where` names it in messages."""
    keys = [key for key in row if str(key).lower() in _WEIGHT_KEYS]
    if len(keys) != 1:
        raise InputError(f"{where}: needs one 'demand' or 'weight'. Correct it.")
    source, target = (node_id(_name(row[key])) for key in _end_keys(where, row))
    return Flow(where, source, target, amount(where, "weight", row[keys[0]]).value)


def _listed_demands(path: Path, rows: list[Any]) -> list[Flow] | None:
    """Recognise `[{"source": "a", "target": "b", "demand": 2}]`."""
    try:
        return [_listed_demand(f"{path}, demand {n}", row) for n, row in enumerate(rows, 1)]
    except (InputError, TypeError):
        return None  # A list of another form is reported as unused.


def _nested_demands(path: Path, rows: dict[str, Any]) -> list[Flow] | None:
    """Recognise `{"a": {"b": 2}}`, which holds the weights by source and target."""
    if not all(isinstance(row, dict) for row in rows.values()):
        return None
    flows = []
    for source, row in rows.items():
        for target, weight in row.items():
            where = f"{path}, demand {source[:40]} to {target[:40]}"
            value = amount(where, "weight", weight).value
            flows.append(Flow(where, node_id(source), node_id(target), value))
    return flows


def _demands(path: Path, data: dict[str, Any]) -> list[Flow] | None:
    """Read "demands", from among the graph's attributes or else from the top level.

    The result is None if there are none, or if their form is not known.
    """
    graph = data.get("graph")
    given = graph.get("demands") if isinstance(graph, dict) else None
    if given is None:
        given = data.get("demands")
    if isinstance(given, list):
        return _listed_demands(path, given)
    if isinstance(given, dict):
        return _nested_demands(path, given)
    return None


def _ids_of_ends(
    ends: list[Any], names: list[Any], nodes: list[str], labels: dict[str, str], is_old_form: bool
) -> list[str]:
    """Turn the links' ends into ids. They may be given as ids, as labels, or as indices.

    Args:
        names: The name of each entry under "nodes", as it is written. `nodes` are their ids.
        is_old_form: Whether NetworkX 1 wrote the file. Like D3, it gives an end as an index.
    """
    could_be_indices = all(type(end) is int and 0 <= end < len(names) for end in ends)
    if could_be_indices and (is_old_form or not any(map(str.isdecimal, nodes))):
        ends = [names[end] for end in ends]
    ids = [node_id(end) for end in ends]
    by_label = {label: node for node, label in labels.items()}
    are_labels = set(ids) <= set(by_label) and not set(ids) <= set(nodes)
    if are_labels and len(by_label) == len(nodes):
        return [by_label[end] for end in ids]
    return ids


def read_node_link(path: Path, text: str) -> Topology:
    """Read the nodes, the links and any demands of a JSON file."""
    data = json.loads(text)
    edges = data.get("links", data.get("edges"))
    if not isinstance(edges, list):
        raise InputError(f"{path}: has neither 'links' nor 'edges'. Give node-link JSON.")
    entries = data.get("nodes", [])
    names = [place if _name(node) is None else _name(node) for place, node in enumerate(entries)]
    nodes = listed_nodes(path, names)
    labels = {
        node_id(name): node_id(label)
        for name, node in zip(names, entries, strict=True)
        if (label := _label(node)) is not None
    }

    end_keys = [_end_keys(f"{path}, link {number}", edge) for number, edge in enumerate(edges, 1)]
    ends = [_name(edge[key]) for edge, keys in zip(edges, end_keys, strict=True) for key in keys]
    ids = _ids_of_ends(ends, names, nodes, labels, is_old_form=isinstance(data.get("graph"), list))
    links = [
        Link(source, target, {key: value for key, value in edge.items() if key not in keys})
        for edge, keys, source, target in zip(edges, end_keys, ids[::2], ids[1::2], strict=True)
    ]
    flows = _demands(path, data)
    return Topology(
        path,
        "node-link JSON",
        nodes,
        links,
        directed=bool(parse_flag(data.get("directed"))),
        parallel=parse_flag(data.get("multigraph")),
        labels=labels,
        flows=flows,
        unused=[f"'{key}'" for key in ("demands", "flows") if key in data and flows is None],
    )
