"""A wired network's graph, from node-link JSON, GraphML or an edge list."""

import io
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from ...core.errors import InputError
from ...core.files import read_text, reading
from ..settings import ChannelSettings
from .containers import is_workbook
from .link_table import ENDS
from .tables import canonical, node_id, read_table

CAPACITY = {"capacity", "cap", "bandwidth", "bw", "linkspeedraw"}


class Edges(NamedTuple):
    nodes: list[str]
    links: list[tuple[str, str, dict[str, Any]]]  # with attributes under their canonical names
    directed: bool
    demands: Any = None  # SNDlib's {source: {target: weight}}


def _link(
    source: object, target: object, attributes: dict[str, Any]
) -> tuple[str, str, dict[str, Any]]:
    return node_id(source), node_id(target), {canonical(k): v for k, v in attributes.items()}


def read_edges(path: Path, decimal: str | None) -> Edges:
    with reading(path, "a topology"):
        text = "" if is_workbook(path) else read_text(path).lstrip()
        if text.startswith("{"):
            data = json.loads(text)
            if (listed := data.get("links", data.get("edges"))) is None:
                raise InputError(f"{path}: has neither 'links' nor 'edges'. Give node-link JSON.")
            links = [_link(link["source"], link["target"], link) for link in listed]
            nodes = [node_id(node["id"]) for node in data.get("nodes", [])]
            return Edges(
                nodes, links, data.get("directed", False), data.get("graph", {}).get("demands")
            )
        if text.startswith("<"):
            graph = nx.read_graphml(io.StringIO(text))
            links = [
                _link(u, v, graph.graph.get("edge_default", {}) | d)
                for u, v, d in graph.edges(data=True)
            ]
            return Edges(list(map(node_id, graph)), links, graph.is_directed())
    table = read_table(path, decimal=decimal)
    if (found := table.header(ENDS, set(ENDS))) is None:
        raise InputError(f"{path}: has no header. Name the columns source, target and capacity.")
    top, columns = found
    links = []
    for index in table.body(top):
        cells = {k: v for k, v in zip(table.rows[top], table.rows[index], strict=False) if v}
        values = {k: v if table.number(v) is None else table.number(v) for k, v in cells.items()}
        source, target = (table.cell(index, columns[end]) for end in ENDS)
        links.append(_link(source, target, values))
    ends = {link[:2] for link in links}
    return Edges([], links, any((v, u) in ends for u, v in ends))


def positive(where: str, what: str, value: Any, zero: bool = False) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        raise InputError(f"{where}: its {what} is {value!r}. Give a positive number.")
    return number


def build_graph(path: Path, edges: Edges, settings: ChannelSettings) -> Any:
    """An undirected link is two, each with the full capacity. Parallel links add up."""
    graph, filled = nx.DiGraph(), False
    graph.add_nodes_from(edges.nodes)
    for source, target, attributes in edges.links:
        where = f"{path}, link {source}-{target}"
        if edges.nodes and not (source in graph and target in graph):
            raise InputError(f"{where}: ends at a node that is not listed. Add it.")
        capacity = next((v for k, v in attributes.items() if k in CAPACITY and v is not None), None)
        if capacity is None and settings.capacity is None:
            raise InputError(f"{where}: has no capacity. Set channel.capacity.")
        filled |= capacity is None
        capacity = positive(where, "capacity", settings.capacity if capacity is None else capacity)
        length = 1.0
        if settings.length is not None:
            length = positive(
                where, settings.length, attributes.get(canonical(settings.length)), zero=True
            )
        for u, v in [(source, target)] + [(target, source)] * (not edges.directed):
            known = graph.get_edge_data(u, v, {"capacity": 0, "length": length})
            graph.add_edge(
                u, v, capacity=known["capacity"] + capacity, length=min(known["length"], length)
            )
    if settings.capacity is not None and not filled:
        raise InputError(f"channel.capacity: every link in {path} has its own. Remove the key.")
    return graph
