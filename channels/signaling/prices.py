"""The messages that a batch of users holds from the others. Usually they are prices."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ...core.arrays import Array, Rows, ragged_rows
from .link import Moment
from .pilots import Pilots


class Briefing(Protocol):
    """What a batch of users has learned from a sounding of the network."""

    def take(self, rows: Rows) -> Self: ...


@dataclass(frozen=True)
class Prices:
    """It has one copy of each message for all listeners, or else each listener's own copies.

    `table` gives the same layout in both cases.
    """

    values: Array  # [node, scalars] if they are shared, and else [pair, scalars] by listener
    senders: Array | None = None  # [pair]
    starts: Array | None = None  # [batch + 1]: where each listener's pairs begin
    error: Array | None = None  # [batch, scalars]: the noise on the total that each user pays
    forms: Array | None = None  # Where messages vary, this has each one's layout, or 0 for none.
    pilots: Pilots | None = None  # These are given if the prices came over the air.
    heard_cost: Array | None = None  # [batch, ...]: what those pilots add up to at each transmitter
    briefing: Briefing | None = None
    sent: Array | None = None  # [node]: who has just sent its own, where regions keep the values

    @property
    def shared(self) -> bool:
        """Whether one copy of each message serves all listeners."""
        return self.starts is None

    @property
    def common(self) -> bool:
        """Whether every batch holds the same."""
        return self.shared and self.error is None and self.briefing is None

    def take(self, rows: Rows) -> "Prices":
        """What some users of the batch hold."""
        part = Prices(
            self.values,
            error=None if self.error is None else self.error[rows],
            forms=self.forms,
            pilots=self.pilots,
            briefing=None if self.briefing is None else self.briefing.take(rows),
        )
        if self.starts is None or self.senders is None:
            return part
        pairs, starts = ragged_rows(self.starts, rows)
        pilots = self.pilots
        return replace(
            part,
            values=self.values[pairs],
            senders=self.senders[pairs],
            starts=starts,
            forms=None if self.forms is None else self.forms[pairs],
            pilots=None if pilots is None else pilots._replace(sent_at=pilots.sent_at[pairs]),
        )

    def last_heard(self, row: int) -> Moment:
        """When this user last heard a pilot. The noise on its cost is that of this moment."""
        assert self.pilots is not None
        sent_at, now = self.pilots.sent_at, self.pilots.now
        if self.starts is not None:
            sent_at = sent_at[self.starts[row] : self.starts[row + 1]]
        newest = int(sent_at.max(initial=0))
        return now if newest == now.round else Moment(newest, 0)

    def weighted(self, weights: Array) -> "Prices":
        """Each sender's message times its weights [nodes, parts], one for each equal part of it."""
        own = weights if self.shared else weights[self.senders]
        values = self.values * np.repeat(own, self.values.shape[1] // own.shape[1], 1)
        return Prices(values, self.senders, self.starts, self.error)

    def table(self, nodes: int) -> Array:
        """The messages [batch or 1, sender, scalars], with zeros for those that are not heard."""
        if self.starts is None:
            return self.values[None]
        counts = np.diff(self.starts)
        table = np.zeros((len(counts), nodes, self.values.shape[1]))
        table[np.repeat(np.arange(len(counts)), counts), self.senders] = self.values
        return table

    def of_pairs(self, senders: Array) -> Array:
        """The messages [pair, scalars] of a batch whose pairs have these senders."""
        return self.values[senders] if self.shared else self.values


NO_PRICES = Prices(np.zeros((0, 0)))
