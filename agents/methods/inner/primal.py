"""Primal decomposition of a separable subproblem, as the other way to run an inner loop.

It solves the subproblem of Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed
Methods for Nonconvex Optimization". `base.py` has the outer loop.

Each constraint's slack is divided into allowances among the users that it involves. A user's trial
is its best move within its allowances, and it reports its own multipliers for them, and what it
used. All then move allowances to the users that value them most, until the multipliers agree.
That master step rests on a model of each user, with a sensitivity learnt from its reports:

    uses(λ) = reported uses − sensitivity·(λ − reported multipliers).

Allowances are elastic, since a rigid one can leave a user without any feasible move: one who
overdraws pays a multiplier that climbs from the common one. Once all agree, nobody overdraws.

A slack is what a constraint has to spare, and a use is what one user's move takes from it. The
common multipliers, in `state.dual`, are those that all users hold alike. `owned`
[users, most constraints of one user] marks who owns which constraint, and is flattened to number
them. `units` gives the typical sizes of a gain and of the slacks.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, TypeAlias, cast

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.errors import InputError
from ...protocol import AnyLocal
from ...solvers.dual import NOT_CONVEX, Dual, model_minimum, secant_update
from ..base import LocalT, ReadingT
from .base import InnerApproximation
from .loop import NEGLIGIBLE
from .state import INNER, Allowances, LoopState, LoopT, Reports

Decomposition: TypeAlias = Literal["dual", "primal"]
# From one user's state, such a function gives the gain of its trial, and its uses [constraints].
GainAndUses: TypeAlias = Callable[[LoopT], tuple[float, Array]]

ELASTICITY = 1.0  # An allowance yields this far to a multiplier, relative to the user's own use.
# A user at a corner of its set does not react to multipliers at all. Its model keeps these shares
# of the first guess and of the users' mean, or else its multipliers would swing.
FIRST_GUESS_SHARE = 3e-3
MEAN_SHARE = 1e-2
# The allowances take this share of the model's step. At 1, those of such a user never settle.
MASTER_STEP = 0.7
# A user is done when the squared error in its multipliers is this share of their squared surcharge.
MULTIPLIER_TOLERANCE = 0.1
MOST_RESPONSES = 30  # A user tries no more multipliers of its own for one trial.
PATIENCE = 10  # After so many trials, an inner loop counts as stalled.
STALLED_TOLERANCE = 100  # A stalled loop neglects gains that are so many times larger.
NO_BID = -1.0  # This stands in place of the regret of a user that has not responded.


class _Candidate(NamedTuple, Generic[LoopT]):
    """One user's response to one guess at its own multipliers."""

    dual_value: float  # This is the dual function of the user's own problem.
    common_value: float  # This is its Lagrangian at the common multipliers.
    uses: Array
    state: LoopT


def refuse_primal(decomposition: Decomposition) -> None:
    """Raise an error if approximation 1 of the rates is to be solved by primal decomposition."""
    if decomposition == "primal":
        raise InputError(
            "method.decomposition: 'primal' needs rates that are sums over stations, and those of "
            "approximation 1 are not. Set method.approximation = 2, or remove the key."
        )


class Decomposed(InnerApproximation[LocalT, ReadingT, LoopT]):
    """An approximation whose objective and constraints are sums over users.

    It offers both decompositions. Under the primal one, a user adds a bid to its report: its
    regret, then a multiplier and a use for each constraint that involves it. The regret is what its
    trial loses against its best response to the common multipliers.
    """

    decomposition: Decomposition = "dual"

    @abstractmethod
    def gain_and_uses(
        self, user: LocalT, reading: ReadingT, state: LoopT, prices: Prices
    ) -> GainAndUses[LoopT]:
        """The function that evaluates one user's trials. The gain is not charged for the uses."""

    def involvement(self) -> Array:
        """[users, constraints], bool: which constraints depend on each user's variable."""
        return np.tile(self.owned.ravel(), (len(self.owned), 1))

    @property
    def is_primal(self) -> bool:
        return self.decomposition == "primal"

    def _empty_bids(self, users: int) -> Array:
        """A row for each of so many users, with `NO_BID` as its regret and zeros after that."""
        bids = np.zeros((users, 1 + 2 * self.involvement().sum(1).max()))
        bids[:, 0] = NO_BID
        return bids

    def first_state(self, x: Array, point: Array) -> LoopState:
        """The loop's first state, with empty bids under the primal decomposition.

        `x` has the first strategies, and `point` the first iterate in the method's own variables.
        """
        state = super().first_state(x, point)
        if self.is_primal:
            state.bid = self._empty_bids(len(x))
        return state

    # What one user does.

    def report(self, users: LocalT, reading: ReadingT, state: LoopT) -> Array:
        report = super().report(users, reading, state)
        return np.column_stack([report, state.bid]) if self.is_primal else report

    def update(self, users: LocalT, reading: ReadingT, state: LoopT, prices: Prices) -> None:
        """Under primal decomposition each user has its own multipliers, and so responds alone.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        if not self.is_primal:
            super().update(users, reading, state, prices)
            return
        if state.phase != INNER:
            return
        for index in range(len(state.x)):
            row = slice(index, index + 1)
            user = cast(AnyLocal, users).take(row)
            number = int(user.nodes[0])
            before = state.take(row)
            candidates = self._search_own_multipliers(
                number, cast(LocalT, user), reading.take(row), before, prices.take(row)
            )
            state.put(row, before, self._state_with_bid(number, candidates))

    def _search_own_multipliers(
        self, number: int, user: LocalT, reading: ReadingT, state: LoopT, prices: Prices
    ) -> list[_Candidate[LoopT]]:
        """The responses of user `number` as it seeks the multipliers that meet its allowances.

        The first response is to the common multipliers.
        """
        gain_unit = self.units(state)[0]
        owner_is_alive = np.repeat(state.alive, self.owned.shape[1])
        involved = np.flatnonzero(self.involvement()[number] & owner_is_alive)
        common = state.dual.multipliers[involved]
        allowed = state.allowances.allowed[number, involved]
        sensitivity = self._sensitivity(state)[number][np.ix_(involved, involved)]
        elasticity = ELASTICITY * sensitivity
        evaluate = self.gain_and_uses(user, reading, state, prices)
        dual = Dual.at(common)
        dual.hessian = (1 + ELASTICITY) * sensitivity
        dual.is_scaled = True

        candidates: list[_Candidate[LoopT]] = []
        for _ in range(MOST_RESPONSES):
            state = state.copy()
            state.dual.multipliers = np.zeros(self.owned.size)
            state.dual.multipliers[involved] = dual.multipliers
            state.trial = self.best_trial(user, reading, state, prices)
            state.on_air = state.trial

            gain, uses = evaluate(state)
            unused = allowed - uses[involved]
            surcharge = dual.multipliers - common
            overdraft = elasticity @ surcharge
            dual_value = float(gain + dual.multipliers @ unused + overdraft @ surcharge / 2)
            candidates.append(_Candidate(dual_value, float(gain + common @ unused), uses, state))
            if not len(involved):
                break

            dual.step(dual_value, unused + overdraft, simplex=False, value_unit=gain_unit)
            # None of these values is stale, so the solver's mark-up is undone.
            dual.value = min(candidate.dual_value for candidate in candidates)
            # The elasticity alone curves this dual function, which bounds the way still to go.
            to_go = dual.base - model_minimum(elasticity, dual.base, dual.slope, simplex=False)
            gone = dual.base - common
            tolerance = MULTIPLIER_TOLERANCE * (gone @ sensitivity @ gone) + 1e-20 * gain_unit
            if to_go @ sensitivity @ to_go <= tolerance:
                break
        return candidates

    def _state_with_bid(self, number: int, candidates: list[_Candidate[LoopT]]) -> LoopT:
        """The state of user `number` at its best candidate, with the bid that it will report."""
        best = min(candidates, key=lambda candidate: candidate.dual_value)
        regret = max(candidates[0].common_value - best.common_value, 0)
        state = best.state
        multipliers_and_uses = np.column_stack([state.dual.multipliers, best.uses])
        bid = [regret, *multipliers_and_uses[self.involvement()[number]].ravel()]
        state.bid = np.zeros_like(state.bid)
        state.bid[0, : len(bid)] = bid
        state.waiting = np.zeros(1, bool)
        iterations = [candidate.state.solver.iterations for candidate in candidates]
        state.solver.iterations = np.sum(iterations, 0)
        return state

    # What all work out alike.

    def _first_sensitivity(self, state: LoopT) -> Array:
        """[users, constraints, constraints]: a diagonal guess, from the problem's units alone."""
        gain_unit, slack_unit = self.units(state)
        diagonal = np.ones(self.owned.size) * slack_unit**2 / gain_unit / len(self.owned)
        if state.raises_least_slack:  # The multipliers then share a sum of 1.
            diagonal = diagonal * self.owned.sum()
        return np.asarray(self.involvement()[:, :, None] * np.diag(diagonal))

    def _sensitivity(self, state: LoopT) -> Array:
        """The sensitivities of the master's model: those learnt, kept away from 0.

        They are [users, constraints, constraints].
        """
        learnt = state.allowances.sensitivity
        first = self._first_sensitivity(state)
        from_others = MEAN_SHARE * (first > 0) * learnt.mean(0)
        return np.asarray(learnt + FIRST_GUESS_SHARE * first + from_others)

    def _begin_inner_loop(self, users: LocalT, state: LoopT, reports: Reports) -> None:
        """Divide the new slacks among the users. What was learnt is kept while the aim stays."""
        raised_least_slack = state.raises_least_slack
        super()._begin_inner_loop(users, state, reports)
        if not self.is_primal:
            return
        if state.allowances is not None and raised_least_slack == state.raises_least_slack:
            sensitivity = state.allowances.sensitivity
        else:
            sensitivity = self._first_sensitivity(state)
        zeros = 0.0 * self.involvement()
        nobody = np.zeros(len(self.owned), bool)
        state.allowances = Allowances(
            allowed=zeros, sensitivity=sensitivity, multipliers=zeros, uses=zeros, reported=nobody
        )
        spare = self.spare_slack(state, reports.true_slack, reports.used)
        state.allowances.allowed = _divide_among_users(spare, self._sensitivity(state))
        state.bid = self._empty_bids(len(state.x))

    def negligible_gain(self, state: LoopT) -> float:
        """A stalled loop neglects more: multipliers agree only as far as responses are exact."""
        negligible = super().negligible_gain(state)
        is_stalled = self.is_primal and state.trial_count >= min(self.inner_rounds, PATIENCE)
        return negligible * STALLED_TOLERANCE if is_stalled else negligible

    def _dual_value(self, state: LoopT, reports: Reports, spare: Array) -> float:
        """The regrets make up for trials that are no best responses to the common multipliers.

        The result bounds what any feasible trial can gain. The regrets are the first of the `extra`
        columns of the reports.
        """
        regret = float(reports.extra[:, 0].clip(0).sum()) if self.is_primal else 0.0
        return super()._dual_value(state, reports, spare) + regret

    def _after_trial(self, state: LoopT, reports: Reports, able: Array) -> None:
        """Clear the bids. After a change of curvature, the last ones teach nothing any more."""
        curvature_before = state.curvature
        super()._after_trial(state, reports, able)
        if not self.is_primal:
            return
        state.bid = self._empty_bids(len(state.x))
        if state.curvature is not curvature_before:
            state.allowances.reported = np.zeros_like(state.allowances.reported)

    def _step_master(self, state: LoopT, reports: Reports, bound: float, spare: Array) -> None:
        """Find the common multipliers at which the modelled uses fit, and allow those uses.

        `spare` [constraints] is the slack that the trials leave over the loop's aim. `bound`, the
        dual function's value, serves only the dual decomposition.
        """
        if not self.is_primal:
            super()._step_master(state, reports, bound, spare)
            return
        master = state.allowances
        has_bid = reports.extra[:, 0] != NO_BID
        noise = NEGLIGIBLE * self.units(state)[0]
        self._learn_from_bids(master, reports.extra[:, 1:], has_bid, noise)

        sensitivity = self._sensitivity(state) * has_bid[:, None, None]
        hessian = sensitivity.sum(0)
        has_no_bidder = hessian.diagonal() == 0
        hessian += np.diag(has_no_bidder * self._first_sensitivity(state).max())

        def freed(multipliers: Array) -> Array:
            """[users, constraints]: how much less each user would use at these multipliers."""
            surcharge = multipliers - master.multipliers
            return np.asarray(np.einsum("icd,id->ic", sensitivity, surcharge))

        common = state.dual.multipliers
        slope = spare + freed(common).sum(0)
        on_simplex = state.raises_least_slack
        try:
            common = model_minimum(hessian, common, slope, on_simplex, self.level_weight)
        except NOT_CONVEX:
            master.sensitivity = self._first_sensitivity(state)
            return
        state.dual.multipliers = common

        # Only a constraint without a price has slack left over, which its users share.
        left_over = spare + freed(common).sum(0)
        if state.raises_least_slack:
            left_over = left_over - left_over[reports.used].min()
        left_over = np.where(common > 0, 0, left_over)
        target = master.uses - freed(common) + _divide_among_users(left_over, sensitivity)
        master.allowed = master.allowed + MASTER_STEP * (target - master.allowed)

    def _learn_from_bids(
        self, master: Allowances, bids: Array, has_bid: Array, noise: float
    ) -> None:
        """Take in the multipliers and uses, and update each user's sensitivity by their changes.

        `bids` lacks the regrets. A change that is worth no more than `noise` teaches nothing.
        """
        involvement = self.involvement()
        is_filled = np.arange(bids.shape[1] // 2) < involvement.sum(1, keepdims=True)
        multipliers = np.zeros(involvement.shape)
        multipliers[involvement] = bids[:, ::2][is_filled]
        uses = np.zeros(involvement.shape)
        uses[involvement] = bids[:, 1::2][is_filled]

        sensitivity = master.sensitivity.copy()
        for user in np.flatnonzero(has_bid & master.reported):
            move = multipliers[user] - master.multipliers[user]
            fall_in_uses = master.uses[user] - uses[user]
            expected = float(move @ sensitivity[user] @ move)
            if max(expected, move @ fall_in_uses) <= noise:
                continue
            learnt = secant_update(sensitivity[user], move, fall_in_uses, expected)
            if _is_semidefinite(learnt):  # The update keeps it so, but rounding may not.
                sensitivity[user] = learnt

        master.sensitivity = sensitivity
        master.multipliers = multipliers
        master.uses = uses
        master.reported = has_bid


def _is_semidefinite(matrix: Array) -> bool:
    """Whether a symmetric matrix has no negative eigenvalue, whatever the scales of its axes."""
    scale = np.sqrt(np.abs(matrix.diagonal()) + 1e-300)
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > -1e-12)


def _divide_among_users(spare: Array, sensitivity: Array) -> Array:
    """[users, constraints]: each spare slack, shared in proportion to the users' sensitivities."""
    diagonals = np.einsum("icc->ic", sensitivity)
    return np.asarray(spare * diagonals / np.maximum(diagonals.sum(0), 1e-300))
