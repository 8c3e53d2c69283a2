"""How users agree on their lag: the rounds by which the prices that they act on are out of date.

A node is a user or a shared resource. In a turn, `delivered.moving` marks the nodes that will
update, and `delivered.ages` has the age of each one's oldest price. The agreed lag reaches the
method as `delivered.lag`.
"""

from collections.abc import Mapping

import numpy as np

from ...channels.signaling.frames import CONTROL, Frame
from ...channels.signaling.quantizer import EXACT_BITS
from ...core.arrays import Array
from ...core.state import State
from ..schedules.base import Turn
from .step import Delivered, Step
from .users import Users

MEMORY = 100  # A node's lag is a mean over about so many of its updates.
NOTABLE_CHANGE = 0.15  # A node reports its lag when 1 + lag has changed by this share.


class Lags(State):
    """Each array is [trial, node]."""

    updates: Array
    last_update: Array  # the round
    mean: Array  # the age of its oldest price, plus the rounds for which it has slept
    reported: Array


class LagStep(Step):
    """Each node reports its lag when it has changed, and the coordinator announces the largest."""

    heading = CONTROL

    def __init__(self, users: Users) -> None:
        super().__init__(users)
        shape = users.everyone.shape
        self.lags = Lags(
            updates=np.zeros(shape, int),
            last_update=np.zeros(shape, int),
            mean=np.zeros(shape),
            reported=np.full(shape, self.plan.schedule.least_lag),
        )

    def stateful_parts(self) -> Mapping[str, State]:
        return {"lags": self.lags}

    def send(self, turn: Turn, delivered: Delivered) -> None:
        """Update each mover's mean lag in rounds, and pass on the changes that are notable."""
        lags = self.lags
        round_ = turn.now.round
        moving = delivered.moving
        slept = np.maximum(round_ - lags.last_update - 1, 0) * (lags.updates > 0)
        lags.updates = lags.updates + moving
        lags.mean = lags.mean + moving * (delivered.ages + slept - lags.mean) / lags.updates.clip(
            1, MEMORY
        )
        lags.last_update = np.where(moving, round_, lags.last_update)

        lag = np.maximum(lags.mean, self.plan.schedule.least_lag)
        has_news = np.abs((1 + lag) / (1 + lags.reported) - 1) > NOTABLE_CHANGE
        if has_news.any():
            announced = lags.reported.max(1)
            self.transport.notify(Frame.LAG, has_news, round_, lag)
            lags.reported = np.where(has_news, lag, lags.reported)
            largest = lags.reported.max(1)
            self.transport.notify(Frame.LAG, largest != announced, round_, largest)
        delivered.lag = float(lags.reported.max())

    def most_bits(self, cycles: int) -> int:
        """A bound on a round's bits: per update, a number from each node and one sent back."""
        if not self.plan.has_lag:
            return 0
        return cycles * EXACT_BITS * (self.plan.problem.nodes + 1)
