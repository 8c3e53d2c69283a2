"""How a researcher states a problem of shared resources, and what its nodes know.

Users put loads on the resources. The total load either has a coupling cost, or must stay within
capacities. One last node stands for all resources. It measures the load and sends the prices, and
under capacities its strategy is their multipliers. A batch is some nodes computed together.

A user's set `pack`s its strategy into `scalars` real coordinates, and `unpack`s them again. `call`
runs a researcher's function and checks the result. ε is the weight of the regularisation that lets
a load pass its capacity by ε·multiplier.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, filled_rows
from ....core.keys import Numbers
from ....core.user_code import Function, acting_as, call
from ..shared_resources import Constants, LoadReading, ResourceLocal, imbalance
from .definition import Term
from .sets import FeasibleSet

NEGLIGIBLE = 1e-9  # A strategy below this share of the problem's reach counts as 0.


@dataclass(frozen=True)
class AggregateProblem:
    """Minimise Σ `costs[i](x_i)`, plus coupling(load) or subject to load ≤ capacity.

    The load is Σ `loads[i](x_i)`. Here a `Term` has value(y) and gradient(y), of one variable. A
    load is a matrix [resources, entries of x_i], or a `Term` of convex functions with a Jacobian.
    """

    sets: Sequence[FeasibleSet]
    costs: Sequence[Term]
    loads: Sequence[Term | Numbers]
    _: KW_ONLY
    coupling: Term | None = None
    capacity: Numbers = None
    start: Sequence[Numbers] | None = None
    constants: Constants = field(default_factory=Constants)


@dataclass(frozen=True)
class Participant:
    """One user's functions, which take its real coordinates y, with or without padding.

    `load` is a matrix [resource, coordinate], or a `Term` of convex functions with a Jacobian.
    """

    number: int
    set: FeasibleSet
    cost: Term
    load: Term | Array

    def _call(
        self, name: str, function: Function, y: Array, shape: tuple[int, ...] | None
    ) -> Array:
        """Call one of the researcher's functions at y, so that a failure names this user."""
        with acting_as(self.number):
            return call(name, function, self.set.unpack(y[: self.set.scalars]), shape=shape)

    def value(self, y: Array) -> float:
        """The user's own cost."""
        return float(self._call("its cost", self.cost.value, y, ()))

    def demand(self, y: Array, resources: int) -> Array:
        """[resource]: the load that the user causes."""
        if isinstance(self.load, Term):
            return self._call("its load", self.load.value, y, (resources,))
        return np.asarray(self.load @ y[: self.set.scalars])

    def jacobian(self, y: Array) -> Array:
        """[resource, coordinate]: the derivatives of that load."""
        if isinstance(self.load, Term):
            entries = self._call("its Jacobian", self.load.gradient, y, None)
            return entries.reshape(-1, self.set.scalars)
        return self.load

    def _cost_gradient(self, y: Array) -> Array:
        return self.set.pack(self._call("its gradient", self.cost.gradient, y, self.set.shape))

    def gradient(self, y: Array, prices: Array) -> Array:
        """[coordinate]: the gradient of its cost plus what it pays at `prices` [resource]."""
        return np.asarray(self._cost_gradient(y) + prices @ self.jacobian(y))

    def safe_step(self, y: Array, prices: Array, step: float) -> tuple[float, float]:
        """`step`, shortened to 1/curvature along its own move, and the length of that move."""
        slope = self.gradient(y, prices)
        y = y[: self.set.scalars]
        while True:
            candidate = self.set.project(y - step * slope)
            move = float(np.linalg.norm(candidate - y))
            slope_change = float(np.linalg.norm(self.gradient(candidate, prices) - slope))
            if step * slope_change <= 1.001 * move or move <= 1e-13 * np.linalg.norm(y):
                return step, move
            step = min(max(move / slope_change, step / 16), 0.9 * step)

    def optimality_error(self, y: Array, prices: Array, reach: float) -> float:
        """The share of cost and price that does not cancel, or the relative Newton step if less.

        It is 0 where y is optimal at `prices` [resource]. `reach` is the size of the region that
        matters, and bounds the length to which the step is relative.
        """
        size = min(reach, float(np.linalg.norm(y)) + NEGLIGIBLE * reach)
        forces = np.linalg.norm(self._cost_gradient(y)) + np.linalg.norm(prices @ self.jacobian(y))
        if not forces:
            return 0.0
        _, move = self.safe_step(y, prices, size / float(forces))
        return move / size


@dataclass(frozen=True)
class AggregateSteps:
    """The step sizes and scales that all nodes are told before a run.

    The balance is the factor by which a method lengthens users' steps and shortens those of prices.

    Attributes:
        reach: The size of the region that matters.
        plain_user: The `plain_steps` of a user.
        plain_price: The `plain_steps` of the resources.
        user: A user's step at balance 1.
        prices: [resource]. The step of each price at balance 1.
        loads: [resource]. The load to which an excess is relative.
    """

    reach: float = 1.0
    plain_user: float = 0.0
    plain_price: float = 0.0
    user: float = 0.0
    prices: Array = field(default_factory=lambda: np.ones(1))
    loads: Array = field(default_factory=lambda: np.ones(1))


@dataclass(frozen=True)
class AggregateLocal(ResourceLocal):
    """What a batch of nodes knows. `ResourceLocal` says what its methods return.

    Rows are padded with zeros to the longest strategy, or to the number of resources.

    Attributes:
        members: [batch] objects, each a `Participant`, or None for the node of the resources.
        first: [batch, width]. The start.
        steps: The step sizes and scales.
        coupling: The cost of the total load, or None under capacities.
        capacity: The limit of each resource. It is no array, since it has no row for each node.
        resources: The number of resources.
        resource_node: The number of the node that stands for them.
    """

    members: Array
    first: Array
    steps: AggregateSteps
    coupling: Term | None
    capacity: tuple[float, ...] | None
    resources: int
    resource_node: int

    @property
    def _users(self) -> list[tuple[int, Participant]]:
        """The row and the functions of each node of the batch that is a user."""
        return filled_rows(self.members)

    def usual_start(self, index: int) -> Array:
        return self.first

    def silenced(self, x: Array, alive: Array) -> Array:
        """It is x unchanged: a user that is not `alive` still causes its load."""
        return x

    def emit(self, x: Array) -> Array:
        """[batch, 1, resources]: each user's load on each resource. The last node adds none."""
        loads = np.zeros((len(x), 1, self.resources))
        for row, user in self._users:
            loads[row] = user.demand(x[row], self.resources)
        return loads

    def emit_change(self, before: Array, after: Array) -> Array:
        return np.asarray(self.emit(after) - self.emit(before))

    def sense(self, x: Array, measured: Array) -> LoadReading:
        """The total load, which only the resources' node reads, and minus each node's cost.

        `x` has the nodes' strategies, and `measured` [batch, resources] the loads that they see.
        """
        load = measured * self.is_resource[:, None]
        costs = np.zeros(len(x))
        for row, user in self._users:
            costs[row] = user.value(x[row])
        if self.coupling:
            for row in np.flatnonzero(self.is_resource).tolist():
                costs[row] = call("the coupling's value", self.coupling.value, load[row], shape=())
        return LoadReading(x=x, load=load, utility=-costs)

    def price(self, reading: LoadReading) -> Array:
        """[batch, resources]: the coupling's gradient, or else the multipliers. Users send 0."""
        prices = np.where(self.is_resource[:, None], reading.x[:, : self.resources], 0)
        if self.coupling:
            for row in np.flatnonzero(self.is_resource).tolist():
                gradient = self.coupling.gradient
                load = reading.load[row]
                prices[row] = call("the coupling's gradient", gradient, load, shape=load.shape)
        return prices

    def _paid(self, prices: Prices) -> Array:
        """[batch, resource]: the prices as each node has heard them.

        `prices.table` is [batch or 1, sender, scalars], and `prices.error` is any noise on them.
        """
        heard = prices.table(self.resource_node + 1)[:, self.resource_node]
        heard = np.broadcast_to(heard, (len(self.nodes), self.resources))
        return heard if prices.error is None else heard + prices.error

    def excess(self, reading: LoadReading, epsilon: float) -> Array:
        """load − capacity − epsilon·multiplier, shaped like x.

        It is 0 in the users' rows, and everywhere if there are no capacities.
        """
        excess = np.zeros(reading.x.shape)
        if self.capacity is not None:
            own = (self.is_resource, slice(self.resources))
            excess[own] = reading.load[own] - self.capacity - epsilon * reading.x[own]
        return excess

    def direction(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """Where each node moves, shaped like x.

        A user goes down the gradient of its cost and its payments, and the multipliers go along the
        `excess`.
        """
        direction = self.excess(reading, epsilon)
        paid = self._paid(prices)
        for row, user in self._users:
            direction[row, : user.set.scalars] = -user.gradient(reading.x[row], paid[row])
        return direction

    def project(self, x: Array) -> Array:
        """The nearest point of each user's set, and the multipliers cut off below at 0."""
        nearest = np.where(self.is_resource[:, None], x.clip(0), 0.0)
        for row, user in self._users:
            nearest[row, : user.set.scalars] = user.set.project(x[row, : user.set.scalars])
        return nearest

    def plain_steps(self, reading: LoadReading) -> Array:
        """[batch]: the fixed step size of each node, for a method that uses no balance."""
        return np.where(self.is_resource, self.steps.plain_price, self.steps.plain_user)

    def user_steps(self, reading: LoadReading, prices: Prices, balance: Array) -> Array:
        """[batch, 1]: the usual step times `balance`, shortened to a user's 1/curvature.

        `balance` is the factor by which the method lengthens users' steps, and `prices` are those
        heard from the resources.
        """
        steps = self.steps.user * balance
        paid = self._paid(prices)
        for row, user in self._users:
            steps[row] = user.safe_step(reading.x[row], paid[row], steps[row, 0])[0]
        return steps

    def price_steps(self, reading: LoadReading, balance: Array) -> Array:
        """Each price's step over `balance` [batch, 1], repeated to the width of x."""
        return np.asarray(np.resize(self.steps.prices, reading.x.shape[1]) / balance)

    def optimality_error(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """[batch]: each node's relative distance from its own conditions of optimality.

        For the resources it is the worst `imbalance`: the relative overload, or the relative spare
        capacity of one that has a price.
        """
        excess = self.excess(reading, epsilon)[:, : self.resources] / self.steps.loads
        errors = imbalance(excess, reading.x[:, : self.resources]).max(1)
        paid = self._paid(prices)
        for row, user in self._users:
            errors[row] = user.optimality_error(reading.x[row], paid[row], self.steps.reach)
        return np.asarray(errors)
