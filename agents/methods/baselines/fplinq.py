"""FPLinQ: link scheduling by fractional programming.

It is from Shen and Yu, "FPLinQ: A Cooperative Spectrum Sharing Strategy for Device-to-Device
Communications". Let z be the SINR, m the noise plus interference, g the direct gain, and g_j the
gain to receiver j. Each receiver sends y² = w·z/(m + g·p), and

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


class FPLinQState(MethodState):
    """Each link counts its own iterations."""

    updates: Array = stored("updates")  # [batch]


class FPLinQ(Method[SisoLocal, SisoReading, FPLinQState]):
    """It iterates on continuous powers, and then rounds them for good."""

    needs = SCHEDULABLE
    convergence = Finishes()

    iterations: Annotated[int, Ge(1)] = 100
    threshold: Annotated[float, Ge(0), Lt(1)] = 0.25  # A link is on above this share of its power.

    def fit(self, problem: Problem, setup: Setup) -> None:
        require_links_may_be_off(setup.name, problem)
        require_fixed_channels(setup.name, problem)

    def start(self, users: SisoLocal, x: Array) -> FPLinQState:
        return FPLinQState(x=x, updates=np.zeros(len(x), int))

    def message(self, users: SisoLocal, reading: SisoReading, state: FPLinQState) -> Array:
        """The y² of each receiver, [batch, carrier].

        This runs after each measurement. `reading` is the latest measurement.
        """
        sinr = users.gap * reading.sinr  # The reading's SINR has been divided by the gap.
        return np.asarray(users.weights[:, None] * sinr / (reading.interference * (1 + sinr)))

    def update(
        self, users: SisoLocal, reading: SisoReading, state: FPLinQState, prices: Prices
    ) -> None:
        """Iterate once. A link rounds its powers in its last iteration, and then keeps them.

        `users.cost` is Σ y_j²·g_j over the other receivers, [batch, carrier]. The stored direct
        gain has been divided by the SNR gap, which is undone here.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        direct = users.gap * users.channel.direct
        full = users.limits.uniform()
        # The new amplitude is reward/penalty, as in WMMSE.
        penalty = np.maximum(users.cost(reading, prices), 0)
        penalty += direct * self.message(users, reading, state)
        reward = users.weights[:, None] * direct / reading.interference * np.sqrt(reading.x)
        # Dividing only below full power avoids both overflow and 0/0.
        below_full = reward < penalty * np.sqrt(full)
        amplitude = reward / np.where(below_full, penalty, 1)
        power = np.where(below_full, amplitude**2, full * (reward > 0))

        had_finished = self._has_finished(state)
        state.updates = state.updates + 1
        has_finished = self._has_finished(state)
        if has_finished.any():
            rounded = full * (power > self.threshold * full)
            power = np.where(has_finished[:, None], rounded, power)
            power = np.where(had_finished[:, None], state.x, power)
        state.x = power

    def progress_of(self, state: FPLinQState) -> Progress:
        return Progress(finished=self._has_finished(state))

    def _has_finished(self, state: FPLinQState) -> Array:
        return state.updates >= self.iterations

    def make_advisor(self) -> Advisor:
        return FPLinQAdvisor(self)


class FPLinQAdvisor(Advisor):
    """The method has a result only after all its iterations."""

    method: FPLinQ

    def check_rounds(self, name: str, max_rounds: int) -> list[str]:
        """A warning if the run must end before the powers are rounded, and else an empty list."""
        if max_rounds >= self.method.iterations:
            return []
        return [
            f"stop.max_rounds ends the run before '{name}' rounds its powers, so this is not the "
            f"method's result. Allow {self.method.iterations}, or lower method.options.iterations."
        ]
