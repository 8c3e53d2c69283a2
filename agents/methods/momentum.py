"""Nesterov's momentum, applied by each user alone. It is a heuristic, which no proof covers.

After its ordinary step to z, a user goes on to

    z + (k − 1)/(k + 2)·(z − z before),

and then back into its feasible set. The count k restarts when step and momentum point apart. The
safeguard is one broadcast scalar per round, the sum utility: when that falls, every k restarts and
the steps shorten.

The ordinary step goes the share γ of the way to the method's target. A batch is the users that one
process simulates, and points have them along the first axis.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...core.arrays import Array, dot, norm, per_row
from ...core.state import Stored, stored
from ..problems.base import Problem
from .base import LocalT, Method, ReadingT
from .script import Script, Shared, Totals, priced_script
from .steps import StepRule, StepState, towards

SHRINK = 0.7  # The step factor is multiplied by this when the sum utility falls,
GROW = 1.1  # and by this in any other round.
LEAST_STEP_FACTOR = 0.1  # This limit keeps a stall from passing for convergence.
RESPONSE_ROUNDING = 1e-11  # The rounding error of a response, relative to the strategy's size.
UTILITY_ROUNDING = 1e-13  # A smaller relative fall of the sum utility is only rounding.


class MomentumState(StepState):
    """What users with momentum remember. All but the first field are [batch]."""

    before_momentum: Array = stored("z")  # The point z that the last ordinary step led to.
    run_length: Array = stored("k")  # The count k of steps since the last restart.
    step_factor: Array = stored("trust")  # The safeguard's factor on the step, at most 1.
    last_sum_utility: Array = stored("last_sum")
    largest_norm: Array = stored("size")  # The largest norm of any z so far.

    @staticmethod
    def at_rest(point: Array) -> Stored:
        """The values of these fields for users that start from `point`."""
        batch = len(point)
        return {
            "before_momentum": point,
            "run_length": np.zeros(batch),
            "step_factor": np.ones(batch),
            "last_sum_utility": np.full(batch, -np.inf),
            "largest_norm": norm(point),
        }

    def step_with_momentum(
        self, point: Array, target: Array, step: Array, inner: Callable[[Array, Array], Array] = dot
    ) -> Array:
        """Step from `point` towards `target`, add the momentum, and remember the step.

        `step` is γ [batch], and `inner` is each user's inner product. The result may be infeasible.
        """
        z = towards(point, target, step * self.step_factor)
        momentum = z - self.before_momentum
        self.largest_norm = np.maximum(self.largest_norm, np.sqrt(inner(z, z)))

        # A user at rest has a step of mere rounding, whose sign must not decide anything.
        rounding = RESPONSE_ROUNDING * self.largest_norm
        momentum_norm = np.sqrt(np.abs(inner(momentum, momentum)))
        point_apart = inner(z - point, momentum) < -rounding * (momentum_norm + rounding)

        k = self.run_length * ~point_apart + 1
        self.before_momentum = z
        self.run_length = k
        return np.asarray(z + per_row((k - 1) / (k + 2), z) * momentum)


MomentumStateT = TypeVar("MomentumStateT", bound=MomentumState)


class Accelerated(Method[LocalT, ReadingT, MomentumStateT], StepRule):
    """The safeguard of a method whose `update` calls `MomentumState.step_with_momentum`."""

    accelerate: bool = True

    def script_for(self, problem: Problem) -> Script:
        """The usual steps of a round, and the broadcast of the sum utility."""
        return priced_script(problem.messages.price_sizes, Totals())

    def advice_on_speed(self, rounds: int) -> str | None:
        """With momentum already on, all that is left is to lower the decay, or None."""
        return self.advice_on_decay(rounds)

    def confer(
        self, users: LocalT, reading: ReadingT, state: MomentumStateT, shared: Shared, able: Array
    ) -> None:
        """Restart the momentum and shorten the steps if the sum utility has fallen.

        The coordinator's broadcast `shared.values` has that sum first.

        All users run this once their reports are shared, and it changes `state`.
        """
        sum_utility = shared.values[0]
        rounding = UTILITY_ROUNDING * np.abs(state.last_sum_utility)
        fell = sum_utility < state.last_sum_utility - rounding
        step_factor = state.step_factor * np.where(fell, SHRINK, GROW)
        state.step_factor = step_factor.clip(LEAST_STEP_FACTOR, 1)
        state.run_length = state.run_length * ~fell
        state.last_sum_utility = sum_utility * np.ones(len(fell))
