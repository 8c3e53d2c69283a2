"""Approximation 2 of the rate profile, which is separable over the stations.

It follows Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed Methods for Nonconvex
Optimization". With Δ the move of a terminal's covariance from the iterate, its rate is replaced by

    rate⁰ + (the first-order change over all covariances) − curvature·bending(Δ),

where the bending is a squared length from `metric.py`. A rate is convex in the interference, so the
other covariances need no curvature. A station's trial, for multipliers λ on the rates, is

    argmax ⟨gradient of Σ λ·rate/profile, Δ⟩ − Σ (λ·curvature + 0.2·usual λ)/profile·bending(Δ).

The term with each terminal's usual multiplier is proximal, and keeps the dual function smooth.
`base.py` has the loop around the trials, and `rates.py` the problem and the shapes.

Rates are in nats, and a terminal's profile is its share of them. The level is the least
rate/profile. Each terminal has one constraint, and flat arrays over those go station by station.
`state.point` is the iterate, `state.anchor` what was measured there, and `state.on_air` what is
being transmitted. `through_direct(M)` is Hᴴ·M·H over a terminal's own channel.
"""

from typing import Literal

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, dot
from ....core.state import stored
from ...problems.mimo.users import MimoLocal, MimoReading
from .base import Assessment
from .primal import Decomposed, GainAndUses
from .rates import MetricApproximation, MetricState, own_profile
from .state import Reports

LEAST_CURVATURE = 0.05
MOST_CURVATURE = 1e12
PROXIMAL_WEIGHT = 0.2  # This is relative to a terminal's usual multiplier.
MEMORY = 0.3  # A terminal's usual multiplier falls to no less than this share in an outer round.


class TangentState(MetricState):
    """It adds a fading maximum of each terminal's multipliers, [station, terminal]."""

    usual_multipliers: Array = stored("common.usual_multipliers", common=True)


class Tangents(MetricApproximation[TangentState], Decomposed[MimoLocal, MimoReading, TangentState]):
    """Each rate is its tangent, less a curvature times the bending of its own covariance."""

    approximation: Literal[1, 2] = 2
    first_curvature = 0.5  # This is the curvature of log(signal).

    def start(self, users: MimoLocal, x: Array) -> TangentState:
        state = self.first_metric_state(x)
        return TangentState(**vars(state), usual_multipliers=np.zeros(self.owned.shape))

    def least_curvature(self) -> float:
        return LEAST_CURVATURE

    def squared_moves(self, moves: Array) -> float:
        """The loop has nothing to subtract, since `assess` already charges for the curvature."""
        return 0.0

    def _begin_inner_loop(self, users: MimoLocal, state: TangentState, reports: Reports) -> None:
        """Also renew the usual multipliers, which are a fading maximum of the past ones."""
        super()._begin_inner_loop(users, state, reports)
        faded = MEMORY * state.usual_multipliers
        state.usual_multipliers = np.maximum(self.multipliers(state), faded).clip(1e-12)

    def _steeper_curvature(self, curvature: Array, reports: Reports, too_flat: Array) -> Array:
        """Double each once. If some terminals fell below the promised level, only theirs are.

        `too_flat` [constraints] marks the approximations that promised more than the true rate.
        """
        promised_level = reports.approximate_slack[reports.used].min()
        fell_short = too_flat & (reports.true_slack < promised_level)
        to_double = fell_short if fell_short.any() else too_flat
        return np.asarray(np.minimum(curvature * np.where(to_double, 2, 1), MOST_CURVATURE))

    def _own_over_profile(self, users: MimoLocal, by_constraint: Array) -> Array:
        """[batch, terminal]: the batch's part of a value for each constraint, over the profile."""
        return np.asarray(by_constraint.reshape(self.owned.shape)[users.nodes] / own_profile(users))

    def _gain_and_bending(
        self, users: MimoLocal, state: TangentState, move: Array
    ) -> tuple[Array, Array]:
        """Minus each station's proximal terms, [batch], and the bending, [batch, terminal]."""
        bending = state.metric.bending(move)
        usual_weights = self._own_over_profile(users, state.usual_multipliers)
        proximal = PROXIMAL_WEIGHT * usual_weights * bending
        return -proximal.sum(1) - self.move_weight * dot(move, move), bending

    def assess(self, users: MimoLocal, reading: MimoReading, state: TangentState) -> Assessment:
        """Each station's gain and bending at the trial on the air, and its terminals' slacks.

        A slack is the approximate rate above over the profile, [batch, terminal].
        """
        gain, bending = self._gain_and_bending(users, state, state.on_air - state.point)
        linear_slack = (state.anchor.rate + state.anchor.tangent(reading)) / own_profile(users)
        slack = linear_slack - self._own_over_profile(users, state.curvature) * bending
        return Assessment(gain, bending.sum(1), slack)

    def best_trial(
        self, users: MimoLocal, reading: MimoReading, state: TangentState, prices: Prices
    ) -> Array:
        """The covariances [batch, terminal, tx, tx] that solve the argmax above.

        The first trial at an iterate also fixes the metric, by the usual multipliers.
        """
        rate_gradient = users.through_direct(state.anchor.total_inverse)
        usual_weights = self._own_over_profile(users, state.usual_multipliers)
        if state.metric.is_stale.any():
            price_weights = state.usual_multipliers / self.profile
            cost, own_cost = self.interference_costs(users, state, prices, price_weights)
            state.metric.measure(
                state.point, state.solver, rate_gradient, cost - own_cost, usual_weights
            )

        multipliers = self.multipliers(state)
        weights = self._own_over_profile(users, multipliers)
        cost, own_cost = self.interference_costs(users, state, prices, multipliers / self.profile)
        gradient = weights[:, :, None, None] * rate_gradient + own_cost - cost
        rate_curvature = self._own_over_profile(users, multipliers.ravel() * state.curvature)
        curvature = rate_curvature + PROXIMAL_WEIGHT * usual_weights
        return state.metric.step(
            users.limits, state.solver, state.point, gradient, curvature, self.move_weight
        )

    def gain_and_uses(
        self, user: MimoLocal, reading: MimoReading, state: TangentState, prices: Prices
    ) -> GainAndUses[TangentState]:
        """A trial's uses are what its move takes from each approximate rate, over the profile.

        Primal decomposition asks this of a batch of one station. The result takes a state with a
        trial, and gives that trial's gain and its uses, [constraints].
        """
        (station,) = user.nodes
        terminals = np.arange(self.owned.shape[1])
        own_constraints = station * len(terminals) + terminals
        selectors = np.eye(self.owned.size).reshape(-1, *self.owned.shape)
        # This is what each covariance takes from each rate: [constraint, terminal, tx, tx].
        harms = np.array([user.channel.gather(prices.weighted(one)) for one in selectors])
        harms = np.repeat(harms, len(terminals), 1)
        harms[own_constraints] = user.through_direct(state.anchor.price_matrices)[0, :, None]
        harms[own_constraints, terminals] = -user.through_direct(state.anchor.total_inverse)[0]
        harms = harms.reshape(len(selectors), -1).conj()

        def evaluate(candidate: TangentState) -> tuple[float, Array]:
            move = candidate.trial - state.point
            gain, bending = self._gain_and_bending(user, candidate, move)
            lost_rate = (harms @ move.ravel()).real
            lost_rate[own_constraints] += state.curvature[own_constraints] * bending[0]
            return float(gain[0]), lost_rate / self.profile.ravel()

        return evaluate
