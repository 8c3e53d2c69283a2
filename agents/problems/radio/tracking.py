"""The best utility known for one round's channel, by central ascent. For the observer.

Every user steps towards its best response at exact prices, with momentum. A step that would lower
the true utility is shortened, so what is found can be had. It is a local optimum.
"""

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, dot, per_row
from ...protocol import PricedLocal, Reading, Solver
from ..base import Problem

MOST_STEPS = 2000
WINDOW, SETTLED = 10, 1e-5  # it ends once so many steps gain less than this share of the utility
SHORTEST_STEP = 1e-6
ACCURACY = 1e-7  # of a response, as a share of the budget


def _ascent(problem: Problem, local: PricedLocal[Reading], x: Array, alive: Array) -> float:
    def assess(x: Array) -> tuple[float, Reading]:
        reading = problem.sensed(local, local.silenced(x, alive))
        return float(problem.scoring.combine(reading.utility[None], alive[None])[0]), reading

    value, reading = assess(x)
    solver, values = Solver.cold(len(x)), [value]
    step, run_length, plain = 1.0, np.zeros(len(x)), reading.x
    for _ in range(MOST_STEPS):
        x = reading.x
        cost = local.cost(reading, Prices(local.price(reading) * alive[:, None]))
        best = local.best_response(reading, cost, accuracy=ACCURACY, solver=solver)
        way = local.silenced(best, alive) - x
        while True:
            before, plain = plain, x + step * way
            run_length = run_length * (dot(way, plain - before) >= 0) + 1
            momentum = per_row((run_length - 1) / (run_length + 2), x) * (plain - before)
            tried, there = assess(local.project(plain + momentum) if momentum.any() else plain)
            if tried > value:
                break
            step, run_length = step if momentum.any() else step / 2, 0 * run_length
            if step < SHORTEST_STEP:
                return value
        value, reading, step = tried, there, min(1.2 * step, 1)
        values.append(value)
        if len(values) > WINDOW and value - values[-1 - WINDOW] <= SETTLED * abs(value):
            break
    return value


def best_utility(problem: Problem, local: PricedLocal[Reading], x: Array, alive: Array) -> float:
    """The higher of the ascents from x and from the usual start."""
    usual = local.usual_start(0)
    starts = [x] if np.array_equal(x, usual) else [x, usual]
    with np.errstate(all="ignore"):  # a step to where the utility is not finite is just refused
        return float(np.fmax.reduce([_ascent(problem, local, start, alive) for start in starts]))
