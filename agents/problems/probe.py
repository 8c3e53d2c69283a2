"""How much utility is left to gain, found by climbing centrally from a point. No user sees this.

A single step says little at a high SINR, where the way up is a long narrow valley. So L-BFGS climbs
a smoothed objective, in amplitudes scaled by their curvature. Only feasible points count, at their
true utility: what the probe finds can be had. The sharpness says how closely the smoothed objective
and limits follow the true ones, and it rises from stage to stage.

`local` is what all users know, `reading` is what they measure, and `alive` [user] marks those that
take part.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np

from ...core.arrays import Array, dot
from ..judges import PricedJudge
from ..protocol import AnyLocal, Reading, ReadingT
from .radio.users import RadioLocal

# It takes the rates and a sharpness. It returns the smoothed share of the utility that was gained,
# the gradient of that in the rates, and the true share gained.
SmoothedGain: TypeAlias = Callable[[Array, float], tuple[float, Array, float]]

SHARPNESSES = (3e2, 1e3, 3e3, 1e4)  # Smoothing costs a share of about 1/sharpness.
ITERATIONS_PER_STAGE = 60
FIRST_STEP = 0.01  # It is short, so that the climb stays on the hill where it starts.
# This share of a typical power is added at the start, since an amplitude of 0 has no slope.
SEED_POWER = 1e-6
PLAINLY_FAR = 0.05  # Beyond this share gained, sharper stages would add nothing to the verdict.


def soft_excess(loads: Array, sharpness: float) -> tuple[Array, Array]:
    """A smooth upper bound on max(1, *loads) along the last axis, and its gradient in the loads.

    A load is the ratio of a power to its limit, so a strategy over this bound is feasible.

    For `loads` [..., limit], the bound is [...] and the gradient is [..., limit].
    """
    top = np.maximum(loads.max(-1), 1)
    powers = (loads.clip(0) / top[..., None]) ** sharpness
    bound = top * (powers.sum(-1) + top**-sharpness) ** (1 / sharpness)
    return bound, (loads.clip(0) / bound[..., None]) ** (sharpness - 1)


class Amplitudes(ABC):
    """Real coordinates z for strategies, which are squares and are scaled into their limits.

    A subclass is made at strategies x from `slopes`, shaped like x, and `per_watt` [user]. Their
    sum is about each amplitude's curvature.

    Attributes:
        start: [coordinate]. The z where the climb begins.
        bounds: [coordinate, 2]. The least and the largest value of each, if there are any.
    """

    start: Array
    bounds: Array | None = None

    @abstractmethod
    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        """The strategies at z, and a function that turns a gradient in them into one in z."""


def rate_slopes(
    local: RadioLocal[ReadingT], reading: Reading, weights: Array, alive: Array
) -> tuple[Array, Array]:
    """For Σ weights·rate, the gradient of each user's own term, and its cost at exact prices.

    Both are shaped like x. The first minus the second is the gradient of the sum.

    `weights` is shaped like the rates. A user's cost is the slope of what the other receivers lose
    by its interference.
    """
    weighted = cast(AnyLocal, local.reweighted(weights))
    return PricedJudge(len(alive)).slopes(weighted, reading, alive)


def attainable_gain(
    local: RadioLocal[ReadingT],
    x: Array,
    alive: Array,
    amplitudes_at: Callable[[Array, Array, Array], Amplitudes],
    smoothed_gain: SmoothedGain,
) -> float:
    """The share by which the climb from x raises the utility.

    Args:
        local: All users of the network.
        x: Their strategies.
        alive: [user]. It marks those that take part.
        amplitudes_at: It makes the `Amplitudes` from x, `slopes` and `per_watt`.
        smoothed_gain: The objective, as a function of the rates.
    """
    from scipy.optimize import minimize

    best = 0.0

    def assess(x: Array, sharpness: float) -> tuple[float, Array, Array]:
        """The smoothed gain at x and its `rate_slopes`. The best true gain is remembered."""
        nonlocal best
        sent = local.silenced(x, alive)
        reading = local.sense(sent, local.emit(sent).sum(0))
        value, weights, gain = smoothed_gain(reading.rate, sharpness)
        best = max(best, gain)
        own_slope, cost = rate_slopes(local, reading, weights, alive)
        cost = cost + 0 * own_slope  # This gives the cost the slope's shape and type.
        return value, local.silenced(own_slope, alive), local.silenced(cost, alive)

    def loss(z: Array, amplitudes: Amplitudes, sharpness: float) -> tuple[float, Array]:
        """Minus the smoothed gain at the coordinates z, and the gradient of that in z."""
        x, pull_back = amplitudes.strategy(z, sharpness)
        value, own_slope, cost = assess(x, sharpness)
        return -value, -pull_back(own_slope - cost)

    budget = np.maximum(local.limits.budget, 1e-100)
    for sharpness in SHARPNESSES:
        # A sharpness of 1 gives every constraint some weight, so that the scales foresee them all.
        _, own_slope, cost = assess(x, 1.0)
        # This estimates the budget's multiplier, and keeps it above 0.
        net_worth = np.maximum(dot(own_slope - cost, x), 0)
        per_watt = (net_worth + 1e-2 * dot(own_slope, x)) / budget
        amplitudes = amplitudes_at(x, own_slope + cost, per_watt + 1e-100)
        found = minimize(
            loss,
            amplitudes.start,
            (amplitudes, sharpness),
            method="L-BFGS-B",
            jac=True,
            bounds=amplitudes.bounds,
            options={"maxiter": ITERATIONS_PER_STAGE, "maxcor": 30, "ftol": 1e-12, "gtol": 0},
        )
        x, _ = amplitudes.strategy(found.x, sharpness)
        if best > PLAINLY_FAR:
            break
    return best
