"""Wired networks: a graph from node-link JSON, GraphML or an edge list, and flows routed on it."""

import io
import json
import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..keys import numbers
from ..settings import ChannelSettings
from .access import read_text, reading
from .containers import is_workbook, open_container
from .link_table import ENDS, in_order
from .matrix import read_matrix
from .tables import canonical, node_id, read_table

CAPACITY = {"capacity", "cap", "bandwidth", "bw", "linkspeedraw"}
FLOW_COLUMNS = ENDS | {"weight": {"weight", "demand", "traffic"}, "route": {"route", "path"}}


class Flow(NamedTuple):
    name: str  # where it was stated, for messages
    source: str
    target: str
    weight: float
    route: list[str]  # its nodes; empty for a shortest path


@dataclass(frozen=True)
class Routing:
    links: Array  # [links, 2] node ids, of the links that some flow uses
    capacities: Array
    routes: list[Array]  # each flow's links, sorted
    weights: Array
    origin: str


class Edges(NamedTuple):
    nodes: list[str]
    links: list[tuple[str, str, dict[str, Any]]]  # with attributes under their canonical names
    directed: bool
    demands: Any = None  # SNDlib's {source: {target: weight}}


def _link(
    source: object, target: object, attributes: dict[str, Any]
) -> tuple[str, str, dict[str, Any]]:
    return node_id(source), node_id(target), {canonical(k): v for k, v in attributes.items()}


def _read_edges(path: Path, decimal: str | None) -> Edges:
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


def _positive(where: str, what: str, value: Any, zero: bool = False) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        raise InputError(f"{where}: its {what} is {value!r}. Give a positive number.")
    return number


def _graph(path: Path, edges: Edges, settings: ChannelSettings) -> Any:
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
        capacity = _positive(where, "capacity", settings.capacity if capacity is None else capacity)
        length = 1.0
        if settings.length is not None:
            length = _positive(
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


def _listed_flows(settings: ChannelSettings) -> list[Flow]:
    if not isinstance(settings.flows, str):
        try:
            return [
                Flow(
                    f"channel.flows[{i}]",
                    node_id(source),
                    node_id(target),
                    _positive(f"channel.flows[{i}]", "weight", weight),
                    [node_id(n) for nodes in route for n in nodes],
                )
                for i, (source, target, weight, *route) in enumerate(settings.flows)
            ]
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                "channel.flows: give a file, or rows [source, target, weight, [route]]."
            ) from None
    table = read_table(Path(settings.flows), decimal=settings.decimal)
    if (found := table.header(FLOW_COLUMNS, set(ENDS))) is None:
        raise InputError(
            f"{table.path}: has no header. Name the columns source, target, weight, route."
        )
    top, columns = found
    flows = []
    for index in table.body(top):
        where = f"{table.path}, line {table.lines[index]}"
        weight = table.real(index, columns["weight"], "a weight") if "weight" in columns else 1
        route = table.cell(index, columns["route"]) if "route" in columns else ""
        stops = route.translate(str.maketrans(",;>[]", "     ")).replace("- ", " ").split()
        source, target = (node_id(table.cell(index, columns[end])) for end in ENDS)
        flows.append(
            Flow(
                where, source, target, _positive(where, "weight", weight), list(map(node_id, stops))
            )
        )
    return flows


def _demanded_flows(settings: ChannelSettings, edges: Edges, nodes: list[str]) -> list[Flow]:
    """A matrix without labels has the nodes in the order of their ids."""
    given, name = settings.demands, "channel.demands"
    if isinstance(given, str | None) and given in (None, settings.file):
        if not isinstance(edges.demands, dict):
            raise InputError(
                f"channel.flows: {settings.file} has no demands. Give flows or demands."
            )
        with reading(Path(settings.file), "demands"):
            entries = [(s, t, w) for s, row in edges.demands.items() for t, w in row.items()]
    else:
        if isinstance(given, str) and (container := open_container(Path(given))):
            name, given = given, container.load(container.choose(settings.variable, "demands"))
        elif isinstance(given, str):
            matrix = read_matrix(read_table(Path(given), settings.variable, settings.decimal))
            name, given, nodes = given, matrix.values, matrix.row_labels or nodes
        weights = numbers(name, given)
        if weights.shape != (len(nodes),) * 2:
            raise InputError(
                f"{name}: has shape {list(weights.shape)}. Give a row and a column for "
                f"each of {len(nodes)} nodes."
            )
        entries = [(nodes[s], nodes[t], weights[s, t]) for s, t in np.argwhere(weights)]
    return [
        Flow(
            where := f"{name}, {s} to {t}",
            node_id(s),
            node_id(t),
            _positive(where, "demand", w),
            [],
        )
        for s, t, w in entries
        if s != t and w != 0
    ]


def _hops(graph: Any, flow: Flow, trees: dict[str, Any]) -> list[tuple[str, str]]:
    for node in (flow.source, flow.target, *flow.route):
        if node not in graph:
            raise InputError(f"{flow.name}: node '{node}' is not in the topology. Correct it.")
    if not flow.route and flow.source not in trees:
        trees[flow.source] = nx.single_source_dijkstra_path(graph, flow.source, weight="length")
    route = flow.route or trees[flow.source].get(flow.target)
    if route is None:
        raise InputError(
            f"{flow.name}: no path leads from {flow.source} to {flow.target}. Add links."
        )
    if (route[0], route[-1]) != (flow.source, flow.target) or not 1 < len(route) == len(set(route)):
        raise InputError(
            f"{flow.name}: route {' '.join(route)} must lead from {flow.source} to another node, "
            f"{flow.target}, without a loop. Correct it."
        )
    for hop in pairwise(route):
        if not graph.has_edge(*hop):
            raise InputError(
                f"{flow.name}: the route is broken, as no link leads from {hop[0]} to "
                f"{hop[1]}. Correct it."
            )
    return list(pairwise(route))


def read_routing(settings: ChannelSettings) -> Routing:
    if not isinstance(settings.file, str):
        raise InputError(
            "channel.file: 'rate-control' needs a topology. Give JSON, GraphML or CSV."
        )
    if settings.flows is not None and settings.demands is not None:
        raise InputError("channel.flows: is given with channel.demands as well. Keep one.")
    path = Path(settings.file)
    edges = _read_edges(path, settings.decimal)
    edges = edges if settings.directed is None else edges._replace(directed=settings.directed)
    graph = _graph(path, edges, settings)
    listed = settings.flows is not None
    flows = (
        _listed_flows(settings)
        if listed
        else _demanded_flows(settings, edges, in_order(set(graph)))
    )
    if not flows:
        raise InputError("channel.flows: there is no flow. List at least one.")
    trees: dict[str, Any] = {}
    hops = [_hops(graph, flow, trees) for flow in flows]
    used = {hop for route in hops for hop in route}
    links = {link: index for index, link in enumerate(link for link in graph.edges if link in used)}
    origin = (
        f"{path.name}: {len(graph)} nodes, {len(edges.links)} "
        f"{'one-way' if edges.directed else 'two-way'} links; "
        f"{len(flows)} flows, on {len(links)} link directions"
    )
    return Routing(
        np.array(list(links)),
        np.array([graph.edges[link]["capacity"] for link in links]),
        [np.sort([links[hop] for hop in route]) for route in hops],
        np.array([flow.weight for flow in flows]),
        origin,
    )
