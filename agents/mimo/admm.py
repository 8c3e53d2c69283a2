"""Approximation 1 of the rate profile, distributed by linearised ADMM.

With Y a terminal's received covariance, whitened by the iterate's, its approximate rate (8) is
tangent + φ(Y), where φ(Y) = log det Y − tr Y + n. Each terminal keeps a copy of (Y, u) in the set
φ(Y) ≥ u, which has to agree with u = share·t − tangent; its price is the multiplier of that
agreement. Stations take a projected step, and all move the common level t alike.
"""

from typing import Any, ClassVar

import numpy as np

from ...channels.arrays import Array, from_spectrum, inner, pack_hermitian, sandwich
from ...channels.prices import Prices
from ..inner.loop import AGE, INNER, PHASE, SLACK, InnerApproximation, Reports
from ..protocol import COMMON, State
from ..settings import MethodSettings
from ..solvers.roots import decreasing_root
from .max_min import RateProfile, by_terminal
from .problem import BroadcastProblem, MimoLocal

LEVEL, PRIMAL_STEP = f"{COMMON}level", f"{COMMON}primal_step"
SETTLED = 1e-7


def _project(matrices: Array, bounds: Array) -> tuple[Array, Array]:
    """The nearest (Y, u) with φ(Y) ≥ u, as Y and the distance by which u falls."""
    values, vectors = np.linalg.eigh(matrices)
    spectrum = values

    def shortfall(multiplier: Array) -> tuple[Array, Array]:
        nonlocal spectrum
        shifted, nu = values - multiplier[..., None], multiplier[..., None]
        root = np.sqrt(shifted**2 + 4 * nu)
        spectrum = np.where(shifted > 0, (shifted + root) / 2, 2 * nu / (root - shifted))
        slope = -1 - ((1 - spectrum) ** 2 / (spectrum**2 + nu)).sum(-1)
        return bounds - multiplier - (np.log(spectrum) - spectrum + 1).sum(-1), slope

    floor = np.full(bounds.shape, 1e-100)
    multiplier = decreasing_root(shortfall, floor, floor + np.inf, np.abs(bounds), 1e-13)[0]
    return from_spectrum(spectrum, vectors), multiplier


class Admm(RateProfile):
    defaults: ClassVar[dict[str, Any]] = InnerApproximation.defaults | {
        "approximation": 1,
        "inner_rounds": 200,
    }

    def __init__(self, settings: MethodSettings, problem: BroadcastProblem) -> None:
        super().__init__(settings, problem)
        self.first_curvature = 0.0
        self.penalty = 1 / self.slots.sum()  # ρ: the multipliers add up to 1, and rates are near 1
        self.level_step = 0.25 / (self.penalty * (self.profile**2 * self.slots).sum())

    def start(self, local: MimoLocal, x: Array) -> State:
        own = {
            "nu": self.penalty * local.limits.served,
            "lambda": 0 * local.noise,
            "due": np.zeros(len(x), bool),
            "share": self.profile[local.nodes],
        }
        return (
            super().start(local, x)
            | own
            | {LEVEL: np.array(0.0), PRIMAL_STEP: np.array(0.1 * self.power**2)}
        )

    def anchor(self, local: MimoLocal, state: State) -> State:
        values, vectors = np.linalg.eigh(state["total"])
        state["copy"], state["last"] = np.eye(values.shape[-1]) + 0 * state["total"], state["aired"]
        state["tangent"], state["lambda"] = 0 * state["rate"], 0 * state["lambda"]
        state["excess"], state["stir"], state["stride"] = (
            0 * state["rate"],
            *np.zeros((2, len(values))),
        )
        return super().anchor(local, state) | {"whitening": from_spectrum(values**-0.5, vectors)}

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
        served, rho = local.limits.served, self.penalty
        copy, tangent = sandwich(state["anchor.whitening"], state["total"]), self.tangent(state)
        excess = state[LEVEL] * local.shares - state["anchor.rate"] - tangent
        ahead = state["lambda"] / rho + 2 * copy - state["copy"]
        nearest, fall = _project(ahead, state["nu"] / rho + 2 * excess - state["excess"])
        state["lambda"], state["nu"] = (
            rho * (ahead - nearest) * served[:, :, None, None],
            rho * fall * served,
        )
        turn, stride = copy - state["copy"], state["aired"] - state["last"]
        state["stir"] = (
            (by_terminal(turn, turn) + (tangent - state["tangent"]) ** 2) * served
        ).sum(1)
        state["stride"], state["last"], state["due"] = (
            inner(stride, stride),
            state["aired"],
            ~state["due"],
        )
        state["copy"], state["tangent"], state["excess"] = copy, tangent, excess

    def approximation(self, local: MimoLocal, state: State) -> tuple[Array, Array, Array]:
        gain, move, _ = super().approximation(local, state)
        lost = by_terminal(state["anchor.floor_inverse"], state["floor"] - state["anchor.floor"])
        totals = np.linalg.slogdet(state["total"])[1] - np.linalg.slogdet(state["anchor.total"])[1]
        return gain, move, (state["anchor.rate"] + totals - lost) / local.shares

    def report(self, local: MimoLocal, state: State) -> Array:
        extra = [(state["nu"] * local.shares).sum(1), state["stir"], state["stride"]]
        return np.column_stack([super().report(local, state), *extra])

    def _accept(self, state: State, reports: Reports) -> None:
        super()._accept(state, reports)
        state[LEVEL] = reports.true[reports.used].min()
        state["excess"] = state[LEVEL] * state["share"] - state["anchor.rate"]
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
        if (
            max(abs(hope), abs(gain), abs(pull - 1)) < SETTLED
            and stride <= (SETTLED * self.power) ** 2
        ):
            self._count(state, reports)
        # The stations' step has to stay below 1/(ρ‖A‖²). The terminals' reports measure that norm.
        if stir > 1e-26:
            state[PRIMAL_STEP] = np.minimum(
                1.02 * state[PRIMAL_STEP], 0.3 * stride / (self.penalty * stir) or np.inf
            )
        state[LEVEL] = state[LEVEL] + self.level_step * (1 - pull)
        state["due"] = np.ones(len(able), bool)
        self._air(state, INNER, state["aired"])

    def answer(self, local: MimoLocal, state: State, prices: Prices, multipliers: Array) -> Array:
        nu = state["nu"][:, :, None, None]
        own = local.through_direct(self._matrix_price(state) + nu * state["anchor.lost"])
        cost = local.foreign_cost(prices) + own.sum(1, keepdims=True)
        gain = nu * local.through_direct(state["anchor.floor_inverse"])
        return local.project(state["trial"] + state[PRIMAL_STEP] * (gain - cost))
