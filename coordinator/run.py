"""A single run: the engine's rounds from each start, with their history.

A start is one initial strategy, of which a run may try several. The host computes the users, in
this process or in Ray actors. The observer measures the true state of the network, for the record.

`BROKEN_OFF` are the outcomes of a run that has failed or was interrupted, and a start is `STUCK` if
it alone cannot go on. An auditor checks a run against the method's theorems. The engine's arrays
begin with an axis of trials, of which a single run has one: hence the index 0.
"""

import copy
import time
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..agents.methods.base import Conditions
from ..channels.signaling import ledger
from ..core.arrays import Array
from ..core.errors import RunError, StartError
from ..core.state import State, Stateful, Stored, common
from .accounts import new_accounts
from .engine import Engine
from .hosts.base import Host
from .hosts.head import ClusterLostError, check_head, head_is_lost
from .idle_keys import bypass_warnings, unused_link_warnings
from .plan import Plan
from .record import costs
from .record.history import TIMELINE_USERS, History, RecordError
from .record.observer import Observer
from .record.results import Results, first_trial, results_of, summary_of
from .record.starts import BestOfStarts, Start
from .stopping import reasons
from .stopping.outcomes import BROKEN_OFF, COLLAPSED, INTERRUPTED, STUCK, Ending, Outcome

Row: TypeAlias = dict[str, float]  # It has one round's values of the columns of rounds.csv.
UNJUDGED = Ending(
    "failed", "The result's matrices are singular. Check the units of power, noise and gains."
)


@dataclass
class Record:
    """All that a run leaves."""

    summary: Stored
    solution: dict[str, Array]
    users: dict[str, Array]
    history: History
    events: dict[str, Array] | None  # It takes these to replay a `free` run.


class Progress(State):
    """How far a run has come."""

    start: int = common(default=0)  # the number of the present starting point
    row: Row = common()  # This is the latest of that start, and is empty until it has begun.
    notes: list[str] = common()  # These are warnings that have come up on the way.
    # These two are what earlier sittings had, before the run was resumed.
    seconds: float = common(default=0.0)
    restarts: int = common(default=0)


class Run(Stateful):
    """`play` plays it to its end, and `rows` a round at a time."""

    history: History
    ending: Ending

    def __init__(self, plan: Plan, host: Host) -> None:
        self.plan = plan
        self.host = host
        self.schedule = copy.copy(plan.schedule)
        self.accounts = new_accounts(plan)
        self.observer = _observer(plan, host)
        self.starts = BestOfStarts(plan)
        self.progress = Progress(row={}, notes=[])
        self.cluster_lost = False
        self._save: Callable[[bool], None] | None = None
        self._began = time.perf_counter()
        self._new_start()

    def _new_start(self) -> None:
        """Replace the engine and the method's auditor with fresh ones. The accounts carry on."""
        self.engine = Engine(self.plan, self.host, self.schedule, self.accounts, self.observer)
        self.auditor = self.plan.method.auditor(self.plan.problem)
        self.progress.row = {}

    def stateful_parts(self) -> Mapping[str, State | Stateful]:
        parts: dict[str, State | Stateful] = {
            "progress": self.progress,
            "starts": self.starts,
            "engine": self.engine,
        }
        return parts if self.auditor is None else parts | {"auditor": self.auditor}

    def to_stored(self) -> Stored:
        """The run's state for a checkpoint, with the elapsed seconds and restarts up to now."""
        saved = super().to_stored()
        saved["progress"] |= {"seconds": self.seconds(), "restarts": self.restarts}
        return saved

    @property
    def rounds(self) -> int:
        """The rounds that have been recorded, over all starts."""
        return int(self.progress.row.get("round", self.starts.totals.rounds[0]))

    @property
    def restarts(self) -> int:
        """How many actors have been replaced."""
        return self.progress.restarts + self.host.restarts

    def seconds(self) -> float:
        """The wall time so far, without the start-up."""
        return self.progress.seconds + time.perf_counter() - self._began

    def open_history(self, path: Path | None = None, rows: int = 0) -> None:
        """Begin the history in this file, after the `rows` rows that it has from before."""
        columns = self.engine.recorder.columns()
        if self.plan.starts > 1:
            columns += ("start",)
        if self.auditor is not None:
            columns += self.auditor.columns
        self.history = History(columns, self.plan.problem.users, path, rows)
        self._began = time.perf_counter()

    # Playing.

    def play(
        self,
        watch: Callable[[Row], bool] = lambda row: False,
        save: Callable[[bool], None] | None = None,
    ) -> Record:
        """Play all rounds, and return the record whatever comes of them.

        Args:
            watch: It sees each row, and interrupts the run by returning True.
            save: It is called after each round, and may write a checkpoint. Its argument is true
                if no other call will follow.
        """
        if not hasattr(self, "history"):
            self.open_history()
        self._save = save
        try:
            for row in self.rows():
                if save and self.engine.round:
                    save(False)
                if self.engine.is_playing[0] and watch(row):
                    self.ending = INTERRUPTED
                    break
            if save and self.ending.outcome != STUCK:  # That round broke off, and left no state.
                save(True)
        except (RunError, np.linalg.LinAlgError, KeyboardInterrupt) as error:
            self.ending = self._broken_off_by(error)  # The last checkpoint has to do.
        return self._record(self.ending)

    def _broken_off_by(self, error: BaseException) -> Ending:
        """The ending of a run that this error stopped. It also notes if the cluster was lost."""
        self.cluster_lost |= isinstance(error, ClusterLostError)
        if isinstance(error, KeyboardInterrupt):
            return INTERRUPTED
        if isinstance(error, np.linalg.LinAlgError):  # It is the observer's. Hosts report users'.
            return UNJUDGED
        if isinstance(error, RecordError):
            return Ending("failed", str(error))
        return Ending("failed", f"Round {self.engine.round}, {error}")

    def rows(self) -> Generator[Row, None, None]:
        """Each round's row, from each start. At the end, `ending` is that of the last start."""
        while True:
            try:
                yield from self._rows_of_start()
                self.ending = reasons.ending(Outcome(self.engine.outcomes[0]), self.engine.stop)
            except StartError as error:
                if self.plan.starts == 1:
                    raise
                self.accounts.ledger.abandon_round()
                self.ending = Ending(STUCK, f"Round {self.engine.round}, {error}")
            if self.progress.start + 1 == self.plan.starts or self.ending.outcome == "budget":
                return
            if self.ending.outcome != STUCK:  # The host must be idle before the next start.
                self.engine.users.fetch(self.engine.users.all_groups)
            self._close_start(self.ending)
            self.progress.start += 1
            self._new_start()

    def _rows_of_start(self) -> Generator[Row, None, None]:
        """The rows of the present start. After a resume, the first is the one that was restored."""
        is_restored = bool(self.progress.row)
        for _ in self.engine.rounds(None if is_restored else self.progress.start, self.seconds):
            if not is_restored:
                self._append_row()
            is_restored = False
            yield self.progress.row
            if self.engine.is_playing[0]:
                self._check_cluster()

    def _check_cluster(self) -> None:
        """Actors answer for a while after their head is gone, so the round can still be saved.

        The head is the process that manages Ray. If it is lost, this writes a checkpoint and raises
        `ClusterLostError`.
        """
        if self.plan.engine.kind == "ray" and head_is_lost():
            if self._save and self.engine.round:
                self._save(True)
            check_head()

    def _append_row(self) -> None:
        """Enter the round that has just been played in the history."""
        users = self.engine.users
        row = {name: values.item(0) for name, values in self.engine.recorder.row().items()}
        row["round"] += self.starts.totals.rounds.item(0)
        row["start"] = self.progress.start
        if self.auditor is not None:
            conditions = Conditions(self.plan.departure, users.status.frozen[0])
            row |= self.auditor.audit(users.round, users.x, conditions)
        self.progress.row = row
        self.history.append(row, self._events())
        if users.shortcuts:
            for warning in bypass_warnings(self.plan, users.shortcuts):
                if warning not in self.progress.notes:
                    self.progress.notes.append(warning)

    def _events(self) -> Array:
        """The `Event` flags of the last round, for the nodes that the timeline shows.

        The result has one byte for each node, whose bits say that it has updated, missed a price,
        and so on.
        """
        users = self.engine.users
        # These are in the order of `Event`.
        masks = [users.updates > 0, self.engine.recorder.newly_missed > 0]
        if self.plan.faults or self.plan.stop.user_tolerance:
            status = users.status
            masks += [~status.alive, status.frozen, status.slow, status.side > 0, status.killed]
        shown = [mask[0, :TIMELINE_USERS] for mask in masks]
        return np.asarray(np.packbits(shown, axis=0, bitorder="little")[0])

    # Its results.

    def _fates(self) -> list[str]:
        """What has become of each user. The first that applies counts."""
        status = self.engine.users.status
        fates = {
            "absent": status.absent,
            "crashed": ~status.alive,
            "stopped early": self.engine.faults.state.resting,
            "quit": status.quit,
            "straggling": status.slow,
        }
        by_node = np.select(list(fates.values()), list(fates), "active")
        return list(by_node[0, : self.plan.problem.users].tolist())

    def _close_start(self, ending: Ending) -> Row:
        """Enter the present start among the run's, and return the observer's last measures.

        They are empty if the start broke off before anything could be measured.
        """
        engine = self.engine
        self.starts.add_spending(engine.recorder.tally, engine.player, ending)
        if not self.progress.row:  # It broke off before round 0.
            return {}
        try:
            judged = engine.recorder.judged()
            observed = dict(engine.users.latest.observed)
        except (RunError, np.linalg.LinAlgError):  # What stopped the users stops the observer too.
            if ending.outcome not in BROKEN_OFF:
                raise
            return {}

        results = results_of(self.plan, engine.ends(), judged)
        if results.collapsed[0] and ending.outcome not in BROKEN_OFF:
            ending = COLLAPSED
        start = Start(
            number=self.progress.start,
            ending=ending,
            results=results,
            observed=observed,
            fates=self._fates(),
            audit=self.auditor.summary(self.plan.stop.tolerance) if self.auditor else {},
            audit_arrays=self.auditor.arrays() if self.auditor else {},
        )
        self.starts.add_result(start)
        return first_trial(judged.with_rates())

    def _record(self, ending: Ending) -> Record:
        """End the run, which its last start has left with this ending."""
        seconds = self.seconds()
        self.accounts.ledger.abandon_round()
        try:
            final_measures = self._close_start(ending)
        except (RunError, np.linalg.LinAlgError, KeyboardInterrupt) as error:
            ending = self._broken_off_by(error)
        else:
            if ending.outcome not in BROKEN_OFF:
                self._complete_last_row(final_measures)

        summary = self._summary(ending)
        summary["engine"] = self.host.describe() | {"restarts": self.restarts}
        summary["seconds"] = {"solve": seconds}
        events = self.schedule.recorded_events()
        replay = None
        if events is not None:
            replay = {"events": events, "groups": np.array(self.host.group_ends)}
        users = self.starts.user_table(self.accounts.ledger, self.engine.users.latest.seconds[0])
        return Record(summary, self.starts.solution(), users, self.history, replay)

    def _complete_last_row(self, final_measures: Row) -> None:
        """Tell the users that the run is over. The last row gets that, and the final measures."""
        self.engine.announce_end(np.ones(1, bool))
        (notice,) = self.accounts.ledger.close_round().tolist()
        last = {
            name: value for name, value in final_measures.items() if name in self.history.columns
        }
        for name, count in zip(ledger.COLUMNS, notice, strict=True):
            last[name] = self.progress.row.get(name, 0) + count
        self.history.last = last

    def _summary(self, ending_of_last_start: Ending) -> Stored:
        """The content of summary.json, as far as the coordinator knows it."""
        plan = self.plan
        best = self.starts.best
        results = Results.unknown() if best is None else best.results
        spent = self.starts.spent(self.accounts.ledger)
        figures = summary_of(plan, results, spent, self._rounds_for_costs())

        ending = self.starts.ending(ending_of_last_start)
        warnings = self.progress.notes + results.warnings[0]
        if ending_of_last_start.outcome not in BROKEN_OFF and spent.was_silent[0]:
            warnings += unused_link_warnings(plan)
        summary = {"outcome": ending.outcome, "reason": ending.reason, **first_trial(figures)}
        summary |= {"unit": plan.problem.scales.unit, "warnings": warnings}
        if best is not None:
            summary |= best.audit
        if plan.starts > 1:
            number = None if best is None else best.number
            summary["starts"] = {"best": number, "utilities": self.starts.totals.utilities}
        return summary

    def _rounds_for_costs(self) -> costs.Rounds:
        """The columns of the history from which the summary's costs follow.

        Each is [round, 1], once for all starts and once for the best. Both tables are empty if no
        cost needs them, or if the best start has no rows.
        """
        needed = costs.summary_needs(self.plan)
        if not needed:
            return costs.Rounds({}, {})
        table = self.history.table({"start", *needed})
        best = self.starts.best
        is_best = table.pop("start", np.zeros(self.history.rows)) == (best.number if best else 0)
        if not is_best.any():
            return costs.Rounds({}, {})
        of_all_starts = {name: column[:, None] for name, column in table.items()}
        of_best_start = {name: column[is_best] for name, column in of_all_starts.items()}
        return costs.Rounds(of_all_starts, of_best_start)


def _observer(plan: Plan, host: Host) -> Observer:
    """The observer that suits the host, which may hold a sparse network in separate regions."""
    if not host.regions:
        return Observer(plan)
    from .record.regional import RegionalObserver  # It needs SciPy's graphs, which are slow.

    return RegionalObserver(plan, host)
