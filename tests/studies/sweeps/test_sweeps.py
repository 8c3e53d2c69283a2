"""Sweeps, and reports on runs and sweeps."""

import os
import re
import signal

import cochannel
import numpy as np
import pandas as pd
import pytest
from cochannel.studies.runs.storage import scenario_text
from cochannel.studies.scenario.loading import read_raw, studies
from cochannel.studies.scenario.study import load_study
from helpers import MIMO, SISO, cli, kill_family, launch, run, scenario, wait_for
from scipy import stats

GRID = {"trials": 4, "link.loss": [0, 0.3], "method": {"name": ["pricing", "wmmse"]}}


def study(base=SISO, sweep=GRID, **changes):
    return scenario(base, stop__max_rounds=30, **changes) | {"sweep": sweep}


def trials(folder):
    return pd.read_csv(folder / "trials.csv", float_precision="round_trip").drop(columns="seconds")


def test_each_row_is_that_run_and_the_intervals_are_students(tmp_path):
    result = cochannel.sweep(study(), out=tmp_path)
    table, summary = trials(tmp_path), pd.read_csv(tmp_path / "summary.csv")
    assert (len(table), len(summary), len(pd.DataFrame(result.trials))) == (16, 4, 16)
    for _, row in table.iloc[::3].iterrows():
        alone = run(
            SISO,
            stop__max_rounds=30,
            trial=row["trial"],
            link__loss=row["link.loss"],
            method__name=row["method.name"],
        )
        assert (row["utility"], row["rounds"]) == (
            pytest.approx(alone.utility, rel=1e-12),
            alone.rounds,
        )
        assert row["price_bytes"] == alone.signaling["price"]["bytes"]
    first = table["utility"][:4]
    assert first.nunique() == 4
    assert (summary["utility_low"][0], summary["utility_high"][0]) == pytest.approx(
        stats.ttest_1samp(first, 0).confidence_interval()
    )


def test_settings_see_the_same_draws_and_curves_start_there():
    result = cochannel.sweep(study(sweep=GRID | {"curves": ["utility"]}))
    curves = pd.DataFrame(result.curves)
    assert curves.query("round == 0")["utility_mean"].nunique() == 1
    np.testing.assert_allclose(
        curves.groupby(result._study.keys).last()["utility_mean"], result.summary["utility_mean"]
    )


@pytest.mark.slow
def test_trials_run_along_a_draw_axis_and_a_failure_is_never_hidden(tmp_path):
    gains = np.arange(1.0, 6)[:, None, None] * np.ones((5, 1, 1))
    gains[2] = np.nan
    np.save(tmp_path / "g.npy", gains)
    own = study(
        {"channel": {"file": tmp_path / "g.npy", "axes": ["draw", "rx", "tx"]}}, {"trials": 5}
    )
    (tmp_path / "s.toml").write_text(scenario_text(own, tmp_path))
    done = cli("sweep", tmp_path / "s.toml", "--out", tmp_path / "out", "--report")
    assert done.returncode == 1
    table = trials(tmp_path / "out")
    np.testing.assert_allclose(table["utility"], np.log([2, 3, np.nan, 5, 6]))
    assert (table["outcome"][2], "NaN" in table["error"][2]) == ("failed", True)
    assert pd.read_csv(tmp_path / "out" / "summary.csv")["failed"][0] == 1
    pages = [
        (tmp_path / "out" / "report" / name).read_text() for name in ("report.html", "table.tex")
    ]
    assert all("1 runs FAILED" in text for text in (done.stdout, *pages))
    with pytest.raises(cochannel.InputError, match="has 5 draws"):
        cochannel.sweep(own, changes={"sweep.trials": 6})


@pytest.mark.slow
def test_a_folder_resumes_its_own_study_and_refuses_another(tmp_path):
    cochannel.sweep(study(), out=tmp_path, changes={"sweep.trials": 2})
    journal = (tmp_path / "trials.jsonl").read_bytes()
    (tmp_path / "trials.jsonl").write_bytes(journal[:-30])
    with pytest.raises(cochannel.InputError, match="other results"):
        cochannel.sweep(study(seed=1), out=tmp_path)
    cochannel.resume(tmp_path, changes={"sweep.trials": 4})
    assert (
        (tmp_path / "trials.jsonl").read_bytes().startswith(journal[: journal.rfind(b"\n", 0, -1)])
    )
    cochannel.sweep(study(), out=tmp_path / "whole")
    pd.testing.assert_frame_equal(trials(tmp_path), trials(tmp_path / "whole"), check_exact=True)


@pytest.mark.parametrize("from_file", [False, True])
def test_a_sweep_does_not_resume_on_changed_data(tmp_path, from_file):
    def own(last):
        gains = np.array([1.0, 2, last]).reshape(3, 1, 1)
        np.save(tmp_path / "g.npy", gains)
        return study(
            {"channel": {"file": tmp_path / "g.npy" if from_file else gains, "axes": "draw rx tx"}},
            {"trials": 2},
        )

    cochannel.sweep(own(3), out=tmp_path / "out")
    resumed = cochannel.resume(tmp_path / "out", changes={"sweep.trials": 3})
    np.testing.assert_allclose(resumed.trials["utility"], np.log([2, 3, 4]))
    with pytest.raises(cochannel.InputError, match="inputs have changed"):
        cochannel.sweep(own(4), out=tmp_path / "out")


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"trails": 3}, "Did you mean 'trials'"),
        ({"link.los": [0]}, "Did you mean 'loss'"),
        ({"link.loss": 0.1}, "give a list"),
        ({"link.loss": [0, 2]}, "(With link.loss = 2.)"),
        ({"schedule.kind": ["free"]}, "each trial runs in one process"),
    ],
)
def test_a_bad_study_is_refused_before_any_trial(sweep, message, tmp_path):
    with pytest.raises(cochannel.InputError, match=re.escape(message)):
        cochannel.sweep(study(sweep=sweep), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_trials(tmp_path):
    own = study(sweep=GRID | {"trials": 30, "workers": 2}, engine__kind="ray")
    (tmp_path / "s.toml").write_text(scenario_text(own, tmp_path))
    out, journal = tmp_path / "out", tmp_path / "out" / "trials.jsonl"
    process = launch("sweep", tmp_path / "s.toml", "--out", out)
    try:
        wait_for(lambda: journal.exists() and journal.stat().st_size)
    finally:
        kill_family(process)
    assert 0 < len(journal.read_text().splitlines()) < 120
    assert (
        cli("sweep", tmp_path / "s.toml", "--out", out, "--set", "sweep.workers=3").returncode == 0
    )
    cochannel.sweep(own, changes={"engine.kind": "local"}, out=tmp_path / "whole")
    pd.testing.assert_frame_equal(trials(out), trials(tmp_path / "whole"), check_exact=True)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_trial_that_kills_its_worker_fails_alone():
    def value(rate):
        if abs(rate.max() - np.log(3)) < 1e-9:
            os.kill(os.getpid(), signal.SIGKILL)
        return rate

    channel = {"gains": np.arange(1.0, 5).reshape(4, 1, 1), "axes": ["draw", "rx", "tx"]}
    own = study(
        {"channel": channel},
        {"trials": 4},
        engine__kind="ray",
        problem__utility=cochannel.Utility(value, np.ones_like),
    )
    assert cochannel.sweep(own).trials["outcome"].tolist() == [
        "converged",
        "failed",
        "converged",
        "converged",
    ]


@pytest.mark.parametrize("name", [*studies(), "sweep"])
def test_every_built_in_study_runs(name):
    assert len(load_study(read_raw(name), {}).settings) > 1
    changes = {"engine.kind": "local", "sweep.trials": 1, "stop.max_rounds": 2, "record.draws": 1}
    changes |= {"record.tracking": 1} if "tracking" in read_raw(name).get("record", {}) else {}
    result = cochannel.sweep(name, changes=changes, quick=True)
    assert (result.failed, result.missing) == (0, 0)
    assert all(f"{measure}_mean" in result.summary for measure in result._study.sweep.measures)


@pytest.mark.slow
def test_a_table_of_the_paper_comes_out_near_its_values():
    changes = {"engine.kind": "local", "channel.distance": 3}
    summary = cochannel.reproduce("pricing-table-2", changes=changes).summary
    np.testing.assert_allclose(summary["iterations_mean"], [4.0, 14.7, 32.8], rtol=0.15)
    quick = load_study(read_raw("pricing-table-2"), {}, quick=True)
    assert [setting.published for setting in quick.settings[:3]] == [48.6, 9.4, 4.0]


@pytest.mark.slow
def test_a_report_is_self_contained_and_has_every_figure(tmp_path):
    cochannel.run(
        "geometric",
        changes={"engine.kind": "local", "link.loss": 0.2, "stop.max_rounds": 9},
        out=tmp_path / "a",
    )
    page = cochannel.report(tmp_path / "a")
    names = {
        "utility",
        "utility-by-bits",
        "residual",
        "signaling",
        "rates",
        "allocation",
        "map",
        "timeline",
    }
    for kind, magic in (("pdf", b"%PDF"), ("png", b"\x89PNG")):
        assert {
            path.stem
            for path in page.parent.glob(f"*.{kind}")
            if path.read_bytes().startswith(magic)
        } == names
    assert re.findall(r'(?:src|href)="(.{10})', page.read_text()) == ["data:image"] * len(names)


def test_results_plot_their_own_numbers():
    result = run(MIMO)
    (axes,) = result.plot().axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.history["utility"])
    assert axes.get_ylabel() == "Utility (nats)"
    swept = cochannel.sweep(study())
    np.testing.assert_array_equal(
        swept.plot("rounds").axes[0].lines[0].get_ydata(), swept.summary["rounds_mean"][::2]
    )


def test_a_researchers_text_stays_text(tmp_path):
    labels = ["=1+1", "<script>$x^{$ & 50%_\\input"]
    sweep = {
        "title": "<b>bold",
        "measures": ["utility"],
        "variant": [{"label": label, "seed": i} for i, label in enumerate(labels)],
    }
    cochannel.sweep(study(sweep=sweep), out=tmp_path)
    page = cochannel.report(tmp_path)
    assert not re.search("<script|<b>", page.read_text())
    assert (
        r"\textless{}script\textgreater{}\$x\textasciicircum{}\{\$ \& 50\%\_\textbackslash{}input"
        in (page.parent / "table.tex").read_text()
    )
    for path in (tmp_path / "trials.csv", page.parent / "table.csv"):
        assert path.read_text().splitlines()[1].startswith("'=1+1")
    assert cochannel.load(tmp_path).trials["variant"].tolist() == labels
