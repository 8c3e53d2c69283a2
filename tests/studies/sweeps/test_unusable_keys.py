"""A comparison in which some methods cannot use some keys, and its number of trials."""

import cochannel
import numpy as np
import own_parts
import pandas as pd
import pytest
import tomli_w
from cochannel.coordinator import checks
from cochannel.studies.report.screen import sweep_text
from helpers import BROADCAST, SISO, cli, run, scenario

pytestmark = pytest.mark.filterwarnings("ignore:.*runs without:UserWarning")

BASE = scenario(SISO, stop__max_rounds=6, stop__tolerance=0)
ONE_CARRIER = scenario(BASE, channel__carriers=1)


class Damped(own_parts.Pricing):
    share: float = 1.0

    def update(self, me, inbox):
        return me.x + self.share * (super().update(me, inbox) - me.x)


# Each case has the second method, the keys that it keeps, and those that it must lose.
CASES = {
    "option": ("full-power", {"link__loss": 0.3}, {"method__tau": 0.5, "method__decay": 0.1}),
    "schedule": ("mdp", {}, {"schedule__kind": "async", "schedule__activation": 0.7}),
    "codec": ("flashlinq", {"link__delay": 1}, {"link__bits": 4}),
    "pilots": ("flashlinq", {}, {"link__delivery": "air", "link__pilot_power_dbm": 40}),
    "part of a table": (
        "flashlinq",
        {"link__measurement__latency_ms": 2.0},
        {"link__measurement__loss": 0.4},
    ),
    "stop rule": ("flashlinq", {}, {"stop__user_tolerance": 0.01}),
}


def assert_rows_are_runs(result, method, base, **keys):
    """The method's rows hold what single runs with these keys give."""
    table = pd.DataFrame(result.trials)
    for row in table[table["method.name"] == method].itertuples():
        alone = run(base, **{"method__name": method, "trial": row.trial} | keys)
        assert row.utility == pytest.approx(alone.utility, rel=1e-9)
        assert row.bits == sum(kind["bits"] for kind in alone.signaling.values())


@pytest.mark.parametrize(("method", "kept", "lost"), CASES.values(), ids=CASES)
def test_a_method_runs_without_just_the_keys_that_it_cannot_use(method, kept, lost):
    with pytest.warns(UserWarning, match=f"'{method}' runs without"):
        result = cochannel.compare(
            scenario(ONE_CARRIER, **kept, **lost), ["pricing", method], trials=2
        )
    assert_rows_are_runs(result, "pricing", ONE_CARRIER, **kept, **lost)
    assert_rows_are_runs(result, method, ONE_CARRIER, **kept)
    of_pricing, of_method = result.trials["warnings"][[0, -1]]
    assert "runs without" not in of_pricing
    assert of_method.count("runs without") == len(lost)
    for key in lost:
        assert f"'{method}' runs without {key.replace('__', '.')}." in of_method


def test_each_method_takes_its_own_options():
    base = scenario(BASE, method__tau=0.5, method__options={"share": 0.3})
    result = cochannel.compare(base, ["pricing", Damped], trials=1)
    pricing = run(BASE, method__tau=0.5)
    damped = run(BASE, method__name=Damped, method__options={"share": 0.3})
    np.testing.assert_allclose(result.trials["utility"], [pricing.utility, damped.utility])


def test_a_method_loses_only_the_fault_that_planning_refuses(monkeypatch):
    def check(plan):
        if plan.name == "wmmse" and any(fault.kind == "crash" for fault in plan.faults):
            raise cochannel.InputError("fault.kind: 'wmmse' survives no crash. Remove it.")

    monkeypatch.setattr(checks, "check", check)
    faults = [{"kind": "crash", "users": [0]}, {"kind": "quit", "users": [1]}]
    result = cochannel.compare(BASE | {"fault": faults}, "pricing,wmmse", trials=1)
    assert_rows_are_runs(result, "pricing", BASE, fault=faults)
    assert_rows_are_runs(result, "wmmse", BASE, fault=faults[1:])
    assert "'wmmse' runs without fault[0]." in result.trials["warnings"][1]


def test_a_key_is_skipped_where_the_utility_follows_the_method():
    base = scenario(BROADCAST, stop__max_rounds=2, method__tau=0.5)
    result = cochannel.compare(base, "pricing,mrt", trials=1)
    assert "'mrt' runs without method.tau" in result.trials["warnings"][1]


@pytest.mark.parametrize(
    ("methods", "changes", "message"),
    [
        ("wmmse,full-power", {"method.gamma": [1, 1]}, "method.gamma: .*None of the methods"),
        ("full-power,pricing", {"method.step": 5}, r"^method.step: a step outside \(0, 1\]"),
        ("pricing,mdp", {"link.loss": 2}, "link.loss: is a probability"),
        ("pricing,mdp", {"sweep.link.bits": [4, 40]}, r"link.bits: .*With link.bits = 40\."),
        ("pricing,mdp", {"schedule.kind": "asinc"}, "Did you mean 'async'"),
        ("pricing,mdp", {"fault": [{"kind": "quit", "users": [9]}]}, "there is no user 9"),
        ("pricing,mdp", {"method.tua": 1}, "method.tua: unknown key"),
        (["pricing", Damped], {"method.options.shar": 1}, "Did you mean 'share'"),
        ("pricing,jacobi-wmmse", {"method.tau": 1}, "'jacobi-wmmse' does not solve"),
        ("pricing,dc", {"problem.utility": "proportional-fair"}, "problem.utility: 'dc'"),
    ],
)
def test_what_no_method_can_use_or_an_unfit_method_is_refused(methods, changes, message, tmp_path):
    with pytest.raises(cochannel.InputError, match=message):
        cochannel.compare(BASE, methods, trials=1, changes=changes, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_plain_sweep_still_refuses_the_key():
    section = {"method.name": ["pricing", "full-power"]}
    with pytest.raises(cochannel.InputError, match="does not apply to 'full-power'"):
        cochannel.sweep(scenario(BASE, method__tau=0.5) | {"sweep": section})


def test_the_folder_keeps_the_warning_and_resumes(tmp_path):
    base = scenario(BASE, method__tau=0.5)
    cochannel.compare(base, "pricing,full-power", trials=2, out=tmp_path)
    cochannel.resume(tmp_path, changes={"sweep.trials": 3})
    cochannel.compare(base, "pricing,full-power", trials=4, out=tmp_path)
    whole = cochannel.compare(base, "pricing,full-power", trials=4)
    stored = cochannel.load(tmp_path)
    assert len((tmp_path / "trials.jsonl").read_text().splitlines()) == 8
    np.testing.assert_allclose(stored.trials["utility"], whole.trials["utility"])
    np.testing.assert_array_equal(stored.trials["warnings"], whole.trials["warnings"])
    assert (tmp_path / "trials.csv").read_text().count("runs without method.tau") == 4


def test_a_comparison_stored_without_the_key_that_skips_goes_on(tmp_path):
    earlier = {"sweep.skip_unusable_keys": None}
    cochannel.compare(BASE, "pricing,wmmse", trials=1, changes=earlier, out=tmp_path)
    assert "skip_unusable_keys" not in (tmp_path / "study.toml").read_text()
    assert cochannel.compare(BASE, "pricing,wmmse", trials=2, out=tmp_path).missing == 0


def test_each_methods_warnings_from_planning_are_shown_under_its_name(capsys):
    base = scenario(BASE, channel__fading=0.3)
    result = cochannel.compare(base, "pricing,wmmse", trials=2, progress=True)
    at_the_start = capsys.readouterr().err
    for method in ("pricing", "wmmse"):
        assert f"Warning for {method}: This method chases" in at_the_start
        assert f"2 runs of {method} ended with a WARNING" in sweep_text(result)


@pytest.mark.parametrize(
    ("section", "arguments", "expected"),
    [
        ({"trials": 3}, {}, 3),
        ({"trials": 3}, {"changes": {"sweep.trials": 2}}, 2),
        ({}, {"changes": {"sweep": {"trials": 2}}}, 2),
        ({"trials": 3}, {"trials": 4}, 4),
        ({"trials": 3}, {"changes": {"sweep.trials": None}}, 100),
        ({}, {}, 100),
    ],
)
def test_the_trials_are_the_arguments_or_the_scenarios_or_100(section, arguments, expected):
    result = cochannel.compare(BASE | {"sweep": section}, "pricing,wmmse", **arguments)
    assert result.summary["trials"].tolist() == [expected, expected]


@pytest.mark.slow
def test_the_command_warns_on_the_screen_and_in_the_report_and_its_workers_obey(tmp_path):
    study = scenario(BASE, engine__kind="ray", schedule__kind="async") | {"sweep": {"trials": 2}}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(study))
    done = cli("compare", "s.toml", "--methods", "pricing,mdp", "--out", "o", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (page,) = (tmp_path / "o" / "report").glob("*.html")
    for text in (done.stderr, done.stdout, page.read_text("utf-8")):
        assert "runs without schedule.kind" in text
    stored = cochannel.load(tmp_path / "o")
    assert stored.summary["trials"].tolist() == [2, 2]
    assert_rows_are_runs(stored, "mdp", BASE)
