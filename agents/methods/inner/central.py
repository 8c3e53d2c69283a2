"""Approximation 1 of the rate profile by a conic solver: the reference for the distributed ones.

It is Algorithm 1 with the bound (8) of Scutari, Facchinei, Lampariello and Song, "Parallel and
Distributed Methods for Nonconvex Optimization". A rate is log det(R + H Q Hᴴ) − log det R, where R
is the noise plus interference, and the second term is replaced by its tangent at the iterate. With
Q̂ the covariances that maximise the level, the least of these rates over their profile,

    Q ← Q + γ·(Q̂ − Q),

unless that lowers the true level. One process holds every station and every channel, so there are
no prices, and each round is an outer round. `cp` is cvxpy, which is imported only when it is used.

A terminal's profile is its share of the rates, which are in nats. A `ShapedSet` is one station's
feasible set in real coordinates z, in which its covariances are Σ z·basis.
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
from ...problems.mimo.shaped_set import ShapedSet
from ...problems.mimo.users import MimoLocal, MimoReading
from ...protocol import Can
from ..base import Method, Setup
from ..script import MEASURE, UPDATE, Script, SendMeasurements, Shared, ShareReports, Totals, Uses
from ..steps import StepRule, StepState, towards
from .primal import Decomposition, refuse_primal
from .rates import ProximalWeights, own_profile


def _real_form(cp: Any, constant: Array, basis: Array, z: Any) -> Any:
    """constant + Σ z·basis as a real symmetric matrix, with each eigenvalue twice.

    cvxpy then needs no complex variables. `constant` is Hermitian [n, n], `basis` is
    [len(z), n, n], and the result is an expression [2n, 2n].
    """
    stacked = np.concatenate([constant[None], basis])
    real = np.block([[stacked.real, -stacked.imag], [stacked.imag, stacked.real]])
    flat = ((real + real.swapaxes(1, 2)) / 2).reshape(len(real), -1)
    return cp.reshape(flat[0] + flat[1:].T @ z, real.shape[1:], order="C")


def _approximate_rate(
    cp: Any,
    reading: MimoReading,
    place: tuple[int, int],
    channels: Array,
    sets: dict[int, ShapedSet],
    z: Any,
) -> Any:
    """The concave bound on one terminal's rate, as an expression in z.

    Args:
        place: The terminal's station, and its index in that cell.
        channels: [station, rx, tx]. These lead to the terminal.
        sets: The feasible sets of the stations that may move.
        z: Those stations' coordinates in their sets, one station after another.
    """
    x = reading.x
    values, vectors = np.linalg.eigh(reading.total[place])
    whitened = from_spectrum(values**-0.5, vectors) @ channels
    movable = sum(sandwich(whitened[station], x[station].sum(0)) for station in sets)
    fixed = np.eye(len(values)) - movable
    basis = np.concatenate(
        [sandwich(whitened[station], own.basis.sum(1)) for station, own in sets.items()]
    )
    gained = cp.log_det(_real_form(cp, fixed, basis, z)) / 2

    price_by_station = sandwich(adjoint(channels), reading.interference_inverse[place])
    prices = np.repeat(price_by_station[:, None], x.shape[1], 1)
    prices[place] = 0  # A terminal's own signal is no interference.
    lost = np.hstack([own.coordinates(prices[station]) for station, own in sets.items()]) @ z
    lost -= np.vdot(prices[list(sets)], x[list(sets)]).real
    return reading.rate[place] + gained - lost


def _maximize(cp: Any, objective: Any, constraints: list[Any], level: Any) -> None:
    """Solve the conic problem, which leaves the solution in its variables, such as `level`."""
    problem = cp.Problem(cp.Maximize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):  # An inexact solution is checked like any other.
        try:
            problem.solve(cp.CLARABEL, accept_unknown=True)
        except cp.SolverError as error:
            raise RunError(f"the conic solver failed ({error}). Remove method.central.") from error
    if level.value is None:
        raise RunError(
            f"the conic solver found the subproblem {problem.status}. Remove method.central."
        )


def solve_subproblem(
    users: MimoLocal, reading: MimoReading, alive: Array, able: Array, weights: ProximalWeights
) -> Array:
    """The covariances Q̂, [station, terminal, tx, tx].

    The terminals of the `alive` stations count, and only the `able` stations move. The variables
    are the real coordinates of each station's set, which cvxpy compiles many times faster.
    """
    import cvxpy as cp

    assert isinstance(users.channel, DenseMatrices)
    x = reading.x
    profile = own_profile(users)
    counted = users.limits.served & alive[:, None]
    links = users.channel.by_link()
    sets = {station: users.limits.set_of(station) for station in able.nonzero()[0].tolist()}
    variables = {station: cp.Variable(len(own.basis)) for station, own in sets.items()}
    z = cp.hstack(list(variables.values()))
    level = cp.Variable()

    constraints = []
    for station, own in sets.items():
        region = own.region
        constraints.append(region.rows @ variables[station] <= region.limits)
        constraints.append(_real_form(cp, region.offset, region.cone, variables[station]) >> 0)
    for station, terminal in np.argwhere(counted).tolist():
        channels = links[:, station * counted.shape[1] + terminal].copy()
        channels[station] = users.channel.direct[station, terminal]
        rate = _approximate_rate(cp, reading, (station, terminal), channels, sets, z)
        constraints.append(rate >= profile[station, terminal] * level)

    objective = level
    if weights.level_weight:
        rise = level - (reading.rate / profile)[counted].min()
        objective -= cp.square((weights.level_weight / 2) ** 0.5 * rise)
    if weights.move_weight:
        for station, own in sets.items():
            # This vector is as long as the move of the covariances.
            move = own.budget * variables[station] - own.coordinates(x[station]) / own.budget
            objective -= cp.sum_squares(weights.move_weight**0.5 * move)
    _maximize(cp, objective, constraints, level)

    solution = x.copy()
    for station, own in sets.items():
        solution[station] = own.covariances(variables[station].value)
    return np.where(able[:, None, None, None], users.project(solution), x)


def _true_level(users: MimoLocal, x: Array, alive: Array) -> float:
    """The least rate/profile at the covariances x, when only the `alive` stations transmit."""
    sent = users.silenced(x, alive)
    reading = users.sense(sent, users.emit(sent).sum(0))
    return float(reading.utility[alive].min())


class Central(Method[MimoLocal, MimoReading, StepState], StepRule, ProximalWeights):
    """`inner-sca` with approximation 1 and `method.central`."""

    needs = Can.RATE_PROFILE
    schedule = "jacobi"

    decay: float = 0.001
    approximation: Literal[1, 2] = 1
    central: bool = True
    decomposition: Decomposition = "dual"

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Before the run, set the steps, and scale the proximal weights to the real terminals.

        It refuses to go on without cvxpy, or with the primal decomposition. `problem.served`
        [station, terminal] is false where a small cell is padded.
        """
        if find_spec("cvxpy") is None:
            raise InputError("method.central: needs cvxpy. Install the project's 'conic' extra.")
        refuse_primal(self.decomposition)
        assert isinstance(problem, RateProfileProblem)
        self.fit_steps(problem.users)
        self.fit_weights(int(problem.served.sum()))

    def script_for(self, problem: Problem) -> Script:
        steps = (MEASURE, ShareReports(Totals()), SendMeasurements(), UPDATE)
        return Script(*steps, estimates=Uses.DIRECT | Uses.ALL_CROSS, central=True)

    def start(self, users: MimoLocal, x: Array) -> StepState:
        return self.stepped(users.nodes, x)

    def message(self, users: MimoLocal, reading: MimoReading, state: StepState) -> Array:
        """No prices are sent, so the messages are empty: [batch, 0]."""
        return np.zeros((len(state.x), 0))

    def confer(
        self, users: MimoLocal, reading: MimoReading, state: StepState, shared: Shared, able: Array
    ) -> None:
        """Take one step of the outer loop, for all stations at once.

        All users run this once their reports are shared, and it changes `state`. `reading` is the
        latest measurement. `able` [batch] marks those that have not stopped.
        """
        able = able & shared.alive
        if not able.any():
            return
        target = solve_subproblem(users, reading, shared.alive, able, self)
        moved = towards(state.x, target, state.step * able)
        if _true_level(users, moved, shared.alive) >= _true_level(users, state.x, shared.alive):
            state.x = moved
        self.advance(state)

    def update(
        self, users: MimoLocal, reading: MimoReading, state: StepState, prices: Prices
    ) -> None:
        """All has been done in `confer`, where the stations act as one."""
