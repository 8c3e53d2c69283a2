"""Nonconvex constraints on one user's variable alone. That user keeps them, and tells nobody.

A constraint is g(y) ≤ 0. Around the iterate y⁰ it is replaced by the convex

    g(y⁰) + ⟨∇g(y⁰), y − y⁰⟩ + curvature·‖y − y⁰‖² + (a stated convex part, less its tangent) ≤ 0,

and the user doubles the curvature until its steps meet the true constraint.

A `Smooth` is a function of y that gives a value and a gradient. A user's coordinates are its
strategy as a real vector: its set's `pack` gives them, and `unpack` gives the strategy back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ...problems.custom.local import CustomLocal, Smooth
from ...solvers.first_order import minimize
from ...solvers.multipliers import minimize_under
from .loop import ROUNDING, doubled, stuck_repair

MARGIN = 1e-9  # This share of a constraint's unit keeps the solver's error on the feasible side.
MOST_DOUBLINGS = 30
MOST_SHORTENINGS = 10


class Response(NamedTuple):
    """One user's solution of its subproblem, which is also the warm start of the next one.

    Attributes:
        point: The solution, in the user's own coordinates.
        multipliers: Those of the private constraints, each measured in its unit.
        curvature: The curvatures of their approximations.
        correction: What to add to the user's gain, for the margin and the solver's error.
        iterations: How many the solver took.
    """

    point: Array
    multipliers: Array
    curvature: Array
    correction: float = 0.0
    iterations: int = 0


@dataclass
class _Approximation:
    """The convex stand-ins for one user's constraints around `centre`, each in its unit."""

    centre: Array
    at_centre: Array  # [constraints]
    slopes: Array  # [constraints, coordinates]
    convex_parts: list[Smooth | None]
    units: Array
    curvature: Array

    def evaluate(self, y: Array) -> tuple[Array, Array]:
        """Their values at y, with the margin, and their Jacobian."""
        move = y - self.centre
        curvature = self.curvature / self.units
        values = self.at_centre + MARGIN + self.slopes @ move + curvature * (move @ move)
        jacobian = self.slopes + 2 * curvature[:, None] * move
        for row, part in enumerate(self.convex_parts):
            if part is not None:
                value, gradient = part(y)
                values[row] += value / self.units[row]
                jacobian[row] += gradient / self.units[row]
        return values, jacobian


def _points_towards(y: Array, centre: Array, steps: Array) -> list[Array]:
    """The points that these steps from `centre` towards y lead to."""
    return [(1 - step) * centre + step * y for step in steps]


@dataclass(frozen=True)
class PrivateConstraints:
    """The private constraints of one user. Points y are in its own coordinates.

    Attributes:
        users: The batch of users that it belongs to.
        user: Its number.
        x: Everyone's strategies at the iterate.
        numbers: The indices of its constraints in the problem's definition.
        units: A typical change of each constraint.
    """

    users: CustomLocal
    user: int
    x: list[Array]
    numbers: list[int]
    units: Array

    def _strategies_with(self, y: Array) -> list[Array]:
        """Everyone's strategies, with y in place of this user's."""
        own = self.users.layout.sets[self.user].unpack(y)
        return [*self.x[: self.user], own, *self.x[self.user + 1 :]]

    def values(self, y: Array) -> Array:
        """The constraints' values, in their units. A point is feasible where none is positive."""
        x = self._strategies_with(y)
        values = [self.users.constraint(number, x) for number in self.numbers]
        return np.asarray(values / self.units)

    def slopes(self, y: Array) -> Array:
        """The Jacobian of `values`, [constraints, coordinates]."""
        x = self._strategies_with(y)
        offsets = self.users.layout.offsets
        own = slice(offsets[self.user], offsets[self.user + 1])
        slopes = np.array([self.users.constraint_slope(number, x)[own] for number in self.numbers])
        return np.asarray(slopes / self.units[:, None])

    def respond(
        self,
        objective: Smooth,
        convexity: float,
        gain_unit: float,
        last: Response,
        steps: Array,
    ) -> Response:
        """Minimise the objective under the approximations of the constraints.

        Args:
            objective: It gives a value and a gradient.
            convexity: A lower bound on the objective's curvature.
            gain_unit: A typical change of the objective.
            last: The previous response, to start from.
            steps: Each of these shares of the way from the iterate to the result is feasible.
                Curvatures are doubled until that holds.
        """
        own_set = self.users.layout.sets[self.user]
        if not self.numbers:
            y, iterations = minimize(objective, own_set.project, last.point, 0, convexity)
            return last._replace(point=y, iterations=iterations)

        approximation = self._approximate(own_set.pack(self.x[self.user]), last.curvature)
        bounds = approximation.evaluate
        y = last.point
        multipliers = last.multipliers
        iterations = 0
        for _ in range(MOST_DOUBLINGS):
            y, multipliers, more_iterations = minimize_under(
                objective, bounds, own_set.project, y, multipliers, gain_unit, convexity
            )
            iterations += more_iterations
            steeper = self._steeper_curvature(approximation, y, steps)
            if steeper is None:
                break
            approximation.curvature = steeper

        centre = approximation.centre
        allowed = np.maximum(approximation.at_centre + MARGIN, 0)
        correction = float(multipliers @ (allowed - bounds(y)[0]))
        # Only a subproblem without an interior needs less than the whole move.
        for share in 0.25 ** np.arange(MOST_SHORTENINGS):
            shorter = (1 - share) * centre + share * y
            points = _points_towards(shorter, centre, steps)
            if all(self.values(point).max() <= 0 for point in points):
                return Response(
                    shorter, multipliers, approximation.curvature, correction, iterations
                )
        return Response(centre, multipliers, approximation.curvature, 0.0, iterations)

    def _approximate(self, centre: Array, curvature: Array) -> _Approximation:
        """The approximations around the iterate. If that is infeasible, its repair has failed."""
        at_centre = self.values(centre)
        slopes = self.slopes(centre)
        worst = int(at_centre.argmax())
        if at_centre[worst] > MARGIN:
            name = self.users.constraint_name(self.numbers[worst])
            raise stuck_repair(name, float(at_centre[worst] * self.units[worst]))
        convex_parts = [
            self.users.constraint_curvature(number, self.x, self.user) for number in self.numbers
        ]
        return _Approximation(centre, at_centre, slopes, convex_parts, self.units, curvature)

    def _steeper_curvature(
        self, approximation: _Approximation, y: Array, steps: Array
    ) -> Array | None:
        """Doubled curvatures, if a step towards y breaks a constraint that was understated.

        They are [constraints]. None means that the present curvatures suffice.
        """
        for point in _points_towards(y, approximation.centre, steps):
            true_values = self.values(point)
            understated_by = true_values - approximation.evaluate(point)[0] + MARGIN
            too_flat = (true_values > 0) & (understated_by > ROUNDING)
            if too_flat.any():
                move = point - approximation.centre
                missing = understated_by * self.units / max(move @ move, 1e-300)
                return doubled(approximation.curvature, approximation.curvature + missing, too_flat)
        return None

    def repaired(self, length: float) -> Array:
        """A feasible point near the user's own, by ever steeper penalties, if they find one.

        `length` is the unit in which the distance from the user's own point is measured.

        If they find none, it returns the last point, which is still infeasible.
        """
        own_set = self.users.layout.sets[self.user]
        start = own_set.pack(self.x[self.user])
        margin = 1.0

        def penalised(y: Array) -> tuple[float, Array]:
            """It charges for the distance, and for each value that is above −margin."""
            excess = np.maximum(self.values(y) / margin + 1, 0)
            move = (y - start) / length
            gradient = excess @ self.slopes(y) / margin + move / length
            return float(excess @ excess + move @ move) / 2, gradient

        y = start
        while self.numbers and self.values(y).max() > 0 and margin > MARGIN:
            margin /= 10
            y = minimize(penalised, own_set.project, y, 1e-3 * margin)[0]
        return y
