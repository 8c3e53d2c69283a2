"""A run goes on to a stationary point, or says what held it back."""

import re

import cochannel
import numpy as np
import pytest
from helpers import SISO, WATTS, assert_same_run, on_ray, run, scenario
from problems import FAMILIES, FAMILIES_OF, distance_from_optimal, radio_of

DENSE = {"seed": 9, "problem": {"power": 100.0}, "channel": {"model": "rayleigh", "distance": 1.0}}
EIGHT = scenario(WATTS, seed=1, channel__users=8, channel__carriers=4)
PARTITION = [{"kind": "partition", "users": [0, 1, 2, 3]}]


@pytest.mark.parametrize("tolerance", [1e-9, 1e-3])
@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel", "async"])
def test_a_user_that_stands_still_for_a_while_rejoins(tolerance, schedule):
    result = run(DENSE, stop__user_tolerance=tolerance, schedule__kind=schedule)
    assert (result.outcome, result.summary["warnings"]) == ("converged", [])
    assert radio_of(DENSE).gain(result.x) < 1e-4
    if schedule == "jacobi":
        assert result.utility == pytest.approx(4.996, abs=1e-3)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.xdist_group("stopping")
def test_users_rest_and_rejoin_alike_on_ray(ray_running):
    here, there = (go(DENSE, stop__user_tolerance=1e-3) for go in (run, on_ray))
    assert (here.signaling, here.summary["updates"]) == (there.signaling, there.summary["updates"])
    assert there.utility == pytest.approx(here.utility)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("jacobi-wmmse", "mimo"),
        ("scale", "siso"),
        ("inner-sca", "siso with minimum rates"),
        ("primal-dual", "rate-control with capacities"),
    ],
)
def test_users_that_stop_by_themselves_are_near_the_solution(name, family):
    result = run(FAMILIES[family], method__name=name, stop__user_tolerance=1e-4, stop__tolerance=0)
    assert (result.outcome, set(result.users["fate"])) == ("converged", {"stopped early"})
    assert distance_from_optimal(family, result) < 2e-3


def test_a_resumed_run_meets_a_tighter_user_tolerance(tmp_path):
    early = run(SISO, tmp_path, stop__user_tolerance=0.1)
    later = cochannel.resume(tmp_path, changes={"stop.user_tolerance": 1e-7})
    assert later.utility == pytest.approx(run(SISO).utility, abs=1e-5) != early.utility


@pytest.mark.parametrize("weight", [1e-8, 1e8])
def test_the_tolerance_follows_the_weights(weight):
    result = run(DENSE, problem__weights=weight)
    assert result.utility / weight == pytest.approx(4.996, abs=1e-3)
    assert result.rounds == run(DENSE).rounds


@pytest.mark.parametrize("name", ["wmmse", "scale-one-step"])
def test_a_small_utility_is_not_a_settled_one(name):
    keys = {"problem__power": 1e-4, "channel__carriers": 4}
    best = run(DENSE, **keys).utility
    assert run(DENSE, method__name=name, **keys).utility == pytest.approx(best, rel=1e-3)


@pytest.mark.slow
def test_a_run_that_nothing_holds_back_goes_past_a_plateau():
    """Steps so short that the first one meets the tolerance, which then grow."""
    keys = {"method__step": 1e-9, "method__rule": "ratio", "method__alpha": 0.01}
    result = run(SISO, method__beta=0.01, **keys)
    assert (result.outcome, result.summary["warnings"]) == ("converged", [])
    assert radio_of(SISO).gain(result.x) < 1e-3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"fault": PARTITION}, "A partition"),
        ({"fault": [{"kind": "quit", "share": 0.5}]}, "have quit"),
        ({"link__cutoff_db": 60.0}, "link.cutoff_db"),
        ({"link__bits": 1}, "link.bits"),
        ({"link__threshold": 1e3}, "link.threshold"),
        ({"stop__tolerance": 3.0}, "stop.tolerance"),
        ({"stop__user_tolerance": 0.9}, "stop.user_tolerance"),
        ({"fault": PARTITION, "link__relative_noise": 1e-3}, "noisy"),
    ],
)
def test_a_run_that_is_held_back_names_the_cause(keys, cause):
    result = run(EIGHT, **keys)
    assert result.outcome == "converged"
    assert radio_of(EIGHT).gain(result.x) > 0.002
    (warning,) = result.summary["warnings"]
    assert "not at a stationary point" in warning
    assert cause in warning


@pytest.mark.parametrize(
    "keys", [{"fault": PARTITION}, {"stop__tolerance": 3.0}, {"problem__weights": 1e-8}]
)
def test_a_sweep_has_the_rounds_and_warnings_of_its_runs(keys):
    trials = cochannel.sweep(scenario(EIGHT, **keys) | {"sweep": {"trials": 8}}).trials
    runs = [run(EIGHT, trial=trial, **keys) for trial in range(8)]
    assert trials["rounds"].tolist() == [one.rounds for one in runs]
    assert trials["warnings"].tolist() == [" ".join(one.summary["warnings"]) for one in runs]


RADIO = [
    (name, family)
    for name, families in FAMILIES_OF.items()
    for family in families
    if family in ("siso", "mimo")
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "family"), RADIO)
def test_no_run_is_converged_and_silent_far_from_a_stationary_point(name, family):
    rng, judged = np.random.default_rng(RADIO.index((name, family))), 0
    size = {"channel__carriers": 3} if family == "siso" else {"channel__antennas": 2}
    obstacles = [
        {"stop__tolerance": 0.03, "stop__drift": 0.2},
        {"stop__user_tolerance": 0.05},
        {"fault": [{"kind": "quit", "users": [0, 2], "round": 2}]},
        {"fault": [{"kind": "partition", "users": [1, 2]}]},
        {"link__bits": 2},
        {"problem__weights": 1e-7},
        {"problem__power_dbm": -60},
    ]
    for index in (0, *rng.choice(np.arange(1, len(obstacles)), 3, replace=False)):
        keys = {"seed": int(rng.integers(1000)), "problem__kind": family, "channel__users": 4}
        keys |= size | {"channel__side": 70.0} | obstacles[index]
        result = run(WATTS, method__name=name, stop__max_rounds=230, record__every=0, **keys)
        judged += result.outcome == "converged"
        if result.outcome == "converged" and not any(
            "stationary" in warning for warning in result.summary["warnings"]
        ):
            gain = radio_of(WATTS, **keys).gain(result.x, nash=name == "waterfilling")
            assert gain < 0.02, keys
    assert judged


@pytest.mark.parametrize("name", ["wmmse", "scale-one-step", "scale"])
def test_methods_that_linearise_the_utility_reach_the_harmonic_mean(name):
    result = run(WATTS, problem__utility="harmonic-mean", method__name=name)
    assert (result.outcome, result.utility) == ("converged", pytest.approx(-50.17, abs=0.01))


@pytest.mark.parametrize("utility", ["harmonic-mean", "proportional-fair"])
def test_a_collapse_is_called_diverged(utility):
    """Full steps to a vertex switch users off."""
    keys = {"method__name": "conditional-gradient", "method__decay": 0, "stop__max_rounds": 30}
    result = run(WATTS, problem__utility=utility, **keys)
    assert (result.outcome, result.rates.min()) == ("diverged", 0)


@pytest.mark.slow
def test_a_feasible_start_beats_an_infeasible_one():
    base = {
        "problem": {"power": 100.0, "min_rate": 0.8},
        "channel": {"model": "rayleigh", "users": 4, "distance": 1.5},
        "method": {"repair": True},
    }
    one, five = (run(base, method__starts=starts, stop__max_rounds=40) for starts in (1, 5))
    assert five.rates.min() >= 0.8
    assert five.utility >= one.utility == pytest.approx(4.86, abs=0.05)
    unfinished = run(base, method__starts=2, stop__max_rounds=1)
    assert unfinished.rates.min() < 0.8
    assert "infeasible" in unfinished.summary["warnings"][0]


@pytest.mark.sampled(2, uncovered=["go"])
@pytest.mark.slow
@pytest.mark.xdist_group("stopping")
@pytest.mark.parametrize("go", [run, on_ray])
def test_a_start_whose_repair_is_stuck_does_not_cost_the_others(go, request):
    if go is on_ray:
        request.getfixturevalue("ray_running")
    base = {
        "seed": 4,
        "problem": {"power": 100.0, "min_rate": 2.2},
        "channel": {"model": "rayleigh", "users": 3, "carriers": 2, "distance": 1.0},
        "method": {"repair": True},
    }
    with pytest.raises(cochannel.RunError, match="repair is stuck"):
        go(base, method__starts=2)
    result = go(base, method__starts=5)
    assert (result.outcome, result.rates.min() >= 2.2) == ("converged", True)


def advised(reason, pattern):
    return float(re.search(pattern + r" ([\d.e+-]*\d)", reason)[1])


@pytest.mark.slow
def test_momentum_is_advised_where_pricing_creeps():
    keys = {"problem__kind": "mimo", "stop__max_rounds": 1000, "record__every": 0}
    slow = run(WATTS, **keys)
    assert "method.accelerate = true" in slow.summary["reason"]
    fast = run(WATTS, method__accelerate=True, **keys)
    assert fast.utility > slow.utility
    assert "accelerate" not in fast.summary["reason"]


def test_a_larger_decay_is_advised_where_the_utility_swings():
    keys = {"seed": 0, "channel__side": 50, "method__decay": 0, "stop__max_rounds": 500}
    decay = advised(run(EIGHT, **keys).summary["reason"], "Raise method.decay to")
    assert run(EIGHT, **keys | {"method__decay": decay}).outcome == "converged"


def test_a_smaller_decay_is_advised_where_the_steps_have_become_short():
    keys = {"method__accelerate": True, "method__step": 0.5, "stop__max_rounds": 25}
    slow = run(EIGHT, method__decay=0.9, **keys)
    decay = advised(slow.summary["reason"], "lower method.decay to")
    assert run(EIGHT, method__decay=decay, **keys).utility > slow.utility


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "name"),
    [({"link__noise": 0.3}, "robust-pricing"), ({"channel__fading": 0.8}, "stochastic-pricing")],
)
def test_an_averaging_method_is_advised_only_to_those_without_one(keys, name):
    keys |= {"stop__max_rounds": 300, "record__every": 0}
    plain, averaging = run(SISO, **keys), run(SISO, method__name=name, **keys)
    assert f"use '{name}'" in plain.summary["reason"]
    assert averaging.utility > plain.utility
    assert "pricing" not in averaging.summary["reason"]


@pytest.mark.slow
def test_the_rounds_that_are_advised_settle_the_drift():
    keys = {"link__noise": 0.3, "method__name": "robust-pricing", "stop__drift": 0.01}
    rounds = advised(run(SISO, stop__max_rounds=100, **keys).summary["reason"], "allow about")
    assert run(SISO, stop__max_rounds=int(rounds), **keys).outcome == "converged"


@pytest.mark.parametrize(
    ("keys", "advice", "followed"),
    [
        ({"method__step": 1e-4}, "raise method.step", {"method__step": 1e-1}),
        ({"method__tau": 1e8}, "Lower method.tau", {"method__tau": 1e2}),
        ({"link__loss": 0.95}, "slow a run down", {"stop__max_rounds": 1000}),
    ],
)
def test_advice_names_the_setting_that_slows_a_run(keys, advice, followed):
    slow = run(EIGHT, stop__max_rounds=200, **keys)
    assert advice in slow.summary["reason"]
    assert run(EIGHT, **{"stop__max_rounds": 200} | keys | followed).utility > slow.utility


def test_extending_a_run_extends_all_its_starts(tmp_path):
    run(EIGHT, tmp_path, method__starts=3, stop__max_rounds=3)
    longer = cochannel.resume(tmp_path, changes={"stop.max_rounds": 200})
    assert_same_run(longer, run(EIGHT, method__starts=3, stop__max_rounds=200), 0)
