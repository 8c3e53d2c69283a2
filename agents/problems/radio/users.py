"""What SISO and MIMO users have in common.

A batch is some users that are computed together, and is the first axis of every array. A reading
is what they make of a measurement. A user's utility is weight·θ(rate), with the rate in nats.

Strategies x are powers [batch, carrier] or covariances [batch, block, tx, tx]. A cost is shaped
like x, and is what a user pays per unit of it. `nodes` [batch] holds the users' numbers in the
network. `dot` and `norm` give one value for each user, and `per_row` shapes such values to
broadcast.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ....channels.radio.coupling import Coupling, DirectOnly, SparseChannels
from ....channels.radio.estimates import Estimator
from ....channels.radio.network import Outgoing
from ....channels.radio.variation import VaryingChannels
from ....channels.signaling.pilots import heard_cost
from ....channels.signaling.prices import Prices
from ....core.arrays import Array, Rows, dot, norm, per_row
from ....core.streams import Streams, Trials
from ...protocol import PricedLocal, ReadingT, Solver
from ..utilities import Utility

PAPER_BUDGET = 10.0  # This is the budget in the experiments of Yang et al., whose weights are 1.
GAIN_ACCURACY = 1e-5  # The responses behind an estimate of what is left to gain are this exact.
FAINT = 1e-9  # In a repeated start, a user that is off keeps this share of its uniform power.


class Limits(Protocol):
    """The feasible sets of a batch of users."""

    @property
    def budget(self) -> Array:
        """[batch]: the limit on each user's total power."""

    def take(self, rows: Rows) -> Self:
        """The sets of some of the users."""

    def extra_sets(self) -> Sequence[object]:
        """The row and the set of each user that has constraints beyond a budget and a mask."""

    def uniform(self) -> Array:
        """Feasible strategies that spread the power evenly."""

    def project(self, point: Array) -> Array:
        """The nearest feasible strategies."""

    def vertex(self, gradient: Array) -> Array:
        """The feasible strategies x that maximise ⟨gradient, x⟩."""

    def violation(self, x: Array, /) -> Array:
        """[batch]: the worst relative excess over a limit, or 0."""


class Known(NamedTuple):
    """All that one user knows, without the padding that makes the users of a batch alike.

    Attributes:
        power: Its power budget.
        weight: Its weight, or those of the terminals that it serves.
        x: Its strategy.
        direct: The channel to its own receiver.
        cross: Its outgoing channels, by receiver.
        interference: The noise plus interference at its own receiver.
    """

    power: float
    weight: Array | float
    x: Array
    direct: Array
    cross: SparseChannels | list[Array] | Array
    interference: Array


class KnownToAll(NamedTuple):
    """The fields of `Known` but for `cross`, each with a first axis for the batch."""

    power: Array
    weight: Array
    x: Array
    direct: Array
    interference: Array


@dataclass(frozen=True)
class RadioLocal(PricedLocal[ReadingT]):
    """What a batch of transmitters knows, each together with its own receivers.

    Attributes:
        PROXIMAL: The proximal term is PROXIMAL·τ/2·‖Δ‖², as in the papers.
        channel: Their outgoing channels. The direct power gains are already divided by `gap`.
        limits: Their feasible sets.
        noise: [batch, ...]. The noise powers or covariances at their own receivers.
        weights: [batch], or [batch, terminal] for MIMO.
        utility: The function θ of a rate.
        varying: The source of each round's channels, or None if they are fixed.
        seed: That of the run.
        trials: [batch]. The number of the trial that each user belongs to.
        users: The number of users in the whole network.
        gap: The SNR gap, linear.
        circuit_power: [batch], in watts, where the utility is the energy efficiency.
        estimator: The source of channel estimates, or None if they are exact.
        channel_round: The round of `channel`. It is kept only for the estimator.
    """

    PROXIMAL: ClassVar[int]

    channel: Coupling
    limits: Limits
    noise: Array
    weights: Array
    utility: Utility
    varying: VaryingChannels | None
    seed: int
    trials: Array
    users: int
    gap: float
    circuit_power: Array | None
    estimator: Estimator | None = field(default=None, kw_only=True)
    channel_round: int = field(default=0, kw_only=True)

    @abstractmethod
    def coupled(self, outgoing: Outgoing) -> Coupling:
        """The batch's outgoing channels, in the form that sums interference and prices."""

    @abstractmethod
    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        """One user's strategy with total power 1, concentrated on few carriers or directions."""

    @abstractmethod
    def own_rates(self, reading: ReadingT, x: Array) -> Array:
        """The rates that other strategies x would give against the measured interference."""

    @abstractmethod
    def known_to(self, row: int, reading: ReadingT) -> Known:
        """What the user in one row of the batch knows, for a method that a researcher wrote."""

    @property
    def are_alike(self) -> bool:
        """Whether all users of the network have arrays of the same shapes, with no padding."""
        return True

    @abstractmethod
    def known_to_all(self, reading: ReadingT) -> KnownToAll:
        """What `known_to` gives, for all rows at once. The users must be alike."""

    def cross_of_all(self) -> Array:
        """The `cross` of `known_to` as [batch, user, ...]. The users must be alike."""
        return self.channel.all_outgoing()

    def padded(self, row: int, x: Array) -> Array:
        """A batch of one, from one user's strategy in the shape that `known_to` gives it."""
        return x[None]

    def unpadded(self, row: int, x: Array) -> Array:
        """One user's strategy in the shape that `known_to` gives it, from a batch of one."""
        return np.asarray(x[0])

    @abstractmethod
    def spent(self, x: Array) -> Array:
        """[batch]: each user's total transmit power."""

    def streams_of(self, row: int) -> Streams:
        """The random streams of the trial of the user in this row."""
        return Streams(self.seed, int(self.trials[row]))

    def on_channels(self, channel: Coupling) -> Self:
        """The same users on these physical channels, to which the SNR gap is applied."""
        if self.gap != 1:
            holds_power_gains = channel.direct.ndim == 2  # Matrices hold amplitudes.
            loss = self.gap if holds_power_gains else self.gap**0.5
            channel = replace(channel, direct=channel.direct / loss)
        return replace(self, channel=channel)

    def at(self, round_: int) -> Self:
        """The same users on the channels of this round. On fixed channels it is `self`."""
        if self.varying is None:
            return self
        users = self if self.estimator is None else replace(self, channel_round=round_)
        return users.on_channels(self.coupled(self.varying.at(round_)))

    def estimated(self, direct: bool = True) -> Self:
        """The same users with this round's channel estimates, which the estimator caches.

        With `direct` false, only the cross channels are estimates. With exact estimates it is
        `self`.
        """
        estimator = self.estimator
        if estimator is None:
            return self
        if estimator.latest is None or estimator.latest[0] != self.channel_round:
            estimates = self.coupled(estimator.at(self.channel_round))
            estimator.latest = (self.channel_round, estimates)
        _, believed = estimator.latest
        if len(self.nodes) < len(believed.direct):  # These users were taken from a batch.
            believed = believed.take(estimator.rows_of(self.trials, self.nodes))
        if direct:
            return self.on_channels(believed)
        return replace(self, channel=replace(believed, direct=self.channel.direct))

    def without_cross_channels(self, direct: bool = True) -> Self:
        """The same users with only their direct channels, which are NaN without `direct`."""
        known = self.channel.direct
        if not direct:
            known = np.broadcast_to(np.nan, known.shape)
        return replace(self, channel=DirectOnly(known))

    def independent(self, index: int) -> Self:
        """The same users on draw number `index` of the channels that are kept for evaluation."""
        assert self.varying is not None
        return self.on_channels(self.coupled(self.varying.independent(index)))

    def usual_start(self, index: int) -> Array:
        """Start 0 is uniform power. Then each user is on alone, in a random order.

        All later starts have a random share of the users on, with random sparse strategies.
        """
        uniform = self.limits.uniform()
        if index == 0:
            return uniform
        is_on = self._on_at_start(index)
        x = uniform
        if index > self.users:
            shapes = [
                self._random_strategy(self.streams_of(row)("start", index, node), uniform[0])
                for row, node in enumerate(self.nodes.tolist())
            ]
            x = self.project(np.stack(shapes) * per_row(self.limits.budget, uniform))
        # The others stay faintly on: WMMSE cannot leave zero, and log(rate) is not defined there.
        x = np.where(per_row(is_on, x), x * (1 - FAINT), 0) + FAINT * uniform
        # A researcher's own set need not hold 0.
        if self.limits.extra_sets() and self.violation(x).max() > 1e-9:
            return self.project(x)
        return x

    def _on_at_start(self, index: int) -> Array:
        """[batch]: the users that transmit at a start other than the first."""
        numbers, places = np.unique(self.trials, return_inverse=True)
        trials = Trials(seed=self.seed, numbers=numbers)
        if index <= self.users:
            alone = [rng.permutation(self.users)[index - 1] for rng in trials("start order")]
            return np.asarray(self.nodes == np.array(alone)[places])
        is_on = [rng.random(self.users) < rng.uniform(0.2, 1) for rng in trials("start", index)]
        return np.asarray(np.array(is_on)[places, self.nodes])

    def over_the_air(self, cost: Array, noise: Array, prices: Prices) -> Array:
        """The costs [batch, ..., n, n] as measured from pilots in noise.

        Receivers send their prices as pilots, whose sum at a transmitter is its cost. `noise`
        [batch, ...] is the noise power there. The draw is fixed by the user and by when it last
        heard pilots.
        """
        assert prices.pilots is not None
        rngs = (
            self.streams_of(row)("pilot noise", node, *prices.last_heard(row))
            for row, node in enumerate(self.nodes.tolist())
        )
        return heard_cost(cost, noise, prices.pilots, rngs)

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    def weights_at(self, x: Array) -> Array:
        """The weights of the rates at the strategies x, shaped like `weights`.

        The energy efficiency is a sum rate whose weights fall with the power consumed.
        """
        if self.circuit_power is None:
            return self.weights
        return np.asarray(self.weights / per_row(self.spent(x) + self.circuit_power, self.weights))

    def power_cost(self, reading: ReadingT) -> Array:
        """[batch]: the energy efficiency that each user loses by consuming one more watt."""
        return np.asarray(reading.utility / (self.spent(reading.x) + self.circuit_power))

    @abstractmethod
    def with_power_cost(self, reading: ReadingT, cost: Array) -> Array:
        """`cost` plus `power_cost` on all power, if the utility is the energy efficiency."""

    def selfish_cost(self, reading: ReadingT) -> Array:
        """The cost of a user that pays no prices: 0, but for `power_cost`. It is shaped like x."""
        return self.with_power_cost(reading, np.zeros_like(reading.x))

    def marginal(self, reading: ReadingT) -> Array:
        """The worth weights·θ′(rate) of one more nat to each receiver, shaped like `weights`."""
        if self.utility.linear:
            return self.weights_at(reading.x)
        return np.asarray(self.weights * self.utility.derivative(reading.rate))

    def safe_step(self, reading: ReadingT, tolerated: float) -> Array:
        """The share of a step that is safe for a method that treats θ′(rate) as a fixed weight.

        Such a step overshoots by the elasticity of θ′, which is 1 for the logarithm and 2 for the
        harmonic mean. A full step stands `tolerated` of it.

        The result is [batch], and at most 1. The elasticity is −rate·θ″/θ′.
        """
        if self.utility.linear:
            return np.ones(len(self.nodes))
        rate = reading.rate
        slope = np.maximum(self.utility.derivative(rate), 1e-300)
        by_receiver = -self.utility.curvature(rate) / slope * rate
        elasticity = by_receiver.reshape(len(rate), -1).max(1)
        return np.asarray(1 / (1 + 3 * np.maximum(elasticity - tolerated, 0)))

    def proximal_unit(self, reading: ReadingT) -> Array:
        """[batch]: what the budget is worth over its square, relative to the paper's set-up.

        The worth is the user's weight, or less at a low SNR.

        The proximal weights τ of Yang et al. are multiplied by this, to suit any units.
        """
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
        """The feasible y that maximises ⟨gradient, y⟩ less the proximal term, shaped like x.

        That is a projected gradient step, or a vertex if `tau` [batch] is 0 for all. Neither needs
        the warm start in `solver`.
        """
        if not tau.any():
            return self.limits.vertex(gradient)
        return self.project(reading.x + gradient / (self.PROXIMAL * per_row(tau, gradient)))

    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """The projected gradient step, as a share of the budget, free of units and weights.

        The result is [batch], and is 0 at a stationary point. `gradient` is that of each user's own
        utility.
        """
        budget = self.limits.budget
        size = norm(gradient) + norm(cost)
        step = per_row(budget / np.where(size > 0, size, 1), x)
        moved = self.project(x + step * (gradient - cost))
        return np.asarray(self.length(moved - x) / np.where(budget > 0, budget, 1))

    def response_gains(self, reading: ReadingT, cost: Array) -> tuple[Array, Array]:
        """What each best response would gain net of the `cost`, and the size of each utility.

        Both are [batch], in units of the utility. The size is the marginal times the rate.
        """
        best = self.best_response(reading, cost, accuracy=GAIN_ACCURACY)
        best_rate = self.own_rates(reading, best)
        rise = self.utility.value(best_rate) - self.utility.value(reading.rate)
        gain = dot(self.weights_at(reading.x), rise) - dot(cost, best - reading.x)
        return np.maximum(gain, 0), dot(self.marginal(reading), reading.rate)
