"""Flows over links: maximise Σ weight·log(1 + rate), within capacities or less congestion costs.

A rate lies between 0 and the smallest capacity on its route. A link's congestion cost is
congestion/2·(load/capacity)².

The nodes are the flows, followed by the links. A flow's strategy x is its rate. Under capacities a
link's is its price, and under congestion costs it stays 0. A batch is the nodes that one process
simulates, and a reading is what they make of the measured loads.

ε is the weight of the regularisation −ε/2·‖prices‖², which lets a load pass its capacity by
ε·price. The balance is the factor by which a method lengthens flows' steps and shortens those of
prices. `least_price` is a price that is small for a link's flows, but not 0.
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

ALLOWED_OVERLOAD = 1e-3  # The default regularisation lets a load pass its capacity by this share.
QUICK_LINKS = 500  # Up to so many links, the central solution takes about a second at most.
# Congestion can keep a rate far below its limit, which is then no measure for it. So an error in a
# rate is compared with no more than so many typical rates.
MOST_TYPICAL_RATES = 10
# A relative error in a price moves a small rate by 1/rate times as much of itself. Given rounding,
# the residual allows for no more of that amplification than this.
MOST_AMPLIFICATION = 1e6
# Beyond this amplification, the price must be more exact than the tolerance.
TOLERATED_AMPLIFICATION = 1e3


@dataclass(frozen=True)
class RateLocal(ResourceLocal):
    """What a batch of flows and links knows. Each array is [batch, 1].

    Formulas for flows and for links are both worked out on all rows, and then chosen between.

    Attributes:
        routes: The gain is 1 from a flow to each of its links.
        weight: A flow's weight. A link has the least one among its flows.
        limit: A flow's greatest rate, or a link's capacity.
        crowding: A link's number of flows. A flow has a bound on the congestion cost's curvature.
        typical_rate: A flow's fair rate, but at most 1. A link has the sum of those of its flows.
        congestion: The weight of the congestion costs. It is 0 under capacities.
    """

    routes: Gains
    weight: Array
    limit: Array
    crowding: Array
    typical_rate: Array
    congestion: float

    @property
    def _is_link(self) -> Array:
        return self.is_resource[:, None]

    def usual_start(self, index: int) -> Array:
        """[batch, 1]: rates and prices of 0, whichever start `index` asks for."""
        return np.zeros((len(self.nodes), 1))

    def emit(self, x: Array) -> Array:
        """[1, nodes, 1]: the load that the batch's flows put on each link. A flow's entry is 0."""
        return self.routes.spread(x)[None]

    def sense(self, x: Array, measured: Array) -> LoadReading:
        """A link reads its load from `measured` [batch, 1], and a flow reads nothing.

        A flow's utility is weight·log(1 + rate), and a link's is minus its congestion cost.
        """
        load = measured * self._is_link
        cost = self.congestion / 2 * (load / self.limit) ** 2
        utility = np.where(self._is_link, -cost, self.weight * np.log1p(x))
        return LoadReading(x=x, load=load, rate=x[:, 0], utility=utility[:, 0])

    def price(self, reading: LoadReading) -> Array:
        """[batch, 1]: a link's marginal congestion cost, or else its multiplier. A flow's is 0."""
        if self.congestion:
            return np.asarray(self.congestion * reading.load / self.limit**2)
        return np.asarray(reading.x * self._is_link)

    def _route_price(self, prices: Prices) -> Array:
        """The sum of the prices on each flow's route, with any error in what the flow has heard."""
        total = self.routes.gather(prices)
        return np.asarray(total if prices.error is None else total + prices.error)

    def excess(self, reading: LoadReading, epsilon: float) -> Array:
        """[batch, 1]: load − capacity − ε·price for a link under capacities, and else 0."""
        has_capacity = self._is_link & (not self.congestion)
        return np.where(has_capacity, reading.load - self.limit - epsilon * reading.x, 0)

    def direction(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """[batch, 1]: a flow's marginal utility less its route's price, and a link's `excess`."""
        net_marginal = self.weight / (1 + reading.x) - self._route_price(prices)
        return np.where(self._is_link, self.excess(reading, epsilon), net_marginal)

    def project(self, x: Array) -> Array:
        return np.asarray(np.clip(x, 0, np.where(self._is_link, np.inf, self.limit)))

    def plain_steps(self, reading: LoadReading) -> Array:
        """[batch]: each node's longest sensible step along its `direction`.

        A flow takes Newton's step. A link's load has a slope of at most (load + flows)/price.
        """
        x = reading.x
        price = x + self.weight / (1 + self.limit)  # The second term lets a price leave zero.
        link_step = price / (np.maximum(reading.load, self.limit) + self.crowding)
        flow_step = 1 / (self.weight / (1 + x) ** 2 + self.crowding)
        return np.asarray(np.where(self._is_link, link_step, flow_step)[:, 0])

    def user_steps(self, reading: LoadReading, prices: Prices, balance: Array) -> Array:
        """[batch, 1]: each flow's step size, which grows with `balance` up to Newton's.

        Under capacities, a price that is off by 1% moves a rate by 1% of its `reach`.
        """
        x = reading.x
        if self.congestion:
            return np.asarray(1 / (self.weight / (1 + x) ** 2 + self.crowding / balance))
        newton_reach = 1 + x
        reach = np.minimum(balance * (x + self.typical_rate), newton_reach)
        return np.asarray(reach / np.maximum(self.weight / (1 + x), self._route_price(prices)))

    def price_steps(self, reading: LoadReading, balance: Array) -> Array:
        """[batch, 1]: each link's change of price per unit of load, which falls with `balance`.

        Under capacities, a link's `reach` is the sum of those of its flows in `user_steps`.
        """
        if self.congestion:
            return np.asarray(self.congestion / self.limit**2 / balance)
        load = np.maximum(reading.load, self.limit)
        reach = np.minimum(balance * (load + self.typical_rate), load + self.crowding)
        price = np.maximum(reading.x, self.least_price)
        return np.asarray(price / np.where(self._is_link, reach, 1))

    def _errors(
        self, reading: LoadReading, prices: Prices, epsilon: float, tolerated: float
    ) -> Array:
        """[batch]: each node's relative error, between 0 and 1.

        A link's is its imbalance. A flow's is the relative length of a short step, or that of
        Newton's step divided by `tolerated`, whichever is more.

        The imbalance is the relative overload, or the relative spare capacity of a link that has a
        price.
        """
        x = reading.x
        route_price = self._route_price(prices)
        marginal = self.weight / (1 + x)
        price_error = (marginal - route_price) / np.maximum(marginal, route_price)
        size = x + self.typical_rate

        def feasible_length(move: Array) -> Array:
            return np.asarray(np.abs(move.clip(-x, self.limit - x)))

        if self.congestion:
            span = x + np.minimum(np.minimum(self.limit, 1), MOST_TYPICAL_RATES * self.typical_rate)
            plain_move = self.plain_steps(reading)[:, None] * (marginal - route_price)
            short_step = feasible_length(plain_move) / span
        else:
            short_step = feasible_length(size * price_error) / size
        newton_reach = np.minimum(MOST_AMPLIFICATION * size, 1 + x)
        newton_step = feasible_length(newton_reach * price_error / tolerated) / size
        flow_error = np.minimum(np.maximum(short_step, newton_step), 1)
        link_error = imbalance(self.excess(reading, epsilon) / self.limit, x)
        return np.where(self._is_link, link_error, flow_error)[:, 0]

    def optimality_error(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """[batch]: the error that nodes act on, which discounts the length of Newton's step."""
        return self._errors(reading, prices, epsilon, TOLERATED_AMPLIFICATION)

    def residual(self, reading: LoadReading, prices: Prices, epsilon: float) -> Array:
        """[batch]: the error by which a run is judged, in which Newton's step counts in full."""
        return self._errors(reading, prices, epsilon, tolerated=1)


class RateControl(ResourceProblem):
    """The whole network of flows and links.

    Attributes:
        hops: The links of all routes, one route after another.
        starts: [nodes + 1]. Node i's route is hops[starts[i]:starts[i + 1]]. A link's is empty.
        uses: [flows, links], sparse. It is 1 where a link is on a flow's route.
        greatest: [flows]. The smallest capacity on each route, which limits the rate.
        link_curvatures: [links]. The second derivative of each link's congestion cost.
        flow_counts: [links]. The number of flows on each link.
        flow_curvatures: [flows]. How fast a route's price rises when all flows rise together.
        fair_rates: [flows]. Each flow's rate if all the others on its links sent as much.
    """

    def __init__(self, routing: "Routing", weights: Array, congestion: float) -> None:
        """Lay out the flows as users and the links as resources, and derive the attributes above.

        `routing` has each flow's links and each link's capacity, and `weights` [flows] scales the
        utilities. A link costs congestion/2·(load/capacity)². With a `congestion` of 0, the
        capacities are constraints instead.

        The base class is given the number of users, the scalars in each link's price (one), and the
        scalars in a flow's cost (one, the sum along its route). `flatness` caps the factor by which
        a method may lengthen the flows' steps, and grows as the least fair rate falls below 1.
        `is_quickly_solved` lets a run begin by finding the central solution.
        """
        from scipy.sparse import csr_array

        flows = len(weights)
        links = len(routing.capacities)
        capacities = None if congestion else routing.capacities
        super().__init__(flows, np.ones(links, int), cost_size=1, capacities=capacities)
        self.routing = routing
        self.weights = weights
        self.congestion = congestion

        self.hops = np.concatenate(routing.routes)
        route_lengths = [len(route) for route in routing.routes]
        self.starts = np.cumsum(np.pad(route_lengths, (1, links)))
        entries = np.ones(len(self.hops))
        self.uses = csr_array((entries, self.hops, self.starts[: flows + 1]), (flows, links))

        self.greatest = self._least_on_route(routing.capacities)
        self.link_curvatures = congestion / routing.capacities**2
        self.flow_counts = np.bincount(self.hops)
        self.flow_curvatures = self.uses @ (self.link_curvatures * self.flow_counts)
        self.fair_rates = self._fair_rates()
        self.is_quickly_solved = links <= QUICK_LINKS
        self.flatness = max(1.0, 1 / float(self.fair_rates.min()))

    def _least_on_route(self, by_link: Array) -> Array:
        """[flows]: the least of these values over each flow's links."""
        return np.asarray(np.minimum.reduceat(by_link[self.hops], self.starts[: self.users]))

    def _fair_rates(self) -> Array:
        """[flows]: each flow's rate if all the others on its links sent as much."""
        if not self.congestion:
            return self._least_on_route(self.routing.capacities / self.flow_counts)
        # This is the root of weight/(1 + rate) = curvature·rate.
        ratio = self.weights / self.flow_curvatures
        return np.asarray(np.minimum(ratio / (0.5 + np.sqrt(0.25 + ratio)), self.greatest))

    def pairs(self) -> Pairs:
        """Each flow is paired with each link on its route."""
        return Pairs(np.repeat(np.arange(self.nodes), np.diff(self.starts)), self.users + self.hops)

    def _known_to(self, rows: slice) -> AnyLocal:
        """What the nodes in these rows know of themselves, and of the flows on their links."""
        flows, links = self.pairs()

        def over_flows(pick: np.ufunc, values: Array) -> Array:
            """[nodes, 1]: a flow's own value, and a link's pick among those of its flows."""
            table = np.concatenate([values, np.full(self.nodes - self.users, np.nan)])
            pick.at(table, links, values[flows])
            return table[:, None]

        # The least prices on a route add up to no more than its flow's marginal utility.
        route_lengths = np.diff(self.starts[: self.users + 1])
        least_prices = self.weights / (1 + self.greatest) / route_lengths
        typical_rates = np.minimum(self.fair_rates, 1)
        nodes = np.arange(self.nodes)
        gains = np.ones((1, len(links)))
        everyone = RateLocal(
            nodes=nodes,
            is_resource=nodes >= self.users,
            least_price=over_flows(np.fmin, least_prices),
            most_price=2 * over_flows(np.fmax, self.weights),
            routes=SparseGains(np.zeros((self.nodes, 1)), gains, links, self.starts, self.nodes),
            weight=over_flows(np.fmin, self.weights),
            limit=np.concatenate([self.greatest, self.routing.capacities])[:, None],
            crowding=np.concatenate([self.flow_curvatures, self.flow_counts])[:, None],
            typical_rate=np.concatenate([typical_rates, typical_rates @ self.uses])[:, None],
            congestion=self.congestion,
        )
        return cast(AnyLocal, everyone.take(rows))

    @cached_property
    def constants(self) -> Constants:
        """The constants of the error bounds, where F is the gradient of the whole cost.

        `nu` is the cost's strong convexity, L the Lipschitz constant of F, and M a bound on ‖F‖. D
        is the diameter of the feasible rates, `M_d` the norm of the routing matrix, and `L_phi` the
        Lipschitz constant of the Lagrangian's gradient.
        """
        routing_norm = squared_norm(self.uses) ** 0.5
        congestion_lipschitz = squared_norm(self.uses * np.sqrt(self.link_curvatures))
        lipschitz = float(self.weights.max()) + congestion_lipschitz
        highest_route_prices = self.uses @ (self.link_curvatures * (self.greatest @ self.uses))
        # Each entry of F rises with every rate, so it is extreme at no traffic or at the most.
        at_most_traffic = highest_route_prices - self.weights / (1 + self.greatest)
        extreme_gradient = np.maximum(self.weights, at_most_traffic)
        return Constants(
            nu=float((self.weights / (1 + self.greatest) ** 2).min()),
            L=lipschitz,
            M=float(np.linalg.norm(extreme_gradient)),
            D=float(np.linalg.norm(self.greatest)),
            M_d=routing_norm,
            L_phi=saddle_lipschitz(lipschitz, routing_norm),
        )

    def _highest_prices(self) -> Array:
        """No link's price ends above this, since at it the link's flows fit whatever others ask."""
        largest_weight = (self.uses * self.weights[:, None]).max(0).toarray()
        weight_per_capacity = self.weights @ self.uses / self.routing.capacities
        return np.asarray(np.minimum(weight_per_capacity, largest_weight))

    def natural_regularization(self) -> float:
        """The ε at which no load passes its capacity by more than the share `ALLOWED_OVERLOAD`."""
        return float(ALLOWED_OVERLOAD * (self.routing.capacities / self._highest_prices()).min())

    def central(self, epsilon: float) -> Array:
        """The optimal strategies [nodes, 1], from a solver that sees the whole network.

        Under capacities, the Lagrangian is regularised by −epsilon/2·‖prices‖².
        """
        zeros = np.zeros(self.nodes - self.users)
        capacities = zeros if self.capacities is None else self.capacities
        # A congestion cost acts as a capacity of 0 that yields in proportion to the price.
        ridge = 1 / self.link_curvatures if self.congestion else zeros + epsilon
        rates, prices = optimal_rates(
            self.uses, self.weights, self.greatest, capacities, ridge, self.fair_rates
        )
        link_strategies = zeros if self.congestion else prices
        return np.concatenate([rates, link_strategies])[:, None]

    def overload(self, load: Array) -> float:
        """The largest load/capacity − 1 of any link, from `load` [nodes, 1]. It may be negative."""
        return float((load[self.users :, 0] / self.routing.capacities - 1).max())

    def strategies(self, x: Array) -> Array:
        """[nodes, 1], from the rates that `method.start` gives. The links' prices start at 0."""
        if np.iscomplexobj(x):
            raise InputError("method.start: holds complex numbers. Give rates.")
        if x.size != self.users or x.squeeze().ndim > 1:
            raise InputError(f"method.start: has shape {list(x.shape)}. Give [{self.users}].")
        return np.pad(x.ravel().astype(float), (0, self.nodes - self.users))[:, None]

    def solution(self, x: Array) -> dict[str, Array]:
        """The arrays of `solution.npz`. Its "x" is the rates [flows], and the rest is by link."""
        rates = x[: self.users, 0]
        loads = rates @ self.uses
        prices = self.link_curvatures * loads if self.congestion else x[self.users :, 0]
        return {
            "x": rates,
            "links": self.routing.links,
            "capacities": self.routing.capacities,
            "loads": loads,
            "prices": prices,
        }

    def fingerprint(self) -> list[Array]:
        """The weights, capacities and routes. A run resumes only if they are the same."""
        return [self.weights, self.routing.capacities, self.hops, self.starts]
