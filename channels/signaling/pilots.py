"""Prices as pilots, as in the bi-directional training of Shi, Berry and Honig.

Each receiver sends an orthogonal sequence, at a power proportional to its price and precoded by the
price's square root. On a reciprocal channel, the energy that a transmitter then hears is its cost.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, adjoint, from_spectrum
from ...core.streams import complex_normal
from .link import Moment


class Pilots(NamedTuple):
    """The pilots that a batch of transmitters has heard."""

    now: Moment
    sent_at: Array  # like the prices: the round in which each was sent, or 0 if none has come
    oldest_in_flight: int  # No pilot that has yet to arrive was sent before this round.
    length: int  # of a sequence, in symbols
    price_per_watt: float  # what a pilot of unit power stands for; 0 if power is unlimited


def loudest(prices: Array, block: int) -> float:
    """The largest total power that any message [node, scalars] would take, unscaled."""
    matrices = prices.reshape(len(prices), -1, block, block)
    return float(np.einsum("nkaa->n", matrices).max(initial=0))


def heard_cost(
    cost: Array, noise: Array, pilots: Pilots, rngs: Iterable[np.random.Generator]
) -> Array:
    """What transmitters make of true costs [user, ..., n, n], at a noise power [user, ...].

    Each takes the covariance of what it received, less that of the noise, and clips it at 0.
    """
    size, length = cost.shape[-1], max(pilots.length, cost.shape[-1])
    variance = (noise * pilots.price_per_watt / length)[..., None, None]  # of one correlation
    draws = np.array([complex_normal(rng, (*cost.shape[1:-1], length)) for rng in rngs])
    values, vectors = np.linalg.eigh(cost)
    received = np.sqrt(variance) * draws
    received[..., :size] += vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    values, vectors = np.linalg.eigh(
        received @ adjoint(received) - length * variance * np.eye(size)
    )
    return from_spectrum(np.maximum(values, 0), vectors)
