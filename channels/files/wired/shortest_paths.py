"""Shortest paths for many pairs of nodes, with one search for each source."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from heapq import heappop, heappush
from itertools import count

Pair = tuple[str, str]  # The ids of two nodes: from, and to.
_NO_NODE = -1


def _predecessors(
    links: list[list[tuple[int, float]]], source: int, targets: set[int]
) -> list[int]:
    """Run Dijkstra's search until it has reached all `targets`, and return each predecessor.

    `links[node]` lists a node's (neighbour, length). The source has no predecessor, and nor has a
    node that was not reached.
    """
    distances = [math.inf] * len(links)
    distances[source] = 0.0
    predecessors = [_NO_NODE] * len(links)
    arrivals = count(1)  # Of equally distant nodes, the one that was found first is taken first.
    frontier = [(0.0, 0, source)]
    targets_left = len(targets)
    while frontier and targets_left:
        distance, _, node = heappop(frontier)
        if distance > distances[node]:
            continue
        if node in targets:
            targets_left -= 1
        for neighbour, length in links[node]:
            further = distance + length
            if further < distances[neighbour]:
                distances[neighbour] = further
                predecessors[neighbour] = node
                heappush(frontier, (further, next(arrivals), neighbour))
    return predecessors


def shortest_paths(
    neighbours: Mapping[str, Mapping[str, Mapping[str, float]]], pairs: Iterable[Pair]
) -> dict[Pair, list[str]]:
    """Return the nodes on the shortest path of each pair that has one.

    A link's length is `neighbours[start][end]["length"]`. Of equally short paths, the first one
    found stays, so the order of the links decides.
    """
    names = list(neighbours)
    numbers = {name: number for number, name in enumerate(names)}
    links = [
        [(numbers[end], link["length"]) for end, link in neighbours[start].items()]
        for start in names
    ]
    targets_by_source: dict[int, set[int]] = defaultdict(set)
    for start, end in pairs:
        if start in numbers and end in numbers:
            targets_by_source[numbers[start]].add(numbers[end])
    paths = {}
    for source, targets in targets_by_source.items():
        predecessors = _predecessors(links, source, targets)
        for target in targets:
            path = [target]
            while predecessors[path[-1]] != _NO_NODE:
                path.append(predecessors[path[-1]])
            if path[-1] == source:
                paths[names[source], names[target]] = [names[node] for node in reversed(path)]
    return paths
