"""The power floor, which keeps WMMSE and SCALE from sticking at zero on a changing network.

These methods multiply a power by a factor in each update. A power that has fallen for long takes
as long to come back, and one that has reached 0 never does. So an update starts from at least the
floor. The floor is not transmitted: where power is still of no use, the update lowers it again.
"""

from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from ...core.arrays import Array, sandwich
from ...core.registry import Derived, Part
from ..problems.base import Problem
from ..problems.mimo.users import MimoLocal, MimoReading
from ..problems.siso.problem import SisoLocal, SisoReading
from .base import Setup

# This default is low, since the run is still to converge, and a floor shifts where it ends.
FLOOR_WHEN_USERS_COME_AND_GO = 1e-6
HIGHEST_SINR = 0.3  # A floor that would give a higher SINR is lowered to the power that gives this.


class PowerFloor(Part):
    """The option `power_floor`: a share of uniform power, or 0 for the method as published."""

    # The defaults on changing channels. `scripts/benchmark floors` shows what others would give.
    FLOOR_IN_MOTION = 0.1
    FLOOR_UNDER_FADING = 0.1  # It also holds under jitter, and on a recorded series.

    power_floor: Annotated[float, Ge(0), Le(1)] | None = None
    floor_share: Derived[float]  # The option, or else its default for this run.

    def fit_floor(self, problem: Problem, setup: Setup) -> None:
        """Choose `floor_share`. On a network that never changes, the default is no floor.

        `dynamics.moves` says that the channels drift, as when users move. `dynamics.varies` says
        that they change from round to round for any reason.
        """
        if self.power_floor is not None:
            self.floor_share = self.power_floor
        elif problem.dynamics.moves:
            self.floor_share = self.FLOOR_IN_MOTION
        elif problem.dynamics.varies and self.FLOOR_UNDER_FADING:
            self.floor_share = self.FLOOR_UNDER_FADING
        elif setup.users_come_and_go:
            self.floor_share = FLOOR_WHEN_USERS_COME_AND_GO
        else:
            self.floor_share = 0.0


def _capped_share(share: float, uniform_sinr: Array) -> Array:
    """The floor's share of uniform power, where uniform power would give these SINRs.

    In watts, a strong link may need far less than any fixed share, and must not be held there.
    """
    return np.asarray(share / np.maximum(share * uniform_sinr / HIGHEST_SINR, 1))


def with_lifted_powers(users: SisoLocal, reading: SisoReading, share: float) -> SisoReading:
    """The reading as it would be with every power [batch, carrier] at or above the floor.

    `share` is the floor as a share of uniform power. The interference stays as it was measured.
    """
    if not share:
        return reading
    uniform = users.limits.uniform()
    sinr_per_watt = users.channel.direct / reading.interference
    floor = _capped_share(share, sinr_per_watt * uniform) * uniform
    lifted = reading.copy()
    lifted.x = np.maximum(reading.x, floor)
    lifted.sinr = sinr_per_watt * lifted.x
    return lifted


def with_lifted_covariances(users: MimoLocal, reading: MimoReading, share: float) -> MimoReading:
    """The reading with the floor added to each covariance [batch, block, tx, tx].

    The floor is the same in all directions, so it also brings back streams that were dropped.

    `share` is the floor as a share of uniform power. `total`, the covariance of all that a terminal
    receives, gains the added signal, and the interference stays as it was measured.
    """
    uniform = users.limits.uniform()
    received = sandwich(users.channel.direct, uniform)
    uniform_sinr = np.einsum("ubij,ubji->ub", reading.interference_inverse, received).real
    shares = _capped_share(share, uniform_sinr)[:, :, None, None]
    lifted = reading.copy()
    lifted.x = reading.x + shares * uniform
    lifted.total = reading.total + shares * received
    lifted.total_inverse = np.linalg.inv(lifted.total)
    return lifted
