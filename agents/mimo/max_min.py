"""The rate profile (6) on the broadcast channel: maximise the least of rate/share.

Each terminal owns one constraint, and quotes R⁻¹ − (R + H Q Hᴴ)⁻¹ at the iterate. Its approximate
rate is linear in what it receives, so it can evaluate that from its own measurement of a trial.
"""

from typing import Any, ClassVar

import numpy as np

from ...channels.arrays import Array, adjoint, inner, pack_hermitian
from ...channels.prices import Prices
from ..inner.loop import CURVATURE, InnerApproximation
from ..inner.residual import constrained_residual
from ..protocol import Method, State
from ..radio import require_plain_limits
from ..settings import MethodSettings
from .problem import BroadcastProblem, MimoLocal
from .wmmse import precoders, square_root


def by_terminal(a: Array, b: Array) -> Array:
    """Re⟨a, b⟩ for each terminal's matrices."""
    return np.asarray((a.conj() * b).real.sum((2, 3)))


def max_min_residual(problem: Any, local: MimoLocal, state: State, alive: Array) -> float:
    used = local.limits.served & alive[:, None]
    if not used.any():
        return 0.0
    gradients = []
    for station, terminal in np.argwhere(used):
        weights = np.zeros(used.shape)
        weights[station, terminal] = 1 / problem.shares[station, terminal]
        gradient, cost = problem.gradients(local.reweighted(weights), state, alive)
        gradients.append((gradient - cost) * alive[:, None, None, None])
    slacks, radius = (
        (state["rate"] / problem.shares)[used],
        float(np.linalg.norm(local.limits.budget)),
    )
    return constrained_residual(
        state["x"], local.project, None, slacks, np.array(gradients), radius
    )


class RateProfile(InnerApproximation[MimoLocal]):
    """Approximation 2: each rate's tangent, less L·‖ΔQ‖². A response is one projection."""

    defaults: ClassVar[dict[str, Any]] = InnerApproximation.defaults | {"approximation": 2}
    max_min = True

    @classmethod
    def variant(cls, settings: MethodSettings) -> type[Method[Any]]:
        if settings.approximation == 2 or cls is not RateProfile:
            return cls
        from .admm import Admm
        from .central import Central

        return Central if settings.central else Admm

    def __init__(self, settings: MethodSettings, problem: BroadcastProblem) -> None:
        super().__init__(settings, problem)
        assert problem.shares is not None
        self.slots, self.profile = problem.served, problem.shares
        self.power = float(problem.data.limits.budget.max())
        self.first_curvature = self.power**-2

    def true_slack(self, local: MimoLocal, state: State) -> Array:
        return np.asarray(state["rate"] / local.shares)

    def anchor(self, local: MimoLocal, state: State) -> State:
        lost = (state["floor_inverse"] - state["total_inverse"]) * local.limits.served[
            :, :, None, None
        ]
        kept = ("floor", "total", "floor_inverse", "total_inverse", "rate")
        return {name: state[name] for name in kept} | {"lost": lost, "prices": pack_hermitian(lost)}

    def tangent(self, state: State) -> Array:
        """Each rate's first-order change from the iterate to what is on the air."""
        total, floor = (state[name] - state[f"anchor.{name}"] for name in ("total", "floor"))
        gained = by_terminal(state["anchor.total_inverse"], total)
        return np.asarray(gained - by_terminal(state["anchor.floor_inverse"], floor))

    def approximation(self, local: MimoLocal, state: State) -> tuple[Array, Array, Array]:
        move = state["aired"] - state["point"]
        slack = (state["anchor.rate"] + self.tangent(state)) / local.shares
        return np.zeros(len(move)), inner(move, move), slack

    def charges(
        self, local: MimoLocal, state: State, prices: Prices, weights: Array
    ) -> tuple[Array, Array]:
        """Σ weight·Hᴴ·price·H over all terminals, and each own terminal's part of that."""
        own = weights[local.nodes][:, :, None, None] * local.through_direct(state["anchor.lost"])
        return local.foreign_cost(prices.weighted(weights)) + own.sum(1, keepdims=True), own

    def answer(self, local: MimoLocal, state: State, prices: Prices, multipliers: Array) -> Array:
        weights = multipliers / self.profile
        total, own = self.charges(local, state, prices, weights)
        gain = weights[local.nodes][:, :, None, None] * local.through_direct(
            state["anchor.total_inverse"]
        )
        curvature = multipliers.ravel() @ state[CURVATURE]
        return local.project(state["point"] + (gain + own - total) / (2 * curvature))

    def residual(self, problem: Any, local: MimoLocal, state: State, alive: Array) -> float:
        return max_min_residual(problem, local, state, alive)


class MaxMinWmmse(RateProfile):
    """Razaviyayn, Hong and Luo: WMMSE's bounds on the rates, which are quadratic in the
    precoders.
    """

    defaults: ClassVar[dict[str, Any]] = InnerApproximation.defaults | {"decay": 0.0}

    def __init__(self, settings: MethodSettings, problem: BroadcastProblem) -> None:
        super().__init__(settings, problem)
        require_plain_limits(settings.name, problem)
        self.first_curvature = 1e-3 / self.power  # only keeps the dual smooth: the bounds are exact

    def least_curvature(self) -> Array | float:
        return self.first_curvature

    def point_of(self, x: Array) -> Array:
        return square_root(x)

    def strategy_of(self, point: Array) -> Array:
        return np.asarray(point @ adjoint(point))

    def _reward(self, local: MimoLocal, state: State) -> Array:
        return np.asarray(local.through_direct(state["anchor.floor_inverse"]) @ state["point"])

    def approximation(self, local: MimoLocal, state: State) -> tuple[Array, Array, Array]:
        move = state["aired"] - state["point"]
        change = 2 * by_terminal(self._reward(local, state), move)
        change -= by_terminal(state["anchor.lost"], state["total"] - state["anchor.total"])
        return (
            np.zeros(len(move)),
            inner(move, move),
            (state["anchor.rate"] + change) / local.shares,
        )

    def answer(self, local: MimoLocal, state: State, prices: Prices, multipliers: Array) -> Array:
        weights, curvature = multipliers / self.profile, multipliers.ravel() @ state[CURVATURE]
        penalty = self.charges(local, state, prices, weights)[0] + curvature * np.eye(
            local.limits.antennas
        )
        reward = weights[local.nodes][:, :, None, None] * self._reward(local, state)
        return precoders(penalty, reward + curvature * state["point"], local.limits.budget, state)
