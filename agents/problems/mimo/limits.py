"""A MIMO user's feasible covariances: one budget over all its blocks, and any further limits.

Covariances are [batch, block, tx, tx]. A batch is some users that are computed together, and a
user has one block for each terminal that it serves on each carrier.

A `ShapedSet` is one user's set under further limits, and is solved by interior points. Its
`per_antenna` is a quicker form of it, if those are per-antenna limits and at most nulls besides.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ....core.arrays import Array, dot, filled_rows, from_spectrum, norm, per_row, total_power
from ....core.small_matrices import LARGEST, eigh, eigvalsh
from ...protocol import PerUser
from ...solvers.roots import project_simplex
from .blocks import BlockLayout
from .per_antenna import SOLVED, AntennaSet, require_convergence
from .shaped_set import ShapedSet, Shaping


@dataclass(frozen=True)
class CovarianceLimits(PerUser):
    """The feasible covariances of a batch of users.

    Attributes:
        budget: [batch]. The limit on the sum of a user's traces.
        served: [batch, block]. It is false for the blocks that only pad a small cell.
        antennas: The largest number of transmit antennas of any user.
        shaped: [batch] objects, each a `ShapedSet` or None. It is None without further limits.
        layout: The order of the blocks.
        present: [batch, antenna]. It marks those that exist, and is None if all do.
    """

    budget: Array
    served: Array
    antennas: int
    shaped: Array | None
    layout: BlockLayout
    present: Array | None = None

    def extra_sets(self) -> list[tuple[int, ShapedSet]]:
        """The row and the set of each user that has limits beyond its budget."""
        return filled_rows(self.shaped)

    def antenna_sets(self) -> list[tuple[int, AntennaSet]]:
        """The row and the set of each user with per-antenna limits, and no others but nulls."""
        return [(row, own.per_antenna) for row, own in self.extra_sets() if own.per_antenna]

    def antennas_of(self, row: int) -> Array:
        """[antenna]: which transmit antennas the user in this row has."""
        return np.ones(self.antennas, bool) if self.present is None else self.present[row]

    def set_of(self, row: int) -> ShapedSet:
        """Any user's set in the form that the interior-point method takes."""
        if self.shaped is not None and self.shaped[row] is not None:
            found: ShapedSet = self.shaped[row]
            return found
        budget = float(self.budget[row])
        present = self.antennas_of(row)
        return ShapedSet(row, budget, Shaping(), self.served[row], present, self.layout)

    def inner(self, a: Array, b: Array) -> Array:
        """[batch]: the real inner product of each user's two strategies."""
        return dot(a, b)

    def confined(self, matrices: Array) -> Array:
        """The matrices [batch, block, tx, tx], with zeros for the antennas that a user lacks."""
        present = self.present
        if present is None:
            return matrices
        return np.asarray(matrices * (present[:, None, :, None] & present[:, None, None, :]))

    def within_budget(self, x: Array) -> Array:
        """Scale away what rounding, or an inexact multiplier, has overspent."""
        spent = total_power(x)
        share = self.budget / np.maximum(spent, np.maximum(self.budget, 1e-300))
        return self.confined(x * share[:, None, None, None])

    def uniform(self) -> Array:
        """Equal power on all blocks and antennas, as far as any further limits allow."""
        block_power = self.budget[:, None] * self.served / self.served.sum(1, keepdims=True)
        count = self.antennas if self.present is None else self.present.sum(1)[:, None, None, None]
        identity = np.eye(self.antennas, dtype=complex)
        x = self.confined(block_power[:, :, None, None] * identity / count)
        for row, shaped in self.extra_sets():
            x[row] = shaped.uniform
        return x

    def _negative_part(self, x: Array) -> Array:
        """[batch]: minus the least eigenvalue, or 0 where a Cholesky factor rules out one below 0.

        For large matrices the factor is the quicker test.
        """
        if x.shape[-1] > LARGEST:
            with suppress(np.linalg.LinAlgError):
                rounding = per_row(1e-14 * self.budget, x) * np.eye(x.shape[-1])
                return np.asarray(0 * np.linalg.cholesky(x + rounding)[:, 0, 0, 0].real)
        return np.asarray(-eigvalsh(x).min((1, 2)))

    def violation(self, x: Array) -> Array:
        """[batch]: the worst excess over a limit, relative to that limit or to the budget."""
        excess = np.maximum(total_power(x) - self.budget, self._negative_part(x))
        if self.present is not None:
            excess = np.maximum(excess, norm(x - self.confined(x)))
        worst: Array = np.maximum(excess, 0) / np.where(self.budget > 0, self.budget, 1)
        for row, shaped in self.extra_sets():
            worst[row] = max(worst[row], shaped.violation(x[row]))
        return worst

    def _broken_sets(self, x: Array) -> list[tuple[int, ShapedSet]]:
        """The row and the set of each user whose further limits x breaks."""
        sets = self.extra_sets()
        return [(row, shaped) for row, shaped in sets if shaped.violation(x[row]) > 1e-13]

    def project(self, point: Array) -> Array:
        """The nearest feasible covariances. Under a budget, only the eigenvalues move.

        Under per-antenna limits, a search for each antenna's multiplier is tried first. If its
        error is above `SOLVED` and the set is small, interior points take over.
        """
        values, vectors = eigh(self.confined(point))
        flat = (values * self.served[:, :, None]).reshape(len(point), -1)
        x = from_spectrum(project_simplex(flat, self.budget).reshape(values.shape), vectors)
        for row, shaped in self._broken_sets(x):
            if shaped.per_antenna is not None:
                x[row], error = shaped.per_antenna.project(point[row], values[row])
                if error <= SOLVED or not shaped.is_small:
                    require_convergence(error)
                    continue
            x[row], _ = shaped.solve(shaped.linear_objective(point[row], 1))
        return self.confined(x)

    def vertex(self, gradient: Array) -> Array:
        """The Q that maximises ⟨gradient, Q⟩. Under a budget alone, it has a single beam."""
        values, vectors = eigh(self.confined(gradient))
        flat = (values * self.served[:, :, None]).reshape(len(gradient), -1)
        best = (np.arange(flat.shape[1]) == flat.argmax(1)[:, None]) & (flat > 0)
        x = from_spectrum((best * self.budget[:, None]).reshape(values.shape), vectors)
        for row, shaped in self._broken_sets(x):
            if shaped.per_antenna is None or shaped.is_small:
                x[row], _ = shaped.solve(shaped.linear_objective(gradient[row], 0))
            else:
                x[row], _ = shaped.per_antenna.by_barrier(-gradient[row, shaped.served])
        return self.confined(x)
