"""WMMSE on matrices, with its Jacobi, accelerated and stochastic forms.

It is from Shi, Razaviyayn, Luo and He, "An Iteratively Weighted MMSE Approach to Distributed
Sum-Utility Maximization for a MIMO Interfering Broadcast Channel". A user's covariance is Q = V Vᴴ.
With receive filters U and weights W, each terminal sends the price w·U W Uᴴ, and a user takes

    V ← (penalty + μI)⁻¹·reward,    reward = w·Hᴴ U W,    penalty = Σ Hᴴ·price·H

The sum is over all terminals, the user's own included, and μ ≥ 0 is the multiplier of the budget.
Under per-antenna limits, μI becomes a diagonal matrix with a multiplier for each antenna.
Matrices are [batch, block, rows, columns], where a block is one terminal on one carrier.

The Jacobi form is (38) of Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by Partial
Linearization: Parallel Optimization of Multi-Agent Systems". The stochastic form is from
Razaviyayn, Sanjabi and Luo, "A Stochastic Successive Minimization Method for Nonsmooth Nonconvex
Optimization with Applications to Transceiver Design in Wireless Communication Networks".

`users` is what a batch of users knows, and `reading` is its latest measurement. `times_marginal`
multiplies by w, the worth of a nat to a terminal. The power floor is a small share of uniform power
that is added before an update, since the update could never leave a power of 0.
"""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, adjoint, pack_hermitian, per_row, sandwich, square_root
from ...core.errors import InputError
from ...core.keys import Numbers
from ...core.registry import Part
from ...core.small_matrices import eigh
from ...core.state import stored
from ..problems.base import Problem
from ..problems.mimo.antenna_precoders import antenna_precoders
from ..problems.mimo.limits import CovarianceLimits
from ..problems.mimo.problem import MimoProblem
from ..problems.mimo.users import MimoLocal, MimoReading
from ..protocol import Can, Solver
from ..solvers.roots import decreasing_root
from .base import Setup
from .convergence import MeanSettles, UtilitySettles
from .momentum import Accelerated, MomentumState
from .power_floor import PowerFloor, with_lifted_covariances
from .stepping import Stepping
from .steps import StepState, towards
from .stochastic import WmmseMeans

LEAST_MULTIPLIER = 1e-13  # μ is at least this share of its scale, as the penalty may be singular.
BUDGET_TOLERANCE = 1e-12  # The search for μ ends within this share of the budget.


def within_budget(v: Array, budget: Array) -> Array:
    """The precoders, scaled down for each user whose power exceeds its budget [batch]."""
    spent = (v.real**2 + v.imag**2).sum((1, 2, 3))
    power_scale = np.minimum(budget / np.maximum(spent, 1e-300), 1)
    return np.asarray(v * per_row(np.sqrt(power_scale), v))


def precoders(penalty: Array, reward: Array, budget: Array, solver: Solver) -> Array:
    """Each user's argmax 2·Re⟨reward, V⟩ − ⟨V, penalty·V⟩ within its budget, shaped like `reward`.

    Args:
        penalty: [batch, carrier, tx, tx], Hermitian. All terminals on a carrier share it.
        reward: [batch, block, tx, stream].
        budget: [batch].
        solver: It gives the first guess of μ, and takes the final one and the count of iterations.
    """
    batch, carriers = penalty.shape[:2]
    eigenvalues, eigenvectors = eigh(penalty[:, None])
    eigenvalues = np.maximum(eigenvalues, 0)
    by_terminal = reward.reshape(batch, -1, carriers, *reward.shape[2:])
    rotated = adjoint(eigenvectors) @ by_terminal

    # Along each eigenvector, V has the power energy/(eigenvalue + μ)². Both are [batch, direction].
    energy = (rotated.real**2 + rotated.imag**2).sum((1, 4)).reshape(batch, -1)
    spectrum = eigenvalues.reshape(energy.shape)

    def excess(multiplier: Array) -> tuple[Array, Array]:
        inverse = 1 / (spectrum + multiplier[:, None])
        power = energy * inverse**2
        spent = power.sum(1)
        # This slope gives Newton's method on spent^(−½), which is nearly linear.
        ratio = np.sqrt(spent / budget)
        return spent - budget, -(power * inverse).sum(1) * (1 + ratio) / ratio**2

    high = np.sqrt(energy.sum(1) / np.maximum(budget, 1e-100))
    low = LEAST_MULTIPLIER * np.maximum(high, spectrum.max(1)) + 1e-150
    guess = np.where(solver.multiplier > 0, solver.multiplier, high / 2)
    tolerance = BUDGET_TOLERANCE * budget
    multiplier, solver.iterations = decreasing_root(excess, low, high + low, guess, tolerance)
    solver.multiplier = multiplier

    v = eigenvectors @ (rotated / (eigenvalues + per_row(multiplier, eigenvalues))[..., None])
    return within_budget(v.reshape(reward.shape), budget)


def limited_precoders(
    penalty: Array, reward: Array, present: Array, limits: CovarianceLimits, solver: Solver
) -> Array:
    """As `precoders`, within any per-antenna limits too. `present` is the V that is to improve.

    `antenna_sets` lists the rows that have such limits. Each is solved again only if its V under
    the budget alone breaks them.
    """
    antenna_sets = limits.antenna_sets()
    most_power = limits.budget.astype(float)
    for row, own in antenna_sets:
        most_power[row] = own.most_power
    v = precoders(penalty, reward, most_power, solver)
    for row, own in antenna_sets:
        if not own.admits(v[row]):
            multiplier = float(solver.multiplier[row])
            v[row], steps = antenna_precoders(
                own, penalty[row], reward[row], present[row], multiplier
            )
            solver.iterations[row] += steps
    return v


class PrecoderState(StepState):
    """The state of users that keep their precoders V beside their covariances x = V Vᴴ."""

    v: Array = stored("v")


PrecoderStateT = TypeVar("PrecoderStateT", bound=PrecoderState)


class WmmseBase(Stepping[MimoLocal, MimoReading, PrecoderStateT], PowerFloor):
    """The update of V that all forms share. Its `target` is a precoder, and not a covariance.

    U and W need not be formed. With the MMSE receiver, U W Uᴴ is the interference price, and U W is
    R⁻¹ H V, where R is the covariance of noise plus interference.
    """

    needs = Can.RESPOND | Can.CHARGE | Can.COVARIANCES
    # The slope θ′(rate) of the utility counts as a fixed weight. Where it is more elastic than
    # this, a full step overshoots, and `users.safe_step` shortens it.
    TOLERATED_ELASTICITY = 1.0
    decay: float = 0.0

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Refuse limits other than budgets and per-antenna ones, and choose the power floor.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        super().fit(problem, setup)
        assert isinstance(problem, MimoProblem)
        limits = problem.data.limits
        if len(limits.antenna_sets()) < len(limits.extra_sets()):
            raise InputError(
                f"method.name: '{setup.name}' has a closed form for budgets and per-antenna limits "
                "only, and not for another problem.constraint or for problem.projection. Use "
                "'pricing' or 'gradient'."
            )
        self.fit_floor(problem, setup)

    @property
    def stays_in_span(self) -> bool:
        """It is True: V is built from the user's channels, so it can be simulated in their span."""
        return True

    def first_precoders(self, users: MimoLocal, x: Array) -> PrecoderState:
        """The state at the first covariances. A form with more fields takes over these."""
        return PrecoderState(**vars(self.stepped(users.nodes, x)), v=square_root(x))

    def start(self, users: MimoLocal, x: Array) -> PrecoderStateT:
        return self.first_precoders(users, x)  # type: ignore[return-value]

    def price_matrices(
        self, users: MimoLocal, reading: MimoReading, state: PrecoderStateT
    ) -> Array:
        """The prices w·U W Uᴴ of the users' own terminals, [batch, block, rx, rx]."""
        return users.price_matrices(reading)

    def message(self, users: MimoLocal, reading: MimoReading, state: PrecoderStateT) -> Array:
        """The price matrices, packed as real [batch, scalars] with rx² scalars for each block."""
        return pack_hermitian(self.price_matrices(users, reading, state))

    def reward(self, users: MimoLocal, reading: MimoReading, state: PrecoderStateT) -> Array:
        """The linear term w·Hᴴ U W of the objective, shaped like V."""
        direct = users.channel.direct
        weighted_filter = reading.interference_inverse @ (direct @ state.v)
        return adjoint(direct) @ users.times_marginal(reading, weighted_filter)

    def penalty_and_reward(
        self, users: MimoLocal, reading: MimoReading, state: PrecoderStateT, prices: Prices
    ) -> tuple[Array, Array]:
        """The two terms of the objective, as `precoders` takes them.

        The penalty is [batch, carrier, tx, tx], and the reward is shaped like V. `foreign_cost` is
        the other users' terminals' part of the penalty. Under energy efficiency, `with_power_cost`
        adds the price of a watt.
        """
        own_prices = self.price_matrices(users, reading, state)
        own_cost = users.layout.sum_terminals(users.through_direct(own_prices))
        other_cost = users.with_power_cost(reading, users.foreign_cost(prices))
        return other_cost + own_cost, self.reward(users, reading, state)

    def target(
        self, users: MimoLocal, reading: MimoReading, state: PrecoderStateT, prices: Prices
    ) -> Array:
        """The precoders V of the update above. It updates the warm start in `state.solver`."""
        penalty, reward = self.penalty_and_reward(users, reading, state, prices)
        return limited_precoders(penalty, reward, state.v, users.limits, state.solver)

    def step_precoders(
        self, users: MimoLocal, state: PrecoderStateT, v: Array, target: Array, step: Array
    ) -> Array:
        """The precoders after a step from `v` towards `target`."""
        return towards(v, target, step)

    def update(
        self, users: MimoLocal, reading: MimoReading, state: PrecoderStateT, prices: Prices
    ) -> None:
        """Step from the V that is on the air to a target that is found above the power floor.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        on_the_air = state.v
        if self.floor_share:
            # A covariance has many roots. These two must be alike, so both are the Hermitian one.
            on_the_air = square_root(reading.x)
            reading = with_lifted_covariances(users, reading, self.floor_share)
            state.v = square_root(reading.x)
        step = state.step * users.safe_step(reading, self.TOLERATED_ELASTICITY)
        target = self.target(users, reading, state, prices)
        state.v = self.step_precoders(users, state, on_the_air, target, step)
        state.x = users.limits.confined(state.v @ adjoint(state.v))
        self.advance(state)


class Wmmse(WmmseBase[PrecoderState]):
    """WMMSE, in which U and W are always the best ones for the present V."""

    accelerate: bool = False

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        return AcceleratedWmmse if options.get("accelerate") else cls

    def advice_on_speed(self, rounds: int) -> str | None:
        return "Set method.accelerate = true, or method.start = 'matched'."


class AcceleratedState(PrecoderState, MomentumState):
    """The precoders with their momentum."""


class AcceleratedWmmse(
    Accelerated[MimoLocal, MimoReading, AcceleratedState], WmmseBase[AcceleratedState]
):
    """WMMSE with the momentum of `momentum.py`, which acts on V."""

    def start(self, users: MimoLocal, x: Array) -> AcceleratedState:
        state = self.first_precoders(users, x)
        return AcceleratedState(**vars(state), **MomentumState.at_rest(state.v))

    def step_precoders(
        self, users: MimoLocal, state: AcceleratedState, v: Array, target: Array, step: Array
    ) -> Array:
        """V after a step with momentum towards `target`, brought back within the limits."""
        v = within_budget(state.step_with_momentum(v, target, step), users.limits.budget)
        for row, own in users.limits.antenna_sets():
            v[row] = own.within(v[row])
        return v


class JacobiState(PrecoderState):
    """The precoders V, with the receive filters U and the weights W as iterates of their own."""

    u: Array = stored("u")
    w: Array = stored("w")
    unset: Array = stored("unset")  # [batch]: the users that have no U and W yet

    def best_filter(self, users: MimoLocal, reading: MimoReading) -> Array:
        """The MMSE receive filter for the present V."""
        return np.asarray(reading.total_inverse @ users.channel.direct @ self.v)

    def best_weight(self, users: MimoLocal, reading: MimoReading, u: Array) -> Array:
        """The inverse of the error covariance that the filter `u` leaves."""
        distortion = np.eye(u.shape[-1]) - adjoint(u) @ users.channel.direct @ self.v
        filtered_interference = sandwich(adjoint(u), reading.interference)
        return np.linalg.inv(distortion @ adjoint(distortion) + filtered_interference)

    def filter_and_weight(self, users: MimoLocal, reading: MimoReading) -> tuple[Array, Array]:
        """The present U and W. They begin at their best values for the first V."""
        if not self.unset.any():
            return self.u, self.w
        best_u = self.best_filter(users, reading)
        best_w = self.best_weight(users, reading, best_u)
        unset = self.unset[:, None, None, None]
        return np.where(unset, best_u, self.u), np.where(unset, best_w, self.w)


class JacobiWmmse(WmmseBase[JacobiState]):
    """The form in which U, W and V all respond to the last iterate at once."""

    # V can rest for two rounds while U and W catch up.
    convergence = UtilitySettles(confirmations=3)
    TOLERATED_ELASTICITY = 0.0
    # Its prices come from the lifted precoders, so a high power floor overcharges the others.
    FLOOR_IN_MOTION = 1e-4
    FLOOR_UNDER_FADING = 1e-4
    step: Numbers = 0.9  # At a full step, U, W and V chase each other's last values.
    decay: float = 0.001

    def start(self, users: MimoLocal, x: Array) -> JacobiState:
        """The first precoders, with U and W marked as `unset` until there is a measurement.

        This runs before the first round. `x` has the first strategies, a row for each of the batch.
        """
        return JacobiState(
            **vars(self.first_precoders(users, x)),
            u=0 * users.channel.direct,
            w=0 * x,
            unset=np.ones(len(x), bool),
        )

    def price_matrices(self, users: MimoLocal, reading: MimoReading, state: JacobiState) -> Array:
        u, w = state.filter_and_weight(users, reading)
        return users.times_marginal(reading, sandwich(u, w))

    def reward(self, users: MimoLocal, reading: MimoReading, state: JacobiState) -> Array:
        u, w = state.filter_and_weight(users, reading)
        return users.times_marginal(reading, adjoint(users.channel.direct) @ u @ w)

    def target(
        self, users: MimoLocal, reading: MimoReading, state: JacobiState, prices: Prices
    ) -> Array:
        """The target of V. U and W take their own steps here, from the same iterate."""
        target = super().target(users, reading, state, prices)
        u, w = state.filter_and_weight(users, reading)
        state.u = towards(u, state.best_filter(users, reading), state.step)
        state.w = towards(w, state.best_weight(users, reading, u), state.step)
        state.unset = np.zeros(len(u), bool)
        return target


class StochasticState(PrecoderState, WmmseMeans):
    """The precoders with the running means of the penalty and the reward."""


class StochasticWmmse(WmmseBase[StochasticState]):
    """WMMSE on the running means of the penalty and the reward."""

    convergence = MeanSettles()
    FLOOR_IN_MOTION = 0.01
    FLOOR_UNDER_FADING = 0.0  # The means seek the ergodic optimum, which a floor would shift.
    rho: tuple[float, float] | None = None

    def start(self, users: MimoLocal, x: Array) -> StochasticState:
        """The state at the first covariances `x`: their precoders, and running means of 0.

        `reward` is shaped like x. `penalty` is shared by a station's terminals.
        """
        return StochasticState(
            **vars(self.first_precoders(users, x)),
            penalty=0 * users.layout.sum_terminals(x),
            reward=0 * x,
        )

    def penalty_and_reward(
        self, users: MimoLocal, reading: MimoReading, state: StochasticState, prices: Prices
    ) -> tuple[Array, Array]:
        """Add this round's terms to the means in `state`, and return those means."""
        penalty, reward = super().penalty_and_reward(users, reading, state, prices)
        return state.add_sample(penalty, reward, self.rho)
