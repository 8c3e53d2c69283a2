"""Schedules with a barrier after every turn: Jacobi, Gauss-Seidel and random waking."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...channels.signaling.frames import Frame
from ...core.arrays import Array
from ..exchange import Exchange


class Jacobi:
    """All users update at once. Other schedules change who acts in which turn."""

    exhausted = False  # whether a recording of events has run out
    cycles = 1  # the most times that a user can act in a round
    confirmations = 1  # successive tests of convergence that must be met

    def __init__(self, exchange: Exchange) -> None:
        self.exchange, self.plan = exchange, exchange.plan
        self.everyone = np.ones(exchange.problem.nodes, bool)
        self.turns = 1

    def _turns(self, round_: int) -> Iterator[tuple[Array, Array]]:
        """For each turn, who may send its price and who may update."""
        self.exchange.announce(Frame.TURN, round_)
        yield self.everyone, self.everyone

    def play(self, round_: int) -> None:
        exchange, host = self.exchange, self.exchange.host
        shared = exchange.share_reports(round_)
        for turn, (speaking, chosen) in enumerate(self._turns(round_)):
            now, last = (round_, turn), turn == self.turns - 1
            prices, moving = exchange.send_prices(now, speaking, chosen)
            # The first turn puts this round's faults on the air. The last one draws the next
            # channel, and clears the rounding errors that adding up changes has left.
            whole = last or turn == 0
            groups = [g for g in exchange.everyone if whole or moving[host.groups[g]].any()]
            channel_round = round_ - (not last) if whole else None
            exchange.ask_responses(groups, prices, moving, shared, channel_round)
            exchange.take_emissions(groups, host.results(groups), whole)
            exchange.updates += moving
            exchange.measure(now, report=last)
            shared = None

    def reported_updates(self) -> Array:
        """The users whose update shows in the reports of this round."""
        return self.exchange.updates > 0

    def settle(self) -> None:
        """Wait for calls that are still under way."""

    def snapshot(self) -> dict[str, Any]:
        return {}

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)


class GaussSeidel(Jacobi):
    """One user acts per turn, and gets its measurement and the prices that it needs.

    Resources go with the last.
    """

    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange)
        self.turns = exchange.problem.users

    def _turns(self, round_: int) -> Iterator[tuple[Array, Array]]:
        order = np.arange(self.turns)
        if self.plan.schedule.order == "random":
            order = self.plan.streams("order", round_).permutation(order)
        for user in order:
            chosen = ~self.everyone
            chosen[user], chosen[self.turns :] = True, user == order[-1]
            self.exchange.announce(Frame.TURN, round_)
            yield self.everyone, chosen


class RandomWaking(Jacobi):
    """Each user wakes by its own chance, sends its price and updates."""

    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange)
        self.activation = self.plan.activation()
        self.asleep_for = np.zeros(len(self.everyone), int)

    def _turns(self, round_: int) -> Iterator[tuple[Array, Array]]:
        awake = self.plan.streams("waking", round_).random(len(self.activation)) < self.activation
        if (bound := self.plan.schedule.max_staleness) is not None:
            late = (self.asleep_for >= bound) | self.exchange.link.overdue(round_, bound)
            for _ in range(np.count_nonzero(late & ~awake & self.exchange.status.alive)):
                self.exchange.announce(Frame.TURN, round_)
            awake |= self.asleep_for >= bound
        yield awake, awake
        self.asleep_for = (self.asleep_for + 1) * (self.exchange.updates == 0)

    def snapshot(self) -> dict[str, Any]:
        return {"asleep_for": self.asleep_for}
