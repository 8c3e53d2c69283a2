"""MIMO studies against hand-written WMMSE."""

import time
from collections.abc import Iterator
from functools import partial

import baselines
import cochannel
import numpy as np
from common import Inputs, Line, network, run, side_by_side

ROUNDS, DRAWS = 100, 10
CELLS, TERMINALS = 7, 4


def _cells(antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """Rayleigh channels [terminal, station, antenna], 10 dB weaker across cells."""
    cell = np.arange(CELLS * TERMINALS) // TERMINALS
    h = np.random.default_rng(0).standard_normal((len(cell), CELLS, antennas, 2)) @ [1, 1j]
    return h * np.sqrt(np.where(cell[:, None] == np.arange(CELLS), 0.5, 0.05))[..., None], cell


def _downlink(antennas: int, name: str, every: int | None = None) -> cochannel.Result:
    h, cell = _cells(antennas)
    return run(
        {
            "problem": {"kind": "broadcast", "power": 10.0, "utility": "sum-rate"},
            "channel": {"H": h[:, :, None], "cell": cell},
            "method": {"name": name, "start": "matched"},
            "stop": {"max_rounds": ROUNDS, "tolerance": 0.0},
            "engine": {"kind": "local"},
        },
        {"record.every": every},
    )


def downlink(inputs: Inputs) -> Iterator[Line]:
    """The whole call, over its rounds. All start from matched beams."""
    usual = partial(baselines.downlink, _cells(128)[0], 10.0, ROUNDS)
    for name, target in (("wmmse", 3), ("pricing", 1)):
        works = [partial(_downlink, 128, name, every) for every in (None, 0)]
        works += [partial(_downlink, antennas, name) for antennas in (64, 256)]
        theirs, ours, bare, few, many = (
            1e3 / ROUNDS * np.array(side_by_side(usual, *works, repeats=3))
        )
        yield Line(
            f"Times faster per round than NumPy WMMSE, 7 cells, 128 antennas: {name}",
            theirs / ours,
            f"{theirs:.1f} → {ours:.1f} ms ({bare:.1f} with record.every = 0; {few:.1f} at 64 "
            f"antennas, {many:.1f} at 256); {usual():.2f} and {works[0]().utility:.2f} nats",
            target,
        )


def mimo_runs(inputs: Inputs) -> Iterator[Line]:
    """Both go on until the sum rate changes by less than 1e-6."""
    for distance, accelerate, target in ((1, True, 3), (3, False, 4)):
        races = []
        for draw in range(DRAWS):
            scenario = network("mimo", 50, distance, 2)
            h = cochannel.draw(scenario, changes={"trial": draw})["H"]
            scenario |= {"channel": {"H": h}, "method": {"accelerate": accelerate, "decay": 1e-5}}
            works = partial(run, scenario), partial(baselines.mimo, h, 2.0)
            result, rates = (work() for work in works)
            quality = result.rounds, len(rates) - 1, result.utility, rates[-1]
            races.append([*side_by_side(*works, repeats=3), *quality])
        ours, theirs, rounds, their_rounds, rate, their_rate = np.mean(races, 0)
        yield Line(
            f"Times faster than NumPy WMMSE to 1e-6, 50 MIMO users, d = {distance}"
            + ", with momentum" * accelerate,
            theirs / ours,
            f"{1e3 * theirs:.0f} → {1e3 * ours:.0f} ms; {their_rounds:.0f} → {rounds:.0f} rounds; "
            f"{their_rate:.2f} and {rate:.2f} nats; {DRAWS} draws",
            target,
        )


def tables(inputs: Inputs) -> Iterator[Line]:
    """On an embedded Ray, with all cores. The reports are kept in runs/."""
    began, names = time.perf_counter(), ("pricing-table-1", "pricing-table-2")
    results = [
        cochannel.reproduce(name, full=True, out=f"runs/{name}-full", overwrite=True)
        for name in names
    ]
    minutes = (time.perf_counter() - began) / 60
    ratios = np.concatenate(
        [r.summary["iterations_mean"] / r.summary["published"] for r in results]
    )
    yield Line(
        "Minutes for Tables I and II at full size",
        minutes,
        f"{sum(len(r.trials['trial']) for r in results):,} runs; every cell within "
        f"{np.abs(ratios - 1).max():.0%} of the paper's",
        most=20,
    )


def _one_station(name: str, is_limited: bool) -> cochannel.Result:
    """64 antennas serve 8 terminals. If limited, each antenna has an equal share of the budget."""
    h = np.random.default_rng(0).standard_normal((8, 1, 1, 64, 2)) @ [1, 1j] * np.sqrt(0.5)
    limits = [{"kind": "per-antenna", "limit": 10.0 / 64}] if is_limited else []
    problem = {"kind": "broadcast", "power": 10.0, "utility": "sum-rate", "constraint": limits}
    return run(
        {
            "problem": problem,
            "channel": {"H": h, "cell": np.zeros(8, int)},
            "method": {"name": name},
            "stop": {"max_rounds": ROUNDS, "tolerance": 0.0},
            "engine": {"kind": "local"},
        }
    )


def per_antenna(inputs: Inputs) -> Iterator[Line]:
    """The whole call, over its rounds, with per-antenna limits and without them."""
    for name in ("pricing", "wmmse"):
        works = [partial(_one_station, name, is_limited) for is_limited in (True, False)]
        results = [work() for work in works]
        rounds = [result.rounds for result in results]
        limited, free = 1e3 * np.array(side_by_side(*works, repeats=3)) / rounds
        yield Line(
            f"Cost of a round with per-antenna limits, 64 antennas, 8 terminals: {name}",
            limited / free,
            f"{free:.2f} → {limited:.1f} ms; {results[1].utility:.2f} and "
            f"{results[0].utility:.2f} nats",
            most=20,
        )
