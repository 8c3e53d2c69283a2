"""Users who move: path loss follows their positions, and fading ages at the Doppler rate.

A stack is many trials that are computed together. In a `Network`, `cell` [rx] has each terminal's
station on a downlink, and `receiver_of` [tx] has it on an uplink. Both are None for pairs. Its
`propagation` has the law of path loss and the area, whose `shift_bounds` say how far each node can
go.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ...core.arrays import Array, Rows, from_db
from ...core.streams import Streams
from .hexagons import nearest_image
from .network import Network
from .path_loss import LIGHT_SPEED
from .propagation import Hexagons, Square, frequency_response


class Tracks(NamedTuple):
    """Straight paths that are reflected at two bounds along each axis.

    All fields are [count, 2] in metres, or for a stack [trial, count, 2].
    """

    start: Array
    step: Array  # This is the shift in one round.
    least_shift: Array  # The bounds are shifts from the start, so this one is at most 0.
    most_shift: Array

    @classmethod
    def standing(cls, positions: Array) -> "Tracks":
        """The tracks of nodes that stay where they are."""
        zeros = np.zeros_like(positions)
        return cls(positions, zeros, zeros, zeros)

    @classmethod
    def stacked(cls, trials: Sequence["Tracks"]) -> "Tracks":
        """The tracks of many trials, along a new first axis."""
        return cls(*map(np.stack, zip(*trials, strict=True)))

    def take(self, rows: Rows) -> "Tracks":
        return Tracks(*(array[rows] for array in self))

    def at(self, round_: int) -> Array:
        """The positions [count, 2] in this round. Each coordinate is a triangle wave in time."""
        width = self.most_shift - self.least_shift
        round_trip = np.where(width > 0, 2 * width, 1)
        phase = (self.step * round_ - self.least_shift) % round_trip
        above_lower_bound = np.maximum(width - np.abs(phase - width), 0)
        return np.asarray(self.start + self.least_shift + above_lower_bound)


class Pace(NamedTuple):
    """How fast the users move. It is the same in all trials."""

    speeds: Array  # In m/s, for each terminal where there are cells, and otherwise for each user.
    frequency: float  # This is the carrier frequency in hertz.
    seconds: float  # This is the time from one round to the next.


@dataclass(frozen=True)
class Motion:
    """How a network's nodes move. The fading of a link ages with the faster of its two ends.

    The tracks are None where the nodes have no area to move in, so that only the fading changes.
    """

    pace: Pace
    tx_doppler: Array  # [tx]: 2π·f_d·T, in radians per round
    rx_doppler: Array  # [rx]
    transmitters: Tracks | None = None
    receivers: Tracks | None = None

    def padded(self, places: Array, receivers: int) -> "Motion":
        """The motion of a downlink whose cells were filled up to one size with dummy receivers.

        Args:
            places: Each terminal's index among the padded receivers.
            receivers: The number of padded receivers.
        """
        # A receiver that is only padding has no gain, so it may go with any terminal.
        rows = np.zeros(receivers, int)
        rows[places] = np.arange(len(places))
        tracks = None if self.receivers is None else self.receivers.take(rows)
        return replace(self, rx_doppler=self.rx_doppler[rows], receivers=tracks)


def set_in_motion(network: Network, pace: Pace, streams: Streams) -> Motion:
    """Work out the Doppler rates, and send those who move in uniformly random directions.

    `network` is that of round 0, and `streams` are its trial's.
    """
    speeds, frequency, seconds = pace
    metres_per_round = speeds * seconds
    doppler = 2 * np.pi * metres_per_round * frequency / LIGHT_SPEED
    # Stations stand still. They are the transmitters of a downlink, and the receivers of an uplink.
    tx_doppler = doppler if network.cell is None else np.zeros(network.users)
    rx_doppler = doppler if network.receiver_of is None else np.zeros(network.receiver_count)
    area = network.propagation.area
    transmitters = network.transmitters
    receivers = network.receivers
    if area is None or transmitters is None or receivers is None:
        return Motion(pace, tx_doppler, rx_doppler)

    angles = streams("headings").uniform(0, 2 * np.pi, len(speeds))
    headings = np.stack([np.cos(angles), np.sin(angles)], 1)

    def tracks_from(starts: Array, other_ends: Array) -> Tracks:
        least_shift, most_shift = area.shift_bounds(other_ends, starts, headings)
        return Tracks(starts, metres_per_round[:, None] * headings, least_shift, most_shift)

    if network.receiver_of is not None:
        tx_tracks = tracks_from(transmitters, receivers[network.receiver_of])
        return Motion(pace, tx_doppler, rx_doppler, tx_tracks, Tracks.standing(receivers))
    serving = transmitters if network.cell is None else transmitters[network.cell]
    rx_tracks = tracks_from(receivers, serving)
    if isinstance(area, Square):  # A transmitter moves as one with its receiver.
        return Motion(
            pace, tx_doppler, rx_doppler, rx_tracks._replace(start=transmitters), rx_tracks
        )
    return Motion(pace, 0 * tx_doppler, rx_doppler, Tracks.standing(transmitters), rx_tracks)


class MovingLinks:
    """What motion does to the links that leave the transmitters `rows`.

    Its arrays by link broadcast with the values of `network.outgoing(rows)`.

    Attributes:
        doppler: Each link's Doppler rate, in radians per round.
        correlation: The correlation of each link's fading in successive rounds.
        initial: The coefficients that age, in round 0. If the model has filters these are their
            taps, so that the carriers stay correlated. Otherwise they are the channel's entries.
        rms: The root of the mean power of each of those coefficients.
    """

    def __init__(self, network: Network, rows: slice, motion: Motion) -> None:
        """Take the links that leave `rows` from the network as it is in round 0."""
        from scipy.special import j0  # It is slow to import, and actors only need the result.

        self.propagation = network.propagation
        self._tx_tracks = motion.transmitters
        self._rx_tracks = motion.receivers
        self._heights = network.propagation.heights
        self._axes_per_link = len(network.axes)
        self._holds_matrices = network.holds_matrices
        outgoing = network.outgoing(rows)
        self._tx, self._rx = outgoing.ends()

        faster_end = np.maximum(motion.tx_doppler[self._tx], motion.rx_doppler[self._rx])
        self.doppler = self._broadcastable(faster_end)
        self.correlation = j0(self.doppler)
        self._initial_loss_db = self._loss_db(0)

        mean_power = network.outgoing_power(rows)
        self._filter_carriers = None if network.taps is None else network.size("carrier")
        if network.taps is None:
            # A power gain's phase is immaterial, as the innovations are circular.
            self.initial = outgoing.values if network.holds_matrices else np.sqrt(outgoing.values)
            self.rms = np.sqrt(mean_power)
        else:
            tap_count = network.taps.shape[-self._axes_per_link]
            self.initial = network.outgoing(rows, network.taps).values.copy()
            self.rms = np.sqrt(mean_power / tap_count)

    @classmethod
    def stacked(cls, trials: Sequence["MovingLinks"]) -> "MovingLinks":
        """The dense links of many trials. What differs among those gets a first axis of trials."""
        stack = copy.copy(trials[0])
        stack.initial = np.stack([links.initial for links in trials])
        stack.rms = np.stack([links.rms for links in trials])
        if stack._tx_tracks is not None:
            stack._tx_tracks = Tracks.stacked([cast(Tracks, links._tx_tracks) for links in trials])
            stack._rx_tracks = Tracks.stacked([cast(Tracks, links._rx_tracks) for links in trials])
        if stack._heights is not None:
            tx_heights, rx_heights = zip(*(links._heights or () for links in trials), strict=True)
            stack._heights = np.stack(tx_heights), np.stack(rx_heights)
        stack._initial_loss_db = stack._loss_db(0)
        return stack

    def of_trials(self, places: Array) -> "MovingLinks":
        """Those of the trials at these places in a stack."""
        part = copy.copy(self)
        part.initial = self.initial[places]
        part.rms = self.rms[places]
        if self._tx_tracks is not None and self._rx_tracks is not None:
            part._tx_tracks = self._tx_tracks.take(places)
            part._rx_tracks = self._rx_tracks.take(places)
        if self._heights is not None:
            part._heights = self._heights[0][places], self._heights[1][places]
        part._initial_loss_db = part._loss_db(0)
        return part

    def gain(self, round_: int) -> Array:
        """Each link's mean power over that of round 0. Its shadowing stays as drawn."""
        return from_db(self._initial_loss_db - self._loss_db(round_))

    def coefficients(self, fading: Array, round_: int) -> Array:
        """The channel coefficients at a round's path loss, from `fading` shaped like `initial`.

        They are amplitudes, also in a network of power gains, and are shaped like the channels.
        """
        if self._filter_carriers is not None:
            fading = frequency_response(fading, self._filter_carriers, self._holds_matrices)
        return np.asarray(fading * np.sqrt(self.gain(round_)))

    def _broadcastable(self, by_link: Array) -> Array:
        """One value for each link, with axes of length 1 added for its carriers and antennas."""
        return by_link.reshape(by_link.shape + (1,) * self._axes_per_link)

    def _loss_db(self, round_: int) -> Array:
        """Each link's path loss in dB in this round, or 0 where it does not follow positions."""
        transmitters = self._tx_tracks
        receivers = self._rx_tracks
        if self.propagation.path_loss is None or transmitters is None or receivers is None:
            return np.zeros(1)
        offsets = receivers.at(round_)[..., self._rx, :] - transmitters.at(round_)[..., self._tx, :]
        area = self.propagation.area
        if isinstance(area, Hexagons) and area.period is not None:
            squared_length = nearest_image(offsets[..., 0] + 1j * offsets[..., 1], area.period) ** 2
        else:
            squared_length = offsets[..., 0] ** 2 + offsets[..., 1] ** 2
        if self._heights is not None:
            tx_heights, rx_heights = self._heights
            squared_length += (rx_heights[..., self._rx] - tx_heights[..., self._tx]) ** 2
        return self._broadcastable(self.propagation.path_loss(np.sqrt(squared_length)))
