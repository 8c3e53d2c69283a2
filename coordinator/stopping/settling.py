"""Ways to tell that a utility has come to rest. Each array is [trial, ...].

Stillness proves nothing if prices are stale or users asleep. So the test is made over spans: a span
ends once every price has been renewed and every user has then updated. On a perfect link under
Jacobi or Gauss-Seidel, each round is one span, and the test is the papers'.
"""

import numpy as np

from ...core.arrays import Array
from ...core.state import State, common

FIRST_WINDOW = 32  # rounds
BLOCKS = 8  # A window has so many. Their means are nearly independent, even where rounds are not.
TREND_MEMORY = 0.97  # The trend's sums shrink by this factor in each round.
NOT_YET = -1


class Spans(State):
    """The span that each trial is in."""

    began: Array  # It began after this round.
    low: Array  # the least utility in it
    high: Array  # the greatest
    updated: Array  # [trial, node]: It has updated on messages from within the span.
    complete: Array  # the round in which the last user did so, or `NOT_YET`

    @classmethod
    def first(cls, utility: Array, nodes: int) -> "Spans":
        trials = len(utility)
        return cls(
            began=np.zeros(trials, int),
            low=utility,
            high=utility,
            updated=np.zeros((trials, nodes), bool),
            complete=np.full(trials, NOT_YET),
        )

    def restart(self, trials: Array, round_: int, utility: Array) -> None:
        """Begin a new span in the trials that this mask marks."""
        self.began = np.where(trials, round_, self.began)
        self.updated = self.updated & ~trials[:, None]
        self.low = np.where(trials, utility, self.low)
        self.high = np.where(trials, utility, self.high)

    def add_round(
        self,
        round_: int,
        utility: Array,
        oldest_message: Array,
        updated: Array,
        awaited: Array,
        may_end: Array,
        oldest_report: Array | None,
    ) -> tuple[Array, Array]:
        """Whether this round ends a span, and the range of the utility over that span.

        Args:
            round_: The round that has been played.
            utility: The utility that the coordinator knows of.
            oldest_message: The round of the oldest message that any user holds.
            updated: The nodes [trial, node] that have updated in this round.
            awaited: The nodes [trial, node] whose update a span waits for.
            may_end: Whether anything else lets a span end here.
            oldest_report: The round of the oldest report, if reports can be lost or late.
        """
        self.low = np.minimum(self.low, utility)
        self.high = np.maximum(self.high, utility)
        change = self.high - self.low
        all_renewed = oldest_message > self.began
        self.updated = self.updated | (updated & all_renewed[:, None])
        ended = may_end & (self.updated | ~awaited).all(1)
        if oldest_report is not None:  # The span also waits until those updates have been reported.
            first_complete = np.where(self.complete == NOT_YET, round_, self.complete)
            self.complete = np.where(ended, first_complete, NOT_YET)
            ended = ended & (oldest_report >= self.complete)
            self.complete[ended] = NOT_YET
        self.restart(ended, round_, utility)
        return ended, change


class Drift(State):
    """An equivalence test on the mean utility in windows that double in length.

    Noise widens the confidence interval, so it can delay the verdict but not cause it.
    """

    length: int = common(default=FIRST_WINDOW)  # the rounds of this window
    count: int = common(default=0)  # and those of them that have been played
    spans: Array  # the spans that ended in this window
    sums: Array  # [trial, block]: the sum of the utility over each block of this window
    previous: Array  # [trial, 2]: the last window's mean and that mean's variance, or NaN

    @classmethod
    def first(cls, trials: int) -> "Drift":
        return cls(
            spans=np.zeros(trials, int),
            sums=np.zeros((trials, BLOCKS)),
            previous=np.full((trials, 2), np.nan),
        )

    def add_round(self, utility: Array, span_ended: Array) -> tuple[Array, Array]:
        """Whether there is a verdict, and a bound on the relative drift since the window before."""
        self.sums[:, self.count * BLOCKS // self.length] += utility
        self.count += 1
        self.spans = self.spans + span_ended
        if self.count < self.length:
            return np.zeros_like(span_ended), utility

        block_means = self.sums * BLOCKS / self.length
        mean = block_means.mean(1)
        variance = block_means.var(1, ddof=1) / BLOCKS
        mean_before, variance_before = self.previous.T
        has_verdict = (self.spans > 0) & ~np.isnan(mean_before)
        bound = np.abs(mean - mean_before) + 3 * (variance + variance_before) ** 0.5

        self.previous = np.column_stack([mean, variance])
        self.sums = np.zeros_like(self.sums)
        self.spans = np.zeros_like(self.spans)
        self.length *= 2
        self.count = 0
        return has_verdict, bound / np.maximum(np.abs(mean), 1e-300)

    def rounds_until(self, shrinkage: float) -> int:
        """The rounds until the first verdict at which noise would have shrunk by this factor."""
        needed_length = max(self.length / 2 * shrinkage**2, 2 * FIRST_WINDOW)
        length = self.length
        rounds = self.length - self.count
        while length < needed_length:
            length *= 2
            rounds += length
        return rounds


class Trend(State):
    """Whether a single run's utility has lately moved one way, or to and fro."""

    last: Array  # the last utility
    rising: Array  # Its last change was a rise.
    sums: Array  # [trial, 3]: fading sums of the changes, of their sizes, and of their reversals

    @classmethod
    def first(cls, utility: Array) -> "Trend":
        trials = len(utility)
        return cls(last=utility, rising=np.ones(trials, bool), sums=np.zeros((trials, 3)))

    def add_round(self, utility: Array) -> None:
        change = float(utility[0] - self.last[0])
        self.last = utility
        if change:
            is_reversal = self.rising[0] != (change > 0)
            self.sums = TREND_MEMORY * self.sums + (change, abs(change), is_reversal)
            self.rising[0] = change > 0

    @property
    def swings(self) -> bool:
        """Whether the recent changes have mostly cancelled, with more than two reversals."""
        net, gross, reversals = self.sums[0]
        return bool(abs(net) < gross / 2 and reversals > 2)
