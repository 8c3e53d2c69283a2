"""The one loop: rounds from one start, for a stack of trials. A single run is a stack of one.

A trial is one draw of a network, and the trials of a stack are computed together. A start is one
initial strategy, of which a run may try several.

The `schedule` says who acts when, and the `player` carries that out. It sends messages through the
`transport`, which bills them to the `accounts`, and has the `host` compute the `users`. A node is a
user or a shared resource.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..channels.signaling.frames import Frame
from ..channels.signaling.transport import Accounts, Transport
from ..core.arrays import Array
from ..core.state import State, Stateful, Stored
from .hosts.base import Host
from .plan import Plan
from .record.observer import Observer
from .record.recorder import Recorder
from .record.results import Ends
from .rounds.player import Player
from .rounds.users import Users
from .schedules.base import Schedule
from .stopping.outcomes import Outcome
from .stopping.rule import StopRule

WORTH_DROPPING = 0.6  # Ended trials stay in a stack while at least this share of it plays on.
RUNNING = int(Outcome.RUNNING)  # NumPy is slow to compare with a member of an enumeration.


class Engine(Stateful):
    """After each round, `recorder` and `outcomes` say what came of it."""

    def __init__(
        self, plan: Plan, host: Host, schedule: Schedule, accounts: Accounts, observer: Observer
    ) -> None:
        """The last four arguments outlast the engine, if a run has several starts."""
        self.plan = plan
        self.host = host
        self.schedule = schedule
        self.accounts = accounts
        self.trials = plan.trials.copy()
        self.faults = plan.new_faults(self.trials)
        self.transport = Transport(self.trials, accounts, plan.problem.nodes, plan.link.controlling)
        self.users = Users(plan, host, self.transport, self.faults.status(0))
        self.player = Player(self.users)
        schedule.begin(self.player)
        self.recorder = Recorder(self.player, observer)
        # Judging a stack's trials one by one would cost more than their rounds.
        judge = None if host.stacked else lambda: self.recorder.judged().measures
        self.stop = StopRule(self.player, schedule, self.faults, judge)

        # These have an entry for each trial that is still held.
        self.places = np.arange(self.trials.count)  # its place in the plan's stack
        self.outcomes = np.full(self.trials.count, RUNNING)
        self.is_playing = np.ones(self.trials.count, bool)
        self.just_ended = np.zeros(self.trials.count, bool)  # It has ended with the last round.

    @property
    def round(self) -> int:
        return self.users.round

    def rounds(self, start: int | None, seconds: Callable[[], float]) -> Iterator[None]:
        """Play until every trial has ended, and yield after round 0 and after each later round.

        Args:
            start: The number of the starting point, or None to go on from a restored state.
            seconds: It gives the wall time that the run has taken so far.
        """
        if start is not None:
            self.player.begin(start)
            self.stop.begin(self.player.reports.utility())
            self.recorder.close_round()
        while True:
            verdicts = self.stop.outcomes(self.recorder.utility, seconds())
            self.just_ended = self.is_playing & (verdicts != RUNNING)
            if np.count_nonzero(self.just_ended):
                self.outcomes = np.where(self.just_ended, verdicts, self.outcomes)
                self.is_playing = self.outcomes == RUNNING
            yield
            (playing,) = self.is_playing.nonzero()
            if len(playing) == 0:
                return
            if len(playing) < WORTH_DROPPING * len(self.outcomes):
                self.keep(playing)
            self._play_round()

    def _play_round(self) -> None:
        """Advance all trials by one round: apply its faults, play its events, and record it."""
        round_ = self.round + 1
        self.stop.before_round()
        self.users.open_round(round_)
        if self.accounts.airtime is not None:
            self.accounts.airtime.open_round()
        self._enter_faults(round_)
        for event in self.schedule.events(round_, self.player):
            self.player.play(event)
        self.stop.after_round()
        self.recorder.close_round()

    def _enter_faults(self, round_: int) -> None:
        """Advance the faults to this round, and pass on what they have changed.

        `status` has masks [trial, node], such as who is `absent`. The player tells its links who
        can still hear whom, and a user that leaves or joins sends a notice. A `kill` fault ends the
        real Ray actors of the nodes that it marks. Ray holds a single trial, so only row 0 is read.
        """
        before = self.users.status
        status = self.faults.enter(round_)
        if status is before:
            return
        self.users.set_status(status)
        self.player.follow_faults()
        if status.absent is not before.absent:
            self.transport.notify(Frame.STOP, status.absent & ~before.absent, round_)
            self.transport.notify(Frame.REJOIN, before.absent & ~status.absent, round_)
        if status.killed.any():
            self.host.kill(status.killed[0])

    def announce_end(self, trials: Array) -> None:
        """Tell the users of the trials that this mask marks that their run is over."""
        self.transport.notify(Frame.STOP, trials, self.round)

    def ends(self) -> Ends:
        """Where each trial stands, for the results of those that end here.

        The record has a row for each trial that is still held. Its `holds` say what may keep a
        trial from a stationary point, such as users that have quit.
        """
        status = self.users.status
        return Ends(
            outcome=self.outcomes,
            tally=self.recorder.tally,
            outer_rounds=np.full(len(self.outcomes), self.users.latest.outer_rounds),
            alive=status.alive,
            holds=self.stop.holds(),
        )

    def stateful_parts(self) -> Mapping[str, State | Stateful]:
        return {
            "trials": self.trials,
            "faults": self.faults,
            "transport": self.transport,
            "users": self.users,
            "player": self.player,
            "schedule": self.schedule,
            "stop": self.stop,
            "recorder": self.recorder,
        }

    def restore_from(self, saved: Stored) -> None:
        super().restore_from(saved)
        self._refresh_status()

    def keep(self, trials: Array) -> None:
        """Go on with only the trials at these places in the present stack, and drop the others."""
        super().keep(trials)
        self.places = self.places[trials]
        self.outcomes = self.outcomes[trials]
        self.is_playing = self.is_playing[trials]
        self._refresh_status()

    def _refresh_status(self) -> None:
        """Work out again what follows from the faults' state."""
        self.users.set_status(self.faults.status(self.round))
        self.users.open_round(self.round)
        self.player.follow_faults()
