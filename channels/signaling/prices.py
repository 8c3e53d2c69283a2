"""The messages that a batch of users holds from the others. Usually they are prices.

A batch is a group of users that are computed together, one in each row of its arrays. A pair is a
listener in the batch together with one sender that it hears.

Pilots are prices that are sent as analog signals. A sounding is a phase in which the users measure
the network with pilots.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ...core.arrays import Array, Rows, ragged_rows
from .link import Moment
from .pilots import Pilots


class Briefing(Protocol):
    """What a batch of users has learned from a sounding of the network."""

    def take(self, rows: Rows) -> Self:
        """What these users of the batch have learned."""


@dataclass(frozen=True)
class Prices:
    """The messages of a batch: one shared copy of each for all listeners, or each listener's own.

    `table` gives the same layout in both cases.

    Attributes:
        values: The messages [node, scalars] if they are shared, and else [pair, scalars], ordered
            by listener.
        senders: [pair], who sent each message, unless they are shared.
        starts: [batch + 1], where each listener's pairs begin, unless they are shared.
        error: [batch, scalars], the noise on the total price that each user pays.
        forms: Where messages vary in layout, the number of each one's layout, or 0 for no message.
        pilots: When and how the prices were sent, if they came over the air.
        heard_cost: [batch, ...], the sum of those pilots at each transmitter, each weighed by its
            channel when it was sent. It has no noise yet.
        briefing: What the users have learned from a sounding, if there was one.
        sent: [node], who has just sent its message. It is given where the network is split into
            regions, and the process that hosts each region keeps the values itself.
        trial_starts: [batch], the row of `values` at which each listener's own trial begins, if
            the messages of several trials are shared.
    """

    values: Array
    senders: Array | None = None
    starts: Array | None = None
    error: Array | None = None
    forms: Array | None = None
    pilots: Pilots | None = None
    heard_cost: Array | None = None
    briefing: Briefing | None = None
    sent: Array | None = None
    trial_starts: Array | None = None

    @property
    def shared(self) -> bool:
        """Whether one copy of each message serves all listeners."""
        return self.starts is None

    @property
    def common(self) -> bool:
        """Whether every batch holds the same, so that this one object can be handed to all."""
        return self.shared and self.error is None and self.briefing is None

    def take(self, rows: Rows) -> "Prices":
        """What these users of the batch hold. `heard_cost` and `sent` are not carried over."""
        part = Prices(
            self.values,
            error=None if self.error is None else self.error[rows],
            forms=self.forms,
            pilots=self.pilots,
            briefing=None if self.briefing is None else self.briefing.take(rows),
            trial_starts=None if self.trial_starts is None else self.trial_starts[rows],
        )
        if self.starts is None or self.senders is None:
            return part
        pairs, starts = ragged_rows(self.starts, rows)
        pilots = self.pilots
        if pilots is not None:
            pilots = pilots._replace(sent_at=pilots.sent_at[pairs])
        return replace(
            part,
            values=self.values[pairs],
            senders=self.senders[pairs],
            starts=starts,
            forms=None if self.forms is None else self.forms[pairs],
            pilots=pilots,
        )

    def last_heard(self, row: int) -> Moment:
        """When this user last heard a pilot. The noise on its cost is that of this moment."""
        assert self.pilots is not None
        sent_at = self.pilots.sent_at
        if self.starts is not None:
            sent_at = sent_at[self.starts[row] : self.starts[row + 1]]
        newest_round = int(sent_at.max(initial=0))
        if newest_round == self.pilots.now.round:
            return self.pilots.now
        return Moment(newest_round, 0)

    def weighted(self, weights: Array) -> "Prices":
        """Each sender's message times its weights [node, part], one for each equal part of it.

        The result keeps only the messages, who holds them, and `error`.
        """
        by_message = weights if self.shared else weights[self.senders]
        scalars_per_part = self.values.shape[1] // by_message.shape[1]
        values = self.values * np.repeat(by_message, scalars_per_part, 1)
        return Prices(values, self.senders, self.starts, self.error, trial_starts=self.trial_starts)

    def table(self, nodes: int) -> Array:
        """The messages [batch or 1, sender, scalars], with zeros for those that are not heard."""
        return self._by_listener(self.values, nodes)

    def table_of_forms(self, nodes: int) -> Array:
        """The `forms` [batch or 1, sender], with 0 for the messages that are not heard."""
        assert self.forms is not None
        return self._by_listener(self.forms, nodes)

    def _by_listener(self, by_message: Array, nodes: int) -> Array:
        """Lay out what has a row for each row of `values` as [batch or 1, sender, ...].

        `nodes` is the number of senders in one trial. A sender that is not heard gets zeros.
        """
        if self.trial_starts is not None:
            return np.asarray(by_message[self.trial_starts[:, None] + np.arange(nodes)])
        if self.starts is None:
            return by_message[None]
        pair_counts = np.diff(self.starts)
        listeners = np.repeat(np.arange(len(pair_counts)), pair_counts)
        table = np.zeros((len(pair_counts), nodes, *by_message.shape[1:]), by_message.dtype)
        table[listeners, self.senders] = by_message
        return table

    def of_pairs(self, senders: Array) -> Array:
        """The messages [pair, scalars] of a batch whose pairs have these senders."""
        return self.values[senders] if self.shared else self.values


NO_PRICES = Prices(np.zeros((0, 0)))
