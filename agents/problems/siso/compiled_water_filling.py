"""A Numba kernel for plain water-filling on many users. Import this late: it takes a moment.

It takes the steps of `water_fill` and `decreasing_root`, but for one user at a time, whose carriers
then stay in the cache. It serves a linear utility, with τ = 0, no mask and no negative cost.

Each carrier gets the power [weight/(cost + μ) − inverse gain]⁺, and μ is the budget's multiplier.
It is found by Newton's method, with bisection where a step would leave its bracket.
"""

import numpy as np

from ....core.arrays import Array
from ....core.compiled import kernel
from ...solvers.roots import MOST_ITERATIONS, TRUSTED_ITERATIONS


@kernel
def _excess(
    weight: float, price: Array, multiplier: float, inverse_gain: Array, budget: float, power: Array
) -> tuple[float, float]:
    """Write one user's powers [carrier] into `power`, and return their excess and its slope.

    The excess is the total power less the budget. The slope is that in the multiplier, scaled for
    Newton's method on 1/water, where the water is the sum of the levels of the carriers in use.
    """
    total = 0.0
    water = 0.0
    squares = 0.0
    for carrier in range(len(power)):
        level = weight / (price[carrier] + multiplier)
        is_on = level > inverse_gain[carrier]
        power[carrier] = max(level - inverse_gain[carrier], 0.0)
        total += power[carrier]
        water += level * is_on
        squares += level * level * is_on
    over = total - budget
    return over, -squares / weight * max(1 - over / water, 1e-3)


@kernel
def water_fill_each(
    gain: Array, cost: Array, by_user: Array, tiny: float, no_gain: float
) -> tuple[Array, Array, Array]:
    """The powers [batch, carrier], the budgets' multipliers, and the evaluations that each took.

    Args:
        gain: [batch, carrier], the direct gain over the noise plus interference.
        cost: [batch, carrier].
        by_user: [4, batch]: the worth of a nat, the budget, a guess of the multiplier or 0, and
            the excess power that counts as 0.
        tiny: The least multiplier, and the least budget that is divided by.
        no_gain: It stands in for a gain of 0.
    """
    users, carriers = gain.shape
    powers = np.empty((users, carriers))
    multipliers = np.empty(users)
    evaluations = np.zeros(users, np.int64)
    inverse_gain = np.empty(carriers)
    price = np.empty(carriers)
    for user in range(users):
        weight, budget, guess, tolerance = by_user[:, user]
        most_worth = 0.0  # This is the utility's largest slope at zero power.
        high = 0.0
        for carrier in range(carriers):
            inverse_gain[carrier] = 1 / max(gain[user, carrier], no_gain)
            price[carrier] = cost[user, carrier]
            most_worth = max(most_worth, weight * gain[user, carrier])
            high = max(high, weight * gain[user, carrier] - price[carrier])
        scale = weight / max(budget, tiny)
        lowest = 1e-14 * min(scale, most_worth) + tiny
        low = lowest
        high = max(high, low)
        if not guess > 0:
            guess = min(high, scale * carriers) / 2

        x = min(max(guess, low), high)
        is_bracketed = False
        for iteration in range(MOST_ITERATIONS):
            over, slope = _excess(weight, price, x, inverse_gain, budget, powers[user])
            evaluations[user] += 1
            if not abs(over) > tolerance or iteration == MOST_ITERATIONS - 1:
                break

            if over > 0:
                low = x
                is_bracketed = True
            else:
                high = x
            next_x = x - over / slope
            is_trusted = iteration < TRUSTED_ITERATIONS or iteration % 2 == 0
            if not (is_trusted and low < next_x < high):
                if not high - low > 1e-15 * x:
                    break
                next_x = np.sqrt(low) * np.sqrt(high) if is_bracketed else lowest
            x = next_x
        multipliers[user] = x
    return powers, multipliers, evaluations
