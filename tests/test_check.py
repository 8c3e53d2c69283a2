"""The machinery of scripts/check: which cases it samples, and how it ends a hang."""

import itertools
import math
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT
from problems import FAMILIES, FAMILIES_OF
from sampling import covering_sample

DEADLINE = ROOT / "scripts" / "deadline"
needs_timeout = pytest.mark.skipif(
    "GNU coreutils" not in subprocess.getoutput("timeout --version"), reason="needs GNU timeout"
)
# It sleeps in C and holds the interpreter's lock, so no Python thread could report the hang.
HANGING_TEST = """
import ctypes, os, pathlib, signal

def test_that_hangs():
    pathlib.Path("worker").write_text(str(os.getpid()))
    os.kill(int(pathlib.Path("timer").read_text()), signal.SIGALRM)  # the deadline passes now
    while True:
        ctypes.PyDLL(None).sleep(600)
"""


def grid(**axes):
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


@pytest.mark.parametrize("seed", range(20))
def test_a_sample_has_every_value_of_every_parameter(seed):
    rng = np.random.default_rng(seed)
    whole = grid(**{name: range(rng.integers(1, 8)) for name in "abc"})
    cases = [case for case in whole if rng.random() < 0.6] or whole
    one_in = int(rng.integers(1, 30))
    chosen = covering_sample(cases, one_in)
    for name in "abc":
        assert {cases[index][name] for index in chosen} == {case[name] for case in cases}
    assert len(set(chosen)) == len(chosen) >= len(cases) / one_in
    values = sum(len({case[name] for case in cases}) for name in "abc")
    assert len(chosen) <= max(math.ceil(len(cases) / one_in), values)


def test_a_full_grid_needs_no_more_cases_than_its_longest_axis():
    cases = grid(keys=[{}, {"a": 1}, np.ones(2)], method=list("abcdefg"))
    chosen = covering_sample(cases, 100)
    assert len(chosen) == 7
    assert len({id(cases[index]["keys"]) for index in chosen}) == 3


def test_seeds_and_uncovered_parameters_are_thinned():
    assert len(covering_sample(grid(seed=range(24)), 4)) == 6
    assert len(covering_sample(grid(size=range(6), kind="ab"), 6, uncovered=["size"])) == 2


@pytest.mark.slow
def test_the_plain_command_takes_every_method_to_a_stationary_point():
    test = "tests/agents/methods/test_methods.py::test_every_method_reaches_a_stationary_point"
    command = [sys.executable, "-P", "-m", "pytest", "--collect-only", "-q", test]
    listed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    for name, families in FAMILIES_OF.items():
        assert any(f"[{name}-{family}-" in listed for family in families), name
    for family in FAMILIES:
        assert f"-{family}-" in listed
    for schedule in ("jacobi", "gauss-seidel", "async"):
        assert f"-{schedule}]" in listed


@needs_timeout
@pytest.mark.slow
def test_a_hang_prints_the_stacks_of_the_controller_and_the_worker(tmp_path):
    (tmp_path / "test_hang.py").write_text(HANGING_TEST)
    (tmp_path / "conftest.py").write_text((ROOT / "tests" / "conftest.py").read_text())
    shutil.copy(ROOT / "tests" / "sampling.py", tmp_path)
    # The shell's parent is `timeout`, whose alarm the test sets off as soon as it hangs.
    noting_the_timer = ["sh", "-c", 'echo $PPID > timer; exec "$@"', "sh"]
    command = [DEADLINE, "200", *noting_the_timer, sys.executable, "-m", "pytest", "-n", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 124, done.stdout + done.stderr
    assert "Stacks of controller" in done.stderr
    assert f"Stacks of gw0-{(tmp_path / 'worker').read_text()}" in done.stderr
    assert "in test_that_hangs" in done.stderr


@pytest.mark.parametrize("status", [0, 3])
def test_the_deadline_passes_the_exit_status_on(status):
    assert subprocess.run([DEADLINE, "200", "sh", "-c", f"exit {status}"]).returncode == status


def test_without_timeout_the_tests_run_all_the_same(tmp_path):
    bash = shutil.which("bash")
    command = [bash, DEADLINE, "200", bash, "-c", "exit 3"]
    environment = os.environ | {"PATH": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, "without a deadline" in done.stderr) == (3, True)
