"""How much is left to gain, found by climbing centrally from the point. For the observer.

A single step says little at a high SINR, where the way up is a long narrow valley. So L-BFGS climbs
a smoothed objective, in amplitudes scaled by their curvature. Only feasible points count, at their
true utility: what the probe finds can be had.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ....core.arrays import Array, adjoint, from_spectrum, inner, per_row, sandwich
from ...problems.mimo.limits import ShapedSet
from ...protocol import Problem, State
from ..mimo_wmmse import square_root

# Of the rates and a sharpness: the smoothed share gained, its slopes, and the true share gained.
Aim: TypeAlias = Callable[[Array, float], tuple[float, Array, float]]

SHARPNESS = (3e2, 1e3, 3e3, 1e4)  # smoothing costs about one over this
ITERATIONS = 60  # at each sharpness
FIRST_STEP = 0.01  # short, so that the climb stays on the hill where it starts
SEED = 1e-6  # of a natural power: an amplitude of exactly 0 would have no slope
PLAINLY_FAR = 0.05  # a share beyond which sharper stages would add nothing to the verdict


def least_rate(rates: Array, shares: Array, used: Array) -> Aim:
    """A soft minimum of log(rate/share)."""
    first = max(float((rates / shares)[used].min()), 1e-100)

    def aim(rates: Array, sharpness: float) -> tuple[float, Array, float]:
        rates = np.maximum(rates, 1e-100)
        logs = np.where(used, np.log(rates / shares / first), np.inf)
        weights = np.exp(-sharpness * (logs - logs.min()))
        soft = logs.min() - np.log(weights.sum()) / sharpness
        return float(soft), weights / weights.sum() / rates, float(np.expm1(logs.min()))

    return aim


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


def _soft_excess(loads: Array, sharpness: float) -> tuple[Array, Array]:
    """Along the last axis, a smooth bound on max(1, loads), and its slopes."""
    top = np.maximum(loads.max(-1), 1)
    powers = (loads.clip(0) / top[..., None]) ** sharpness
    bound = top * (powers.sum(-1) + top**-sharpness) ** (1 / sharpness)
    return bound, (loads.clip(0) / bound[..., None]) ** (sharpness - 1)


class Amplitudes(ABC):
    """Real coordinates for strategies, which are squares and are scaled into their limits."""

    start: Array
    bounds: Array | None = None  # [coordinates, 2]

    @abstractmethod
    def __init__(self, limits: Any, x: Array, slopes: Array, per_watt: Array) -> None:
        """An amplitude's curvature is about `slopes`, plus `per_watt` for the budget."""

    @abstractmethod
    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        """The strategy, and what turns a gradient there into one in z."""


class Powers(Amplitudes):
    def __init__(self, limits: Any, x: Array, slopes: Array, per_watt: Array) -> None:
        self.budget = np.maximum(limits.budget, 1e-100)[:, None]
        natural = np.minimum(1 / (slopes + per_watt[:, None]), self.budget)
        self.scale = FIRST_STEP * natural**0.5
        self.start = (np.minimum(x + SEED * natural, limits.cap) ** 0.5 / self.scale).ravel()
        caps = np.where(limits.cap < self.budget, limits.cap**0.5 / self.scale, np.inf)
        self.bounds = np.outer(caps, [-1, 1])

    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        amplitude = self.scale * z.reshape(self.scale.shape)
        excess, slope = _soft_excess((amplitude**2 / self.budget).sum(1, keepdims=True), sharpness)
        x = amplitude**2 / excess[:, None]

        def pull_back(gradient: Array) -> Array:
            net = gradient - inner(gradient, x)[:, None] * slope / self.budget
            return np.asarray(2 * self.scale * amplitude * net / excess[:, None]).ravel()

        return x, pull_back


class Precoders(Amplitudes):
    def __init__(self, limits: Any, x: Array, slopes: Array, per_watt: Array) -> None:
        self.limits, self.budget = limits, np.maximum(limits.budget, 1e-100)
        values, vectors = np.linalg.eigh(slopes)
        natural = 1 / (values.clip(0) + per_watt[:, None, None])
        natural = np.minimum(natural, self.budget[:, None, None])
        self.scale = FIRST_STEP * from_spectrum(natural**0.5 * limits.served[:, :, None], vectors)
        for row, shaped in limits.general():
            self.scale[row] = shaped.allowed @ adjoint(shaped.allowed) @ self.scale[row]
        seed = SEED * inner(x, slopes + per_row(per_watt, x) * np.eye(x.shape[-1])).min()
        whitened = sandwich(from_spectrum(natural**-0.5, vectors), x)
        start = square_root(whitened + min(seed, SEED) * np.eye(x.shape[-1])) / FIRST_STEP
        self.start = start.ravel().view(float)

    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        v = self.scale @ z.view(complex).reshape(self.scale.shape)
        square = v @ adjoint(v)
        loads = np.einsum("itaa->i", square).real / self.budget
        excess, slope = _soft_excess(loads[:, None], sharpness)
        rise = (slope / self.budget[:, None])[:, :, None, None] * np.eye(v.shape[-1], dtype=complex)
        for row, shaped in self.limits.general():
            excess[row], rise[row] = _shaped_excess(shaped, square[row].sum(0), sharpness)
        x = square / per_row(excess, square)

        def pull_back(gradient: Array) -> Array:
            net = (gradient - per_row(inner(gradient, x), x) * rise) / per_row(excess, x)
            return np.asarray(2 * adjoint(self.scale) @ net @ v).ravel().view(float)

        return x, pull_back


def _shaped_excess(shaped: ShapedSet, total: Array, sharpness: float) -> tuple[Array, Array]:
    """`_soft_excess` of a station's extra limits, with its slope as a matrix."""
    factors = list(shaped.averages)
    for peak in shaped.peaks:
        axes = peak @ np.linalg.eigh(sandwich(adjoint(peak), total))[1]
        factors += list(axes.T[:, :, None])
    weights = np.array([factor @ adjoint(factor) for factor in factors])
    excess, slopes = _soft_excess(np.einsum("lab,ba->l", weights, total).real, sharpness)
    return excess, np.tensordot(slopes, weights, 1)


def attainable_gain(
    problem: Problem, local: Any, state: State, alive: Array, kind: type[Amplitudes], aim: Aim
) -> float:
    """The share by which the climb raises the utility."""
    from scipy.optimize import minimize

    best = 0.0

    def assess(x: Array, sharpness: float) -> tuple[float, Array, Array]:
        nonlocal best
        sent = local.silenced(x, alive)
        sensed = local.sense(sent, problem.measurements(local.emit(sent).sum(0))) | {"x": sent}
        value, weights, gain = aim(sensed["rate"], sharpness)
        best = max(best, gain)
        gained, cost = problem.gradients(local.reweighted(weights), sensed, alive)
        return value, local.silenced(gained, alive), local.silenced(cost + 0 * gained, alive)

    def fall(z: Array, amplitudes: Amplitudes, sharpness: float) -> tuple[float, Array]:
        x, pull_back = amplitudes.strategy(z, sharpness)
        value, gained, cost = assess(x, sharpness)
        return -value, -pull_back(gained - cost)

    x, budget = state["x"], np.maximum(local.limits.budget, 1e-100)
    for sharpness in SHARPNESS:
        # A blunt aim gives every constraint some weight, so that the scales foresee them all.
        _, gained, cost = assess(x, 1.0)
        per_watt = (np.maximum(inner(gained - cost, x), 0) + 1e-2 * inner(gained, x)) / budget
        amplitudes = kind(local.limits, x, gained + cost, per_watt + 1e-100)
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
