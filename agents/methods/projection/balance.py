"""How the default steps are split between users and resources.

Users' steps are multiplied by a common `balance` and resources' steps are divided by it, which
keeps their loop stable. Where costs are nearly linear, one side can creep for millions of rounds
while the other has long settled. So each node, be it a user or a resource, reports how far it has
lately travelled, and the balance shifts towards the side that travels further. It is a heuristic,
in the manner of the primal weight of solvers for linear programs.

The tilt is the balance's logarithm, but for a dead zone around 0. The lag is the age of the prices,
in rounds. A batch is the nodes that one process simulates.
"""

from dataclasses import dataclass

import numpy as np

from ....core.arrays import Array
from ....core.state import State, stored

MEMORY = 25  # Travel is measured over so many rounds.
USER_WEIGHT = 10  # Users' travel counts for more, since at equal weights the balance can cycle.
SHIFT = 0.04  # The tilt shifts by about this much in a round.
DEAD_ZONE = 1.0  # A smaller tilt leaves the balance at 1, so that easy runs never shift it.
# Beyond this ratio of travel to jitter, the nodes drift. The ratio is about MEMORY² for a steady
# drift, and MEMORY/2 for a random walk.
DRIFT_RATIO = 30
RETURN = 0.3  # Where nothing drifts, the tilt falls back at this share of SHIFT.
LEAK = 0.04  # This pull towards 0 lets nodes that heard different sums agree again.


class Balance(State):
    """Each node's copy of the balance, and the record of its own moves.

    Travel and jitter are squared lengths divided by steps, and so have the unit of a utility.

    Attributes:
        tilt: [batch].
        last_shift: [batch]. The round in which the tilt was last shifted.
        mean_position: A running mean of the node's position, shaped like its strategy.
        travel: [batch]. The way from that mean: positive for users, and negative for resources.
        jitter: [batch]. The last move.
    """

    tilt: Array = stored("tilt")
    last_shift: Array = stored("clock")
    mean_position: Array = stored("anchor")
    travel: Array = stored("travel")
    jitter: Array = stored("jitter")

    @classmethod
    def even(cls, x: Array) -> "Balance":
        """A balance of 1, for nodes that start at x."""
        zeros = np.zeros(len(x))
        return cls(tilt=zeros, last_shift=zeros, mean_position=x, travel=zeros, jitter=zeros)

    @property
    def value(self) -> Array:
        """[batch, 1]: the factor on the users' steps."""
        tilt = self.tilt[:, None]
        return np.asarray(np.exp(tilt - tilt.clip(-DEAD_ZONE, DEAD_ZONE)))

    def track(self, before: Array, after: Array, steps: Array, is_user: Array, lag: float) -> None:
        """Record each node's move from `before` to `after`, which it made with these steps.

        Positions are [batch, width], and `steps` broadcasts against them. `is_user` is [batch].
        """
        memory = MEMORY * (1 + lag)
        self.mean_position = self.mean_position + (after - self.mean_position) / memory
        weight = np.where(is_user, USER_WEIGHT, -1)
        self.travel = weight * ((after - self.mean_position) ** 2 / steps).sum(1)
        self.jitter = np.abs(weight) * ((after - before) ** 2 / steps).sum(1)


@dataclass(frozen=True)
class BalanceRule:
    """It shifts a balance, and keeps it between `least` and `most`."""

    least: float
    most: float

    def shift(self, own: Balance, travel: Array, jitter: Array, round_: int, lag: float) -> None:
        """Tilt the balance by the sums of travel and of jitter over all nodes.

        Noise and swings are no drift, and must not tilt it.
        """
        is_drifting = abs(travel) > DRIFT_RATIO * (1 + lag) * jitter
        direction = np.where(is_drifting, np.sign(travel), -RETURN * np.sign(own.tilt))
        elapsed = (round_ - own.last_shift) / (1 + lag)  # Without a barrier, calls are uneven.
        tilt = own.tilt + SHIFT * np.minimum(elapsed, MEMORY) * (direction - LEAK * own.tilt)
        own.tilt = tilt.clip(np.log(self.least) - DEAD_ZONE, np.log(self.most) + DEAD_ZONE)
        own.last_shift = np.full(len(tilt), float(round_))
