"""Routing a scenario's flows over its wired network: on their own routes, or on shortest paths.

A *hop* is one direction between two neighbouring nodes, as a pair of their ids.

A `Topology` is the file as it was parsed, and the `Graph` has each hop's capacity and length in
`neighbours[start][end]`. The `ReadContext` carries the scenario's keys through the readers, and
records which keys they used and `notes` on how they read the files.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...settings import ChannelSettings
from .context import ReadContext
from .edge_list import LINK_ROLES
from .flow_sources import read_flows
from .flow_table import FLOW_ROLES
from .graph import Graph, build_graph
from .nodes import NodeNames
from .shortest_paths import Pair, shortest_paths
from .topology import Flow
from .topology_sources import read_topology


@dataclass(frozen=True)
class Routing:
    """The data of a rate control problem. Each direction of a link counts as a link of its own.

    Attributes:
        links: [link, 2], the ids of the nodes at the ends of each link that some flow uses.
        capacities: [link].
        routes: For each flow, the sorted indices of its links.
        weights: [flow].
        origin: Where all this came from, in words.
    """

    links: Array
    capacities: Array
    routes: list[Array]
    weights: Array
    origin: str


def _checked_hops(graph: Graph, flow: Flow, route: Sequence[str]) -> list[Pair]:
    """Return a route's hops, and refuse it unless it is a path between the flow's two ends."""
    joins_the_ends = route[0] == flow.source and route[-1] == flow.target
    if not joins_the_ends or len(route) < 2 or len(set(route)) < len(route):
        raise InputError(
            f"{flow.name}: route {' '.join(route)[:100]} must lead from {flow.source} to another "
            f"node, {flow.target}, without a loop. Correct it."
        )
    hops = list(pairwise(route))
    for start, end in hops:
        if end not in graph.neighbours[start]:
            raise InputError(
                f"{flow.name}: the route is broken, as no link leads from {start} to {end}. "
                "Correct it."
            )
    return hops


def _hops_of_flow(graph: Graph, flow: Flow, paths: dict[Pair, list[str]]) -> list[Pair]:
    """Return the hops of the shortest of the flow's own routes, or else of its shortest path."""
    if flow.routes:
        return min(
            (_checked_hops(graph, flow, route) for route in flow.routes),
            key=lambda hops: sum(graph.neighbours[start][end]["length"] for start, end in hops),
        )
    path = paths.get((flow.source, flow.target))
    if path is None:
        remedy = "Add links, or set channel.directed = false" if graph.one_way else "Add links"
        raise InputError(
            f"{flow.name}: no path leads from {flow.source} to {flow.target}. {remedy}."
        )
    return _checked_hops(graph, flow, path)


def _number_hops(graph: Graph, routes: list[list[Pair]]) -> dict[Pair, int]:
    """Number the hops that some route uses, in the order of the graph."""
    used = {hop for route in routes for hop in route}
    hops = ((start, end) for start, ends in graph.neighbours.items() for end in ends)
    return {hop: index for index, hop in enumerate(hop for hop in hops if hop in used)}


def read_routing(settings: ChannelSettings, trial: int = 0) -> Routing:
    """Read the topology and the flows, and route them. `trial` picks among a file's draws."""
    if not isinstance(settings.file, str):
        raise InputError(
            "channel.file: 'rate-control' needs a topology. Give GraphML, GML, JSON or CSV."
        )
    if settings.flows is not None and settings.demands is not None:
        raise InputError("channel.flows: is given with channel.demands as well. Keep one.")
    path = Path(settings.file)
    context = ReadContext(settings, trial)
    topology = read_topology(path, context)
    graph = build_graph(topology, context)
    flows = read_flows(topology, NodeNames(topology, graph.neighbours, context), context)
    context.refuse_unused_keys(["source", "target", *LINK_ROLES, *FLOW_ROLES, "draw"])

    unrouted = ((flow.source, flow.target) for flow in flows if not flow.routes)
    paths = shortest_paths(graph.neighbours, unrouted)
    routes = [_hops_of_flow(graph, flow, paths) for flow in flows]
    links = _number_hops(graph, routes)
    summary = (
        f"{path.name}: {len(graph.neighbours)} nodes, {graph.links_in_words}; "
        f"{len(flows)} flows, on {len(links)} link directions"
    )
    return Routing(
        links=np.array(list(links)),
        capacities=np.array([graph.neighbours[start][end]["capacity"] for start, end in links]),
        routes=[np.sort([links[hop] for hop in route]) for route in routes],
        weights=np.array([flow.weight for flow in flows]),
        origin="; ".join([summary, *context.notes]),
    )
