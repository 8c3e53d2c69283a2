"""How a researcher states a problem of either class, and what its users and resources know."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ...channels.arrays import Array
from ...channels.prices import Prices
from ..custom.definition import Term
from ..custom.sets import FeasibleSet
from ..protocol import State
from ..user_code import acting_as, call
from .base import Constants, ResourceLocal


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

    def gradient(self, y: Array, prices: Array) -> Array:
        own = self._call("its gradient", self.cost.gradient, y, self.set.shape)
        return np.asarray(self.set.pack(own) + prices @ self.jacobian(y))


@dataclass(frozen=True)
class AggregateLocal(ResourceLocal):
    members: Array  # [batch] objects: a `Participant`, or None for the resources
    first: Array
    steps: Array
    sizes: Array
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

    def descent(self, state: State, prices: Prices, regularization: float) -> Array:
        heard = np.broadcast_to(prices.table(self.hub + 1)[:, self.hub], state["load"].shape)
        heard = heard if prices.error is None else heard + prices.error

        def excess(y: Array, load: Array, _: Array) -> Any:
            return (
                0
                if self.capacity is None
                else load - self.capacity - regularization * y[: len(load)]
            )

        return self._rows(
            state["x"], lambda one, y, _, paid: -one.gradient(y, paid), excess, state["load"], heard
        )

    def project(self, x: Array) -> Array:
        return self._rows(
            x, lambda one, y: one.set.project(y[: one.set.scalars]), lambda y: y.clip(0)
        )

    def natural_steps(self, state: State) -> tuple[Array, Array]:
        return self.steps, self.sizes
