"""Everything that determines a run, checked as a whole before anything starts."""

from dataclasses import dataclass

import numpy as np

from ..agents.methods.base import AnyMethod
from ..agents.methods.declarations import Flows, MeanSettles
from ..agents.protocol import Problem
from ..channels.signaling.codecs import BatchCodec
from ..channels.signaling.frames import Frame
from ..channels.signaling.settings import LinkSettings
from ..channels.signaling.transport import Flow
from ..core.arrays import from_db
from ..core.errors import InputError
from ..core.registry import is_builtin_part
from ..core.streams import Trials
from .faults import DEFAULT_SLOWDOWN, Faults
from .schedules.barriers import Jacobi
from .schedules.base import Schedule
from .schedules.free import FreeRunning
from .settings import EngineSettings, Fault, RecordSettings, StopSettings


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
    codec: BatchCodec
    trials: Trials  # one, or a stack whose problem holds all their channels
    stop: StopSettings
    link: LinkSettings
    faults: tuple[Fault, ...]
    engine: EngineSettings
    record: RecordSettings

    def check(self) -> None:
        if self.link.cutoff_db is not None:
            self.problem.interference_to_noise()
        self.new_faults(self.trials)
        if self.flows.in_step and not self.schedule.has_barrier:
            raise InputError(
                f"schedule.kind: '{self.name}' has all users accept each step together, which "
                "'free' has no barrier for. Use 'async'."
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

    def _check_local(self) -> None:
        if any(fault.kind == "kill" for fault in self.faults):
            raise InputError(
                "fault.kind: 'kill' ends a Ray actor, and the local host has none. "
                "Set engine.kind = 'ray', or use 'crash'."
            )
        if not self.schedule.has_barrier and self.recorded_groups is None:
            raise InputError(
                "schedule.kind: 'free' needs Ray actors to race. Set engine.kind = 'ray', or use "
                "'async'."
            )
        if self.engine.address is not None:
            raise InputError("engine.address: the local host joins no cluster. Set kind = 'ray'.")

    @property
    def recorded_groups(self) -> list[int] | None:
        """Where the groups end, if a replay prescribes them."""
        recording = self.schedule.recording if isinstance(self.schedule, FreeRunning) else None
        return None if recording is None else list(recording.groups.tolist())

    @property
    def averages(self) -> bool:
        return isinstance(self.method.convergence, MeanSettles)

    @property
    def seeks_stationary_point(self) -> bool:
        """Of a researcher's own method, that is not known."""
        return is_builtin_part(self.method) and self.method.convergence.at_stationary_point

    @property
    def is_random(self) -> bool:
        return self.problem.varies or self.link.noisy

    def new_faults(self, trials: Trials) -> Faults:
        return Faults(self.faults, self.problem.users, self.problem.nodes, trials, self.link.expiry)

    def price_flow(self, faults: Faults) -> Flow:
        problem, link, wanted = self.problem, self.link, None
        if link.cutoff_db is not None:
            wanted = problem.interference_to_noise() >= from_db(link.cutoff_db)
        quits = link.delivery == "unicast" and any(fault.kind == "quit" for fault in self.faults)
        uneven = faults.uneven or quits or self.schedule.staleness_bound is not None
        sizes, known = self.flows.price_sizes, self.flows.price_changes_are_known
        in_turns = self.schedule.in_turns
        return Flow(
            Frame.PRICE, problem.pairs(), problem.nodes, sizes, wanted, in_turns, uneven, known
        )

    def departure(self, faults: Faults) -> str | None:
        """What sets this run apart from synchronous rounds on a perfect link, quitters aside."""
        link = self.link
        reasons = {
            f"the schedule is '{self.schedule.name}'": not isinstance(self.schedule, Jacobi),
            "prices are lost or late": np.any(link.loss) or link.delays[1],
            "prices are inexact": link.noisy or not self.codec.is_exact or link.threshold,
            "there are faults other than 'quit'": not faults.only_quits,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)
