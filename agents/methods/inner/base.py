"""Algorithm 1 of Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed Methods for
Nonconvex Optimization", with its subproblem solved by dual decomposition, or as in `primal.py`.

Each constraint has an owner, who quotes its gradient at the iterate. Then, round by round:

- Inner rounds. Users put a trial on the air: their best response to the multipliers. Owners measure
  it, and report each constraint's slack, both as approximated and true. From the shared reports all
  users take the same step on the multipliers, or double a curvature that proved too small.
- A check. Once the trial is good enough, the step towards it goes on the air. It becomes the
  iterate only if the true slacks pass. So lost prices and short loops cost time, never feasibility.

While the aim is the least slack (max-min fairness, or the repair of a start), multipliers lie on
the simplex, and "pass" means that the least slack has not fallen.
"""

from abc import abstractmethod
from typing import cast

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


class InnerApproximation(InnerLoop[LocalT, ReadingT, LoopT]):
    """What each user works out on its own. Slacks are the batch's rows of `owned`."""

    def fit(self, problem: Problem, setup: Setup) -> None:
        self.fit_steps(problem.users)
        if problem.dynamics.varies:
            raise InputError(f"method.name: '{setup.name}' needs a problem that stays fixed.")
        if np.ptp(self.first_steps):
            raise InputError(f"method.step: '{setup.name}' takes one step for all users. Give one.")
        if not 0 < self.accuracy < 1:
            raise InputError("method.accuracy: is a share of the gain. Give one in (0, 1).")

    def refuse_infeasible_starts(self, problem: Problem, starts: int) -> None:
        whole = problem.whole
        for index in range(starts):
            reading = cast(ReadingT, problem.sensed(whole, whole.start(index)))
            slack, name = self.tightest(cast(LocalT, whole), reading)
            if slack < 0:
                raise InputError(
                    f"The start breaks {name} by {-slack:.3g}. Set method.repair = true, or give "
                    "a feasible start."
                )

    def tightest(self, everyone: LocalT, reading: ReadingT) -> tuple[float, str]:
        """The least slack, and the name of its constraint."""
        slack = np.where(self.owned, self.true_slack(everyone, reading), np.inf).ravel()
        return float(slack.min()), self.constraint_name(int(slack.argmin()))

    def script(self, problem: Problem) -> Script:
        prices = SendMessages(self.price_sizes(problem), changes_are_known=True)
        return Script(MEASURE, ShareReports(Table()), prices, SendMeasurements(), UPDATE)

    def price_sizes(self, problem: Problem) -> Array:
        """The scalars in each node's message, [node]."""
        return problem.messages.price_sizes

    @abstractmethod
    def true_slack(self, users: LocalT, reading: ReadingT) -> Array:
        """For what is on the air."""

    @abstractmethod
    def anchor(self, users: LocalT, reading: ReadingT, state: LoopT) -> Anchor: ...

    @abstractmethod
    def assess(self, users: LocalT, reading: ReadingT, state: LoopT) -> tuple[Array, Array, Array]:
        """For the trial on the air: the user's gain, its move, and its slacks without curvature."""

    @abstractmethod
    def answer(self, users: LocalT, reading: ReadingT, state: LoopT, prices: Prices) -> Array:
        """The trial that maximises the Lagrangian."""

    def looping(self, x: Array, point: Array) -> LoopState:
        """A state at the start. A subclass's takes its fields as `**vars(...)`."""
        zeros = np.zeros(self.owned.size)
        return LoopState(
            x=x,
            point=point,
            trial=point,
            aired=point,
            waiting=np.zeros(len(x), bool),
            outer_rounds=np.zeros(len(x), int),
            dual=Dual.at(zeros),
            alive=np.ones(len(self.owned), bool),
            slack=zeros,
            curvature=self.first_curvature + zeros,
            step=float(self.first_steps[0]),
        )

    def transmitted(self, state: LoopT) -> Array:
        return self.strategy_of(state.aired)

    def message(self, users: LocalT, reading: ReadingT, state: LoopT) -> Array:
        if state.phase != INNER:
            state.anchor = self.anchor(users, reading, state)
        if state.phase == ANCHOR:
            state.iterate_utility = reading.utility
        return state.anchor.prices

    def report(self, users: LocalT, reading: ReadingT, state: LoopT) -> Array:
        gain, move, slack = self.assess(users, reading, state)
        columns = [state.iterate_utility, state.waiting, gain, move]
        return np.column_stack([*columns, slack, self.true_slack(users, reading)])

    def update(self, users: LocalT, reading: ReadingT, state: LoopT, prices: Prices) -> None:
        if state.phase == INNER:
            state.trial = state.aired = self.answer(users, reading, state, prices)
            state.waiting = np.zeros(len(state.x), bool)

    def progress(self, state: LoopT) -> Progress:
        """A trial point is judged by the receivers alone."""
        outer_rounds = int(state.outer_rounds.max())
        return Progress(outer_rounds=outer_rounds, needs_measurement=state.phase != INNER)
