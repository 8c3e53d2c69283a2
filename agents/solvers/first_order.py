"""Minimising a smooth convex function over a set that has a projection."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ...core.arrays import Array

EXACT = 1e-11
MOST_ITERATIONS = 2000
FAR = 1e9  # a step of this many times the point's size stands in for an infinite one


def minimize(
    function: Callable[[Array], tuple[float, Array]],
    project: Callable[[Array], Array],
    start: Array,
    accuracy: float = 0.0,
    convexity: float = 0.0,
) -> tuple[Array, int]:
    """Spectral projected gradient. `function` gives the value and the gradient.

    It stops within `accuracy` of the minimiser, relative to the point's size, by the error bound
    distance ≤ ‖subgradient‖/convexity. Where `convexity` is 0 the least curvature met stands in.
    """
    point, (value, gradient) = start, function(start)
    recent, flattest = deque([value], 10), np.inf
    step = (float(np.linalg.norm(start)) or 1.0) / max(float(np.linalg.norm(gradient)), 1e-300)
    for iteration in range(1, MOST_ITERATIONS + 1):
        while True:
            trial = project(point - step * gradient)
            move = trial - point
            size = float(np.linalg.norm(trial)) + float(np.linalg.norm(start))
            if np.linalg.norm(move) <= 1e-15 * size:
                return trial, iteration
            new_value, new_gradient = function(trial)
            if new_value <= max(recent) + 1e-4 * (gradient @ move) + 1e-14 * abs(value):
                break
            step = min(step, float(np.linalg.norm(move) / np.linalg.norm(gradient)) * 1e3) / 4
        turn = new_gradient - gradient
        curvature = float(turn @ move / (move @ move))
        flattest = min(flattest, max(curvature, 0))
        bound = (convexity or flattest) * max(accuracy, EXACT) * size
        solved = np.linalg.norm(turn - move / step) <= bound + 1e-15 * np.linalg.norm(gradient)
        point, value, gradient = trial, new_value, new_gradient
        if solved or size > FAR**4:
            break
        recent.append(value)
        longest = FAR * (size or 1.0) / max(float(np.linalg.norm(gradient)), 1e-300)
        step = min(1 / curvature, longest) if curvature > 0 else longest
    return point, iteration
