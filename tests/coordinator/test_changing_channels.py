"""On channels that change, every figure of a summary describes the same thing."""

import os
import signal

import cochannel
import numpy as np
import pytest
from helpers import SISO, launch, run, wait_for
from replay import Replay

SLOW_FADING = {
    "seed": 1,
    "problem": {
        "kind": "broadcast",
        "utility": "sum-rate",
        "power_dbm": 43,
        "noise_dbm": -100,
        "bandwidth": 10e6,
    },
    "channel": {
        "model": "cellular",
        "users": 1,
        "terminals": 4,
        "antennas": [1, 8],
        "fading": 0.5,
        "correlation": 0.999,
    },
    "method": {"name": "zf"},
    "frame": {"symbols": 3000},
    "stop": {"max_rounds": 200},
}
EFFICIENT = {
    "seed": 1,
    "problem": {
        "power_dbm": 30,
        "noise_dbm": -90,
        "utility": "energy-efficiency",
        "circuit_power": 0.01,
        "bandwidth": 1e6,
    },
    "channel": {"model": "geometric", "users": 4, "speed": 10},
    "stop": {"max_rounds": 50},
}
CROWDED = {
    "seed": 1,
    "problem": {"power_dbm": 40, "noise_dbm": -102},
    "channel": {"model": "d2d", "users": 10, "side": 100},
    "frame": {"symbols": 3000},
}


def test_on_correlated_fading_the_throughput_is_what_the_rounds_delivered():
    replay = Replay(SLOW_FADING)
    summary = replay.result.summary
    delivered = replay.rates[1:].mean(0)
    np.testing.assert_allclose(summary["rates"], delivered, 1e-6)
    assert summary["throughput"] == pytest.approx(delivered.sum() * 10e6 / np.log(2))
    assert summary["throughput"] == pytest.approx(430e6, rel=0.02)
    assert summary["ergodic"] * 10e6 / np.log(2) == pytest.approx(35e6, rel=0.02)
    assert summary["overhead"] == pytest.approx(4 * 8 / 3000)
    assert summary["net_throughput"] == pytest.approx((1 - 32 / 3000) * summary["throughput"])
    assert summary["warnings"] == []


def test_on_independent_fading_a_strategy_that_has_not_settled_gets_a_warning():
    summary = run(SLOW_FADING, channel__correlation=0).summary
    assert summary["utility"] == summary["ergodic"]
    assert summary["net_throughput"] == pytest.approx((1 - 32 / 3000) * summary["throughput"])
    (warning,) = summary["warnings"]
    assert "The strategy has not settled" in warning


@pytest.mark.parametrize("name", ["stochastic-pricing", "full-power", "random"])
def test_a_strategy_that_has_settled_gets_none(name):
    steps = {"method__tau": 0.06} if name == "stochastic-pricing" else {}
    result = run(SISO, channel__fading=0.2, method__name=name, stop__max_rounds=300, **steps)
    assert not any("not settled" in warning for warning in result.summary["warnings"])


def test_bits_per_joule_are_the_bits_of_all_rounds_over_their_joules():
    replay = Replay(EFFICIENT)
    bits = replay.rates[1:].sum() * 1e6 / np.log(2)
    assert replay.result.summary["bits_per_joule"] == pytest.approx(bits / replay.watts[1:].sum())
    assert replay.result.summary["bits_per_joule"] == pytest.approx(9.01e7, rel=1e-3)


def test_the_best_net_rate_is_one_of_the_best_start():
    replay = Replay(CROWDED, method__name="random", method__starts=100)
    summary, sums = replay.result.summary, replay.rates.sum(1)
    assert summary["utility"] == pytest.approx(9.39, abs=0.01)
    assert sums.max() == pytest.approx(22.2, abs=0.1)
    assert summary["best_net_utility"] == pytest.approx(sums[replay.best_rows].max())


def test_the_best_net_rate_pays_for_trying_the_other_starts():
    keys = {"method__starts": 3, "stop__max_rounds": 4, "stop__tolerance": 0}
    replay = Replay(CROWDED, **keys)
    summary = replay.result.summary
    # K² once, 11K in each round, and 5K for the last measurement of each of the other starts.
    # That of the start before is charged to round 1, which is the first that could use it.
    spent = (100 + 110 * (8 + np.arange(5)) + 50 + 50 * (np.arange(5) > 0)) / 3000
    net = (1 - spent) * replay.rates[replay.best_rows].sum(1)
    assert summary["best_net_utility"] == pytest.approx(net.max())
    assert summary["best_round"] == net.argmax()
    assert summary["net_utility"] == pytest.approx(net[-1])


def test_a_start_that_collapsed_for_lack_of_rounds_is_played_again_on_resuming(tmp_path):
    base = {
        "seed": 855,
        "trial": 1,
        "problem": {"noise_dbm": -90, "utility": "proportional-fair"},
        "channel": {"model": "geometric", "users": 3},
        "method": {"name": "stochastic-gradient", "starts": 3},
    }
    assert run(base, tmp_path, stop__max_rounds=1).outcome == "diverged"
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 20})
    assert resumed.utility == run(base, stop__max_rounds=20).utility
    assert resumed.utility == pytest.approx(1.86, abs=0.01)


@pytest.mark.parametrize("base", [SLOW_FADING, EFFICIENT], ids=["fading", "speed"])
def test_the_means_cover_the_rounds_before_a_resume(tmp_path, base):
    run(base, tmp_path, stop__max_rounds=5)
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 12}).summary
    whole = run(base, stop__max_rounds=12).summary
    for name in ("utility", "rates", "throughput", "bits_per_joule", "net_utility", "warnings"):
        assert resumed.get(name) == whole.get(name), name


MOVING = {
    "seed": 1,
    "problem": {"power_dbm": 30, "noise_dbm": -90},
    "channel": {"model": "geometric", "users": 4, "speed": 3, "aging": "clarke"},
    "record": {"tracking": 0},
}


def test_a_start_that_a_budget_cuts_short_does_not_win_on_its_shorter_mean():
    whole = run(MOVING, stop__max_rounds=300)
    bits = sum(kind["bits"] for kind in whole.signaling.values())
    cut = run(MOVING, stop__max_rounds=300, method__starts=2, stop__max_bits=1.03 * bits)
    assert cut.summary["starts"]["utilities"][1] > 1.1 * whole.utility
    assert cut.utility == whole.utility
    assert any("picked with hindsight" in warning for warning in cut.summary["warnings"])


def test_stopping_early_is_compared_over_the_same_stretch_of_the_channel():
    keys = {"method__name": "waterfilling", "stop__max_bits": 5000, "stop__compare": True}
    summary = run(MOVING, stop__max_rounds=30, **keys).summary  # It always sends at full power.
    assert summary["full_run"]["utility_lost"] == pytest.approx(0, abs=1e-9)
    assert "scored over the same 8 rounds" in summary["warnings"][-1]


def test_the_best_round_is_marked_within_its_start():
    result = run(CROWDED, method__starts=3, frame__symbols=30_000, stop__max_rounds=10)
    summary, history = result.summary, result.history
    assert summary["starts"]["best"] > 0
    marked = history["round"][history["start"] == summary["starts"]["best"]][summary["best_round"]]
    points = [line.get_xydata().tolist() for line in result.plot("net-rate").axes[0].lines]
    assert [[marked, summary["best_net_utility"]]] in points


def test_draws_that_would_take_days_are_refused():
    with pytest.raises(cochannel.InputError, match=r"record\.draws: .* Give at most 10,000,000"):
        run(SISO, channel__fading=0.5, record__draws=10**9)
    assert run(SISO, record__draws=10**9).outcome == "converged"  # Fixed channels take none.


@pytest.mark.slow
def test_a_long_ergodic_mean_is_announced_and_heeds_a_request_to_stop(tmp_path):
    sets = ["--set", "record.draws=10000000", "--set", "engine.kind=local"]
    sets += ["--set", "problem.bandwidth=1e6"]
    process = launch("run", "fading", *sets, "--out", tmp_path / "run")
    try:
        wait_for((tmp_path / "run" / "checkpoints" / "history.bin").exists)
        wait_for(lambda: sum(process.cpu_times()[:2]) > 3)
        os.kill(process.pid, signal.SIGTERM)
        _, errors = process.communicate(timeout=120)
    finally:
        if process.poll() is None:
            process.kill()
    assert "record.draws: the last ergodic measure alone takes" in errors
    summary = cochannel.load(tmp_path / "run").summary
    assert (summary["outcome"], summary["throughput"]) == ("interrupted", None)
