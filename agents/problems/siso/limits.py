"""A SISO user's feasible powers: a budget, a spectral mask, and general constraints W p ≤ limit.

Powers are [batch, carrier], where a batch is some users that are computed together.

An `Objective` takes a point and returns a value, its gradient and its Hessian. `quadratic(a, c, 0)`
is the objective ⟨a, p⟩ − c/2·‖p‖², and `maximize` is an interior-point method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....core.arrays import Array, filled_rows
from ....core.errors import InputError
from ....core.reductions import row_sums
from ...protocol import PerUser, Solver
from ...solvers.interior import Objective, Region, maximize, quadratic
from ...solvers.roots import decreasing_root, project_simplex


@dataclass(frozen=True)
class Polytope:
    """One user's set when it has general constraints.

    Attributes:
        open: [carrier]. It marks those that neither the mask nor a limit of 0 forbids.
        budget: The limit on the total power.
        rows: [constraint, carrier]. Each row of W over its limit, so that rows·p ≤ 1.
        region: The whole set, in the coordinates z = power/budget on the open carriers.
    """

    open: Array
    budget: float
    rows: Array
    region: Region

    def solve(self, objective: Objective, gap: float = 0.0) -> tuple[Array, int]:
        """The powers [carrier] that maximise `objective`, and the Newton steps taken.

        `gap` is the relative duality gap at which the interior-point method may stop.
        """

        def powers(z: Array) -> Array:
            full = np.zeros(len(self.open))
            full[self.open] = self.budget * z
            return full

        def scaled(z: Array) -> tuple[float, Array, Array]:
            """The objective's value, gradient and Hessian in z = power/budget on open carriers."""
            value, gradient, hessian = objective(powers(z))
            block = hessian[np.ix_(self.open, self.open)]
            return value, gradient[self.open] * self.budget, block * self.budget**2

        z, iterations = maximize(scaled, self.region, gap)
        return powers(z), iterations


def polytope(user: int, budget: float, cap: Array, weights: Array, limits: Array) -> Polytope:
    """The set of one user with Σ p ≤ budget, 0 ≤ p ≤ cap, and weights·p ≤ limits.

    `cap` is [carrier], `weights` is [constraint, carrier], and `limits` is [constraint].

    `user` only names the user in errors. The `Region` holds the set as rows·z ≤ bounds, an empty
    matrix inequality, and a point strictly inside.
    """
    if (limits < 0).any():
        raise InputError(
            f"problem.constraint: user {user} cannot meet a limit of {limits.min():g}, since "
            "powers are never negative. Give limits of 0 or more."
        )
    is_open = (cap > 0) & ~(weights[limits == 0] > 0).any(0)
    if not is_open.any():
        raise InputError(
            f"problem.constraint: the limits of 0 leave user {user} no carrier. Raise one."
        )
    general = weights[limits > 0] / limits[limits > 0, None]
    size = int(is_open.sum())
    masks = np.diag(1 / cap[is_open])[cap[is_open] < budget]
    upper = budget * np.vstack([general[:, is_open], masks, np.full((1, size), 1 / budget)])
    rows = np.vstack([upper, -np.eye(size)])
    bounds = np.concatenate([np.ones(len(upper)), np.zeros(size)])
    inside = 0.5 / (size * upper.max(0))
    region = Region(rows, bounds, np.zeros((0, 0)), np.zeros((size, 0, 0)), inside)
    return Polytope(is_open, budget, general, region)


@dataclass(frozen=True)
class PowerLimits(PerUser):
    """The feasible powers of a batch of users.

    Attributes:
        budget: [batch]. The limit on each user's total power.
        cap: [batch, carrier]. The mask, or the budget where that is lower.
        masked: Whether the scenario gives a mask.
        polytopes: [batch] objects, each a `Polytope` or None. It is None without constraints.
    """

    budget: Array
    cap: Array
    masked: bool
    polytopes: Array | None

    def extra_sets(self) -> list[tuple[int, Polytope]]:
        """The row and the set of each user that has general constraints."""
        return filled_rows(self.polytopes)

    def spend(
        self, demand: Callable[[Array], tuple[Array, Array]], high: Array, solver: Solver
    ) -> Array:
        """The powers at the least multiplier that meets the budget.

        Args:
            demand: It takes the multipliers [batch, 1]. It returns each carrier's power, before the
                mask, and the slope of that in the multiplier.
            high: [batch]. A multiplier at which the demand is within the budget.
            solver: The warm start, which is updated in place.
        """
        power = self.cap

        def excess(multiplier: Array) -> tuple[Array, Array]:
            """The power over the budget [batch], and a slope. It also sets the outer `power`."""
            nonlocal power
            wanted, slope = demand(multiplier[:, None])
            power = np.minimum(wanted, self.cap) if self.masked else wanted
            spent = row_sums(power)
            # The slope is scaled for Newton's method on 1/spent, which is closer to linear.
            return spent - self.budget, row_sums(slope * (power == wanted)) * self.budget / spent

        low = 1e-16 * high + 1e-150
        guess = np.where(solver.multiplier > 0, solver.multiplier, high / 2)
        solver.multiplier, solver.iterations = decreasing_root(
            excess, low, high + low, guess, 1e-12 * self.budget
        )
        return self.within_budget(power)

    def log_optimal(self, worth: Array, cost: Array, solver: Solver) -> Array:
        """The powers within budget and mask that maximise Σ worth·log p − cost·p.

        `worth` and `cost` are [batch, carrier]. `solver` holds the budget's multiplier as a warm
        start, and is updated in place.
        """

        def demand(multiplier: Array) -> tuple[Array, Array]:
            power = worth / (cost + multiplier)
            return power, -power / (cost + multiplier)

        return self.spend(demand, worth.sum(1) / np.maximum(self.budget, 1e-100), solver)

    def within_budget(self, power: Array) -> Array:
        """Scale away what rounding, or an inexact multiplier, has overspent."""
        share = self.budget / np.maximum(row_sums(power), np.maximum(self.budget, 1e-300))
        return np.asarray(power * share[:, None])

    def uniform(self) -> Array:
        """Equal power on all carriers, cut to the mask and scaled into any general constraints."""
        power: Array = np.minimum(self.cap, self.budget[:, None] / self.cap.shape[1])
        for row, user_set in self.extra_sets():
            power[row] *= user_set.open
            power[row] /= (user_set.rows @ power[row]).max(initial=1)
        return power

    def violation(self, power: Array) -> Array:
        """[batch]: the worst excess over a limit, relative to that limit or to the budget."""
        excess = np.maximum((power - self.cap).max(1), power.sum(1) - self.budget)
        worst: Array = np.maximum(excess, -power.min(1)) / np.where(self.budget > 0, self.budget, 1)
        for row, user_set in self.extra_sets():
            closed = power[row, ~user_set.open].sum() / user_set.budget
            worst[row] = max(worst[row], (user_set.rows @ power[row] - 1).max(initial=closed))
        return np.asarray(np.maximum(worst, 0))

    def _with_general(self, power: Array, objective: Callable[[int], Objective]) -> Array:
        """Solve again for the users whose general constraints the simple solution breaks.

        `objective` gives the objective of the user in a row. `power` is changed in place, and
        returned.
        """
        for row, user_set in self.extra_sets():
            if (user_set.rows @ power[row] > 1).any() or power[row, ~user_set.open].any():
                power[row] = user_set.solve(objective(row))[0]
        return power

    def project(self, point: Array) -> Array:
        """The feasible powers that are nearest to `point`."""
        power = self._project_masked(point) if self.masked else project_simplex(point, self.budget)
        origin = np.zeros(point.shape[1])
        return self._with_general(
            self.within_budget(power), lambda row: quadratic(point[row], 1, origin)
        )

    def _project_masked(self, point: Array) -> Array:
        """Lower all carriers by one level and clip them to the mask, so as to meet the budget."""

        def excess(level: Array) -> tuple[Array, Array]:
            """The power over the budget at this level, and its slope in the level, [batch]."""
            clipped = np.clip(point - level[:, None], 0, self.cap)
            free = (clipped > 0) & (clipped < self.cap)
            return clipped.sum(1) - self.budget, -1.0 * free.sum(1)

        zero = np.zeros(len(point))
        peak = np.maximum(point.max(1), 0)
        level, _ = decreasing_root(excess, zero, peak, zero, 1e-13 * self.budget)
        return np.asarray(np.clip(point - level[:, None], 0, self.cap))

    def vertex(self, gradient: Array) -> Array:
        """The powers that maximise ⟨gradient, p⟩, which fill the best carriers to their masks."""
        order = np.argsort(-gradient, axis=1, kind="stable")
        room = np.take_along_axis(self.cap * (gradient > 0), order, 1)
        filled = np.clip(self.budget[:, None] - (np.cumsum(room, 1) - room), 0, room)
        power = np.empty_like(filled)
        np.put_along_axis(power, order, filled, 1)
        origin = np.zeros(gradient.shape[1])
        return self._with_general(power, lambda row: quadratic(gradient[row], 0, origin))
