"""The rate profile (6) on the broadcast channel: maximise the least of rate/profile.

Each terminal owns one constraint, and quotes R⁻¹ − (R + H Q Hᴴ)⁻¹ at the iterate. Its approximate
rate is linear in what it receives, so it can evaluate that from its own measurement of a trial.
"""

from typing import Literal, TypeVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, adjoint, dot, pack_hermitian, square_root
from ....core.registry import Derived
from ....core.state import Stored, stored
from ...problems.base import Problem
from ...problems.broadcast.rate_profile import RateProfileProblem
from ...problems.mimo.users import MimoLocal, MimoReading
from ...problems.radio.problem import require_plain_limits
from ...protocol import Can
from ..base import Setup
from ..mimo_wmmse import precoders
from .base import InnerApproximation
from .metric import Metric, by_terminal
from .primal import Decomposed, Uses
from .proximal import ProximalWeights
from .state import Anchor, LoopState, Reports

MEMORY = 0.3  # a terminal's usual multiplier falls to no less than this share in an outer round


def rate_unit(slacks: Array) -> float:
    """The least rate, up to 1 nat. Rates are exact to about 1e-15 nats, which sets the floor."""
    return max(float(slacks[slacks > 0].min(initial=1)), 1e-5)


def own_profile(users: MimoLocal) -> Array:
    assert users.profile is not None
    return users.profile


class RateAnchor(Anchor):
    rate: Array = stored("rate")
    interference: Array = stored("floor")
    total: Array = stored("total")
    interference_inverse: Array = stored("floor_inverse")
    total_inverse: Array = stored("total_inverse")
    lost: Array = stored("lost")  # the prices, as matrices

    def tangent(self, reading: MimoReading) -> Array:
        """Each rate's first-order change from the iterate to what is on the air."""
        gained = by_terminal(self.total_inverse, reading.total - self.total)
        return np.asarray(
            gained
            - by_terminal(self.interference_inverse, reading.interference - self.interference)
        )


class RateState(LoopState):
    anchor: RateAnchor = stored("anchor.", default=None)


class MetricState(RateState):
    metric: Metric = stored("metric.")


class TangentState(MetricState):
    usual: Array = stored("common.usual_multipliers", common=True)  # [station, terminal]


RateT = TypeVar("RateT", bound=RateState)
MetricT = TypeVar("MetricT", bound=MetricState)


class RateApproximation(InnerApproximation[MimoLocal, MimoReading, RateT]):
    """What the approximations of the rates have in common."""

    needs = Can.RATE_PROFILE
    max_min = True
    profile: Derived[Array]  # every station's: it turns multipliers into weights on prices

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        assert isinstance(problem, RateProfileProblem)
        self.owned, self.profile = problem.served, problem.profile

    def units(self, state: RateT) -> tuple[float, float]:
        unit = rate_unit(state.slack)
        return unit, unit

    def true_slack(self, users: MimoLocal, reading: MimoReading) -> Array:
        return np.asarray(reading.rate / own_profile(users))

    def anchor(self, users: MimoLocal, reading: MimoReading, state: RateT) -> RateAnchor:
        served = users.limits.served[:, :, None, None]
        lost = (reading.interference_inverse - reading.total_inverse) * served
        return RateAnchor(
            prices=pack_hermitian(lost),
            rate=reading.rate,
            interference=reading.interference,
            total=reading.total,
            interference_inverse=reading.interference_inverse,
            total_inverse=reading.total_inverse,
            lost=lost,
        )

    def charges(
        self, users: MimoLocal, state: RateState, prices: Prices, weights: Array
    ) -> tuple[Array, Array]:
        """Σ weight·Hᴴ·price·H over all terminals, and each own terminal's part of that."""
        own = weights[users.nodes][:, :, None, None] * users.through_direct(state.anchor.lost)
        return users.foreign_cost(prices.weighted(weights)) + own.sum(1, keepdims=True), own


class InMetric(RateApproximation[MetricT], ProximalWeights):
    """Stations step in the metric of `metric.py`, which they renew at each iterate."""

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        self.fit_weights(int(self.owned.sum()))

    def in_metric(self, x: Array) -> MetricState:
        return MetricState(**vars(self.looping(x, x)), metric=Metric.unmeasured(x))

    def upgraded(self, users: MimoLocal, saved: Stored, fresh: MetricT) -> MetricT:
        """In a checkpoint from a release with Euclidean steps, the inner loop starts again."""
        if "metric.due" in saved:
            return super().upgraded(users, saved, fresh)
        fresh.outer_rounds, fresh.step = saved["outer"], float(saved["common.step"])
        fresh.aired = saved["aired"]
        fresh.solver.take_what_there_is(saved)
        fresh.alive = ~fresh.alive  # so `confer` drops the reports on hand, and airs the iterate
        return fresh

    def _begin_inner_loop(self, users: MimoLocal, state: MetricT, reports: Reports) -> None:
        super()._begin_inner_loop(users, state, reports)
        state.metric.due = np.ones(len(state.x), bool)


class Tangents(InMetric[TangentState], Decomposed[MimoLocal, MimoReading, TangentState]):
    """Approximation 2: each rate's tangent, less a curvature times its own covariance's bending.

    A rate is convex in the interference, so the other covariances need no curvature. A proximal
    term, in proportion to each terminal's usual multiplier, keeps the dual function smooth.
    """

    approximation: Literal[1, 2] = 2
    first_curvature = 0.5  # that of log(signal)
    FLATTEST, STEEPEST, PROXIMAL = 0.05, 1e12, 0.2

    def start(self, users: MimoLocal, x: Array) -> TangentState:
        return TangentState(**vars(self.in_metric(x)), usual=np.zeros(self.owned.shape))

    def least_curvature(self) -> float:
        return self.FLATTEST

    def reach(self, moves: Array) -> float:
        """Each terminal's reported slack already has its curvature."""
        return 0.0

    def _begin_inner_loop(self, users: MimoLocal, state: TangentState, reports: Reports) -> None:
        super()._begin_inner_loop(users, state, reports)
        multipliers = self.multipliers(state)
        state.usual = np.maximum(multipliers, MEMORY * state.usual).clip(1e-12)

    def _doubled(self, curvature: Array, reports: Reports, too_flat: Array) -> Array:
        """Once each, and where that is enough, only for terminals that fell below the level."""
        harmed = too_flat & (reports.true < reports.approximate[reports.used].min())
        doubled = curvature * np.where(harmed if harmed.any() else too_flat, 2, 1)
        return np.asarray(np.minimum(doubled, self.STEEPEST))

    def _own(self, users: MimoLocal, common: Array) -> Array:
        """The batch's rows of a value for each constraint, for each nat of its rate."""
        return np.asarray(common.reshape(self.owned.shape)[users.nodes] / own_profile(users))

    def _gain(self, users: MimoLocal, state: TangentState, move: Array) -> tuple[Array, Array]:
        """Minus each station's proximal terms, and each terminal's bending."""
        bent = state.metric.bending(move)
        proximal = self.PROXIMAL * self._own(users, state.usual) * bent
        return -proximal.sum(1) - self.move_weight * dot(move, move), bent

    def assess(
        self, users: MimoLocal, reading: MimoReading, state: TangentState
    ) -> tuple[Array, Array, Array]:
        gain, bent = self._gain(users, state, state.aired - state.point)
        slack = (state.anchor.rate + state.anchor.tangent(reading)) / own_profile(users)
        return gain, bent.sum(1), slack - self._own(users, state.curvature) * bent

    def answer(
        self, users: MimoLocal, reading: MimoReading, state: TangentState, prices: Prices
    ) -> Array:
        multipliers = self.multipliers(state)
        heard = users.through_direct(state.anchor.total_inverse)
        usual, weights = self._own(users, state.usual), self._own(users, multipliers)
        if state.metric.due.any():
            total, own = self.charges(users, state, prices, state.usual / self.profile)
            state.metric.measure(state.point, state.solver, heard, total - own, usual)
        total, own = self.charges(users, state, prices, multipliers / self.profile)
        gradient = weights[:, :, None, None] * heard + own - total
        curvature = self._own(users, multipliers.ravel() * state.curvature) + self.PROXIMAL * usual
        return state.metric.step(
            users.limits, state.solver, state.point, gradient, curvature, self.move_weight
        )

    def uses(
        self, user: MimoLocal, reading: MimoReading, state: TangentState, prices: Prices
    ) -> Uses[TangentState]:
        (station,), terminals = user.nodes, np.arange(self.owned.shape[1])
        each = np.eye(self.owned.size).reshape(-1, *self.owned.shape)
        # What each covariance takes from each rate: [constraint, terminal, tx, tx].
        harms = np.array([user.channel.gather(prices.weighted(one)) for one in each])
        harms = np.repeat(harms, len(terminals), 1)
        own = station * len(terminals) + terminals
        harms[own] = user.through_direct(state.anchor.lost)[0, :, None]
        harms[own, terminals] = -user.through_direct(state.anchor.total_inverse)[0]
        harms = harms.reshape(len(each), -1).conj()

        def of(tried: TangentState) -> tuple[float, Array]:
            gain, bent = self._gain(user, tried, move := tried.trial - state.point)
            nats = (harms @ move.ravel()).real
            nats[own] += state.curvature[own] * bent[0]
            return float(gain[0]), nats / self.profile.ravel()

        return of


class MaxMinWmmse(RateApproximation[RateState]):
    """Razaviyayn, Hong and Luo: WMMSE's bounds on the rates, quadratic in the precoders."""

    decay: float = 0.0
    largest_budget: Derived[float]

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        require_plain_limits(setup.name, problem)
        assert isinstance(problem, RateProfileProblem)
        self.largest_budget = float(problem.data.limits.budget.max())

    def start(self, users: MimoLocal, x: Array) -> RateState:
        return RateState(**vars(self.looping(x, square_root(x))))

    def _begin_inner_loop(self, users: MimoLocal, state: RateState, reports: Reports) -> None:
        """The bounds are exact. A slight curvature only keeps the dual function smooth."""
        super()._begin_inner_loop(users, state, reports)
        slight = min(1e-3, rate_unit(state.slack) / 10) / self.largest_budget
        state.curvature = np.full(self.owned.size, slight)

    def strategy_of(self, point: Array) -> Array:
        return np.asarray(point @ adjoint(point))

    def _reward(self, users: MimoLocal, state: RateState) -> Array:
        return np.asarray(users.through_direct(state.anchor.interference_inverse) @ state.point)

    def assess(
        self, users: MimoLocal, reading: MimoReading, state: RateState
    ) -> tuple[Array, Array, Array]:
        move = state.aired - state.point
        change = 2 * by_terminal(self._reward(users, state), move)
        change -= by_terminal(state.anchor.lost, reading.total - state.anchor.total)
        slack = (state.anchor.rate + change) / own_profile(users)
        return np.zeros(len(move)), dot(move, move), slack

    def answer(
        self, users: MimoLocal, reading: MimoReading, state: RateState, prices: Prices
    ) -> Array:
        multipliers = self.multipliers(state)
        weights, curvature = multipliers / self.profile, multipliers.ravel() @ state.curvature
        proximal = curvature * np.eye(users.limits.antennas)
        penalty = self.charges(users, state, prices, weights)[0] + proximal
        reward = weights[users.nodes][:, :, None, None] * self._reward(users, state)
        return precoders(
            penalty, reward + curvature * state.point, users.limits.budget, state.solver
        )
