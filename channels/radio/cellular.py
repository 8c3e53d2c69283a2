"""The channel model `cellular`: hexagonal macro cells, on the downlink and on the uplink.

A position is the complex number x + iy in metres, until it is stored in the network.

`serves` lists the layouts of channels that a model can draw, each with its defaults. `faded` draws
Rayleigh channels with given mean power gains, and `sizes` has the axes of one link's channel. With
wrap-around, copies of the cluster of cells tile the plane. Each copy is an image, and the period is
the shift from one to the next.
"""

from functools import wraps

import numpy as np

from ...core.arrays import Array, from_db
from ...core.errors import InputError
from ...core.keys import Count, Value
from . import hexagons
from .fading import faded
from .model_options import (
    CELL_DEFAULTS,
    GAIN_DEFAULTS,
    MATRIX_DEFAULTS,
    Antennas,
    Distance,
    ShadowingDb,
    link_sizes,
    require_memory_for_links,
    serves,
)
from .network import Network
from .path_loss import LogDistance
from .propagation import Hexagons, Propagation

NEAREST_TERMINAL = 35.0  # The least metres from a station, as in 3GPP TR 36.814.
MACRO_LOSS_AT_1_KM = 128.1  # dB
MACRO_SLOPE = 37.6  # dB per decade of distance


def macro_loss_db(metres: Array | float) -> Array:
    """The macro-cell path loss of 3GPP TR 36.814 at 2 GHz."""
    return np.asarray(MACRO_LOSS_AT_1_KM + MACRO_SLOPE * np.log10(metres / 1000))


@serves(pairs_gains=GAIN_DEFAULTS, pairs_matrices=MATRIX_DEFAULTS, downlink_matrices=CELL_DEFAULTS)
def cellular(
    rng: np.random.Generator,
    users: Count = 4,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
    terminals: Count | None = None,
    distance: Distance = 500.0,
    shadowing_db: ShadowingDb = 8.0,
    normalize: bool = False,
    wrap: bool | None = None,
) -> Network:
    """Draw hexagonal cells around a centre one, with terminals uniform in each.

    The `users` are the stations, which stand `distance` metres apart and have `terminals` each.
    `normalize` makes the path gain 1 at the corner of a cell.
    """
    sizes = link_sizes(carriers, antennas)
    terminals = terminals or 1
    require_memory_for_links(float(users) ** 2 * terminals, sizes)

    period = _wrap_around_period(users) if wrap else None
    area = Hexagons(distance, None if period is None else distance * period)
    stations = distance * hexagons.stations(users, period)
    nearest = min(NEAREST_TERMINAL, distance / 4)
    cell = np.repeat(np.arange(users), terminals)
    positions = stations[cell] + _uniform_in_hexagon(rng, len(cell), distance, nearest)

    offsets = positions[:, None] - stations  # [terminal, station]
    if area.period is None:
        metres = np.abs(offsets)
    else:
        metres = hexagons.nearest_image(offsets, area.period)
    loss_db = macro_loss_db(metres)
    if normalize:
        loss_db = loss_db - macro_loss_db(_cell_radius(distance))
    gains = from_db(shadowing_db * rng.standard_normal(loss_db.shape) - loss_db)

    path_loss = LogDistance(float(macro_loss_db(1.0)), MACRO_SLOPE / 10, nearest)
    network = Network(
        faded(rng, gains, sizes),
        tuple(sizes),
        cell=cell,
        large_scale=gains,
        propagation=Propagation(fades=True, path_loss=path_loss, area=area),
    )
    return network.placed(_as_xy(stations), _as_xy(positions))


@serves(uplink_matrices=CELL_DEFAULTS)
@wraps(cellular)  # This gives it the options of `cellular`.
def cellular_uplink(rng: np.random.Generator, antennas: Antennas, **options: Value) -> Network:
    """Draw the downlink that the same seed gives, and transpose every matrix."""
    downlink_antennas = antennas if isinstance(antennas, int) else (antennas[1], antennas[0])
    return cellular(rng, antennas=downlink_antennas, **options).uplink()


def _wrap_around_period(cells: int) -> complex:
    """The shift to the cluster's next image in station spacings. The cells must tile the plane."""
    period = hexagons.cluster_period(cells)
    if period is None:
        below = next(n for n in range(cells, 0, -1) if hexagons.cluster_period(n))
        above = next(n for n in range(cells, 4 * cells) if hexagons.cluster_period(n))
        raise InputError(
            f"channel.wrap: {cells} cells do not tile the plane. Set channel.users to {below} or "
            f"{above}; the sizes that do are i² + ij + j²: 1, 3, 4, 7, 9, 12, 13, 16, 19, 21, ..."
        )
    return period


def _cell_radius(spacing: float) -> float:
    """The metres from a station to a corner of its cell."""
    return float(spacing / np.sqrt(3))


def _uniform_in_hexagon(
    rng: np.random.Generator, count: int, spacing: float, nearest: float
) -> Array:
    """Draw points [count] in the cell around 0, at least `nearest` metres from it, by rejection."""
    towards_neighbours = np.exp(1j * np.pi / 3 * np.arange(3))
    radius = _cell_radius(spacing)
    accepted = np.zeros(0, complex)
    while len(accepted) < count:
        candidates = rng.uniform(-radius, radius, (2 * count, 2)) @ np.array([1, 1j])
        projections = (candidates[:, None] * towards_neighbours.conj()).real
        is_inside = np.abs(projections).max(1) <= spacing / 2
        is_far_enough = np.abs(candidates) >= nearest
        accepted = np.append(accepted, candidates[is_inside & is_far_enough])
    return accepted[:count]


def _as_xy(points: Array) -> Array:
    """Complex positions [point] as real coordinates [point, 2]."""
    return np.stack([points.real, points.imag], 1)
