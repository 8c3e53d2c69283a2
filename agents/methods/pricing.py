"""Best responses with prices, and the methods that differ from them in one respect.

Algorithms 1 to 3 of Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by Partial
Linearization: Parallel Optimization of Multi-Agent Systems":

    x̂ = argmax kept(y) − ⟨cost, y⟩ − proximal(y − x),    x ← x + γ·(x̂ − x)
"""

from typing import Any, ClassVar

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, inner, per_row
from ..protocol import Method, PricedLocal, PricedMethod, PricedT, Problem, Shared, State, Symptom
from .settings import MethodSettings
from .steps import StepRule, towards

SHORT_STEP = 0.5


class Stepping(PricedMethod[PricedT]):
    """Quotes the problem's prices, and steps towards a target by rule (19) or (20)."""

    defaults: ClassVar[dict[str, Any]] = {"step": 1.0, "decay": 0.01, "tau": 0.0, "accuracy": 0.0}

    def __init__(self, settings: MethodSettings, problem: Problem) -> None:
        super().__init__(settings, problem)
        self.rule = StepRule(settings, problem.users)
        self.tau = settings.tau or 0.0
        self.has_prices = bool(problem.price_sizes.any())

    def start(self, local: PricedT, x: Array) -> State:
        return self.rule.start(local)

    def target(self, local: PricedT, state: State, prices: Prices) -> Array:
        return self.best_response(local, state, local.cost(state, prices))

    def step(self, local: PricedT, state: State) -> Array:
        return state["step"]

    def best_response(self, local: PricedT, state: State, cost: Array) -> Array:
        accuracy = (self.settings.accuracy or 0.0) * state["step"]
        return local.best_response(state, cost, np.full(len(cost), self.tau), accuracy)

    def respond(self, local: PricedT, state: State, prices: Prices) -> None:
        state["x"] = towards(state["x"], self.target(local, state, prices), self.step(local, state))
        self.rule.advance(state)

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        if symptom == "varying problem" and not self.stochastic:
            return "This method chases each round's draw: use 'stochastic-pricing', which averages."
        if symptom == "noisy link" and not self.stochastic:
            name = "robust-pricing" if self.has_prices else "stochastic-pricing"
            return f"This method follows the noise: use '{name}', which averages."
        if symptom == "swings" and self.settings.rule == "decay":
            return (
                f"Raise method.decay to {min(max(10 * (self.settings.decay or 0), 0.01), 0.9):g}."
            )
        if symptom != "creeps":
            return None
        if self.rule.first.max() < SHORT_STEP:
            return "The steps are short: raise method.step."
        return "Lower method.tau, which shortens the steps." if self.tau else self.faster(rounds)

    def faster(self, rounds: int) -> str | None:
        if self.stochastic:
            return "The method 'stochastic-pricing' usually gets there sooner."
        return "Allow more rounds, or use 'pricing' with method.accelerate = true."


class Pricing(Stepping[PricedLocal]):
    defaults: ClassVar[dict[str, Any]] = Stepping.defaults | {"accelerate": False}

    @classmethod
    def variant(cls, settings: MethodSettings) -> type[Method[Any]]:
        return AcceleratedPricing if settings.accelerate else cls

    def faster(self, rounds: int) -> str | None:
        return "Set method.accelerate = true."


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

    def faster(self, rounds: int) -> str | None:
        return self.rule.longer_steps(rounds)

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

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        """The methods that average, or have momentum, seek another point."""
        return super().remedy(symptom, rounds) if symptom in ("swings", "creeps") else None

    def faster(self, rounds: int) -> str | None:
        return self.rule.longer_steps(rounds)

    def gradients(
        self, problem: Problem, local: PricedLocal, state: State, alive: Array
    ) -> tuple[Array, Array]:
        gradient = local.gradient(state)
        return gradient, 0 * gradient
