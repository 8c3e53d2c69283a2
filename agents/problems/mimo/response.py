"""The MIMO best response, over the blocks of all terminals and carriers.

    argmax  Σ weight·θ(Σ log det(I + gain·Q)) − ⟨cost, Q⟩ − τ‖Q − centre‖²

For τ = 0 under a budget it is generalised water-filling. A small τ is a fixed point of that. A
large one on many carriers is solved by projected gradients, and all else by interior points.
Under per-antenna limits, the water-filling has a multiplier for each antenna.

A `Subproblem` holds these terms for a batch of users. `limits.shaped` is None under budgets alone.
`limits.extra_sets` lists the users with further limits, and `limits.antenna_sets` those among them
that have per-antenna limits and at most nulls besides.
"""

from dataclasses import replace

import numpy as np

from ....core.arrays import (
    Array,
    adjoint,
    dot,
    norm,
    pack_hermitian,
    per_row,
    sandwich,
    square_root,
    unpack_hermitian,
)
from ....core.small_matrices import inverse_and_log_det
from ...solvers.first_order import minimize
from ...solvers.interior import Objective
from .antenna_water_filling import water_fill_antennas
from .limits import CovarianceLimits
from .shaped_set import ShapedSet
from .water_filling import MANY_ANTENNAS, Subproblem, water_fill

PROXIMAL_PASSES = 6
CONTRACTION = 0.05  # A user gives up the fixed point unless each pass shrinks its change this much.


def respond(
    task: Subproblem, limits: CovarianceLimits, warm: Array, accuracy: Array
) -> tuple[Array, Array, Array]:
    """The best Q [batch, block, tx, tx], the next warm start, and the iterations [batch].

    It holds for any τ and any constraints. `warm` [batch] is the budgets' multipliers from the last
    call, or 0. `accuracy` [batch] is the share of the budget by which the power may be off.
    """
    if limits.shaped is None and not task.tau.any():
        return water_fill(task, limits, warm, accuracy)
    x, warm, iterations = _water_fill_within(task, limits, warm, accuracy)

    x, warm, more_iterations, unsolved = _by_fixed_point(task, limits, x, warm, accuracy)
    iterations = iterations + more_iterations

    # Newton's method would cost the cube of the number of carriers, or of all unknowns.
    is_large = np.full(len(x), limits.layout.carriers > 1)
    for row, _ in limits.antenna_sets():
        is_large[row] = not limits.set_of(row).is_small
    for row in (unsolved & is_large).nonzero()[0].tolist():
        x[row], count = _by_gradients(task, row, limits, accuracy[row])
        iterations[row] += count
        unsolved[row] = False

    for row, shaped in limits.extra_sets():
        unsolved[row] |= shaped.violation(x[row]) > 1e-13
    for row in unsolved.nonzero()[0].tolist():
        feasible = limits.set_of(row)
        x[row], count = feasible.solve(_objective(task, row, feasible), accuracy[row] ** 2)
        iterations[row] += count
    return x, warm, iterations


def _water_fill_within(
    task: Subproblem, limits: CovarianceLimits, warm: Array, accuracy: Array
) -> tuple[Array, Array, Array]:
    """What `respond` returns, but as if τ were 0, and under budgets and `antenna_sets` only.

    With few antennas, it is cheap to see first whether the budget alone leads to a feasible result.
    """
    antenna_sets = limits.antenna_sets()
    has_many_antennas = limits.antennas > MANY_ANTENNAS
    if has_many_antennas and len(antenna_sets) == len(warm):
        x = np.zeros(task.centre.shape, complex)
        iterations = np.zeros(len(x), int)
    else:
        x, warm, iterations = water_fill(task, limits, warm, accuracy)
    for row, own in antenna_sets:
        if has_many_antennas or limits.set_of(row).violation(x[row]) > 1e-13:
            x[row], iterations[row] = water_fill_antennas(task, row, own, accuracy[row])
    return x, warm, iterations


def _by_fixed_point(
    task: Subproblem, limits: CovarianceLimits, x: Array, warm: Array, accuracy: Array
) -> tuple[Array, Array, Array, Array]:
    """Water-fill again and again from x, with the proximal term linearised at the last result.

    It returns the covariances, the warm start, the iterations taken, and a mask [batch] of the
    users for which this did not converge.
    """
    tau = per_row(task.tau, x)
    unsolved = (task.tau > 0) & (limits.budget > 0)
    trying = unsolved.copy()
    iterations = np.zeros(len(x), int)
    last_change = np.full(len(x), np.inf)
    for _ in range(PROXIMAL_PASSES):
        if not trying.any():
            break
        linearised = task._replace(cost=task.cost + 2 * tau * (x - task.centre))
        next_x, multiplier, steps = _water_fill_within(linearised, limits, warm, accuracy)
        change = norm(next_x - x)
        x = np.where(per_row(trying, x), next_x, x)
        warm = np.where(trying, multiplier, warm)
        iterations = iterations + trying * steps
        has_converged = trying & (change <= np.maximum(accuracy / 2, 1e-9) * limits.budget)
        unsolved &= ~has_converged
        trying &= unsolved & (change < CONTRACTION * np.minimum(last_change, limits.budget))
        last_change = change
    return x, warm, iterations, unsolved


def _by_gradients(
    task: Subproblem, row: int, limits: CovarianceLimits, accuracy: float
) -> tuple[Array, int]:
    """One user's response for τ > 0 under its budget and any `AntennaSet`, and the iterations.

    The response is [block, tx, tx], and is found by projected gradients.
    """
    rows = slice(row, row + 1)
    own_limits = limits.take(rows)
    if not own_limits.antenna_sets():
        own_limits = replace(own_limits, shaped=None)
    layout = limits.layout
    size = limits.antennas
    root = square_root(task.gain.matrix[rows])
    cost = task.cost[rows]
    centre = task.centre[rows]
    weights = task.weights[row]
    tau = task.tau[row]
    theta = task.utility

    def loss(z: Array) -> tuple[float, Array]:
        """Minus the objective, but for a constant, and its gradient. z is Q as real scalars."""
        x = unpack_hermitian(z[None], size)
        inverse, log_det = inverse_and_log_det(np.eye(size) + sandwich(root, x))
        rates = layout.sum_carriers(log_det)
        change = x - centre
        marginal = layout.from_terminals(weights * theta.derivative(rates))[:, :, None, None]
        value = dot(cost + tau * change, change)[0] - weights @ theta.value(rates)[0]
        slope = cost + 2 * tau * change - marginal * sandwich(root, inverse)
        return float(value), pack_hermitian(slope)[0]

    def project(z: Array) -> Array:
        return np.asarray(pack_hermitian(own_limits.project(unpack_hermitian(z[None], size)))[0])

    z, iterations = minimize(loss, project, project(pack_hermitian(centre)[0]), accuracy, 2 * tau)
    return unpack_hermitian(z, size), iterations


def _objective(task: Subproblem, row: int, feasible: ShapedSet) -> Objective:
    """One user's objective, with its gradient and Hessian, in the coordinates z of its set.

    Q is Σ z·`feasible.basis`, and `feasible.coordinates` turns a gradient in Q into one in z.
    """
    layout = feasible.layout
    basis = sandwich(square_root(task.gain.matrix[row]), feasible.basis)  # [z, block, tx, tx]
    weights = task.weights[row]
    tau = task.tau[row]
    theta = task.utility
    linear = feasible.coordinates(2 * tau * task.centre[row] - task.cost[row])
    curvature = 2 * tau * feasible.budget**2
    identity = np.eye(basis.shape[-1])

    def evaluate(z: Array) -> tuple[float, Array, Array]:
        """The value, but for a constant, with the gradient and the Hessian at z."""
        factor = np.linalg.cholesky(identity + np.tensordot(z, basis, 1))
        rates = 2 * np.log(np.einsum("taa->ta", factor).real).reshape(len(weights), -1).sum(1)
        whitened = sandwich(np.linalg.inv(factor), basis)
        slopes = layout.sum_carriers(np.einsum("ztaa->zt", whitened).real)
        marginal = weights * theta.derivative(rates)
        roots = np.sqrt(layout.from_terminals(marginal[None]))
        flat = (whitened * roots[:, :, None, None]).reshape(len(z), -1)
        hessian = (slopes * weights * theta.curvature(rates)) @ slopes.T
        hessian -= (flat @ adjoint(flat)).real + curvature * np.eye(len(z))
        value = weights @ theta.value(rates) + linear @ z - curvature / 2 * (z @ z)
        return float(value), slopes @ marginal + linear - curvature * z, hessian

    return evaluate
