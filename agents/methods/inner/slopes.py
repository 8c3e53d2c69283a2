"""The inner loop of a researcher's problem, over the nonconvex constraints that users share.

An owner's message is its usual price, followed by the gradient of each shared constraint that it
owns. A private constraint, which involves its owner alone, is part of that user's response.
"""

from dataclasses import replace
from itertools import product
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
from .loop import RELAX, SHORTENED
from .primal import Decomposed, Uses
from .private import PrivateConstraints, Response
from .state import Anchor, LoopState, Reports

TYPICAL_MOVE = 0.25  # of a length


class SlopeAnchor(Anchor):
    joint: Array = stored("joint")
    slack: Array = stored("slack")  # [batch, owned]
    slopes: Array = stored("slopes")  # [batch, owned, all coordinates]


class PrivateState(State):
    """[batch, most private constraints of one user]."""

    multipliers: Array = stored("multipliers")
    curvature: Array = stored("curvature")


class SlopeState(LoopState):
    private: PrivateState = stored("private.")
    anchor: SlopeAnchor = stored("anchor.", default=None)
    gain: Array = stored("gain", default=None)  # of the user's trial, in its own subproblem


class SharedConstraints(Decomposed[CustomLocal, CustomReading, SlopeState]):
    needs = Can.NONCONVEX_CONSTRAINTS

    decay: float = 0.01
    tau: Numbers = None
    repair: bool = False
    solve_private: bool = True  # or else private constraints join the inner loop
    private: Derived[list[list[int]]]  # the constraints that each user keeps by itself
    # Like `owned`: a constraint's number, or -1. Shared ones come first, as in the message.
    numbers: Derived[Array]
    involved: Derived[Array]  # [*owned's shape, user]
    quoted: Derived[Array]  # [users]: the constraints in each one's message

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        assert isinstance(problem, DefinedProblem)
        users = cast(CustomLocal, problem.whole)
        constraints = problem.definition.constraints
        self.names = [users.constraint_name(c) for c in range(len(constraints))]
        owned = [np.flatnonzero(problem.constraint_owners == user) for user in range(problem.users)]
        private = problem.involved.sum(1) == 1
        alone = private & self.solve_private
        self.private = [own[alone[own]].tolist() for own in owned]
        owned = [own[~alone[own]] for own in owned]
        self.numbers = np.full((problem.users, max(map(len, owned))), -1)
        for row, own in zip(self.numbers, owned, strict=True):
            row[: len(own)] = sorted(own, key=private.__getitem__)
        self.owned = self.numbers >= 0
        self.involved = problem.involved[self.numbers] & self.owned[:, :, None]
        self.quoted = (self.owned & ~private[self.numbers]).sum(1)
        stated = np.array([constraint.lipschitz / 2 for constraint in constraints])
        self.first_curvature = (stated[self.numbers] * self.owned).ravel()
        self.stated_private = users.layout.rows(
            [stated[own] for own in self.private], max(map(len, self.private))
        )
        self.others = problem.messages.measurement_sizes
        if not self.repair:
            self.refuse_infeasible_starts(problem, setup.starts)
        self._measure_units(problem, users)
        self._refuse_false_privacy(users)

    def _refuse_false_privacy(self, users: CustomLocal) -> None:
        """Nobody checks a private constraint once the others have moved."""
        starts = [users.start(index) for index in range(12)]
        inside = np.mean(starts, 0)  # on a boundary, such as 0, a product can hide its factors
        points = [users.layout.unpacked(point) for point in (*starts[:2], inside)]
        probes = zip(points, points[1:] + points[:1], strict=True)
        for (x, elsewhere), (user, own) in product(probes, enumerate(self.private)):
            moved = [*elsewhere[:user], x[user], *elsewhere[user + 1 :]]
            for c in own:
                if abs(users.constraint(c, moved) - users.constraint(c, x)) > 1e-9 * self.sizes[c]:
                    raise InputError(
                        f"problem.code: {self.names[c]} changes with other users than {user}. "
                        "List them in its `users`."
                    )

    def _measure_units(self, problem: DefinedProblem, users: CustomLocal) -> None:
        """How much the cost and each constraint change over a typical move from the start."""
        first = users.start(0)
        given = None if self.tau is None else per_user("method.tau", self.tau, len(first))
        lengths, x = scale.lengths(users.layout, first, first), users.layout.unpacked(first)
        sizes = np.zeros(len(self.names))
        for c in range(len(sizes)):
            change = norm(users.constraint_rows(c, x)) @ lengths * TYPICAL_MOVE
            sizes[c] = abs(users.constraint(c, x)) + change
        self.lengths, self.sizes = lengths, (sizes := np.where(sizes > 0, sizes, 1))
        self.slack_units = np.where(self.owned, sizes[self.numbers], sizes.max()).ravel()
        self.gain_unit = float(problem.curvatures @ (TYPICAL_MOVE * lengths) ** 2)
        natural = users.tau_unit
        # A kept term brings curvature of its own, and a metric has the right size already.
        keeps = np.array([bool(kept) for kept in problem.kept]) & (users.definition.metric is None)
        self.taus = (
            natural / (1 + keeps) if given is None else given + 1e-9 * natural * (given == 0)
        )

    def units(self, state: SlopeState) -> tuple[float, Array | float]:
        if state.raises_least:  # a repair's gain is a slack
            unit = float(self.slack_units[state.slack.argmin()])
            return unit, unit
        return self.gain_unit, self.slack_units

    def least_curvature(self) -> Array | float:
        return self.first_curvature

    def constraint_name(self, index: int) -> str:
        return str(self.names[self.numbers.flat[index]])

    def tightest(self, everyone: CustomLocal, reading: CustomReading) -> tuple[float, str]:
        x = everyone.layout.strategies(reading.joint[0])
        return min((-everyone.constraint(c, x), name) for c, name in enumerate(self.names))

    def involving(self) -> Array:
        return self.involved.reshape(-1, len(self.owned)).T

    def price_sizes(self, problem: Problem) -> Array:
        sizes = np.where(self.quoted, (1 + self.quoted) * self.others, problem.messages.price_sizes)
        return np.asarray(sizes)

    def start(self, users: CustomLocal, x: Array) -> SlopeState:
        x = self._repaired(users, x) if self.repair and any(self.private) else x
        curvature = self.stated_private[users.nodes]
        private = PrivateState(multipliers=0 * curvature, curvature=curvature)
        return SlopeState(**vars(self.looping(x, x)), private=private)

    def _private_of(self, users: CustomLocal, user: int, x: list[Array]) -> PrivateConstraints:
        numbers = self.private[user]
        return PrivateConstraints(users, user, x, numbers, self.sizes[numbers])

    def _repaired(self, users: CustomLocal, x: Array) -> Array:
        """Each user meets its private constraints. The others' strategies do not enter those."""
        sets, points = users.layout.sets, []
        for user, own in users.layout.own(users.nodes, x):
            with acting_as(user):
                view = [
                    one.unpack(own if i == user else one.centre()) for i, one in enumerate(sets)
                ]
                points.append(self._private_of(users, user, view).repaired(self.lengths[user]))
        return users.layout.rows(points)

    def relax_private(self, users: CustomLocal, state: SlopeState) -> None:
        stated = self.stated_private[users.nodes]
        state.private.curvature = np.maximum(RELAX * state.private.curvature, stated)

    def _begin_inner_loop(self, users: CustomLocal, state: SlopeState, reports: Reports) -> None:
        super()._begin_inner_loop(users, state, reports)
        self.relax_private(users, state)

    def reach(self, moves: Array) -> Array:
        return np.asarray((self.involved @ moves).ravel())

    def _numbers_of(self, user: int) -> list[int]:
        return list(self.numbers[user][self.owned[user]].tolist())

    def true_slack(self, users: CustomLocal, reading: CustomReading) -> Array:
        values = users.each(
            reading.joint,
            lambda user, x: np.array([-users.constraint(c, x) for c in self._numbers_of(user)]),
        )
        return users.layout.rows(values, self.owned.shape[1])

    def anchor(self, users: CustomLocal, reading: CustomReading, state: SlopeState) -> SlopeAnchor:
        layout = users.layout
        slopes, messages = np.zeros((len(users.nodes), self.owned.shape[1], layout.total)), []
        own_slopes = users.each(
            reading.joint,
            lambda user, x: [users.constraint_slope(c, x) for c in self._numbers_of(user)],
        )
        for row, (user, price) in enumerate(zip(users.nodes, users.price(reading), strict=True)):
            slopes[row, : len(own_slopes[row])] = np.reshape(own_slopes[row], (-1, layout.total))
            shared = [layout.without(user, slope) for slope in slopes[row, : self.quoted[user]]]
            messages.append(np.concatenate([price[: self.others[user]], *shared]))
        prices = layout.rows(messages, int(((1 + self.quoted) * self.others).max()))
        state.gain = np.zeros(len(prices))
        slack = self.true_slack(users, reading)
        return SlopeAnchor(prices=prices, joint=reading.joint, slack=slack, slopes=slopes)

    def assess(
        self, users: CustomLocal, reading: CustomReading, state: SlopeState
    ) -> tuple[Array, Array, Array]:
        layout, change = users.layout, reading.joint - state.anchor.joint
        slack = state.anchor.slack - (state.anchor.slopes @ change[:, :, None])[:, :, 0]
        for row, user in enumerate(users.nodes.tolist()):
            x = layout.strategies(state.anchor.joint[row])
            trial = np.split(reading.joint[row], layout.offsets[1:-1])
            for place, other in np.argwhere(self.involved[user]).tolist():
                if curved := users.constraint_curvature(self.numbers[user, place], x, other):
                    slack[row, place] -= curved(trial[other])[0]
        move = state.aired - state.point
        return state.gain, dot(move, move), slack

    def _slope(
        self, users: CustomLocal, row: int, state: SlopeState, heard: Array, index: int
    ) -> Array:
        """One constraint's gradient for one user, who owns it or has heard it."""
        layout, user = users.layout, int(users.nodes[row])
        owner, place = divmod(index, self.owned.shape[1])
        if owner == user:
            return state.anchor.slopes[row, place, layout.offsets[user] : layout.offsets[user + 1]]
        part = heard[row % len(heard), owner, (1 + place) * self.others[owner] :]
        return part[layout.place(owner, user)]

    def answer(
        self, users: CustomLocal, reading: CustomReading, state: SlopeState, prices: Prices
    ) -> Array:
        steps = np.outer(np.full(len(state.x), state.step), SHORTENED)
        return self.respond(users, replace(reading, joint=state.anchor.joint), state, prices, steps)

    def respond(
        self,
        users: CustomLocal,
        at_iterate: CustomReading,
        state: SlopeState,
        prices: Prices,
        steps: Array,
    ) -> Array:
        """Each user's trial. Its row of `steps` towards that keeps its private constraints."""
        layout, private = users.layout, state.private
        aims, heard = not state.raises_least, prices.table(len(self.owned))
        costs, gain_unit = aims * users.cost(at_iterate, prices), self.units(state)[0]
        multipliers, curvatures = self.multipliers(state), state.curvature.reshape(self.owned.shape)
        tau = self.taus * gain_unit / self.gain_unit

        def solve(user: int, x: list[Array]) -> tuple[Response, float]:
            row, size = users.nodes.tolist().index(user), layout.sizes[user]
            centre, weights = state.point[row, :size], multipliers * self.involved[:, :, user]
            objective, convexity = users.subproblem(
                user, x, costs[row, :size], tau[user], keep=aims
            )
            linear, curved = np.zeros(size), []
            for index in np.flatnonzero(weights).tolist():
                linear += weights.flat[index] * self._slope(users, row, state, heard, index)
                if function := users.constraint_curvature(self.numbers.flat[index], x, user):
                    curved.append((weights.flat[index], function))
            lagrangian = _lagrangian(
                objective, centre, linear, float((weights * curvatures).sum()), curved
            )
            own = row, slice(len(self.private[user]))
            last = Response(
                state.trial[row, :size], private.multipliers[own], private.curvature[own]
            )
            response = self._private_of(users, user, x).respond(
                lagrangian, convexity, gain_unit, last, steps[row]
            )
            gain = objective(centre)[0] - objective(response.point)[0]
            return response, gain + response.correction

        responses, gains = zip(*users.each(at_iterate.joint, solve), strict=True)
        width = private.curvature.shape[1]
        private.multipliers = layout.rows([one.multipliers for one in responses], width)
        private.curvature = layout.rows([one.curvature for one in responses], width)
        state.solver.iterations = np.array([one.iterations for one in responses])
        state.gain = np.array(gains)
        return layout.rows([one.point for one in responses])

    def uses(
        self, user: CustomLocal, reading: CustomReading, state: SlopeState, prices: Prices
    ) -> Uses[SlopeState]:
        (number,), heard = user.nodes.tolist(), prices.table(len(self.owned))
        size, x = user.layout.sizes[number], user.layout.strategies(state.anchor.joint[0])
        own = np.flatnonzero(self.involving()[number]).tolist()
        slopes = [self._slope(user, 0, state, heard, index) for index in own]
        parts = [user.constraint_curvature(self.numbers.flat[index], x, number) for index in own]

        def of(tried: SlopeState) -> tuple[float, Array]:
            move, uses = (tried.trial - state.point)[0, :size], np.zeros(self.owned.size)
            for index, slope, part in zip(own, slopes, parts, strict=True):
                uses[index] = (slope + state.curvature[index] * move) @ move
                uses[index] += part(tried.trial[0, :size])[0] if part else 0
            return float(tried.gain[0]), uses

        return of


def _lagrangian(
    objective: Smooth,
    centre: Array,
    linear: Array,
    curvature: float,
    curved: list[tuple[float, Smooth]],
) -> Smooth:
    def lagrangian(y: Array) -> tuple[float, Array]:
        (value, gradient), move = objective(y), y - centre
        value = value + linear @ move + curvature * (move @ move)
        gradient = gradient + linear + 2 * curvature * move
        for weight, function in curved:
            extra = function(y)
            value, gradient = value + weight * extra[0], gradient + weight * extra[1]
        return value, gradient

    return lagrangian
