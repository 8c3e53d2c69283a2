"""What the compact codec saves. These figures do not depend on the machine."""

import tomllib
from collections.abc import Iterator

import cochannel
import numpy as np
from common import Inputs, Line, Scenario, first_reaching, network, run

COMPACT = {f"link.{flow}codec": "compact" for flow in ("", "measurement.", "control.")}
GOAL = 0.99  # of the final utility with exact messages
DRAWS = 5


def geometric(carriers: int) -> Scenario:
    return {
        "problem": {"power_dbm": 20, "noise_dbm": -100},
        "channel": {"model": "geometric", "users": 20, "carriers": carriers},
        "engine": {"kind": "local"},
    }


def fir(carriers: int) -> Scenario:
    scenario = network("siso", 20, 2, 100)
    return scenario | {"channel": scenario["channel"] | {"carriers": carriers}}


def bits_until(result: cochannel.Result, goal: float) -> float:
    """Of all kinds; infinite if the run never gets there."""
    if (reached := first_reaching(result.history["utility"], goal)) is None:
        return np.inf
    kinds = ("price", "measurement", "control")
    return float(sum(result.history[f"{kind}_bits"][: reached + 1].sum() for kind in kinds))


def _saving(name: str, scenario: Scenario, changes: Scenario, least: float | None = None) -> Line:
    """The median over draws. Both runs of a draw have the same method and the same losses."""
    ratios, ends, converged = [], [], np.zeros(2, int)
    for draw in range(DRAWS):
        shared = changes | {"trial": draw, "stop.max_rounds": 1000, "record.every": 0}
        exact, coded = run(scenario, shared), run(scenario, shared | COMPACT)
        goal = GOAL * exact.utility
        ratios.append(bits_until(exact, goal) / bits_until(coded, goal))
        ends.append(coded.utility / exact.utility)
        converged += [one.outcome == "converged" for one in (coded, exact)]
    detail = (
        f"{min(ratios):.1f} to {max(ratios):.1f} in {DRAWS} draws; ends at {min(ends):.4f} to "
        f"{max(ends):.4f} of exact; {converged[0]} converged, and {converged[1]} if exact"
    )
    return Line(name, float(np.median(ratios)), detail, least)


def compact(inputs: Inputs) -> Iterator[Line]:
    for name, build in (("geometric", geometric), ("FIR", fir)):
        title = f"Times fewer bits of all kinds to 99% with compact, {name}, 16 carriers"
        yield _saving(title, build(16), {}, 10)
        yield _saving("… with 20% of prices lost", build(16), {"link.loss": 0.2})
        yield _saving("… WMMSE against exact WMMSE", build(16), {"method.name": "wmmse"})
        yield _saving("… 64 carriers", build(64), {}, 10)
    yield _saving("… MIMO, 10 users, d = 2, 20 dB", network("mimo", 10, 2, 100), {})
    example = tomllib.loads(cochannel.example("geometric")) | {"engine": {"kind": "local"}}
    exact, coded = run(example), run(example, COMPACT)
    detail = f"{exact.utility:.1f} → {coded.utility:.1f}, {coded.outcome}"
    yield Line(
        "Compact's share of the `geometric` example", coded.utility / exact.utility, detail, 0.99
    )
