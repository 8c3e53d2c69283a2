"""Minimising a smooth convex function over a set that has a projection."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ...core.arrays import Array

BEST_ACCURACY = 1e-11
MOST_ITERATIONS = 2000
FAR = 1e9  # A step of this many times the point's size stands in for an infinite one.
REMEMBERED_VALUES = 10  # A step has to improve only on the worst of so many recent values.
ARMIJO_SHARE = 1e-4  # It has to do so by this share of what the gradient promises.


def minimize(
    function: Callable[[Array], tuple[float, Array]],
    project: Callable[[Array], Array],
    start: Array,
    accuracy: float = 0.0,
    convexity: float = 0.0,
) -> tuple[Array, int]:
    """The minimiser by the spectral projected gradient method, and the iterations that it took.

    Args:
        function: It gives the value and the gradient at a real vector.
        project: It gives the nearest point of the set.
        start: A point of the set.
        accuracy: The distance from the minimiser at which to stop, relative to the point's size.
            It is judged by the error bound distance ≤ ‖subgradient‖/convexity.
        convexity: A lower bound on the curvature. Where it is 0, the least curvature met stands in.
    """
    point = start
    value, gradient = function(start)
    recent_values = deque([value], REMEMBERED_VALUES)
    least_curvature = np.inf
    start_size = float(np.linalg.norm(start))
    step = (start_size or 1.0) / max(float(np.linalg.norm(gradient)), 1e-300)
    for iteration in range(1, MOST_ITERATIONS + 1):
        while True:
            trial = project(point - step * gradient)
            move = trial - point
            size = float(np.linalg.norm(trial)) + start_size
            if np.linalg.norm(move) <= 1e-15 * size:
                return trial, iteration
            new_value, new_gradient = function(trial)
            rounding = 1e-14 * abs(value)
            if new_value <= max(recent_values) + ARMIJO_SHARE * (gradient @ move) + rounding:
                break
            # The projection may have cut off nearly all of the step, which is then cut down too.
            step = min(step, float(np.linalg.norm(move) / np.linalg.norm(gradient)) * 1e3) / 4

        gradient_change = new_gradient - gradient
        curvature = float(gradient_change @ move / (move @ move))
        least_curvature = min(least_curvature, max(curvature, 0))
        subgradient = gradient_change - move / step
        tolerance = (convexity or least_curvature) * max(accuracy, BEST_ACCURACY) * size
        is_solved = np.linalg.norm(subgradient) <= tolerance + 1e-15 * np.linalg.norm(gradient)
        is_unbounded = size > FAR**4
        point = trial
        value = new_value
        gradient = new_gradient
        if is_solved or is_unbounded:
            break

        recent_values.append(value)
        longest_step = FAR * (size or 1.0) / max(float(np.linalg.norm(gradient)), 1e-300)
        step = min(1 / curvature, longest_step) if curvature > 0 else longest_step
    return point, iteration
