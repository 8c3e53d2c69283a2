import contextlib
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cochannel
import numpy as np
import psutil
import pytest
from cochannel.studies.scenario.loading import changed, load_scenario
from cochannel.studies.scenario.planning import prepare

ROOT = Path(__file__).parents[1]
CASES = Path(__file__).parent / "cases"
STORED = Path(__file__).parent / "stored"
DATA = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-P", "-m", "cochannel"]
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the measured data sets are absent")

SISO = {
    "problem": {"power": 10.0},
    "channel": {"model": "fir", "users": 4, "carriers": 6, "distance": 1.6, "normalize": True},
}
MIMO = {
    "problem": {"kind": "mimo", "power": 4.0},
    "channel": {"model": "rayleigh", "users": 3, "antennas": [2, 3], "distance": 1.8},
}
MAC = {
    "problem": {"kind": "mac", "power": 2.0},
    "channel": {"model": "rayleigh", "users": 3, "antennas": [3, 2]},
}
BROADCAST = {
    "problem": {"kind": "broadcast", "power": 3.0},
    "channel": {
        "model": "cellular",
        "users": 3,
        "terminals": 2,
        "antennas": 2,
        "normalize": True,
        "shadowing_db": 2.0,
    },
}
WATTS = {
    "problem": {"power_dbm": 20, "noise_dbm": -100},
    "channel": {"model": "geometric"},
}


def case(name, kind, power):
    return {"problem": {"kind": kind, "power": power}, "channel": {"file": CASES / f"{name}.npz"}}


def scenario(base, **changes):
    """`link__loss=0.1` sets link.loss. The host is local unless it is changed."""
    dotted = {name.replace("__", "."): value for name, value in changes.items()}
    return changed(base, {"engine.kind": "local"} | dotted)


def run(base, out=None, **changes):
    return cochannel.run(scenario(base, **changes), out=out)


def on_ray(base, out=None, **changes):
    return run(base, out, **{"engine__kind": "ray", "engine__actors": 2} | changes)


def plan_of(base, **changes):
    return prepare(load_scenario(scenario(base, **changes))).plan


def sensed(problem, x):
    """What everyone reads when the strategies are x."""
    return problem.sensed(problem.whole, x)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def assert_same_run(one, other, rtol=1e-9):
    """Equal in every count, and in values to `rtol`."""
    for key in ("outcome", "rounds", "updates", "signaling", "deliveries"):
        assert one.summary[key] == other.summary[key], key
    for column, values in one.history.items():
        if column not in ("inner_iterations", "residual", "violation") or rtol == 0:
            np.testing.assert_allclose(other.history[column], values, rtol, rtol, err_msg=column)
    for column in set(one.users) - {"compute_seconds", "rate"}:
        np.testing.assert_array_equal(one.users[column], other.users[column], column)
    np.testing.assert_allclose(one.x, other.x, 0, rtol * np.abs(one.x).max())


def cli(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )


def launch(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell's background job ignores Ctrl-C, and its children would too. A `preexec_fn` would
    # mend that in a fork of this process, where a lock that another thread held is never freed.
    heed = "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL); "
    heed += "os.execv(sys.argv[1], sys.argv[1:])"
    command = [sys.executable, "-c", heed, *COMMAND, *map(str, arguments)]
    return psutil.Popen(command, start_new_session=True, **pipes, **options)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)


def all_gone(processes):
    def gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(gone, processes))


def random_impairments(seed):
    """A schedule, a link and faults, for a network of at least three users."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kind = pick("jacobi", "gauss-seidel", "async", "async")
    changes = {
        "seed": seed,
        "stop__max_rounds": 12 if kind == "gauss-seidel" else 30,
        "schedule__kind": kind,
        "link__delivery": pick("broadcast", "unicast"),
        "link__loss": pick(0.0, 0.2, 0.5),
        "link__burst": pick(None, 3.0),
        "link__delay": pick(0, 2, [0, 3]),
        "link__bits": pick(64, 3, 8),
        "link__differential": pick(False, True),
        "link__threshold": pick(None, 0.05),
        f"link__{pick('noise', 'relative_noise', 'measurement_noise')}": pick(0.0, 0.0, 0.3),
        "fault": [],
    }
    if kind == "async":
        changes |= {
            "schedule__activation": pick(0.2, 0.7),
            "schedule__max_staleness": pick(None, 3, 6),
        }
    if kind == "gauss-seidel":
        changes["schedule__order"] = pick("fixed", "random")
    for _ in range(rng.integers(3)):
        first = int(rng.integers(1, 8))
        when = pick(
            {"round": first}, {"round": first, "until": first + 5}, {"rate": 0.2, "duration": 2}
        )
        changes["fault"].append(
            {
                "kind": pick("quit", "crash", "straggle", "partition"),
                "users": [pick(0, 1, 2)],
                **when,
            }
        )
    return changes


def kill_family(process):
    """SIGKILL for a driver, then for its Ray, whose helpers would linger for a minute."""
    family = process.children(recursive=True)
    scratch = [child.environ()["HOME"] for child in family if child.name() == "raylet"]
    for member in (process, *family):
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.communicate(timeout=60)
    for folder in scratch:
        if Path(folder, "ray", "session_latest").is_symlink():
            shutil.rmtree(folder, ignore_errors=True)
