"""A small primal-dual interior-point method, for responses that have no closed form.

It maximises a concave function of a real vector z, under linear inequalities and one linear matrix
inequality. Each inequality has a slack and a dual variable. Newton steps drive their products to a
common target, which shrinks towards 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ...core.arrays import Array, adjoint

# It gives a concave function's value, gradient and Hessian.
Objective: TypeAlias = Callable[[Array], tuple[float, Array, Array]]

# This is the least duality gap, relative to how much the objective varies. At that gap, z is exact
# to about its square root.
EXACT_GAP = 1e-11
MOST_ITERATIONS = 150
TO_BOUNDARY = 0.98  # A step goes at most this share of the way to the boundary.
ARMIJO_SHARE = 1e-4  # It must achieve this share of the gain that the Newton model promises.
FIRST_SHRINK = 0.3  # The first step aims at this share of the duality gap.
LEAST_SHRINK = 0.05  # No step aims at less.


@dataclass(frozen=True)
class Region:
    """The set {z : rows·z ≤ limits, offset + Σ z_k·cone[k] ⪰ 0}, scaled so that z is of order 1."""

    rows: Array  # [constraints, variables]
    limits: Array  # [constraints]
    offset: Array  # [m, m]. It is Hermitian, and m may be 0.
    cone: Array  # [variables, m, m]
    inside: Array  # This point is strictly feasible.

    def matrix(self, z: Array) -> Array:
        """Σ z_k·cone[k], without the offset."""
        return (z @ self.cone.reshape(len(z), -1)).reshape(self.offset.shape)


def quadratic(linear: Array, curvature: float, centre: Array) -> Objective:
    """The objective ⟨linear, z − centre⟩ − curvature/2·‖z − centre‖²."""
    hessian = -curvature * np.eye(len(linear))

    def objective(z: Array) -> tuple[float, Array, Array]:
        change = z - centre
        value = linear @ change - curvature / 2 * (change @ change)
        return float(value), linear - curvature * change, hessian

    return objective


def _relative_changes(matrix: Array, change: Array) -> Array:
    """The eigenvalues e for which matrix + s·change is singular at s = −1/e."""
    whitening = np.linalg.inv(np.linalg.cholesky(matrix))
    return np.linalg.eigvalsh(whitening @ change @ adjoint(whitening))


def _longest_step(relative_changes: Array) -> float:
    """The longest step, up to 1, that keeps quantities with these relative changes positive."""
    return TO_BOUNDARY / max(TO_BOUNDARY, -float(relative_changes.min()))


def maximize(
    objective: Objective, region: Region, gap: float = 0.0, scale: float = 0.0
) -> tuple[Array, int]:
    """The maximiser, which is strictly feasible, and the number of Newton steps taken.

    It stops at the duality gap `gap`. That is relative to `scale`, or else to how much the
    objective varies at the start.

    `objective` is evaluated only inside the region, starting from `region.inside`.
    """
    rows = region.rows
    z = region.inside
    flat_cone = region.cone.reshape(len(z), -1).conj()
    value, gradient, hessian = objective(z)
    scale = scale or float(np.abs(gradient).max() + 1e-3 * np.abs(hessian).max())
    if scale == 0:
        return z, 0

    slack = region.limits - rows @ z
    matrix = region.offset + region.matrix(z)  # This is the slack of the matrix inequality.
    inequalities = len(slack) + len(matrix)
    dual = scale / inequalities / slack
    dual_matrix = scale / inequalities * np.linalg.inv(matrix)
    shrink = FIRST_SHRINK
    steps = 0
    while steps < MOST_ITERATIONS:
        duality_gap = float(slack @ dual + np.vdot(matrix, dual_matrix).real)
        target = max(shrink * duality_gap, 0.1 * EXACT_GAP * scale) / inequalities
        try:
            # Find Newton's direction for z, with the dual variables eliminated.
            inverse = np.linalg.inv(matrix)
            coupled = (inverse @ region.cone @ dual_matrix).reshape(len(z), -1)
            system = (rows.T * (dual / slack)) @ rows + (flat_cone @ coupled.T).real - hessian
            barrier_gradient = (flat_cone @ inverse.ravel()).real - rows.T @ (1 / slack)
            ascent = gradient + target * barrier_gradient
            move = np.linalg.solve(system, ascent)

            # The directions of the slacks and of the dual variables follow from it.
            slack_move = -rows @ move
            matrix_move = region.matrix(move)
            changes = np.concatenate([slack_move / slack, _relative_changes(matrix, matrix_move)])
            dual_move = (target - dual * slack_move) / slack - dual
            mixed = inverse @ matrix_move @ dual_matrix
            dual_matrix_move = target * inverse - dual_matrix - (mixed + adjoint(mixed)) / 2
            dual_changes = np.concatenate(
                [dual_move / dual, _relative_changes(dual_matrix, dual_matrix_move)]
            )
        except np.linalg.LinAlgError:  # The iterate is as close to the boundary as doubles allow.
            break
        promised_gain = float(ascent @ move)
        if duality_gap + promised_gain <= max(gap, EXACT_GAP) * scale:
            break

        # Backtrack on the barrier function, for objectives that are far from quadratic.
        step = _longest_step(changes)
        rounding = 1e-13 * (abs(value) + scale)
        while True:
            new_value, gradient, hessian = objective(z + step * move)
            gain = new_value - value + target * np.log1p(step * changes).sum()
            if gain >= ARMIJO_SHARE * step * promised_gain - rounding or step < 1e-12:
                break
            step /= 2

        value = new_value
        z = z + step * move
        slack = slack + step * slack_move
        matrix = matrix + step * matrix_move
        dual_step = _longest_step(dual_changes)
        dual = dual + dual_step * dual_move
        dual_matrix = dual_matrix + dual_step * dual_matrix_move
        shrink = max(LEAST_SHRINK, (1 - min(step, dual_step)) ** 2)
        steps += 1
    return z, steps
