"""WMMSE on matrices (Shi, Razaviyayn, Luo and He), and its Jacobi form.

With Q = V Vᴴ, receivers U and weights W, each terminal sends w·U W Uᴴ, and a user takes

    V ← (A + μI)⁻¹ w·Hᴴ U W,   A = Σ Hᴴ·price·H over all terminals, its own included.
"""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, adjoint, pack_hermitian, per_row, sandwich, square_root
from ...core.keys import Numbers
from ...core.registry import Part
from ...core.small_matrices import eigh
from ...core.state import stored
from ..problems.base import Problem
from ..problems.mimo.users import MimoLocal, MimoReading
from ..problems.radio.problem import require_plain_limits
from ..protocol import Can, Solver
from ..solvers.roots import decreasing_root
from .base import Setup
from .convergence import MeanSettles, UtilitySettles
from .momentum import Accelerated, Momentum
from .power_floor import PowerFloor, with_lifted_covariances
from .pricing import Stepping
from .steps import Stepped, towards
from .stochastic import MeanTerms


def within_budget(v: Array, budget: Array) -> Array:
    spent = (v.real**2 + v.imag**2).sum((1, 2, 3))
    return np.asarray(v * per_row(np.sqrt(np.minimum(budget / np.maximum(spent, 1e-300), 1)), v))


def precoders(penalty: Array, reward: Array, budget: Array, solver: Solver) -> Array:
    """argmax 2·Re⟨reward, V⟩ − ⟨V, penalty·V⟩ within the budget.

    `penalty` is [batch, carrier, tx, tx], and `reward` [batch, block, tx, stream].
    """
    values, axes = eigh(penalty[:, None])
    values = np.maximum(values, 0)
    rotated = adjoint(axes) @ reward.reshape(len(reward), -1, penalty.shape[1], *reward.shape[2:])
    energy = (rotated.real**2 + rotated.imag**2).sum((1, 4)).reshape(len(reward), -1)
    spectrum = values.reshape(energy.shape)

    def excess(multiplier: Array) -> tuple[Array, Array]:
        inverse = 1 / (spectrum + multiplier[:, None])
        each = energy * inverse**2
        spent = each.sum(1)
        # Newton's method on spent^(−½), which is nearly linear.
        ratio = np.sqrt(spent / budget)
        return spent - budget, -(each * inverse).sum(1) * (1 + ratio) / ratio**2

    high = np.sqrt(energy.sum(1) / np.maximum(budget, 1e-100))
    low = 1e-13 * np.maximum(high, spectrum.max(1)) + 1e-150
    guess = np.where(solver.multiplier > 0, solver.multiplier, high / 2)
    multiplier, solver.iterations = decreasing_root(excess, low, high + low, guess, 1e-12 * budget)
    solver.multiplier = multiplier
    v = axes @ (rotated / (values + per_row(multiplier, values))[..., None])
    return within_budget(v.reshape(reward.shape), budget)


class Precoded(Stepped):
    v: Array = stored("v")


PrecodedT = TypeVar("PrecodedT", bound=Precoded)


class Precoding(Stepping[MimoLocal, MimoReading, PrecodedT], PowerFloor):
    """With the MMSE receiver, U W Uᴴ is the interference price and U W is R⁻¹ H V."""

    needs = Can.RESPOND | Can.CHARGE | Can.COVARIANCES
    TOLERATED_ELASTICITY = 1.0  # see `safe_step`
    decay: float = 0.0

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        require_plain_limits(setup.name, problem)
        self.fit_floor(problem, setup)

    @property
    def stays_in_span(self) -> bool:
        return True

    def precoded(self, users: MimoLocal, x: Array) -> Precoded:
        return Precoded(**vars(self.stepped(users.nodes, x)), v=square_root(x))

    def start(self, users: MimoLocal, x: Array) -> PrecodedT:
        return self.precoded(users, x)  # type: ignore[return-value]

    def charges(self, users: MimoLocal, reading: MimoReading, state: PrecodedT) -> Array:
        return users.price_matrices(reading)

    def message(self, users: MimoLocal, reading: MimoReading, state: PrecodedT) -> Array:
        return pack_hermitian(self.charges(users, reading, state))

    def reward(self, users: MimoLocal, reading: MimoReading, state: PrecodedT) -> Array:
        direct = users.channel.direct
        return adjoint(direct) @ users.times_marginal(
            reading, reading.interference_inverse @ (direct @ state.v)
        )

    def terms(
        self, users: MimoLocal, reading: MimoReading, state: PrecodedT, prices: Prices
    ) -> tuple[Array, Array]:
        own = users.layout.sum_terminals(users.through_direct(self.charges(users, reading, state)))
        cost = users.with_power_cost(reading, users.foreign_cost(prices))
        return cost + own, self.reward(users, reading, state)

    def target(
        self, users: MimoLocal, reading: MimoReading, state: PrecodedT, prices: Prices
    ) -> Array:
        terms = self.terms(users, reading, state, prices)
        return precoders(*terms, users.limits.budget, state.solver)

    def moved(
        self, users: MimoLocal, state: PrecodedT, v: Array, target: Array, step: Array
    ) -> Array:
        return towards(v, target, step)

    def update(
        self, users: MimoLocal, reading: MimoReading, state: PrecodedT, prices: Prices
    ) -> None:
        on_the_air = state.v
        if self.floor_share:
            # A covariance has many roots. These two must be alike, so both are the Hermitian one.
            on_the_air = square_root(reading.x)
            reading = with_lifted_covariances(users, reading, self.floor_share)
            state.v = square_root(reading.x)
        step = state.step * users.safe_step(reading, self.TOLERATED_ELASTICITY)
        target = self.target(users, reading, state, prices)
        state.v = self.moved(users, state, on_the_air, target, step)
        state.x = users.limits.confined(state.v @ adjoint(state.v))
        self.advance(state)


class Wmmse(Precoding[Precoded]):
    accelerate: bool = False

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        return AcceleratedWmmse if options.get("accelerate") else cls

    def faster(self, rounds: int) -> str | None:
        return "Set method.accelerate = true, or method.start = 'matched'."


class Rolling(Precoded, Momentum):
    """Its momentum is in V."""


class AcceleratedWmmse(Accelerated[MimoLocal, MimoReading, Rolling], Precoding[Rolling]):
    def start(self, users: MimoLocal, x: Array) -> Rolling:
        state = self.precoded(users, x)
        return Rolling(**vars(state), **Momentum.at_rest(state.v))

    def moved(
        self, users: MimoLocal, state: Rolling, v: Array, target: Array, step: Array
    ) -> Array:
        return within_budget(state.carried(v, target, step), users.limits.budget)


class Blocks(Precoded):
    u: Array = stored("u")
    w: Array = stored("w")
    unset: Array = stored("unset")  # U and W begin at their best values for the first V

    def best_receiver(self, users: MimoLocal, reading: MimoReading) -> Array:
        return np.asarray(reading.total_inverse @ users.channel.direct @ self.v)

    def best_weight(self, users: MimoLocal, reading: MimoReading, u: Array) -> Array:
        miss = np.eye(u.shape[-1]) - adjoint(u) @ users.channel.direct @ self.v
        return np.linalg.inv(miss @ adjoint(miss) + sandwich(adjoint(u), reading.interference))

    def receiver_and_weight(self, users: MimoLocal, reading: MimoReading) -> tuple[Array, Array]:
        if not self.unset.any():
            return self.u, self.w
        unset, best = self.unset[:, None, None, None], self.best_receiver(users, reading)
        weight = self.best_weight(users, reading, best)
        return np.where(unset, best, self.u), np.where(unset, weight, self.w)


class JacobiWmmse(Precoding[Blocks]):
    """Decomposition (38) of Scutari et al.: U, W and V all respond to the last iterate at once."""

    convergence = UtilitySettles(
        confirmations=3
    )  # V can rest for two rounds while U and W catch up
    TOLERATED_ELASTICITY = 0.0
    # Its prices come from the lifted precoders, so a high floor overcharges the others.
    FLOOR_IN_MOTION = 1e-4
    FLOOR_UNDER_FADING = 1e-4
    step: Numbers = 0.9  # at a full step, the three blocks chase each other's last values
    decay: float = 0.001

    def start(self, users: MimoLocal, x: Array) -> Blocks:
        u, unset = 0 * users.channel.direct, np.ones(len(x), bool)
        return Blocks(**vars(self.precoded(users, x)), u=u, w=0 * x, unset=unset)

    def charges(self, users: MimoLocal, reading: MimoReading, state: Blocks) -> Array:
        u, w = state.receiver_and_weight(users, reading)
        return users.times_marginal(reading, sandwich(u, w))

    def reward(self, users: MimoLocal, reading: MimoReading, state: Blocks) -> Array:
        u, w = state.receiver_and_weight(users, reading)
        matched = adjoint(users.channel.direct) @ u @ w
        return users.times_marginal(reading, matched)

    def target(
        self, users: MimoLocal, reading: MimoReading, state: Blocks, prices: Prices
    ) -> Array:
        """The target of V. U and W take their own steps here, from the same iterate."""
        target = super().target(users, reading, state, prices)
        u, w = state.receiver_and_weight(users, reading)
        state.u = towards(u, state.best_receiver(users, reading), state.step)
        state.w = towards(w, state.best_weight(users, reading, u), state.step)
        state.unset = np.zeros(len(u), bool)
        return target


class MeanPrecoded(Precoded, MeanTerms):
    pass


class StochasticWmmse(Precoding[MeanPrecoded]):
    """Razaviyayn, Sanjabi and Luo: the same update, on the running means of both terms."""

    convergence = MeanSettles()
    FLOOR_IN_MOTION = 0.01
    FLOOR_UNDER_FADING = 0.0  # The means seek the ergodic optimum, which a floor would shift.
    rho: tuple[float, float] | None = None

    def start(self, users: MimoLocal, x: Array) -> MeanPrecoded:
        penalty = 0 * users.layout.sum_terminals(x)
        return MeanPrecoded(**vars(self.precoded(users, x)), penalty=penalty, reward=0 * x)

    def terms(
        self, users: MimoLocal, reading: MimoReading, state: MeanPrecoded, prices: Prices
    ) -> tuple[Array, Array]:
        return state.add(super().terms(users, reading, state, prices), self.rho)
