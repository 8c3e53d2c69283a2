"""A researcher's problem in any units of cost, of the variables and of the constraints."""

from dataclasses import replace

import numpy as np
import pytest
from cochannel import Box, CustomProblem, Term
from helpers import run
from problems import TERMS, WAVE, custom, outside_disc
from scipy.optimize import minimize

CONSTRAINTS = [outside_disc([0, 1, 2]), WAVE]
UNITS = [(1e-9, 1, 1), (1e9, 1, 1), (1, 1e-6, 1e9), (1, 1e6, 1e-9)]  # cost, length, constraint


def in_units(function, factor, length):
    return replace(
        function,
        value=lambda x: factor * function.value([y / length for y in x]),
        gradient=lambda x, i: factor / length * function.gradient([y / length for y in x], i),
    )


def rescaled(cost, length, slack, constraints):
    return CustomProblem(
        [Box(-length, length, 2)] * 3,
        [in_units(term, cost, length) for term in TERMS],
        constraints=[in_units(one, slack, length) for one in constraints],
    )


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", ["pricing", "gradient", "stochastic-gradient", "inner-sca"])
def test_default_runs_end_at_the_optimum_in_any_units(name, units):
    constraints = CONSTRAINTS if name == "inner-sca" else []
    problem = rescaled(*units, constraints)
    result = run(custom(problem, name=name), stop__max_rounds=500, record__every=0)
    best = minimize(
        lambda z: sum(term.value(z.reshape(3, 2)) for term in TERMS),
        np.zeros(6),
        method="SLSQP",
        bounds=[(-1, 1)] * 6,
        constraints=[
            {"type": "ineq", "fun": lambda z, one=one: -one.value(z.reshape(3, 2))}
            for one in constraints
        ],
        tol=1e-12,
    )
    assert (result.outcome, result.summary["warnings"]) == ("converged", [])
    np.testing.assert_allclose(result.x.ravel() / units[1], best.x, atol=3e-3)


def residual_at_start(problem):
    return run(custom(problem), stop__max_rounds=0).summary["residual"]


@pytest.mark.parametrize("constraints", [[], CONSTRAINTS])
def test_the_residual_is_free_of_units(constraints):
    plain = residual_at_start(rescaled(1, 1, 1, constraints))
    assert plain > 0.05
    for units in UNITS:
        assert residual_at_start(rescaled(*units, constraints)) == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize("cost", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("term", "bounds", "optimum"),
    [
        (Term(lambda x: (x[0] - 2) ** 2, lambda x, i: 2 * (x[0] - 2)), (-np.inf, np.inf), 2),
        (Term(lambda x: (x[0] - 2) ** 2, lambda x, i: 2 * (x[0] - 2)), (-1e6, 1e6), 2),
        (Term(lambda x: (x[0] - 2) ** 2, lambda x, i: 2 * (x[0] - 2)), (0, 1), 1),
        (Term(lambda x: -x[0], lambda x, i: -np.ones(1)), (0, 1), 1),
        (Term(lambda x: x[0] - np.log(x[0]), lambda x, i: 1 - 1 / x[0]), (1e-9, 3), 1),
    ],
    ids=["unbounded", "loose box", "boundary", "linear", "logarithm"],
)
def test_the_residual_is_about_the_relative_distance_from_the_optimum(term, bounds, optimum, cost):
    for distance in (0.2, 1e-3, 1e-6, 0):
        start = [[optimum * (1 - distance)]]
        problem = CustomProblem([Box(*bounds)], [in_units(term, cost, 1)], start=start)
        assert residual_at_start(problem) == pytest.approx(distance, rel=0.3, abs=1e-12)
