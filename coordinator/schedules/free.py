"""True asynchrony: each actor cycles at its own speed, and nobody waits for anybody.

The order in which the actors answer is the only thing that the seed does not fix. It is recorded,
and a replay takes the answers in that order, on either host.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...channels.signaling.impairments import Moment
from ...core.arrays import Array
from ...core.registry import Derived
from ...core.state import State, stored
from .base import Act, Measure, Schedule, Step, View


class Recording(NamedTuple):
    events: Array  # the groups, in the order of their answers
    groups: Array  # where each one's nodes end


class Race(State):
    # For each group: an update is under way, and not a measurement. Empty before the first round.
    updating: list[bool] = stored("responding", common=True)
    reported: Array


class FreeRunning(Schedule):
    """A round ends when as many updates have come in as there are users, from whomever."""

    has_barrier = stacks = False
    confirmations = 3  # what one user's move does to another shows only in that one's next report
    least_lag = 3.0
    replay: str | None = None
    recording: Derived[Recording | None] = None
    events: Derived[list[int]]  # of the whole run, over all its starts
    state: Derived[Race]

    @property
    def slowness(self) -> float:
        return 4.0

    @property
    def exhausted(self) -> bool:
        return self.recording is not None and len(self.events) >= len(self.recording.events)

    def begin(self, view: View) -> None:
        self.events = getattr(self, "events", [])
        self.state = Race(updating=[], reported=np.zeros(view.updates.shape, bool))

    def steps(self, round_: int, view: View) -> Iterator[Step]:
        state, everyone = self.state, np.ones(view.updates.shape, bool)
        if not state.updating:
            state.updating = [True] * len(view.groups)
            yield Act(
                Moment(round_, 0),
                range(len(view.groups)),
                everyone,
                everyone,
                None,
                None,
                True,
                round_,
            )
        updates, turn, state.reported = 0, 0, ~everyone
        while updates < self.nodes:
            recorded = self.recording and self.recording.events[len(self.events)]
            group, turn = view.first_done() if recorded is None else int(recorded), turn + 1
            self.events.append(group)
            members, now = ~everyone, Moment(round_, turn)
            members[:, view.groups[group]] = True
            if state.updating[group]:
                updates += int(members.sum())
                yield Measure(now, [group], True)
            else:
                state.reported = state.reported | (view.moving & members)
                yield Act(now, [group], members, members, None, None, True, round_)
            state.updating[group] = not state.updating[group]

    def most_updates(self, view: View) -> int:
        return 2 * self.nodes // int(min(rows.stop - rows.start for rows in view.groups))

    def reported_updates(self, view: View) -> Array:
        return self.state.reported
