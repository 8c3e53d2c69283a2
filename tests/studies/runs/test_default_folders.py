"""Commands without --out each get a folder of their own."""

import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import cochannel
import pytest
from cochannel.studies import cli
from cochannel.studies.runs import running
from cochannel.studies.runs.storage import scenario_text
from cochannel.studies.sweeps import comparing, sweeping
from helpers import SISO, scenario

RUN = scenario(SISO, stop__max_rounds=2)
COMMANDS = {
    "run": (running, ["run", "run.toml"]),
    "sweep": (sweeping, ["sweep", "study.toml"]),
    "compare": (comparing, ["compare", "run.toml", "--methods=pricing,wmmse", "--trials=1"]),
}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """A working directory with a scenario and a study, in which the clock stands still."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(time, "strftime", lambda *_: "20250101-120000")
    (tmp_path / "run.toml").write_text(scenario_text(RUN, tmp_path))
    (tmp_path / "study.toml").write_text(scenario_text(RUN | {"sweep": {"trials": 1}}, tmp_path))


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_that_start_together_get_separate_folders(monkeypatch, command):
    module, arguments = COMMANDS[command]
    jobs, folders = 4, []
    all_have_a_folder = Barrier(jobs, timeout=60)

    def start(*_, out, **__):
        folders.append(out)
        all_have_a_folder.wait()

    monkeypatch.setattr(module, command, start)
    monkeypatch.setattr(cli, "report", lambda _: None)
    monkeypatch.setattr(cli, "_finish", lambda start, *_: start())
    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(lambda _: cli.app(arguments, standalone_mode=False), range(jobs)))
    assert len(set(folders)) == jobs


def test_later_runs_of_one_second_are_numbered(tmp_path):
    for _ in range(2):
        cli.app(["run", "run.toml"], standalone_mode=False)
    names = {summary.parent.name for summary in tmp_path.glob("runs/*/summary.json")}
    assert names == {"run-20250101-120000", "run-20250101-120000-2"}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_refused_command_leaves_no_folder(tmp_path, command):
    with pytest.raises(cochannel.InputError, match=r"link\.loss"):
        cli.app([*COMMANDS[command][1], "--set=link.loss=7"], standalone_mode=False)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("in_the_way", ["a file", "a link to nowhere"])
def test_what_stands_in_the_place_of_runs_is_named(tmp_path, in_the_way):
    if in_the_way == "a file":
        (tmp_path / "runs").touch()
    else:
        (tmp_path / "runs").symlink_to(tmp_path / "absent")
    with pytest.raises(cochannel.InputError, match=r"runs.*another --out"):
        cli.app(["run", "run.toml"], standalone_mode=False)
