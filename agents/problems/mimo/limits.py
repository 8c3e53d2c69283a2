"""A MIMO user's feasible covariances: a budget, and null, shaping, peak and antenna limits.

A user has one covariance for each terminal that it serves. The limits apply to their sum, which is
what it radiates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....core.arrays import (
    Array,
    adjoint,
    filled_rows,
    from_spectrum,
    pack_hermitian,
    sandwich,
    unpack_hermitian,
)
from ....core.errors import InputError
from ...protocol import PerUser
from ...solvers.interior import Objective, Region, maximize, quadratic
from ...solvers.roots import project_simplex


@dataclass(frozen=True)
class Shaping:
    """One user's extra constraints. Each matrix has one row for each transmit antenna."""

    nulls: list[Array]  # Uᴴ Q = 0
    averages: list[tuple[Array, float]]  # tr(Gᴴ Q G) ≤ limit
    peaks: list[tuple[Array, float]]  # λ_max(Fᴴ Q F) ≤ limit


class ShapedSet:
    """One user's set when it has extra constraints, in coordinates z that respect its nulls."""

    def __init__(self, user: int, budget: float, shaping: Shaping, served: Array, size: int):
        limited = shaping.averages + shaping.peaks
        if any(limit < 0 for _, limit in limited):
            raise InputError(
                f"problem.constraint: user {user} cannot meet a negative limit, since power is "
                "never negative. Give limits of 0 or more."
            )
        nulls = shaping.nulls + [matrix for matrix, limit in limited if limit == 0]
        nulls = [matrix / np.abs(matrix).max() for matrix in nulls if matrix.any()]
        left, singular, _ = np.linalg.svd(np.hstack([np.zeros((size, 1)), *nulls]))
        self.allowed = left[:, int((singular > 1e-12).sum()) :]  # [tx antenna, free directions]
        rank = self.allowed.shape[1]
        if rank == 0:
            raise InputError(
                f"problem.constraint: the nulls and zero limits of user {user} cover all its "
                f"{size} antennas, so it cannot transmit. Remove one."
            )
        self.budget = budget
        self.averages = [g / np.sqrt(limit) for g, limit in shaping.averages if limit > 0]
        self.averages.append(np.eye(size) / np.sqrt(budget))
        self.peaks = [f / np.sqrt(limit) for f, limit in shaping.peaks if limit > 0]
        blocks = int(served.sum())
        reduced = unpack_hermitian(np.eye(blocks * rank**2), rank)  # [z, block, rank, rank]
        self.basis = np.zeros((len(reduced), len(served), size, size), complex)
        self.basis[:, served] = budget * sandwich(self.allowed, reduced)
        self._flat = self.basis.reshape(len(reduced), -1)
        even = pack_hermitian(np.tile(np.eye(rank), (1, blocks, 1, 1)))[0] / (blocks * rank)
        self.uniform = self.covariances(even / max(1, self._load(self.covariances(even))))
        self.region = self._region(reduced, self.coordinates(self.uniform) / budget**2 / 2)

    def _region(self, reduced: Array, inside: Array) -> Region:
        from scipy.linalg import block_diag

        total = self.basis.sum(1)
        rows = np.array([np.einsum("zaa->z", sandwich(adjoint(g), total)) for g in self.averages])
        peaks = [-sandwich(adjoint(f), total) for f in self.peaks]
        cone = np.array([block_diag(*z, *(p[k] for p in peaks)) for k, z in enumerate(reduced)])
        offset = block_diag(*(0 * reduced[0]), *(np.eye(f.shape[1]) for f in self.peaks))
        return Region(rows.real, np.ones(len(rows)), offset, cone, inside)

    def covariances(self, z: Array) -> Array:
        return (z @ self._flat).reshape(self.basis.shape[1:])

    def coordinates(self, gradient: Array) -> Array:
        """The gradient with respect to z of ⟨gradient, Q⟩."""
        return np.asarray((self._flat.conj() @ gradient.ravel()).real)

    def _load(self, covariances: Array) -> float:
        total = covariances.sum(0)
        loads = [np.trace(sandwich(adjoint(g), total)).real for g in self.averages]
        loads += [np.linalg.eigvalsh(sandwich(adjoint(f), total))[-1] for f in self.peaks]
        return float(max(loads))

    def violation(self, covariances: Array) -> float:
        outside = covariances - sandwich(self.allowed @ adjoint(self.allowed), covariances)
        return max(self._load(covariances) - 1, float(np.abs(outside).max()) / self.budget)

    def solve(self, objective: Objective, gap: float = 0.0) -> tuple[Array, int]:
        z, iterations = maximize(objective, self.region, gap)
        return self.covariances(z), iterations

    def linear_objective(self, gradient: Array, curvature: float) -> Objective:
        """⟨gradient, Q⟩ − curvature/2·‖Q‖²."""
        linear = self.coordinates(gradient)
        return quadratic(linear, curvature * self.budget**2, np.zeros_like(linear))


@dataclass(frozen=True)
class CovarianceLimits(PerUser):
    budget: Array  # [batch]
    served: Array  # [batch, terminal] bool: false where a small cell is padded
    antennas: int
    shaped: Array | None  # [batch] objects: a `ShapedSet`, or None

    def general(self) -> list[tuple[int, ShapedSet]]:
        return filled_rows(self.shaped)

    def set_of(self, row: int) -> ShapedSet:
        """Any user's set in the form that the interior-point method takes."""
        if self.shaped is not None and self.shaped[row] is not None:
            found: ShapedSet = self.shaped[row]
            return found
        plain = Shaping([], [], [])
        return ShapedSet(row, float(self.budget[row]), plain, self.served[row], self.antennas)

    def within_budget(self, x: Array) -> Array:
        spent = np.einsum("itaa->i", x).real
        share = self.budget / np.maximum(spent, np.maximum(self.budget, 1e-300))
        return np.asarray(x * share[:, None, None, None])

    def uniform(self) -> Array:
        each = self.budget[:, None] * self.served / self.served.sum(1, keepdims=True)
        x: Array = each[:, :, None, None] * np.eye(self.antennas, dtype=complex) / self.antennas
        for row, one in self.general():
            x[row] = one.uniform
        return x

    def violation(self, x: Array) -> Array:
        values = np.linalg.eigvalsh(x)
        excess = np.maximum(values.sum((1, 2)) - self.budget, -values.min((1, 2)))
        worst: Array = np.maximum(excess, 0) / np.where(self.budget > 0, self.budget, 1)
        for row, one in self.general():
            worst[row] = max(worst[row], one.violation(x[row]))
        return worst

    def _with_general(self, x: Array, objective: Callable[[int, ShapedSet], Objective]) -> Array:
        """Solve again for the users whose extra constraints the simple solution breaks."""
        for row, one in self.general():
            if one.violation(x[row]) > 1e-13:
                x[row] = one.solve(objective(row, one))[0]
        return x

    def project(self, point: Array) -> Array:
        values, vectors = np.linalg.eigh(point)
        flat = (values * self.served[:, :, None]).reshape(len(point), -1)
        x = from_spectrum(project_simplex(flat, self.budget).reshape(values.shape), vectors)
        return self._with_general(x, lambda row, one: one.linear_objective(point[row], 1))

    def vertex(self, gradient: Array) -> Array:
        """argmax ⟨gradient, Q⟩: all power along the best direction."""
        values, vectors = np.linalg.eigh(gradient)
        flat = (values * self.served[:, :, None]).reshape(len(gradient), -1)
        best = (np.arange(flat.shape[1]) == flat.argmax(1)[:, None]) & (flat > 0)
        x = from_spectrum((best * self.budget[:, None]).reshape(values.shape), vectors)
        return self._with_general(x, lambda row, one: one.linear_objective(gradient[row], 0))
