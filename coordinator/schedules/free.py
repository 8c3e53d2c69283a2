"""True asynchrony: each actor cycles at its own speed, and nobody waits for anybody.

The order in which the actors answer is the only thing that the seed does not fix. It is recorded,
and a replay takes the answers in that order, on either host.

An actor holds a group of consecutive nodes, which are users or shared resources. A group alternates
between a `Turn`, in which it sends and updates, and a `Measure`.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...channels.signaling.link import Moment
from ...core.arrays import Array
from ...core.registry import Derived
from ...core.state import State, common
from .base import Event, Measure, Schedule, Turn, View


class Recording(NamedTuple):
    """The order of events in an earlier run."""

    events: Array  # the groups, in the order of their answers
    groups: Array  # where each group's nodes end


class Race(State):
    # Whether each group has an update under way, and not a measurement. It is empty until round 1.
    updating: list[bool] = common()
    reported: Array  # [trial, node]: Its update shows in the reports of this round.


class Log(State):
    events: list[int] = common()  # the groups in the order of their answers, over all starts


class FreeRunning(Schedule):
    """A round ends when as many updates have come in as there are users, from whomever."""

    has_barrier = False
    stacks = False
    confirmations = 3  # What one user's move does to another shows only in that one's next report.
    least_lag = 3.0
    replay: str | None = None
    recording: Derived[Recording | None] = None
    log: Derived[Log | None] = None
    state: Derived[Race]

    def begin(self, view: View) -> None:
        self.log = self.log or Log(events=[])
        self.state = Race(updating=[], reported=~view.users.everyone)

    @property
    def _events(self) -> list[int]:
        assert self.log is not None
        return self.log.events

    def stateful_parts(self) -> Mapping[str, State]:
        assert self.log is not None
        return {"state": self.state, "log": self.log}

    def events(self, round_: int, view: View) -> Iterator[Event]:
        """Give each group its next task as soon as it answers, for one round of updates."""
        state = self.state
        users = view.users
        if not state.updating:  # All set off together.
            state.updating = [True] * len(users.groups)
            yield _turn(Moment(round_, 0), users.all_groups, users.everyone)

        state.reported = ~users.everyone
        updates = 0
        turn = 0
        while updates < self.nodes:
            group = self._next_group(view)
            members = users.members([group])
            turn += 1
            now = Moment(round_, turn)
            if state.updating[group]:
                updates += int(members.sum())
                yield Measure(now, [group], is_reported=True)
            else:
                state.reported = state.reported | (users.latest.moving & members)
                yield _turn(now, [group], members)
            state.updating[group] = not state.updating[group]

    def _next_group(self, view: View) -> int:
        """The group that answers next, in the race or in the recording. It is logged."""
        if self.recording is None:
            group = view.users.first_done()
        else:
            group = int(self.recording.events[len(self._events)])
        self._events.append(group)
        return group

    @property
    def slowness(self) -> float:
        """A rough guess at the rounds until the slowest user acts."""
        return 4.0

    @property
    def recorded_groups(self) -> list[int] | None:
        return None if self.recording is None else list(self.recording.groups.tolist())

    @property
    def exhausted(self) -> bool:
        return self.recording is not None and len(self._events) >= len(self.recording.events)

    def recorded_events(self) -> Array:
        return np.array(self._events, np.int32)

    def most_updates(self, view: View) -> int:
        """A bound on one user's updates in a round, in case the smallest group makes them all."""
        smallest_group = min(nodes.stop - nodes.start for nodes in view.users.groups)
        return 2 * self.nodes // int(smallest_group)

    def reported_updates(self, view: View) -> Array:
        return self.state.reported


def _turn(now: Moment, groups: range | list[int], members: Array) -> Turn:
    """A turn in which these groups speak and act uncalled, and emit in full.

    `members` [trial, node] marks their nodes. To emit in full is to return all of one's
    interference on this round's channels, and not only its change.
    """
    return Turn(now, groups, members, members, None, shares_reports=True, channel_round=now.round)
