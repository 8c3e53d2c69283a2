"""Methods whose users send no prices."""

import numpy as np

from ...core.arrays import Array
from ..problems.base import Problem
from .base import LocalT, Method, ReadingT, StateT
from .script import MEASURE, UPDATE, Script, SendMeasurements, Uses


class Silent(Method[LocalT, ReadingT, StateT]):
    """Its messages are empty. A transmitter has its own channel and its receiver's measurement."""

    def script_for(self, problem: Problem) -> Script:
        return Script(MEASURE, SendMeasurements(), UPDATE, estimates=Uses.DIRECT)

    def message(self, users: LocalT, reading: ReadingT, state: StateT) -> Array:
        return np.zeros((len(state.x), 0))
