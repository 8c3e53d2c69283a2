"""Rivals that need no rounds of their own."""

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ..protocol import AnyLocal, Can, Problem, Reading
from .base import Method, MethodState
from .declarations import Flows, UtilitySettles


class FullPower(Method[AnyLocal, Reading, MethodState]):
    """Everyone spreads its whole budget evenly, and needs to know nothing."""

    needs = Can.RESPOND | Can.RADIO
    convergence = UtilitySettles(at_stationary_point=False)

    def flows(self, problem: Problem) -> Flows:
        return Flows(np.zeros(problem.nodes, int), uses_channels=False)

    def needs_measurement(self, state: MethodState) -> bool:
        return False

    def message(self, users: AnyLocal, reading: Reading, state: MethodState) -> Array:
        return np.zeros((len(state.x), 0))

    def update(self, users: AnyLocal, reading: Reading, state: MethodState, prices: Prices) -> None:
        state.x = users.usual_start(0)
