"""A radio network's channels, and those of them that leave a batch of transmitters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from ...core.arrays import Array, Rows
from ...core.errors import counted
from ..signaling.routes import Pairs
from .fading import Undrawn
from .layouts import ChannelLayout
from .propagation import Propagation


@dataclass(frozen=True)
class Outgoing:
    """The channels that leave some transmitters, their direct ones included.

    One channel is [carrier] power gains, or [(carrier,) rx antenna, tx antenna] coefficients.
    """

    users: Array  # [batch]
    receivers: int
    values: Array  # [batch, receiver, *channel], or [links, *channel] if sparse
    targets: Array | None = None  # sparse: each link's receiver
    starts: Array | None = None  # sparse: [batch + 1], where each transmitter's links begin

    def by_user(self) -> list[Array]:
        if self.starts is None:
            return list(self.values)
        return np.split(self.values, self.starts[1:-1])

    def ends(self) -> tuple[Array, Array]:
        """Each link's transmitter and receiver. They broadcast to [batch, receiver] or [links]."""
        if self.starts is None or self.targets is None:
            return self.users[:, None], np.arange(self.receivers)
        return np.repeat(self.users, np.diff(self.starts)), self.targets

    def with_values(self, values: Array) -> "Outgoing":
        return replace(self, values=values)


@dataclass(frozen=True)
class Network:
    """Dense channels [rx, tx, *axes], or sparse ones [links, *axes] with their `links`.

    Receiver i belongs to transmitter i, unless `cell` or `receiver_of` says otherwise.
    """

    values: Array
    axes: tuple[str, ...]  # of one link's channel
    links: Array | None = None  # [links, 2]: (tx, rx), sorted, with every direct link present
    cell: Array | None = None  # [rx]: the transmitter that serves it, which may serve several
    receiver_of: Array | None = None  # [tx]: the receiver that decodes it, which may be shared
    transmitters: Array | None = None  # [tx, 2] positions in metres
    receivers: Array | None = None  # [rx, 2]
    series: Array | None = None  # [time, *values.shape]: recorded channels, whose mean is `values`
    origin: str = ""  # where it came from and how it was read, for the screen and the record
    # A built-in model also tells what it drew from.
    large_scale: Array | None = None  # [rx, tx] or [links]: the power gains before fading
    taps: Array | None = None  # like `values`, with the filters' taps in place of the carriers
    propagation: Propagation = field(default_factory=Propagation)
    # None where all are equal. Otherwise the matrices are padded with zeros to the largest.
    receive_antennas: Array | None = None  # [rx]
    transmit_antennas: Array | None = None  # [tx]

    @property
    def users(self) -> int:
        return self.values.shape[1] if self.links is None else int(self.links[-1, 0]) + 1

    @property
    def receiver_count(self) -> int:
        return len(self.values) if self.links is None else self.users

    @property
    def unequal_antennas(self) -> bool:
        return self.receive_antennas is not None or self.transmit_antennas is not None

    @property
    def channel_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[-len(self.axes) :])

    def size(self, axis: str) -> int:
        """Of "carrier", "rx_antenna" or "tx_antenna"; 1 where the channels lack that axis."""
        return self.channel_shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def holds_matrices(self) -> bool:
        """Whether the values are coefficients h, and not power gains |h|²."""
        return "rx_antenna" in self.axes

    @property
    def is_undrawn(self) -> bool:
        """Whether `values` only stands for the array: see `Undrawn`. Slices of it are arrays."""
        return isinstance(self.values, Undrawn)

    def drawn(self) -> "Network":
        return replace(self, values=np.asarray(self.values)) if self.is_undrawn else self

    def values_of(self, links: Array) -> Array:
        """Undrawn ones stay so."""
        values = cast(Array | Undrawn, self.values)
        return cast(Array, values.of(links) if isinstance(values, Undrawn) else values[links])

    def own_links(self) -> Array:
        """Which links carry a signal that their receiver wants: [rx, tx] or [links]."""
        if self.links is not None:
            return np.asarray(self.links[:, 0] == self.links[:, 1])
        receivers = np.arange(len(self.values))
        if self.receiver_of is not None:
            return np.asarray(receivers[:, None] == self.receiver_of)
        serving = receivers if self.cell is None else self.cell
        return np.asarray(serving[:, None] == np.arange(self.users))

    def _antennas_of(self, rx: Array, tx: Array) -> tuple[Array, Array]:
        """The counts at these receivers and these transmitters."""
        receive, transmit = self.receive_antennas, self.transmit_antennas
        return (
            np.full(rx.shape, self.size("rx_antenna")) if receive is None else receive[rx],
            np.full(tx.shape, self.size("tx_antenna")) if transmit is None else transmit[tx],
        )

    def _ends(self) -> tuple[Array, Array]:
        """Each link's receiver and transmitter. They broadcast to [rx, tx] or [links]."""
        if self.links is None:
            return np.arange(self.receiver_count)[:, None], np.arange(self.users)
        return self.links[:, 1], self.links[:, 0]

    def _real_between(self, rx: Array, tx: Array) -> Array:
        wide = (..., *[None] * len(self.axes))
        rows, columns = self._antennas_of(rx, tx)
        real_rows = np.arange(self.size("rx_antenna"))[:, None] < rows[wide]
        return np.asarray(real_rows & (np.arange(self.size("tx_antenna")) < columns[wide]))

    def real_entries(self) -> Array:
        """Which entries of matrices are no padding, to broadcast with `values`."""
        return self._real_between(*self._ends())

    def outgoing_real_entries(self, rows: slice) -> Array | None:
        """The same for the channels that leave these transmitters. None without padding."""
        if not self.unequal_antennas:
            return None
        tx, rx = self.outgoing(rows).ends()
        return self._real_between(rx, tx)

    def trimmed(self) -> "Network":
        """With zeros beyond each end's antennas, and matrices no larger than they need."""
        if not self.unequal_antennas:
            return self
        rx, tx = self._antennas_of(np.arange(self.receiver_count), np.arange(self.users))
        kept = (..., slice(rx.max()), slice(tx.max()))
        real = self.real_entries()[kept]
        series, taps = (
            None if a is None else np.where(real, a[kept], 0) for a in (self.series, self.taps)
        )
        return replace(
            self,
            values=np.where(real, self.values[kept], 0),
            series=series,
            taps=taps,
            receive_antennas=rx if np.ptp(rx) else None,
            transmit_antennas=tx if np.ptp(tx) else None,
        )

    def serving(self, cell: Array | None, layout: ChannelLayout) -> "Network":
        """With each terminal's station, which receives on an uplink and otherwise transmits."""
        return replace(self, receiver_of=cell) if layout.is_uplink else replace(self, cell=cell)

    def placed(self, transmitters: Array, receivers: Array) -> "Network":
        """With positions for the map, which has no heights."""
        return replace(self, transmitters=transmitters[:, :2], receivers=receivers[:, :2])

    def outgoing(self, rows: slice, values: Array | None = None) -> Outgoing:
        """The channels that leave these transmitters, from `values` if that is given."""
        values = self.values if values is None else values
        users = np.arange(self.users)[rows]
        if self.links is None:
            return Outgoing(users, len(values), values[:, rows].swapaxes(0, 1))
        starts = np.searchsorted(self.links[:, 0], np.append(users, users[-1] + 1))
        own = slice(starts[0], starts[-1])
        return Outgoing(users, self.users, values[own], self.links[own, 1], starts - starts[0])

    def outgoing_power(self, rows: slice) -> Array:
        """The mean power gain of each link that leaves these, to broadcast with its channel."""
        power = self.mean_gains if self.large_scale is None else self.large_scale
        return self.outgoing(rows, power.reshape(power.shape + (1,) * len(self.axes))).values

    @cached_property
    def mean_gains(self) -> Array:
        """Each link's power gain, averaged over carriers or antenna pairs: [rx, tx] or [links]."""
        if self.is_undrawn:
            return cast(Undrawn, self.values).mean_gains()
        draws = self.values[None] if self.series is None else self.series
        flat = draws.reshape(*draws.shape[: -len(self.axes)], -1)
        if not self.holds_matrices:
            return np.asarray(np.einsum("t...k->...", flat) / (len(flat) * flat.shape[-1]))
        entries: Array | int = flat.shape[-1]
        if self.unequal_antennas:
            rows, columns = self._antennas_of(*self._ends())
            entries = np.maximum(rows * columns, 1) * self.size("carrier")
        return np.asarray(np.vecdot(flat, flat).real.mean(0) / entries)

    def interferers(self) -> tuple[Pairs, Array]:
        """Each transmitter with the other users that it reaches, and the mean gain to them."""
        gains = self.mean_gains
        if self.links is not None:
            cross = ~self.own_links()
            return Pairs(*self.links[cross].T), gains[cross]
        if self.receiver_of is not None:  # a user is reached where it is decoded
            gains = gains[self.receiver_of].T
        else:
            gains = gains.reshape(self.users, -1, self.users).max(1).T  # its most exposed terminal
        np.fill_diagonal(gains, 0)
        listeners, senders = gains.nonzero()
        return Pairs(listeners, senders), gains[listeners, senders]

    def _mapped(self, change: Callable[[Array], Array]) -> "Network":
        series = None if self.series is None else np.stack([change(one) for one in self.series])
        large_scale, taps = (
            None if a is None else change(a) for a in (self.large_scale, self.taps)
        )
        values = change(self.values)
        return replace(self, values=values, series=series, large_scale=large_scale, taps=taps)

    def between(self, receivers: Rows, transmitters: Rows) -> "Network":
        """A dense network's channels between these ends."""

        def taken(array: Array | None, rows: Rows) -> Array | None:
            return None if array is None else array[rows]

        return replace(
            self._mapped(lambda values: values[receivers][:, transmitters]),
            receivers=taken(self.receivers, receivers),
            transmitters=taken(self.transmitters, transmitters),
            receive_antennas=taken(self.receive_antennas, receivers),
            transmit_antennas=taken(self.transmit_antennas, transmitters),
        ).trimmed()

    def first(self, users: int) -> "Network":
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
        present = self.mean_gains > 0
        tx, rx = (present | np.eye(self.users, dtype=bool)).T.nonzero()
        return replace(self._mapped(lambda values: values[rx, tx]), links=np.stack([tx, rx], 1))

    def dense(self) -> "Network":
        assert self.links is not None
        tx, rx = self.links.T

        def filled(values: Array) -> Array:
            table = np.zeros((self.users, self.users, *values.shape[1:]), values.dtype)
            table[rx, tx] = values
            return table

        return replace(self._mapped(filled), links=None)

    def padded_cells(self) -> tuple["Network", Array]:
        """The network with equally many receivers in each cell, and each terminal's place there."""
        assert self.cell is not None
        sizes = np.bincount(self.cell)
        rank = (
            np.argsort(np.argsort(self.cell, kind="stable")) - (sizes.cumsum() - sizes)[self.cell]
        )
        places = self.cell * sizes.max() + rank

        def padded(values: Array) -> Array:
            table = np.zeros((self.users * sizes.max(), *values.shape[1:]), values.dtype)
            table[places] = values
            return table

        counts = None if self.receive_antennas is None else padded(self.receive_antennas)
        return replace(self._mapped(padded), receive_antennas=counts), places

    @property
    def size_in_words(self) -> str:
        shape, sizes = self.channel_shape, [counted(self.users, "user")]
        sizes += [counted(shape[0], "carrier")] * ("carrier" in self.axes)
        if self.holds_matrices:
            sizes.append(f"{'up to ' * self.unequal_antennas}{shape[-2]}x{shape[-1]} antennas")
        return ", ".join(sizes)

    def direct_and_cross(self) -> tuple[Array, Array]:
        """Mean power gains: each terminal's or user's own link, in order, and all the others."""
        own = self.own_links()
        if self.receiver_of is not None:
            return self.mean_gains.T[own.T], self.mean_gains[~own]
        return self.mean_gains[own], self.mean_gains[~own]
