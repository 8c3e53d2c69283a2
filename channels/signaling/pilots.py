"""Prices as pilots, as in the bi-directional training of Shi, Berry and Honig.

Each receiver sends an orthogonal sequence, at a power proportional to its price and precoded by the
price's square root. On a reciprocal channel, the energy that a transmitter then hears is its cost.

A user's cost is the sum Σ Hᴴ·price·H over the receivers that it disturbs. A packed matrix is a
Hermitian one as real scalars, with its diagonal unchanged.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, adjoint, positive_part
from ...core.streams import complex_normal
from .link import Moment


class Pilots(NamedTuple):
    """The pilots that a group of transmitters has heard.

    Attributes:
        now: The present round and turn.
        sent_at: For each price that is held, the round in which it was sent, or 0 if none has come.
        oldest_in_flight: No pilot that has yet to arrive was sent before this round.
        length: The symbols in a pilot sequence.
        price_per_watt: The price that a pilot of unit power stands for, or 0 if power is unlimited.
    """

    now: Moment
    sent_at: Array
    oldest_in_flight: int
    length: int
    price_per_watt: float


def largest_pilot_power(prices: Array, block: int) -> float:
    """The largest total power that any node's pilot would take, at a price of 1 per watt.

    `prices` is [node, scalars], and each row holds packed matrices of size `block` × `block`.
    """
    matrices = prices.reshape(len(prices), -1, block, block)
    summed_traces = np.einsum("nkaa->n", matrices)
    return float(summed_traces.max(initial=0))


def heard_cost(
    cost: Array, noise: Array, pilots: Pilots, rngs: Iterable[np.random.Generator]
) -> Array:
    """The costs that transmitters estimate from pilots in noise, shaped like the true ones.

    Each takes the covariance of what it received, less that of the noise, and clips it at 0.

    Args:
        cost: The true costs [user, ..., n, n].
        noise: The noise power [user, ...] at each transmitter.
        pilots: The pilots that were sent.
        rngs: One generator for each user, from which its noise is drawn.
    """
    antennas = cost.shape[-1]
    length = max(pilots.length, antennas)
    # This is the noise variance of the correlation with one pilot sequence.
    variance = (noise * pilots.price_per_watt / length)[..., None, None]
    draws = np.array([complex_normal(rng, (*cost.shape[1:-1], length)) for rng in rngs])
    received = np.sqrt(variance) * draws

    eigenvalues, vectors = np.linalg.eigh(cost)
    factor_of_cost = vectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]
    received[..., :antennas] += factor_of_cost
    return positive_part(received @ adjoint(received) - length * variance * np.eye(antennas))
