"""The rate profile on the broadcast channel: maximise the least rate/profile of any terminal.

Besides the problem, this holds what tells how far a point is from a solution. `probe.py` explains
the climb that uses `least_rate` and `Precoders`. Strategies are [station, terminal, tx, tx].

`local` is what all stations know, `reading` is what they measure, and `alive` [station] marks those
that take part. `limits.served` [station, terminal] is false where a small cell is padded. A
`ShapedSet` holds a station's limits beyond its budget. `soft_excess` is a smooth bound on the
largest of 1 and some ratios of a power to its limit, which is the tighter the higher the sharpness.
"""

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
from ..probe import (
    FIRST_STEP,
    SEED_POWER,
    Amplitudes,
    SmoothedGain,
    attainable_gain,
    rate_slopes,
    soft_excess,
)
from ..radio.problem import RadioData
from .problem import BroadcastProblem, BroadcastScoring


class RateProfileProblem(BroadcastProblem):
    """A broadcast channel whose terminals get rates in given proportions, as high as can be."""

    can = Can.RATE_PROFILE | Can.RADIO | Can.CHARGE | Can.LIST_CHANNELS | Can.COVARIANCES
    description = "rate profile"
    profile: Array  # It is [station, terminal], with mean 1 over the terminals that exist.

    def __init__(
        self, data: RadioData[CovarianceLimits], receivers: Receivers, places: Array, profile: Array
    ) -> None:
        """`profile` is [station, terminal]. `places` has the real terminals' padded indices.

        `data` has the padded network, its limits and its noise. The typical weight in `scales` is
        1, since the profile takes the place of weights.
        """
        super().__init__(data, receivers, places)
        self.profile = profile
        self.scales = replace(self.scales, mean_weight=1.0)

    def stack_size(self, in_turns: bool) -> int:
        """It is 0: trials are not computed together, since the judge takes one at a time."""
        return 0

    @property
    def scoring(self) -> "MaxMinScoring":
        return MaxMinScoring(self)


class MaxMinScoring(BroadcastScoring):
    """The network's utility is that of its worst station."""

    problem: RateProfileProblem

    def combine(self, utilities: Array, counted: Array) -> Array:
        """[trial]: the least of the `counted` utilities [trial, station], or 0 if none counts.

        A station's utility is the least rate/profile among its terminals.
        """
        worst = np.where(counted, utilities, np.inf).min(1)
        return np.where(counted.any(1), worst, 0)

    def judge(self) -> Judge:
        return MaxMinJudge(self.problem.profile)


class MaxMinJudge(Judge):
    """It seeks a point from which no move raises the least rate/profile."""

    def __init__(self, profile: Array) -> None:
        self.profile = profile

    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """The relative length of a projected step that raises the least rate/profile.

        The result is [1], relative to a step as long as the norm of the budgets. `rate_slopes`
        gives two parts whose difference is the gradient of Σ weights·rate in all covariances.
        """
        assert isinstance(local, MimoLocal)
        counted = local.limits.served & alive[:, None]
        if not counted.any():
            return np.zeros(1)
        gradients = []
        for station, terminal in np.argwhere(counted):
            weights = np.zeros(counted.shape)
            weights[station, terminal] = 1 / self.profile[station, terminal]
            own_slope, cost = rate_slopes(local, reading, weights, alive)
            gradients.append((own_slope - cost) * alive[:, None, None, None])
        slacks = (reading.rate / self.profile)[counted]
        radius = float(np.linalg.norm(local.limits.budget))
        residual = constrained_residual(
            reading.x, local.project, None, slacks, np.array(gradients), radius
        )
        return np.array([residual])

    def attainable_gain(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[1]: the relative rise of the least rate/profile that a local search finds from here.

        Only the terminals of the stations marked in `alive` count. It is 0 if there are none.
        """
        assert isinstance(local, MimoLocal)
        counted = local.limits.served & alive[:, None]
        if not counted.any():
            return np.zeros(1)
        smoothed_gain = least_rate(reading.rate, self.profile, counted)
        precoders = partial(Precoders, local.limits)
        return np.array([attainable_gain(local, reading.x, alive, precoders, smoothed_gain)])


def least_rate(rates: Array, profile: Array, counted: Array) -> SmoothedGain:
    """A soft minimum of log(rate/profile), measured from the minimum at the present `rates`.

    All arguments are [station, terminal], and only the terminals marked in `counted` matter.

    It returns a function of other rates and a sharpness. That gives the soft minimum, its gradient
    in the rates, and the relative rise of the true minimum.
    """
    at_start = max(float((rates / profile)[counted].min()), 1e-100)

    def smoothed_gain(rates: Array, sharpness: float) -> tuple[float, Array, float]:
        rates = np.maximum(rates, 1e-100)
        logs = np.where(counted, np.log(rates / profile / at_start), np.inf)
        weights = np.exp(-sharpness * (logs - logs.min()))
        soft_minimum = logs.min() - np.log(weights.sum()) / sharpness
        return float(soft_minimum), weights / weights.sum() / rates, float(np.expm1(logs.min()))

    return smoothed_gain


class Precoders(Amplitudes):
    """Covariances as V Vᴴ, scaled into their limits, where the precoder V is `scale` times z."""

    def __init__(self, limits: CovarianceLimits, x: Array, slopes: Array, per_watt: Array) -> None:
        """Scale each direction by its typical amplitude, and find the z that gives about x.

        z is the flat real vector that the search moves. `slopes`, shaped like x, plus `per_watt`
        [station] times I estimates the curvature in the precoders.
        """
        self.limits = limits
        self.budget = np.maximum(limits.budget, 1e-100)
        # The typical power along an eigenvector is one over the curvature, up to the budget.
        values, vectors = np.linalg.eigh(slopes)
        typical = 1 / (values.clip(0) + per_watt[:, None, None])
        typical = np.minimum(typical, self.budget[:, None, None])
        self.scale = FIRST_STEP * from_spectrum(typical**0.5 * limits.served[:, :, None], vectors)
        for row, shaped in limits.extra_sets():
            self.scale[row] = shaped.allowed @ adjoint(shaped.allowed) @ self.scale[row]

        identity = np.eye(x.shape[-1])
        seed = SEED_POWER * dot(x, slopes + per_row(per_watt, x) * identity).min()
        whitened = sandwich(from_spectrum(typical**-0.5, vectors), x)
        start = square_root(whitened + min(seed, SEED_POWER) * identity) / FIRST_STEP
        self.start = start.ravel().view(float)

    def strategy(self, z: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        """V Vᴴ, divided by the factor by which it exceeds the station's limits.

        The second result is a function that turns a gradient in these covariances into one in z.
        """
        precoder = self.scale @ z.view(complex).reshape(self.scale.shape)
        unlimited = precoder @ adjoint(precoder)
        loads = total_power(unlimited) / self.budget
        excess, slope = soft_excess(loads[:, None], sharpness)
        identity = np.eye(precoder.shape[-1], dtype=complex)
        excess_gradient = (slope / self.budget[:, None])[:, :, None, None] * identity
        for row, shaped in self.limits.extra_sets():
            radiated = unlimited[row].sum(0)
            excess[row], excess_gradient[row] = _shaped_excess(shaped, radiated, sharpness)
        x = unlimited / per_row(excess, unlimited)

        def pull_back(gradient: Array) -> Array:
            net = (gradient - per_row(dot(gradient, x), x) * excess_gradient) / per_row(excess, x)
            return np.asarray(2 * adjoint(self.scale) @ net @ precoder).ravel().view(float)

        return x, pull_back


def _shaped_excess(shaped: ShapedSet, total: Array, sharpness: float) -> tuple[Array, Array]:
    """`soft_excess` over all limits of a station that radiates `total`, and its gradient [tx, tx].

    A peak limit counts as one linear limit along each of its present eigenvectors.

    Each G in `shaped.averages` stands for tr(Gᴴ Q G) ≤ 1, and each F in `shaped.peaks` for λ_max(Fᴴ
    Q F) ≤ 1, where Q is `total` [tx, tx].
    """
    factors = list(shaped.averages)
    for peak in shaped.peaks:
        axes = peak @ np.linalg.eigh(sandwich(adjoint(peak), total))[1]
        factors += list(axes.T[:, :, None])
    weights = np.array([factor @ adjoint(factor) for factor in factors])
    excess, slopes = soft_excess(np.einsum("lab,ba->l", weights, total).real, sharpness)
    return excess, np.tensordot(slopes, weights, 1)
