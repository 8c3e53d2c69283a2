"""The MIMO best response where τ outweighs the user's own curvature, as under condition (17).

The move is then far shorter than the error of the interior-point method, which would drown the gain
that Theorem 3(a) promises. But projected gradient steps contract, and keep the move's own digits.
"""

from typing import cast

import numpy as np

from ...core.arrays import Array, norm, per_row, sandwich
from ..problems.curvature_bounds import has_bounded_curvature
from ..problems.mimo.users import MimoLocal, MimoReading
from ..protocol import Reading
from .proximal import Priced

MOST_STEPS = 50  # each at least halves the error


def _at(users: MimoLocal, reading: MimoReading, y: Array) -> MimoReading:
    """What the users' gradients would rest on if they sent y against the same interference."""
    moved = reading.copy()
    moved.total_inverse = np.linalg.inv(reading.interference + sandwich(users.channel.direct, y))
    moved.rate = users.own_rates(reading, y)
    return moved


def short_responses(local: Priced, sensed: Reading, cost: Array, tau: Array) -> tuple[Array, Array]:
    """The responses, and for each user the steps taken: 0 where its τ is too small for this way."""
    y, steps = sensed.x, np.zeros(len(tau), int)
    if not (isinstance(sensed, MimoReading) and tau.any() and has_bounded_curvature(local)):
        return y, steps
    users = cast(MimoLocal, local)
    bending = users.natural_tau(_at(users, sensed, 0 * y))  # half the most, at zero power
    going, length = bending <= 2 * tau, per_row(1 / (2 * tau + bending), y)
    while going.any() and steps.max() < MOST_STEPS:
        slope = users.gradient(_at(users, sensed, y)) - cost - 2 * per_row(tau, y) * (y - sensed.x)
        after = np.where(per_row(going, y), users.project(y + length * slope), y)
        enough = 1e-9 * norm(after - sensed.x) + 1e-14 * norm(after)
        y, steps, going = after, steps + going, norm(after - y) > enough
    return y, steps
