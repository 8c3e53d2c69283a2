"""Large sparse networks as regions, which pass only boundary values."""

import cochannel
import numpy as np
import pytest
from cochannel.channels.radio import fading, pair_models
from cochannel.coordinator.hosts.launch import fits_regions, open_host
from cochannel.coordinator.hosts.partition import Partition, divide
from cochannel.coordinator.run import Run
from helpers import assert_same_run, on_ray, plan_of, run, scenario

SPARSE = {
    "problem": {"power_dbm": 10, "noise_dbm": -100},
    "channel": {"model": "geometric", "users": 900, "carriers": 3, "reach": 150.0},
    "stop": {"max_rounds": 7},
}
MIMO = {"problem__kind": "mimo", "channel__carriers": None, "channel__antennas": 2}


def in_regions(count, **keys):
    plan = plan_of(SPARSE, **keys)
    assert fits_regions(plan)
    saved = {"groups": [plan.problem.users], "regions": divide(plan.problem.network, count)}
    with open_host(plan, saved) as host:
        record = Run(plan, host).play()
    assert "whole" not in vars(plan.problem) or "problem__utility" in keys
    return record


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"method__name": "wmmse", "method__accelerate": True, "problem__gap_db": 3.0},
        {"method__name": "waterfilling", "problem__weights": np.linspace(1, 2, 900)},
        {"method__name": "stochastic-pricing", "method__starts": 2},
        {"method__name": "random"},
        {"schedule__kind": "async", "link__delivery": "unicast", "link__latency_ms": 1.0},
        {"link__delivery": "air", "frame__symbols": 10**6, "stop__tolerance": 50.0},
        {
            "fault": [
                {"kind": "quit", "users": list(range(99)), "round": 3},
                {"kind": "straggle", "users": [5]},
            ]
        },
        {"problem__utility": "energy-efficiency", "problem__circuit_power": 0.1},
        {"problem__utility": "proportional-fair"},
        {"method__accelerate": True, "channel__reach": 220.0, "seed": 1},
        MIMO | {"method__accelerate": True},
    ],
)
def test_regions_give_the_run_of_one_process(keys):
    whole, parted = run(SPARSE, **keys), in_regions(3, **keys)
    for key in ("outcome", "rounds", "updates", "signaling", "deliveries"):
        assert parted.summary[key] == whole.summary[key]
    for key in ("utility", "residual", "rates", "watts", "time_ms", "overhead"):
        assert parted.summary.get(key, 0) == pytest.approx(whole.summary.get(key, 0), 1e-9, 1e-9)
    for name, values in whole.solution.items():
        np.testing.assert_allclose(parted.solution[name], values, 0, 1e-9 * np.abs(values).max())
    for name, values in parted.history.table({"utility", "residual", "price_bytes"}).items():
        np.testing.assert_allclose(values, whole.history[name], 1e-9, 1e-9)
    for name in ("updates", "bits_sent", "prices_received", "price_bits_received"):
        np.testing.assert_array_equal(parted.users[name], whole.users[name])


@pytest.mark.parametrize(
    "keys",
    [
        {"link__loss": 0.1},
        {"link__bits": 8},
        {"link__delay": 1},
        {"link__noise": 0.1},
        {"link__threshold": 0.1},
        {"link__neighbours": 3},
        {"channel__fading": 0.1},
        {"method__name": "dc"},
        {"method__name": "greedy"},
        {"schedule__kind": "gauss-seidel"},
        {"fault": [{"kind": "crash", "users": [1], "round": 2}]},
    ],
)
def test_what_needs_each_pair_is_left_to_the_coordinator(keys):
    assert not fits_regions(plan_of(SPARSE, channel__users=50, **keys))


def test_regions_are_equal_and_have_short_borders():
    network = plan_of(SPARSE, channel__users=8000, channel__reach=100.0).problem.network
    partition = Partition(network, divide(network, 5))
    assert sorted(np.concatenate([share.users for share in partition.shares])) == list(range(8000))
    assert {len(share.users) for share in partition.shares} == {1600}
    assert partition.border_ends[-1] < 0.2 * 8000  # of users in their own order, nearly all


@pytest.mark.parametrize("keys", [{}, MIMO])
def test_a_region_draws_the_channels_that_the_seed_gives(keys, monkeypatch):
    monkeypatch.setattr(fading, "CHUNK", 1000)
    late = plan_of(SPARSE, **keys).problem.network
    monkeypatch.setattr(pair_models, "FEWEST_LINKS", 10**9)
    whole, some = plan_of(SPARSE, **keys).problem.network, np.array([20_000, 3, 777, 778])
    assert (late.is_undrawn, whole.is_undrawn) == (True, False)
    np.testing.assert_array_equal(late.values_of(some), whole.values[some])
    np.testing.assert_allclose(late.mean_gains, whole.mean_gains, 1e-13)
    drawn = cochannel.draw(scenario(SPARSE, **keys))
    monkeypatch.undo()
    for name, values in cochannel.draw(scenario(SPARSE, **keys)).items():
        np.testing.assert_array_equal(values, drawn[name])


@pytest.mark.exhaustive
def test_on_ray_a_killed_region_comes_back_and_a_checkpoint_goes_on_anywhere(tmp_path):
    keys = {"schedule__kind": "async", "stop__max_rounds": 40}
    kills = [{"kind": "kill", "users": [7], "round": round_} for round_ in (3, 37)]
    parted = on_ray(SPARSE, tmp_path, fault=kills, **keys)
    assert_same_run(run(SPARSE, **keys), parted)
    assert (parted.summary["engine"]["regions"], parted.summary["engine"]["restarts"]) == (2, 2)
    on_ray(SPARSE, tmp_path / "short", **keys | {"stop__max_rounds": 5})
    changes = {"stop.max_rounds": 40, "engine.kind": "local"}
    assert_same_run(parted, cochannel.resume(tmp_path / "short", changes=changes))
