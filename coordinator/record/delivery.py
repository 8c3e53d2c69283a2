"""What the rounds of one start have delivered, where channels change from round to round.

On such channels the last round says no more than any other, so results are means over the rounds.
Round 0 is only the starting point, and is left out.
"""

import numpy as np

from ...core.arrays import Array
from ...core.state import State

RECENT_ROUNDS = 8  # The strategy's moves in so many rounds tell whether it has settled.
SETTLED_MOVE = 0.05  # A settled strategy moves by less than this share of its size in a round.


class Delivery(State):
    """Sums over the rounds of a single run."""

    rounds: int = 0
    utility_sum: float = 0.0
    watts_sum: float = 0.0
    rate_sums: Array  # [receiver], in nats
    recent_moves: Array  # [round]: each change of the strategies, as a share of their size

    @classmethod
    def none_yet(cls) -> "Delivery":
        return cls(rate_sums=np.zeros(1), recent_moves=np.zeros(0))

    def add_round(self, utility: float, rates: Array, watts: float) -> None:
        self.rounds += 1
        self.utility_sum += utility
        self.watts_sum += watts
        self.rate_sums = self.rate_sums + rates

    def add_move(self, before: Array, after: Array) -> None:
        """Note how far a round has moved the strategies of all users."""
        size = max(float(np.linalg.norm(before)), float(np.linalg.norm(after)), 1e-300)
        move = np.linalg.norm(after - before) / size
        self.recent_moves = np.append(self.recent_moves, move)[-RECENT_ROUNDS:]

    @property
    def utility(self) -> float:
        return self.utility_sum / self.rounds

    @property
    def rates(self) -> Array:
        return self.rate_sums / self.rounds

    @property
    def watts(self) -> float:
        return self.watts_sum / self.rounds

    def unsettled_warnings(self, method_averages: bool) -> list[str]:
        """Warn if the last strategy, which the ergodic figures describe, is one of many."""
        later_half = min(self.rounds // 2, len(self.recent_moves))
        if later_half == 0:
            return []
        move = self.recent_moves[-later_half:].mean()
        if not move > SETTLED_MOVE:
            return []
        if method_averages:
            remedy = "Allow more rounds, or shorten the steps."
        else:
            remedy = "Use a method that averages, such as 'stochastic-pricing'."
        return [
            f"The strategy has not settled: it still moves by {move:.0%} in a round. The utility "
            "and the rates are the ergodic ones of the last strategy alone, and `achieved` is what "
            f"the rounds delivered. {remedy}"
        ]
