"""A folder resumes wherever it is, and only with the problem that it began with."""

import shutil
from dataclasses import replace

import cochannel
import numpy as np
import pytest
from helpers import MAC, SISO, assert_same_run, run, scenario
from problems import BOXES, TERMS, custom
from stored_folders import as_format_1, contents, extend, move_channels_one_unit, unpack

SHORT = {"stop__max_rounds": 3, "stop__tolerance": 0}
GAINS = np.array([[1, 1e-3, 0.2], [0.3, 1, 0.1], [1e-14, 0.2, 1]])
CODE = """
from cochannel import Box, CustomProblem, Term, Utility
from targets import TARGET
problem = CustomProblem(
    [Box(-1, 1, 1)] * 2,
    [Term(lambda x: ((x[0] + x[1] - TARGET) ** 2).sum(), lambda x, i: 2 * (x[0] + x[1] - TARGET))],
)
utility = Utility(lambda r: 2 * TARGET * r**0.5, lambda r: TARGET * r**-0.5)
"""
formats = pytest.mark.parametrize("format_1", [False, True])


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def refused(folder, message, **changes):
    before = contents(folder)
    with pytest.raises(cochannel.InputError, match=message):
        extend(folder, **changes)
    assert contents(folder) == before


def stored_run(base, folder, format_1, **keys):
    run(base, folder, **SHORT | keys)
    if format_1:
        code = base.get("problem", {}).get("code")
        as_format_1(folder, code)
    return folder


@formats
@pytest.mark.parametrize("values", ["db", "complex"])
def test_channels_from_a_file_resume_on_another_processor(tmp_path, monkeypatch, values, format_1):
    def save(gains):
        np.save(tmp_path / "g.npy", 10 * np.log10(gains) if values == "db" else 1j * gains**0.5)

    save(GAINS)
    base = {"channel": {"file": tmp_path / "g.npy", "values": values}}
    out = stored_run(base, tmp_path / "out", format_1)
    move_channels_one_unit(monkeypatch)
    save(GAINS * [[1, 1.0001, 1], [1, 1, 1], [1, 1, 1]])
    refused(out, "data differ")
    save(GAINS)
    assert extend(out).rounds == 6


@formats
def test_an_ill_conditioned_run_resumes_on_another_processor(tmp_path, monkeypatch, format_1):
    stored_run(MAC, tmp_path, format_1, problem__power=1e8, channel__antennas=[4, 1])
    move_channels_one_unit(monkeypatch)
    assert extend(tmp_path).rounds == 6


@formats
def test_the_faintest_gain_counts(tmp_path, format_1):
    np.save(tmp_path / "g.npy", GAINS)
    out = stored_run({"channel": {"file": tmp_path / "g.npy"}}, tmp_path / "out", format_1)
    np.save(tmp_path / "g.npy", GAINS * [[1], [1], [1]] + (GAINS == 1e-14) * 1e-21)
    refused(out, "data differ")


def test_one_gain_among_many_counts(tmp_path, monkeypatch):
    stored_run(SISO, tmp_path, False, channel__users=60, channel__carriers=64)
    with monkeypatch.context() as patch:
        move_channels_one_unit(patch, one_cross_gain=1 + 1e-8)
        refused(tmp_path, "data differ")
    move_channels_one_unit(monkeypatch)
    assert extend(tmp_path).rounds == 6


def test_the_order_of_a_recording_counts(tmp_path):
    series = np.stack([np.eye(2) + 0.25, np.eye(2) + 0.5])
    np.save(tmp_path / "g.npy", series)
    base = {"channel": {"file": tmp_path / "g.npy", "axes": "time rx tx", "series": True}}
    out = stored_run(base, tmp_path / "out", False)
    np.save(tmp_path / "g.npy", series[::-1])
    refused(out, "data differ")


EDITS = [
    ("power = 10.0", "power = 10.01"),
    ("noise = 1.0", "noise = 1.001"),
    ("[problem]", "[problem]\nweights = [1, 1, 1, 1.001]"),
    ('"sum-rate"', '"proportional-fair"'),
    ("distance = 1.6", "distance = 1.601"),
    ("users = 4", "users = 5"),
    ("fading = 0.0", "fading = 0.1"),
    ('name = "pricing"', 'name = "waterfilling"'),
]


EDITS_OF_STATE = [
    ("loss = 0.0", "loss = 0.1"),
    ("bits = 64", "bits = 4"),
    ('kind = "jacobi"', 'kind = "async"'),
    ("accelerate = false", "accelerate = true"),
    ("starts = 1", "starts = 2"),
]


@pytest.mark.parametrize(("old", "new"), [*EDITS, *EDITS_OF_STATE])
def test_an_edited_scenario_of_format_1_is_refused(tmp_path, old, new):
    out = unpack(1, tmp_path) / "pricing on siso"
    edit(out / "scenario.toml", old, new)
    refused(out, "edited")


@pytest.mark.parametrize(
    ("old", "new"), [*EDITS, *EDITS_OF_STATE, ("decay = 0.01", "decay = 0.02")]
)
def test_an_edited_scenario_is_refused_by_key(tmp_path, old, new):
    stored_run(SISO, tmp_path, False)
    edit(tmp_path / "scenario.toml", old, new)
    refused(tmp_path, r"^\w+\.\w+: was edited")


def test_edits_that_change_nothing_in_the_problem_are_accepted(tmp_path):
    stored_run(SISO, tmp_path, False)
    edit(tmp_path / "scenario.toml", "power = 10.0", "power = 10")
    edit(tmp_path / "scenario.toml", "timeout = 300.0", "timeout = 5")
    assert_same_run(extend(tmp_path), run(SISO, **SHORT | {"stop__max_rounds": 6}), 0)


def code_project(folder, key):
    folder.mkdir()
    (folder / "own.py").write_text(CODE)
    (folder / "targets.py").write_text("TARGET = 0.5\n")
    if key == "code":
        return custom(f"{folder / 'own.py'}:problem", tau=5.0)
    return SISO | {"problem": {"utility": str(folder / "own.py")}}


@formats
@pytest.mark.parametrize("key", ["code", "utility"])
@pytest.mark.parametrize("file", ["own.py", "targets.py"])
def test_edited_code_is_refused(tmp_path, key, file, format_1):
    out = stored_run(code_project(tmp_path / "p", key), tmp_path / "p" / "out", format_1)
    old, new = ("0.5", "0.6") if file == "targets.py" else ("problem =", "TARGET += 0.1\nproblem =")
    edit(tmp_path / "p" / file, old, new)
    refused(out, f"problem.{key}")
    edit(tmp_path / "p" / file, new, old)
    assert extend(out).rounds == 6


@formats
def test_another_python_object_is_refused(tmp_path, format_1):
    problem = cochannel.CustomProblem(BOXES, TERMS)
    stored_run(custom(problem), tmp_path, format_1)
    refused(tmp_path, "problem.code", **{"problem.code": replace(problem, terms=TERMS[:2])})
    assert extend(tmp_path, **{"problem.code": replace(problem)}).rounds == 6


def data_project(folder, sweep, format_1):
    (folder / "data").mkdir(parents=True)
    np.save(folder / "data" / "g.npy", GAINS)
    base, out = {"channel": {"file": folder / "data" / "g.npy"}}, folder / "runs" / "a"
    if not sweep:
        return stored_run(base, out, format_1)
    cochannel.sweep(scenario(base, **SHORT) | {"sweep": {"link.loss": [0, 0.1]}}, out=out)
    if format_1:
        as_format_1(out)
    return out


@formats
@pytest.mark.parametrize("sweep", [False, True])
def test_a_moved_project_resumes(tmp_path, sweep, format_1):
    data_project(tmp_path / "first", sweep, format_1)
    for old, new in (("first", "second"), ("second", "third")):
        (tmp_path / old).rename(tmp_path / new)
        result = extend(tmp_path / new / "runs" / "a")
    assert len(result.trials["trial"]) == 6 if sweep else result.rounds == 9


@formats
@pytest.mark.parametrize("sweep", [False, True])
def test_a_copied_project_reads_its_own_data(tmp_path, sweep, format_1):
    data_project(tmp_path / "first", sweep, format_1)
    copy = shutil.copytree(tmp_path / "first", tmp_path / "copy")
    np.save(copy / "data" / "g.npy", 2 * GAINS)
    refused(copy / "runs" / "a", "differ|have changed")
    np.save(copy / "data" / "g.npy", GAINS)
    np.save(tmp_path / "first" / "data" / "g.npy", 2 * GAINS)
    extend(copy / "runs" / "a")
    assert '"../../data/g.npy"' in next((copy / "runs" / "a").glob("s*.toml")).read_text()


@formats
def test_a_copied_project_runs_its_own_helpers(tmp_path, format_1):
    stored_run(code_project(tmp_path / "first", "code"), tmp_path / "first" / "out", format_1)
    copy = shutil.copytree(tmp_path / "first", tmp_path / "copy")
    (tmp_path / "first" / "targets.py").write_text("TARGET = 0.9\n")
    assert extend(copy / "out").rounds == 6


def test_a_folder_that_moved_alone_says_which_data_it_reads(tmp_path):
    out = data_project(tmp_path / "project", False, False).rename(tmp_path / "elsewhere")
    (warning,) = [text for text in extend(out).summary["warnings"] if "g.npy" in text]
    assert f"{tmp_path / 'project' / 'data' / 'g.npy'} is read" in warning


@formats
def test_an_edited_study_does_not_relabel_its_trials(tmp_path, format_1):
    out = data_project(tmp_path, True, format_1)
    edit(out / "study.toml", "0.1,", "0.3,")
    for action in (cochannel.load, cochannel.resume):
        with pytest.raises(cochannel.InputError, match="was edited"):
            action(out)


def test_a_sweep_does_not_resume_on_an_edited_helper(tmp_path):
    study = scenario(code_project(tmp_path / "p", "code"), **SHORT) | {"sweep": {}}
    cochannel.sweep(study, out=tmp_path / "out")
    assert len(extend(tmp_path / "out").trials["trial"]) == 2
    edit(tmp_path / "p" / "targets.py", "0.5", "0.6")
    refused(tmp_path / "out", "a module beside it, was edited")


def test_a_sweep_refuses_to_go_on_when_data_that_its_code_reads_have_changed(tmp_path):
    (tmp_path / "p.py").write_text(
        "import pathlib, cochannel\n"
        "d = float(pathlib.Path(__file__).with_name('demand.csv').read_text())\n"
        "term = cochannel.Term(lambda x: ((x[0] - d) ** 2).sum(), lambda x, i: 2 * (x[0] - d))\n"
        "problem = cochannel.CustomProblem([cochannel.Box(0, 1)], [term])\n"
    )
    study = {"problem": {"kind": "custom", "code": f"{tmp_path}/p.py"}, "engine": {"kind": "local"}}
    (tmp_path / "demand.csv").write_text("2")
    for trials in (1, 2):
        result = cochannel.sweep(study | {"sweep": {"trials": trials}}, out=tmp_path / "out")
    assert result.trials["utility"].tolist() == [-1, -1]
    (tmp_path / "demand.csv").write_text("11")
    with pytest.raises(cochannel.InputError, match="data that your code reads have changed"):
        cochannel.sweep(study | {"sweep": {"trials": 3}}, out=tmp_path / "out")


def test_so_it_does_when_a_method_reads_them(tmp_path):
    (tmp_path / "m.py").write_text(
        "import pathlib, cochannel\n"
        "share = float(pathlib.Path(__file__).with_name('share.csv').read_text())\n"
        "class M(cochannel.UserMethod):\n"
        "    def update(self, me, inbox): return share * me.x\n"
    )
    study = scenario(SISO, method__name=f"{tmp_path}/m.py:M", stop__max_rounds=3)
    (tmp_path / "share.csv").write_text("0.9")
    cochannel.sweep(study | {"sweep": {"trials": 1}}, out=tmp_path / "out")
    (tmp_path / "share.csv").write_text("0.8")
    with pytest.raises(cochannel.InputError, match="data that your code reads have changed"):
        cochannel.sweep(study | {"sweep": {"trials": 2}}, out=tmp_path / "out")


def test_a_row_added_to_a_table_of_format_1_is_not_overwritten(tmp_path):
    folder = unpack(1, tmp_path) / "pricing on siso"
    with open(folder / "users.csv", "a") as file:
        file.write("9,my,row\n")
    with pytest.raises(cochannel.InputError, match=r"users\.csv"):
        cochannel.run(scenario(SISO), out=folder, overwrite=True)
    assert "my,row" in (folder / "users.csv").read_text()
