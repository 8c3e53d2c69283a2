"""Channels that change every round. Each transmitter draws its own, from its own stream."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.streams import Streams, complex_normal
from .aging import ClarkeFading
from .mobility import Motion, MovingLinks
from .network import Network, Outgoing


@dataclass(frozen=True)
class Variation:
    """h(t) = √(1 − fading)·h + √fading·|h|·w(t) + jitter·w′(t), with w and w′ CN(0, 1).

    Both are Gauss-Markov processes whose successive values have `correlation`. With `motion`
    the other terms are absent, and the whole of h starts at the draw and ages: as such a process,
    or by Clarke's model if `aging` is "clarke".
    """

    streams: Streams
    jitter: float = 0.0
    fading: float = 0.0
    correlation: float = 0.0
    motion: Motion | None = None
    aging: str | None = None


def noise_by_user(streams: Streams, purpose: str, index: int, like: Outgoing) -> Array:
    """CN(0, 1) entries, each transmitter's from its own stream."""
    draws = [
        complex_normal(streams(purpose, index, int(user)), own.shape)
        for user, own in zip(like.users, like.by_user(), strict=True)
    ]
    return np.concatenate(draws).reshape(like.values.shape)


class VaryingChannels:
    """A batch's channels as a function of the round."""

    def __init__(self, network: Network, rows: slice, variation: Variation) -> None:
        self.mean, self.variation = network.outgoing(rows), variation
        self.powers = not network.holds_matrices
        self.real = network.outgoing_real_entries(rows)
        self.series = None
        if network.series is not None:
            self.series = np.stack([network.outgoing(rows, one).values for one in network.series])
        motion = variation.motion
        self.moving = None if motion is None else MovingLinks(network, rows, motion)
        self._round, self._process = -1, np.zeros(0)
        self._latest = -1, self.mean
        self._clarke: ClarkeFading | None = None  # it is large, so it is made where it is used

    def at(self, round_: int) -> Outgoing:
        if self._latest[0] != round_:  # the observer asks for the same round as the local host
            self._latest = round_, self._drawn(round_)
        return self._latest[1]

    def _drawn(self, round_: int) -> Outgoing:
        if self.series is not None:
            return self.mean.with_values(self.series[round_ % len(self.series)])
        if (moving := self.moving) is not None:
            state = self._fading_in_motion(moving, round_)
            return self._holding(moving.amplitudes(state, round_)) if round_ else self.mean
        if not self.variation.correlation:
            return self._perturbed(self._innovation("channel noise", round_))
        return self._perturbed(self._aged(round_, self.variation.correlation))

    def _fading_in_motion(self, moving: MovingLinks, round_: int) -> Array:
        """The coefficients before any change in path loss, shaped like `moving.first`."""
        if not moving.propagation.fades or moving.memory.min() >= 1:
            return moving.first
        if self.variation.aging != "clarke":
            return self._aged(round_, moving.memory, moving.first)
        if self._clarke is None:
            self._clarke = ClarkeFading(moving, self.mean, self.variation.streams)
        return self._clarke.at(round_)

    def _aged(self, round_: int, memory: Array | float, first: Array | None = None) -> Array:
        if not 0 <= self._round <= round_:  # a restored batch runs the process again from its start
            self._round = 0
            self._process = self._innovation("channel noise", 0) if first is None else first
        while self._round < round_:
            self._round += 1
            fresh = self._innovation("channel noise", self._round)
            self._process = memory * self._process + np.sqrt(1 - memory**2) * fresh
        return self._process

    def gain(self, round_: int) -> Array | float:
        """Each link's mean power over that of round 0."""
        return 1.0 if self.moving is None else self.moving.gain(round_)

    def independent(self, index: int) -> Outgoing:
        """A draw from the same law that no round uses. A recording has only its own readings.

        Moving users are where they started.
        """
        if self.series is not None:
            return self._drawn(index)
        if (moving := self.moving) is not None:
            if not moving.propagation.fades:
                return self.mean
            return self._holding(moving.amplitudes(self._innovation("evaluation", index), 0))
        return self._perturbed(self._innovation("evaluation", index))

    def _innovation(self, purpose: str, index: int) -> Array:
        streams, moving = self.variation.streams, self.moving
        if moving is None:
            return noise_by_user(streams, purpose, index, self.mean)
        like = self.mean.with_values(moving.first)
        return np.asarray(moving.spread * noise_by_user(streams, purpose, index, like))

    def _perturbed(self, noise: Array) -> Outgoing:
        jitter, fading = self.variation.jitter, self.variation.fading
        mean = np.sqrt(self.mean.values) if self.powers else self.mean.values
        # Two independent Gaussian terms with the same memory are one, with the summed variance.
        spread = np.sqrt(jitter**2 + fading * np.abs(mean) ** 2) if fading else jitter
        return self._holding(np.sqrt(1 - fading) * mean + spread * noise)

    def _holding(self, values: Array) -> Outgoing:
        values = values if self.real is None else values * self.real
        return self.mean.with_values(values.real**2 + values.imag**2 if self.powers else values)
