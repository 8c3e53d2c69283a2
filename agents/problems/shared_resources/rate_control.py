"""Flows over links: maximise Σ weight·log(1 + rate), within capacities or less congestion costs.

A rate lies between 0 and the smallest capacity on its route. A link's congestion cost is
congestion/2·(load/capacity)².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....channels.radio.siso_coupling import Gains, SparseGains
from ....channels.signaling.link import Pairs
from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ...protocol import State
from .base import Constants, ResourceLocal, ResourceProblem, imbalance, saddle_lipschitz
from .rate_optimum import optimal_rates

OVERLOAD = 1e-3
MOST_SHARES = 10  # congestion can keep a rate far below its limit, which is then no measure for it
# A relative error in a price moves a small rate by 1/rate times as much of itself.
FLATTEST = 1e6  # the most of that factor that the residual allows for, given rounding
TOLERATED = 1e3  # of that factor; beyond it, the price must be more exact than the tolerance


@dataclass(frozen=True)
class RateLocal(ResourceLocal):
    """Each array is [batch, 1]."""

    routes: Gains  # gain 1 from a flow to each of its links
    weight: Array  # a link's: the least among its flows
    limit: Array  # a flow's greatest rate, a link's capacity
    crowd: Array  # a link's number of flows; a flow's bound on the congestion cost's curvature
    unit: Array  # a flow's fair share, but at most 1; a link's sum of those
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

    def _paid(self, prices: Prices) -> Array:
        paid = self.routes.gather(prices)
        return np.asarray(paid if prices.error is None else paid + prices.error)

    def excess(self, state: State, regularization: float) -> Array:
        excess = state["load"] - self.limit - regularization * state["x"]
        return np.where(self._link & (not self.congestion), excess, 0)

    def descent(self, state: State, prices: Prices, regularization: float) -> Array:
        gain = self.weight / (1 + state["x"]) - self._paid(prices)
        return np.where(self._link, self.excess(state, regularization), gain)

    def project(self, x: Array) -> Array:
        return np.asarray(np.clip(x, 0, np.where(self._link, np.inf, self.limit)))

    def plain_steps(self, state: State) -> Array:
        """A flow takes Newton's step. A link's load falls by at most (load + flows)/λ
        per unit λ.
        """
        x = state["x"]
        price = x + self.weight / (1 + self.limit)  # so that it can leave zero
        link = price / (np.maximum(state["load"], self.limit) + self.crowd)
        flow = 1 / (self.weight / (1 + x) ** 2 + self.crowd)
        return np.asarray(np.where(self._link, link, flow)[:, 0])

    def user_steps(self, state: State, prices: Prices, balance: Array) -> Array:
        """Under capacities, a price that is off by 1% moves a rate by 1% of its `reach`."""
        x = state["x"]
        if self.congestion:
            return np.asarray(1 / (self.weight / (1 + x) ** 2 + self.crowd / balance))
        reach = np.minimum(balance * (x + self.unit), 1 + x)  # the second is Newton's step
        return np.asarray(reach / np.maximum(self.weight / (1 + x), self._paid(prices)))

    def price_steps(self, state: State, balance: Array) -> Array:
        if self.congestion:
            return np.asarray(self.congestion / self.limit**2 / balance)
        load = np.maximum(state["load"], self.limit)
        reach = np.minimum(balance * (load + self.unit), load + self.crowd)  # of all its flows
        return np.asarray(np.maximum(state["x"], self.least_price) / np.where(self._link, reach, 1))

    def _errors(self, state: State, prices: Prices, epsilon: float, tolerated: float) -> Array:
        """A flow's is a short step's relative length, or if more, Newton's over `tolerated`."""
        x, paid = state["x"], self._paid(prices)
        marginal, size = self.weight / (1 + x), x + self.unit
        error = (marginal - paid) / np.maximum(marginal, paid)

        def length(move: Array) -> Array:
            return np.asarray(np.abs(move.clip(-x, self.limit - x)))

        if self.congestion:
            span = x + np.minimum(np.minimum(self.limit, 1), MOST_SHARES * self.unit)
            short = length(self.plain_steps(state)[:, None] * (marginal - paid)) / span
        else:
            short = length(size * error) / size
        newton = length(np.minimum(FLATTEST * size, 1 + x) * error / tolerated) / size
        flow = np.maximum(short, newton)
        link = imbalance(self.excess(state, epsilon) / self.limit, x)
        return np.where(self._link, link, np.minimum(flow, 1))[:, 0]

    def unrest(self, state: State, prices: Prices, regularization: float) -> Array:
        return self._errors(state, prices, regularization, TOLERATED)

    def residual(self, state: State, prices: Prices, regularization: float) -> Array:
        return self._errors(state, prices, regularization, 1)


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
        self.crowds = np.bincount(self.hops)
        self.curvatures = self.uses @ (self.stiffness * self.crowds)
        self.fair_shares = self._fair_shares()
        self.flatness = max(1.0, 1 / float(self.fair_shares.min()))

    def _fair_shares(self) -> Array:
        """Each flow's rate if all the others on its links sent as much."""
        if self.congestion:  # weight/(1 + rate) = curvature·rate
            ratio = self.weights / self.curvatures
            return np.asarray(np.minimum(ratio / (0.5 + np.sqrt(0.25 + ratio)), self.greatest))
        equal = self.routing.capacities / self.crowds
        return np.asarray(np.minimum.reduceat(equal[self.hops], self.starts[: self.users]))

    def pairs(self) -> Pairs:
        return Pairs(np.repeat(np.arange(self.nodes), np.diff(self.starts)), self.users + self.hops)

    def share(self, rows: slice) -> RateLocal:
        flows, links = self.pairs()

        def over_flows(pick: np.ufunc, values: Array) -> Array:
            """[nodes, 1]: a flow's own value, and a link's pick among those of its flows."""
            table = np.concatenate([values, np.full(self.nodes - self.users, np.nan)])
            pick.at(table, links, values[flows])
            return table[:, None]

        # The least prices on a route add up to no more than its flow's marginal utility.
        cheapest = self.weights / (1 + self.greatest) / np.diff(self.starts[: self.users + 1])
        units = np.minimum(self.fair_shares, 1)
        routes = SparseGains(
            np.zeros((self.nodes, 1)), np.ones((1, len(links))), links, self.starts, self.nodes
        )
        everyone = RateLocal(
            np.arange(self.nodes),
            np.arange(self.nodes) >= self.users,
            over_flows(np.fmin, cheapest),
            2 * over_flows(np.fmax, self.weights),
            routes,
            over_flows(np.fmin, self.weights),
            np.concatenate([self.greatest, self.routing.capacities])[:, None],
            np.concatenate([self.curvatures, self.crowds])[:, None],
            np.concatenate([units, units @ self.uses])[:, None],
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
        heaviest = (self.uses * self.weights[:, None]).max(0).toarray()
        return np.asarray(np.minimum(self.weights @ self.uses / self.routing.capacities, heaviest))

    def natural_regularization(self) -> float:
        return float(OVERLOAD * (self.routing.capacities / self._dearest_prices()).min())

    def central(self, regularization: float) -> Array:
        zeros = np.zeros(self.nodes - self.users)
        capacities = zeros if self.capacities is None else self.capacities
        ridge = 1 / self.stiffness if self.congestion else zeros + regularization
        rates, prices = optimal_rates(
            self.uses, self.weights, self.greatest, capacities, ridge, self.fair_shares
        )
        return np.concatenate([rates, zeros if self.congestion else prices])[:, None]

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
