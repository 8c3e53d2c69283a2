"""The coordinator: it plays rounds from each start until a stop rule holds, and keeps
the record.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..channels.signaling import ledger
from ..channels.signaling.frames import Frame
from ..channels.signaling.ledger import Ledger
from ..core.arrays import Array
from ..core.errors import RunError, StartError
from . import descent
from .checkpoints.files import Checkpoints
from .checkpoints.fingerprint import fingerprint
from .checkpoints.migration import upgraded
from .descent import Descent
from .hosts.base import Host
from .plan import Plan
from .record.history import History
from .record.observer import Observer
from .record.tally import Tally
from .stopping import outcomes
from .stopping.outcomes import BROKEN_OFF, Ending

CHECKPOINT_SECONDS = 30


@dataclass
class Record:
    summary: dict[str, Any]
    solution: dict[str, Array]
    users: dict[str, Any]
    history: History
    events: dict[str, Array] | None  # of a `free` run


class Coordinator:
    STATE = ("start", "rounds", "events", "restarts", "notes")

    def __init__(
        self,
        plan: Plan,
        host: Host,
        checkpoints: Checkpoints | None = None,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.plan, self.host, self.checkpoints = plan, host, checkpoints
        self.ledger, self.observer = Ledger(plan.problem.nodes), Observer(plan)
        self.start = self.rounds = self.restarts = 0
        self.tally = Tally(plan, self.ledger)
        self.events: list[int] = []
        self.row: dict[str, float] = {}  # the latest; empty until a start has begun
        self.notes: list[str] = []  # warnings about the record itself
        if saved is not None:
            saved = upgraded(saved, plan)
            vars(self).update(saved["own"])
            self.ledger.restore(saved["ledger"])
            vars(self.tally).update(saved["tally"])
        self.descent = self._new_descent()
        if saved is not None:
            self.descent.restore(saved["descent"])
            self.row = saved["row"]
        path = checkpoints.history if checkpoints else None
        rows = saved["rows"] if saved else 0
        self.history = History(self._columns(), plan.problem.users, path, rows)
        self._saved_at = time.perf_counter()
        self._began = self._saved_at - (saved["seconds"] if saved else 0)

    def _new_descent(self) -> Descent:
        return Descent(self.plan, self.host, self.ledger, self.observer, self.events)

    def _columns(self) -> tuple[str, ...]:
        method, auditor = self.plan.method, self.descent.auditor
        return (
            *("round", "utility", "updates", *ledger.COLUMNS, *descent.COLUMNS),
            *self.observer.columns[1:],
            *(("outer_round",) if method.nested else ()),
            *(("start",) if method.settings.starts > 1 else ()),
            *(auditor.columns if auditor else ()),
        )

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def run(self, watch: Callable[[dict[str, float]], bool] = lambda row: False) -> Record:
        """`watch` sees each round's row, and interrupts the run by returning True."""
        try:
            ending = self._play_starts(watch)
        except RunError as error:
            ending = Ending("failed", f"Round {self.descent.round}, {error}")
        except OSError as error:
            ending = Ending(
                "failed", f"The record cannot be written ({error.strerror}). Make room."
            )
        except KeyboardInterrupt:  # in mid-round, so the last checkpoint has to do
            ending = outcomes.INTERRUPTED
        return self._record(ending)

    def _play_starts(self, watch: Callable[[dict[str, float]], bool]) -> Ending:
        while True:
            try:
                ending = self._play_start(watch)
            except StartError as error:
                if self.plan.method.settings.starts == 1:
                    raise
                self.ledger.abandon_round()
                ending = Ending("stuck", f"Round {self.descent.round}, {error}")
            more = self.start + 1 < self.plan.method.settings.starts
            if not more or ending.outcome in ("budget", "interrupted"):
                if ending.outcome != "stuck":  # then a round broke off, and left no state to save
                    self._checkpoint()
                return ending
            self.descent.schedule.settle()
            self.tally.close_start(self.descent, ending, self.row)
            self.start, self.row, self.descent = self.start + 1, {}, self._new_descent()

    def _play_start(self, watch: Callable[[dict[str, float]], bool]) -> Ending:
        if not self.row:
            self._append(*self.descent.begin(self.start))
        while (ending := self._ending()) is None:
            if watch(self.row):
                return outcomes.INTERRUPTED
            outcome = self.descent.play_round()
            self.rounds += 1
            self._append(*outcome)
            if self._checkpoint_due():
                self._checkpoint()
        return ending

    def _append(self, row: dict[str, float], events: Array) -> None:
        self.row = row | {"round": self.rounds, "start": self.start}
        self.tally.updates += self.descent.exchange.updates
        self.history.append(self.row, events)

    def _ending(self) -> Ending | None:
        stop, current = self.plan.stop, self.descent
        if not np.isfinite(self.row["utility"]):
            return outcomes.DIVERGED
        if current.solved:
            return outcomes.converged(current)
        if current.round >= stop.max_rounds:
            return outcomes.out_of_rounds(current)
        bits, cycles = self.ledger.bits, current.schedule.cycles
        if stop.max_bits is not None and bits + current.exchange.most_bits(cycles) > stop.max_bits:
            return outcomes.over_budget("stop.max_bits")
        if stop.max_seconds is not None and self.seconds >= stop.max_seconds:
            return outcomes.over_budget("stop.max_seconds")
        if current.schedule.exhausted:
            return Ending("budget", "The events in schedule.replay end here.")
        return None

    def _checkpoint_due(self) -> bool:
        every = self.plan.engine.checkpoint_every
        if every is None:
            return time.perf_counter() - self._saved_at >= CHECKPOINT_SECONDS
        return every > 0 and self.rounds % every == 0

    @cached_property
    def _fingerprint(self) -> Any:
        return fingerprint(self.plan)

    def _checkpoint(self) -> None:
        if self.checkpoints is None or self.plan.engine.checkpoint_every == 0:
            return
        own = {name: getattr(self, name) for name in self.STATE}
        state = {
            "own": own | {"restarts": self.restarts + self.host.restarts},
            "descent": self.descent.snapshot(),
            "ledger": self.ledger.snapshot(),
            "tally": {name: getattr(self.tally, name) for name in Tally.STATE},
            "row": self.row,
            "rows": self.history.rows,
            "history_bytes": self.history.sync(),
            "seconds": self.seconds,
            "groups": self.host.group_ends,
            "fingerprint": self._fingerprint,
        }
        self.checkpoints.save(self.rounds, state)
        self._saved_at = time.perf_counter()

    def _record(self, ending: Ending) -> Record:
        current, seconds = self.descent, self.seconds
        self.ledger.abandon_round()
        measures = self.tally.close_start(current, ending, self.row)
        if ending.outcome not in BROKEN_OFF:
            current.exchange.announce(Frame.STOP, current.round)
            stop = self.ledger.close_round()
            last = {name: measures[name] for name in self.history.columns if name in measures}
            self.history.last = last | {name: self.row[name] + n for name, n in stop.items()}
        engine = self.host.describe() | {"restarts": self.restarts + self.host.restarts}
        summary = self.tally.summary(ending, self.rounds) | {
            "engine": engine,
            "seconds": {"solve": seconds},
        }
        summary["warnings"] = self.notes + summary["warnings"]
        events = None
        if self.plan.schedule.kind == "free":
            ends = self.host.group_ends
            events = {"events": np.array(self.events, np.int32), "groups": np.array(ends)}
        users = self.tally.user_table(current.exchange.seconds)
        return Record(summary, self.tally.solution(), users, self.history, events)
