"""Imperfect channel knowledge: the channels as their transmitters estimate them.

`Outgoing` holds the channels that leave a batch of transmitters, with `values`
[batch, receiver, ...], or [link, ...] if sparse. A stack is many trials that are computed together,
and its arrays have a first axis of trials. A trial's place is its index in the stack, and its
number says which draw it is. Where antenna counts differ, `unpadded_entries` marks the matrix
entries that exist.
"""

import copy
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array
from ...core.streams import Streams, Trials
from .coupling import Coupling
from .network import Network, Outgoing
from .variation import VaryingChannels, noise_by_user


class Estimator:
    """It estimates the links that leave some transmitters, with a new error in each round.

    The estimate is ĥ = h + √(error·mean power)·w, with w CN(0, 1). For a power gain g, h is √g and
    the estimate is |ĥ|².
    """

    def __init__(
        self,
        network: Network,
        rows: slice,
        error: float,
        streams: Streams,
        varying: VaryingChannels | None,
    ) -> None:
        """Prepare to estimate the links that leave `rows`.

        Args:
            network: The true channels.
            rows: The transmitters.
            error: The error's variance, as a share of each link's mean power.
            streams: The run's random streams.
            varying: The true channels of these transmitters by round, if they change.
        """
        self.first = network.outgoing(rows)  # These are the true channels, before any variation.
        self.mean_power = network.outgoing_power(rows)
        self.error = error
        self.trials = Trials.of(streams)
        self.varying = varying
        self.holds_matrices = network.holds_matrices
        self.unpadded_entries = network.outgoing_unpadded_entries(rows)
        # The users keep the latest round's estimate here, with the number of that round.
        self.latest: tuple[int, Coupling] | None = None

    @classmethod
    def stacked(cls, parts: Sequence["Estimator"], varying: VaryingChannels | None) -> "Estimator":
        """The estimator of many trials' dense channels. `varying` is that of the whole stack."""
        stack = copy.copy(parts[0])
        stack.trials = Trials.concatenated([part.trials for part in parts])
        stack.first = stack.first.stacked(np.stack([part.first.values for part in parts]))
        stack.mean_power = np.stack([part.mean_power for part in parts])
        stack.varying = varying
        return stack

    def of_trials(self, places: Array, varying: VaryingChannels | None) -> "Estimator":
        """The estimator of the trials at these places in a stack, whose channels are `varying`."""
        part = copy.copy(self)
        part.trials = self.trials.take(places)
        part.first = self.first.with_values(self.first.values[places])
        part.mean_power = self.mean_power[places]
        part.varying = varying
        part.latest = None
        return part

    def rows_of(self, trials: Array, users: Array) -> Array:
        """The row of the stack's batch for each pair of a trial's number and a user's number.

        The arguments and the result have one entry for each pair. The batch holds the users of the
        first trial, then those of the second, and so on.
        """
        order = np.argsort(self.trials.numbers)
        places = order[np.searchsorted(self.trials.numbers, trials, sorter=order)]
        return np.asarray(places * len(self.first.users) + users - self.first.users[0])

    def at(self, round_: int) -> Outgoing:
        """The estimates in this round, laid out like the true channels.

        The error of a round is the same at every call. Its power follows the path loss of users who
        move.
        """
        if self.varying is None:
            true = self.first
            mean_power = self.mean_power
        else:
            true = self.varying.at(round_)
            mean_power = self.mean_power * self.varying.gain(round_)
        noise = noise_by_user(self.trials, "estimate error", round_, true)
        if self.unpadded_entries is not None:
            noise = noise * self.unpadded_entries
        error = np.sqrt(self.error * mean_power) * noise
        if self.holds_matrices:
            return true.with_values(true.values + error)
        coefficients = np.sqrt(true.values) + error
        return true.with_values(coefficients.real**2 + coefficients.imag**2)
