"""Path loss in dB as a function of metres. Each law is flat inside `nearest`."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.arrays import Array

LIGHT_SPEED = 299_792_458.0  # m/s
USUAL_FREQUENCY = 2.4e9  # Hz


class PathLoss(Protocol):
    def __call__(self, metres: Array) -> Array: ...


@dataclass(frozen=True)
class LogDistance:
    at_one_metre: float  # dB
    exponent: float
    nearest: float = 1.0

    def __call__(self, metres: Array) -> Array:
        decades = np.log10(np.maximum(metres, self.nearest))
        return np.asarray(self.at_one_metre + 10 * self.exponent * decades)


@dataclass(frozen=True)
class TwoSlope:
    """The median line-of-sight loss of ITU-R P.1411, with both antennas at one height."""

    frequency: float  # Hz
    height: float  # metres
    nearest: float = 1.0

    def __call__(self, metres: Array) -> Array:
        wavelength = LIGHT_SPEED / self.frequency
        knee = 4 * self.height**2 / wavelength  # metres at which the exponent goes from 2 to 4
        at_knee = abs(20 * np.log10(wavelength**2 / (8 * np.pi * self.height**2))) + 6
        decades = np.log10(np.maximum(metres, self.nearest) / knee)
        return np.asarray(at_knee + np.where(decades > 0, 40, 20) * decades)
