"""The sizes of a researcher's problem, probed before a run: good for steps, but no bounds.

Each follows the units of the costs and of the variables, so that no result depends on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, norm

Field = Callable[[Array], Array]  # from all nodes' strategies to an array of the same shape


class Scales(NamedTuple):
    convexity: float  # ν
    lipschitz: float  # L
    steepest: float  # M
    reach: float  # D
    jacobian_norm: float  # M_d
    rows: Array  # [resources]: the norm of each load's gradient
    overlap: float  # the squared norm of the Jacobian whose rows are divided by those


def turning_distance(gradient: Field, project: Field, start: Array) -> float:
    """How far downhill the gradient has changed by half of itself; 0 if it never does."""
    slope = gradient(start)
    size = float(np.linalg.norm(slope))
    for length in 4.0 ** np.arange(-50, 50) if size else ():
        point = project(start - length / size * slope)
        if (turn := float(np.linalg.norm(gradient(point) - slope))) >= size / 2:
            return float(np.linalg.norm(point - start)) * size / turn
    return 0.0


def _sharpest_turn(gradient: Field, project: Field, centre: Array, move: Array) -> float:
    """Power iteration. Random directions miss a curvature that only a sum of many users has."""
    length, slope, sharpest = float(np.linalg.norm(move)), gradient(centre), 0.0
    for _ in range(12):
        point = project(centre + move)
        turn = gradient(point) - slope
        moved, size = float(np.linalg.norm(point - centre)), float(np.linalg.norm(turn))
        if moved < 1e-6 * length or not size:
            break
        sharpest, move = max(sharpest, size / moved), turn * length / size
    return sharpest


def sample_scales(
    points: list[Array],
    reach: float,
    gradient: Field,
    project: Field,
    jacobian: Callable[[Array], Array],
    known: tuple[float | None, float | None],
) -> Scales:
    """As seen between feasible `points`. `known` holds ν and L, where the researcher gave them."""
    gradients = np.array([gradient(x) for x in points])
    moves, turns = np.diff(points, axis=0), np.diff(gradients, axis=0)
    lengths = np.maximum(norm(moves), 1e-100 * reach)
    steepest = float(norm(gradients).max()) or 1.0
    centre = np.mean(points, 0)
    lipschitz = known[1] or max(
        2 * float((norm(turns) / lengths).max()),
        _sharpest_turn(gradient, project, centre, (points[0] - centre) / 10),
    )
    lipschitz = lipschitz or steepest / reach
    convexity = known[0] or float(((moves * turns).sum((1, 2)) / lengths**2).min()) / 2
    jacobians = np.array([jacobian(x) for x in points])
    jacobian_norm = float(np.linalg.norm(jacobians, 2, (1, 2)).max()) or 1.0
    rows = np.linalg.norm(jacobians, axis=2).max(0)
    rows = np.where(rows > 0, rows, jacobian_norm)
    overlap = float(np.linalg.norm(jacobians / rows[:, None], 2, (1, 2)).max()) ** 2 or 1.0
    convexity = max(convexity, 1e-3 * lipschitz)
    return Scales(convexity, lipschitz, steepest, reach, jacobian_norm, rows, overlap)
