"""Approximation 1 of the rate profile by a conic solver: the reference for the distributed ones.

One batch holds every channel, so there are no prices, and each round is an outer round.
"""

import warnings
from importlib.util import find_spec
from typing import Any, Literal

import numpy as np

from ....channels.radio.mimo_coupling import DenseMatrices
from ....channels.signaling.prices import Prices
from ....core.arrays import Array, adjoint, from_spectrum, sandwich
from ....core.errors import InputError, RunError
from ...problems.base import Problem
from ...problems.broadcast.rate_profile import RateProfileProblem
from ...problems.mimo.users import MimoLocal, MimoReading
from ...protocol import Can
from ..base import Method, Setup
from ..script import MEASURE, UPDATE, Script, SendMeasurements, Shared, ShareReports, Totals, Uses
from ..steps import Stepped, StepRule, towards
from .max_min import own_profile
from .primal import Decomposition, refuse_primal
from .proximal import ProximalWeights


def _real_form(cp: Any, constant: Array, basis: Array, z: Any) -> Any:
    """constant + Σ z·basis as a real symmetric matrix, with each eigenvalue twice."""
    stacked = np.concatenate([constant[None], basis])
    real = np.block([[stacked.real, -stacked.imag], [stacked.imag, stacked.real]])
    flat = ((real + real.swapaxes(1, 2)) / 2).reshape(len(real), -1)
    return cp.reshape(flat[0] + flat[1:].T @ z, real.shape[1:], order="C")


def solve_subproblem(
    users: MimoLocal, reading: MimoReading, alive: Array, able: Array, weights: ProximalWeights
) -> Array:
    """In the real coordinates of each station's set, which cvxpy compiles many times faster."""
    import cvxpy as cp

    assert isinstance(users.channel, DenseMatrices)
    x, served, links = reading.x, users.limits.served, users.channel.by_link()
    sets = {k: users.limits.set_of(k) for k in able.nonzero()[0].tolist()}
    blocks = {k: cp.Variable(len(one.basis)) for k, one in sets.items()}
    z, level, constraints = cp.hstack(list(blocks.values())), cp.Variable(), []
    for k, one in sets.items():
        constraints.append(one.region.rows @ blocks[k] <= one.region.limits)
        constraints.append(_real_form(cp, one.region.offset, one.region.cone, blocks[k]) >> 0)
    for k, t in np.argwhere(served & alive[:, None]).tolist():
        channels = links[:, k * served.shape[1] + t].copy()
        channels[k] = users.channel.direct[k, t]
        values, vectors = np.linalg.eigh(reading.total[k, t])
        white = from_spectrum(values**-0.5, vectors) @ channels
        prices = np.repeat(
            sandwich(adjoint(channels), reading.interference_inverse[k, t])[:, None], x.shape[1], 1
        )
        prices[k, t] = 0  # a terminal's own signal is no interference
        fixed = np.eye(len(values)) - sum(sandwich(white[s], x[s].sum(0)) for s in sets)
        basis = np.concatenate([sandwich(white[s], one.basis.sum(1)) for s, one in sets.items()])
        lost = np.hstack([one.coordinates(prices[s]) for s, one in sets.items()]) @ z
        lost -= np.vdot(prices[able], x[able]).real
        rate = reading.rate[k, t] + cp.log_det(_real_form(cp, fixed, basis, z)) / 2 - lost
        constraints.append(rate >= own_profile(users)[k, t] * level)
    objective = level
    if weights.level_weight:
        rise = level - (reading.rate / own_profile(users))[served & alive[:, None]].min()
        objective -= cp.square((weights.level_weight / 2) ** 0.5 * rise)
    for k, one in sets.items() if weights.move_weight else ():
        move = one.budget * blocks[k] - one.coordinates(x[k]) / one.budget  # as long as ΔQ
        objective -= cp.sum_squares(weights.move_weight**0.5 * move)
    problem = cp.Problem(cp.Maximize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):  # an inexact solution is checked like any other
        try:
            problem.solve(cp.CLARABEL, accept_unknown=True)
        except cp.SolverError as error:
            raise RunError(f"the conic solver failed ({error}). Remove method.central.") from error
    if level.value is None:
        raise RunError(
            f"the conic solver found the subproblem {problem.status}. Remove method.central."
        )
    solution = x.copy()
    for k, one in sets.items():
        solution[k] = one.covariances(blocks[k].value)
    return np.where(able[:, None, None, None], users.project(solution), x)


class Central(Method[MimoLocal, MimoReading, Stepped], StepRule, ProximalWeights):
    needs = Can.RATE_PROFILE
    schedule = "jacobi"

    decay: float = 0.001
    approximation: Literal[1, 2] = 1
    central: bool = True
    decomposition: Decomposition = "dual"

    def fit(self, problem: Problem, setup: Setup) -> None:
        if find_spec("cvxpy") is None:
            raise InputError("method.central: needs cvxpy. Install the project's 'conic' extra.")
        refuse_primal(self.decomposition)
        assert isinstance(problem, RateProfileProblem)
        self.fit_steps(problem.users)
        self.fit_weights(int(problem.served.sum()))

    def script(self, problem: Problem) -> Script:
        steps = (MEASURE, ShareReports(Totals()), SendMeasurements(), UPDATE)
        return Script(*steps, estimates=Uses.DIRECT | Uses.ALL_CROSS, central=True)

    def start(self, users: MimoLocal, x: Array) -> Stepped:
        return self.stepped(users.nodes, x)

    def message(self, users: MimoLocal, reading: MimoReading, state: Stepped) -> Array:
        return np.zeros((len(state.x), 0))

    def confer(
        self, users: MimoLocal, reading: MimoReading, state: Stepped, shared: Shared, able: Array
    ) -> None:
        def least(x: Array) -> float:
            sent = users.silenced(x, shared.alive)
            return float(users.sense(sent, users.emit(sent).sum(0)).utility[shared.alive].min())

        if (able := able & shared.alive).any():
            target = solve_subproblem(users, reading, shared.alive, able, self)
            x = towards(state.x, target, state.step * able)
            state.x = x if least(x) >= least(state.x) else state.x
            self.advance(state)

    def update(
        self, users: MimoLocal, reading: MimoReading, state: Stepped, prices: Prices
    ) -> None:
        """All has been done in `confer`, where the batch acts as one."""
