"""Channels that change every round. Each transmitter draws its own, from its own stream."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.streams import Streams, complex_normal
from .network import Network, Outgoing


@dataclass(frozen=True)
class Variation:
    """h(t) = √(1 − fading)·h + √fading·|h|·w(t) + jitter·w′(t), with w and w′ CN(0, 1).

    Both are Gauss-Markov processes whose successive values have `correlation`.
    """

    streams: Streams
    jitter: float = 0.0
    fading: float = 0.0
    correlation: float = 0.0


class VaryingChannels:
    """A batch's channels as a function of the round."""

    def __init__(self, network: Network, rows: slice, variation: Variation) -> None:
        self.mean, self.variation = network.outgoing(rows), variation
        self.powers = not network.holds_matrices
        self.series = None
        if network.series is not None:
            self.series = np.stack([network.outgoing(rows, one).values for one in network.series])
        self._round, self._process = -1, np.zeros(0)
        self._latest = -1, self.mean

    def at(self, round_: int) -> Outgoing:
        if self._latest[0] != round_:  # the observer asks for the same round as the local host
            self._latest = round_, self._drawn(round_)
        return self._latest[1]

    def _drawn(self, round_: int) -> Outgoing:
        if self.series is not None:
            return self.mean.with_values(self.series[round_ % len(self.series)])
        memory = self.variation.correlation
        if not memory:
            return self._perturbed(self._innovation("channel noise", round_))
        if not 0 <= self._round <= round_:  # a restored batch runs the process again from its start
            self._round, self._process = 0, self._innovation("channel noise", 0)
        while self._round < round_:
            self._round += 1
            fresh = self._innovation("channel noise", self._round)
            self._process = memory * self._process + np.sqrt(1 - memory**2) * fresh
        return self._perturbed(self._process)

    def independent(self, index: int) -> Outgoing:
        """A draw from the same law that no round uses. A recording has only its own readings."""
        if self.series is not None:
            return self._drawn(index)
        return self._perturbed(self._innovation("evaluation", index))

    def _innovation(self, purpose: str, index: int) -> Array:
        draws = [
            complex_normal(self.variation.streams(purpose, index, int(user)), own.shape)
            for user, own in zip(self.mean.users, self.mean.by_user(), strict=True)
        ]
        return np.concatenate(draws).reshape(self.mean.values.shape)

    def _perturbed(self, noise: Array) -> Outgoing:
        jitter, fading = self.variation.jitter, self.variation.fading
        mean = np.sqrt(self.mean.values) if self.powers else self.mean.values
        # Two independent Gaussian terms with the same memory are one, with the summed variance.
        spread = np.sqrt(jitter**2 + fading * np.abs(mean) ** 2) if fading else jitter
        values = np.sqrt(1 - fading) * mean + spread * noise
        return self.mean.with_values(values.real**2 + values.imag**2 if self.powers else values)
