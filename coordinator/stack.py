"""Many small trials as one stack, each of which comes out as it would alone."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..channels.signaling import ledger
from ..core.arrays import Array, flat
from ..core.registry import is_builtin_part
from ..core.state import State, Stored
from ..core.streams import Trials
from .accounts import new_accounts
from .engine import Engine
from .hosts.local import LocalHost
from .plan import Plan
from .record.observer import COSTLY_MEASURES, Observer, Point
from .record.results import Ends, Spent, results_of, summary_of
from .record.stack_history import StackHistory
from .stopping import stationarity
from .stopping.outcomes import WORDS, Outcome

SHORT_DELAY = 10  # Beyond so many rounds, a stack shrinks to make room for the messages in flight.


class StackRecord(NamedTuple):
    """What came of the trials of a stack."""

    summary: Stored  # It is like a single run's, but each figure is an array [trial, ...].
    warnings: list[list[str]]
    curves: Array | None  # For each trial, this has a dict of lists.
    is_sound: Array  # It is false for a trial that has to be played alone instead.


class LastPoints(State):
    """What is kept of each trial when it ends, until all are judged together."""

    place: Array  # in the stack as it began
    ends: Ends
    x: Array  # [trial, node, ...]
    air: Array  # [trial, scalars]
    bill: Array  # [trial, kind, measure]


def stack_size(plan: Plan) -> int:
    """The trials that go into one stack, or 0 if this plan's cannot be stacked."""
    link = plan.link
    stop = plan.stop
    in_step = plan.schedule.stacks and plan.trials_act_together
    has_builtin_codecs = all(is_builtin_part(codec) for codec in plan.codecs)
    really_sleeps = any(fault.seconds for fault in plan.faults)
    watches_time = stop.max_seconds is not None or really_sleeps
    plays_once = plan.starts == 1 and not (stop.compare or plan.tracking)
    can_stack = plan.method.stacks and in_step and link.pilot_limit is None and has_builtin_codecs
    if not (can_stack and plays_once) or watches_time:
        return 0
    longest_delay = max(own.delays[1] for own in link.by_kind.values())
    size = plan.problem.stack_size(plan.schedule.in_turns)
    return size * SHORT_DELAY // max(longest_delay, SHORT_DELAY)


def play_stack(
    plan: Plan, numbers: list[int], channels: Array, curves: Sequence[str] = ()
) -> StackRecord:
    """Play the trials with these numbers, which differ from the plan's in their channels alone.

    `channels` is [trial, ...], and `curves` are among `stack_history.CURVES`.
    """
    wants_costly_curves = set(COSTLY_MEASURES) & set(curves)
    plan = replace(
        plan,
        problem=plan.problem.stacked(channels),
        trials=Trials(seed=plan.trials.seed, numbers=np.array(numbers)),
        record=plan.record if wants_costly_curves else replace(plan.record, every=0),
    )
    observer = Observer(plan)
    host = LocalHost(plan, stacked=True)
    engine = Engine(plan, host, copy.copy(plan.schedule), new_accounts(plan), observer)
    history = StackHistory(plan, curves)
    last = _play(engine, history)

    ends = last.ends
    air = last.air.reshape(-1, *engine.users.latest.air.shape[1:])
    point = Point(plan.problem, 0, flat(last.x), ends.alive, air)
    judged = observer.observe(point, thorough=True, final=True)
    results = results_of(plan, ends, judged)
    tally = ends.tally
    spent = Spent(tally.rounds, tally.updates, last.bill, {"dropped": tally.missed.sum(1)})
    summary = summary_of(plan, results, spent, history.rounds())
    summary["outcome"] = np.array([WORDS[outcome] for outcome in Outcome])[ends.outcome]

    # Alone, a trial that has settled far from a stationary point would have been made to go on.
    is_far = stationarity.is_far(plan, judged.measures) & plan.seeks_stationary_point
    is_free = ~stationarity.is_held_back(plan, ends.holds)
    stopped_too_soon = (ends.outcome == Outcome.CONVERGED) & is_far & is_free
    is_sound = np.isfinite(results.figures["residual"]) & ~stopped_too_soon & ~results.collapsed
    by_trial = history.curves_of(tally.rounds, judged.with_rates()) if curves else None
    return StackRecord(summary, results.warnings, by_trial, is_sound)


def _play(engine: Engine, history: StackHistory) -> LastPoints:
    """Play until all trials have ended, and return their last points in the stack's order."""
    ended_parts = []
    for _ in engine.rounds(0, seconds=lambda: 0.0):
        ended = np.flatnonzero(engine.just_ended)
        if len(ended):
            engine.announce_end(engine.just_ended)
            ended_parts.append(_last_points(engine).take(ended))
        if history.needs_row(engine.round, has_ends=len(ended) > 0):
            _add_row(engine, history)
    last = LastPoints.concatenated(ended_parts)
    return last.take(np.argsort(last.place))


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


def _add_row(engine: Engine, history: StackHistory) -> None:
    """Enter the last round. For a trial that ends, it includes the notice that says so."""
    row = engine.recorder.row()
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
