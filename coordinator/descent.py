"""The rounds from one starting point."""

from typing import Any

import numpy as np

from ..agents.protocol import Conditions
from ..channels.arrays import Array, norm
from ..channels.frames import Frame, notice
from .convergence import Drift, Spans
from .exchange import Exchange
from .faults import Status
from .free import FreeRunning
from .history import TIMELINE_USERS
from .hosts.base import Host
from .ledger import Ledger
from .observer import Observer
from .plan import Plan
from .schedules import GaussSeidel, Jacobi, RandomWaking

SCHEDULES = {"jacobi": Jacobi, "gauss-seidel": GaussSeidel, "async": RandomWaking}
COLUMNS = ("dropped", "staleness", "inner_iterations")


class Descent:
    STATE = ("round", "change", "tests_met", "utility_sum")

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

    def begin(self, start: int) -> tuple[dict[str, float], Array]:
        self.exchange.begin(start)
        self.spans.restart(0, self.exchange.reported_utility())
        return self._record(self.link.missed)

    def play_round(self) -> tuple[dict[str, float], Array]:
        """Returns the round's row for the history, and each user's events."""
        exchange = self.exchange
        self.round += 1
        before, status = exchange.status, self.faults.enter(self.round)
        if status.killed.any():
            self.host.kill(status.killed)
        missed, outer = self.link.missed.copy(), exchange.outer
        x = exchange.shown["x"].copy() if self.plan.stop.user_tolerance else None
        exchange.open_round(status)
        self.schedule.play(self.round)
        stepped = exchange.outer > outer or not self.plan.method.nested
        oldest = self.link.oldest(self.round)
        if x is not None and stepped:
            self._retire(x, informed=oldest > 0)
        if self.plan.faults and _differ(before, status):
            self.spans.restart(self.round, exchange.reported_utility())
        self._test(int(oldest.min()), stepped)
        return self._record(missed)

    def _retire(self, x: Array, informed: Array) -> None:
        """Users whose own change has become small quit, and say so."""
        exchange, users = self.exchange, self.plan.problem.users
        change = norm(exchange.shown["x"] - x)
        small = change <= (self.plan.stop.user_tolerance or 0) * norm(x)
        leaving = small & informed & (exchange.updates > 0) & ~self.faults.retired
        leaving[users:] = False
        if leaving.any():
            self.ledger.add(notice(Frame.STOP, leaving.nonzero()[0], self.round))
            self.faults.retired = self.faults.retired | leaving

    def _test(self, oldest: int, stepped: bool) -> None:
        plan, exchange, users = self.plan, self.exchange, self.plan.problem.users
        utility, able = exchange.reported_utility(), exchange.able & ~self.faults.retired
        change = self.spans.change(
            self.round,
            utility,
            oldest,
            self.schedule.reported_updates(),
            able,
            stepped and bool(able[:users].any()),
        )
        limit = plan.stop.tolerance
        if plan.noisy:
            change, limit = (
                self.drift.change(utility, change is not None),
                plan.stop.drift if limit else 0,
            )
        elif change is not None:
            distance = plan.method.distance(exchange.reports[able])
            change = change if distance is None else distance
        if change is not None:
            met = change < limit and self.round >= self.faults.last_event
            self.change, self.tests_met = change, (self.tests_met + 1) * met

    @property
    def converged(self) -> bool:
        needed = (
            1
            if self.plan.noisy
            else max(self.plan.method.confirmations, self.schedule.confirmations)
        )
        finished = self.round >= self.faults.last_event and self.all_retired
        return self.tests_met >= needed or finished

    @property
    def all_retired(self) -> bool:
        users, retired = slice(self.plan.problem.users), self.faults.retired
        return bool(retired.any() and not (self.exchange.able & ~retired)[users].any())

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
        cases = [~status.alive, self.faults.retired, status.frozen, status.slow]
        return list(np.select(cases, names, "active")[: self.plan.problem.users].tolist())

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("faults", "link", "exchange", "schedule")}

    def snapshot(self) -> dict[str, Any]:
        self.schedule.settle()
        return {name: part.snapshot() for name, part in self._parts().items()} | {
            "own": {name: getattr(self, name) for name in self.STATE},
            "spans": vars(self.spans),
            "drift": vars(self.drift),
            "auditor": self.auditor and self.auditor.state,
            "batches": self.host.snapshot(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.restore(saved[name])
        vars(self).update(saved["own"])
        vars(self.spans).update(saved["spans"])
        vars(self.drift).update(saved["drift"])
        if self.auditor is not None:
            self.auditor.state = saved["auditor"]
        self.exchange.open_round(self.faults.status(self.round))
        self.host.restore(saved["batches"])


def _differ(before: Status, after: Status) -> bool:
    """Whether the problem that the users are solving has changed."""
    names = ("alive", "side", "expired")
    return any((getattr(before, name) != getattr(after, name)).any() for name in names)
