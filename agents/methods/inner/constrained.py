"""`inner-sca` on a researcher's problem with nonconvex constraints.

Where all of them are private, the subproblem falls apart into one for each user. There is then no
inner loop and nothing to decide together: in each round a user hears prices, responds and steps.
"""

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.state import stored
from ...problems.base import Problem
from ...problems.custom.local import CustomLocal, CustomReading
from ..script import Script, priced_script
from ..steps import towards
from .slopes import SharedConstraints, SlopeState


class UncoupledState(SlopeState):
    own_step: Array = stored("step")
    updates: Array = stored("updates")


class ConstrainedCustom(SharedConstraints):
    def script(self, problem: Problem) -> Script:
        return (
            super().script(problem)
            if self.owned.any()
            else priced_script(problem.messages.price_sizes)
        )

    def start(self, users: CustomLocal, x: Array) -> SlopeState:
        state = super().start(users, x)
        if self.owned.any():
            return state
        state.gain = np.zeros(len(x))
        steps, updates = self.first_steps[users.nodes], np.zeros(len(x), int)
        return UncoupledState(**vars(state), own_step=steps, updates=updates)

    def message(self, users: CustomLocal, reading: CustomReading, state: SlopeState) -> Array:
        if not isinstance(state, UncoupledState):
            return super().message(users, reading, state)
        # A round is an outer round even if nobody has moved in it.
        state.outer_rounds = np.full(len(state.x), reading.round)
        return users.price(reading)

    def report(self, users: CustomLocal, reading: CustomReading, state: SlopeState) -> Array:
        if not isinstance(state, UncoupledState):
            return super().report(users, reading, state)
        return reading.utility[:, None]

    def update(
        self, users: CustomLocal, reading: CustomReading, state: SlopeState, prices: Prices
    ) -> None:
        if not isinstance(state, UncoupledState):
            super().update(users, reading, state, prices)
            return
        state.trial = self.respond(users, reading, state, prices, state.own_step[:, None])
        state.x = state.point = state.aired = towards(state.point, state.trial, state.own_step)
        state.updates, state.outer_rounds = state.updates + 1, np.full(len(state.x), reading.round)
        state.own_step = self.next_step(state.own_step, state.updates)
        self.relax_private(users, state)
