"""The decisions that all users take alike from the shared reports. `base.py` has the outline."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ....core.arrays import Array, per_row
from ....core.errors import StartError
from ....core.registry import Derived
from ...solvers.dual import Dual
from ..base import LocalT, Method, ReadingT
from ..convergence import UtilitySettles
from ..script import Shared
from ..steps import StepRule, towards
from .state import ANCHOR, CHECK, INNER, LoopT, Reports

NEGLIGIBLE = 1e-9  # of a gain or a slack, in its own unit
RELAX = 0.8  # each outer round tries a flatter approximation; halving wastes rounds on doubling
# An inner loop aims to keep this share of each slack. Its trials near their aim from either side,
# so one that aimed at the boundary itself would be feasible only in the limit.
KEPT_SLACK = 0.5
SHORTENED = (1, 1 / 4, 1 / 16)  # the shares of a step that are checked in turn


def doubled(curvature: Array, needed: Array, too_flat: Array) -> Array:
    """Those that are too flat are doubled at least once, and until they have what is needed."""
    base = np.where(curvature > 0, curvature, np.maximum(needed, 1e-300))
    doublings = np.ceil(np.log2(np.maximum(needed / base, 1.5)))
    return np.where(too_flat, base * 2**doublings, curvature)


def stuck_repair(name: str, shortfall: float) -> StartError:
    return StartError(
        f"the repair is stuck with {name} short by {shortfall:.3g}. "
        "Relax that constraint, or give another start."
    )


class InnerLoop(Method[LocalT, ReadingT, LoopT], StepRule):
    # One short step may only mean that a curvature has just been doubled.
    convergence = UtilitySettles(confirmations=3, in_outer_rounds=True)
    max_min: ClassVar[bool] = False  # the least slack is the utility itself

    decay: float = 0.001
    accuracy: float = 0.5
    inner_rounds: int = 50
    owned: Derived[Array]  # [users, most of one user] bool; flat, it numbers the constraints
    first_curvature: Derived[Array | float] = 0.0
    level_weight: Derived[float] = 0.0  # κ: a rise r of the least slack is worth r − κ/2·r²

    @abstractmethod
    def units(self, state: LoopT) -> tuple[float, Array | float]:
        """The typical size of a gain, and of each slack. Every threshold is relative to these."""

    def multipliers(self, state: LoopT) -> Array:
        """Laid out like `owned`."""
        return state.dual.multipliers.reshape(self.owned.shape)

    def constraint_name(self, index: int) -> str:
        return f"constraint {index}"

    def strategy_of(self, point: Array) -> Array:
        return point

    def least_curvature(self) -> Array | float:
        return 1e-6 * self.first_curvature

    def reach(self, moves: Array) -> Array | float:
        """For each constraint, ‖trial − iterate‖² over the users that it involves."""
        return float(moves.sum())

    def _read(self, state: LoopT, shared: Shared) -> Reports:
        table, width = shared.values, self.owned.shape[1]
        used, moves = (self.owned & shared.alive[:, None]).ravel(), table[:, 3]
        approximate = table[:, 4 : 4 + width].ravel() - state.curvature * self.reach(moves)
        true, extra = table[:, 4 + width : 4 + 2 * width].ravel(), table[:, 4 + 2 * width :]
        waiting, gain = bool(table[:, 1].any()), float(table[:, 2].sum())
        return Reports(waiting, gain, moves, approximate * used, true * used, used, extra)

    def confer(
        self, users: LocalT, reading: ReadingT, state: LoopT, shared: Shared, able: Array
    ) -> None:
        reports = self._read(state, shared)
        if (shared.alive != state.alive).any() or not reports.used.any():
            state.alive, state.dual = shared.alive, Dual.at(0 * state.slack)
            state.air(ANCHOR, state.point)
        elif state.phase == INNER:
            if not reports.waiting:
                state.age += 1
                self._after_trial(state, reports, able)
        elif state.phase == ANCHOR:
            self._begin_inner_loop(users, state, reports)
        elif state.passes(reports):
            self._accept(state, reports, reading.utility)
            self._begin_inner_loop(users, state, reports)
        else:
            self._check(state, able, state.shortened + 1)
        state.waiting = state.waiting & able

    def _accept(self, state: LoopT, reports: Reports, utility: Array) -> None:
        state.point, state.x = state.aired, self.strategy_of(state.aired)
        state.iterate_utility = utility
        self._count(state, reports, state.rise(reports.true, reports.used))
        state.step = float(self.next_step(np.asarray(state.step), state.outer_rounds.max()))
        state.curvature = np.maximum(RELAX * state.curvature, self.least_curvature())

    def _begin_inner_loop(self, users: LocalT, state: LoopT, reports: Reports) -> None:
        least = bool(self.max_min or reports.true.min() < 0)
        if least != state.raises_least or (least and not state.dual.multipliers.any()):
            state.dual = Dual.at(least * reports.used / reports.used.sum())
        state.raises_least, state.slack, state.age = least, reports.true, 0
        state.trial = state.point
        state.dual.forget_values()
        state.air(INNER, state.point)

    def _check(self, state: LoopT, able: Array, shortened: int = 0) -> None:
        """Air the step. One that fails is quartered twice, and then given up."""
        moved = towards(state.point, state.trial, state.step * able * SHORTENED[min(shortened, 2)])
        moved, state.shortened = np.where(per_row(able, moved), moved, state.point), shortened
        state.air(*((CHECK, moved) if shortened <= 2 else (ANCHOR, state.point)))

    def _count(self, state: LoopT, reports: Reports, raised: float = 0.0) -> None:
        """End an outer round. Those of a repair do not count, so a run cannot converge in one."""
        state.age = 0
        if self.max_min or not state.raises_least:
            state.outer_rounds = state.outer_rounds + 1
            return
        worst = int(np.where(reports.used, state.slack, np.inf).argmin())
        state.stalls = state.stalls + 1 if raised <= 1e-6 * -state.slack[worst] else 0
        if state.stalls > self.convergence.confirmations:
            raise stuck_repair(self.constraint_name(worst), -state.slack[worst])

    def spare(self, state: LoopT, slack: Array, used: Array) -> Array:
        """What these slacks leave over the inner loop's aim: the slope of the dual function."""
        gain_unit, slack_unit = self.units(state)
        if state.raises_least:
            level = state.slack[used].min()
            return np.asarray(np.where(used, slack, slack.max() + gain_unit) - level)
        kept = KEPT_SLACK * state.slack + NEGLIGIBLE / 10 * slack_unit
        return np.where(used, slack - kept, slack_unit)

    def useful_rise(self, rise: float) -> float:
        """The level's proximal term keeps it from following the least slack beyond 1/κ."""
        return min(rise, 1 / self.level_weight) if self.level_weight else rise

    def negligible(self, state: LoopT) -> float:
        """A gain, in its unit, that is not worth another trial."""
        return NEGLIGIBLE

    def _bound(self, state: LoopT, reports: Reports, spare: Array) -> float:
        """The dual function: no trial can gain more."""
        multipliers, weight = state.dual.multipliers, self.level_weight
        unpriced = float(1 - multipliers.sum())  # what a unit of the level still gains
        level = unpriced**2 / (2 * weight) if weight and abs(unpriced) > 1e-14 else 0.0
        return reports.gain + float(multipliers @ spare) + level

    def _coordinate(self, state: LoopT, reports: Reports, bound: float, spare: Array) -> None:
        """Set the terms of the next trial."""
        state.dual.step(bound, spare, state.raises_least, *self.units(state), self.level_weight)

    def _after_trial(self, state: LoopT, reports: Reports, able: Array) -> None:
        multipliers, least = state.dual.multipliers, state.raises_least
        slack, used, (gain_unit, slack_unit) = reports.approximate, reports.used, self.units(state)
        if least:
            level, rise = self.useful_rise(state.rise(slack, used)), state.rise(reports.true, used)
            gain = reports.gain + level - self.level_weight / 2 * level**2
            true_enough, worthwhile = rise >= gain / 2, rise > 0
        else:
            gain = reports.gain if slack.min() >= 0 else -np.inf
            true_enough = state.passes(reports)
            worthwhile = reports.gain > 0 and true_enough
        spare = self.spare(state, slack, used)
        bound = self._bound(state, reports, spare)
        out_of_time = state.age >= self.inner_rounds
        good = gain > 0 and gain >= (1 - self.accuracy) * bound
        too_flat = reports.true < slack - 1e-13 * (slack_unit + np.abs(slack))
        if (good and true_enough) or (out_of_time and worthwhile):
            self._check(state, able)
            return
        if abs(bound) <= self.negligible(state) * (
            gain_unit + (multipliers * slack_unit).sum()
        ) and (least or (slack / slack_unit).min() > -NEGLIGIBLE):
            self._count(state, reports)  # nothing is to be gained, so the iterate stays
        if too_flat.any() and (good or out_of_time):
            state.curvature, state.age = self._doubled(state.curvature, reports, too_flat), 0
            state.dual.forget_values()
        else:
            self._coordinate(state, reports, bound, spare)
        state.air(INNER, state.aired)

    def _doubled(self, curvature: Array, reports: Reports, too_flat: Array) -> Array:
        """Each curvature, doubled as often as this trial shows to be needed."""
        reach = np.maximum(self.reach(reports.moves), 1e-300)
        needed = curvature + (reports.approximate - reports.true) / reach
        return doubled(curvature, needed, too_flat)
