"""`inner-sca` on a researcher's problem with nonconvex constraints.

It is Algorithm 1 of Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed Methods for
Nonconvex Optimization": x ← x + γ·(x̂ − x), where x̂ solves a convex subproblem around x.
`shared_constraints.py` has that subproblem, and its inner loop.

A private constraint involves one user alone. Where all are private, the subproblem falls apart into
one for each user. There is then no inner loop and nothing to decide together: in each round a user
hears prices, responds and steps. This file adds that case.

`owned` marks the constraints that go through the inner loop, so it is all False in that case. The
state is then an `UncoupledState`.
"""

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.state import stored
from ...problems.base import Problem
from ...problems.custom.local import CustomLocal, CustomReading
from ..script import Script, priced_script
from ..steps import towards
from .shared_constraints import ConstraintState, SharedConstraints


class UncoupledState(ConstraintState):
    """The state where no constraint is shared. Each user has its own γ and count of updates."""

    own_step: Array = stored("step")
    updates: Array = stored("updates")


class ConstrainedCustom(SharedConstraints):
    """It runs the inner loop if any constraint needs one, and else lets each user step alone."""

    def script_for(self, problem: Problem) -> Script:
        """The steps of a round: those of the inner loop, or else only an exchange of prices.

        `owned` marks the shared constraints of each user. Without any, no inner loop is needed.
        """
        if self.owned.any():
            return super().script_for(problem)
        return priced_script(problem.messages.price_sizes)

    def start(self, users: CustomLocal, x: Array) -> ConstraintState:
        """The inner loop's first state, or else one in which each user has its own step.

        `x` has the first strategies, and `first_steps` [users] the first step sizes. There is an
        inner loop only if `owned` marks some shared constraint.
        """
        state = super().start(users, x)
        if self.owned.any():
            return state
        state.gain = np.zeros(len(x))
        return UncoupledState(
            **vars(state), own_step=self.first_steps[users.nodes], updates=np.zeros(len(x), int)
        )

    def message(self, users: CustomLocal, reading: CustomReading, state: ConstraintState) -> Array:
        """The prices [batch, scalars]. Without an inner loop it also counts the outer round.

        This runs after each measurement. `reading` is the latest measurement.
        """
        if not isinstance(state, UncoupledState):
            return super().message(users, reading, state)
        # A round is an outer round even if nobody has moved in it.
        state.outer_rounds = np.full(len(state.x), reading.round)
        return users.price(reading)

    def report(self, users: CustomLocal, reading: CustomReading, state: ConstraintState) -> Array:
        """The inner loop's report, or else only each user's utility, [batch, 1].

        The result goes to the coordinator, with a row for each of the batch. `reading` is the
        latest measurement.
        """
        if not isinstance(state, UncoupledState):
            return super().report(users, reading, state)
        return reading.utility[:, None]

    def update(
        self, users: CustomLocal, reading: CustomReading, state: ConstraintState, prices: Prices
    ) -> None:
        """Play a round of the inner loop, or else respond and step towards the response.

        `respond` solves each user's subproblem so that its own step keeps its private constraints.
        `flatten_private` then lowers the curvatures of their approximations for the next iterate.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        if not isinstance(state, UncoupledState):
            super().update(users, reading, state, prices)
            return
        state.trial = self.respond(users, reading, state, prices, state.own_step[:, None])
        state.x = state.point = state.on_air = towards(state.point, state.trial, state.own_step)
        state.outer_rounds = np.full(len(state.x), reading.round)
        state.updates = state.updates + 1
        state.own_step = self.next_step(state.own_step, state.updates)
        self.flatten_private(users, state)
