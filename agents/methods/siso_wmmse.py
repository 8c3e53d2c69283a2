"""WMMSE on carriers (Shi, Razaviyayn, Luo and He), written for powers p = v².

The receiver's weighted MMSE term w·W·u² equals the interference price, so it sends the same
message. With a = cost + own gain·own price,  v ← w·(g/m)·v/(a + μ).
"""

from collections.abc import Mapping

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.registry import Part
from ..problems.base import Problem
from ..problems.radio.problem import require_plain_limits
from ..problems.siso.problem import SisoLocal, SisoReading
from ..protocol import Can
from .base import Setup
from .convergence import MeanSettles
from .momentum import Accelerated, Momentum
from .power_floor import PowerFloor, with_lifted_powers
from .pricing import SteppedT, Stepping
from .steps import Stepped, towards
from .stochastic import MeanTerms


class ClosedForm(Stepping[SisoLocal, SisoReading, SteppedT], PowerFloor):
    """Its target is a closed form under a budget and a mask, with θ′(rate) as a fixed weight."""

    needs = Can.RESPOND | Can.POWERS
    TOLERATED_ELASTICITY = 1.0  # see `safe_step`
    decay: float = 0.0

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        require_plain_limits(setup.name, problem)
        self.fit_floor(problem, setup)

    def update(
        self, users: SisoLocal, reading: SisoReading, state: SteppedT, prices: Prices
    ) -> None:
        step = state.step * users.safe_step(reading, self.TOLERATED_ELASTICITY)
        lifted = with_lifted_powers(users, reading, self.floor_share)
        state.x = towards(state.x, self.target(users, lifted, state, prices), step)
        self.advance(state)


def _terms(users: SisoLocal, reading: SisoReading, prices: Prices) -> tuple[Array, Array]:
    """a and b of the amplitude's objective, 2·b·v − a·v²."""
    direct, weight = users.channel.direct, users.marginal(reading)[:, None]
    penalty = np.maximum(users.cost(reading, prices), 0) + direct * users.price(reading)
    return penalty, weight * direct / reading.interference * np.sqrt(reading.x)


def _powers(users: SisoLocal, state: Stepped, penalty: Array, reward: Array) -> Array:
    def demand(multiplier: Array) -> tuple[Array, Array]:
        power = (reward / (penalty + multiplier)) ** 2
        return power, -2 * power / (penalty + multiplier)

    high = np.sqrt((reward**2).sum(1) / np.maximum(users.limits.budget, 1e-100))
    return users.limits.spend(demand, high, state.solver)


class Wmmse(ClosedForm[SteppedT]):
    accelerate: bool = False

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        return AcceleratedWmmse if options.get("accelerate") else cls

    def faster(self, rounds: int) -> str | None:
        return "Set method.accelerate = true."

    def target(
        self, users: SisoLocal, reading: SisoReading, state: SteppedT, prices: Prices
    ) -> Array:
        return _powers(users, state, *_terms(users, reading, prices))


class AcceleratedWmmse(Accelerated[SisoLocal, SisoReading, Momentum], Wmmse[Momentum]):
    """Its momentum is in the amplitudes."""

    def start(self, users: SisoLocal, x: Array) -> Momentum:
        return Momentum(**vars(self.stepped(users.nodes, x)), **Momentum.at_rest(np.sqrt(x)))

    def update(
        self, users: SisoLocal, reading: SisoReading, state: Momentum, prices: Prices
    ) -> None:
        step = state.step * users.safe_step(reading, self.TOLERATED_ELASTICITY)
        lifted = with_lifted_powers(users, reading, self.floor_share)
        target = np.sqrt(self.target(users, lifted, state, prices))
        amplitude = state.carried(np.sqrt(state.x), target, step)
        amplitude = np.maximum(amplitude, state.plain / 2)  # WMMSE could never leave 0
        state.x = users.limits.within_budget(np.minimum(amplitude**2, users.limits.cap))
        self.advance(state)


class StochasticWmmse(ClosedForm[MeanTerms]):
    """Razaviyayn, Sanjabi and Luo: the same update, on the running means of both terms."""

    convergence = MeanSettles()
    FLOOR_IN_MOTION = 0.01
    FLOOR_UNDER_FADING = 0.0  # The means seek the ergodic optimum, which a floor would shift.
    rho: tuple[float, float] | None = None

    def start(self, users: SisoLocal, x: Array) -> MeanTerms:
        return MeanTerms(**vars(self.stepped(users.nodes, x)), penalty=0 * x, reward=0 * x)

    def target(
        self, users: SisoLocal, reading: SisoReading, state: MeanTerms, prices: Prices
    ) -> Array:
        return _powers(users, state, *state.add(_terms(users, reading, prices), self.rho))
