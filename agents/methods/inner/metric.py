"""How a station measures a move of its covariances, so that no unit or path loss enters.

A move Δ of a terminal's covariance Q has the length ‖M^½·Δ·M^½‖, where ⟨M, Q⟩ = 1. So switching a
beam off has length 1, however faint the beam. M is large in the directions that the terminal hears
and in those where power is dear, which is where rates bend.

Matrices are [batch, terminal, tx, tx], where the batch is the stations that one process simulates.

`limits.served` [batch, terminal] marks the terminals that exist. A `Solver` keeps each station's
budget multiplier as a warm start, and its count of iterations. Every step updates both in place.
"""

import numpy as np

from ....core.arrays import Array, adjoint, dot, from_spectrum, norm, per_row, positive_part
from ....core.state import State, stored
from ...problems.mimo.limits import CovarianceLimits
from ...problems.mimo.shaped_set import ShapedSet
from ...protocol import Solver
from ...solvers.interior import Objective
from ...solvers.roots import decreasing_root

ISOTROPIC_PART = 0.1  # This part of M is the same in all directions, and keeps M definite.
LEAST_EIGENVALUE = 1e-12  # No eigenvalue of M is a smaller share of the largest one.
TINY = 1e-100
MOST_STEPS = 300


def terminal_dot(a: Array, b: Array) -> Array:
    """[batch, terminal]: Re⟨a, b⟩ for each terminal's matrices."""
    return np.asarray((a.conj() * b).real.sum((2, 3)))


def _per_matrix(values: Array) -> Array:
    """Values [batch, terminal], with the axes that let each scale its terminal's matrix."""
    return values[:, :, None, None]


class Metric(State):
    """Each terminal's M, which stays fixed during an inner loop.

    Attributes:
        root: M^½.
        inverse_root: M^−½.
        signal: [batch, terminal]. This is about the rate at a low SINR, and the number of streams
            at a high one. It is 1 for a terminal that is switched off.
        is_stale: [batch]. Which stations have yet to measure M at the present iterate.
    """

    root: Array = stored("root")
    inverse_root: Array = stored("inverse_root")
    signal: Array = stored("signal")
    is_stale: Array = stored("due")

    @classmethod
    def unmeasured(cls, x: Array) -> "Metric":
        """A placeholder for stations with the covariances x."""
        signal = np.zeros(x.shape[:2])
        return cls(root=0 * x, inverse_root=0 * x, signal=signal, is_stale=np.ones(len(x), bool))

    def measure(
        self, point: Array, solver: Solver, rate_gradient: Array, cost: Array, rate_weight: Array
    ) -> None:
        """Fix the metric at the iterate, for the stations that have not yet done so.

        Args:
            point: The covariances at the iterate.
            solver: It holds the budget's multiplier from the last response.
            rate_gradient: Hᴴ (R + H Q Hᴴ)⁻¹ H, where R is the noise plus interference.
            cost: The price of the interference that each covariance causes.
            rate_weight: [batch, terminal]. What a nat of each rate is worth, in the unit of `cost`.
        """
        is_stale = self.is_stale
        if not is_stale.any():
            return
        identity = np.eye(rate_gradient.shape[-1])
        signal = terminal_dot(rate_gradient, point)
        is_on = signal > TINY
        signal = np.where(is_on, signal, 1)
        power = np.einsum("itaa->it", point).real
        power = np.where(is_on, power, power.sum(1, keepdims=True) + TINY)
        cost = positive_part(cost) + per_row(solver.multiplier, cost) * identity
        paid = np.maximum(terminal_dot(cost, point), rate_weight * signal) + TINY
        paid = np.where(is_on, paid, np.inf)

        metric = (
            rate_gradient / _per_matrix(signal)
            + cost / _per_matrix(paid)
            + ISOTROPIC_PART * identity / _per_matrix(power)
        )
        metric = metric / _per_matrix(np.where(is_on, terminal_dot(metric, point), 1))
        values, vectors = np.linalg.eigh(metric)
        values = np.maximum(values, LEAST_EIGENVALUE * values[..., -1:])
        root = from_spectrum(values**0.5, vectors)
        inverse_root = from_spectrum(values**-0.5, vectors)

        renewed = per_row(is_stale, root)
        self.root = np.where(renewed, root, self.root)
        self.inverse_root = np.where(renewed, inverse_root, self.inverse_root)
        self.signal = np.where(is_stale[:, None], signal, self.signal)
        self.is_stale = np.zeros_like(is_stale)

    def bending(self, move: Array) -> Array:
        """[batch, terminal], in nats: each move's squared length, times its terminal's signal."""
        scaled = self.root @ move @ self.root
        return np.asarray(self.signal * terminal_dot(scaled, scaled))

    def step(
        self,
        limits: CovarianceLimits,
        solver: Solver,
        centre: Array,
        gradient: Array,
        curvature: Array,
        weight: float = 0.0,
    ) -> Array:
        """The feasible Q that maximises ⟨gradient, Δ⟩ − Σ curvature·bending(Δ) − weight·‖Δ‖².

        Here Δ = Q − centre, and `curvature` is [batch, terminal].
        """
        stiffness = _per_matrix(2 * np.where(limits.served, curvature, 1) * self.signal)
        if weight:
            stiff_root = stiffness**0.25 * self.root
            x = _weighted_step(limits, solver, centre, gradient, stiff_root, weight)
        else:
            x = _plain_step(
                limits, solver, centre, gradient, stiffness, self.root, self.inverse_root
            )
        # Those steps heed only the budget. A station that breaks a further limit solves again.
        for row, shaped in limits.extra_sets():
            if shaped.violation(x[row]) > 1e-13:
                stiff_root = stiffness[row] ** 0.25 * self.root[row]
                objective = _step_objective(shaped, centre[row], gradient[row], stiff_root, weight)
                x[row] = shaped.solve(objective)[0]
        return x


def _plain_step(
    limits: CovarianceLimits,
    solver: Solver,
    centre: Array,
    gradient: Array,
    stiffness: Array | float,
    root: Array,
    inverse_root: Array,
) -> Array:
    """The Q that maximises ⟨gradient, Δ⟩ − stiffness/2·‖root·Δ·root‖², under the budget alone.

    In the coordinates root·Q·root it is a positive part, with one multiplier for the budget.
    """
    power_weight = inverse_root @ inverse_root  # Its inner product with root·Q·root is tr Q.
    unconstrained = root @ centre @ root + inverse_root @ gradient @ inverse_root / stiffness
    solution = unconstrained

    def excess_power(multiplier: Array) -> tuple[Array, Array]:
        """The power beyond the budget, and its slope. It leaves its covariances in `solution`."""
        nonlocal solution
        charge = per_row(multiplier, unconstrained) * power_weight / stiffness
        values, vectors = np.linalg.eigh(unconstrained - charge)
        kept = np.maximum(values, 0) * limits.served[:, :, None]
        solution = from_spectrum(kept, vectors)
        # The slope is by the Daleckii-Krein formula, from the positive part's divided differences.
        size = np.abs(values) + TINY
        divided = (kept[..., None] + kept[..., None, :]) / (size[..., None] + size[..., None, :])
        rotated = adjoint(vectors) @ power_weight @ vectors
        slope = -dot(rotated, rotated * divided / stiffness)
        return dot(solution, power_weight) - limits.budget, slope

    gradient_at_zero = stiffness * root @ unconstrained @ root
    highest = np.maximum(np.linalg.eigvalsh(gradient_at_zero).max((1, 2)), 0)
    solver.multiplier, solver.iterations = decreasing_root(
        excess_power, 0 * highest, highest, solver.multiplier, 1e-12 * limits.budget
    )
    return limits.within_budget(inverse_root @ solution @ inverse_root)


def _weighted_step(
    limits: CovarianceLimits,
    solver: Solver,
    centre: Array,
    gradient: Array,
    root: Array,
    weight: float,
) -> Array:
    """The Q that maximises ⟨gradient, Δ⟩ − ½‖root·Δ·root‖² − weight·‖Δ‖², under the budget alone.

    With M = root², the metric (M² + 2·weight)^½ bends at least as much as both terms together, and
    about as much where one of them prevails. Plain steps in it are repeated, with momentum.
    """
    metric = root @ root
    values, vectors = np.linalg.eigh(root)
    upper_values = (values**4 + 2 * weight) ** 0.5
    upper_root = from_spectrum(upper_values**0.5, vectors)
    upper_inverse_root = from_spectrum(upper_values**-0.5, vectors)

    # The upper metric overstates the curvature most between the two extreme eigenvectors.
    true_curvature = (values[..., 0] * values[..., -1]) ** 2 + 2 * weight
    inverse_condition = true_curvature / (upper_values[..., 0] * upper_values[..., -1])
    convergence_rate = np.where(limits.served, inverse_condition, 1).min(1) ** 0.5
    momentum = per_row((1 - convergence_rate) / (1 + convergence_rate), centre)

    x = centre
    ahead = centre
    steps = np.zeros(len(centre), int)
    unsolved = np.ones(len(centre), bool)  # A station stops by itself, whatever its batch.
    while unsolved.any():
        move = ahead - centre
        slope = gradient - metric @ move @ metric - 2 * weight * move
        last_multiplier = solver.multiplier
        new = _plain_step(limits, solver, ahead, slope, 1.0, upper_root, upper_inverse_root)
        solver.multiplier = np.where(unsolved, solver.multiplier, last_multiplier)
        steps = steps + unsolved

        change = norm(upper_root @ (new - ahead) @ upper_root)
        whole_move = norm(upper_root @ (new - centre) @ upper_root)
        size = norm(upper_root @ new @ upper_root)
        tolerance = 1e-7 * convergence_rate * whole_move + 1e-11 * size

        new = np.where(per_row(unsolved, x), new, x)
        ahead = new + momentum * (new - x)
        x = new
        unsolved &= (change > tolerance) & (steps < MOST_STEPS)
    solver.iterations = steps
    return x


def _step_objective(
    shaped: ShapedSet, centre: Array, gradient: Array, root: Array, weight: float
) -> Objective:
    """⟨gradient, Δ⟩ − ½‖root·Δ·root‖² − weight·‖Δ‖², in the coordinates of one station's set.

    The result takes real coordinates z, for which Q = Σ z·basis, and gives the value up to a
    constant, the gradient and the Hessian.
    """
    basis = (root @ shaped.basis @ root).reshape(len(shaped.basis), -1)
    origin = (root @ centre @ root).ravel()
    if weight:
        factor = (2 * weight) ** 0.5
        basis = np.hstack([basis, factor * shaped.basis.reshape(basis.shape)])
        origin = np.append(origin, factor * centre)
    hessian = -(basis.conj() @ basis.T).real
    linear = shaped.coordinates(gradient)

    def objective(z: Array) -> tuple[float, Array, Array]:
        move = z @ basis - origin
        value = linear @ z - np.vdot(move, move).real / 2
        return float(value), linear - (basis.conj() @ move).real, hessian

    return objective
