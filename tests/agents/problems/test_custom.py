"""Problems that a researcher defines."""

import dataclasses
import subprocess
import sys

import cochannel
import cvxpy as cp
import numpy as np
import pytest
from cochannel import Ball, Box, Covariance, CustomProblem, FeasibleSet, Simplex, Surrogate, Term
from cochannel.agents.problems.custom.problem import DefinedProblem
from cochannel.core.streams import Streams
from helpers import MIMO, SISO, gaussian, plan_of, run
from judges import assert_optimal, maximum, mimo_floors, mimo_rates, siso_floors, siso_rates
from problems import BOXES, TARGETS, TERMS, custom


def test_siso_pricing_written_again_follows_the_built_in_trajectory():
    gains = plan_of(SISO).problem.network.values

    def lost_rate(j):
        def gradient(x, i):
            floor = siso_floors(gains, x)[j]
            total = floor + gains[j, j] * x[j]
            return -gains[j, i] * (1 / total - (i != j) / floor)

        return Term(lambda x: -siso_rates(gains, x)[j], gradient)

    problem = CustomProblem([Simplex(10, 6)] * 4, [lost_rate(j) for j in range(4)])
    own, built_in = run(custom(problem)), run(SISO)
    assert own.rounds == built_in.rounds
    np.testing.assert_allclose(own.history["utility"], built_in.history["utility"], atol=1e-7)
    np.testing.assert_allclose(own.x, built_in.x, atol=1e-6)


def test_so_does_mimo_pricing_with_a_proximal_term():
    h = plan_of(MIMO).problem.network.values

    def lost_rate(j):
        def gradient(x, i):
            floors, heard = mimo_floors(h, x, np.eye(2), range(3))
            middle = np.linalg.inv(floors[j] + heard[j][j]) - (i != j) * np.linalg.inv(floors[j])
            return -h[j, i].conj().T @ middle @ h[j, i]

        return Term(lambda x: -mimo_rates(h, x)[j], gradient)

    problem = CustomProblem([Covariance(4, 3)] * 3, [lost_rate(j) for j in range(3)])
    assert cochannel.check_gradients(problem) < 1e-5
    own, built_in = (
        run(custom(problem, tau=0.05), stop__max_rounds=5),
        run(MIMO, method__tau=0.05, stop__max_rounds=5),
    )
    np.testing.assert_allclose(own.x, built_in.x, atol=1e-4)


RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((9, 6)), RNG.standard_normal(9)
BLOCKS = np.split(np.arange(6), [1, 3])
SETS = [Box(-0.2, 0.2), Ball(0.3, 2), Simplex(1.0, 3, exact=True)]
SQUARES = Term(
    lambda x: ((A @ np.concatenate(x) - B) ** 2).sum(),
    lambda x, i: 2 * A[:, BLOCKS[i]].T @ (A @ np.concatenate(x) - B),
)
QUARTIC = Surrogate(
    lambda y, x, i: ((y - x[i]) ** 4).sum() + 12 * y @ y,
    lambda y, x, i: 4 * (y - x[i]) ** 3 + 24 * y,
)


def least_squares():
    z = cp.Variable(6)
    return (
        z,
        -cp.sum_squares(A @ z - B),
        [cp.abs(z[0]) <= 0.2, cp.norm(z[1:3]) <= 0.3, z[3:] >= 0, cp.sum(z[3:]) == 1],
    )


@pytest.mark.parametrize(
    ("settings", "tau"),
    [
        ({"keep": "none"}, 30.0),
        ({"keep": "none", "metric": lambda x, i: 2 * A[:, BLOCKS[i]].T @ A[:, BLOCKS[i]]}, 1.0),
        ({"keep": "own"}, 10.0),
        ({"keep": "all"}, 0.0),
        ({"keep": "none", "surrogate": QUARTIC}, 0.0),
    ],
    ids=["gradient", "newton", "pricing", "block-jacobi", "nonlinear-price"],
)
def test_the_papers_examples_are_settings_of_one_mechanism(settings, tau):
    result = run(custom(CustomProblem(SETS, [SQUARES], **settings), tau=tau), stop__tolerance=1e-10)
    z, objective, constraints = least_squares()
    assert_optimal(
        objective, constraints, {z: np.concatenate([result.solution[f"x{i}"] for i in range(3)])}
    )
    assert (result.signaling["price"]["messages"] == 0) == (settings["keep"] == "all")


def test_a_newton_response_is_that_of_block_jacobi_on_a_quadratic():
    newton = CustomProblem(
        SETS, [SQUARES], keep="none", metric=lambda x, i: 2 * A[:, BLOCKS[i]].T @ A[:, BLOCKS[i]]
    )
    ours = run(custom(newton, tau=1.0), stop__max_rounds=1).solution["x2"]
    np.testing.assert_allclose(
        ours,
        run(custom(CustomProblem(SETS, [SQUARES], keep="all")), stop__max_rounds=1).solution["x2"],
        atol=1e-8,
    )
    y = cp.Variable(3)
    assert_optimal(-cp.sum_squares(A[:, 3:] @ y - B), [y >= 0, cp.sum(y) == 1], {y: ours})


def test_dc_programming_with_more_terms_than_users():
    """x⁴ − 2x² + x/2 on each of two entries has its stationary points where 4x³ − 4x + ½ = 0."""
    terms = [
        Term(lambda x: (x[0] ** 4).sum(), lambda x, i: 4 * x[0] ** 3),
        Term(lambda x: -2 * x[0] @ x[0], lambda x, i: -4 * x[0]),
        Term(lambda x: x[0].sum() / 2, lambda x, i: np.full(2, 0.5)),
    ]
    problem = CustomProblem([Box(-np.inf, np.inf, 2)], terms, keep=[[0, 2]], start=[[-2.0, 2.0]])
    roots = np.sort(np.roots([4, 0, -4, 0.5]))
    np.testing.assert_allclose(
        run(custom(problem), stop__tolerance=1e-14).x[0], roots[[0, 2]], atol=1e-6
    )


def test_complex_matrices_and_a_set_of_ones_own():
    target = gaussian(RNG, 2, 3) * 3
    disc = FeasibleSet(lambda x: x / np.maximum(np.abs(x), 1), (2, 3), complex)
    term = Term(
        lambda x: np.linalg.norm(x[0] + x[1] - target) ** 2, lambda x, i: 2 * (x[0] + x[1] - target)
    )
    problem = CustomProblem([disc, Ball(0.5, (2, 3), complex)], [term])
    assert cochannel.check_gradients(problem) < 1e-6
    u, v = cp.Variable((2, 3), complex=True), cp.Variable((2, 3), complex=True)
    best = maximum(
        -cp.sum_squares(cp.abs(u + v - target)), [cp.abs(u) <= 1, cp.norm(v, "fro") <= 0.5]
    )
    assert run(custom(problem, tau=1.0), stop__tolerance=1e-10).utility == pytest.approx(
        best, abs=1e-5
    )


def test_inexact_responses_tighten_with_the_step():
    problem = CustomProblem(SETS, [SQUARES], keep="all")
    exact, rough = (
        run(custom(problem, tau=1.0, decay=0.1, accuracy=a), stop__tolerance=1e-10)
        for a in (0.0, 0.3)
    )
    assert rough.utility == pytest.approx(exact.utility, abs=1e-6)
    assert rough.history["inner_iterations"][1] < exact.history["inner_iterations"][1]


@pytest.mark.parametrize("sets", [BOXES, SETS, [Covariance(1, 2), Box(0, 1, (2, 2))]])
def test_a_solution_can_be_read_back_as_a_start(sets):
    problem = DefinedProblem(CustomProblem(sets, [SQUARES]), Streams(0))
    rows = problem.whole.start(1)
    x = problem.solution(rows)["x"]
    np.testing.assert_allclose(problem.strategies(x), rows, atol=1e-15)
    with pytest.raises(cochannel.InputError, match=r"method\.start: has shape"):
        problem.strategies(x[1:])
    with pytest.raises(cochannel.InputError, match=r"method\.start: does not fit"):
        problem.strategies(x + 1j)


def test_the_gradient_check_names_the_term_and_the_user():
    wrong = dataclasses.replace(
        TERMS[1], gradient=lambda x, i: TERMS[1].gradient(x, i) * (1 + (i == 2))
    )
    with pytest.raises(cochannel.InputError, match="term 1 for user 2"):
        cochannel.check_gradients(CustomProblem(BOXES, [TERMS[0], wrong]))


@pytest.mark.parametrize(
    ("failure", "message"),
    [(lambda: 1 / 0, "raised ZeroDivisionError"), (lambda: np.nan, "returned NaN")],
)
def test_a_failing_function_is_reported_with_the_user_and_the_round(failure, message, tmp_path):
    def value(x):
        return failure() if x[1][1] > 0.5 else ((x[1] - TARGETS[1]) ** 2).sum()

    problem = CustomProblem(
        BOXES, [TERMS[0], Term(value, lambda x, i: (i == 1) * 2 * (x[1] - TARGETS[1]))]
    )
    with pytest.raises(cochannel.RunError, match=f"Round 3, user 1: term 1 {message}"):
        run(custom(problem, name="gradient", tau=6.0), tmp_path)
    assert len((tmp_path / "rounds.csv").read_text().splitlines()) == 4


@pytest.mark.slow
def test_the_tutorial_runs_as_a_script_and_finds_the_optimum(tmp_path):
    source = cochannel.example("charging.py")
    (tmp_path / "charging.py").write_text(
        source.replace('"method":', '"engine": {"actors": 2}, "method":')
    )
    done = subprocess.run(
        [sys.executable, "charging.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    x, household = cp.Variable((6, 8)), np.array([9.0, 7, 4, 3, 3, 4, 6, 8])
    load = cp.sum(x, 0)
    cost = cp.sum_squares(load) + household @ load + 0.5 * cp.sum_squares(x)
    best = -maximum(-cost, [x >= 0, cp.sum(x, 1) == [10, 14, 6, 12, 8, 9]])
    outcome, found = done.stdout.split()[:2]
    assert (outcome, float(found)) == ("converged", pytest.approx(best, rel=1e-7))


@pytest.mark.slow
def test_a_code_file_and_its_helper_module_reach_the_actors(tmp_path):
    (tmp_path / "bowl_helper.py").write_text(
        "def bowl(x):\n    return sum((y[0] - 0.5) ** 2 for y in x)\n"
    )
    (tmp_path / "own.py").write_text(
        "from bowl_helper import bowl\nimport cochannel as cc\n"
        "problem = cc.CustomProblem([cc.Box(0, 2)] * 2, [cc.Term(bowl, lambda x, i: 2 * "
        "x[i] - 1)], keep='all')\n"
    )
    result = run(custom(str(tmp_path / "own.py")), engine__kind="ray")
    np.testing.assert_allclose(result.x, 0.5)
    with pytest.raises(cochannel.InputError, match=r"defines no 'problm'\. Did you mean 'problem'"):
        run(custom(f"{tmp_path / 'own.py'}:problm"))
