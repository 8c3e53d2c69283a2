"""Who knows what. A batch holds the true channels, and its method is shown only its due part.

A receiver measures its own channel and its interference exactly. A transmitter has estimates of the
channels that its script pays for, and the measurement and the pilots that have reached it.

A batch is the users that one process computes for. A method's script lists what is measured and
sent in a round, and its `Uses` flags say which channels and measurements a transmitter is given. A
pilot is a price that is sent as an analog signal over the channel itself.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ..channels.radio.coupling import Coupling
from ..channels.signaling.pilots import Pilots
from ..channels.signaling.prices import Prices
from ..core.arrays import Array, Rows
from .methods.script import Uses
from .problems.radio.users import RadioLocal
from .protocol import AnyLocal, Reading


def known_to_receivers(users: AnyLocal) -> AnyLocal:
    """These users with their true direct channels, and with estimates of their cross channels."""
    return users.estimated(direct=False)


class Transmitters:
    """What the transmitters of a batch know, under a script that `uses` so much."""

    def __init__(self, uses: Uses) -> None:
        """Note what transmitters know when they update, from the flags of the method's script.

        They may know their receiver's interference, its SINR, their own channel, and their channels
        to other receivers. The SINR also reveals their own channel.
        """
        self.measures = Uses.INTERFERENCE in uses
        self.sees_sinr = Uses.SINR in uses
        self.knows_direct = bool(uses & (Uses.DIRECT | Uses.SINR))
        self.knows_cross = bool(uses & (Uses.CROSS | Uses.ALL_CROSS))
        self._latest: tuple[AnyLocal, AnyLocal] | None = None  # The last truth, and its view.

    def channels(self, truth: AnyLocal) -> AnyLocal:
        """These users with the channels that they believe, and with no others."""
        if self._latest is None or self._latest[0] is not truth:
            believed = truth if self.sees_sinr else truth.estimated()
            if not self.knows_cross:
                believed = believed.without_cross_channels(self.knows_direct)
            self._latest = truth, believed
        return self._latest[1]

    def reading(
        self, believed: AnyLocal, at_receivers: Reading, sent: Array, measured: Array | None
    ) -> Reading:
        """What they make of the measurement that they hold, while they transmit `sent`.

        `measured` [row, scalars] is that measurement, or None if both it and their channels are
        exact. They then know what their receivers know.
        """
        if not self.measures:
            unmeasured = Reading.blank()
            unmeasured.x = sent
            return unmeasured
        if measured is None:
            return at_receivers
        return believed.sense(sent, measured)


class PilotChannels:
    """The true channels of a batch, as they were when each pilot that it holds was sent.

    A transmitter hears a price times the channel of that moment. It cannot tell the two apart, so
    it cannot bring an old pilot up to date. A pilot of round t crosses the channels of round t − 1,
    which its receiver has just measured.

    Channels follow from the round, so these are only a cache, and a checkpoint need not hold them.
    """

    def __init__(self, users: AnyLocal) -> None:
        self.users = cast(RadioLocal[Reading], users)
        self.by_round: dict[int, Coupling] = {}

    def advance(self, channel_round: int, present: AnyLocal, pilots: Pilots) -> None:
        """Keep the present channels, and drop those that no pilot needs any more.

        `present` holds the users on the channels of `channel_round`. On fixed channels, where
        `varying` is None, there is nothing to keep.
        """
        if self.users.varying is None:
            return
        self.by_round[channel_round] = cast(RadioLocal[Reading], present).channel
        held = set(pilots.sent_at.tolist())
        self.by_round = {
            round_: channels
            for round_, channels in self.by_round.items()
            if round_ + 1 in held or round_ + 1 >= pilots.oldest_in_flight
        }

    def heard(self, prices: Prices, rows: Rows | None = None) -> Prices:
        """The prices that these users hold, with the cost that their pilots add up to.

        That `heard_cost` [row, ...] is the sum of each price times the channel to its sender,
        without noise. `rows` picks the users, and None means all. Prices that did not come as
        pilots are returned as they are.
        """
        if prices.pilots is None or not prices.values.size:
            return prices
        if self.users.varying is None:
            channels = self.users.channel if rows is None else self.users.channel.take(rows)
            return replace(prices, heard_cost=channels.weigh(prices))

        channel_rounds = np.maximum(prices.pilots.sent_at - 1, 0)
        costs = []
        for round_ in np.unique(channel_rounds).tolist():
            if round_ not in self.by_round:
                self.by_round[round_] = self.users.at(round_).channel
            channels = self.by_round[round_] if rows is None else self.by_round[round_].take(rows)
            sent_then = (channel_rounds == round_)[:, None]
            costs.append(channels.weigh(replace(prices, values=prices.values * sent_then)))
        return replace(prices, heard_cost=np.sum(costs, axis=0))
