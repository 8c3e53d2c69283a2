"""Approximation 1 of the rate profile, distributed by linearised ADMM.

With Y a terminal's received covariance, whitened by the iterate's, its approximate rate (8) is
tangent + φ(Y), where φ(Y) = log det Y − tr Y + n. Each terminal keeps a copy of (Y, u) in the set
φ(Y) ≥ u, which has to agree with u = profile·t − tangent; its price is the multiplier of that
agreement. Stations take a projected step, and all move the common level t alike.

A terminal's penalty ρ follows its multiplier ν. With the stations' metric, that leaves no unit and
no path loss in the iteration.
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
from .max_min import InMetric, MetricState, RateAnchor, own_profile, rate_unit
from .metric import by_terminal
from .primal import Decomposition, refuse_primal
from .state import INNER, Reports

SETTLED = 1e-7
FAINTEST = 1e-12  # nats
COPY_PENALTY = 0.2  # on Y, in units of ρ; the one on u is ρ over the rate, up to 1 nat
MEMORY = 0.7  # ρ falls to no less than this share in an outer round
LEAST_PENALTY = 0.3  # of the multiplier that a terminal's rate suggests


def _project(matrices: Array, bounds: Array, give: Array) -> tuple[Array, Array]:
    """The nearest (Y, u) with φ(Y) ≥ u, by ‖ΔY‖² + Δu²/give: Y, and the multiplier."""
    values, vectors = np.linalg.eigh(matrices)
    spectrum = values

    def shortfall(multiplier: Array) -> tuple[Array, Array]:
        nonlocal spectrum
        shifted, nu = values - multiplier[..., None], multiplier[..., None]
        root = np.sqrt(shifted**2 + 4 * nu)
        spectrum = np.where(shifted > 0, (shifted + root) / 2, 2 * nu / (root - shifted))
        slope = -give - ((1 - spectrum) ** 2 / (spectrum**2 + nu)).sum(-1)
        return bounds - give * multiplier - (np.log(spectrum) - spectrum + 1).sum(-1), slope

    floor = np.full(bounds.shape, 1e-100)
    multiplier = decreasing_root(
        shortfall, floor, floor + np.inf, np.abs(bounds) / give, np.maximum(1e-13 * give, 1e-15)
    )[0]
    return from_spectrum(spectrum, vectors), multiplier


class WhitenedAnchor(RateAnchor):
    whitening: Array = stored("whitening")


class AdmmState(MetricState):
    """Arrays are [batch, terminal], or have a matrix for each terminal."""

    anchor: WhitenedAnchor = stored("anchor.", default=None)
    nu: Array = stored("nu")
    rho: Array = stored("rho")
    copy_price: Array = stored("lambda")  # the multiplier of the agreement on Y
    due: Array = stored("due")  # [batch]: the multipliers are to step at the next measurement
    level: float = stored("common.level", common=True, default=0.0)
    primal_step: float = stored("common.primal_step", common=True, default=0.1)
    # As they were at the multipliers' last step:
    last_aired: Array = stored("last", default=None)
    received: Array = stored("copy", default=None)  # Y
    tangent: Array = stored("tangent", default=None)
    excess: Array = stored("excess", default=None)  # u
    move: Array = stored("stride", default=None)  # [batch]: the station's Δ, as a squared length
    effect: Array = stored("stir", default=None)  # [batch]: ρ‖A·Δ‖², as its terminals felt it


class Admm(InMetric[AdmmState]):
    approximation: Literal[1, 2] = 1
    decomposition: Decomposition = "dual"
    inner_rounds: int = 200

    def fit(self, problem: Problem, setup: Setup) -> None:
        refuse_primal(self.decomposition)
        super().fit(problem, setup)

    def start(self, users: MimoLocal, x: Array) -> AdmmState:
        even = 1 / (self.owned.sum() * own_profile(users))
        nu, due, state = even * users.limits.served, np.zeros(len(x), bool), self.in_metric(x)
        return AdmmState(**vars(state), nu=nu, rho=0 * even, copy_price=0 * users.noise, due=due)

    def anchor(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> WhitenedAnchor:
        values, vectors = np.linalg.eigh(reading.total)
        state.received, state.last_aired = np.eye(values.shape[-1]) + 0 * reading.total, state.aired
        state.tangent = state.excess = 0 * reading.rate
        state.effect = state.move = np.zeros(len(values))
        state.copy_price = 0 * state.copy_price
        plain = super().anchor(users, reading, state)
        return WhitenedAnchor(**vars(plain), whitening=from_spectrum(values**-0.5, vectors))

    def _matrix_price(self, state: AdmmState) -> Array:
        return sandwich(state.anchor.whitening, state.copy_price)

    def message(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> Array:
        super().message(users, reading, state)
        if state.phase == INNER and state.due.any():
            self._step_multipliers(users, reading, state)
        return pack_hermitian(
            self._matrix_price(state) + state.nu[:, :, None, None] * state.anchor.lost
        )

    def _step_multipliers(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> None:
        served, rho = users.limits.served, COPY_PENALTY * state.rho
        give = COPY_PENALTY * state.anchor.rate.clip(FAINTEST, 1)
        received = sandwich(state.anchor.whitening, reading.total)
        tangent = state.anchor.tangent(reading)
        excess = state.level * own_profile(users) - state.anchor.rate - tangent
        ahead = state.copy_price / rho[:, :, None, None] + 2 * received - state.received
        bounds = give * state.nu / rho + 2 * excess - state.excess
        nearest, multiplier = _project(ahead, bounds, give)
        state.copy_price = (rho * served)[:, :, None, None] * (ahead - nearest)
        state.nu = rho * served * multiplier
        turn = received - state.received
        effect = by_terminal(turn, turn) + (tangent - state.tangent) ** 2 / give
        state.effect = (rho * served * effect).sum(1)
        state.move = self._length(state, state.aired - state.last_aired)
        state.last_aired, state.due = state.aired, ~state.due
        state.received, state.tangent, state.excess = received, tangent, excess

    def _length(self, state: AdmmState, move: Array) -> Array:
        """[batch]: squared, and in the unit of the level."""
        return np.asarray((state.rho * state.metric.bending(move)).sum(1))

    def assess(
        self, users: MimoLocal, reading: MimoReading, state: AdmmState
    ) -> tuple[Array, Array, Array]:
        move = self._length(state, state.aired - state.point)
        lost = by_terminal(
            state.anchor.interference_inverse, reading.interference - state.anchor.interference
        )
        totals = np.linalg.slogdet(reading.total)[1] - np.linalg.slogdet(state.anchor.total)[1]
        return 0 * move, move, (state.anchor.rate + totals - lost) / own_profile(users)

    def report(self, users: MimoLocal, reading: MimoReading, state: AdmmState) -> Array:
        extra = [(state.nu * own_profile(users)).sum(1), state.effect, state.move]
        return np.column_stack([super().report(users, reading, state), *extra])

    def _begin_inner_loop(self, users: MimoLocal, state: AdmmState, reports: Reports) -> None:
        super()._begin_inner_loop(users, state, reports)
        state.level = float(reports.true[reports.used].min())
        state.excess = state.level * own_profile(users) - state.anchor.rate
        # At a solution Σ ν·profile = 1, and a terminal with rate to spare has a small ν.
        total = (1 / reports.true[reports.used].clip(FAINTEST)).sum()
        suggested = 1 / (total * state.anchor.rate.clip(FAINTEST))
        if not state.rho.any():  # the first iterate
            state.nu = state.rho = suggested * (state.nu > 0)
        state.rho = np.max([state.nu, MEMORY * state.rho, LEAST_PENALTY * suggested], 0)
        state.due = np.ones(len(state.due), bool)

    def _after_trial(self, state: AdmmState, reports: Reports, able: Array) -> None:
        pull, effect, move = reports.extra.sum(0)
        gain = self.useful_rise(state.rise(reports.approximate, reports.used))
        hope = float(state.level - state.slack[reports.used].min())
        slow = move <= (self.accuracy / 5) ** 2 * reports.moves.sum()
        out_of_time = state.age >= self.inner_rounds
        if gain > 0 and (out_of_time or (slow and abs(hope - gain) <= self.accuracy * gain)):
            self._check(state, able)
            return
        unit = rate_unit(state.slack)
        pull += self.level_weight * hope
        if max(abs(hope) / unit, abs(gain) / unit, abs(pull - 1), (move / unit) ** 0.5) < SETTLED:
            self._count(state, reports)
        # The stations' step has to stay below 1/(ρ‖A‖²). The terminals' reports measure that norm.
        if effect > 1e-26 / unit:
            safe = float(0.3 * move / effect) or np.inf
            state.primal_step = min(1.1 * state.primal_step, safe)
        state.level += 0.25 * unit * float(1 - pull) / (1 + 0.25 * unit * self.level_weight)
        state.due = np.ones(len(able), bool)
        state.air(INNER, state.aired)

    def answer(
        self, users: MimoLocal, reading: MimoReading, state: AdmmState, prices: Prices
    ) -> Array:
        nu = state.nu[:, :, None, None]
        own = users.through_direct(self._matrix_price(state) + nu * state.anchor.lost)
        cost = users.foreign_cost(prices) + own.sum(1, keepdims=True)
        gain = nu * users.through_direct(state.anchor.interference_inverse)
        heard = users.through_direct(state.anchor.total_inverse)
        state.metric.measure(state.point, state.solver, heard, cost - own, state.rho)
        curvature = state.rho / (2 * state.primal_step)
        gradient = gain - cost - 2 * self.move_weight * (state.trial - state.point)
        return state.metric.step(
            users.limits, state.solver, state.trial, gradient, curvature, self.move_weight
        )

    def advisor(self) -> Advisor:
        return AdmmAdvisor(self)

    def progress(self, state: AdmmState) -> Progress:
        """The multipliers of a station's own terminals follow every trial point."""
        return super().progress(state)._replace(needs_measurement=True)


class AdmmAdvisor(Advisor):
    """The first approximation is slow, whatever the symptom."""

    method: Admm

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        return "Set method.approximation = 2, which takes far longer steps at a high SNR."
