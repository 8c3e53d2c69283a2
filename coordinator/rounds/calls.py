"""The coordinator's calls, which tell users that it is their turn.

A turn is the part of a round in which some users update. `turn.calls` has a mask [trial, node] of
those that are called and the broadcasts [trial] that this takes, or is None if users act on their
own. `delivered.moving` [trial, node] marks those that will update.
"""

import numpy as np

from ...channels.signaling.clock import Clock
from ...channels.signaling.frames import CONTROL, Frame
from ..schedules.base import Turn
from .step import ComingTurn, Delivered, Step
from .users import Users


class CallStep(Step):
    """Every turn begins with it. A user that misses its call loses the turn."""

    heading = CONTROL

    def __init__(self, users: Users) -> None:
        super().__init__(users)
        control = self.plan.link.controlling
        self.is_unicast = control.delivery == "unicast"
        self.can_be_lost = control.may_miss

    def send(self, turn: Turn, delivered: Delivered) -> None:
        """Bill this turn's calls, and take the users that miss theirs out of `delivered.moving`."""
        if turn.calls is None:
            return
        called, broadcasts = turn.calls
        count = called.sum(1) if self.is_unicast else broadcasts
        self.transport.notify(Frame.TURN, count, turn.now.round)
        if self.can_be_lost:
            missed = called & self.transport.lost_notices(turn.now)
            delivered.moving = delivered.moving & ~missed

    def longest_ms(self, clock: Clock, turn: ComingTurn) -> float:
        """The milliseconds that the slowest call takes. It has no payload, so that is latency."""
        return float(np.max(clock.transit(CONTROL, 0)))
