"""Generalised water-filling: the MIMO response for τ = 0 under a budget.

Q = S V [w − 1/Λ]⁺ Vᴴ S, where S = (cost + μI)^(−½) and S·gain·S = V Λ Vᴴ. It holds for a gain
of any rank and a cost of any sign. All is worked in the cost's eigenvectors, where S is diagonal.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, adjoint, dot, per_row, sandwich
from ....core.small_matrices import are_many, eigh
from ...solvers.roots import decreasing_root
from ..utilities import Utility
from .limits import CovarianceLimits

TINY = 1e-150
TANGENT_REACH = 2e-5  # relative; the error is about its square
MANY_ANTENNAS = 8  # beyond so many, it pays to work in the receiver's few dimensions


class Gain:
    """Hᴴ R⁻¹ H for each block, [batch, block, tx, tx]."""

    def __init__(self, direct: Array, floor: Array, floor_inverse: Array) -> None:
        self.direct, self.interference, self.interference_inverse = direct, floor, floor_inverse

    @cached_property
    def matrix(self) -> Array:
        return sandwich(adjoint(self.direct), self.interference_inverse)

    @cached_property
    def factor(self) -> Array:
        """F [batch, block, rx, tx], with Fᴴ F the gain."""
        return np.linalg.solve(np.linalg.cholesky(self.interference), self.direct)


class Subproblem(NamedTuple):
    gain: Gain
    cost: Array  # Hermitian, [batch, block, tx, tx]
    weights: Array  # [batch, terminal]
    utility: Utility
    marginal: Array  # [batch, terminal]: weights·θ′ at the present rate
    tau: Array  # [batch]
    centre: Array


def _pair_sums(values: Array) -> Array:
    return np.asarray(values[..., :, None] + values[..., None, :])


class _Pouring(ABC):
    """The search for μ. `precoders` rests on the last call to `excess`."""

    total_gain: Array  # [batch, block]: the trace
    low: Array  # the least μ that is tried

    def __init__(self, task: Subproblem, limits: CovarianceLimits, costs: Array) -> None:
        self.task, self.limits, self.costs = task, limits, costs
        self.marginal = limits.layout.from_terminals(task.marginal)

    def _modes(self, matrices: Array) -> tuple[Array, Array, Array]:
        """Λ, V, and each block's weight w."""
        task, (modes, vectors) = self.task, eigh(matrices)
        modes = np.maximum(modes, np.maximum(1e-15 * modes[..., -1:], TINY))
        if task.utility.linear:
            return modes, vectors, self.marginal[..., None]
        own = modes.reshape(*task.weights.shape, -1)  # each terminal's, on all carriers
        weight = task.utility.matching_weight(
            task.weights, lambda w: np.log(np.maximum(w[..., None] * own, 1)).sum(2), task.marginal
        )
        return modes, vectors, self.limits.layout.from_terminals(weight)[..., None]

    def search(self, high: Array, warm: Array, tolerance: Array) -> tuple[Array, Array, Array]:
        """μ, the evaluations that it took, and the precoders."""
        secant = not self.task.utility.linear
        found = decreasing_root(self.excess, self.low, high, warm, tolerance, secant)
        return *found, self.precoders()

    @abstractmethod
    def excess(self, multiplier: Array) -> tuple[Array, Array]:
        """The power over the budget, and the slope for Newton's method on 1/(total water).

        That is exact while the cost is a multiple of I.
        """

    @abstractmethod
    def precoders(self) -> Array:
        """F with Q = F Fᴴ, so that Q is semidefinite whatever the rounding."""


class _AtTransmitter(_Pouring):
    def __init__(self, task: Subproblem, limits: CovarianceLimits, costs: Array, axes: Array):
        super().__init__(task, limits, costs)
        self.gain, self.remainder = sandwich(adjoint(axes), task.gain.matrix), 0 * limits.budget
        self.total_gain = np.einsum("itaa->it", self.gain).real

    def search(self, high: Array, warm: Array, tolerance: Array) -> tuple[Array, Array, Array]:
        if not (self.task.utility.linear and are_many(self.gain)):
            return super().search(high, warm, tolerance)
        from .compiled_water_filling import pour

        limits = np.array([self.low, high, warm, tolerance])
        weights, budget = self.marginal.astype(float, "C"), self.limits.budget.astype(float)
        return pour(self.gain, self.costs, weights, budget, limits, TANGENT_REACH)

    def excess(self, multiplier: Array) -> tuple[Array, Array]:
        budget, costs = self.limits.budget, self.costs
        root = (costs + multiplier[:, None, None]) ** -0.5
        modes, vectors, weight = self._modes(self.gain * (root[..., :, None] * root[..., None, :]))
        height = weight * modes - 1  # a mode is open where this is positive
        above, distance = np.maximum(height, 0), np.abs(height) + TINY
        self.levels, self.beams = above / modes, root[..., :, None] * vectors
        overlap = adjoint(self.beams) @ self.beams
        lengths = overlap.diagonal(0, 2, 3).real
        over = np.vecdot(self.levels, lengths).sum(1) - budget
        # Q = beams·levels·beamsᴴ falls with μ by beams·fall·beamsᴴ: by the Daleckii-Krein formula,
        # `overlap` times the divided differences of [w·λ − 1]⁺.
        above = above * weight
        self.fall = overlap * (_pair_sums(above) / _pair_sums(distance))
        slope = -dot(overlap, self.fall)
        # Close to the root, and with no mode about to open or close, that tangent saves another
        # eigendecomposition.
        close = (np.abs(over) < TANGENT_REACH * budget) & self.task.utility.linear
        if close.any():
            step = -over / slope
            relative = np.abs(step) / (costs.min((1, 2)) + multiplier)
            nearest_kink = distance.min((1, 2))
            close &= relative < np.minimum(TANGENT_REACH, nearest_kink / 100)
            close &= multiplier + step > self.low
            self.remainder = np.where(close, step, 0)
        water = np.vecdot(above / distance, lengths).sum(1)
        return over * ~close, slope * np.maximum(1 - over / water, 1e-3)

    def precoders(self) -> Array:
        """√levels, and a first-order term for the tangent."""
        roots, change = np.sqrt(self.levels), per_row(self.remainder, self.fall) * self.fall
        factor = roots[..., None] * np.eye(roots.shape[-1]) - change / (_pair_sums(roots) + TINY)
        return np.asarray(self.beams @ factor)


class _AtReceiver(_Pouring):
    """With gain = Fᴴ F, the modes are also those of F S² Fᴴ = U Λ Uᴴ, and S V = S² Fᴴ U Λ^(−½)."""

    def __init__(self, task: Subproblem, limits: CovarianceLimits, costs: Array, axes: Array):
        super().__init__(task, limits, costs)
        self.factor = task.gain.factor @ axes
        self.total_gain = (self.factor.real**2 + self.factor.imag**2).sum((2, 3))

    def excess(self, multiplier: Array) -> tuple[Array, Array]:
        squares = 1 / (self.costs + multiplier[:, None, None])[..., None]  # S²
        weighed = squares * adjoint(self.factor)
        modes, vectors, weight = self._modes(self.factor @ weighed)
        is_open = weight * modes > 1
        self.levels = is_open * (weight - 1 / modes)
        self.beams = weighed @ vectors / np.sqrt(modes)[..., None, :]
        overlap = adjoint(self.beams) @ self.beams
        lengths = overlap.diagonal(0, 2, 3).real
        over = np.vecdot(self.levels, lengths).sum(1) - self.limits.budget
        # As at the transmitter, but the modes without gain are there only as what the others leave.
        above, distance = self.levels * modes * weight, np.abs(weight * modes - 1) + TINY
        within = overlap.real**2 + overlap.imag**2
        rest = (squares * (self.beams.real**2 + self.beams.imag**2)).sum(2) - within.sum(3)
        slope = -dot(within, _pair_sums(above) / _pair_sums(distance))
        slope -= 2 * dot(self.levels, np.maximum(rest, 0))
        water = dot(is_open * weight, lengths)
        return over, slope * np.maximum(1 - over / water, 1e-3)

    def precoders(self) -> Array:
        return np.asarray(self.beams * np.sqrt(self.levels)[..., None, :])


def water_fill(
    task: Subproblem, limits: CovarianceLimits, warm: Array, accuracy: Array
) -> tuple[Array, Array, Array]:
    """Q, a warm start for next time, and the iterations taken."""
    budget, (receive, transmit) = limits.budget, task.gain.direct.shape[2:]
    costs, axes = eigh(task.cost * limits.served[:, :, None, None])
    shift = np.maximum(-costs.min((1, 2)), 0)  # μ is at least this, to keep cost + μI definite
    costs = costs + shift[:, None, None]
    narrow = transmit > max(MANY_ANTENNAS, 2 * receive)
    pouring = (_AtReceiver if narrow else _AtTransmitter)(task, limits, costs, axes)
    reach = (pouring.marginal * pouring.total_gain).max(1)  # no mode is active above it
    scale = pouring.marginal.sum(1) * (receive if narrow else transmit) / np.maximum(budget, TINY)
    pouring.low = low = (
        np.maximum(1e-11 * np.minimum(scale, reach), 1e-14 * costs.max((1, 2))) + TINY
    )
    warm = np.where(warm > 0, warm, np.minimum(reach, scale) / 4)
    high = np.maximum(reach, low) if task.utility.linear else np.full(len(budget), np.inf)
    tolerance = np.maximum(accuracy / 2, 1e-12) * budget
    multiplier, iterations, precoders = pouring.search(high, warm, tolerance)
    precoders = axes @ precoders
    x = precoders @ adjoint(precoders)
    # Power left over at μ > 0 belongs to a direction that carries nothing but has a negative cost.
    for row in ((multiplier <= low) & (shift > 1e3 * low)).nonzero()[0]:
        block = costs[row, :, 0].argmin()
        direction = axes[row, block, :, :1]
        left = max(budget[row] - np.einsum("taa->", x[row]).real, 0)
        x[row, block] += left * direction @ adjoint(direction)
    return limits.within_budget(x), multiplier, iterations
