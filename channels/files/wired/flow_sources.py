"""Reading a scenario's flows: from `channel.flows`, `channel.demands` or the topology's own file.

Either key may name a file that lists flows. A matrix has to be given as `channel.demands`.

An opened file is a `Topology` (a graph format), a `Table` of text cells, or a `Container` of named
arrays. `NodeNames` holds the ids and the labels of the network's nodes. The `ReadContext` holds the
scenario's keys and the trial's number, and records which keys have found a use.

A `Flow` has a `name` for messages, two ends, a weight, and the `routes` that it may take as lists
of nodes. `unused` and `doubt` record an unread part and a warning for the run's report.
"""

from functools import lru_cache
from pathlib import Path
from typing import Any

from ....core.errors import InputError, counted
from ....core.keys import numbers
from ..containers.container import Container
from ..remarks import doubt, unused
from ..tables.delimited import HEADER_ROWS
from ..tables.table import Table, node_id
from .amounts import amount
from .capacity_matrix import capacity_array
from .context import ReadContext
from .demand_matrix import flows_from_array, flows_from_lines, flows_from_matrix
from .flow_table import flow_columns, no_header, read_flow_table
from .labelled_matrix import LabelledMatrix, read_labelled_matrix, read_lines
from .nodes import NodeNames
from .opening import open_wired
from .topology import Flow, Topology

_USUAL_VARIABLES = ("demands", "demand", "traffic", "tm")


def _inline_flow(where: str, row: Any) -> Flow:
    """Read one row [source, target, weight] or [source, target, weight, [route]]."""
    source, target, given, *route = row
    weight = amount(where, "weight", given.item() if hasattr(given, "item") else given).value
    if not weight:
        raise InputError(f"{where}: its weight is 0. Give a positive number.")
    nodes = [node_id(node) for part in route for node in part]
    return Flow(where, node_id(source), node_id(target), weight, [nodes] if nodes else [])


def _inline_flows(rows: Any) -> list[Flow]:
    """Read the flows that are written in the scenario itself."""
    try:
        return [_inline_flow(f"channel.flows[{index}]", row) for index, row in enumerate(rows)]
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            "channel.flows: give a file, or rows [source, target, weight, [route]]."
        ) from None


class _ByIdentity:
    """A table as the key of a cache, which only that very table matches."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def __hash__(self) -> int:
        return id(self.table)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.table is self.table


@lru_cache(maxsize=1)
def _cached_lines(key: _ByIdentity, names: frozenset[str], count: int) -> LabelledMatrix | None:
    """Parse a table once, since each trial takes one of its perhaps thousands of matrices.

    `names` are the nodes' ids and labels, and `count` is the number of nodes. The result's `values`
    has a flattened matrix of demands in each row or column. It is None for any other kind of table.
    """
    return read_lines(key.table, names, count)


def _is_headed_by_nodes(table: Table, nodes: NodeNames) -> bool:
    """Recognise `,u,v,w` as the header of a matrix, although u and v could name a flow's ends."""
    header = next((row for row in table.rows[:HEADER_ROWS] if len(row) > 3), None)
    if header is None:
        return False
    return all(cell[:1].isalpha() and node_id(cell) in nodes for cell in header[1:])


def _lists_pairs(table: Table, nodes: NodeNames) -> bool:
    """Recognise rows such as `a,b,5`, which start with two nodes and fit no matrix of this size."""
    rows = table.rows
    if not all(len(row) > 2 and all(node_id(cell) in nodes for cell in row[:2]) for row in rows):
        return False
    return table.width < len(nodes.ids) or all(table.number(row[1]) is None for row in rows)


def _flows_in_table(path: Path, table: Table, nodes: NodeNames, context: ReadContext) -> list[Flow]:
    """Read a list of flows, or else a line for each matrix of demands, or else one matrix."""
    if not _is_headed_by_nodes(table, nodes) and (columns := flow_columns(table, context)):
        return read_flow_table(columns, nodes, context)
    if context.settings.demands is None:
        raise no_header(table)
    names = frozenset([*nodes.ids, *nodes.by_label])
    if lines := _cached_lines(_ByIdentity(table), names, len(nodes.ids)):
        return flows_from_lines(path, lines, nodes, context)
    if _lists_pairs(table, nodes):
        raise no_header(table)
    matrix = read_labelled_matrix(table, context.settings.variable, names)
    return flows_from_matrix(path, matrix, nodes, context)


def _flows_in_container(
    path: Path, container: Container, nodes: NodeNames, context: ReadContext
) -> list[Flow]:
    """Read the demands in a file of arrays, which may hold the capacities as well."""
    if context.settings.demands is None:
        raise InputError(f"channel.flows: {path} holds arrays. Give it as channel.demands.")
    usual = next(filter(container.named, _USUAL_VARIABLES), _USUAL_VARIABLES[0])
    name = container.choose(context.settings.variable, usual)
    demands = container.load(name)
    if path == nodes.topology.path and demands is capacity_array(container, context).values:
        raise InputError(
            f"{path}: '{name}' holds the capacities. Name the demands in channel.variable."
        )
    return flows_from_array(str(path), demands, nodes, context)


def _flows_in_graph_file(path: Path, contents: Topology, nodes: NodeNames) -> list[Flow]:
    """Take the demands of a file in a graph format, which may be the topology's own file.

    This also sets `nodes.only_ids`, to whether the flows' nodes are sure to be ids and not labels.
    """
    flows = contents.flows
    if flows is None:
        raise InputError(f"channel.flows: {path} has no demands. Give flows or demands.")
    if path == nodes.topology.path:
        nodes.only_ids = all(
            flow.source in nodes.ids and flow.target in nodes.ids for flow in flows
        )
    else:
        for what in contents.unused:
            unused(path, what)
        nodes.only_ids = contents.format == nodes.topology.format == "Repetita"
    return flows


def _flows_in_file(path: Path, nodes: NodeNames, context: ReadContext) -> list[Flow]:
    """Read the flows in a file of any format. Their nodes may still be named by label."""
    contents = open_wired(path, context.settings, "flows")
    if isinstance(contents, Topology):
        return _flows_in_graph_file(path, contents, nodes)
    if isinstance(contents, Table):
        return _flows_in_table(path, contents, nodes, context)
    return _flows_in_container(path, contents, nodes, context)


def _names_in(flow: Flow) -> list[str]:
    return [flow.source, flow.target, *(name for route in flow.routes for name in route)]


def _with_ids(flows: list[Flow], nodes: NodeNames) -> list[Flow]:
    """Replace labels by ids in the flows' ends and routes, and refuse any unknown node."""
    names = {end for flow in flows for end in (flow.source, flow.target)}
    names |= {name for flow in flows for route in flow.routes for name in route}
    ids = nodes.resolve(names)
    if all(ids.get(name) == name for name in names):
        return flows
    if len(ids) < len(names):
        flow, name = next((f, name) for f in flows for name in _names_in(f) if name not in ids)
        raise InputError(f"{flow.name}: node '{name[:40]}' is not in the topology. Correct it.")
    return [
        Flow(name, ids[source], ids[target], weight, [[ids[n] for n in route] for route in routes])
        for name, source, target, weight, routes in flows
    ]


def without_idle_flows(path: Path, flows: list[Flow]) -> list[Flow]:
    """Drop and report the flows that have weight 0, or that lead from a node to itself."""
    weighted = [flow for flow in flows if flow.weight]
    kept = [flow for flow in weighted if flow.source != flow.target]
    if zeros := len(flows) - len(weighted):
        unused(path, f"{counted(zeros, 'demand')} of 0")
    if loops := len(weighted) - len(kept):
        unused(path, f"{counted(loops, 'demand')} from a node to itself")
    return kept


def _doubt_numbering(flows: list[Flow], nodes: NodeNames) -> None:
    """Warn if the flows may count from 1 the nodes that were numbered from 0.

    `numbered_by_us` marks a topology from a matrix without labels, and `only_ids` flows whose ends
    are sure to be its ids.
    """
    if not nodes.topology.numbered_by_us or nodes.only_ids:
        return
    if all("0" not in (flow.source, flow.target) for flow in flows):
        doubt(
            f"{nodes.topology.path.name} has no labels, so its nodes are numbered from 0, and no "
            "flow names node 0. If they count from 1, list their names in channel.columns."
        )


def read_flows(topology: Topology, nodes: NodeNames, context: ReadContext) -> list[Flow]:
    """Return the scenario's flows, with their nodes given by id."""
    settings = context.settings
    given = settings.demands if settings.flows is None else settings.flows
    if given is None and topology.flows is None:
        raise InputError(f"channel.flows: {topology.path} has no demands. Give flows or demands.")
    takes_own_demands = given is None or (isinstance(given, str) and given == settings.file)
    if topology.flows and not takes_own_demands:
        unused(topology.path, "its own demands")

    if isinstance(given, str | None):
        path = topology.path if given is None else Path(given)
        flows = without_idle_flows(path, _flows_in_file(path, nodes, context))
    elif settings.flows is None:
        key = "channel.demands"
        flows = flows_from_array(key, numbers(key, given), nodes, context)
        flows = without_idle_flows(Path(key), flows)
    else:
        flows = _inline_flows(given)
    if not flows:
        raise InputError("channel.flows: there is no flow. List at least one.")
    flows = _with_ids(flows, nodes)
    _doubt_numbering(flows, nodes)
    return flows
