"""Step-size rules: how far a user moves towards its target in x ← x + γ·(x̂ − x).

`StepRule` has rules (19) and (20) of Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by
Partial Linearization: Parallel Optimization of Multi-Agent Systems":

    "decay":  γ ← γ·(1 − decay·γ)
    "ratio":  γ ← (γ + α(n))/(1 + β(n)),   after the user's n-th update

Each user counts its own updates, so the rules hold under any schedule.
"""

import numpy as np

from ...core.arrays import Array, per_row
from ...core.errors import InputError
from ...core.keys import Numbers, per_user
from ...core.registry import Derived, Part
from ...core.state import stored
from .base import MethodState
from .settings import Rule


def is_guaranteed(step: Numbers) -> bool:
    """Whether `method.step` asks for the constant step that a theorem covers."""
    return isinstance(step, str) and step == "guaranteed"


class StepState(MethodState):
    """The state of users that follow a `StepRule`."""

    step: Array = stored("step")  # [batch]: the γ of each user's next update
    updates: Array = stored("updates")  # [batch]: how many updates each user has made


class StepRule(Part):
    """The options of a method that choose its steps γ."""

    step: Numbers = 1.0
    rule: Rule = "decay"
    decay: float = 0.01
    alpha: float = 0.001
    beta: float = 0.001
    first_steps: Derived[Array]  # [users]

    def fit_steps(self, users: int) -> None:
        """Check the options, and set `first_steps` for a network of so many users."""
        if is_guaranteed(self.step):
            raise InputError(
                "method.step: no constant step is guaranteed for this method. Give a number, or "
                "use 'pricing', 'dc' or 'gradient', without method.accelerate."
            )
        self.first_steps = per_user("method.step", self.step, users)
        if self.first_steps.min() <= 0 or self.first_steps.max() > 1:
            raise InputError("method.step: a step outside (0, 1] is infeasible. Give one inside.")
        if self.rule != "decay" and self.alpha > self.beta:
            raise InputError("method.alpha: exceeds method.beta, so steps pass 1. Lower it.")

    def stepped(self, nodes: Array, x: Array) -> StepState:
        """The state of the users numbered `nodes` at their first strategies `x`.

        A state with more fields takes over these ones as `**vars(self.stepped(nodes, x))`.
        """
        return StepState(x=x, step=self.first_steps[nodes], updates=np.zeros(len(x), int))

    def next_step(self, step: Array, updates: Array) -> Array:
        """The γ that follows `step`, for users that have now made so many `updates`."""
        if self.rule == "decay":
            return np.asarray(step * (1 - self.decay * step))
        n = np.maximum(updates, 1)
        alpha = np.log(n) ** self.alpha if "log" in self.rule else self.alpha
        beta = self.beta * (np.sqrt(n) if "sqrt" in self.rule else n)
        # Rule (20) needs α(n) ≤ β(n), or a step passes 1. The logarithm breaks that early on.
        following = (step + np.minimum(alpha, beta)) / (1 + beta)
        longest = self.first_steps.max() if "log" in self.rule else 1.0
        return np.asarray(np.minimum(following, longest))

    def advance(self, state: StepState) -> None:
        """Count an update, and set the step for the next one."""
        state.updates = state.updates + 1
        state.step = self.next_step(state.step, state.updates)

    def advice_on_decay(self, rounds: int) -> str | None:
        """The advice to lower the decay, if it has left the steps short after so many rounds."""
        if self.rule == "decay" and self.decay * rounds > 2:
            return f"The steps have become short: lower method.decay to {self.decay / 10:g}."
        return None


def towards(x: Array, target: Array, step: Array) -> Array:
    """The point x + step·(target − x), with one `step` for each row.

    It is written as a convex combination, so that rounding cannot make a power negative.
    """
    step = per_row(step, x)
    return np.asarray((1 - step) * x + step * target)


def power_law(rule: tuple[float, float], t: Array, offset: float = 2.0) -> Array:
    """The steps of the stochastic methods for a `rule` (a, b), at each user's count `t`.

    They are 1 for t < 2, and then min(1, a/(t + offset)^b), as in the paper of Yang et al.
    """
    scale, exponent = rule
    return np.where(t < 2, 1.0, np.minimum(1.0, scale / (np.maximum(t, 2) + offset) ** exponent))
