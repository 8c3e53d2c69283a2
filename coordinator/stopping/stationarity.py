"""Whether a run that has settled is at a solution, and what holds it back if it is not.

This is the observer's judgement, so it costs no signaling. It can only make a run longer.

`measures` are the observer's figures of the last point, each [trial]. Their "residual" is 0 at a
stationary point, and their "attainable_gain" estimates the share by which the utility could rise.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from ...core.arrays import Array
from ...core.state import State
from ..faults import UNEVEN
from ..plan import Plan
from ..settings import StopSettings

# A point is far from stationary beyond ten times what the papers' loosest tolerance leaves.
FAR_RESIDUAL = 0.02
FAR_GAIN = 0.001
# Under noise the iterate never rests, and an ergodic residual is partly sampling error.
FAR_RESIDUAL_IF_RANDOM = 0.1
FAR_GAIN_IF_RANDOM = 0.005
USUAL = StopSettings()  # A tolerance above the default counts as loose.


class Holds(State):
    """What has happened in each trial that can keep it from a stationary point, [trial]."""

    someone_quit: Array
    is_partitioned: Array
    someone_rests: Array
    all_rest: Array


def _has_much_to_gain(plan: Plan, measures: Mapping[str, Array]) -> Array:
    return measures["attainable_gain"] > (FAR_GAIN_IF_RANDOM if plan.is_random else FAR_GAIN)


def is_far(plan: Plan, measures: Mapping[str, Array]) -> Array:
    """Whether each trial is far from a stationary point, by the observer's final measures."""
    limit = FAR_RESIDUAL_IF_RANDOM if plan.problem.dynamics.varies else FAR_RESIDUAL
    return np.asarray(_has_much_to_gain(plan, measures) | (measures["residual"] > limit))


def restraints(plan: Plan, holds: Holds) -> dict[str, Array]:
    """Each thing that can keep a run from a stationary point, with the trials where it does.

    The keys are sentences for a warning, and the values are masks [trial].
    """
    link = plan.link
    stop = plan.stop
    rests_too_soon = holds.someone_rests & ((stop.user_tolerance or 0) > USUAL.tolerance)
    has_random_faults = any(fault.rate and fault.kind in UNEVEN for fault in plan.faults)
    is_loose = stop.tolerance > USUAL.tolerance and not (plan.averages or plan.is_random)
    averages_lag = plan.averages and (plan.is_random or stop.drift > USUAL.drift)
    is_own = plan.method.is_own
    causes = {
        "Users that have quit hold it back.": holds.someone_quit,
        "A partition keeps prices from their listeners.": holds.is_partitioned,
        "Faults keep striking at random.": has_random_faults,
        "Users stop early: lower stop.user_tolerance.": holds.all_rest | rests_too_soon,
        "Prices are quantised: raise link.bits.": link.bits < 64,
        "The codec may be too coarse.": not link.is_uniform,
        "Measurements are inexact: see link.measurement.": not link.measuring.is_exact,
        "Channel estimates have errors.": plan.problem.dynamics.estimates_err,
        "Some prices are ignored: raise link.neighbours.": link.neighbours is not None,
        "Small changes in prices are not sent: lower link.threshold.": bool(link.threshold),
        "Some prices are ignored: lower link.cutoff_db.": link.cutoff_db is not None,
        "The link is noisy.": plan.is_noisy,
        "The averages need longer: lower stop.drift.": averages_lag,
        "The method does not average out the randomness.": plan.is_random and not plan.averages,
        "The tolerance is loose: lower stop.tolerance.": is_loose,
        "Your method may not seek one. If it only pauses, set stop.tolerance = 0.": is_own,
    }
    no_trial = np.zeros_like(holds.all_rest)
    return {cause: no_trial | applies for cause, applies in causes.items()}


def is_held_back(plan: Plan, holds: Holds) -> Array:
    """Whether anything keeps each trial from a stationary point."""
    return reduce(np.logical_or, restraints(plan, holds).values())


def warnings(
    plan: Plan, measures: Mapping[str, Array], holds: Holds, converged: Array
) -> list[list[str]]:
    """For each trial, what is wrong with its last point."""
    texts: list[list[str]] = [[] for _ in converged]
    stopped_short = converged & is_far(plan, measures) & plan.method.convergence.at_stationary_point
    causes = restraints(plan, holds) if stopped_short.any() else {}
    for trial in np.flatnonzero(stopped_short).tolist():
        own_causes = [cause for cause, applies in causes.items() if applies[trial]]
        texts[trial].append(_not_stationary(plan, measures, trial, own_causes))
    for trial, text in plan.method.make_advisor().result_warnings(measures, converged).items():
        texts[trial].append(text)
    for trial in np.flatnonzero(
        measures["violation"] > plan.problem.scales.allowed_violation
    ).tolist():
        texts[trial].append(
            f"The result is infeasible, with a violation of {measures['violation'][trial]:.2g}, so "
            "its utility can exceed that of any feasible point."
        )
    return texts


def _not_stationary(
    plan: Plan, measures: Mapping[str, Array], trial: int, causes: list[str]
) -> str:
    """The warning for a trial that has settled far from a stationary point."""
    how_far = f"the residual is {measures['residual'][trial]:.2g}"
    if _has_much_to_gain(plan, measures)[trial]:
        gain = measures["attainable_gain"][trial]
        digits = 1 if gain < 0.1 else 0
        how_far = f"the utility could still rise by about {gain:.{digits}%}"
    # Averages that settle too soon have crept, so the advice for a slow run applies. The rounds
    # played are not known here. They only shape the advice of methods that do not average.
    faster_way = plan.method.make_advisor().remedy("creeps", 0) if plan.averages else None
    if faster_way:
        causes = [*causes, faster_way]
    why = " ".join(causes) or "The method cannot leave this point: try another."
    return f"The run has settled, but not at a stationary point: {how_far}. {why}"
