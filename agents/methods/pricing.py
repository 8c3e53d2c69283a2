"""Best responses to interference prices, and the methods that differ from them in one respect.

`pricing` is Algorithms 1 to 3 of Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by
Partial Linearization: Parallel Optimization of Multi-Agent Systems". Each user keeps the concave
part of its own utility, and pays a linear cost for the rest of the sum utility:

    x̂ = argmax kept(y) − ⟨cost, y⟩ − proximal(y − x),    x ← x + γ·(x̂ − x)

Receivers send prices, and a user's cost is their sum, weighted by its channels to them.

`mdp` takes γ = 1, one user at a time. It is from Schmidt, Shi, Berry, Honig and Utschick,
"Distributed Resource Allocation Schemes", and for MIMO from Kim and Giannakis, "Optimal Resource
Allocation for MIMO Ad Hoc Cognitive Radio Networks". `waterfilling` is the same update as `pricing`
with every price at 0.

`users` is what a batch of users knows, `reading` is its latest measurement, and `state` is what it
remembers. τ is the weight of the proximal term.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, per_row
from ...core.errors import InputError
from ...core.registry import Part
from ..judges import Judge, PricedJudge
from ..problems.base import Problem
from ..protocol import Can, Reading
from .advice import Advisor
from .constant_step import ConstantStep
from .convergence import Symptom
from .momentum import Accelerated, MomentumState
from .proximal import PricedUsers, best_response
from .silent import Silent
from .stepping import ProximalStepping, StepAdvisor, StepStateT
from .steps import StepState


class BestResponding(ProximalStepping[PricedUsers, Reading, StepStateT]):
    """A method whose target is each user's best response to its cost."""

    DEFAULT_TAU = 0.0
    accuracy: float = 0.0  # A response is solved to this times γ, so 0 is exact.

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, object]:
        """Some problems need a damped step, unless the method has a schedule of its own.

        `scales.damping` is the first step that the problem suggests, and 1 means no damping.
        """
        if problem.scales.damping < 1 and cls.schedule is None:
            return {"step": problem.scales.damping}
        return {}

    @property
    def stays_in_span(self) -> bool:
        """Whether MIMO users may work in the span of their channels, which needs τ = 0."""
        return not np.any(self.taus)

    def cost(self, users: PricedUsers, reading: Reading, prices: Prices) -> Array:
        """What each user pays for a unit of its strategy. It is shaped like x."""
        return users.cost(reading, prices)

    def target(
        self, users: PricedUsers, reading: Reading, state: StepStateT, prices: Prices
    ) -> Array:
        """The best response x̂, shaped like x. It updates the warm start in `state.solver`."""
        cost = self.cost(users, reading, prices)
        accuracy = self.accuracy * state.step
        tau = self.given_taus(users.nodes)
        return best_response(users, reading, cost, tau, accuracy, state.solver)

    def make_advisor(self) -> Advisor:
        return ResponseAdvisor(self)


class ResponseAdvisor(StepAdvisor):
    """It checks the steps against the theorem on inexact responses."""

    method: BestResponding[Any]

    def warnings(self) -> list[str]:
        """Before the run, warn of inexact responses (`accuracy` above 0) under a 'sqrt' rule."""
        if not (self.method.accuracy and "sqrt" in self.method.rule):
            return []
        return [
            f"With inexact responses, the steps of '{self.method.rule}' fall too slowly for "
            "Theorem 4 of Scutari et al., so convergence is not guaranteed. Use a method.rule "
            "without 'sqrt'."
        ]


class Pricing(ConstantStep[PricedUsers, Reading, StepState], BestResponding[StepState]):
    """The pricing algorithm, with a falling step or a constant one."""

    accelerate: bool = False

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        """The class to build for these options, which is another one under `accelerate`."""
        if not options.get("accelerate"):
            return super().variant(options)
        if "lipschitz" in options:
            raise InputError("method.lipschitz: no theorem covers method.accelerate. Remove one.")
        return AcceleratedPricing

    def target(
        self, users: PricedUsers, reading: Reading, state: StepState, prices: Prices
    ) -> Array:
        """The best response x̂, shaped like x.

        Under a constant step, a large τ makes moves shorter than the usual solver's error.
        `short_responses` solves those MIMO users, and reports 0 iterations for all others.
        """
        if not self.is_constant or self.accuracy:
            return super().target(users, reading, state, prices)
        from .short_response import short_responses  # Few runs need the MIMO solvers behind it.

        cost = self.cost(users, reading, prices)
        tau = self.given_taus(users.nodes)
        short, iterations = short_responses(users, reading, cost, tau)
        is_solved = iterations > 0
        # The users that are solved already get the cheap response of τ = 0, which is then dropped.
        remaining_tau = tau * ~is_solved
        exact = np.zeros(len(tau))
        usual = best_response(users, reading, cost, remaining_tau, exact, state.solver)
        state.solver.iterations = np.where(is_solved, iterations, state.solver.iterations)
        return np.where(per_row(is_solved, short), short, usual)

    def advice_on_speed(self, rounds: int) -> str | None:
        return "Set method.accelerate = true."


class AcceleratedPricing(
    Accelerated[PricedUsers, Reading, MomentumState], BestResponding[MomentumState]
):
    """Pricing with the momentum of `momentum.py`, which acts on the strategies themselves."""

    def start(self, users: PricedUsers, x: Array) -> MomentumState:
        return MomentumState(**vars(self.stepped(users.nodes, x)), **MomentumState.at_rest(x))

    def update(
        self, users: PricedUsers, reading: Reading, state: MomentumState, prices: Prices
    ) -> None:
        """Step towards the best response, add momentum, and project onto the feasible set.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        target = self.target(users, reading, state, prices)
        extrapolated = state.step_with_momentum(state.x, target, state.step, users.inner)
        state.x = users.project(extrapolated)
        self.advance(state)


class Mdp(BestResponding[StepState]):
    """Multiple distributed pricing: full steps, one user at a time."""

    schedule = "gauss-seidel"
    decay: float = 0.0


class Waterfilling(Silent[PricedUsers, Reading, StepState], BestResponding[StepState]):
    """Selfish iterative water-filling. It sends no prices, and ends at a Nash equilibrium."""

    needs = Can.RESPOND | Can.RADIO

    def cost(self, users: PricedUsers, reading: Reading, prices: Prices) -> Array:
        """What a selfish user still pays for a unit of its strategy, shaped like x."""
        return users.selfish_cost(reading)

    def judge(self, problem: Problem) -> Judge:
        return PricedJudge(problem.nodes, selfish=True)

    def advice_on_speed(self, rounds: int) -> str | None:
        return self.advice_on_decay(rounds)

    def make_advisor(self) -> Advisor:
        return WaterfillingAdvisor(self)


class WaterfillingAdvisor(ResponseAdvisor):
    """It recommends no method that has prices."""

    method: Waterfilling

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        """The methods that average, or have momentum, seek another point.

        So there is advice only on a run that swings or creeps, and otherwise None.
        """
        return super().remedy(symptom, rounds) if symptom in ("swings", "creeps") else None
