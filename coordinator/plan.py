"""Everything that determines a run, checked as a whole before anything starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..agents.protocol import Method, Problem
from ..channels.signaling.frames import Sizes
from ..channels.signaling.link import Link
from ..channels.signaling.settings import LinkSettings
from ..core.arrays import Array, from_db
from ..core.errors import InputError
from ..core.keys import per_user
from ..core.streams import Streams
from .faults import Faults
from .settings import EngineSettings, Fault, RecordSettings, ScheduleSettings, StopSettings

DEFAULT_ACTIVATION = 0.5


@dataclass(frozen=True)
class Plan:
    problem: Problem
    method: Method[Any]
    streams: Streams
    schedule: ScheduleSettings
    stop: StopSettings
    link: LinkSettings
    faults: tuple[Fault, ...]
    engine: EngineSettings
    record: RecordSettings
    replay: dict[str, Array] | None = None  # a `free` run's "events" and "groups"

    def __post_init__(self) -> None:
        self.link.loss_rates(self.problem.nodes)
        if self.link.cutoff_db is not None:
            self.problem.interference_to_noise()
        self.new_faults()
        self._check_schedule()
        self._check_engine()

    def _check_schedule(self) -> None:
        schedule, name = self.schedule, self.method.settings.name
        for key, kind in [("activation", "async"), ("max_staleness", "async"), ("replay", "free")]:
            if getattr(schedule, key) is not None and schedule.kind != kind:
                raise InputError(f"schedule.{key}: applies to '{kind}' only. Set schedule.kind.")
        if schedule.order == "random" and schedule.kind != "gauss-seidel":
            raise InputError("schedule.order: applies to 'gauss-seidel' only. Set schedule.kind.")
        if self.method.schedule not in (None, schedule.kind):
            raise InputError(
                f"schedule.kind: the method '{name}' is defined for '{self.method.schedule}'. "
                "Remove the key, or choose another method."
            )
        if schedule.kind == "free" and self.method.shares == "table":
            raise InputError(
                f"schedule.kind: '{name}' has all users accept each step together, which 'free' "
                "has no barrier for. Use 'async'."
            )
        if self.method.shares == "table" and self.link.measurement_noise:
            raise InputError(
                f"link.measurement_noise: '{name}' keeps its iterates feasible by measuring them "
                "exactly. Remove the key."
            )
        if not ((self.activation() > 0) & (self.activation() <= 1)).all():
            raise InputError("schedule.activation: is a probability. Give values in (0, 1].")
        if schedule.max_staleness is not None and schedule.max_staleness < self.link.delays[0]:
            raise InputError(
                "schedule.max_staleness: every price arrives older than that. "
                f"Give at least link.delay, {self.link.delays[0]}."
            )

    def _check_engine(self) -> None:
        engine = self.engine
        if self.method.central and engine.kind == "ray" and engine.actors not in ("auto", 1):
            raise InputError("engine.actors: a central method runs on one actor. Remove the key.")
        if engine.kind == "ray":
            return
        if any(fault.kind == "kill" for fault in self.faults):
            raise InputError(
                "fault.kind: 'kill' ends a Ray actor, and the local host has none. "
                "Set engine.kind = 'ray', or use 'crash'."
            )
        if self.schedule.kind == "free" and self.replay is None:
            raise InputError(
                "schedule.kind: 'free' needs Ray actors to race. Set engine.kind = 'ray', or use "
                "'async'."
            )
        if engine.address is not None:
            raise InputError("engine.address: the local host joins no cluster. Set kind = 'ray'.")

    @property
    def noisy(self) -> bool:
        return self.method.stochastic or self.problem.varies or self.link.noisy

    @property
    def on_demand(self) -> bool:
        """Whether a receiver reports its measurement only when its transmitter is about to act."""
        return self.schedule.kind in ("gauss-seidel", "async")

    @property
    def unicast_with_quitters(self) -> bool:
        return self.link.delivery == "unicast" and any(f.kind == "quit" for f in self.faults)

    def activation(self) -> Array:
        """[nodes]. Resources never sleep."""
        given = self.schedule.activation
        given = DEFAULT_ACTIVATION if given is None else given
        users = per_user("schedule.activation", given, self.problem.users)
        return np.concatenate([users, np.ones(self.problem.nodes - len(users))])

    def expected_lag(self) -> float:
        """Roughly, the extra rounds until a user has acted on a new price."""
        sleep = 1 / self.activation().min() if self.schedule.kind == "async" else 1
        sleep *= 1 + 3 * (self.schedule.kind == "free")
        sleep *= max(
            (fault.factor or 4 for fault in self.faults if fault.kind == "straggle"), default=1
        )
        loss = min(float(np.max(self.link.loss)), 0.95)
        return float(
            self.link.delays[1]
            + sleep
            - 1
            + loss / (1 - loss)
            + (self.link.burst or 0) * (loss > 0)
        )

    def new_faults(self) -> Faults:
        problem = self.problem
        return Faults(self.faults, problem.users, problem.nodes, self.streams, self.link.expiry)

    def new_link(self, faults: Faults) -> Link:
        problem, settings, wanted = self.problem, self.link, None
        if settings.cutoff_db is not None:
            wanted = problem.interference_to_noise() >= from_db(settings.cutoff_db)
        uneven = faults.uneven or self.schedule.max_staleness is not None
        uneven |= self.unicast_with_quitters
        sizes = Sizes(self.method.price_sizes(problem))
        in_turns = self.schedule.kind == "gauss-seidel"
        on_request = self.method.repeats_prices and settings.threshold == 0
        pairs = problem.pairs()
        return Link(settings, sizes, pairs, self.streams, wanted, uneven, in_turns, on_request)

    def departure(self, faults: Faults) -> str | None:
        """What sets this run apart from synchronous rounds on a perfect link, quitters aside."""
        link = self.link
        reasons = {
            f"the schedule is '{self.schedule.kind}'": self.schedule.kind != "jacobi",
            "prices are lost or late": np.any(link.loss) or link.delays[1],
            "prices are inexact": link.noisy or link.bits < 64 or link.threshold,
            "there are faults other than 'quit'": not faults.only_quits,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)
