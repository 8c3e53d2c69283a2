"""The constants of an `AggregateProblem`, estimated before a run: good for steps, but no bounds.

Each follows the units of the costs and of the variables, so that no result depends on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, norm
from ..shared_resources import Constants

# It maps all nodes' strategies to an array of the same shape.
VectorField = Callable[[Array], Array]

POWER_ITERATIONS = 12


class SampledScales(NamedTuple):
    """Estimates of a problem's constants. The symbols are those of `Constants`.

    Attributes:
        convexity: ν, the least curvature of the whole cost.
        lipschitz: L, its largest curvature.
        steepest: M, the largest norm of its gradient.
        reach: D, the size of the region that matters.
        jacobian_norm: M_d, the largest norm of the loads' Jacobian.
        row_norms: [resource]. The largest norm of each load's gradient.
        overlap: The squared norm of the Jacobian whose rows are divided by `row_norms`.
    """

    convexity: float
    lipschitz: float
    steepest: float
    reach: float
    jacobian_norm: float
    row_norms: Array
    overlap: float


def turning_distance(gradient: VectorField, project: VectorField, start: Array) -> float:
    """How far downhill the gradient changes by its own size, or 0 if it never changes by half.

    It is scaled from the first of a series of ever longer steps that changes the gradient by half.
    """
    slope = gradient(start)
    size = float(np.linalg.norm(slope))
    if not size:
        return 0.0
    for length in 4.0 ** np.arange(-50, 50):
        point = project(start - length / size * slope)
        change = float(np.linalg.norm(gradient(point) - slope))
        if change >= size / 2:
            return float(np.linalg.norm(point - start)) * size / change
    return 0.0


def _largest_curvature(
    gradient: VectorField, project: VectorField, centre: Array, move: Array
) -> float:
    """The largest curvature near `centre`, by power iteration from `move`.

    Random directions miss a curvature that only a sum of many users has.
    """
    length = float(np.linalg.norm(move))
    slope = gradient(centre)
    largest = 0.0
    for _ in range(POWER_ITERATIONS):
        point = project(centre + move)
        change = gradient(point) - slope
        distance = float(np.linalg.norm(point - centre))
        size = float(np.linalg.norm(change))
        if distance < 1e-6 * length or not size:
            break
        largest = max(largest, size / distance)
        move = change * length / size
    return largest


def sample_scales(
    points: list[Array],
    reach: float,
    gradient: VectorField,
    project: VectorField,
    jacobian: Callable[[Array], Array],
    stated: Constants,
) -> SampledScales:
    """Estimate the constants from the differences between some points.

    Args:
        points: Feasible strategies of all nodes, each [node, width].
        reach: The size of the region that matters.
        gradient: The gradient of the whole cost.
        project: The projection onto the nodes' sets.
        jacobian: It gives the Jacobian of the total load at a point, [resource, coordinate].
        stated: Its ν and L take the place of estimates, where the researcher gave them.
    """
    gradients = np.array([gradient(x) for x in points])
    moves = np.diff(points, axis=0)
    changes = np.diff(gradients, axis=0)
    lengths = np.maximum(norm(moves), 1e-100 * reach)
    steepest = float(norm(gradients).max()) or 1.0

    centre = np.mean(points, 0)
    lipschitz = stated.L or max(
        2 * float((norm(changes) / lengths).max()),
        _largest_curvature(gradient, project, centre, (points[0] - centre) / 10),
    )
    lipschitz = lipschitz or steepest / reach
    convexity = stated.nu or float(((moves * changes).sum((1, 2)) / lengths**2).min()) / 2
    convexity = max(convexity, 1e-3 * lipschitz)

    jacobians = np.array([jacobian(x) for x in points])
    jacobian_norm = float(np.linalg.norm(jacobians, 2, (1, 2)).max()) or 1.0
    row_norms = np.linalg.norm(jacobians, axis=2).max(0)
    row_norms = np.where(row_norms > 0, row_norms, jacobian_norm)
    overlap = float(np.linalg.norm(jacobians / row_norms[:, None], 2, (1, 2)).max()) ** 2 or 1.0
    return SampledScales(convexity, lipschitz, steepest, reach, jacobian_norm, row_norms, overlap)
