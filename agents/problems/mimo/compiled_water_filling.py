"""Water-filling at the transmitter for a linear utility, as one Numba kernel. Import this late.

It takes the very steps of `decreasing_root` on `_AtTransmitter.excess` in `water_filling.py`, which
explains them and their names. So a user's response differs only by rounding between a large batch
of users and a process of its own.

μ is the budget's multiplier. With S = (cost + μI)^(−½) and S·gain·S = V Λ Vᴴ, the modes are Λ, the
beams S V, and their levels [weight − 1/Λ]⁺. Q is beams·levels·beamsᴴ, and its derivative in μ is
−beams·fall·beamsᴴ. A block is one terminal on one carrier.
"""

import numpy as np

from ....core.arrays import Array
from ....core.compiled import eigh, kernel
from ...solvers.roots import MOST_ITERATIONS, TRUSTED_ITERATIONS

TINY = 1e-150


@kernel
def _fill_block(
    modes: Array, weight: float, beams: Array, levels: Array, fall: Array, work: Array
) -> tuple[float, float, float, float]:
    """Write one block's `levels` [tx] and `fall` [tx, tx]. `work` [2, tx] is scratch space.

    It returns the block's power, the slope of that in μ, its total water, and how near any mode is
    to opening or closing.
    """
    size = len(modes)
    above = work[0]
    to_kink = work[1]
    power = slope = water = 0.0
    for j in range(size):
        mode = max(modes[j], 1e-15 * modes[-1], TINY)
        height = weight * mode - 1
        levels[j] = max(height, 0) / mode
        above[j] = max(height, 0) * weight
        to_kink[j] = abs(height) + TINY
        for i in range(j + 1):
            overlap = 0j
            for antenna in range(size):
                overlap += beams[antenna, i].conjugate() * beams[antenna, j]
            share = (above[i] + above[j]) / (to_kink[i] + to_kink[j])
            fall[i, j] = overlap * share
            fall[j, i] = overlap.conjugate() * share
            entries = 1 + (i < j)  # An entry off the diagonal also stands for its mirror image.
            slope -= entries * share * (overlap.real**2 + overlap.imag**2)
        # The loop ended at i = j, so `overlap` is the squared length of beam j.
        power += levels[j] * overlap.real
        water += above[j] / to_kink[j] * overlap.real
    return power, slope, water, to_kink.min()


@kernel
def _precoders(beams: Array, levels: Array, fall: Array, tangent_step: Array) -> Array:
    """The beams times √levels, with a first-order term for the step along the tangent.

    The result is [user, block, tx, tx]. `tangent_step` [user] is a last small change of μ.
    """
    users, blocks, size = levels.shape
    precoders = np.zeros_like(beams)
    roots = np.sqrt(levels)
    for user in range(users):
        for block in range(blocks):
            for i in range(size):
                for j in range(size):
                    root_sum = roots[user, block, i] + roots[user, block, j] + TINY
                    share = tangent_step[user] / root_sum
                    factor = (i == j) * roots[user, block, i] - share * fall[user, block, i, j]
                    for antenna in range(size):
                        precoders[user, block, antenna, j] += (
                            beams[user, block, antenna, i] * factor
                        )
    return precoders


@kernel
def _whiten(
    gain: Array, costs: Array, multiplier: Array, unsolved: Array, roots: Array, whitened: Array
) -> None:
    """For the `unsolved` users, write the diagonal of S and the lower triangle of S·gain·S.

    `roots` is [user, block, tx]. `whitened` gets those users' blocks one after another.
    """
    _, blocks, size = costs.shape
    for place, user in enumerate(unsolved):
        for block in range(blocks):
            for i in range(size):
                root = 1 / np.sqrt(costs[user, block, i] + multiplier[user])
                roots[user, block, i] = root
                for j in range(i + 1):
                    entry = gain[user, block, i, j] * (root * roots[user, block, j])
                    whitened[place * blocks + block, i, j] = entry


@kernel
def search_multiplier(
    gain: Array, costs: Array, weights: Array, budget: Array, bracket: Array, tangent_reach: float
) -> tuple[Array, Array, Array]:
    """Find each user's μ. The users that are still unsolved share one call to `eigh`.

    Args:
        gain: [user, block, tx, tx], in the cost's eigenvectors.
        costs: [user, block, tx]. The cost's eigenvalues.
        weights: [user, block]. The weight of each block's rate.
        budget: [user].
        bracket: [4, user]. The least μ, the largest, the first guess, and the power's tolerance.
        tangent_reach: The largest relative change of μ that is made along the tangent.

    Returns:
        μ [user], the evaluations that it took [user], and the precoders, shaped like `gain`.
    """
    users, blocks, size = costs.shape
    least = bracket[0]
    tolerance = bracket[3]
    low = least.copy()
    high = bracket[1].copy()
    multiplier = np.minimum(np.maximum(bracket[2], low), high)
    tangent_step = np.zeros(users)
    evaluations = np.zeros(users, np.int64)
    is_bracketed = low < 0  # This turns true once some μ has overspent the budget.
    unsolved = np.arange(users)

    beams = np.empty_like(gain)
    fall = np.empty_like(gain)
    levels = np.empty_like(costs)
    roots = np.empty_like(costs)
    whitened = np.empty((users * blocks, size, size), np.complex128)
    vectors = np.empty_like(whitened)
    modes = np.empty((users * blocks, size))
    work = np.empty((2, size))

    for iteration in range(MOST_ITERATIONS):
        _whiten(gain, costs, multiplier, unsolved, roots, whitened)
        if not eigh(whitened[: len(unsolved) * blocks], modes, vectors):
            raise np.linalg.LinAlgError("a matrix is not finite")
        still_unsolved = 0
        for place, user in enumerate(unsolved):
            # Add up the power that the user's blocks take at this μ.
            mu = multiplier[user]
            over = -budget[user]
            slope = water = 0.0
            nearest_kink = np.inf
            for block in range(blocks):
                row = place * blocks + block
                own_beams = beams[user, block]
                for i in range(size):
                    for j in range(size):
                        own_beams[i, j] = roots[user, block, i] * vectors[row, i, j]
                weight = weights[user, block]
                block_power, block_slope, block_water, block_kink = _fill_block(
                    modes[row], weight, own_beams, levels[user, block], fall[user, block], work
                )
                over += block_power
                slope += block_slope
                water += block_water
                nearest_kink = min(nearest_kink, block_kink)
            evaluations[user] += 1

            # The user is done if the tangent reaches the root, or if the budget is met.
            if abs(over) < tangent_reach * budget[user]:
                step = -over / slope
                relative_step = abs(step) / (costs[user].min() + mu)
                is_short = relative_step < min(tangent_reach, nearest_kink / 100)
                if is_short and mu + step > least[user]:
                    tangent_step[user] = step
                    continue
            if not abs(over) > tolerance[user] or iteration == MOST_ITERATIONS - 1:
                continue

            # Narrow the bracket. Then take Newton's step, or bisect where that is not trusted.
            if over > 0:
                low[user] = mu
                is_bracketed[user] = True
            else:
                high[user] = mu
            next_mu = mu - over / (slope * np.maximum(1 - over / water, 1e-3))
            distrusted = iteration >= TRUSTED_ITERATIONS and iteration % 2 == 1
            if distrusted or not low[user] < next_mu < high[user]:
                if not high[user] - low[user] > 1e-15 * mu:
                    continue
                if is_bracketed[user]:
                    next_mu = np.sqrt(low[user]) * np.sqrt(high[user])
                else:
                    next_mu = least[user]
            multiplier[user] = next_mu
            unsolved[still_unsolved] = user
            still_unsolved += 1
        if not still_unsolved:
            break
        unsolved = unsolved[:still_unsolved]
    return multiplier, evaluations, _precoders(beams, levels, fall, tangent_step)
