"""Real faults and true asynchrony, on real Ray."""

import os
import signal

import cochannel
import pytest
from cochannel.coordinator.hosts import ray_host
from cochannel.coordinator.hosts.launch import open_host
from cochannel.coordinator.hosts.lines import RayLine, SocketLine
from cochannel.coordinator.run import Run
from helpers import MIMO, SISO, assert_same_run, on_ray, plan_of, random_impairments, run

pytestmark = [pytest.mark.xdist_group("faults"), pytest.mark.usefixtures("ray_running")]
LOSSY = {
    "link__loss": 0.3,
    "link__bits": 4,
    "link__differential": True,
    "stop__tolerance": 0,
    "stop__max_rounds": 90,
}


@pytest.mark.sampled(8)
@pytest.mark.parametrize("seed", range(8))
def test_the_hosts_agree_under_random_impairments(seed):
    base, changes = [SISO, MIMO][seed % 2], random_impairments(100 + seed)
    assert_same_run(on_ray(base, **changes), run(base, **changes))


@pytest.mark.sampled(2, uncovered=["keys"])
@pytest.mark.parametrize("keys", [{}, LOSSY])
def test_three_kills_change_nothing(keys):
    kills = [
        {"kind": "kill", "users": [user], "round": at}
        for user, at in [(0, 1), (3, 4), (0, 45 if keys else 6)]
    ]
    killed = on_ray(SISO, fault=kills, **keys)
    assert killed.summary["engine"]["restarts"] == 3
    assert_same_run(killed, on_ray(SISO, **keys), 0)


@pytest.mark.parametrize("kind", [signal.SIGKILL, signal.SIGSTOP])
def test_an_unplanned_death_or_hang_changes_nothing(kind):
    plan = plan_of(SISO, engine__kind="ray", engine__actors=2, engine__timeout=4.0, **LOSSY)
    with open_host(plan) as host:

        def strike(row):
            if row["round"] == 50:
                os.kill(host.slots[1].pid, kind)

        summary = Run(plan, host).play(strike).summary
        assert all(isinstance(slot.line, SocketLine) for slot in host.slots)
    calm = run(SISO, **LOSSY)
    assert summary["engine"]["restarts"] >= 1
    assert summary["signaling"] == calm.signaling
    assert summary["utility"] == pytest.approx(calm.utility, rel=1e-9)


def test_a_recurring_death_names_the_user_the_round_and_the_cause():
    driver = os.getpid()

    def value(rate):
        if os.getpid() != driver and rate.max() > 1.5:  # user 1, after its first update
            os._exit(1)
        return rate

    base = {
        "problem": {"power": 5.0},
        "channel": {"gains": [[[0.1, 0.1], [0, 0]], [[0, 0], [1, 0]]]},
    }
    with pytest.raises(
        cochannel.RunError, match="Round 1, user 1: its actor keeps dying"
    ) as caught:
        on_ray(base, problem__utility=cochannel.Utility(value, lambda rate: rate**0))
    assert (caught.value.result.outcome, caught.value.result.rounds) == ("failed", 0)


FREE = {"schedule__kind": "free", "engine__actors": "per-user", "link__loss": 0.1}


def test_free_waits_for_nobody_and_replays_exactly(tmp_path):
    slow = [{"kind": "straggle", "users": [0], "seconds": 3600.0}]
    stuck = on_ray(SISO, fault=slow, stop__max_rounds=20, **FREE)
    assert stuck.outcome == "max-rounds"
    assert stuck.users["updates"][0] == 0 < stuck.users["updates"][1:].min()
    raced = on_ray(SISO, tmp_path, fault=[{"kind": "kill", "users": [1], "round": 5}], **FREE)
    assert (raced.outcome, raced.summary["engine"]["restarts"]) == ("converged", 1)
    assert raced.summary["residual"] < 0.01
    assert_same_run(
        cochannel.run(tmp_path / "scenario.toml", changes={"engine.kind": "local", "fault": []}),
        raced,
        0,
    )


@pytest.mark.exhaustive
def test_near_and_far_actors_race_and_recover_together(tmp_path, monkeypatch):
    """Every other actor is taken to be on another node, and so gets Ray's own calls."""
    lines, open_line = [], ray_host.open_line

    def near_or_far(actor, node, timeout):
        lines.append(open_line(actor, "far" if len(lines) % 2 else node, timeout))
        return lines[-1]

    monkeypatch.setattr(ray_host, "open_line", near_or_far)
    kills = [{"kind": "kill", "users": [0, 3], "round": 3}]
    keys = FREE | {"engine__actors": 2, "stop__tolerance": 0, "stop__max_rounds": 200}
    raced = on_ray(SISO, tmp_path, fault=kills, **keys)
    assert [type(line) for line in lines[:2]] == [SocketLine, RayLine]
    assert raced.summary["engine"]["restarts"] == 2
    assert raced.users["updates"].min() > 3
    replayed = cochannel.run(
        tmp_path / "scenario.toml", changes={"engine.kind": "local", "fault": []}
    )
    assert_same_run(replayed, raced, 0)


@pytest.mark.exhaustive
def test_a_resumed_free_run_replays_as_one(tmp_path):
    on_ray(MIMO, tmp_path, stop__max_rounds=6, stop__tolerance=0, **FREE)
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 15})
    assert resumed.rounds == 15
    assert_same_run(
        cochannel.run(tmp_path / "scenario.toml", changes={"engine.kind": "local"}), resumed, 0
    )
