"""Every method on every problem that it fits, under every schedule."""

from dataclasses import replace
from types import SimpleNamespace

import cochannel
import cvxpy as cp
import numpy as np
import pytest
from cochannel.agents.methods.catalogue import METHODS, names_for
from cochannel.coordinator.hosts.base import groups_ending_at
from cochannel.coordinator.hosts.local import LocalHost
from cochannel.coordinator.run import Run
from cochannel.coordinator.schedules.free import FreeRunning, Recording
from helpers import MIMO, SISO, assert_same_run, case, on_ray, plan_of, random_impairments, run
from judges import assert_optimal, log_det, maximum, siso_floors, siso_rates
from problems import FAMILIES, FAMILIES_OF, FITS, NAMED_METHODS, distance_from_optimal

# These seek no solution. test_baseline_methods.py holds them to their own rules.
BASELINES = ("full-power", "random", "greedy", "fplinq", "itlinq", "flashlinq", "foschini-miljanic")
BASELINES += ("mrt", "zf", "mmse", "slnr")
MAX_MIN = ("inner-sca", "maxmin-wmmse")
SCHEDULES = ["jacobi", "gauss-seidel", "async"]


def creeps(name):
    """Where steps shrink like 1/k, a tolerance is met only by chance."""
    return name.startswith(("stochastic", "robust")) or name == "conditional-gradient"


def budget(name, slowdown):
    keys = {"method__name": name, "record__every": 0} | NAMED_METHODS.get(name, {})
    if creeps(name):
        rounds = (500 if name.endswith("gradient") else 150) * slowdown
        return keys | {"stop__tolerance": 0, "stop__max_rounds": rounds}
    return keys | {"stop__tolerance": 1e-7, "stop__max_rounds": 8000}


def closeness(name):
    return 2e-3 if creeps(name) or name == "primal-dual" else 1e-4


def schedules_of(name):
    return ["gauss-seidel"] if name == "mdp" else SCHEDULES


@pytest.mark.parametrize("schedule", ["jacobi", "async"])
@pytest.mark.parametrize("family", FAMILIES_OF["mdp"])
def test_mdp_refuses_any_other_schedule(family, schedule):
    with pytest.raises(cochannel.InputError, match="defined for 'gauss-seidel'"):
        run(FAMILIES[family], method__name="mdp", schedule__kind=schedule)


@pytest.mark.sampled(10)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family", "schedule"),
    [(name, family, schedule) for name, family in FITS for schedule in schedules_of(name)],
)
def test_every_method_reaches_a_stationary_point(name, family, schedule):
    base, keys = FAMILIES[family], {"method__name": name, "schedule__kind": schedule}
    keys |= budget(name, 2 if schedule == "async" else 1)
    result = run(base, **keys)
    assert result.outcome == ("max-rounds" if creeps(name) else "converged")
    assert not any("infeasible" in text or "settled" in text for text in result.summary["warnings"])
    assert distance_from_optimal(family, result, **keys) < closeness(name)
    assert result.summary["violation"] < (1e-9 if name != "primal-dual" else 0.002)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_independent_search_tells_the_start_from_a_solution(family):
    keys = {"method__name": next(name for name, fits in FITS if fits == family)}
    start = run(FAMILIES[family], stop__max_rounds=0, **keys)
    assert distance_from_optimal(family, start, **keys) > 0.1


@pytest.mark.sampled(5, uncovered=["name", "family"])
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"), [(name, next(iter(FAMILIES_OF[name]))) for name in FAMILIES_OF]
)
def test_impairments_cost_rounds_and_not_quality(name, family):
    keys = budget(name, 2) | {"link__loss": 0.3, "link__delay": [0, 2], "link__burst": 2.0}
    keys["fault"] = [
        {"kind": "partition", "users": [0], "round": 3, "until": 12},
        {"kind": "quit", "users": [1], "round": 2, "until": 8},
        {"kind": "straggle", "users": [2], "factor": 2},
    ]
    result = run(FAMILIES[family], **keys)
    assert result.summary["deliveries"]["dropped"] > 0 or name == "waterfilling"
    assert distance_from_optimal(family, result, **keys) < closeness(name)


@pytest.mark.sampled(7, uncovered=["name"])
@pytest.mark.slow
@pytest.mark.xdist_group("methods")
@pytest.mark.parametrize("name", FAMILIES_OF)
def test_every_method_runs_alike_on_ray(ray_running, name):
    base, keys = (
        FAMILIES[next(iter(FAMILIES_OF[name]))],
        {"method__name": name, "stop__max_rounds": 12},
    )
    assert_same_run(on_ray(base, **keys), run(base, **keys))


@pytest.mark.sampled(20, uncovered=["name", "family"])
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"), [fit for fit in FITS if fit[0] not in ("mdp", *MAX_MIN)]
)
def test_every_method_comes_close_without_a_barrier(name, family):
    """A made-up order of events, in which the first of three actors is slow."""
    keys = budget(name, 2)
    plan = plan_of(FAMILIES[family], **keys)
    events = np.random.default_rng(0).choice(3, 100_000, p=[0.2, 0.4, 0.4])
    free, ends = FreeRunning(), np.array([1, 2, plan.problem.nodes])
    free.name, free.recording = "free", Recording(events, ends)
    free.fit(plan.problem, plan.link)
    plan = replace(plan, schedule=free)
    solution = Run(plan, LocalHost(plan, groups_ending_at(ends))).play().solution
    result = SimpleNamespace(x=solution["x"], solution=solution)
    assert distance_from_optimal(family, result, **keys) < 5 * closeness(name)


@pytest.mark.sampled(4)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("name", "family"), FITS)
def test_every_method_stays_feasible_and_resumes_under_impairments(name, family, seed, tmp_path):
    changes = random_impairments(FITS.index((name, family)) * 2 + seed) | {
        "method__name": name,
        "record__every": 1,
    }
    if name in MAX_MIN:  # exact measurements keep it feasible, and a crash can take that away
        changes |= {
            "seed": 0,
            "link__measurement_noise": 0,
            "fault": [f for f in changes["fault"] if f["kind"] != "crash"],
        }
    if name == "mdp":
        changes = {k: v for k, v in changes.items() if not k.startswith("schedule")}
    run(FAMILIES[family], tmp_path, **changes | {"stop__max_rounds": 5})
    code = {"problem.code": FAMILIES[family]["problem"].get("code")}  # objects are never stored
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 12} | code)
    assert_same_run(resumed, run(FAMILIES[family], **changes | {"stop__max_rounds": 12}), 0)
    assert resumed.outcome in ("max-rounds", "converged")
    assert name == "primal-dual" or resumed.history["violation"].max() < 1e-9


@pytest.mark.parametrize(
    ("base", "rounds", "utility"),
    [
        (case("siso-10", "siso", 100.0), 173, 357.26601),
        (case("mimo-10", "mimo", 2.0), 118, 24.18198),
    ],
)
def test_wmmse_reaches_the_known_figures(base, rounds, utility):
    result = run(base, method__name="wmmse")
    assert (result.rounds, result.utility) == (rounds, pytest.approx(utility, abs=1e-5))


def test_jacobi_wmmse_does_not_mistake_its_pause_for_convergence():
    result = run(
        case("mimo-10", "mimo", 2.0),
        method__name="jacobi-wmmse",
        method__step=1.0,
        method__decay=0.01,
    )
    assert result.utility == pytest.approx(24.182, abs=1e-3)


def test_the_multiple_access_channel_reaches_the_conic_optimum():
    base = case("mac-8", "mac", 1.0)
    h = np.load(base["channel"]["file"])["H"]
    q = [cp.Variable((2, 2), hermitian=True) for _ in h]
    total = np.eye(4) + sum(h_i @ q_i @ h_i.conj().T for h_i, q_i in zip(h, q, strict=True))
    best = maximum(
        log_det(total), [c for one in q for c in (one >> 0, cp.real(cp.trace(one)) <= 1)]
    )
    result = run(base)
    assert result.utility == pytest.approx(best, abs=1e-5) == pytest.approx(9.20982, abs=1e-5)
    assert result.rates.sum() == pytest.approx(result.utility)
    assert result.signaling["price"]["messages"] == 0


def test_selfish_water_filling_sends_no_price_and_ends_at_a_nash_equilibrium():
    gains, result = (
        plan_of(SISO).problem.network.values,
        run(SISO, method__name="waterfilling", stop__tolerance=1e-10),
    )
    assert result.signaling["price"]["messages"] == 0
    for user, floor in enumerate(siso_floors(gains, result.x)):
        p = cp.Variable(6)
        rate = cp.sum(cp.log1p(cp.multiply(gains[user, user] / floor, p)))
        assert_optimal(rate, [p >= 0, cp.sum(p) <= 10], {p: result.x[user]})


def test_the_residual_is_zero_only_where_the_kkt_conditions_hold():
    gains, result = plan_of(SISO).problem.network.values, run(SISO, stop__tolerance=1e-13)
    nudges = np.eye(24).reshape(24, 4, 6) * 1e-6
    slopes = np.reshape(
        [
            (siso_rates(gains, result.x + d) - siso_rates(gains, result.x - d)).sum() / 2e-6
            for d in nudges
        ],
        (4, 6),
    )
    gap = 10 * slopes.max(1).clip(0) - (slopes * result.x).sum(1)
    assert gap.max() < 1e-5
    assert result.summary["residual"] < 1e-5


LIMITS = [
    {},
    {"problem__mask": 2.5},
    {"problem__constraint": [{"kind": "linear", "matrix": [1, 2, 0, 1, 3, 1], "limit": 6}]},
]


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("tau", [0.0, 0.2])
def test_the_dc_response(limits, tau):
    keys = {"method__name": "dc", "method__tau": tau, "problem__weights": [1, 2, 0.5, 1], **limits}
    gains, w = plan_of(SISO).problem.network.values, np.array(keys["problem__weights"])
    x, p = run(SISO, stop__max_rounds=0, **keys).x, cp.Variable(6)
    floors = siso_floors(gains, x)
    totals = floors + np.einsum("iik->ik", gains) * x
    kept = sum(
        w[j] * cp.sum(cp.log(totals[j] + cp.multiply(gains[j, 0], p - x[0]))) for j in range(4)
    )
    price = sum(w[j] * gains[j, 0] / floors[j] for j in range(1, 4))
    constraints = [p >= 0, cp.sum(p) <= 10, p <= limits.get("problem__mask", 10)]
    constraints += [
        np.array(c["matrix"]) @ p <= c["limit"] for c in limits.get("problem__constraint", [])
    ]
    ours = run(SISO, stop__max_rounds=1, **keys).x[0]
    assert_optimal(kept - price @ p - tau / 2 * cp.sum_squares(p - x[0]), constraints, {p: ours})


@pytest.mark.parametrize("name", ["wmmse", "scale-one-step"])
@pytest.mark.parametrize("mask", [10, 2.0])
def test_the_wmmse_and_scale_responses(name, mask):
    gains, x = plan_of(SISO).problem.network.values, np.full((4, 6), 10 / 6)
    floors, direct, y = siso_floors(gains, x), np.einsum("iik->ik", gains), cp.Variable(6)
    totals = floors + direct * x
    ours = run(SISO, method__name=name, problem__mask=mask, stop__max_rounds=1).x[0]
    if name == "wmmse":  # y is the amplitude
        u, weight = np.sqrt(direct * x) / totals, totals / floors
        error = (gains[:, 0] * weight * u**2).sum(0) @ y**2 - 2 * (weight * u * np.sqrt(direct))[
            0
        ] @ y
        assert_optimal(-error, [cp.sum_squares(y) <= 10, y <= mask**0.5], {y: np.sqrt(ours)})
    else:
        alpha = direct * x / totals
        bound = alpha[0] @ cp.log(y) - (gains[1:, 0] * alpha[1:] / floors[1:]).sum(0) @ y
        assert_optimal(bound, [cp.sum(y) <= 10, y <= mask], {y: ours})


def test_inexact_responses_save_inner_iterations_and_reach_the_same_point():
    base = case("siso-10", "siso", 100.0)
    exact, inexact = run(base), run(base, method__accuracy=1e-4)
    assert inexact.utility == pytest.approx(exact.utility, abs=0.01)
    per_update = [
        r.history["inner_iterations"].sum() / r.summary["updates"] for r in (inexact, exact)
    ]
    assert per_update[0] < 0.7 * per_update[1]


def test_a_utility_of_ones_own():
    own = cochannel.Utility(np.log1p, lambda rate: 1 / (1 + rate))
    assert_same_run(run(MIMO, problem__utility=own), run(MIMO, problem__utility="geometric-mean"))
    broken = cochannel.Utility(lambda rate: np.where(rate > 2, np.nan, rate), np.ones_like)
    base = {
        "problem": {"power": 10.0, "utility": broken},
        "channel": {"gains": np.diag([0.1, 1.0])},
    }
    with pytest.raises(cochannel.RunError, match="Round 0, user 1: the utility returned NaN"):
        run(base)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_registry_offers_each_problem_the_methods_that_solve_it(family):
    assert set(METHODS.builtin) == {*FAMILIES_OF, *BASELINES}
    first = next(name for name, fitting in FITS if fitting == family)
    offered = names_for(plan_of(FAMILIES[family], method__name=first).problem)
    assert set(offered) - set(BASELINES) == {name for name, fitting in FITS if fitting == family}
