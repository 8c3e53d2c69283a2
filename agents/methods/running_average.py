"""Each user's running average, from Section IV of Koshal, Nedić and Shanbhag.

It is the mean of a user's strategies at all its measurements so far, and of its present one. In
Jacobi rounds that is x̂ = (x⁰ + … + xᵏ)/(k + 1), also for a user that has stopped updating.
"""

import numpy as np

from ...core.arrays import Array, norm, per_row
from ...core.registry import Part
from ...core.state import State, stored


class RunningAverage(State):
    total: Array = stored("total")  # of the strategies that were measured
    count: Array = stored("count")
    largest: Array = stored("largest")  # norm of any of them

    @classmethod
    def empty(cls, x: Array) -> "RunningAverage":
        return cls(total=np.zeros_like(x), count=np.zeros(len(x), int), largest=np.zeros(len(x)))

    def add(self, x: Array, averaging: Array) -> None:
        """The average of a node that is not `averaging` stays its present strategy."""
        self.total, self.count = self.total + x * per_row(averaging, x), self.count + averaging
        self.largest = np.maximum(self.largest, norm(x))

    def with_present(self, x: Array) -> Array:
        return np.asarray((self.total + x) / per_row(self.count + 1, x))

    def behind(self, x: Array) -> Array:
        """The distance from x, relative to the largest strategy so far: x itself may end at 0."""
        return np.asarray(norm(self.with_present(x) - x) / np.maximum(self.largest, 1e-300))


class MayAverage(Part):
    average: bool = False
