"""The users' running averages of the projection methods."""

import cochannel
import numpy as np
import pytest
from cochannel import AggregateProblem, Box, Term
from cochannel.coordinator.hosts.base import groups_ending_at
from cochannel.coordinator.hosts.local import LocalHost
from cochannel.coordinator.run import Run
from helpers import assert_same_run, plan_of, random_impairments, run, scenario
from problems import FAMILIES, RING, custom
from test_rate_control import holding

CONGESTED = FAMILIES["rate-control with a coupling cost"]
SHARED = [name for name in FAMILIES if "capacities" in name or "coupling" in name]
SHORT = {"stop__max_rounds": 20, "stop__tolerance": 0}
QUITS = [{"kind": "quit", "users": [1, 2], "round": 6}]


@pytest.mark.parametrize("fault", [[], QUITS])
@pytest.mark.parametrize("family", SHARED)
def test_the_result_is_the_mean_of_the_iterates(family, fault):
    base = scenario(FAMILIES[family], fault=fault, **SHORT)
    x = np.array([step.x for step in cochannel.steps(base)])
    result = run(base, method__average=True)
    np.testing.assert_allclose(result.x, x.mean(0), atol=1e-12)
    np.testing.assert_allclose(result.solution["iterate"], x[-1], atol=1e-12)
    assert result.signaling == run(base).signaling


def test_the_summary_is_that_of_the_average():
    keys = {"method__step": 0.3, "method__dual_step": 0.02, "method__average": True}
    result, problem = run(RING, **keys, **SHORT), plan_of(RING).problem
    loads = result.x @ problem.uses.toarray()
    assert result.utility == pytest.approx(problem.weights @ np.log1p(result.x))
    assert result.history["utility"][-1] == pytest.approx(result.utility)
    assert result.rates == pytest.approx(result.x)
    assert result.solution["loads"] == pytest.approx(loads)
    assert result.summary["violation"] == pytest.approx((loads / problem.capacities).max() - 1)
    assert np.abs(result.x - result.solution["iterate"]).max() > 0.01


@pytest.mark.parametrize(
    ("fault", "bounds"), [([], {"Proposition 2", "Proposition 3"}), (QUITS, {"Proposition 3"})]
)
def test_propositions_2_and_3_bound_the_results_own_gap(fault, bounds):
    base = scenario(CONGESTED, method__step=0.1, fault=fault, **SHORT)
    plain, result = run(base), run(base, method__average=True)
    assert holding(result) == bounds
    gaps = result.summary["optimum"] - result.history["utility"]
    assert result.history["average_gap"] == pytest.approx(gaps)
    for column in ("average_gap", "proposition_3"):
        assert result.history[column] == pytest.approx(plain.history[column])


def test_users_keep_the_average_that_the_record_shows_even_if_it_is_not_the_result():
    plan = plan_of(CONGESTED, method__step=0.1, fault=QUITS, **SHORT)
    host = LocalHost(plan)
    recorded, state = Run(plan, host).play().solution["average"], host.to_stored()[0]["state"]
    assert state["average.total"][: len(recorded), 0] / 21 == pytest.approx(recorded)


def test_the_average_settles_where_the_iterate_swings():
    """A step of 2/L keeps x² swinging between ±0.5."""
    square, zero = Term(lambda y: y @ y, lambda y: 2 * y), Term(lambda y: 0.0, lambda y: 0 * y)
    problem = AggregateProblem([Box(-1, 1)], [square], [[1.0]], coupling=zero, start=[[0.5]])
    result = run(custom(problem, step=1.0, average=True), **SHORT)
    assert result.solution["iterate"].ravel() == pytest.approx([0.5])
    assert result.x.ravel() == pytest.approx([0.5 / 21])


def test_a_run_converges_only_once_its_average_has():
    plain = run(CONGESTED, stop__tolerance=1e-2)
    result = run(CONGESTED, stop__tolerance=1e-2, method__average=True)
    assert result.outcome == "converged"
    assert result.rounds > 2 * plain.rounds
    assert result.x == pytest.approx(result.solution["central"], abs=0.02 * result.x.max())
    assert "1/rounds" in run(CONGESTED, method__average=True, stop__max_rounds=99).summary["reason"]


@pytest.mark.parametrize("seed", range(2))
def test_the_average_survives_a_checkpoint_and_any_packing(seed, tmp_path):
    keys = random_impairments(seed) | {"method__average": True, "stop__max_rounds": 8}
    whole = run(RING, **keys)
    run(RING, tmp_path, **keys | {"stop__max_rounds": 4})
    assert_same_run(whole, cochannel.resume(tmp_path, changes={"stop.max_rounds": 8}))
    plan = plan_of(RING, **keys)
    split = Run(plan, LocalHost(plan, groups_ending_at([3, 7, plan.problem.nodes]))).play()
    np.testing.assert_allclose(split.solution["x"], whole.x, atol=1e-12)


def test_the_average_of_ones_own_problem_resumes(tmp_path):
    base = scenario(FAMILIES["custom with capacities"], method__average=True)
    run(base, tmp_path, stop__max_rounds=3)
    changes = {"stop.max_rounds": 6, "problem.code": base["problem"]["code"]}
    assert_same_run(run(base, stop__max_rounds=6), cochannel.resume(tmp_path, changes=changes))
