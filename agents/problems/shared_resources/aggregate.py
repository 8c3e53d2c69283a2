"""How a researcher states a problem of either class, and what its users and resources know."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.user_code import acting_as, call
from ...protocol import State
from ..custom.definition import Term
from ..custom.sets import FeasibleSet
from .base import Constants, ResourceLocal, imbalance

NEGLIGIBLE = 1e-9  # of the problem's reach: a strategy this small counts as 0


@dataclass(frozen=True)
class AggregateProblem:
    """Minimise Σ costs[i](x_i), plus coupling(load) or subject to load ≤ capacity.

    load = Σ loads[i](x_i). Here a `Term` has value(y) and gradient(y), of one variable alone. A
    load is a matrix [resources, entries of x_i], or a `Term` of convex functions with a Jacobian.
    """

    sets: Sequence[FeasibleSet]
    costs: Sequence[Term]
    loads: Sequence[Any]
    _: KW_ONLY
    coupling: Term | None = None
    capacity: Any = None
    start: Sequence[Any] | None = None
    constants: Constants = field(default_factory=Constants)


@dataclass(frozen=True)
class Participant:
    """One user's functions, in its coordinates."""

    number: int
    set: FeasibleSet
    cost: Term
    load: Any

    def _call(self, name: str, function: Callable[..., Any], y: Array, shape: Any = None) -> Array:
        with acting_as(self.number):
            return call(name, function, self.set.unpack(y[: self.set.scalars]), shape=shape)

    def value(self, y: Array) -> float:
        return float(self._call("its cost", self.cost.value, y, ()))

    def demand(self, y: Array) -> Array:
        if isinstance(self.load, Term):
            return self._call("its load", self.load.value, y).ravel()
        return np.asarray(self.load @ y[: self.set.scalars])

    def jacobian(self, y: Array) -> Array:
        if isinstance(self.load, Term):
            return self._call("its Jacobian", self.load.gradient, y).reshape(-1, self.set.scalars)
        return np.asarray(self.load)

    def _cost_gradient(self, y: Array) -> Array:
        return self.set.pack(self._call("its gradient", self.cost.gradient, y, self.set.shape))

    def gradient(self, y: Array, prices: Array) -> Array:
        return np.asarray(self._cost_gradient(y) + prices @ self.jacobian(y))

    def safe_step(self, y: Array, prices: Array, step: float) -> tuple[float, float]:
        """`step`, shortened to 1/curvature along its own move, and the length of that move."""
        y, slope = y[: self.set.scalars], self.gradient(y, prices)
        while True:
            trial = self.set.project(y - step * slope)
            move = float(np.linalg.norm(trial - y))
            turn = float(np.linalg.norm(self.gradient(trial, prices) - slope))
            if step * turn <= 1.001 * move or move <= 1e-13 * np.linalg.norm(y):
                return step, move
            step = min(max(move / turn, step / 16), 0.9 * step)

    def unrest(self, y: Array, prices: Array, reach: float) -> float:
        """The share of cost and price that does not cancel, or the relative Newton step if less."""
        size = min(reach, float(np.linalg.norm(y)) + NEGLIGIBLE * reach)
        forces = np.linalg.norm(self._cost_gradient(y)) + np.linalg.norm(prices @ self.jacobian(y))
        return self.safe_step(y, prices, size / float(forces))[1] / size if forces else 0.0


@dataclass(frozen=True)
class AggregateSteps:
    """What all nodes are told before a run. The arrays are [resources]."""

    reach: float = 1.0  # the size of the region that matters
    plain: tuple[float, float] = (0.0, 0.0)  # the users' and the resources' `plain_steps`
    user: float = 0.0  # at balance 1
    prices: Array = field(default_factory=lambda: np.ones(1))  # steps at balance 1
    loads: Array = field(default_factory=lambda: np.ones(1))  # what an excess is relative to


@dataclass(frozen=True)
class AggregateLocal(ResourceLocal):
    members: Array  # [batch] objects: a `Participant`, or None for the resources
    first: Array
    steps: AggregateSteps
    coupling: Term | None
    capacity: tuple[float, ...] | None  # no array, since it is not one for each node
    resources: int
    hub: int  # the resources' node

    def _rows(
        self, x: Array, user: Callable[..., Any], hub: Callable[..., Any], *more: Array
    ) -> Array:
        table = np.zeros(x.shape)
        for row, member, *own in zip(table, self.members, x, *more, strict=True):
            block = np.atleast_1d(hub(*own) if member is None else user(member, *own))
            row[: len(block)] = block
        return table

    def start(self, index: int) -> Array:
        return self.first

    def silenced(self, x: Array, alive: Array) -> Array:
        return x

    def emit(self, x: Array) -> Array:
        loads = self._rows(x, Participant.demand, np.zeros_like)
        return loads[:, None, : self.resources]

    def emit_change(self, before: Array, after: Array) -> Array:
        return np.asarray(self.emit(after) - self.emit(before))

    def _coupling(self, name: str, load: Array) -> Array:
        shape = () if name == "value" else load.shape
        return call(f"the coupling's {name}", getattr(self.coupling, name), load, shape=shape)

    def sense(self, x: Array, measured: Array) -> State:
        load = measured * self.is_resource[:, None]
        costs = [
            member.value(y) if member else self._coupling("value", own) if self.coupling else 0
            for member, y, own in zip(self.members, x, load, strict=True)
        ]
        return {"load": load, "utility": -np.array(costs, float)}

    def price(self, state: State) -> Array:
        def quote(y: Array, load: Array) -> Array:
            return self._coupling("gradient", load) if self.coupling else y

        return self._rows(state["x"], lambda *_: 0, quote, state["load"])[:, : self.resources]

    def _heard(self, state: State, prices: Prices) -> Array:
        heard = np.broadcast_to(prices.table(self.hub + 1)[:, self.hub], state["load"].shape)
        return heard if prices.error is None else heard + prices.error

    def excess(self, state: State, regularization: float) -> Array:
        def beyond(y: Array, load: Array) -> Array:
            if self.capacity is None:
                return np.zeros_like(load)
            return np.asarray(load - self.capacity - regularization * y[: len(load)])

        return self._rows(state["x"], lambda *_: 0, beyond, state["load"])

    def descent(self, state: State, prices: Prices, regularization: float) -> Array:
        return self._rows(
            state["x"],
            lambda one, y, paid, _: -one.gradient(y, paid),
            lambda y, _, excess: excess,
            self._heard(state, prices),
            self.excess(state, regularization),
        )

    def project(self, x: Array) -> Array:
        return self._rows(
            x, lambda one, y: one.set.project(y[: one.set.scalars]), lambda y: y.clip(0)
        )

    def plain_steps(self, state: State) -> Array:
        return np.where(self.is_resource, self.steps.plain[1], self.steps.plain[0])

    def user_steps(self, state: State, prices: Prices, balance: Array) -> Array:
        return self._rows(
            state["x"],
            lambda one, y, paid, longest: one.safe_step(y, paid, longest)[0],
            lambda *_: 1,
            self._heard(state, prices),
            self.steps.user * balance[:, 0],
        )[:, :1]

    def price_steps(self, state: State, balance: Array) -> Array:
        return np.asarray(np.resize(self.steps.prices, state["x"].shape[1]) / balance)

    def unrest(self, state: State, prices: Prices, regularization: float) -> Array:
        def worst(y: Array, _: Array, excess: Array) -> float:
            own = slice(self.resources)
            return float(imbalance(excess[own] / self.steps.loads, y[own]).max())

        return self._rows(
            state["x"],
            lambda one, y, paid, _: one.unrest(y, paid, self.steps.reach),
            worst,
            self._heard(state, prices),
            self.excess(state, regularization),
        )[:, 0]
