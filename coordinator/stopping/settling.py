"""Ways to tell that a utility has come to rest. Each array is [trial, ...].

Stillness proves nothing if prices are stale or users asleep. So the test is made over spans: a span
ends once every price has been renewed and every user has then updated. On a perfect link under
Jacobi or Gauss-Seidel, each round is one span, and the test is the papers'.
"""

import numpy as np

from ...core.arrays import Array
from ...core.state import State, stored

FIRST_WINDOW = 32  # rounds
BLOCKS = 8  # in a window; their means are nearly independent even where single rounds are not
TREND_MEMORY = 0.97


class Spans(State):
    began: Array  # the round
    low: Array
    high: Array
    updated: Array  # [trial, node]
    complete: Array  # the round in which the last user updated, or -1

    @classmethod
    def first(cls, utility: Array, nodes: int) -> "Spans":
        updated = np.zeros((len(utility), nodes), bool)
        zeros = np.zeros(len(utility), int)
        return cls(began=zeros, low=utility, high=utility, updated=updated, complete=zeros - 1)

    def restart(self, trials: Array, round_: int, utility: Array) -> None:
        self.began = np.where(trials, round_, self.began)
        self.updated = self.updated & ~trials[:, None]
        self.low = np.where(trials, utility, self.low)
        self.high = np.where(trials, utility, self.high)

    def change(
        self,
        round_: int,
        utility: Array,
        oldest: Array,
        updated: Array,
        awaited: Array,
        may_end: Array,
        reported: Array | None = None,
    ) -> tuple[Array, Array]:
        """Whether this round ends a span, and the range of the utility over it.

        Where reports can be lost or late, `reported` is the round of the oldest one.
        """
        self.low, self.high = np.minimum(self.low, utility), np.maximum(self.high, utility)
        self.updated = self.updated | (updated & (oldest > self.began)[:, None])
        ended, change = may_end & (self.updated | ~awaited).all(1), self.high - self.low
        if reported is not None:
            self.complete = np.where(ended, np.where(self.complete < 0, round_, self.complete), -1)
            ended = ended & (reported >= self.complete)
            self.complete[ended] = -1
        self.restart(ended, round_, utility)
        return ended, change


class Drift(State):
    """An equivalence test on the mean utility in windows that double in length.

    Noise widens the confidence interval, so it can delay the verdict but not cause it.
    """

    length: int = stored("length", common=True, default=FIRST_WINDOW)
    count: int = stored("count", common=True, default=0)
    spans: Array  # that ended in this window
    sums: Array  # [trial, block]
    previous: Array  # [trial, 2]: the last window's mean and its variance, or NaN

    @classmethod
    def first(cls, trials: int) -> "Drift":
        previous = np.full((trials, 2), np.nan)
        return cls(spans=np.zeros(trials, int), sums=np.zeros((trials, BLOCKS)), previous=previous)

    def change(self, utility: Array, span_ended: Array) -> tuple[Array, Array]:
        """Whether there is a verdict, and a bound on the relative drift since the window before."""
        self.sums[:, self.count * BLOCKS // self.length] += utility
        self.count, self.spans = self.count + 1, self.spans + span_ended
        if self.count < self.length:
            return np.zeros_like(span_ended), utility
        means, (before, spread) = self.sums * BLOCKS / self.length, self.previous.T
        mean, variance = means.mean(1), means.var(1, ddof=1) / BLOCKS
        tested = (self.spans > 0) & ~np.isnan(before)
        self.previous, self.sums = np.column_stack([mean, variance]), np.zeros_like(self.sums)
        self.length, self.count, self.spans = 2 * self.length, 0, 0 * self.spans
        bound = np.abs(mean - before) + 3 * (variance + spread) ** 0.5
        return tested, bound / np.maximum(np.abs(mean), 1e-300)

    def rounds_until(self, shrinkage: float) -> int:
        """Until the first verdict at which noise would have shrunk by this factor."""
        length, left = self.length, self.length - self.count
        while length < max(self.length / 2 * shrinkage**2, 2 * FIRST_WINDOW):
            length, left = 2 * length, left + 2 * length
        return left


class Trend(State):
    """Whether the utility has lately moved one way, or to and fro."""

    last: Array
    rising: Array
    sums: Array  # [trial, 3], which forget: of the changes, their sizes, and their reversals

    @classmethod
    def first(cls, utility: Array) -> "Trend":
        return cls(
            last=utility, rising=np.ones(len(utility), bool), sums=np.zeros((len(utility), 3))
        )

    def add(self, utility: Array) -> None:
        """For a single run."""
        change, self.last = float(utility[0] - self.last[0]), utility
        if change:
            self.sums = TREND_MEMORY * self.sums + (
                change,
                abs(change),
                self.rising[0] != (change > 0),
            )
            self.rising[0] = change > 0

    def swings(self, trial: int) -> bool:
        net, gross, reversals = self.sums[trial]
        return bool(abs(net) < gross / 2 and reversals > 2)
