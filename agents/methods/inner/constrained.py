"""A researcher's problem with nonconvex constraints, by inner approximation.

An owner's message is its usual price, followed by the gradient of each shared constraint that it
owns. A private constraint, which involves its owner alone, needs no price.
"""

from typing import Any, ClassVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, inner, norm
from ...problems.custom import scale
from ...problems.custom.local import CustomLocal, Function
from ...problems.custom.problem import DefinedProblem
from ...protocol import State
from ...solvers.first_order import minimize
from ..settings import MethodSettings
from .loop import CURVATURE, LEAST, SLACK, InnerApproximation
from .residual import constrained_residual

TYPICAL_MOVE = 0.25  # of a length


class ConstrainedCustom(InnerApproximation[CustomLocal]):
    defaults: ClassVar[dict[str, Any]] = InnerApproximation.defaults | {
        "decay": 0.01,
        "tau": None,
        "repair": False,
    }

    def __init__(self, settings: MethodSettings, problem: DefinedProblem) -> None:
        super().__init__(settings, problem)
        local = problem.share(slice(None))
        constraints, users = problem.definition.constraints, problem.users
        self.names = [local.constraint_name(c) for c in range(len(constraints))]
        owned = [np.flatnonzero(problem.constraint_owners == user) for user in range(users)]
        private = problem.involved.sum(1) == 1
        # [user, slot]: a constraint's number, or -1. Shared ones come first, as in the message.
        self.numbers = np.full((users, max(map(len, owned))), -1)
        for row, own in zip(self.numbers, owned, strict=True):
            row[: len(own)] = sorted(own, key=private.__getitem__)
        self.slots = self.numbers >= 0
        self.involved = (
            problem.involved[self.numbers] & self.slots[:, :, None]
        )  # [user, slot, user]
        self.quoted = (self.slots & ~private[self.numbers]).sum(1)
        stated = np.array([constraint.lipschitz / 2 for constraint in constraints])
        self.first_curvature = (stated[self.numbers] * self.slots).ravel()
        self.others = problem.measurement_sizes
        self.check_start(problem)
        self._measure_units(problem, local)

    def _measure_units(self, problem: DefinedProblem, local: CustomLocal) -> None:
        """How much the cost and each constraint change over a typical move from the start."""
        layout, given = problem.layout, self.settings.tau
        lengths = scale.lengths(layout, problem.first, problem.first)
        x = [layout.sets[i].unpack(own) for i, own in layout.own(local.nodes, problem.first)]
        sizes = np.array(
            [
                abs(local.constraint(c, x)) + norm(_rows(local, c, x)) @ lengths * TYPICAL_MOVE
                for c in range(len(self.names))
            ]
        )
        sizes = np.where(sizes > 0, sizes, 1)
        self.slack_units = np.where(self.slots, sizes[self.numbers], sizes.max()).ravel()
        self.gain_unit = float(problem.curvatures @ (TYPICAL_MOVE * lengths) ** 2)
        natural = local.natural_tau({})
        # A kept term brings curvature of its own, and a metric has the right size already.
        keeps = np.array([bool(kept) for kept in problem.kept]) & (local.definition.metric is None)
        self.tau = natural / (1 + keeps) if given is None else given + 1e-9 * natural * (not given)

    def units(self, state: State) -> tuple[float, Array | float]:
        if state[LEAST]:  # a repair's gain is a slack
            unit = float(self.slack_units[state[SLACK].argmin()])
            return unit, unit
        return self.gain_unit, self.slack_units

    def least_curvature(self) -> Array | float:
        return self.first_curvature

    def constraint_name(self, slot: int) -> str:
        return str(self.names[self.numbers.flat[slot]])

    def price_sizes(self, problem: Any) -> Array:
        return np.asarray(
            np.where(self.quoted, (1 + self.quoted) * self.others, problem.price_sizes)
        )

    def reach(self, moves: Array) -> Array:
        return np.asarray((self.involved @ moves).ravel())

    def _owned(self, user: int) -> list[int]:
        return list(self.numbers[user][self.slots[user]].tolist())

    def true_slack(self, local: CustomLocal, state: State) -> Array:
        values = local.each(
            state, lambda user, x: [-local.constraint(c, x) for c in self._owned(user)]
        )
        return local.layout.rows(values, self.slots.shape[1])

    def anchor(self, local: CustomLocal, state: State) -> State:
        layout = local.layout
        slopes, messages = np.zeros((len(local.nodes), self.slots.shape[1], layout.total)), []
        own_slopes = local.each(
            state, lambda user, x: [local.constraint_slope(c, x) for c in self._owned(user)]
        )
        for row, (user, price) in enumerate(zip(local.nodes, local.price(state), strict=True)):
            slopes[row, : len(own_slopes[row])] = np.reshape(own_slopes[row], (-1, layout.total))
            shared = [layout.without(user, slope) for slope in slopes[row, : self.quoted[user]]]
            messages.append(np.concatenate([price[: self.others[user]], *shared]))
        prices = layout.rows(messages, int(((1 + self.quoted) * self.others).max()))
        state["gain"] = np.zeros(len(prices))
        return {
            "joint": state["joint"],
            "slack": self.true_slack(local, state),
            "slopes": slopes,
            "prices": prices,
        }

    def approximation(self, local: CustomLocal, state: State) -> tuple[Array, Array, Array]:
        layout, change = local.layout, state["joint"] - state["anchor.joint"]
        slack = state["anchor.slack"] - (state["anchor.slopes"] @ change[:, :, None])[:, :, 0]
        for row, (user, x) in enumerate(local.views({"joint": state["anchor.joint"]})):
            trial = np.split(state["joint"][row], layout.offsets[1:-1])
            for slot, other in np.argwhere(self.involved[user]).tolist():
                if curved := local.constraint_curvature(self.numbers[user, slot], x, other):
                    slack[row, slot] -= curved(trial[other])[0]
        move = state["aired"] - state["point"]
        return state["gain"], inner(move, move), slack

    def answer(self, local: CustomLocal, state: State, prices: Prices, multipliers: Array) -> Array:
        layout, at_anchor = local.layout, state | {"joint": state["anchor.joint"]}
        aims, heard = not state[LEAST], prices.table(len(self.slots))
        costs, curvatures = (
            aims * local.cost(at_anchor, prices),
            state[CURVATURE].reshape(self.slots.shape),
        )

        tau = self.tau * self.units(state)[0] / self.gain_unit

        def solve(user: int, x: list[Array]) -> tuple[Array, int, float]:
            row, size = local.nodes.tolist().index(user), layout.sizes[user]
            centre, weights = state["point"][row, :size], multipliers * self.involved[:, :, user]
            objective, convexity = local.subproblem(
                user, x, costs[row, :size], tau[user], keep=aims
            )
            linear, curved = np.zeros(size), []
            for owner, slot in np.argwhere(weights).tolist():
                if owner == user:
                    slope = state["anchor.slopes"][row, slot, layout.offsets[user] :][:size]
                else:
                    part = heard[row % len(heard), owner, (1 + slot) * self.others[owner] :]
                    slope = part[layout.place(owner, user)]
                linear += weights[owner, slot] * slope
                if function := local.constraint_curvature(self.numbers[owner, slot], x, user):
                    curved.append((weights[owner, slot], function))
            lagrangian = _lagrangian(
                objective, centre, linear, float((weights * curvatures).sum()), curved
            )
            y, steps = minimize(
                lagrangian, layout.sets[user].project, state["trial"][row, :size], 0, convexity
            )
            return y, steps, objective(centre)[0] - objective(y)[0]

        trials, steps, gains = zip(*local.each(at_anchor, solve), strict=True)
        state["inner"], state["gain"] = np.array(steps), np.array(gains)
        return layout.rows(trials)

    def residual(self, problem: Any, local: CustomLocal, state: State, alive: Array) -> float:
        x, count = local.layout.strategies(state["joint"][0]), len(self.names)
        gradients = -np.array([_rows(local, c, x) for c in range(count)])
        slacks = np.array([-local.constraint(c, x) for c in range(count)]).clip(0)
        gained, cost = problem.gradients(local, state, alive)
        # In coordinates where each user's length is 1.
        lengths = scale.lengths(local.layout, state["x"], local.first)[:, None]
        point, descent = state["x"] / lengths, (gained - cost) * lengths

        def project(y: Array) -> Array:
            return np.asarray(local.project(y * lengths) / lengths)

        def slope(y: Array) -> Array:
            return np.asarray(local.total_slope(y * lengths) * lengths)

        # The linearised constraints are not to be trusted beyond a length.
        curvature = scale.curvature_along(point, descent, project, slope, 1.0)
        if (radius := min(float(np.linalg.norm(descent)) / curvature, 1.0)) < 1e-12:
            return radius
        return radius * constrained_residual(
            point, project, descent, slacks, gradients * lengths, radius
        )


def _rows(local: CustomLocal, constraint: int, x: list[Array]) -> Array:
    """A constraint's gradient, with a row for each user."""
    layout = local.layout
    return layout.rows(np.split(local.constraint_slope(constraint, x), layout.offsets[1:-1]))


def _lagrangian(
    objective: Function,
    centre: Array,
    linear: Array,
    curvature: float,
    curved: list[tuple[float, Function]],
) -> Function:
    def lagrangian(y: Array) -> tuple[float, Array]:
        (value, gradient), move = objective(y), y - centre
        value, gradient = (
            value + linear @ move + curvature * (move @ move),
            gradient + linear + 2 * curvature * move,
        )
        for weight, function in curved:
            extra = function(y)
            value, gradient = value + weight * extra[0], gradient + weight * extra[1]
        return value, gradient

    return lagrangian
