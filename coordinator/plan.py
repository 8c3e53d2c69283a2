"""Everything that determines a run, and what follows from it. `checks.py` says if it can run.

The script lists what the method measures, sends and shares in a round. A start is one initial
strategy, of which a run may try several. A trial is one draw of a network, and a stack is many
trials that are computed together. The observer measures the true state, for the record.

A link `impairs` if it differs from an ideal one in anything but its latency and bit rate, and
`prunes` if users ignore the prices of weakly coupled receivers. `link.measuring` and
`link.controlling` are the links for measurements and for reports.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..agents.methods.base import AnyMethod
from ..agents.methods.convergence import Finishes, MeanSettles
from ..agents.methods.script import Script
from ..agents.problems.base import Problem
from ..agents.protocol import Can
from ..channels.signaling.codecs import Codecs
from ..channels.signaling.settings import Effect, FrameSettings, LinkSettings
from ..core.arrays import Array, from_db
from ..core.streams import Trials
from .faults import COMINGS_AND_GOINGS, DEFAULT_SLOWDOWN, UNEVEN, Faults, simulated
from .schedules.barriers import Jacobi
from .schedules.base import Schedule
from .settings import EngineSettings, Fault, RecordSettings, StopSettings

USUAL_TRACKING = 10  # The best utility is sought once in so many rounds.


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A scenario whose parts have been found, fitted and given their defaults."""

    problem: Problem
    method: AnyMethod
    name: str  # This is the method's.
    script: Script
    starts: int
    schedule: Schedule
    codecs: Codecs
    trials: Trials  # There is one, or a stack whose problem holds all their channels.
    stop: StopSettings
    link: LinkSettings
    faults: tuple[Fault, ...]
    engine: EngineSettings
    record: RecordSettings
    frame: FrameSettings
    has_own_code: bool = False  # Its users run a researcher's code.

    def new_faults(self, trials: Trials) -> Faults:
        """The faults of these trials, as they are before round 1."""
        problem = self.problem
        return Faults(self.faults, problem.users, problem.nodes, trials, self.link.expiry)

    # How the run comes to rest.

    @cached_property
    def averages(self) -> bool:
        """Whether the method averages, so that its utility settles only in the mean."""
        return isinstance(self.method.convergence, MeanSettles)

    @cached_property
    def finishes(self) -> bool:
        """Whether the run ends when its users do. On changing channels, it seeks a mean instead."""
        return isinstance(self.method.convergence, Finishes) and not self.problem.dynamics.varies

    @cached_property
    def revises(self) -> bool:
        """Whether a user that has finished thinks again when the network changes."""
        return isinstance(self.method.convergence, Finishes) and self.method.convergence.revises

    @cached_property
    def seeks_stationary_point(self) -> bool:
        """Whether the method is known to. Of a researcher's own method, that is not known."""
        return not self.method.is_own and self.method.convergence.at_stationary_point

    @cached_property
    def is_noisy(self) -> bool:
        """Whether anything that is really sent or measured has random errors."""
        link = self.link
        noise = Effect.NOISE | Effect.COST_NOISE
        on_prices = bool(link.effects & noise or link.pilot_limit) and self.sends_messages
        on_measurements = (
            bool(link.measuring.effects & noise) and self.script.measurements is not None
        )
        on_reports = bool(link.controlling.effects & noise or link.measurement_noise)
        return on_prices or on_measurements or on_reports

    @cached_property
    def is_random(self) -> bool:
        """Whether changing channels or noise keep the utility from ever standing still."""
        return self.problem.dynamics.varies or self.is_noisy

    # What is recorded.

    @cached_property
    def keeps_time(self) -> bool:
        """Whether anything has a duration, so that the run has a simulated time."""
        durations = [self.schedule.compute_ms]
        for link in self.link.by_kind.values():
            durations += [link.latency_ms, link.bitrate]
        return self.schedule.keeps_time or any(one is not None for one in durations)

    @cached_property
    def trials_act_together(self) -> bool:
        """Whether the events of a round come in the same order in every trial.

        On its own clock, a user's cycle includes its measurement's way to the transmitter. If that
        takes time, whatever changes the size or the presence of a measurement shifts the events.
        """
        link = self.link.measuring
        takes_time = link.latency_ms is not None or link.bitrate is not None
        can_differ = bool(link.impairs or self.faults or self.finishes)
        return not (self.schedule.keeps_time and takes_time and can_differ)

    @cached_property
    def can_track(self) -> bool:
        """Whether the observer has a way to seek the best utility of this problem."""
        return (Can.RADIO | Can.RESPOND) in self.problem.can

    @cached_property
    def tracking(self) -> int:
        """The rounds between searches for the best utility, or 0 for none."""
        if self.record.tracking is not None:
            return self.record.tracking
        users_change = any(fault.kind in COMINGS_AND_GOINGS for fault in self.faults)
        return (
            USUAL_TRACKING
            if (self.problem.dynamics.moves or users_change) and self.can_track
            else 0
        )

    # How its messages fare.

    @cached_property
    def sends_messages(self) -> bool:
        """Whether any user has a message that another one listens to."""
        for step in self.script.messages:
            senders = (self.problem.pairs() if step.pairs is None else step.pairs).senders
            if len(senders) and (step.sizes is None or step.sizes[senders].any()):
                return True
        return False

    @cached_property
    def listening_pairs(self) -> Array | None:
        """A mask [trial, pair] of the `problem.pairs()` that take the price, or None for all.

        In a pair, the listener's transmitter disturbs the sender's receiver. It takes the price if
        the INR that it can cause there reaches `link.cutoff_db`, and is among its `link.neighbours`
        strongest.
        """
        link = self.link
        if not link.prunes:
            return None
        listeners = self.problem.pairs().listeners
        levels = self.problem.interference_to_noise()
        listens = levels >= (0 if link.cutoff_db is None else from_db(link.cutoff_db))
        if link.neighbours is not None:
            strongest_first = np.lexsort((-levels, np.broadcast_to(listeners, levels.shape)))
            first_pair = np.searchsorted(listeners, listeners)
            rank = np.empty(levels.shape, int)  # This counts from 0 among one listener's pairs.
            np.put_along_axis(rank, strongest_first, np.arange(len(listeners)) - first_pair, 1)
            listens &= rank < link.neighbours
        return np.asarray(listens)

    @cached_property
    def has_uneven_faults(self) -> bool:
        """Whether a fault can keep a message from some of its listeners."""
        return any(fault.kind in UNEVEN for fault in simulated(self.faults, self.problem.users))

    @cached_property
    def is_uneven(self) -> bool:
        """Whether anything besides the link can make a price's listeners fare differently."""
        has_quitters = any(fault.kind == "quit" for fault in self.faults)
        skips_quitters = has_quitters and self.link.delivery == "unicast"
        schedule = self.schedule
        follows_each_listener = schedule.staleness_bound is not None or schedule.keeps_time
        return self.has_uneven_faults or skips_quitters or follows_each_listener

    @cached_property
    def expected_lag(self) -> float:
        """Roughly, the extra rounds until a user has acted on a new price."""
        slowdowns = [f.factor or DEFAULT_SLOWDOWN for f in self.faults if f.kind == "straggle"]
        asleep = self.schedule.slowness * max(slowdowns, default=1) - 1
        return self.link.expected_lag + asleep

    @cached_property
    def has_lag(self) -> bool:
        """Whether a user can ever act on a price that is out of date."""
        return bool(self.faults or self.link.impairs or self.expected_lag)

    @cached_property
    def departure(self) -> str | None:
        """What sets this run apart from synchronous rounds on a perfect link, quitters aside.

        It is a clause for a message, or None if nothing does.
        """
        link = self.link
        is_inexact = (
            self.is_noisy or Effect.STALENESS in link.effects or not self.codecs.price.is_exact
        )
        faults = simulated(self.faults, self.problem.users)
        if not isinstance(self.schedule, Jacobi):
            return f"the schedule is '{self.schedule.name}'"
        if link.is_late:
            return "prices are lost or late"
        if is_inexact:
            return "prices are inexact"
        if link.prunes:
            return "some prices are ignored"
        if link.measuring.impairs or link.controlling.impairs:
            return "measurements or control are impaired"
        if any(fault.kind != "quit" for fault in faults):
            return "there are faults other than 'quit'"
        return None
