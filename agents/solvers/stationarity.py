"""How far a point is from stationary under constraints that users share.

The simulator works this out to judge a run. No user sees it.

The projected step is found through its dual function. `Dual` holds the constraints' multipliers,
and its `step` moves them by BFGS, from the function's value and gradient.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array, norm
from .dual import Dual

# These limit the steps on the dual function. Too few would overstate the residual.
BASE_STEPS = 40
STEPS_PER_CONSTRAINT = 10
CLOSED_GAP = 0.999  # A move that gains this share of the dual's bound ends the search.


def constrained_residual(
    x: Array,
    project: Callable[[Array], Array],
    objective: Array | None,
    slacks: Array,
    gradients: Array,
    radius: float,
) -> float:
    """The length of a projected gradient step that respects the linearised constraints.

    Args:
        x: Everyone's strategies.
        project: The projection onto the users' own sets.
        objective: The gradient of what is maximised, shaped like x. If it is None, the step raises
            the least slack.
        slacks: [constraints]. What each constraint has to spare at x.
        gradients: [constraints, *x.shape]. The gradients of the slacks.
        radius: The step is scaled so that a free one would have this length. The result is
            relative to it.
    """
    count = len(slacks)
    jacobian = gradients.reshape(count, -1)
    raises_least_slack = objective is None
    # The units are what a free step would change the dual function and its slopes by.
    slack_units: Array | float
    if objective is None:
        ascent = np.zeros(x.size)
        steepness = max(float(np.linalg.norm(jacobian[slacks.argmin()])), 1e-300)
        slacks = slacks - slacks.min()
        slack_units = steepness * radius
        dual = Dual.at(np.full(count, 1 / count))
    else:
        ascent = objective.ravel()
        steepness = max(float(np.linalg.norm(ascent)), 1e-300)
        slack_units = np.maximum(norm(jacobian) * radius, slacks + 1e-100)
        dual = Dual.at(np.zeros(count))
    value_unit = steepness * radius
    step = radius / steepness

    least_value = np.inf
    for _ in range(BASE_STEPS + STEPS_PER_CONSTRAINT * count):
        direction = ascent + dual.multipliers @ jacobian
        move = (project(x + step * direction.reshape(x.shape)) - x).ravel()
        proximal = np.vdot(move, move).real / (2 * step)
        value = dual.multipliers @ slacks + np.vdot(direction, move).real - proximal
        least_value = min(least_value, float(value))
        moved_slacks = slacks + (jacobian.conj() @ move).real
        if raises_least_slack and moved_slacks.min() - proximal >= CLOSED_GAP * least_value:
            break
        dual.step(float(value), moved_slacks, raises_least_slack, value_unit, slack_units)
    # The step's model gains at least ‖move‖²/(2·step), and no more than any dual value.
    return float(np.sqrt(2 * step * max(least_value, 0)) / radius)
