"""The channel models `fir` and `rayleigh`, which have no positions.

A direct link has the length d = 1, and every cross link has the length d = `distance`. The mean
power gain is proportional to 1/d³.

`serves` lists the layouts of channels that a model can draw, each with its defaults. `faded` draws
Rayleigh channels with given mean power gains, and `sizes` has the axes of one link's channel. A
`Network` holds power gains [rx, tx, carrier], or with antennas complex matrices
[rx, tx, (carrier,) rx antenna, tx antenna]. Its `large_scale` [rx, tx] is the gains before fading.
"""

from functools import lru_cache
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from ...core.arrays import Array
from ...core.keys import MOST_COUNT, Count
from ...core.streams import complex_normal
from .fading import faded
from .model_options import (
    CELL_DEFAULTS,
    GAIN_DEFAULTS,
    MATRIX_DEFAULTS,
    Antennas,
    Distance,
    antenna_pair,
    link_sizes,
    require_memory_for_links,
    serves,
)
from .network import Network
from .propagation import frequency_response

PATH_LOSS_EXPONENT = 3


@lru_cache(maxsize=1)  # Each trial of a sweep asks for the same.
def _path_gains(users: int, distance: float) -> Array:
    """The power gains [rx, tx] before fading. Do not write into them, since they are cached."""
    return np.where(np.eye(users, dtype=bool), 1.0, distance**-PATH_LOSS_EXPONENT)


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
    """Draw filters whose taps are CN(0, 1/(d³·(order + 1)²)), as in Scutari et al.

    That makes the mean direct gain 1/(order + 1); `normalize` makes it 1. With antennas, each
    pair of them has a filter of its own.
    """
    sizes = link_sizes(carriers, antennas)
    tap_count = order + 1
    require_memory_for_links(float(users) ** 2, sizes | {"carrier": max(carriers, tap_count)})

    has_antennas = antennas is not None
    matrix_shape = () if antennas is None else antenna_pair(antennas)
    taps = complex_normal(rng, (users, users, tap_count, *matrix_shape))
    taps /= tap_count**0.5 if normalize else tap_count
    response = frequency_response(taps, carriers, has_antennas)

    path_gains = _path_gains(users, distance)
    gain_by_entry = path_gains.reshape(path_gains.shape + (1,) * len(sizes))
    if has_antennas:
        values = response * np.sqrt(gain_by_entry)
    else:
        values = np.abs(response) ** 2 * gain_by_entry
    taps *= np.sqrt(gain_by_entry)
    large_scale = path_gains / (1 if normalize else tap_count)
    return Network(values, tuple(sizes), large_scale=large_scale, taps=taps)


@serves(pairs_gains=GAIN_DEFAULTS, pairs_matrices=MATRIX_DEFAULTS)
def rayleigh(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
    distance: Distance = 3.0,
) -> Network:
    """Draw independent CN(0, 1/d³) coefficients between pairs of a transmitter and a receiver."""
    sizes = link_sizes(carriers, antennas)
    require_memory_for_links(float(users) ** 2, sizes)
    gains = _path_gains(users, distance)
    return Network(faded(rng, gains, sizes), tuple(sizes), large_scale=gains)


@serves(one_receiver_matrices=MATRIX_DEFAULTS)
def multiple_access(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
) -> Network:
    """Draw independent CN(0, 1) coefficients from all users to one receiver."""
    sizes = link_sizes(carriers, antennas)
    require_memory_for_links(users, sizes)
    gains = np.ones((1, users))
    return Network(faded(rng, gains, sizes), tuple(sizes), large_scale=gains)


@serves(uplink_matrices=CELL_DEFAULTS)
def rayleigh_uplink(
    rng: np.random.Generator,
    users: Count = 4,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
    terminals: Count = 3,
    distance: Distance = 3.0,
) -> Network:
    """Draw independent CN(0, 1/d³) coefficients in `users` cells, with d = 1 within a cell."""
    sizes = link_sizes(carriers, antennas)
    require_memory_for_links(float(users) ** 2 * terminals, sizes)
    cell = np.repeat(np.arange(users), terminals)
    gains = _path_gains(users, distance)[:, cell]
    return Network(faded(rng, gains, sizes), tuple(sizes), receiver_of=cell, large_scale=gains)
