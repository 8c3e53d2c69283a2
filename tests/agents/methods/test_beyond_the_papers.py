"""Acceleration, few bits, several starts, stacked trials, and scale."""

import gc
import tracemalloc

import cochannel
import numpy as np
import pandas as pd
import pytest
from cochannel.coordinator.hosts.local import LocalHost
from cochannel.coordinator.run import Run
from cochannel.coordinator.stack import stack_size
from cochannel.studies.sweeps import trials
from helpers import (
    DATA,
    MAC,
    MIMO,
    SISO,
    assert_same_run,
    case,
    needs_data,
    on_ray,
    plan_of,
    random_impairments,
    run,
    scenario,
)
from test_known_answers import GRENOBLE


@pytest.mark.sampled(2)
@pytest.mark.slow
@pytest.mark.parametrize(
    "base", [case("siso-10", "siso", 100.0), case("mimo-10", "mimo", 2.0), MAC]
)
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"link__loss": 0.4, "link__delay": 2, "schedule__kind": "async"},
        {"schedule__kind": "gauss-seidel"},
    ],
)
def test_acceleration_is_stable_and_its_signaling_counted(base, keys):
    plain, fast = run(base, **keys), run(base, method__accelerate=True, **keys)
    assert (fast.outcome, fast.utility) == ("converged", pytest.approx(plain.utility, rel=0.005))
    assert fast.history["violation"][np.isfinite(fast.history["violation"])].max() < 1e-12
    assert fast.history["control_scalars"][1] == plain.history["control_scalars"][1] + 1


@pytest.mark.slow
@needs_data
def test_acceleration_on_the_measured_testbed():
    fast = run(GRENOBLE, method__accelerate=True)
    assert fast.rounds <= 307 / 3
    assert fast.utility == pytest.approx(1253.035945, rel=0.005)


def test_three_bit_changes_need_a_twelfth_of_the_price_bits():
    base = {"problem": {"power": 100.0}, "channel": {"model": "fir", "users": 20, "distance": 2.0}}
    exact, coded = run(base), run(base, link__bits=3, link__differential=True, stop__max_rounds=100)

    def bits(result):
        (reached,) = np.nonzero(result.history["utility"] >= 0.999 * exact.utility)
        return result.history["price_bits"][: reached[0] + 1].sum()

    assert bits(exact) >= 12 * bits(coded)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("users", [10, 20])
def test_several_starts_come_near_the_global_optimum(users):
    path = DATA / "global-optima" / "optima.npz"
    base = {
        "problem": {"noise": 0.01},
        "channel": {"file": path, "axes": ["draw", "rx", "tx"], "users": users},
    }
    found = [
        run(base, trial=draw, method__starts=32, stop__tolerance=1e-4, record__every=0).utility
        for draw in range(4)
    ]
    assert (
        np.mean(np.array(found) / np.log(2) / np.load(path)[f"optimum_bits_{users}"][:4]) >= 0.999
    )


@pytest.mark.parametrize("base", [SISO, MIMO])
def test_starts_keep_the_best_and_count_them_all(base, tmp_path):
    keys = {"method__starts": 7, "stop__max_rounds": 15}
    result, single = run(base, **keys), run(base, stop__max_rounds=15)
    utilities, history = result.summary["starts"]["utilities"], result.history
    assert (len(utilities), utilities[0], result.utility) == (7, single.utility, max(utilities))
    assert (
        len({round(history["utility"][history["start"] == start][0], 6) for start in range(7)}) == 7
    )
    assert (
        result.signaling["price"]["messages"]
        == len(result.x) * result.rounds
        > single.signaling["price"]["messages"]
    )
    assert np.nanmax(history["violation"]) < 1e-12
    run(
        base,
        tmp_path,
        stop__max_bits=0.6 * sum(kind["bits"] for kind in result.signaling.values()),
        **keys,
    )
    assert_same_run(cochannel.resume(tmp_path, changes={"stop.max_bits": None}), result, 0)


@pytest.mark.slow
@pytest.mark.xdist_group("beyond")
@pytest.mark.parametrize(
    "keys",
    [
        {"method__accelerate": True, "method__starts": 6},
        {"channel__sparse": True, "link__loss": 0.2},
    ],
)
def test_on_ray(ray_running, keys):
    assert_same_run(on_ray(SISO, stop__max_rounds=8, **keys), run(SISO, stop__max_rounds=8, **keys))


@pytest.mark.parametrize(
    "base",
    [
        SISO,
        MIMO,
        {"problem": {"power": 10.0}, "channel": {"model": "rayleigh", "users": 6, "distance": 1.2}},
    ],
)
@pytest.mark.parametrize("name", ["pricing", "wmmse", "waterfilling", "gradient"])
def test_stacked_trials_are_the_trials_run_alone(base, name, monkeypatch):
    keys = {"method__name": name, "stop__max_rounds": 40, "stop__tolerance": 1e-4}
    assert stack_size(plan_of(base, **keys)) > 10
    study = scenario(base, **keys) | {"sweep": {"trials": 10}}
    with monkeypatch.context() as patch:
        patch.setattr("cochannel.studies.sweeps.trials._single_row", None)
        stacked = pd.DataFrame(cochannel.sweep(study).trials).drop(columns="seconds")
    monkeypatch.setattr("cochannel.studies.sweeps.trials.stack_size", lambda *_: 0)
    alone = pd.DataFrame(cochannel.sweep(study).trials).drop(columns="seconds")
    pd.testing.assert_frame_equal(stacked, alone, rtol=1e-9, atol=1e-9)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("seed", range(24))
def test_stacked_trials_suffer_the_impairments_that_they_would_alone(seed, monkeypatch):
    name = ["pricing", "wmmse", "robust-pricing", "pricing"][seed // 2 % 4]
    keys = random_impairments(seed) | {"method__name": name, "link__cutoff_db": None}
    keys |= {"stop__max_rounds": 25, "stop__tolerance": 1e-3, "method__accelerate": seed % 8 > 5}
    base, played = [SISO, MIMO][seed % 2], []
    study = scenario(base, **keys) | {"sweep": {"trials": 8}}
    real = trials.play_stack
    monkeypatch.setattr(trials, "play_stack", lambda *a: played.append(real(*a)) or played[-1])
    stacked = pd.DataFrame(cochannel.sweep(study).trials).drop(columns="seconds")
    assert [len(record.summary["rounds"]) for record in played] == [8]
    monkeypatch.setattr(trials, "stack_size", lambda *_: 0)
    alone = pd.DataFrame(cochannel.sweep(study).trials).drop(columns="seconds")
    pd.testing.assert_frame_equal(stacked, alone, rtol=1e-7, atol=1e-7)


def test_a_trial_with_swapped_axes_gets_its_warning_in_a_stack():
    gains = np.random.default_rng(0).uniform(0.5, 1, (12, 4, 4))
    gains[5] *= np.where(np.eye(4), 1, 10)
    channel = {"gains": gains, "axes": ["draw", "rx", "tx"]}
    study = scenario({"channel": channel}, stop__max_rounds=2) | {"sweep": {"trials": 12}}
    warned = ["Cross gains" in text for text in cochannel.sweep(study).trials["warnings"]]
    assert warned == [trial == 5 for trial in range(12)]


def traced_peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_sparse_networks_memory_follows_its_links():
    def peak(users):
        base = {
            "channel": {"model": "geometric", "users": users, "reach": 100.0},
            "problem": {"noise_dbm": -100},
        }
        return traced_peak(lambda: run(base, stop__max_rounds=3, link__loss=0.1))

    peak(10)  # imports
    assert peak(4000) < 5 * peak(1000)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_memory_does_not_grow_with_the_rounds(tmp_path):
    plan, sizes = plan_of(SISO, stop__tolerance=0, stop__max_rounds=1500, link__delay=2), {}

    def note(row):
        if row["round"] in (300, 1499):
            gc.collect()  # which also empties the interpreter's free lists
            sizes[row["round"]] = tracemalloc.get_traced_memory()[0]

    played = Run(plan, LocalHost(plan))
    played.open_history(tmp_path / "history.bin")
    traced_peak(lambda: played.play(note))
    assert sizes[1499] - sizes[300] < 20 * 1200  # one row of the record alone has 180 bytes
