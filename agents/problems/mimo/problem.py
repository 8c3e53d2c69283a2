"""The MIMO interference channel, and the broadcast channel, where a user serves several terminals.

A strategy is [terminal, tx antenna, tx antenna] covariances; the interference channel has one.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ....channels.radio.mimo_coupling import Matrices, couple_matrices
from ....channels.radio.network import Outgoing
from ....channels.signaling.airtime import Antennas
from ....channels.signaling.prices import Prices
from ....core.arrays import (
    Array,
    adjoint,
    inverse_and_log_det,
    pack_hermitian,
    positive_part,
    sandwich,
    unpack_hermitian,
)
from ....core.errors import InputError
from ....core.state import stored
from ....core.streams import complex_normal
from ...protocol import AnyLocal, Can, Reading, Solver
from ..radio import Known, RadioData, RadioLocal, RadioProblem
from .limits import CovarianceLimits
from .response import Subproblem, respond


class MimoReading(Reading):
    """[batch, terminal, rx antenna, rx antenna]."""

    floor: Array = stored("floor")  # R: noise plus interference
    total: Array = stored("total")  # R + H Q Hᴴ
    floor_inverse: Array = stored("floor_inverse")
    total_inverse: Array = stored("total_inverse")


@dataclass(frozen=True)
class MimoLocal(RadioLocal[MimoReading]):
    PROXIMAL, READING = 2, MimoReading

    channel: Matrices
    limits: CovarianceLimits
    noisy_measurements: bool
    serves_cells: bool  # its users are stations, whose arrays keep their axis of terminals
    cell_sizes: tuple[int, ...]  # every station's terminals
    profile: Array | None  # [batch, terminal], mean 1: the rate profile, where that is the utility

    @property
    def terminals(self) -> int:
        return int(self.weights.shape[1])

    def _coupled(self, outgoing: Outgoing) -> Matrices:
        return couple_matrices(outgoing, self.terminals, self.serves_cells)

    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        beams = complex_normal(rng, (*like.shape[:2], int(rng.integers(like.shape[1])) + 1))
        return np.asarray(beams @ adjoint(beams) / np.vdot(beams, beams).real)

    def emit(self, x: Array) -> Array:
        parts = self.channel.spread(x.sum(1))
        return parts.reshape(len(parts), -1, self.terminals * self.noise.shape[-1] ** 2)

    def _interference(self, x: Array, measured: Array, wanted: Array) -> Array:
        interference = unpack_hermitian(measured, self.noise.shape[-1])
        if self.terminals > 1:
            others = x.sum(1, keepdims=True) - x
            interference = interference + sandwich(self.channel.direct, others)
        return interference

    def sense(self, x: Array, measured: Array) -> MimoReading:
        wanted = sandwich(self.channel.direct, x)
        interference = self._interference(x, measured, wanted)
        if self.noisy_measurements:
            interference = positive_part(interference)
        floor = self.noise + interference
        both = np.array([floor, floor + wanted])
        inverse, (without, with_signal) = inverse_and_log_det(both)
        rate = np.maximum(with_signal - without, 0)
        if self.profile is None:
            utility = (self.weights * self.utility.value(rate)).sum(1)
        else:
            utility = np.where(self.limits.served, rate / self.profile, np.inf).min(1)
        return MimoReading(
            x=x,
            utility=utility,
            rate=rate,
            floor=floor,
            total=both[1],
            floor_inverse=inverse[0],
            total_inverse=inverse[1],
        )

    def known_to(self, row: int, reading: MimoReading) -> Known:
        own = self.limits.served[row] if self.serves_cells else 0
        weights = self.weights if self.profile is None else self.profile
        x, direct, floor = (a[row][own] for a in (reading.x, self.channel.direct, reading.floor))
        cross, power = self.channel.outgoing(row), float(self.limits.budget[row])
        if self.serves_cells:
            assert isinstance(cross, np.ndarray)
            cells = cross.reshape(self.users, self.terminals, *cross.shape[1:])
            listed = [cell[:size] for cell, size in zip(cells, self.cell_sizes, strict=True)]
            return Known(power, weights[row][own], x, direct, listed, floor)
        return Known(power, weights[row][own], x, direct, cross, floor)

    def padded(self, row: int, x: Array) -> Array:
        table = np.zeros((1, self.terminals, *x.shape[-2:]), complex)
        table[0, self.limits.served[row]] = x
        return table

    def own_rates(self, reading: MimoReading, x: Array) -> Array:
        whitened = reading.floor_inverse @ sandwich(self.channel.direct, x)
        return np.asarray(np.linalg.slogdet(np.eye(whitened.shape[-1]) + whitened)[1])

    def through_direct(self, matrices: Array) -> Array:
        """Hᴴ·matrices·H over each terminal's own channel."""
        return sandwich(adjoint(self.channel.direct), matrices)

    def price_matrices(self, reading: MimoReading) -> Array:
        """weight·θ′·(R⁻¹ − (R + H Q Hᴴ)⁻¹) for each terminal."""
        lost = reading.floor_inverse - reading.total_inverse
        return np.asarray(self.marginal(reading)[:, :, None, None] * lost)

    def price(self, reading: MimoReading) -> Array:
        return pack_hermitian(self.price_matrices(reading))

    def foreign_cost(self, prices: Prices) -> Array:
        """What other cells charge, [batch, 1, tx, tx]."""
        cost = self.channel.gather(prices)[:, None]
        if prices.pilots is not None and prices.pilots.price_per_watt:
            noise = np.einsum("itaa->ita", self.noise).real.mean(2)[:, :1]
            cost = self.over_the_air(cost, noise, prices.pilots)
        if prices.error is None:
            return cost
        return np.asarray(cost + unpack_hermitian(prices.error, cost.shape[-1]))

    def cost(self, reading: MimoReading, prices: Prices) -> Array:
        cost = self.foreign_cost(prices)
        if self.terminals == 1:
            return cost
        own = self.through_direct(self.price_matrices(reading))
        return np.asarray(cost + own.sum(1, keepdims=True) - own)

    def gradient(self, reading: MimoReading) -> Array:
        slope = self.through_direct(reading.total_inverse)
        return np.asarray(self.marginal(reading)[:, :, None, None] * slope)

    def natural_tau(self, reading: MimoReading) -> Array:
        """Half the largest curvature of the user's own utility."""
        slopes = np.linalg.eigvalsh(self.through_direct(reading.total_inverse)) ** 2
        bending = self.weights * self.utility.curvature(reading.rate) * slopes.sum(2)
        return np.asarray((self.marginal(reading) * slopes.max(2) - bending).max(1) / 2 + 1e-100)

    def _best_response(
        self, reading: MimoReading, cost: Array, tau: Array, accuracy: Array, solver: Solver
    ) -> Array:
        gain = self.through_direct(reading.floor_inverse)
        marginal = self.marginal(reading)
        task = Subproblem(gain, cost, self.weights, self.utility, marginal, tau, reading.x)
        x, solver.multiplier, solver.iterations = respond(
            task, self.limits, solver.multiplier, accuracy
        )
        return x


class MimoProblem(RadioProblem[CovarianceLimits]):
    kind = "mimo"
    can = Can.RESPOND | Can.CHARGE | Can.RADIO | Can.COVARIANCES | Can.LIST_CHANNELS
    serves_cells = False
    profile: Array | None = None

    def __init__(self, data: RadioData[CovarianceLimits]) -> None:
        receive, transmit = data.network.channel_shape
        self.served, self.message_block = data.limits.served, receive
        super().__init__(data, self.served.sum(1) * receive**2, transmit**2)

    def _known_to(self, rows: slice) -> AnyLocal:
        outgoing, cells = self.network.outgoing(rows), self.serves_cells
        local = MimoLocal(
            channel=couple_matrices(outgoing, self.served.shape[1], cells),
            noisy_measurements=self.data.noisy_measurements,
            serves_cells=cells,
            cell_sizes=tuple(self.served.sum(1).tolist()) if cells else (),
            profile=None if self.profile is None else self.profile[rows],
            **self._common(rows),
        )
        return cast(AnyLocal, local)

    def antennas(self) -> Antennas:
        receive, transmit = self.network.channel_shape
        return Antennas(1, transmit, receive, self.served.sum(1))

    def measurement_floor(self) -> Array:
        return pack_hermitian(self.data.noise)

    def noise_per_gain(self) -> Array:
        noise = self.data.noise
        return np.asarray(np.einsum("itaa->it", noise).real.min(1) / noise.shape[-1])

    def solution(self, x: Array) -> dict[str, Array]:
        return super().solution(x[:, 0])

    def strategies(self, x: Array) -> Array:
        x = super().strategies(x)
        if np.abs(x - adjoint(x)).max() > 1e-9 * np.abs(x).max():
            raise InputError("method.start: is not Hermitian. Give covariances, not precoders.")
        return x[:, None]


class BroadcastProblem(MimoProblem):
    """Its network is padded so that station k serves receivers k·T to k·T + T − 1."""

    kind = "broadcast"
    serves_cells = True

    def __init__(self, data: RadioData[CovarianceLimits], places: Array) -> None:
        """`places` gives each terminal's place among the padded receivers."""
        super().__init__(data)
        self.places = places

    def rates(self, local: AnyLocal, reading: Reading) -> Array:
        return np.asarray(reading.rate.reshape(1, -1)[:, self.places])

    def rates_by_user(self, rates: Array) -> Array:
        return np.bincount(self.places // self.served.shape[1], rates)

    def solution(self, x: Array) -> dict[str, Array]:
        by_terminal = x.reshape(-1, 1, *x.shape[2:])[self.places]
        return super().solution(by_terminal) | {"cell": self.places // self.served.shape[1]}

    def strategies(self, x: Array) -> Array:
        by_terminal = super().strategies(x)[:, 0]
        padded = np.zeros((self.served.size, *by_terminal.shape[1:]), complex)
        padded[self.places] = by_terminal
        return padded.reshape(*self.served.shape, *padded.shape[1:])

    def stack_size(self) -> int:
        return 0
