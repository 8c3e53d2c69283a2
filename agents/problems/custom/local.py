"""A batch of users of a custom problem. Each measures the others' strategies.

The owner of a term quotes its gradient with respect to every user that does not keep it. The
researcher's terms are minimised, so the utility is minus their sum.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias, TypeVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, norm
from ....core.state import stored
from ....core.streams import Streams
from ....core.user_code import Function, UserCodeError, acting_as, call
from ...protocol import PricedLocal, Reading, Solver
from ...solvers.first_order import FAR, minimize
from . import scale
from .definition import CustomProblem, Surrogate, Term
from .layout import Layout

T = TypeVar("T")
Smooth: TypeAlias = Callable[[Array], tuple[float, Array]]  # of own coordinates: value, gradient


class CustomReading(Reading):
    joint: Array = stored(
        "joint"
    )  # [batch, all coordinates]: the strategies as each user sees them


@dataclass(frozen=True)
class CustomLocal(PricedLocal[CustomReading]):
    READING = CustomReading

    first: Array  # [batch, width]: the start, which also sets the unit of length
    layout: Layout
    definition: CustomProblem  # without its terms
    terms: dict[int, Term]  # those that the batch's users own or keep
    owners: tuple[int, ...]  # of each term
    kept: tuple[tuple[int, ...], ...]  # by each user
    streams: Streams
    curvatures: Array  # [batch]: of the sum near the start, in cost over length squared
    draw: tuple[object, ...] = ()  # this round's sample, as an extra argument

    def _drawing(self, purpose: str, index: int) -> Self:
        if self.definition.sample is None:
            return self
        try:
            return replace(self, draw=(self.definition.sample(self.streams(purpose, index)),))
        except Exception as error:
            raise UserCodeError(f"sample raised {type(error).__name__}: {error}") from error

    def at(self, round_: int) -> Self:
        return self._drawing("sample", round_)

    def independent(self, index: int) -> Self:
        return self._drawing("evaluation", index)

    def usual_start(self, index: int) -> Array:
        if index == 0:
            return self.first
        points = []
        for user, own in self.layout.own(self.nodes, self.first):
            one = self.layout.sets[user]
            reach = one.diameter / 2 if np.isfinite(one.diameter) else 1 + np.linalg.norm(own)
            draw = self.streams("start", index, user).standard_normal(len(own))
            points.append(one.project(own + reach * draw / len(own) ** 0.5))
        return self.layout.rows(points)

    def silenced(self, x: Array, alive: Array) -> Array:
        """A crashed user's variables keep their values: zero may not even be feasible."""
        return x

    def emit(self, x: Array) -> Array:
        air = np.zeros((1, 1, self.layout.total))
        for user, own in self.layout.own(self.nodes, x):
            air[0, 0, self.layout.offsets[user] : self.layout.offsets[user + 1]] = own
        return air

    def each(self, joint: Array, work: Callable[[int, list[Array]], T]) -> list[T]:
        """What each user makes of everyone's strategies, as it sees them."""
        results = []
        for user, seen in zip(self.nodes.tolist(), joint, strict=True):
            with acting_as(user):
                results.append(work(user, self.layout.strategies(seen)))
        return results

    def _owned(self, user: int) -> list[int]:
        return [j for j in self.terms if self.owners[j] == user]

    def _value(self, terms: Iterable[int], x: list[Array]) -> float:
        values = (call(f"term {j}", self.terms[j].value, x, *self.draw, shape=()) for j in terms)
        return float(sum(value.real for value in values))

    def slope(self, name: str, function: Function, user: int, *arguments: object) -> Array:
        """A researcher's gradient, in the user's coordinates."""
        one = self.layout.sets[user]
        return one.pack(call(f"the gradient of {name}", function, *arguments, shape=one.shape))

    def _gradient(self, terms: Iterable[int], x: list[Array], user: int) -> Array:
        total = np.zeros(self.layout.sizes[user])
        for j in terms:
            total += self.slope(f"term {j}", self.terms[j].gradient, user, x, user, *self.draw)
        return total

    def sense(self, x: Array, measured: Array) -> CustomReading:
        layout, joint = self.layout, []
        for (user, own), others in zip(layout.own(self.nodes, x), measured, strict=True):
            joint.append(np.insert(others[: layout.total - len(own)], layout.offsets[user], own))
        seen = np.array(joint)
        costs = self.each(seen, lambda user, view: self._value(self._owned(user), view))
        return CustomReading(x=x, utility=-np.array(costs), joint=seen)

    def _linearised(self, owner: int, x: list[Array], user: int) -> Array:
        return self._gradient([j for j in self._owned(owner) if j not in self.kept[user]], x, user)

    def price(self, reading: CustomReading) -> Array:
        def quote(owner: int, x: list[Array]) -> Array:
            others = [self._linearised(owner, x, user) for user in range(len(x)) if user != owner]
            return np.concatenate([np.zeros(0), *others])

        return self.layout.rows(
            self.each(reading.joint, quote), self.layout.total - self.layout.sizes.min()
        )

    def cost(self, reading: CustomReading, prices: Prices) -> Array:
        layout, users = self.layout, len(self.kept)
        cost = layout.rows(
            self.each(reading.joint, lambda user, x: self._linearised(user, x, user))
        )
        heard = prices.table(users)
        for row, user in enumerate(self.nodes.tolist()):
            own = cost[row, : layout.sizes[user]]
            for sender in set(self.owners) - {user}:
                block = heard[row % len(heard), sender, layout.place(sender, user)]
                own[: len(block)] += block
            if prices.error is not None:
                own += prices.error[row, : len(own)]
        return cost

    def gradient(self, reading: CustomReading) -> Array:
        return -self.layout.rows(
            self.each(reading.joint, lambda i, x: self._gradient(self.kept[i], x, i))
        )

    @property
    def tau_unit(self) -> Array:
        """A metric carries the units itself."""
        return self.curvatures if self.definition.metric is None else np.ones(len(self.nodes))

    def natural_tau(self, reading: CustomReading) -> Array:
        return self.tau_unit

    def proximal_unit(self, reading: CustomReading) -> Array:
        return self.tau_unit

    def total_slope(self, x: Array, users: Iterable[int] | None = None) -> Array:
        """The sum's gradient for some users. It needs a batch that holds all of them."""
        view, slopes = self.layout.unpacked(x), np.zeros_like(x)
        for user in range(len(x)) if users is None else users:
            with acting_as(user):
                slopes[user, : self.layout.sizes[user]] = self._gradient(self.terms, view, user)
        return slopes

    def constraint_name(self, number: int) -> str:
        name = self.definition.constraints[number].name
        return f"constraint {number}" if name is None else f"constraint '{name}'"

    def constraint(self, number: int, x: list[Array]) -> float:
        value = self.definition.constraints[number].value
        return float(call(self.constraint_name(number), value, x, shape=()).real)

    def constraint_slope(self, number: int, x: list[Array]) -> Array:
        """With respect to all users' coordinates."""
        constraint, name = self.definition.constraints[number], self.constraint_name(number)
        blocks = [np.zeros(size) for size in self.layout.sizes]
        for user in constraint.users or range(len(x)):
            blocks[user] = self.slope(name, constraint.gradient, user, x, user)
        return np.concatenate(blocks)

    def constraint_rows(self, number: int, x: list[Array]) -> Array:
        """The same gradient, with a row for each user."""
        return self.layout.rows(
            np.split(self.constraint_slope(number, x), self.layout.offsets[1:-1])
        )

    def constraint_curvature(self, number: int, x: list[Array], user: int) -> Smooth | None:
        part = self.definition.constraints[number].convex_part
        name = f"the convex part of {self.constraint_name(number)}"
        return None if part is None else self.curvature_of(name, part, x, user)

    def curvature_of(self, name: str, surrogate: Surrogate, x: list[Array], user: int) -> Smooth:
        """The function less its tangent at the present strategy."""
        one = self.layout.sets[user]

        def raw(y: Array) -> tuple[float, Array]:
            arguments = (one.unpack(y), x, user, *self.draw)
            value = call(name, surrogate.value, *arguments, shape=())
            return float(value.real), self.slope(name, surrogate.gradient, user, *arguments)

        centre = one.pack(x[user])
        level, tangent = raw(centre)

        def curved(y: Array) -> tuple[float, Array]:
            value, gradient = raw(y)
            return value - level - tangent @ (y - centre), gradient - tangent

        return curved

    def subproblem(
        self, user: int, x: list[Array], cost: Array, tau: float, keep: bool
    ) -> tuple[Smooth, float]:
        """What the user minimises, and a lower bound on its convexity."""
        one, definition = self.layout.sets[user], self.definition
        centre, kept = one.pack(x[user]), self.kept[user] if keep else ()
        weight, metric, curved, convexity = tau * (1 + one.complex), None, None, 1.0
        if definition.metric is not None and tau:
            metric = call("the metric", definition.metric, x, user, shape=(x[user].size,) * 2)
            convexity = float(np.linalg.eigvalsh(metric)[0])
            if convexity < -1e-12 * np.abs(metric).max():
                raise UserCodeError("the metric is not positive semidefinite. Add a multiple of I.")
        if definition.surrogate is not None and keep:
            curved = self.curvature_of("the surrogate", definition.surrogate, x, user)

        def objective(y: Array) -> tuple[float, Array]:
            trial, move = [*x[:user], one.unpack(y), *x[user + 1 :]], y - centre
            pull = move if metric is None else one.pack(metric @ one.unpack(move).ravel())
            value = self._value(kept, trial) + cost @ move + weight / 2 * (move @ pull)
            gradient = self._gradient(kept, trial, user) + cost + weight * pull
            extra = curved(y) if curved else (0.0, 0.0)
            return value + extra[0], gradient + extra[1]

        return objective, weight * max(convexity, 0)

    def _respond(
        self,
        reading: CustomReading,
        cost: Array,
        tau: Array,
        accuracy: Array,
        solver: Solver,
        keep: bool,
    ) -> Array:
        row_of = {user: row for row, user in enumerate(self.nodes.tolist())}

        def solve(user: int, x: list[Array]) -> tuple[Array, int]:
            row, one = row_of[user], self.layout.sets[user]
            own = slice(one.scalars)
            objective, convexity = self.subproblem(user, x, cost[row, own], tau[row], keep)
            y, steps = minimize(
                objective, one.project, reading.x[row, own], accuracy[row], convexity
            )
            if np.linalg.norm(y) > FAR**2 * (1 + np.linalg.norm(reading.x[row])):
                raise UserCodeError(
                    "its subproblem is unbounded. Set method.tau, or bound its set."
                )
            return y, steps

        responses, steps = zip(*self.each(reading.joint, solve), strict=True)
        solver.iterations = np.array(steps)
        return self.layout.rows(responses)

    def _best_response(
        self, reading: CustomReading, cost: Array, tau: Array, accuracy: Array, solver: Solver
    ) -> Array:
        return self._respond(reading, cost, tau, accuracy, solver, keep=True)

    def linear_response(
        self, reading: CustomReading, gradient: Array, tau: Array, solver: Solver
    ) -> Array:
        return self._respond(reading, -gradient, tau, 0 * tau, solver, keep=False)

    def project(self, x: Array) -> Array:
        return self.layout.project(self.nodes, x)

    def violation(self, x: Array) -> Array:
        return np.asarray(norm(self.project(x) - x) / scale.lengths(self.layout, x, self.first))

    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """The projected gradient step that the sum's curvature suggests, as a share of a length."""
        lengths, descent = scale.lengths(self.layout, x, self.first), gradient - cost

        def of(user: int, own: Array) -> float:
            def slope(y: Array) -> Array:
                moved = x.copy()
                moved[user, : len(y)] = y
                return np.asarray(self.total_slope(moved, [user])[user])

            project, down = self.layout.sets[user].project, descent[user, : len(own)]
            curvature = scale.curvature_along(own, down, project, slope, lengths[user])
            return float(np.linalg.norm(project(own + down / curvature) - own))

        moves = np.array([of(user, own) for user, own in self.layout.own(self.nodes, x)])
        return np.asarray(np.minimum(moves / lengths, 1))
