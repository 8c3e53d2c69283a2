"""The weighted sum rate under a minimum rate for each user, by inner approximation.

With α = SINR/(1 + SINR) and m the noise plus interference, both at the iterate p⁰,

    rate ≥ rate⁰ + Σ α·log(p/p⁰) − Σ α·(m − m⁰)/m⁰

holds everywhere. It is concave and separable, its price α/m⁰ is the usual one, and the response to
multipliers λ is p = (w + λ)·α/(cost + μ).
"""

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.registry import Derived
from ....core.state import stored
from ...problems.base import Problem
from ...problems.radio.problem import require_plain_limits
from ...problems.siso.minimum_rates import MinimumRateProblem
from ...problems.siso.problem import SisoLocal, SisoReading
from ...protocol import Can
from ..base import Setup
from .primal import Decomposed, Uses
from .state import Anchor, LoopState

PULL = 1e-3  # of a proximal term Σ α·(p/p⁰ − log p), which keeps a user with no weight switched on


def _ratio(power: Array, point: Array) -> Array:
    return np.asarray(np.maximum(power, 1e-300) / np.maximum(point, 1e-300))


class BoundAnchor(Anchor):
    alpha: Array = stored("alpha")
    interference: Array = stored("floor")
    rate: Array = stored("rate")


class BoundState(LoopState):
    anchor: BoundAnchor = stored("anchor.", default=None)


class MinimumRates(Decomposed[SisoLocal, SisoReading, BoundState]):
    needs = Can.MINIMUM_RATES

    decay: float = 0.0
    repair: bool = False
    min_rate: Derived[Array]  # every user's
    weights: Derived[Array]  # every user's: prices are sent without them

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        require_plain_limits(setup.name, problem)
        assert isinstance(problem, MinimumRateProblem)
        self.min_rate, self.weights = problem.min_rate, problem.data.weights
        self.owned = problem.min_rate[:, None] > 0
        if not self.repair:
            self.refuse_infeasible_starts(problem, setup.starts)

    def start(self, users: SisoLocal, x: Array) -> BoundState:
        return BoundState(**vars(self.looping(x, x)))

    def constraint_name(self, index: int) -> str:
        return f"the minimum rate of user {index}"

    def units(self, state: BoundState) -> tuple[float, float]:
        nats = min(1.0, float(self.min_rate.max()))
        weight = 10.0 ** np.round(np.log10(self.weights.mean() or 1))  # only its order matters
        return nats * (1.0 if state.raises_least else float(weight)), nats

    def true_slack(self, users: SisoLocal, reading: SisoReading) -> Array:
        return np.asarray((reading.rate - self.min_rate[users.nodes])[:, None])

    def anchor(self, users: SisoLocal, reading: SisoReading, state: BoundState) -> BoundAnchor:
        alpha = reading.sinr / (1 + reading.sinr)
        prices = alpha / reading.interference
        return BoundAnchor(
            prices=prices, alpha=alpha, interference=reading.interference, rate=reading.rate
        )

    def _aims(self, state: BoundState) -> Array:
        return np.asarray(self.weights * (not state.raises_least))

    def _pull(self, state: BoundState) -> float:
        return PULL * (1 / len(self.weights) if state.raises_least else float(self.weights.mean()))

    def _proximal(self, state: BoundState, ratio: Array) -> Array:
        bent = state.anchor.alpha * (ratio - 1 - np.log(ratio))
        return np.asarray(self._pull(state) * bent.sum(1))

    def assess(
        self, users: SisoLocal, reading: SisoReading, state: BoundState
    ) -> tuple[Array, Array, Array]:
        ratio = _ratio(state.aired, state.point)
        alpha, floor = state.anchor.alpha, state.anchor.interference
        change = (alpha * (np.log(ratio) - (reading.interference - floor) / floor)).sum(1)
        slack = state.anchor.rate + change - self.min_rate[users.nodes]
        gain = self._aims(state)[users.nodes] * change - self._proximal(state, ratio)
        return gain, np.ones(len(ratio)), slack[:, None]

    def answer(
        self, users: SisoLocal, reading: SisoReading, state: BoundState, prices: Prices
    ) -> Array:
        weights = self._aims(state)[:, None] + self.multipliers(state)
        alpha, pull = state.anchor.alpha, self._pull(state)
        worth = (weights[users.nodes] + pull) * alpha
        cost = np.maximum(users.cost(reading, prices.weighted(weights)), 0)
        cost = cost + pull * alpha / np.maximum(state.point, 1e-300)
        return users.limits.log_optimal(worth, cost, state.solver)

    def uses(
        self, user: SisoLocal, reading: SisoReading, state: BoundState, prices: Prices
    ) -> Uses[BoundState]:
        each = np.eye(len(self.weights))[:, :, None]
        harms = np.array([user.channel.gather(prices.weighted(one))[0] for one in each])
        aims = self._aims(state)

        def of(tried: BoundState) -> tuple[float, Array]:
            ratio, uses = _ratio(tried.trial, state.point), harms @ (tried.trial - state.point)[0]
            uses[user.nodes] -= (state.anchor.alpha * np.log(ratio)).sum(1)
            return float(-aims @ uses - self._proximal(state, ratio)[0]), uses

        return of
