"""One user's subproblems under per-antenna limits, a budget and any nulls.

Each has a closed form once every antenna is charged for its power, so `antenna_multipliers.py`
searches for one number per antenna, and not for whole covariances. Below, D is the diagonal matrix
of the charges. Matrices are [block, tx, tx], and have no axis of users.

A block is one terminal on one carrier. A `Demand` is what the user would do at given charges
[antenna]: its objective's value, its watts [antenna], a function `fall` for minus their derivative
in the charges, and its strategy. `balance` searches for the charges at which the demand meets the
limits.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ....core.arrays import Array, adjoint, from_spectrum, sandwich
from ...solvers.antenna_multipliers import Demand, DemandAt, balance
from ...solvers.roots import project_simplex

LEAST_CHARGE = 1e-12  # The floor of the charges as a share of the cost, which may be singular.
SOLVED = 1e-7  # A search that ends with a larger error has failed.
ROUGH = 0.01  # This error is enough in a search that only prepares the next.
UNUSABLE = 1e-4  # Beyond this error, a result is not passed on.
BARRIER_GAP = 1e-8  # The barrier method ends at this share of its first duality gap.
LARGE_MATRIX = 16  # From this size on, it pays to call LAPACK for each matrix.
FAR = 10.0  # A point beyond so many budgets is projected in stages, each this much further out.


def antenna_powers(v: Array) -> Array:
    """[..., antenna]: the watts that the precoders [..., block, tx, stream] put on each antenna."""
    return np.asarray(np.vecdot(v, v).real.sum(-2))


def _inverse_cholesky(matrices: Array) -> Array:
    """The upper triangular S with S Sᴴ each matrix's inverse. It raises unless all are definite."""
    if matrices.shape[-1] < LARGE_MATRIX:
        return adjoint(np.linalg.inv(np.linalg.cholesky(matrices)))
    from scipy.linalg.lapack import zpotrf, ztrtri

    roots = np.empty(matrices.shape, complex)
    for block, matrix in enumerate(matrices):
        factor, failed = zpotrf(matrix)
        if failed:
            raise np.linalg.LinAlgError("a matrix is not positive definite")
        roots[block], _ = ztrtri(factor, overwrite_c=True)
    return roots


def require_convergence(error: float) -> None:
    """Refuse the result of a search that has failed, where no other method is left."""
    if not error <= UNUSABLE:
        raise np.linalg.LinAlgError("the multipliers of the per-antenna limits did not converge")


def entrywise_overlap(a: Array, b: Array) -> Array:
    """[tx, tx]: the real part of a·conj(b), entry by entry, summed over the blocks."""
    return np.asarray((a * b.conj()).real.sum(0))


def pair_overlap(left: Array, right: Array, weights: Array) -> Array:
    """[tx, tx]: Re Σ weights[i, j]·p·pᴴ over the blocks and pairs, with p = left_i·conj(right_j).

    `left` and `right` are [block, tx, column], and `weights` is [block, column, column].
    """
    antennas = left.shape[1]
    pairs = left[:, :, :, None] * right[:, :, None, :].conj()
    pairs = np.ascontiguousarray(pairs.swapaxes(0, 1)).reshape(antennas, -1)
    parts = pairs.view(float)  # Real and imaginary parts alternate.
    return np.asarray((parts * weights.ravel().repeat(2)) @ parts.T)


@dataclass(frozen=True)
class AntennaSet:
    """The covariances of one user whose only further limits are per-antenna limits and nulls.

    Attributes:
        limits: [antenna], in watts, summed over all blocks. It is 0 where an antenna is absent.
        budget: In watts.
        allowed: [tx, direction]. A basis of what the nulls and zero limits leave, or None for all.
        served: [block]. It is false for the blocks that only pad a small cell.
    """

    limits: Array
    budget: float
    allowed: Array | None
    served: Array

    @property
    def most_power(self) -> float:
        """The most watts that the user can transmit."""
        return min(self.budget, float(self.limits.sum()))

    @property
    def has_nulls(self) -> bool:
        """Whether directions other than whole antennas are forbidden."""
        return self.allowed is not None and self.allowed.shape[1] < np.count_nonzero(self.limits)

    def _charged(self, matrices: Array, charges: Array) -> Array:
        """The matrices plus D, in the allowed directions."""
        charged = matrices.astype(complex)
        np.einsum("baa->ba", charged)[:] += charges
        return charged if self.allowed is None else sandwich(adjoint(self.allowed), charged)

    def inverse_root(self, cost: Array, charges: Array) -> tuple[Array, float]:
        """An S with S Sᴴ = (cost + D)⁻¹ in the allowed directions, and Σ log det(cost + D).

        Where the cost is nearly singular, products with S keep twice the digits of the inverse's.
        """
        root = _inverse_cholesky(self._charged(cost, charges))
        log_det = -2 * float(np.log(root.diagonal(0, 1, 2).real).sum())
        return root if self.allowed is None else self.allowed @ root, log_det

    def solve(self, cost: Array, charges: Array, right_side: Array) -> Array:
        """The inverse of cost + D in the allowed directions, times `right_side`."""
        charged = self._charged(cost, charges)
        if self.allowed is None:
            return np.linalg.solve(charged, right_side)
        reduced = np.linalg.solve(charged, adjoint(self.allowed) @ right_side)
        return np.asarray(self.allowed @ reduced)

    def admits(self, v: Array) -> bool:
        """Whether precoders [block, tx, stream] within the budget are known to be feasible."""
        return not self.has_nulls and bool((antenna_powers(v) <= self.limits).all())

    def load(self, covariances: Array) -> float:
        """The largest ratio of a power to its limit, among the limits above 0."""
        power = np.einsum("baa->a", covariances).real
        is_on = self.limits > 0
        return float(max((power[is_on] / self.limits[is_on]).max(), power.sum() / self.budget))

    def feasible(self, covariances: Array) -> Array:
        """The `covariances` of the served blocks, scaled down into the limits if they exceed them.

        The result is [block, tx, tx], with zeros for the blocks that only pad.
        """
        is_on = self.limits > 0
        load = max(self.load(covariances), 1)
        x = np.zeros((len(self.served), *covariances.shape[1:]), complex)
        x[self.served] = covariances * (np.outer(is_on, is_on) / load)
        return x

    def _nearest_demand(self, point: Array, charges: Array) -> Demand:
        """The Q ⪰ 0 that maximises ⟨point − D, Q⟩ − ½‖Q‖², which is the positive part."""
        values, vectors = np.linalg.eigh(self._charged(point, -charges))
        if self.allowed is not None:
            vectors = self.allowed @ vectors
        kept = np.maximum(values, 0)

        def fall() -> Array:
            """By the Daleckii-Krein formula, pairs count with the divided differences of `kept`."""
            total = np.zeros((len(charges), len(charges)))
            for spectrum, axes in zip(values, vectors, strict=True):
                is_kept = spectrum > 0
                positive = spectrum[is_kept, None]
                differences = positive / (positive - spectrum[~is_kept])
                inside = axes[None, :, is_kept]
                outside = axes[None, :, ~is_kept]
                projector = inside @ adjoint(inside)
                total += entrywise_overlap(projector, projector)
                total += 2 * pair_overlap(inside, outside, differences[None])
            return total

        x = from_spectrum(kept, vectors)
        return Demand(float((kept**2).sum() / 2), np.einsum("baa->a", x).real, fall, x)

    def project(self, point: Array, spectrum: Array) -> tuple[Array, float]:
        """The nearest feasible covariances, and the error with which the search has ended.

        `spectrum` [block, tx] holds the eigenvalues of the point, which give the first charges. For
        a distant point the dual function is nearly kinked, so nearer ones prepare the charges.
        """
        point = point[self.served]
        spectrum = spectrum[self.served].reshape(1, -1)
        distance = max(float(spectrum.max()) / self.most_power, 1)
        stages = int(np.log(distance) / np.log(FAR))
        first_spectrum = spectrum / FAR**stages
        kept = project_simplex(first_spectrum, np.array([self.most_power]))
        charges = np.full(len(self.limits), (first_spectrum - kept).max())
        unit = self.most_power / len(self.limits)
        for stage in range(stages, 0, -1):
            demand_at = partial(self._nearest_demand, point / FAR**stage)
            rough = balance(
                demand_at, self.limits, self.budget, [charges], unit=unit, tolerance=ROUGH
            )
            charges = FAR * rough.charges
        demand_at = partial(self._nearest_demand, point)
        found = balance(demand_at, self.limits, self.budget, [charges], unit=unit)
        return self.feasible(found.demand.strategy), found.error

    def _with_barrier(
        self, cost: Array, demand_at: DemandAt | None, weight: float, charges: Array
    ) -> Demand:
        """The demand, with the term −weight·log det(cost + D) added to the dual function.

        Its strategy is covariances, while that of `demand_at` is precoders. Without `demand_at`, it
        is the barrier's demand alone.
        """
        root, log_det = self.inverse_root(cost, charges)
        inverse = root @ adjoint(root)
        x = weight * inverse
        power = np.einsum("baa->a", x).real
        barrier = Demand(-weight * log_det, power, partial(entrywise_overlap, x, inverse), x)
        if demand_at is None:
            return barrier
        own = demand_at(charges)
        return Demand(
            value=own.value + barrier.value,
            power=own.power + barrier.power,
            fall=lambda: own.fall() + barrier.fall(),
            strategy=x + own.strategy @ adjoint(own.strategy),
        )

    def by_barrier(
        self, cost: Array, demand_at: DemandAt | None = None, worth: float = 0.0
    ) -> tuple[Array, int]:
        """The best covariances where cost + D may be singular at the optimum, and the evaluations.

        The charges then leave open how much power goes into the singular directions. A barrier
        settles that, and its weight is lowered until the duality gap is negligible.

        Args:
            cost: That of the served blocks. It may have any sign.
            demand_at: The precoders that a rate calls for, or None if the objective is −⟨cost, Q⟩.
            worth: What a watt typically adds to the utility.
        """
        unit = max(-float(np.linalg.eigvalsh(cost).min()), 0) + worth
        if unit == 0:
            return self.feasible(0 * cost), 0
        weight = unit * self.most_power / (len(cost) * len(self.limits))
        last_weight = BARRIER_GAP * weight
        charges = np.full(len(self.limits), 2 * unit)
        search = partial(balance, limits=self.limits, budget=self.budget, floor=LEAST_CHARGE * unit)
        evaluations = 0
        while True:
            is_last = weight <= last_weight
            barred = partial(self._with_barrier, cost, demand_at, weight)
            found = search(barred, guesses=[charges], tolerance=SOLVED / 10 if is_last else ROUGH)
            evaluations += found.evaluations
            if is_last:
                require_convergence(found.error)
                return self.feasible(found.demand.strategy), evaluations
            charges = found.charges
            weight /= 8

    def charges_at(self, worth: Array, power: Array, typical: float) -> Array:
        """The charges under which the present strategy would be optimal, as a first guess.

        At an optimum, the gradient by an antenna's power is its charge. So these are exact at a
        fixed point of a method, and no multipliers need to be kept between rounds.

        The result is [antenna], in utility per watt.

        Args:
            worth: [antenna]. The gradient by each antenna's power, times that power.
            power: [antenna]. The present watts.
            typical: A charge for the case that more power is at present of no use.
        """
        if worth.sum() <= 0:
            return np.full(len(power), typical)
        mean_charge = worth.sum() / power.sum()
        is_on = power > 1e-9 * self.limits
        charges = np.divide(worth, power, out=np.full(len(power), mean_charge), where=is_on)
        # Newton's method is slow to raise a charge that is far too low.
        return np.asarray(np.maximum(charges, mean_charge / 10))

    def within(self, v: Array) -> Array:
        """The precoders [block, tx, stream], scaled down on each antenna and then as a whole."""
        if self.allowed is not None:
            v = self.allowed @ (adjoint(self.allowed) @ v)
        power = antenna_powers(v)
        allowed_power = np.minimum(power, self.limits)
        if self.has_nulls:  # Unequal factors would turn a beam into a null.
            is_on = self.limits > 0
            allowed_power = is_on * power / max((power[is_on] / self.limits[is_on]).max(), 1)
        allowed_power *= self.budget / max(allowed_power.sum(), self.budget)
        return np.asarray(v * np.sqrt(allowed_power / np.maximum(power, 1e-300))[:, None])
