"""Generated channels. `shape` is one link's channel: (carriers,) or (rx antennas, tx antennas)."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ...core.arrays import Array, from_db
from ...core.memory import require_memory
from ...core.streams import complex_normal
from .network import Network

SMALLER = "Use fewer users or carriers, or a sparse network (model 'geometric' with reach)."
NEAREST_TERMINAL = 35.0  # metres from a station, as in 3GPP TR 36.814


def _require(links: float, shape: tuple[int, ...]) -> None:
    require_memory("channel.users", 16.0 * links * math.prod(shape), SMALLER)


def _faded(rng: np.random.Generator, gains: Array, shape: tuple[int, ...]) -> Array:
    """Rayleigh channels with these mean power gains: powers on carriers, or matrices."""
    if len(shape) == 1:
        return np.asarray(gains[..., None] * rng.standard_exponential((*gains.shape, *shape)))
    return np.asarray(np.sqrt(gains)[..., None, None] * complex_normal(rng, (*gains.shape, *shape)))


@lru_cache(maxsize=1)  # each trial of a sweep asks for the same
def _by_distance(users: int, distance: float) -> Array:
    return np.where(np.eye(users, dtype=bool), 1.0, distance**-3)


def fir(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    users: int,
    distance: float,
    order: int,
    normalize: bool,
) -> Network:
    """Filters whose taps are CN(0, 1/(d³·(order + 1)²)), as in Scutari et al.

    That makes the mean direct gain 1/(order + 1); `normalize` makes it 1.
    """
    _require(float(users) ** 2, (max(shape[0], order + 1),))
    taps = complex_normal(rng, (users, users, order + 1)) / (order + 1) ** (0.5 if normalize else 1)
    phases = np.exp(-2j * np.pi * np.outer(np.arange(order + 1), np.arange(shape[0])) / shape[0])
    return Network(np.abs(taps @ phases) ** 2 * _by_distance(users, distance)[..., None])


def rayleigh(
    rng: np.random.Generator, shape: tuple[int, ...], users: int, distance: float
) -> Network:
    """Independent CN(0, 1/d³) coefficients, with d = 1 on the direct links."""
    _require(float(users) ** 2, shape)
    return Network(_faded(rng, _by_distance(users, distance), shape))


def multiple_access(rng: np.random.Generator, shape: tuple[int, ...], users: int) -> Network:
    _require(users, shape)
    return Network(_faded(rng, np.ones((1, users)), shape))


def scatter(
    rng: np.random.Generator, users: int, side: float, distance: float
) -> tuple[Array, Array]:
    """Transmitters uniform in a square, each receiver uniform in a ring from ¼ to 1 `distance`."""
    _require(users, (4,))
    transmitters = rng.uniform(0, side, (users, 2))
    radius = distance * np.sqrt(rng.uniform(1 / 16, 1, users))
    angle = rng.uniform(0, 2 * np.pi, users)
    return transmitters, transmitters + radius[:, None] * np.stack(
        [np.cos(angle), np.sin(angle)], 1
    )


def _links_within(transmitters: Array, receivers: Array, reach: float, shape: Any) -> Array:
    from scipy.spatial import KDTree

    senders, listeners, users = KDTree(transmitters), KDTree(receivers), len(receivers)
    _require(senders.count_neighbors(listeners, reach), shape)
    near = senders.sparse_distance_matrix(listeners, reach, output_type="ndarray")
    codes = np.union1d(near["i"] * users + near["j"], np.arange(users) * (users + 1))
    return np.stack(np.divmod(codes, users), 1)


def geometric(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    places: tuple[Array, Array],
    *,
    exponent: float,
    loss_db: float,
    shadowing_db: float,
    rayleigh: bool,
    reach: float | None,
) -> Network:
    """Log-distance path loss (flat inside 1 m), log-normal shadowing and Rayleigh fading."""
    transmitters, receivers = places
    if reach is None:
        _require(float(len(receivers)) ** 2, shape)
        links, offsets = None, receivers[:, None] - transmitters
    else:
        links = _links_within(transmitters, receivers, reach, shape)
        offsets = receivers[links[:, 1]] - transmitters[links[:, 0]]
    metres = np.maximum(np.linalg.norm(offsets, axis=-1), 1)
    shadow = shadowing_db * rng.standard_normal(metres.shape)
    gains = from_db(shadow - loss_db - 10 * exponent * np.log10(metres))
    values = _faded(rng, gains, shape) if rayleigh else np.repeat(gains[..., None], shape[0], -1)
    return Network(values, links, None, transmitters[:, :2], receivers[:, :2])


def macro_loss_db(metres: Any) -> Array:
    """3GPP TR 36.814 macro-cell path loss at 2 GHz."""
    return np.asarray(128.1 + 37.6 * np.log10(metres / 1000))


def cellular(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    users: int,
    *,
    terminals: int,
    distance: float,
    shadowing_db: float,
    normalize: bool,
) -> Network:
    """Hexagonal cells around a centre one, with terminals uniform in each."""
    _require(float(users) ** 2 * terminals, shape)
    span = np.arange(-math.isqrt(users) - 1, math.isqrt(users) + 2)
    lattice = (span[:, None] + span * np.exp(1j * np.pi / 3)).ravel()
    order = np.lexsort((np.angle(lattice).round(9) % (2 * np.pi), np.abs(lattice).round(9)))
    stations = distance * lattice[order[:users]]
    normals = np.exp(1j * np.pi / 3 * np.arange(3))  # towards the neighbouring stations
    corner = distance / np.sqrt(3)
    offsets = np.zeros(0, complex)
    while len(offsets) < users * terminals:
        drawn = rng.uniform(-corner, corner, (2 * users * terminals, 2)) @ np.array([1, 1j])
        inside = np.abs((drawn[:, None] * normals.conj()).real).max(1) <= distance / 2
        far = np.abs(drawn) >= min(NEAREST_TERMINAL, distance / 4)
        offsets = np.append(offsets, drawn[inside & far])
    cell = np.repeat(np.arange(users), terminals)
    places = stations[cell] + offsets[: len(cell)]
    loss = macro_loss_db(np.abs(places[:, None] - stations)) - normalize * macro_loss_db(corner)
    gains = from_db(shadowing_db * rng.standard_normal(loss.shape) - loss)
    transmitters, receivers = (np.stack([z.real, z.imag], 1) for z in (stations, places))
    return Network(_faded(rng, gains, shape), None, cell, transmitters, receivers)
