"""One MIMO user's set under null, shaping, peak and antenna limits, or a set of its own.

The limits apply to what the user radiates, which is the sum over its terminals. A peak limit holds
on each carrier, and the others over all carriers together.

An `Objective` takes the coordinates z, and returns a value, its gradient and its Hessian.
`sandwich(A, B)` is A B Aᴴ, and `pack_hermitian` writes Hermitian matrices as real scalars.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ....core.arrays import Array, adjoint, pack_hermitian, sandwich, unpack_hermitian
from ....core.errors import InputError
from ...solvers.interior import Objective, Region, maximize, quadratic
from ...solvers.own_set import CLOSE, maximize_within
from .blocks import BlockLayout
from .per_antenna import AntennaSet

EMPTY = 1e-6  # Sets that stay further apart than this share of the budget have no common point.
FEW_UNKNOWNS = 150  # Up to so many real unknowns, the interior-point method is quick.


@dataclass(frozen=True)
class Shaping:
    """One user's extra constraints. Each matrix has one row for each transmit antenna.

    Attributes:
        nulls: Each U of a constraint Uᴴ Q = 0.
        averages: Each G and limit of a constraint tr(Gᴴ Q G) ≤ limit.
        antennas: The limits [tx] of each constraint on the diagonal of Q.
        peaks: Each F and limit of a constraint λ_max(Fᴴ Q F) ≤ limit.
        project: The projection of [block, tx, tx] onto a further closed convex set.
    """

    nulls: list[Array] = field(default_factory=list)
    averages: list[tuple[Array, float]] = field(default_factory=list)
    antennas: list[Array] = field(default_factory=list)
    peaks: list[tuple[Array, float]] = field(default_factory=list)
    project: Callable[[Array], Array] | None = None


def _antenna_averages(shaping: Shaping) -> list[tuple[Array, float]]:
    """The per-antenna limits, each as the G and the limit of an average."""
    averages: list[tuple[Array, float]] = []
    for limits in shaping.antennas:
        unit_columns = np.eye(len(limits))[:, :, None]
        averages.extend(zip(unit_columns, limits, strict=True))
    return averages


def _allowed_directions(user: int, shaping: Shaping, present: Array) -> Array:
    """An orthonormal basis [tx, direction] of what nulls, zero limits and absent antennas leave.

    `present` [tx] marks the antennas that exist, and `user` only names the user in errors.
    """
    size = len(present)
    limited = shaping.averages + _antenna_averages(shaping) + shaping.peaks
    if any(limit < 0 for _, limit in limited):
        raise InputError(
            f"problem.constraint: user {user} cannot meet a negative limit, since power is "
            "never negative. Give limits of 0 or more."
        )
    nulls = shaping.nulls + [matrix for matrix, limit in limited if limit == 0]
    nulls.append(np.eye(size)[:, ~present])
    nulls = [matrix / np.abs(matrix).max() for matrix in nulls if matrix.any()]
    directions, singular_values, _ = np.linalg.svd(np.hstack([np.zeros((size, 1)), *nulls]))
    forbidden = int((singular_values > 1e-12).sum())
    if forbidden == size:
        raise InputError(
            f"problem.constraint: the nulls and zero limits of user {user} cover all its "
            f"{present.sum()} antennas, so it cannot transmit. Remove one."
        )
    return np.asarray(directions[:, forbidden:])


def _with_unit_limits(constraints: list[tuple[Array, float]]) -> list[Array]:
    """The matrices of the constraints with a limit above 0, scaled so that the limit is 1."""
    return [matrix / np.sqrt(limit) for matrix, limit in constraints if limit > 0]


class ShapedSet:
    """One user's feasible covariances [block, tx, tx], in real coordinates z that keep its nulls.

    A block belongs to one of the user's terminals on one carrier.

    Attributes:
        allowed: [tx, direction]. An orthonormal basis of the directions in which it may transmit.
        averages: Each G of a constraint tr(Gᴴ Q G) ≤ 1. The last one is the budget.
        peaks: Each F of a constraint λ_max(Fᴴ Q F) ≤ 1.
        project: The projection onto the researcher's own set, if there is one.
        per_antenna: The same set, if it has per-antenna limits and no others but nulls.
        uniform: Feasible covariances that are spread as evenly as the limits allow.
    """

    def __init__(
        self,
        user: int,
        budget: float,
        shaping: Shaping,
        served: Array,
        present: Array,
        layout: BlockLayout,
    ):
        """`served` marks the blocks that exist, and `present` the antennas.

        The set is that of one `user`'s covariances, whose total power is at most `budget`.
        `shaping` has its further constraints, and `layout` arranges its terminals and carriers in
        blocks. It refuses a researcher's projection that leaves no feasible point.
        """
        self.budget = budget
        self.layout = layout
        self.served = served
        self.project = shaping.project
        self.allowed = _allowed_directions(user, shaping, present)
        size, rank = self.allowed.shape
        self.averages = _with_unit_limits(shaping.averages + _antenna_averages(shaping))
        self.averages.append(np.eye(size) / np.sqrt(budget))
        self.peaks = _with_unit_limits(shaping.peaks)

        self.per_antenna = None
        if shaping.antennas and not (shaping.averages or shaping.peaks or shaping.project):
            limits = np.min(shaping.antennas, axis=0)
            allowed = self.allowed if rank < size else None
            self.per_antenna = AntennaSet(limits, float(budget), allowed, served)

        blocks = int(served.sum())
        self._unknowns: int = blocks * rank**2
        projector = (self.allowed @ adjoint(self.allowed)).astype(complex)
        even = served[:, None, None] * projector * (budget / (blocks * rank))
        self._even = even / max(1, self._load(even))
        self.uniform = self._even
        if self._distance(self.uniform):
            self.uniform, _ = self.solve(self.linear_objective(self.uniform, 1))
        if self._distance(self.uniform) > EMPTY:
            raise InputError(
                f"problem.projection: user {user}'s set holds no covariance within its other "
                "limits, or the function is no projection onto a convex set. Correct it."
            )

    @property
    def is_small(self) -> bool:
        """Whether `solve` is quick. Its memory grows with the fourth power of the antennas."""
        return self._unknowns <= FEW_UNKNOWNS

    def _reduced_basis(self) -> Array:
        """The basis of the served blocks in the allowed directions, [z, block, rank, rank]."""
        return unpack_hermitian(np.eye(self._unknowns), self.allowed.shape[1])

    @cached_property
    def basis(self) -> Array:
        """[z, block, tx, tx]. The covariances are Σ z·basis, so z is a share of the budget."""
        basis = np.zeros((self._unknowns, *self._even.shape), complex)
        basis[:, self.served] = self.budget * sandwich(self.allowed, self._reduced_basis())
        return basis

    @property
    def _flat(self) -> Array:
        return self.basis.reshape(self._unknowns, -1)

    @cached_property
    def region(self) -> Region:
        """The set without `project`, in the form that the interior-point method takes.

        The averages are linear rows, and all else is one block-diagonal matrix inequality. That
        holds Q ⪰ 0 for each block, and I − Fᴴ Q F ⪰ 0 for each peak limit on each carrier.
        """
        from scipy.linalg import block_diag

        reduced = self._reduced_basis()
        inside = self.coordinates(self._even) / self.budget**2 / 2
        total = self.basis.sum(1)
        rows = np.array([np.einsum("zaa->z", sandwich(adjoint(g), total)) for g in self.averages])
        radiated = self.layout.sum_terminals(self.basis)
        peaks: list[Array] = []  # Each is [z, column of F, column of F].
        for matrix in self.peaks:
            by_carrier = -sandwich(adjoint(matrix), radiated).swapaxes(0, 1)
            peaks.extend(by_carrier)
        cone = [block_diag(*own, *(peak[k] for peak in peaks)) for k, own in enumerate(reduced)]
        offset = block_diag(*(0 * reduced[0]), *(np.eye(peak.shape[-1]) for peak in peaks))
        return Region(rows.real, np.ones(len(rows)), offset, np.array(cone), inside)

    def covariances(self, z: Array) -> Array:
        """The covariances [block, tx, tx] at the coordinates z."""
        return (z @ self._flat).reshape(self.basis.shape[1:])

    def coordinates(self, gradient: Array) -> Array:
        """The gradient with respect to z of ⟨gradient, Q⟩."""
        return np.asarray((self._flat.conj() @ gradient.ravel()).real)

    def _load(self, covariances: Array) -> float:
        """The largest ratio of an average or a peak to its limit."""
        if self.per_antenna is not None:
            return self.per_antenna.load(covariances)
        total = covariances.sum(0)
        radiated = self.layout.sum_terminals(covariances[None])
        loads = [np.trace(sandwich(adjoint(g), total)).real for g in self.averages]
        loads += [np.linalg.eigvalsh(sandwich(adjoint(f), radiated)).max() for f in self.peaks]
        return float(max(loads))

    def _distance(self, covariances: Array) -> float:
        """The distance from the researcher's set over the budget. A solver's error counts as 0."""
        if self.project is None:
            return 0.0
        distance = float(np.linalg.norm(covariances - self.project(covariances))) / self.budget
        return distance * (distance > CLOSE)

    def violation(self, covariances: Array) -> float:
        """The worst relative excess over a limit, a null or the researcher's own set."""
        over_limits = self._load(covariances) - 1
        over_nulls = 0.0
        size, rank = self.allowed.shape
        if rank < size:
            in_nulls = covariances - sandwich(self.allowed @ adjoint(self.allowed), covariances)
            over_nulls = float(np.abs(in_nulls).max()) / self.budget
        return max(over_limits, over_nulls, self._distance(covariances))

    def solve(self, objective: Objective, gap: float = 0.0) -> tuple[Array, int]:
        """The covariances that maximise an `objective` of z, and the Newton steps taken.

        `gap` is the relative duality gap that is allowed, unless the user has a set of its own.
        """
        project = self.project
        if project is None:
            z, iterations = maximize(objective, self.region, gap)
            return self.covariances(z), iterations
        size = self.basis.shape[-1]
        budget = self.budget

        def project_packed(point: Array) -> Array:
            nearest = project(budget * unpack_hermitian(point, size))
            return np.asarray(pack_hermitian(nearest[None])[0] / budget)

        embedding = pack_hermitian(self.basis) / budget
        z, iterations = maximize_within(objective, self.region, embedding, project_packed)
        return self.covariances(z), iterations

    def linear_objective(self, gradient: Array, curvature: float) -> Objective:
        """⟨gradient, Q⟩ − curvature/2·‖Q‖², as an objective of z."""
        linear = self.coordinates(gradient)
        return quadratic(linear, curvature * self.budget**2, np.zeros_like(linear))
