"""The rounds from one starting point."""

from typing import Any

import numpy as np

from ..agents.protocol import Conditions
from ..channels.signaling.ledger import Ledger
from ..core.arrays import Array
from .exchange import Exchange
from .faults import Status
from .hosts.base import Host
from .plan import Plan
from .record.history import TIMELINE_USERS
from .record.observer import Observer
from .schedules.barriers import GaussSeidel, Jacobi, RandomWaking
from .schedules.free import FreeRunning
from .stopping import stationarity
from .stopping.convergence import Drift, Spans, Trend, utility_unit
from .stopping.resting import Resting

SCHEDULES = {"jacobi": Jacobi, "gauss-seidel": GaussSeidel, "async": RandomWaking}
COLUMNS = ("dropped", "staleness", "inner_iterations")


class Descent:
    STATE = (
        *("round", "change", "tests_met", "utility_sum", "first_utility"),
        *("solved", "next_check", "limits"),
    )

    def __init__(
        self, plan: Plan, host: Host, ledger: Ledger, observer: Observer, events: list[int]
    ) -> None:
        self.plan, self.host, self.ledger, self.observer = plan, host, ledger, observer
        self.faults = plan.new_faults()
        self.link = plan.new_link(self.faults)
        self.exchange = Exchange(plan, host, self.link, ledger, self.faults.status(0))
        self.schedule = (
            FreeRunning(self.exchange, events)
            if plan.schedule.kind == "free"
            else SCHEDULES[str(plan.schedule.kind)](self.exchange)
        )
        self.spans, self.drift = Spans(plan.problem.nodes), Drift()
        self.auditor = plan.method.auditor(plan.problem)
        self.departure = plan.departure(self.faults)
        self.round, self.tests_met, self.utility_sum = 0, 0, 0.0
        self.change: float | None = None  # what the last test of convergence found
        self.resting, self.trend = Resting(self.exchange, self.faults), Trend()
        self.first_utility, self.solved, self.next_check = 0.0, False, 0
        self.limits = [plan.stop.tolerance, plan.stop.drift, plan.stop.user_tolerance]
        self._judged: tuple[int, dict[str, float], Array] | None = None

    def begin(self, start: int) -> tuple[dict[str, float], Array]:
        self.exchange.begin(start)
        self.first_utility = self.exchange.reported_utility()
        self.spans.restart(0, self.first_utility)
        self.trend = Trend(self.first_utility)
        return self._record(self.link.missed)

    def play_round(self) -> tuple[dict[str, float], Array]:
        """Returns the round's row for the history, and each user's events."""
        exchange = self.exchange
        self.round += 1
        before, status = exchange.status, self.faults.enter(self.round)
        if status.killed.any():
            self.host.kill(status.killed)
        missed, outer = self.link.missed.copy(), exchange.outer
        resting = self.plan.stop.user_tolerance
        x = exchange.shown["x"].copy() if resting or self.next_check else None
        exchange.open_round(status)
        self.schedule.play(self.round)
        stepped = exchange.outer > outer or not self.plan.method.nested
        oldest = self.link.oldest(self.round)
        checked = None
        if resting and x is not None:
            checked = self.resting.after_round(self.round, x, oldest > 0, stepped)
        if self.plan.faults and _differ(before, status):
            self.spans.restart(self.round, exchange.reported_utility())
        self._test(int(oldest.min()), stepped)
        if checked is not None:
            exchange.updates[checked] = 0
        self.solved = self._settled and not self._goes_on(x)
        return self._record(missed)

    def _test(self, oldest: int, stepped: bool) -> None:
        plan, exchange, users = self.plan, self.exchange, self.plan.problem.users
        utility, listening, began = (
            exchange.reported_utility(),
            exchange.listening,
            self.spans.began,
        )
        self.trend.add(utility)
        may_end = stepped and bool(listening[:users].any())
        updated = self.schedule.reported_updates()
        change = self.spans.change(self.round, utility, oldest, updated, listening, may_end)
        if change is not None and plan.stop.user_tolerance:
            self.resting.after_span(self.round, began)
        limit = plan.stop.tolerance
        if plan.noisy:
            change = self.drift.change(utility, change is not None)
            limit = plan.stop.drift if limit else 0
        elif change is not None:
            distance = plan.method.distance(exchange.reports[listening & ~self.faults.retired])
            size = max(abs(utility), abs(self.first_utility))
            unit = float(utility_unit(plan.problem.mean_weight, size))
            change = change / unit if distance is None else distance
        if change is not None:
            met = change < limit and self.round >= self.faults.last_event
            self.change, self.tests_met = change, (self.tests_met + 1) * met

    @property
    def _settled(self) -> bool:
        needed = max(self.plan.method.confirmations, self.schedule.confirmations)
        return self.tests_met >= (1 if self.plan.noisy else needed) or self.all_resting

    def _goes_on(self, x_before: Array | None) -> bool:
        """A run that has settled goes on while it is far from stationary and free to move."""
        if self.restraints():
            return False
        if self.round < self.next_check:
            return True
        # A method with inner rounds, or users asleep, can stand still for a while.
        may_pause = self.plan.method.nested or self.plan.departure(self.faults)
        moved = x_before is None or may_pause or (self.exchange.shown["x"] != x_before).any()
        if not (moved and stationarity.shortfall(self.plan, self.judge()[0])):
            return False
        self.next_check = self.round + 1 + self.round // 20  # the judgement costs about a round
        return True

    def restraints(self) -> list[str]:
        status = self.faults.status(self.round)
        return stationarity.restraints(self.plan, status, self.all_resting)

    @property
    def all_resting(self) -> bool:
        return self.resting.finished and self.round >= self.faults.last_event

    def judge(self) -> tuple[dict[str, float], Array]:
        """All that the observer can say of the present point, and the rates."""
        if self._judged is None or self._judged[0] != self.round:
            self._judged = self.round, *self.observe(thorough=True, final=True)
        return self._judged[1:]

    def observe(self, thorough: bool, final: bool = False) -> tuple[dict[str, float], Array]:
        exchange = self.exchange
        x, alive = exchange.shown["x"], exchange.status.alive
        if (
            not thorough
            and self.observer.trusts_users
            and alive.all()
            and exchange.rates is not None
        ):
            state = {"x": x, "rate": exchange.rates, "utility": exchange.reports[:, 0]}
            return self.observer.plain_measures(self.round, state, alive)
        return self.observer.observe(self.round, x, exchange.air, alive, thorough, final)

    def _record(self, missed_before: Array) -> tuple[dict[str, float], Array]:
        exchange, status = self.exchange, self.exchange.status
        missed = self.link.missed - missed_before
        row = self.observe(self.observer.is_thorough(self.round))[0] | self.ledger.close_round()
        self.utility_sum += row["utility"] if self.round else 0
        row |= {
            "updates": int(exchange.updates[: self.plan.problem.users].sum()),
            "dropped": int(missed.sum()),
            "staleness": exchange.staleness,
            "inner_iterations": exchange.inner_iterations,
            "outer_round": exchange.outer,
            "achieved": self.utility_sum / self.round if self.round else row["utility"],
        }
        if self.auditor is not None:
            conditions = Conditions(self.departure, status.frozen)
            row |= self.auditor.audit(self.round, exchange.shown, conditions)
        # In the order of `history.Event`.
        flags = [exchange.updates > 0, missed > 0, ~status.alive, status.frozen, status.slow]
        flags += [status.side != status.side.min(), status.killed]
        return row, np.packbits([f[:TIMELINE_USERS] for f in flags], 0, "little")[0]

    def fates(self) -> list[str]:
        status = self.exchange.status
        names = ["crashed", "stopped early", "quit", "straggling"]
        cases = [~status.alive, self.faults.retired, status.quit, status.slow]
        return list(np.select(cases, names, "active")[: self.plan.problem.users].tolist())

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("faults", "link", "exchange", "schedule")}

    def snapshot(self) -> dict[str, Any]:
        self.schedule.settle()
        return {name: part.snapshot() for name, part in self._parts().items()} | {
            "own": {name: getattr(self, name) for name in self.STATE},
            "spans": vars(self.spans),
            "drift": vars(self.drift),
            "trend": vars(self.trend),
            "resting": {name: getattr(self.resting, name) for name in Resting.STATE},
            "auditor": self.auditor and self.auditor.state,
            "batches": self.host.snapshot(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.restore(saved[name])
        limits = self.limits
        vars(self).update(saved["own"])
        for name in ("spans", "drift", "trend", "resting"):
            vars(getattr(self, name)).update(saved[name])
        if self.limits != limits:  # the run has to meet the new ones
            self.tests_met, self.solved = 0, False
            if self.limits[2] != limits[2]:
                self.resting.wake_all()
        self.limits = limits
        if self.auditor is not None:
            self.auditor.state = saved["auditor"]
        self.exchange.open_round(self.faults.status(self.round))
        self.host.restore(saved["batches"])


def _differ(before: Status, after: Status) -> bool:
    """Whether the problem that the users are solving has changed."""
    names = ("alive", "side", "expired")
    return any((getattr(before, name) != getattr(after, name)).any() for name in names)
