"""Newton's method on the multipliers of one user's per-antenna limits and its budget.

With a multiplier λ for each antenna and μ for the budget, a watt on an antenna is charged λ + μ.
The caller maximises its objective less those charges, which has a closed form. The dual function is
that maximum plus the worth of the limits. It is convex, and its slopes are the unused watts.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ...core.arrays import Array
from .dual import NOT_CONVEX, model_minimum

TOLERANCE = 1e-11  # The search ends when all limits are met within this share.
NEAR = 1e-6  # Below this error, a step that brings no progress is put down to rounding.
MOST_STEPS = 100
SHORTEST_STEP = 1e-7
ARMIJO_SHARE = 1e-4  # A step must achieve this share of what the slope promises.
DAMPING = 0.03  # Where the dual function is flat, a step changes a charge by 1/DAMPING of its size.


class Demand(NamedTuple):
    """What a user would transmit at given charges.

    Attributes:
        value: The maximum of its objective less the charges.
        power: [antenna], in watts.
        fall: It gives minus the derivative of `power` by the charges, [antenna, antenna].
        strategy: The maximiser.
    """

    value: float
    power: Array
    fall: Callable[[], Array]
    strategy: Array


# It takes the charges [antenna], and raises a `LinAlgError` where the demand has no bound.
DemandAt: TypeAlias = Callable[[Array], Demand]


class Balance(NamedTuple):
    """The end of a search.

    Attributes:
        demand: The demand at the last charges.
        charges: [antenna].
        error: The largest share by which a limit is exceeded, or is charged for and not used.
        evaluations: How often the demand was worked out.
    """

    demand: Demand
    charges: Array
    error: float
    evaluations: int


class _Point(NamedTuple):
    """The dual function at some multipliers. `unused` is its gradient, in watts."""

    multipliers: Array
    charges: Array
    demand: Demand
    value: float
    unused: Array
    error: float


def _newton_move(hessian: Array, multipliers: Array, slope: Array) -> Array:
    """The move that minimises the quadratic model and leaves no multiplier negative.

    It first tries to keep the same multipliers at 0, which takes only one linear system.

    `multipliers`, `slope` and the move are [limit]. `model_minimum` solves the general case, by
    nonnegative least squares.
    """
    is_free = (multipliers > 0) | (slope < 0)
    move = np.zeros_like(multipliers)
    move[is_free] = np.linalg.solve(hessian[is_free][:, is_free], -slope[is_free])
    slope_after = slope + hessian @ move
    if (multipliers + move >= 0).all() and (slope_after[~is_free] >= 0).all():
        return move
    return np.asarray(model_minimum(hessian, multipliers, slope, simplex=False) - multipliers)


class _DualFunction:
    """The dual function of one user. The arguments are those of `balance`.

    Attributes:
        covers: [limit, antenna]. It is 1 where an antenna's power counts towards a limit.
        watts: [limit]. The budget comes last, unless the other limits imply it.
    """

    def __init__(
        self, demand_at: DemandAt, limits: Array, budget: float, floor: float, unit: float
    ) -> None:
        """A limit of 0, or one that the others imply, gets no multiplier."""
        self.demand_at = demand_at
        self.floor = floor
        self.unit = unit
        self.evaluations = 0
        can_bind = (limits > 0) & (limits < budget)
        self.covers = np.eye(len(limits))[can_bind]
        self.watts = limits[can_bind]
        self.has_budget = limits.max() >= budget or limits.sum() > budget * (1 + TOLERANCE)
        if self.has_budget:
            self.covers = np.vstack([self.covers, limits > 0])
            self.watts = np.append(self.watts, budget)

    def multipliers_for(self, charges: Array) -> Array:
        """Multipliers that charge each antenna at least so much. μ takes the common part.

        `charges` is [antenna], and the result is [limit].
        """
        above_floor = np.maximum(charges - self.floor, 0)
        if not self.has_budget:
            return np.asarray(self.covers @ above_floor)
        has_own_limit = self.covers[:-1].any(0)
        transmits = self.covers[-1] > 0
        least = above_floor[transmits].min()
        common = above_floor[transmits & ~has_own_limit].max(initial=least)
        return np.append(np.maximum(self.covers[:-1] @ above_floor - common, 0), common)

    def _sizes(self, charges: Array) -> Array:
        """[limit]: the size against which each multiplier counts as large or small."""
        own_size = self.covers @ charges / self.covers.sum(1)
        return np.asarray(np.maximum(own_size, self.unit))

    def at(self, multipliers: Array) -> _Point:
        """The dual function at these multipliers [limit]. It counts as one more evaluation."""
        self.evaluations += 1
        charges = multipliers @ self.covers + self.floor
        demand = self.demand_at(charges)
        unused = self.watts - self.covers @ demand.power
        errors = np.minimum(unused / self.watts, multipliers / self._sizes(charges))
        value = demand.value + float(multipliers @ self.watts)
        return _Point(multipliers, charges, demand, value, unused, float(np.abs(errors).max()))

    def step(self, point: _Point) -> _Point | None:
        """The point after a damped Newton step, or None if no step makes progress."""
        hessian = self.covers @ point.demand.fall() @ self.covers.T
        sizes = np.maximum(self._sizes(point.charges), point.charges.mean())
        damping = DAMPING * min(point.error, 1) * self.watts / sizes
        hessian += np.diag(damping + 1e-13 * hessian.diagonal())
        try:
            move = _newton_move(hessian, point.multipliers, point.unused)
        except NOT_CONVEX:
            return None
        promised = float(point.unused @ move)
        step = 1.0
        while step >= SHORTEST_STEP:
            try:
                trial = self.at(np.maximum(point.multipliers + step * move, 0))
            except np.linalg.LinAlgError:
                step /= 2
                continue
            # Close to the minimum the values differ by less than their rounding, but errors do not.
            is_level = trial.value <= point.value + 1e-9 * abs(point.value)
            if is_level and trial.error < point.error / 2:
                return trial
            if trial.value < point.value + ARMIJO_SHARE * step * min(promised, 0):
                return trial
            if point.error < NEAR and step < 0.2:
                break
            step /= 2
        return None


def balance(
    demand_at: DemandAt,
    limits: Array,
    budget: float,
    guesses: Sequence[Array],
    *,
    floor: float = 0.0,
    unit: float = 0.0,
    tolerance: float = TOLERANCE,
) -> Balance:
    """Find the charges at which a user's demand meets its limits.

    Args:
        demand_at: The user's demand. It must be bounded at the guesses.
        limits: [antenna], in watts. The demand must itself leave out an antenna whose limit is 0.
        budget: The limit on the sum, in watts.
        guesses: Each holds charges [antenna]. The search begins at the best.
        floor: Every antenna is charged this much more, which keeps a singular cost invertible.
        unit: The size of a charge that matters. It must be above 0 if `floor` is not.
        tolerance: The error at which to stop.
    """
    dual = _DualFunction(demand_at, limits, budget, floor, unit)
    starts = [dual.at(dual.multipliers_for(guess)) for guess in guesses]
    point = min(starts, key=lambda start: start.value)
    for _ in range(MOST_STEPS):
        if point.error <= tolerance:
            break
        following = dual.step(point)
        if following is None:
            break
        point = following
    return Balance(point.demand, point.charges, point.error, dual.evaluations)
