"""The inner loop of a researcher's problem, over the nonconvex constraints that users share.

It follows Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed Methods for Nonconvex
Optimization", which `base.py` outlines. A constraint g(x) ≤ 0 has the slack −g(x). For a move Δ
from the iterate x⁰, it is approximated by

    g̃ = g(x⁰) + ⟨∇g(x⁰), Δ⟩ + curvature·‖Δ‖² + (a stated convex part, less its tangent),

which is a sum over users. A user's trial minimises its priced cost, plus its part of Σ λ·g̃.

An owner's message is its usual price, followed by the gradient of each shared constraint that it
owns. A private constraint, which involves its owner alone, is part of that user's response.

A constraint has two numberings. Its `number` is its place in the problem's definition, and its
`index` is its place in the flattened `owned`. A batch is the users that one process simulates.

`owned` [users, most constraints of one user] marks the inner loop's constraints by their owner. The
`layout` places each user's real coordinates in a joint vector of everyone's, and its `rows` pads
vectors into one array. `reading.joint` is that vector as each user sees it, and
`users.each(joint, work)` lists work(user, x) for the batch's users. A repair raises the least slack
of an infeasible start.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, dot, norm
from ....core.errors import InputError
from ....core.keys import Numbers, per_user
from ....core.registry import Derived
from ....core.state import State, stored
from ....core.user_code import acting_as
from ...problems.base import Problem
from ...problems.custom import scale
from ...problems.custom.local import CustomLocal, CustomReading, Smooth
from ...problems.custom.problem import DefinedProblem
from ...protocol import Can
from ..base import Setup
from .base import Assessment
from .loop import FLATTENING, STEP_SHARES
from .primal import Decomposed, GainAndUses
from .private import PrivateConstraints, Response
from .state import Anchor, LoopState, Reports

TYPICAL_MOVE = 0.25  # A typical move is this share of a user's length scale.
PROBE_STARTS = 12  # The mean of so many starts serves as a point inside the users' sets.


class ConstraintAnchor(Anchor):
    """What each owner knows of its constraints at the iterate."""

    joint: Array = stored("joint")  # [batch, all coordinates]. This is everyone's strategy.
    slack: Array = stored("slack")  # [batch, owned]
    slopes: Array = stored("slopes")  # [batch, owned, all coordinates]


class PrivateState(State):
    """What users keep of their private constraints, [batch, most such constraints of one user]."""

    multipliers: Array = stored("multipliers")
    curvature: Array = stored("curvature")


class ConstraintState(LoopState):
    """The loop's state. `gain`, [batch], is that of each user's trial in its own subproblem."""

    private: PrivateState = stored("private.")
    anchor: ConstraintAnchor = stored("anchor.", default=None)
    gain: Array = stored("gain", default=None)


class SharedConstraints(Decomposed[CustomLocal, CustomReading, ConstraintState]):
    """Inner approximation of a researcher's constraints, from their values and gradients.

    Attributes:
        tau: The users' proximal weights. By default they follow from the problem's scales.
        repair: Whether an infeasible start is first made feasible, instead of being refused.
        solve_private: Whether users keep their private constraints by themselves. Otherwise those
            join the inner loop.
        private_numbers: For each user, the constraints that it keeps by itself.
        numbers: Laid out like `owned`, each constraint's number, or -1. Shared ones come first, as
            in the message.
        involved: [*owned's shape, user]. Whether a constraint depends on a user's variable.
        gradients_sent: [users]. How many constraints' gradients each one's message holds.
    """

    needs = Can.NONCONVEX_CONSTRAINTS

    decay: float = 0.01
    tau: Numbers = None
    repair: bool = False
    solve_private: bool = True
    private_numbers: Derived[list[list[int]]]
    numbers: Derived[Array]
    involved: Derived[Array]
    gradients_sent: Derived[Array]

    # Before the run.

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Assign the constraints to owners, and set their first curvatures and their units.

        Without `repair`, it refuses an infeasible start.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        super().fit(problem, setup)
        assert isinstance(problem, DefinedProblem)
        everyone = cast(CustomLocal, problem.whole)
        constraints = problem.definition.constraints
        self.names = [everyone.constraint_name(number) for number in range(len(constraints))]
        self._assign_constraints(problem)

        stated_curvature = np.array([constraint.lipschitz / 2 for constraint in constraints])
        self.first_curvature = (stated_curvature[self.numbers] * self.owned).ravel()
        self.first_private_curvature = everyone.layout.rows(
            [stated_curvature[own] for own in self.private_numbers],
            max(map(len, self.private_numbers)),
        )
        # A gradient in a user's message has a scalar for each coordinate of the other users.
        self.gradient_sizes = problem.messages.measurement_sizes
        if not self.repair:
            self.refuse_infeasible_starts(problem, setup.starts)
        self._fit_units(problem, everyone)
        self._refuse_false_privacy(everyone)

    def _assign_constraints(self, problem: DefinedProblem) -> None:
        """Sort each user's constraints into those that it keeps, and those of the inner loop."""
        is_private = problem.involved.sum(1) == 1
        is_kept = is_private & self.solve_private
        self.private_numbers = []
        in_loop = []
        for user in range(problem.users):
            own = np.flatnonzero(problem.constraint_owners == user)
            self.private_numbers.append(own[is_kept[own]].tolist())
            in_loop.append(own[~is_kept[own]])

        self.numbers = np.full((problem.users, max(map(len, in_loop))), -1)
        for user, own in enumerate(in_loop):
            self.numbers[user, : len(own)] = sorted(own, key=lambda number: is_private[number])
        self.owned = self.numbers >= 0
        self.involved = problem.involved[self.numbers] & self.owned[:, :, None]
        self.gradients_sent = (self.owned & ~is_private[self.numbers]).sum(1)

    def _fit_units(self, problem: DefinedProblem, everyone: CustomLocal) -> None:
        """Find how much the cost and each constraint change over a typical move from the start."""
        start = everyone.start(0)
        given_tau = None if self.tau is None else per_user("method.tau", self.tau, len(start))
        self.lengths = scale.lengths(everyone.layout, start, start)
        x = everyone.layout.unpacked(start)
        sizes = np.zeros(len(self.names))
        for number in range(len(sizes)):
            change = norm(everyone.constraint_rows(number, x)) @ self.lengths * TYPICAL_MOVE
            sizes[number] = abs(everyone.constraint(number, x)) + change
        sizes = np.where(sizes > 0, sizes, 1)
        self.constraint_units = sizes  # These go by number, and the slack units by index.
        self.slack_units = np.where(self.owned, sizes[self.numbers], sizes.max()).ravel()
        self.gain_unit = float(problem.curvatures @ (TYPICAL_MOVE * self.lengths) ** 2)

        natural_tau = everyone.tau_unit
        if given_tau is not None:
            self.taus = np.where(given_tau == 0, 1e-9 * natural_tau, given_tau)
            return
        # A kept term brings curvature of its own, and a metric has the right size already.
        keeps_a_term = np.array([bool(kept) for kept in problem.kept])
        needs_less = keeps_a_term & (everyone.definition.metric is None)
        self.taus = natural_tau / np.where(needs_less, 2, 1)

    def _refuse_false_privacy(self, everyone: CustomLocal) -> None:
        """Refuse a private constraint that changes when the other users move.

        Nobody would check such a constraint once they have moved.
        """
        starts = [everyone.start(index) for index in range(PROBE_STARTS)]
        inside = np.mean(starts, 0)  # On a boundary, such as 0, a product can hide its factors.
        points = [everyone.layout.unpacked(point) for point in (*starts[:2], inside)]
        for x, elsewhere in zip(points, points[1:] + points[:1], strict=True):
            for user, numbers in enumerate(self.private_numbers):
                moved = [*elsewhere[:user], x[user], *elsewhere[user + 1 :]]
                for number in numbers:
                    change = everyone.constraint(number, moved) - everyone.constraint(number, x)
                    if abs(change) > 1e-9 * self.constraint_units[number]:
                        raise InputError(
                            f"problem.code: {self.names[number]} changes with other users than "
                            f"{user}. List them in its `users`."
                        )

    # What the loop asks about the problem.

    def units(self, state: ConstraintState) -> tuple[float, Array | float]:
        """The typical size of a gain in the objective, and those of the slacks.

        The slacks' sizes are [constraints], or one number while an infeasible start is being
        repaired.
        """
        if state.raises_least_slack:  # A repair's gain is a slack.
            unit = float(self.slack_units[state.slack.argmin()])
            return unit, unit
        return self.gain_unit, self.slack_units

    def least_curvature(self) -> Array | float:
        """[constraints]: no curvature falls below half of the stated Lipschitz constant."""
        return self.first_curvature

    def constraint_name(self, index: int) -> str:
        return str(self.names[self.numbers.flat[index]])

    def tightest_constraint(
        self, everyone: CustomLocal, reading: CustomReading
    ) -> tuple[float, str]:
        """The least slack −g(x), and the name of its constraint. Private ones count too."""
        x = everyone.layout.strategies(reading.joint[0])
        return min(
            (-everyone.constraint(number, x), name) for number, name in enumerate(self.names)
        )

    def involvement(self) -> Array:
        """[users, constraints], bool: which constraints depend on each user's variable."""
        return self.involved.reshape(-1, len(self.owned)).T

    def squared_moves(self, moves: Array) -> Array:
        """[constraints]: the sum of the squared `moves` [users] of those that each involves."""
        return np.asarray((self.involved @ moves).ravel())

    def price_sizes(self, problem: Problem) -> Array:
        """[users]: the scalars in each user's message, with the gradients that it sends."""
        with_gradients = (1 + self.gradients_sent) * self.gradient_sizes
        return np.where(self.gradients_sent, with_gradients, problem.messages.price_sizes)

    # The start, and the private constraints.

    def start(self, users: CustomLocal, x: Array) -> ConstraintState:
        """The first state. Under `repair`, x is first moved to meet private constraints.

        This runs before the first round. `x` has the first strategies, a row for each of the batch.
        """
        if self.repair and any(self.private_numbers):
            x = self._repaired(users, x)
        curvature = self.first_private_curvature[users.nodes]
        private = PrivateState(multipliers=0 * curvature, curvature=curvature)
        return ConstraintState(**vars(self.first_state(x, x)), private=private)

    def _private_of(self, users: CustomLocal, user: int, x: list[Array]) -> PrivateConstraints:
        """One user's private constraints, around everyone's strategies x."""
        numbers = self.private_numbers[user]
        return PrivateConstraints(users, user, x, numbers, self.constraint_units[numbers])

    def _repaired(self, users: CustomLocal, x: Array) -> Array:
        """Strategies near x that meet each user's private constraints.

        The others' strategies do not enter those, so the centres of their sets stand in for them.
        """
        points = []
        for user, own in users.layout.own(users.nodes, x):
            with acting_as(user):
                strategies = [
                    its_set.unpack(own if other == user else its_set.centre())
                    for other, its_set in enumerate(users.layout.sets)
                ]
                constraints = self._private_of(users, user, strategies)
                points.append(constraints.repaired(self.lengths[user]))
        return users.layout.rows(points)

    def flatten_private(self, users: CustomLocal, state: ConstraintState) -> None:
        """Lower the private curvatures for a new iterate, but not below the stated ones."""
        stated = self.first_private_curvature[users.nodes]
        state.private.curvature = np.maximum(FLATTENING * state.private.curvature, stated)

    def _begin_inner_loop(
        self, users: CustomLocal, state: ConstraintState, reports: Reports
    ) -> None:
        """At each new iterate, also lower the curvatures of the private constraints' models."""
        super()._begin_inner_loop(users, state, reports)
        self.flatten_private(users, state)

    # What the owner of a constraint does.

    def _numbers_owned_by(self, user: int) -> list[int]:
        return list(self.numbers[user][self.owned[user]].tolist())

    def true_slack(self, users: CustomLocal, reading: CustomReading) -> Array:
        """[batch, owned]: −g(x) of the constraints that each user owns, padded with zeros."""

        def slacks_of(user: int, x: list[Array]) -> Array:
            numbers = self._numbers_owned_by(user)
            return np.array([-users.constraint(number, x) for number in numbers])

        return users.layout.rows(users.each(reading.joint, slacks_of), self.owned.shape[1])

    def anchor(
        self, users: CustomLocal, reading: CustomReading, state: ConstraintState
    ) -> ConstraintAnchor:
        """What owners keep of the iterate: its slacks and gradients, and the messages to send.

        This also resets the users' gains, which are 0 at the iterate.
        """

        def slopes_of(user: int, x: list[Array]) -> list[Array]:
            return [users.constraint_slope(number, x) for number in self._numbers_owned_by(user)]

        layout = users.layout
        own_slopes = users.each(reading.joint, slopes_of)
        slopes = np.zeros((len(users.nodes), self.owned.shape[1], layout.total))
        messages = []
        for row, (user, price) in enumerate(zip(users.nodes, users.price(reading), strict=True)):
            slopes[row, : len(own_slopes[row])] = np.reshape(own_slopes[row], (-1, layout.total))
            shared_slopes = slopes[row, : self.gradients_sent[user]]
            for_others = [layout.without(user, slope) for slope in shared_slopes]
            messages.append(np.concatenate([price[: self.gradient_sizes[user]], *for_others]))
        longest_message = int(((1 + self.gradients_sent) * self.gradient_sizes).max())
        prices = layout.rows(messages, longest_message)
        state.gain = np.zeros(len(prices))
        slack = self.true_slack(users, reading)
        return ConstraintAnchor(prices=prices, joint=reading.joint, slack=slack, slopes=slopes)

    def assess(
        self, users: CustomLocal, reading: CustomReading, state: ConstraintState
    ) -> Assessment:
        """An owner measures everyone's trial, and evaluates its own constraints' g̃ there.

        The result has each user's gain and squared move, [batch], and the slacks −g̃,
        [batch, owned], from which the loop has yet to subtract curvature·‖Δ‖².
        """
        change = reading.joint - state.anchor.joint
        slack = state.anchor.slack - (state.anchor.slopes @ change[:, :, None])[:, :, 0]
        for row, user in enumerate(users.nodes.tolist()):
            x = users.layout.strategies(state.anchor.joint[row])
            trials = np.split(reading.joint[row], users.layout.offsets[1:-1])
            for place, other in np.argwhere(self.involved[user]).tolist():
                convex_part = users.constraint_curvature(self.numbers[user, place], x, other)
                if convex_part is not None:
                    slack[row, place] -= convex_part(trials[other])[0]
        move = state.on_air - state.point
        return Assessment(state.gain, dot(move, move), slack)

    # How a user responds.

    def _constraint_slope(
        self, users: CustomLocal, row: int, state: ConstraintState, messages: Array, index: int
    ) -> Array:
        """A constraint's gradient for the user in this row, who owns it or has heard it.

        `messages` is [listener, owner, scalars], with a single listener if all heard the same.
        """
        layout = users.layout
        user = int(users.nodes[row])
        owner, place = divmod(index, self.owned.shape[1])
        if owner == user:
            return state.anchor.slopes[row, place, layout.offsets[user] : layout.offsets[user + 1]]
        message: Array = messages[row % len(messages), owner]
        gradient_start = (1 + place) * self.gradient_sizes[owner]  # The price comes first.
        return message[gradient_start:][layout.place(owner, user)]

    def best_trial(
        self, users: CustomLocal, reading: CustomReading, state: ConstraintState, prices: Prices
    ) -> Array:
        """[batch, width]: each user's response to the multipliers, around the iterate x⁰."""
        steps = np.outer(np.full(len(state.x), state.step), STEP_SHARES)
        at_iterate = replace(reading, joint=state.anchor.joint)
        return self.respond(users, at_iterate, state, prices, steps)

    def respond(
        self,
        users: CustomLocal,
        at_iterate: CustomReading,
        state: ConstraintState,
        prices: Prices,
        steps: Array,
    ) -> Array:
        """Each user's trial. Its gain, and its private multipliers and curvatures, go to `state`.

        `steps` is [batch, any]. Each of a user's steps towards its trial keeps those constraints.
        """
        layout = users.layout
        private = state.private
        messages = prices.table(len(self.owned))
        is_repair = state.raises_least_slack
        costs = users.cost(at_iterate, prices)
        if is_repair:
            costs = 0 * costs
        gain_unit = self.units(state)[0]
        tau = self.taus * gain_unit / self.gain_unit
        multipliers = self.multipliers(state)
        curvatures = state.curvature.reshape(self.owned.shape)

        def solve(user: int, x: list[Array]) -> tuple[Response, float]:
            """One user's response around everyone's strategies x, and its gain."""
            row = users.nodes.tolist().index(user)
            size = layout.sizes[user]
            centre = state.point[row, :size]
            objective, convexity = users.subproblem(
                user, x, costs[row, :size], tau[user], keep=not is_repair
            )

            weights = multipliers * self.involved[:, :, user]
            linear = np.zeros(size)
            convex_parts = []
            for index in np.flatnonzero(weights).tolist():
                weight = weights.flat[index]
                linear += weight * self._constraint_slope(users, row, state, messages, index)
                convex_part = users.constraint_curvature(self.numbers.flat[index], x, user)
                if convex_part is not None:
                    convex_parts.append((weight, convex_part))
            curvature = float((weights * curvatures).sum())
            lagrangian = _lagrangian(objective, centre, linear, curvature, convex_parts)

            private_count = len(self.private_numbers[user])
            last = Response(
                point=state.trial[row, :size],
                multipliers=private.multipliers[row, :private_count],
                curvature=private.curvature[row, :private_count],
            )
            constraints = self._private_of(users, user, x)
            response = constraints.respond(lagrangian, convexity, gain_unit, last, steps[row])
            gain = objective(centre)[0] - objective(response.point)[0]
            return response, gain + response.correction

        responses, gains = zip(*users.each(at_iterate.joint, solve), strict=True)
        width = private.curvature.shape[1]
        private.multipliers = layout.rows([response.multipliers for response in responses], width)
        private.curvature = layout.rows([response.curvature for response in responses], width)
        state.solver.iterations = np.array([response.iterations for response in responses])
        state.gain = np.array(gains)
        return layout.rows([response.point for response in responses])

    def gain_and_uses(
        self, user: CustomLocal, reading: CustomReading, state: ConstraintState, prices: Prices
    ) -> GainAndUses[ConstraintState]:
        """A trial's use of a constraint is this user's term of g̃ − g(x⁰).

        Primal decomposition asks this of a batch of one user. The result takes a state with a
        trial, and gives that trial's gain and its uses, [constraints].
        """
        (node,) = user.nodes.tolist()
        messages = prices.table(len(self.owned))
        size = user.layout.sizes[node]
        x = user.layout.strategies(state.anchor.joint[0])
        indices = np.flatnonzero(self.involvement()[node]).tolist()
        slopes = [self._constraint_slope(user, 0, state, messages, index) for index in indices]
        convex_parts = [
            user.constraint_curvature(self.numbers.flat[index], x, node) for index in indices
        ]

        def evaluate(candidate: ConstraintState) -> tuple[float, Array]:
            move = (candidate.trial - state.point)[0, :size]
            uses = np.zeros(self.owned.size)
            for index, slope, convex_part in zip(indices, slopes, convex_parts, strict=True):
                uses[index] = (slope + state.curvature[index] * move) @ move
                if convex_part is not None:
                    uses[index] += convex_part(candidate.trial[0, :size])[0]
            return float(candidate.gain[0]), uses

        return evaluate


def _lagrangian(
    objective: Smooth,
    centre: Array,
    linear: Array,
    curvature: float,
    convex_parts: list[tuple[float, Smooth]],
) -> Smooth:
    """The function objective + ⟨linear, Δ⟩ + curvature·‖Δ‖² + Σ weight·part, for Δ = y − centre."""

    def lagrangian(y: Array) -> tuple[float, Array]:
        value, gradient = objective(y)
        move = y - centre
        value = value + linear @ move + curvature * (move @ move)
        gradient = gradient + linear + 2 * curvature * move
        for weight, part in convex_parts:
            part_value, part_gradient = part(y)
            value = value + weight * part_value
            gradient = gradient + weight * part_gradient
        return value, gradient

    return lagrangian
