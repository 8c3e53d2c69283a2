"""How far a point is from a solution.

Only the observer asks, which is the part of the simulator that sees the whole network and keeps
the record. No user learns the answer.

A `local` holds the users' own channels, limits and utilities. Its `gradient` is that of the concave
part of the utility that a user keeps. Its `cost` is minus the gradient of the rest, which follows
from the others' prices, and its `selfish_cost` is what remains of that without them.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..channels.signaling.prices import Prices
from ..core.arrays import Array
from .protocol import AnyLocal, PricedLocal, Reading


class Judge(ABC):
    """A measure of the distance from a solution. `Scoring.judge` chooses one for a problem.

    In all methods, `local` holds all nodes of one trial (one draw of the network), or of several
    trials one after another. `reading` is what they measure, and `alive` marks the rows that take
    part. Each result is [trial].
    """

    @abstractmethod
    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """The relative distance from stationarity, which is 0 at a solution."""

    def attainable_gain(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """Roughly, the share by which the utility could still rise.

        A residual compares steps with the budget, so it misses what is to be gained at powers far
        below that, as is usual in watts.
        """
        return np.zeros(1)

    def measures(
        self, local: AnyLocal, reading: Reading, alive: Array, final: bool
    ) -> dict[str, Array]:
        """The residual by name, and for the `final` point of a run also the attainable gain."""
        if not final:
            return {"residual": self.residual(local, reading, alive)}
        gain = self.attainable_gain(local, reading, alive)
        return {"residual": self.residual(local, reading, alive), "attainable_gain": gain}


class PricedJudge(Judge):
    """It seeks a stationary point of the sum or, for `selfish` users, a Nash equilibrium."""

    def __init__(self, nodes: int, selfish: bool = False) -> None:
        self.nodes = nodes  # This counts the nodes of one trial.
        self.selfish = selfish

    def slopes(self, local: AnyLocal, reading: Reading, alive: Array) -> tuple[Array, Array]:
        """`local.gradient` and `local.cost`, with every price exact. Both are shaped like x."""
        assert isinstance(local, PricedLocal)
        gradient = local.gradient(reading)
        if self.selfish:
            return gradient, local.selfish_cost(reading)
        return gradient, local.cost(reading, Prices(local.price(reading) * alive[:, None]))

    def residual_at(
        self, local: AnyLocal, x: Array, slopes: tuple[Array, Array], alive: Array
    ) -> Array:
        """The largest residual of any user in each trial, from the result of `slopes`."""
        assert isinstance(local, PricedLocal)
        residuals = np.where(alive, local.residual(x, *slopes), 0)
        return np.asarray(residuals.reshape(-1, self.nodes).max(1))

    def gain_at(self, local: AnyLocal, reading: Reading, cost: Array, alive: Array) -> Array:
        """What all best responses to `cost` would gain, as a share of the utility of at most 1.

        The result is [trial]. `cost` is shaped like x. `response_gains` gives each user's gain and
        the size of its utility, both [row].
        """
        assert isinstance(local, PricedLocal)
        gains, sizes = local.response_gains(reading, cost)
        gain = np.where(alive, gains, 0).reshape(-1, self.nodes).sum(1)
        size = np.where(alive, sizes, 0).reshape(-1, self.nodes).sum(1)
        return np.asarray(gain / np.maximum(np.maximum(size, gain), 1e-300))

    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        return self.residual_at(local, reading.x, self.slopes(local, reading, alive), alive)

    def attainable_gain(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[trial]: the share of the utility that best responses to exact prices would gain."""
        _, cost = self.slopes(local, reading, alive)
        return self.gain_at(local, reading, cost, alive)

    def measures(
        self, local: AnyLocal, reading: Reading, alive: Array, final: bool
    ) -> dict[str, Array]:
        """The same as in `Judge`, but the slopes are worked out only once."""
        slopes = self.slopes(local, reading, alive)
        if not final:
            return {"residual": self.residual_at(local, reading.x, slopes, alive)}
        _, cost = slopes
        gain = self.gain_at(local, reading, cost, alive)
        residual = self.residual_at(local, reading.x, slopes, alive)
        return {"residual": residual, "attainable_gain": gain}
