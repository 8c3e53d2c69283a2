"""What the methods for the rate profile share. They maximise the least of rate/profile.

This is problem (6), on the MIMO broadcast channel, of Scutari, Facchinei, Lampariello and Song,
"Parallel and Distributed Methods for Nonconvex Optimization". The least ratio is called the level.

The users are the stations, and a batch is those that one process simulates. Their strategies are
covariances Q, [batch, terminal, tx, tx]. Each terminal owns one constraint, whose slack is its
rate/profile. With R its noise plus interference, it sends the price R⁻¹ − (R + H Q Hᴴ)⁻¹ at the
iterate. Its approximate rate depends on other stations only through what it receives, so it can
evaluate that from its own measurement of a trial.

A terminal's profile is its share of the rates, which are in nats. A trial is a candidate solution
of the convex subproblem around the iterate. The anchor is what was measured at the iterate, and to
be on the air is to be transmitted.
"""

from typing import Annotated, TypeAlias, TypeVar

import numpy as np
from annotated_types import Interval

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, pack_hermitian
from ....core.registry import Derived, Part
from ....core.state import Stored, stored
from ...problems.base import Problem
from ...problems.broadcast.rate_profile import RateProfileProblem
from ...problems.mimo.users import MimoLocal, MimoReading
from ...protocol import Can
from ..base import Setup
from .base import InnerApproximation
from .metric import Metric, terminal_dot
from .state import Anchor, LoopState, Reports

Weight: TypeAlias = Annotated[float, Interval(ge=0, le=1e100)]

# Rates are exact only to about 1e-15 nats, so thresholds relative to less would be rounding.
LEAST_RATE_UNIT = 1e-5


def rate_unit(slacks: Array) -> float:
    """The typical size of a rate: the least positive slack, but at most 1 nat."""
    return max(float(slacks[slacks > 0].min(initial=1)), LEAST_RATE_UNIT)


def own_profile(users: MimoLocal) -> Array:
    """[batch, terminal]: the rate that each terminal needs for each unit of the level."""
    assert users.profile is not None
    return users.profile


class ProximalWeights(Part):
    """The options of the proximal terms in the subproblem, which are 0 unless they are given.

    With R the paper's level, its objective is R − tau_r/2·(R − R⁰)² − tau_q·‖Q − Q⁰‖². For our
    level u, the same objective is u − level_weight/2·(u − u⁰)² − move_weight·‖Q − Q⁰‖².
    """

    tau_r: Weight | None = None
    tau_q: Weight | None = None
    level_weight: Derived[float]
    move_weight: Derived[float]

    def fit_weights(self, terminals: int) -> None:
        """The paper's profile adds up to 1 and ours has the mean 1, so its R is terminals·u."""
        self.level_weight = (self.tau_r or 0.0) * terminals
        self.move_weight = (self.tau_q or 0.0) / terminals


class RateAnchor(Anchor):
    """What each terminal measured at the iterate. Matrices are [batch, terminal, rx, rx]."""

    rate: Array = stored("rate")
    interference: Array = stored("floor")  # This is R, which includes the noise.
    total: Array = stored("total")  # This is R + H Q Hᴴ.
    interference_inverse: Array = stored("floor_inverse")
    total_inverse: Array = stored("total_inverse")
    price_matrices: Array = stored("lost")  # These are `prices`, before they are packed.

    def tangent(self, reading: MimoReading) -> Array:
        """Each rate's first-order change from the iterate to what is on the air.

        It is [batch, terminal], in nats.
        """
        gained = terminal_dot(self.total_inverse, reading.total - self.total)
        lost = terminal_dot(self.interference_inverse, reading.interference - self.interference)
        return np.asarray(gained - lost)


class RateState(LoopState):
    """The loop's state, with the terminals' measurements as its anchor."""

    anchor: RateAnchor = stored("anchor.", default=None)


class MetricState(RateState):
    """The state of stations that measure their moves in a `Metric`."""

    metric: Metric = stored("metric.")


RateT = TypeVar("RateT", bound=RateState)
MetricT = TypeVar("MetricT", bound=MetricState)


class RateApproximation(InnerApproximation[MimoLocal, MimoReading, RateT]):
    """The slacks and the prices, which all approximations of the rates have in common.

    Attributes:
        profile: [station, terminal]. Everyone's profile turns multipliers into weights on prices.
    """

    needs = Can.RATE_PROFILE
    max_min = True
    profile: Derived[Array]

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Before the run, check the options and note which terminals have a constraint.

        The base class sets the steps, and refuses a varying problem. `owned` [station, terminal]
        marks the constraints that each station answers for. It is the problem's `served`, which is
        false where a small cell is padded. `setup.name` names the method in errors.
        """
        super().fit(problem, setup)
        assert isinstance(problem, RateProfileProblem)
        self.owned = problem.served
        self.profile = problem.profile

    def units(self, state: RateT) -> tuple[float, float]:
        """The typical size of a gain and of a slack. Both are that of the level."""
        unit = rate_unit(state.slack)
        return unit, unit

    def true_slack(self, users: MimoLocal, reading: MimoReading) -> Array:
        """[batch, terminal]: each terminal's measured rate over its profile."""
        return np.asarray(reading.rate / own_profile(users))

    def anchor(self, users: MimoLocal, reading: MimoReading, state: RateT) -> RateAnchor:
        """The rates, covariances and prices at the measured point, to approximate around it."""
        served = users.limits.served[:, :, None, None]
        price_matrices = (reading.interference_inverse - reading.total_inverse) * served
        return RateAnchor(
            prices=pack_hermitian(price_matrices),
            rate=reading.rate,
            interference=reading.interference,
            total=reading.total,
            interference_inverse=reading.interference_inverse,
            total_inverse=reading.total_inverse,
            price_matrices=price_matrices,
        )

    def interference_costs(
        self, users: MimoLocal, state: RateState, prices: Prices, weights: Array
    ) -> tuple[Array, Array]:
        """Σ weight·Hᴴ·price·H over all terminals, and each own terminal's term of that sum.

        `weights` is [station, terminal]. The results are [batch, 1, tx, tx] and
        [batch, terminal, tx, tx].
        """
        own_weights = weights[users.nodes][:, :, None, None]
        own_terms = own_weights * users.through_direct(state.anchor.price_matrices)
        other_cells = users.foreign_cost(prices.weighted(weights))
        return other_cells + own_terms.sum(1, keepdims=True), own_terms


class MetricApproximation(RateApproximation[MetricT], ProximalWeights):
    """Stations step in the metric of `metric.py`, which they renew at each iterate."""

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Before the run, also scale the proximal weights by the number of real terminals."""
        super().fit(problem, setup)
        self.fit_weights(int(self.owned.sum()))

    def first_metric_state(self, x: Array) -> MetricState:
        """The state at the start. A subclass's state takes its fields as `**vars(...)`."""
        return MetricState(**vars(self.first_state(x, x)), metric=Metric.unmeasured(x))

    def upgraded(self, users: MimoLocal, saved: Stored, fresh: MetricT) -> MetricT:
        """In a checkpoint from a release with Euclidean steps, the inner loop starts again.

        `saved` has the old checkpoint's arrays by name, and only a later release's has
        "metric.due". `fresh` is the state at the start, and is filled in and returned.
        """
        if "metric.due" in saved:
            return super().upgraded(users, saved, fresh)
        fresh.outer_rounds = saved["outer"]
        fresh.step = float(saved["common.step"])
        fresh.on_air = saved["aired"]
        fresh.solver.take_what_there_is(saved)
        # This makes `confer` drop the reports on hand, and transmit the iterate.
        fresh.alive = ~fresh.alive
        return fresh

    def _begin_inner_loop(self, users: MimoLocal, state: MetricT, reports: Reports) -> None:
        super()._begin_inner_loop(users, state, reports)
        state.metric.is_stale = np.ones(len(state.x), bool)
