"""Best responses against cvxpy, and prices against finite differences."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from cochannel.agents.protocol import Solver
from helpers import gaussian, plan_of, sensed
from judges import THETA, assert_optimal, log_det, mimo_floors, mimo_rates, siso_floors, siso_rates

SISO_LIMITS = ["budget", "mask", "linear"]
MIMO_LIMITS = ["budget", "null", "shaping", "peak", "per-antenna"]


def respond(problem, x, cost, tau, accuracy=0.0):
    solver = Solver.cold(len(x))
    return problem.whole.best_response(sensed(problem, x), cost, tau, accuracy, solver), solver


def siso_case(rng, limits, utility):
    carriers = int(rng.choice([1, 3, 6]))
    gains = rng.exponential(1, (2, 2, carriers)) * 10 ** rng.uniform(-1, 1.5)
    gains[0, 0, 1:2] = 0
    settings = {"power": rng.uniform(0.5, 8), "weights": rng.uniform(0.5, 3, 2), "utility": utility}
    p = cp.Variable(carriers)
    constraints = [p >= 0, cp.sum(p) <= settings["power"]]
    if limits != "budget":
        settings["mask"] = np.tile(rng.uniform(0.1, 0.6, carriers) * settings["power"], (2, 1))
        constraints.append(p <= settings["mask"][0])
    if limits == "linear":
        matrix, limit = (
            rng.uniform(0, 1, (2, carriers)),
            rng.uniform(0.05, 0.3, 2) * settings["power"],
        )
        settings["constraint"] = [{"kind": "linear", "matrix": matrix, "limit": limit}]
        constraints.append(matrix @ p <= limit)
    return (
        plan_of({"problem": settings, "channel": {"gains": gains}}).problem,
        gains,
        settings,
        p,
        constraints,
    )


@pytest.mark.parametrize(
    ("limits", "utility", "tau"), list(itertools.product(SISO_LIMITS, THETA, [0, 1e-8, 0.7]))
)
def test_siso_response(limits, utility, tau):
    for seed in range(4):
        rng = np.random.default_rng([seed, len(limits), len(utility)])
        problem, gains, settings, p, constraints = siso_case(rng, limits, utility)
        x = problem.whole.start(0)
        cost = rng.exponential(0.3, x.shape) - 0.3 * (seed % 2)
        rate = cp.sum(cp.log1p(cp.multiply(gains[0, 0] / siso_floors(gains, x)[0], p)))
        objective = settings["weights"][0] * THETA[utility][1](rate) - cost[0] @ p
        objective -= tau / 2 * cp.sum_squares(p - x[0])
        assert_optimal(objective, constraints, {p: respond(problem, x, cost, tau)[0][0]})


@pytest.mark.parametrize("limits", SISO_LIMITS)
@pytest.mark.parametrize("tau", [0, 0.4])
def test_siso_linear_response(limits, tau):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        problem, _, _, p, constraints = siso_case(rng, limits, "sum-rate")
        x = problem.whole.start(0)
        slope = rng.normal(0.5, 1, x.shape)
        ours = problem.whole.linear_response(
            sensed(problem, x), slope, np.full(2, tau), Solver.cold(2)
        )[0]
        assert_optimal(slope[0] @ p - tau / 2 * cp.sum_squares(p - x[0]), constraints, {p: ours})


def mimo_case(rng, limits, utility, seed, terminals=1):
    receive, transmit = [(2, 3), (3, 3), (3, 2), (1, 2)][seed % 4]
    h = gaussian(rng, 2 * terminals, 2, receive, transmit)
    if seed % 4 == 1:  # rank 1
        h[0, 0] = gaussian(rng, receive, 1) @ gaussian(rng, 1, transmit)
    root = gaussian(rng, receive, receive)
    noise, power = root @ root.conj().T + 0.3 * np.eye(receive), rng.uniform(1, 8)
    settings = {"power": power, "weights": rng.uniform(0.5, 3, len(h)), "utility": utility}
    settings |= {"kind": "mimo" if terminals == 1 else "broadcast", "noise_covariance": noise}
    blocks = [cp.Variable((transmit, transmit), hermitian=True) for _ in range(terminals)]
    q, matrix = sum(blocks), gaussian(rng, transmit, 1 if limits == "null" else 2)
    constraints = [*(block >> 0 for block in blocks), cp.real(cp.trace(q)) <= power]
    shaped = matrix.conj().T @ q @ matrix
    extra = {
        "null": ({"matrix": matrix}, matrix.conj().T @ q == 0),
        "shaping": (
            {"matrix": matrix, "limit": 0.3 * power},
            cp.real(cp.trace(shaped)) <= 0.3 * power,
        ),
        "peak": (
            {"matrix": matrix, "limit": 0.2 * power},
            (shaped + shaped.H) / 2 << 0.2 * power * np.eye(shaped.shape[0]),
        ),
        "per-antenna": ({"limit": 0.3 * power}, cp.real(cp.diag(q)) <= 0.3 * power),
    }
    if limits != "budget":
        settings["constraint"] = [{"kind": limits, **extra[limits][0]}]
        constraints.append(extra[limits][1])
    cell = np.repeat([0, 1], terminals)
    channel = {"H": h} | ({"cell": cell} if terminals > 1 else {})
    problem = plan_of({"problem": settings, "channel": channel}, method__name="pricing").problem
    return problem, h, cell, settings, blocks, constraints


def hermitian(rng, shape, definite):
    root = gaussian(rng, *shape)
    return 0.2 * (
        root @ root.conj().swapaxes(-1, -2) if definite else root + root.conj().swapaxes(-1, -2)
    )


def check_mimo_response(limits, utility, tau, seed, terminals=1):
    rng = np.random.default_rng([seed, len(limits), len(utility)])
    problem, h, cell, settings, blocks, constraints = mimo_case(
        rng, limits, utility, seed, terminals
    )
    x = problem.whole.start(0)
    assert problem.whole.violation(x).max() < 1e-12
    cost = hermitian(rng, x.shape, seed % 8 in (0, 1, 6, 7))
    floors = mimo_floors(h, x.reshape(-1, *x.shape[2:]), settings["noise_covariance"], cell)[0]
    objective = 0
    for t, q in enumerate(blocks):
        rate = log_det(floors[t] + h[t, 0] @ q @ h[t, 0].conj().T) - np.linalg.slogdet(floors[t])[1]
        objective += settings["weights"][t] * THETA[utility][1](rate) - cp.real(
            cp.trace(cost[0, t] @ q)
        )
        objective -= tau * cp.sum_squares(cp.abs(q - x[0, t])) if tau else 0
    ours = respond(problem, x, cost, tau)[0][0]
    assert_optimal(objective, constraints, dict(zip(blocks, ours, strict=True)), 1e-5)


@pytest.mark.parametrize("tau", [0, 1e-8, 0.3])
@pytest.mark.parametrize("seed", range(8))
def test_mimo_response_for_any_rank_and_any_sign_of_the_price(tau, seed):
    check_mimo_response("budget", "sum-rate", tau, seed)


@pytest.mark.sampled(3)
@pytest.mark.slow
@pytest.mark.parametrize(("limits", "utility"), list(itertools.product(MIMO_LIMITS, THETA)))
def test_mimo_response_under_each_limit_and_utility(limits, utility):
    for seed, tau in [(0, 0), (5, 0), (2, 0.3)]:
        check_mimo_response(limits, utility, tau, seed)


@pytest.mark.parametrize("limits", ["budget", "peak"])
@pytest.mark.parametrize("utility", ["sum-rate", "proportional-fair"])
def test_a_station_shares_its_budget_among_its_terminals(limits, utility):
    check_mimo_response(limits, utility, 0, 0, terminals=2)


@pytest.mark.parametrize("limits", MIMO_LIMITS)
@pytest.mark.parametrize("tau", [0, 0.4])
def test_mimo_linear_response(limits, tau):
    rng = np.random.default_rng(3)
    problem, _, _, _, (q,), constraints = mimo_case(rng, limits, "sum-rate", 0)
    x = problem.whole.start(0)
    slope = 10 * hermitian(rng, x.shape, False)
    objective = cp.real(cp.trace(slope[0, 0] @ q)) - tau * cp.sum_squares(cp.abs(q - x[0, 0]))
    assert_optimal(
        objective,
        constraints,
        {
            q: problem.whole.linear_response(
                sensed(problem, x), slope, np.full(2, tau), Solver.cold(2)
            )[0, 0]
        },
    )


@pytest.mark.parametrize("utility", THETA)
@pytest.mark.parametrize("terminals", [0, 1, 2], ids=["siso", "mimo", "broadcast"])
def test_prices_are_the_derivatives_of_the_utility(terminals, utility):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        if terminals:
            problem, h, cell, settings, *_ = mimo_case(rng, "budget", utility, seed, terminals)
            x = hermitian(rng, problem.whole.start(0).shape, True) + problem.whole.start(0)
            move = hermitian(rng, x.shape, False)
        else:
            problem, h, settings, *_ = siso_case(rng, "budget", utility)
            x = rng.uniform(0.1, 1, problem.whole.start(0).shape)
            move = rng.standard_normal(x.shape)
        values = []
        for y in (x + 1e-6 * move, x - 1e-6 * move):
            if terminals:
                rates = mimo_rates(
                    h, y.reshape(-1, *y.shape[2:]), settings["noise_covariance"], cell
                )
            else:
                rates = siso_rates(h, y)
            values.append(settings["weights"] @ THETA[utility][0](rates))
        gradient, cost = problem.scoring.judge().slopes(
            problem.whole, sensed(problem, x), np.ones(2, bool)
        )
        assert np.vdot(gradient - cost, move).real == pytest.approx(
            (values[0] - values[1]) / 2e-6, rel=1e-5
        )


@pytest.mark.parametrize("accuracy", [0.3, 1e-2, 1e-4])
def test_an_inexact_response_is_as_close_as_asked_and_cheaper(accuracy):
    problem = plan_of(
        {"problem": {"power": 50.0}, "channel": {"model": "fir", "users": 20}}
    ).problem
    x = problem.whole.start(0)
    cost = np.random.default_rng(0).exponential(0.02, x.shape)
    (exact, full), (rough, short) = (
        respond(problem, x, cost, 0),
        respond(problem, x, cost, 0, accuracy),
    )
    assert np.linalg.norm(rough - exact, axis=1).max() <= accuracy * 50
    assert short.iterations.sum() < full.iterations.sum()
