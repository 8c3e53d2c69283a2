"""WMMSE on carriers (Shi, Razaviyayn, Luo and He), written for powers p = v².

The receiver's weighted MMSE term w·W·u² equals the interference price, so it sends the same
message. With a = cost + own gain·own price,  v ← w·(g/m)·v/(a + μ).
"""

from typing import Any, ClassVar

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ..problems.radio import require_plain_limits
from ..problems.siso.problem import SisoLocal
from ..protocol import Problem, State
from .pricing import Stepping
from .settings import MethodSettings
from .stochastic import averaged_terms


class Wmmse(Stepping[SisoLocal]):
    defaults: ClassVar[dict[str, Any]] = {"step": 1.0, "decay": 0.0}
    TOLERATED_ELASTICITY = 1.0  # see `safe_step`

    def __init__(self, settings: MethodSettings, problem: Problem) -> None:
        super().__init__(settings, problem)
        require_plain_limits(settings.name, problem)

    def step(self, local: SisoLocal, state: State) -> Array:
        return np.asarray(state["step"] * local.safe_step(state, self.TOLERATED_ELASTICITY))

    def terms(self, local: SisoLocal, state: State, prices: Prices) -> tuple[Array, Array]:
        """a and b of the amplitude's objective, 2·b·v − a·v²."""
        direct = local.channel.direct
        penalty = np.maximum(local.cost(state, prices), 0) + direct * local.price(state)
        return penalty, local.marginal(state)[:, None] * direct / state["floor"] * np.sqrt(
            state["x"]
        )

    def target(self, local: SisoLocal, state: State, prices: Prices) -> Array:
        penalty, reward = self.terms(local, state, prices)

        def demand(multiplier: Array) -> tuple[Array, Array]:
            power = (reward / (penalty + multiplier)) ** 2
            return power, -2 * power / (penalty + multiplier)

        high = np.sqrt((reward**2).sum(1) / np.maximum(local.limits.budget, 1e-100))
        return local.limits.spend(demand, high, state)


class StochasticWmmse(Wmmse):
    """Razaviyayn, Sanjabi and Luo: the same update, on the running means of both terms."""

    defaults: ClassVar[dict[str, Any]] = Wmmse.defaults | {"rho": None}
    stochastic = True

    def start(self, local: SisoLocal, x: Array) -> State:
        return super().start(local, x) | {"penalty": 0 * x, "reward": 0 * x}

    def terms(self, local: SisoLocal, state: State, prices: Prices) -> tuple[Array, Array]:
        return averaged_terms(state, super().terms(local, state, prices), self.settings.rho)
