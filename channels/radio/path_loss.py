"""Laws of path loss. Each is constant at distances below its `nearest`, which is in metres."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.arrays import Array

LIGHT_SPEED = 299_792_458.0  # m/s
USUAL_FREQUENCY = 2.4e9  # Hz


class PathLoss(Protocol):
    """A function from distances in metres to losses in dB."""

    def __call__(self, metres: Array) -> Array: ...


@dataclass(frozen=True)
class LogDistance:
    """A loss that grows by 10·exponent dB with each decade of distance."""

    at_one_metre: float  # dB
    exponent: float
    nearest: float = 1.0

    def __call__(self, metres: Array) -> Array:
        decades = np.log10(np.maximum(metres, self.nearest))
        return np.asarray(self.at_one_metre + 10 * self.exponent * decades)


@dataclass(frozen=True)
class TwoSlope:
    """The median line-of-sight loss of ITU-R P.1411, with both antennas at one height.

    Its exponent is 2 up to the breakpoint distance, and 4 beyond.
    """

    frequency: float  # Hz
    height: float  # metres
    nearest: float = 1.0

    def __call__(self, metres: Array) -> Array:
        """The loss in dB, which grows by 20 dB a decade up to the breakpoint and by 40 beyond."""
        wavelength = LIGHT_SPEED / self.frequency
        breakpoint_metres = 4 * self.height**2 / wavelength
        at_breakpoint_db = abs(20 * np.log10(wavelength**2 / (8 * np.pi * self.height**2))) + 6
        decades_beyond = np.log10(np.maximum(metres, self.nearest) / breakpoint_metres)
        db_per_decade = np.where(decades_beyond > 0, 40, 20)
        return np.asarray(at_breakpoint_db + db_per_decade * decades_beyond)
