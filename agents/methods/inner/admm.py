"""Approximation 1 of the rate profile, distributed by linearised ADMM.

The approximation is (8) of Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed
Methods for Nonconvex Optimization". `rates.py` has the problem and the shapes, and `base.py` the
outer loop.

With Y a terminal's received covariance, whitened by the iterate's, its approximate rate is
rate⁰ + tangent + φ(Y), where φ(Y) = log det Y − tr Y + n. Each terminal keeps a copy of (Y, u) in
the set φ(Y) ≥ u, which has to agree with u = profile·t − rate⁰ − tangent, for the common level t.
Its price comes from the multipliers of that agreement: Λ on Y, and ν on u. In each inner round:

- A terminal extrapolates its last two (Y, u), adds its scaled multipliers, and projects the sum
  onto its set. What the projection takes away, times the penalty, gives the new (Λ, ν).
- A station takes a projected gradient step on the Lagrangian, in the metric of `metric.py`.
- All move the level t alike, in proportion to 1 − Σ ν·profile.

A terminal's penalty ρ follows its multiplier ν. With the stations' metric, that leaves no unit and
no path loss in the iteration.

The level is the least ratio of a terminal's rate, in nats, to its profile, which is its share. The
anchor is what was measured at the iterate. A trial is a candidate that the inner loop transmits, or
puts on the air. `total` is the covariance of all that a terminal receives, and `interference` is
that without its own signal. `sandwich(A, B)` is A·B·Aᴴ.
"""

from typing import Literal

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, from_spectrum, pack_hermitian, sandwich
from ....core.state import stored
from ...problems.base import Problem
from ...problems.mimo.users import MimoLocal, MimoReading
from ...solvers.roots import decreasing_root
from ..advice import Advisor
from ..base import Progress, Setup
from ..convergence import Symptom
from .base import Assessment
from .metric import terminal_dot
from .primal import Decomposition, refuse_primal
from .rates import MetricApproximation, MetricState, RateAnchor, own_profile, rate_unit
from .state import INNER, Reports

SETTLED = 1e-7  # Once all relative errors are below this, the iterate solves its own subproblem.
LEAST_RATE = 1e-12  # In nats. A smaller rate counts as this one where it is divided by.
# The penalty on Y is this multiple of ρ. The one on u is ρ over the rate, taken as at most 1 nat.
COPY_PENALTY = 0.2
MEMORY = 0.7  # ρ falls to no less than this share in an outer round.
LEAST_PENALTY = 0.3  # ρ is at least this share of the multiplier that a terminal's rate suggests.
STEP_MARGIN = 0.3  # The stations' step is at most this share of the measured limit of stability.
STEP_GROWTH = 1.1  # It grows by no more than this factor in a round.
LEVEL_STEP = 0.25  # This is the level's step, in the unit of the rates.


def _project_copy(matrices: Array, bounds: Array, softness: Array) -> tuple[Array, Array]:
    """Project (`matrices`, `bounds`) onto the set φ(Y) ≥ u, in the norm ‖ΔY‖² + Δu²/softness.

    It returns each terminal's Y, and the multiplier of its constraint.

    `matrices` and Y are [batch, terminal, rx, rx], and the other arrays are [batch, terminal].
    """
    values, vectors = np.linalg.eigh(matrices)
    spectrum = values

    def shortfall(multiplier: Array) -> tuple[Array, Array]:
        """u − φ(Y) at this multiplier, and its slope. It leaves Y's eigenvalues in `spectrum`."""
        nonlocal spectrum
        nu = multiplier[..., None]
        shifted = values - nu
        root = np.sqrt(shifted**2 + 4 * nu)
        # Both forms are the positive root of y² − shifted·y − ν. Each avoids a cancellation.
        spectrum = np.where(shifted > 0, (shifted + root) / 2, 2 * nu / (root - shifted))
        slope = -softness - ((1 - spectrum) ** 2 / (spectrum**2 + nu)).sum(-1)
        phi = (np.log(spectrum) - spectrum + 1).sum(-1)
        return bounds - softness * multiplier - phi, slope

    lowest = np.full(bounds.shape, 1e-100)
    guess = np.abs(bounds) / softness
    tolerance = np.maximum(1e-13 * softness, 1e-15)
    multiplier, _ = decreasing_root(shortfall, lowest, lowest + np.inf, guess, tolerance)
    return from_spectrum(spectrum, vectors), multiplier


class WhitenedAnchor(RateAnchor):
    """It adds the inverse square root of all that each terminal receives at the iterate."""

    whitening: Array = stored("whitening")


class AdmmState(MetricState):
    """ADMM's variables. Unless noted, arrays are [batch, terminal], or a matrix for each terminal.

    The fields from `last_on_air` on are as they were at the multipliers' last step.

    Attributes:
        nu: The multiplier ν of the agreement on u.
        rho: The penalty ρ.
        copy_multiplier: The multiplier Λ of the agreement on Y.
        multipliers_due: [batch]. Whether the multipliers are to step at the next measurement.
        level: The common level t.
        primal_step: The stations' step.
        last_on_air: The stations' covariances.
        received: Y.
        tangent: The first-order change of the rate from the iterate.
        excess: u.
        move: [batch]. The station's last move Δ, as a squared length.
        effect: [batch]. The ρ‖A·Δ‖² that its terminals felt, where A maps covariances to (Y, u).
    """

    anchor: WhitenedAnchor = stored("anchor.", default=None)
    nu: Array = stored("nu")
    rho: Array = stored("rho")
    copy_multiplier: Array = stored("lambda")
    multipliers_due: Array = stored("due")
    level: float = stored("common.level", common=True, default=0.0)
    primal_step: float = stored("common.primal_step", common=True, default=0.1)
    last_on_air: Array = stored("last", default=None)
    received: Array = stored("copy", default=None)
    tangent: Array = stored("tangent", default=None)
    excess: Array = stored("excess", default=None)
    move: Array = stored("stride", default=None)
    effect: Array = stored("stir", default=None)


class Admm(MetricApproximation[AdmmState]):
    """`inner-sca` with approximation 1. Each terminal steps its own multipliers."""

    approximation: Literal[1, 2] = 1
    decomposition: Decomposition = "dual"
    inner_rounds: int = 200

    def fit(self, problem: Problem, setup: Setup) -> None:
        refuse_primal(self.decomposition)
        super().fit(problem, setup)

    def start(self, users: MimoLocal, x: Array) -> AdmmState:
        """The first state, in which ν is spread evenly so that Σ ν·profile = 1, and Λ is 0.

        This runs before the first round. `x` has the first strategies, a row for each of the batch.
        """
        even_multipliers = 1 / (self.owned.sum() * own_profile(users))
        return AdmmState(
            **vars(self.first_metric_state(x)),
            nu=even_multipliers * users.limits.served,
            rho=0 * even_multipliers,
            copy_multiplier=0 * users.noise,
            multipliers_due=np.zeros(len(x), bool),
        )

    # What the terminals do.

    def anchor(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> WhitenedAnchor:
        """This also resets ADMM's variables to their values at the iterate, where Y = I."""
        values, vectors = np.linalg.eigh(reading.total)
        state.received = np.eye(values.shape[-1]) + 0 * reading.total
        state.last_on_air = state.on_air
        state.tangent = state.excess = 0 * reading.rate
        state.effect = state.move = np.zeros(len(values))
        state.copy_multiplier = 0 * state.copy_multiplier
        plain = super().anchor(users, reading, state)
        return WhitenedAnchor(**vars(plain), whitening=from_spectrum(values**-0.5, vectors))

    def _price_matrices(self, state: AdmmState) -> Array:
        """Each terminal's price on its received covariance, from both of its multipliers.

        They are [batch, terminal, rx, rx].
        """
        for_copy = sandwich(state.anchor.whitening, state.copy_multiplier)
        return np.asarray(for_copy + state.nu[:, :, None, None] * state.anchor.price_matrices)

    def message(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> Array:
        """Step the multipliers in `state` if that is due, and return the packed prices.

        This runs after each measurement. `reading` is the latest measurement.
        """
        super().message(users, reading, state)  # This renews the anchor where that is due.
        if state.phase == INNER and state.multipliers_due.any():
            self._step_multipliers(users, reading, state)
        return pack_hermitian(self._price_matrices(state))

    def _step_multipliers(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> None:
        """Update Λ and ν from the trial on the air, and note how much that trial has changed."""
        penalty = COPY_PENALTY * state.rho
        served_penalty = penalty * users.limits.served
        softness = COPY_PENALTY * state.anchor.rate.clip(LEAST_RATE, 1)
        received = sandwich(state.anchor.whitening, reading.total)
        tangent = state.anchor.tangent(reading)
        excess = state.level * own_profile(users) - state.anchor.rate - tangent

        scaled_multiplier = state.copy_multiplier / penalty[:, :, None, None]
        received_ahead = scaled_multiplier + 2 * received - state.received
        excess_ahead = softness * state.nu / penalty + 2 * excess - state.excess
        nearest, multiplier = _project_copy(received_ahead, excess_ahead, softness)
        state.copy_multiplier = served_penalty[:, :, None, None] * (received_ahead - nearest)
        state.nu = served_penalty * multiplier

        change = received - state.received
        squared_change = terminal_dot(change, change) + (tangent - state.tangent) ** 2 / softness
        state.effect = (served_penalty * squared_change).sum(1)
        state.move = self._squared_length(state, state.on_air - state.last_on_air)

        state.multipliers_due = ~state.multipliers_due
        state.last_on_air = state.on_air
        state.received = received
        state.tangent = tangent
        state.excess = excess

    def _squared_length(self, state: AdmmState, move: Array) -> Array:
        """[batch]: the squared length of each station's move, in the unit of the level."""
        return np.asarray((state.rho * state.metric.bending(move)).sum(1))

    def assess(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> Assessment:
        """The report on the trial on the air: no gain, its squared move, and its slacks.

        A slack is a terminal's approximate rate over its profile, [batch, terminal].
        """
        anchor = state.anchor
        move = self._squared_length(state, state.on_air - state.point)
        gained = np.linalg.slogdet(reading.total)[1] - np.linalg.slogdet(anchor.total)[1]
        lost = terminal_dot(anchor.interference_inverse, reading.interference - anchor.interference)
        return Assessment(0 * move, move, (anchor.rate + gained - lost) / own_profile(users))

    def report(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> Array:
        """A station adds its Σ ν·profile, and the effect and the length of its last move.

        The result goes to the coordinator, with a row for each of the batch. `reading` is the
        latest measurement.
        """
        usual_columns = super().report(users, reading, state)
        level_price = (state.nu * own_profile(users)).sum(1)
        return np.column_stack([usual_columns, level_price, state.effect, state.move])

    # What all decide alike.

    def _begin_inner_loop(self, users: MimoLocal, state: AdmmState, reports: Reports) -> None:
        """Start the level at the iterate's, and choose the penalties."""
        super()._begin_inner_loop(users, state, reports)
        slack = reports.true_slack[reports.used]
        state.level = float(slack.min())
        state.excess = state.level * own_profile(users) - state.anchor.rate
        # At a solution Σ ν·profile = 1, and a terminal with rate to spare has a small ν.
        normaliser = (1 / slack.clip(LEAST_RATE)).sum()
        suggested = 1 / (normaliser * state.anchor.rate.clip(LEAST_RATE))
        is_first_iterate = not state.rho.any()
        if is_first_iterate:
            state.nu = state.rho = suggested * (state.nu > 0)
        state.rho = np.max([state.nu, MEMORY * state.rho, LEAST_PENALTY * suggested], 0)
        state.multipliers_due = np.ones(len(state.multipliers_due), bool)

    def _after_trial(self, state: AdmmState, reports: Reports, able: Array) -> None:
        """Check a step if the trial has come to rest at the level. Else move the level.

        To check a step is to transmit it, and see whether the true level holds. `reports.extra` has
        the three columns that `report` adds, and `able` marks the stations that have not stopped.
        """
        level_price, effect, move = reports.extra.sum(0)
        gain = self.useful_rise(state.rise(reports.approximate_slack, reports.used))
        level_rise = float(state.level - state.slack[reports.used].min())
        has_slowed = move <= (self.accuracy / 5) ** 2 * reports.moves.sum()
        is_accurate = has_slowed and abs(level_rise - gain) <= self.accuracy * gain
        out_of_time = state.trial_count >= self.inner_rounds
        if gain > 0 and (out_of_time or is_accurate):
            self._check_step(state, able)
            return

        unit = rate_unit(state.slack)
        level_price += self.level_weight * level_rise
        error = max(
            abs(level_rise) / unit, abs(gain) / unit, abs(level_price - 1), (move / unit) ** 0.5
        )
        if error < SETTLED:
            self._end_outer_round(state, reports)

        # The stations' step has to stay below 1/(ρ‖A‖²). The terminals' reports measure that norm.
        if effect > 1e-26 / unit:
            safe_step = float(STEP_MARGIN * move / effect) or np.inf
            state.primal_step = min(STEP_GROWTH * state.primal_step, safe_step)
        level_step = LEVEL_STEP * unit
        state.level += level_step * float(1 - level_price) / (1 + level_step * self.level_weight)
        state.multipliers_due = np.ones(len(able), bool)
        state.enter(INNER, state.on_air)

    # What the stations do.

    def best_trial(
        self, users: MimoLocal, reading: MimoReading, state: AdmmState, prices: Prices
    ) -> Array:
        """This is one projected gradient step from the last trial, and no full maximisation.

        It returns covariances [batch, terminal, tx, tx]. `through_direct(M)` is Hᴴ·M·H over a
        terminal's own channel, and `foreign_cost` sums the same over the other cells' prices. The
        first trial at an iterate also fixes `state.metric`.
        """
        own_cost = users.through_direct(self._price_matrices(state))
        cost = users.foreign_cost(prices) + own_cost.sum(1, keepdims=True)
        rate_gradient = users.through_direct(state.anchor.total_inverse)
        state.metric.measure(state.point, state.solver, rate_gradient, cost - own_cost, state.rho)

        gain = state.nu[:, :, None, None] * users.through_direct(state.anchor.interference_inverse)
        gradient = gain - cost - 2 * self.move_weight * (state.trial - state.point)
        curvature = state.rho / (2 * state.primal_step)
        return state.metric.step(
            users.limits, state.solver, state.trial, gradient, curvature, self.move_weight
        )

    def make_advisor(self) -> Advisor:
        return AdmmAdvisor(self)

    def progress_of(self, state: AdmmState) -> Progress:
        """The multipliers of a station's own terminals follow every trial point."""
        return super().progress_of(state)._replace(needs_measurement=True)


class AdmmAdvisor(Advisor):
    """The first approximation is slow, whatever the symptom."""

    method: Admm

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        return "Set method.approximation = 2, which takes far longer steps at a high SNR."
