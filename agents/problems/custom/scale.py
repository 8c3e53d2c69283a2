"""The units of a researcher's problem, read from its gradients at feasible points.

Points are rows of real coordinates, [user, width], and `first` is the start. A user's length is the
distance with which its moves are compared. "The sum" is the whole cost.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ....core.arrays import Array, norm
from .layout import Layout

Slope: TypeAlias = Callable[[Array], Array]  # It gives the sum's gradient at a point.

# A point's size counts as at least this share of the start's, so a solution at 0 can be neared.
START_SHARE = 0.1
STRIDE = 0.1  # The two gradients behind a curvature are this share of a length apart.
POWER_ITERATIONS = 4
# A curvature is at least this share of slope/length, which keeps a step on a linear cost finite.
FLAT = 0.01
TINY = 1e-300


def _diameters(layout: Layout) -> Array:
    """[user]: the diameter of each set. That of a single point counts as infinite."""
    return np.array([user_set.diameter or np.inf for user_set in layout.sets])


def lengths(layout: Layout, x: Array, first: Array) -> Array:
    """[user]: each one's length, which is the norm of all x, or its set's diameter if less."""
    diameters = _diameters(layout)
    size = max(float(np.linalg.norm(x)), START_SHARE * float(np.linalg.norm(first)))
    if size == 0:
        return np.where(np.isfinite(diameters), diameters, 1.0)
    return np.asarray(np.minimum(diameters, size))


def curvatures(layout: Layout, first: Array, slope: Slope) -> Array:
    """[user]: how fast each user's gradient changes when all move at once, by power iteration."""
    users = np.arange(len(first))
    length = lengths(layout, first, first)
    at_start = slope(first)
    found = np.zeros(len(first))
    for sign in (1, -1):  # A start on the boundary can block one way.
        change = sign * at_start
        for _ in range(POWER_ITERATIONS):
            reach = 2 * STRIDE * length / np.maximum(norm(change), 1e-150)
            move = (layout.project(users, first + reach[:, None] * change) - first) / 2
            stride = float((norm(move) / length).max())
            if stride < 1e-9:
                break
            change = slope(first + move) - at_start
            found = np.maximum(found, norm(change) / (stride * length))
    found = np.maximum(found, STRIDE * norm(at_start) / _diameters(layout))

    # The largest cost over a length stands in for users of which the start says nothing.
    costs = found * length**2
    largest = float(costs.max())
    stand_in = largest / length**2 if largest else 1.0
    return np.where(costs > 1e-12 * largest, found, stand_in)


def curvature_along(
    x: Array, descent: Array, project: Callable[[Array], Array], slope: Slope, length: float
) -> float:
    """The sum's curvature between x and its least value along the projected `descent`.

    `descent` is minus the gradient at x, and `length` is the typical distance there. The result is
    above 0, so that descent/curvature is a finite step.
    """
    least = max(FLAT * float(np.linalg.norm(descent)) / length, TINY)
    longest_step = project(x + descent / least) - x
    distance = float(np.linalg.norm(longest_step))
    if distance <= 1e-9 * length:
        return least
    at_x = slope(x)
    curvature = least
    stride = STRIDE * length
    for _ in range(2):  # The second pass measures over the step that the first one suggests.
        stride = min(max(stride, 1e-4 * length), length, distance / 2)
        change = float(np.linalg.norm(slope(x + longest_step * (stride / distance)) - at_x))
        curvature = max(change / stride, least)
        stride = float(np.linalg.norm(project(x + descent / curvature) - x))
    return curvature
