"""The channel models `geometric` and `d2d`: transmitter-receiver pairs in a square.

Positions are arrays [user, coordinate] in metres.

`serves` lists the layouts of channels that a model can draw, each with its defaults. `faded` draws
Rayleigh channels with given mean power gains, and `Undrawn` puts that off until some links are
needed. `sizes` has the axes of one link's channel. `Propagation` keeps the law of path loss and the
area, so that the users can move later.
"""

from typing import Annotated, cast

import numpy as np
from annotated_types import Ge, Gt, Le

from ...core.arrays import Array, from_db
from ...core.errors import InputError
from ...core.keys import Count
from .fading import FEWEST_LINKS, Undrawn, faded
from .model_options import (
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
from .path_loss import USUAL_FREQUENCY, LogDistance, TwoSlope
from .propagation import Propagation, Square

MATRICES_NEED_FADING = "channel.rayleigh: matrices need fading to have any rank. Remove the key."
SIDE_PER_USER = 50  # By default, `geometric` has a square of so many metres a side for each user.
PLACEMENT_TRIES = 1000  # `d2d` draws each receiver at most so often.


@serves(pairs_gains=GAIN_DEFAULTS, pairs_matrices=MATRIX_DEFAULTS)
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
    shadowing_db: ShadowingDb = 6.0,
    rayleigh: bool = True,
    positions: Array | None = None,
) -> Network:
    """Draw log-distance path loss (flat inside 1 m), log-normal shadowing and Rayleigh fading.

    The pairs are scattered at random, unless `positions` [tx or rx, user, coordinate] places them.
    A third coordinate is a height. With `reach` the network is sparse, and has only the cross
    links of at most so many metres.
    """
    if antennas is not None and not rayleigh:
        raise InputError(MATRICES_NEED_FADING)
    sizes = link_sizes(carriers, antennas)

    if positions is None:
        side = side or SIDE_PER_USER * users**0.5
        transmitters, receivers = _scattered_pairs(rng, users, side, distance)
        area = Square(np.zeros(2), np.full(2, side))
    else:
        transmitters, receivers = positions[:, :users]
        on_ground = positions[:, :users, :2]
        area = Square(on_ground.min((0, 1)), on_ground.max((0, 1)))

    if reach is None:
        require_memory_for_links(float(len(receivers)) ** 2, sizes)
        links = None
        offsets = receivers[:, None] - transmitters
    else:
        links = _links_within(transmitters, receivers, reach)
        offsets = receivers[links[:, 1]] - transmitters[links[:, 0]]
    metres = np.maximum(np.linalg.norm(offsets, axis=-1), 1)
    shadowing = shadowing_db * rng.standard_normal(metres.shape)
    gains = from_db(shadowing - loss_db - 10 * exponent * np.log10(metres))

    is_large_and_sparse = links is not None and len(links) >= FEWEST_LINKS
    if rayleigh and is_large_and_sparse:
        values = cast(Array, Undrawn(rng, gains, sizes))
    else:
        require_memory_for_links(gains.size, sizes)
        values = faded(rng, gains, sizes) if rayleigh else _unfaded(gains, carriers)

    has_heights = transmitters.shape[1] > 2
    heights = (transmitters[:, 2], receivers[:, 2]) if has_heights else None
    propagation = Propagation(rayleigh, LogDistance(loss_db, exponent), area, heights)
    network = Network(values, tuple(sizes), links, large_scale=gains, propagation=propagation)
    return network.placed(transmitters, receivers)


def _unfaded(gains: Array, carriers: int | None) -> Array:
    """The same power gains on every carrier, [*gains.shape, carrier]."""
    return gains[..., None].repeat(carriers or 1, -1)


def _scattered_pairs(
    rng: np.random.Generator, users: int, side: float, distance: float
) -> tuple[Array, Array]:
    """Draw transmitters uniform in a square, and each one's receiver uniform in a ring around it.

    The ring's radii are a quarter of `distance`, and `distance`.

    It returns the transmitters and the receivers, each [user, 2].
    """
    require_memory_for_links(users, {"coordinate": 4})
    transmitters = rng.uniform(0, side, (users, 2))
    radii = distance * np.sqrt(rng.uniform(1 / 16, 1, users))
    angles = rng.uniform(0, 2 * np.pi, users)
    directions = np.stack([np.cos(angles), np.sin(angles)], 1)
    return transmitters, transmitters + radii[:, None] * directions


def _links_within(transmitters: Array, receivers: Array, reach: float) -> Array:
    """The sorted (tx, rx) [link, 2] of all direct links, and of others up to `reach` metres."""
    from scipy.spatial import KDTree

    users = len(receivers)
    tx_tree = KDTree(transmitters)
    rx_tree = KDTree(receivers)
    require_memory_for_links(tx_tree.count_neighbors(rx_tree, reach), {"ends and gain": 2})
    near = tx_tree.sparse_distance_matrix(rx_tree, reach, output_type="ndarray")
    # With each link as the one number tx·users + rx, a union sorts them and drops repeats.
    near_links = near["i"] * users + near["j"]
    direct_links = np.arange(users) * (users + 1)
    return np.stack(np.divmod(np.union1d(near_links, direct_links), users), 1)


@serves(pairs_gains=GAIN_DEFAULTS, pairs_matrices=MATRIX_DEFAULTS)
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
    """Draw device-to-device pairs in a square under ITU-R P.1411, as in Cui, Shen and Yu.

    A direct link is from `shortest` to `distance` metres long. Unless `rayleigh` says otherwise,
    only matrices fade.
    """
    if shortest > distance:
        raise InputError(
            f"channel.distance: is below the shortest link, {shortest:g} m. Raise it, or lower "
            "channel.options.shortest."
        )
    if antennas is not None and rayleigh is False:
        raise InputError(MATRICES_NEED_FADING)
    sizes = link_sizes(carriers, antennas)
    require_memory_for_links(float(users) ** 2, sizes)

    transmitters = rng.uniform(0, side, (users, 2))
    receivers = _receivers_inside(rng, transmitters, side, shortest, distance)
    metres = np.linalg.norm(receivers[:, None] - transmitters, axis=-1)
    path_loss = TwoSlope(frequency, height)
    gains = from_db(direct_gain_db * np.eye(users) - path_loss(metres))

    fades = rayleigh or antennas is not None
    values = faded(rng, gains, sizes) if fades else _unfaded(gains, carriers)
    propagation = Propagation(fades, path_loss, Square(np.zeros(2), np.full(2, side)))
    network = Network(values, tuple(sizes), large_scale=gains, propagation=propagation)
    return network.placed(transmitters, receivers)


def _receivers_inside(
    rng: np.random.Generator, transmitters: Array, side: float, shortest: float, longest: float
) -> Array:
    """Draw each receiver at a uniform distance and angle from its transmitter.

    Each is drawn again until it lies in the square, and 1 m or more from every transmitter.
    """
    receivers = np.empty_like(transmitters)
    unplaced = np.arange(len(transmitters))
    for _ in range(PLACEMENT_TRIES):
        radii, angles = rng.uniform((shortest, 0), (longest, 2 * np.pi), (len(unplaced), 2)).T
        candidates = transmitters[unplaced] + (radii * [np.cos(angles), np.sin(angles)]).T
        is_clear = np.linalg.norm(candidates[:, None] - transmitters, axis=-1).min(1) >= 1
        is_inside = ((candidates >= 0) & (candidates <= side)).all(1)
        receivers[unplaced] = candidates
        unplaced = unplaced[~(is_clear & is_inside)]
        if not len(unplaced):
            return receivers
    raise InputError(
        f"channel.side: {side:g} m leaves no room for receivers {shortest:g} to {longest:g} m from "
        "their transmitters and 1 m from all. Enlarge it, or change channel.distance."
    )
