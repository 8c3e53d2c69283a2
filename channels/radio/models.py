"""The built-in channel models. Each one's parameters after `rng` are its options."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, TypeAlias, TypeVar

import numpy as np
from annotated_types import Ge, Gt, Le

from ...core.arrays import Array, from_db
from ...core.errors import InputError
from ...core.keys import MOST_COUNT, Count
from ...core.memory import require_memory
from ...core.streams import complex_normal
from .network import GAINS, MATRICES, Network
from .path_loss import USUAL_FREQUENCY, LogDistance, TwoSlope
from .propagation import Hexagons, Propagation, Square, tap_phases

SMALLER = "Use fewer users or carriers, or a sparse network (model 'geometric' with reach)."
NO_RANK = "channel.rayleigh: matrices need fading to have any rank. Remove the key."
NEAREST_TERMINAL = 35.0  # metres from a station, as in 3GPP TR 36.814
MACRO_SLOPE = 37.6  # dB per decade of distance
PLACEMENT_TRIES = 1000  # for each `d2d` receiver

Draw = TypeVar("Draw", bound=Callable[..., Network])
Sizes: TypeAlias = dict[str, int]  # of the axes of one link's channel
Antennas: TypeAlias = Count | tuple[Count, Count]
Distance: TypeAlias = Annotated[float, Ge(1e-6), Le(1e9)]
Spread: TypeAlias = Annotated[float, Ge(0), Le(100)]  # dB


def serves(**kinds: tuple[str, ...]) -> Callable[[Draw], Draw]:
    """The problems that a model serves, each with the options that not all of them take.

    On the other problems such an option is refused, and arrives as None.
    """

    def declared(draw: Draw) -> Draw:
        vars(draw)["serves"] = kinds
        return draw

    return declared


def _sizes(carriers: int | None, antennas: Antennas | None) -> Sizes:
    sizes = {} if carriers is None else {"carrier": carriers}
    if antennas is None:
        return sizes
    pair = (antennas, antennas) if isinstance(antennas, int) else antennas
    return sizes | dict(zip(MATRICES, pair, strict=True))


def _require(links: float, sizes: Sizes) -> None:
    require_memory("channel.users", 16.0 * links * math.prod(sizes.values()), SMALLER)


def _faded(rng: np.random.Generator, gains: Array, sizes: Sizes) -> Array:
    """Rayleigh channels with these mean power gains: powers on carriers, or matrices."""
    shape = (*gains.shape, *sizes.values())
    gains = gains.reshape(gains.shape + (1,) * len(sizes))
    if "rx_antenna" in sizes:
        return np.asarray(np.sqrt(gains) * complex_normal(rng, shape))
    return np.asarray(gains * rng.standard_exponential(shape))


@lru_cache(maxsize=1)  # each trial of a sweep asks for the same
def _by_distance(users: int, distance: float) -> Array:
    return np.where(np.eye(users, dtype=bool), 1.0, distance**-3)


@serves(siso=())
def fir(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count = 64,
    distance: Distance = 3.0,
    order: Annotated[int, Ge(0), Le(MOST_COUNT)] = 10,
    normalize: bool = False,
) -> Network:
    """Filters whose taps are CN(0, 1/(d³·(order + 1)²)), as in Scutari et al.

    That makes the mean direct gain 1/(order + 1); `normalize` makes it 1.
    """
    _require(float(users) ** 2, {"carrier": max(carriers, order + 1)})
    taps = complex_normal(rng, (users, users, order + 1)) / (order + 1) ** (0.5 if normalize else 1)
    gains = _by_distance(users, distance)
    values = np.abs(taps @ tap_phases(order + 1, carriers)) ** 2 * gains[..., None]
    taps *= np.sqrt(gains)[..., None]
    return Network(values, GAINS, large_scale=gains / (1 if normalize else order + 1), taps=taps)


@serves(siso=("carriers",), mimo=("antennas",))
def rayleigh(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count | None = 1,
    antennas: Antennas | None = 4,
    distance: Distance = 3.0,
) -> Network:
    """Independent CN(0, 1/d³) coefficients, with d = 1 on the direct links."""
    sizes = _sizes(carriers, antennas)
    _require(float(users) ** 2, sizes)
    gains = _by_distance(users, distance)
    return Network(_faded(rng, gains, sizes), tuple(sizes), large_scale=gains)


@serves(mac=())
def multiple_access(rng: np.random.Generator, users: Count = 10, antennas: Antennas = 4) -> Network:
    """Independent CN(0, 1) coefficients, to one receiver."""
    sizes = _sizes(None, antennas)
    _require(users, sizes)
    gains = np.ones((1, users))
    return Network(_faded(rng, gains, sizes), MATRICES, large_scale=gains)


def _scattered(
    rng: np.random.Generator, users: int, side: float, distance: float
) -> tuple[Array, Array]:
    """Transmitters uniform in a square, each receiver uniform in a ring from ¼ to 1 `distance`."""
    _require(users, {"coordinate": 4})
    transmitters = rng.uniform(0, side, (users, 2))
    radius = distance * np.sqrt(rng.uniform(1 / 16, 1, users))
    angle = rng.uniform(0, 2 * np.pi, users)
    return transmitters, transmitters + radius[:, None] * np.stack(
        [np.cos(angle), np.sin(angle)], 1
    )


def _links_within(transmitters: Array, receivers: Array, reach: float, sizes: Sizes) -> Array:
    from scipy.spatial import KDTree

    senders, listeners, users = KDTree(transmitters), KDTree(receivers), len(receivers)
    _require(senders.count_neighbors(listeners, reach), sizes)
    near = senders.sparse_distance_matrix(listeners, reach, output_type="ndarray")
    codes = np.union1d(near["i"] * users + near["j"], np.arange(users) * (users + 1))
    return np.stack(np.divmod(codes, users), 1)


@serves(siso=("carriers",), mimo=("antennas",))
def geometric(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count | None = 1,
    antennas: Antennas | None = 4,
    distance: Distance = 30.0,
    side: Distance | None = None,
    reach: Annotated[float, Gt(0)] | None = None,
    exponent: Annotated[float, Ge(0)] = 3.5,
    loss_db: Annotated[float, Ge(-300), Le(300)] = 40.0,
    shadowing_db: Spread = 6.0,
    rayleigh: bool = True,
    positions: Array | None = None,
) -> Network:
    """Log-distance path loss (flat inside 1 m), log-normal shadowing and Rayleigh fading."""
    if antennas is not None and not rayleigh:
        raise InputError(NO_RANK)
    sizes = _sizes(carriers, antennas)
    if positions is None:
        side = side or 50 * users**0.5
        transmitters, receivers = _scattered(rng, users, side, distance)
        area = Square(np.zeros(2), np.full(2, side))
    else:
        transmitters, receivers = positions[:, :users]
        area = Square(positions[:, :users, :2].min((0, 1)), positions[:, :users, :2].max((0, 1)))
    if reach is None:
        _require(float(len(receivers)) ** 2, sizes)
        links, offsets = None, receivers[:, None] - transmitters
    else:
        links = _links_within(transmitters, receivers, reach, sizes)
        offsets = receivers[links[:, 1]] - transmitters[links[:, 0]]
    metres = np.maximum(np.linalg.norm(offsets, axis=-1), 1)
    shadow = shadowing_db * rng.standard_normal(metres.shape)
    gains = from_db(shadow - loss_db - 10 * exponent * np.log10(metres))
    values = _faded(rng, gains, sizes) if rayleigh else gains[..., None].repeat(carriers or 1, -1)
    heights = None
    if transmitters.shape[1] > 2:
        heights = transmitters[:, 2], receivers[:, 2]
    behind = Propagation(rayleigh, LogDistance(loss_db, exponent), area, heights)
    network = Network(values, tuple(sizes), links, large_scale=gains, propagation=behind)
    return network.placed(transmitters, receivers)


def _receivers_inside(
    rng: np.random.Generator, transmitters: Array, side: float, shortest: float, longest: float
) -> Array:
    """Each is drawn again until it lies in the square, and 1 m or more from every transmitter."""
    receivers, waiting = np.empty_like(transmitters), np.arange(len(transmitters))
    for _ in range(PLACEMENT_TRIES):
        radius, angle = rng.uniform((shortest, 0), (longest, 2 * np.pi), (len(waiting), 2)).T
        drawn = transmitters[waiting] + (radius * [np.cos(angle), np.sin(angle)]).T
        clear = np.linalg.norm(drawn[:, None] - transmitters, axis=-1).min(1) >= 1
        receivers[waiting] = drawn
        waiting = waiting[~(clear & ((drawn >= 0) & (drawn <= side)).all(1))]
        if not len(waiting):
            return receivers
    raise InputError(
        f"channel.side: {side:g} m leaves no room for receivers {shortest:g} to {longest:g} m from "
        "their transmitters and 1 m from all. Enlarge it, or change channel.distance."
    )


@serves(siso=("carriers",), mimo=("antennas",))
def d2d(
    rng: np.random.Generator,
    users: Count = 50,
    carriers: Count | None = 1,
    antennas: Antennas | None = 4,
    side: Distance = 500.0,
    distance: Distance = 65.0,
    shortest: Distance = 2.0,
    frequency: Annotated[float, Ge(1e3), Le(1e15)] = USUAL_FREQUENCY,
    height: Annotated[float, Ge(1e-3), Le(1e4)] = 1.5,
    direct_gain_db: Annotated[float, Ge(-100), Le(100)] = 2.5,
    rayleigh: bool | None = None,
) -> Network:
    """Device-to-device pairs in a square under ITU-R P.1411, as in Cui, Shen and Yu.

    Unless `rayleigh` says otherwise, only matrices fade.
    """
    if shortest > distance:
        raise InputError(
            f"channel.distance: is below the shortest link, {shortest:g} m. Raise it, or lower "
            "channel.options.shortest."
        )
    if antennas is not None and rayleigh is False:
        raise InputError(NO_RANK)
    sizes, law = _sizes(carriers, antennas), TwoSlope(frequency, height)
    _require(float(users) ** 2, sizes)
    transmitters = rng.uniform(0, side, (users, 2))
    receivers = _receivers_inside(rng, transmitters, side, shortest, distance)
    metres = np.linalg.norm(receivers[:, None] - transmitters, axis=-1)
    gains = from_db(direct_gain_db * np.eye(users) - law(metres))
    fades = rayleigh or antennas is not None
    values = _faded(rng, gains, sizes) if fades else gains[..., None].repeat(carriers or 1, -1)
    behind = Propagation(fades, law, Square(np.zeros(2), np.full(2, side)))
    network = Network(values, tuple(sizes), large_scale=gains, propagation=behind)
    return network.placed(transmitters, receivers)


def macro_loss_db(metres: Array | float) -> Array:
    """3GPP TR 36.814 macro-cell path loss at 2 GHz."""
    return np.asarray(128.1 + MACRO_SLOPE * np.log10(metres / 1000))


@serves(siso=("carriers",), mimo=("antennas",), broadcast=("antennas", "terminals"))
def cellular(
    rng: np.random.Generator,
    users: Count = 4,
    carriers: Count | None = 1,
    antennas: Antennas | None = 4,
    terminals: Count | None = 3,
    distance: Distance = 500.0,
    shadowing_db: Spread = 8.0,
    normalize: bool = False,
) -> Network:
    """Hexagonal cells around a centre one, with terminals uniform in each."""
    sizes, terminals = _sizes(carriers, antennas), terminals or 1
    _require(float(users) ** 2 * terminals, sizes)
    span = np.arange(-math.isqrt(users) - 1, math.isqrt(users) + 2)
    lattice = (span[:, None] + span * np.exp(1j * np.pi / 3)).ravel()
    order = np.lexsort((np.angle(lattice).round(9) % (2 * np.pi), np.abs(lattice).round(9)))
    stations = distance * lattice[order[:users]]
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
    loss = macro_loss_db(np.abs(places[:, None] - stations)) - normalize * macro_loss_db(corner)
    gains = from_db(shadowing_db * rng.standard_normal(loss.shape) - loss)
    transmitters, receivers = (np.stack([z.real, z.imag], 1) for z in (stations, places))
    law = LogDistance(float(macro_loss_db(1.0)), MACRO_SLOPE / 10, nearest)
    values, behind = _faded(rng, gains, sizes), Propagation(True, law, Hexagons(distance))
    network = Network(values, tuple(sizes), cell=cell, large_scale=gains, propagation=behind)
    return network.placed(transmitters, receivers)
