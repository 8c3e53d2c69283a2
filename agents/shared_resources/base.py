"""The two problem classes of Koshal, Nedić and Shanbhag, "Distributed Multiuser Optimization".

Users with private convex costs load shared resources. Either the load has a convex cost, or it must
stay within a capacity. A resource is a node too: it measures its own load and quotes a price, and
under capacities its strategy is its multiplier. Users hear nothing but those prices.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...channels.arrays import Array
from ...channels.prices import Prices
from ..protocol import Local, Problem, State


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

    @abstractmethod
    def price(self, state: State) -> Array: ...

    @abstractmethod
    def descent(self, state: State, prices: Prices, regularization: float) -> Array:
        """−F_i or −φ_i for a user, and load − capacity − ε·λ for a resource with a capacity."""

    @abstractmethod
    def project(self, x: Array) -> Array: ...

    @abstractmethod
    def natural_steps(self, state: State) -> tuple[Array, Array]:
        """Each node's longest sensible step, and the size of a notable change in its strategy."""

    def violation(self, x: Array) -> Array:
        return np.asarray(np.abs(self.project(x) - x).max(1) / (1 + np.abs(x).max(1)))


class ResourceProblem(Problem):
    unit = ""
    capacities: Array | None  # None where the load has a cost instead
    constants: Constants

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
