"""What a problem offers to methods.

A `Local` is the part of a `Problem` that a batch of users knows, and a `Reading` is what they make
of a measurement. Every array has the batch's users along its first axis. Everything is maximised.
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
    """What a problem can do. A method asks for what it needs."""

    RESPOND = auto()  # best responses to prices solve it: no constraint couples its users
    CHARGE = auto()  # its users charge one another prices
    RADIO = auto()  # its users have channels, budgets and rates
    POWERS = auto()  # strategies are powers on carriers
    COVARIANCES = auto()
    LIST_CHANNELS = auto()  # it gives a user's outgoing channels one by one, and not only in sums
    RATE_PROFILE = auto()
    MINIMUM_RATES = auto()
    NONCONVEX_CONSTRAINTS = auto()
    COUPLING_COST = auto()
    CAPACITIES = auto()


class Reading(State):
    """What follows from a measurement. Each problem adds what its users work with."""

    x: Array = stored(None)  # the strategies that were on the air
    utility: Array = stored("utility")
    rate: Array = stored("rate", default=None)  # where the problem has rates
    round: int = stored(None, common=True, default=0)  # that is being played
    lag: float = stored(None, common=True, default=0.0)  # in rounds; see `ShareLag`


class Solver(State):
    """What a user's solver keeps between responses."""

    multiplier: Array = stored("multiplier")  # of the budget: a warm start
    iterations: Array = stored("inner")  # of the last response

    @classmethod
    def cold(cls, users: int) -> "Solver":
        return cls(multiplier=np.zeros(users), iterations=np.zeros(users, int))


ReadingT = TypeVar("ReadingT", bound=Reading)


@dataclass(frozen=True)
class PerUser:
    """Data whose arrays all have users along the first axis."""

    def take(self, rows: Rows) -> Self:
        part = object.__new__(type(self))
        for name in self.__dataclass_fields__:
            if (value := vars(self).get(name, part)) is part:  # a class variable
                continue
            if isinstance(value, np.ndarray):
                value = value[rows]
            elif hasattr(value, "take"):
                value = value.take(rows)
            vars(part)[name] = value
        return part


@dataclass(frozen=True)
class Local(PerUser, ABC, Generic[ReadingT]):
    """What a batch of users knows without being told: its own channels, limits and utility."""

    READING: ClassVar[type[Reading]]

    nodes: Array  # the users' numbers
    given_start: Array | None = field(default=None, kw_only=True)

    @abstractmethod
    def usual_start(self, index: int) -> Array:
        """A feasible strategy. Index 0 is the default one; others are for repeated starts."""

    @abstractmethod
    def emit(self, x: Array) -> Array:
        """The batch's contribution to the air, in parts that add up: [part, *air shape]."""

    @abstractmethod
    def sense(self, x: Array, measured: Array) -> ReadingT: ...

    @abstractmethod
    def project(self, x: Array) -> Array:
        """The nearest strategies in the users' own feasible sets."""

    @abstractmethod
    def violation(self, x: Array) -> Array:
        """How far each strategy is outside the user's own feasible set, relative to its limits."""

    def start(self, index: int) -> Array:
        given = None if index else self.given_start
        return self.usual_start(index) if given is None else given

    def inner(self, a: Array, b: Array) -> Array:
        """The inner product of each user's strategies."""
        return dot(a, b)

    def length(self, x: Array) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.inner(x, x), 0)))

    def emit_change(self, before: Array, after: Array) -> Array:
        """What `emit` gains by a change of strategy. Override this where it is not linear."""
        return self.emit(after - before)

    def silenced(self, x: Array, alive: Array) -> Array:
        """The strategies as the others feel them, when only `alive` transmit."""
        return np.where(per_row(alive, x), x, 0)

    def at(self, round_: int) -> Self:
        """The same users with this round's draw of whatever is random."""
        return self

    def independent(self, index: int) -> Self:
        """The same users with a draw that no round uses."""
        return self

    def estimated(self, direct: bool = True) -> Self:
        """The same users with the channels that their transmitters believe.

        Without `direct` they keep the true direct channels, which a receiver measures for itself.
        """
        return self

    def without_cross_channels(self, direct: bool = True) -> Self:
        """The same users for a method that has not paid for them, or without `direct` for any."""
        return self


@dataclass(frozen=True)
class PricedLocal(Local[ReadingT]):
    """Users that keep the concave part of their utility and pay a price for the rest."""

    @abstractmethod
    def price(self, reading: ReadingT) -> Array:
        """What each user charges, [batch, scalars]."""

    @abstractmethod
    def cost(self, reading: ReadingT, prices: Prices) -> Array:
        """Minus the gradient of the linearised part of the sum utility, shaped like x."""

    def selfish_cost(self, reading: ReadingT) -> Array:
        """What is left of `cost` for a user that heeds nobody else."""
        return np.zeros_like(reading.x)

    @abstractmethod
    def gradient(self, reading: ReadingT) -> Array:
        """The gradient of the part that is kept."""

    def best_response(
        self,
        reading: ReadingT,
        cost: Array,
        tau: Array | float = 0.0,
        accuracy: Array | float = 0.0,
        solver: Solver | None = None,
    ) -> Array:
        """argmax kept(y) − ⟨cost, y⟩ − proximal(y − x)."""
        zeros = np.zeros(len(cost))
        solver = solver or Solver.cold(len(cost))
        return self._best_response(reading, cost, tau + zeros, accuracy + zeros, solver)

    @abstractmethod
    def _best_response(
        self, reading: ReadingT, cost: Array, tau: Array, accuracy: Array, solver: Solver
    ) -> Array: ...

    @abstractmethod
    def linear_response(
        self, reading: ReadingT, gradient: Array, tau: Array, solver: Solver
    ) -> Array:
        """argmax ⟨gradient, y⟩ − proximal(y − x). τ is positive for all users, or 0 for all."""

    @abstractmethod
    def natural_tau(self, reading: ReadingT) -> Array:
        """A proximal weight that suits a gradient step from here."""

    @abstractmethod
    def proximal_unit(self, reading: ReadingT) -> Array:
        """What turns a paper's proximal weight into one for this problem's units."""

    @abstractmethod
    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """Each user's distance from stationarity: 0 exactly at a stationary point."""

    def response_gains(self, reading: ReadingT, cost: Array) -> tuple[Array, Array]:
        """What each user's best response would gain at these costs, and the size of its utility.

        Where there is no such size, the residual alone judges a point.
        """
        return np.zeros(len(self.nodes)), np.zeros(len(self.nodes))


AnyLocal: TypeAlias = Local[Reading]
