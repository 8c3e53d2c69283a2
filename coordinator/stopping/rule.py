"""The stop rule: when each trial ends, and how.

It decides from what the coordinator has been told. Only its last word comes from the observer, who
can make a run that has settled far from a solution go on.

Convergence is tested once in a span, which is a stretch of rounds in which all prices were renewed
and all users then updated. Where noise or averaging keeps the utility moving, the test is
`by_drift` of its mean instead. A user rests while its own changes are below `stop.user_tolerance`.
A trial is one draw of a network, and a node is a user or a shared resource.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ...agents.methods.convergence import DistanceVanishes
from ...core.arrays import Array
from ...core.state import State, Stateful, Stored, common
from ..faults import Faults, Status
from ..rounds.player import Player
from ..schedules.base import Schedule
from . import stationarity
from .outcomes import Outcome
from .resting import Resting
from .settling import Drift, Spans, Trend

SMALL_UTILITY = 0.1  # Below this many mean weights, the tolerance shrinks with the utility.
PATIENCE = 30  # A researcher's own method may pause for so many spans, far from a solution.
CONFIRMATIONS_IF_ROUNDED = 3  # In rounded reports, gains and losses can cancel by chance.
TIME_ROUNDING = 1e-12  # A round that ends at stop.max_ms on paper is still played.


class Tests(State):
    """How each trial has fared in the tests of convergence. The arrays are [trial]."""

    spans: Spans
    drift: Drift
    trend: Trend
    first_utility: Array
    change: Array  # what the last test found, or NaN
    met: Array  # the successive tests that were met
    solved: Array
    next_judgement: Array  # The observer has found the point wanting, and looks again then.
    # These were the limits that it was tested against: stop.tolerance, drift and user_tolerance.
    limits: list[float | None] = common()


class StopRule(Stateful):
    """The engine calls `before_round` and `after_round`, and then asks for the `outcomes`."""

    state: Tests

    def __init__(
        self,
        player: Player,
        schedule: Schedule,
        faults: Faults,
        judge: Callable[[], Mapping[str, Array]] | None,
    ) -> None:
        """`judge` gives the observer's final measures of the present point.

        Without one, a trial ends as soon as it has settled, and its point is judged afterwards.
        """
        self.player = player
        self.users = player.users
        self.plan = plan = player.plan
        self.schedule = schedule
        self.faults = faults
        self.judge = judge
        self.convergence = plan.method.convergence
        self.resting = Resting(self.users, faults)
        self.by_drift = (plan.averages or plan.is_random) and not plan.finishes
        self.confirmations = max(self.convergence.confirmations, schedule.confirmations)
        if not plan.link.controlling.is_exact:
            self.confirmations = max(self.confirmations, CONFIRMATIONS_IF_ROUNDED)
        self.begin(np.zeros(player.trials.count))

    def begin(self, utility: Array) -> None:
        """Start the tests from the utility [trial] of round 0."""
        trials = len(utility)
        self.state = Tests(
            spans=Spans.first(utility, self.users.problem.nodes),
            drift=Drift.first(trials),
            trend=Trend.first(utility),
            first_utility=utility,
            change=np.full(trials, np.nan),
            met=np.zeros(trials, int),
            solved=np.zeros(trials, bool),
            next_judgement=np.zeros(trials, int),
            limits=self._limits(),
        )

    def _limits(self) -> list[float | None]:
        stop = self.plan.stop
        return [stop.tolerance, stop.drift, stop.user_tolerance]

    def stateful_parts(self) -> Mapping[str, State | Stateful]:
        return {"tests": self.state, "resting": self.resting}

    def restore_from(self, saved: Stored) -> None:
        """A run that is resumed with other limits has to meet the new ones."""
        super().restore_from(saved)
        state = self.state
        *_, user_tolerance = state.limits
        if user_tolerance != self.plan.stop.user_tolerance:
            self.resting.wake_all()
        if state.limits != self._limits():
            state.met = np.zeros_like(state.met)
            state.solved = np.zeros_like(state.solved)
            state.limits = self._limits()

    def before_round(self) -> None:
        """Note what the round will be compared with."""
        needs_strategies = self.plan.stop.user_tolerance or np.count_nonzero(
            self.state.next_judgement
        )
        self._x_before = self.users.x.copy() if needs_strategies else None
        self._status_before = self.users.status
        self._outer_rounds_before = self.users.latest.outer_rounds

    def after_round(self) -> None:
        """Take in the round's reports, and decide which trials are solved."""
        users = self.users
        state = self.state
        utility = self.player.reports.utility()
        if self.judge is not None:  # The trend serves only a single run's advice.
            state.trend.add_round(utility)
        if self.plan.faults:
            state.spans.restart(self._problem_changed(), users.round, utility)

        # A method with inner loops shows progress only at the end of one.
        ended_outer_round = users.latest.outer_rounds > self._outer_rounds_before
        has_stepped = ended_outer_round or not self.convergence.in_outer_rounds
        may_end = np.logical_or.reduce(users.listening[:, : users.problem.users], 1) & has_stepped
        oldest = self.player.oldest_message()
        span_began = state.spans.began
        span_ended, change = state.spans.add_round(
            users.round,
            utility,
            oldest.min(1),
            self._fresh_updates(span_began),
            users.listening,
            may_end,
            self.player.reports.oldest(),
        )
        if self.plan.stop.user_tolerance and self._x_before is not None:
            only_checked = self.resting.after_round(self._x_before, has_stepped & (oldest > 0))
            users.updates[only_checked] = 0
            self.resting.after_span(span_ended, span_began)

        state.solved = self._has_settled(utility, span_ended, change) | self.resting.all_resting
        if self.plan.finishes:
            state.solved = self._has_finished(state.solved) & may_end
        elif self.judge is not None and np.count_nonzero(state.solved):
            state.solved &= ~self._must_go_on(self.judge)

    def _problem_changed(self) -> Array:
        """The trials in which this round's faults have changed what the users are solving."""
        before: Status = self._status_before
        now = self.users.status
        changed = (before.alive != now.alive) | (before.side != now.side)
        changed |= before.expired != now.expired
        if self.plan.revises:  # The network is sounded again when someone quits.
            changed |= before.quit != now.quit
        return np.asarray(changed.any(1))

    def _fresh_updates(self, span_began: Array) -> Array:
        """The nodes [trial, node] that have updated, on a measurement from within the span."""
        updated = self.schedule.reported_updates(self.player)
        measurements = self.player.measurements
        if measurements is None:
            return updated
        return np.asarray(updated & measurements.acted_on_one_since(span_began))

    def _has_settled(self, utility: Array, span_ended: Array, change: Array) -> Array:
        """Whether each trial has met the test often enough. `change` is that over its span."""
        state = self.state
        has_verdict, found, limit = self._test(utility, span_ended, change)
        may_converge = (
            self.users.round >= self.faults.last_event and not self.users.problem.dynamics.moves
        )
        is_met = (found < limit) & may_converge
        np.copyto(state.change, found, where=has_verdict)
        np.copyto(state.met, (state.met + 1) * is_met, where=has_verdict)
        return state.met >= (1 if self.by_drift else self.confirmations)

    def _test(self, utility: Array, span_ended: Array, change: Array) -> tuple[Array, Array, float]:
        """Whether there is a verdict, what it found, and what that has to stay below.

        The first two are [trial]. What it finds is the relative drift of the mean utility, or the
        largest distance from a solution that users report, or else `change`, the utility's range
        over the span, in units of the mean weight (or less, for a small utility).
        """
        stop = self.plan.stop
        if self.by_drift:
            has_verdict, drift = self.state.drift.add_round(utility, span_ended)
            return has_verdict, drift, stop.drift if stop.tolerance else 0
        if isinstance(self.convergence, DistanceVanishes):
            counted = self.users.listening & ~self.faults.state.resting
            distances = self.player.reports.held[:, :, self.convergence.column]
            return span_ended, (distances * counted).max(1), stop.tolerance
        size = np.maximum(np.maximum(np.abs(utility), np.abs(self.state.first_utility)), 1e-300)
        unit = np.minimum(self.users.problem.scales.mean_weight, size / SMALL_UTILITY)
        return span_ended, change / unit, stop.tolerance

    def unfinished(self) -> Array:
        """The users [trial, node] that have yet to finish, and that can."""
        awaited = self.users.listening | self.faults.due_back(self.users.round)
        return np.asarray(awaited & ~self.users.latest.finished)

    def _has_finished(self, has_settled: Array) -> Array:
        """The trials whose users have all come to an end."""
        may_end = self.plan.stop.tolerance > 0 and self.users.round >= self.faults.last_event
        finished = ~self.unfinished().any(1) & may_end
        if self.plan.revises and self.plan.faults:
            # After a fault, one user's second thoughts can upset others that count as finished.
            finished &= has_settled
        return np.asarray(finished)

    def _must_go_on(self, judge: Callable[[], Mapping[str, Array]]) -> Array:
        """The trials that have settled, but are far from stationary and are free to move.

        The result is a mask [trial]. This also sets `next_judgement`, the round before which they
        go on without being judged again.
        """
        state = self.state
        round_ = self.users.round
        is_free = state.solved & ~stationarity.is_held_back(self.plan, self.holds())
        is_free &= self.convergence.at_stationary_point
        awaits_judgement = is_free & (round_ < state.next_judgement)
        # A method with inner rounds, or users asleep, can stand still for a while.
        may_pause = self.convergence.in_outer_rounds or self.plan.departure
        if self._x_before is not None and not may_pause:
            has_moved = (self.users.x != self._x_before).reshape(len(is_free), -1).any(1)
            is_free &= has_moved
        is_given_time = state.solved & (state.met < PATIENCE) & self.plan.method.is_own

        goes_on = (is_free & ~awaits_judgement) | is_given_time
        if goes_on.any():
            goes_on &= stationarity.is_far(self.plan, judge())
            # A judgement costs about a round, so they become rarer as the run goes on.
            state.next_judgement = np.where(
                goes_on, round_ + 1 + round_ // 20, state.next_judgement
            )
        return np.asarray(awaits_judgement | goes_on)

    def holds(self) -> stationarity.Holds:
        """What may keep each trial from a stationary point now."""
        status = self.faults.status(self.users.round)
        return stationarity.Holds(
            someone_quit=status.quit.max(1),
            is_partitioned=status.side.max(1) > 0,
            someone_rests=status.resting.max(1),
            all_rest=self.resting.all_resting,
        )

    def outcomes(self, true_utility: Array, seconds: float) -> Array:
        """Each trial's `Outcome` after this round. A later assignment here overrules an earlier."""
        stop = self.plan.stop
        out_of_time = self._out_of_time(seconds)
        outcomes = np.full(len(true_utility), int(out_of_time))
        if stop.max_ms is not None and out_of_time is Outcome.RUNNING:
            latest_end = self.schedule.latest_end_ms(self.player)
            ends_too_late = latest_end > stop.max_ms * (1 + TIME_ROUNDING)
            outcomes = np.where(ends_too_late, int(Outcome.OUT_OF_MILLISECONDS), outcomes)
        if self.users.round >= stop.max_rounds:
            outcomes[:] = Outcome.OUT_OF_ROUNDS
        elif stop.max_bits is not None and not self.state.solved.all():
            after_next_round = self.player.accounts.ledger.bits + self.player.most_bits(
                self.schedule
            )
            outcomes[after_next_round > stop.max_bits] = Outcome.OUT_OF_BITS
        outcomes[self.state.solved] = int(Outcome.CONVERGED)
        outcomes[~np.isfinite(true_utility)] = int(Outcome.DIVERGED)
        return outcomes

    def _out_of_time(self, seconds: float) -> Outcome:
        """Whether the wall time or a recording has run out. That holds for all trials alike."""
        stop = self.plan.stop
        if stop.max_seconds is not None and seconds >= stop.max_seconds:
            return Outcome.OUT_OF_TIME
        if self.schedule.exhausted:
            return Outcome.OUT_OF_EVENTS
        return Outcome.RUNNING
