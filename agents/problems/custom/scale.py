"""The units of a researcher's problem, read from its gradients at feasible points."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ....core.arrays import Array, norm
from .layout import Layout

Slope: TypeAlias = Callable[[Array], Array]  # the sum's gradient at a point, both in coordinates

START_SHARE = 0.1  # of the start's size: the least length, so that a solution at 0 can be neared
STRIDE = 0.1  # of a length: how far apart the gradients behind a curvature are
POWER_ITERATIONS = 4
FLAT = 0.01  # of slope/length: the least curvature, which keeps a step on a linear cost finite
TINY = 1e-300


def _diameters(layout: Layout) -> Array:
    return np.array([one.diameter or np.inf for one in layout.sets])


def lengths(layout: Layout, x: Array, first: Array) -> Array:
    """[users]: what a move is compared with. It is the point's size, or a smaller set's."""
    diameters = _diameters(layout)
    size = max(float(np.linalg.norm(x)), START_SHARE * float(np.linalg.norm(first)))
    if size == 0:
        return np.where(np.isfinite(diameters), diameters, 1.0)
    return np.asarray(np.minimum(diameters, size))


def curvatures(layout: Layout, first: Array, slope: Slope) -> Array:
    """[users]: how fast each user's gradient turns when all move at once, by power iteration."""
    users, length, at_start = np.arange(len(first)), lengths(layout, first, first), slope(first)
    found = np.zeros(len(first))
    for sign in (1, -1):  # a start on the boundary can block one way
        turn = sign * at_start
        for _ in range(POWER_ITERATIONS):
            reach = 2 * STRIDE * length / np.maximum(norm(turn), 1e-150)
            move = (layout.project(users, first + reach[:, None] * turn) - first) / 2
            if (stride := float((norm(move) / length).max())) < 1e-9:
                break
            turn = slope(first + move) - at_start
            found = np.maximum(found, norm(turn) / (stride * length))
    found = np.maximum(found, STRIDE * norm(at_start) / _diameters(layout))
    worth = float((found * length**2).max())  # stands in for users that the start says nothing of
    return np.where(found * length**2 > 1e-12 * worth, found, worth / length**2 if worth else 1.0)


def curvature_along(
    x: Array, descent: Array, project: Callable[[Array], Array], slope: Slope, length: float
) -> float:
    """That of the sum between x and its least value along the projected `descent`."""
    least = max(FLAT * float(np.linalg.norm(descent)) / length, TINY)
    way = project(x + descent / least) - x
    if (span := float(np.linalg.norm(way))) <= 1e-9 * length:
        return least
    here, curvature, stride = slope(x), least, STRIDE * length
    for _ in range(2):
        stride = min(max(stride, 1e-4 * length), length, span / 2)
        turn = float(np.linalg.norm(slope(x + way * (stride / span)) - here))
        curvature = max(turn / stride, least)
        stride = float(np.linalg.norm(project(x + descent / curvature) - x))
    return curvature
