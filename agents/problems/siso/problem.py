"""The SISO multi-carrier interference channel.

Strategies are powers, [batch, carrier], where a batch is some users that are computed together.
A user's rate is Σ log(1 + SINR) over the carriers, in nats.

A user's utility is weight·θ(rate), and `marginal` is its slope in the rate. A price is the utility
that a receiver loses per unit of interference. A cost is what a transmitter pays per unit of power.

`channel` holds the batch's outgoing power gains. Its `direct` is [batch, carrier], its `spread`
sums what powers cause at each other receiver, and its `gather` sums prices times cross gains.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ....channels.radio.network import Outgoing
from ....channels.radio.siso_coupling import Gains, couple_gains
from ....channels.signaling.airtime import Antennas
from ....channels.signaling.prices import Prices
from ....core.arrays import Array, Rows
from ....core.reductions import row_sums
from ....core.state import stored
from ...protocol import AnyLocal, Can, Reading, Solver
from ..base import MessageLayout
from ..radio.problem import RadioData, RadioProblem
from ..radio.users import Known, KnownToAll, RadioLocal
from .limits import PowerLimits
from .response import Subproblem, objective, single_carrier, water_fill


class SisoReading(Reading):
    """What the receivers measure, [batch, carrier]. `interference` includes the noise."""

    interference: Array = stored("floor")
    sinr: Array = stored("sinr")


@dataclass(frozen=True)
class SisoLocal(RadioLocal[SisoReading]):
    """What a batch of SISO users knows and computes.

    A kind with another SINR overrides `sense`, `own_rates`, `rate_price`, `rate_gradient`,
    `natural_tau` and `_best_response`. Its problem drops `Can.POWERS`, and gives the subclass any
    data of its own in `uncoupled`.
    """

    PROXIMAL = 1
    READING = SisoReading

    channel: Gains
    limits: PowerLimits

    def coupled(self, outgoing: Outgoing) -> Gains:
        """The `outgoing` gains, split into direct ones and those that cause interference."""
        return couple_gains(outgoing)

    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        """[carrier]: random shares of a power of 1, most of it on a few carriers."""
        return rng.dirichlet(np.full(len(like), 0.3))

    def spent(self, x: Array) -> Array:
        return np.asarray(x.sum(1))

    def emit(self, x: Array) -> Array:
        """[1, receiver, carrier]: the interference that the batch's powers x cause."""
        return self.channel.spread(x)[None]

    def sense(self, x: Array, measured: Array) -> SisoReading:
        """The SINRs, rates and utilities at the powers x, both arguments being [batch, carrier].

        `measured` is the interference without the noise. An error may make it negative, and it then
        counts as 0.
        """
        interference = self.noise + np.maximum(measured, 0)
        sinr = self.channel.direct * x / interference
        rate = row_sums(np.log1p(sinr))
        utility = self.weights_at(x) * self.utility.value(rate)
        return SisoReading(x=x, utility=utility, rate=rate, interference=interference, sinr=sinr)

    def known_to(self, row: int, reading: SisoReading) -> Known:
        """One user's budget, weight, powers, gains and interference, without the batch axis."""
        return Known(
            power=float(self.limits.budget[row]),
            weight=float(self.weights[row]),
            x=reading.x[row],
            direct=self.channel.direct[row],
            cross=self.channel.outgoing(row),
            interference=reading.interference[row],
        )

    def known_to_all(self, reading: SisoReading) -> KnownToAll:
        """What `known_to` gives but for the cross gains, with a first axis for the batch."""
        return KnownToAll(
            self.limits.budget, self.weights, reading.x, self.channel.direct, reading.interference
        )

    def own_rates(self, reading: SisoReading, x: Array) -> Array:
        """[batch]: the rates that the powers x would give against the measured interference."""
        return row_sums(np.log1p(self.channel.direct * x / reading.interference))

    def rate_price(self, reading: SisoReading) -> Array:
        """[batch, carrier]: the rate that is lost for each further unit of interference.

        This is 1/interference − 1/(interference + signal).
        """
        return np.asarray(reading.sinr / (reading.interference * (1 + reading.sinr)))

    def rate_gradient(self, reading: SisoReading) -> Array:
        """[batch, carrier]: the rate that is gained for each further unit of the user's power."""
        return np.asarray(self.channel.direct / (reading.interference * (1 + reading.sinr)))

    def price(self, reading: SisoReading) -> Array:
        """[batch, carrier]: the utility that is lost for each further unit of interference."""
        return np.asarray(self.marginal(reading)[:, None] * self.rate_price(reading))

    def cost(self, reading: SisoReading, prices: Prices) -> Array:
        """The prices of the other receivers, each times the gain with which it is reached.

        The result is [batch, carrier]. If the prices came as pilots of finite power, the sum is
        estimated from them in noise. `prices.error` is any further noise on the sum.
        """
        cost = self.channel.gather(prices)
        if prices.pilots is not None and prices.pilots.price_per_watt:
            as_matrices = cost[..., None, None]
            cost = self.over_the_air(as_matrices, self.noise, prices)[..., 0, 0].real
        if prices.error is not None:
            cost = cost + prices.error
        return self.with_power_cost(reading, cost)

    def with_power_cost(self, reading: SisoReading, cost: Array) -> Array:
        """`cost`, plus the efficiency lost per watt if the utility is the energy efficiency."""
        return cost if self.circuit_power is None else cost + self.power_cost(reading)[:, None]

    def gradient(self, reading: SisoReading) -> Array:
        """[batch, carrier]: the slope of a user's own utility in its powers, at fixed weights."""
        return np.asarray(self.marginal(reading)[:, None] * self.rate_gradient(reading))

    def natural_tau(self, reading: SisoReading) -> Array:
        """[batch]: the largest curvature of the user's own utility."""
        slope = self.rate_gradient(reading)
        from_rate = self.marginal(reading) * slope.max(1) ** 2
        from_theta = self.weights * self.utility.curvature(reading.rate) * (slope**2).sum(1)
        return np.asarray(from_rate - from_theta + 1e-100)

    def _best_response(
        self, reading: SisoReading, cost: Array, tau: Array, accuracy: Array, solver: Solver
    ) -> Array:
        """Water-filling, and then interior points for users whose general constraints it breaks.

        It returns the powers that maximise weight·θ(rate) − cost·p − τ/2·‖p − reading.x‖². `tau`
        and the relative `accuracy` are [batch]. The warm start in `solver` is updated.
        """
        gain = self.channel.direct / reading.interference
        weights = self.weights_at(reading.x)
        marginal = self.marginal(reading)
        task = Subproblem(gain, cost, weights, self.utility, marginal, tau, reading.x)
        if gain.shape[1] == 1 and self.utility.linear and not tau.any():
            power = single_carrier(task, self.limits)
            iterations = np.ones(len(gain), int)
        else:
            power, solver.multiplier, iterations = water_fill(
                task, self.limits, solver.multiplier, accuracy
            )
        if self.limits.polytopes is not None:
            broken = self.limits.violation(power) > 1e-13
            for row, polytope in self.limits.extra_sets():
                if broken[row]:
                    power[row], steps = polytope.solve(objective(task, row), accuracy[row] ** 2)
                    iterations[row] += steps
        solver.iterations = iterations
        return power


class SisoProblem(RadioProblem[PowerLimits]):
    """A network of single-antenna pairs. A measurement or a price is one scalar per carrier."""

    can = Can.RESPOND | Can.CHARGE | Can.RADIO | Can.POWERS | Can.LIST_CHANNELS

    def __init__(self, data: RadioData[PowerLimits]) -> None:
        """Build the problem from the network, limits and noise in `data`.

        A user's price, its measurement and its cost each have one scalar for each carrier.
        """
        (carriers,) = data.network.channel_shape
        scalars = np.full(data.network.users, carriers)
        super().__init__(data, MessageLayout(scalars, scalars, cost_size=carriers, block=1))

    def antennas(self) -> Antennas:
        """The number of carriers, and one antenna at each end and one terminal for each user.

        The three arrays are [user]: transmit antennas, receive antennas and terminals.
        """
        one = np.ones(self.users, int)
        return Antennas(self.network.size("carrier"), one, one, one)

    def noise_measurement(self) -> Array:
        """[user, carrier]: the noise power at each receiver."""
        return self.data.noise

    def uncoupled(self, rows: Rows) -> RadioLocal[Reading]:
        """What the users in `rows` know, but for their channels, which the caller adds."""
        return cast(RadioLocal[Reading], SisoLocal(**self._local_fields(rows)))

    def _known_to(self, rows: slice) -> AnyLocal:
        return replace(self.uncoupled(rows), channel=couple_gains(self.network.outgoing(rows)))

    def noise_per_gain(self) -> Array:
        """[user]: the noise over all carriers, so that budget·gain over this is a mean SNR."""
        return np.asarray(self.data.noise.sum(1))
