"""Each user acts on its own clock, in simulated time, and nobody waits for anybody.

A user's cycle is a measurement, its way to the transmitter, and the update. An event is the end of
some users' updates. They use the prices that had arrived when they began, and their new strategies
go on the air. Their receivers then measure, and send prices.
"""

from collections.abc import Iterator

import numpy as np

from ...channels.signaling.clock import Clock, rounded
from ...channels.signaling.frames import Frame
from ...channels.signaling.impairments import Moment
from ...core.arrays import Array
from ...core.errors import RunError
from ...core.registry import Derived
from ...core.state import State, stored
from .base import Act, Measure, Schedule, Step, View, Wait


class Cycles(State):
    ends: Array = stored("ends", common=True)  # [node], in ms; empty before the first round
    unsent: Array  # [trial, node]: its latest price has yet to be sent


def _cycle(clock: Clock) -> Array:
    cycle = rounded(clock.latest[Frame.MEASUREMENT.heading] + clock.compute)
    if cycle.any() and not cycle.all():
        raise RunError(
            f"user {cycle.argmin()}: its cycle takes no time, so nobody else would ever act. Give "
            "everyone a schedule.compute_ms above 0."
        )
    return cycle


class Timed(Schedule):
    """A round ends with the event that completes as many cycles as there are users."""

    has_barrier = stacks = False
    keeps_time = True
    confirmations = 3  # what one user's move does to another shows only in that one's next report
    least_lag = 3.0
    state: Derived[Cycles]

    def begin(self, view: View) -> None:
        self.state = Cycles(ends=np.zeros(0), unsent=np.ones(view.updates.shape, bool))

    def _ends(self, clock: Clock) -> Array:
        return self.state.ends if len(self.state.ends) else rounded(clock.now + _cycle(clock))

    def steps(self, round_: int, view: View) -> Iterator[Step]:
        state, clock, everyone = self.state, view.clock, range(len(view.groups))
        assert clock is not None
        if not len(state.ends):
            state.ends, clock.measured_at = self._ends(clock), np.full(self.nodes, clock.now)
        updates = turn = 0
        while updates < self.nodes:
            clock.now, now = float(state.ends.min()), Moment(round_, turn)
            acting = (state.ends == clock.now)[None]
            updates, first = updates + int(acting.sum()), turn == 0
            # As with a barrier, the first and the last event of a round emit in full.
            channel_round = round_ if updates >= self.nodes else round_ - 1 if first else None
            speaking = state.unsent & clock.may_send()
            yield Act(now, everyone, speaking, acting, None, None, first, channel_round)
            clock.measured_at = np.where(acting[0], clock.now, clock.measured_at)
            state.unsent, turn = (state.unsent & ~speaking) | acting, turn + 1
            groups = [group for group, rows in enumerate(view.groups) if acting[:, rows].any()]
            yield Wait(everyone)
            yield Measure(now, groups, True, acting)
            state.ends = np.where(acting[0], rounded(clock.now + _cycle(clock)), state.ends)
        yield Wait(everyone)

    def most_updates(self, view: View) -> int:
        return 2

    def next_round_ends(self, clock: Clock) -> float:
        """In ms, if each measurement takes as long as the last one."""
        ends, cycle, updates, now = self._ends(clock), _cycle(clock), 0, clock.now
        while updates < self.nodes:
            now = float(ends.min())
            updates += int((ends == now).sum())
            ends = np.where(ends == now, rounded(now + cycle), ends)
        return now
