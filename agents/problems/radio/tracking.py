"""The best utility known for one round's channel, found by central ascent. No user sees this.

Every user steps towards its best response at exact prices, with momentum. A step that would lower
the true utility is shortened, so what is found can be had. It is a local optimum.
"""

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, dot, per_row
from ...protocol import PricedLocal, Reading, Solver
from ..base import Problem

MOST_STEPS = 2000
# The ascent ends once the last WINDOW steps gain less than the share SETTLED of the utility.
WINDOW = 10
SETTLED = 1e-5
SHORTEST_STEP = 1e-6
STEP_GROWTH = 1.2
RESPONSE_ACCURACY = 1e-7  # This is a share of the budget.


def _ascent(problem: Problem, local: PricedLocal[Reading], x: Array, alive: Array) -> float:
    """The utility at which the ascent from x ends."""

    def assess(x: Array) -> tuple[float, Reading]:
        reading = problem.sensed(local, local.silenced(x, alive))
        return float(problem.scoring.combine(reading.utility[None], alive[None])[0]), reading

    utility, reading = assess(x)
    history = [utility]
    solver = Solver.cold(len(x))
    step = 1.0
    streak = np.zeros(len(x))  # It counts each user's steps since its direction last turned back.
    stepped = reading.x  # This is where the latest step led, before momentum was added.
    for _ in range(MOST_STEPS):
        x = reading.x
        cost = local.cost(reading, Prices(local.price(reading) * alive[:, None]))
        best = local.best_response(reading, cost, accuracy=RESPONSE_ACCURACY, solver=solver)
        direction = local.silenced(best, alive) - x

        # Until the utility rises, first drop the momentum and then halve the step.
        while True:
            previous = stepped
            stepped = x + step * direction
            keeps_direction = dot(direction, stepped - previous) >= 0
            streak = np.where(keeps_direction, streak + 1, 1)
            momentum = per_row((streak - 1) / (streak + 2), x) * (stepped - previous)
            has_momentum = momentum.any()
            candidate = local.project(stepped + momentum) if has_momentum else stepped
            new_utility, new_reading = assess(candidate)
            if new_utility > utility:
                break
            streak = np.zeros(len(x))
            if not has_momentum:
                step /= 2
            if step < SHORTEST_STEP:
                return utility

        utility = new_utility
        reading = new_reading
        step = min(STEP_GROWTH * step, 1)
        history.append(utility)
        if len(history) > WINDOW and utility - history[-1 - WINDOW] <= SETTLED * abs(utility):
            break
    return utility


def best_utility(problem: Problem, local: PricedLocal[Reading], x: Array, alive: Array) -> float:
    """The higher of the ascents from x and from the usual start."""
    usual = local.usual_start(0)
    starts = [x] if np.array_equal(x, usual) else [x, usual]
    with np.errstate(all="ignore"):  # A step to where the utility is not finite is just refused.
        return float(np.fmax.reduce([_ascent(problem, local, start, alive) for start in starts]))
