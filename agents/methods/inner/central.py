"""Approximation 1 of the rate profile by a conic solver: the reference for the distributed ones.

One batch holds every channel, so there are no prices, and each round is an outer round.
"""

import warnings
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, adjoint, from_spectrum, sandwich
from ....core.errors import InputError, RunError
from ...problems.mimo.problem import BroadcastProblem, MimoLocal
from ...protocol import Method, Problem, Shared, State
from ..settings import MethodSettings
from ..steps import StepRule, towards
from .max_min import max_min_gain, max_min_residual


def _real_form(cp: Any, constant: Array, basis: Array, z: Any) -> Any:
    """constant + Σ z·basis as a real symmetric matrix, with each eigenvalue twice."""
    stacked = np.concatenate([constant[None], basis])
    real = np.block([[stacked.real, -stacked.imag], [stacked.imag, stacked.real]])
    flat = ((real + real.swapaxes(1, 2)) / 2).reshape(len(real), -1)
    return cp.reshape(flat[0] + flat[1:].T @ z, real.shape[1:], order="C")


def solve_subproblem(local: Any, state: State, alive: Array, able: Array) -> Array:
    """In the real coordinates of each station's set, which cvxpy compiles many times faster."""
    import cvxpy as cp

    x, served, links = state["x"], local.limits.served, local.channel.by_link()
    sets = {k: local.limits.set_of(k) for k in able.nonzero()[0].tolist()}
    blocks = {k: cp.Variable(len(one.basis)) for k, one in sets.items()}
    z, level, constraints = cp.hstack(list(blocks.values())), cp.Variable(), []
    for k, one in sets.items():
        constraints.append(one.region.rows @ blocks[k] <= one.region.limits)
        constraints.append(_real_form(cp, one.region.offset, one.region.cone, blocks[k]) >> 0)
    for k, t in np.argwhere(served & alive[:, None]).tolist():
        channels = links[:, k * served.shape[1] + t].copy()
        channels[k] = local.channel.direct[k, t]
        values, vectors = np.linalg.eigh(state["total"][k, t])
        white = from_spectrum(values**-0.5, vectors) @ channels
        prices = np.repeat(
            sandwich(adjoint(channels), state["floor_inverse"][k, t])[:, None], x.shape[1], 1
        )
        prices[k, t] = 0  # a terminal's own signal is no interference
        fixed = np.eye(len(values)) - sum(sandwich(white[s], x[s].sum(0)) for s in sets)
        basis = np.concatenate([sandwich(white[s], one.basis.sum(1)) for s, one in sets.items()])
        lost = np.hstack([one.coordinates(prices[s]) for s, one in sets.items()]) @ z
        lost -= np.vdot(prices[able], x[able]).real
        rate = state["rate"][k, t] + cp.log_det(_real_form(cp, fixed, basis, z)) / 2 - lost
        constraints.append(rate >= local.shares[k, t] * level)
    problem = cp.Problem(cp.Maximize(level), constraints)
    with warnings.catch_warnings(action="ignore"):  # an inexact solution is checked like any other
        try:
            problem.solve(cp.CLARABEL, accept_unknown=True)
        except cp.SolverError as error:
            raise RunError(f"the conic solver failed ({error}). Unset method.central.") from error
    if level.value is None:
        raise RunError(f"the conic solver found the subproblem {problem.status}. Use ADMM.")
    solution = x.copy()
    for k, one in sets.items():
        solution[k] = one.covariances(blocks[k].value)
    return np.where(able[:, None, None, None], local.project(solution), x)


class Central(Method[MimoLocal]):
    defaults: ClassVar[dict[str, Any]] = {
        "step": 1.0,
        "decay": 0.001,
        "approximation": 1,
        "central": True,
    }
    schedule = "jacobi"
    shares = "totals"
    central = True

    def __init__(self, settings: MethodSettings, problem: BroadcastProblem) -> None:
        super().__init__(settings, problem)
        if find_spec("cvxpy") is None:
            raise InputError("method.central: needs cvxpy. Install the project's 'conic' extra.")
        self.rule = StepRule(settings, problem.users)

    def price_sizes(self, problem: Any) -> Array:
        return np.zeros(problem.nodes, int)

    def start(self, local: MimoLocal, x: Array) -> State:
        return self.rule.start(local)

    def quote(self, local: MimoLocal, state: State) -> Array:
        return np.zeros((len(local.nodes), 0))

    def confer(self, local: MimoLocal, state: State, shared: Shared, able: Array) -> None:
        def least(x: Array) -> float:
            sent = local.silenced(x, shared.alive)
            return float(local.sense(sent, local.emit(sent).sum(0))["utility"][shared.alive].min())

        if (able := able & shared.alive).any():
            x = towards(
                state["x"], solve_subproblem(local, state, shared.alive, able), state["step"] * able
            )
            state["x"] = x if least(x) >= least(state["x"]) else state["x"]
            self.rule.advance(state)

    def respond(self, local: MimoLocal, state: State, prices: Prices) -> None:
        """All has been done in `confer`, where the batch acts as one."""

    def residual(self, problem: Any, local: MimoLocal, state: State, alive: Array) -> float:
        return max_min_residual(problem, local, state, alive)

    def attainable_gain(self, problem: Problem, local: Any, state: State, alive: Array) -> float:
        return max_min_gain(problem, local, state, alive)
