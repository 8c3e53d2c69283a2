"""Channels that change in every round: recordings, jitter, fading and motion.

Each transmitter's links are drawn from its own random stream. So they do not depend on how the
transmitters are grouped into batches, which are computed together.

`Outgoing` holds the channels that leave a batch, with `values` [batch, receiver, ...], or
[link, ...] if sparse. A stack is many trials, along a further first axis. `MovingLinks` has what
motion does to those links: their coefficients in round 0 (`initial`), the root of their mean power
(`rms`), and the `correlation` of successive rounds.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ...core.arrays import Array
from ...core.streams import Streams, Trials
from .aging import ClarkeFading
from .mobility import Motion, MovingLinks
from .network import Network, Outgoing


@dataclass(frozen=True)
class Variation:
    """The law by which each channel coefficient h changes from round to round.

    Without `motion`, h(t) = √(1 − fading)·h + √fading·|h|·w(t) + jitter·w′(t). Here w and w′ are
    CN(0, 1) Gauss-Markov processes, whose successive values have `correlation`.

    With `motion` those terms are absent, and the whole of h starts at the draw and ages: as such a
    process, or by Clarke's model if `aging` is "clarke".
    """

    streams: Streams
    jitter: float = 0.0
    fading: float = 0.0
    correlation: float = 0.0
    motion: Motion | None = None
    aging: str | None = None


def noise_by_user(trials: Trials, purpose: str, index: int, like: Outgoing) -> Array:
    """Draw CN(0, 1) entries shaped like `like.values`, each transmitter's from its own stream.

    `purpose` and `index`, which is usually the round, name the streams. The same pair gives the
    same noise.
    """
    parts = np.empty((*like.values.shape, 2))  # The real and the imaginary ones are drawn in turn.
    generators = trials.by_user(like.users, purpose, index)
    for rng, own_parts in zip(generators, like.with_values(parts).by_user(), strict=True):
        rng.standard_normal(out=own_parts)
    parts *= np.sqrt(0.5)
    return parts.view(complex)[..., 0]


class VaryingChannels:
    """The channels that leave the transmitters `rows`, as a function of the round.

    Rounds can be asked for in any order, and each always gives the same channels.
    """

    def __init__(self, network: Network, rows: slice, variation: Variation) -> None:
        """If the network has a recorded series, that is played, and starts again at its end."""
        self.variation = variation
        self.trials = Trials.of(variation.streams)
        self._nominal = network.outgoing(rows)  # These are the channels as drawn or read.
        self._holds_matrices = network.holds_matrices
        self._unpadded_entries = network.outgoing_unpadded_entries(rows)
        self._recording = None
        if network.series is not None:
            snapshots = [network.outgoing(rows, snapshot).values for snapshot in network.series]
            self._recording = np.stack(snapshots)
        self._moving = None
        if variation.motion is not None:
            self._moving = MovingLinks(network, rows, variation.motion)
        self._clarke: ClarkeFading | None = None  # It is large, so it is made where it is used.

        # The Gauss-Markov process has reached this value in this round.
        self._process = np.zeros(0)
        self._process_round = -1
        # The latest answer is kept, as the observer asks for the same round as the local host.
        self._latest = (-1, self._nominal)

    @classmethod
    def stacked(cls, parts: Sequence["VaryingChannels"]) -> "VaryingChannels":
        """The dense channels of many trials as one stack. No part has been asked for a round."""
        stack = copy.copy(parts[0])
        stack.trials = Trials.concatenated([part.trials for part in parts])
        stack._nominal = stack._nominal.stacked(np.stack([part._nominal.values for part in parts]))
        if stack._recording is not None:
            stack._recording = np.stack([cast(Array, part._recording) for part in parts], axis=1)
        if stack._moving is not None:
            stack._moving = MovingLinks.stacked([cast(MovingLinks, part._moving) for part in parts])
        stack._latest = (-1, stack._nominal)
        return stack

    def of_trials(self, places: Array) -> "VaryingChannels":
        """The stack of the trials at these places. It goes on from the same round."""
        part = copy.copy(self)
        part.trials = self.trials.take(places)
        part._nominal = self._nominal.with_values(self._nominal.values[places])
        if self._recording is not None:
            part._recording = self._recording[:, places]
        if self._moving is not None:
            part._moving = self._moving.of_trials(places)
        if self._process_round >= 0:
            part._process = self._process[places]
        latest_round, channels = self._latest
        part._latest = (latest_round, part._nominal.with_values(channels.values[places]))
        part._clarke = None
        vars(part).pop("_mean_and_deviation", None)
        return part

    def at(self, round_: int) -> Outgoing:
        """The channels in this round."""
        latest_round, channels = self._latest
        if latest_round != round_:
            channels = self._drawn(round_)
            self._latest = (round_, channels)
        return channels

    def gain(self, round_: int) -> Array | float:
        """Each link's mean power over that of round 0."""
        return 1.0 if self._moving is None else self._moving.gain(round_)

    def independent(self, index: int) -> Outgoing:
        """Channels from the same law that no round uses, to evaluate a strategy on.

        `index` numbers these draws. A recording has only its own snapshots to give. Moving users
        are where they started.
        """
        if self._recording is not None:
            return self._drawn(index)
        if self._moving is None:
            return self._perturbed(self._innovation("evaluation", index))
        if not self._moving.propagation.fades:
            return self._nominal
        fading = self._innovation("evaluation", index)
        return self._as_channels(self._moving.coefficients(fading, 0))

    def _drawn(self, round_: int) -> Outgoing:
        """The channels that leave the batch in this round: replayed, in motion, or perturbed.

        A recording repeats when it runs out. In motion, round 0 has the channels as they were
        given.
        """
        if self._recording is not None:
            return self._nominal.with_values(self._recording[round_ % len(self._recording)])
        if self._moving is not None:
            fading = self._fading_in_motion(self._moving, round_)
            if round_ == 0:
                return self._nominal
            return self._as_channels(self._moving.coefficients(fading, round_))
        if self.variation.correlation:
            return self._perturbed(self._gauss_markov(round_, self.variation.correlation))
        return self._perturbed(self._innovation("channel noise", round_))

    def _fading_in_motion(self, moving: MovingLinks, round_: int) -> Array:
        """The coefficients before any change in path loss, shaped like `moving.initial`."""
        if not moving.propagation.fades or moving.correlation.min() >= 1:
            return moving.initial
        if self.variation.aging != "clarke":
            return self._gauss_markov(round_, moving.correlation, moving.initial)
        if self._clarke is None:
            self._clarke = ClarkeFading(moving, self._nominal, self.trials)
        return self._clarke.at(round_)

    def _gauss_markov(
        self, round_: int, correlation: Array | float, initial: Array | None = None
    ) -> Array:
        """The process in this round. It starts at `initial`, or else at a draw of its own.

        This steps the stored process on to that round, by x ← ρ·x + √(1 − ρ²)·innovation, where ρ
        is `correlation`. The result has one complex value for each coefficient.
        """
        can_continue = 0 <= self._process_round <= round_
        if not can_continue:  # A restored batch, too, runs the process again from its start.
            self._process_round = 0
            self._process = self._innovation("channel noise", 0) if initial is None else initial
        while self._process_round < round_:
            self._process_round += 1
            innovation = self._innovation("channel noise", self._process_round)
            innovation *= np.sqrt(1 - correlation**2)
            innovation += correlation * self._process
            self._process = innovation
        return self._process

    def _innovation(self, purpose: str, index: int) -> Array:
        """Fresh complex Gaussian noise. It has variance 1, or in motion the power of what ages."""
        if self._moving is None:
            return noise_by_user(self.trials, purpose, index, self._nominal)
        like = self._nominal.with_values(self._moving.initial)
        noise = noise_by_user(self.trials, purpose, index, like)
        noise *= self._moving.rms
        return noise

    def _perturbed(self, noise: Array) -> Outgoing:
        """The nominal channels with jitter and fading, both made from this CN(0, 1) noise."""
        mean, deviation = self._mean_and_deviation
        coefficients = deviation * noise
        coefficients += mean
        return self._as_channels(coefficients)

    @cached_property
    def _mean_and_deviation(self) -> tuple[Array, Array | float]:
        """The mean and the standard deviation of each coefficient under jitter and fading."""
        jitter = self.variation.jitter
        fading = self.variation.fading
        nominal = np.ascontiguousarray(self._nominal.values)
        if not self._holds_matrices:
            nominal = np.sqrt(nominal)
        # Two independent Gaussian terms with equal correlation are one, with the summed variance.
        deviation = np.sqrt(jitter**2 + fading * np.abs(nominal) ** 2) if fading else jitter
        return np.sqrt(1 - fading) * nominal, deviation

    def _as_channels(self, coefficients: Array) -> Outgoing:
        """Complex coefficients in the network's form: zero-padded matrices, or power gains."""
        if self._unpadded_entries is not None:
            coefficients = coefficients * self._unpadded_entries
        if self._holds_matrices:
            return self._nominal.with_values(coefficients)
        return self._nominal.with_values(coefficients.real**2 + coefficients.imag**2)
