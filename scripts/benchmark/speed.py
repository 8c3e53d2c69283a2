"""Time and memory in one process, on one thread."""

import json
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cochannel
import numpy as np
from common import Inputs, Line, Scenario, network, plan_of, present, run, side_by_side

SAME_RATE = 0.995  # the two methods find different local optima


def one_run(inputs: Inputs) -> Iterator[Line]:
    """The whole call to `cochannel.run`, on channels that are already in memory."""
    yardstick = runpy.run_path(str(present(inputs.yardstick)))
    for kind, key, least in (("siso", "gains", 10), ("mimo", "H", 4)):
        seconds = np.zeros(3)
        for draw in range(5):
            problem: Any = plan_of(network(kind, 50, 3, 2), {"trial": draw}).problem
            scenario = network(kind, 50, 3, 2) | {"channel": {key: problem.network.values}}
            works = [partial(run, scenario, {"record.every": every}) for every in (0, None)]
            seconds += side_by_side(*works, partial(yardstick[kind], problem.network.values, 2.0))
        ours, recording, theirs = 1e3 * seconds / 5
        yield Line(
            f"Times faster than NumPy WMMSE, one {kind.upper()} run",
            theirs / ours,
            f"{theirs:.0f} → {ours:.1f} ms, with record.every = 0; 5 draws",
            least,
        )
        yield Line(
            "… recording residuals too, as by default", theirs / recording, f"{recording:.1f} ms"
        )


def _vectorised_wmmse(gains: Any, power: float) -> float:
    """100 iterations on [trial, rx, tx] at once. Returns the mean sum rate."""
    root = np.sqrt(np.einsum("tii->ti", gains))
    amplitude = np.full(root.shape, power**0.5)
    for _ in range(100):
        total = 1 + (gains @ (amplitude**2)[:, :, None])[:, :, 0]
        receiver = root * amplitude / total
        weighted = receiver / (1 - receiver * root * amplitude)
        penalty = ((weighted * receiver)[:, None] @ gains)[:, 0]
        amplitude = np.minimum(weighted * root / penalty, power**0.5)
        amplitude[amplitude < 1e-100] = 0  # subnormal numbers would slow the baseline down
    total = 1 + (gains @ (amplitude**2)[:, :, None])[:, :, 0]
    return float(np.log(total / (total - (root * amplitude) ** 2)).sum(1).mean())


def many_runs(inputs: Inputs) -> Iterator[Line]:
    """Both get the same array of draws. Our time includes the ledger and the tables."""
    gains = np.random.default_rng(0).standard_exponential((1000, 30, 30))
    channel = {"gains": gains, "axes": ["draw", "rx", "tx"]}
    study = {"channel": channel, "engine": {"kind": "local"}, "sweep": {"trials": 1000}}
    target = _vectorised_wmmse(gains, 1.0)
    for rounds in range(2, 101, 2):  # the fewest that reach the same rate
        ours = partial(cochannel.sweep, study | {"stop": {"max_rounds": rounds, "tolerance": 1e-3}})
        if (rate := ours().summary["utility_mean"][0]) >= SAME_RATE * target:
            break
    mine, theirs = side_by_side(ours, partial(_vectorised_wmmse, gains, 1.0), repeats=15)
    yield Line(
        "Times faster than vectorised WMMSE, 1,000 trials",
        theirs / mine,
        f"{1e3 * theirs:.0f} → {1e3 * mine:.0f} ms, at most {rounds} rounds",
        1,
    )
    yield Line(
        "… its mean rate over WMMSE's",
        rate / target,
        f"{rate:.3f} and {target:.3f} nats",
        SAME_RATE,
    )


def conic(inputs: Inputs) -> Iterator[Line]:
    file = Path(__file__).parents[2] / "tests" / "cases" / "broadcast-4x3.npz"
    scenario = {
        "problem": {"kind": "broadcast", "power": 10.0},
        "channel": {"file": file},
        "engine": {"kind": "local"},
        "record": {"every": 0},
    }
    works = []
    for options, limit in (({}, 300), ({"method.approximation": 1, "method.central": True}, 12)):
        (reached,) = (
            run(scenario, options | {"stop.max_rounds": limit}).history["utility"] >= 1.21
        ).nonzero()
        works.append(partial(run, scenario, options | {"stop.max_rounds": int(reached[0])}))
    ours, theirs = side_by_side(*works, repeats=3)
    yield Line(
        "Times faster than the central conic solution, to 1.21 nats",
        theirs / ours,
        f"{theirs:.2f} → {ours:.2f} s",
        10,
    )


_ALONE = """
import json, re, sys, cochannel
summary = cochannel.run(json.loads(sys.argv[1]), out=sys.argv[2]).summary
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]  # rusage is inherited
print(json.dumps([summary["seconds"]["solve"], int(peak)]))
"""


def _alone(scenario: Scenario, rounds: int) -> tuple[float, float]:
    """Seconds a round and peak megabytes, in a process of its own."""
    scenario = scenario | {
        "stop": {"max_rounds": rounds, "tolerance": 0},
        "engine": {"kind": "local"},
    }
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-c", _ALONE, json.dumps(scenario), folder]
        seconds, kilobytes = json.loads(subprocess.check_output(command, timeout=1800))
    return seconds / rounds, kilobytes / 1024


def scale(inputs: Inputs) -> Iterator[Line]:
    def sparse(users: int) -> Scenario:
        channel = {"model": "geometric", "users": users, "carriers": 16, "reach": 158.0}
        return {"problem": {"power_dbm": 10, "noise_dbm": -100}, "channel": channel}

    runs = np.array([[_alone(sparse(users), 100) for users in (1000, 10_000)] for _ in range(3)])
    (small, _), (large, megabytes) = np.median(runs, 0)
    neighbours = len(plan_of(sparse(10_000)).problem.pairs().senders) / 10_000
    yield Line(
        "Peak gigabytes, 10,000 users",
        megabytes / 1024,
        f"16 carriers, {neighbours:.0f} neighbours each",
        most=2,
    )
    yield Line(
        "Time a round, 10,000 over 1,000 users",
        large / small,
        f"{1e3 * small:.1f} and {1e3 * large:.1f} ms",
        most=12,
    )
    short, long = (_alone(network("siso", 10, 2, 100), rounds)[1] for rounds in (10_000, 100_000))
    yield Line(
        "Peak memory, 100,000 over 10,000 rounds",
        long / short,
        f"{short:.0f} and {long:.0f} MB",
        most=1.05,
    )
