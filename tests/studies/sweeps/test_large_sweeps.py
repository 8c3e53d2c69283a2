"""A sweep that is too large is refused at once, and one that is only large shows its progress."""

import signal
import tracemalloc

import cochannel
import numpy as np
import pytest
import tomli_w
from cochannel.studies.runs import progress
from cochannel.studies.sweeps import checking, trials
from cochannel.studies.sweeps.backlog import Backlog
from helpers import SISO, cli, launch, scenario

BASE = scenario(SISO, stop__max_rounds=2)
THOUSAND = list(range(1, 1001))
TOO_LARGE = {
    "range": ({"seed": range(10**18)}, "sweep.seed: is a range of over 10,000,000 values"),
    "range without a length": ({"seed": range(10**30)}, "sweep.seed: is a range"),
    "shorter range": ({"seed": range(10**7)}, r"100,000 settings \(10,000,000 of seed\)"),
    "array": ({"seed": np.broadcast_to(1, 10**15)}, "spans over 100,000 settings"),
    "product": (
        {"seed": THOUSAND, "link.delay": THOUSAND, "link.refresh": THOUSAND},
        "1,000 of seed × 1,000 of link.delay × 1,000 of link.refresh",
    ),
    "variants": (
        {"seed": range(20_000), "variant": [{"link.delay": n} for n in THOUSAND]},
        "sweep.variant: makes over 10,000,000 settings",
    ),
    "trials": ({"trials": 10**30}, "sweep.trials: .* Lower it to 10,000,000 or less"),
    "settings and trials": ({"seed": range(20_000), "trials": 1000}, "Lower it to 500 or less"),
    "published": ({"variant": [{"published": range(10**18)}]}, "published: is a range"),
    "one value": ({"link.loss": [0, range(10**18)]}, "sweep.link.loss: is a range"),
    "quick": ({"quick": {"seed": range(10**18)}}, "sweep.quick.seed: is a range"),
}


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("section", "message"), TOO_LARGE.values(), ids=TOO_LARGE)
def test_too_large_a_sweep_is_refused_before_it_is_spelt_out(section, message, tmp_path):
    def refused():
        with pytest.raises(cochannel.InputError, match=message):
            cochannel.sweep(BASE | {"sweep": section}, out=tmp_path / "out")

    cochannel.sweep(BASE | {"sweep": {}})  # so that imports are not counted
    assert peak_bytes(refused) < 10e6
    assert not (tmp_path / "out").exists()


def test_changes_and_comparisons_are_refused_alike():
    with pytest.raises(cochannel.InputError, match=r"sweep\.seed: is a range"):
        cochannel.compare(BASE, "pricing,wmmse", changes={"sweep.seed": range(10**18)})
    with pytest.raises(cochannel.InputError, match=r"^link\.loss: is a range"):
        cochannel.sweep(BASE, changes={"link.loss": range(10**18)})
    with pytest.raises(cochannel.InputError, match="give a list"):
        cochannel.sweep(BASE, changes={"sweep.seed": np.array(3)})


def test_each_pass_over_the_settings_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", -1)
    cochannel.sweep(BASE | {"sweep": {"seed": range(3)}}, progress=True)
    shown = capsys.readouterr().err
    assert "Reading 2 of 3 settings" in shown
    assert "Checking 2 of 3 settings" in shown


def test_settings_whose_plans_are_not_kept_give_the_same_trials(monkeypatch):
    study = BASE | {"sweep": {"link.loss": [0, 0.2, 0.5], "trials": 3}}
    kept = cochannel.sweep(study)
    monkeypatch.setattr(checking, "KEPT_PLANS", 1)
    monkeypatch.delattr(trials, "_single_row")  # they are still stacked
    np.testing.assert_array_equal(cochannel.sweep(study).trials["utility"], kept.trials["utility"])


def test_trials_that_wait_take_no_memory():
    assert peak_bytes(lambda: Backlog([1], 10**6, []).take(1)) < 1e6


def test_the_backlog_hands_out_each_missing_trial_once_and_the_laggard_first():
    done = {(0, 0), (0, 3), (2, 1), *((3, trial) for trial in range(5))}
    missing = [[t for t in range(5) if (s, t) not in done] for s in range(4)]
    backlog = Backlog([1, 2, 3, 1], 5, done)
    while task := backlog.take(1):
        laggard = max(missing, key=len)
        assert missing[task.setting] is laggard
        assert task.trials == laggard[: len(task.trials)]
        del laggard[: len(task.trials)]
        assert backlog.most_tasks() == sum(map(len, missing))
        backlog.finish(task, [{}] * len(task.trials))
    assert not any(missing)
    assert backlog.total_unfinished == 0


@pytest.mark.slow
def test_the_command_refuses_a_huge_product_in_one_line(tmp_path):
    lists = [f"--set=sweep.{key}={THOUSAND}" for key in ("seed", "link.delay")]
    done = cli("sweep", "siso", *lists, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "1,000 of seed × 1,000 of link.delay" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_many_settings_are_announced_and_can_be_interrupted(stop, tmp_path):
    section = {"seed": THOUSAND, "link.refresh": THOUSAND[:60]}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(BASE | {"sweep": section}))
    process = launch("sweep", "s.toml", "--out", "o", cwd=tmp_path)
    first_line = process.stderr.readline()
    process.send_signal(stop)
    _, rest = process.communicate(timeout=120)
    assert first_line == "Reading 60,000 settings\n"
    assert (process.returncode, "Traceback" in rest) == (130, False)
    assert not (tmp_path / "o").exists()
