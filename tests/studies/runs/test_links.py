"""No command writes through a link that it finds in a folder of results."""

import os
import shutil

import cochannel
import pytest
from helpers import SISO, assert_same_run, run, scenario
from stored_folders import contents, extend

RUN = scenario(SISO, stop__max_rounds=3, engine__checkpoint_every=1)
STUDY = RUN | {"sweep": {"trials": 2, "measures": ["utility"]}}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def outside(tmp_path):
    """A folder with a file of the researcher's, which no command may change."""
    folder = tmp_path / "outside"
    folder.mkdir()
    (folder / "thesis.tex").write_text("a year of work\n" * 1000)
    return folder


@pytest.fixture
def one_figure(monkeypatch):
    from cochannel.studies.report import page

    drawings = page.run_drawings
    monkeypatch.setattr(page, "run_drawings", lambda runs: {"utility": drawings(runs)["utility"]})


def assert_refused(tmp_path, message, action):
    before = contents(tmp_path)
    with pytest.raises(cochannel.InputError, match=message):
        action()
    assert contents(tmp_path) == before


def move_and_link(path, folder):
    path.symlink_to(shutil.move(path, folder))


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(("start", "source"), [(cochannel.run, RUN), (cochannel.sweep, STUDY)])
def test_a_link_in_the_place_of_a_partial_file_is_not_followed(
    out, outside, start, source, link, one_figure
):
    def use_every_command():
        extend(out).to_mat(out / "results.mat")
        cochannel.report(out)

    start(source, out=out)
    use_every_command()
    for name in [*contents(out), "checkpoints/000000000009.ckpt"]:
        if (out / name).parent.is_dir():
            link(outside / "thesis.tex", out / f"{name}.partial")
    before = contents(outside)
    use_every_command()
    start(source, out=out, overwrite=True)
    assert contents(outside) == before


@pytest.mark.parametrize("target", ["thesis.tex", "absent"])
@pytest.mark.parametrize(
    ("start", "source", "name"),
    [
        (cochannel.run, RUN, "checkpoints/history.bin"),
        (cochannel.run, RUN, ".lock"),
        (cochannel.sweep, STUDY, "trials.jsonl"),
        (cochannel.sweep, STUDY, ".lock"),
    ],
)
def test_a_link_in_the_place_of_a_file_that_grows_is_refused(
    tmp_path, out, outside, start, source, name, target
):
    start(source, out=out)
    (out / name).unlink()
    (out / name).symlink_to(outside / target)
    more = {"stop.max_rounds": 6} if start is cochannel.run else {"sweep.trials": 3}
    assert_refused(tmp_path, f"{name}: is a link", lambda: cochannel.resume(out, changes=more))


def test_a_new_run_does_not_create_the_file_that_a_link_names(tmp_path, out, outside):
    (out / "checkpoints").mkdir(parents=True)
    (out / "checkpoints" / "history.bin").symlink_to(outside / "absent")
    assert_refused(tmp_path, "history.bin", lambda: cochannel.run(RUN, out=out))


@pytest.mark.parametrize(("start", "source"), [(cochannel.run, RUN), (cochannel.sweep, STUDY)])
def test_a_backup_made_of_hard_links_stays_as_it_was(tmp_path, out, start, source):
    start(source, out=out)
    backup = shutil.copytree(out, tmp_path / "backup", copy_function=os.link)
    twin = shutil.copytree(out, tmp_path / "twin")
    before = contents(backup)
    resumed = extend(out)
    assert contents(backup) == before
    if start is cochannel.run:
        assert_same_run(extend(twin), resumed)
    else:
        assert cochannel.load(out).trials["trial"].tolist() == [0, 1, 2]


def test_a_linked_folder_of_checkpoints_is_neither_written_nor_cleared(tmp_path, out, outside):
    cochannel.run(RUN, out=out)
    move_and_link(out / "checkpoints", outside)
    message = "checkpoints: is a link"
    assert_refused(tmp_path, message, lambda: extend(out))
    assert_refused(tmp_path, message, lambda: cochannel.run(RUN, out=out, overwrite=True))
    before = contents(outside)
    cochannel.sweep(STUDY, out=out, overwrite=True)
    assert contents(outside) == before


@pytest.mark.parametrize(("name", "runs"), [("report", 1), ("comparison", 2)])
def test_a_linked_folder_for_the_report_is_refused(tmp_path, out, outside, name, runs, one_figure):
    cochannel.run(RUN, out=out)
    (out / name).symlink_to(outside)
    assert_refused(tmp_path, f"{name}: is a link", lambda: cochannel.report(*[out] * runs))


def test_a_stored_measure_cannot_lead_a_figure_out_of_the_report(tmp_path, out, outside):
    cochannel.sweep(STUDY, out=out)
    for name in ("study.toml", "trials.jsonl"):
        text = (out / name).read_text()
        (out / name).write_text(text.replace('"utility"', '"linked/utility"'))
    (out / "report").mkdir()
    (out / "report" / "linked").symlink_to(outside)
    assert_refused(tmp_path, "linked/utility", lambda: cochannel.report(out))


def test_a_linked_package_beside_the_copy_of_the_code_is_not_written(tmp_path, out, outside):
    source = tmp_path / "source"
    (source / "linked_levels").mkdir(parents=True)
    (source / "linked_levels" / "__init__.py").write_text("LEVEL = 2.0\n")
    (source / "mine.py").write_text(
        "from linked_levels import LEVEL\n"
        "def draw(rng, users=3):\n"
        "    return LEVEL * rng.exponential(size=(users, users))\n"
    )
    run({"channel": {"model": f"{source}/mine.py:draw"}}, out, stop__max_rounds=2)
    shutil.rmtree(source)
    move_and_link(out / "code" / "linked_levels", outside)
    second_name = tmp_path / "second name"
    second_name.hardlink_to(outside / "linked_levels" / "__init__.py")
    extend(out)
    assert second_name.samefile(outside / "linked_levels" / "__init__.py")


def test_a_folder_that_the_researcher_names_may_be_a_link(tmp_path, out, outside, one_figure):
    out.symlink_to(outside)
    cochannel.run(RUN, out=out)
    extend(out).to_mat(out / "results.mat")
    (tmp_path / "paper").mkdir()
    (out / "report").symlink_to(tmp_path / "paper")
    cochannel.report(out, out=out / "report")
    assert cochannel.load(outside).rounds == 6
    assert (tmp_path / "paper" / "report.html").is_file()
