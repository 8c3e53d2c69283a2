"""How much is left to gain, found by climbing centrally from the point. For the observer.

A single step says little at a high SINR, where the way up is a long narrow valley. So L-BFGS climbs
a smoothed objective, in amplitudes scaled by their curvature. Only feasible points count, at their
true utility: what the probe finds can be had.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np

from ...core.arrays import Array, dot
from ..judges import PricedJudge
from ..protocol import AnyLocal, Reading, ReadingT
from .radio.users import RadioLocal

# Of the rates and a sharpness: the smoothed share gained, its slopes, and the true share gained.
Aim: TypeAlias = Callable[[Array, float], tuple[float, Array, float]]

SHARPNESS = (3e2, 1e3, 3e3, 1e4)  # smoothing costs about one over this
ITERATIONS = 60  # at each sharpness
FIRST_STEP = 0.01  # short, so that the climb stays on the hill where it starts
SEED = 1e-6  # of a natural power: an amplitude of exactly 0 would have no slope
PLAINLY_FAR = 0.05  # a share beyond which sharper stages would add nothing to the verdict


def soft_excess(loads: Array, sharpness: float) -> tuple[Array, Array]:
    """Along the last axis, a smooth bound on max(1, loads), and its slopes."""
    top = np.maximum(loads.max(-1), 1)
    powers = (loads.clip(0) / top[..., None]) ** sharpness
    bound = top * (powers.sum(-1) + top**-sharpness) ** (1 / sharpness)
    return bound, (loads.clip(0) / bound[..., None]) ** (sharpness - 1)


class Amplitudes(ABC):
    """Real coordinates for strategies, which are squares and are scaled into their limits.

    One is made at x from `slopes` and `per_watt`, whose sum is about each amplitude's curvature.
    """

    start: Array
    bounds: Array | None = None  # [coordinates, 2]

    @abstractmethod
    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        """The strategy, and what turns a gradient there into one in z."""


def rate_slopes(
    local: RadioLocal[ReadingT], reading: Reading, weights: Array, alive: Array
) -> tuple[Array, Array]:
    """The kept gradient and the exact cost of Σ weights·rate."""
    weighted = cast(AnyLocal, local.reweighted(weights))
    return PricedJudge(len(alive)).slopes(weighted, reading, alive)


def attainable_gain(
    local: RadioLocal[ReadingT],
    x: Array,
    alive: Array,
    amplitudes_at: Callable[[Array, Array, Array], Amplitudes],
    aim: Aim,
) -> float:
    """The share by which the climb from x raises the utility."""
    from scipy.optimize import minimize

    best = 0.0

    def assess(x: Array, sharpness: float) -> tuple[float, Array, Array]:
        nonlocal best
        sent = local.silenced(x, alive)
        reading = local.sense(sent, local.emit(sent).sum(0))
        value, weights, gain = aim(reading.rate, sharpness)
        best = max(best, gain)
        gained, cost = rate_slopes(local, reading, weights, alive)
        return value, local.silenced(gained, alive), local.silenced(cost + 0 * gained, alive)

    def fall(z: Array, amplitudes: Amplitudes, sharpness: float) -> tuple[float, Array]:
        x, pull_back = amplitudes.strategy(z, sharpness)
        value, gained, cost = assess(x, sharpness)
        return -value, -pull_back(gained - cost)

    budget = np.maximum(local.limits.budget, 1e-100)
    for sharpness in SHARPNESS:
        # A blunt aim gives every constraint some weight, so that the scales foresee them all.
        _, gained, cost = assess(x, 1.0)
        per_watt = (np.maximum(dot(gained - cost, x), 0) + 1e-2 * dot(gained, x)) / budget
        amplitudes = amplitudes_at(x, gained + cost, per_watt + 1e-100)
        found = minimize(
            fall,
            amplitudes.start,
            (amplitudes, sharpness),
            method="L-BFGS-B",
            jac=True,
            bounds=amplitudes.bounds,
            options={"maxiter": ITERATIONS, "maxcor": 30, "ftol": 1e-12, "gtol": 0},
        )
        x = amplitudes.strategy(found.x, sharpness)[0]
        if best > PLAINLY_FAR:
            break
    return best
