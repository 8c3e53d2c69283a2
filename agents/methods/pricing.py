"""Best responses with prices, and the methods that differ from them in one respect.

Algorithms 1 to 3 of Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by Partial
Linearization: Parallel Optimization of Multi-Agent Systems":

    x̂ = argmax kept(y) − ⟨cost, y⟩ − proximal(y − x),    x ← x + γ·(x̂ − x)
"""

from typing import Any, ClassVar, TypeVar

import numpy as np

from ...channels.arrays import Array, inner, per_row
from ...channels.prices import Prices
from ..protocol import Method, PricedLocal, Problem, Shared, State
from ..settings import MethodSettings
from ..steps import StepRule, towards

PricedT = TypeVar("PricedT", bound=PricedLocal)


class Stepping(Method[PricedT]):
    """Quotes the problem's prices, and steps towards a target by rule (19) or (20)."""

    defaults: ClassVar[dict[str, Any]] = {"step": 1.0, "decay": 0.01, "tau": 0.0, "accuracy": 0.0}

    def __init__(self, settings: MethodSettings, problem: Problem) -> None:
        super().__init__(settings, problem)
        self.rule = StepRule(settings, problem.users)
        self.tau = settings.tau or 0.0

    def start(self, local: PricedT, x: Array) -> State:
        return self.rule.start(local)

    def quote(self, local: PricedT, state: State) -> Array:
        return local.price(state)

    def target(self, local: PricedT, state: State, prices: Prices) -> Array:
        return self.best_response(local, state, local.cost(state, prices))

    def best_response(self, local: PricedT, state: State, cost: Array) -> Array:
        accuracy = (self.settings.accuracy or 0.0) * state["step"]
        return local.best_response(state, cost, np.full(len(cost), self.tau), accuracy)

    def respond(self, local: PricedT, state: State, prices: Prices) -> None:
        state["x"] = towards(state["x"], self.target(local, state, prices), state["step"])
        self.rule.advance(state)


class Pricing(Stepping[PricedLocal]):
    defaults: ClassVar[dict[str, Any]] = Stepping.defaults | {"accelerate": False}

    @classmethod
    def variant(cls, settings: MethodSettings) -> type[Method[Any]]:
        return AcceleratedPricing if settings.accelerate else cls


class AcceleratedPricing(Pricing):
    """Nesterov's momentum, applied by each user alone. A heuristic: no proof covers it.

    After its step to z a user goes on to z + (k − 1)/(k + 2)·(z − z before), projected. k restarts
    when step and momentum point apart. The safeguard is one broadcast scalar a round, the sum
    utility: when that falls, every k restarts and the steps shorten.
    """

    shares = "totals"
    SHRINK, GROW, SHORTEST = 0.7, 1.1, 0.1  # the floor keeps a stall from passing for convergence

    def start(self, local: PricedLocal, x: Array) -> State:
        ones = np.ones(len(x))
        return super().start(local, x) | {
            "z": x,
            "k": 0 * ones,
            "trust": ones,
            "last_sum": -np.inf * ones,
        }

    def confer(self, local: PricedLocal, state: State, shared: Shared, able: Array) -> None:
        total = shared.values[0]
        fell = total < state["last_sum"]
        trust = state["trust"] * np.where(fell, self.SHRINK, self.GROW)
        state["trust"], state["k"] = trust.clip(self.SHORTEST, 1), state["k"] * ~fell
        state["last_sum"] = total * np.ones(len(fell))

    def respond(self, local: PricedLocal, state: State, prices: Prices) -> None:
        x = state["x"]
        z = towards(x, self.target(local, state, prices), state["step"] * state["trust"])
        drift = z - state["z"]
        k = state["k"] * (inner(z - x, drift) >= 0) + 1
        ahead = local.project(z + per_row((k - 1) / (k + 2), x) * drift)
        state["x"], state["z"], state["k"] = ahead, z, k
        self.rule.advance(state)


class Mdp(Stepping[PricedLocal]):
    """Multiple distributed pricing: full steps, one user at a time."""

    defaults: ClassVar[dict[str, Any]] = Stepping.defaults | {"decay": 0.0}
    schedule = "gauss-seidel"


class Waterfilling(Stepping[PricedLocal]):
    """Selfish iterative water-filling. It sends no prices, and ends at a Nash equilibrium."""

    def price_sizes(self, problem: Problem) -> Array:
        return np.zeros(problem.nodes, int)

    def quote(self, local: PricedLocal, state: State) -> Array:
        return np.zeros((len(local.nodes), 0))

    def target(self, local: PricedLocal, state: State, prices: Prices) -> Array:
        return self.best_response(local, state, np.zeros_like(state["x"]))

    def residuals(self, problem: Problem, local: PricedLocal, state: State, alive: Array) -> Array:
        gradient = local.gradient(state)
        return local.residual(state["x"], gradient, 0 * gradient)
