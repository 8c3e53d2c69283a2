"""The SISO best response: water-filling with a price on each carrier.

    argmax  weight·θ(Σ log(1 + gain·p)) − cost·p − τ/2·‖p − centre‖²

This is (35) of Scutari et al., "Decomposition by Partial Linearization", in a form that keeps its
digits as τ → 0.

`limits` has each user's `budget` [batch], and its `cap` [batch, carrier], which is the mask or the
budget if that is lower. `limits.masked` says whether there is a mask at all.
"""

from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.kernel_loading import kernel_pays
from ....core.reductions import row_maxima, row_sums
from ...solvers.interior import Objective
from ...solvers.roots import decreasing_root
from ..utilities import Utility
from .limits import PowerLimits

TINY = 1e-150  # Its square and its reciprocal's square are still doubles.
NO_GAIN = 1e-200  # It stands in for a gain of 0: no water level, up to 1/TINY, reaches 1/NO_GAIN.
FEWEST_FOR_KERNEL = 256  # Fewer users than this never go to the compiled kernel.
SAVED_SECONDS = 3e-8  # It saves about this on each user and carrier.


class Subproblem(NamedTuple):
    """The terms of the formula above, for a batch of users that are solved together.

    Attributes:
        gain: [batch, carrier]. The direct gain over the noise plus interference.
        cost: [batch, carrier], of either sign.
        weights: [batch].
        utility: The function θ.
        marginal: [batch]. It is weights·θ′ at the present rate.
        tau: [batch]. The proximal weight.
        centre: [batch, carrier]. The present powers.
    """

    gain: Array
    cost: Array
    weights: Array
    utility: Utility
    marginal: Array
    tau: Array
    centre: Array


def _proximal_power(weight: Array, gain: Array, drive: Array, tau: Array) -> Array:
    """The larger root of weight·gain/(1 + gain·p) + drive = τ·p.

    That is the best power [batch, carrier] before it is clipped at 0. `drive` is τ·centre less the
    cost and the budget's multiplier. `weight` and `tau` are [batch, 1].
    """
    middle = tau - drive * gain
    root = np.sqrt((drive * gain + tau) ** 2 + 4 * weight * tau * gain**2)
    stable = 2 * (weight * gain + drive) / np.maximum(middle + root, TINY)
    return np.asarray(
        np.where(middle > 0, stable, (root - middle) / np.maximum(2 * tau * gain, TINY))
    )


def water_fill(
    task: Subproblem, limits: PowerLimits, warm: Array, accuracy: Array
) -> tuple[Array, Array, Array]:
    """The powers under budget and mask, a warm start for next time, and the iterations taken.

    It searches for the budget's multiplier, from the guess `warm` [batch] unless that is 0.
    `accuracy` [batch] is a share of the budget. All powers fall as the multiplier rises, so a
    budget missed by ε puts them within ε of exact.

    The powers are [batch, carrier], and the other two results are [batch]. Under a nonlinear θ,
    `matching_weight` finds the linear weight on the rate that gives the same response.
    """
    gain = task.gain
    budget = limits.budget
    cap = limits.cap
    proximal = bool(task.tau.any())
    tau = task.tau[:, None]
    cost = task.cost - tau * task.centre if proximal else task.cost
    has_negative_cost = not proximal and cost.min() < 0
    tolerance = np.maximum(accuracy / 2, 1e-12) * budget
    is_plain = task.utility.linear and not (proximal or limits.masked or has_negative_cost)
    if is_plain and len(gain) >= FEWEST_FOR_KERNEL and kernel_pays(gain.size * SAVED_SECONDS):
        from .compiled_water_filling import water_fill_each

        by_user = np.array([task.marginal, budget, warm, tolerance])
        power, multiplier, iterations = water_fill_each(
            np.ascontiguousarray(gain), np.ascontiguousarray(cost), by_user, TINY, NO_GAIN
        )
        return limits.within_budget(power), multiplier, iterations

    # A negative cost raises the least multiplier, except where a mask bounds the power anyway.
    shift = np.zeros(len(gain))
    if has_negative_cost and not limits.masked:
        shift = np.maximum(-cost.min(1), 0)
        cost = cost + shift[:, None]
    inverse_gain = 1 / np.maximum(gain, NO_GAIN)
    power = gain  # Each call to `excess` replaces this, and the last one is at the root.
    weight = task.marginal

    def allocate(weight: Array, price: Array) -> Array:
        """The powers for a linear `weight` on the rate, at a `price` of cost plus multiplier."""
        if proximal:
            raw = _proximal_power(weight[:, None], gain, -price, tau)
        else:
            raw = weight[:, None] / np.maximum(price, TINY) - inverse_gain
            if limits.masked:
                raw = np.where(price < 0, cap, raw)
        raw = np.maximum(raw, 0, out=raw)
        return np.asarray(np.minimum(raw, cap, out=raw) if limits.masked else raw)

    def excess(multiplier: Array) -> tuple[Array, Array]:
        """The power over the budget at this multiplier, and a slope for Newton's method."""
        nonlocal power, weight
        price = cost + multiplier[:, None]
        if not task.utility.linear:
            weight = task.utility.matching_weight(
                task.weights, lambda w: row_sums(np.log1p(gain * allocate(w, price))), task.marginal
            )
        power = allocate(weight, price)
        free = (power > 0) & (power < cap) if limits.masked else power > 0
        over = row_sums(power) - budget
        level = (power + inverse_gain) * free
        if proximal:
            return over, -(free / (weight[:, None] / (power + inverse_gain) ** 2 + tau)).sum(1)
        # This is Newton's method on 1/(total water), which is exact while the costs are equal.
        water = row_sums(level)
        slope = -np.vecdot(level, level) / weight
        return over, slope * np.maximum(1 - over / water, 1e-3)

    scale = task.marginal / np.maximum(budget, TINY)  # A typical multiplier is about this large.
    worth = task.marginal[:, None] * gain  # This is the slope of the utility at zero power.
    low = 1e-14 * np.minimum(scale, row_maxima(worth)) + TINY
    high = np.maximum(row_maxima(worth - cost), low)
    if np.count_nonzero(warm) < len(warm):
        warm = np.where(warm > 0, warm, np.minimum(high, scale * gain.shape[1]) / 2)
    if not task.utility.linear:
        high = np.full(len(gain), np.inf)
    secant = not task.utility.linear
    multiplier, iterations = decreasing_root(excess, low, high, warm, tolerance, secant)
    if has_negative_cost:
        _spend_on_dead_carriers(power, task, limits, multiplier - low + shift)
    return limits.within_budget(power), multiplier, iterations


def _spend_on_dead_carriers(
    power: Array, task: Subproblem, limits: PowerLimits, multiplier: Array
) -> None:
    """A carrier with no gain and a negative cost is all or nothing: it takes what is left over.

    It changes `power` in place, on such carriers whose cost cancels the budget's `multiplier`
    [batch].
    """
    breaks_even = np.abs(task.cost + multiplier[:, None]) <= 1e-12 * np.abs(task.cost)
    tied = breaks_even & (task.gain == 0) & (task.cost < 0)
    if tied.any():
        power[tied] = 0
        room = limits.cap * tied
        left = np.maximum(limits.budget - power.sum(1), 0)
        power += np.clip(left[:, None] - (np.cumsum(room, 1) - room), 0, room)


def single_carrier(task: Subproblem, limits: PowerLimits) -> Array:
    """The powers for one carrier, a linear utility and τ = 0, where the budget is just a cap."""
    power = task.weights[:, None] / np.maximum(task.cost, TINY)
    power -= 1 / np.maximum(task.gain, NO_GAIN)
    power[task.cost < 0] = np.inf
    return np.asarray(np.minimum(np.maximum(power, 0, out=power), limits.cap, out=power))


def objective(task: Subproblem, row: int) -> Objective:
    """One user's objective, for the interior-point method."""
    gain = task.gain[row]
    cost = task.cost[row]
    tau = task.tau[row]
    centre = task.centre[row]
    weight = task.weights[row]
    theta = task.utility

    def evaluate(power: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian at the powers [carrier]."""
        rate = np.log1p(gain * power).sum(keepdims=True)
        slope = gain / (1 + gain * power)
        change = power - centre
        marginal = weight * theta.derivative(rate)[0]
        value = weight * theta.value(rate)[0] - cost @ power - tau / 2 * (change @ change)
        hessian = weight * theta.curvature(rate)[0] * np.outer(slope, slope)
        hessian -= np.diag(marginal * slope**2 + tau)
        return float(value), marginal * slope - cost - tau * change, hessian

    return evaluate
