"""Nesterov's momentum, applied by each user alone. A heuristic: no proof covers it.

After its step to z a user goes on to z + (k − 1)/(k + 2)·(z − z before), and back into its set. k
restarts when step and momentum point apart. The safeguard is one broadcast scalar per round, the
sum utility: when that falls, every k restarts and the steps shorten.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...core.arrays import Array, dot, norm, per_row
from ...core.state import Stored, stored
from ..problems.base import Problem
from .base import LocalT, Method, ReadingT
from .script import Script, Shared, Totals, priced_script
from .steps import Stepped, StepRule, towards

SHRINK, GROW, SHORTEST = 0.7, 1.1, 0.1  # the floor keeps a stall from passing for convergence
ROUNDING = 1e-11  # of a response, relative to the strategy's size


class Momentum(Stepped):
    plain: Array = stored("z")  # where the last step led, before momentum
    run_length: Array = stored("k")  # steps since the last restart
    trust: Array = stored("trust")  # a factor on the step
    last_sum: Array = stored("last_sum")
    size: Array = stored("size")  # the largest norm so far

    @staticmethod
    def at_rest(point: Array) -> Stored:
        ones = np.ones(len(point))
        still = {"plain": point, "run_length": 0 * ones, "size": norm(point)}
        return still | {"trust": ones, "last_sum": -np.inf * ones}

    def carried(
        self, point: Array, target: Array, step: Array, inner: Callable[[Array, Array], Array] = dot
    ) -> Array:
        """Where a step towards the target and the momentum lead, which may be infeasible."""
        z = towards(point, target, step * self.trust)
        drift = z - self.plain
        # A user at rest has a step of mere rounding, whose sign must not decide anything.
        self.size = np.maximum(self.size, np.sqrt(inner(z, z)))
        rounding = ROUNDING * self.size
        apart = inner(z - point, drift) < -rounding * (
            np.sqrt(np.abs(inner(drift, drift))) + rounding
        )
        k = self.run_length * ~apart + 1
        self.plain, self.run_length = z, k
        return np.asarray(z + per_row((k - 1) / (k + 2), z) * drift)


MomentumT = TypeVar("MomentumT", bound=Momentum)


class Accelerated(Method[LocalT, ReadingT, MomentumT], StepRule):
    accelerate: bool = True

    def script(self, problem: Problem) -> Script:
        return priced_script(problem.messages.price_sizes, Totals())

    def faster(self, rounds: int) -> str | None:
        return self.longer_steps(rounds)

    def confer(
        self, users: LocalT, reading: ReadingT, state: MomentumT, shared: Shared, able: Array
    ) -> None:
        fell = shared.values[0] < state.last_sum - 1e-13 * np.abs(state.last_sum)  # beyond rounding
        state.trust = (state.trust * np.where(fell, SHRINK, GROW)).clip(SHORTEST, 1)
        state.run_length = state.run_length * ~fell
        state.last_sum = shared.values[0] * np.ones(len(fell))
