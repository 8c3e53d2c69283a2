"""Turning the links that a file lists into a capacity in each direction between two nodes.

A `Topology` is the file as it was parsed. *Twins* are links between the same two nodes that are
listed from opposite ends, as a-b and b-a. The `ReadContext` holds the scenario's keys, and gathers
`notes` on how the file was read. `chose`, `doubt` and `unused` record a choice, a warning and an
unread part for the run's report.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from ....core.errors import InputError, counted
from ..remarks import AmbiguityError, chose, doubt, unused
from .attributes import LinkAttributes, link_name
from .context import ReadContext
from .shortest_paths import Pair
from .topology import Link, Topology

# A `channel.capacity` below this share of the file's least capacity is likely in another unit.
FAR_BELOW = 1e-4
_UNKNOWN = -1.0  # This stands for the capacity of a link that has none.

Neighbours = dict[str, dict[str, dict[str, float]]]  # [from][to]["capacity" or "length"]


@dataclass(frozen=True)
class Graph:
    """A wired network on which flows can be routed."""

    neighbours: Neighbours
    one_way: int  # The number of one-way links.
    two_way: int
    capacities: list[float]  # The capacities of the links that have one.
    unit: str

    @property
    def links_in_words(self) -> str:
        """The number of links, as in "2 one-way and 15 two-way links"."""
        counts = {"one-way": self.one_way, "two-way": self.two_way}
        kinds = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        return f"{kinds} link" if self.one_way + self.two_way == 1 else f"{kinds} links"


def _listed_both_ways(topology: Topology, links: list[Link]) -> bool:
    """Tell whether any link is also listed from its other end. All then count as one-way."""
    pairs = {(link.source, link.target) for link in links}
    listed_once = [link for link in links if (link.target, link.source) not in pairs]
    directed = len(listed_once) < len(links)
    chose("channel.directed", directed)
    if directed and listed_once:
        link = listed_once[0]
        doubt(
            f"{topology.path.name} lists some links both ways, so all are taken as one-way, "
            f"also {link.source[:40]}-{link.target[:40]}, which is listed once. Set "
            "channel.directed to true or false."
        )
    return directed


def _are_one_way(topology: Topology, links: list[Link], directed: bool | None) -> list[bool]:
    """Tell for each link whether it is one-way. `directed` is the key, and overrides the file."""
    if directed is not None:
        return [directed] * len(links)
    default = topology.directed
    if default is None and any(link.directed is None for link in links):
        # This also records the choice, and warns if only some links are listed both ways.
        default = _listed_both_ways(topology, links)
    return [bool(default) if link.directed is None else link.directed for link in links]


def _twins(links: dict[int, Link]) -> list[tuple[list[int], list[int]]]:
    """For each pair of nodes that is listed both ways, return the indices of each way's links."""
    listed: dict[Pair, list[int]] = defaultdict(list)
    for index, link in links.items():
        listed[link.source, link.target].append(index)
    twins = []
    for (source, target), forth in listed.items():
        back = listed.get((target, source))
        if back and forth[0] < back[0]:
            twins.append((forth, back))
    return twins


def _repeated_links(
    topology: Topology, two_way: dict[int, Link], capacities: list[float], directed: bool | None
) -> set[int]:
    """Return the indices of the two-way links that only list another again, from its other end.

    A table's rows a-b and b-a are one link. In a format that has parallel links they are two,
    unless the whole network is listed in that way.

    `two_way` has the links by their index, and `capacities` is indexed alike. `directed` is
    `channel.directed`. `topology.parallel` says whether the file takes a-b and b-a for two links,
    and is None if it leaves that open.
    """
    twins = _twins(two_way)
    is_undirected = topology.directed is False
    if not twins or (is_undirected and topology.parallel):
        return set()

    unequal = [
        forth[0]
        for forth, back in twins
        if Counter(capacities[i] for i in forth) != Counter(capacities[i] for i in back)
    ]
    may_be_parallel = is_undirected and topology.parallel is None
    if may_be_parallel:
        all_have_twins = sum(len(forth) + len(back) for forth, back in twins) == len(two_way)
        are_repeats = all_have_twins and not unequal and len(twins) > 1
        if all_have_twins and directed is None:
            _doubt_twins(topology, are_repeats)
        if not are_repeats:
            return set()
    if unequal:
        raise AmbiguityError(
            f"{link_name(topology, two_way[unequal[0]])}: is listed both ways with different "
            "capacities. Set channel.directed = true if each is one direction, or list parallel "
            "links from the same end.",
            "channel.directed",
            [True],
        )
    return {index for _, back in twins for index in back}


def _doubt_twins(topology: Topology, are_repeats: bool) -> None:
    """Warn that every link is listed both ways, and say whether the two count once or add up."""
    taken = "one link, with its capacity once" if are_repeats else "parallel links, which add up"
    doubt(
        f"{topology.path.name} lists every link both ways, and the two are taken as {taken}. Set "
        "channel.directed = true if each entry is one direction, or false to keep this."
    )


class _FilledCapacities(NamedTuple):
    """The capacities from the file, with `channel.capacity` in the gaps."""

    values: list[float]  # One for each link, which is _UNKNOWN if neither gives any.
    unit: str
    filled: int  # How many come from `channel.capacity`, if the others come from the file.


def _capacities(
    attributes: LinkAttributes, links: list[Link], default: float | None, needs_capacities: bool
) -> _FilledCapacities:
    """Read each link's capacity. `default` is the value of `channel.capacity`.

    The values are in the file's common unit. A link that has none from either is refused if
    `needs_capacities`.
    """
    path = attributes.topology.path
    values, unit = attributes.capacities(links)
    positive = [value for value in values if value]
    if not positive:  # Some files give 0 for every link, to say that they have no capacities.
        values = [None] * len(links)
    missing = values.count(None)
    if default is None:
        if missing and needs_capacities:
            raise attributes.no_capacity(links[values.index(None)], unit, bool(positive))
    elif not missing:
        raise InputError(f"channel.capacity: every link in {path} has its own. Remove the key.")
    elif positive and unit and default < FAR_BELOW * min(positive):
        doubt(
            f"channel.capacity is {default:g}, and the least in {path.name} is {min(positive):g}. "
            f"Give it in the file's unit, {unit}."
        )
    filled = [(default or _UNKNOWN) if value is None else value for value in values]
    return _FilledCapacities(filled, unit, missing if positive and default else 0)


def _unlinked_nodes(topology: Topology) -> Neighbours:
    """Return every node with no neighbours yet, and check that the links end at these nodes."""
    nodes = topology.nodes or [end for link in topology.links for end in (link.source, link.target)]
    neighbours: Neighbours = {node: {} for node in nodes}
    for link in topology.links:
        if link.source not in neighbours or link.target not in neighbours:
            raise InputError(
                f"{link_name(topology, link)}: ends at a node that is not listed. Add it."
            )
    return neighbours


def _remark_left_out(topology: Topology, links: list[Link], live: list[Link], nodes: int) -> None:
    """Report what carries no traffic. `links` lacks the self-loops, and `live` also capacity 0."""
    if self_loops := len(topology.links) - len(links):
        unused(topology.path, counted(self_loops, "self-loop"))
    if dead := len(links) - len(live):
        unused(topology.path, f"{counted(dead, 'link')} of capacity 0")
    if isolated := nodes - len({end for link in live for end in (link.source, link.target)}):
        unused(topology.path, f"{counted(isolated, 'node')} without links")
    for what in topology.unused:
        unused(topology.path, what)


def _notes(capacities: _FilledCapacities, repeated: int, parallel: int) -> list[str]:
    """Say how the links were read, for the run's account of its files.

    `repeated` counts the links that only list another from its other end, and `parallel` those that
    were added to another.
    """
    notes = []
    if capacities.unit:
        notes.append(f"capacities in {capacities.unit}")
    if capacities.filled:
        notes.append(f"channel.capacity on {counted(capacities.filled, 'link')}")
    if repeated:
        notes.append(f"{counted(repeated, 'link')} listed both ways and counted once")
    if parallel:
        notes.append(f"{counted(parallel, 'parallel link')} added")
    return notes


def build_graph(topology: Topology, context: ReadContext, needs_capacities: bool = True) -> Graph:
    """Join a file's links into a graph. A link may lack a capacity unless `needs_capacities`.

    A two-way link has its full capacity in each direction. Parallel links add up their capacities,
    and have the length of the shortest.
    """
    settings = context.settings
    neighbours = _unlinked_nodes(topology)
    links = [link for link in topology.links if link.source != link.target]
    if not links:
        raise InputError(
            f"{topology.path}: has no link between two nodes. Give a topology in channel.file."
        )
    attributes = LinkAttributes(topology, context)
    capacities = _capacities(attributes, links, settings.capacity, needs_capacities)
    is_one_way = _are_one_way(topology, links, settings.directed)
    two_way = {index: link for index, link in enumerate(links) if not is_one_way[index]}
    repeated = _repeated_links(topology, two_way, capacities.values, settings.directed)
    live = {index: link for index, link in enumerate(links) if capacities.values[index]}
    lengths = attributes.lengths(list(live.values()))

    parallel = 0
    for (index, link), length in zip(live.items(), lengths, strict=True):
        is_new = index not in repeated
        if is_new and link.target in neighbours[link.source]:
            parallel += 1
        directions = [(link.source, link.target)]
        if not is_one_way[index]:
            directions.append((link.target, link.source))
        for start, end in directions:
            hop = neighbours[start].setdefault(end, {"capacity": 0.0, "length": length})
            hop["length"] = min(hop["length"], length)
            if is_new:
                hop["capacity"] += capacities.values[index]

    _remark_left_out(topology, links, list(live.values()), len(neighbours))
    attributes.remark_unused()
    context.notes += _notes(capacities, len(repeated), parallel)
    kept = [index for index in live if index not in repeated]
    one_way = sum(is_one_way[index] for index in kept)
    known = [capacities.values[index] for index in kept if capacities.values[index] > 0]
    return Graph(neighbours, one_way, len(kept) - one_way, known, capacities.unit)
