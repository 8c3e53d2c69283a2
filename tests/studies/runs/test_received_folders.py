"""`resume` names the code and the cluster that a folder makes it use, before it uses them."""

import logging
import shutil
import socket
import sys

import cochannel
import pytest
from cochannel.coordinator.hosts import launch
from cochannel.core.code_files import forget_code
from cochannel.studies import cli
from cochannel.studies.sweeps import sweeping
from helpers import MIMO, SISO, scenario

MODEL = """
import sys
from received_levels import LEVEL

print("the code runs", file=sys.stderr)

def draw(rng, users=3):
    return LEVEL * rng.exponential(size=(users, users))
"""
MORE = {"run": {"stop.max_rounds": 4}, "sweep": {"sweep.trials": 2}}
both_kinds = pytest.mark.parametrize("kind", ["run", "sweep"])


def store(kind, base, out):
    base = scenario(base, stop__max_rounds=2)
    if kind == "run":
        cochannel.run(base, out=out)
    else:
        cochannel.sweep(base | {"sweep": {"measures": ["utility"]}}, out=out)
    return out


def received(kind, tmp_path):
    """A folder whose code exists only as its own copy."""
    source = tmp_path / "source"
    source.mkdir()
    (source / "mine.py").write_text(MODEL)
    (source / "received_levels.py").write_text("LEVEL = 2.0\n")
    out = store(kind, {"channel": {"model": f"{source}/mine.py:draw"}}, tmp_path / "out")
    shutil.rmtree(source)
    return out


def resume_in_python(folder, changes):
    cochannel.resume(folder, changes=changes)


def resume_by_command(folder, changes):
    arguments = [f"--set={key}={value}" for key, value in changes.items()]
    assert cli.app(["resume", str(folder), *arguments], standalone_mode=False) == 0


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        yield f"127.0.0.1:{mute.getsockname()[1]}"


@pytest.fixture
def standard_error(capsys, monkeypatch):
    """Reads what a program that has not set up logging would have shown so far."""
    monkeypatch.setattr(logging.getLogger("cochannel"), "propagate", False)
    monkeypatch.setattr(logging.getLogger("cochannel"), "handlers", [logging.lastResort])
    return lambda: capsys.readouterr().err


@both_kinds
@pytest.mark.parametrize("resume", [resume_in_python, resume_by_command])
@pytest.mark.filterwarnings("ignore:.*is gone")
def test_the_files_are_named_before_they_run(tmp_path, standard_error, kind, resume):
    out = received(kind, tmp_path)
    standard_error()
    resume(out, MORE[kind])
    before, ran, _ = standard_error().partition("the code runs")
    assert ran
    assert str(out / "code" / "mine.py") in before
    assert str(out / "code" / "received_levels.py") in before


def test_code_is_named_whatever_its_file_is_called(tmp_path, standard_error):
    file = tmp_path / "notes\x1b[2K.txt"
    file.write_text("def project(Q, user):\n    return Q\n")
    out = store("run", MIMO, tmp_path / "out")
    stored = (out / "scenario.toml").read_text()
    key = f'projection = "{tmp_path}/notes\\u001b[2K.txt:project"'
    (out / "scenario.toml").write_text(stored.replace("[problem]", f"[problem]\n{key}"))
    with pytest.raises(cochannel.InputError):
        cochannel.resume(out, changes=MORE["run"])
    assert "notes\\x1b[2K.txt" in standard_error()


@both_kinds
@pytest.mark.parametrize("resume", [resume_in_python, resume_by_command])
def test_the_address_is_named_before_it_is_joined(
    tmp_path, standard_error, monkeypatch, address, kind, resume
):
    class JoinedError(Exception):
        pass

    def join(address):
        raise JoinedError(address)

    monkeypatch.setattr(launch, "ray_session", join)
    monkeypatch.setattr(sweeping, "ray_session", join)
    out = store(kind, SISO, tmp_path)
    file = out / ("scenario.toml" if kind == "run" else "study.toml")
    engine = f'kind = "ray"\naddress = "{address}"'
    file.write_text(file.read_text().replace('kind = "local"', engine))
    with pytest.raises(JoinedError, match=address):
        resume(out, MORE[kind])
    assert address in standard_error()


@both_kinds
def test_a_folder_without_code_or_address_resumes_in_silence(tmp_path, standard_error, kind):
    cochannel.resume(store(kind, SISO, tmp_path), changes=MORE[kind])
    assert standard_error() == ""


@both_kinds
def test_reading_a_folder_runs_none_of_its_code(tmp_path, standard_error, kind):
    out = received(kind, tmp_path)
    standard_error()
    forget_code()
    sys.modules.pop("received_levels", None)
    cochannel.load(out).to_mat(out / "results.mat")
    cochannel.report(out)
    assert "the code runs" not in standard_error()
    assert "received_levels" not in sys.modules
