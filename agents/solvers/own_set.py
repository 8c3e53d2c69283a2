"""Maximising over a region and a convex set of which only the projection is known.

It is the method of multipliers on the distance from the set. Newton's method solves each of its
subproblems, with the projection's derivative from differences, so a high SNR does not slow it.

An `Objective` gives a concave function's value, gradient and Hessian at a real vector z. A `Region`
is a set of linear and matrix inequalities, over which `maximize` is an interior-point method.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array
from .interior import Objective, Region, maximize

# This distance from the set, in the units of z, is about all that the subproblems' accuracy allows.
CLOSE = 1e-7
# The penalties are relative to the objective's slope.
FIRST_PENALTY = 1e2
MOST_PENALTY = 1e4
MOST_PASSES = 30


def _penalised(
    objective: Objective,
    embedding: Array,
    project: Callable[[Array], Array],
    shift: Array,
    penalty: float,
) -> Objective:
    """The objective, less penalty/2·(the distance of z·embedding + shift from the set)²."""

    def evaluate(z: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian at z. The penalty's Hessian is from differences."""
        value, gradient, hessian = objective(z)
        point = z @ embedding + shift
        nearest = project(point)
        distance = float(np.linalg.norm(point - nearest))
        if distance <= 1e-15:
            return value, gradient, hessian
        # The differences are so short that none reaches the set.
        step = max(min(1e-7, distance / 30), 1e-12)
        jacobian = np.array([project(point + step * axis) - nearest for axis in embedding]) / step
        distance_hessian = np.eye(len(z)) - jacobian @ embedding.T
        # The true Hessian of half a squared distance is symmetric, with eigenvalues in [0, 1].
        values, vectors = np.linalg.eigh((distance_hessian + distance_hessian.T) / 2)
        return (
            value - penalty / 2 * distance**2,
            gradient - penalty * embedding @ (point - nearest),
            hessian - penalty * (vectors * values.clip(0, 1)) @ vectors.T,
        )

    return evaluate


def maximize_within(
    objective: Objective, region: Region, embedding: Array, project: Callable[[Array], Array]
) -> tuple[Array, int]:
    """The maximiser z in the region and in the set of `project`, and the Newton steps taken.

    `embedding` is [variables, scalars]. Its rows are orthonormal, and it takes z to the space in
    which `project` works.
    """
    slope = float(np.abs(objective(region.inside)[1]).max()) or 1.0
    penalty = FIRST_PENALTY * slope
    shift = np.zeros(embedding.shape[1])  # This is the multiplier over the penalty.
    last_change = np.inf
    total_steps = 0
    for _ in range(MOST_PASSES):
        penalised = _penalised(objective, embedding, project, shift, penalty)
        z, steps = maximize(penalised, region, scale=slope)
        total_steps += steps

        point = z @ embedding + shift
        new_shift = point - project(point)
        change = float(np.linalg.norm(new_shift - shift))
        shift = new_shift
        if change <= CLOSE:
            break
        is_slow = change > last_change / 3
        if is_slow and penalty < MOST_PENALTY * slope:
            penalty = 10 * penalty
            shift = shift / 10
        last_change = change
    return z, total_steps
