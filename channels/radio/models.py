"""Models without positions, whose cross links are all `distance` times as long as direct ones."""

from functools import lru_cache
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from ...core.arrays import Array
from ...core.keys import MOST_COUNT, Count
from ...core.streams import complex_normal
from .drawing import (
    IN_CELLS,
    ON_ANTENNAS,
    ON_CARRIERS,
    Antennas,
    Distance,
    link_sizes,
    require_room,
    serves,
)
from .fading import faded
from .network import Network
from .propagation import frequency_response


@lru_cache(maxsize=1)  # each trial of a sweep asks for the same
def _by_distance(users: int, distance: float) -> Array:
    return np.where(np.eye(users, dtype=bool), 1.0, distance**-3)


@serves(pairs_gains={}, pairs_matrices={"antennas": 4})
def fir(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count = 64,
    antennas: Antennas | None = None,
    distance: Distance = 3.0,
    order: Annotated[int, Ge(0), Le(MOST_COUNT)] = 10,
    normalize: bool = False,
) -> Network:
    """Filters whose taps are CN(0, 1/(d³·(order + 1)²)), as in Scutari et al.

    That makes the mean direct gain 1/(order + 1); `normalize` makes it 1. With antennas, each
    pair of them has a filter of its own.
    """
    sizes, matrix = link_sizes(carriers, antennas), tuple(link_sizes(None, antennas).values())
    require_room(float(users) ** 2, sizes | {"carrier": max(carriers, order + 1)})
    taps = complex_normal(rng, (users, users, order + 1, *matrix))
    taps /= (order + 1) ** (0.5 if normalize else 1)
    gains = _by_distance(users, distance)
    wide = gains.reshape(gains.shape + (1,) * len(sizes))
    response = frequency_response(taps, carriers, bool(matrix))
    values = response * np.sqrt(wide) if matrix else np.abs(response) ** 2 * wide
    taps *= np.sqrt(wide)
    large_scale = gains / (1 if normalize else order + 1)
    return Network(values, tuple(sizes), large_scale=large_scale, taps=taps)


@serves(pairs_gains=ON_CARRIERS, pairs_matrices=ON_ANTENNAS)
def rayleigh(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
    distance: Distance = 3.0,
) -> Network:
    """Independent CN(0, 1/d³) coefficients, with d = 1 on the direct links."""
    sizes = link_sizes(carriers, antennas)
    require_room(float(users) ** 2, sizes)
    gains = _by_distance(users, distance)
    return Network(faded(rng, gains, sizes), tuple(sizes), large_scale=gains)


@serves(one_receiver_matrices=ON_ANTENNAS)
def multiple_access(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
) -> Network:
    """Independent CN(0, 1) coefficients, to one receiver."""
    sizes = link_sizes(carriers, antennas)
    require_room(users, sizes)
    gains = np.ones((1, users))
    return Network(faded(rng, gains, sizes), tuple(sizes), large_scale=gains)


@serves(uplink_matrices=IN_CELLS)
def rayleigh_uplink(
    rng: np.random.Generator,
    users: Count = 4,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
    terminals: Count = 3,
    distance: Distance = 3.0,
) -> Network:
    """Independent CN(0, 1/d³) coefficients in `users` cells, with d = 1 within a cell."""
    sizes = link_sizes(carriers, antennas)
    require_room(float(users) ** 2 * terminals, sizes)
    cell = np.repeat(np.arange(users), terminals)
    gains = _by_distance(users, distance)[:, cell]
    return Network(faded(rng, gains, sizes), tuple(sizes), receiver_of=cell, large_scale=gains)
