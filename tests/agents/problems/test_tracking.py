"""The best utility known for a round's channel."""

import numpy as np
import pytest
from helpers import BROADCAST, MAC, MIMO, SISO, WATTS, plan_of, run
from judges import siso_rates
from problems import FAMILIES
from scipy.optimize import minimize

TWO_CELLS = BROADCAST | {"channel": BROADCAST["channel"] | {"users": 2}}


def best_of(problem, x=None, alive=None, round_=0):
    local = problem.whole.at(round_)
    alive = np.ones(problem.users, bool) if alive is None else np.array(alive)
    return problem.scoring.best_utility(local, local.usual_start(0) if x is None else x, alive)[0]


@pytest.mark.parametrize("alive", [[True] * 4, [True, False, True, True]])
@pytest.mark.parametrize("utility", ["sum-rate", "proportional-fair"])
def test_it_agrees_with_slsqp_on_the_rounds_channel(utility, alive):
    keys = {"channel__speed": 30, "channel__distance": 3.0, "problem__utility": utility}
    problem = plan_of(SISO, **keys).problem
    gains = problem.whole.varying.at(5).values.swapaxes(0, 1)[alive][:, alive]
    theta = np.log if utility == "proportional-fair" else np.asarray
    found = minimize(
        lambda p: -theta(siso_rates(gains, p.reshape(-1, 6))).sum(),
        np.full(6 * sum(alive), 10 / 6),
        method="SLSQP",
        bounds=[(0, 10)] * (6 * sum(alive)),
        constraints={"type": "ineq", "fun": lambda p: 10 - p.reshape(-1, 6).sum(1)},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    assert best_of(problem, alive=alive, round_=5) == pytest.approx(-found.fun, rel=1e-4)


def test_under_strong_interference_it_keeps_the_hill_that_x_is_on():
    """Each user sending alone is a local optimum, and the stronger one is the best."""
    problem = plan_of({"channel": {"gains": [[100.0, 1e3], [1e3, 200.0]]}}).problem
    assert best_of(problem, np.array([[1e-6], [0.9]])) == pytest.approx(np.log(201))
    assert best_of(problem, np.array([[1.0], [0.0]])) >= np.log(101) - 1e-12
    assert best_of(problem, alive=[True, False]) == pytest.approx(np.log(101))
    assert best_of(problem, alive=[False, False]) == 0


@pytest.mark.parametrize("base", [WATTS, MIMO, MAC, TWO_CELLS])
def test_it_finds_what_a_long_run_finds(base):
    keys = {"method__name": "pricing", "method__accelerate": True, "problem__utility": "sum-rate"}
    result, problem = (
        run(base, stop__tolerance=1e-9, stop__max_rounds=300, **keys),
        plan_of(base, **keys).problem,
    )
    assert best_of(problem) == pytest.approx(result.utility, rel=1e-4)
    assert best_of(problem, problem.strategies(result.x)) >= result.utility * (1 - 1e-12)


@pytest.mark.parametrize("family", ["rate profile", "siso with minimum rates", "custom"])
def test_it_is_not_sought_where_no_ascent_is_cheap(family):
    assert np.isnan(best_of(plan_of(FAMILIES[family]).problem))
