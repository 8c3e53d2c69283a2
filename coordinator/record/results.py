"""From where trials stand at their end to their results and their summary.

A single run and a stack both come this way. Every array has trials along its first axis.

A trial is one draw of a network, and a stack is many that are computed together. `measures` are the
observer's true figures of the last point, by name. A `Tally` has the counts and sums over the
rounds. Channels that vary are `correlated` if each round's follow from those before, and are
otherwise drawn anew in every round.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...channels.signaling.frames import KINDS, PRICE
from ...channels.signaling.ledger import MEASURES, MESSAGES
from ...core.arrays import Array
from ...core.state import State, Stored
from ..idle_keys import unstopped_run_warnings
from ..plan import Plan
from ..stopping import stationarity
from ..stopping.outcomes import Outcome
from . import costs
from .observer import Observation
from .recorder import RECENT_ROUNDS, Tally

SETTLED_MOVE = 0.05  # A settled strategy moves by less than this share of its size in a round.


class Ends(State):
    """Where each trial stood when it ended."""

    outcome: Array  # This is `Outcome.RUNNING` for one that was broken off.
    tally: Tally
    outer_rounds: Array
    alive: Array  # [trial, node]
    holds: stationarity.Holds


class Results(NamedTuple):
    """What came of each trial, from one start."""

    utility: Array
    rates: Array  # [trial, receiver]
    collapsed: Array  # A rate has fallen to nothing, under a utility with no lower bound.
    figures: dict[str, Array]  # the residual, the violation, and whatever else the run has
    warnings: list[list[str]]

    @classmethod
    def unknown(cls) -> "Results":
        """Those of a single run that broke off before anything could be measured."""
        nan = np.array([np.nan])
        figures = {"residual": nan, "violation": nan}
        return cls(nan, np.zeros((1, 0)), np.array([False]), figures, [[]])


class Spent(NamedTuple):
    """What each trial has taken, over all its starts."""

    rounds: Array
    updates: Array  # [trial, node]
    bill: Array  # [trial, kind, measure]: the signaling, in the order of KINDS and MEASURES
    deliveries: dict[str, Array]

    @property
    def was_silent(self) -> Array:
        """Whether each trial has played rounds without any message among the users."""
        return np.asarray((self.rounds > 0) & (self.bill[:, PRICE, MESSAGES] == 0))


def results_of(plan: Plan, ends: Ends, judged: Observation) -> Results:
    """The results of trials, from their ends and the observer's final measures of those.

    The utility and the rates, in nats, are those of the last point on fixed channels. They are
    means over the rounds on correlated channels, and otherwise over independent draws.
    """
    problem = plan.problem
    tally = ends.tally
    measures = judged.measures
    unknown = np.full(len(tally.rounds), np.nan)
    figures = {name: measures.get(name, unknown) for name in ("residual", "violation")}
    figures |= {name: measures[name] for name in ("watts", "ergodic") if name in measures}
    if problem.dynamics.varies:
        figures["achieved"] = tally.achieved
    if plan.method.convergence.in_outer_rounds:
        figures["outer_rounds"] = ends.outer_rounds

    utility = measures["utility"]
    rates = judged.rates
    if problem.dynamics.correlated:
        # Users follow such channels, so no one strategy is what they achieve.
        utility = tally.achieved
        rates = _mean_over_rounds(tally.rate_sums, tally.rounds, rates)
        if "watts" in figures:
            figures["watts"] = _mean_over_rounds(tally.watts_sum, tally.rounds, figures["watts"])
    elif judged.ergodic_rates is not None:
        utility = measures["ergodic"]
        rates = judged.ergodic_rates

    collapsed = problem.scoring.collapsed(utility, rates, ends.alive)
    return Results(utility, rates, collapsed, figures, _warnings(plan, ends, measures, collapsed))


def is_better(plan: Plan, new: Results, old: Results) -> Array:
    """Whether each trial's result from a new start beats that from an old one.

    A feasible result beats any infeasible one, and of those the least infeasible wins.
    """

    def excess(results: Results) -> Array:
        violation = np.nan_to_num(results.figures["violation"], nan=np.inf)
        return np.where(violation > plan.problem.scales.allowed_violation, violation, 0)

    def utility(results: Results) -> Array:
        return np.where(np.isnan(results.utility), -np.inf, results.utility)

    is_as_feasible = excess(new) == excess(old)
    return np.where(is_as_feasible, utility(new) > utility(old), excess(new) < excess(old))


def _mean_over_rounds(sums: Array, rounds: Array, at_start: Array) -> Array:
    """The means of sums [trial, ...], or the values of round 0 where no other has been played."""
    rounds = rounds.reshape(-1, *[1] * (sums.ndim - 1))
    return np.where(rounds > 0, sums / rounds.clip(1), at_start)


def _warnings(
    plan: Plan, ends: Ends, measures: Mapping[str, Array], collapsed: Array
) -> list[list[str]]:
    """The warnings about each trial's result: a list of texts for each, empty if all is well.

    They come from three checks, in this order. The last point may be infeasible or, in a trial that
    has converged, far from stationary. A trial that has run into a limit may have been kept from
    stopping by the keys for its reports. And on channels that are drawn anew in every round, the
    strategy may still be moving.

    `collapsed` [trial] marks the trials in which a rate has fallen to nothing. They count neither
    as converged nor as having run into a limit.
    """
    problem = plan.problem
    warnings: list[list[str]] = [[] for _ in collapsed]
    if "residual" in measures:  # A trial that has diverged has none.
        follows_channel = problem.dynamics.correlated and not plan.averages
        converged = (ends.outcome == Outcome.CONVERGED) & ~collapsed & (not follows_channel)
        warnings = stationarity.warnings(plan, measures, ends.holds, converged)

    why_not_stopped = unstopped_run_warnings(plan)
    if why_not_stopped:
        hit_limit = ~np.isin(ends.outcome, (Outcome.RUNNING, Outcome.CONVERGED, Outcome.DIVERGED))
        for trial in np.flatnonzero(hit_limit & ~collapsed).tolist():
            warnings[trial] += why_not_stopped
    if problem.dynamics.varies and not problem.dynamics.correlated:
        for trial, of_trial in enumerate(warnings):
            of_trial += _unsettled_warnings(plan, ends.tally, trial)
    return warnings


def _unsettled_warnings(plan: Plan, tally: Tally, trial: int) -> list[str]:
    """Warn if the last strategy, which the ergodic figures describe, is only one of many."""
    later_half = min(int(tally.rounds[trial]) // 2, RECENT_ROUNDS)
    moves = tally.recent_moves[trial, RECENT_ROUNDS - later_half :]
    moves = moves[~np.isnan(moves)]
    if len(moves) == 0 or moves.mean() <= SETTLED_MOVE:
        return []
    if plan.averages:
        remedy = "Allow more rounds, or shorten the steps."
    else:
        remedy = "Use a method that averages, such as 'stochastic-pricing'."
    return [
        f"The strategy has not settled: it still moves by {moves.mean():.0%} in a round. The "
        "utility and the rates are the ergodic ones of the last strategy alone, and `achieved` is "
        f"what the rounds delivered. {remedy}"
    ]


def summary_of(plan: Plan, results: Results, spent: Spent, rounds: costs.Rounds) -> Stored:
    """The figures of summary.json, each as an array [trial, ...].

    `rounds` has the per-round columns from which the time, the overhead and the tracking follow.
    """
    signaling = {
        kind: dict(zip(MEASURES, spent.bill[:, place].T, strict=True))
        for place, kind in enumerate(KINDS)
    }
    summary = {
        "rounds": spent.rounds,
        "updates": spent.updates[:, : plan.problem.users].sum(1),
        "utility": results.utility,
        **results.figures,
        "rates": results.rates,
        "signaling": signaling,
        "deliveries": spent.deliveries,
    }
    sum_rate = results.rates.sum(1) if results.rates.size else np.full(len(spent.rounds), np.nan)
    return summary | costs.summary(plan, rounds, sum_rate, results.figures)


def first_trial(summary: Stored) -> Stored:
    """The plain values of a single run, from a table whose arrays are [1, ...]."""
    return {
        name: first_trial(value) if isinstance(value, dict) else value[0].tolist()
        for name, value in summary.items()
    }
