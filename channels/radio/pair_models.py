"""Models of transmitter-receiver pairs in a square."""

from typing import Annotated, cast

import numpy as np
from annotated_types import Ge, Gt, Le

from ...core.arrays import Array, from_db
from ...core.errors import InputError
from ...core.keys import Count
from .drawing import (
    ON_ANTENNAS,
    ON_CARRIERS,
    Antennas,
    Distance,
    Spread,
    link_sizes,
    require_room,
    serves,
)
from .fading import FEWEST_LINKS, Undrawn, faded
from .network import Network
from .path_loss import USUAL_FREQUENCY, LogDistance, TwoSlope
from .propagation import Propagation, Square

NO_RANK = "channel.rayleigh: matrices need fading to have any rank. Remove the key."
PLACEMENT_TRIES = 1000  # for each `d2d` receiver


def _scattered(
    rng: np.random.Generator, users: int, side: float, distance: float
) -> tuple[Array, Array]:
    """Transmitters uniform in a square, each receiver uniform in a ring from ¼ to 1 `distance`."""
    require_room(users, {"coordinate": 4})
    transmitters = rng.uniform(0, side, (users, 2))
    radius = distance * np.sqrt(rng.uniform(1 / 16, 1, users))
    angle = rng.uniform(0, 2 * np.pi, users)
    return transmitters, transmitters + radius[:, None] * np.stack(
        [np.cos(angle), np.sin(angle)], 1
    )


def _links_within(transmitters: Array, receivers: Array, reach: float) -> Array:
    from scipy.spatial import KDTree

    senders, listeners, users = KDTree(transmitters), KDTree(receivers), len(receivers)
    require_room(senders.count_neighbors(listeners, reach), {"ends and gain": 2})
    near = senders.sparse_distance_matrix(listeners, reach, output_type="ndarray")
    codes = np.union1d(near["i"] * users + near["j"], np.arange(users) * (users + 1))
    return np.stack(np.divmod(codes, users), 1)


@serves(pairs_gains=ON_CARRIERS, pairs_matrices=ON_ANTENNAS)
def geometric(
    rng: np.random.Generator,
    users: Count = 10,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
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
    sizes = link_sizes(carriers, antennas)
    if positions is None:
        side = side or 50 * users**0.5
        transmitters, receivers = _scattered(rng, users, side, distance)
        area = Square(np.zeros(2), np.full(2, side))
    else:
        transmitters, receivers = positions[:, :users]
        area = Square(positions[:, :users, :2].min((0, 1)), positions[:, :users, :2].max((0, 1)))
    if reach is None:
        require_room(float(len(receivers)) ** 2, sizes)
        links, offsets = None, receivers[:, None] - transmitters
    else:
        links = _links_within(transmitters, receivers, reach)
        offsets = receivers[links[:, 1]] - transmitters[links[:, 0]]
    metres = np.maximum(np.linalg.norm(offsets, axis=-1), 1)
    shadow = shadowing_db * rng.standard_normal(metres.shape)
    gains = from_db(shadow - loss_db - 10 * exponent * np.log10(metres))
    if rayleigh and links is not None and len(links) >= FEWEST_LINKS:
        values = cast(Array, Undrawn(rng, gains, sizes))
    else:
        require_room(gains.size, sizes)
        values = (
            faded(rng, gains, sizes) if rayleigh else gains[..., None].repeat(carriers or 1, -1)
        )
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


@serves(pairs_gains=ON_CARRIERS, pairs_matrices=ON_ANTENNAS)
def d2d(
    rng: np.random.Generator,
    users: Count = 50,
    carriers: Count | None = None,
    antennas: Antennas | None = None,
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
    sizes, law = link_sizes(carriers, antennas), TwoSlope(frequency, height)
    require_room(float(users) ** 2, sizes)
    transmitters = rng.uniform(0, side, (users, 2))
    receivers = _receivers_inside(rng, transmitters, side, shortest, distance)
    metres = np.linalg.norm(receivers[:, None] - transmitters, axis=-1)
    gains = from_db(direct_gain_db * np.eye(users) - law(metres))
    fades = rayleigh or antennas is not None
    values = faded(rng, gains, sizes) if fades else gains[..., None].repeat(carriers or 1, -1)
    behind = Propagation(fades, law, Square(np.zeros(2), np.full(2, side)))
    network = Network(values, tuple(sizes), large_scale=gains, propagation=behind)
    return network.placed(transmitters, receivers)
