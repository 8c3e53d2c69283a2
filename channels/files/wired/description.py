"""Describing what a wired network's file holds, without a scenario, for `cochannel inspect`.

A `Topology` is a file as it was parsed, and a graph is its links once their capacities and
directions are worked out. `Columns` is a table with its header found. The `ReadContext` holds the
keys of [channel], and gathers `notes` on how the file was read.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from ....core.errors import counted
from ...settings import ChannelSettings
from ..tables.columns import Columns
from ..tables.quantities import Heading
from ..tables.table import Table, canonical
from .attributes import capacity_rank
from .context import ReadContext
from .edge_list import edge_columns, read_edge_list
from .flow_sources import without_idle_flows
from .flow_table import flow_columns, names_demands, read_flow_table
from .graph import build_graph
from .opening import open_wired
from .rows import end_places, pairs_of
from .topology import Flow, Topology
from .topology_sources import read_topology

FileKind = Literal["topology", "flows", "demands"]
_RADIO_WORDS = {"gain", "rssi", "rsrp", "rss", "loss", "pathloss", "snr", "sinr", "amplitude", "h"}


@dataclass(frozen=True)
class Description:
    """A summary of one file.

    Attributes:
        kind: A topology belongs in `channel.file`, and the others in the key of their own name.
        links: The links in words, as in "15 two-way links".
        capacities: The least and the greatest capacity. `weights` says the same of the flows.
        without_capacity: The number of links that need `channel.capacity`.
    """

    kind: FileKind
    format: str
    nodes: int
    links: str = ""
    capacities: tuple[float, float] | None = None
    unit: str = ""
    without_capacity: int = 0
    flows: int = 0
    weights: tuple[float, float] | None = None
    notes: list[str] = field(default_factory=list)

    def lines(self) -> list[str]:
        """Return the summary as lines of text."""
        size = f"{self.format}: {counted(self.nodes, 'node')}"
        lines = [f"{size}, {self.links}" if self.links else size]
        if self.capacities:
            least, greatest = self.capacities
            lines.append(f"capacities from {least:g} to {greatest:g} {self.unit}".strip())
        if self.without_capacity:
            lines.append(f"{counted(self.without_capacity, 'link')} without a capacity")
        if self.weights:
            least, greatest = self.weights
            flows = counted(self.flows, "flow")
            lines.append(f"{flows}, with weights from {least:g} to {greatest:g}")
        return lines + [note for note in self.notes if not note.startswith("capacities in")]


def _range(values: list[float]) -> tuple[float, float] | None:
    return (min(values), max(values)) if values else None


def _with_flows(description: Description, path: Path, flows: list[Flow]) -> Description:
    """Add the number of flows and their weights' range. Idle ones are reported and left out.

    A flow is idle if it has weight 0, or leads from a node to itself.
    """
    weights = [flow.weight for flow in without_idle_flows(path, flows)]
    return replace(description, flows=len(weights), weights=_range(weights))


def _describe_topology(topology: Topology, context: ReadContext) -> Description:
    """Describe a parsed file. One that has flows and no links is a file of demands."""
    flows = topology.flows or []
    if flows and not topology.links:
        nodes = topology.nodes or {end for flow in flows for end in (flow.source, flow.target)}
        description = Description("demands", topology.format, len(nodes))
        return _with_flows(description, topology.path, flows)
    graph = build_graph(topology, context, needs_capacities=False)
    description = Description(
        kind="topology",
        format=topology.format,
        nodes=len(graph.neighbours),
        links=graph.links_in_words,
        capacities=_range(graph.capacities),
        unit=graph.unit,
        without_capacity=graph.one_way + graph.two_way - len(graph.capacities),
        notes=context.notes,
    )
    return _with_flows(description, topology.path, flows)


def _describe_flow_table(columns: Columns, context: ReadContext) -> Description:
    """Describe a table with a row for each flow. Only the flows' ends count as its nodes."""
    nodes = {end for pair in pairs_of(columns) for end in pair}
    flows = read_flow_table(columns, nodes, context)
    description = Description("flows", "table of flows", len(nodes), notes=context.notes)
    return _with_flows(description, columns.table.path, flows)


def _is_of_radio(column: Heading) -> bool:
    """Recognise a column in dB or dBm, or one with a title such as "rssi" or "path loss"."""
    in_decibels = column.unit is not None and column.unit.base in ("dB", "dBm")
    return in_decibels or bool(_RADIO_WORDS & {*column.words, column.name})


def _table_kind(columns: Columns, context: ReadContext) -> FileKind | None:
    """Tell a table's kind by its columns beside the two ends. The first rule that fits decides.

    A column known as the capacity makes it a topology. Next, a column that suggests radio channels
    gives None. Then a title that surely names a capacity (`capacity_rank` 0) makes a topology. Then
    a title of demands, or a column that `channel.columns` calls the weight, makes flows. Then a
    title that may name a capacity, or the lack of further columns, makes a topology. Last, a column
    titled as a weight makes flows, and anything else gives None.
    """
    if "capacity" in columns.places:
        return "topology"
    others = columns.spare(end_places(columns))
    if any(_is_of_radio(columns.headings[place]) for place in others):
        return None
    titles = [columns.titles[place] for place in others]
    ranks = {capacity_rank(title) for title in titles} - {None}
    has_sure_capacity = 0 in ranks
    if not has_sure_capacity and (
        names_demands(titles) or context.claim_roles(titles, {"weight": ()})
    ):
        return "flows"
    if ranks or not others:
        return "topology"
    return "flows" if "weight" in map(canonical, titles) else None


def describe(
    path: Path, settings: ChannelSettings | None = None, wired: bool = False
) -> Description | None:
    """Describe a file, or return None if nothing marks it as a wired network's.

    Remarks are made as in a run. A bare matrix, or a table without a header, might hold anything.
    It is read as a topology only if the caller knows that it is `wired`.
    """
    context = ReadContext(settings or ChannelSettings())
    contents = open_wired(path, context.settings, "links")
    if isinstance(contents, Topology):
        return _describe_topology(contents, context)
    if isinstance(contents, Table) and (columns := edge_columns(contents, context)):
        kind = _table_kind(columns, context)
        if kind == "topology":
            return _describe_topology(read_edge_list(columns, context), context)
        if kind == "flows" and (columns := flow_columns(contents, context)):
            return _describe_flow_table(columns, context)
    return _describe_topology(read_topology(path, context), context) if wired else None
