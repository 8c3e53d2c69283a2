"""The two problem classes of Koshal, Nedić and Shanbhag, "Distributed Multiuser Optimization".

Users with private convex costs load shared resources. Either the load has a convex cost, or it must
stay within a capacity. A resource is a node too: it measures its own load and sends a price, and
under capacities its strategy is its multiplier. Users hear nothing but those prices.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.state import stored
from ..judges import Judge
from ..protocol import AnyLocal, Can, Local, Reading
from .base import MessageLayout, Problem, Scales, Scoring


@dataclass(frozen=True, kw_only=True)
class Constants:
    """What the error bounds need. F is the gradient of the whole cost, on the users' sets.

    F is strongly monotone with `nu`, Lipschitz with `L`, and at most `M` long. `D` is the diameter
    of the product of the sets, `M_d` bounds the norm of the constraints' Jacobian, and `L_phi` is a
    Lipschitz constant of the primal-dual map.
    """

    nu: float | None = None
    L: float | None = None
    M: float | None = None
    D: float | None = None
    M_d: float | None = None
    L_phi: float | None = None


def saddle_lipschitz(lipschitz: float, jacobian_norm: float) -> float:
    """L_φ for linear constraints: the norm of [[L, ‖A‖], [‖A‖, 0]]."""
    return float(lipschitz / 2 + np.hypot(lipschitz / 2, jacobian_norm))


class LoadReading(Reading):
    load: Array = stored("load")  # [batch, scalars in a price]; 0 for users


@dataclass(frozen=True)
class ResourceLocal(Local[LoadReading]):
    """Strategies are [batch, width]. `epsilon` is the weight ε of the regularisation."""

    READING = LoadReading

    is_resource: Array
    least_price: Array  # [batch, 1]: a price that is small for the resource's users, but not 0
    most_price: Array  # [batch, 1]: a higher price changes no user's choice
    last_round: int = field(default=0, kw_only=True)  # in which the batch emitted

    def at(self, round_: int) -> Self:
        return replace(self, last_round=round_)

    @abstractmethod
    def price(self, reading: LoadReading) -> Array:
        """A resource's marginal cost, or its multiplier. Shaped like the load."""

    @abstractmethod
    def excess(self, reading: LoadReading, epsilon: float) -> Array:
        """load − capacity − ε·λ for a resource with a capacity, and else 0. Shaped like x."""

    @abstractmethod
    def direction(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """−F_i or −φ_i for a user, and `excess` for a resource."""

    @abstractmethod
    def plain_steps(self, reading: LoadReading) -> Array:
        """[batch]: each node's longest sensible step, where the other side's step is given."""

    @abstractmethod
    def user_steps(self, reading: LoadReading, prices: Prices, balance: Array) -> Array:
        """[batch, 1]: in proportion to `balance`, until the user's own curvature limits them."""

    @abstractmethod
    def price_steps(self, reading: LoadReading, balance: Array) -> Array:
        """Shaped like x: a change of price that moves the load by at most 1 in one user step."""

    @abstractmethod
    def optimality_error(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """[batch]: the relative error in each node's optimality condition, whatever its step."""

    def residual(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """[batch], for the observer."""
        return self.optimality_error(reading, prices, epsilon)

    def violation(self, x: Array) -> Array:
        size = np.maximum(np.abs(x).max(1), np.finfo(float).tiny)
        return np.asarray(np.abs(self.project(x) - x).max(1) / size)


def imbalance(excess: Array, prices: Array) -> Array:
    """The error that a relative excess load is: spare capacity is one only while it has a price."""
    return np.where(prices > 0, np.abs(excess), excess).clip(0, 1)


@dataclass(frozen=True)
class ResourceJudge(Judge):
    """Seeks the solution of the problem that is regularised by `epsilon`."""

    epsilon: float = 0.0

    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        assert isinstance(local, ResourceLocal)
        assert isinstance(reading, LoadReading)
        errors = local.residual(reading, Prices(local.price(reading)), self.epsilon)
        return np.array([errors[alive].max(initial=0)])


class ResourceProblem(Problem):
    # The violation is twice what the default regularisation allows.
    scales = Scales(unit="", allowed_violation=0.002)
    flatness = 1e6  # no user gains from a step that is more times its step at balance 1
    is_quickly_solved = True  # by `central`, so that a run may as well begin with that

    def __init__(
        self, users: int, price_sizes: Array, cost_size: int, capacities: Array | None
    ) -> None:
        """`price_sizes` has one entry per resource node. Without capacities, load has a cost."""
        self.users, self.nodes, self.capacities = users, users + len(price_sizes), capacities
        scalars = np.pad(price_sizes, (users, 0))
        self.messages = MessageLayout(scalars, scalars, cost_size)
        self.can = Can.COUPLING_COST if capacities is None else Can.CAPACITIES

    @property
    def description(self) -> str:
        return f"{self.kind} with {'a coupling cost' if self.capacities is None else 'capacities'}"

    @property
    @abstractmethod
    def constants(self) -> Constants: ...

    @abstractmethod
    def natural_regularization(self) -> float:
        """An ε that lets loads pass their capacities by about a thousandth at most."""

    @abstractmethod
    def central(self, epsilon: float) -> Array:
        """Every node's strategy at the solution, found without the protocol."""

    @abstractmethod
    def overload(self, load: Array) -> float:
        """The largest relative excess over a capacity, from every node's load."""

    @property
    def scoring(self) -> "ResourceScoring":
        return ResourceScoring(self)


class ResourceScoring(Scoring):
    """A load above a capacity is a violation."""

    problem: ResourceProblem

    def judge(self) -> Judge:
        return ResourceJudge()

    def violation(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        assert isinstance(reading, LoadReading)
        own = super().violation(local, reading, alive)
        if self.problem.capacities is None:
            return own
        return np.asarray(np.maximum(own, self.problem.overload(reading.load)))
