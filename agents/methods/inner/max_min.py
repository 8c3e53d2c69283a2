"""The rate profile (6) on the broadcast channel: maximise the least of rate/share.

Each terminal owns one constraint, and quotes R⁻¹ − (R + H Q Hᴴ)⁻¹ at the iterate. Its approximate
rate is linear in what it receives, so it can evaluate that from its own measurement of a trial.
"""

from typing import Any, ClassVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, adjoint, inner, pack_hermitian
from ...problems.mimo.problem import BroadcastProblem, MimoLocal
from ...problems.radio import require_plain_limits
from ...protocol import COMMON, Method, Problem, Shared, State
from ..mimo_wmmse import precoders, square_root
from ..settings import MethodSettings
from . import dual, metric, probe
from .loop import CURVATURE, SLACK, STEP, InnerApproximation, Reports
from .metric import by_terminal
from .residual import constrained_residual

MEMORY = 0.3  # a terminal's usual multiplier falls to no less than this share in an outer round
USUAL = f"{COMMON}usual_multipliers"


def rate_unit(slacks: Array) -> float:
    """The least rate, up to 1 nat. Rates are exact to about 1e-15 nats, which sets the floor."""
    return max(float(slacks[slacks > 0].min(initial=1)), 1e-5)


def max_min_residual(problem: Any, local: MimoLocal, state: State, alive: Array) -> float:
    used = local.limits.served & alive[:, None]
    if not used.any():
        return 0.0
    gradients = []
    for station, terminal in np.argwhere(used):
        weights = np.zeros(used.shape)
        weights[station, terminal] = 1 / problem.shares[station, terminal]
        gradient, cost = problem.gradients(local.reweighted(weights), state, alive)
        gradients.append((gradient - cost) * alive[:, None, None, None])
    slacks, radius = (
        (state["rate"] / problem.shares)[used],
        float(np.linalg.norm(local.limits.budget)),
    )
    return constrained_residual(
        state["x"], local.project, None, slacks, np.array(gradients), radius
    )


def max_min_gain(problem: Problem, local: MimoLocal, state: State, alive: Array) -> float:
    used = local.limits.served & alive[:, None]
    if not used.any():
        return 0.0
    assert local.shares is not None
    aim = probe.least_rate(state["rate"], local.shares, used)
    return probe.attainable_gain(problem, local, state, alive, probe.Precoders, aim)


class RateProfile(InnerApproximation[MimoLocal]):
    """What the approximations of the rates have in common."""

    max_min = True

    def __init__(self, settings: MethodSettings, problem: BroadcastProblem) -> None:
        super().__init__(settings, problem)
        assert problem.shares is not None
        self.slots, self.profile = problem.served, problem.shares

    @classmethod
    def variant(cls, settings: MethodSettings) -> type[Method[Any]]:
        if cls is not RateProfile:
            return cls
        if settings.approximation == 2:
            return Tangents
        from .admm import Admm
        from .central import Central

        return Central if settings.central else Admm

    def units(self, state: State) -> tuple[float, float]:
        unit = rate_unit(state[SLACK])
        return unit, unit

    def true_slack(self, local: MimoLocal, state: State) -> Array:
        return np.asarray(state["rate"] / local.shares)

    def anchor(self, local: MimoLocal, state: State) -> State:
        lost = (state["floor_inverse"] - state["total_inverse"]) * local.limits.served[
            :, :, None, None
        ]
        kept = ("floor", "total", "floor_inverse", "total_inverse", "rate")
        return {name: state[name] for name in kept} | {"lost": lost, "prices": pack_hermitian(lost)}

    def tangent(self, state: State) -> Array:
        """Each rate's first-order change from the iterate to what is on the air."""
        total, floor = (state[name] - state[f"anchor.{name}"] for name in ("total", "floor"))
        gained = by_terminal(state["anchor.total_inverse"], total)
        return np.asarray(gained - by_terminal(state["anchor.floor_inverse"], floor))

    def charges(
        self, local: MimoLocal, state: State, prices: Prices, weights: Array
    ) -> tuple[Array, Array]:
        """Σ weight·Hᴴ·price·H over all terminals, and each own terminal's part of that."""
        own = weights[local.nodes][:, :, None, None] * local.through_direct(state["anchor.lost"])
        return local.foreign_cost(prices.weighted(weights)) + own.sum(1, keepdims=True), own

    def residual(self, problem: Any, local: MimoLocal, state: State, alive: Array) -> float:
        return max_min_residual(problem, local, state, alive)

    def attainable_gain(self, problem: Problem, local: Any, state: State, alive: Array) -> float:
        return max_min_gain(problem, local, state, alive)


class InMetric(RateProfile):
    """Stations step in the metric of `metric.py`, which they renew at each iterate."""

    def start(self, local: MimoLocal, x: Array) -> State:
        return super().start(local, x) | metric.unmeasured(x)

    def confer(self, local: MimoLocal, state: State, shared: Shared, able: Array) -> None:
        if "metric.due" in state:
            super().confer(local, state, shared, able)
        else:  # a checkpoint from a release with Euclidean steps: its inner loop starts again
            kept = {name: state[name] for name in ("outer", STEP)}
            state.update(self.start(local, state["point"]) | kept)

    def _accept(self, state: State, reports: Reports) -> None:
        super()._accept(state, reports)
        state["metric.due"] = np.ones(len(state["point"]), bool)


class Tangents(InMetric):
    """Approximation 2: each rate's tangent, less a curvature times its own covariance's bending.

    A rate is convex in the interference, so the other covariances need no curvature. A proximal
    term, in proportion to each terminal's usual multiplier, keeps the dual function smooth.
    """

    defaults: ClassVar[dict[str, Any]] = InnerApproximation.defaults | {"approximation": 2}
    first_curvature = 0.5  # that of log(signal)
    FLATTEST, STEEPEST, PROXIMAL = 0.05, 1e12, 0.2

    def start(self, local: MimoLocal, x: Array) -> State:
        return super().start(local, x) | {USUAL: np.zeros(self.slots.shape)}

    def least_curvature(self) -> float:
        return self.FLATTEST

    def reach(self, moves: Array) -> float:
        """Each terminal's reported slack already has its curvature."""
        return 0.0

    def _accept(self, state: State, reports: Reports) -> None:
        super()._accept(state, reports)
        multipliers = state[dual.MULTIPLIERS].reshape(self.slots.shape)
        state[USUAL] = np.maximum(multipliers, MEMORY * state[USUAL]).clip(1e-12)

    def _doubled(self, state: State, reports: Reports, too_flat: Array) -> Array:
        """Once each, and where that is enough, only for terminals that fell below the level."""
        harmed = too_flat & (reports.true < reports.approximate[reports.used].min())
        doubled = state[CURVATURE] * np.where(harmed if harmed.any() else too_flat, 2, 1)
        return np.asarray(np.minimum(doubled, self.STEEPEST))

    def _own(self, local: MimoLocal, common: Array) -> Array:
        """The batch's rows of a value for each constraint, for each nat of its rate."""
        return np.asarray(common.reshape(self.slots.shape)[local.nodes] / local.shares)

    def approximation(self, local: MimoLocal, state: State) -> tuple[Array, Array, Array]:
        bent = metric.bending(state, state["aired"] - state["point"])
        slack = (state["anchor.rate"] + self.tangent(state)) / local.shares
        proximal = self.PROXIMAL * self._own(local, state[USUAL]) * bent
        return -proximal.sum(1), bent.sum(1), slack - self._own(local, state[CURVATURE]) * bent

    def answer(self, local: MimoLocal, state: State, prices: Prices, multipliers: Array) -> Array:
        heard = local.through_direct(state["anchor.total_inverse"])
        usual, weights = self._own(local, state[USUAL]), self._own(local, multipliers)
        if state["metric.due"].any():
            total, own = self.charges(local, state, prices, state[USUAL] / self.profile)
            metric.measure(state, heard, total - own, usual)
        total, own = self.charges(local, state, prices, multipliers / self.profile)
        gradient = weights[:, :, None, None] * heard + own - total
        curvature = self._own(local, multipliers.ravel() * state[CURVATURE]) + self.PROXIMAL * usual
        return metric.step(state, local.limits, state["point"], gradient, curvature)


class MaxMinWmmse(RateProfile):
    """Razaviyayn, Hong and Luo: WMMSE's bounds on the rates, which are quadratic in the
    precoders.
    """

    defaults: ClassVar[dict[str, Any]] = InnerApproximation.defaults | {"decay": 0.0}

    def __init__(self, settings: MethodSettings, problem: BroadcastProblem) -> None:
        super().__init__(settings, problem)
        require_plain_limits(settings.name, problem)
        self.power = float(problem.data.limits.budget.max())

    def _accept(self, state: State, reports: Reports) -> None:
        """The bounds are exact. A slight curvature only keeps the dual function smooth."""
        super()._accept(state, reports)
        slight = min(1e-3, rate_unit(state[SLACK]) / 10) / self.power
        state[CURVATURE] = np.full(self.slots.size, slight)

    def point_of(self, x: Array) -> Array:
        return square_root(x)

    def strategy_of(self, point: Array) -> Array:
        return np.asarray(point @ adjoint(point))

    def _reward(self, local: MimoLocal, state: State) -> Array:
        return np.asarray(local.through_direct(state["anchor.floor_inverse"]) @ state["point"])

    def approximation(self, local: MimoLocal, state: State) -> tuple[Array, Array, Array]:
        move = state["aired"] - state["point"]
        change = 2 * by_terminal(self._reward(local, state), move)
        change -= by_terminal(state["anchor.lost"], state["total"] - state["anchor.total"])
        return (
            np.zeros(len(move)),
            inner(move, move),
            (state["anchor.rate"] + change) / local.shares,
        )

    def answer(self, local: MimoLocal, state: State, prices: Prices, multipliers: Array) -> Array:
        weights, curvature = multipliers / self.profile, multipliers.ravel() @ state[CURVATURE]
        penalty = self.charges(local, state, prices, weights)[0] + curvature * np.eye(
            local.limits.antennas
        )
        reward = weights[local.nodes][:, :, None, None] * self._reward(local, state)
        return precoders(penalty, reward + curvature * state["point"], local.limits.budget, state)
