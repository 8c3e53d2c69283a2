"""Approximation 1 of the rate profile, distributed by linearised ADMM.

With Y a terminal's received covariance, whitened by the iterate's, its approximate rate (8) is
tangent + φ(Y), where φ(Y) = log det Y − tr Y + n. Each terminal keeps a copy of (Y, u) in the set
φ(Y) ≥ u, which has to agree with u = share·t − tangent; its price is the multiplier of that
agreement. Stations take a projected step, and all move the common level t alike.

A terminal's penalty ρ follows its multiplier ν. With the stations' metric, that leaves no unit and
no path loss in the iteration.
"""

from typing import Any, ClassVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, from_spectrum, pack_hermitian, sandwich
from ...problems.mimo.problem import MimoLocal
from ...protocol import COMMON, State, Symptom
from ...solvers.roots import decreasing_root
from . import metric
from .loop import AGE, INNER, PHASE, SLACK, InnerApproximation, Reports
from .max_min import InMetric, rate_unit
from .metric import by_terminal

LEVEL, PRIMAL_STEP = f"{COMMON}level", f"{COMMON}primal_step"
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


class Admm(InMetric):
    defaults: ClassVar[dict[str, Any]] = InnerApproximation.defaults | {
        "approximation": 1,
        "inner_rounds": 200,
    }

    def start(self, local: MimoLocal, x: Array) -> State:
        even = 1 / (self.slots.sum() * local.shares)
        own = {
            "nu": even * local.limits.served,
            "rho": 0 * even,
            "lambda": 0 * local.noise,
            "due": np.zeros(len(x), bool),
            "share": self.profile[local.nodes],
        }
        return super().start(local, x) | own | {LEVEL: np.array(0.0), PRIMAL_STEP: np.array(0.1)}

    def anchor(self, local: MimoLocal, state: State) -> State:
        values, vectors = np.linalg.eigh(state["total"])
        state["copy"], state["last"] = np.eye(values.shape[-1]) + 0 * state["total"], state["aired"]
        state["tangent"], state["lambda"] = 0 * state["rate"], 0 * state["lambda"]
        state["excess"], state["stir"], state["stride"] = (
            0 * state["rate"],
            *np.zeros((2, len(values))),
        )
        return super().anchor(local, state) | {"whitening": from_spectrum(values**-0.5, vectors)}

    def needs_measurement(self, state: State) -> bool:
        """A station's own terminals' multipliers follow every trial."""
        return True

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        return "Set method.approximation = 2, which takes far longer steps at a high SNR."

    def _matrix_price(self, state: State) -> Array:
        return sandwich(state["anchor.whitening"], state["lambda"])

    def quote(self, local: MimoLocal, state: State) -> Array:
        super().quote(local, state)
        if state[PHASE] == INNER and state["due"].any():
            self._step_multipliers(local, state)
        return pack_hermitian(
            self._matrix_price(state) + state["nu"][:, :, None, None] * state["anchor.lost"]
        )

    def _step_multipliers(self, local: MimoLocal, state: State) -> None:
        served, rho = local.limits.served, COPY_PENALTY * state["rho"]
        give = COPY_PENALTY * state["anchor.rate"].clip(FAINTEST, 1)
        copy, tangent = sandwich(state["anchor.whitening"], state["total"]), self.tangent(state)
        excess = state[LEVEL] * local.shares - state["anchor.rate"] - tangent
        ahead = state["lambda"] / rho[:, :, None, None] + 2 * copy - state["copy"]
        bounds = give * state["nu"] / rho + 2 * excess - state["excess"]
        nearest, multiplier = _project(ahead, bounds, give)
        state["lambda"] = (rho * served)[:, :, None, None] * (ahead - nearest)
        state["nu"] = rho * served * multiplier
        turn = copy - state["copy"]
        stir = by_terminal(turn, turn) + (tangent - state["tangent"]) ** 2 / give
        state["stir"] = (rho * served * stir).sum(1)
        state["stride"] = self._length(state, state["aired"] - state["last"])
        state["last"], state["due"] = state["aired"], ~state["due"]
        state["copy"], state["tangent"], state["excess"] = copy, tangent, excess

    def _length(self, state: State, move: Array) -> Array:
        """[batch]: squared, and in the unit of the level."""
        return np.asarray((state["rho"] * metric.bending(state, move)).sum(1))

    def approximation(self, local: MimoLocal, state: State) -> tuple[Array, Array, Array]:
        move = self._length(state, state["aired"] - state["point"])
        lost = by_terminal(state["anchor.floor_inverse"], state["floor"] - state["anchor.floor"])
        totals = np.linalg.slogdet(state["total"])[1] - np.linalg.slogdet(state["anchor.total"])[1]
        return 0 * move, move, (state["anchor.rate"] + totals - lost) / local.shares

    def report(self, local: MimoLocal, state: State) -> Array:
        extra = [(state["nu"] * local.shares).sum(1), state["stir"], state["stride"]]
        return np.column_stack([super().report(local, state), *extra])

    def _accept(self, state: State, reports: Reports) -> None:
        super()._accept(state, reports)
        state[LEVEL] = reports.true[reports.used].min()
        state["excess"] = state[LEVEL] * state["share"] - state["anchor.rate"]
        # At a solution Σ ν·share = 1, and a terminal with rate to spare has a small ν.
        total = (1 / reports.true[reports.used].clip(FAINTEST)).sum()
        suggested = 1 / (total * state["anchor.rate"].clip(FAINTEST))
        if not state["rho"].any():  # the first iterate
            state["nu"] = state["rho"] = suggested * (state["nu"] > 0)
        state["rho"] = np.max([state["nu"], MEMORY * state["rho"], LEAST_PENALTY * suggested], 0)
        state["due"] = np.ones(len(state["due"]), bool)

    def _after_trial(self, state: State, reports: Reports, able: Array) -> None:
        pull, stir, stride = reports.extra.sum(0)
        gain = self._least(state, reports.approximate, reports)
        hope = float(state[LEVEL] - state[SLACK][reports.used].min())
        accuracy = self.settings.accuracy or 0
        slow = stride <= (accuracy / 5) ** 2 * reports.moves.sum()
        out_of_time = state[AGE] >= (self.settings.inner_rounds or 1)
        if gain > 0 and (out_of_time or (slow and abs(hope - gain) <= accuracy * gain)):
            self._check(state, able)
            return
        unit = rate_unit(state[SLACK])
        if max(abs(hope) / unit, abs(gain) / unit, abs(pull - 1), (stride / unit) ** 0.5) < SETTLED:
            self._count(state, reports)
        # The stations' step has to stay below 1/(ρ‖A‖²). The terminals' reports measure that norm.
        if stir > 1e-26 / unit:
            state[PRIMAL_STEP] = np.minimum(1.1 * state[PRIMAL_STEP], 0.3 * stride / stir or np.inf)
        state[LEVEL] = state[LEVEL] + 0.25 * unit * (1 - pull)
        state["due"] = np.ones(len(able), bool)
        self._air(state, INNER, state["aired"])

    def answer(self, local: MimoLocal, state: State, prices: Prices, multipliers: Array) -> Array:
        nu = state["nu"][:, :, None, None]
        own = local.through_direct(self._matrix_price(state) + nu * state["anchor.lost"])
        cost = local.foreign_cost(prices) + own.sum(1, keepdims=True)
        gain = nu * local.through_direct(state["anchor.floor_inverse"])
        heard = local.through_direct(state["anchor.total_inverse"])
        metric.measure(state, heard, cost - own, state["rho"])
        curvature = state["rho"] / (2 * state[PRIMAL_STEP])
        return metric.step(state, local.limits, state["trial"], gain - cost, curvature)
