"""The MIMO multiple-access channel: one receiver, and one jointly concave sum rate.

Each user hears the receiver's total covariance, which is all it needs, so nobody charges a price.
Pricing here is simultaneous water-filling.

Strategies are covariances Q, [batch, carrier, tx, tx], where a batch is some users that are
computed together. H is a user's channel, and `reading.total` is the noise plus all H Q Hᴴ.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....channels.radio.layouts import ChannelLayout, Ownership
from ....channels.radio.mimo_coupling import Matrices, couple_matrices
from ....channels.radio.network import Network, Outgoing
from ....channels.signaling.prices import Prices
from ....channels.signaling.routes import Pairs
from ....core.arrays import Array, sandwich
from ....core.errors import InputError
from ...protocol import AnyLocal, Can, Reading
from ..kind import Built, Kind, Request
from ..radio.building import build_radio
from ..radio.problem import RadioData, RadioScoring
from .building import MIMO_KEYS, mimo_inputs, why_no_gap
from .limits import CovarianceLimits
from .problem import MimoProblem
from .users import MimoLocal, MimoReading, Receivers


@dataclass(frozen=True)
class MacLocal(MimoLocal):
    """Users that take their own signal out of what the one receiver hears, and pay nothing."""

    def coupled(self, outgoing: Outgoing) -> Matrices:
        """The channels to the one receiver, each of which is both a direct and a cross one.

        The 0 says that no user has a receiver of its own, and the False that none serves a cell.
        """
        return couple_matrices(outgoing, 0, False, bool(self.layout.carrier_axis))

    def _interference(self, x: Array, measured: Array, signal: Array) -> Array:
        """What the others cause, [batch, carrier, rx, rx]: all that is heard less `signal`."""
        return super()._interference(x, measured, signal) - signal

    def sense(self, x: Array, measured: Array) -> MimoReading:
        """The usual reading, but each user's utility is the whole sum rate, in nats.

        `x` has the covariances, and `measured` [batch, scalars] the packed interference from the
        other users, without the noise.
        """
        reading = super().sense(x, measured)
        sum_rate = np.linalg.slogdet(reading.total)[1] - np.linalg.slogdet(self.noise)[1]
        reading.utility = sum_rate.sum(1)
        return reading

    def price(self, reading: MimoReading) -> Array:
        """[batch, 0]: empty messages, since nobody charges a price."""
        return np.zeros((len(self.nodes), 0))

    def cost(self, reading: MimoReading, prices: Prices) -> Array:
        return np.zeros_like(reading.x)


class MacProblem(MimoProblem):
    """Users that share one receiver, whose measurement goes to all of them."""

    can = Can.RESPOND | Can.RADIO | Can.COVARIANCES
    LOCAL = MacLocal

    def __init__(self, data: RadioData[CovarianceLimits], receivers: Receivers) -> None:
        """Build the problem from the network, limits and noise in `data`, but send no prices."""
        # Taking out a user's own signal leaves rounding errors.
        super().__init__(replace(data, noisy_measurements=True), receivers)
        self.messages = replace(self.messages, price_sizes=np.zeros(self.users, int))

    def pairs(self) -> Pairs:
        """No pairs, since no user needs another's messages."""
        return Pairs(np.zeros(0, int), np.zeros(0, int))

    def interference_to_noise(self) -> Array:
        """[1, 0]: there is one value for each of the `pairs`, which are none."""
        return np.zeros((1, 0))

    def measurements(self, air: Array) -> Array:
        """[user, scalars]: the one receiver's measurement `air` [1, scalars], for every user."""
        return np.repeat(air, self.users, 0)

    @property
    def scoring(self) -> "MacScoring":
        return MacScoring(self)


class MacScoring(RadioScoring):
    """Each user's utility is already the sum rate of all."""

    def combine(self, utilities: Array, counted: Array) -> Array:
        """[trial]: the sum rate, as the mean of the `counted` users' utilities [trial, user]."""
        return np.asarray(super().combine(utilities, counted) / np.maximum(counted.sum(1), 1))

    def rates(self, local: AnyLocal, reading: Reading) -> Array:
        """The rates under successive decoding from the last user to the first, [trial, user].

        They add up to the sum rate.
        """
        assert isinstance(local, MacLocal)
        received = sandwich(local.channel.direct, reading.x)
        by_trial = received.reshape(-1, self.problem.users, *received.shape[1:])
        noise = np.broadcast_to(local.noise[0], by_trial[:, :1].shape)
        totals = np.cumsum(np.concatenate([noise, by_trial], axis=1), axis=1)
        return np.diff(np.linalg.slogdet(totals)[1].sum(2))


def _assemble(request: Request, network: Network, budget: Array) -> MacProblem:
    inputs = mimo_inputs(request, network, budget)
    return MacProblem(inputs.data, inputs.receivers)


def _build(request: Request) -> Built:
    """Build the problem, after refusing estimation errors and any other utility."""
    if request.channel.estimate_error:
        raise InputError(
            "channel.estimate_error: a 'mac' user takes its own signal out of what it hears, which "
            "needs its true channel. Remove the key."
        )
    if request.settings.utility not in (None, "sum-rate"):
        raise InputError("problem.utility: 'mac' has one sum rate and no others. Remove the key.")
    return build_radio(request, _assemble)


MAC = Kind(
    build=_build,
    keys=MIMO_KEYS,
    why_not=why_no_gap("mac"),
    channels=ChannelLayout("mac", Ownership.ONE_RECEIVER, has_antennas=True),
)
