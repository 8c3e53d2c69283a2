"""What SISO and MIMO users have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ....channels.radio.coupling import Coupling, DirectOnly, FewChannels
from ....channels.radio.estimates import Estimator
from ....channels.radio.network import Outgoing
from ....channels.radio.variation import VaryingChannels
from ....channels.signaling.pilots import heard_cost
from ....channels.signaling.prices import Prices
from ....core.arrays import Array, Rows, dot, norm, per_row
from ....core.streams import Streams
from ...protocol import PricedLocal, ReadingT, Solver
from ..utilities import Utility

PAPER_BUDGET = 10.0  # in the experiments of Yang et al., whose weights are 1
GAIN_ACCURACY = 1e-5  # of the responses behind an estimate of what is left to gain


class Limits(Protocol):
    """The feasible sets of a batch of users."""

    @property
    def budget(self) -> Array: ...
    def take(self, rows: Rows) -> Self: ...
    def general(self) -> Sequence[object]: ...
    def uniform(self) -> Array: ...
    def project(self, point: Array) -> Array: ...
    def vertex(self, gradient: Array) -> Array: ...
    def violation(self, x: Array, /) -> Array: ...


class Known(NamedTuple):
    """All that one user knows, without padding."""

    power: float
    weight: Array | float
    x: Array
    direct: Array
    cross: FewChannels | list[Array] | Array
    interference: Array


@dataclass(frozen=True)
class RadioLocal(PricedLocal[ReadingT]):
    PROXIMAL: ClassVar[int]  # the proximal term is PROXIMAL·τ/2·‖Δ‖², as in the papers

    channel: Coupling  # the outgoing channels
    limits: Limits
    noise: Array
    weights: Array
    utility: Utility
    varying: VaryingChannels | None
    streams: Streams
    users: int
    gap: float  # the SNR gap, linear. The direct power gains in `channel` are divided by it
    circuit_power: Array | None  # [batch], where the utility is the energy efficiency
    estimator: Estimator | None = field(default=None, kw_only=True)
    channel_round: int = field(default=0, kw_only=True)  # kept only for the estimator

    @abstractmethod
    def coupled(self, outgoing: Outgoing) -> Coupling: ...

    @abstractmethod
    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        """One user's strategy with total power 1, concentrated on few carriers or directions."""

    @abstractmethod
    def own_rates(self, reading: ReadingT, x: Array) -> Array:
        """The rates that other strategies would give against the measured interference."""

    @abstractmethod
    def known_to(self, row: int, reading: ReadingT) -> Known: ...

    def padded(self, row: int, x: Array) -> Array:
        """One user's strategy as `known_to` gives it, as a batch of one."""
        return x[None]

    def unpadded(self, row: int, x: Array) -> Array:
        return np.asarray(x[0])

    @abstractmethod
    def spent(self, x: Array) -> Array:
        """Each user's total power."""

    def over(self, channel: Coupling) -> Self:
        """The same users on these physical channels."""
        if self.gap != 1:
            loss = self.gap if channel.direct.ndim == 2 else self.gap**0.5  # powers, or matrices
            channel = replace(channel, direct=channel.direct / loss)
        return replace(self, channel=channel)

    def at(self, round_: int) -> Self:
        if self.varying is None:
            return self
        users = self if self.estimator is None else replace(self, channel_round=round_)
        return users.over(self.coupled(self.varying.at(round_)))

    def estimated(self, direct: bool = True) -> Self:
        if (estimator := self.estimator) is None:
            return self
        if estimator.latest is None or estimator.latest[0] != self.channel_round:
            estimator.latest = self.channel_round, self.coupled(estimator.at(self.channel_round))
        believed, batch = estimator.latest[1], estimator.first.users
        if not np.array_equal(self.nodes, batch):  # some users were taken from the batch
            believed = believed.take(self.nodes - batch[0])
        if direct:
            return self.over(believed)
        return replace(self, channel=replace(believed, direct=self.channel.direct))

    def without_cross_channels(self, direct: bool = True) -> Self:
        known = (
            self.channel.direct if direct else np.broadcast_to(np.nan, self.channel.direct.shape)
        )
        return replace(self, channel=DirectOnly(known))

    def independent(self, index: int) -> Self:
        assert self.varying is not None
        return self.over(self.coupled(self.varying.independent(index)))

    def usual_start(self, index: int) -> Array:
        """Uniform power; then each user alone, in a random order; then random sparse starts."""
        uniform = self.limits.uniform()
        if index == 0:
            return uniform
        if index <= self.users:
            on = self.nodes == self.streams("start order").permutation(self.users)[index - 1]
            x = uniform
        else:
            rng = self.streams("start", index)
            on = (rng.random(self.users) < rng.uniform(0.2, 1))[self.nodes]
            shapes = [
                self._random_strategy(self.streams("start", index, int(node)), uniform[0])
                for node in self.nodes
            ]
            x = self.project(np.stack(shapes) * per_row(self.limits.budget, uniform))
        # The others stay faintly on: WMMSE cannot leave zero, and log(rate) is not defined there.
        x = np.where(per_row(on, x), x * (1 - 1e-9), 0) + 1e-9 * uniform
        # A researcher's own set need not hold 0.
        return self.project(x) if self.limits.general() and self.violation(x).max() > 1e-9 else x

    def over_the_air(self, cost: Array, noise: Array, prices: Prices) -> Array:
        """The costs [batch, ..., n, n] as measured from pilots in noise."""
        assert prices.pilots is not None
        rngs = (
            self.streams("pilot noise", node, *prices.last_heard(row))
            for row, node in enumerate(self.nodes.tolist())
        )
        return heard_cost(cost, noise, prices.pilots, rngs)

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    def weights_at(self, x: Array) -> Array:
        """Energy efficiency is a sum rate whose weights fall with the power consumed."""
        if self.circuit_power is None:
            return self.weights
        return np.asarray(self.weights / per_row(self.spent(x) + self.circuit_power, self.weights))

    def power_cost(self, reading: ReadingT) -> Array:
        """The energy efficiency that each user loses by consuming one more watt."""
        return np.asarray(reading.utility / (self.spent(reading.x) + self.circuit_power))

    @abstractmethod
    def with_power_cost(self, reading: ReadingT, cost: Array) -> Array: ...

    def selfish_cost(self, reading: ReadingT) -> Array:
        return self.with_power_cost(reading, np.zeros_like(reading.x))

    def marginal(self, reading: ReadingT) -> Array:
        """weights·θ′(rate): the worth of one more nat to each receiver."""
        if self.utility.linear:
            return self.weights_at(reading.x)
        return np.asarray(self.weights * self.utility.derivative(reading.rate))

    def safe_step(self, reading: ReadingT, tolerated: float) -> Array:
        """The share of a step that is safe for a method that treats θ′(rate) as a fixed weight.

        Such a step overshoots by the elasticity of θ′, which is 1 for the logarithm and 2 for the
        harmonic mean. A full step stands `tolerated` of it.
        """
        if self.utility.linear:
            return np.ones(len(self.nodes))
        rate = reading.rate
        bending = -self.utility.curvature(rate) / np.maximum(self.utility.derivative(rate), 1e-300)
        elasticity = (bending * rate).reshape(len(rate), -1).max(1)
        return np.asarray(1 / (1 + 3 * np.maximum(elasticity - tolerated, 0)))

    def proximal_unit(self, reading: ReadingT) -> Array:
        """Utility over power squared. At a low SNR the whole budget is worth less than a weight."""
        budget = np.maximum(self.limits.budget, 1e-50)
        weight = self.weights_at(reading.x).reshape(len(budget), -1).max(1)
        worth = np.minimum(weight, norm(self.gradient(reading)) * budget)
        return np.asarray(worth * (PAPER_BUDGET / budget) ** 2 + 1e-100)

    def project(self, x: Array) -> Array:
        return self.limits.project(x)

    def violation(self, x: Array) -> Array:
        return self.limits.violation(x)

    def linear_response(
        self, reading: ReadingT, gradient: Array, tau: Array, solver: Solver
    ) -> Array:
        if not tau.any():
            return self.limits.vertex(gradient)
        return self.project(reading.x + gradient / (self.PROXIMAL * per_row(tau, gradient)))

    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """The projected gradient step, as a share of the budget, free of units and weights."""
        budget = self.limits.budget
        size = norm(gradient) + norm(cost)
        step = per_row(budget / np.where(size > 0, size, 1), x)
        moved = self.project(x + step * (gradient - cost))
        return np.asarray(self.length(moved - x) / np.where(budget > 0, budget, 1))

    def response_gains(self, reading: ReadingT, cost: Array) -> tuple[Array, Array]:
        x, rate = reading.x, reading.rate
        best = self.best_response(reading, cost, accuracy=GAIN_ACCURACY)
        rise = self.utility.value(self.own_rates(reading, best)) - self.utility.value(rate)
        gain = dot(self.weights_at(x), rise) - dot(cost, best - x)
        return np.maximum(gain, 0), dot(self.marginal(reading), rate)
