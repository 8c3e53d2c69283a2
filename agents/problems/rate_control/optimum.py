"""The central solution of rate control, by a primal-dual interior-point method.

Rates stay variables of their own. Reading them off the prices, as weight/price − 1, would lose all
digits at small capacities.
"""

from typing import TYPE_CHECKING

import numpy as np

from ....core.arrays import Array
from .sparse_algebra import solve_on_links

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LAST_BARRIER = 1e-18  # relative to what a flow's fair rate is worth
MOST_ITERATIONS = 300


def optimal_rates(
    uses: "csr_array", weights: Array, greatest: Array, capacities: Array, ridge: Array, fair: Array
) -> tuple[Array, Array]:
    """The rates and link prices at which load ≤ capacity + ridge·price, with equality if priced.

    `uses` is [flows, links]. `fair` holds rates of the right order, at most `greatest`.
    """
    # Each pair's product goes to barrier·worth: rate ≥ 0, rate ≤ greatest, and a link's slack.
    worth = weights * fair / (1 + fair)
    link_worth = 1 / ((1 / worth) @ uses)
    x, room, slack = fair / 2, greatest - fair / 2, fair @ uses
    marginal, prices = weights / (1 + x), worth @ uses / slack
    low, high = worth / x, worth / room
    cut = 0.3
    for _ in range(MOST_ITERATIONS):
        products = [x * low / worth, room * high / worth, slack * prices / link_worth]
        barrier = float(np.concatenate(products).mean())
        if barrier < LAST_BARRIER:
            break
        barrier *= cut
        give = 1 / (marginal / (1 + x) + low / x + high / room)
        pull = weights / (1 + x) - uses @ prices + barrier * worth * (1 / x - 1 / room)
        excess = x @ uses - capacities - ridge * prices + barrier * link_worth / prices
        dearer = solve_on_links(uses, give, slack / prices + ridge, (give * pull) @ uses + excess)
        more = give * (pull - uses @ dearer)
        point = x, room, marginal, low, high, prices, slack
        moves = (
            more,
            -more,
            (weights - marginal * more) / (1 + x) - marginal,
            (barrier * worth - low * more) / x - low,
            (barrier * worth + high * more) / room - high,
            dearer,
            (barrier * link_worth - slack * dearer) / prices - slack,
        )
        step = 0.95 / max(0.95, -float((np.concatenate(moves) / np.concatenate(point)).min()))
        x, room, marginal, low, high, prices, slack = (
            value + step * move for value, move in zip(point, moves, strict=True)
        )
        cut = max(0.2, 1 - step)
    return x, prices
