"""True asynchrony: each actor cycles at its own speed, and nobody waits for anybody.

The order in which the actors answer is the only thing that the seed does not fix. It is recorded,
and a replay takes the answers in that order, on either host.
"""

from typing import Any

import numpy as np

from ...agents.batch import Emission, Quote
from ...core.arrays import Array
from ..exchange import Exchange
from .barriers import Jacobi


class FreeRunning(Jacobi):
    """A round ends when as many responses have come in as there are users, from whomever."""

    confirmations = 3  # what one user's move does to another shows only in that one's next report

    def __init__(self, exchange: Exchange, events: list[int]) -> None:
        """`events` holds the groups that have answered so far in the run, and is added to."""
        super().__init__(exchange)
        self.events = events
        groups = exchange.host.groups
        self.members = np.zeros((len(groups), len(self.everyone)), bool)
        for members, rows in zip(self.members, groups, strict=True):
            members[rows] = True
        self.cycles = 2 * len(self.everyone) // min(rows.stop - rows.start for rows in groups)
        self.moving = self.reported = ~self.everyone
        self.responding: list[bool] = []  # for each group: a response is under way, not a quote
        self.waiting: dict[int, Any] = {}  # answers that were fetched before their turn

    @property
    def exhausted(self) -> bool:  # type: ignore[override]
        return self.plan.replay is not None and len(self.events) >= len(self.plan.replay["events"])

    def _next_group(self) -> int:
        if self.plan.replay is not None:
            return int(self.plan.replay["events"][len(self.events)])
        return min(self.waiting) if self.waiting else self.exchange.host.first_done()

    def _ask_responses(self, groups: list[int], now: tuple[int, int]) -> None:
        exchange, members = self.exchange, np.asarray(self.members[groups].any(0))
        prices, allowed = exchange.send_prices(now, members, members)
        self.moving = np.where(members, allowed, self.moving)
        shared = exchange.share_reports(now[0])
        exchange.ask_responses(groups, prices, allowed, shared, now[0])

    def play(self, round_: int) -> None:
        exchange = self.exchange
        if not self.responding:
            self.responding = [True] * len(self.members)
            self._ask_responses(list(exchange.everyone), (round_, 0))
        responses, turn, self.reported = 0, 0, ~self.everyone
        while responses < len(self.everyone):
            group, turn = self._next_group(), turn + 1
            self.events.append(group)
            members = self.members[group]
            answer = self.waiting.pop(group, None) or exchange.host.results([group])[0]
            if self.responding[group]:
                exchange.take_emissions([group], [Emission(*answer)], whole=True)
                exchange.updates += self.moving & members
                responses += int(members.sum())
                exchange.ask_quotes([group], (round_, turn), members)
            else:
                exchange.take_quotes([group], [Quote(*answer)], round_)
                self.reported = self.reported | (self.moving & members)
                self._ask_responses([group], (round_, turn))
            self.responding[group] = not self.responding[group]

    def reported_updates(self) -> Array:
        return self.reported

    def settle(self) -> None:
        busy = [group for group in range(len(self.responding)) if group not in self.waiting]
        self.waiting.update(zip(busy, self.exchange.host.results(busy), strict=True))

    def snapshot(self) -> dict[str, Any]:
        waiting = [list(self.waiting[group]) for group in range(len(self.responding))]
        return {"moving": self.moving, "responding": self.responding, "waiting": waiting}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved | {"waiting": dict(enumerate(saved["waiting"]))})
