"""The two problem classes of Koshal, Nedić and Shanbhag, "Distributed Multiuser Optimization".

Users with private convex costs load shared resources. Either the load has a convex cost, or it must
stay within a capacity. A resource is a node too: it measures its own load and quotes a price, and
under capacities its strategy is its multiplier. Users hear nothing but those prices.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ...protocol import Local, Problem, State


@dataclass(frozen=True, kw_only=True)
class Constants:
    """What the error bounds need to know. F is the gradient of the whole cost, on the
    users' sets.
    """

    nu: float | None = None  # F is strongly monotone with this constant
    L: float | None = None  # F is Lipschitz with this constant
    M: float | None = None  # ‖F‖ ≤ M
    D: float | None = None  # the diameter of the product of the sets
    M_d: float | None = None  # the norm of the constraints' Jacobian is at most this
    L_phi: float | None = None  # the primal-dual map is Lipschitz with this constant


def saddle_lipschitz(lipschitz: float, jacobian_norm: float) -> float:
    """L_φ for linear constraints: the norm of [[L, ‖A‖], [‖A‖, 0]]."""
    return float(lipschitz / 2 + np.hypot(lipschitz / 2, jacobian_norm))


@dataclass(frozen=True)
class ResourceLocal(Local):
    """Strategies are [batch, width]. `sense` adds "load", which is 0 for users."""

    is_resource: Array
    least_price: Array  # [batch, 1]: a price that is small for the resource's users, but not 0
    most_price: Array  # [batch, 1]: a higher price changes no user's choice
    round: int = field(default=0, kw_only=True)

    def at(self, round_: int) -> Self:
        return replace(self, round=round_)

    @abstractmethod
    def price(self, state: State) -> Array: ...

    @abstractmethod
    def excess(self, state: State, regularization: float) -> Array:
        """load − capacity − ε·λ for a resource with a capacity, and else 0. Shaped like x."""

    @abstractmethod
    def descent(self, state: State, prices: Prices, regularization: float) -> Array:
        """−F_i or −φ_i for a user, and `excess` for a resource."""

    @abstractmethod
    def project(self, x: Array) -> Array: ...

    @abstractmethod
    def plain_steps(self, state: State) -> Array:
        """[batch]: each node's longest sensible step, where the other side's step is given."""

    @abstractmethod
    def user_steps(self, state: State, prices: Prices, balance: Array) -> Array:
        """[batch, 1]: in proportion to `balance`, until the user's own curvature limits them."""

    @abstractmethod
    def price_steps(self, state: State, balance: Array) -> Array:
        """Shaped like x: a change of price that moves the load by at most 1 in one user step."""

    @abstractmethod
    def unrest(self, state: State, prices: Prices, regularization: float) -> Array:
        """[batch]: the relative error in each node's optimality condition, whatever its step."""

    def residual(self, state: State, prices: Prices, regularization: float) -> Array:
        """[batch], for the observer."""
        return self.unrest(state, prices, regularization)

    def violation(self, x: Array) -> Array:
        size = np.maximum(np.abs(x).max(1), np.finfo(float).tiny)
        return np.asarray(np.abs(self.project(x) - x).max(1) / size)


def imbalance(excess: Array, prices: Array) -> Array:
    """The error that a relative excess load is: spare capacity is one only while it has a price."""
    return np.where(prices > 0, np.abs(excess), excess).clip(0, 1)


class ResourceProblem(Problem):
    unit = ""
    allowed_violation = 0.002  # twice what the default regularisation allows
    capacities: Array | None  # None where the load has a cost instead
    constants: Constants
    flatness = 1e6  # no user gains from a step that is more times its step at balance 1

    @property
    def family(self) -> str:
        return f"{self.kind} with {'a coupling cost' if self.capacities is None else 'capacities'}"

    @abstractmethod
    def natural_regularization(self) -> float:
        """An ε that lets loads pass their capacities by about a thousandth at most."""

    @abstractmethod
    def central(self, regularization: float) -> Array:
        """Every node's strategy at the solution, found without the protocol."""

    @abstractmethod
    def overload(self, state: State) -> float:
        """The largest relative excess over a capacity."""

    def violation(self, local: Any, state: State, alive: Array) -> float:
        own = super().violation(local, state, alive)
        return own if self.capacities is None else max(own, self.overload(state))

    def sensed(self, x: Array) -> State:
        return self.whole.sense(x, self.measurements(self.whole.emit(x).sum(0))) | {"x": x}
