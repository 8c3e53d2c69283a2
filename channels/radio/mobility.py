"""Users who move: path loss follows their positions, and fading ages at the Doppler rate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Rows, from_db
from ...core.streams import Streams
from .hexagons import nearest_image
from .network import Network
from .path_loss import LIGHT_SPEED
from .propagation import Hexagons, Square, frequency_response


class Tracks(NamedTuple):
    """Straight paths that are reflected at two bounds along each axis.

    All fields are [count, 2], in metres.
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

    def take(self, rows: Rows) -> "Tracks":
        return Tracks(*(array[rows] for array in self))

    def at(self, round_: int) -> Array:
        """The positions [count, 2] in this round. Each coordinate is a triangle wave in time."""
        width = self.most_shift - self.least_shift
        round_trip = np.where(width > 0, 2 * width, 1)
        phase = (self.step * round_ - self.least_shift) % round_trip
        above_lower_bound = np.maximum(width - np.abs(phase - width), 0)
        return np.asarray(self.start + self.least_shift + above_lower_bound)


@dataclass(frozen=True)
class Motion:
    """How a network's nodes move. The fading of a link ages with the faster of its two ends.

    The tracks are None where the nodes have no area to move in, so that only the fading changes.
    """

    tx_doppler: Array  # [tx]: 2π·f_d·T, in radians per round
    rx_doppler: Array  # [rx]
    transmitters: Tracks | None = None
    receivers: Tracks | None = None

    def padded(self, places: Array, receivers: int) -> "Motion":
        """The motion of the network that `Network.padded_cells` gives.

        Args:
            places: Each terminal's index among the padded receivers.
            receivers: The number of padded receivers.
        """
        # A receiver that is only padding has no gain, so it may go with any terminal.
        rows = np.zeros(receivers, int)
        rows[places] = np.arange(len(places))
        tracks = None if self.receivers is None else self.receivers.take(rows)
        return replace(self, rx_doppler=self.rx_doppler[rows], receivers=tracks)


def set_in_motion(
    network: Network, speeds: Array, frequency: float, seconds: float, streams: Streams
) -> Motion:
    """Work out the Doppler rates, and send those who move in uniformly random directions.

    Args:
        network: The network in round 0.
        speeds: The speed in m/s of each terminal where there are cells, and otherwise of each user.
        frequency: The carrier frequency in hertz.
        seconds: The time from one round to the next.
        streams: The run's random streams.
    """
    metres_per_round = speeds * seconds
    doppler = 2 * np.pi * metres_per_round * frequency / LIGHT_SPEED
    # Stations stand still. They are the transmitters of a downlink, and the receivers of an uplink.
    tx_doppler = doppler if network.cell is None else np.zeros(network.users)
    rx_doppler = doppler if network.receiver_of is None else np.zeros(network.receiver_count)
    area = network.propagation.area
    transmitters = network.transmitters
    receivers = network.receivers
    if area is None or transmitters is None or receivers is None:
        return Motion(tx_doppler, rx_doppler)

    angles = streams("headings").uniform(0, 2 * np.pi, len(speeds))
    headings = np.stack([np.cos(angles), np.sin(angles)], 1)

    def tracks_from(starts: Array, other_ends: Array) -> Tracks:
        least_shift, most_shift = area.shift_bounds(other_ends, starts, headings)
        return Tracks(starts, metres_per_round[:, None] * headings, least_shift, most_shift)

    if network.receiver_of is not None:
        tx_tracks = tracks_from(transmitters, receivers[network.receiver_of])
        return Motion(tx_doppler, rx_doppler, tx_tracks, Tracks.standing(receivers))
    serving = transmitters if network.cell is None else transmitters[network.cell]
    rx_tracks = tracks_from(receivers, serving)
    if isinstance(area, Square):  # A transmitter moves as one with its receiver.
        return Motion(tx_doppler, rx_doppler, rx_tracks._replace(start=transmitters), rx_tracks)
    return Motion(0 * tx_doppler, rx_doppler, Tracks.standing(transmitters), rx_tracks)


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

        self.motion = motion
        self.propagation = network.propagation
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

    def gain(self, round_: int) -> Array:
        """Each link's mean power over that of round 0. Its shadowing stays as drawn."""
        return from_db(self._initial_loss_db - self._loss_db(round_))

    def coefficients(self, fading: Array, round_: int) -> Array:
        """The channel coefficients at a round's path loss, from `fading` shaped like `initial`."""
        if self._filter_carriers is not None:
            fading = frequency_response(fading, self._filter_carriers, self._holds_matrices)
        return np.asarray(fading * np.sqrt(self.gain(round_)))

    def _broadcastable(self, by_link: Array) -> Array:
        return by_link.reshape(by_link.shape + (1,) * self._axes_per_link)

    def _loss_db(self, round_: int) -> Array:
        """Each link's path loss in this round, or 0 where it does not follow positions."""
        transmitters = self.motion.transmitters
        receivers = self.motion.receivers
        if self.propagation.path_loss is None or transmitters is None or receivers is None:
            return np.zeros(1)
        offsets = receivers.at(round_)[self._rx] - transmitters.at(round_)[self._tx]
        area = self.propagation.area
        if isinstance(area, Hexagons) and area.period is not None:
            squared_length = nearest_image(offsets[..., 0] + 1j * offsets[..., 1], area.period) ** 2
        else:
            squared_length = offsets[..., 0] ** 2 + offsets[..., 1] ** 2
        if self.propagation.heights is not None:
            tx_heights, rx_heights = self.propagation.heights
            squared_length += (rx_heights[self._rx] - tx_heights[self._tx]) ** 2
        return self._broadcastable(self.propagation.path_loss(np.sqrt(squared_length)))
