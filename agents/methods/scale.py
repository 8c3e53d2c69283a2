"""SCALE, which maximises a lower bound on the rates that is concave in the powers' logarithms.

It is from Papandriopoulos and Evans, "SCALE: A Low-Complexity Distributed Protocol for Spectrum
Balancing in Multiuser DSL Networks". With z the SINR, the bound is log(1 + z) ≥ α·log z + β. It is
tight at the z where α = z/(1 + z). Each receiver sends w·α/m, with m its noise plus interference,
and the fixed point of

    p ← w·α/(cost + μ)

maximises the bound. μ ≥ 0 is the multiplier of the budget. Arrays are [batch, carrier].

w is a user's weight, and its cost is the sum of the prices heard, each times the gain to its
sender. To tighten the bound is to set α from the present SINR. The power floor is a small share of
uniform power to which powers are lifted before an update, since the update could never leave 0.
"""

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, norm
from ...core.state import stored
from ..problems.base import Problem
from ..problems.siso.problem import SisoLocal, SisoReading
from .advice import Advisor
from .base import Progress
from .convergence import UtilitySettles
from .power_floor import with_lifted_powers
from .script import Script, Shared, Totals, priced_script
from .siso_wmmse import ClosedFormPowers
from .stepping import StepAdvisor, StepStateT
from .steps import StepState

# An inner loop ends at this mean relative change in the powers. A tighter one only costs rounds.
INNER_TOLERANCE = 1e-4


class OneStepScale(ClosedFormPowers[StepStateT]):
    """SCALE without an inner loop: it tightens the bound after each step of the fixed point."""

    # It lowers a useless power more slowly than WMMSE, so more of a power floor would be sent.
    FLOOR_IN_MOTION = 0.01
    FLOOR_UNDER_FADING = 0.01

    def weighted_alpha(self, users: SisoLocal, reading: SisoReading, state: StepStateT) -> Array:
        """The user's weight times the α of its bound."""
        return np.asarray(users.weights[:, None] * reading.sinr / (1 + reading.sinr))

    def log_sinr_weight(self, users: SisoLocal, reading: SisoReading, state: StepStateT) -> Array:
        """The w·α of the update: `weighted_alpha` times the slope θ′ of the utility.

        That slope is no part of the bound, so it follows the rate even while α is held.

        Under energy efficiency, it is also divided by the transmit power plus the circuit power.
        """
        slope = users.utility.derivative(reading.rate)
        if users.circuit_power is not None:
            slope = slope / (users.spent(reading.x) + users.circuit_power)
        return np.asarray(slope[:, None] * self.weighted_alpha(users, reading, state))

    def message(self, users: SisoLocal, reading: SisoReading, state: StepStateT) -> Array:
        """Each receiver's price w·α/m, [batch, carrier]."""
        return np.asarray(self.log_sinr_weight(users, reading, state) / reading.interference)

    def target(
        self, users: SisoLocal, reading: SisoReading, state: StepStateT, prices: Prices
    ) -> Array:
        """The powers w·α/(cost + μ) within the mask. The cost is the prices heard times gains."""
        weight = self.log_sinr_weight(users, reading, state)
        cost = np.maximum(users.cost(reading, prices), 0)
        return users.limits.log_optimal(weight, cost, state.solver)


class ScaleState(StepState):
    """The bound that users hold, and how far their inner loop is. All but the first are [batch]."""

    weighted_alpha: Array = stored("bound")
    must_tighten: Array = stored("loose")  # The bound is to be tightened at the next update.
    change: Array = stored("change")  # The relative change of the powers in the last update.
    outer_rounds: Array = stored("outer")  # How many inner loops have ended.
    rounds_in_loop: Array = stored("age")


class Scale(OneStepScale[ScaleState]):
    """It holds the bound until the users' reported changes say that the fixed point is reached."""

    convergence = UtilitySettles(in_outer_rounds=True)
    TOLERATED_ELASTICITY = 0.0
    inner_rounds: int = 50

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, object]:
        """On changing channels no inner loop settles, and a bound that is held goes stale."""
        return {"inner_rounds": 1} if problem.dynamics.varies else {}

    def script_for(self, problem: Problem) -> Script:
        return priced_script(problem.messages.price_sizes, Totals())

    def start(self, users: SisoLocal, x: Array) -> ScaleState:
        """The state before any bound is held, so that the first update tightens one.

        This runs before the first round. `x` has the first strategies, a row for each of the batch.
        """
        batch = len(x)
        return ScaleState(
            **vars(self.stepped(users.nodes, x)),
            weighted_alpha=0 * x,
            must_tighten=np.ones(batch, bool),
            change=np.ones(batch),
            outer_rounds=np.zeros(batch, int),
            rounds_in_loop=np.zeros(batch, int),
        )

    def weighted_alpha(self, users: SisoLocal, reading: SisoReading, state: ScaleState) -> Array:
        """The w·α that is held, or the one at the present SINR for a user that must tighten."""
        tight = super().weighted_alpha(users, reading, state)
        return np.where(state.must_tighten[:, None], tight, state.weighted_alpha)

    def report(self, users: SisoLocal, reading: SisoReading, state: ScaleState) -> Array:
        """[batch, 2]: each user's utility, and the last relative change of its powers."""
        return np.stack([reading.utility, state.change], 1)

    def confer(
        self, users: SisoLocal, reading: SisoReading, state: ScaleState, shared: Shared, able: Array
    ) -> None:
        """End the inner loop if the powers have settled, or if it has used up its rounds.

        `shared.values[1]` is the sum of all users' changes, and `able` marks those that have not
        stopped.

        All users run this once their reports are shared, and it changes `state`.
        """
        rounds = state.rounds_in_loop + 1
        total_change = shared.values[1]
        settled = total_change <= INNER_TOLERANCE * len(shared.alive)
        loop_ends = (settled & (rounds > 1)) | (rounds > self.inner_rounds)
        state.must_tighten = state.must_tighten | loop_ends
        state.outer_rounds = state.outer_rounds + loop_ends
        state.rounds_in_loop = rounds * ~loop_ends
        # A new loop starts unsettled. A user that has stopped reports no change.
        state.change = np.where(loop_ends, 1, state.change) * able

    def update(
        self, users: SisoLocal, reading: SisoReading, state: ScaleState, prices: Prices
    ) -> None:
        """Take one step of the fixed point, hold its α, and note how far the powers moved.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        before = state.x
        super().update(users, reading, state, prices)
        lifted = with_lifted_powers(users, reading, self.floor_share)
        state.weighted_alpha = self.weighted_alpha(users, lifted, state)
        state.must_tighten = np.zeros(len(before), bool)
        state.change = norm(state.x - before) / np.maximum(norm(before), 1e-150)

    def progress_of(self, state: ScaleState) -> Progress:
        return Progress(outer_rounds=int(state.outer_rounds.max()))

    def make_advisor(self) -> Advisor:
        return ScaleAdvisor(self)


class ScaleAdvisor(StepAdvisor):
    """The shortest inner loop ends whatever the users have reported."""

    method: Scale

    @property
    def ignores_shared_values(self) -> bool:
        return self.method.inner_rounds <= 1
