"""How the default steps are split between users and resources.

Users' steps are multiplied by a common `balance` and resources' steps are divided by it, which
keeps their loop stable. Where costs are nearly linear, one side can creep for millions of rounds
while the other has long settled. So each node reports how far it has lately travelled, and the
balance shifts towards the side that travels further. It is a heuristic, in the manner of the primal
weight of solvers for linear programs.
"""

from dataclasses import dataclass

import numpy as np

from ....core.arrays import Array
from ....core.state import State, stored

MEMORY = 25  # rounds over which travel is measured
USER_WEIGHT = 10  # users' travel counts for more: at equal weights, the balance can cycle
SHIFT = 0.04  # of the tilt, per round
DEAD_ZONE = 1.0  # a smaller tilt leaves the balance at 1, so that easy runs never shift it
STEADY = 30  # squared travel over squared move: MEMORY² for a drift, MEMORY/2 for a random walk
RETURN = 0.3  # how fast the tilt falls back where nothing drifts, relative to SHIFT
LEAK = 0.04  # lets nodes that heard different sums agree again


class Balance(State):
    """Each node's copy. Travel and jitter are squared lengths over steps, and so utilities."""

    tilt: Array = stored("tilt")  # the balance's logarithm, but for the dead zone
    clock: Array = stored("clock")  # the round of the last shift
    anchor: Array = stored("anchor")  # a running mean of the node's position
    travel: Array = stored("travel")  # from the anchor: positive for users, negative for resources
    jitter: Array = stored("jitter")  # the last move

    @classmethod
    def even(cls, x: Array) -> "Balance":
        zeros = np.zeros(len(x))
        return cls(tilt=zeros, clock=zeros, anchor=x, travel=zeros, jitter=zeros)

    @property
    def value(self) -> Array:
        """[batch, 1]."""
        tilt = self.tilt[:, None]
        return np.asarray(np.exp(tilt - tilt.clip(-DEAD_ZONE, DEAD_ZONE)))


@dataclass(frozen=True)
class BalanceRule:
    least: float
    most: float

    def track(
        self, own: Balance, before: Array, after: Array, steps: Array, user: Array, lag: float
    ) -> None:
        own.anchor = own.anchor + (after - own.anchor) / (MEMORY * (1 + lag))
        weight = np.where(user, USER_WEIGHT, -1)
        own.travel = weight * ((after - own.anchor) ** 2 / steps).sum(1)
        own.jitter = np.abs(weight) * ((after - before) ** 2 / steps).sum(1)

    def shift(self, own: Balance, travel: Array, jitter: Array, round_: int, lag: float) -> None:
        """By the sums over all nodes. Noise and swings are no drift, and must not tilt it."""
        steady = abs(travel) > STEADY * (1 + lag) * jitter
        direction = np.where(steady, np.sign(travel), -RETURN * np.sign(own.tilt))
        elapsed = (round_ - own.clock) / (1 + lag)  # without a barrier, calls are uneven
        tilt = own.tilt + SHIFT * np.minimum(elapsed, MEMORY) * (direction - LEAK * own.tilt)
        own.tilt = tilt.clip(np.log(self.least) - DEAD_ZONE, np.log(self.most) + DEAD_ZONE)
        own.clock = np.full(len(tilt), float(round_))
