"""Hexagonal macro cells, on the downlink and on the uplink."""

from functools import wraps

import numpy as np

from ...core.arrays import Array, from_db
from ...core.errors import InputError
from ...core.keys import Count, Value
from . import hexagons
from .drawing import (
    IN_CELLS,
    ON_ANTENNAS,
    ON_CARRIERS,
    Antennas,
    Distance,
    Spread,
    link_sizes,
    require_room,
    serves,
)
from .fading import faded
from .network import Network
from .path_loss import LogDistance
from .propagation import Hexagons, Propagation

NEAREST_TERMINAL = 35.0  # metres from a station, as in 3GPP TR 36.814
MACRO_SLOPE = 37.6  # dB per decade of distance


def macro_loss_db(metres: Array | float) -> Array:
    """3GPP TR 36.814 macro-cell path loss at 2 GHz."""
    return np.asarray(128.1 + MACRO_SLOPE * np.log10(metres / 1000))


def _period(cells: int) -> complex:
    if (period := hexagons.cluster_period(cells)) is None:
        below = next(n for n in range(cells, 0, -1) if hexagons.cluster_period(n))
        above = next(n for n in range(cells, 4 * cells) if hexagons.cluster_period(n))
        raise InputError(
            f"channel.wrap: {cells} cells do not tile the plane. Set channel.users to {below} or "
            f"{above}; the sizes that do are i² + ij + j²: 1, 3, 4, 7, 9, 12, 13, 16, 19, 21, ..."
        )
    return period


@serves(pairs_gains=ON_CARRIERS, pairs_matrices=ON_ANTENNAS, downlink_matrices=IN_CELLS)
def cellular(
    rng: np.random.Generator,
    users: Count = 4,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
    terminals: Count | None = None,
    distance: Distance = 500.0,
    shadowing_db: Spread = 8.0,
    normalize: bool = False,
    wrap: bool | None = None,
) -> Network:
    """Hexagonal cells around a centre one, with terminals uniform in each."""
    sizes, terminals = link_sizes(carriers, antennas), terminals or 1
    require_room(float(users) ** 2 * terminals, sizes)
    period = _period(users) if wrap else None
    stations = distance * hexagons.stations(users, period)
    area = Hexagons(distance, None if period is None else distance * period)
    normals = np.exp(1j * np.pi / 3 * np.arange(3))  # towards the neighbouring stations
    corner = distance / np.sqrt(3)
    offsets, nearest = np.zeros(0, complex), min(NEAREST_TERMINAL, distance / 4)
    while len(offsets) < users * terminals:
        drawn = rng.uniform(-corner, corner, (2 * users * terminals, 2)) @ np.array([1, 1j])
        inside = np.abs((drawn[:, None] * normals.conj()).real).max(1) <= distance / 2
        far = np.abs(drawn) >= nearest
        offsets = np.append(offsets, drawn[inside & far])
    cell = np.repeat(np.arange(users), terminals)
    places = stations[cell] + offsets[: len(cell)]
    apart = places[:, None] - stations
    metres = np.abs(apart) if area.period is None else hexagons.nearest_image(apart, area.period)
    loss = macro_loss_db(metres) - normalize * macro_loss_db(corner)
    gains = from_db(shadowing_db * rng.standard_normal(loss.shape) - loss)
    transmitters, receivers = (np.stack([z.real, z.imag], 1) for z in (stations, places))
    law = LogDistance(float(macro_loss_db(1.0)), MACRO_SLOPE / 10, nearest)
    values, behind = faded(rng, gains, sizes), Propagation(True, law, area)
    network = Network(values, tuple(sizes), cell=cell, large_scale=gains, propagation=behind)
    return network.placed(transmitters, receivers)


@serves(uplink_matrices=IN_CELLS)
@wraps(cellular)  # for its options
def cellular_uplink(rng: np.random.Generator, antennas: Antennas, **options: Value) -> Network:
    """The downlink that the same seed gives, with every matrix transposed."""
    swapped = antennas if isinstance(antennas, int) else (antennas[1], antennas[0])
    return cellular(rng, antennas=swapped, **options).uplink()
