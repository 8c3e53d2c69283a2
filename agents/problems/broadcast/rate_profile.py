"""The rate profile on the broadcast channel: maximise the least of rate/profile."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ....core.arrays import (
    Array,
    adjoint,
    dot,
    from_spectrum,
    per_row,
    sandwich,
    square_root,
    total_power,
)
from ...judges import Judge
from ...protocol import AnyLocal, Can, Reading
from ...solvers.stationarity import constrained_residual
from ..mimo.limits import CovarianceLimits
from ..mimo.shaped_set import ShapedSet
from ..mimo.users import MimoLocal, Receivers
from ..probe import FIRST_STEP, SEED, Aim, Amplitudes, attainable_gain, rate_slopes, soft_excess
from ..radio.problem import RadioData
from .problem import BroadcastProblem, BroadcastScoring


class RateProfileProblem(BroadcastProblem):
    can = Can.RATE_PROFILE | Can.RADIO | Can.CHARGE | Can.LIST_CHANNELS | Can.COVARIANCES
    description = "rate profile"
    profile: Array  # [station, terminal], with mean 1 over the terminals that exist

    def __init__(
        self, data: RadioData[CovarianceLimits], receivers: Receivers, places: Array, profile: Array
    ) -> None:
        super().__init__(data, receivers, places)
        self.profile = profile
        self.scales = replace(self.scales, mean_weight=1.0)

    @property
    def scoring(self) -> "MaxMinScoring":
        return MaxMinScoring(self)


class MaxMinScoring(BroadcastScoring):
    """The network's utility is that of its worst station."""

    problem: RateProfileProblem

    def combine(self, utilities: Array, counted: Array) -> Array:
        return np.where(counted.any(1), np.where(counted, utilities, np.inf).min(1), 0)

    def judge(self) -> Judge:
        return MaxMinJudge(self.problem.profile)


class MaxMinJudge(Judge):
    def __init__(self, profile: Array) -> None:
        self.profile = profile

    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        assert isinstance(local, MimoLocal)
        if not (used := local.limits.served & alive[:, None]).any():
            return np.zeros(1)
        gradients = []
        for station, terminal in np.argwhere(used):
            weights = np.zeros(used.shape)
            weights[station, terminal] = 1 / self.profile[station, terminal]
            gradient, cost = rate_slopes(local, reading, weights, alive)
            gradients.append((gradient - cost) * alive[:, None, None, None])
        slacks = (reading.rate / self.profile)[used]
        radius, slopes = float(np.linalg.norm(local.limits.budget)), np.array(gradients)
        return np.array(
            [constrained_residual(reading.x, local.project, None, slacks, slopes, radius)]
        )

    def attainable_gain(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        assert isinstance(local, MimoLocal)
        if not (used := local.limits.served & alive[:, None]).any():
            return np.zeros(1)
        aim, precoders = (
            least_rate(reading.rate, self.profile, used),
            partial(Precoders, local.limits),
        )
        return np.array([attainable_gain(local, reading.x, alive, precoders, aim)])


def least_rate(rates: Array, profile: Array, used: Array) -> Aim:
    """A soft minimum of log(rate/profile)."""
    first = max(float((rates / profile)[used].min()), 1e-100)

    def aim(rates: Array, sharpness: float) -> tuple[float, Array, float]:
        rates = np.maximum(rates, 1e-100)
        logs = np.where(used, np.log(rates / profile / first), np.inf)
        weights = np.exp(-sharpness * (logs - logs.min()))
        soft = logs.min() - np.log(weights.sum()) / sharpness
        return float(soft), weights / weights.sum() / rates, float(np.expm1(logs.min()))

    return aim


class Precoders(Amplitudes):
    def __init__(self, limits: CovarianceLimits, x: Array, slopes: Array, per_watt: Array) -> None:
        self.limits, self.budget = limits, np.maximum(limits.budget, 1e-100)
        values, vectors = np.linalg.eigh(slopes)
        natural = 1 / (values.clip(0) + per_watt[:, None, None])
        natural = np.minimum(natural, self.budget[:, None, None])
        self.scale = FIRST_STEP * from_spectrum(natural**0.5 * limits.served[:, :, None], vectors)
        for row, shaped in limits.general():
            self.scale[row] = shaped.allowed @ adjoint(shaped.allowed) @ self.scale[row]
        seed = SEED * dot(x, slopes + per_row(per_watt, x) * np.eye(x.shape[-1])).min()
        whitened = sandwich(from_spectrum(natural**-0.5, vectors), x)
        start = square_root(whitened + min(seed, SEED) * np.eye(x.shape[-1])) / FIRST_STEP
        self.start = start.ravel().view(float)

    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        v = self.scale @ z.view(complex).reshape(self.scale.shape)
        square = v @ adjoint(v)
        loads = total_power(square) / self.budget
        excess, slope = soft_excess(loads[:, None], sharpness)
        rise = (slope / self.budget[:, None])[:, :, None, None] * np.eye(v.shape[-1], dtype=complex)
        for row, shaped in self.limits.general():
            excess[row], rise[row] = _shaped_excess(shaped, square[row].sum(0), sharpness)
        x = square / per_row(excess, square)

        def pull_back(gradient: Array) -> Array:
            net = (gradient - per_row(dot(gradient, x), x) * rise) / per_row(excess, x)
            return np.asarray(2 * adjoint(self.scale) @ net @ v).ravel().view(float)

        return x, pull_back


def _shaped_excess(shaped: ShapedSet, total: Array, sharpness: float) -> tuple[Array, Array]:
    """`soft_excess` of a station's extra limits, with its slope as a matrix."""
    factors = list(shaped.averages)
    for peak in shaped.peaks:
        axes = peak @ np.linalg.eigh(sandwich(adjoint(peak), total))[1]
        factors += list(axes.T[:, :, None])
    weights = np.array([factor @ adjoint(factor) for factor in factors])
    excess, slopes = soft_excess(np.einsum("lab,ba->l", weights, total).real, sharpness)
    return excess, np.tensordot(slopes, weights, 1)
