"""Each user acts on its own clock, in simulated time, and nobody waits for anybody.

A user's cycle is a measurement, its way to the transmitter, and the update. An event is the end of
some users' updates. They use the prices that had arrived when they began, and their new strategies
go on the air. Their receivers then measure, and send prices.

The trials of a stack share their events. They differ in the prices that are sent and arrive.
"""

from collections.abc import Iterator

import numpy as np

from ...channels.signaling.clock import Clock, rounded
from ...channels.signaling.frames import MEASUREMENT
from ...channels.signaling.link import Moment
from ...core.arrays import Array
from ...core.errors import RunError
from ...core.registry import Derived
from ...core.state import State, common
from .barriers import full_emission
from .base import Event, Measure, Schedule, Turn, View, Wait


class Cycles(State):
    ends: Array = common()  # [node]: when each one's cycle ends, in ms. It is empty until round 1.
    unsent: Array  # [trial, node]: Its latest price has yet to be sent.


def _cycle_ms(clock: Clock) -> Array:
    """The length of each node's cycle [node], if its measurement takes as long as the last one.

    It is in milliseconds: the measurement's way to the transmitter, plus the time to update.
    """
    cycle = rounded(clock.times.last_transit[MEASUREMENT] + clock.compute)
    if cycle.any() and not cycle.all():
        raise RunError(
            f"user {cycle.argmin()}: its cycle takes no time, so nobody else would ever act. Give "
            "everyone a schedule.compute_ms above 0."
        )
    return cycle


class Timed(Schedule):
    """A round ends with the event that completes as many cycles as there are users."""

    has_barrier = False
    keeps_time = True
    confirmations = 3  # What one user's move does to another shows only in that one's next report.
    least_lag = 3.0
    state: Derived[Cycles]

    def begin(self, view: View) -> None:
        self.state = Cycles(ends=np.zeros(0), unsent=view.users.everyone)

    def _cycle_ends(self, clock: Clock) -> Array:
        """When each node's present cycle ends, [node] in ms."""
        if len(self.state.ends):
            return self.state.ends
        return rounded(clock.now + _cycle_ms(clock))

    def events(self, round_: int, view: View) -> Iterator[Event]:
        """Move the clock from one end of a cycle to the next, until there is a round of updates."""
        state = self.state
        users = view.users
        clock = view.clock
        assert clock is not None
        if not len(state.ends):
            state.ends = self._cycle_ends(clock)
            clock.times.measured_at = np.full(self.nodes, clock.now)

        updates = 0
        turn = 0
        while updates < self.nodes:
            clock.now = float(state.ends.min())
            now = Moment(round_, turn)
            is_due = state.ends == clock.now
            acting = users.everyone & is_due
            updates += int(is_due.sum())
            is_first = turn == 0
            channel_round = full_emission(round_, is_first, is_last=updates >= self.nodes)
            speaking = state.unsent & clock.may_send()
            yield Turn(now, users.all_groups, speaking, acting, None, is_first, channel_round)
            yield Wait(users.all_groups)

            clock.times.measured_at = np.where(is_due, clock.now, clock.times.measured_at)
            state.unsent = (state.unsent & ~speaking) | acting
            groups = [group for group, nodes in enumerate(users.groups) if is_due[nodes].any()]
            yield Measure(now, groups, is_reported=True, measuring=acting)
            state.ends = np.where(is_due, rounded(clock.now + _cycle_ms(clock)), state.ends)
            turn += 1
        yield Wait(users.all_groups)

    def most_updates(self, view: View) -> int:
        return 2

    def latest_end_ms(self, view: View) -> Array | float:
        """The simulated time, in milliseconds, at which the next round will end.

        It is exact if each measurement takes as long as the last one.
        """
        clock = view.clock
        assert clock is not None
        ends = self._cycle_ends(clock)
        cycle = _cycle_ms(clock)
        now = clock.now
        updates = 0
        while updates < self.nodes:
            now = float(ends.min())
            updates += int((ends == now).sum())
            ends = np.where(ends == now, rounded(now + cycle), ends)
        return now
