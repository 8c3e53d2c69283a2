"""Shen and Yu, "FPLinQ: A Cooperative Spectrum Sharing Strategy for Device-to-Device
Communications".

With z the SINR and m the noise plus interference, each receiver sends y² = w·z/(m + g·p), and

    p ← min(P, y²·w·(1 + z)·g/(Σ_j y_j²·g_j)²)

These are WMMSE's iterates without the SNR gap. The last one is rounded to on or off. Each carrier
is scheduled alone, with P its even share of the budget.
"""

from typing import Annotated

import numpy as np
from annotated_types import Ge, Lt

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.state import stored
from ...problems.base import Problem
from ...problems.siso.problem import SisoLocal, SisoReading
from ..advice import Advisor
from ..base import Method, MethodState, Progress, Setup
from ..convergence import Finishes
from .scheduling import SCHEDULABLE, require_fixed_channels, require_links_may_be_off


class Counted(MethodState):
    updates: Array = stored("updates")


class FPLinQ(Method[SisoLocal, SisoReading, Counted]):
    needs = SCHEDULABLE
    convergence = Finishes()

    iterations: Annotated[int, Ge(1)] = 100
    threshold: Annotated[float, Ge(0), Lt(1)] = 0.25  # a link is on above this share of its power

    def fit(self, problem: Problem, setup: Setup) -> None:
        require_links_may_be_off(setup.name, problem)
        require_fixed_channels(setup.name, problem)

    def start(self, users: SisoLocal, x: Array) -> Counted:
        return Counted(x=x, updates=np.zeros(len(x), int))

    def message(self, users: SisoLocal, reading: SisoReading, state: Counted) -> Array:
        sinr = users.gap * reading.sinr
        return np.asarray(users.weights[:, None] * sinr / (reading.interference * (1 + sinr)))

    def update(
        self, users: SisoLocal, reading: SisoReading, state: Counted, prices: Prices
    ) -> None:
        direct, full = users.gap * users.channel.direct, users.limits.uniform()
        penalty = np.maximum(users.cost(reading, prices), 0)
        penalty += direct * self.message(users, reading, state)
        reward = users.weights[:, None] * direct / reading.interference * np.sqrt(reading.x)
        inside = reward < penalty * np.sqrt(full)  # so that nothing overflows, or is 0/0
        power = np.where(inside, (reward / np.where(inside, penalty, 1)) ** 2, full * (reward > 0))
        before, state.updates = self._has_finished(state), state.updates + 1
        if (last := self._has_finished(state)).any():
            power = np.where(last[:, None], full * (power > self.threshold * full), power)
            power = np.where(before[:, None], state.x, power)
        state.x = power

    def progress(self, state: Counted) -> Progress:
        return Progress(finished=self._has_finished(state))

    def _has_finished(self, state: Counted) -> Array:
        return state.updates >= self.iterations

    def advisor(self) -> Advisor:
        return FPLinQAdvisor(self)


class FPLinQAdvisor(Advisor):
    """The method has a result only after all its iterations."""

    method: FPLinQ

    def check_rounds(self, name: str, most: int) -> list[str]:
        short = (
            f"stop.max_rounds ends the run before '{name}' rounds its powers, so this is not the "
            f"method's result. Allow {self.method.iterations}, or lower method.options.iterations."
        )
        return [short] * (most < self.method.iterations)
