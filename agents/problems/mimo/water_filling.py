"""Generalised water-filling: the MIMO best response for τ = 0 under a budget.

Q = S V [w − 1/Λ]⁺ Vᴴ S, where S = (cost + μI)^(−½) and S·gain·S = V Λ Vᴴ. Here w is the weight of
the rate, and μ is the budget's multiplier, for which we search. We call Λ the modes, the columns of
S V the beams, and [w − 1/Λ]⁺ their levels. A mode is open if its level is above 0.

It holds for a gain of any rank and a cost of any sign. All is worked in the cost's eigenvectors,
where S is diagonal. A batch is some users that are solved together, and a user has one block for
each terminal that it serves on each carrier.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, adjoint, dot, per_row, sandwich
from ....core.small_matrices import eigh, suit_a_kernel
from ...solvers.roots import decreasing_root
from ..utilities import Utility
from .limits import CovarianceLimits

TINY = 1e-150
# A relative change of μ up to this size is made along the tangent. The error is about its square.
TANGENT_REACH = 2e-5
MANY_ANTENNAS = 8  # Beyond so many, it pays to work in the receiver's few dimensions.


class Gain:
    """The gain Hᴴ R⁻¹ H of each block, where R is the noise plus interference."""

    def __init__(self, direct: Array, interference: Array, interference_inverse: Array) -> None:
        """`direct` is H, [batch, block, rx, tx]. R and R⁻¹ are [batch, block, rx, rx]."""
        self.direct = direct
        self.interference = interference
        self.interference_inverse = interference_inverse

    @cached_property
    def matrix(self) -> Array:
        """The gain itself, [batch, block, tx, tx]."""
        return sandwich(adjoint(self.direct), self.interference_inverse)

    @cached_property
    def factor(self) -> Array:
        """F [batch, block, rx, tx], with Fᴴ F the gain."""
        return np.linalg.solve(np.linalg.cholesky(self.interference), self.direct)


class Subproblem(NamedTuple):
    """Maximise Σ weights·θ(rate) − ⟨cost, Q⟩ − τ‖Q − centre‖², for each user of a batch.

    Attributes:
        gain: A block adds log det(I + gain·Q) to the rate of its terminal.
        cost: [batch, block, tx, tx], Hermitian.
        weights: [batch, terminal].
        utility: The function θ.
        marginal: [batch, terminal]. It is weights·θ′ at the present rate.
        tau: [batch]. The proximal weight.
        centre: [batch, block, tx, tx]. The present covariances.
    """

    gain: Gain
    cost: Array
    weights: Array
    utility: Utility
    marginal: Array
    tau: Array
    centre: Array


def pair_sums(values: Array) -> Array:
    """The matrices whose entry (i, j) is values[i] + values[j]."""
    return np.asarray(values[..., :, None] + values[..., None, :])


class _MultiplierSearch(ABC):
    """The search for the μ at which the budget is met.

    Attributes:
        costs: [batch, block, tx]. The cost's eigenvalues, shifted so that none is negative.
        marginal: [batch, block]. It is weights·θ′ at the present rate.
        total_gain: [batch, block]. The trace of the gain.
        low: [batch]. The least μ that is tried. It must be set before `search`.
    """

    total_gain: Array
    low: Array

    def __init__(self, task: Subproblem, limits: CovarianceLimits, costs: Array) -> None:
        """Prepare the search for μ, the price of each user's budget in `limits`.

        `task` is the batch's subproblem, and `costs` [batch, block, tx] has the eigenvalues of its
        cost. `marginal` repeats each terminal's marginal utility for its blocks.
        """
        self.task = task
        self.limits = limits
        self.costs = costs
        self.marginal = limits.layout.from_terminals(task.marginal)

    def _modes(self, matrices: Array) -> tuple[Array, Array, Array]:
        """The matrices' eigenvalues Λ and eigenvectors, and the weight w [batch, block, 1].

        Λ is kept above 0. Under a nonlinear θ, w is the linear weight on the rate that gives the
        same response.
        """
        task = self.task
        modes, vectors = eigh(matrices)
        modes = np.maximum(modes, np.maximum(1e-15 * modes[..., -1:], TINY))
        if task.utility.linear:
            return modes, vectors, self.marginal[..., None]
        by_terminal = modes.reshape(*task.weights.shape, -1)

        def rate_at(weight: Array) -> Array:
            return np.asarray(np.log(np.maximum(weight[..., None] * by_terminal, 1)).sum(2))

        weight = task.utility.matching_weight(task.weights, rate_at, task.marginal)
        return modes, vectors, self.limits.layout.from_terminals(weight)[..., None]

    def search(self, high: Array, warm: Array, tolerance: Array) -> tuple[Array, Array, Array]:
        """Find the μ between `self.low` and `high` that meets the budget within `tolerance`.

        Where the budget is slack even at `self.low`, μ is `self.low` and power is left over. The
        search starts from `warm`, and all arguments are [batch]. It returns μ, the evaluations that
        it took, and the precoders.
        """
        secant = not self.task.utility.linear
        multiplier, evaluations = decreasing_root(
            self.excess, self.low, high, warm, tolerance, secant
        )
        return multiplier, evaluations, self.precoders()

    @abstractmethod
    def excess(self, multiplier: Array) -> tuple[Array, Array]:
        """The power over the budget, and the slope for Newton's method on 1/(total water).

        That is exact while the cost is a multiple of I.
        """

    @abstractmethod
    def precoders(self) -> Array:
        """The F with Q = F Fᴴ at the μ of the last call to `excess`, in the cost's eigenvectors.

        A Q that is made so is semidefinite whatever the rounding.
        """


class _AtTransmitter(_MultiplierSearch):
    """The search in tx × tx matrices. `compiled_water_filling.py` takes the same steps."""

    def __init__(self, task: Subproblem, limits: CovarianceLimits, costs: Array, axes: Array):
        """`axes` are the cost's eigenvectors.

        `costs` [batch, block, tx] are its eigenvalues. `gain` is Hᴴ R⁻¹ H in those axes, and
        `total_gain` [batch, block] is its trace.
        """
        super().__init__(task, limits, costs)
        self.gain = sandwich(adjoint(axes), task.gain.matrix)
        self.total_gain = np.einsum("itaa->it", self.gain).real
        self.tangent_step = 0 * limits.budget  # `precoders` makes this last change of μ.

    def search(self, high: Array, warm: Array, tolerance: Array) -> tuple[Array, Array, Array]:
        """The same search, by a compiled kernel if θ is linear and the matrices suit one."""
        if not (self.task.utility.linear and suit_a_kernel(self.gain)):
            return super().search(high, warm, tolerance)
        from .compiled_water_filling import search_multiplier

        bracket = np.array([self.low, high, warm, tolerance])
        weights = self.marginal.astype(float, "C")
        budget = self.limits.budget.astype(float)
        return search_multiplier(self.gain, self.costs, weights, budget, bracket, TANGENT_REACH)

    def excess(self, multiplier: Array) -> tuple[Array, Array]:
        """The power over the budget at μ = `multiplier`, and Newton's slope, all [batch].

        It keeps the `levels` and the `beams` for `precoders`. It reports no excess for a user whose
        last step can be made along the tangent.
        """
        budget = self.limits.budget
        root = (self.costs + multiplier[:, None, None]) ** -0.5  # This is the diagonal of S.
        modes, vectors, weight = self._modes(self.gain * (root[..., :, None] * root[..., None, :]))
        height = weight * modes - 1  # A mode is open where this is positive.
        above = np.maximum(height, 0)
        to_kink = np.abs(height) + TINY
        self.levels = above / modes
        self.beams = root[..., :, None] * vectors
        overlap = adjoint(self.beams) @ self.beams
        lengths = overlap.diagonal(0, 2, 3).real
        over = np.vecdot(self.levels, lengths).sum(1) - budget

        # Q = beams·levels·beamsᴴ falls with μ by beams·fall·beamsᴴ. By the Daleckii-Krein formula,
        # `fall` is `overlap` times the divided differences of [w·λ − 1]⁺.
        above = above * weight
        self.fall = overlap * (pair_sums(above) / pair_sums(to_kink))
        slope = -dot(overlap, self.fall)

        # Close to the root, and with no mode about to open or close, that tangent saves another
        # eigendecomposition.
        is_close = (np.abs(over) < TANGENT_REACH * budget) & self.task.utility.linear
        if is_close.any():
            step = -over / slope
            relative_step = np.abs(step) / (self.costs.min((1, 2)) + multiplier)
            nearest_kink = to_kink.min((1, 2))
            is_close &= relative_step < np.minimum(TANGENT_REACH, nearest_kink / 100)
            is_close &= multiplier + step > self.low
            self.tangent_step = np.where(is_close, step, 0)
        water = np.vecdot(above / to_kink, lengths).sum(1)
        return over * ~is_close, slope * np.maximum(1 - over / water, 1e-3)

    def precoders(self) -> Array:
        """The beams times √levels, with a first-order term for the step along the tangent."""
        roots = np.sqrt(self.levels)
        change = per_row(self.tangent_step, self.fall) * self.fall
        factor = roots[..., None] * np.eye(roots.shape[-1]) - change / (pair_sums(roots) + TINY)
        return np.asarray(self.beams @ factor)


class _AtReceiver(_MultiplierSearch):
    """The search in rx × rx matrices, for a transmitter with many more antennas than that.

    With gain = Fᴴ F, the modes are also those of F S² Fᴴ = U Λ Uᴴ, and S V = S² Fᴴ U Λ^(−½).
    """

    def __init__(self, task: Subproblem, limits: CovarianceLimits, costs: Array, axes: Array):
        """`axes` are the cost's eigenvectors, in which the factor F is kept.

        `costs` [batch, block, tx] are its eigenvalues. `total_gain` [batch, block] is ‖F‖².
        """
        super().__init__(task, limits, costs)
        self.factor = task.gain.factor @ axes
        self.total_gain = (self.factor.real**2 + self.factor.imag**2).sum((2, 3))

    def excess(self, multiplier: Array) -> tuple[Array, Array]:
        """The power over the budget at μ = `multiplier`, and Newton's slope, all [batch].

        It keeps the `levels` and the `beams` at this μ, one for each receive antenna.
        """
        squares = 1 / (self.costs + multiplier[:, None, None])[..., None]  # This is S².
        weighed = squares * adjoint(self.factor)
        modes, vectors, weight = self._modes(self.factor @ weighed)
        is_open = weight * modes > 1
        self.levels = is_open * (weight - 1 / modes)
        self.beams = weighed @ vectors / np.sqrt(modes)[..., None, :]
        overlap = adjoint(self.beams) @ self.beams
        lengths = overlap.diagonal(0, 2, 3).real
        over = np.vecdot(self.levels, lengths).sum(1) - self.limits.budget

        # The slope is that of `_AtTransmitter`. The modes without gain are not computed here, so
        # their overlap with a beam is the `rest` that the other modes leave.
        above = self.levels * modes * weight
        to_kink = np.abs(weight * modes - 1) + TINY
        within = overlap.real**2 + overlap.imag**2
        rest = (squares * (self.beams.real**2 + self.beams.imag**2)).sum(2) - within.sum(3)
        slope = -dot(within, pair_sums(above) / pair_sums(to_kink))
        slope -= 2 * dot(self.levels, np.maximum(rest, 0))
        water = dot(is_open * weight, lengths)
        return over, slope * np.maximum(1 - over / water, 1e-3)

    def precoders(self) -> Array:
        return np.asarray(self.beams * np.sqrt(self.levels)[..., None, :])


def water_fill(
    task: Subproblem, limits: CovarianceLimits, warm: Array, accuracy: Array
) -> tuple[Array, Array, Array]:
    """Solve `task` under the budgets alone, as if its τ were 0.

    Args:
        task: The objective of each user.
        limits: Their budgets, and which blocks and antennas they have.
        warm: [batch]. The multipliers that the last call returned, or 0.
        accuracy: [batch]. The share of the budget by which the power may be off.

    Returns:
        Q [batch, block, tx, tx], the multipliers for the next warm start, and the iterations taken.
    """
    budget = limits.budget
    receive, transmit = task.gain.direct.shape[2:]
    costs, axes = eigh(task.cost * limits.served[:, :, None, None])
    # The true μ is at least `shift`, to keep cost + μI definite. The search is for the rest of it.
    shift = np.maximum(-costs.min((1, 2)), 0)
    costs = costs + shift[:, None, None]

    search: _MultiplierSearch
    if transmit > max(MANY_ANTENNAS, 2 * receive):
        search = _AtReceiver(task, limits, costs, axes)
        mode_count = receive
    else:
        search = _AtTransmitter(task, limits, costs, axes)
        mode_count = transmit

    ceiling = (search.marginal * search.total_gain).max(1)  # No mode is open at a higher μ.
    typical = search.marginal.sum(1) * mode_count / np.maximum(budget, TINY)
    low = np.maximum(1e-11 * np.minimum(typical, ceiling), 1e-14 * costs.max((1, 2))) + TINY
    high = np.maximum(ceiling, low) if task.utility.linear else np.full(len(budget), np.inf)
    warm = np.where(warm > 0, warm, np.minimum(ceiling, typical) / 4)
    tolerance = np.maximum(accuracy / 2, 1e-12) * budget
    search.low = low
    multiplier, iterations, precoders = search.search(high, warm, tolerance)
    precoders = axes @ precoders
    x = precoders @ adjoint(precoders)

    # Power left over at μ > 0 belongs to a direction that carries nothing but has a negative cost.
    for row in ((multiplier <= low) & (shift > 1e3 * low)).nonzero()[0]:
        block = costs[row, :, 0].argmin()
        direction = axes[row, block, :, :1]
        left = max(budget[row] - np.einsum("taa->", x[row]).real, 0)
        x[row, block] += left * direction @ adjoint(direction)
    return limits.within_budget(x), multiplier, iterations
