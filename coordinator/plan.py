"""Everything that determines a run, checked as a whole before anything starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..agents.methods.base import AnyMethod
from ..agents.methods.declarations import Finishes, Flows, MeanSettles
from ..agents.problems.base import Problem
from ..agents.protocol import Can
from ..channels.signaling.codecs import Codecs
from ..channels.signaling.settings import FrameSettings, LinkSettings
from ..core.errors import InputError
from ..core.streams import Trials
from .faults import COMINGS_AND_GOINGS, DEFAULT_SLOWDOWN, Faults
from .schedules.barriers import Jacobi
from .schedules.base import Schedule
from .schedules.free import FreeRunning
from .settings import EngineSettings, Fault, RecordSettings, StopSettings

USUAL_TRACKING = 10
MANY_DRAWS = 10**4  # With more, the ergodic measures take at least minutes.
MOST_DRAWS = 10**7  # With more, they take at least a day.


def expected_lag(schedule: Schedule, link: LinkSettings, faults: tuple[Fault, ...]) -> float:
    """Roughly, the extra rounds until a user has acted on a new price."""
    factors = (fault.factor or DEFAULT_SLOWDOWN for fault in faults if fault.kind == "straggle")
    sleep, loss = schedule.slowness * max(factors, default=1), min(float(np.max(link.loss)), 0.95)
    return link.delays[1] + sleep - 1 + loss / (1 - loss) + (link.burst or 0) * (loss > 0)


@dataclass(frozen=True)
class Plan:
    problem: Problem
    method: AnyMethod
    name: str  # the method's
    flows: Flows
    starts: int
    schedule: Schedule
    codecs: Codecs
    trials: Trials  # one, or a stack whose problem holds all their channels
    stop: StopSettings
    link: LinkSettings
    faults: tuple[Fault, ...]
    engine: EngineSettings
    record: RecordSettings
    frame: FrameSettings
    has_own_code: bool = False  # that its users run

    def check(self) -> None:
        self._check_signaling()
        self._check_sounding()
        if isinstance(self.method.convergence, Finishes) and self.stop.user_tolerance:
            raise InputError(
                f"stop.user_tolerance: under '{self.name}' each user comes to an end by itself. "
                "Remove the key."
            )
        self.new_faults(self.trials)
        if self.flows.in_step and not self.schedule.has_barrier:
            raise InputError(
                f"schedule.kind: '{self.name}' has all users accept each step together, which "
                f"'{self.schedule.name}' has no barrier for. Use 'async'."
            )
        if self.flows.in_step and self.link.measurement_noise:
            raise InputError(
                f"link.measurement_noise: '{self.name}' keeps its iterates feasible by measuring "
                "them exactly. Remove the key."
            )
        if self.engine.kind == "local":
            self._check_local()
        elif self.flows.central and self.engine.actors not in ("auto", 1):
            raise InputError("engine.actors: a central method runs on one actor. Remove the key.")

    def check_draws(self) -> list[str]:
        """Refuse ergodic measures that would take days, and warn of those that take minutes."""
        problem, draws = self.problem, self.record.draws
        if not problem.varies or problem.moves or problem.distinct_draws or draws <= MANY_DRAWS:
            return []
        cause = f"record.draws: the last ergodic measure alone takes ten times {draws:,} draws"
        if draws > MOST_DRAWS:
            raise InputError(f"{cause}, which would last for days. Give at most {MOST_DRAWS:,}.")
        return [f"{cause}, so the run will be slow. A few hundred are usually enough."]

    def _check_signaling(self) -> None:
        link, flows, problem = self.link, self.flows, self.problem
        inexact = {key: own.impairs for key, own in link.by_kind.items() if own is not link}
        inexact["channel.estimate_error"] = problem.estimates_err
        for key in (key for key, holds in inexact.items() if holds):
            if flows.in_step or flows.central:
                raise InputError(
                    f"{key}: '{self.name}' has all users take each step together, on the same "
                    "exact data. Remove the key, or keep only latency_ms and bitrate."
                )
        if link.delivery == "air":
            sizes, usual = flows.price_sizes, problem.price_sizes
            in_sums = sizes is not None and (not sizes.any() or np.array_equal(sizes, usual))
            if Can.RADIO not in problem.can or flows.in_step or not in_sums:
                raise InputError(
                    "link.delivery: pilots tell a transmitter only its total cost, which is not "
                    f"enough for '{self.name}' on '{problem.kind}'. Use 'broadcast'."
                )
        if self.keeps_time and self.schedule.races:
            raise InputError(
                "schedule.kind: 'free' runs in real time. For simulated time, use 'timed'."
            )
        if self.stop.max_ms is not None and not self.keeps_time:
            raise InputError(
                "stop.max_ms: no duration is set. Set link.latency_ms or schedule.compute_ms."
            )
        if self.record.tracking and (Can.RADIO | Can.RESPOND) not in problem.can:
            raise InputError(
                f"record.tracking: no best utility is sought for this problem "
                f"({problem.description}). Remove the key."
            )
        if self.frame.symbols is None and self.frame != FrameSettings():
            raise InputError("frame.symbols: is missing. Give the symbols in a coherence block.")

    def _check_sounding(self) -> None:
        link, sounding = self.link, self.flows.sounding
        if sounding is None:
            return
        inexact = {
            "link.measurement_noise": link.measurement_noise,
            "link.measurement": link.measuring.impairs,
            "link.control": sounding.central and link.controlling.impairs,
        }
        for key in (key for key, holds in inexact.items() if holds):
            raise InputError(
                f"{key}: '{self.name}' learns all channels at once, without loss or error. "
                "Remove the key, or keep only latency_ms and bitrate. For inexact gains, set "
                "channel.estimate_error."
            )
        if self.flows.decisions:
            link.check_for_decisions(self.name)

    def _check_local(self) -> None:
        if any(fault.kind == "kill" for fault in self.faults):
            raise InputError(
                "fault.kind: 'kill' ends a Ray actor, and a local run has none. "
                "Set engine.kind = 'ray', or use 'crash'."
            )
        if self.schedule.races and self.recorded_groups is None:
            raise InputError(
                "schedule.kind: 'free' needs Ray actors to race. Set engine.kind = 'ray', or use "
                "'timed' or 'async'."
            )
        if self.engine.address is not None:
            raise InputError(
                "engine.address: a local run joins no cluster. Set engine.kind = 'ray'."
            )

    @cached_property
    def recorded_groups(self) -> list[int] | None:
        """Where the groups end, if a replay prescribes them."""
        recording = self.schedule.recording if isinstance(self.schedule, FreeRunning) else None
        return None if recording is None else list(recording.groups.tolist())

    @cached_property
    def averages(self) -> bool:
        return isinstance(self.method.convergence, MeanSettles)

    @cached_property
    def finishes(self) -> bool:
        """Whether the run ends when its users do. On changing channels, it seeks a mean."""
        return isinstance(self.method.convergence, Finishes) and not self.problem.varies

    @cached_property
    def revises(self) -> bool:
        return isinstance(self.method.convergence, Finishes) and self.method.convergence.revises

    @cached_property
    def seeks_stationary_point(self) -> bool:
        """Of a researcher's own method, that is not known."""
        return not self.method.is_own and self.method.convergence.at_stationary_point

    @cached_property
    def keeps_time(self) -> bool:
        times = [self.schedule.compute_ms]
        times += [
            key for link in self.link.by_kind.values() for key in (link.latency_ms, link.bitrate)
        ]
        return self.schedule.keeps_time or any(key is not None for key in times)

    @cached_property
    def has_lag(self) -> bool:
        return bool(self.faults or self.link.impairs or expected_lag(self.schedule, self.link, ()))

    @cached_property
    def tracking(self) -> int:
        """The rounds between searches for the best utility, or 0."""
        changes = self.problem.moves or any(f.kind in COMINGS_AND_GOINGS for f in self.faults)
        usual = USUAL_TRACKING * (changes and (Can.RADIO | Can.RESPOND) in self.problem.can)
        return usual if self.record.tracking is None else self.record.tracking

    @cached_property
    def is_random(self) -> bool:
        return self.problem.varies or self.link.noisy

    def new_faults(self, trials: Trials) -> Faults:
        return Faults(self.faults, self.problem.users, self.problem.nodes, trials, self.link.expiry)

    def departure(self, faults: Faults) -> str | None:
        """What sets this run apart from synchronous rounds on a perfect link, quitters aside."""
        link = self.link
        reasons = {
            f"the schedule is '{self.schedule.name}'": not isinstance(self.schedule, Jacobi),
            "prices are lost or late": np.any(link.loss) or link.delays[1],
            "prices are inexact": link.noisy or not self.codecs.price.is_exact or link.threshold,
            "some prices are ignored": link.cutoff_db is not None or link.neighbours is not None,
            "measurements or control are impaired": link.measuring.impairs
            or link.controlling.impairs,
            "there are faults other than 'quit'": not faults.only_quits,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)
