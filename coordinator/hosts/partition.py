"""Dividing a sparse network into regions of equal size, with few links between them.

A region's ghosts are the receivers in other regions that its transmitters reach. Its border is
those of its own users whose receivers another region reaches. The list of all borders has them one
region after another.

`network.links` [link, 2] lists the transmitter and the receiver of each channel, sorted by
transmitter.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...channels.radio.network import Network, Outgoing
from ...core.arrays import Array, ragged_rows


def _bisected(graph: csr_array, users: Array, parts: int) -> list[Array]:
    """Split `users`, who are the rows of a symmetric graph, into so many regions.

    A breadth-first order sweeps across the graph, so cutting it cuts only one front.
    """
    if parts == 1:
        return [users]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    first_parts = parts // 2
    cut = len(users) * first_parts // parts
    regions = []
    for rows, count in ((order[:cut], first_parts), (order[cut:], parts - first_parts)):
        # A half that is split no further never looks at its graph.
        subgraph = graph[rows][:, rows] if count > 1 else graph
        regions += _bisected(subgraph, users[rows], count)
    return regions


def divide(network: Network, parts: int) -> list[Array]:
    """Each region's users, in an order that keeps neighbours close in memory."""
    assert network.links is not None
    users = network.users
    tx, rx = network.links.T
    starts = np.searchsorted(tx, np.arange(users + 1))
    reaches = csr_array((np.ones(len(rx), bool), rx, starts), (users, users))
    return _bisected((reaches + reaches.T).tocsr(), np.arange(users), parts)


class Share(NamedTuple):
    """One region, as the coordinator knows it."""

    users: Array  # These are numbers in the whole network, like those of the ghosts.
    ghosts: Array
    border: Array  # These are rows of `users`.
    ghost_places: Array  # These are the places of the ghosts in the list of all borders.


class Partition:
    """The regions of a network, and where they touch.

    Attributes:
        starts: [user + 1], where each transmitter's links begin in the network's list of links.
        shares: One for each region.
        border_ends: [region], where each region's border ends in the list of all borders.
        back: [user], the index that puts the regions' concatenated rows in the order of the users.
    """

    def __init__(self, network: Network, regions: list[Array]) -> None:
        """`regions` holds the users of each region, as `divide` returns them."""
        assert network.links is not None
        self.network = network
        tx, rx = network.links.T
        self.starts = np.searchsorted(tx, np.arange(network.users + 1))

        region_of = np.zeros(network.users, int)
        for number, users in enumerate(regions):
            region_of[users] = number
        crosses = region_of[tx] != region_of[rx]
        reached = rx[crosses]
        reached_from = region_of[tx[crosses]]

        on_border = np.bincount(reached, minlength=network.users) > 0
        borders = [np.flatnonzero(on_border[users]) for users in regions]
        all_borders = np.concatenate(
            [users[border] for users, border in zip(regions, borders, strict=True)]
        )
        border_place = np.zeros(network.users, int)
        border_place[all_borders] = np.arange(len(all_borders))

        self.shares: list[Share] = []
        for number, (users, border) in enumerate(zip(regions, borders, strict=True)):
            ghosts = np.unique(reached[reached_from == number])
            self.shares.append(Share(users, ghosts, border, border_place[ghosts]))
        self.border_ends = np.cumsum([len(border) for border in borders])
        self.back = np.argsort(np.concatenate(regions))

    def outgoing(self, share: Share) -> Outgoing:
        """A region's channels. It numbers its own users from 0, and its ghosts after them."""
        network = self.network
        assert network.links is not None
        receivers = np.concatenate([share.users, share.ghosts])
        links, starts = ragged_rows(self.starts, share.users)
        number_in_region = np.zeros(network.users, np.int32)
        number_in_region[receivers] = np.arange(len(receivers))
        transmitters = np.arange(len(share.users))
        targets = number_in_region[network.links[links, 1]]
        return Outgoing(transmitters, len(receivers), network.values_of(links), targets, starts)
