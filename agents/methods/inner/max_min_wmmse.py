"""Max-min WMMSE, of Razaviyayn, Hong and Luo, "Linear Transceiver Design for a MIMO Interfering
Broadcast Channel Achieving Max-Min Fairness".

Its variables are precoders V, with Q = V Vᴴ. WMMSE bounds each rate from below by a quadratic in
them, so the loop of `base.py` applies. With R a terminal's noise plus interference at the iterate
V⁰, and w = multiplier/profile, the trial precoder of a terminal is

    V = (Σ w·Hᴴ·price·H + (c + μ)·I)⁻¹ (w·Hᴴ R⁻¹ H + c·I) V⁰.

The sum is over all terminals, c is a slight curvature, and μ meets the station's budget.
`rates.py` has the problem, the prices and the shapes.

A terminal's profile is its share of the rates, which are in nats. Precoders are
[batch, terminal, tx, tx]. `state.point` is V⁰, `state.on_air` is the V being transmitted, and
`state.anchor` is what the terminals measured at V⁰.
"""

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, adjoint, dot, square_root
from ....core.registry import Derived
from ...problems.base import Problem
from ...problems.broadcast.rate_profile import RateProfileProblem
from ...problems.mimo.users import MimoLocal, MimoReading
from ...problems.radio.problem import require_plain_limits
from ..base import Setup
from ..mimo_wmmse import precoders
from .base import Assessment
from .metric import terminal_dot
from .rates import RateApproximation, RateState, own_profile, rate_unit
from .state import Reports


class MaxMinWmmse(RateApproximation[RateState]):
    """The method `maxmin-wmmse`. The state's `point`, `trial` and `on_air` are precoders."""

    decay: float = 0.0
    largest_budget: Derived[float]

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Before the run, refuse further power limits, and keep the largest station's budget.

        That budget scales the slight curvature of each inner loop.
        """
        super().fit(problem, setup)
        require_plain_limits(setup.name, problem)
        assert isinstance(problem, RateProfileProblem)
        self.largest_budget = float(problem.data.limits.budget.max())

    def start(self, users: MimoLocal, x: Array) -> RateState:
        return RateState(**vars(self.first_state(x, square_root(x))))

    def _begin_inner_loop(self, users: MimoLocal, state: RateState, reports: Reports) -> None:
        """The bounds need no curvature. A slight one only keeps the dual function smooth.

        It runs at each new iterate. `state.curvature` has an entry for each place in `owned`
        [station, terminal], and `state.slack` has each terminal's rate over its profile.
        """
        super()._begin_inner_loop(users, state, reports)
        slight_curvature = min(1e-3, rate_unit(state.slack) / 10) / self.largest_budget
        state.curvature = np.full(self.owned.size, slight_curvature)

    def strategy_of(self, point: Array) -> Array:
        """The covariances V Vᴴ of the precoders `point`."""
        return np.asarray(point @ adjoint(point))

    def _linear_term(self, users: MimoLocal, state: RateState) -> Array:
        """Hᴴ R⁻¹ H V⁰, which is half the linear coefficient of each terminal's bound."""
        return np.asarray(users.through_direct(state.anchor.interference_inverse) @ state.point)

    def assess(self, users: MimoLocal, reading: MimoReading, state: RateState) -> Assessment:
        """The report on the trial on the air: no gain, ‖V − V⁰‖², and its slacks.

        A slack is WMMSE's bound on a terminal's rate over its profile, [batch, terminal].
        """
        move = state.on_air - state.point
        rate_change = 2 * terminal_dot(self._linear_term(users, state), move)
        rate_change -= terminal_dot(state.anchor.price_matrices, reading.total - state.anchor.total)
        slack = (state.anchor.rate + rate_change) / own_profile(users)
        return Assessment(np.zeros(len(move)), dot(move, move), slack)

    def best_trial(
        self, users: MimoLocal, reading: MimoReading, state: RateState, prices: Prices
    ) -> Array:
        """The precoders V of the formula above, at the present multipliers.

        `interference_costs` gives its sum Σ w·Hᴴ·price·H, and `precoders` finds μ.
        """
        multipliers = self.multipliers(state)
        weights = multipliers / self.profile
        curvature = multipliers.ravel() @ state.curvature
        cost, _ = self.interference_costs(users, state, prices, weights)
        quadratic = cost + curvature * np.eye(users.limits.antennas)
        own_weights = weights[users.nodes][:, :, None, None]
        linear = own_weights * self._linear_term(users, state) + curvature * state.point
        return precoders(quadratic, linear, users.limits.budget, state.solver)
