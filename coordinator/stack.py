"""Many small trials as one stack, each of which comes out as it would alone.

A trial is one draw of a network, and a stack computes many in the same arrays. A start is one
initial strategy, of which a run may try several. Curves are figures that are wanted for every
round. To judge a trial is to have the observer measure its last point, such as its utility.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..agents.problems.base import Problem
from ..channels.radio.network import TrialNetworks
from ..channels.signaling import ledger
from ..core.arrays import Array, flat
from ..core.errors import RunError
from ..core.registry import is_builtin_part
from ..core.state import Columns, State, Stored
from .accounts import new_accounts
from .engine import Engine
from .hosts.local import LocalHost
from .idle_keys import bypass_warnings, unused_link_warnings
from .plan import Plan
from .record.observer import COSTLY_MEASURES, Observer, Point
from .record.results import Ends, Results, Spent, is_better, results_of, summary_of
from .record.stack_history import CURVES, OPENING_ROUNDS, StackHistory, rounds_of_best
from .stopping import stationarity
from .stopping.outcomes import WORDS, Outcome

SHORT_DELAY = 10  # Beyond so many rounds, a stack shrinks to make room for the messages in flight.


class StackRecord(NamedTuple):
    """What came of the trials of a stack."""

    summary: Stored  # It is like a single run's, but each figure is an array [trial, ...].
    warnings: list[list[str]]
    curves: Array | None  # For each trial, this has a dict of lists.
    opening: Array  # [trial, round]: the first utilities, and NaN once a trial has ended
    is_sound: Array  # It is false for a trial that has to be played alone instead.


class LastPoints(State):
    """Where trials stood when they ended. The arrays are [trial, ...]."""

    place: Array  # in the stack as it began
    ends: Ends
    x: Array  # [trial, node, ...]
    air: Array  # [trial, scalars]
    bill: Array  # [trial, kind, measure]: the signaling, such as the bits of prices


class Judged(State):
    """What came of trials from one start. The arrays are [trial, ...]."""

    start: Array  # the number of that start
    last: LastPoints
    utility: Array
    rates: Array
    figures: Columns  # These are the residual, the violation, and whatever else the run has.
    measures: Columns  # These are the observer's final ones, with which the curves end.
    warnings: Array  # It has a tuple of texts for each trial.
    is_sound: Array

    @property
    def results(self) -> Results:
        warnings = [list(texts) for texts in self.warnings]
        return Results(self.utility, self.rates, ~self.is_sound, self.figures, warnings)


def stack_size(plan: Plan, curves: Sequence[str] = ()) -> int:
    """The trials that go into one stack, or 0 if this plan and these curves allow none.

    A method or a schedule `stacks` if it can play many trials at once. The problem proposes the
    size, and long delays reduce it.
    """
    link = plan.link
    stop = plan.stop
    has_limit = stop.max_bits is not None or stop.max_ms is not None
    sizes_vary = any(step.sizes is None for step in plan.script.messages)
    costs_build_up = plan.keeps_time or plan.frame.symbols is not None
    obstacles = (
        not plan.method.stacks,
        not (plan.schedule.stacks and plan.trials_act_together),
        # A researcher's codec may keep state on `self`, and a pilots' scale is one network's.
        not all(is_builtin_part(codec) for codec in plan.codecs),
        link.pilot_limit is not None,
        # Wall time belongs to one trial.
        stop.max_seconds is not None or any(fault.seconds for fault in plan.faults),
        # A limit is tested against the longest message so far, which differs among trials.
        has_limit and sizes_vary,
        # Each start of a stack has its own accounts and rounds, and only the bills are added up.
        plan.starts > 1 and (has_limit or curves or costs_build_up),
        stop.compare or not set(curves) <= CURVES,
    )
    if any(obstacles):
        return 0
    longest_delay = max(own.delays[1] for own in link.by_kind.values())
    size = plan.problem.stack_size(plan.schedule.in_turns)
    return size * SHORT_DELAY // max(longest_delay, SHORT_DELAY)


def play_stack(plan: Plan, networks: TrialNetworks, curves: Sequence[str] = ()) -> StackRecord:
    """Play trials that differ from the plan's only in their networks and their random draws.

    `curves` are among `stack_history.CURVES`.
    """
    wants_costly_curves = {*COSTLY_MEASURES, "ergodic"} & set(curves)
    plan = replace(
        plan,
        problem=plan.problem.stacked(networks),
        trials=networks.trials,
        record=plan.record if wants_costly_curves else replace(plan.record, every=0),
    )
    histories = [StackHistory(plan, curves) for _ in range(plan.starts)]
    shortcuts: set[str] = set()
    starts = [_play_start(plan, *numbered, shortcuts) for numbered in enumerate(histories)]
    best = reduce(partial(_better_of, plan), starts)

    tallies = [start.last.ends.tally for start in starts]
    spent = Spent(
        rounds=np.sum([tally.rounds for tally in tallies], 0),
        updates=np.sum([tally.updates for tally in tallies], 0),
        bill=np.sum([start.last.bill for start in starts], 0),
        deliveries={"dropped": np.sum([tally.missed.sum(1) for tally in tallies], 0)},
    )
    results = best.results
    summary = summary_of(plan, results, spent, rounds_of_best(histories, best.start))
    summary["outcome"] = np.array([WORDS[outcome] for outcome in Outcome])[best.last.ends.outcome]

    notes = bypass_warnings(plan, shortcuts)
    if_silent = unused_link_warnings(plan)
    warnings = [
        notes + own + (if_silent if was_silent else [])
        for own, was_silent in zip(results.warnings, spent.was_silent.tolist(), strict=True)
    ]
    by_trial = histories[0].curves_of(spent.rounds, best.measures) if curves else None
    is_sound = np.all([start.is_sound for start in starts], 0)
    return StackRecord(summary, warnings, by_trial, histories[0].opening, is_sound)


def _better_of(plan: Plan, old: Judged, new: Judged) -> Judged:
    """For each trial, the better of its results from two starts."""
    trials = len(old.utility)
    rows = np.arange(trials) + trials * is_better(plan, new.results, old.results)
    return Judged.concatenated([old, new]).take(rows)


def _play_start(plan: Plan, start: int, history: StackHistory, shortcuts: set[str]) -> Judged:
    """Play from one start until all trials have ended, and judge them, in the stack's order.

    What a researcher's method has read without paying for it is added to `shortcuts`.
    """
    observer = Observer(plan)
    host = LocalHost(plan, stacked=True)
    engine = Engine(plan, host, copy.copy(plan.schedule), new_accounts(plan), observer)
    judged = []
    waiting = []  # On fixed channels it is cheaper to judge all trials together, at the end.
    for _ in engine.rounds(start, seconds=lambda: 0.0):
        shortcuts |= engine.users.shortcuts
        if engine.round <= OPENING_ROUNDS:
            played = engine.is_playing | engine.just_ended
            history.opening[engine.places[played], engine.round] = engine.recorder.utility[played]
        ended = np.flatnonzero(engine.just_ended)
        if len(ended):
            if start == plan.starts - 1:
                engine.announce_end(engine.just_ended)
            last = _last_points(engine).take(ended)
            if plan.problem.dynamics.varies:
                judged.append(_judged(engine, start, engine.users.problem.take(ended), last))
            else:
                waiting.append(last)
        if history.needs_row(engine.round, has_ends=len(ended) > 0):
            _add_row(engine, history)

    if waiting:
        last = LastPoints.concatenated(waiting)
        return _judged(engine, start, plan.problem, last.take(np.argsort(last.place)))
    of_all = Judged.concatenated(judged)
    return of_all.take(np.argsort(of_all.last.place))


def _last_points(engine: Engine) -> LastPoints:
    """Where all trials that the engine still holds stand now."""
    trials = len(engine.places)
    x = engine.users.x
    accounts = engine.accounts
    return LastPoints(
        place=engine.places,
        ends=engine.ends(),
        x=x.reshape(trials, -1, *x.shape[1:]),
        air=engine.users.latest.air.reshape(trials, -1),
        bill=accounts.ledger.closed + accounts.ledger.current,
    )


def _judged(engine: Engine, start: int, problem: Problem, last: LastPoints) -> Judged:
    """Judge the trials of `problem` at their last points, on the channels of the present round.

    A trial is not sound, and must be played alone, if it has diverged, if a rate has collapsed to
    nothing, or if it has stopped where a single run would have gone on.
    """
    plan = replace(engine.plan, problem=problem)
    ends = last.ends
    air = last.air.reshape(-1, *engine.users.latest.air.shape[1:])
    point = Point(problem, engine.round, flat(last.x), ends.alive, air)
    observed = engine.recorder.observer.observe(point, thorough=True, final=True)
    if "residual" not in observed.measures:
        raise RunError("all these trials have diverged")
    results = results_of(plan, ends, observed)

    # Alone, a trial that has settled far from a stationary point would have been made to go on.
    is_far = stationarity.is_far(plan, observed.measures)
    is_far &= plan.method.convergence.at_stationary_point
    may_go_on = ~stationarity.is_held_back(plan, ends.holds) | plan.method.is_own
    stopped_too_soon = (ends.outcome == Outcome.CONVERGED) & is_far & may_go_on
    return Judged(
        start=np.full(len(last.place), start),
        last=last,
        utility=results.utility,
        rates=results.rates,
        figures=Columns(results.figures),
        measures=Columns(observed.with_rates()),
        warnings=np.fromiter(map(tuple, results.warnings), object, len(results.warnings)),
        is_sound=np.isfinite(results.figures["residual"]) & ~stopped_too_soon & ~results.collapsed,
    )


def _add_row(engine: Engine, history: StackHistory) -> None:
    """Enter the last round. For a trial that ends, it includes the notice that says so."""
    not_measured = np.full(len(engine.places), np.nan)  # A round may skip the costly columns.
    row = dict.fromkeys(engine.recorder.observer.columns, not_measured) | engine.recorder.row()
    notice = engine.accounts.ledger.current.reshape(len(engine.places), -1)
    if engine.just_ended.any():
        for name, counts in zip(ledger.COLUMNS, notice.T, strict=True):
            row[name] = row[name] + counts
    row["bits"] = engine.accounts.ledger.bits  # A notice has none.

    has_played = engine.is_playing | engine.just_ended
    played = {name: values[has_played] for name, values in row.items()}
    history.add_row(engine.round, played, engine.places[has_played])
    if history.curves and engine.just_ended.any():
        last = {name: values[engine.just_ended] for name, values in row.items()}
        history.add_last_row(last, engine.places[engine.just_ended])
