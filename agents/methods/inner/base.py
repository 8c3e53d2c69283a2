"""Algorithm 1 of Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed Methods for
Nonconvex Optimization", with its subproblem solved by dual decomposition, or as in `primal.py`.

Around the iterate x, each nonconvex constraint is replaced by a convex one that implies it, and the
objective by a concave one. With x̂ the solution of that subproblem, the update is

    x ← x + γ·(x̂ − x).

Each constraint has an owner, who sends its gradient at the iterate as a price. Its slack is what it
has to spare. Then, round by round:

- Inner rounds. Users put a trial on the air: their best response to the multipliers. Owners measure
  it, and report each constraint's slack, both as approximated and true. From the shared reports all
  users take the same step on the multipliers, or double a curvature that proved too small.
- A check. Once the trial is good enough, the step towards it goes on the air. It becomes the
  iterate only if the true slacks pass. So lost prices and short loops cost time, never feasibility.

While the aim is the least slack (max-min fairness, or the repair of a start), multipliers lie on
the simplex, and "pass" means that the least slack has not fallen.

This file has what a user does alone, and `loop.py` what all decide alike. A batch is the users that
one process simulates, and a reading is what they make of a measurement.

`owned` [users, most constraints of one user] marks the constraints that each user owns.
`state.phase` says what is being transmitted, or is on the air: the iterate (ANCHOR), a trial
(INNER), or a step under check. The anchor is what is kept of the measurement at the iterate.
"""

from abc import abstractmethod
from typing import NamedTuple, cast

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.errors import InputError
from ...problems.base import Problem
from ...solvers.dual import Dual
from ..base import LocalT, Progress, ReadingT, Setup
from ..script import MEASURE, UPDATE, Script, SendMeasurements, SendMessages, ShareReports, Table
from .loop import InnerLoop
from .state import ANCHOR, INNER, Anchor, LoopState, LoopT


class Assessment(NamedTuple):
    """What a batch of users reports about the trial on the air."""

    gain: Array  # [batch]. This is each user's part of the gain in the approximate objective.
    move: Array  # [batch]. This is the squared distance from the iterate.
    slack: Array  # [batch, owned]. The loop has yet to subtract curvature·`squared_moves`.


class InnerApproximation(InnerLoop[LocalT, ReadingT, LoopT]):
    """What each user works out on its own. A method defines the four abstract members.

    Slacks are [batch, owned]: they are laid out like the batch's rows of `owned`.
    """

    @abstractmethod
    def true_slack(self, users: LocalT, reading: ReadingT) -> Array:
        """The slacks of the users' own constraints, for what is on the air."""

    @abstractmethod
    def anchor(self, users: LocalT, reading: ReadingT, state: LoopT) -> Anchor:
        """What the approximations around the point on the air need, with the prices to send."""

    @abstractmethod
    def assess(self, users: LocalT, reading: ReadingT, state: LoopT) -> Assessment:
        """Evaluate the approximations at the trial on the air."""

    @abstractmethod
    def best_trial(self, users: LocalT, reading: ReadingT, state: LoopT, prices: Prices) -> Array:
        """The trial that maximises the Lagrangian at the present multipliers."""

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Set the steps. Refuse a varying problem, unequal steps or an accuracy outside (0, 1).

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        self.fit_steps(problem.users)
        if problem.dynamics.varies:
            raise InputError(f"method.name: '{setup.name}' needs a problem that stays fixed.")
        if np.ptp(self.first_steps):
            raise InputError(f"method.step: '{setup.name}' takes one step for all users. Give one.")
        if not 0 < self.accuracy < 1:
            raise InputError("method.accuracy: is a share of the gain. Give one in (0, 1).")

    def refuse_infeasible_starts(self, problem: Problem, starts: int) -> None:
        """Raise an error if one of the first `starts` starting points breaks a constraint."""
        everyone = problem.whole
        for index in range(starts):
            reading = cast(ReadingT, problem.sensed(everyone, everyone.start(index)))
            slack, name = self.tightest_constraint(cast(LocalT, everyone), reading)
            if slack < 0:
                raise InputError(
                    f"The start breaks {name} by {-slack:.3g}. Set method.repair = true, or give "
                    "a feasible start."
                )

    def tightest_constraint(self, everyone: LocalT, reading: ReadingT) -> tuple[float, str]:
        """The least slack, and the name of its constraint."""
        slack = np.where(self.owned, self.true_slack(everyone, reading), np.inf).ravel()
        return float(slack.min()), self.constraint_name(int(slack.argmin()))

    def script_for(self, problem: Problem) -> Script:
        prices = SendMessages(self.price_sizes(problem), changes_are_known=True)
        return Script(MEASURE, ShareReports(Table()), prices, SendMeasurements(), UPDATE)

    def price_sizes(self, problem: Problem) -> Array:
        """The number of scalars in each user's message."""
        return problem.messages.price_sizes

    def first_state(self, x: Array, point: Array) -> LoopState:
        """The state at the strategies x, which are `point` in the method's own variable.

        A subclass's state takes its fields as `**vars(...)`.
        """
        zeros = np.zeros(self.owned.size)
        return LoopState(
            x=x,
            point=point,
            trial=point,
            on_air=point,
            waiting=np.zeros(len(x), bool),
            outer_rounds=np.zeros(len(x), int),
            dual=Dual.at(zeros),
            alive=np.ones(len(self.owned), bool),
            slack=zeros,
            curvature=self.first_curvature + zeros,
            step=float(self.first_steps[0]),
        )

    def transmitted(self, state: LoopT) -> Array:
        """The strategies on the air. `state.on_air` has them in the method's own variable."""
        return self.strategy_of(state.on_air)

    def message(self, users: LocalT, reading: ReadingT, state: LoopT) -> Array:
        """The prices at the iterate, or at a step under check, which may become the iterate.

        They are [batch, scalars]. Outside an inner round, it first renews `state.anchor`.

        This runs after each measurement. `reading` is the latest measurement.
        """
        if state.phase != INNER:
            state.anchor = self.anchor(users, reading, state)
        if state.phase == ANCHOR:
            state.iterate_utility = reading.utility
        return state.anchor.prices

    def report(self, users: LocalT, reading: ReadingT, state: LoopT) -> Array:
        """Each user's row of the shared table, with the columns that `loop.py` names.

        They are its utility at the iterate, whether it still owes a trial, its gain, its squared
        move, and then its approximate and its true slacks, each [batch, owned].

        The result goes to the coordinator, with a row for each of the batch. `reading` is the
        latest measurement.
        """
        gain, move, approximate_slack = self.assess(users, reading, state)
        true_slack = self.true_slack(users, reading)
        return np.column_stack(
            [state.iterate_utility, state.waiting, gain, move, approximate_slack, true_slack]
        )

    def update(self, users: LocalT, reading: ReadingT, state: LoopT, prices: Prices) -> None:
        """In an inner round, put a new trial on the air.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        if state.phase == INNER:
            state.trial = self.best_trial(users, reading, state, prices)
            state.on_air = state.trial
            state.waiting = np.zeros(len(state.x), bool)

    def progress_of(self, state: LoopT) -> Progress:
        """A trial is judged by the receivers alone, so transmitters need no measurement of it."""
        outer_rounds = int(state.outer_rounds.max())
        return Progress(outer_rounds=outer_rounds, needs_measurement=state.phase != INNER)
