"""A radio network's channels, and those of them that leave a batch of transmitters.

The users are the transmitters, and a batch is a group of them that are computed together. One
link's channel is [carrier] power gains, or [(carrier,) rx antenna, tx antenna] complex
coefficients. A dense network holds a link from every transmitter to every receiver, and a sparse
one lists its links.

A terminal is the end of a link that is no station: a receiver on a downlink, and a transmitter on
an uplink. A stack is many trials, which are draws of a network, computed together.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ...core.arrays import Array, Rows, flat
from ...core.errors import counted
from ...core.streams import Trials
from ..signaling.routes import Pairs
from .fading import Undrawn
from .layouts import ChannelLayout
from .propagation import Propagation


@dataclass(frozen=True)
class Outgoing:
    """The channels that leave a batch of transmitters, their direct ones included."""

    users: Array  # [batch]: the transmitters' numbers in the network
    receivers: int  # This is their number in the whole network.
    values: Array  # [batch, receiver, *channel], or [link, *channel] if sparse
    targets: Array | None = None  # [link], if sparse: its receiver
    starts: Array | None = None  # [batch + 1], if sparse: where each transmitter's links begin
    is_stack: bool = False  # Then dense `values` have a further first axis, of trials.

    def by_user(self) -> list[Array]:
        """The values of each transmitter, as [receiver, *channel] or [its links, *channel].

        Those of a stack go trial by trial.
        """
        if self.is_stack:
            return list(flat(self.values))
        if self.starts is None:
            return list(self.values)
        return np.split(self.values, self.starts[1:-1])

    def ends(self) -> tuple[Array, Array]:
        """Each link's transmitter and receiver. They broadcast to [batch, receiver] or [link]."""
        if self.starts is None or self.targets is None:
            return self.users[:, None], np.arange(self.receivers)[None]
        return np.repeat(self.users, np.diff(self.starts)), self.targets

    def with_values(self, values: Array) -> "Outgoing":
        return replace(self, values=values)

    def stacked(self, values: Array) -> "Outgoing":
        """The same links in many trials, with `values` [trial, batch, receiver, *channel]."""
        return replace(self, values=values, is_stack=True)


@dataclass(frozen=True)
class Network:
    """All channels of a radio network, with what is known about its nodes.

    Receiver i belongs to transmitter i, unless `cell` or `receiver_of` says otherwise.

    Attributes:
        values: The channels [rx, tx, *axes], or [link, *axes] in a sparse network.
        axes: The names of the axes of one link's channel.
        links: In a sparse network, each link's (tx, rx) as [link, 2]. They are sorted, and every
            direct link is present.
        cell: [rx], the transmitter that serves each receiver. One may serve several.
        receiver_of: [tx], the receiver that decodes each transmitter. Several may share one.
        transmitters: Their positions [tx, 2] in metres.
        receivers: Their positions [rx, 2] in metres.
        series: Recorded channels [time, *values.shape], whose mean is `values`.
        origin: Where the channels came from and how they were read, for the screen and the record.
        large_scale: From a built-in model, the power gains before fading, [rx, tx] or [link].
        taps: From a model with filters, an array like `values` with taps in place of carriers.
        propagation: From a built-in model, the laws that the channels were drawn from.
        receive_antennas: [rx], each receiver's antennas, or None if all have equally many. Where
            they differ, the matrices are padded with zeros to the largest.
        transmit_antennas: [tx], the same for the transmitters.
    """

    values: Array
    axes: tuple[str, ...]
    links: Array | None = None
    cell: Array | None = None
    receiver_of: Array | None = None
    transmitters: Array | None = None
    receivers: Array | None = None
    series: Array | None = None
    origin: str = ""
    large_scale: Array | None = None
    taps: Array | None = None
    propagation: Propagation = field(default_factory=Propagation)
    receive_antennas: Array | None = None
    transmit_antennas: Array | None = None

    # Sizes

    @property
    def users(self) -> int:
        """The number of transmitters."""
        return self.values.shape[1] if self.links is None else int(self.links[-1, 0]) + 1

    @property
    def receiver_count(self) -> int:
        return len(self.values) if self.links is None else self.users

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of one link's channel."""
        return tuple(self.values.shape[-len(self.axes) :])

    def size(self, axis: str) -> int:
        """The length of "carrier", "rx_antenna" or "tx_antenna". An absent axis has length 1."""
        return self.channel_shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def holds_matrices(self) -> bool:
        """Whether the values are coefficients h, and not power gains |h|²."""
        return "rx_antenna" in self.axes

    @property
    def size_in_words(self) -> str:
        """A phrase such as "10 users, 64 carriers, 2x4 antennas"."""
        phrases = [counted(self.users, "user")]
        if "carrier" in self.axes:
            phrases.append(counted(self.channel_shape[0], "carrier"))
        if self.holds_matrices:
            rows, columns = self.channel_shape[-2:]
            bound = "up to " if self.unequal_antennas else ""
            phrases.append(f"{bound}{rows}x{columns} antennas")
        return ", ".join(phrases)

    # Fading that is drawn on demand

    @property
    def is_undrawn(self) -> bool:
        """Whether `values` is an `Undrawn`, which draws a large sparse network's fading on demand.

        It has the array's shape, and slices of it are true arrays.
        """
        return isinstance(self.values, Undrawn)

    def drawn(self) -> "Network":
        """The network whose `values` is a true array."""
        return replace(self, values=np.asarray(self.values)) if self.is_undrawn else self

    def values_of(self, links: Array) -> Array:
        """The channels of these links of a sparse network. Undrawn ones stay undrawn."""
        values = cast(Array | Undrawn, self.values)
        if isinstance(values, Undrawn):
            return cast(Array, values.of(links))
        return values[links]

    # The channels that leave some transmitters

    def outgoing(self, rows: slice, values: Array | None = None) -> Outgoing:
        """The channels that leave the transmitters `rows`.

        They are taken from `values` if that is given, which has links as `self.values` does.
        """
        if values is None:
            values = self.values
        users = np.arange(self.users)[rows]
        if self.links is None:
            return Outgoing(users, len(values), values[:, rows].swapaxes(0, 1))
        starts = np.searchsorted(self.links[:, 0], np.append(users, users[-1] + 1))
        leaving = slice(starts[0], starts[-1])
        targets = self.links[leaving, 1]
        return Outgoing(users, self.users, values[leaving], targets, starts - starts[0])

    def outgoing_power(self, rows: slice) -> Array:
        """The mean power gain of each link that leaves `rows`, to broadcast with its channel."""
        power = self.mean_gains if self.large_scale is None else self.large_scale
        return self.outgoing(rows, power.reshape(power.shape + (1,) * len(self.axes))).values

    # Who reaches whom, and how strongly

    def own_links(self) -> Array:
        """A mask [rx, tx] or [link] of the links that carry a signal that their receiver wants."""
        if self.links is not None:
            return np.asarray(self.links[:, 0] == self.links[:, 1])
        receivers = np.arange(len(self.values))
        if self.receiver_of is not None:
            return np.asarray(receivers[:, None] == self.receiver_of)
        serving = receivers if self.cell is None else self.cell
        return np.asarray(serving[:, None] == np.arange(self.users))

    @cached_property
    def mean_gains(self) -> Array:
        """Each link's power gain [rx, tx] or [link], averaged over carriers, antennas and time."""
        if self.is_undrawn:
            return cast(Undrawn, self.values).mean_gains()
        snapshots = self.values[None] if self.series is None else self.series
        return np.asarray(self.mean_gains_of(snapshots).mean(0))

    def mean_gains_of(self, draws: Array) -> Array:
        """The links' mean power gains [draw, *link] in `draws`, each shaped like `values`."""
        entries = draws.reshape(*draws.shape[: -len(self.axes)], -1)  # [draw, *link, entry]
        entry_count: Array | int = entries.shape[-1]
        if not self.holds_matrices:
            if entry_count == 1:
                return entries[..., 0]
            return np.asarray(np.einsum("...k->...", entries) / entry_count)
        if self.unequal_antennas:
            rows, columns = self._antennas_at(*self._receiver_and_transmitter_of_links())
            entry_count = np.maximum(rows * columns, 1) * self.size("carrier")
        return np.asarray(np.vecdot(entries, entries).real / entry_count)

    def direct_and_cross(self) -> tuple[Array, Array]:
        """The mean power gains of each terminal's or user's own link in order, and of the rest.

        Both are flat arrays of linear gains.
        """
        is_own = self.own_links()
        if self.receiver_of is not None:
            return self.mean_gains.T[is_own.T], self.mean_gains[~is_own]
        return self.mean_gains[is_own], self.mean_gains[~is_own]

    def interferers(self) -> tuple[Pairs, Array]:
        """The pairs of users in which one disturbs the other, and the mean gain [pair] of each.

        The one that disturbs is the pair's listener, since it needs the other's prices.
        """
        if self.links is not None:
            is_cross = ~self.own_links()
            return Pairs(*self.links[is_cross].T), self.mean_gains[is_cross]
        gains = self.between_users(self.mean_gains)
        np.fill_diagonal(gains, 0)
        listeners, senders = gains.nonzero()
        return Pairs(listeners, senders), gains[listeners, senders]

    def between_users(self, gains: Array) -> Array:
        """From gains [..., rx, tx] to how much one user disturbs another, [..., one, other].

        Entry [i, j] is the gain from transmitter i to the receiver of user j. On a downlink the
        cells must be equally large and in order, as `padded_cells` makes them.
        """
        if self.receiver_of is not None:
            # A user is disturbed at the receiver that decodes it.
            return gains[..., self.receiver_of, :].swapaxes(-1, -2)
        # A user is disturbed as much as its most exposed terminal is.
        by_cell = gains.reshape(*gains.shape[:-2], self.users, -1, self.users)
        return np.asarray(by_cell.max(-2).swapaxes(-1, -2))

    # Unequal numbers of antennas

    @property
    def unequal_antennas(self) -> bool:
        return self.receive_antennas is not None or self.transmit_antennas is not None

    def unpadded_entries(self) -> Array:
        """A mask of the matrices' entries that are no padding, to broadcast with `values`."""
        return self._unpadded_entries(*self._receiver_and_transmitter_of_links())

    def outgoing_unpadded_entries(self, rows: slice) -> Array | None:
        """`unpadded_entries` for the channels that leave `rows`, or None if nothing is padded."""
        if not self.unequal_antennas:
            return None
        tx, rx = self.outgoing(rows).ends()
        return self._unpadded_entries(rx, tx)

    def trimmed(self) -> "Network":
        """The network with zeros beyond each end's antennas, in matrices no larger than needed."""
        if not self.unequal_antennas:
            return self
        rows, columns = self._antennas_at(np.arange(self.receiver_count), np.arange(self.users))
        needed = (..., slice(rows.max()), slice(columns.max()))
        is_unpadded = self.unpadded_entries()[needed]

        def trim(matrices: Array) -> Array:
            return np.where(is_unpadded, matrices[needed], 0)

        return replace(
            self,
            values=trim(self.values),
            series=None if self.series is None else trim(self.series),
            taps=None if self.taps is None else trim(self.taps),
            receive_antennas=rows if np.ptp(rows) else None,
            transmit_antennas=columns if np.ptp(columns) else None,
        )

    def _receiver_and_transmitter_of_links(self) -> tuple[Array, Array]:
        """Two arrays of indices that broadcast to [rx, tx] or [link]."""
        if self.links is None:
            return np.arange(self.receiver_count)[:, None], np.arange(self.users)
        return self.links[:, 1], self.links[:, 0]

    def _antennas_at(self, rx: Array, tx: Array) -> tuple[Array, Array]:
        """The numbers of antennas at these receivers, and at these transmitters."""
        if self.receive_antennas is None:
            at_receivers = np.full(rx.shape, self.size("rx_antenna"))
        else:
            at_receivers = self.receive_antennas[rx]
        if self.transmit_antennas is None:
            at_transmitters = np.full(tx.shape, self.size("tx_antenna"))
        else:
            at_transmitters = self.transmit_antennas[tx]
        return at_receivers, at_transmitters

    def _unpadded_entries(self, rx: Array, tx: Array) -> Array:
        """A mask of the entries that are no padding, in the matrices of the links from tx to rx."""
        rows, columns = self._antennas_at(rx, tx)
        add_channel_axes = (..., *[None] * len(self.axes))
        row_exists = np.arange(self.size("rx_antenna"))[:, None] < rows[add_channel_axes]
        column_exists = np.arange(self.size("tx_antenna")) < columns[add_channel_axes]
        return np.asarray(row_exists & column_exists)

    # Networks that are made from this one

    def serving(self, cell: Array | None, layout: ChannelLayout) -> "Network":
        """The network in which `cell` gives each terminal's station.

        The station receives on an uplink, and otherwise it transmits.
        """
        if layout.is_uplink:
            return replace(self, receiver_of=cell)
        return replace(self, cell=cell)

    def placed(self, transmitters: Array, receivers: Array) -> "Network":
        """The network with these positions in metres. Heights are dropped, as the map has none."""
        return replace(self, transmitters=transmitters[:, :2], receivers=receivers[:, :2])

    def between(self, receivers: Rows, transmitters: Rows) -> "Network":
        """The part of a dense network between these receivers and these transmitters."""

        def taken(array: Array | None, rows: Rows) -> Array | None:
            return None if array is None else array[rows]

        part = replace(
            self._with_links_rearranged(lambda values: values[receivers][:, transmitters]),
            receivers=taken(self.receivers, receivers),
            transmitters=taken(self.transmitters, transmitters),
            receive_antennas=taken(self.receive_antennas, receivers),
            transmit_antennas=taken(self.transmit_antennas, transmitters),
        )
        return part.trimmed()

    def first(self, users: int) -> "Network":
        """The part of a dense network between its first so many receivers and transmitters."""
        return self.between(slice(users), slice(users))

    def uplink(self) -> "Network":
        """The reciprocal of a model's downlink: its terminals transmit, and its stations listen."""
        assert self.large_scale is not None
        return replace(
            self,
            values=np.ascontiguousarray(self.values.swapaxes(0, 1).swapaxes(-1, -2)),
            large_scale=self.large_scale.T,
            cell=None,
            receiver_of=self.cell,
            transmitters=self.receivers,
            receivers=self.transmitters,
        )

    def sparse(self) -> "Network":
        """A dense network as a sparse one, with its direct links and the others that are not 0."""
        is_kept = (self.mean_gains > 0) | np.eye(self.users, dtype=bool)
        tx, rx = is_kept.T.nonzero()
        listed = self._with_links_rearranged(lambda values: values[rx, tx])
        return replace(listed, links=np.stack([tx, rx], 1))

    def dense(self) -> "Network":
        """A sparse network as a dense one, with zeros for the links that it lacks."""
        assert self.links is not None
        tx, rx = self.links.T

        def as_table(values: Array) -> Array:
            table = np.zeros((self.users, self.users, *values.shape[1:]), values.dtype)
            table[rx, tx] = values
            return table

        return replace(self._with_links_rearranged(as_table), links=None)

    def padded_cells(self) -> tuple["Network", Array]:
        """The downlink with equally many receivers in each cell, and each terminal's index there.

        The receivers are ordered by cell, and those that only fill a cell up have zero channels.
        """
        assert self.cell is not None
        cell_sizes = np.bincount(self.cell)
        padded_size = cell_sizes.max()
        in_earlier_cells = cell_sizes.cumsum() - cell_sizes
        rank_in_network = np.argsort(np.argsort(self.cell, kind="stable"))
        rank_in_cell = rank_in_network - in_earlier_cells[self.cell]
        places = self.cell * padded_size + rank_in_cell

        def padded(by_terminal: Array) -> Array:
            table = np.zeros((self.users * padded_size, *by_terminal.shape[1:]), by_terminal.dtype)
            table[places] = by_terminal
            return table

        antennas = None if self.receive_antennas is None else padded(self.receive_antennas)
        return replace(self._with_links_rearranged(padded), receive_antennas=antennas), places

    def _with_links_rearranged(self, rearrange: Callable[[Array], Array]) -> "Network":
        """Apply a function to every array whose leading axes are the links: [rx, tx] or [link]."""
        series = None
        if self.series is not None:
            series = np.stack([rearrange(snapshot) for snapshot in self.series])
        return replace(
            self,
            values=rearrange(self.values),
            series=series,
            large_scale=None if self.large_scale is None else rearrange(self.large_scale),
            taps=None if self.taps is None else rearrange(self.taps),
        )


class TrialNetworks(NamedTuple):
    """The dense networks of the trials of a stack. All have the same antennas and cells."""

    trials: Trials
    values: Array  # [trial, rx, tx, *channel]
    network_at: Callable[[int], Network]  # It gives the whole network at a place in the stack.
