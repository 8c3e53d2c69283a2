"""WMMSE on carriers, written for powers p = v², where v is the amplitude.

It is from Shi, Razaviyayn, Luo and He, "An Iteratively Weighted MMSE Approach to Distributed
Sum-Utility Maximization for a MIMO Interfering Broadcast Channel". The receiver's weighted MMSE
term w·W·u² equals the interference price, so it sends the same message as under pricing. With g the
direct gain, m the noise plus interference, and μ ≥ 0 the multiplier of the budget,

    v ← reward/(penalty + μ),    reward = w·(g/m)·v,    penalty = cost + g·own price

The stochastic form puts running means in place of the reward and the penalty. It is from
Razaviyayn, Sanjabi and Luo, "A Stochastic Successive Minimization Method for Nonsmooth Nonconvex
Optimization with Applications to Transceiver Design in Wireless Communication Networks".

`users` is what a batch of users knows, and `reading` is its latest measurement. The cost is the sum
of the prices heard, each times the gain to its sender. The power floor is a small share of the
budget to which powers are lifted before an update, since the update could never leave a power of 0.
"""

from collections.abc import Mapping

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.registry import Part
from ..problems.base import Problem
from ..problems.radio.problem import require_plain_limits
from ..problems.siso.problem import SisoLocal, SisoReading
from ..protocol import Can, Solver
from .base import Setup
from .convergence import MeanSettles
from .momentum import Accelerated, MomentumState
from .power_floor import PowerFloor, with_lifted_powers
from .stepping import Stepping, StepStateT
from .steps import towards
from .stochastic import WmmseMeans


class ClosedFormPowers(Stepping[SisoLocal, SisoReading, StepStateT], PowerFloor):
    """What WMMSE and SCALE share: a target in closed form, under a budget and a mask.

    The slope θ′(rate) of the utility counts as a fixed weight, and the target is worked out from
    powers that are at least the power floor.
    """

    needs = Can.RESPOND | Can.POWERS
    # Where θ′ is more elastic than this, a full step overshoots, and `users.safe_step` shortens it.
    TOLERATED_ELASTICITY = 1.0
    decay: float = 0.0

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Refuse limits other than budgets and masks, and choose the power floor.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        super().fit(problem, setup)
        require_plain_limits(setup.name, problem)
        self.fit_floor(problem, setup)

    def update(
        self, users: SisoLocal, reading: SisoReading, state: StepStateT, prices: Prices
    ) -> None:
        """Step towards the target of the lifted powers, and move on to the next step size.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        step = state.step * users.safe_step(reading, self.TOLERATED_ELASTICITY)
        lifted = with_lifted_powers(users, reading, self.floor_share)
        state.x = towards(state.x, self.target(users, lifted, state, prices), step)
        self.advance(state)


def _penalty_and_reward(
    users: SisoLocal, reading: SisoReading, prices: Prices
) -> tuple[Array, Array]:
    """The terms [batch, carrier] of the amplitude's objective, 2·reward·v − penalty·v².

    `users.marginal` is w, the worth of one more nat to each user.
    """
    direct = users.channel.direct
    weight = users.marginal(reading)[:, None]
    penalty = np.maximum(users.cost(reading, prices), 0) + direct * users.price(reading)
    reward = weight * direct / reading.interference * np.sqrt(reading.x)
    return penalty, reward


def _best_powers(users: SisoLocal, penalty: Array, reward: Array, solver: Solver) -> Array:
    """The powers (reward/(penalty + μ))² within the mask, at the least μ that meets the budget.

    All are [batch, carrier]. `limits.spend` searches for μ, given the powers and their slopes in
    it, and keeps its warm start in `solver`.
    """

    def demand(multiplier: Array) -> tuple[Array, Array]:
        power = (reward / (penalty + multiplier)) ** 2
        slope = -2 * power / (penalty + multiplier)
        return power, slope

    highest_multiplier = np.sqrt((reward**2).sum(1) / np.maximum(users.limits.budget, 1e-100))
    return users.limits.spend(demand, highest_multiplier, solver)


class Wmmse(ClosedFormPowers[StepStateT]):
    """WMMSE, whose terms come from the latest measurement and prices alone."""

    accelerate: bool = False

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        return AcceleratedWmmse if options.get("accelerate") else cls

    def advice_on_speed(self, rounds: int) -> str | None:
        return "Set method.accelerate = true."

    def target(
        self, users: SisoLocal, reading: SisoReading, state: StepStateT, prices: Prices
    ) -> Array:
        """The powers v² of the update above, [batch, carrier]."""
        penalty, reward = _penalty_and_reward(users, reading, prices)
        return _best_powers(users, penalty, reward, state.solver)


class AcceleratedWmmse(Accelerated[SisoLocal, SisoReading, MomentumState], Wmmse[MomentumState]):
    """WMMSE with the momentum of `momentum.py`, which acts on the amplitudes."""

    def start(self, users: SisoLocal, x: Array) -> MomentumState:
        stepped = self.stepped(users.nodes, x)
        return MomentumState(**vars(stepped), **MomentumState.at_rest(np.sqrt(x)))

    def update(
        self, users: SisoLocal, reading: SisoReading, state: MomentumState, prices: Prices
    ) -> None:
        """Step the amplitudes with momentum, and cut their squares to the mask and the budget.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        step = state.step * users.safe_step(reading, self.TOLERATED_ELASTICITY)
        lifted = with_lifted_powers(users, reading, self.floor_share)
        target = np.sqrt(self.target(users, lifted, state, prices))
        amplitude = state.step_with_momentum(np.sqrt(state.x), target, step)
        # Momentum may at most halve an amplitude, since WMMSE could never leave 0.
        amplitude = np.maximum(amplitude, state.before_momentum / 2)
        state.x = users.limits.within_budget(np.minimum(amplitude**2, users.limits.cap))
        self.advance(state)


class StochasticWmmse(ClosedFormPowers[WmmseMeans]):
    """WMMSE on the running means of the penalty and the reward."""

    convergence = MeanSettles()
    FLOOR_IN_MOTION = 0.01
    FLOOR_UNDER_FADING = 0.0  # The means seek the ergodic optimum, which a floor would shift.
    rho: tuple[float, float] | None = None

    def start(self, users: SisoLocal, x: Array) -> WmmseMeans:
        return WmmseMeans(**vars(self.stepped(users.nodes, x)), penalty=0 * x, reward=0 * x)

    def target(
        self, users: SisoLocal, reading: SisoReading, state: WmmseMeans, prices: Prices
    ) -> Array:
        """Add this round's terms to the means in `state`, and return the powers for the means."""
        penalty, reward = _penalty_and_reward(users, reading, prices)
        mean_penalty, mean_reward = state.add_sample(penalty, reward, self.rho)
        return _best_powers(users, mean_penalty, mean_reward, state.solver)
