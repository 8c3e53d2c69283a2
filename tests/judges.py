"""Independent statements of the problems: plain loops, and cvxpy."""

import warnings

import cvxpy as cp
import numpy as np

THETA = {
    "sum-rate": (lambda r: r, lambda r: r),
    "proportional-fair": (np.log, cp.log),
    "harmonic-mean": (lambda r: -1 / r, lambda r: -cp.inv_pos(r)),
    "geometric-mean": (np.log1p, cp.log1p),
}


def siso_floors(gains, p, noise=1.0):
    users = range(len(p))
    return np.array(
        [noise + sum(gains[j, i] * p[i] for i in users if i != j) + 0 * p[j] for j in users]
    )


def siso_rates(gains, p, noise=1.0):
    floors = siso_floors(gains, p, noise)
    return np.array([np.log(1 + gains[j, j] * p[j] / floors[j]).sum() for j in range(len(p))])


def mimo_floors(h, q, noise, cell):
    """q[t] is the covariance for terminal t, which station cell[t] sends."""
    terminals = range(len(q))
    heard = [[h[j, cell[t]] @ q[t] @ h[j, cell[t]].conj().T for t in terminals] for j in terminals]
    return [noise + sum(heard[j][t] for t in terminals if t != j) for j in terminals], heard


def mimo_rates(h, q, noise=None, cell=None):
    noise = np.eye(h.shape[2]) if noise is None else noise
    floors, heard = mimo_floors(h, q, noise, range(len(q)) if cell is None else cell)
    return np.array(
        [
            np.linalg.slogdet(r + heard[j][j])[1] - np.linalg.slogdet(r)[1]
            for j, r in enumerate(floors)
        ]
    )


def log_det(matrix):
    return cp.log_det((matrix + matrix.H) / 2)


def maximum(objective, constraints):
    problem = cp.Problem(cp.Maximize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(cp.CLARABEL)
        except cp.SolverError:
            problem.solve(cp.SCS, eps=1e-9, max_iters=200_000)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def assert_optimal(objective, constraints, ours, tolerance=2e-6):
    """`ours` maps each variable to our solution, which must be feasible and as good as cvxpy's."""
    best = maximum(objective, constraints)
    for variable, value in ours.items():
        variable.value = (value + value.conj().T) / 2 if value.ndim == 2 else value
    assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-7
    assert abs(objective.value - best) <= tolerance * (1 + abs(best))
