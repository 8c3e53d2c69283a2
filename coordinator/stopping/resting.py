"""Users that stop by their own tolerance.

A user that stands still may only be waiting for the others: one that is switched off, for instance.
So a resting user goes on working out its response, and rejoins when that would move it by more than
the tolerance.
"""

import numpy as np

from ...channels.signaling.frames import Frame, notice
from ...core.arrays import Array, norm
from ..exchange import Exchange
from ..faults import Faults


class Resting:
    STATE = ("still_for", "last_move", "finished")

    def __init__(self, exchange: Exchange, faults: Faults) -> None:
        self.exchange, self.faults, self.plan = exchange, faults, exchange.plan
        self.is_user = np.arange(exchange.problem.nodes) < exchange.problem.users
        self.still_for = np.zeros(len(self.is_user), int)  # successive updates that were small
        self.last_move = 0  # the last round with an update that was not
        self.finished = False

    def after_round(self, round_: int, before: Array, informed: Array, stepped: bool) -> Array:
        """Let users stop and rejoin. Returns those that only checked their response."""
        exchange, method, resting = self.exchange, self.plan.method, self.faults.retired
        tolerance = self.plan.stop.user_tolerance or 0
        small = norm(exchange.shown["x"] - before) <= tolerance * norm(before)
        together = method.shares == "table"  # every step is everyone's, so nobody stops alone
        counted = stepped & informed & ((exchange.updates > 0) | together)
        self.still_for = (self.still_for + counted) * small
        self.last_move = self.last_move if small.all() else round_
        if not together:
            now = self.is_user & (self.still_for >= method.confirmations)
            self._tell(Frame.STOP, now & ~resting, round_)
            self._tell(Frame.REJOIN, resting & ~now, round_)
            self.faults.retired = now
        return np.asarray(resting & small)

    def after_span(self, round_: int, began: int) -> None:
        """The run is over when nobody has moved in a span, in which all acted on fresh prices."""
        still = self.still_for >= self.plan.method.confirmations
        users = self.is_user & self.exchange.listening
        self.finished = self.last_move <= began and bool(still[users].all())
        if self.finished and round_ >= self.faults.last_event:
            self._tell(Frame.STOP, users & ~self.faults.retired, round_)
            self.faults.retired = self.faults.retired | users

    def wake_all(self) -> None:
        self.still_for, self.finished = 0 * self.still_for, False
        self.faults.retired = np.zeros_like(self.is_user)

    def _tell(self, frame: Frame, users: Array, round_: int) -> None:
        if users.any():
            self.exchange.ledger.add(notice(frame, users.nonzero()[0], round_))
