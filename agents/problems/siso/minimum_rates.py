"""The weighted sum rate of the SISO channel, under a minimum rate for each user.

Besides the problem, this holds what tells how far a point is from a solution. `probe.py` explains
the climb that uses `sum_rate_above` and `Powers`.

`local` is what all users know, `reading` is what they measure, and `alive` [user] marks those that
take part. Trials of this problem are never stacked, so a result for each trial has shape [1].
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....core.arrays import Array, dot
from ....core.errors import InputError
from ...judges import Judge, PricedJudge
from ...protocol import AnyLocal, Can, Reading
from ...solvers.stationarity import constrained_residual
from ..probe import (
    FIRST_STEP,
    SEED_POWER,
    Amplitudes,
    SmoothedGain,
    attainable_gain,
    rate_slopes,
    soft_excess,
)
from ..radio.problem import RadioData, RadioScoring
from .limits import PowerLimits
from .problem import SisoLocal, SisoProblem


class MinimumRateProblem(SisoProblem):
    """A SISO problem whose users are coupled by their minimum rates as well."""

    can = Can.MINIMUM_RATES | Can.RADIO | Can.CHARGE | Can.LIST_CHANNELS | Can.POWERS
    description = "siso with minimum rates"

    def __init__(self, data: RadioData[PowerLimits], min_rate: Array) -> None:
        """`min_rate` is [users], in nats.

        `data` has the network, limits, noise and utility. Any utility but the weighted sum rate is
        refused, and so are minima that are all 0.
        """
        if not data.utility.linear:
            raise InputError("problem.utility: min_rate goes with 'sum-rate' only. Remove one.")
        if not min_rate.any():
            raise InputError(
                "problem.min_rate: is 0 for all users, so it has no effect. Remove the key."
            )
        super().__init__(data)
        self.min_rate = min_rate

    @property
    def scoring(self) -> "MinimumRateScoring":
        return MinimumRateScoring(self)

    def stack_size(self, in_turns: bool) -> int:
        """It is 0, which means that trials cannot be computed together as one array."""
        return 0


class MinimumRateScoring(RadioScoring):
    """A rate below its minimum is a violation."""

    problem: MinimumRateProblem

    def violation(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[1]: the worst relative violation of a power limit or of a minimum rate.

        A rate's violation is 1 − rate/minimum. Users that are not alive are left out.
        """
        min_rate = self.problem.min_rate
        is_bound = alive & (min_rate > 0)
        shortfall = (1 - reading.rate[is_bound] / min_rate[is_bound]).max(initial=0)
        return np.asarray(np.maximum(super().violation(local, reading, alive), shortfall))

    def judge(self) -> Judge:
        return MinimumRateJudge(self.problem.min_rate)


class MinimumRateJudge(Judge):
    """It seeks a stationary point of the sum rate among those that keep the minimum rates."""

    def __init__(self, min_rate: Array) -> None:
        self.min_rate = min_rate

    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """The relative length of a projected gradient step that keeps the linearised minima.

        The result is [1], relative to a step as long as the norm of the budgets. `rate_slopes`
        gives two parts whose difference is the gradient of Σ weights·rate in all powers.
        """
        bound_users = ((self.min_rate > 0) & alive).nonzero()[0]
        if not len(bound_users):
            return PricedJudge(len(alive)).residual(local, reading, alive)
        assert isinstance(local, SisoLocal)

        def gradient(weights: Array) -> Array:
            own_slope, cost = rate_slopes(local, reading, weights, alive)
            return np.asarray((own_slope - cost) * alive[:, None])

        slopes = np.array([gradient(1.0 * (local.nodes == user)) for user in bound_users])
        slacks = (reading.rate - self.min_rate)[bound_users].clip(0)
        ascent = gradient(local.weights)
        radius = float(np.linalg.norm(local.limits.budget))
        residual = constrained_residual(reading.x, local.project, ascent, slacks, slopes, radius)
        return np.array([residual])

    def attainable_gain(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[1]: the relative rise of the weighted sum rate that a local search finds from here.

        It is 0, without a search, if no living user has a weight or any has general constraints.
        """
        assert isinstance(local, SisoLocal)
        weights = local.weights * alive
        if not weights.any() or local.limits.extra_sets():  # `Powers` keeps only budgets and masks.
            return np.zeros(1)
        smoothed_gain = sum_rate_above(reading.rate, weights, self.min_rate * alive)
        powers = partial(Powers, local.limits)
        return np.array([attainable_gain(local, reading.x, alive, powers, smoothed_gain)])


def sum_rate_above(rates: Array, weights: Array, min_rate: Array) -> SmoothedGain:
    """The relative rise of the weighted sum from `rates`, plus a barrier at each minimum rate.

    The barrier is a logarithm, which goes on as a parabola below a knee close to the minimum. A
    user that is already below its minimum must only not fall further. All arguments are [user].

    It returns a function of other rates and of a sharpness, whose rise weakens the barrier.
    """
    min_rate = np.minimum(min_rate, rates)
    is_bound = min_rate > 0
    worth = weights / max(float(weights @ rates), 1e-300)
    units = np.where(is_bound, min_rate, 1)

    def smoothed_gain(rates: Array, sharpness: float) -> tuple[float, Array, float]:
        """The gain plus the barrier, its slopes [user], and the gain alone (−∞ if infeasible)."""
        gain = float(worth @ rates - 1)
        slack = (rates - min_rate) / units
        barrier_weight = is_bound / (sharpness * max(is_bound.sum(), 1))
        knee = np.maximum(slack, barrier_weight.max() / 30 + 1e-12)
        below_knee = slack / knee - 1  # It is 0 above the knee, and negative below.
        barrier = float(barrier_weight @ (np.log(knee) + below_knee - below_knee**2 / 2))
        slopes = worth + barrier_weight * (1 - below_knee) / (knee * units)
        true_gain = gain if slack.min() >= 0 else -np.inf
        return gain + barrier, slopes, true_gain

    return smoothed_gain


class Powers(Amplitudes):
    """Powers as the squares of `scale` times z, scaled into the budget. Bounds keep the mask."""

    def __init__(self, limits: PowerLimits, x: Array, slopes: Array, per_watt: Array) -> None:
        """Choose the scale of z, its `start` near the powers x, and its `bounds`.

        z is the flat vector that the search moves. x and `slopes` are [user, carrier], and
        `per_watt` is [user]. The sum of the last two estimates the curvature in the amplitudes.
        """
        self.budget = np.maximum(limits.budget, 1e-100)[:, None]
        # The typical power on a carrier is one over the curvature, up to the budget.
        typical = np.minimum(1 / (slopes + per_watt[:, None]), self.budget)
        self.scale = FIRST_STEP * typical**0.5
        self.start = (np.minimum(x + SEED_POWER * typical, limits.cap) ** 0.5 / self.scale).ravel()
        caps = np.where(limits.cap < self.budget, limits.cap**0.5 / self.scale, np.inf)
        self.bounds = np.outer(caps, [-1, 1])

    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        """The powers [user, carrier] at z, and a function that maps their gradient to z's.

        A higher `sharpness` smooths the scaling into the budget less.

        `soft_excess` is a smooth bound on max(1, power/budget), by which the powers are divided.
        """
        amplitude = self.scale * z.reshape(self.scale.shape)
        excess, slope = soft_excess((amplitude**2 / self.budget).sum(1, keepdims=True), sharpness)
        x = amplitude**2 / excess[:, None]

        def pull_back(gradient: Array) -> Array:
            net = gradient - dot(gradient, x)[:, None] * slope / self.budget
            return np.asarray(2 * self.scale * amplitude * net / excess[:, None]).ravel()

        return x, pull_back
