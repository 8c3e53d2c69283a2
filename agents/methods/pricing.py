"""Best responses with prices, and the methods that differ from them in one respect.

Algorithms 1 to 3 of Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by Partial
Linearization: Parallel Optimization of Multi-Agent Systems":

    x̂ = argmax kept(y) − ⟨cost, y⟩ − proximal(y − x),    x ← x + γ·(x̂ − x)
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar, cast

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, per_row
from ...core.errors import InputError
from ...core.registry import Derived, Part
from ..judges import Judge, PricedJudge
from ..problems.base import Problem
from ..protocol import Can, Reading
from .advice import Advisor
from .base import LocalT, Method, ReadingT, Setup
from .constant_step import ConstantStep
from .convergence import MeanSettles, Symptom
from .momentum import Accelerated, Momentum
from .proximal import Priced as Priced
from .proximal import Proximal, best_response
from .silent import Silent
from .steps import Stepped, StepRule, is_guaranteed, towards

SteppedT = TypeVar("SteppedT", bound=Stepped)
SHORT_STEP = 0.5


class Stepping(Method[LocalT, ReadingT, SteppedT], StepRule):
    """Sends the problem's prices, and steps towards a target by rule (19) or (20)."""

    has_prices: Derived[bool]

    def fit(self, problem: Problem, setup: Setup) -> None:
        self.fit_steps(problem.users)
        self.has_prices = Can.CHARGE in problem.can

    def start(self, users: LocalT, x: Array) -> SteppedT:
        return cast(SteppedT, self.stepped(cast(Priced, users).nodes, x))

    def message(self, users: LocalT, reading: ReadingT, state: SteppedT) -> Array:
        return cast(Priced, users).price(reading)

    @abstractmethod
    def target(
        self, users: LocalT, reading: ReadingT, state: SteppedT, prices: Prices
    ) -> Array: ...

    def update(self, users: LocalT, reading: ReadingT, state: SteppedT, prices: Prices) -> None:
        state.x = towards(state.x, self.target(users, reading, state, prices), state.step)
        self.advance(state)

    def faster(self, rounds: int) -> str | None:
        return "Allow more rounds, or use 'pricing' with method.accelerate = true."

    def advisor(self) -> Advisor:
        return StepAdvisor(self)


class StepAdvisor(Advisor):
    """It tells how to change the steps of a run that does not settle."""

    method: Stepping[Any, Any, Any]

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        if isinstance(self.method.convergence, MeanSettles):
            sooner = "The method 'stochastic-pricing' usually gets there sooner."
            return sooner if symptom == "creeps" else None
        if symptom == "varying problem":
            return "This method chases each round's draw: use 'stochastic-pricing', which averages."
        if symptom == "noisy link":
            name = "robust-pricing" if self.method.has_prices else "stochastic-pricing"
            return f"This method follows the noise: use '{name}', which averages."
        if symptom == "swings":
            decay = min(max(10 * self.method.decay, 0.01), 0.9)
            return f"Raise method.decay to {decay:g}." if self.method.rule == "decay" else None
        if self.method.first_steps.max() < SHORT_STEP:
            return "The steps are short: raise method.step."
        if np.any(getattr(self.method, "tau", 0)):
            return "Lower method.tau, which shortens the steps."
        return self.method.faster(rounds)


class ProximalStepping(Stepping[LocalT, ReadingT, SteppedT], Proximal):
    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        self.fit_taus(problem.users)


class Responding(ProximalStepping[Priced, Reading, SteppedT]):
    USUAL_TAU = 0.0
    accuracy: float = 0.0

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, object]:
        return (
            {"step": problem.scales.damping}
            if problem.scales.damping < 1 and cls.schedule is None
            else {}
        )

    @property
    def stays_in_span(self) -> bool:
        return not np.any(self.taus)

    def cost(self, users: Priced, reading: Reading, prices: Prices) -> Array:
        return users.cost(reading, prices)

    def target(self, users: Priced, reading: Reading, state: SteppedT, prices: Prices) -> Array:
        cost, accuracy = self.cost(users, reading, prices), self.accuracy * state.step
        tau = self.given_taus(users.nodes)
        return best_response(users, reading, cost, tau, accuracy, state.solver)

    def advisor(self) -> Advisor:
        return ResponseAdvisor(self)


class ResponseAdvisor(StepAdvisor):
    """It checks the steps against the theorem on inexact responses."""

    method: Responding[Any]

    def warnings(self) -> list[str]:
        if not (self.method.accuracy and "sqrt" in self.method.rule):
            return []
        return [
            f"With inexact responses, the steps of '{self.method.rule}' fall too slowly for "
            "Theorem 4 of Scutari et al., so convergence is not guaranteed. Use a method.rule "
            "without 'sqrt'."
        ]


class Pricing(ConstantStep[Priced, Reading, Stepped], Responding[Stepped]):
    accelerate: bool = False

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        if not options.get("accelerate"):
            return super().variant(options)
        if "lipschitz" in options:
            raise InputError("method.lipschitz: no theorem covers method.accelerate. Remove one.")
        return AcceleratedPricing

    def target(self, users: Priced, reading: Reading, state: Stepped, prices: Prices) -> Array:
        if not self.is_constant or self.accuracy:
            return super().target(users, reading, state, prices)
        from .short_response import short_responses  # few runs need the MIMO solvers behind it

        cost, tau = self.cost(users, reading, prices), self.given_taus(users.nodes)
        short, steps = short_responses(users, reading, cost, tau)
        solved = steps > 0  # these get the cheap response of τ = 0, which is then dropped
        usual = best_response(users, reading, cost, tau * ~solved, 0 * tau, state.solver)
        state.solver.iterations = np.where(solved, steps, state.solver.iterations)
        return np.where(per_row(solved, short), short, usual)

    def faster(self, rounds: int) -> str | None:
        return "Set method.accelerate = true."

    def advisor(self) -> Advisor:
        return PricingAdvisor(self)


class PricingAdvisor(ResponseAdvisor):
    """It adds the advice on a constant step."""

    method: Pricing

    def warnings(self) -> list[str]:
        failure = self.method.asked and self.method.asked.failure
        own = [f"Theorem 3(a) of Scutari et al. does not cover this step: {failure}."]
        own *= bool(failure)
        if (
            self.method.lipschitz
            and self.method.derived
            and self.method.lipschitz < self.method.derived
        ):
            own.append(
                f"method.lipschitz is below {self.method.derived:.3g}, the bound that the channels "
                "give. The guarantee rests on your value."
            )
        return super().warnings() + own

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        if is_guaranteed(self.method.step) and symptom in ("creeps", "swings"):
            return "Guaranteed steps are short: allow more rounds, or remove method.step."
        return super().remedy(symptom, rounds)


class AcceleratedPricing(Accelerated[Priced, Reading, Momentum], Responding[Momentum]):
    def start(self, users: Priced, x: Array) -> Momentum:
        return Momentum(**vars(self.stepped(users.nodes, x)), **Momentum.at_rest(x))

    def update(self, users: Priced, reading: Reading, state: Momentum, prices: Prices) -> None:
        target = self.target(users, reading, state, prices)
        state.x = users.project(state.carried(state.x, target, state.step, users.inner))
        self.advance(state)


class Mdp(Responding[Stepped]):
    """Multiple distributed pricing: full steps, one user at a time."""

    schedule = "gauss-seidel"
    decay: float = 0.0


class Waterfilling(Silent[Priced, Reading, Stepped], Responding[Stepped]):
    """Selfish iterative water-filling. It sends no prices, and ends at a Nash equilibrium."""

    needs = Can.RESPOND | Can.RADIO

    def cost(self, users: Priced, reading: Reading, prices: Prices) -> Array:
        return users.selfish_cost(reading)

    def judge(self, problem: Problem) -> Judge:
        return PricedJudge(problem.nodes, selfish=True)

    def faster(self, rounds: int) -> str | None:
        return self.longer_steps(rounds)

    def advisor(self) -> Advisor:
        return WaterfillingAdvisor(self)


class WaterfillingAdvisor(ResponseAdvisor):
    """It recommends no method that has prices."""

    method: Waterfilling

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        """The methods that average, or have momentum, seek another point."""
        return super().remedy(symptom, rounds) if symptom in ("swings", "creeps") else None
