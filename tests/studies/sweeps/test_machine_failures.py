"""Sweeps on a Ray that is full, short of memory or slow. tests/cluster has the loss of nodes."""

import fcntl
import json
import os
import signal
import time

import cochannel
import numpy as np
import pytest
from cochannel.core.memory import require_memory
from cochannel.studies.sweeps import failures, trials
from helpers import SISO, scenario


def study(count, act, **sweep):
    """Trial t has the rate log(t + 2). On a worker, it calls `act(t)` whenever that is valued."""
    driver = os.getpid()

    def value(rate):
        if os.getpid() != driver:
            for trial in np.flatnonzero(np.isclose(rate.max(), np.log(np.arange(count) + 2))):
                act(trial)
        return rate

    gains = np.arange(1.0, count + 1).reshape(count, 1, 1)
    return {
        "channel": {"gains": gains, "axes": "draw rx tx"},
        "problem": {"utility": cochannel.Utility(value, np.ones_like)},
        "sweep": {"trials": count, **sweep},
    }


def assert_whole(result):
    count = len(result.trials["trial"])
    assert (result.failed, result.missing) == (0, 0)
    np.testing.assert_allclose(result.trials["utility"], np.log(np.arange(count) + 2))


@pytest.mark.exhaustive
def test_a_sweep_waits_for_cpus_says_so_and_goes_on_once_they_are_free(
    ray_running, tmp_path, caplog, monkeypatch
):
    import ray
    from cochannel.studies.sweeps import worker_pool

    # It is as if the caller had started this Ray.
    monkeypatch.setattr(worker_pool, "is_embedded", lambda: False)

    @ray.remote(num_cpus=ray.cluster_resources()["CPU"])
    class OtherJob:
        def ready(self): ...

    other, own = OtherJob.remote(), study(3, lambda _: None, workers=1)
    ray.get(other.ready.remote())
    with pytest.raises(cochannel.RunError, match=r"CPUs of the cluster are taken.*resume") as error:
        cochannel.sweep(own, changes={"sweep.wait_seconds": 1.9}, out=tmp_path)
    assert error.value.result.missing == 3
    assert "Waiting up to 1.9 s for a worker" in caplog.text
    ray.kill(other)  # Ray frees its CPUs a moment later, as it does those of an earlier sweep
    assert_whole(cochannel.sweep(own, out=tmp_path))


def test_trials_that_fit_only_one_at_a_time_get_fewer_workers(ray_running, tmp_path, caplog):
    def act(_):
        with open(tmp_path / "memory", "w") as memory:
            try:
                fcntl.flock(memory, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                (tmp_path / "met").touch()
                require_memory("channel.users", 1e18, "Use fewer.")
            while not (tmp_path / "met").exists():
                time.sleep(0.01)
            time.sleep(0.005)

    assert_whole(cochannel.sweep(study(6, act, workers=2)))
    assert "ran out of memory. Going on with 1 worker there" in caplog.text


@pytest.mark.exhaustive
def test_a_kill_by_the_kernel_is_the_machines_failure(ray_running, tmp_path, monkeypatch):
    counters = tmp_path / "vmstat"
    counters.write_text("oom_kill 4\n")
    monkeypatch.setattr(failures, "KERNEL_COUNTERS", str(counters))

    def act(trial):
        kills = int(counters.read_text().split()[1])
        if trial == 1:
            counters.write_text(f"oom_kill {kills + 1}\n")
            os.kill(os.getpid(), signal.SIGKILL)

    result = cochannel.sweep(study(2, act, workers=1))
    assert result.trials["outcome"].tolist() == ["converged", "failed"]
    assert "out of memory, even alone on its node (the kernel" in result.trials["error"][1]


@pytest.mark.exhaustive
def test_the_time_limit_is_each_trials_own(ray_running, monkeypatch):
    from cochannel.studies.sweeps import backlog, dispatcher

    monkeypatch.setattr(dispatcher, "GRACE_SECONDS", 0)
    monkeypatch.setattr(dispatcher, "LOOK_SECONDS", 0.1)
    monkeypatch.setattr(failures.Cause.TIME, "attempts", 1)
    tasks = iter([[0, 1, 2, 3], [4]])
    monkeypatch.setattr(
        backlog.Backlog, "take", lambda *_: (t := next(tasks, None)) and backlog.Task(0, t)
    )
    slept = []

    def act(trial):
        if trial == 4 or not slept:
            slept.append(time.sleep(600 if trial == 4 else 1.5))

    result = cochannel.sweep(study(5, act, workers=1, trial_seconds=1.2))
    assert result.trials["error"].tolist() == [""] * 4 + [
        "It ran past sweep.trial_seconds (1.2 s)."
    ]


@pytest.mark.parametrize(
    ("error", "again"),
    [
        ("Its worker keeps dying (OutOfMemoryError).", True),
        ("Its worker keeps dying (ActorDiedError).", True),
        ("Its worker ran past sweep.trial_seconds.", True),
        ("MemoryError: Unable to allocate 7.45 GiB for an array", True),
        ("Round 2, user 1: value raised MemoryError:  (own.py, line 3)", True),
        ("link: needs about 9.0 GB of memory, and 1.2 GB are free. Use fewer users.", True),
        ("It ran past sweep.trial_seconds (60 s).", True),
        ("It ran past sweep.trial_seconds (3600 s).", False),
        ("Round 2, user 1: value raised KeyError: 'memory' (own.py, line 3)", False),
    ],
)
def test_a_resume_tries_again_what_a_machine_failed(tmp_path, error, again):
    whole = cochannel.sweep(
        scenario(SISO, stop__max_rounds=3) | {"sweep": {"trials": 2}}, out=tmp_path
    )
    journal = tmp_path / "trials.jsonl"
    first = journal.read_text().splitlines()[0]
    journal.write_text(f"{first}\n{json.dumps([0, 1, {'outcome': 'failed', 'error': error}])}\n")
    assert cochannel.load(tmp_path).failed == 1
    assert cochannel.resume(tmp_path).failed == cochannel.load(tmp_path).failed == (not again)
    if again:
        np.testing.assert_allclose(
            cochannel.load(tmp_path).trials["utility"], whole.trials["utility"]
        )


def test_a_stack_that_does_not_fit_is_halved(monkeypatch):
    own = scenario(SISO, stop__max_rounds=3) | {"sweep": {"trials": 9}}
    whole, play, played = cochannel.sweep(own), trials.play_stack, []

    def in_little_memory(plan, networks, *rest):
        numbers = networks.trials.numbers
        if len(numbers) > 3:
            raise MemoryError
        played.extend(numbers)
        return play(plan, networks, *rest)

    monkeypatch.setattr(trials, "play_stack", in_little_memory)
    np.testing.assert_allclose(cochannel.sweep(own).trials["utility"], whole.trials["utility"])
    assert sorted(played) == list(range(9))
