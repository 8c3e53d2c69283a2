"""What a batch of MIMO users knows and computes. A strategy is [block, tx, tx] covariances."""

from dataclasses import dataclass, field

import numpy as np

from ....channels.radio.coupling import FewChannels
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
from ..radio.users import Known, RadioLocal
from .blocks import BlockLayout
from .limits import CovarianceLimits
from .response import respond
from .water_filling import Gain, Subproblem


class MimoReading(Reading):
    """[batch, block, rx antenna, rx antenna]. The rates are [batch, terminal]."""

    interference: Array = stored("floor")  # R: noise plus interference
    total: Array = stored("total")  # R + H Q Hᴴ
    interference_inverse: Array = stored("floor_inverse")
    total_inverse: Array = stored("total_inverse")


@dataclass(frozen=True)
class Receivers:
    """Whom all users serve, which everyone knows."""

    serves_cells: bool = False  # the users are stations, whose arrays keep their axis of terminals
    cell_sizes: tuple[int, ...] = ()  # every station's terminals
    antennas: Array | None = None  # [user, terminal], if some have fewer than the most
    stations: Array | None = None  # [user], in an uplink: the one that decodes it

    def by_user(self, outgoing: Outgoing) -> Outgoing:
        """In an uplink, a station is one receiver for each of its terminals."""
        if self.stations is None:
            return outgoing
        return Outgoing(outgoing.users, len(self.stations), outgoing.values[:, self.stations])


@dataclass(frozen=True)
class MimoLocal(RadioLocal[MimoReading]):
    PROXIMAL, READING = 2, MimoReading

    channel: Matrices
    limits: CovarianceLimits
    receivers: Receivers
    noisy_measurements: bool
    profile: Array | None  # [batch, terminal], mean 1: the rate profile, where that is the utility
    starts_matched: bool = field(default=False, kw_only=True)

    @property
    def layout(self) -> BlockLayout:
        return self.limits.layout

    def coupled(self, outgoing: Outgoing) -> Matrices:
        layout, cells = self.layout, self.receivers.serves_cells
        outgoing = self.receivers.by_user(outgoing)
        return couple_matrices(outgoing, layout.terminals, cells, bool(layout.carrier_axis))

    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        beams = complex_normal(rng, (*like.shape[:2], int(rng.integers(like.shape[1])) + 1))
        return np.asarray(beams @ adjoint(beams) / np.vdot(beams, beams).real)

    def along(self, beams: Array) -> Array:
        """Equal power on each column of `beams` [batch, block, tx, column] that is not zero."""
        beams = beams / np.maximum(np.abs(beams).max(2, keepdims=True), 1e-300)
        lengths = np.linalg.norm(beams, axis=2, keepdims=True)
        each = self.limits.budget / np.maximum(np.count_nonzero(lengths, axis=(1, 2, 3)), 1)
        beams = beams / np.maximum(lengths, 1e-300)
        x = each[:, None, None, None] * (beams @ adjoint(beams))
        return self.project(x) if self.limits.general() else np.asarray(x)

    def start(self, index: int) -> Array:
        if index or not self.starts_matched:
            return super().start(index)
        return self.along(adjoint(self.estimated().channel.direct))

    def inner(self, a: Array, b: Array) -> Array:
        return self.limits.inner(a, b)

    def spent(self, x: Array) -> Array:
        return total_power(x)

    def emit(self, x: Array) -> Array:
        radiated = self.layout.sum_terminals(x)
        parts = self.channel.spread(radiated if self.layout.carrier_axis else radiated[:, 0])
        return parts.reshape(len(parts), -1, self.noise[0].size)

    def _interference(self, x: Array, measured: Array, wanted: Array) -> Array:
        interference = unpack_hermitian(measured, self.noise.shape[-1])
        if self.layout.terminals > 1:
            interference = interference + sandwich(self.channel.direct, self.layout.of_others(x))
        return interference

    def sense(self, x: Array, measured: Array) -> MimoReading:
        wanted = sandwich(self.channel.direct, x)
        interference = self._interference(x, measured, wanted)
        if self.noisy_measurements:
            interference = positive_part(interference)
        floor = self.noise + interference
        both = np.array([floor, floor + wanted])
        inverse, (without, with_signal) = inverse_and_log_det(both)
        rate = self.layout.sum_carriers(np.maximum(with_signal - without, 0))
        if self.profile is None:
            utility = (self.weights_at(x) * self.utility.value(rate)).sum(1)
        else:
            utility = np.where(self.limits.served, rate / self.profile, np.inf).min(1)
        return MimoReading(
            x=x,
            utility=utility,
            rate=rate,
            interference=floor,
            total=both[1],
            interference_inverse=inverse[0],
            total_inverse=inverse[1],
        )

    def _own(self, row: int, blocks: Array) -> Array:
        """One user's blocks [block, ...], with the axes that a researcher expects."""
        terminals = self.layout.named(blocks[None])[0]
        if not self.receivers.serves_cells:
            return np.asarray(terminals[0])
        return np.asarray(terminals[: self.receivers.cell_sizes[self.nodes[row]]])

    def _receive_antennas(self, user: int) -> int:
        counts = self.receivers.antennas
        return int(self.noise.shape[-1] if counts is None else counts[user].max())

    def _cross(self, row: int, transmit: int) -> FewChannels | list[Array] | Array:
        cross, receivers = self.channel.outgoing(row), self.receivers
        if (
            not receivers.serves_cells
            and receivers.antennas is None
            and self.limits.present is None
        ):
            return cross
        table = cross.dense(self.users) if isinstance(cross, FewChannels) else cross
        if receivers.serves_cells:
            cells = table.reshape(self.users, -1, *table.shape[1:])
            listed = [cell[:size] for cell, size in zip(cells, receivers.cell_sizes, strict=True)]
        else:
            listed = list(table)
        return [one[..., : self._receive_antennas(j), :transmit] for j, one in enumerate(listed)]

    def known_to(self, row: int, reading: MimoReading) -> Known:
        rx, tx = self._receive_antennas(self.nodes[row]), int(self.limits.antennas_of(row).sum())
        weights = (self.weights if self.profile is None else self.profile)[row]
        cells = self.receivers.cell_sizes
        return Known(
            float(self.limits.budget[row]),
            weights[: cells[self.nodes[row]]] if cells else weights[0],
            self.unpadded(row, reading.x[row : row + 1]),
            self._own(row, self.channel.direct[row])[..., :rx, :tx],
            self._cross(row, tx),
            self._own(row, reading.interference[row])[..., :rx, :rx],
        )

    def padded(self, row: int, x: Array) -> Array:
        served, size, own = self.limits.served[row], self.limits.antennas, x.shape[-1]
        table = np.zeros((1, len(served), size, size), complex)
        table[0, served, :own, :own] = x.reshape(-1, own, own)
        return table

    def unpadded(self, row: int, x: Array) -> Array:
        own = int(self.limits.antennas_of(row).sum())
        return self._own(row, x[0])[..., :own, :own]

    def own_rates(self, reading: MimoReading, x: Array) -> Array:
        whitened = reading.interference_inverse @ sandwich(self.channel.direct, x)
        return self.layout.sum_carriers(np.linalg.slogdet(np.eye(whitened.shape[-1]) + whitened)[1])

    def through_direct(self, matrices: Array) -> Array:
        """Hᴴ·matrices·H over each block's own channel."""
        return sandwich(adjoint(self.channel.direct), matrices)

    def times_marginal(self, reading: MimoReading, matrices: Array) -> Array:
        """Each block's matrix times the worth of a nat to its terminal."""
        marginal = self.layout.from_terminals(self.marginal(reading))
        return np.asarray(marginal[:, :, None, None] * matrices)

    def price_matrices(self, reading: MimoReading) -> Array:
        """weight·θ′·(R⁻¹ − (R + H Q Hᴴ)⁻¹) for each block."""
        return self.times_marginal(reading, reading.interference_inverse - reading.total_inverse)

    def price(self, reading: MimoReading) -> Array:
        return pack_hermitian(self.price_matrices(reading))

    def foreign_cost(self, prices: Prices) -> Array:
        """What other cells charge, [batch, carrier, tx, tx]."""
        cost = self.channel.gather(prices)
        cost = cost if self.layout.carrier_axis else cost[:, None]
        if prices.pilots is not None and prices.pilots.price_per_watt:
            noise = np.einsum("itaa->ita", self.noise).real.mean(2)[:, : cost.shape[1]]
            cost = self.over_the_air(cost, noise, prices)
        if prices.error is not None:
            cost = cost + unpack_hermitian(prices.error, cost.shape[-1])
        return self.limits.confined(cost)

    def with_power_cost(self, reading: MimoReading, cost: Array) -> Array:
        if self.circuit_power is None:
            return cost
        each = self.power_cost(reading)[:, None, None, None] * np.eye(cost.shape[-1])
        return np.asarray(cost + self.limits.confined(each))

    def cost(self, reading: MimoReading, prices: Prices) -> Array:
        layout, cost = self.layout, self.with_power_cost(reading, self.foreign_cost(prices))
        if layout.terminals == 1:
            return cost
        own = self.through_direct(self.price_matrices(reading))
        return np.asarray(layout.from_carriers(cost + layout.sum_terminals(own)) - own)

    def gradient(self, reading: MimoReading) -> Array:
        return self.times_marginal(reading, self.through_direct(reading.total_inverse))

    def natural_tau(self, reading: MimoReading) -> Array:
        """Half the largest curvature of the user's own utility."""
        slopes = eigvalsh(self.through_direct(reading.total_inverse)) ** 2
        slopes = slopes.reshape(*self.weights.shape, -1)
        bending = self.weights * self.utility.curvature(reading.rate) * slopes.sum(2)
        return np.asarray((self.marginal(reading) * slopes.max(2) - bending).max(1) / 2 + 1e-100)

    def _best_response(
        self, reading: MimoReading, cost: Array, tau: Array, accuracy: Array, solver: Solver
    ) -> Array:
        gain, weights = (
            Gain(self.channel.direct, reading.interference, reading.interference_inverse),
            self.weights_at(reading.x),
        )
        marginal = self.marginal(reading)
        task = Subproblem(gain, cost, weights, self.utility, marginal, tau, reading.x)
        x, solver.multiplier, solver.iterations = respond(
            task, self.limits, solver.multiplier, accuracy
        )
        return x
