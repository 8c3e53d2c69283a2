"""Each user's running average, which can be a method's result in place of its last iterate.

It is from Section IV of Koshal, Nedić and Shanbhag, "Distributed Multiuser Optimization: Algorithms
and Error Analysis". It is the mean of a user's strategies at all its measurements so far, and of
its present one. In Jacobi rounds that is x̂ = (x⁰ + … + xᵏ)/(k + 1), also for a user that has
stopped updating.
"""

import numpy as np

from ...core.arrays import Array, norm, per_row
from ...core.registry import Part
from ...core.state import State, stored


class RunningAverage(State):
    """The sums behind the averages of a batch of users. `x` is always their present strategies."""

    total: Array = stored("total")  # The sum of the strategies that were measured.
    count: Array = stored("count")  # [batch]: how many are in that sum
    largest_norm: Array = stored("largest")  # [batch], of any strategy that was measured

    @classmethod
    def empty(cls, x: Array) -> "RunningAverage":
        """The sums before the first measurement."""
        batch = len(x)
        return cls(total=np.zeros_like(x), count=np.zeros(batch, int), largest_norm=np.zeros(batch))

    def add(self, x: Array, averaging: Array) -> None:
        """Count a measurement. A row that is not `averaging` keeps x itself as its average."""
        self.total = self.total + x * per_row(averaging, x)
        self.count = self.count + averaging
        self.largest_norm = np.maximum(self.largest_norm, norm(x))

    def with_present(self, x: Array) -> Array:
        """The average of the measured strategies and of x."""
        return np.asarray((self.total + x) / per_row(self.count + 1, x))

    def behind(self, x: Array) -> Array:
        """How far each user's average is from x, [batch].

        The distance is relative to the largest strategy so far, since x itself may end at 0.
        """
        return np.asarray(norm(self.with_present(x) - x) / np.maximum(self.largest_norm, 1e-300))


class MayAverage(Part):
    """The option `average` of a method: whether its result is the running average."""

    average: bool = False
