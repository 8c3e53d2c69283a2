"""Nonconvex constraints: max-min fairness, minimum rates, and a researcher's own."""

from dataclasses import replace

import cochannel
import cvxpy as cp
import numpy as np
import pytest
from cochannel import CustomProblem, NonconvexConstraint, Surrogate
from cochannel.agents.batch import Batch
from cochannel.agents.calls import UpdateRequest
from cochannel.agents.methods.script import Shared
from cochannel.channels.signaling.prices import Prices
from cochannel.coordinator.hosts.local import LocalHost
from cochannel.coordinator.run import Run
from helpers import (
    BROADCAST,
    SISO,
    assert_same_run,
    case,
    gaussian,
    on_ray,
    plan_of,
    random_impairments,
    run,
)
from judges import log_det, maximum, mimo_floors, mimo_rates, siso_floors, siso_rates
from problems import BOXES, FAMILIES, TERMS, WAVE, custom, outside_disc
from scipy.optimize import minimize

CELLS = case("broadcast-4x3", "broadcast", 10.0)
SOLVERS = {
    "lipschitz": {},
    "admm": {"method__approximation": 1},
    "central": {"method__approximation": 1, "method__central": True},
    "wmmse": {"method__name": "maxmin-wmmse"},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "rounds"), [("lipschitz", 5000), ("admm", 400), ("central", 10), ("wmmse", 100)]
)
def test_the_known_case(solver, rounds):
    result, data = (
        run(CELLS, stop__max_rounds=rounds, **SOLVERS[solver]),
        np.load(CELLS["channel"]["file"]),
    )
    assert result.history["utility"][0] == pytest.approx(0.2624, abs=1e-4)
    assert result.utility == pytest.approx(mimo_rates(data["H"], result.x, cell=data["cell"]).min())
    assert result.utility >= 1.21
    if solver == "lipschitz":
        assert (result.outcome, result.utility) == ("converged", pytest.approx(1.219, abs=1e-3))
        assert (
            result.history["outer_round"][-1] == result.summary["outer_rounds"] < result.rounds / 2
        )


def uneven_cells(seed, **problem):
    """Stations 0 and 2 serve one terminal, and station 1 two, listed out of order."""
    rng = np.random.default_rng(seed)
    cell = np.array([1, 0, 2, 1])
    h = (
        gaussian(rng, 4, 3, 2, 2)
        * np.where(cell[:, None] == np.arange(3), 1, 0.4)[:, :, None, None]
    )
    settings = {"kind": "broadcast", "power": 3.0, "weights": rng.uniform(1, 2, 4)}
    return {"problem": settings | problem, "channel": {"H": h, "cell": cell}}, h, cell


@pytest.mark.sampled(2)
@pytest.mark.parametrize("seed", range(24))
def test_iterates_are_feasible_and_the_least_rate_never_falls(seed):
    changes = random_impairments(seed)
    changes |= {
        "fault": [f for f in changes["fault"] if f["kind"] != "crash"],
        "link__measurement_noise": 0,
    }
    changes |= {
        "method__inner_rounds": [1, 3, 50][seed // 3 % 3],
        "stop__max_rounds": 2 * changes["stop__max_rounds"],
        "record__every": 0,
    }
    solver = ["lipschitz", "admm", "wmmse"][seed % 3]
    limits = {"constraint": [{"kind": "per-antenna", "limit": 1.8}]} if seed in (0, 1) else {}
    base, h, cell = uneven_cells(seed, **limits)
    plan, least = plan_of(base, **changes, **SOLVERS[solver]), []
    running = Run(plan, LocalHost(plan))

    def check(row):
        q = plan.problem.solution(running.engine.users.x)["x"]
        antennas = np.array([np.einsum("taa->a", q[cell == k]).real for k in range(3)])
        assert np.linalg.eigvalsh(q).min() > -1e-12
        assert antennas.sum(1).max() <= 3 + 1e-11
        assert not limits or antennas.max() <= 1.8 + 1e-11
        least.append((mimo_rates(h, q, cell=cell) / base["problem"]["weights"]).min())

    assert running.play(check).summary["outcome"] in ("max-rounds", "converged")
    assert np.diff(least).min() >= -1e-12


def first_outer_step(base, **keys):
    """The first new iterate under an exact inner loop, and the batch's state just before it."""
    exact = (
        {}
        if keys.get("method__central")
        else {"method__accuracy": 1e-5, "method__inner_rounds": 4000}
    )
    plan, before = plan_of(base, **keys, **exact), []
    host = LocalHost(plan)

    def stepped(row):
        if row["round"] and (not exact or row["outer_round"]):
            return True
        before.append(host.batches[0].state.copy())

    return Run(plan, host).play(stepped).solution["x"], before[-1]


def level_of(ours, blocks, levels, constraints):
    best = maximum(cp.min(cp.hstack(levels)), constraints)
    for block, value in zip(blocks, ours, strict=True):
        block.value = (value + value.conj().T) / 2 if block.is_hermitian() else value
    return min(level.value for level in levels), best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("solver", ["lipschitz", "admm", "central"])
def test_the_subproblems_agree_with_cvxpy(solver, seed):
    limits = (
        {"constraint": [{"kind": "per-antenna", "limit": 1.6}]} if seed and solver != "admm" else {}
    )
    base, h, cell = uneven_cells(seed, **limits)
    ours, state = first_outer_step(base, **SOLVERS[solver])
    x, profile = (
        run(base, stop__max_rounds=0).x,
        base["problem"]["weights"] / base["problem"]["weights"].mean(),
    )
    q = [cp.Variable((2, 2), hermitian=True) for _ in cell]
    floors, heard = mimo_floors(h, x, np.eye(2), cell)
    rates, levels = mimo_rates(h, x, cell=cell), []
    places, bent = plan_of(base).problem.places, []
    if solver == "lipschitz":
        for t, root in enumerate(state.metric.root.reshape(-1, 2, 2)[places]):
            signal = np.trace(np.linalg.solve(floors[t] + heard[t][t], heard[t][t])).real
            bent.append(signal * cp.sum_squares(cp.abs(root @ (q[t] - x[t]) @ root)))
    for j, floor in enumerate(floors):
        total = floor + heard[j][j]
        changes = [h[j, cell[t]] @ (q[t] - x[t]) @ h[j, cell[t]].conj().T for t in range(4)]
        lost = cp.real(cp.trace(np.linalg.inv(floor) @ (sum(changes[:j]) + sum(changes[j + 1 :]))))
        if solver == "lipschitz":
            gained = cp.real(cp.trace(np.linalg.inv(total) @ sum(changes)))
            gained -= state.curvature[places[j]] * bent[j]
            gained -= (
                0.2 * profile[j] * sum(b / (4 * s) for b, s in zip(bent, profile, strict=True))
            )
        else:
            gained = log_det(total + sum(changes)) - np.linalg.slogdet(total)[1]
        levels.append((rates[j] + gained - lost) / profile[j])
    antennas = [cp.real(cp.diag(sum(q[t] for t in np.flatnonzero(cell == k)))) for k in range(3)]
    constraints = [one >> 0 for one in q] + [
        c for a in antennas for c in (cp.sum(a) <= 3, a <= (1.6 if limits else 3))
    ]
    level, best = level_of(ours, q, levels, constraints)
    assert level == pytest.approx(best, abs=5e-5)


def test_the_max_min_wmmse_subproblem_agrees_with_cvxpy():
    base, h, cell = uneven_cells(0, weights=1)
    x = run(base, stop__max_rounds=0).x
    plan = plan_of(
        base, method__name="maxmin-wmmse", method__accuracy=1e-6, method__inner_rounds=500
    )
    host = LocalHost(plan)
    Run(plan, host).play(lambda row: row["outer_round"] > 0)
    state, start = host.batches[0].state, np.sqrt(x.real)
    v, levels = [cp.Variable((2, 2), complex=True) for _ in cell], []
    floors, heard = mimo_floors(h, x, np.eye(2), cell)
    for j, floor in enumerate(floors):
        u = np.linalg.solve(floor + heard[j][j], h[j, cell[j]] @ start[j])
        weight = np.linalg.inv(np.eye(2) - u.conj().T @ h[j, cell[j]] @ start[j])
        root = np.linalg.cholesky((weight + weight.conj().T) / 2).conj().T
        error = sum(
            cp.sum_squares(
                cp.abs(root @ (u.conj().T @ h[j, cell[t]] @ v[t] - (t == j) * np.eye(2)))
            )
            for t in range(4)
        )
        proximal = 1e-3 / 3 * sum(cp.sum_squares(cp.abs(v[t] - start[t])) for t in range(4))
        levels.append(
            np.linalg.slogdet(weight)[1]
            + 2
            - error
            - np.linalg.norm(root @ u.conj().T) ** 2
            - proximal
        )
    budgets = [
        sum(cp.sum_squares(cp.abs(v[t])) for t in np.flatnonzero(cell == k)) <= 3 for k in range(3)
    ]
    level, best = level_of(state.point.reshape(-1, 2, 2)[plan.problem.places], v, levels, budgets)
    assert level == pytest.approx(best, abs=1e-5)


def test_the_minimum_rate_subproblem_agrees_with_cvxpy():
    base, gains = FAMILIES["siso with minimum rates"], plan_of(SISO).problem.network.values
    ours, x, p = first_outer_step(base)[0], np.full((4, 6), 10 / 6), cp.Variable((4, 6))
    floors, rates, weights = siso_floors(gains, x), siso_rates(gains, x), np.array([1, 4, 4, 0.3])
    alpha = 1 - floors / (floors + np.einsum("iik->ik", gains) * x)
    heard = [
        sum(cp.multiply(gains[j, i], p[i] - x[i]) for i in range(4) if i != j) for j in range(4)
    ]
    change = cp.hstack([alpha[j] @ (cp.log(p[j] / x[j]) - heard[j] / floors[j]) for j in range(4)])
    gain = weights @ change - 1e-3 * weights.mean() * cp.sum(
        cp.multiply(alpha, p / x - 1 - cp.log(p / x))
    )
    best = maximum(
        gain, [cp.sum(p, 1) <= 10, change >= -(rates - 2.7) / 2]
    )  # half the slack is kept
    p.value = ours
    assert (rates + change.value).min() >= 2.7
    assert gain.value >= best - 1e-4
    assert gain.value <= maximum(gain, [cp.sum(p, 1) <= 10, rates + change >= 2.7]) + 1e-6


def local_optimum(cost, x, constraints, bounds):
    """SLSQP, from our solution."""
    found = minimize(
        cost,
        x.ravel(),
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": constraints},
        tol=1e-12,
    )
    return found.fun


def test_minimum_rates_bind_at_a_local_optimum():
    result, gains = (
        run(FAMILIES["siso with minimum rates"], record__every=5),
        plan_of(SISO).problem.network.values,
    )
    best = local_optimum(
        lambda p: -siso_rates(gains, p.reshape(4, 6)) @ [1, 4, 4, 0.3],
        result.x,
        lambda p: np.append(siso_rates(gains, p.reshape(4, 6)) - 2.7, 10 - p.reshape(4, 6).sum(1)),
        [(0, 10)] * 24,
    )
    assert (result.outcome, result.utility) == ("converged", pytest.approx(-best, abs=1e-3))
    assert result.history["min_rate"].min() >= 2.7
    assert result.rates.min() == pytest.approx(2.7, abs=1e-4)


def test_an_infeasible_start_is_refused_or_repaired():
    with pytest.raises(cochannel.InputError, match="breaks the minimum rate of user 3"):
        run(SISO, problem__min_rate=3.9)
    repaired = run(SISO, problem__min_rate=3.9, method__repair=True)
    assert (repaired.outcome, repaired.rates.min() >= 3.9) == ("converged", True)
    with pytest.raises(cochannel.RunError, match="repair is stuck with the minimum rate of user"):
        run(SISO, problem__min_rate=4.5, method__repair=True)


CURVED = Surrogate(
    lambda y, x, i: (i == 1) * y[1] ** 2, lambda y, x, i: np.array([0, (i == 1) * 2 * y[1]])
)
OWN = {
    "shared": [outside_disc([0, 1, 2])],
    "private": [outside_disc([0])],
    "doubling": [WAVE, outside_disc([0, 2])],
    "lipschitz": [
        NonconvexConstraint(
            lambda x: np.sin(x[1][1]) * x[0][0] - 0.2,
            lambda x, i: [[np.sin(x[1][1]), 0], [0, np.cos(x[1][1]) * x[0][0]], [0, 0]][i],
            lipschitz=2.0,
        )
    ],
    "dc": [
        NonconvexConstraint(
            lambda x: x[1][1] ** 2 - x[2][1] ** 2 - 0.05,
            lambda x, i: np.array([0, [0, 2, -2][i] * x[i][1]]),
            convex_part=CURVED,
        )
    ],
}


@pytest.mark.parametrize("keep", ["own", "none"])
@pytest.mark.parametrize("name", OWN)
def test_constraints_of_ones_own(name, keep):
    problem = CustomProblem(BOXES, TERMS, constraints=OWN[name], keep=keep)
    assert cochannel.check_gradients(problem) < 1e-6
    result = run(custom(problem, tau=1.0 if keep == "own" else 3.0), record__every=7)
    best = local_optimum(
        lambda z: sum(term.value(z.reshape(3, 2)) for term in TERMS),
        result.x,
        lambda z: [-constraint.value(z.reshape(3, 2)) for constraint in OWN[name]],
        [(-1, 1)] * 6,
    )
    assert (result.outcome, result.utility) == ("converged", pytest.approx(-best, abs=1e-4))
    assert np.nanmax(result.history["violation"]) <= 0
    assert max(constraint.value(result.x) for constraint in OWN[name]) > -1e-4


def test_a_start_of_ones_own_is_refused_by_name_or_repaired():
    problem = CustomProblem(
        BOXES,
        TERMS,
        constraints=[outside_disc([0, 1, 2], "keep-out")],
        start=[[0.9, 0], [0, 0], [-0.3, 0]],
    )
    with pytest.raises(cochannel.InputError, match="breaks constraint 'keep-out'"):
        run(custom(problem))
    result = run(custom(problem, repair=True))
    assert (result.outcome, result.summary["violation"]) == ("converged", 0)


@pytest.mark.slow
def test_a_crash_drops_that_cell_and_a_return_restores_it():
    keys = {
        "fault": [{"kind": "crash", "users": [0], "round": 30, "until": 200}],
        "stop__max_rounds": 500,
    }
    utility = run(BROADCAST, **keys).history["utility"]
    assert utility[199] > run(BROADCAST).utility
    assert utility[-1] > utility[200] + 0.1


@pytest.mark.parametrize("solver", ["lipschitz", "admm"])
def test_a_checkpoint_without_a_metric_starts_its_inner_loop_again(solver):
    plan = plan_of(BROADCAST, **SOLVERS[solver])
    batch, everyone = Batch(plan.problem.whole, plan.method), np.ones(3, bool)

    def respond(quote):
        shared = Shared(quote.reports, everyone)
        return batch.update(
            UpdateRequest(0, Prices(quote.messages.values), *[everyone] * 3, shared, 0)
        )

    emission = batch.begin(0)
    while not emission.outer_rounds:
        emission = respond(batch.measure(emission.air.sum(0), 0))
    of_a_trial, saved = batch.measure(emission.air.sum(0), 0), batch.to_stored()
    iterate, step = batch.state.x, batch.state.step
    saved["state"] = {k: v for k, v in saved["state"].items() if not k.startswith("metric.")}
    batch.restore_from(saved | {"is_older": True})
    emission = respond(of_a_trial)
    np.testing.assert_array_equal(plan.method.transmitted(batch.state), iterate)
    assert (emission.outer_rounds, batch.state.step) == (1, step)
    for _ in range(200):
        emission = respond(batch.measure(emission.air.sum(0), 0))
    before, after = (
        plan.problem.sensed(batch.local, x).utility.min() for x in (iterate, batch.state.x)
    )
    assert after > before


def test_a_given_start_is_checked_and_used_like_the_definitions_own():
    start, keys = [[0.0, 0.5], [0.1, 0], [0.5, -0.5]], {"stop__max_rounds": 20}
    problem = CustomProblem(BOXES, TERMS, constraints=[outside_disc([0, 1, 2], "keep-out")])
    own = run(custom(replace(problem, start=start)), **keys)
    assert_same_run(run(custom(problem, start=start), **keys), own, 0)
    with pytest.raises(cochannel.InputError, match="breaks constraint 'keep-out'"):
        run(custom(problem, start=[[0.9, 0], [0, 0], [-0.3, 0]]))


@pytest.mark.sampled(2, uncovered=["solver"])
@pytest.mark.xdist_group("inner")
@pytest.mark.parametrize("solver", ["lipschitz", "admm"])
def test_one_actor_for_each_station_and_an_exact_resume(ray_running, solver, tmp_path):
    keys = SOLVERS[solver] | {"link__loss": 0.1}
    first = on_ray(CELLS, tmp_path, stop__max_rounds=23, engine__actors="auto", **keys)
    assert first.summary["engine"]["actors"] == 4
    assert_same_run(
        cochannel.resume(tmp_path, changes={"stop.max_rounds": 45}),
        run(CELLS, stop__max_rounds=45, **keys),
        0,
    )
