"""The frame that most methods share: send prices, find a target x̂, and step towards it.

    x ← x + γ·(x̂ − x)

A method supplies `target`, and `steps.py` has the rules for γ. As everywhere, `users` is what a
batch of users knows, `reading` is its latest measurement, and `state` is what it remembers.
"""

from abc import abstractmethod
from typing import Any, TypeVar, cast

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.registry import Derived
from ..problems.base import Problem
from ..protocol import Can
from .advice import Advisor
from .base import LocalT, Method, ReadingT, Setup
from .convergence import MeanSettles, Symptom
from .proximal import PricedUsers, Proximal
from .steps import StepRule, StepState, towards

StepStateT = TypeVar("StepStateT", bound=StepState)
SHORT_STEP = 0.5  # A first step below this is blamed for a slow run.


class Stepping(Method[LocalT, ReadingT, StepStateT], StepRule):
    """A method that sends the problem's prices, and steps towards a target by its step rule."""

    has_prices: Derived[bool]  # Whether the problem's users charge one another at all.

    def fit(self, problem: Problem, setup: Setup) -> None:
        self.fit_steps(problem.users)
        self.has_prices = Can.CHARGE in problem.can

    def start(self, users: LocalT, x: Array) -> StepStateT:
        """The state at the first strategies, with each user's first γ and no updates yet."""
        return cast(StepStateT, self.stepped(cast(PricedUsers, users).nodes, x))

    def message(self, users: LocalT, reading: ReadingT, state: StepStateT) -> Array:
        """The problem's own interference prices, [batch, scalars]."""
        return cast(PricedUsers, users).price(reading)

    @abstractmethod
    def target(self, users: LocalT, reading: ReadingT, state: StepStateT, prices: Prices) -> Array:
        """The point x̂ that a full step would reach. It is shaped like x."""

    def update(self, users: LocalT, reading: ReadingT, state: StepStateT, prices: Prices) -> None:
        """Step by γ towards the target, and then move on to the next γ.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        state.x = towards(state.x, self.target(users, reading, state, prices), state.step)
        self.advance(state)

    def advice_on_speed(self, rounds: int) -> str | None:
        """What would speed up a run that is still creeping after so many rounds."""
        return "Allow more rounds, or use 'pricing' with method.accelerate = true."

    def make_advisor(self) -> Advisor:
        return StepAdvisor(self)


class ProximalStepping(Stepping[LocalT, ReadingT, StepStateT], Proximal):
    """A stepping method whose target is held near x by a proximal term of weight τ."""

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        self.fit_taus(problem.users)


class StepAdvisor(Advisor):
    """It tells how to change the steps of a run that does not settle."""

    method: Stepping[Any, Any, Any]

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        """A sentence of advice for a run that has not settled after `rounds`, or None.

        A run "swings" if it goes up and down, and "creeps" if it still advances slowly. A method
        whose convergence is `MeanSettles` averages already, so it gets advice only on creeping.
        """
        if isinstance(self.method.convergence, MeanSettles):
            sooner = "The method 'stochastic-pricing' usually gets there sooner."
            return sooner if symptom == "creeps" else None
        if symptom == "varying problem":
            return "This method chases each round's draw: use 'stochastic-pricing', which averages."
        if symptom == "noisy link":
            name = "robust-pricing" if self.method.has_prices else "stochastic-pricing"
            return f"This method follows the noise: use '{name}', which averages."
        if symptom == "swings":
            return self._remedy_for_swinging()
        return self._remedy_for_creeping(rounds)

    def _remedy_for_swinging(self) -> str | None:
        """Advise a faster decay of the step. It is None under any other rule for the steps."""
        if self.method.rule != "decay":
            return None
        decay = min(max(10 * self.method.decay, 0.01), 0.9)
        return f"Raise method.decay to {decay:g}."

    def _remedy_for_creeping(self, rounds: int) -> str | None:
        """Blame a short first step, or else a proximal weight, or else ask the method."""
        if self.method.first_steps.max() < SHORT_STEP:
            return "The steps are short: raise method.step."
        if np.any(getattr(self.method, "tau", 0)):
            return "Lower method.tau, which shortens the steps."
        return self.method.advice_on_speed(rounds)
