"""A researcher's problem with nonconvex constraints, by inner approximation.

An owner's message is its usual price, followed by the gradient of each shared constraint that it
owns. A private constraint, which involves its owner alone, needs no price.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, dot, norm
from ....core.registry import Derived
from ....core.state import stored
from ...problems.custom import scale
from ...problems.custom.local import CustomLocal, CustomReading, Smooth
from ...problems.custom.problem import DefinedProblem
from ...protocol import Can, Problem
from ...solvers.first_order import minimize
from ..base import Setup
from ..declarations import Flows
from .base import InnerApproximation
from .state import Anchor, LoopState

TYPICAL_MOVE = 0.25  # of a length


class SlopeAnchor(Anchor):
    joint: Array = stored("joint")
    slack: Array = stored("slack")  # [batch, owned]
    slopes: Array = stored("slopes")  # [batch, owned, all coordinates]


class SlopeState(LoopState):
    anchor: SlopeAnchor = stored("anchor.", default=None)
    gain: Array = stored("gain", default=None)  # of the user's trial, in its own subproblem


class ConstrainedCustom(InnerApproximation[CustomLocal, CustomReading, SlopeState]):
    needs = Can.NONCONVEX_CONSTRAINTS

    decay: float = 0.01
    tau: float | None = None
    repair: bool = False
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
        self.numbers = np.full((problem.users, max(map(len, owned))), -1)
        for row, own in zip(self.numbers, owned, strict=True):
            row[: len(own)] = sorted(own, key=private.__getitem__)
        self.owned = self.numbers >= 0
        self.involved = problem.involved[self.numbers] & self.owned[:, :, None]
        self.quoted = (self.owned & ~private[self.numbers]).sum(1)
        stated = np.array([constraint.lipschitz / 2 for constraint in constraints])
        self.first_curvature = (stated[self.numbers] * self.owned).ravel()
        self.others = problem.measurement_sizes
        if not self.repair:
            self.refuse_infeasible_starts(problem, setup.starts)
        self._measure_units(problem, users)

    def _measure_units(self, problem: DefinedProblem, users: CustomLocal) -> None:
        """How much the cost and each constraint change over a typical move from the start."""
        first, given = users.start(0), self.tau
        lengths, x = scale.lengths(users.layout, first, first), users.layout.unpacked(first)
        sizes = np.zeros(len(self.names))
        for c in range(len(sizes)):
            change = norm(users.constraint_rows(c, x)) @ lengths * TYPICAL_MOVE
            sizes[c] = abs(users.constraint(c, x)) + change
        sizes = np.where(sizes > 0, sizes, 1)
        self.slack_units = np.where(self.owned, sizes[self.numbers], sizes.max()).ravel()
        self.gain_unit = float(problem.curvatures @ (TYPICAL_MOVE * lengths) ** 2)
        natural = users.tau_unit
        # A kept term brings curvature of its own, and a metric has the right size already.
        keeps = np.array([bool(kept) for kept in problem.kept]) & (users.definition.metric is None)
        self.taus = natural / (1 + keeps) if given is None else given + 1e-9 * natural * (not given)

    def units(self, state: SlopeState) -> tuple[float, Array | float]:
        if state.raises_least:  # a repair's gain is a slack
            unit = float(self.slack_units[state.slack.argmin()])
            return unit, unit
        return self.gain_unit, self.slack_units

    def least_curvature(self) -> Array | float:
        return self.first_curvature

    def constraint_name(self, index: int) -> str:
        return str(self.names[self.numbers.flat[index]])

    def flows(self, problem: Problem) -> Flows:
        sizes = np.where(self.quoted, (1 + self.quoted) * self.others, problem.price_sizes)
        return replace(super().flows(problem), price_sizes=sizes)

    def start(self, users: CustomLocal, x: Array) -> SlopeState:
        return SlopeState(**vars(self.looping(x, x)))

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

    def answer(
        self, users: CustomLocal, reading: CustomReading, state: SlopeState, prices: Prices
    ) -> Array:
        layout, at_anchor = users.layout, replace(reading, joint=state.anchor.joint)
        aims, heard = not state.raises_least, prices.table(len(self.owned))
        costs = aims * users.cost(at_anchor, prices)
        multipliers, curvatures = self.multipliers(state), state.curvature.reshape(self.owned.shape)
        tau = self.taus * self.units(state)[0] / self.gain_unit

        def solve(user: int, x: list[Array]) -> tuple[Array, int, float]:
            row, size = users.nodes.tolist().index(user), layout.sizes[user]
            centre, weights = state.point[row, :size], multipliers * self.involved[:, :, user]
            objective, convexity = users.subproblem(
                user, x, costs[row, :size], tau[user], keep=aims
            )
            linear, curved = np.zeros(size), []
            for owner, place in np.argwhere(weights).tolist():
                if owner == user:
                    slope = state.anchor.slopes[row, place, layout.offsets[user] :][:size]
                else:
                    part = heard[row % len(heard), owner, (1 + place) * self.others[owner] :]
                    slope = part[layout.place(owner, user)]
                linear += weights[owner, place] * slope
                if function := users.constraint_curvature(self.numbers[owner, place], x, user):
                    curved.append((weights[owner, place], function))
            lagrangian = _lagrangian(
                objective, centre, linear, float((weights * curvatures).sum()), curved
            )
            y, steps = minimize(
                lagrangian, layout.sets[user].project, state.trial[row, :size], 0, convexity
            )
            return y, steps, objective(centre)[0] - objective(y)[0]

        trials, steps, gains = zip(*users.each(at_anchor.joint, solve), strict=True)
        state.solver.iterations, state.gain = np.array(steps), np.array(gains)
        return layout.rows(trials)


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
