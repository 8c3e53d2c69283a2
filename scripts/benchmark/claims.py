"""Each claim of the README, against its strongest rival."""

from collections.abc import Iterator
from functools import cache

import cochannel
import compact
import numpy as np
import speed
from common import Inputs, Line, Scenario, first_reaching, run

MEGABITS_PER_NAT = 5 / np.log(2)  # per second, over the 5 MHz of the D2D layout
LINKS = ("link.", "link.measurement.", "link.control.")
LONGEST_RUN = 1000
PATIENCE = 5  # A coded run gets this many times the rounds that exact messages need.


def _uniform(bits: int, differential: bool) -> Scenario:
    """The uniform quantizer on all three links."""
    keys = {"bits": bits, "differential": differential}
    return {link + key: value for link in LINKS for key, value in keys.items()}


UNIFORM_CODINGS = {
    "8 bits": _uniform(8, False),
    "16 bits": _uniform(16, False),
    **{f"{bits}-bit changes": _uniform(bits, True) for bits in (2, 3, 4, 6, 8)},
}


def _bits_of_each_rival(scenario: Scenario) -> tuple[dict[str, float], float]:
    """The bits of all kinds until 99% of pricing's final utility, and FlashLinQ's share of it.

    The bits are infinite for a rival that does not get there.
    """
    exact = run(scenario, {"stop.max_rounds": LONGEST_RUN})
    goal = compact.GOAL * exact.utility
    wmmse = {"method.name": "wmmse"}
    exact_wmmse = run(scenario, wmmse | {"stop.max_rounds": LONGEST_RUN})
    bits = {}
    for name, method, uncoded in (("pricing", {}, exact), ("WMMSE", wmmse, exact_wmmse)):
        needed = first_reaching(uncoded.history["utility"], goal) or 0
        # A coarse report must not end a run before the goal, so there is no tolerance.
        limits = {"stop.max_rounds": min(PATIENCE * needed + 50, LONGEST_RUN), "stop.tolerance": 0}
        bits[f"{name}, 64 bits"] = compact.bits_until(uncoded, goal)
        for coding, keys in (UNIFORM_CODINGS | {"compact": compact.COMPACT}).items():
            coded = run(scenario, method | limits | keys)
            bits[f"{name}, {coding}"] = compact.bits_until(coded, goal)
    return bits, run(scenario, {"method.name": "flashlinq"}).utility / exact.utility


def _codec_lines(title: str, scenario: Scenario, draws: int) -> Iterator[Line]:
    scenario = scenario | {"record": {"every": 0}}
    results = [_bits_of_each_rival(scenario | {"trial": draw}) for draw in range(draws)]
    bits = {name: np.array([one[0][name] for one in results]) for name in results[0][0]}
    ours = bits.pop("pricing, compact")
    flashlinq = np.median([share for _, share in results])

    @cache
    def saving(rival: str) -> float:
        """The median over draws. A draw in which the compact codec fails counts as 0."""
        reached = np.isfinite(ours)
        return float(np.median(np.divide(bits[rival], ours, np.zeros(draws), where=reached)))

    def line(name: str, rival: str, more: str = "") -> Line:
        reached = np.isfinite(bits[rival]).sum()
        return Line(name, saving(rival), f"{rival} gets there in {reached} of {draws} draws{more}")

    strongest = min((name for name in bits if "compact" not in name), key=saving)
    yield line(
        f"Times fewer bits to 99% with compact than with the best other coding, {title}",
        strongest,
        f", and compact in {np.isfinite(ours).sum()}; FlashLinQ ends at {flashlinq:.0%}",
    )
    yield line("… than with 64-bit floats", "pricing, 64 bits")
    yield line("… than with 8 bits", "pricing, 8 bits")
    yield line("… than WMMSE with compact", "WMMSE, compact")


def codec_claim(inputs: Inputs) -> Iterator[Line]:
    """The compact codec against the uniform quantizer, under pricing and under WMMSE."""
    draws = 1 if inputs.quick else compact.DRAWS
    for name, build in (("geometric", compact.geometric), ("FIR", compact.fir)):
        for carriers in (1, 16) if inputs.quick else (1, 16, 64):
            yield from _codec_lines(f"{name}, N = {carriers}", build(carriers), draws)


def speed_claim(inputs: Inputs) -> Iterator[Line]:
    """A MIMO run against the fastest hand-written WMMSE that reaches the same rate."""
    yield from speed.at_equal_rate("mimo", 1 if inputs.quick else speed.DRAWS)


def _against_rivals(name: str, ours: float, rivals: dict[str, float], unit: str) -> Line:
    """Our rate over that of the strongest rival. The detail lists all, the strongest first."""
    ranked = sorted(rivals, key=rivals.__getitem__, reverse=True)
    others = "; ".join(f"{rival}: {rivals[rival]:.1f}" for rival in ranked)
    return Line(name, ours / rivals[ranked[0]], f"{ours:.1f} {unit}; {others}")


def _scheduler_variants() -> list[Scenario]:
    """FlashLinQ and ITLinQ with their papers' constants, and with others that may suit better."""
    variants: list[Scenario] = [{"label": "greedy", "method.name": "greedy"}]
    for level in (9, 12, 15):
        options = {"transmitter_threshold_db": level, "receiver_threshold_db": level}
        label = f"FlashLinQ, {level} dB"
        variants.append({"label": label, "method.name": "flashlinq", "method.options": options})
    for level in (25, 10, 7, 5):
        label = f"ITLinQ, {level} dB"
        options = {"margin_db": level}
        variants.append({"label": label, "method.name": "itlinq", "method.options": options})
    return variants


def net_rate_claim(inputs: Inputs) -> Iterator[Line]:
    """On the D2D layout, each method stops at the one round that is best for it in the mean."""
    variants = _scheduler_variants()
    variants.append({"label": "full power", "method.name": "full-power"})
    for label, name in (("pricing", "pricing"), ("WMMSE", "wmmse"), ("SCALE", "scale-one-step")):
        variants.append({"label": f"{label} by air", "method.name": name, "link.delivery": "air"})
    study = {
        "engine.kind": "local",
        "stop.max_rounds": 20,
        "sweep.trials": 10 if inputs.quick else 200,
        "sweep.variant": variants,
        "sweep.curves": ["net_utility"],
    }
    for symbols, rayleigh in ((3000, False), (3000, True), (30_000, False)):
        changes = study | {"frame.symbols": symbols, "channel.rayleigh": rayleigh}
        curves = cochannel.reproduce("overhead-block-length", full=True, changes=changes).curves
        rates = MEGABITS_PER_NAT * curves["net_utility_mean"]
        peaks = {one["label"]: rates[curves["variant"] == one["label"]].max() for one in variants}
        ours = peaks.pop("pricing by air")
        fading = "Rayleigh fading" if rayleigh else "no fading"
        name = f"Net rate of pricing by air over the best rival, D2D, {symbols:,} symbols, {fading}"
        yield _against_rivals(name, ours, peaks, "Mbit/s")


def moving_claim(inputs: Inputs) -> Iterator[Line]:
    """The study `overhead-speed`. FlashLinQ cannot run there, as each round has its own channel."""
    changes = {"engine.kind": "local", "record.tracking": 0, "sweep.measures": ["net_utility"]}
    summary = cochannel.reproduce("overhead-speed", full=not inputs.quick, changes=changes).summary
    for velocity in np.unique(summary["channel.speed"]):
        rows = summary["channel.speed"] == velocity
        rates = dict(zip(summary["variant"][rows], summary["net_utility_mean"][rows], strict=True))
        rivals = {label: rate for label, rate in rates.items() if not label.startswith("pricing")}
        name = f"Net rate of pricing by air over the best rival, at {velocity:g} m/s"
        yield _against_rivals(name, rates["pricing by air"], rivals, "nats")
