"""The central solution of rate control, by a primal-dual interior-point method.

It maximises Σ weight·log(1 + rate). Rates stay variables of their own. Reading them off the prices,
as weight/price − 1, would lose all digits at small capacities.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....core.arrays import Array
from .sparse_algebra import solve_on_links

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LAST_BARRIER = 1e-18  # This is relative to what a flow's fair rate is worth.
MOST_ITERATIONS = 300
TO_BOUNDARY = 0.95  # A step goes at most this share of the way to where a variable is 0.
FIRST_SHRINK = 0.3  # The first step aims at this share of the present barrier.
LEAST_SHRINK = 0.2  # No step aims at less.


class _Variables(NamedTuple):
    """The method's variables, which all stay positive, or else a move of each.

    Attributes:
        rates: [flows].
        room: [flows]. How far each rate is below its greatest.
        marginal: [flows]. It tends to the marginal utility, weight/(1 + rate).
        lower: [flows]. The multipliers of rate ≥ 0.
        upper: [flows]. The multipliers of rate ≤ greatest.
        prices: [links].
        slack: [links]. It tends to the capacity that is left.
    """

    rates: Array
    room: Array
    marginal: Array
    lower: Array
    upper: Array
    prices: Array
    slack: Array


def optimal_rates(
    uses: "csr_array", weights: Array, greatest: Array, capacities: Array, ridge: Array, fair: Array
) -> tuple[Array, Array]:
    """The rates and link prices at which load ≤ capacity + ridge·price, with equality if priced.

    Args:
        uses: [flows, links]. It is 1 where a link is on a flow's route.
        weights: [flows].
        greatest: [flows]. The upper limits of the rates.
        capacities: [links].
        ridge: [links]. How much more load a link takes for each unit of its price.
        fair: [flows]. Rates of the right order, at most `greatest`.
    """
    # The product of each slack and its multiplier is driven to the barrier times one of these.
    flow_worth = weights * fair / (1 + fair)
    link_worth = 1 / ((1 / flow_worth) @ uses)

    def newton_move(point: _Variables, barrier: float) -> _Variables:
        """The move towards the central path. All but the prices are eliminated from its system."""
        rates, room, marginal, lower, upper, prices, slack = point
        inverse_curvature = 1 / (marginal / (1 + rates) + lower / rates + upper / room)
        barrier_gradient = barrier * flow_worth * (1 / rates - 1 / room)
        gradient = weights / (1 + rates) - uses @ prices + barrier_gradient
        excess = rates @ uses - capacities - ridge * prices + barrier * link_worth / prices
        right_side = (inverse_curvature * gradient) @ uses + excess
        price_move = solve_on_links(uses, inverse_curvature, slack / prices + ridge, right_side)
        rate_move = inverse_curvature * (gradient - uses @ price_move)
        return _Variables(
            rates=rate_move,
            room=-rate_move,
            marginal=(weights - marginal * rate_move) / (1 + rates) - marginal,
            lower=(barrier * flow_worth - lower * rate_move) / rates - lower,
            upper=(barrier * flow_worth + upper * rate_move) / room - upper,
            prices=price_move,
            slack=(barrier * link_worth - slack * price_move) / prices - slack,
        )

    first_rates = fair / 2
    first_room = greatest - first_rates
    fair_loads = fair @ uses
    point = _Variables(
        rates=first_rates,
        room=first_room,
        marginal=weights / (1 + first_rates),
        lower=flow_worth / first_rates,
        upper=flow_worth / first_room,
        prices=flow_worth @ uses / fair_loads,
        slack=fair_loads,
    )
    shrink = FIRST_SHRINK
    for _ in range(MOST_ITERATIONS):
        products = [
            point.rates * point.lower / flow_worth,
            point.room * point.upper / flow_worth,
            point.slack * point.prices / link_worth,
        ]
        barrier = float(np.concatenate(products).mean())
        if barrier < LAST_BARRIER:
            break
        moves = newton_move(point, barrier * shrink)
        steepest_fall = -float((np.concatenate(moves) / np.concatenate(point)).min())
        step = TO_BOUNDARY / max(TO_BOUNDARY, steepest_fall)
        point = _Variables(*(value + step * move for value, move in zip(point, moves, strict=True)))
        shrink = max(LEAST_SHRINK, 1 - step)
    return point.rates, point.prices
