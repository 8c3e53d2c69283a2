"""Rounds, bits and optima. These figures do not depend on the machine."""

from collections.abc import Iterator

import cochannel
import numpy as np
from common import Inputs, Line, Scenario, network, present, run

TESTBED_PAIRS = [[5, 31], [9, 4], [10, 36], [13, 43], [24, 3], [26, 1]]
TESTBED_PAIRS += [[27, 2], [29, 25], [42, 12], [44, 40], [47, 6], [48, 7]]


def _accelerated(name: str, scenario: Scenario, trials: int, least: float | None) -> Iterator[Line]:
    study = scenario | {
        "method": {"decay": 1e-5},
        "sweep": {"trials": trials, "method.accelerate": [False, True]},
    }
    summary = cochannel.sweep(study).summary
    (plain, fast), utilities = summary["rounds_mean"], summary["utility_mean"]
    detail = f"{plain:.1f} → {fast:.1f} rounds" + f", {trials} draws" * (trials > 1)
    if least is None:
        yield Line(f"Extra rounds with momentum, {name}", fast - plain, detail, most=2)
    else:
        yield Line(f"Times fewer rounds, {name}", plain / fast, detail, least)
    yield Line("… its utility over plain pricing's", utilities[1] / utilities[0], "", 0.995, 1.005)


def rounds(inputs: Inputs) -> Iterator[Line]:
    yield from _accelerated("MIMO, 10 users, d = 1", network("mimo", 10, 1, 2), 40, 2)
    yield from _accelerated("MIMO, 50 users, d = 1", network("mimo", 50, 1, 2), 20, 2)
    yield from _accelerated("MIMO, 10 users, d = 2, 20 dB", network("mimo", 10, 2, 100), 40, 3)
    yield from _accelerated("MIMO, 10 users, d = 3", network("mimo", 10, 3, 2), 40, None)
    yield from _accelerated("MIMO, 50 users, d = 3", network("mimo", 50, 3, 2), 20, None)
    channel = {
        "file": present(inputs.data / "grenoble" / "grenoble.k7.gz"),
        "probe_dbm": 0,
        "pairs": TESTBED_PAIRS,
    }
    testbed = {
        "problem": {"power_dbm": 0, "noise_dbm": -100},
        "channel": channel,
        "engine": {"kind": "local"},
    }
    yield from _accelerated("Grenoble testbed", testbed, 1, 3)


FEW_BITS = {"link.bits": 3, "link.differential": True}
CODINGS = [{"link.bits": bits, "link.differential": True} for bits in (1, 2, 3, 4)] + [{}]
OPTIONS = [
    coding | threshold | momentum
    for coding in CODINGS
    for threshold in ({}, {"link.threshold": 0.05})
    for momentum in ({}, {"method.accelerate": True})
]


def bits(inputs: Inputs) -> Iterator[Line]:
    scenario, draws = network("siso", 20, 2, 100) | {"record": {"every": 0}}, range(10)
    finals = [run(scenario, {"trial": draw}).utility for draw in draws]

    def spent(options: Scenario, kinds: tuple[str, ...], rounds: int = 60) -> float:
        """Mean bits until 99.9% of exact pricing's final utility; infinite if a draw never gets
        there.
        """
        totals = []
        for draw, final in zip(draws, finals, strict=True):
            history = run(scenario, options | {"trial": draw, "stop.max_rounds": rounds}).history
            sent = np.cumsum(sum(history[f"{kind}_bits"] for kind in kinds))
            totals.append(
                sent[history["utility"] >= 0.999 * final].astype(float).min(initial=np.inf)
            )
        return float(np.mean(totals))

    exact, coded = spent({}, ("price",)), spent(FEW_BITS, ("price",))
    yield Line(
        "Times fewer price bits with 3-bit changes",
        exact / coded,
        f"{exact:,.0f} → {coded:,.0f} bits, 10 draws",
        12,
    )
    every = ("price", "measurement", "control")
    ours, best = min(
        ((spent(options, every), options) for options in OPTIONS), key=lambda pair: pair[0]
    )
    named = ", ".join(f"{key} = {value}" for key, value in best.items())
    for name, options in (("WMMSE", {}), ("WMMSE with 3-bit changes", FEW_BITS)):
        theirs = spent(options | {"method.name": "wmmse"}, every, 400)
        yield Line(
            f"Times fewer bits of all kinds than {name}",
            theirs / ours,
            f"{theirs:,.0f} → {ours:,.0f} bits, with {named}",
        )


def optima(inputs: Inputs) -> Iterator[Line]:
    path = present(inputs.data / "global-optima" / "optima.npz")
    for users in (10, 20):
        best = np.load(path)[f"optimum_bits_{users}"] * np.log(2)
        channel = {"file": path, "axes": ["draw", "rx", "tx"], "users": users}
        study = {"problem": {"noise": 0.01}, "channel": channel, "engine": {"kind": "local"}}
        found = cochannel.sweep(study | {"sweep": {"trials": len(best), "method.starts": [1, 32]}})
        one, many = (found.trials["utility"].reshape(2, -1) / best).mean(1)
        yield Line(
            f"Share of the global optimum, 32 starts, {users} users",
            many,
            f"{one:.3f} with one start; {len(best)} draws",
            0.999,
        )
