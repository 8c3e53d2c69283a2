"""Water-filling at the transmitter for a linear utility, as one Numba kernel. Import this late.

It takes the very steps of `decreasing_root` on `_AtTransmitter.excess`, which explains them. So
a user's response differs only by rounding between a large batch and an actor of its own.
"""

import numpy as np

from ....core.arrays import Array
from ....core.compiled import eigh, kernel
from ...solvers.roots import MOST_ITERATIONS, TRUSTED_ITERATIONS

TINY = 1e-150


@kernel
def _block(
    modes: Array, weight: float, beams: Array, levels: Array, fall: Array, work: Array
) -> tuple[float, float, float, float]:
    """Fills `levels` and `fall`. Returns the power, its slope, the water and the nearest kink."""
    size, above, distance = len(modes), work[0], work[1]
    power = slope = water = 0.0
    for j in range(size):
        mode = max(modes[j], 1e-15 * modes[-1], TINY)
        height = weight * mode - 1
        levels[j], above[j], distance[j] = (
            max(height, 0) / mode,
            max(height, 0) * weight,
            abs(height) + TINY,
        )
        for i in range(j + 1):
            overlap = 0j
            for a in range(size):
                overlap += beams[a, i].conjugate() * beams[a, j]
            share = (above[i] + above[j]) / (distance[i] + distance[j])
            fall[i, j], fall[j, i] = overlap * share, overlap.conjugate() * share
            slope -= (1 + (i < j)) * share * (overlap.real**2 + overlap.imag**2)
        power += levels[j] * overlap.real
        water += above[j] / distance[j] * overlap.real
    return power, slope, water, distance.min()


@kernel
def _precoders(beams: Array, levels: Array, fall: Array, remainder: Array) -> Array:
    users, blocks, size = levels.shape
    shaped, roots = np.zeros_like(beams), np.sqrt(levels)
    for user in range(users):
        for b in range(blocks):
            for i in range(size):
                for j in range(size):
                    share = remainder[user] / (roots[user, b, i] + roots[user, b, j] + TINY)
                    factor = (i == j) * roots[user, b, i] - share * fall[user, b, i, j]
                    for a in range(size):
                        shaped[user, b, a, j] += beams[user, b, a, i] * factor
    return shaped


@kernel
def pour(
    gain: Array, costs: Array, weights: Array, budget: Array, limits: Array, reach: float
) -> tuple[Array, Array, Array]:
    """`limits` holds the least μ, the most, the first guess and the tolerance, [4, user].

    `reach` is the tangent's. It returns μ, the evaluations, and the precoders.
    """
    users, blocks, size = costs.shape
    floor, low, high = limits[0], limits[0].copy(), limits[1].copy()
    multiplier, remainder = np.minimum(np.maximum(limits[2], low), high), np.zeros(users)
    beams, fall, levels = np.empty_like(gain), np.empty_like(gain), np.empty_like(costs)
    evaluations, bracketed, unsolved = np.zeros(users, np.int64), low < 0, np.arange(users)
    whitened = np.empty((users * blocks, size, size), np.complex128)
    vectors, modes = np.empty_like(whitened), np.empty((users * blocks, size))
    roots, work = np.empty_like(costs), np.empty((2, size))
    for iteration in range(MOST_ITERATIONS):
        for place, user in enumerate(unsolved):
            for b in range(blocks):
                for i in range(size):
                    root = roots[user, b, i] = 1 / np.sqrt(costs[user, b, i] + multiplier[user])
                    for j in range(i + 1):
                        entry = gain[user, b, i, j] * (root * roots[user, b, j])
                        whitened[place * blocks + b, i, j] = entry
        if not eigh(whitened[: len(unsolved) * blocks], modes, vectors):
            raise np.linalg.LinAlgError("a matrix is not finite")
        left = 0
        for place, user in enumerate(unsolved):
            x, over, slope, water, kink = multiplier[user], -budget[user], 0.0, 0.0, np.inf
            for b in range(blocks):
                row, own = place * blocks + b, beams[user, b]
                for i in range(size):
                    for j in range(size):
                        own[i, j] = roots[user, b, i] * vectors[row, i, j]
                sums = _block(
                    modes[row], weights[user, b], own, levels[user, b], fall[user, b], work
                )
                over, slope, water = over + sums[0], slope + sums[1], water + sums[2]
                kink = min(kink, sums[3])
            evaluations[user] += 1
            if abs(over) < reach * budget[user]:
                step = -over / slope
                relative = abs(step) / (costs[user].min() + x)
                if relative < min(reach, kink / 100) and x + step > floor[user]:
                    remainder[user] = step
                    continue
            if not abs(over) > limits[3, user] or iteration == MOST_ITERATIONS - 1:
                continue
            if over > 0:
                low[user], bracketed[user] = x, True
            else:
                high[user] = x
            following = x - over / (slope * np.maximum(1 - over / water, 1e-3))
            distrusted = iteration >= TRUSTED_ITERATIONS and iteration % 2 == 1
            if distrusted or not low[user] < following < high[user]:
                if not high[user] - low[user] > 1e-15 * x:
                    continue
                following = (
                    np.sqrt(low[user]) * np.sqrt(high[user]) if bracketed[user] else floor[user]
                )
            multiplier[user], unsolved[left], left = following, user, left + 1
        if not left:
            break
        unsolved = unsolved[:left]
    return multiplier, evaluations, _precoders(beams, levels, fall, remainder)
