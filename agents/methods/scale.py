"""SCALE (Papandriopoulos and Evans): log(1 + z) ≥ α·log z + β, made tight at the last iterate.

Receiver j sends w·α/m, and the fixed point p ← w·α/(cost + μ) maximises the bound.
"""

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, norm
from ...core.state import stored
from ..problems.base import Problem
from ..problems.siso.problem import SisoLocal, SisoReading
from .base import Progress
from .convergence import UtilitySettles
from .power_floor import with_lifted_powers
from .pricing import SteppedT
from .script import Script, Shared, Totals, priced_script
from .siso_wmmse import ClosedForm
from .steps import Stepped

INNER_TOLERANCE = 1e-4  # mean relative change in the powers; tighter ones only cost rounds


class OneStepScale(ClosedForm[SteppedT]):
    """Tightens the bound after each step of the fixed point."""

    # It lowers a useless power more slowly than WMMSE, so more of a floor would reach the air.
    FLOOR_IN_MOTION = 0.01
    FLOOR_UNDER_FADING = 0.01

    def bound(self, users: SisoLocal, reading: SisoReading, state: SteppedT) -> Array:
        """weight·α."""
        return np.asarray(users.weights[:, None] * reading.sinr / (1 + reading.sinr))

    def worth(self, users: SisoLocal, reading: SisoReading, state: SteppedT) -> Array:
        """w·α. The slope θ′ of a utility is no part of the bound, and follows the rate."""
        slope = users.utility.derivative(reading.rate)
        if users.circuit_power is not None:
            slope = slope / (users.spent(reading.x) + users.circuit_power)
        return np.asarray(slope[:, None] * self.bound(users, reading, state))

    def message(self, users: SisoLocal, reading: SisoReading, state: SteppedT) -> Array:
        return np.asarray(self.worth(users, reading, state) / reading.interference)

    def target(
        self, users: SisoLocal, reading: SisoReading, state: SteppedT, prices: Prices
    ) -> Array:
        worth, cost = self.worth(users, reading, state), np.maximum(users.cost(reading, prices), 0)
        return users.limits.log_optimal(worth, cost, state.solver)


class HeldBound(Stepped):
    bound: Array = stored("bound")
    loose: Array = stored("loose")  # the bound is to be tightened at the next update
    change: Array = stored("change")  # of the powers in the last update, relative
    outer_rounds: Array = stored("outer")
    age: Array = stored("age")  # rounds in this inner loop


class Scale(OneStepScale[HeldBound]):
    """Holds the bound until the users' reported changes say that the fixed point is reached."""

    convergence = UtilitySettles(in_outer_rounds=True)
    TOLERATED_ELASTICITY = 0.0
    inner_rounds: int = 50

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, object]:
        """On changing channels no inner loop settles, and a bound that is held goes stale."""
        return {"inner_rounds": 1} if problem.dynamics.varies else {}

    def script(self, problem: Problem) -> Script:
        return priced_script(problem.messages.price_sizes, Totals())

    def start(self, users: SisoLocal, x: Array) -> HeldBound:
        zeros, steps = np.zeros(len(x), int), vars(self.stepped(users.nodes, x))
        return HeldBound(
            **steps,
            bound=0 * x,
            loose=zeros == 0,
            change=zeros + 1.0,
            outer_rounds=zeros,
            age=zeros,
        )

    def bound(self, users: SisoLocal, reading: SisoReading, state: HeldBound) -> Array:
        return np.where(state.loose[:, None], super().bound(users, reading, state), state.bound)

    def report(self, users: SisoLocal, reading: SisoReading, state: HeldBound) -> Array:
        return np.stack([reading.utility, state.change], 1)

    def confer(
        self, users: SisoLocal, reading: SisoReading, state: HeldBound, shared: Shared, able: Array
    ) -> None:
        age, settled = state.age + 1, shared.values[1] <= INNER_TOLERANCE * len(shared.alive)
        done = (settled & (age > 1)) | (age > self.inner_rounds)
        state.loose, state.outer_rounds = state.loose | done, state.outer_rounds + done
        state.age, state.change = age * ~done, np.where(done, 1, state.change) * able

    def update(
        self, users: SisoLocal, reading: SisoReading, state: HeldBound, prices: Prices
    ) -> None:
        before = state.x
        super().update(users, reading, state, prices)
        lifted = with_lifted_powers(users, reading, self.floor_share)
        state.bound = self.bound(users, lifted, state)
        state.loose = np.zeros(len(before), bool)
        state.change = norm(state.x - before) / np.maximum(norm(before), 1e-150)

    def progress(self, state: HeldBound) -> Progress:
        return Progress(outer_rounds=int(state.outer_rounds.max()))
