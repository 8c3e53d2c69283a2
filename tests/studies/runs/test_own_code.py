"""A researcher's code and options in the folders of runs and sweeps."""

import json
import linecache
import shlex
import shutil
from functools import partial

import cochannel
import numpy as np
import pytest
from cochannel import InputError
from cochannel.core.registry import Part
from cochannel.studies.runs.storage import scenario_text
from cochannel.studies.scenario.loading import parse_assignments, read_raw
from cochannel.studies.scenario.objects import full_label, source_of
from helpers import assert_same_run, run, scenario

MODEL = """
import numpy as np
from spread import CROSS

print("loaded")

def draw(rng, users=3):
    return rng.exponential(size=(users, users, 2)) * np.where(np.eye(users), 1, CROSS)[..., None]

def weak(rng, users=3):
    return draw(rng, users) / 10
"""


def project(folder, cross=0.3):
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(MODEL)
    (folder / "spread.py").write_text(f"CROSS = {cross}")
    return scenario({"channel": {"model": f"{folder}/mine.py:draw"}}, stop__max_rounds=2)


def fixed(rng, h=None, turn=1j):
    return np.abs(h * turn + 1) ** 2


def scaled(factor):
    return lambda rng, users=3: factor * rng.exponential(size=(users, users))


def remedy(error):
    return parse_assignments(shlex.split(str(error.value).partition("--set")[2])[:1])


def test_a_folder_repeats_its_run_from_the_original_or_the_copy(tmp_path):
    out = tmp_path / "out"
    first = run(project(tmp_path / "src"), out)
    assert {path.name for path in (out / "code").iterdir()} == {"mine.py", "spread.py"}
    assert cochannel.run(out / "scenario.toml").summary["warnings"] == first.summary["warnings"]
    project(tmp_path / "src", 0.9)
    for cause in ("was edited", "is gone"):
        again = cochannel.run(out / "scenario.toml")
        assert f"{cause}, so the copy" in " ".join(again.summary["warnings"])
        assert_same_run(first, again)
        shutil.rmtree(tmp_path / "src", ignore_errors=True)
    for _ in range(2):
        assert_same_run(first, cochannel.run(out / "scenario.toml", out=out, overwrite=True))
    cochannel.run(scenario({"channel": {"model": "fir", "users": 2}}), out=out, overwrite=True)
    assert not (out / "code").exists()


@pytest.mark.parametrize("gone", [False, True])
def test_a_run_resumes_with_the_code_that_it_began_with(tmp_path, gone):
    base, more = project(tmp_path / "src"), {"stop.max_rounds": 4}
    whole = run(base, stop__max_rounds=4)
    run(base, tmp_path / "out")
    project(tmp_path / "src", 0.9)
    if gone:
        shutil.rmtree(tmp_path / "src")
    else:
        with pytest.raises(InputError, match="was edited") as refusal:
            cochannel.resume(tmp_path / "out", changes=more)
        more |= remedy(refusal)
    assert_same_run(whole, cochannel.resume(tmp_path / "out", changes=more))


def test_a_researchers_own_code_folder_is_left_alone(tmp_path):
    base = project(tmp_path / "code")
    first = run(base, tmp_path)
    project(tmp_path / "code", 0.9)
    assert_same_run(first, cochannel.run(tmp_path / "scenario.toml"))
    cochannel.run(base, out=tmp_path, overwrite=True)
    assert (tmp_path / "code" / "spread.py").read_text() == "CROSS = 0.9"


def test_a_manifest_cannot_name_files_outside_its_folder(tmp_path):
    base, out = project(tmp_path / "src"), tmp_path / "out"
    run(base, out)
    manifest = json.loads((out / ".cochannel.json").read_text())
    manifest["files"]["code/../../src/spread.py"] = manifest["files"]["code/spread.py"]
    (out / ".cochannel.json").write_text(json.dumps(manifest))
    cochannel.run(scenario({"channel": {"model": "fir", "users": 2}}), out=out, overwrite=True)
    assert (tmp_path / "src" / "spread.py").exists()


def test_a_file_without_a_name_says_what_to_add(tmp_path):
    with pytest.raises(InputError, match=r"names only a file.*'mine\.py:weak'"):
        run(project(tmp_path), channel__model=f"{tmp_path}/mine.py")


def test_an_object_is_recorded_and_given_again_with_its_arrays(tmp_path):
    options = {"h": np.random.default_rng(0).normal(size=(3, 3, 2)) * (1 + 1j), "turn": 0.6 - 0.8j}
    base = scenario({"channel": {"model": fixed, "options": options}}, stop__max_rounds=2)
    first, more = run(base, tmp_path), {"stop.max_rounds": 4}
    assert "def fixed(" in (tmp_path / "code" / "given-in-python.py").read_text()
    with pytest.raises(InputError, match=r"channel\.model: was a Python object"):
        cochannel.run(tmp_path / "scenario.toml")
    again = cochannel.run(tmp_path / "scenario.toml", changes={"channel.model": fixed})
    assert_same_run(first, again, 0)
    other = {"channel.model": lambda rng, h=None, turn=1j: fixed(rng, h, turn)}
    with pytest.raises(InputError, match="its source was edited"):
        cochannel.resume(tmp_path, changes=more | other)
    resumed = cochannel.resume(tmp_path, changes=more | {"channel.model": fixed})
    assert_same_run(run(base, stop__max_rounds=4), resumed)


def test_a_start_survives_storing(tmp_path):
    start = (np.arange(8).reshape(2, 2, 2) / 3j).astype("c8")
    (tmp_path / "s.toml").write_text(scenario_text({"method": {"start": start}}, tmp_path))
    stored = read_raw(tmp_path / "s.toml")["method"]["start"]
    np.testing.assert_array_equal(stored, start, strict=True)


def test_a_notebooks_class_has_a_source_and_a_label(monkeypatch):
    cell = "class Damped(Part):\n    share: float = 0.5\n\n    def update(self):\n        pass\n"
    monkeypatch.setitem(linecache.cache, "<cell 1>", (0, None, cell.splitlines(True), "<cell 1>"))
    names = {"Part": Part, "__name__": "notebook"}
    exec(compile(cell, "<cell 1>", "exec"), names)
    assert source_of(names["Damped"](share=0.2)) == cell
    assert full_label(names["Damped"](share=0.2)) == "Damped(share=0.2)"


@pytest.mark.filterwarnings("ignore:.*so the copy")
def test_a_sweep_over_files_runs_each_once_and_resumes_from_its_copies(tmp_path, capsys):
    project(tmp_path / "a"), project(tmp_path / "b", 0.6)
    (tmp_path / "study.toml").write_text(
        "engine.kind = 'local'\nlink.loss = 0.1\nstop.max_rounds = 2\n[sweep]\ntrials = 2\n"
        "channel.model = ['a/mine.py:draw', 'a/mine.py:weak', 'b/mine.py:draw']\n"
        "channel.options.users = [2, 3]\n"
    )
    more, out = {"sweep.trials": 3}, tmp_path / "out"
    whole = cochannel.sweep(tmp_path / "study.toml", changes=more)
    assert capsys.readouterr().out == "loaded\n" * 2
    labels = ["mine.py:draw", "mine.py:weak", "mine.py:draw (2)"]
    assert whole.summary["channel.model"][::2].tolist() == labels
    cochannel.sweep(tmp_path / "study.toml", out=out)
    shutil.rmtree(tmp_path / "a"), project(tmp_path / "b", 0.9)
    with pytest.warns(UserWarning, match="so the copy"):
        cochannel.sweep(out / "study.toml")
    with pytest.raises(InputError, match="was edited") as refusal:
        cochannel.resume(out, changes=more)
    resumed = cochannel.resume(out, changes=more | remedy(refusal))
    np.testing.assert_allclose(resumed.trials["utility"], whole.trials["utility"], 1e-9)


def test_a_sweep_over_objects_is_labelled_and_resumes_only_with_the_same_ones(tmp_path):
    def study(factor, trials):
        models = [scaled(1), scaled(factor), partial(scaled(1), users=2)]
        return scenario({"sweep": {"trials": trials, "channel.model": models}})

    cochannel.sweep(study(2, 2), out=tmp_path)
    labels = ["<lambda>", "<lambda> (2)", "<lambda>(users=2)"]
    assert cochannel.load(tmp_path).summary["channel.model"].tolist() == labels
    with pytest.raises(InputError, match="Give it again"):
        cochannel.resume(tmp_path)
    with pytest.raises(InputError, match="holds other results"):
        cochannel.sweep(study(3, 3), out=tmp_path)
    assert cochannel.sweep(study(2, 3), out=tmp_path).summary["trials"].tolist() == [3] * 3


@pytest.mark.slow
def test_on_workers_prints_arrive_and_captured_arrays_are_writable(tmp_path, capsys):
    scratch = np.zeros(100_000)

    def noisy(rng):
        scratch[:4] = rng.exponential(size=4)
        print(f"drew {scratch[0]}")
        return scratch[:4].reshape(2, 2)

    variants = [
        {"label": "closure", "channel.model": noisy},
        {"label": "file", "channel": project(tmp_path)["channel"]},
    ]
    study = {"sweep": {"trials": 3, "workers": 1, "variant": variants}}
    local = cochannel.sweep(scenario(study))
    printed = set(capsys.readouterr().out.splitlines())
    np.testing.assert_allclose(cochannel.sweep(study).trials["utility"], local.trials["utility"])
    assert set(capsys.readouterr().out.splitlines()) == printed
