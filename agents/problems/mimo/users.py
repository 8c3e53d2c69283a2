"""What a batch of MIMO users knows and computes.

A batch is some users that are computed together. A user has one block for each terminal that it
serves on each carrier, and its strategy is a transmit covariance Q for each block. So strategies
are [batch, block, tx, tx]. Users with fewer terminals or antennas than others are padded.

A terminal's utility is weight·θ(rate), and `marginal` is its slope in the rate. H is a direct
channel, and R the covariance of the noise plus interference. "Packed" Hermitian matrices are
written as real scalars, as messages and measurements are.

`channel.direct` is H, [batch, block, rx, tx]. `channel.spread` sums the interference that
covariances cause at other users' receivers, and `channel.gather` sums Hᴴ·price·H over those.
`sandwich(A, B)` is A B Aᴴ. A rate profile asks for rates in given proportions.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ....channels.radio.coupling import SparseChannels
from ....channels.radio.mimo_coupling import Matrices, couple_matrices
from ....channels.radio.network import Outgoing
from ....channels.signaling.prices import Prices
from ....core.arrays import (
    Array,
    adjoint,
    pack_hermitian,
    positive_part,
    sandwich,
    total_power,
    unpack_hermitian,
)
from ....core.small_matrices import eigvalsh, inverse_and_log_det
from ....core.state import stored
from ....core.streams import complex_normal
from ...protocol import Reading, Solver
from ..radio.users import Known, KnownToAll, RadioLocal
from .blocks import BlockLayout
from .limits import CovarianceLimits
from .response import respond
from .water_filling import Gain, Subproblem


class MimoReading(Reading):
    """The covariances at the receivers, [batch, block, rx, rx]. The rates are [batch, terminal].

    Attributes:
        interference: R, the covariance of the noise plus interference.
        total: R + H Q Hᴴ, the covariance of all that is received.
        interference_inverse: The inverse of `interference`.
        total_inverse: The inverse of `total`.
    """

    interference: Array = stored("floor")
    total: Array = stored("total")
    interference_inverse: Array = stored("floor_inverse")
    total_inverse: Array = stored("total_inverse")


@dataclass(frozen=True)
class Receivers:
    """The receivers of all users in the network, which everyone knows.

    Attributes:
        serves_cells: Whether the users are stations, whose arrays keep their axis of terminals.
        cell_sizes: The number of terminals of each station.
        antennas: [user, terminal]. The numbers of receive antennas, or None if all are equal.
        stations: [user]. In an uplink, the station that decodes each user.
    """

    serves_cells: bool = False
    cell_sizes: tuple[int, ...] = ()
    antennas: Array | None = None
    stations: Array | None = None

    def by_user(self, outgoing: Outgoing) -> Outgoing:
        """The channels, with an uplink's station repeated as the receiver of each of its users.

        Receiver i is then the one of user i. The channels of any other kind are returned as they
        are.
        """
        if self.stations is None:
            return outgoing
        receiver_axis = 2 if outgoing.is_stack else 1
        values = outgoing.values.take(self.stations, receiver_axis)
        return replace(outgoing, receivers=len(self.stations), values=values)


@dataclass(frozen=True)
class MimoLocal(RadioLocal[MimoReading]):
    """A batch of MIMO transmitters, each with its own receivers.

    Attributes:
        receivers: Whom each user of the network serves.
        noisy_measurements: Whether a measured covariance may fail to be semidefinite.
        profile: [batch, terminal], with mean 1. The rate profile, where that is the utility.
        starts_matched: Whether the first start is matched to the direct channels.
    """

    PROXIMAL = 2
    READING = MimoReading

    channel: Matrices
    limits: CovarianceLimits
    receivers: Receivers
    noisy_measurements: bool
    profile: Array | None
    starts_matched: bool = field(default=False, kw_only=True)

    @property
    def layout(self) -> BlockLayout:
        return self.limits.layout

    def coupled(self, outgoing: Outgoing) -> Matrices:
        """The `outgoing` channels, in the form that sums interference and prices over them."""
        return couple_matrices(
            self.receivers.by_user(outgoing),
            self.layout.terminals,
            self.receivers.serves_cells,
            bool(self.layout.carrier_axis),
        )

    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        """Covariances shaped as `like`, [block, tx, tx], of a random rank and total power 1."""
        blocks, antennas = like.shape[:2]
        rank = int(rng.integers(antennas)) + 1
        beams = complex_normal(rng, (blocks, antennas, rank))
        return np.asarray(beams @ adjoint(beams) / np.vdot(beams, beams).real)

    def along(self, beams: Array) -> Array:
        """Covariances with equal power on each nonzero column of `beams` [batch, block, tx, :]."""
        beams = beams / np.maximum(np.abs(beams).max(2, keepdims=True), 1e-300)
        lengths = np.linalg.norm(beams, axis=2, keepdims=True)
        beam_count = np.maximum(np.count_nonzero(lengths, axis=(1, 2, 3)), 1)
        beam_power = self.limits.budget / beam_count
        beams = beams / np.maximum(lengths, 1e-300)
        x = beam_power[:, None, None, None] * (beams @ adjoint(beams))
        return self.project(x) if self.limits.extra_sets() else np.asarray(x)

    def start(self, index: int) -> Array:
        """The first covariances of start number `index`. Only start 0 can be a matched one."""
        if index or not self.starts_matched:
            return super().start(index)
        return self.along(adjoint(self.estimated().channel.direct))

    def inner(self, a: Array, b: Array) -> Array:
        return self.limits.inner(a, b)

    def spent(self, x: Array) -> Array:
        return total_power(x)

    def emit(self, x: Array) -> Array:
        """The interference covariances that x causes, in parts that the caller adds up.

        The result is [part, user, scalars], with the matrices at each user's receivers packed.
        """
        radiated = self.layout.sum_terminals(x)
        parts = self.channel.spread(radiated if self.layout.carrier_axis else radiated[:, 0])
        return parts.reshape(len(parts), -1, self.noise[0].size)

    def _interference(self, x: Array, measured: Array, signal: Array) -> Array:
        """The measured interference, plus that from the user's other terminals, without noise.

        `signal` is H Q Hᴴ, for a subclass whose measurement includes it.
        """
        interference = unpack_hermitian(measured, self.noise.shape[-1])
        if self.layout.terminals > 1:
            interference = interference + sandwich(self.channel.direct, self.layout.of_others(x))
        return interference

    def sense(self, x: Array, measured: Array) -> MimoReading:
        """A terminal's rate is log det(R + H Q Hᴴ) − log det R, summed over the carriers.

        `measured` [batch, scalars] is the packed interference from other users, without the noise.
        Under a rate profile, a user's utility is the least rate/profile of its terminals.
        """
        signal = sandwich(self.channel.direct, x)
        from_others = self._interference(x, measured, signal)
        if self.noisy_measurements:
            from_others = positive_part(from_others)
        interference = self.noise + from_others
        both = np.array([interference, interference + signal])
        inverses, (without_signal, with_signal) = inverse_and_log_det(both)
        rate = self.layout.sum_carriers(np.maximum(with_signal - without_signal, 0))
        if self.profile is None:
            utility = (self.weights_at(x) * self.utility.value(rate)).sum(1)
        else:
            utility = np.where(self.limits.served, rate / self.profile, np.inf).min(1)
        return MimoReading(
            x=x,
            utility=utility,
            rate=rate,
            interference=interference,
            total=both[1],
            interference_inverse=inverses[0],
            total_inverse=inverses[1],
        )

    def _own_blocks(self, row: int, blocks: Array) -> Array:
        """One user's blocks [block, ...], with the axes that a researcher expects.

        Those are [(terminal,) (carrier,) ...]. Only a station has the first, without its padding.
        """
        terminals = self.layout.named(blocks[None])[0]
        if not self.receivers.serves_cells:
            return np.asarray(terminals[0])
        return np.asarray(terminals[: self.receivers.cell_sizes[self.nodes[row]]])

    def _receive_antennas(self, user: int) -> int:
        """The largest number of antennas at any of a user's receivers."""
        counts = self.receivers.antennas
        return int(self.noise.shape[-1] if counts is None else counts[user].max())

    def _cross_channels(self, row: int, transmit: int) -> SparseChannels | list[Array] | Array:
        """One user's outgoing channels from its `transmit` antennas, without padding.

        Where users may differ in size, they are a list with an entry for each user.
        """
        cross = self.channel.outgoing(row)
        receivers = self.receivers
        has_equal_antennas = receivers.antennas is None and self.limits.present is None
        if has_equal_antennas and not receivers.serves_cells:
            return cross
        table = cross.dense(self.users) if isinstance(cross, SparseChannels) else cross
        if receivers.serves_cells:
            cells = table.reshape(self.users, -1, *table.shape[1:])
            by_user = [cell[:size] for cell, size in zip(cells, receivers.cell_sizes, strict=True)]
        else:
            by_user = list(table)
        return [
            channel[..., : self._receive_antennas(user), :transmit]
            for user, channel in enumerate(by_user)
        ]

    def known_to(self, row: int, reading: MimoReading) -> Known:
        """What the user in one row knows. Under a rate profile, its shares stand for weights."""
        user = self.nodes[row]
        rx = self._receive_antennas(user)
        tx = int(self.limits.antennas_of(row).sum())
        weights = (self.weights if self.profile is None else self.profile)[row]
        cell_sizes = self.receivers.cell_sizes
        return Known(
            power=float(self.limits.budget[row]),
            weight=weights[: cell_sizes[user]] if cell_sizes else weights[0],
            x=self.unpadded(row, reading.x[row : row + 1]),
            direct=self._own_blocks(row, self.channel.direct[row])[..., :rx, :tx],
            cross=self._cross_channels(row, tx),
            interference=self._own_blocks(row, reading.interference[row])[..., :rx, :rx],
        )

    @property
    def are_alike(self) -> bool:
        has_equal_antennas = self.receivers.antennas is None and self.limits.present is None
        return has_equal_antennas and len(set(self.receivers.cell_sizes)) <= 1

    def known_to_all(self, reading: MimoReading) -> KnownToAll:
        """What `known_to` gives but for the cross channels, for all rows. Users must be alike."""
        terminals = slice(None) if self.receivers.serves_cells else 0
        weights = self.weights if self.profile is None else self.profile
        return KnownToAll(
            power=self.limits.budget,
            weight=weights[:, terminals],
            x=self.layout.named(reading.x)[:, terminals],
            direct=self.layout.named(self.channel.direct)[:, terminals],
            interference=self.layout.named(reading.interference)[:, terminals],
        )

    def cross_of_all(self) -> Array:
        """The cross channels [batch, user, (terminal,) (carrier,) rx, tx]. Users must be alike."""
        cross = self.channel.all_outgoing()
        if not self.receivers.serves_cells:
            return cross
        return cross.reshape(len(cross), self.users, -1, *cross.shape[2:])

    def padded(self, row: int, x: Array) -> Array:
        """One user's covariances x, padded with zeros to [1, block, tx, tx]."""
        served = self.limits.served[row]
        tx = x.shape[-1]
        table = np.zeros((1, len(served), self.limits.antennas, self.limits.antennas), complex)
        table[0, served, :tx, :tx] = x.reshape(-1, tx, tx)
        return table

    def unpadded(self, row: int, x: Array) -> Array:
        """One user's covariances as a researcher sees them, from x [1, block, tx, tx]."""
        tx = int(self.limits.antennas_of(row).sum())
        return self._own_blocks(row, x[0])[..., :tx, :tx]

    def own_rates(self, reading: MimoReading, x: Array) -> Array:
        """[batch, terminal]: the rates that x would give against the measured interference."""
        whitened = reading.interference_inverse @ sandwich(self.channel.direct, x)
        return self.layout.sum_carriers(np.linalg.slogdet(np.eye(whitened.shape[-1]) + whitened)[1])

    def through_direct(self, matrices: Array) -> Array:
        """Hᴴ·matrices·H over each block's own channel, from [..., rx, rx] to [..., tx, tx]."""
        return sandwich(adjoint(self.channel.direct), matrices)

    def times_marginal(self, reading: MimoReading, matrices: Array) -> Array:
        """Each block's matrix times the worth of a nat to its terminal."""
        marginal = self.layout.from_terminals(self.marginal(reading))
        return np.asarray(marginal[:, :, None, None] * matrices)

    def price_matrices(self, reading: MimoReading) -> Array:
        """The price weight·θ′·(R⁻¹ − (R + H Q Hᴴ)⁻¹) of each block, [batch, block, rx, rx]."""
        return self.times_marginal(reading, reading.interference_inverse - reading.total_inverse)

    def price(self, reading: MimoReading) -> Array:
        """[batch, scalars]: the packed `price_matrices`, which are each user's message."""
        return pack_hermitian(self.price_matrices(reading))

    def foreign_cost(self, prices: Prices) -> Array:
        """The sum Σ Hᴴ·price·H over the receivers of other users, [batch, carrier, tx, tx].

        If the prices came as pilots of finite power, the sum is estimated from them in noise.
        `prices.error` is any further noise on the sum.
        """
        cost = self.channel.gather(prices)
        if not self.layout.carrier_axis:
            cost = cost[:, None]
        if prices.pilots is not None and prices.pilots.price_per_watt:
            noise = np.einsum("itaa->ita", self.noise).real.mean(2)[:, : cost.shape[1]]
            cost = self.over_the_air(cost, noise, prices)
        if prices.error is not None:
            cost = cost + unpack_hermitian(prices.error, cost.shape[-1])
        return self.limits.confined(cost)

    def with_power_cost(self, reading: MimoReading, cost: Array) -> Array:
        """`cost` plus the price of a watt times I, where the utility is the energy efficiency."""
        if self.circuit_power is None:
            return cost
        on_power = self.power_cost(reading)[:, None, None, None] * np.eye(cost.shape[-1])
        return np.asarray(cost + self.limits.confined(on_power))

    def cost(self, reading: MimoReading, prices: Prices) -> Array:
        """A block pays other users' receivers, and its own user's other terminals.

        The result is shaped like x, and a block pays ⟨cost, Q⟩.
        """
        layout = self.layout
        cost = self.with_power_cost(reading, self.foreign_cost(prices))
        if layout.terminals == 1:
            return cost
        own = self.through_direct(self.price_matrices(reading))
        return np.asarray(layout.from_carriers(cost + layout.sum_terminals(own)) - own)

    def gradient(self, reading: MimoReading) -> Array:
        """The gradient of each terminal's own utility in its Q, shaped like x."""
        return self.times_marginal(reading, self.through_direct(reading.total_inverse))

    def natural_tau(self, reading: MimoReading) -> Array:
        """[batch]: half the largest curvature of the user's own utility."""
        squared_slopes = eigvalsh(self.through_direct(reading.total_inverse)) ** 2
        squared_slopes = squared_slopes.reshape(*self.weights.shape, -1)
        from_theta = self.weights * self.utility.curvature(reading.rate) * squared_slopes.sum(2)
        from_rate = self.marginal(reading) * squared_slopes.max(2)
        return np.asarray((from_rate - from_theta).max(1) / 2 + 1e-100)

    def _best_response(
        self, reading: MimoReading, cost: Array, tau: Array, accuracy: Array, solver: Solver
    ) -> Array:
        """The covariances that maximise weight·θ(rate) − ⟨cost, Q⟩ − τ‖Q − reading.x‖².

        `tau` and the relative `accuracy` are [batch]. The warm start in `solver` is updated.
        """
        gain = Gain(self.channel.direct, reading.interference, reading.interference_inverse)
        weights = self.weights_at(reading.x)
        marginal = self.marginal(reading)
        task = Subproblem(gain, cost, weights, self.utility, marginal, tau, reading.x)
        x, solver.multiplier, solver.iterations = respond(
            task, self.limits, solver.multiplier, accuracy
        )
        return x
