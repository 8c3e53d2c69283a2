"""The two problem classes of Koshal, Nedić and Shanbhag, "Distributed Multiuser Optimization".

Users with private convex costs load shared resources. Either the load has a convex cost, or it must
stay within a capacity. A resource is a node too: it measures its own load and sends a price, and
under capacities its strategy is its multiplier. Users hear nothing but those prices.

The users come first among the nodes. A batch is the nodes that one process simulates, and a reading
is what they make of a measurement. In the paper's notation, F is the gradient of the whole cost, φ
that of the Lagrangian, λ a multiplier, and ε the weight of the regularisation −ε/2·‖λ‖².

The balance is the factor by which a method lengthens users' steps and shortens those of prices.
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
    """It adds the load that each resource has measured, [batch, scalars]. A user's is 0."""

    load: Array = stored("load")


@dataclass(frozen=True)
class ResourceLocal(Local[LoadReading]):
    """What a batch of users and resources knows. Strategies x are [batch, width].

    Attributes:
        is_resource: [batch]. Which nodes are resources.
        least_price: [batch, 1]. A price that is small for the resource's users, but not 0.
        most_price: [batch, 1]. A higher price changes no user's choice.
        last_round: The round in which the batch last emitted its loads.
    """

    READING = LoadReading

    is_resource: Array
    least_price: Array
    most_price: Array
    last_round: int = field(default=0, kw_only=True)

    def at(self, round_: int) -> Self:
        """The same nodes, which note the round. Nothing else about them changes with time."""
        return replace(self, last_round=round_)

    @abstractmethod
    def price(self, reading: LoadReading) -> Array:
        """A resource's marginal cost, or its multiplier. Shaped like the load."""

    @abstractmethod
    def excess(self, reading: LoadReading, epsilon: float) -> Array:
        """load − capacity − ε·λ for a resource with a capacity, and else 0. Shaped like x."""

    @abstractmethod
    def direction(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """Where each node moves: along −F_i or −φ_i for a user, and `excess` for a resource."""

    @abstractmethod
    def plain_steps(self, reading: LoadReading) -> Array:
        """[batch]: each node's longest sensible step, where the other side's step is given."""

    @abstractmethod
    def user_steps(self, reading: LoadReading, prices: Prices, balance: Array) -> Array:
        """[batch, 1]: steps in proportion to `balance`, until a user's curvature limits them."""

    @abstractmethod
    def price_steps(self, reading: LoadReading, balance: Array) -> Array:
        """Shaped like x: a change of price that moves the load by at most 1 in one user step."""

    @abstractmethod
    def optimality_error(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """[batch]: the relative error in each node's optimality condition, whatever its step."""

    def residual(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """[batch]: the error by which the simulator judges a run. No node acts on it."""
        return self.optimality_error(reading, prices, epsilon)

    def violation(self, x: Array) -> Array:
        """[batch]: each strategy's distance from its set, relative to its largest entry."""
        size = np.maximum(np.abs(x).max(1), np.finfo(float).tiny)
        return np.asarray(np.abs(self.project(x) - x).max(1) / size)


def imbalance(excess: Array, prices: Array) -> Array:
    """The error in [0, 1] of each resource, from its relative `excess` of load over capacity.

    An overload is always an error. Spare capacity is one only while the resource has a price.
    """
    return np.where(prices > 0, np.abs(excess), excess).clip(0, 1)


@dataclass(frozen=True)
class ResourceJudge(Judge):
    """It judges a point by its worst node, in the problem that is regularised by `epsilon`."""

    epsilon: float = 0.0

    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[1]: the largest residual of any node marked in `alive`, at exact prices."""
        assert isinstance(local, ResourceLocal)
        assert isinstance(reading, LoadReading)
        errors = local.residual(reading, Prices(local.price(reading)), self.epsilon)
        return np.array([errors[alive].max(initial=0)])


class ResourceProblem(Problem):
    """A whole network of users and resources.

    Attributes:
        flatness: The upper limit of the balance, which is the factor by which a method lengthens
            the users' steps at the resources' expense. No user gains from a larger one.
        is_quickly_solved: Whether `central` is so quick that a run may as well begin with it.
    """

    # The violation is twice what the default regularisation allows.
    scales = Scales(unit="", allowed_violation=0.002)
    flatness = 1e6
    is_quickly_solved = True

    def __init__(
        self, users: int, price_sizes: Array, cost_size: int, capacities: Array | None
    ) -> None:
        """Lay out the nodes and their messages.

        Args:
            users: The number of users.
            price_sizes: [resources]. The number of scalars in each one's price.
            cost_size: The number of scalars in the cost that a user makes of the prices.
            capacities: The limits of the loads, or None if the load has a cost instead.
        """
        self.users = users
        self.nodes = users + len(price_sizes)
        self.capacities = capacities
        scalars = np.pad(price_sizes, (users, 0))  # Users send no prices.
        self.messages = MessageLayout(scalars, scalars, cost_size)
        self.can = Can.COUPLING_COST if capacities is None else Can.CAPACITIES

    @property
    def description(self) -> str:
        coupling = "a coupling cost" if self.capacities is None else "capacities"
        return f"{self.kind} with {coupling}"

    @property
    @abstractmethod
    def constants(self) -> Constants:
        """The constants of the paper's error bounds, as far as they are known."""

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
        """[1]: the worst relative violation of a node's own set or of any capacity.

        `local` holds all nodes, `reading` has their strategies and loads, and `alive` [node] marks
        those that take part.
        """
        assert isinstance(reading, LoadReading)
        own = super().violation(local, reading, alive)
        if self.problem.capacities is None:
            return own
        return np.asarray(np.maximum(own, self.problem.overload(reading.load)))
