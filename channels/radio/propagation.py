"""The laws and the area behind a model's draw, which let its users move and its fading age."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...core.arrays import Array
from .path_loss import PathLoss


@dataclass(frozen=True)
class Square:
    """An area in which each pair moves as one, and is reflected when either end meets a side."""

    low: Array  # [2]: the least x and y, in metres
    high: Array  # [2]: the greatest

    def shift_bounds(
        self, transmitters: Array, receivers: Array, headings: Array
    ) -> tuple[Array, Array]:
        """The least and the most that each pair can shift along each axis, [pair, 2] in metres.

        The positions are [pair, 2]. `headings` is unused, and is there to match `Hexagons`.
        """
        least = self.low - np.minimum(transmitters, receivers)
        most = self.high - np.maximum(transmitters, receivers)
        # A pair that starts outside the square goes no further out.
        return np.minimum(least, 0), np.maximum(most, 0)


@dataclass(frozen=True)
class Hexagons:
    """An area of cells. A terminal turns back at its cell's edge, as there is no handover."""

    spacing: float  # This is the metres between stations, which stand still.
    period: complex | None = None  # With wrap-around, it is x + iy metres to the next cluster.

    def shift_bounds(
        self, stations: Array, terminals: Array, headings: Array
    ) -> tuple[Array, Array]:
        """The least and the most that each terminal can shift along each axis, in metres.

        These are the two ends of its chord through the cell. The arguments are [terminal, 2] like
        the results: its own station's position, its own position, and its unit direction.
        """
        angles = np.pi / 3 * np.arange(6)
        side_normals = np.stack([np.cos(angles), np.sin(angles)])
        metres_to_sides = np.maximum(self.spacing / 2 - (terminals - stations) @ side_normals, 0)

        def shift_to_edge(directions: Array) -> Array:
            # A side that the terminal does not approach comes out as very far away.
            approach = np.maximum(directions @ side_normals, 1e-12)
            return np.asarray(directions * (metres_to_sides / approach).min(1, keepdims=True))

        ahead = shift_to_edge(headings)
        behind = shift_to_edge(-headings)
        return np.minimum(ahead, behind), np.maximum(ahead, behind)


@dataclass(frozen=True)
class Propagation:
    """What a network's channels were drawn from.

    By default each coefficient has Rayleigh fading of its own, and positions play no part.
    """

    fades: bool = True
    path_loss: PathLoss | None = None
    area: Square | Hexagons | None = None
    heights: tuple[Array, Array] | None = None  # [tx] and [rx], in metres


@lru_cache(maxsize=1)  # Each trial of a sweep asks for the same.
def _dft_matrix(taps: int, carriers: int) -> Array:
    """The matrix [tap, carrier] that takes a filter to its frequency response."""
    tap_times_carrier = np.outer(np.arange(taps), np.arange(carriers))
    return np.asarray(np.exp(-2j * np.pi * tap_times_carrier / carriers))


def frequency_response(taps: Array, carriers: int, matrices: bool) -> Array:
    """The response [..., carrier] of filters [..., tap] on equally spaced carriers.

    With `matrices`, both have two further axes at the end, for the antennas.
    """
    if not matrices:
        return np.asarray(taps @ _dft_matrix(taps.shape[-1], carriers))
    by_antenna_pair = taps.reshape(*taps.shape[:-2], -1)
    response = _dft_matrix(taps.shape[-3], carriers).T @ by_antenna_pair
    return np.asarray(response.reshape(*response.shape[:-1], *taps.shape[-2:]))
