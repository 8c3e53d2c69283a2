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
from ...protocol import State

MEMORY = 25  # rounds over which travel is measured
USER_WEIGHT = 10  # users' travel counts for more: at equal weights, the balance can cycle
SHIFT = 0.04  # of the tilt, a round
DEAD_ZONE = 1.0  # a smaller tilt leaves the balance at 1, so that easy runs never shift it
STEADY = 30  # squared travel over squared move: MEMORY² for a drift, MEMORY/2 for a random walk
RETURN = 0.3  # how fast the tilt falls back where nothing drifts, relative to SHIFT
LEAK = 0.04  # lets nodes that heard different sums agree again


@dataclass(frozen=True)
class Balance:
    """The state's "tilt" is the balance's logarithm, but for the dead zone."""

    least: float
    most: float
    slowness: float  # the rounds that it takes for a user to act on a new price

    @staticmethod
    def start(x: Array) -> State:
        zeros = np.zeros(len(x))
        return {"tilt": zeros, "clock": zeros, "anchor": x, "travel": zeros, "jitter": zeros}

    @staticmethod
    def value(state: State) -> Array:
        """[batch, 1]."""
        tilt = state["tilt"][:, None]
        return np.asarray(np.exp(tilt - tilt.clip(-DEAD_ZONE, DEAD_ZONE)))

    def track(self, state: State, before: Array, after: Array, steps: Array, user: Array) -> None:
        """Squared lengths over steps are utilities, so that users and resources can be compared."""
        anchor = state["anchor"] + (after - state["anchor"]) / (MEMORY * self.slowness)
        weight = np.where(user, USER_WEIGHT, -1)
        state["anchor"] = anchor
        state["travel"] = weight * ((after - anchor) ** 2 / steps).sum(1)
        state["jitter"] = np.abs(weight) * ((after - before) ** 2 / steps).sum(1)

    def shift(self, state: State, travel: float, jitter: float, round_: int) -> None:
        """By the sums over all nodes. Noise and swings are no drift, and must not tilt it."""
        tilt, steady = state["tilt"], abs(travel) > STEADY * self.slowness * jitter
        direction = np.sign(travel) if steady else -RETURN * np.sign(tilt)
        elapsed = (round_ - state["clock"]) / self.slowness  # without a barrier, calls are uneven
        tilt = tilt + SHIFT * np.minimum(elapsed, MEMORY) * (direction - LEAK * tilt)
        state["tilt"] = tilt.clip(np.log(self.least) - DEAD_ZONE, np.log(self.most) + DEAD_ZONE)
        state["clock"] = np.full(len(tilt), float(round_))
