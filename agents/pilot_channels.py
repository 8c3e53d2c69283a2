"""The air between the receivers that send prices as pilots and the transmitters that listen."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..channels.radio.coupling import Coupling
from ..channels.signaling.pilots import Pilots
from ..channels.signaling.prices import Prices
from ..core.arrays import Rows
from .problems.radio_users import RadioLocal
from .protocol import AnyLocal, Reading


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
        """Keep the present channels, and drop those that no pilot needs any more."""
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
        """The prices that these users hold, with the cost that their pilots add up to."""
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
