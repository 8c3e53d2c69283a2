"""When a run has converged.

Stillness proves nothing if prices are stale or users asleep. So the test is made over spans: a span
ends once every price has been renewed and every user has then updated. On a perfect link under
Jacobi or Gauss-Seidel, each round is one span, and the test is the papers'.
"""

import numpy as np

from ...core.arrays import Array

FIRST_WINDOW = 32  # rounds
BLOCKS = 8  # in a window; their means are nearly independent even where single rounds are not
SMALL_UTILITY = 0.1  # in units of the mean weight


def utility_unit(mean_weight: float, size: Array | float) -> Array:
    """What `stop.tolerance` is a share of: the mean weight, or less for a small utility."""
    return np.asarray(np.minimum(mean_weight, np.maximum(size, 1e-300) / SMALL_UTILITY))


class Trend:
    """Whether the utility has lately moved one way, or to and fro."""

    MEMORY = 0.97

    def __init__(self, utility: float = 0.0) -> None:
        self.last, self.rising = utility, True
        self.net = self.gross = self.reversals = 0.0  # sums that forget

    def add(self, utility: float) -> None:
        change, self.last = utility - self.last, utility
        if change:
            self.net = self.MEMORY * self.net + change
            self.gross = self.MEMORY * self.gross + abs(change)
            self.reversals = self.MEMORY * self.reversals + (self.rising != (change > 0))
            self.rising = change > 0

    @property
    def swings(self) -> bool:
        return abs(self.net) < self.gross / 2 and self.reversals > 2


class Spans:
    def __init__(self, nodes: int) -> None:
        self.updated = np.zeros(nodes, bool)
        self.restart(0, 0.0)

    def restart(self, round_: int, utility: float) -> None:
        self.began, self.low, self.high = round_, utility, utility
        self.updated = np.zeros_like(self.updated)

    def change(
        self, round_: int, utility: float, oldest: int, updated: Array, able: Array, may_end: bool
    ) -> float | None:
        """The range of the utility over the span that this round ends, if it ends one."""
        self.low, self.high = min(self.low, utility), max(self.high, utility)
        if oldest > self.began:
            self.updated = self.updated | updated
        if not (may_end and self.updated.any() and self.updated[able].all()):
            return None
        change = self.high - self.low
        self.restart(round_, utility)
        return change


class Drift:
    """An equivalence test on the mean utility in windows that double in length.

    Noise widens the confidence interval, so it can delay the verdict but not cause it.
    """

    def __init__(self) -> None:
        self.length, self.count, self.spans = FIRST_WINDOW, 0, 0
        self.sums = np.zeros(BLOCKS)
        self.previous: list[float] = []  # the last window's mean and its variance

    def rounds_until(self, shrinkage: float) -> int:
        """Until the first verdict at which noise would have shrunk by this factor."""
        length, left = self.length, self.length - self.count
        while length < (self.length / 2 * shrinkage**2 if self.previous else 2 * self.length):
            length, left = 2 * length, left + 2 * length
        return left

    def change(self, utility: float, span_ended: bool) -> float | None:
        """At the end of a window, an upper bound on the relative drift since the one before."""
        self.sums[self.count * BLOCKS // self.length] += utility
        self.count, self.spans = self.count + 1, self.spans + span_ended
        if self.count < self.length:
            return None
        means = self.sums * BLOCKS / self.length
        mean, variance = float(means.mean()), float(means.var(ddof=1) / BLOCKS)
        previous, active = self.previous, self.spans > 0
        self.previous, self.sums = [mean, variance], np.zeros(BLOCKS)
        self.length, self.count, self.spans = 2 * self.length, 0, 0
        if not (previous and active):
            return None
        bound = abs(mean - previous[0]) + 3 * (variance + previous[1]) ** 0.5
        return float(bound / max(abs(mean), 1e-300))
