"""Methods for random channels and noisy prices.

From Yang, Scutari, Palomar and Pesavento, "A Parallel Decomposition Method for Nonconvex Stochastic
Multi-Agent Optimization Problems". Each user keeps a running mean F of its sample gradients,

    F ← (1 − ρ)·F + ρ·(gradient − cost),

which takes no signaling beyond the prices. t counts the user's own updates.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, per_row
from ...core.errors import InputError
from ..protocol import PricedLocal, PricedMethod, Problem, State
from .pricing import Stepping
from .settings import MethodSettings
from .steps import power_law, towards

PAPER_RULES = {"gamma": (2.0, 0.61), "rho": (2.0, 0.6)}


class Averaging(PricedMethod[PricedLocal]):
    """Algorithm 1: x ← x + γ·(x̂ − x), where x̂ weighs this round's sample by ρ."""

    stochastic = True
    shown = ("accumulated",)
    PAPER_TAU = 0.0  # for the paper's budget and weights

    def __init__(self, settings: MethodSettings, problem: Problem) -> None:
        super().__init__(settings, problem)
        assert settings.gamma
        assert settings.rho
        self.gamma, self.rho = settings.gamma, settings.rho
        for name, (scale, exponent) in (("gamma", self.gamma), ("rho", self.rho)):
            if scale <= 0 or exponent < 0:
                raise InputError(f"method.{name}: give [a, b] with a > 0 and b ≥ 0.")

    def warnings(self) -> list[str]:
        if 0.5 < self.rho[1] < self.gamma[1] <= 1:
            return []
        return [
            "method.gamma and method.rho break conditions (11) of Yang et al., so convergence is "
            "not guaranteed. The exponents need 0.5 < rho's < gamma's ≤ 1."
        ]

    def start(self, local: PricedLocal, x: Array) -> State:
        return {"accumulated": 0 * x, "updates": np.zeros(len(x), int)}

    def tau(self, local: PricedLocal, state: State) -> Array:
        if self.settings.tau is not None:
            return np.full(len(local.nodes), self.settings.tau)
        return self.PAPER_TAU * local.proximal_unit(state)

    def sample(self, local: PricedLocal, state: State, cost: Array) -> Array:
        return np.asarray(local.gradient(state) - cost)

    @abstractmethod
    def target(self, local: PricedLocal, state: State, rho: Array) -> Array:
        """x̂, once this round's sample is in the running mean."""

    def best_response(self, local: PricedLocal, state: State, cost: Array, tau: Array) -> Array:
        step = power_law(self.gamma, state["updates"] + 1)
        return local.best_response(state, cost, tau, (self.settings.accuracy or 0.0) * step)

    def respond(self, local: PricedLocal, state: State, prices: Prices) -> None:
        t = state["updates"]
        rho, sample = power_law(self.rho, t), self.sample(local, state, local.cost(state, prices))
        state["accumulated"] = towards(state["accumulated"], sample, rho)
        state["x"] = towards(
            state["x"], self.target(local, state, rho), power_law(self.gamma, t + 1)
        )
        state["updates"] = t + 1


class StochasticPricing(Averaging):
    """(6): maximise ρ·(kept − ⟨cost, y⟩) + (1 − ρ)·⟨F before, y⟩ − proximal."""

    defaults: ClassVar[dict[str, Any]] = PAPER_RULES | {"tau": None, "accuracy": 0.0}
    PAPER_TAU = 1e-8

    def target(self, local: PricedLocal, state: State, rho: Array) -> Array:
        # Divided by ρ, the linear term is F/ρ less the kept part's own gradient.
        mean = state["accumulated"]
        linear = local.gradient(state) - mean / per_row(rho, mean)
        return self.best_response(local, state, linear, self.tau(local, state) / rho)


class RobustPricing(Averaging):
    """(31): for a fixed problem with noisy prices, only the price is averaged."""

    defaults: ClassVar[dict[str, Any]] = PAPER_RULES | {"tau": 0.0, "accuracy": 0.0}

    def sample(self, local: PricedLocal, state: State, cost: Array) -> Array:
        return -cost

    def target(self, local: PricedLocal, state: State, rho: Array) -> Array:
        return self.best_response(local, state, -state["accumulated"], self.tau(local, state))


class ProximalGradient(Averaging):
    """(28): nothing is kept, so x̂ is the projection of a step along F."""

    defaults: ClassVar[dict[str, Any]] = PAPER_RULES | {"tau": None}
    PAPER_TAU = 0.01

    def target(self, local: PricedLocal, state: State, rho: Array) -> Array:
        return local.linear_response(state, state["accumulated"], self.tau(local, state))


class ConditionalGradient(ProximalGradient):
    """Ermoliev's method, with the step rules that the paper tuned for it."""

    defaults: ClassVar[dict[str, Any]] = {"gamma": (1.0, 0.91), "rho": (1.0, 0.9), "tau": 0.0}


class GradientProjection(Stepping[PricedLocal]):
    """x ← Π(x + γ·sample gradient/τ). Without a τ, a user takes the mean of its past curvatures."""

    defaults: ClassVar[dict[str, Any]] = {"step": 1.0, "decay": 0.05, "tau": None}
    stochastic = True

    def start(self, local: PricedLocal, x: Array) -> State:
        return super().start(local, x) | {"curvature": np.zeros(len(x))}

    def respond(self, local: PricedLocal, state: State, prices: Prices) -> None:
        now, t = local.natural_tau(state), state["updates"]
        tau = self.settings.tau or np.where(t > 0, state["curvature"], now)
        gradient = local.gradient(state) - local.cost(state, prices)
        state["x"] = local.linear_response(state, gradient, tau / state["step"])
        state["curvature"] = towards(state["curvature"], now, 1 / (t + 1))
        self.rule.advance(state)


def averaged_terms(
    state: State, sample: tuple[Array, Array], rule: tuple[float, float] | None
) -> tuple[Array, Array]:
    """Stochastic WMMSE's two running means: plain ones, unless a rule for ρ is given."""
    t = state["updates"]
    rho = 1 / (t + 1) if rule is None else power_law(rule, t)
    state["penalty"] = towards(state["penalty"], sample[0], rho)
    state["reward"] = towards(state["reward"], sample[1], rho)
    return state["penalty"], state["reward"]
