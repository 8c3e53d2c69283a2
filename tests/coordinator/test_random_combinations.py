"""Seeded combinations of problem, method, schedule, link, fault and changing channel."""

import cochannel
import numpy as np
import own_parts
import pytest
from helpers import BROADCAST, MAC, MIMO, SISO, plan_of, run
from problems import FAMILIES, FITS
from replay import Replay

IN_WATTS = {
    "problem": {"power_dbm": 30, "noise_dbm": -90, "gap_db": 3},
    "channel": {"model": "geometric", "users": 4, "carriers": 2, "side": 40},
}
FOR_ANY_RADIO = [
    "pricing",
    "gradient",
    "waterfilling",
    "stochastic-pricing",
    "full-power",
    "random",
]
FOR_POWERS = ["wmmse", "scale", "dc", "greedy", "flashlinq", "itlinq", "fplinq", own_parts.Pricing]
FOR_BEAMS = ["wmmse", "mrt", "mmse", "slnr"]
RADIO = [
    *((base, name) for base in (SISO, IN_WATTS) for name in FOR_ANY_RADIO + FOR_POWERS),
    *((base, name) for base in (MIMO, BROADCAST) for name in FOR_ANY_RADIO + FOR_BEAMS),
]
OTHERS = [
    *((MAC, name) for name in [*FOR_ANY_RADIO, "mrt"]),
    *(
        (FAMILIES[family], name)
        for name, family in FITS
        if family not in ("siso", "mimo", "mac", "broadcast")
    ),
    (SISO | {"method": {"options": {"target_db": -3}}}, "foschini-miljanic"),
    (FAMILIES["rate-control with a coupling cost"] | {"method": {"step": 0.1}}, "projection"),
]
SCHEDULES = [
    {},
    {},
    {"schedule__kind": "gauss-seidel"},
    {"schedule__kind": "async"},
    {"schedule__kind": "timed", "schedule__compute_ms": 1.0},
]
LINKS = [
    {},
    {"link__loss": 0.3},
    {"link__delay": [0, 2], "link__delivery": "unicast"},
    {"link__delivery": "air"},
    {"link__codec": "compact", "link__threshold": 0.1},
    {"link__measurement__loss": 0.3},
]
CHANNELS = [
    {},
    {"channel__speed": 10.0},
    {"channel__speed": 10.0, "channel__aging": "clarke", "channel__estimate_error": 0.1},
    {"channel__fading": 0.5, "channel__correlation": 0.9},
    {"channel__fading": 0.2},
]
FAULTS = [
    [],
    [{"kind": "crash", "users": [1], "round": 3, "until": 7}],
    [{"kind": "leave", "users": [0], "rate": 0.3, "duration": 2}],
    [{"kind": "quit", "users": [2], "round": 2}, {"kind": "straggle", "users": [0]}],
    [{"kind": "join", "users": [1], "round": 4}],
]
AIMS = [
    {},
    {},
    {"problem__utility": "geometric-mean"},
    {"problem__utility": "energy-efficiency", "problem__circuit_power": 0.5},
    {"method__starts": 3},
]
OF_A_LINK = {
    "loss": 0.7,
    "delay": 3,
    "noise": 1e6,
    "relative_noise": 0.9,
    "bits": 1,
    "threshold": 100.0,
    "burst": 5.0,
}
STRONG = {
    **{f"link.{key}": value for key, value in OF_A_LINK.items()},
    **{f"link.measurement.{key}": value for key, value in OF_A_LINK.items()},
    **{f"link.control.{key}": value for key, value in OF_A_LINK.items()},
    "link.measurement_noise": 0.9,
    "link.neighbours": 0,
    "link.cutoff_db": 200.0,
    "channel.estimate_error": 2.0,
    "channel.fading": 0.9,
    "channel.jitter": 0.5,
    "channel.speed": 30.0,
}
STRONG_FAULTS = ("quit", "crash", "straggle", "partition", "join", "leave")


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def accepted(base, keys):
    try:
        plan_of(base, **keys)
    except cochannel.InputError:
        return False
    return True


def combination(seed, methods, *dimensions):
    """The first draw that the product does not refuse."""
    rng = np.random.default_rng(seed)
    base, name = methods[seed % len(methods)]
    for _ in range(200):
        keys = {"seed": seed, "method__name": name, "stop__max_rounds": 10, "record__draws": 2}
        if base is FAMILIES["siso with minimum rates"]:  # They are not feasible on every draw.
            keys["seed"] = 0
        if name == "itlinq":  # With the paper's margin, it would admit all links.
            keys["method__options"] = {"margin_db": -5}
        for choices in dimensions:
            keys |= pick(rng, choices)
        if accepted(base, keys):
            return base, keys
    raise AssertionError(f"{name} is refused with everything")


@pytest.mark.sampled(3)
@pytest.mark.parametrize("seed", range(3 * len(RADIO)))
def test_each_figure_of_the_summary_follows_from_the_rounds(seed):
    faults = [{"fault": some} for some in FAULTS]
    base, keys = combination(seed, RADIO, SCHEDULES, LINKS, CHANNELS, faults, AIMS)
    keys |= {"frame__symbols": 300, "problem__bandwidth": 1e6, "record__tracking": 5}
    if base is BROADCAST:
        keys.setdefault("problem__utility", "sum-rate")
    replay = Replay(base, **keys)
    summary, history, rows = replay.result.summary, replay.result.history, replay.best_rows
    np.testing.assert_allclose(history["utility"], replay.utility, 1e-6, 1e-9)

    played, last = rows[1:], rows[-1]
    if "channel__speed" in keys or "channel__correlation" in keys:
        rates = replay.rates[played].mean(0)
        utility, watts = replay.utility[played].mean(), replay.watts[played].mean()
    elif "channel__fading" in keys:
        draws = [replay.varying.independent(index).values.swapaxes(0, 1) for index in range(20)]
        samples = [replay.evaluate(h, replay.x[last], replay.alive[last]) for h in draws]
        rates, utility, watts = (np.mean(one, 0) for one in zip(*samples, strict=True))
    else:
        rates, utility, watts = replay.rates[last], replay.utility[last], replay.watts[last]
    np.testing.assert_allclose(summary["rates"], rates, 1e-6, 1e-9)
    in_bits = 1e6 / np.log(2) / (replay.x.shape[2] if replay.x.ndim == 3 else 1)
    expected = {"utility": utility, "throughput": rates.sum() * in_bits}
    if np.isfinite(watts):
        expected["bits_per_joule"] = expected["throughput"] / watts

    gross, overhead = replay.rates.sum(1), history["overhead"]
    if replay.varying:
        expected["achieved"] = replay.utility[played].mean()
        kept = (gross * np.maximum(1 - overhead, 0))[played].sum() / gross[played].sum()
    else:
        kept = max(1 - overhead[-1], 0)
        charged = overhead[rows] + overhead[-1] - overhead[last]
        expected["best_net_utility"] = (gross[rows] * np.maximum(1 - charged, 0)).max()
    expected |= {"net_utility": kept * rates.sum(), "net_throughput": kept * expected["throughput"]}
    assert max(1 - summary["overhead"], 0) == pytest.approx(kept, abs=1e-6)
    if len(sought := rows[np.isfinite(history["best"][rows])]):
        expected["tracking_gap"] = (history["best"] - replay.utility)[sought].mean()
    for name, value in expected.items():
        assert summary[name] == pytest.approx(value, 1e-6, 1e-6), name


def differ(one, other):
    """In what the users do or achieve, or in the bits that they send to do it."""
    utilities = one.history["utility"], other.history["utility"]
    bits = [sum(kind["bits"] for kind in result.signaling.values()) for result in (one, other)]
    if one.rounds != other.rounds or not np.array_equal(*utilities):
        return True
    return not np.array_equal(one.x, other.x) or bits[0] != bits[1]


def silent_ones(base, keys, impairments):
    """Those that neither change the run nor get a warning."""
    plain, silent = run(base, **keys), {}
    for name, impairment in impairments.items():
        try:
            impaired = run(base, **keys | impairment)
        except cochannel.InputError:
            continue
        warned = any(name in warning for warning in impaired.summary["warnings"])
        if not (warned or differ(plain, impaired)):
            silent[name] = impairment
    return silent


@pytest.mark.sampled(6)
@pytest.mark.parametrize("seed", range(len(RADIO + OTHERS)))
def test_a_strong_impairment_changes_the_run_or_is_named_in_a_warning(seed):
    base, keys = combination(seed, RADIO + OTHERS, SCHEDULES, [{}, {}, *CHANNELS[1:4]])
    keys |= {"stop__max_rounds": 3, "record__every": 0, "record__tracking": 0}
    impairments = {key: {key: value} for key, value in STRONG.items()}
    for kind in STRONG_FAULTS:
        impairments[f"the '{kind}'"] = {"fault": [{"kind": kind, "users": [0, 1], "round": 2}]}

    silent = silent_ones(base, keys, impairments)
    if silent:  # Some take longer to show, as when they act on an outer loop.
        silent = silent_ones(base, keys | {"stop__max_rounds": 120}, silent)
    assert not silent, f"{list(silent)} with {keys}"
