"""Minimising a dual function, one evaluation at a time, by projected BFGS with backtracking.

The caller evaluates the function, which may take a round of messages, and then asks for the next
multipliers. They minimise a quadratic model around the best ones so far, over λ ≥ 0.
"""

import numpy as np

from ...core.arrays import Array
from ...core.state import State, stored

# `model_minimum` raises one of these if its model is no longer convex.
NOT_CONVEX = (np.linalg.LinAlgError, RuntimeError, ValueError)
LEAST_CURVATURE = 0.2  # A BFGS update keeps this share of the model's curvature along the move.
DAMPED_SHARE = 0.8  # This is the rest of that curvature.
MARK_UP = 0.1  # After a step uphill, the best value rises by this share of the difference.


def model_minimum(
    hessian: Array, base: Array, slope: Array, simplex: bool, softness: float = 0.0
) -> Array:
    """The λ ≥ 0 that minimises ⟨slope, Δ⟩ + ½·Δ·hessian·Δ, where Δ = λ − base.

    With `simplex`, Σλ = 1. A `softness` turns that into the further term (Σλ − 1)²/(2·softness).
    It is solved as a problem of nonnegative least squares, with the Hessian's diagonal scaled to 1.
    """
    from scipy.optimize import nnls

    scale = np.sqrt(np.diag(hessian))
    factor = np.linalg.cholesky(hessian / scale / scale[:, None] + 1e-12 * np.eye(len(base))).T
    equation_weight = 1e5 * scale.min()  # A row with this weight holds as an equation.
    sum_is_exact = simplex and softness * equation_weight**2 <= 1
    if sum_is_exact:
        slope = slope - slope @ base  # On the simplex a constant changes nothing.
    target = factor @ (scale * base) - np.linalg.solve(factor.T, slope / scale)
    if simplex:
        weight = equation_weight if sum_is_exact else softness**-0.5
        factor = np.vstack([factor, weight / scale])
        target = np.append(target, weight)
    point: Array = nnls(factor, target, maxiter=100 * len(base))[0] / scale
    return point / point.sum() if sum_is_exact else point


def secant_update(hessian: Array, move: Array, slope_change: Array, expected: float) -> Array:
    """The BFGS update of a Hessian, for a gradient that has changed so over this move.

    `expected` is move·hessian·move. Powell's damping keeps the result convex.
    """
    if not expected > 0:
        return hessian
    measured = float(move @ slope_change)
    expected_change = hessian @ move
    if measured < LEAST_CURVATURE * expected:
        mix = DAMPED_SHARE * expected / (expected - measured)
        slope_change = mix * slope_change + (1 - mix) * expected_change
        measured = LEAST_CURVATURE * expected
    added = np.outer(slope_change, slope_change) / measured
    removed = np.outer(expected_change, expected_change) / expected
    return np.asarray(hessian + added - removed)


class Dual(State):
    """The solver's state. Users that step it on the same reports all hold the same multipliers.

    Attributes:
        multipliers: Where the dual function is to be evaluated next.
        hessian: That of the quadratic model.
        base: The best multipliers so far.
        slope: The gradient at the base.
        value: The value at the base. It is infinite before the first evaluation.
        is_scaled: Whether a measured curvature has set the size of the Hessian.
    """

    multipliers: Array = stored("multipliers", common=True)
    hessian: Array = stored("hessian", common=True)
    base: Array = stored("base", common=True)
    slope: Array = stored("slope", common=True)
    value: float = stored("value", common=True, default=np.inf)
    is_scaled: bool = stored("scaled", common=True, default=False)

    @classmethod
    def at(cls, point: Array) -> "Dual":
        """A solver that starts at these multipliers, and knows nothing of the function."""
        return cls(multipliers=point, hessian=np.eye(len(point)), base=point, slope=point)

    def forget_values(self) -> None:
        """The function has changed. Its curvature is still a good guess."""
        self.base = self.multipliers
        self.slope = self.multipliers  # This is a placeholder of the right shape.
        self.value = np.inf

    def step(
        self,
        value: float,
        slope: Array,
        simplex: bool,
        value_unit: float = 1.0,
        slope_unit: Array | float = 1.0,
        softness: float = 0.0,
    ) -> None:
        """Choose the next multipliers, from an evaluation at the present ones.

        Args:
            value: The dual function's value.
            slope: Its gradient, [constraints].
            simplex: Whether the multipliers must add up to 1.
            value_unit: A typical size of the value.
            slope_unit: A typical size of each slope. The ratio of the units is a multiplier's.
            softness: As in `model_minimum`. Its term is part of `value`, and not of `slope`.
        """
        hessian = self.hessian
        went_uphill = False
        if np.isfinite(self.value):
            hessian = self._learn_hessian(slope)
            went_uphill = bool(value > self.value + 1e-13 * (value_unit + abs(value)))
        elif not self.is_scaled:
            hessian = self._first_hessian(slope, simplex, value_unit, slope_unit)

        if went_uphill:
            # The model now knows the curvature, and tries again from the same base. Stale prices
            # can make that base look better than it is, so its value is marked up.
            self.value = self.value + MARK_UP * (value - self.value)
        else:
            self.base = self.multipliers
            self.slope = slope
            self.value = value

        try:
            self.multipliers = model_minimum(hessian, self.base, self.slope, simplex, softness)
            self.hessian = hessian
        except NOT_CONVEX:
            vars(self).update(vars(Dual.at(self.base)))

    def _first_hessian(
        self, slope: Array, simplex: bool, value_unit: float, slope_unit: Array | float
    ) -> Array:
        """A diagonal Hessian, with which the first step is half the multipliers' own size."""
        if simplex:
            slope = slope - slope @ self.multipliers
        curvature = float(np.abs(slope / slope_unit).max())
        curvature /= (self.multipliers * slope_unit).max() or value_unit
        return np.asarray(np.eye(len(slope)) * slope_unit**2 * (2 * curvature or 1 / value_unit))

    def _learn_hessian(self, slope: Array) -> Array:
        """The Hessian, updated by the move from the base. The first curvature also scales it."""
        hessian = self.hessian
        move = self.multipliers - self.base
        slope_change = slope - self.slope
        measured = float(move @ slope_change)
        expected = float(move @ hessian @ move)
        if measured > 0 and not self.is_scaled:
            hessian = hessian * measured / expected
            expected = measured
            self.is_scaled = True
        return secant_update(hessian, move, slope_change, expected)
