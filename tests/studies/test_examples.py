"""Every example ends as its first line promises."""

import cochannel
import numpy as np
import pytest
from cochannel.coordinator.record.history import Event
from cochannel.studies.scenario.loading import examples, read_raw
from helpers import assert_same_run, run
from problems import distance_from_optimal, radio_of

HELD_BACK = {"faults", "error-bounds"}  # their quitters are meant to cost something
ON_RAY = {"kill", "free"}
CUT_SHORT = {"air", "moving"}  # they last for stop.max_rounds


def stationary(base, result):
    assert radio_of(base).gain(result.x) < 1e-4


def undisturbed(base):
    return run({key: base[key] for key in ("problem", "channel")})


def air(base, result):
    net = result.history["net_utility"]
    assert 0 < result.summary["best_round"] == net.argmax() < 5
    assert net[-1] < net[0] < net.max() / 1.5


def asynchronous(base, result):
    stationary(base, result)
    assert 0 < result.history["staleness"].max() <= 8
    assert result.users["updates"][0] > 2 * result.users["updates"][-1]


def cellular(base, result):
    assert result.rates.min() > 0.98 * run(base, method__name="maxmin-wmmse").utility
    assert np.nanmax(result.history["violation"]) < 1e-9
    assert np.diff(result.history["utility"]).min() > -1e-9


def constrained(base, result):
    direction = np.array([1, 0.5 + 0.5j, -1j])
    assert np.abs(direction.conj() @ result.x[:2]).max() < 1e-8
    assert 1.499 < np.einsum("iaa->ia", result.x).real.max() < 1.5 + 1e-9
    assert result.utility == pytest.approx(np.log(result.rates).sum())


def custom(base, result):
    np.testing.assert_allclose(result.x.sum(1), [10, 14, 6, 12, 8, 9])
    load = np.array([9.0, 7, 4, 3, 3, 4, 6, 8]) + result.x.sum(0)
    for marginal, own in zip(load + result.x.sum(0) + result.x, result.x, strict=True):
        assert marginal[own > 1e-3].max() < marginal.min() + 0.01  # the KKT conditions


def early_stop(base, result):
    assert set(result.users["fate"]) == {"stopped early"}
    full = result.summary["full_run"]
    assert full["utility_lost"] == pytest.approx(undisturbed(base).utility - result.utility)
    assert full["rounds_saved"] > 0


def error_bounds(base, result):
    assert result.users["fate"].tolist().count("quit") == 2
    history = result.history
    assert (history["distance"] <= history["proposition_1"] * (1 + 1e-9)).all()
    assert (history["average_gap"] <= history["proposition_3"]).all()


def fading(base, result):
    chasing = run(base, method={"name": "pricing"}, stop__max_rounds=100)
    assert result.utility > 1.02 * chasing.utility


def faults(base, result):
    seen = np.bitwise_or.reduce(result.timeline, 0)
    for user, event in {2: Event.CRASHED, 0: Event.QUIT, 5: Event.STRAGGLING}.items():
        assert seen[user] & event
    assert seen[6] & seen[7] & Event.PARTITIONED
    assert result.users["fate"][2] == "active"


def few_bits(base, result):
    stationary(base, result)
    price = result.signaling["price"]
    assert price["bits"] == price["messages"] * (32 + 3 * 16)
    assert price["messages"] < 8 * result.rounds


def free(base, result):
    assert radio_of(base, engine__kind="ray").gain(result.x) < 1e-3
    assert result.users["updates"][0] < result.users["updates"][1:].min()


def kill(base, result):
    assert result.summary["engine"]["restarts"] == 2
    assert_same_run(result, undisturbed(base))


def lossy_link(base, result):
    stationary(base, result)
    deliveries = result.summary["deliveries"]
    assert deliveries["dropped"] / deliveries["due"] == pytest.approx(0.3, abs=0.05)


def min_rate(base, result):
    assert result.history["min_rate"][0] < 14 <= result.rates.min() < 14.01


def moving(base, result):
    idle = run(base, method__name="full-power", link__delivery=None).summary
    assert 1.5 * idle["tracking"] < result.summary["tracking"] < 1


def noisy_prices(base, result):
    clean = run(base, method__name="pricing", link__noise=0, stop__max_rounds=300).utility
    plain = run(base, method__name="pricing", stop__max_rounds=300).utility
    assert plain < 0.7 * clean < 0.9 * clean < result.utility


def rate_control(base, result):
    assert distance_from_optimal("rate-control with capacities", result) < 1e-3
    assert (result.solution["loads"] < 1.001 * result.solution["capacities"]).all()


def timed(base, result):
    def reached(one):
        return one.history["time_ms"][one.history["utility"] > 0.98 * result.utility][0]

    stationary(base, result)
    assert reached(result) < 0.6 * reached(run(base, schedule__kind="jacobi"))
    assert result.users["updates"][1:].min() > 5 * result.users["updates"][0]


PROMISES = {
    **dict.fromkeys(["siso", "mimo", "mac", "geometric"], stationary),
    "async": asynchronous,
    **{
        check.__name__.replace("_", "-"): check
        for check in (
            *(cellular, constrained, custom, early_stop, error_bounds, fading, faults, few_bits),
            *(free, kill, lossy_link, min_rate, noisy_prices, rate_control, air, moving, timed),
        )
    },
}


def test_every_example_has_a_promise_that_is_checked():
    assert set(examples()) == {*PROMISES, "sweep"}


@pytest.mark.sampled(2, uncovered=["name"])
@pytest.mark.slow
@pytest.mark.parametrize("name", PROMISES)
def test_an_example_keeps_its_promise(name, request):
    base = read_raw(name)
    if name in ON_RAY:
        request.getfixturevalue("ray_running")
    result = run(base, engine__kind="ray" if name in ON_RAY else "local")
    assert result.outcome == ("max-rounds" if name in CUT_SHORT else "converged")
    assert bool(result.summary["warnings"]) == (name in HELD_BACK)
    PROMISES[name](base, result)


def test_the_example_study_shows_what_differential_coding_gains():
    summary = cochannel.sweep("sweep", changes={"engine.kind": "local", "sweep.trials": 3}).summary
    plain, differential = summary["utility_mean"].reshape(3, 2).T
    assert plain[0] < differential[0] == pytest.approx(differential[2], rel=0.005)
