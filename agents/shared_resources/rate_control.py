"""Flows over links: maximise Σ weight·log(1 + rate), within capacities or less congestion costs.

A rate lies between 0 and the smallest capacity on its route. A link's congestion cost is
congestion/2·(load/capacity)².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...channels.arrays import Array
from ...channels.link import Pairs
from ...channels.prices import Prices
from ...channels.siso_coupling import Gains, SparseGains
from ..protocol import State
from ..solvers.interior import Region, maximize
from .base import Constants, ResourceLocal, ResourceProblem, saddle_lipschitz

OVERLOAD = 1e-3


@dataclass(frozen=True)
class RateLocal(ResourceLocal):
    """Each array is [batch, 1]."""

    routes: Gains  # gain 1 from a flow to each of its links
    weight: Array  # a link's: the least among its flows
    limit: Array  # a flow's greatest rate, a link's capacity
    crowd: Array  # a link's number of flows; a flow's bound on the congestion cost's curvature
    congestion: float  # 0 under capacities

    @property
    def _link(self) -> Array:
        return self.is_resource[:, None]

    def start(self, index: int) -> Array:
        return np.zeros((len(self.nodes), 1))

    def emit(self, x: Array) -> Array:
        return self.routes.spread(x)[None]

    def sense(self, x: Array, measured: Array) -> State:
        load = measured * self._link
        cost = self.congestion / 2 * (load / self.limit) ** 2
        utility = np.where(self._link, -cost, self.weight * np.log1p(x))
        return {"load": load, "rate": x[:, 0], "utility": utility[:, 0]}

    def price(self, state: State) -> Array:
        if self.congestion:
            return np.asarray(self.congestion * state["load"] / self.limit**2)
        return np.asarray(state["x"] * self._link)

    def descent(self, state: State, prices: Prices, regularization: float) -> Array:
        x, paid = state["x"], self.routes.gather(prices)
        paid = paid if prices.error is None else paid + prices.error
        excess = 0 if self.congestion else state["load"] - self.limit - regularization * x
        return np.where(self._link, excess, self.weight / (1 + x) - paid)

    def project(self, x: Array) -> Array:
        return np.asarray(np.clip(x, 0, np.where(self._link, np.inf, self.limit)))

    def natural_steps(self, state: State) -> tuple[Array, Array]:
        """A flow takes Newton's step. A link's load falls by at most (load + flows)/λ
        per unit λ.
        """
        x = state["x"]
        price = x + self.weight / (1 + self.limit)  # so that it can leave zero
        link = price / (np.maximum(state["load"], self.limit) + self.crowd)
        flow = 1 / (self.weight / (1 + x) ** 2 + self.crowd)
        size = np.where(
            self._link,
            price * self.limit / (self.limit + self.crowd),
            x + np.minimum(self.limit, 1),
        )
        return np.where(self._link, link, flow)[:, 0], size[:, 0]


class RateControl(ResourceProblem):
    kind = "rate-control"
    cost_size = 1

    def __init__(self, routing: Any, weights: Array, congestion: float) -> None:
        from scipy.sparse import csr_array

        self.routing, self.weights, self.congestion = routing, weights, congestion
        self.users, links = len(weights), len(routing.capacities)
        self.nodes = self.users + links
        self.capacities = None if congestion else routing.capacities
        self.measurement_sizes = self.price_sizes = np.repeat([0, 1], [self.users, links])
        self.hops, lengths = np.concatenate(routing.routes), list(map(len, routing.routes))
        self.starts = np.cumsum([0, *lengths, *[0] * links])
        shape = (self.users, links)
        self.uses = csr_array(
            (np.ones(len(self.hops)), self.hops, self.starts[: self.users + 1]), shape
        )
        self.greatest = np.minimum.reduceat(
            routing.capacities[self.hops], self.starts[: self.users]
        )
        self.stiffness = congestion / routing.capacities**2  # each link cost's second derivative

    def pairs(self) -> Pairs:
        return Pairs(np.repeat(np.arange(self.nodes), np.diff(self.starts)), self.users + self.hops)

    def share(self, rows: slice) -> RateLocal:
        flows, links = self.pairs()
        crowd, lightest = np.bincount(self.hops), np.full(self.nodes, np.inf)
        lightest[: self.users] = self.weights
        np.minimum.at(lightest, links, self.weights[flows])
        routes = SparseGains(
            np.zeros((self.nodes, 1)), np.ones((1, len(links))), links, self.starts, self.nodes
        )
        everyone = RateLocal(
            np.arange(self.nodes),
            np.arange(self.nodes) >= self.users,
            routes,
            lightest[:, None],
            np.concatenate([self.greatest, self.routing.capacities])[:, None],
            np.concatenate([self.uses @ (self.stiffness * crowd), crowd])[:, None],
            self.congestion,
        )
        return everyone.take(rows)

    @cached_property
    def constants(self) -> Constants:  # type: ignore[override]
        gram, weights = (self.uses.T @ self.uses).toarray(), self.weights
        root = np.sqrt(self.stiffness)
        lipschitz = float(weights.max() + np.linalg.eigvalsh(root * gram * root[:, None])[-1])
        routing_norm = float(np.linalg.eigvalsh(gram)[-1] ** 0.5)
        dearest = self.uses @ (self.stiffness * (self.greatest @ self.uses))
        # Each entry of F rises with every rate, so it is extreme at no traffic or at the most.
        extreme = np.maximum(weights, dearest - weights / (1 + self.greatest))
        return Constants(
            nu=float((weights / (1 + self.greatest) ** 2).min()),
            L=lipschitz,
            M=float(np.linalg.norm(extreme)),
            D=float(np.linalg.norm(self.greatest)),
            M_d=routing_norm,
            L_phi=saddle_lipschitz(lipschitz, routing_norm),
        )

    def _dearest_prices(self) -> Array:
        """No link's price ends above this, since at it the link's flows fit whatever others ask."""
        if self.congestion:
            return np.asarray(self.stiffness * (self.greatest @ self.uses))
        heaviest = (self.uses * self.weights[:, None]).max(0).toarray()
        return np.asarray(np.minimum(self.weights @ self.uses / self.routing.capacities, heaviest))

    def natural_regularization(self) -> float:
        return float(OVERLOAD * (self.routing.capacities / self._dearest_prices()).min())

    def _rates_at(self, prices: Array) -> tuple[Array, Array]:
        paid = np.maximum(self.uses @ prices, 1e-150)
        return np.clip(self.weights / paid - 1, 0, self.greatest), paid

    def central(self, regularization: float) -> Array:
        """By the dual, which has only one variable for each link."""
        scale, links = self._dearest_prices(), self.nodes - self.users
        capacities = np.zeros(links) if self.capacities is None else self.capacities
        ridge = 1 / self.stiffness if self.congestion else np.full(links, regularization)

        def minus_dual(z: Array) -> tuple[float, Array, Array]:
            prices = scale * z
            x, paid = self._rates_at(prices)
            dual = (
                self.weights @ np.log1p(x) - paid @ x + prices @ (capacities + ridge * prices / 2)
            )
            give = (1 + x) / paid * ((x > 0) & (x < self.greatest))
            hessian = (self.uses.T @ (self.uses * give[:, None])).toarray() + np.diag(ridge)
            slope = x @ self.uses - capacities - ridge * prices
            return -float(dual), scale * slope, -scale * hessian * scale[:, None]

        box = np.vstack([np.eye(links), -np.eye(links)]), np.repeat([2.0, 0], links)
        region = Region(*box, np.zeros((0, 0)), np.zeros((links, 0, 0)), np.full(links, 0.5))
        prices = scale * maximize(minus_dual, region)[0]
        return np.concatenate([self._rates_at(prices)[0], prices * (not self.congestion)])[:, None]

    def overload(self, state: State) -> float:
        return float((state["load"][self.users :, 0] / self.routing.capacities - 1).max())

    def solution(self, x: Array) -> dict[str, Array]:
        rates, routing = x[: self.users, 0], self.routing
        loads = rates @ self.uses
        prices = self.stiffness * loads if self.congestion else x[self.users :, 0]
        return {
            "x": rates,
            "links": routing.links,
            "capacities": routing.capacities,
            "loads": loads,
            "prices": prices,
        }

    def fingerprint(self) -> list[Array]:
        return [self.weights, self.routing.capacities, self.hops, self.starts]
