"""The MIMO interference channel, and the broadcast channel, where a user serves several terminals.

A strategy is [terminal, tx antenna, tx antenna] covariances; the interference channel has one.
"""

from dataclasses import dataclass

import numpy as np

from ....channels.radio.mimo_coupling import Matrices, couple_matrices
from ....channels.radio.network import Share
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
from ....core.streams import complex_normal
from ...protocol import State
from ..radio import RadioData, RadioLocal, RadioProblem
from .limits import CovarianceLimits
from .response import Subproblem, respond


@dataclass(frozen=True)
class MimoLocal(RadioLocal):
    PROXIMAL = 2

    channel: Matrices
    limits: CovarianceLimits
    noisy_measurements: bool
    apart: bool
    shares: Array | None  # [batch, terminal], mean 1: the rate profile, where that is the utility

    @property
    def terminals(self) -> int:
        return int(self.weights.shape[1])

    def _coupled(self, share: Share) -> Matrices:
        return couple_matrices(share, self.terminals, self.apart)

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

    def sense(self, x: Array, measured: Array) -> State:
        wanted = sandwich(self.channel.direct, x)
        interference = self._interference(x, measured, wanted)
        if self.noisy_measurements:
            interference = positive_part(interference)
        floor = self.noise + interference
        both = np.array([floor, floor + wanted])
        inverse, (without, with_signal) = inverse_and_log_det(both)
        rate = np.maximum(with_signal - without, 0)
        if self.shares is None:
            utility = (self.weights * self.utility.value(rate)).sum(1)
        else:
            utility = np.where(self.limits.served, rate / self.shares, np.inf).min(1)
        return {
            "floor": floor,  # R: noise plus interference
            "total": both[1],  # R + H Q Hᴴ
            "floor_inverse": inverse[0],
            "total_inverse": inverse[1],
            "rate": rate,
            "utility": utility,
        }

    def own_rates(self, state: State, x: Array) -> Array:
        whitened = state["floor_inverse"] @ sandwich(self.channel.direct, x)
        return np.asarray(np.linalg.slogdet(np.eye(whitened.shape[-1]) + whitened)[1])

    def through_direct(self, matrices: Array) -> Array:
        """Hᴴ·matrices·H over each terminal's own channel."""
        return sandwich(adjoint(self.channel.direct), matrices)

    def quotes(self, state: State) -> Array:
        """weight·θ′·(R⁻¹ − (R + H Q Hᴴ)⁻¹) for each terminal."""
        lost = state["floor_inverse"] - state["total_inverse"]
        return np.asarray(self.marginal(state)[:, :, None, None] * lost)

    def price(self, state: State) -> Array:
        return pack_hermitian(self.quotes(state))

    def foreign_cost(self, prices: Prices) -> Array:
        """What other cells charge, [batch, 1, tx, tx]."""
        cost = self.channel.gather(prices)[:, None]
        if prices.error is None:
            return cost
        return np.asarray(cost + unpack_hermitian(prices.error, cost.shape[-1]))

    def cost(self, state: State, prices: Prices) -> Array:
        cost = self.foreign_cost(prices)
        if self.terminals == 1:
            return cost
        own = self.through_direct(self.quotes(state))
        return np.asarray(cost + own.sum(1, keepdims=True) - own)

    def gradient(self, state: State) -> Array:
        slope = self.through_direct(state["total_inverse"])
        return np.asarray(self.marginal(state)[:, :, None, None] * slope)

    def natural_tau(self, state: State) -> Array:
        """Half the largest curvature of the user's own utility."""
        slopes = np.linalg.eigvalsh(self.through_direct(state["total_inverse"])) ** 2
        bending = self.weights * self.utility.curvature(state["rate"]) * slopes.sum(2)
        return np.asarray((self.marginal(state) * slopes.max(2) - bending).max(1) / 2 + 1e-100)

    def best_response(self, state: State, cost: Array, tau: Array, accuracy: Array) -> Array:
        gain = self.through_direct(state["floor_inverse"])
        marginal = self.marginal(state)
        task = Subproblem(gain, cost, self.weights, self.utility, marginal, tau, state["x"])
        x, state["multiplier"], state["inner"] = respond(
            task, self.limits, state["multiplier"], accuracy
        )
        return x


class MimoProblem(RadioProblem):
    kind = "mimo"

    def __init__(self, data: RadioData) -> None:
        receive, transmit = data.network.channel_shape
        self.served: Array = data.limits.served
        self.shares: Array | None = None
        super().__init__(data, self.served.sum(1) * receive**2, transmit**2)

    def share(self, rows: slice) -> MimoLocal:
        apart = self.kind == "broadcast"
        return MimoLocal(
            channel=couple_matrices(self.network.share(rows), self.served.shape[1], apart),
            noisy_measurements=self.data.noisy_measurements,
            apart=apart,
            shares=None if self.shares is None else self.shares[rows],
            **self._known_to(rows),
        )

    def noise_per_gain(self) -> Array:
        noise = self.data.noise
        return np.asarray(np.einsum("itaa->it", noise).real.min(1) / noise.shape[-1])

    def solution(self, x: Array) -> dict[str, Array]:
        return super().solution(x[:, 0])


class BroadcastProblem(MimoProblem):
    """Its network is padded so that station k serves receivers k·T to k·T + T − 1."""

    kind = "broadcast"

    def __init__(self, data: RadioData, slots: Array, shares: Array | None) -> None:
        """`slots` gives each terminal's place among the padded receivers."""
        super().__init__(data)
        self.slots, self.shares = slots, shares
        if shares is not None:  # they have mean 1
            self.mean_weight = 1.0

    @property
    def family(self) -> str:
        return "broadcast" if self.shares is None else "rate profile"

    def combine(self, utilities: Array) -> float:
        if self.shares is None or not len(utilities):
            return super().combine(utilities)
        return float(utilities.min())

    def rates(self, local: MimoLocal, state: State) -> Array:
        return np.asarray(state["rate"].ravel()[self.slots])

    def rates_by_user(self, rates: Array) -> Array:
        return np.bincount(self.slots // self.served.shape[1], rates)

    def solution(self, x: Array) -> dict[str, Array]:
        by_terminal = x.reshape(-1, 1, *x.shape[2:])[self.slots]
        return super().solution(by_terminal) | {"cell": self.slots // self.served.shape[1]}
