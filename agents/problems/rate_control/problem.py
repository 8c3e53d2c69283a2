"""Flows over links: maximise Σ weight·log(1 + rate), within capacities or less congestion costs.

A rate lies between 0 and the smallest capacity on its route. A link's congestion cost is
congestion/2·(load/capacity)².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from ....channels.radio.siso_coupling import Gains, SparseGains
from ....channels.signaling.prices import Prices
from ....channels.signaling.routes import Pairs
from ....core.arrays import Array
from ....core.errors import InputError
from ...protocol import AnyLocal
from ..shared_resources import (
    Constants,
    LoadReading,
    ResourceLocal,
    ResourceProblem,
    imbalance,
    saddle_lipschitz,
)
from .optimum import optimal_rates
from .sparse_algebra import squared_norm

if TYPE_CHECKING:
    from ....channels.files.wired.routing import Routing

OVERLOAD = 1e-3
QUICK_LINKS = 500  # up to which the central solution takes about a second at most
MOST_UNITS = 10  # congestion can keep a rate far below its limit, which is then no measure for it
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
    unit: Array  # a flow's fair rate, but at most 1; a link's sum of those
    congestion: float  # 0 under capacities

    @property
    def _link(self) -> Array:
        return self.is_resource[:, None]

    def usual_start(self, index: int) -> Array:
        return np.zeros((len(self.nodes), 1))

    def emit(self, x: Array) -> Array:
        return self.routes.spread(x)[None]

    def sense(self, x: Array, measured: Array) -> LoadReading:
        load = measured * self._link
        cost = self.congestion / 2 * (load / self.limit) ** 2
        utility = np.where(self._link, -cost, self.weight * np.log1p(x))
        return LoadReading(x=x, load=load, rate=x[:, 0], utility=utility[:, 0])

    def price(self, reading: LoadReading) -> Array:
        if self.congestion:
            return np.asarray(self.congestion * reading.load / self.limit**2)
        return np.asarray(reading.x * self._link)

    def _paid(self, prices: Prices) -> Array:
        paid = self.routes.gather(prices)
        return np.asarray(paid if prices.error is None else paid + prices.error)

    def excess(self, reading: LoadReading, epsilon: float) -> Array:
        excess = reading.load - self.limit - epsilon * reading.x
        return np.where(self._link & (not self.congestion), excess, 0)

    def direction(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        gain = self.weight / (1 + reading.x) - self._paid(prices)
        return np.where(self._link, self.excess(reading, epsilon), gain)

    def project(self, x: Array) -> Array:
        return np.asarray(np.clip(x, 0, np.where(self._link, np.inf, self.limit)))

    def plain_steps(self, reading: LoadReading) -> Array:
        """A flow takes Newton's step. A link's load has a slope of at most (load + flows)/λ."""
        x = reading.x
        price = x + self.weight / (1 + self.limit)  # so that it can leave zero
        link = price / (np.maximum(reading.load, self.limit) + self.crowd)
        flow = 1 / (self.weight / (1 + x) ** 2 + self.crowd)
        return np.asarray(np.where(self._link, link, flow)[:, 0])

    def user_steps(self, reading: LoadReading, prices: Prices, balance: Array) -> Array:
        """Under capacities, a price that is off by 1% moves a rate by 1% of its `reach`."""
        x = reading.x
        if self.congestion:
            return np.asarray(1 / (self.weight / (1 + x) ** 2 + self.crowd / balance))
        reach = np.minimum(balance * (x + self.unit), 1 + x)  # the second is Newton's step
        return np.asarray(reach / np.maximum(self.weight / (1 + x), self._paid(prices)))

    def price_steps(self, reading: LoadReading, balance: Array) -> Array:
        if self.congestion:
            return np.asarray(self.congestion / self.limit**2 / balance)
        load = np.maximum(reading.load, self.limit)
        reach = np.minimum(balance * (load + self.unit), load + self.crowd)  # of all its flows
        return np.asarray(np.maximum(reading.x, self.least_price) / np.where(self._link, reach, 1))

    def _errors(
        self, reading: LoadReading, prices: Prices, epsilon: float, tolerated: float
    ) -> Array:
        """A flow's is a short step's relative length, or if more, Newton's over `tolerated`."""
        x, paid = reading.x, self._paid(prices)
        marginal, size = self.weight / (1 + x), x + self.unit
        error = (marginal - paid) / np.maximum(marginal, paid)

        def length(move: Array) -> Array:
            return np.asarray(np.abs(move.clip(-x, self.limit - x)))

        if self.congestion:
            span = x + np.minimum(np.minimum(self.limit, 1), MOST_UNITS * self.unit)
            short = length(self.plain_steps(reading)[:, None] * (marginal - paid)) / span
        else:
            short = length(size * error) / size
        newton = length(np.minimum(FLATTEST * size, 1 + x) * error / tolerated) / size
        flow = np.maximum(short, newton)
        link = imbalance(self.excess(reading, epsilon) / self.limit, x)
        return np.where(self._link, link, np.minimum(flow, 1))[:, 0]

    def optimality_error(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        return self._errors(reading, prices, epsilon, TOLERATED)

    def residual(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        return self._errors(reading, prices, epsilon, 1)


class RateControl(ResourceProblem):
    def __init__(self, routing: "Routing", weights: Array, congestion: float) -> None:
        from scipy.sparse import csr_array

        flows, links = len(weights), len(routing.capacities)
        super().__init__(flows, np.ones(links, int), 1, None if congestion else routing.capacities)
        self.routing, self.weights, self.congestion = routing, weights, congestion
        # Node i's route is hops[starts[i]:starts[i + 1]]. A link's is empty.
        self.hops = np.concatenate(routing.routes)
        self.starts = np.cumsum([0, *map(len, routing.routes), *[0] * links])
        pattern = self.hops, self.starts[: flows + 1]
        self.uses = csr_array((np.ones(len(self.hops)), *pattern), (flows, links))
        self.greatest = self._least_on_route(routing.capacities)
        self.stiffness = congestion / routing.capacities**2  # each link cost's second derivative
        self.crowds = np.bincount(self.hops)  # each link's number of flows
        self.curvatures = self.uses @ (self.stiffness * self.crowds)
        self.fair_rates = self._fair_rates()
        self.is_quickly_solved = links <= QUICK_LINKS
        self.flatness = max(1.0, 1 / float(self.fair_rates.min()))

    def _least_on_route(self, by_link: Array) -> Array:
        return np.asarray(np.minimum.reduceat(by_link[self.hops], self.starts[: self.users]))

    def _fair_rates(self) -> Array:
        """Each flow's rate if all the others on its links sent as much."""
        if self.congestion:  # weight/(1 + rate) = curvature·rate
            ratio = self.weights / self.curvatures
            return np.asarray(np.minimum(ratio / (0.5 + np.sqrt(0.25 + ratio)), self.greatest))
        return self._least_on_route(self.routing.capacities / self.crowds)

    def pairs(self) -> Pairs:
        return Pairs(np.repeat(np.arange(self.nodes), np.diff(self.starts)), self.users + self.hops)

    def _known_to(self, rows: slice) -> AnyLocal:
        flows, links = self.pairs()

        def over_flows(pick: np.ufunc, values: Array) -> Array:
            """[nodes, 1]: a flow's own value, and a link's pick among those of its flows."""
            table = np.concatenate([values, np.full(self.nodes - self.users, np.nan)])
            pick.at(table, links, values[flows])
            return table[:, None]

        # The least prices on a route add up to no more than its flow's marginal utility.
        cheapest = self.weights / (1 + self.greatest) / np.diff(self.starts[: self.users + 1])
        units = np.minimum(self.fair_rates, 1)
        nodes, gains = np.arange(self.nodes), np.ones((1, len(links)))
        everyone = RateLocal(
            nodes=nodes,
            is_resource=nodes >= self.users,
            least_price=over_flows(np.fmin, cheapest),
            most_price=2 * over_flows(np.fmax, self.weights),
            routes=SparseGains(np.zeros((self.nodes, 1)), gains, links, self.starts, self.nodes),
            weight=over_flows(np.fmin, self.weights),
            limit=np.concatenate([self.greatest, self.routing.capacities])[:, None],
            crowd=np.concatenate([self.curvatures, self.crowds])[:, None],
            unit=np.concatenate([units, units @ self.uses])[:, None],
            congestion=self.congestion,
        )
        return cast(AnyLocal, everyone.take(rows))

    @cached_property
    def constants(self) -> Constants:
        weights, routing_norm = self.weights, squared_norm(self.uses) ** 0.5
        lipschitz = float(weights.max()) + squared_norm(self.uses * np.sqrt(self.stiffness))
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

    def central(self, epsilon: float) -> Array:
        zeros = np.zeros(self.nodes - self.users)
        capacities = zeros if self.capacities is None else self.capacities
        ridge = 1 / self.stiffness if self.congestion else zeros + epsilon
        rates, prices = optimal_rates(
            self.uses, self.weights, self.greatest, capacities, ridge, self.fair_rates
        )
        return np.concatenate([rates, zeros if self.congestion else prices])[:, None]

    def overload(self, load: Array) -> float:
        return float((load[self.users :, 0] / self.routing.capacities - 1).max())

    def strategies(self, x: Array) -> Array:
        if np.iscomplexobj(x):
            raise InputError("method.start: holds complex numbers. Give rates.")
        if x.size != self.users or x.squeeze().ndim > 1:
            raise InputError(f"method.start: has shape {list(x.shape)}. Give [{self.users}].")
        return np.pad(x.ravel().astype(float), (0, self.nodes - self.users))[:, None]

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
