"""What a problem offers to methods. A new kind of problem implements it, and `problems/base.py`.

A node is a user, or a resource that charges prices. A batch is some nodes that are computed
together. A `Local` is the part of a `Problem` that a batch knows. Every array here has one row for
each node of the batch, so strategies `x` are [batch, *strategy shape]. Everything is maximised.

A round goes like this:

1. `Local.emit` puts the strategies on the air, which is the sum of what all nodes emit.
2. `Problem.measurements` picks out of the air what each node receives.
3. `Local.sense` turns that into a `Reading`.
4. The method chooses new strategies. With a `PricedLocal` it can exchange prices first.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import ClassVar, Generic, Self, TypeAlias, TypeVar

import numpy as np

from ..channels.signaling.prices import Prices
from ..core.arrays import Array, Rows, dot, per_row
from ..core.state import State, stored


class Can(Flag):
    """What a problem can do. A problem sets `can`, and a method names the flags that it `needs`.

    Attributes:
        RESPOND: Best responses to prices solve it, because no constraint couples its users.
            Its `Local` is a `PricedLocal`.
        CHARGE: Its users charge one another prices.
        RADIO: Its users have channels, power budgets and rates. Its `Local` is a `RadioLocal`.
        POWERS: Strategies are powers p [batch, carrier], and each SINR is exactly
            direct·p/interference. Closed forms such as that of WMMSE rest on this.
        COVARIANCES: Strategies are transmit covariances, [batch, block, tx antenna, tx antenna],
            and each rate is exactly log det(I + R⁻¹·H·Q·Hᴴ).
        LIST_CHANNELS: It gives a user's outgoing channels one by one, and not only in sums.
        RATE_PROFILE: The least ratio of a terminal's rate to its share is maximised.
        MINIMUM_RATES: Each user's rate has a lower limit.
        NONCONVEX_CONSTRAINTS: A researcher's nonconvex constraints couple its users.
        COUPLING_COST: Its users load shared resources, and the total load has a cost.
        CAPACITIES: Its users load shared resources, and the total load has a limit.
    """

    RESPOND = auto()
    CHARGE = auto()
    RADIO = auto()
    POWERS = auto()
    COVARIANCES = auto()
    LIST_CHANNELS = auto()
    RATE_PROFILE = auto()
    MINIMUM_RATES = auto()
    NONCONVEX_CONSTRAINTS = auto()
    COUPLING_COST = auto()
    CAPACITIES = auto()


class Reading(State):
    """What a batch makes of a measurement. Each problem adds the fields that its users work with.

    Attributes:
        x: [batch, *strategy shape]. The strategies that were on the air.
        utility: [batch]. Each node's term of the network's utility.
        rate: [batch] or [batch, terminal], in nats. It is None if the problem has no rates.
        round: The round that is being played. `Local.sense` need not set it.
        lag: How many rounds out of date the prices are. The step `ShareLag` sets it.
    """

    x: Array = stored(None)
    utility: Array = stored("utility")
    rate: Array = stored("rate", default=None)
    round: int = stored(None, common=True, default=0)
    lag: float = stored(None, common=True, default=0.0)


class Solver(State):
    """What each user's numerical solver keeps from one response to the next.

    Attributes:
        multiplier: [batch]. The budget's Lagrange multiplier, as a warm start. It is 0 if unknown.
        iterations: [batch]. How many iterations the last response took.
    """

    multiplier: Array = stored("multiplier")
    iterations: Array = stored("inner")

    @classmethod
    def cold(cls, users: int) -> "Solver":
        """The state of solvers that have not run yet."""
        return cls(multiplier=np.zeros(users), iterations=np.zeros(users, int))


ReadingT = TypeVar("ReadingT", bound=Reading)


@dataclass(frozen=True)
class PerUser:
    """Data whose arrays all have users along the first axis."""

    def take(self, rows: Rows) -> Self:
        """The same data for some of the rows.

        Arrays are indexed, fields with a `take` of their own are asked, and the rest is shared.
        """
        fields = vars(self)
        part = object.__new__(type(self))
        for name in self.__dataclass_fields__:
            if name not in fields:  # It is a class variable.
                continue
            value = fields[name]
            if isinstance(value, np.ndarray):
                value = value[rows]
            elif hasattr(value, "take"):
                value = value.take(rows)
            vars(part)[name] = value
        return part


@dataclass(frozen=True)
class Local(PerUser, ABC, Generic[ReadingT]):
    """What a batch of users knows without being told: its own channels, limits and utility.

    A subclass is a frozen dataclass. Each of its array fields must have one row for each node.

    Attributes:
        READING: The class of what `sense` returns.
        nodes: [batch]. The number of each row's node in the network.
        given_start: [batch, *strategy shape]. The first strategies, if the scenario gives them.
    """

    READING: ClassVar[type[Reading]]

    nodes: Array
    given_start: Array | None = field(default=None, kw_only=True)

    @abstractmethod
    def usual_start(self, index: int) -> Array:
        """Feasible first strategies, [batch, *strategy shape].

        Index 0 is the default start, and the others are for repeated starts. A node's start must
        not depend on which other nodes are in its batch.
        """

    @abstractmethod
    def emit(self, x: Array) -> Array:
        """The batch's contribution to the air, such as interference or load: [part, *air shape].

        The caller adds up the parts, so a single one will do.
        """

    @abstractmethod
    def sense(self, x: Array, measured: Array) -> ReadingT:
        """The `READING` of nodes that sent `x` and received `measured`.

        `measured` [batch, scalars] holds the batch's rows of `Problem.measurements`, which may be
        noisy, quantised or out of date.
        """

    @abstractmethod
    def project(self, x: Array) -> Array:
        """The nearest strategies in the users' own feasible sets, shaped like x."""

    @abstractmethod
    def violation(self, x: Array) -> Array:
        """[batch]: how far each strategy is outside its user's own set, relative to the limits.

        It is 0 for a feasible strategy.
        """

    def start(self, index: int) -> Array:
        """The first strategies of a start. `given_start` takes the place of start 0."""
        if index == 0 and self.given_start is not None:
            return self.given_start
        return self.usual_start(index)

    def inner(self, a: Array, b: Array) -> Array:
        """[batch]: the real inner product of each user's two strategies."""
        return dot(a, b)

    def length(self, x: Array) -> Array:
        """[batch]: the norm of each strategy, under `inner`."""
        return np.asarray(np.sqrt(np.maximum(self.inner(x, x), 0)))

    def emit_change(self, before: Array, after: Array) -> Array:
        """emit(after) − emit(before), [part, *air shape]. Override it if `emit` is not linear."""
        return self.emit(after - before)

    def silenced(self, x: Array, alive: Array) -> Array:
        """x as the others feel it, when only the nodes marked in `alive` [batch] transmit."""
        return np.where(per_row(alive, x), x, 0)

    def at(self, round_: int) -> Self:
        """The same users with this round's draw of whatever is random."""
        return self

    def independent(self, index: int) -> Self:
        """The same users with a draw that no round uses, for estimating an expected utility."""
        return self

    def estimated(self, direct: bool = True) -> Self:
        """The same users with the channels that their transmitters believe.

        Without `direct` they keep the true direct channels, which a receiver measures for itself.
        """
        return self

    def without_cross_channels(self, direct: bool = True) -> Self:
        """The same users without their cross channels, for a method that has not paid for them.

        Without `direct` they do not know their direct channels either.
        """
        return self


@dataclass(frozen=True)
class PricedLocal(Local[ReadingT]):
    """Users that keep the concave part of the sum utility, and pay a price for the rest.

    "Kept" below is the part that a user maximises as it is. The rest is linearised at the present
    strategies: users send one another a `price`, and each turns those that it hears into a `cost`.
    """

    @abstractmethod
    def price(self, reading: ReadingT) -> Array:
        """The message in which each user says what it charges, [batch, real scalars]."""

    @abstractmethod
    def cost(self, reading: ReadingT, prices: Prices) -> Array:
        """Minus the gradient of the linearised part, from the `prices` heard. Shaped like x."""

    def selfish_cost(self, reading: ReadingT) -> Array:
        """What is left of `cost` for a user that heeds nobody else, shaped like x."""
        return np.zeros_like(reading.x)

    @abstractmethod
    def gradient(self, reading: ReadingT) -> Array:
        """The gradient of the kept part at `reading.x`, shaped like x."""

    def best_response(
        self,
        reading: ReadingT,
        cost: Array,
        tau: Array | float = 0.0,
        accuracy: Array | float = 0.0,
        solver: Solver | None = None,
    ) -> Array:
        """Each user's feasible y that maximises kept(y) − ⟨cost, y⟩ − proximal(y − x).

        Args:
            reading: What the users last measured. Its `x` is the centre of the proximal term.
            cost: The linear cost, shaped like x.
            tau: The weight τ of the quadratic proximal term, one value or [batch].
            accuracy: The relative error allowed, one value or [batch]. 0 asks for an exact answer.
            solver: The warm start, which is updated in place. By default the solver starts cold.
        """
        zeros = np.zeros(len(cost))
        solver = solver or Solver.cold(len(cost))
        return self._best_response(reading, cost, tau + zeros, accuracy + zeros, solver)

    @abstractmethod
    def _best_response(
        self, reading: ReadingT, cost: Array, tau: Array, accuracy: Array, solver: Solver
    ) -> Array:
        """`best_response`, shaped like x, where `tau` and `accuracy` are both [batch].

        It should record its work in `solver.iterations`.
        """

    @abstractmethod
    def linear_response(
        self, reading: ReadingT, gradient: Array, tau: Array, solver: Solver
    ) -> Array:
        """Each user's feasible y that maximises ⟨gradient, y⟩ − proximal(y − x), shaped like x.

        `tau` [batch] is positive for all users, or 0 for all.
        """

    @abstractmethod
    def natural_tau(self, reading: ReadingT) -> Array:
        """[batch]: a proximal weight that suits a gradient step from here, such as a curvature."""

    @abstractmethod
    def proximal_unit(self, reading: ReadingT) -> Array:
        """[batch]: the factor that turns a paper's proximal weight into this problem's units."""

    @abstractmethod
    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """[batch]: each user's relative distance from stationarity, and 0 at a stationary point.

        `gradient` and `cost` are the results of those two methods at x, with exact prices.
        """

    def response_gains(self, reading: ReadingT, cost: Array) -> tuple[Array, Array]:
        """What each user's best response would gain at these costs, and the size of its utility.

        Both are [batch]. Where there is no such size both are 0, and the residual alone judges.
        """
        return np.zeros(len(self.nodes)), np.zeros(len(self.nodes))


AnyLocal: TypeAlias = Local[Reading]
