"""Minimising a dual function from one evaluation a round, by projected BFGS with backtracking.

All users run this on the same shared reports, so all hold the same multipliers.
"""

import numpy as np

from ....core.arrays import Array
from ...protocol import COMMON, State

MULTIPLIERS, HESSIAN, BASE, VALUE, SLOPE, SCALED = (
    f"{COMMON}dual.{name}"
    for name in ("multipliers", "hessian", "base", "value", "slope", "scaled")
)


def reset(state: State, multipliers: Array) -> None:
    state[MULTIPLIERS], state[HESSIAN] = multipliers, np.eye(len(multipliers))
    state[SCALED] = np.array(False)
    forget_values(state)


def forget_values(state: State) -> None:
    """The function has changed. Its curvature is still a good guess."""
    state[BASE] = state[SLOPE] = state[MULTIPLIERS]
    state[VALUE] = np.array(np.inf)


def _model_minimum(hessian: Array, base: Array, slope: Array, simplex: bool) -> Array:
    from scipy.optimize import nnls

    scale = np.sqrt(np.diag(hessian))
    factor = np.linalg.cholesky(hessian / scale / scale[:, None] + 1e-12 * np.eye(len(base))).T
    slope = slope - simplex * (slope @ base)  # on the simplex a constant changes nothing
    target = factor @ (scale * base) - np.linalg.solve(factor.T, slope / scale)
    if simplex:  # Σλ = 1, as a heavily weighted equation
        heavy = 1e5 * scale.min()
        factor, target = np.vstack([factor, heavy / scale]), np.append(target, heavy)
    point: Array = nnls(factor, target, maxiter=100 * len(base))[0] / scale
    return point / point.sum() if simplex else point


def step(
    state: State,
    value: float,
    slope: Array,
    simplex: bool,
    value_unit: float = 1.0,
    slope_unit: Array | float = 1.0,
) -> None:
    """Given the value and the gradient at the multipliers, choose the next ones.

    The units are typical sizes. Their ratio is that of a multiplier.
    """
    point, hessian = state[MULTIPLIERS], state[HESSIAN]
    if np.isfinite(state[VALUE]):
        move, turn = point - state[BASE], slope - state[SLOPE]
        bend, expected = float(move @ turn), float(move @ hessian @ move)
        if bend > 0 and not state[SCALED]:
            hessian, expected, state[SCALED] = hessian * bend / expected, bend, np.array(True)
        if expected > 0:
            pulled = hessian @ move
            if bend < 0.2 * expected:  # Powell's damping keeps the model convex
                mix = 0.8 * expected / (expected - bend)
                turn, bend = mix * turn + (1 - mix) * pulled, 0.2 * expected
            hessian = hessian + np.outer(turn, turn) / bend - np.outer(pulled, pulled) / expected
        worse = bool(value > state[VALUE] + 1e-13 * (value_unit + abs(value)))
    elif not state[SCALED]:  # a first step of half the multipliers' own size
        size = float(np.abs((slope - simplex * (slope @ point)) / slope_unit).max())
        size /= (point * slope_unit).max() or value_unit
        hessian, worse = np.eye(len(point)) * slope_unit**2 * (2 * size or 1 / value_unit), False
    else:
        worse = False
    # After a step uphill the model has learnt the curvature, and tries again from the same base.
    # Stale prices can make that base look better than it is, so its value is marked up.
    if worse:
        state[VALUE] = np.array(state[VALUE] + 0.1 * (value - state[VALUE]))
    else:
        state[BASE], state[SLOPE], state[VALUE] = point, slope, np.array(value)
    try:
        state[MULTIPLIERS] = _model_minimum(hessian, state[BASE], state[SLOPE], simplex)
        state[HESSIAN] = hessian
    except (np.linalg.LinAlgError, RuntimeError, ValueError):  # the model has lost its convexity
        reset(state, state[BASE])
