"""Minimising a smooth convex function under a few convex constraints, by augmented Lagrangians.

Each pass minimises the augmented Lagrangian, and then sets λ ← max(λ + penalty·values, 0).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ...core.arrays import Array
from .first_order import minimize

Objective: TypeAlias = Callable[[Array], tuple[float, Array]]  # It gives a value and a gradient.
# It gives the constraints' values, which should be of order 1, and their Jacobian.
Constraints: TypeAlias = Callable[[Array], tuple[Array, Array]]

TOLERANCE = 1e-11  # This applies to the constraints' values.
# The penalties are in the unit of the objective.
FIRST_PENALTY = 30.0
LAST_PENALTY = 1e8
MOST_PASSES = 40


class Solution(NamedTuple):
    """A minimiser, with its multipliers, and the iterations of all passes together."""

    point: Array
    multipliers: Array
    iterations: int


def minimize_under(
    objective: Objective,
    constraints: Constraints,
    project: Callable[[Array], Array],
    start: Array,
    multipliers: Array,
    unit: float,
    convexity: float = 0.0,
) -> Solution:
    """Minimise the objective over the set of `project`, where no constraint's value is positive.

    Where the constraints cannot be met, the point breaks them least, and the multipliers are 0.

    Args:
        multipliers: A guess at them, [constraints].
        unit: A typical change of the objective.
        convexity: A lower bound on the objective's curvature, or 0 if none is known.
    """
    point = start
    penalty = FIRST_PENALTY * unit
    last_error = np.inf
    iterations = 0

    def augmented_lagrangian(y: Array) -> tuple[float, Array]:
        """Its value and gradient at y, under the present `multipliers` and `penalty`."""
        value, gradient = objective(y)
        values, jacobian = constraints(y)
        charged = np.maximum(values, -multipliers / penalty)
        value += float(charged @ (multipliers + penalty / 2 * charged))
        return value, gradient + (multipliers + penalty * charged) @ jacobian

    for _ in range(MOST_PASSES):
        point, steps = minimize(augmented_lagrangian, project, point, 0, convexity)
        iterations += steps
        charged = np.maximum(constraints(point)[0], -multipliers / penalty)
        multipliers = np.maximum(multipliers + penalty * charged, 0)

        error = float(np.abs(charged).max())
        # A small error that no longer halves is as small as `minimize` can make it.
        has_stalled = last_error / 2 < error <= 30 * TOLERANCE
        if error <= TOLERANCE or has_stalled:
            break
        if error > last_error / 10:
            penalty *= 10
        if penalty > LAST_PENALTY * unit:
            return Solution(point, 0 * multipliers, iterations)
        last_error = error
    return Solution(point, multipliers, iterations)
