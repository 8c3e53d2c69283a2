"""A single run: the engine's rounds from each start, with their record."""

import copy
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..agents.methods.base import Conditions
from ..channels.signaling import ledger
from ..channels.signaling.frames import Frame
from ..core.arrays import Array
from ..core.errors import RunError, StartError
from ..core.state import Stored
from .engine import Engine
from .hosts.base import Host
from .hosts.head import ClusterLostError, check_head, head_is_lost
from .idle_keys import bypass_warnings, unstopped_run_warnings, unused_link_warnings
from .plan import Plan
from .record import costs
from .record.delivery import Delivery
from .record.history import TIMELINE_USERS, History
from .record.observer import Observer
from .record.starts import BestOfStarts, Start
from .schedules.free import FreeRunning
from .signaling_plan import new_accounts
from .stopping import reasons, stationarity
from .stopping.outcomes import BROKEN_OFF, COLLAPSED, INTERRUPTED, STUCK, Ending, Outcome

Row = dict[str, float]
UNJUDGED = Ending(
    "failed", "The result's matrices are singular. Check the units of power, noise and gains."
)


@dataclass
class Record:
    summary: Stored
    solution: dict[str, Array]
    users: dict[str, Array]
    history: History
    events: dict[str, Array] | None  # of a `free` run


def _observer(plan: Plan, host: Host) -> Observer:
    if not host.regions:
        return Observer(plan)
    from .record.regional import RegionalObserver

    return RegionalObserver(plan, host)


class Run:
    history: History
    ending: Ending
    save: Callable[[bool], None] | None = None

    def __init__(self, plan: Plan, host: Host) -> None:
        self.plan, self.host, self.schedule = plan, host, copy.copy(plan.schedule)
        self.accounts, self.observer = new_accounts(plan), _observer(plan, host)
        self.ledger = self.accounts.ledger
        self.starts = BestOfStarts(plan, self.ledger)
        self.start = self.rounds = self.earlier_restarts = 0
        self.earlier_seconds, self._began = 0.0, time.perf_counter()
        self.cluster_lost = False
        self.notes: list[str] = []  # warnings about the record itself
        self._new_start()

    def _new_start(self) -> None:
        self.engine = Engine(self.plan, self.host, self.schedule, self.accounts, self.observer)
        self.auditor = self.plan.method.auditor(self.plan.problem)
        self.departure = self.plan.departure(self.engine.faults)
        self.row: Row = {}  # the latest; empty until the start has begun
        self.missed = np.zeros(self.plan.problem.nodes, int)
        self.delivery = Delivery.none_yet()
        self.last_x = np.zeros(0)  # the strategies of the latest row, where channels change

    def open_history(self, path: Path | None = None, rows: int = 0) -> None:
        columns = (
            *("round", "utility", "updates", *ledger.COLUMNS),
            *("dropped", "staleness", "inner_iterations", *self.observer.columns[1:]),
            *costs.columns(self.plan, self.accounts),
            *["outer_round"] * self.plan.method.convergence.in_outer_rounds,
            *["start"] * (self.plan.starts > 1),
            *(self.auditor.columns if self.auditor else ()),
        )
        self.history = History(columns, self.plan.problem.users, path, rows)
        self._began = time.perf_counter()

    def seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self._began

    @property
    def restarts(self) -> int:
        return self.earlier_restarts + self.host.restarts

    def _check_cluster(self) -> None:
        """Actors answer for a while after their head is gone, so the round can still be saved."""
        if self.plan.engine.kind == "ray" and head_is_lost():
            if self.save and self.engine.round:
                self.save(True)
            check_head()

    def rows(self) -> Generator[Row, None, None]:
        """Each round's row, from each start. At the end, `ending` is that of the last start."""
        while True:
            engine, resumed = self.engine, bool(self.row)
            try:
                for _ in engine.rounds(None if resumed else self.start, self.seconds):
                    if not resumed:
                        self._append()
                    resumed = False
                    yield self.row
                    if not engine.outcomes[0]:
                        self._check_cluster()
                self.ending = reasons.ending(Outcome(engine.outcomes[0]), engine.stop)
            except StartError as error:
                if self.plan.starts == 1:
                    raise
                self.ledger.abandon_round()
                self.ending = Ending(STUCK, f"Round {engine.round}, {error}")
            if self.start + 1 == self.plan.starts or self.ending.outcome == "budget":
                return
            if self.ending.outcome != STUCK:
                engine.exchange.settle(engine.exchange.everyone)
            self._close_start(self.ending)
            self.start += 1
            self._new_start()

    def play(
        self,
        watch: Callable[[Row], bool] = lambda row: False,
        save: Callable[[bool], None] | None = None,
    ) -> Record:
        """`watch` sees each row, and interrupts the run by returning True. `save` may then write
        a checkpoint.
        """
        if not hasattr(self, "history"):
            self.open_history()
        self.save = save
        try:
            for row in self.rows():
                if save and self.engine.round:
                    save(False)
                if not self.engine.outcomes[0] and watch(row):
                    self.ending = INTERRUPTED
                    break
            if (
                save and self.ending.outcome != STUCK
            ):  # then a round broke off, and left no state to save
                save(True)
        except RunError as error:
            self.cluster_lost = isinstance(error, ClusterLostError)
            self.ending = Ending("failed", f"Round {self.engine.round}, {error}")
        except np.linalg.LinAlgError:  # the observer's; a host reports the users'
            self.ending = UNJUDGED
        except OSError as error:
            self.ending = Ending(
                "failed", f"The record cannot be written ({error.strerror}). Make room."
            )
        except KeyboardInterrupt:  # in mid-round, so the last checkpoint has to do
            self.ending = INTERRUPTED
        return self._record(self.ending)

    def _append(self) -> None:
        engine, exchange, status = self.engine, self.engine.exchange, self.engine.exchange.status
        missed, updates = engine.transport.prices.held.missed[0] - self.missed, exchange.updates[0]
        measures = engine.observed.measures
        measures = measures | costs.row(self.plan, self.accounts, measures)
        row = {name: float(values[0]) for name, values in measures.items()}
        self.rounds, self.missed = self.rounds + (engine.round > 0), self.missed + missed
        if self.plan.problem.varies:
            self._note_delivery(row["utility"])
        for warning in bypass_warnings(self.plan, exchange.carried):
            if warning not in self.notes:
                self.notes.append(warning)
        self.starts.updates += updates
        row |= zip(ledger.COLUMNS, engine.billed[0].tolist(), strict=True)
        row |= {
            "round": self.rounds,
            "start": self.start,
            "updates": sum(updates.tolist()[: self.plan.problem.users]),
            "dropped": sum(missed.tolist()),
            "staleness": int(exchange.staleness[0]),
            "inner_iterations": exchange.solver_iterations,
            "outer_round": exchange.outer_rounds,
            "achieved": self.delivery.utility if self.delivery.rounds else row["utility"],
        }
        if self.plan.tracking:
            row |= self.observer.best(engine.point())
        if self.auditor is not None:
            conditions = Conditions(self.departure, status.frozen[0])
            row |= self.auditor.audit(engine.round, exchange.shown["x"], conditions)
        # In the order of `history.Event`.
        flags = [updates > 0, missed > 0]
        if self.plan.faults or self.plan.stop.user_tolerance:
            struck = ~status.alive, status.frozen, status.slow, status.side > 0, status.killed
            flags += [mask[0] for mask in struck]
        self.row = row
        self.history.append(row, np.packbits([f[:TIMELINE_USERS] for f in flags], 0, "little")[0])

    def _note_delivery(self, utility: float) -> None:
        problem, point = self.plan.problem, self.engine.point()
        if point.round > 0:
            watts = problem.consumed(problem.whole, point.x, point.alive.ravel())
            rates = self.engine.observed.rates[0]
            self.delivery.add_round(utility, rates, 0.0 if watts is None else float(watts[0]))
            self.delivery.add_move(self.last_x, point.x)
        self.last_x = point.x.copy()

    def _fates(self) -> list[str]:
        status, resting = self.engine.exchange.status, self.engine.faults.state.resting
        cases = [status.absent, ~status.alive, resting, status.quit, status.slow]
        fates = np.select(
            cases, ["absent", "crashed", "stopped early", "quit", "straggling"], "active"
        )
        return list(fates[0, : self.plan.problem.users].tolist())

    def _close_start(self, ending: Ending) -> Row:
        """Returns the start's final measures."""
        engine, starts, problem, link = (
            self.engine,
            self.starts,
            self.plan.problem,
            self.engine.transport.prices,
        )
        starts.received += [
            link.routes.by_listener(a)[0] for a in (link.held.messages, link.held.bits)
        ]
        for name, counts in link.deliveries().items():
            starts.deliveries[name] = starts.deliveries.get(name, 0) + int(counts[0])
        if not self.row:  # it broke off before round 0
            return {}
        try:
            judged, last_rates, ergodic_rates = engine.judged()
            shown = dict(engine.exchange.shown)
        except (RunError, np.linalg.LinAlgError):  # what stopped the users stops the observer too
            if ending.outcome not in BROKEN_OFF:
                raise
            return {}
        measures = {name: float(values[0]) for name, values in judged.items()}
        if problem.correlated and self.delivery.rounds:
            # Users follow such channels, so their last strategy is not what they achieve.
            utility = self.delivery.utility
            rates = self.delivery.rates
            if "watts" in measures:
                measures["watts"] = self.delivery.watts
        elif ergodic_rates is not None and not problem.correlated:
            utility = measures["ergodic"]
            rates = ergodic_rates[0]
        else:
            utility = measures["utility"]
            rates = last_rates[0]
        starts.hit_round_limit |= ending.outcome == "max-rounds"
        alive = engine.exchange.status.alive
        if ending.outcome not in BROKEN_OFF and problem.collapsed(utility, rates, alive[0]):
            ending = COLLAPSED
        warnings: list[str] = []
        if "residual" in judged:
            follows_channel = problem.correlated and not self.plan.averages
            converged = np.array([ending.outcome == "converged" and not follows_channel])
            (warnings,) = stationarity.warnings(
                self.plan, judged, engine.stop.restraints(), converged
            )
        if ending.outcome in ("max-rounds", "budget"):
            warnings += unstopped_run_warnings(self.plan)
        if not problem.correlated:
            warnings += self.delivery.unsettled_warnings(self.plan.averages)
        more: Stored = {"achieved": self.row["achieved"]} if problem.varies else {}
        if "ergodic" in measures:
            more["ergodic"] = measures["ergodic"]
        if self.plan.method.convergence.in_outer_rounds:
            more["outer_rounds"] = engine.exchange.outer_rounds
        more |= self.auditor.summary(self.plan.stop.tolerance) if self.auditor else {}
        arrays = self.auditor.arrays() if self.auditor else {}
        starts.add(
            Start(
                self.start,
                ending,
                utility,
                measures,
                rates,
                shown,
                self._fates(),
                more,
                arrays,
                warnings,
            )
        )
        return measures

    def _record(self, ending: Ending) -> Record:
        engine, seconds = self.engine, self.seconds()
        self.ledger.abandon_round()
        try:
            measures = self._close_start(ending)
        except np.linalg.LinAlgError:
            ending, measures = UNJUDGED, {}
        except RunError as error:
            ending, measures = Ending("failed", f"Round {engine.round}, {error}"), {}
        except KeyboardInterrupt:  # The last measures can take long.
            ending, measures = INTERRUPTED, {}
        if ending.outcome not in BROKEN_OFF:
            engine.transport.notify(Frame.STOP, np.ones(1, int), engine.round)
            stop = zip(ledger.COLUMNS, self.ledger.close_round()[0].tolist(), strict=True)
            last = {name: measures[name] for name in self.history.columns if name in measures}
            self.history.last = last | {name: self.row[name] + count for name, count in stop}
        summary = self.starts.summary(ending, self.rounds)
        summary |= costs.summary(self.plan, self.history, summary)
        summary["warnings"] = self.notes + summary["warnings"]
        if ending.outcome not in BROKEN_OFF and self.rounds:
            summary["warnings"] += unused_link_warnings(self.plan, self.ledger)
        summary |= {
            "engine": self.host.describe() | {"restarts": self.restarts},
            "seconds": {"solve": seconds},
        }
        events = None
        if isinstance(self.schedule, FreeRunning):
            ends = self.host.group_ends
            events = {"events": np.array(self.schedule.events, np.int32), "groups": np.array(ends)}
        users = self.starts.user_table(engine.exchange.latest.seconds[0])
        return Record(summary, self.starts.solution(), users, self.history, events)
