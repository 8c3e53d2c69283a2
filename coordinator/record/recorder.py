"""The record of the rounds from one start. It is the same for a single run and for a stack.

The observer measures the true utility and rates, which no user sees. The ledger counts the messages
and bits. A start is one initial strategy, a stack is many trials (draws of a network) that are
computed together, and a node is a user or a shared resource.
"""

from collections.abc import Mapping

import numpy as np

from ...agents.protocol import Reading
from ...channels.signaling import ledger
from ...core.arrays import Array, norm
from ...core.state import State, Stateful
from ..rounds.player import Player
from . import costs
from .observer import COSTLY_MEASURES, Observation, Observer, Point

RECENT_ROUNDS = 8  # The strategies' moves in so many rounds tell whether they have settled.


class Tally(State):
    """What each trial has done so far. Round 0 is only the starting point, and is in no sum."""

    rounds: Array  # [trial]
    utility: Array  # [trial]: the true one of the last round
    updates: Array  # [trial, node]
    missed: Array  # [trial, node]: the deliveries to each that were dropped
    # The rest is kept only where channels change. The last round then says no more than any other.
    utility_sum: Array  # [trial]
    watts_sum: Array  # [trial]
    rate_sums: Array  # [trial, receiver], in nats
    recent_moves: Array  # [trial, RECENT_ROUNDS]: each change of x as a share of its size, or NaN
    last_x: Array  # [trial, scalars]

    @classmethod
    def empty(cls, trials: int, nodes: int) -> "Tally":
        """The tally before round 0. `rate_sums` and `last_x` get their true widths later."""
        return cls(
            rounds=np.zeros(trials, int),
            utility=np.zeros(trials),
            updates=np.zeros((trials, nodes), int),
            missed=np.zeros((trials, nodes), int),
            utility_sum=np.zeros(trials),
            watts_sum=np.zeros(trials),
            rate_sums=np.zeros((trials, 1)),
            recent_moves=np.full((trials, RECENT_ROUNDS), np.nan),
            last_x=np.zeros((trials, 0)),
        )

    @property
    def achieved(self) -> Array:
        """The mean utility of the rounds or, before round 1, that of the start."""
        return np.where(self.rounds > 0, self.utility_sum / self.rounds.clip(1), self.utility)


class Recorder(Stateful):
    """After each round it asks the observer, closes the ledger, and can then give a row."""

    observed: Observation  # This is what the observer saw after the last round.
    billed: Array  # [trial, ledger column]: what that round was billed

    def __init__(self, player: Player, observer: Observer) -> None:
        self.player = player
        self.users = player.users
        self.plan = player.plan
        self.accounts = player.accounts
        self.observer = observer
        self.tally = Tally.empty(*self.users.everyone.shape)
        self.newly_missed = self.tally.missed  # [trial, node], in the last round
        self._judged: tuple[int, Observation] | None = None  # The last judgement, with its round.

    def stateful_parts(self) -> Mapping[str, State]:
        return {"tally": self.tally}

    @property
    def utility(self) -> Array:
        """The true utility [trial] after the last round."""
        return self.tally.utility

    def point(self) -> Point:
        """Where the users stand, for the observer."""
        users = self.users
        x = users.x if self.observer.needs_strategies else np.zeros(0)
        return Point(users.problem, users.round, x, users.status.alive, users.latest.air)

    def judged(self) -> Observation:
        """All that the observer can say of the present point.

        That includes the costly and the final measures, so it is worked out once in a round and
        kept.
        """
        round_ = self.users.round
        if self._judged is None or self._judged[0] != round_:
            self._judged = round_, self.observer.observe(self.point(), thorough=True, final=True)
        return self._judged[1]

    def close_round(self) -> None:
        """Enter the round that has just been played."""
        point = self.point()
        self.observed = self._observe(point)
        if self.accounts.clock is not None:
            self.accounts.clock.end_turn()
        self.billed = self.accounts.ledger.close_round()

        tally = self.tally
        tally.utility = self.observed.measures["utility"]
        tally.updates = tally.updates + self.users.updates
        missed = self.player.missed()
        self.newly_missed = missed - tally.missed
        tally.missed = missed
        if point.round > 0:
            tally.rounds = tally.rounds + 1
        if self.plan.problem.dynamics.varies:
            self._add_delivery(point)

    def _observe(self, point: Point) -> Observation:
        """The true measures of this round, with as little work as they allow.

        It reuses the stop rule's judgement if there is one and nothing is random. If the observer
        `trusts_users`, their reports are exact, and serve in a round that needs no costly measures.
        """
        observer = self.observer
        thorough = observer.is_thorough(point.round)
        if self._judged is not None and self._judged[0] == point.round and not self.plan.is_random:
            measures, rates, _ = self._judged[1]  # The stop rule has had it judged already.
            skipped = () if thorough else COSTLY_MEASURES
            return Observation({k: v for k, v in measures.items() if k not in skipped}, rates)
        if (
            thorough
            or self.users.rates is None
            or not (observer.trusts_users and point.alive.all())
        ):
            return observer.observe(point, thorough)
        utilities = self.player.reports.held[:, :, 0]
        return observer.plain(point, Reading(x=point.x, utility=utilities, rate=self.users.rates))

    def _add_delivery(self, point: Point) -> None:
        """Add what this round has delivered, and how far it has moved the strategies."""
        tally = self.tally
        problem = point.problem
        x = point.x.reshape(len(tally.rounds), -1)
        if point.round > 0:
            tally.utility_sum = tally.utility_sum + tally.utility
            tally.rate_sums = tally.rate_sums + self.observed.rates
            watts = problem.scoring.consumed(problem.whole, point.x, point.alive.ravel())
            if watts is not None:
                tally.watts_sum = tally.watts_sum + watts
            size = np.maximum(np.maximum(norm(x), norm(tally.last_x)), 1e-300)
            move = norm(x - tally.last_x) / size
            tally.recent_moves = np.column_stack([tally.recent_moves[:, 1:], move])
        tally.last_x = x.copy()

    def columns(self) -> tuple[str, ...]:
        """The columns of rounds.csv that `row` gives. A round may skip the costly ones."""
        columns = ["round", "utility", "updates", *ledger.COLUMNS]
        columns += ["dropped", "staleness", "inner_iterations", *self.observer.columns]
        columns += costs.columns(self.plan)
        if self.plan.method.convergence.in_outer_rounds:
            columns.append("outer_round")
        return tuple(columns)

    def row(self) -> dict[str, Array]:
        """The last round's row of rounds.csv. Each value is [trial]."""
        users = self.users
        row = self.observed.with_rates()
        row |= costs.row(self.plan, self.accounts, row)
        row |= zip(ledger.COLUMNS, self.billed.T, strict=True)
        row["round"] = self.tally.rounds
        row["updates"] = users.updates[:, : users.problem.users].sum(1)
        row["dropped"] = self.newly_missed.sum(1)
        row["staleness"] = users.staleness
        row["inner_iterations"] = np.full(len(self.billed), users.solver_iterations)
        if self.plan.method.convergence.in_outer_rounds:
            row["outer_round"] = np.full(len(self.billed), users.latest.outer_rounds)
        if self.plan.problem.dynamics.varies:
            row["achieved"] = self.tally.achieved
        if self.plan.tracking:
            row |= self.observer.best(self.point())
        return row
