"""The SISO multi-carrier interference channel. A strategy is [carrier] powers."""

from dataclasses import dataclass

import numpy as np

from ....channels.radio.network import Share
from ....channels.radio.siso_coupling import Gains, couple_gains
from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ...protocol import State
from ..radio import RadioData, RadioLocal, RadioProblem
from .limits import PowerLimits
from .response import Subproblem, objective, single_carrier, water_fill


@dataclass(frozen=True)
class SisoLocal(RadioLocal):
    PROXIMAL = 1

    channel: Gains
    limits: PowerLimits

    def _coupled(self, share: Share) -> Gains:
        return couple_gains(share)

    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        return rng.dirichlet(np.full(len(like), 0.3))

    def emit(self, x: Array) -> Array:
        return self.channel.spread(x)[None]

    def sense(self, x: Array, measured: Array) -> State:
        floor = self.noise + np.maximum(measured, 0)  # noise plus interference
        sinr = self.channel.direct * x / floor
        rate = np.log1p(sinr).sum(1)
        utility = self.weights * self.utility.value(rate)
        return {"floor": floor, "sinr": sinr, "rate": rate, "utility": utility}

    def own_rates(self, state: State, x: Array) -> Array:
        return np.asarray(np.log1p(self.channel.direct * x / state["floor"]).sum(1))

    def rate_price(self, state: State) -> Array:
        """1/m − 1/(m + g·p): the rate lost for each unit of interference."""
        return np.asarray(state["sinr"] / (state["floor"] * (1 + state["sinr"])))

    def rate_gradient(self, state: State) -> Array:
        return np.asarray(self.channel.direct / (state["floor"] * (1 + state["sinr"])))

    def price(self, state: State) -> Array:
        return np.asarray(self.marginal(state)[:, None] * self.rate_price(state))

    def cost(self, state: State, prices: Prices) -> Array:
        cost = self.channel.gather(prices)
        return cost if prices.error is None else cost + prices.error

    def gradient(self, state: State) -> Array:
        return np.asarray(self.marginal(state)[:, None] * self.rate_gradient(state))

    def natural_tau(self, state: State) -> Array:
        """The largest curvature of the user's own utility."""
        slope, marginal = self.rate_gradient(state), self.marginal(state)
        bending = self.weights * self.utility.curvature(state["rate"]) * (slope**2).sum(1)
        return np.asarray(marginal * slope.max(1) ** 2 - bending + 1e-100)

    def best_response(self, state: State, cost: Array, tau: Array, accuracy: Array) -> Array:
        gain = self.channel.direct / state["floor"]
        marginal = self.marginal(state)
        task = Subproblem(gain, cost, self.weights, self.utility, marginal, tau, state["x"])
        if gain.shape[1] == 1 and self.utility.linear and not tau.any():
            power, inner = single_carrier(task, self.limits), np.ones(len(gain), int)
        else:
            power, state["multiplier"], inner = water_fill(
                task, self.limits, state["multiplier"], accuracy
            )
        if self.limits.polytopes is not None:
            broken = self.limits.violation(power) > 1e-13
            for row, polytope in self.limits.general():
                if broken[row]:
                    power[row], steps = polytope.solve(objective(task, row), accuracy[row] ** 2)
                    inner[row] += steps
        state["inner"] = inner
        return power


class SisoProblem(RadioProblem):
    kind = "siso"

    def __init__(self, data: RadioData, min_rate: Array | None = None) -> None:
        (carriers,) = data.network.channel_shape
        super().__init__(data, np.full(data.network.users, carriers), carriers)
        self.min_rate = min_rate

    @property
    def family(self) -> str:
        return "siso" if self.min_rate is None else "siso with minimum rates"

    def share(self, rows: slice) -> SisoLocal:
        return SisoLocal(channel=couple_gains(self.network.share(rows)), **self._known_to(rows))

    def noise_per_gain(self) -> Array:
        return np.asarray(self.data.noise.sum(1))

    def violation(self, local: SisoLocal, state: State, alive: Array) -> float:
        worst = super().violation(local, state, alive)
        if self.min_rate is None:
            return worst
        needed = alive & (self.min_rate > 0)
        return float((1 - state["rate"][needed] / self.min_rate[needed]).max(initial=worst))
