"""A batch of users of a custom problem, which are computed together.

Each user measures the others' strategies. The owner of a term sends its gradient, as a price, to
every user that does not keep the term in its own subproblem. The researcher's terms are minimised,
so the utility is minus their sum.

Strategies come in two forms. An `x: Array` holds rows of real coordinates, [batch, width]. An
`x: list[Array]` holds every user's strategy in its own shape, as a researcher's functions take it.

A joint vector has the coordinates of one user after another. `nodes` [batch] holds the users'
numbers, and `layout.own` pairs each with its row, without padding. `call` runs a researcher's
function and checks the result, and `acting_as` names the user in any failure. A user's length, from
`scale.lengths`, is the norm of all strategies, or its set's diameter if that is less.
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
# It takes one user's coordinates, and returns a value and its gradient.
Smooth: TypeAlias = Callable[[Array], tuple[float, Array]]


class CustomReading(Reading):
    """`joint` [batch, all coordinates] holds everyone's strategies, as each user sees them."""

    joint: Array = stored("joint")


@dataclass(frozen=True)
class CustomLocal(PricedLocal[CustomReading]):
    """What a batch of users knows of a researcher's problem.

    Attributes:
        first: [batch, width]. The start, which also sets the unit of length.
        layout: Where each user's coordinates lie.
        definition: The researcher's problem, without its terms.
        terms: The terms that the batch's users own or keep, by number.
        owners: The user that owns each term.
        kept: For each user of the network, the terms that it keeps.
        streams: The run's random streams.
        curvatures: [batch]. The sum's curvature near the start, in cost over length squared.
        draw: This round's sample as an extra argument, or () if the problem has no `sample`.
    """

    READING = CustomReading

    first: Array
    layout: Layout
    definition: CustomProblem
    terms: dict[int, Term]
    owners: tuple[int, ...]
    kept: tuple[tuple[int, ...], ...]
    streams: Streams
    curvatures: Array
    draw: tuple[object, ...] = ()

    def _drawing(self, purpose: str, index: int) -> Self:
        """The same users with the sample that the random stream (purpose, index) gives."""
        if self.definition.sample is None:
            return self
        try:
            return replace(self, draw=(self.definition.sample(self.streams(purpose, index)),))
        except Exception as error:
            raise UserCodeError(f"sample raised {type(error).__name__}: {error}") from error

    def at(self, round_: int) -> Self:
        """The same users with the sample of this round, if the problem has a `sample`."""
        return self._drawing("sample", round_)

    def independent(self, index: int) -> Self:
        """The same users with sample number `index` for evaluation, apart from the rounds' own."""
        return self._drawing("evaluation", index)

    def usual_start(self, index: int) -> Array:
        """Start 0 is `first`, and the others are random feasible points around it."""
        if index == 0:
            return self.first
        points = []
        for user, own in self.layout.own(self.nodes, self.first):
            user_set = self.layout.sets[user]
            is_bounded = np.isfinite(user_set.diameter)
            reach = user_set.diameter / 2 if is_bounded else 1 + np.linalg.norm(own)
            draw = self.streams("start", index, user).standard_normal(len(own))
            points.append(user_set.project(own + reach * draw / len(own) ** 0.5))
        return self.layout.rows(points)

    def silenced(self, x: Array, alive: Array) -> Array:
        """A crashed user's variables keep their values: zero may not even be feasible."""
        return x

    def emit(self, x: Array) -> Array:
        """[1, 1, all coordinates]: a joint vector with the batch's coordinates, and 0 elsewhere.

        Summed over all batches it holds everyone's strategies, which is what users measure.
        """
        air = np.zeros((1, 1, self.layout.total))
        for user, own in self.layout.own(self.nodes, x):
            air[0, 0, self.layout.offsets[user] : self.layout.offsets[user + 1]] = own
        return air

    def each(self, joint: Array, work: Callable[[int, list[Array]], T]) -> list[T]:
        """The result of work(user, x) for each user, where x is its own row of `joint`."""
        results = []
        for user, seen in zip(self.nodes.tolist(), joint, strict=True):
            with acting_as(user):
                results.append(work(user, self.layout.strategies(seen)))
        return results

    def _owned(self, user: int) -> list[int]:
        return [j for j in self.terms if self.owners[j] == user]

    def _value(self, terms: Iterable[int], x: list[Array]) -> float:
        """The sum of these terms."""
        values = (call(f"term {j}", self.terms[j].value, x, *self.draw, shape=()) for j in terms)
        return float(sum(value.real for value in values))

    def slope(self, name: str, function: Function, user: int, *arguments: object) -> Array:
        """Call a researcher's gradient `function`, and pack its result in the user's coordinates.

        `name` is what an error message calls the function whose gradient it is.
        """
        user_set = self.layout.sets[user]
        return user_set.pack(
            call(f"the gradient of {name}", function, *arguments, shape=user_set.shape)
        )

    def _gradient(self, terms: Iterable[int], x: list[Array], user: int) -> Array:
        """The gradient of the sum of these terms, in one user's coordinates."""
        total = np.zeros(self.layout.sizes[user])
        for j in terms:
            total += self.slope(f"term {j}", self.terms[j].gradient, user, x, user, *self.draw)
        return total

    def sense(self, x: Array, measured: Array) -> CustomReading:
        """A user's utility is minus the sum of the terms that it owns.

        Each row of `measured` is a joint vector without that user's own coordinates, and is padded.
        """
        layout = self.layout
        joint = []
        for (user, own), others in zip(layout.own(self.nodes, x), measured, strict=True):
            joint.append(np.insert(others[: layout.total - len(own)], layout.offsets[user], own))
        seen = np.array(joint)
        costs = self.each(seen, lambda user, view: self._value(self._owned(user), view))
        return CustomReading(x=x, utility=-np.array(costs), joint=seen)

    def _linearised(self, owner: int, x: list[Array], user: int) -> Array:
        """The gradient for `user` of the terms that `owner` owns and `user` does not keep."""
        return self._gradient([j for j in self._owned(owner) if j not in self.kept[user]], x, user)

    def price(self, reading: CustomReading) -> Array:
        """An owner's message holds its linearised gradient for each other user in turn.

        The result is [batch, scalars], padded with zeros to the longest message.
        """

        def message(owner: int, x: list[Array]) -> Array:
            others = [self._linearised(owner, x, user) for user in range(len(x)) if user != owner]
            return np.concatenate([np.zeros(0), *others])

        longest = self.layout.total - self.layout.sizes.min()
        return self.layout.rows(self.each(reading.joint, message), longest)

    def cost(self, reading: CustomReading, prices: Prices) -> Array:
        """The gradient of the user's own linearised terms, plus its part of each price heard.

        The result is [batch, width]. `heard` is [batch or 1, sender, scalars], and `layout.place`
        is where a user's part lies in a sender's message. `prices.error` is any noise on the sum.
        """
        layout = self.layout
        users = len(self.kept)
        of_own_terms = self.each(reading.joint, lambda user, x: self._linearised(user, x, user))
        cost = layout.rows(of_own_terms)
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
        """[batch, width]: minus the gradient of the terms that each user keeps."""
        slopes = self.each(reading.joint, lambda user, x: self._gradient(self.kept[user], x, user))
        return -self.layout.rows(slopes)

    @property
    def tau_unit(self) -> Array:
        """[batch]: the unit of τ, which is 1 where a metric carries the units itself."""
        return self.curvatures if self.definition.metric is None else np.ones(len(self.nodes))

    def natural_tau(self, reading: CustomReading) -> Array:
        return self.tau_unit

    def proximal_unit(self, reading: CustomReading) -> Array:
        return self.tau_unit

    def total_slope(self, x: Array, users: Iterable[int] | None = None) -> Array:
        """The gradient of the whole cost, shaped like x, with zeros outside the rows of `users`.

        The batch must hold all users of the network.
        """
        view = self.layout.unpacked(x)
        slopes = np.zeros_like(x)
        for user in range(len(x)) if users is None else users:
            with acting_as(user):
                slopes[user, : self.layout.sizes[user]] = self._gradient(self.terms, view, user)
        return slopes

    def constraint_name(self, number: int) -> str:
        """What messages call a constraint."""
        name = self.definition.constraints[number].name
        return f"constraint {number}" if name is None else f"constraint '{name}'"

    def constraint(self, number: int, x: list[Array]) -> float:
        """The value of a constraint, which is met if that is at most 0."""
        value = self.definition.constraints[number].value
        return float(call(self.constraint_name(number), value, x, shape=()).real)

    def constraint_slope(self, number: int, x: list[Array]) -> Array:
        """A constraint's gradient in the coordinates of all users, one after another."""
        constraint = self.definition.constraints[number]
        name = self.constraint_name(number)
        blocks = [np.zeros(size) for size in self.layout.sizes]
        for user in constraint.users or range(len(x)):
            blocks[user] = self.slope(name, constraint.gradient, user, x, user)
        return np.concatenate(blocks)

    def constraint_rows(self, number: int, x: list[Array]) -> Array:
        """A constraint's gradient as [user, width]."""
        blocks = np.split(self.constraint_slope(number, x), self.layout.offsets[1:-1])
        return self.layout.rows(blocks)

    def constraint_curvature(self, number: int, x: list[Array], user: int) -> Smooth | None:
        """A constraint's convex part less its tangent, or None if it has no such part."""
        part = self.definition.constraints[number].convex_part
        name = f"the convex part of {self.constraint_name(number)}"
        return None if part is None else self.curvature_of(name, part, x, user)

    def curvature_of(self, name: str, surrogate: Surrogate, x: list[Array], user: int) -> Smooth:
        """The `surrogate` less its tangent at x, as a function of the user's coordinates."""
        user_set = self.layout.sets[user]

        def raw(y: Array) -> tuple[float, Array]:
            arguments = (user_set.unpack(y), x, user, *self.draw)
            value = call(name, surrogate.value, *arguments, shape=())
            return float(value.real), self.slope(name, surrogate.gradient, user, *arguments)

        centre = user_set.pack(x[user])
        level, tangent = raw(centre)

        def curved(y: Array) -> tuple[float, Array]:
            value, gradient = raw(y)
            return value - level - tangent @ (y - centre), gradient - tangent

        return curved

    def subproblem(
        self, user: int, x: list[Array], cost: Array, tau: float, keep: bool
    ) -> tuple[Smooth, float]:
        """What the user minimises, and a lower bound on its strong convexity.

        Args:
            user: The user's number in the network.
            x: Everyone's strategies, as it sees them.
            cost: The linear cost on its coordinates.
            tau: The weight of the proximal term, which is τ/2·‖Δ‖², or τ‖Δ‖² if Δ is complex.
            keep: Whether its kept terms and any surrogate are added to those two.
        """
        user_set = self.layout.sets[user]
        centre = user_set.pack(x[user])
        kept = self.kept[user] if keep else ()
        weight = 2 * tau if user_set.complex else tau
        metric, convexity = self._metric(user, x) if tau else (None, 1.0)
        surrogate = None
        if self.definition.surrogate is not None and keep:
            surrogate = self.curvature_of("the surrogate", self.definition.surrogate, x, user)

        def objective(y: Array) -> tuple[float, Array]:
            candidate = [*x[:user], user_set.unpack(y), *x[user + 1 :]]
            move = y - centre
            pull = move if metric is None else user_set.pack(metric @ user_set.unpack(move).ravel())
            value = self._value(kept, candidate) + cost @ move + weight / 2 * (move @ pull)
            gradient = self._gradient(kept, candidate, user) + cost + weight * pull
            extra_value, extra_gradient = surrogate(y) if surrogate else (0.0, 0.0)
            return value + extra_value, gradient + extra_gradient

        return objective, weight * max(convexity, 0)

    def _metric(self, user: int, x: list[Array]) -> tuple[Array | None, float]:
        """The proximal term's matrix, or None for the identity, and its least eigenvalue."""
        if self.definition.metric is None:
            return None, 1.0
        size = x[user].size
        metric = call("the metric", self.definition.metric, x, user, shape=(size, size))
        least = float(np.linalg.eigvalsh(metric)[0])
        if least < -1e-12 * np.abs(metric).max():
            raise UserCodeError("the metric is not positive semidefinite. Add a multiple of I.")
        return metric, least

    def _respond(
        self,
        reading: CustomReading,
        cost: Array,
        tau: Array,
        accuracy: Array,
        solver: Solver,
        keep: bool,
    ) -> Array:
        """Minimise each user's `subproblem` over its set, by projected gradients.

        It returns the minimisers [batch, width], and writes the iterations taken into `solver`.
        """
        row_of = {user: row for row, user in enumerate(self.nodes.tolist())}

        def solve(user: int, x: list[Array]) -> tuple[Array, int]:
            row = row_of[user]
            user_set = self.layout.sets[user]
            own = slice(user_set.scalars)
            objective, convexity = self.subproblem(user, x, cost[row, own], tau[row], keep)
            y, steps = minimize(
                objective, user_set.project, reading.x[row, own], accuracy[row], convexity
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
        """[batch, width]: the minimisers of the kept terms + ⟨cost, y⟩ + the proximal term.

        `tau` [batch] weighs the proximal term around `reading.x`, and `accuracy` [batch] is the
        error allowed, with 0 for an exact solution.
        """
        return self._respond(reading, cost, tau, accuracy, solver, keep=True)

    def linear_response(
        self, reading: CustomReading, gradient: Array, tau: Array, solver: Solver
    ) -> Array:
        """[batch, width]: the maximisers of ⟨gradient, y⟩ − proximal term, with no term kept.

        The accuracy `0 * tau` asks for an exact solution.
        """
        return self._respond(reading, -gradient, tau, 0 * tau, solver, keep=False)

    def project(self, x: Array) -> Array:
        return self.layout.project(self.nodes, x)

    def violation(self, x: Array) -> Array:
        """[batch]: each strategy's distance from its set, as a share of its length."""
        return np.asarray(norm(self.project(x) - x) / scale.lengths(self.layout, x, self.first))

    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """The projected gradient step that the sum's curvature suggests, as a share of a length.

        The result is [batch], and at most 1. The batch must hold all users. `gradient − cost` is
        minus the gradient of the whole cost.
        """
        lengths = scale.lengths(self.layout, x, self.first)
        descent = gradient - cost

        def step_length(user: int, own: Array) -> float:
            def slope(y: Array) -> Array:
                moved = x.copy()
                moved[user, : len(y)] = y
                return np.asarray(self.total_slope(moved, [user])[user])

            project = self.layout.sets[user].project
            own_descent = descent[user, : len(own)]
            curvature = scale.curvature_along(own, own_descent, project, slope, lengths[user])
            return float(np.linalg.norm(project(own + own_descent / curvature) - own))

        steps = np.array([step_length(user, own) for user, own in self.layout.own(self.nodes, x)])
        return np.asarray(np.minimum(steps / lengths, 1))
