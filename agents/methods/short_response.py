"""The MIMO best response where τ outweighs the user's own curvature, as under a guaranteed step.

The response maximises kept(y) − ⟨cost, y⟩ − τ·‖y − x‖². With such a τ, the move y − x is far
shorter than the error of the interior-point method, which would drown the gain that Theorem 3(a)
promises (see `constant_step.py`). But projected gradient steps contract, and keep the move's own
digits.

`kept` is the user's utility of its own rate, and `cost` is the price of its interference.
Covariances x and y, like `cost`, are [batch, block, tx, tx], where a block is one terminal on one
carrier.
"""

from typing import cast

import numpy as np

from ...core.arrays import Array, norm, per_row, sandwich
from ..problems.curvature_bounds import has_bounded_curvature
from ..problems.mimo.users import MimoLocal, MimoReading
from ..protocol import Reading
from .proximal import PricedUsers

MOST_ITERATIONS = 50  # Each one at least halves the error.
MOVE_TOLERANCE = 1e-9  # The iterations end at a change below this share of the whole move,
ROUNDING = 1e-14  # plus this share of the covariance.


def _reading_at(users: MimoLocal, reading: MimoReading, y: Array) -> MimoReading:
    """What the users' gradients would rest on if they sent y against the same interference."""
    moved = reading.copy()
    moved.total_inverse = np.linalg.inv(reading.interference + sandwich(users.channel.direct, y))
    moved.rate = users.own_rates(reading, y)
    return moved


def short_responses(
    users: PricedUsers, reading: Reading, cost: Array, tau: Array
) -> tuple[Array, Array]:
    """The responses, shaped like x, and the iterations that each user took, [batch].

    A user that took none is not solved: its τ is too small, or its problem is of another kind.
    """
    x = reading.x
    iterations = np.zeros(len(tau), int)
    if not (isinstance(reading, MimoReading) and tau.any() and has_bounded_curvature(users)):
        return x, iterations
    mimo = cast(MimoLocal, users)

    # The kept rate bends most at zero power, and `natural_tau` gives half of that curvature.
    half_curvature = mimo.natural_tau(_reading_at(mimo, reading, 0 * x))
    step = per_row(1 / (2 * tau + half_curvature), x)
    iterating = half_curvature <= 2 * tau
    y = x
    while iterating.any() and iterations.max() < MOST_ITERATIONS:
        own_gradient = mimo.gradient(_reading_at(mimo, reading, y))
        gradient = own_gradient - cost - 2 * per_row(tau, y) * (y - x)
        following = np.where(per_row(iterating, y), mimo.project(y + step * gradient), y)
        tolerance = MOVE_TOLERANCE * norm(following - x) + ROUNDING * norm(following)
        iterations = iterations + iterating
        iterating = norm(following - y) > tolerance
        y = following
    return y, iterations
