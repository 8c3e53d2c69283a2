"""Running trials of one setting, wherever that is, and the rows that come of them.

A setting is one point of a sweep's grid, and a trial is one Monte-Carlo repetition of it. Small
trials are played many at a time, in a stack whose arrays have a leading axis of trials. Any other
trial is played alone, like an ordinary run.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...agents.methods.footprint import footprint
from ...agents.problems.kind import channel_layout
from ...channels.source import load_trials
from ...coordinator.record.observer import milestones
from ...coordinator.record.stack_history import OPENING_ROUNDS
from ...coordinator.settings import EngineSettings, StopSettings
from ...coordinator.stack import StackRecord, play_stack, stack_size
from ...core.arrays import Array
from ...core.errors import InputError, RunError
from ...core.state import Stored
from ...core.streams import Trials
from ..runs.result import Result
from ..runs.running import execute, one_thread
from ..runs.storage import finite
from ..scenario.loading import plain, to_scenario
from ..scenario.paths import code_in
from ..scenario.planning import Prepared, prepare
from ..scenario.settings import Raw, Scenario
from .rows import Row, StackRow

# Only some runs have these measures in their summaries.
OPTIONAL_MEASURES = (
    "achieved",
    "ergodic",
    "outer_rounds",
    "time_ms",
    "overhead",
    "net_utility",
    "best_net_utility",
    "best_round",
    "throughput",
    "net_throughput",
    "best_net_throughput",
    "bits_per_joule",
    "tracking",
    "tracking_gap",
)
FAILURES = ("failed", "diverged")
COSTLY_CURVES = frozenset({"residual", "violation", "ergodic"})  # `record.every` governs these.


def trial_scenario(raw: Raw, curves: Sequence[str]) -> Scenario:
    """The scenario of a setting's trials, which run whole in one process.

    The costly measures are taken only in the last round, unless `curves` or the scenario asks.
    """
    scenario = to_scenario(raw)
    if scenario.schedule.kind == "free" or any(fault.kind == "kill" for fault in scenario.fault):
        raise InputError(
            "sweep: each trial runs in one process, so it can have neither a 'kill' nor the 'free' "
            "schedule. Use 'crash' or 'async', or `cochannel run`."
        )
    record = scenario.record
    if record.every is None and COSTLY_CURVES.isdisjoint(curves):
        record = replace(record, every=0)
    return replace(scenario, engine=EngineSettings("local"), record=record)


def summary_row(summary: Stored, in_turns: bool) -> Stored:
    """The figures of trials.csv, from a summary: a single run's, or a stack's with its arrays.

    `in_turns` says that users update one after another, so that each update counts as an iteration.
    """
    row = {
        name: summary[name]
        for name in ("outcome", "rounds", "updates", "utility", "residual", "violation")
    }
    row["iterations"] = row["updates" if in_turns else "rounds"]
    rates = np.array(summary["rates"], float)  # A rate that is not finite was stored as None.
    if np.isfinite(rates).any():
        row |= {"sum_rate": np.nansum(rates, -1), "min_rate": np.fmin.reduce(rates, -1)}
    for kind, counts in summary["signaling"].items():
        row |= {f"{kind}_{measure}": count for measure, count in counts.items()}
    row["bits"] = sum(counts["bits"] for counts in summary["signaling"].values())
    row["dropped"] = summary["deliveries"].get("dropped", 0)
    row |= {name: summary[name] for name in OPTIONAL_MEASURES if name in summary}
    row |= summary.get("errors", {})
    return row | {name: value for name, value in summary.get("full_run", {}).items() if "_" in name}


def _stack_table(prepared: Prepared, record: StackRecord) -> dict[str, Array]:
    """The columns of trials.csv for a stack, with its rates and curves if those are kept."""
    table = summary_row(record.summary, prepared.plan.schedule.in_turns)
    table["warnings"] = np.array([" ".join(prepared.warnings + own) for own in record.warnings])
    if prepared.plan.record.rates:
        table["rates"] = record.summary["rates"]
    if code_in(plain(prepared.scenario)):
        openings = (own[~np.isnan(own)].tolist() for own in record.opening)
        table["opening"] = np.fromiter(openings, object, len(record.opening))
    if record.curves is not None:
        table["curves"] = record.curves
    return table


def _curves(result: Result, names: Sequence[str]) -> dict[str, list[float]]:
    """A run's cumulative bits, its time and these measures, at rounds with growing gaps.

    The last of those rounds may lie beyond the run's end, and then has its last values.
    """
    history = result.history
    last_round = len(history["round"]) - 1
    rounds = np.minimum(milestones(last_round), last_round)
    bits = sum(history[f"{kind}_bits"] for kind in result.signaling)
    kept = {name: history[name] for name in ("time_ms", *names) if name in history}
    columns = {"bits": np.cumsum(bits)} | kept
    return {name: values[rounds].tolist() for name, values in columns.items()}


def failed_row(cause: str) -> Stored:
    return {"outcome": "failed", "error": cause, "warnings": ""}


def _single_row(scenario: Scenario, curves: Sequence[str]) -> Row:
    """Play one trial alone. Whatever goes wrong in it becomes the row's `error`."""
    began = time.perf_counter()
    try:
        prepared = prepare(scenario)
        result = execute(prepared, interruptible=False)
        if result.outcome == "interrupted":
            raise KeyboardInterrupt
        row = summary_row(result.summary, prepared.plan.schedule.in_turns)
        row["warnings"] = " ".join(result.summary["warnings"])
        row["error"] = result.summary["reason"] if result.outcome in FAILURES else ""
        if scenario.record.rates and len(result.rates):
            row["rates"] = result.summary["rates"]
        if code_in(plain(scenario)):
            row["opening"] = result.history["utility"][: OPENING_ROUNDS + 1].tolist()
        if curves and result.outcome not in FAILURES:
            row["curves"] = _curves(result, curves)
    except (InputError, RunError) as error:
        row = failed_row(str(error))
    except Exception as error:  # One trial's fault must not cost the others.
        row = failed_row(f"{type(error).__name__}: {error}")
    return dict(finite(row | {"seconds": time.perf_counter() - began}))


def _stacked_rows(
    prepared: Prepared, size: int, trials: Sequence[int], curves: Sequence[str]
) -> dict[int, Row]:
    """Play trials in stacks of `size`, and return their rows by trial.

    A trial with any trouble gets no row here, and is left to be played alone. Trouble with a
    researcher's method is raised, since the stacking itself may be its cause.
    """
    rows: dict[int, Row] = {}
    filled = prepared.scenario
    pending = [trials[first : first + size] for first in range(0, len(trials), size)]
    while pending:
        began = time.perf_counter()
        stack = pending.pop()
        try:
            numbered = Trials(seed=filled.seed, numbers=np.array(stack))
            networks = load_trials(filled.channel, channel_layout(filled.problem.kind), numbered)
            with one_thread():
                record = play_stack(prepared.plan, networks, curves)
        except (RunError, ValueError):
            if prepared.plan.method.is_own:
                raise
            # This is bad input or a singular matrix. Stacks of one show which trial is at fault.
            if len(stack) > 1:
                pending += [[trial] for trial in stack]
            continue
        except MemoryError:
            half = len(stack) // 2
            if half:
                pending += [stack[:half], stack[half:]]
            continue
        table = _stack_table(prepared, record)
        table["seconds"] = np.full(len(stack), (time.perf_counter() - began) / len(stack))
        table["error"] = np.full(len(stack), "")
        sound = np.flatnonzero(record.is_sound).tolist()
        rows |= {stack[place]: StackRow(table, place) for place in sound}
    return rows


def _stacked_own_rows(
    prepared: Prepared, size: int, trials: Sequence[int], curves: Sequence[str]
) -> dict[int, Row] | None:
    """The same for a researcher's method, or None if that must be played one trial at a time.

    Only a comparison of several trials shows whether it keeps them apart, so none is stacked alone.
    """
    if len(trials) % size == 1:
        trials = trials[:-1]
    before = footprint(prepared.plan.method)
    try:
        rows = _stacked_rows(prepared, size, trials, curves)
    except Exception:  # Each trial will show alone whether the fault is its own.
        return None
    return rows if footprint(prepared.plan.method) == before else None


class TrialRunner:
    """It runs the trials of one setting. Call it with their numbers to get their rows.

    Attributes:
        stack: How many trials are played together, or 0 if each must be played alone.
        first: Trial 0 as prepared, if it is kept. All stacks use its plan.
    """

    def __init__(
        self,
        scenario: Scenario,
        curves: Sequence[str],
        first: Prepared | None = None,
        keeps_plan: bool = True,
    ) -> None:
        """`first` is trial 0, if that has been prepared already.

        Without `keeps_plan`, the runner saves memory, and prepares trial 0 again for each call.
        """
        self.scenario = scenario
        self.curves = curves
        first = first or prepare(replace(scenario, trial=0))
        self.stack = 0 if first.doubts_channels else stack_size(first.plan, curves)
        self.first = first if self.stack and keeps_plan else None

    def repeats(self, trial: int, stored: Row) -> bool:
        """Whether a stored trial begins as it did. Code can read data that no digest covers."""
        before = np.array(stored.get("opening", []), float)
        if not len(before):
            return True
        stop = StopSettings(tolerance=0, max_rounds=len(before) - 1)
        stop = replace(stop, user_tolerance=self.scenario.stop.user_tolerance)
        again = _single_row(replace(self.scenario, trial=trial, stop=stop), ())
        now = np.array(again.get("opening", []), float)[: len(before)]
        tolerance = 1e-7 * np.abs(np.nan_to_num(before)).max()
        if not len(now):
            return False
        return np.allclose(now, before[: len(now)], rtol=0, atol=tolerance, equal_nan=True)

    def _begins_as_alone(self, stacked: dict[int, Row]) -> bool:
        """Whether the last of these trials begins as it does alone. Globals could couple them."""
        trial = max(stacked)
        return self.repeats(trial, stacked[trial])

    def __call__(self, trials: Sequence[int]) -> list[Row]:
        """The rows of these trials, in their order. What a stack gives no row for is played alone.

        Once a researcher's method has proved unfit for a stack, this runner stacks no more.
        """
        done: dict[int, Row] = {}
        if self.stack:
            first = self.first or prepare(replace(self.scenario, trial=0))
            play = _stacked_own_rows if first.plan.method.is_own else _stacked_rows
            stacked = play(first, self.stack, trials, self.curves)
            if stacked and first.plan.method.is_own and not self._begins_as_alone(stacked):
                stacked = None
            if stacked is None:
                self.stack = 0
            done = stacked or {}
        return [
            done[t] if t in done else _single_row(replace(self.scenario, trial=t), self.curves)
            for t in trials
        ]
