"""What the benchmarks share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cochannel
import numpy as np
from cochannel.coordinator.plan import Plan
from cochannel.core.arrays import Array
from cochannel.studies.scenario.loading import changed, load_scenario
from cochannel.studies.scenario.planning import prepare

Scenario = dict[str, Any]
QUALITY = 0.999  # of the lower final utility: rivals find different local optima


class Inputs(NamedTuple):
    data: Path  # holds grenoble/ and global-optima/
    quick: bool = False  # `claims` and `floors` take few draws, to try them out


class Line(NamedTuple):
    name: str
    value: float
    detail: str
    least: float | None = None  # the target, if there is one
    most: float | None = None


class AbsentError(Exception):
    """An input that this benchmark needs is not here."""


def present(path: Path) -> Path:
    if not path.exists():
        raise AbsentError(f"{path.name} is absent")
    return path


def network(kind: str, users: int, distance: float, power: float) -> Scenario:
    """The set-ups of Scutari et al., on the local host."""
    model = "fir" if kind == "siso" else "rayleigh"
    return {
        "problem": {"kind": kind, "power": power},
        "channel": {"model": model, "users": users, "distance": distance},
        "engine": {"kind": "local"},
    }


def plan_of(scenario: Scenario, changes: Scenario | None = None) -> Plan:
    return prepare(load_scenario(changed(scenario, changes or {}))).plan


def run(scenario: Scenario, changes: Scenario | None = None) -> cochannel.Result:
    return cochannel.run(scenario, changes=changes)


def first_reaching(utilities: Array, goal: float) -> int | None:
    """The first round whose utility is at least `goal`, if any."""
    reached = np.flatnonzero(utilities >= goal)
    return int(reached[0]) if len(reached) else None


def common_goal(*curves: Array) -> float:
    """A utility that each of these runs reaches, and at which they are compared."""
    return QUALITY * min(float(curve[-1]) for curve in curves)


def side_by_side(*works: Callable[[], object], repeats: int = 7) -> list[float]:
    """Each one's median seconds, taken in turns, after a first call that is not timed."""
    seconds = np.zeros((repeats + 1, len(works)))
    for repeat, index in np.ndindex(seconds.shape):
        began = time.perf_counter()
        works[index]()
        seconds[repeat, index] = time.perf_counter() - began
    return list(np.median(seconds[1:], 0).tolist())
