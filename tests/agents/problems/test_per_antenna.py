"""Per-antenna limits, judged by a conic solver and by plain NumPy."""

import cochannel
import cvxpy as cp
import numpy as np
import pytest
from cochannel.agents.methods.mimo_wmmse import limited_precoders
from cochannel.agents.problems.mimo import shaped_set
from cochannel.agents.problems.mimo.blocks import BlockLayout
from cochannel.agents.problems.mimo.constraints import covariance_limits
from cochannel.agents.problems.mimo.response import respond
from cochannel.agents.problems.mimo.water_filling import Gain, Subproblem
from cochannel.agents.problems.settings import Constraint, ProblemSettings
from cochannel.agents.problems.utilities import UTILITIES
from cochannel.agents.protocol import Solver
from helpers import run

BUDGET = 2.0
NULL = np.array([1, 1j, -0.5])
LIMITS = {
    "antennas bind": [0.3, 0.5, 0.7],
    "budget binds too": [0.4, 0.9, 1.1],
    "one off and one free": [0.0, 0.5, 9.0],
    "null": [0.4, 0.9, 0.6],
}


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


@pytest.fixture(autouse=True)
def without_interior_points(monkeypatch):
    """Small cases take the route of large ones."""
    monkeypatch.setattr(shaped_set, "FEW_UNKNOWNS", 0)


def station(case, terminals=2, carriers=1):
    """The limits of one station with three antennas."""
    constraints = [Constraint(kind="per-antenna", limit=LIMITS[case])]
    if case == "null":
        constraints.append(Constraint(kind="null", matrix=NULL))
    settings = ProblemSettings(kind="broadcast", constraint=constraints)
    layout = BlockLayout(terminals, (carriers,))
    return covariance_limits(
        settings, np.array([BUDGET]), layout, np.array([terminals]), np.array([3]), True
    )


def assert_feasible(case, x):
    power = np.einsum("baa->a", x).real
    assert (power <= np.array(LIMITS[case]) * (1 + 1e-9) + 1e-30).all()
    assert power.sum() <= BUDGET * (1 + 1e-9)
    assert np.linalg.eigvalsh(x).min() > -1e-12
    if case == "null":
        assert np.abs(x @ NULL).max() < 1e-9


def assert_best(case, objective, x):
    """No feasible covariances are better than x, by the conic solver."""
    assert_feasible(case, x)
    blocks = [cp.Variable((3, 3), hermitian=True) for _ in x]
    power = cp.real(cp.diag(sum(blocks)))
    constraints = [power <= LIMITS[case], cp.sum(power) <= BUDGET, *(q >> 0 for q in blocks)]
    if case == "null":
        constraints += [q @ NULL == 0 for q in blocks]
    best = cp.Problem(cp.Maximize(objective(blocks)), constraints).solve(cp.CLARABEL)
    ours = objective([cp.Constant(q) for q in x]).value
    assert ours == pytest.approx(best, rel=2e-5, abs=2e-5)


def inner(matrices, blocks):
    return sum(cp.real(cp.trace(m @ q)) for m, q in zip(matrices, blocks, strict=True))


def distance(matrices, blocks):
    differences = [q - m for m, q in zip(matrices, blocks, strict=True)]
    return sum(cp.sum_squares(cp.real(d)) + cp.sum_squares(cp.imag(d)) for d in differences)


@pytest.mark.parametrize("case", LIMITS)
@pytest.mark.parametrize(
    ("utility", "carriers", "shift", "tau"),
    [
        ("sum-rate", 1, 0, 0),
        ("proportional-fair", 2, 0, 0),
        ("sum-rate", 1, -5, 0),
        ("sum-rate", 1, 0, 0.3),
    ],
)
def test_the_best_response(case, utility, carriers, shift, tau):
    rng = np.random.default_rng(len(case))
    limits = station(case, carriers=carriers)
    h = 3 * gaussian(rng, 2 * carriers, 1, 3)
    leak = gaussian(rng, 2 * carriers, 3, 1)
    cost = leak @ dagger(leak) + shift * np.eye(3)
    noise = np.ones((1, len(h), 1, 1), complex)
    weights = np.array([[1.0, 2.0]])
    centre = limits.uniform()
    gain = Gain(h[None], noise, noise)
    task = Subproblem(
        gain, cost[None], weights, UTILITIES[utility], weights, np.full(1, tau), centre
    )

    def objective(blocks):
        signals = [cp.real(cp.trace(dagger(g) @ g @ q)) for g, q in zip(h, blocks, strict=True)]
        nats = [cp.log(1 + signal) for signal in signals]
        rates = cp.hstack([sum(nats[:carriers]), sum(nats[carriers:])])
        worth = weights[0] @ (rates if utility == "sum-rate" else cp.log(rates))
        return worth - inner(cost, blocks) - tau * distance(centre[0], blocks)

    assert_best(case, objective, respond(task, limits, np.zeros(1), np.zeros(1))[0][0])


@pytest.mark.parametrize("case", LIMITS)
def test_the_projection_and_the_vertex(case):
    limits = station(case)
    point = gaussian(np.random.default_rng(1), 2, 3, 3)
    point = point + dagger(point)
    assert_best(case, lambda blocks: -distance(point, blocks), limits.project(point[None])[0])
    for x in (limits.vertex(point[None]), limits.project(1e7 * point[None])):
        assert_best(case, lambda blocks: inner(point, blocks), x[0])


@pytest.mark.parametrize("case", LIMITS)
@pytest.mark.parametrize(("rank", "size"), [(3, 3.0), (1, 3.0), (1, 0.4)])
def test_the_precoders_of_wmmse(case, rank, size):
    rng = np.random.default_rng(2)
    root = gaussian(rng, 3, rank)
    reward = size * root @ gaussian(rng, 2, rank, 3)
    present = 0.1 * gaussian(rng, 1, 2, 3, 3)
    penalty = (root @ dagger(root))[None, None]
    ours = limited_precoders(penalty, reward[None], present, station(case), Solver.cold(1))[0]
    assert_feasible(case, ours @ dagger(ours))

    v = cp.Variable((3, 6), complex=True)
    gain = 2 * cp.real(cp.trace(dagger(np.hstack(reward)) @ v))
    objective = gain - cp.sum_squares(cp.abs(dagger(root) @ v))
    constraints = [cp.norm(v[a]) <= limit**0.5 for a, limit in enumerate(LIMITS[case])]
    constraints.append(cp.norm(v, "fro") <= BUDGET**0.5)
    if case == "null":
        constraints.append(NULL.conj() @ v == 0)
    best = cp.Problem(cp.Maximize(objective), constraints).solve(cp.CLARABEL)
    v.value = np.hstack(ours)
    assert objective.value == pytest.approx(best, rel=1e-6)


def in_watts(h, limit, method, rounds, kind="broadcast", **channel):
    """A run with 20 W at each transmitter, and an SNR of 20 dB from each antenna."""
    constraints = [] if limit is None else [{"kind": "per-antenna", "limit": limit}]
    problem = {"kind": kind, "power": 20.0, "noise": 2e-13, "constraint": constraints}
    return cochannel.run(
        {
            "problem": problem | {"utility": "sum-rate"},
            "channel": {"H": 1e-6 * h, **channel},
            "method": method,
            "stop": {"max_rounds": rounds, "tolerance": 0.0},
            "engine": {"kind": "local"},
        }
    )


def antenna_watts(result, transmitters):
    diagonals = np.einsum("...aa->...a", result.x).real
    return diagonals.reshape(transmitters, -1, diagonals.shape[-1]).sum(1)


def test_one_terminal_gets_equal_gain_transmission_from_64_antennas():
    h = gaussian(np.random.default_rng(3), 1, 1, 1, 64)
    result = in_watts(h, 20 / 64, {"name": "pricing"}, 2, cell=[0])
    assert result.utility == pytest.approx(np.log1p(100 / 64 * np.abs(h).sum() ** 2), rel=1e-9)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "pricing"},
        {"name": "gradient"},
        {"name": "conditional-gradient"},
        {"name": "wmmse"},
        {"name": "wmmse", "start": "matched"},
        {"name": "wmmse", "accelerate": True},
        {"name": "wmmse", "options": {"power_floor": 0.1}},
        {"name": "jacobi-wmmse"},
        {"name": "stochastic-wmmse"},
    ],
)
def test_two_cells_of_many_antennas_stay_feasible_at_strong_interference(method):
    h = gaussian(np.random.default_rng(4), 4, 2, 2, 1, 16)  # It has two carriers.
    result = in_watts(h, 1.4, method, 5, cell=[0, 0, 1, 1])
    watts = antenna_watts(result, 2)
    assert watts.max() <= 1.4 * (1 + 1e-9)
    assert watts.sum(1).max() <= 20 * (1 + 1e-9)
    assert result.utility > result.history["utility"][0]


def test_wmmse_never_loses_and_ends_where_pricing_does():
    h = gaussian(np.random.default_rng(5), 3, 1, 1, 20) / 10
    wmmse = in_watts(h, 1.0, {"name": "wmmse"}, 80, cell=[0, 0, 0])
    pricing = in_watts(h, 1.0, {"name": "pricing"}, 30, cell=[0, 0, 0])
    assert np.diff(wmmse.history["utility"]).min() > -1e-9
    assert wmmse.utility == pytest.approx(pricing.utility, rel=1e-5)


@pytest.mark.parametrize("name", ["pricing", "wmmse"])
def test_limits_that_never_bind_change_nothing(name):
    h = gaussian(np.random.default_rng(6), 2, 2, 2, 10)
    free = in_watts(h, None, {"name": name}, 5, "mimo")
    limited = in_watts(h, 19.0, {"name": name}, 5, "mimo")
    np.testing.assert_allclose(limited.x, free.x, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "shape", "channel"),
    [("mac", (2, 2, 12), {}), ("uplink", (2, 1, 2, 12), {"cell": [0, 0]})],
)
def test_the_other_kinds_use_all_of_each_limit(kind, shape, channel):
    h = gaussian(np.random.default_rng(7), *shape)
    result = in_watts(h, 1.0, {"name": "pricing", "step": 1.0, "decay": 0.0}, 6, kind, **channel)
    np.testing.assert_allclose(antenna_watts(result, 2), 1.0, rtol=1e-9)


def test_wmmse_refuses_other_limits():
    problem = {"kind": "mimo", "constraint": [{"kind": "peak", "limit": 0.5}]}
    channel = {"H": gaussian(np.random.default_rng(8), 2, 2, 2, 2)}
    with pytest.raises(cochannel.InputError, match="per-antenna limits only"):
        cochannel.run({"problem": problem, "channel": channel, "method": {"name": "wmmse"}})


@pytest.mark.parametrize("name", ["pricing", "wmmse"])
def test_a_user_without_limits_beside_one_with_them(name):
    limits = [{"kind": "per-antenna", "limit": 0.1, "users": [0]}]
    problem = {"kind": "mimo", "power": 1.0, "constraint": limits}
    channel = {"H": gaussian(np.random.default_rng(9), 2, 2, 2, 10)}
    scenario = {"problem": problem, "channel": channel, "method": {"name": name}}
    result = cochannel.run(scenario | {"stop": {"max_rounds": 20}, "engine": {"kind": "local"}})
    limited, free = antenna_watts(result, 2)
    assert limited.max() == pytest.approx(0.1, rel=1e-9)
    assert free.max() > 0.11


@pytest.mark.parametrize("trial", [2, 17, 43])
def test_wmmse_goes_on_where_the_least_proximal_term_stalls(trial):
    limits = [0.1, 0.4, 0.1, 0.4]
    problem = {
        "kind": "mimo",
        "noise": 0.1,
        "constraint": [{"kind": "per-antenna", "limit": limits}],
    }
    channel = {"model": "rayleigh", "users": 2, "antennas": [1, 4]}
    keys = {"method__name": "wmmse", "stop__max_rounds": 8, "trial": trial}
    result = run({"problem": problem, "channel": channel}, **keys)
    assert (np.einsum("iaa->ia", result.x).real <= np.array(limits) * (1 + 1e-9)).all()
    assert (np.diff(result.history["utility"]) > -1e-9).all()
