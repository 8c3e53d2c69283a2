"""Many small trials as one stack, each of which comes out as it would alone."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..agents.problems.radio import RadioProblem
from ..channels.signaling.frames import Frame
from ..channels.signaling.ledger import COLUMNS
from ..core.arrays import Array, flat
from ..core.registry import is_builtin_part
from ..core.streams import Trials
from .engine import Engine
from .hosts.local import LocalHost
from .idle_keys import idle_key_warnings, unstopped_run_warnings
from .plan import Plan
from .record import costs
from .record.observer import Observer, Point, milestones
from .signaling_plan import new_accounts
from .stopping import stationarity
from .stopping.outcomes import WORDS, Outcome
from .tally import JUDGED, Tally, all_bits

SHORT_DELAY = 10  # rounds. Beyond it, a stack shrinks to make room for the parcels in flight


def stack_size(plan: Plan) -> int:
    """The trials that go into one stack; 0 if this plan's cannot be stacked."""
    method, stop, link = plan.method, plan.stop, plan.link
    alike = link.cutoff_db is None and link.neighbours is None  # the same routes for all
    alike &= all(map(is_builtin_part, plan.codecs)) and link.pilot_limit is None
    timed = stop.max_seconds or stop.max_ms is not None or any(f.seconds for f in plan.faults)
    once = plan.starts == 1 and not (timed or stop.compare or plan.tracking)
    if not (method.stacks and plan.schedule.stacks and alike and once):
        return 0
    delay = max(SHORT_DELAY, *(own.delays[1] for own in link.by_kind.values()))
    return plan.problem.stack_size(plan.schedule.in_turns) * SHORT_DELAY // delay


def _state(engine: Engine, tally: Tally) -> dict[str, Array]:
    """What is kept of a trial that ends in this round. Each is [trial, ...]."""
    exchange, places, (ledger, clock, airtime) = engine.exchange, engine.places, engine.accounts
    x, status = exchange.shown["x"], engine.faults.status(engine.round)
    return {
        "outcome": engine.outcomes,
        "rounds": np.full(len(places), engine.round),
        "updates": tally.updates[places],
        "x": x.reshape(len(places), -1, *x.shape[1:]),
        "air": exchange.air.reshape(len(places), -1),
        "alive": exchange.status.alive,
        "bill": (ledger.closed + ledger.current).reshape(len(places), -1),
        "dropped": engine.transport.prices.held.missed.sum(1),
        **{name: getattr(status, name) for name in ("quit", "resting", "side")},
        "all resting": engine.stop.resting.all_resting,
        **({} if clock is None else {"time_ms": clock.elapsed}),
        **({} if airtime is None else {"overhead": airtime.overhead}),
        "best_net_utility": tally.best_net_utility[places],
        "best_round": tally.best_round[places],
    }


def _played(engine: Engine, tally: Tally) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each trial's state at its end, and the last row of its curves."""
    ends: dict[str, Array] = {}
    last: dict[str, Array] = {}

    def note(table: dict[str, Array], columns: dict[str, Array]) -> None:
        ended = engine.just_ended.nonzero()[0]
        for name, values in columns.items():
            if name not in table:
                table[name] = np.zeros((engine.plan.trials.count, *values.shape[1:]), values.dtype)
            table[name][engine.places[ended]] = values[ended]

    for _ in engine.rounds(0, lambda: 0.0):
        tally.add_round()
        if engine.just_ended.any():
            engine.transport.notify(Frame.STOP, engine.just_ended, engine.round)
            note(ends, _state(engine, tally))
            note(last, tally.row() if tally.curves else {})
    return ends, last


def _costs(plan: Plan, ends: dict[str, Array], measures: dict[str, Array]) -> dict[str, Array]:
    found = {name: values for name, values in ends.items() if name in ("time_ms", "overhead")}
    if "overhead" in found:
        found["net_utility"] = costs.net_utility(found["overhead"], measures["sum_rate"])
        found |= {name: ends[name] for name in ("best_net_utility", "best_round")}
    return found | costs.throughputs(plan, measures | found)


def play_stack(
    plan: Plan, numbers: list[int], channels: Array, curves: Sequence[str] = ()
) -> dict[str, Array]:
    """The columns of trials.csv, for these trials with channels [trial, ...] like the plan's.

    The column "whole" is false for a trial that has to be played alone instead. `curves` are among
    `tally.CURVES`.
    """
    trials = Trials(seed=plan.trials.seed, numbers=np.array(numbers))
    problem = plan.problem.stacked(channels)
    assert isinstance(problem, RadioProblem)
    record = plan.record if set(JUDGED) & set(curves) else replace(plan.record, every=0)
    plan = replace(plan, problem=problem, trials=trials, record=record)
    host, observer = LocalHost(plan, stacked=True), Observer(plan)
    engine = Engine(plan, host, copy.copy(plan.schedule), new_accounts(plan), observer)
    ends, last = _played(engine, tally := Tally(engine, curves))
    air = ends["air"].reshape(-1, *engine.exchange.air.shape[1:])
    point = Point(problem, 0, flat(ends["x"]), ends["alive"], air)
    measures, rates, _ = observer.observe(point, True, True)
    status = engine.faults.calm._replace(
        quit=ends["quit"], resting=ends["resting"], side=ends["side"]
    )
    causes = stationarity.restraints(plan, status, ends["all resting"])
    converged = ends["outcome"] == Outcome.CONVERGED
    should_go_on = (
        converged
        & plan.seeks_stationary_point
        & stationarity.is_far(plan, measures)
        & ~stationarity.is_held_back(causes)
    )
    warnings = stationarity.warnings(plan, measures, causes, converged)
    for trial in np.flatnonzero(~converged):
        warnings[trial] += unstopped_run_warnings(plan)
    about_keys = idle_key_warnings(plan)
    collapsed = problem.collapses(measures["utility"], rates, ends["alive"])
    last |= {name: measures[name] for name in last if name in measures}
    lengths = 1 + np.searchsorted(milestones(engine.round), ends["rounds"])
    return {
        "outcome": np.array(WORDS)[ends["outcome"]],
        **{name: ends[name] for name in ("rounds", "updates")},
        **{name: measures[name] for name in ("utility", "residual", "violation")},
        "iterations": ends["updates" if plan.schedule.in_turns else "rounds"],
        **{name: measures[name] for name in ("sum_rate", "min_rate")},
        **dict(zip(COLUMNS, ends["bill"].T, strict=True)),
        "bits": all_bits(ends["bill"]),
        "dropped": ends["dropped"],
        **_costs(plan, ends, measures),
        "warnings": np.array([" ".join(about_keys + texts) for texts in warnings]),
        **({"rates": rates} if plan.record.rates else {}),
        **({"curves": tally.curves_of(last, lengths)} if curves else {}),
        "whole": np.isfinite(measures["residual"]) & ~should_go_on & ~collapsed,
    }
