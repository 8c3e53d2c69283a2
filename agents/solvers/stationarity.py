"""The observer's stationarity residual under constraints that users share."""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array, norm
from .dual import Dual

STEPS, STEPS_PER_CONSTRAINT = 40, 10  # too few would overstate the residual
CLOSED = 0.999  # a step that gains this share of the dual's bound ends the search


def constrained_residual(
    x: Array,
    project: Callable[[Array], Array],
    objective: Array | None,
    slacks: Array,
    gradients: Array,
    radius: float,
) -> float:
    """The length of a projected gradient step that respects the linearised constraints.

    `gradients` is [constraints, *x.shape]. Without an objective, the step raises the least slack.
    The step is scaled so that a free one would have length `radius`, and is given relative to that.
    """
    flat, least = gradients.reshape(len(slacks), -1), objective is None
    ascent = np.zeros(x.size) if objective is None else objective.ravel()
    size = np.linalg.norm(flat[slacks.argmin()] if least else ascent)
    step, slacks = radius / max(float(size), 1e-300), slacks - least * slacks.min()
    # What a free step would change: the units of the dual function and of its slopes.
    unit = max(float(size), 1e-300) * radius
    slack_units = unit if least else np.maximum(norm(flat) * radius, slacks + 1e-100)
    dual, best = Dual.at(np.full(len(slacks), least / len(slacks))), np.inf
    for _ in range(STEPS + STEPS_PER_CONSTRAINT * len(slacks)):
        pull = ascent + dual.multipliers @ flat
        move = (project(x + step * pull.reshape(x.shape)) - x).ravel()
        proximal = np.vdot(move, move).real / (2 * step)
        value = dual.multipliers @ slacks + np.vdot(pull, move).real - proximal
        best = min(best, float(value))
        slope = slacks + (flat.conj() @ move).real
        if least and slope.min() - proximal >= CLOSED * best:
            break
        dual.step(float(value), slope, least, unit, slack_units)
    # The step's model gains at least ‖move‖²/(2·step), and no more than any dual value.
    return float(np.sqrt(2 * step * max(best, 0)) / radius)
