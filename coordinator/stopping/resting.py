"""Users that stop by their own tolerance.

A user that stands still may only be waiting for the others: one that is switched off, for instance.
So a resting user goes on working out its response, and rejoins when that would move it by more than
the tolerance.

A span is a stretch of rounds in which all prices were renewed and all users then updated. A node is
a user or a shared resource, and a trial is one draw of the network.
"""

from collections.abc import Mapping

import numpy as np

from ...channels.signaling.frames import Frame
from ...core.arrays import Array
from ...core.state import State, Stateful
from ..faults import Faults
from ..rounds.users import Users


class Stillness(State):
    still_for: Array  # [trial, node]: its successive updates that were small
    last_move: Array  # [trial]: the last round with an update that was not small
    is_over: Array  # [trial]: Nobody has moved in a whole span.


class Resting(Stateful):
    """It decides who rests, which the faults' `Status` then shows."""

    def __init__(self, users: Users, faults: Faults) -> None:
        self.users = users
        self.faults = faults
        self.plan = users.plan
        trials, nodes = users.everyone.shape
        self.is_user = np.arange(nodes) < users.problem.users  # Resources never rest.
        self.state = Stillness(
            still_for=np.zeros((trials, nodes), int),
            last_move=np.zeros(trials, int),
            is_over=np.zeros(trials, bool),
        )

    def stateful_parts(self) -> Mapping[str, State]:
        return {"stillness": self.state}

    @property
    def all_resting(self) -> Array:
        """The trials that have ended because all their users have stopped."""
        return self.state.is_over & (self.users.round >= self.faults.last_event)

    def _is_still(self) -> Array:
        """The nodes [trial, node] whose updates have been small for long enough."""
        return np.asarray(self.state.still_for >= self.plan.method.convergence.confirmations)

    def after_round(self, before: Array, is_informed: Array) -> Array:
        """Let users stop and rejoin, and return those [trial, node] that only checked a response.

        `before` is the strategies before the round. A small update counts only for the nodes
        [trial, node or 1] that `is_informed` marks, which had heard from all their neighbours.
        """
        users = self.users
        state = self.state
        was_resting = self.faults.state.resting
        length = users.problem.whole.length
        tolerance = self.plan.stop.user_tolerance or 0
        is_small = (length(users.x - before) <= tolerance * length(before)).reshape(
            was_resting.shape
        )

        in_step = self.plan.script.in_step  # Every step is then everyone's, so nobody stops alone.
        has_updated = (users.updates > 0) | in_step
        state.still_for = (state.still_for + (is_informed & has_updated)) * is_small
        state.last_move = np.where(is_small.all(1), state.last_move, users.round)
        if not in_step:
            self._set_resting(self.is_user & self._is_still())
        return np.asarray(was_resting & is_small)

    def after_span(self, ended: Array, began: Array) -> None:
        """End the trials in which nobody has moved in a span. Both arguments are [trial].

        `ended` marks the trials whose span has just ended, and `began` is the round after which it
        began.
        """
        state = self.state
        active = self.is_user & self.users.listening
        nobody_moved = (state.last_move <= began) & (self._is_still() | ~active).all(1)
        state.is_over = np.where(ended, nobody_moved, state.is_over)
        self._set_resting(self.faults.state.resting | (active & self.all_resting[:, None]))

    def wake_all(self) -> None:
        """Forget who has stopped, as when the tolerance has been changed."""
        self.state.still_for = np.zeros_like(self.state.still_for)
        self.state.is_over = np.zeros_like(self.state.is_over)
        self.faults.state.resting = np.zeros_like(self.faults.state.resting)

    def _set_resting(self, resting: Array) -> None:
        """Each user that stops or rejoins tells the coordinator."""
        before = self.faults.state.resting
        self.users.transport.notify(Frame.STOP, resting & ~before, self.users.round)
        self.users.transport.notify(Frame.REJOIN, before & ~resting, self.users.round)
        self.faults.state.resting = resting
