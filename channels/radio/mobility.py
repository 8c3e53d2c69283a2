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
    """Straight lines, folded back into their room along each axis. All are [count, 2] metres."""

    start: Array
    step: Array  # per round
    down: Array  # the least shift from the start, at most 0
    up: Array

    def take(self, rows: Rows) -> "Tracks":
        return Tracks(*(array[rows] for array in self))

    def at(self, round_: int) -> Array:
        width = self.up - self.down
        phase = (self.step * round_ - self.down) % np.where(width > 0, 2 * width, 1)
        return np.asarray(self.start + self.down + np.maximum(width - np.abs(phase - width), 0))


@dataclass(frozen=True)
class Motion:
    """A link ages with the faster of its two ends."""

    tx_doppler: Array  # [tx]: 2π·f_d·T, in radians per round
    rx_doppler: Array  # [rx]
    transmitters: Tracks | None = None
    receivers: Tracks | None = None

    def padded(self, places: Array, receivers: int) -> "Motion":
        """For `Network.padded_cells`. The padding has no gain, so it may go with any terminal."""
        rows = np.zeros(receivers, int)
        rows[places] = np.arange(len(places))
        tracks = None if self.receivers is None else self.receivers.take(rows)
        return replace(self, rx_doppler=self.rx_doppler[rows], receivers=tracks)


def _standing(places: Array) -> Tracks:
    still = np.zeros_like(places)
    return Tracks(places, still, still, still)


def set_in_motion(
    network: Network, speeds: Array, frequency: float, seconds: float, streams: Streams
) -> Motion:
    """`speeds` are in m/s, of each terminal where there are cells and otherwise of each user."""
    metres = speeds * seconds
    doppler = 2 * np.pi * metres * frequency / LIGHT_SPEED
    tx_doppler = doppler if network.cell is None else np.zeros(network.users)
    rx_doppler = doppler if network.receiver_of is None else np.zeros(network.receiver_count)
    area, transmitters, receivers = (
        network.propagation.area,
        network.transmitters,
        network.receivers,
    )
    if area is None or transmitters is None or receivers is None:
        return Motion(tx_doppler, rx_doppler)
    angle = streams("headings").uniform(0, 2 * np.pi, len(speeds))
    headings = np.stack([np.cos(angle), np.sin(angle)], 1)

    def travelling(places: Array, partners: Array) -> Tracks:
        return Tracks(places, metres[:, None] * headings, *area.room(partners, places, headings))

    if network.receiver_of is not None:
        terminals = travelling(transmitters, receivers[network.receiver_of])
        return Motion(tx_doppler, rx_doppler, terminals, _standing(receivers))
    serving = transmitters if network.cell is None else transmitters[network.cell]
    tracks = travelling(receivers, serving)
    if isinstance(area, Square):
        return Motion(tx_doppler, rx_doppler, tracks._replace(start=transmitters), tracks)
    return Motion(0 * tx_doppler, rx_doppler, _standing(transmitters), tracks)


class MovingLinks:
    """What motion does to the links that leave a batch. Its arrays broadcast with their values."""

    def __init__(self, network: Network, rows: slice, motion: Motion) -> None:
        from scipy.special import j0  # slow to import, and actors only need the result

        self.motion, self.propagation, self.axes = motion, network.propagation, len(network.axes)
        outgoing = network.outgoing(rows)
        self.tx, self.rx = outgoing.ends()
        faster_end = np.maximum(motion.tx_doppler[self.tx], motion.rx_doppler[self.rx])
        self.doppler = self._wide(faster_end)  # radians per round
        self.memory = j0(self.doppler)  # the correlation of successive rounds
        self.first_power = network.outgoing_power(rows)
        self.first_loss = self._loss_db(0)
        # What ages is a filter's taps, so that its carriers stay correlated, or else each entry.
        self.carriers = None if network.taps is None else network.size("carrier")
        self.matrices = network.holds_matrices
        if network.taps is None:
            # A power gain's phase is immaterial, as the innovations are circular.
            self.first = outgoing.values if network.holds_matrices else np.sqrt(outgoing.values)
            self.spread = np.sqrt(self.first_power)
        else:
            taps = network.taps.shape[-self.axes]
            self.first = network.outgoing(rows, network.taps).values.copy()
            self.spread = np.sqrt(self.first_power / taps)

    def _wide(self, by_link: Array) -> Array:
        return by_link.reshape(by_link.shape + (1,) * self.axes)

    def _loss_db(self, round_: int) -> Array:
        transmitters, receivers = self.motion.transmitters, self.motion.receivers
        if self.propagation.path_loss is None or transmitters is None or receivers is None:
            return np.zeros(1)
        offsets = receivers.at(round_)[self.rx] - transmitters.at(round_)[self.tx]
        area = self.propagation.area
        if isinstance(area, Hexagons) and area.period is not None:
            squares = nearest_image(offsets[..., 0] + 1j * offsets[..., 1], area.period) ** 2
        else:
            squares = offsets[..., 0] ** 2 + offsets[..., 1] ** 2
        if (heights := self.propagation.heights) is not None:
            squares += (heights[1][self.rx] - heights[0][self.tx]) ** 2
        return self._wide(self.propagation.path_loss(np.sqrt(squares)))

    def gain(self, round_: int) -> Array:
        """Each link's mean power over that of round 0. Its shadowing stays as drawn."""
        return from_db(self.first_loss - self._loss_db(round_))

    def amplitudes(self, state: Array, round_: int) -> Array:
        """The coefficients, from a `state` that is like `first`."""
        if self.carriers is not None:
            state = frequency_response(state, self.carriers, self.matrices)
        return np.asarray(state * np.sqrt(self.gain(round_)))
