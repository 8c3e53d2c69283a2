"""A radio network's channels, and the share of them that a batch of transmitters holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Array
from ..signaling.routes import Pairs


@dataclass(frozen=True)
class Share:
    """The channels that leave some transmitters, their direct ones included.

    One channel is [carrier] power gains, or an [rx antenna, tx antenna] matrix.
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

    def with_values(self, values: Array) -> "Share":
        return replace(self, values=values)


@dataclass(frozen=True)
class Network:
    """Dense channels [rx, tx, *channel], or sparse ones [links, *channel] with their `links`."""

    values: Array
    links: Array | None = None  # [links, 2]: (tx, rx), sorted, with every direct link present
    cell: Array | None = None  # [terminal]: the station that serves it
    transmitters: Array | None = None  # [tx, 2] positions in metres
    receivers: Array | None = None  # [rx, 2]
    series: Array | None = None  # [time, *values.shape]: recorded channels, whose mean is `values`
    origin: str = ""  # where it came from and how it was read, for the screen and the record

    @property
    def users(self) -> int:
        return self.values.shape[1] if self.links is None else int(self.links[-1, 0]) + 1

    @property
    def channel_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[2 if self.links is None else 1 :])

    def share(self, rows: slice, values: Array | None = None) -> Share:
        """The share of these transmitters, in `values` if that is given."""
        values = self.values if values is None else values
        users = np.arange(self.users)[rows]
        if self.links is None:
            return Share(users, len(values), values[:, rows].swapaxes(0, 1))
        starts = np.searchsorted(self.links[:, 0], np.append(users, users[-1] + 1))
        own = slice(starts[0], starts[-1])
        return Share(users, self.users, values[own], self.links[own, 1], starts - starts[0])

    @cached_property
    def mean_gains(self) -> Array:
        """Each link's power gain, averaged over carriers or antenna pairs: [rx, tx] or [links]."""
        draws = self.values[None] if self.series is None else self.series
        if len(self.channel_shape) == 1:
            return np.asarray(np.einsum("t...k->...", draws) / (len(draws) * draws.shape[-1]))
        flat = draws.reshape(*draws.shape[:-2], -1)
        return np.asarray(np.vecdot(flat, flat).real.mean(0) / flat.shape[-1])

    def interferers(self) -> tuple[Pairs, Array]:
        """Each transmitter with the other users that it reaches, and the mean gain to them."""
        gains = self.mean_gains
        if self.links is not None:
            cross = self.links[:, 0] != self.links[:, 1]
            return Pairs(*self.links[cross].T), gains[cross]
        users = self.users
        gains = gains.reshape(users, -1, users).max(1).T  # a station's most exposed terminal
        np.fill_diagonal(gains, 0)
        listeners, senders = gains.nonzero()
        return Pairs(listeners, senders), gains[listeners, senders]

    def _mapped(self, change: Callable[[Array], Array], **others: Any) -> "Network":
        series = None if self.series is None else np.stack([change(one) for one in self.series])
        return replace(self, values=change(self.values), series=series, **others)

    def first(self, users: int) -> "Network":
        """A dense network's first users."""
        places = {
            name: at[:users]
            for name in ("transmitters", "receivers")
            if (at := getattr(self, name)) is not None
        }
        return self._mapped(lambda values: values[:users, :users], **places)

    def sparse(self) -> "Network":
        present = self.mean_gains > 0
        tx, rx = (present | np.eye(self.users, dtype=bool)).T.nonzero()
        return self._mapped(lambda values: values[rx, tx], links=np.stack([tx, rx], 1))

    def dense(self) -> "Network":
        assert self.links is not None
        tx, rx = self.links.T

        def filled(values: Array) -> Array:
            table = np.zeros((self.users, self.users, *self.channel_shape), values.dtype)
            table[rx, tx] = values
            return table

        return self._mapped(filled, links=None)

    def padded_cells(self) -> tuple["Network", Array]:
        """The network with equally many receivers in each cell, and each terminal's place there."""
        assert self.cell is not None
        sizes = np.bincount(self.cell)
        rank = (
            np.argsort(np.argsort(self.cell, kind="stable")) - (sizes.cumsum() - sizes)[self.cell]
        )
        slots = self.cell * sizes.max() + rank

        def padded(values: Array) -> Array:
            table = np.zeros((self.users * sizes.max(), *values.shape[1:]), complex)
            table[slots] = values
            return table

        return self._mapped(padded), slots

    def direct_and_cross(self) -> tuple[Array, Array]:
        """Mean power gains: each receiver's from its own transmitter, and all the other ones."""
        gains = self.mean_gains
        if self.links is not None:
            own = self.links[:, 0] == self.links[:, 1]
        elif len(gains) == 1:
            own = np.ones(gains.shape, bool)
        else:
            serving = np.arange(len(gains)) if self.cell is None else self.cell
            own = serving[:, None] == np.arange(self.users)
        return gains[own], gains[~own]
