"""The weighted sum rate under a minimum rate for each user, by inner approximation.

With α = SINR/(1 + SINR) and m the noise plus interference, both at the iterate p⁰,

    rate ≥ rate⁰ + Σ α·log(p/p⁰) − Σ α·(m − m⁰)/m⁰

holds everywhere. It is concave and separable, its price α/m⁰ is the usual one, and the response to
multipliers λ is p = (w + λ)·α/(cost + μ).
"""

from typing import Any, ClassVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.errors import InputError
from ...problems.radio import require_plain_limits
from ...problems.siso.problem import SisoLocal, SisoProblem
from ...protocol import Problem, State
from ..settings import MethodSettings
from . import probe
from .loop import LEAST, InnerApproximation
from .residual import constrained_residual

PULL = 1e-3  # of a proximal term Σ α·(p/p⁰ − log p), which keeps a user with no weight switched on


class MinimumRates(InnerApproximation[SisoLocal]):
    defaults: ClassVar[dict[str, Any]] = InnerApproximation.defaults | {
        "repair": False,
        "decay": 0.0,
    }

    def __init__(self, settings: MethodSettings, problem: SisoProblem) -> None:
        super().__init__(settings, problem)
        require_plain_limits(settings.name, problem)
        if not problem.data.utility.linear:
            raise InputError("problem.utility: min_rate goes with 'sum-rate' only. Remove one.")
        assert problem.min_rate is not None
        if not problem.min_rate.any():
            raise InputError("problem.min_rate: is 0 for all, so it binds nobody. Remove the key.")
        self.least_rate, self.slots = problem.min_rate, problem.min_rate[:, None] > 0
        self.weights = problem.data.weights
        self.check_start(problem)

    def constraint_name(self, slot: int) -> str:
        return f"the minimum rate of user {slot}"

    def units(self, state: State) -> tuple[float, float]:
        nats = min(1.0, float(self.least_rate.max()))
        weight = 10.0 ** np.round(np.log10(self.weights.mean() or 1))  # only its order matters
        return nats * (1.0 if state[LEAST] else float(weight)), nats

    def true_slack(self, local: SisoLocal, state: State) -> Array:
        return np.asarray((state["rate"] - self.least_rate[local.nodes])[:, None])

    def anchor(self, local: SisoLocal, state: State) -> State:
        alpha = state["sinr"] / (1 + state["sinr"])
        return {
            "alpha": alpha,
            "floor": state["floor"],
            "rate": state["rate"],
            "prices": alpha / state["floor"],
        }

    def _aims(self, state: State) -> Array:
        return np.asarray(self.weights * (not state[LEAST]))

    def _pull(self, state: State) -> float:
        return PULL * (1 / len(self.weights) if state[LEAST] else float(self.weights.mean()))

    def approximation(self, local: SisoLocal, state: State) -> tuple[Array, Array, Array]:
        ratio = np.maximum(state["aired"], 1e-300) / np.maximum(state["point"], 1e-300)
        alpha, floor = state["anchor.alpha"], state["anchor.floor"]
        change = (alpha * (np.log(ratio) - (state["floor"] - floor) / floor)).sum(1)
        proximal = self._pull(state) * (alpha * (ratio - 1 - np.log(ratio))).sum(1)
        slack = state["anchor.rate"] + change - self.least_rate[local.nodes]
        return (
            self._aims(state)[local.nodes] * change - proximal,
            np.ones(len(ratio)),
            slack[:, None],
        )

    def answer(self, local: SisoLocal, state: State, prices: Prices, multipliers: Array) -> Array:
        weights, alpha, pull = (
            self._aims(state)[:, None] + multipliers,
            state["anchor.alpha"],
            self._pull(state),
        )
        worth = (weights[local.nodes] + pull) * alpha
        cost = np.maximum(local.cost(state, prices.weighted(weights)), 0)
        return local.limits.share_out(
            worth, cost + pull * alpha / np.maximum(state["point"], 1e-300), state
        )

    def residual(self, problem: Any, local: SisoLocal, state: State, alive: Array) -> float:
        def gradient(weights: Array) -> Array:
            gained, cost = problem.gradients(local.reweighted(weights), state, alive)
            return np.asarray((gained - cost) * alive[:, None])

        bound = (self.slots[:, 0] & alive).nonzero()[0]
        if not len(bound):
            return super().residual(problem, local, state, alive)
        gradients = np.array([gradient(1.0 * (local.nodes == user)) for user in bound])
        slacks, radius = (
            self.true_slack(local, state)[bound, 0].clip(0),
            float(np.linalg.norm(local.limits.budget)),
        )
        return constrained_residual(
            state["x"], local.project, gradient(self.weights), slacks, gradients, radius
        )

    def attainable_gain(self, problem: Problem, local: Any, state: State, alive: Array) -> float:
        if not (self.weights * alive).any():
            return 0.0
        aim = probe.sum_rate_above(state["rate"], self.weights * alive, self.least_rate * alive)
        return probe.attainable_gain(problem, local, state, alive, probe.Powers, aim)
