"""Time and memory in one process, on one thread."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import baselines
import numpy as np
from common import (
    Inputs,
    Line,
    Scenario,
    common_goal,
    first_reaching,
    network,
    plan_of,
    run,
    side_by_side,
)

DRAWS = 5
HALVINGS = (10, 20, 40)  # of the baseline's bisection; it gets the fastest that reaches the goal


def _race(kind: str, distance: float, accelerate: bool, draw: int) -> list[float]:
    """Seconds, rounds and rate of pricing, then of WMMSE, then pricing's seconds with no record."""
    scenario = network(kind, 50, distance, 2)
    problem: Any = plan_of(scenario, {"trial": draw}).problem
    channel = problem.network.values
    scenario |= {
        "channel": {"gains" if kind == "siso" else "H": channel},
        "method": {"accelerate": accelerate},
    }
    wmmse = partial(getattr(baselines, kind), channel, 2.0)
    ours, theirs = run(scenario).history["utility"], wmmse()
    goal = common_goal(ours, theirs)
    rounds = first_reaching(ours, goal)
    rivals = []
    for halvings in HALVINGS:
        rates = wmmse(limit=len(theirs), halvings=halvings)
        if (needed := first_reaching(rates, goal)) is not None:
            rivals.append((partial(wmmse, limit=needed, halvings=halvings), needed, rates[needed]))
    works = [
        partial(run, scenario, {"stop.max_rounds": rounds, "record.every": every})
        for every in (None, 0)
    ]
    recording, bare, *seconds = side_by_side(*works, *(rival[0] for rival in rivals), repeats=5)
    return [recording, rounds, ours[rounds], min(seconds), *rivals[np.argmin(seconds)][1:], bare]


def at_equal_rate(kind: str, draws: int) -> Iterator[Line]:
    """The whole call to `cochannel.run`, on channels that are already in memory."""
    for distance, accelerate in ((3, False), (1, False), (1, True)):
        races = [_race(kind, distance, accelerate, draw) for draw in range(draws)]
        ours, rounds, rate, theirs, their_rounds, their_rate, bare = np.mean(races, 0)
        yield Line(
            f"Times faster than NumPy WMMSE at equal rate, {kind.upper()}, d = {distance}"
            + ", with momentum" * accelerate,
            theirs / ours,
            f"{1e3 * theirs:.1f} → {1e3 * ours:.1f} ms ({1e3 * bare:.1f} with record.every = "
            f"0); {their_rounds:.1f} → {rounds:.1f} rounds; {their_rate:.2f} and {rate:.2f} "
            f"nats; {draws} draws",
        )


def one_run(inputs: Inputs) -> Iterator[Line]:
    for kind in ("siso", "mimo"):
        yield from at_equal_rate(kind, DRAWS)


def conic(inputs: Inputs) -> Iterator[Line]:
    file = Path(__file__).parents[2] / "tests" / "cases" / "broadcast-4x3.npz"
    scenario = {
        "problem": {"kind": "broadcast", "power": 10.0},
        "channel": {"file": file},
        "engine": {"kind": "local"},
        "record": {"every": 0},
    }

    def until_goal(options: Scenario, limit: int) -> Callable[[], object]:
        utilities = run(scenario, options | {"stop.max_rounds": limit}).history["utility"]
        rounds = np.flatnonzero(utilities >= 1.21)[0]
        return partial(run, scenario, options | {"stop.max_rounds": int(rounds)})

    ours, central, wmmse = side_by_side(
        until_goal({}, 300),
        until_goal({"method.approximation": 1, "method.central": True}, 12),
        until_goal({"method.name": "maxmin-wmmse"}, 300),
        repeats=3,
    )
    for name, theirs, least in (
        ("the central cvxpy solution", central, 10),
        ("max-min WMMSE", wmmse, None),
    ):
        yield Line(
            f"Times faster than {name}, to 1.21 nats",
            theirs / ours,
            f"{theirs:.2f} → {ours:.2f} s",
            least,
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
