"""Settings that would give a misleading number are refused, corrected or flagged."""

import signal

import cochannel
import numpy as np
import pytest
from helpers import SISO, on_ray, run, scenario
from problems import custom


def test_a_logarithmic_rule_never_lengthens_the_first_step():
    linear = cochannel.Term(lambda x: -x[0][0], lambda x, user: -np.ones(1))
    base = custom(cochannel.CustomProblem([cochannel.Box(0, 1e6, 1)], [linear], keep="none"))
    keys = {"name": "gradient", "tau": 1, "step": 0.1, "rule": "ratio-log", "beta": 0.1}
    steps = np.diff(run(base | {"method": keys}, stop__max_rounds=150).history["utility"])
    assert steps.max() == pytest.approx(0.1)
    assert steps[-1] < 0.08


def test_a_false_claim_of_privacy_is_found_from_a_start_at_zero():
    terms = [
        cochannel.Term(lambda x: (x[0][0] - 2) ** 2, lambda x, i: 2 * (x[0] - 2) * (i == 0))
    ] * 2
    coupled = cochannel.NonconvexConstraint(
        lambda x: x[0][0] * (1 + x[1][0]) - 1, lambda x, i: 1 + x[1], users=[0]
    )
    problem = cochannel.CustomProblem([cochannel.Box(0, 3, 1)] * 2, terms, constraints=[coupled])
    with pytest.raises(cochannel.InputError, match="changes with other users"):
        run(custom(problem, start=[[0.0], [0.0]]))


def test_a_guarantee_says_that_it_rests_on_a_given_constant():
    result = run(SISO, method__step="guaranteed", method__lipschitz=1e-3, stop__max_rounds=1)
    assert result.summary["constant_step"]["verdict"].startswith("covered if method.lipschitz")
    assert "the bound that the channels give" in result.summary["warnings"][0]


def test_fplinq_that_is_cut_short_counts_as_warned():
    study = scenario(SISO, method__name="fplinq", stop__max_rounds=5) | {"sweep": {"trials": 2}}
    assert cochannel.sweep(study).summary["warned"][0] == 2


def test_the_rates_of_users_who_move_are_means_over_the_rounds(tmp_path):
    seen = []

    class Spy(cochannel.UserMethod):
        def message(self, me):
            seen.append(np.log1p(me.direct * me.x / me.interference).sum())

        def update(self, me, inbox):
            return me.x

    keys = {"channel__speed": 30.0, "stop__max_rounds": 9}
    rates = run(SISO, method__name=Spy, **keys).rates
    np.testing.assert_allclose(rates, np.reshape(seen, (10, 4))[1:].mean(0))
    run(SISO, tmp_path, method__name="full-power", **keys | {"stop__max_rounds": 4})
    np.testing.assert_allclose(
        cochannel.resume(tmp_path, changes={"stop.max_rounds": 9}).rates, rates
    )


@pytest.mark.parametrize(("users", "antennas"), [(3, [4, 12]), (2, [4, 8]), (2, [10, 24])])
def test_wmmse_rises_at_120_db_where_interference_fills_few_dimensions(users, antennas):
    channel = {"model": "rayleigh", "users": users, "antennas": antennas, "distance": 1.0}
    base = {"seed": 3, "problem": {"kind": "mimo", "noise": 1e-12}, "channel": channel}
    result = run(base, method__name="wmmse", stop__max_rounds=5, stop__tolerance=0.0)
    assert np.diff(result.history["utility"]).min() > -1e-2


def test_a_whole_sweep_table_can_be_among_the_changes():
    changes = {"sweep": {"trials": 2, "link.loss": [0, 0.1]}, "stop.max_rounds": 2}
    assert len(cochannel.sweep(scenario(SISO), changes=changes).trials["trial"]) == 4


@pytest.mark.exhaustive
def test_own_code_runs_in_an_actors_main_thread():
    class Timed(cochannel.UserMethod):
        def update(self, me, inbox):
            signal.signal(signal.SIGALRM, signal.SIG_IGN)
            return me.x / 2

    assert on_ray(SISO, method__name=Timed, stop__max_rounds=1).x.sum() == pytest.approx(20)
