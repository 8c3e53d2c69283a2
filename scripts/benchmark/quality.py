"""Rounds, bits and optima. These figures do not depend on the machine."""

from collections.abc import Iterator

import cochannel
import numpy as np
from common import Inputs, Line, Scenario, common_goal, first_reaching, network, present, run

TESTBED_PAIRS = [[5, 31], [9, 4], [10, 36], [13, 43], [24, 3], [26, 1]]
TESTBED_PAIRS += [[27, 2], [29, 25], [42, 12], [44, 40], [47, 6], [48, 7]]


def _accelerated(name: str, scenario: Scenario, trials: int, least: float | None) -> Iterator[Line]:
    scenario = scenario | {"method": {"decay": 1e-5}, "record": {"every": 0}}
    pairs = [
        [
            run(scenario, {"trial": draw, "method.accelerate": accelerate}).history["utility"]
            for accelerate in (False, True)
        ]
        for draw in range(trials)
    ]
    plain, fast = np.mean([[len(curve) - 1 for curve in pair] for pair in pairs], 0)
    utilities = np.mean([[curve[-1] for curve in pair] for pair in pairs], 0)
    slow, quick = np.mean(
        [[first_reaching(curve, common_goal(*pair)) for curve in pair] for pair in pairs], 0
    )
    detail = f"{plain:.1f} → {fast:.1f} rounds" + f", {trials} draws" * (trials > 1)
    if least is None:
        yield Line(f"Extra rounds with momentum, {name}", fast - plain, detail, most=2)
    else:
        yield Line(f"Times fewer rounds, {name}", plain / fast, detail, least)
    yield Line("… its utility over plain pricing's", utilities[1] / utilities[0], "", 0.995, 1.005)
    yield Line("… times fewer rounds at equal utility", slow / quick, f"{slow:.1f} → {quick:.1f}")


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
LINKS = [coding | threshold for coding in CODINGS for threshold in ({}, {"link.threshold": 0.05})]
WMMSE = {"method.name": "wmmse"}
ALL_KINDS = ("price", "measurement", "control")


def bits(inputs: Inputs) -> Iterator[Line]:
    scenario, draws = network("siso", 20, 2, 100) | {"record": {"every": 0}}, range(10)
    goals = [
        common_goal(
            *(run(scenario, one | {"trial": draw}).history["utility"] for one in ({}, WMMSE))
        )
        for draw in draws
    ]

    def spent(options: Scenario, kinds: tuple[str, ...] = ALL_KINDS) -> float:
        """Mean bits until the goal; infinite if a draw never gets there."""
        totals = []
        for draw, goal in zip(draws, goals, strict=True):
            history = run(scenario, options | {"trial": draw, "stop.max_rounds": 400}).history
            if (reached := first_reaching(history["utility"], goal)) is None:
                return np.inf
            totals.append(sum(history[f"{kind}_bits"][: reached + 1].sum() for kind in kinds))
        return float(np.mean(totals))

    def best(options: list[Scenario]) -> tuple[float, str]:
        least, chosen = min(((spent(one), one) for one in options), key=lambda pair: pair[0])
        return least, ", ".join(f"{key} = {value}" for key, value in chosen.items())

    def fewer(
        name: str, before: float, after: float, more: str = "", least: float | None = None
    ) -> Line:
        return Line(name, before / after, f"{before:,.0f} → {after:,.0f} bits{more}", least)

    exact = spent({})
    yield fewer(
        "Times fewer bits of all kinds with 3-bit changes", exact, spent(FEW_BITS), ", 10 draws"
    )
    yield fewer("… price bits alone", spent({}, ("price",)), spent(FEW_BITS, ("price",)), least=12)
    yield fewer("Times fewer bits of all kinds than WMMSE, both exact", spent(WMMSE), exact)
    ours, our_keys = best(
        [link | {"method.accelerate": on} for link in LINKS for on in (False, True)]
    )
    theirs, their_keys = best([WMMSE | link for link in LINKS])
    yield fewer("… each with its best coding", theirs, ours, f"; {their_keys} → {our_keys}")


def optima(inputs: Inputs) -> Iterator[Line]:
    path = present(inputs.data / "global-optima" / "optima.npz")
    for users in (10, 20):
        best = np.load(path)[f"optimum_bits_{users}"] * np.log(2)
        channel = {"file": path, "axes": ["draw", "rx", "tx"], "users": users}
        study = {"problem": {"noise": 0.01}, "channel": channel, "engine": {"kind": "local"}}
        found = cochannel.sweep(study | {"sweep": {"trials": len(best), "method.starts": [1, 32]}})
        one, many = found.trials["utility"].reshape(2, -1) / best
        yield Line(
            f"Share of the global optimum, 32 starts, {users} users",
            many.mean(),
            f"{many.min():.4f} at worst; one start has {one.mean():.3f}, and {one.min():.3f} at "
            f"worst; {len(best)} draws",
            0.999,
        )
