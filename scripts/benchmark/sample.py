"""A seeded sample of combinations of keys that nobody has tuned for, to find the slow ones."""

import time
from collections.abc import Iterator
from itertools import islice

import cochannel
import numpy as np
from common import Inputs, Line, Scenario

COMBINATIONS = 100
SLOWEST = 10
TRIALS = 16
ROUNDS = 20

IN_CELLS = {"channel.model": "cellular", "channel.users": 3, "channel.terminals": 3}
IN_CELLS |= {"channel.antennas": 2, "problem.utility": "sum-rate"}
IN_WATTS = {"problem.power_dbm": 20, "problem.noise_dbm": -100}
PAIRS = {"channel.model": "geometric", "channel.users": 10} | IN_WATTS
# A combination takes one entry of each table. The empty name stands for the default.
NETWORKS: dict[str, Scenario] = {
    "siso": PAIRS | {"channel.carriers": 16},
    "one carrier": PAIRS,
    "mimo": PAIRS | {"problem.kind": "mimo", "channel.antennas": 2},
    "mimo-ofdm": PAIRS | {"problem.kind": "mimo", "channel.antennas": 2, "channel.carriers": 4},
    "broadcast": IN_CELLS | IN_WATTS | {"problem.kind": "broadcast"},
    "uplink": IN_CELLS | IN_WATTS | {"problem.kind": "uplink"},
}
METHODS: dict[str, Scenario] = {
    name: {"method.name": name}
    for name in ("pricing", "wmmse", "gradient", "scale", "dc", "stochastic-pricing", "flashlinq")
}
METHODS["momentum"] = {"method.accelerate": True}
SCHEDULES: dict[str, Scenario] = {
    "": {},
    "gauss-seidel": {"schedule.kind": "gauss-seidel"},
    "async": {"schedule.kind": "async"},
    "timed": {"schedule.kind": "timed", "schedule.compute_ms": 1},
}
LINKS: dict[str, Scenario] = {
    "": {},
    "loss": {"link.loss": 0.3},
    "delay": {"link.delay": [0, 3]},
    "compact": {"link.codec": "compact"},
    "8 bits": {"link.bits": 8, "link.threshold": 0.01},
    "neighbours": {"link.neighbours": 2},
    "air": {"link.delivery": "air", "frame.symbols": 3000},
    "noise": {"link.relative_noise": 0.1},
}
CHANNELS: dict[str, Scenario] = {
    "": {},
    "speed": {"channel.speed": 3},
    "clarke": {"channel.speed": 3, "channel.aging": "clarke", "record.tracking": 0},
    "fading": {"channel.fading": 0.1},
    "estimates": {"channel.estimate_error": 0.01},
}
OTHERS: dict[str, Scenario] = {
    "": {},
    "crash": {"fault": [{"kind": "crash", "share": 0.3, "round": 5}]},
    "fair": {"problem.utility": "proportional-fair"},
    "starts": {"method.starts": 2},
}
TABLES = (NETWORKS, METHODS, SCHEDULES, LINKS, CHANNELS, OTHERS)
ALWAYS = {"engine.kind": "local", "stop.max_rounds": ROUNDS, "stop.tolerance": 0}


def _draw(rng: np.random.Generator) -> tuple[str, Scenario]:
    """A combination's name and its keys."""
    names = [list(table)[rng.integers(len(table))] for table in TABLES]
    keys = dict(ALWAYS)
    for table, name in zip(TABLES, names, strict=True):
        keys |= table[name]
    return ", ".join(filter(None, names)), keys | {"sweep.trials": TRIALS}


def timed_combinations() -> Iterator[tuple[float, str]]:
    """The processor's milliseconds per trial and round of each combination that is not refused."""
    rng = np.random.default_rng(0)
    while True:
        name, keys = _draw(rng)
        began = time.process_time()
        try:
            result = cochannel.sweep({}, changes=keys)
        except cochannel.InputError:
            continue
        seconds = time.process_time() - began
        yield 1e3 * seconds / np.nansum(result.trials["rounds"]), name


def sample(inputs: Inputs) -> Iterator[Line]:
    """The median of the sample, and its slowest combinations."""
    found = sorted(islice(timed_combinations(), COMBINATIONS), reverse=True)
    detail = f"{TRIALS} trials of {ROUNDS} rounds"
    median = float(np.median([milliseconds for milliseconds, _ in found]))
    yield Line(f"Milliseconds per trial and round, median of {COMBINATIONS}", median, detail)
    for milliseconds, name in found[:SLOWEST]:
        yield Line(f"… {name}", milliseconds, "")
