"""WMMSE on matrices (Shi, Razaviyayn, Luo and He), and its Jacobi form.

With Q = V Vᴴ, receivers U and weights W, each terminal quotes w·U W Uᴴ, and a user takes

    V ← (A + μI)⁻¹ w·Hᴴ U W,   A = Σ Hᴴ·quote·H over all terminals, its own included.
"""

from typing import Any, ClassVar

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, adjoint, from_spectrum, pack_hermitian, sandwich
from ..problems.mimo.problem import MimoLocal
from ..problems.radio import require_plain_limits
from ..protocol import Problem, State
from ..solvers.roots import decreasing_root
from .pricing import Stepping
from .settings import MethodSettings
from .steps import towards
from .stochastic import averaged_terms


def square_root(covariances: Array) -> Array:
    values, vectors = np.linalg.eigh(covariances)
    return from_spectrum(np.sqrt(np.maximum(values, 0)), vectors)


def precoders(penalty: Array, reward: Array, budget: Array, state: State) -> Array:
    """argmax 2·Re⟨reward, V⟩ − ⟨V, penalty·V⟩ within the budget. `penalty` is [batch,
    1, tx, tx].
    """
    values, axes = np.linalg.eigh(penalty)
    values, rotated = np.maximum(values, 0), adjoint(axes) @ reward
    energy = (rotated.real**2 + rotated.imag**2).sum((1, 3))

    def excess(multiplier: Array) -> tuple[Array, Array]:
        inverse = 1 / (values[:, 0] + multiplier[:, None])
        each = energy * inverse**2
        spent = each.sum(1)
        # Newton's method on spent^(−½), which is nearly linear.
        ratio = np.sqrt(spent / budget)
        return spent - budget, -(each * inverse).sum(1) * (1 + ratio) / ratio**2

    high = np.sqrt(energy.sum(1) / np.maximum(budget, 1e-100))
    low = 1e-13 * np.maximum(high, values.max((1, 2))) + 1e-150
    guess = np.where(state["multiplier"] > 0, state["multiplier"], high / 2)
    multiplier, state["inner"] = decreasing_root(excess, low, high + low, guess, 1e-12 * budget)
    state["multiplier"] = multiplier
    v = axes @ (rotated / (values + multiplier[:, None, None])[..., None])
    spent = (v.real**2 + v.imag**2).sum((1, 2, 3))
    return np.asarray(
        v * np.sqrt(np.minimum(budget / np.maximum(spent, 1e-300), 1))[:, None, None, None]
    )


class Wmmse(Stepping[MimoLocal]):
    """With the MMSE receiver, U W Uᴴ is the interference price and U W is R⁻¹ H V."""

    defaults: ClassVar[dict[str, Any]] = {"step": 1.0, "decay": 0.0}
    TOLERATED_ELASTICITY = 1.0  # see `safe_step`

    def __init__(self, settings: MethodSettings, problem: Problem) -> None:
        super().__init__(settings, problem)
        require_plain_limits(settings.name, problem)

    def start(self, local: MimoLocal, x: Array) -> State:
        return super().start(local, x) | {"v": square_root(x)}

    def quotes(self, local: MimoLocal, state: State) -> Array:
        return local.quotes(state)

    def quote(self, local: MimoLocal, state: State) -> Array:
        return pack_hermitian(self.quotes(local, state))

    def step(self, local: MimoLocal, state: State) -> Array:
        return np.asarray(state["step"] * local.safe_step(state, self.TOLERATED_ELASTICITY))

    def reward(self, local: MimoLocal, state: State) -> Array:
        gain = local.through_direct(state["floor_inverse"])
        return np.asarray(local.marginal(state)[:, :, None, None] * (gain @ state["v"]))

    def terms(self, local: MimoLocal, state: State, prices: Prices) -> tuple[Array, Array]:
        own = local.through_direct(self.quotes(local, state)).sum(1, keepdims=True)
        return local.foreign_cost(prices) + own, self.reward(local, state)

    def respond(self, local: MimoLocal, state: State, prices: Prices) -> None:
        target = precoders(*self.terms(local, state, prices), local.limits.budget, state)
        state["v"] = towards(state["v"], target, self.step(local, state))
        state["x"] = state["v"] @ adjoint(state["v"])
        self.rule.advance(state)


class JacobiWmmse(Wmmse):
    """Decomposition (38) of Scutari et al.: U, W and V all respond to the last iterate at once."""

    # At a full step the three blocks chase each other's last values, so the first step is shorter.
    defaults: ClassVar[dict[str, Any]] = {"step": 0.9, "decay": 0.001}
    confirmations = 3  # V can rest for two rounds while U and W catch up
    TOLERATED_ELASTICITY = 0.0

    def start(self, local: MimoLocal, x: Array) -> State:
        unset = {"u": 0 * local.channel.direct, "w": 0 * x, "unset": np.ones(len(x), bool)}
        return super().start(local, x) | unset

    def _blocks(self, local: MimoLocal, state: State) -> tuple[Array, Array]:
        """U and W. They begin at their best values for the first V."""
        if not state["unset"].any():
            return state["u"], state["w"]
        unset, best = state["unset"][:, None, None, None], self._best_receiver(local, state)
        weight = self._best_weight(local, state, best)
        return np.where(unset, best, state["u"]), np.where(unset, weight, state["w"])

    def _best_receiver(self, local: MimoLocal, state: State) -> Array:
        return np.asarray(state["total_inverse"] @ local.channel.direct @ state["v"])

    def _best_weight(self, local: MimoLocal, state: State, u: Array) -> Array:
        miss = np.eye(u.shape[-1]) - adjoint(u) @ local.channel.direct @ state["v"]
        return np.linalg.inv(miss @ adjoint(miss) + sandwich(adjoint(u), state["floor"]))

    def quotes(self, local: MimoLocal, state: State) -> Array:
        return np.asarray(
            local.marginal(state)[:, :, None, None] * sandwich(*self._blocks(local, state))
        )

    def reward(self, local: MimoLocal, state: State) -> Array:
        u, w = self._blocks(local, state)
        return np.asarray(
            local.marginal(state)[:, :, None, None] * (adjoint(local.channel.direct) @ u @ w)
        )

    def respond(self, local: MimoLocal, state: State, prices: Prices) -> None:
        u, w = self._blocks(local, state)
        new_u = towards(u, self._best_receiver(local, state), state["step"])
        new_w = towards(w, self._best_weight(local, state, u), state["step"])
        super().respond(local, state, prices)
        state["u"], state["w"], state["unset"] = new_u, new_w, np.zeros(len(u), bool)


class StochasticWmmse(Wmmse):
    """Razaviyayn, Sanjabi and Luo: the same update, on the running means of both terms."""

    defaults: ClassVar[dict[str, Any]] = Wmmse.defaults | {"rho": None}
    stochastic = True

    def start(self, local: MimoLocal, x: Array) -> State:
        return super().start(local, x) | {"penalty": 0 * x[:, :1], "reward": 0 * x}

    def terms(self, local: MimoLocal, state: State, prices: Prices) -> tuple[Array, Array]:
        return averaged_terms(state, super().terms(local, state, prices), self.settings.rho)
