"""The decisions that all users of an inner approximation take alike, from their shared reports.

After a trial, which is the users' response to the multipliers, they either check a step towards it,
or make the approximations steeper, or step the multipliers. After a check they accept the step as
the new iterate, or shorten it. `base.py` has the outline and the paper, and `state.py` the words.

To be on the air is to be transmitted. A repair is the search for a feasible point from an
infeasible start, in which the aim is to raise the least slack.

A constraint's slack is what it has to spare. Its approximation loses curvature·‖move‖² of that, so
a steeper one is more cautious. `state.phase` says what is on the air: the iterate `state.point`
(ANCHOR), a trial (INNER), or a step under check (CHECK). `state.enter` sets both. Slacks are
[constraints], and `used` marks those that exist and whose owner is alive. `able` [batch] marks the
users that have not stopped.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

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

NEGLIGIBLE = 1e-9  # A gain or a slack below this share of its unit counts as none.
ROUNDING = 1e-13  # A relative difference below this is put down to rounding.
STALLED_REPAIR = 1e-6  # A repair has stalled if a round makes up no more of the shortfall.
# Each outer round tries a flatter approximation, with this share of the curvature. Halving it would
# waste rounds on doubling it again.
FLATTENING = 0.8
# An inner loop aims to keep this share of each slack. Its trials near their aim from either side,
# so one that aimed at the boundary itself would be feasible only in the limit.
KEPT_SLACK = 0.5
STEP_SHARES = (1, 1 / 4, 1 / 16)  # These shares of a step are checked in turn.

# These are the columns of a report, after the utility. The approximate slacks come first, then the
# true ones, and then whatever a subclass adds.
WAITING_COLUMN = 1
GAIN_COLUMN = 2
MOVE_COLUMN = 3
FIRST_SLACK_COLUMN = 4


def doubled(curvature: Array, needed: Array, too_flat: Array) -> Array:
    """The curvatures, of which each `too_flat` one is doubled until it reaches what is `needed`.

    It is doubled at least once. A curvature of 0 starts from what is needed.
    """
    base = np.where(curvature > 0, curvature, np.maximum(needed, 1e-300))
    doublings = np.ceil(np.log2(np.maximum(needed / base, 1.5)))
    return np.where(too_flat, base * 2**doublings, curvature)


def stuck_repair(name: str, shortfall: float) -> StartError:
    """The error for an infeasible start from which the named constraint cannot be met."""
    return StartError(
        f"the repair is stuck with {name} short by {shortfall:.3g}. "
        "Relax that constraint, or give another start."
    )


class TrialMerit(NamedTuple):
    """What a trial would achieve as the next iterate."""

    gain: float  # This is by the approximations, and is −∞ if the trial breaks one of them.
    is_confirmed: bool  # The true slacks bear the approximations out.
    is_improvement: bool  # It is truly better than the iterate, if only by a little.


class InnerLoop(Method[LocalT, ReadingT, LoopT], StepRule):
    """The part of an inner approximation that acts on the shared reports.

    Attributes:
        max_min: Whether the least slack, called the level, is the utility itself.
        accuracy: The share of the attainable gain that a trial may miss, and still end its loop.
        inner_rounds: After so many trials, any improvement ends the inner loop.
        owned: [users, most constraints of one user], bool. It marks the constraints that each user
            owns. A constraint's index is its place in the flattened array.
        first_curvature: Each approximation's curvature at the start.
        level_weight: The κ of a proximal term, by which a rise r of the level is worth r − κ/2·r².
    """

    # One short step may only mean that a curvature has just been doubled.
    convergence = UtilitySettles(confirmations=3, in_outer_rounds=True)
    max_min: ClassVar[bool] = False

    decay: float = 0.001
    accuracy: float = 0.5
    inner_rounds: int = 50
    owned: Derived[Array]
    first_curvature: Derived[Array | float] = 0.0
    level_weight: Derived[float] = 0.0

    # A method tells the loop about its problem through these.

    @abstractmethod
    def units(self, state: LoopT) -> tuple[float, Array | float]:
        """The typical size of a gain, and of each slack. Every threshold is relative to these."""

    def constraint_name(self, index: int) -> str:
        """What error messages call a constraint."""
        return f"constraint {index}"

    def strategy_of(self, point: Array) -> Array:
        """The strategy that a value of the method's own variable stands for."""
        return point

    def least_curvature(self) -> Array | float:
        """The curvature below which no approximation is flattened."""
        return 1e-6 * self.first_curvature

    def squared_moves(self, moves: Array) -> Array | float:
        """For each constraint, ‖trial − iterate‖² over the users that it involves.

        `moves` [users] has each user's squared move. One number stands for all constraints.
        """
        return float(moves.sum())

    def negligible_gain(self, state: LoopT) -> float:
        """A gain, in its unit, that is not worth another trial."""
        return NEGLIGIBLE

    def multipliers(self, state: LoopT) -> Array:
        """The present multipliers, laid out like `owned`."""
        return state.dual.multipliers.reshape(self.owned.shape)

    # The outer loop.

    def confer(
        self, users: LocalT, reading: ReadingT, state: LoopT, shared: Shared, able: Array
    ) -> None:
        """Decide from the reports on what has been on the air what goes on the air next.

        All users run this once their reports are shared, and it changes `state`. `reading` is the
        latest measurement. `able` [batch] marks those that have not stopped.
        """
        reports = self._read_reports(state, shared)
        users_have_changed = (shared.alive != state.alive).any()
        if users_have_changed or not reports.used.any():
            state.alive = shared.alive
            state.dual = Dual.at(0 * state.slack)
            state.enter(ANCHOR, state.point)
        elif state.phase == INNER:
            if not reports.anyone_waiting:
                state.trial_count += 1
                self._after_trial(state, reports, able)
        elif state.phase == ANCHOR:
            self._begin_inner_loop(users, state, reports)
        elif state.passes(reports):
            self._accept_step(state, reports, reading.utility)
            self._begin_inner_loop(users, state, reports)
        else:
            self._check_step(state, able, state.failed_checks + 1)
        state.waiting = state.waiting & able

    def _read_reports(self, state: LoopT, shared: Shared) -> Reports:
        """Split the shared table, and charge each approximate slack for its curvature."""
        table = shared.values
        first_true_column = FIRST_SLACK_COLUMN + self.owned.shape[1]
        first_extra_column = first_true_column + self.owned.shape[1]
        used = (self.owned & shared.alive[:, None]).ravel()
        moves = table[:, MOVE_COLUMN]
        without_curvature = table[:, FIRST_SLACK_COLUMN:first_true_column].ravel()
        approximate_slack = without_curvature - state.curvature * self.squared_moves(moves)
        return Reports(
            anyone_waiting=bool(table[:, WAITING_COLUMN].any()),
            gain=float(table[:, GAIN_COLUMN].sum()),
            moves=moves,
            approximate_slack=approximate_slack * used,
            true_slack=table[:, first_true_column:first_extra_column].ravel() * used,
            used=used,
            extra=table[:, first_extra_column:],
        )

    def _check_step(self, state: LoopT, able: Array, failed_checks: int = 0) -> None:
        """Transmit the step towards the trial. One that fails is shortened, and at last given up.

        Only the users that `able` marks take part in it.
        """
        state.failed_checks = failed_checks
        if failed_checks >= len(STEP_SHARES):
            state.enter(ANCHOR, state.point)
            return
        moved = towards(state.point, state.trial, state.step * able * STEP_SHARES[failed_checks])
        state.enter(CHECK, np.where(per_row(able, moved), moved, state.point))

    def _accept_step(self, state: LoopT, reports: Reports, utility: Array) -> None:
        """Make what is on the air the iterate."""
        state.point = state.on_air
        state.x = self.strategy_of(state.on_air)
        state.iterate_utility = utility
        self._end_outer_round(state, reports, state.rise(reports.true_slack, reports.used))
        state.step = float(self.next_step(np.asarray(state.step), state.outer_rounds.max()))
        state.curvature = np.maximum(FLATTENING * state.curvature, self.least_curvature())

    def _end_outer_round(self, state: LoopT, reports: Reports, rise: float = 0.0) -> None:
        """Count an outer round, in which the least slack has risen by `rise`.

        Those of a repair do not count, so a run cannot converge in one. A stuck repair is an error.
        """
        state.trial_count = 0
        is_repair = state.raises_least_slack and not self.max_min
        if not is_repair:
            state.outer_rounds = state.outer_rounds + 1
            return
        worst = int(np.where(reports.used, state.slack, np.inf).argmin())
        shortfall = -state.slack[worst]
        if rise <= STALLED_REPAIR * shortfall:
            state.stalls += 1
        else:
            state.stalls = 0
        if state.stalls > self.convergence.confirmations:
            raise stuck_repair(self.constraint_name(worst), shortfall)

    # The inner loop.

    def _begin_inner_loop(self, users: LocalT, state: LoopT, reports: Reports) -> None:
        """Choose the aim at a new iterate. The multipliers are kept if it is the same as before."""
        raises_least_slack = bool(self.max_min or reports.true_slack.min() < 0)
        aim_has_changed = raises_least_slack != state.raises_least_slack
        if raises_least_slack:
            if aim_has_changed or not state.dual.multipliers.any():
                state.dual = Dual.at(reports.used / reports.used.sum())
        elif aim_has_changed:
            state.dual = Dual.at(np.zeros(len(reports.used)))
        state.raises_least_slack = raises_least_slack
        state.slack = reports.true_slack
        state.trial_count = 0
        state.trial = state.point
        state.dual.forget_values()
        state.enter(INNER, state.point)

    def _after_trial(self, state: LoopT, reports: Reports, able: Array) -> None:
        """Check a step towards the trial if it is good enough, and else prepare another trial."""
        slack = reports.approximate_slack
        merit = self._merit(state, reports)
        spare = self.spare_slack(state, slack, reports.used)
        bound = self._dual_value(state, reports, spare)
        out_of_time = state.trial_count >= self.inner_rounds
        is_accurate = merit.gain > 0 and merit.gain >= (1 - self.accuracy) * bound
        if (is_accurate and merit.is_confirmed) or (out_of_time and merit.is_improvement):
            self._check_step(state, able)
            return

        gain_unit, slack_unit = self.units(state)
        lagrangian_unit = gain_unit + (state.dual.multipliers * slack_unit).sum()
        nothing_to_gain = abs(bound) <= self.negligible_gain(state) * lagrangian_unit
        if nothing_to_gain:
            is_feasible = state.raises_least_slack or (slack / slack_unit).min() > -NEGLIGIBLE
            if is_feasible:
                self._end_outer_round(state, reports)  # The iterate stays where it is.

        # An approximation that promises more slack than there is has too little curvature.
        too_flat = reports.true_slack < slack - ROUNDING * (slack_unit + np.abs(slack))
        if too_flat.any() and (is_accurate or out_of_time):
            state.curvature = self._steeper_curvature(state.curvature, reports, too_flat)
            state.trial_count = 0
            state.dual.forget_values()
        else:
            self._step_master(state, reports, bound, spare)
        state.enter(INNER, state.on_air)

    def _merit(self, state: LoopT, reports: Reports) -> TrialMerit:
        """Judge the trial on the air by the inner loop's present aim."""
        if state.raises_least_slack:
            promised_rise = self.useful_rise(state.rise(reports.approximate_slack, reports.used))
            true_rise = state.rise(reports.true_slack, reports.used)
            gain = reports.gain + promised_rise - self.level_weight / 2 * promised_rise**2
            return TrialMerit(gain, true_rise >= gain / 2, true_rise > 0)
        gain = reports.gain if reports.approximate_slack.min() >= 0 else -np.inf
        is_feasible = state.passes(reports)
        return TrialMerit(gain, is_feasible, reports.gain > 0 and is_feasible)

    def useful_rise(self, rise: float) -> float:
        """The rise of the level. Its proximal term keeps it from following the slack beyond 1/κ."""
        return min(rise, 1 / self.level_weight) if self.level_weight else rise

    def spare_slack(self, state: LoopT, slack: Array, used: Array) -> Array:
        """What these slacks leave over the inner loop's aim: the slope of the dual function.

        A constraint that is not `used` gets a positive value, which keeps its multiplier at 0.
        """
        gain_unit, slack_unit = self.units(state)
        if state.raises_least_slack:
            level = state.slack[used].min()
            return np.asarray(np.where(used, slack, slack.max() + gain_unit) - level)
        kept = KEPT_SLACK * state.slack + NEGLIGIBLE / 10 * slack_unit
        return np.where(used, slack - kept, slack_unit)

    def _dual_value(self, state: LoopT, reports: Reports, spare: Array) -> float:
        """The dual function at the present multipliers. No feasible trial can gain more."""
        multipliers = state.dual.multipliers
        unpriced = float(1 - multipliers.sum())  # A unit of the level still gains this much.
        level_gain = 0.0
        if self.level_weight and abs(unpriced) > 1e-14:
            level_gain = unpriced**2 / (2 * self.level_weight)
        return reports.gain + float(multipliers @ spare) + level_gain

    def _step_master(self, state: LoopT, reports: Reports, bound: float, spare: Array) -> None:
        """Set the multipliers of the next trial, from the dual function's value and slope.

        The master is the problem of choosing multipliers. `bound` is the value, and `spare` the
        slope.
        """
        gain_unit, slack_unit = self.units(state)
        on_simplex = state.raises_least_slack
        state.dual.step(bound, spare, on_simplex, gain_unit, slack_unit, self.level_weight)

    def _steeper_curvature(self, curvature: Array, reports: Reports, too_flat: Array) -> Array:
        """Each curvature, doubled as often as this trial shows to be needed."""
        squared_moves = np.maximum(self.squared_moves(reports.moves), 1e-300)
        needed = curvature + (reports.approximate_slack - reports.true_slack) / squared_moves
        return doubled(curvature, needed, too_flat)
