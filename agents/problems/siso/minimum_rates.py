"""The weighted sum rate of the SISO channel, under a minimum rate for each user."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....core.arrays import Array, dot
from ....core.errors import InputError
from ...judges import Judge, PricedJudge
from ...protocol import AnyLocal, Can, Reading
from ...solvers.stationarity import constrained_residual
from ..probe import FIRST_STEP, SEED, Aim, Amplitudes, attainable_gain, rate_slopes, soft_excess
from ..radio.problem import RadioData, RadioScoring
from .limits import PowerLimits
from .problem import SisoLocal, SisoProblem


class MinimumRateProblem(SisoProblem):
    can = Can.MINIMUM_RATES | Can.RADIO | Can.CHARGE | Can.LIST_CHANNELS | Can.POWERS
    description = "siso with minimum rates"

    def __init__(self, data: RadioData[PowerLimits], min_rate: Array) -> None:
        """`min_rate` is [users], in nats."""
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
        return 0


class MinimumRateScoring(RadioScoring):
    """A rate below its minimum is a violation."""

    problem: MinimumRateProblem

    def violation(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        min_rate = self.problem.min_rate
        is_bound = alive & (min_rate > 0)
        shortfall = (1 - reading.rate[is_bound] / min_rate[is_bound]).max(initial=0)
        return np.asarray(np.maximum(super().violation(local, reading, alive), shortfall))

    def judge(self) -> Judge:
        return MinimumRateJudge(self.problem.min_rate)


class MinimumRateJudge(Judge):
    def __init__(self, min_rate: Array) -> None:
        self.min_rate = min_rate

    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        if not len(bound := ((self.min_rate > 0) & alive).nonzero()[0]):
            return PricedJudge(len(alive)).residual(local, reading, alive)
        assert isinstance(local, SisoLocal)

        def gradient(weights: Array) -> Array:
            gained, cost = rate_slopes(local, reading, weights, alive)
            return np.asarray((gained - cost) * alive[:, None])

        slopes = np.array([gradient(1.0 * (local.nodes == user)) for user in bound])
        slacks = (reading.rate - self.min_rate)[bound].clip(0)
        ascent, radius = gradient(local.weights), float(np.linalg.norm(local.limits.budget))
        return np.array(
            [constrained_residual(reading.x, local.project, ascent, slacks, slopes, radius)]
        )

    def attainable_gain(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        assert isinstance(local, SisoLocal)
        weights = local.weights * alive
        if not weights.any() or local.limits.general():  # `Powers` keeps budgets and masks only
            return np.zeros(1)
        aim = sum_rate_above(reading.rate, weights, self.min_rate * alive)
        return np.array(
            [attainable_gain(local, reading.x, alive, partial(Powers, local.limits), aim)]
        )


def sum_rate_above(rates: Array, weights: Array, floors: Array) -> Aim:
    """The weighted sum, and a logarithmic barrier that goes on as a parabola near each floor."""
    floors = np.minimum(floors, rates)
    bound = floors > 0
    worth, units = weights / max(float(weights @ rates), 1e-300), np.where(bound, floors, 1)

    def aim(rates: Array, sharpness: float) -> tuple[float, Array, float]:
        slack, height = (rates - floors) / units, bound / (sharpness * max(bound.sum(), 1))
        knee = np.maximum(slack, height.max() / 30 + 1e-12)
        below, gain = slack / knee - 1, float(worth @ rates - 1)
        barrier = float(height @ (np.log(knee) + below - below**2 / 2))
        slopes = worth + height * (1 - below) / (knee * units)
        return gain + barrier, slopes, gain if slack.min() >= 0 else -np.inf

    return aim


class Powers(Amplitudes):
    def __init__(self, limits: PowerLimits, x: Array, slopes: Array, per_watt: Array) -> None:
        self.budget = np.maximum(limits.budget, 1e-100)[:, None]
        natural = np.minimum(1 / (slopes + per_watt[:, None]), self.budget)
        self.scale = FIRST_STEP * natural**0.5
        self.start = (np.minimum(x + SEED * natural, limits.cap) ** 0.5 / self.scale).ravel()
        caps = np.where(limits.cap < self.budget, limits.cap**0.5 / self.scale, np.inf)
        self.bounds = np.outer(caps, [-1, 1])

    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        amplitude = self.scale * z.reshape(self.scale.shape)
        excess, slope = soft_excess((amplitude**2 / self.budget).sum(1, keepdims=True), sharpness)
        x = amplitude**2 / excess[:, None]

        def pull_back(gradient: Array) -> Array:
            net = gradient - dot(gradient, x)[:, None] * slope / self.budget
            return np.asarray(2 * self.scale * amplitude * net / excess[:, None]).ravel()

        return x, pull_back
