"""Results that no change of the inside may move: every method, schedule, link option and fault.

Run this file as a script to add cases. It keeps the stored ones, so delete a case by hand, and
only where its result was wrong.
"""

import gzip
import json
import zlib

import cochannel
import numpy as np
import pytest
from helpers import MIMO, SISO, STORED, WATTS, random_impairments, run, scenario
from problems import FAMILIES, FITS

PINNED = STORED / "results.json.gz"
COUNTS = ("outcome", "rounds", "updates", "signaling", "deliveries")
SOLVER_COLUMNS = ("inner_iterations", "residual", "violation")  # they feel the last digit
OPTIONS = {
    "plain": {},
    "unicast": {"link__delivery": "unicast"},
    "loss": {"link__loss": 0.3},
    "burst": {"link__loss": 0.3, "link__burst": 3.0, "link__delivery": "unicast"},
    "delay": {"link__delay": 2},
    "reordering": {"link__delay": [0, 3], "link__delivery": "unicast"},
    "noise": {"link__noise": 0.05},
    "relative noise": {"link__relative_noise": 0.1, "link__delay": [0, 1]},
    "measurement noise": {"link__measurement_noise": 0.1},
    "bits": {"link__bits": 5},
    "differential": {"link__bits": 4, "link__differential": True},
    "resends": {"link__bits": 4, "link__differential": True, "link__loss": 0.2},
    "threshold": {"link__threshold": 0.05, "link__loss": 0.2, "link__refresh": 3},
    "cutoff": {"link__cutoff_db": 3.0},
    "crash": {"fault": [{"kind": "crash", "users": [1], "round": 3, "until": 9}]},
    "quit": {"fault": [{"kind": "quit", "share": 0.4, "round": 2}]},
    "straggle": {"fault": [{"kind": "straggle", "users": [0], "factor": 3}]},
    "partition": {"fault": [{"kind": "partition", "users": [0], "rate": 0.3, "duration": 2}]},
    "user tolerance": {"stop__user_tolerance": 0.02, "stop__compare": True},
    "bit budget": {"stop__max_bits": 30_000},
    "starts": {"method__starts": 3},
    "accelerate": {"method__accelerate": True},
    "fading": {"channel__fading": 0.3, "channel__correlation": 0.5, "record__draws": 2},
    "sparse": {"channel__sparse": True, "link__loss": 0.1},
}
SCHEDULES = {
    "jacobi": {},
    "gauss-seidel": {"schedule__kind": "gauss-seidel", "schedule__order": "random"},
    "async": {"schedule__kind": "async", "schedule__max_staleness": 4},
}


def impaired(name, family):
    keys = random_impairments(zlib.crc32(f"{name} {family}".encode()) % 10_000)
    keys |= {"method__name": name, "stop__max_rounds": 10}
    if name in ("inner-sca", "maxmin-wmmse"):
        keys |= {"seed": 0, "link__measurement_noise": 0}
    return {k: v for k, v in keys.items() if not (name == "mdp" and k.startswith("schedule"))}


CASES = {
    **{
        f"{name} on {family}": (FAMILIES[family], {"method__name": name, "stop__max_rounds": 20})
        for name, family in FITS
    },
    **{
        f"{name} on {family}, impaired": (FAMILIES[family], impaired(name, family))
        for name, family in FITS
    },
    **{
        f"{kind}, {schedule}, {option}": (base, turns | keys | {"stop__max_rounds": 14})
        for kind, base in (("siso", SISO), ("mimo", MIMO))
        for schedule, turns in SCHEDULES.items()
        for option, keys in OPTIONS.items()
    },
    "admm": (FAMILIES["rate profile"], {"method__approximation": 1, "stop__max_rounds": 25}),
    "constant steps": (
        FAMILIES["rate-control with a coupling cost"],
        {"method__step": "guaranteed", "stop__max_rounds": 20},
    ),
    "constant dual steps": (
        FAMILIES["rate-control with capacities"],
        {"method__step": 0.1, "method__dual_step": 0.1, "stop__max_rounds": 20},
    ),
    "drift": (SISO, {"link__noise": 0.01, "method__name": "robust-pricing"}),
    "watts": (WATTS, {"channel__carriers": 3}),
    "harmonic mean": (WATTS, {"problem__utility": "harmonic-mean", "method__name": "wmmse"}),
    "ratio rule": (MIMO, {"method__rule": "ratio", "method__tau": 0.1, "method__accuracy": 1e-3}),
}
STUDIES = {
    f"sweep of {name} on {kind}": scenario(base, method__name=name, stop__max_rounds=30)
    | {"sweep": {"trials": 9, "stop.tolerance": [1e-6, 0.3]}}
    for kind, base in (("siso", SISO), ("mimo", MIMO))
    for name in ("pricing", "wmmse", "waterfilling")
}


def outcome_of(name):
    if name in STUDIES:
        trials = cochannel.sweep(STUDIES[name]).trials
        counts = {k: v.tolist() for k, v in trials.items() if v.dtype.kind == "U"}
        return {"counts": counts, "values": numbers_in(trials, ("seconds", *counts))}
    base, keys = CASES[name]
    result = run(base, **keys)
    counts = {key: result.summary[key] for key in COUNTS}
    counts |= {"timeline": result.timeline.tolist(), "fates": result.users["fate"].tolist()}
    counts |= {"keys": sorted(result.summary), "columns": list(result.history)}
    x = {"x": np.stack([result.x.real, result.x.imag]) / np.abs(result.x).max()}
    users = {f"user {column}": values for column, values in result.users.items()}
    table = result.history | users | x | {"final": np.array([result.utility])}
    table["final residual"] = np.array([1e-3 * result.summary["residual"]])
    return {"counts": counts, "values": numbers_in(table, ("user compute_seconds", "user fate"))}


def numbers_in(table, skipped):
    return {
        column: [float(f"{value:.10g}") for value in np.ravel(values)]
        for column, values in table.items()
        if column not in (*skipped, *SOLVER_COLUMNS)
    }


@pytest.fixture(scope="module")
def pinned():
    return json.loads(gzip.decompress(PINNED.read_bytes()))


@pytest.mark.parametrize("name", [*CASES, *STUDIES])
def test_the_result_is_the_pinned_one(pinned, name):
    found, stored = outcome_of(name), pinned[name]
    assert found["counts"] == stored["counts"]
    assert list(found["values"]) == list(stored["values"])
    for column, values in stored["values"].items():
        np.testing.assert_allclose(found["values"][column], values, 1e-6, 1e-6, err_msg=column)


def test_no_pinned_case_was_dropped(pinned):
    assert set(pinned) == {*CASES, *STUDIES}


if __name__ == "__main__":
    known = json.loads(gzip.decompress(PINNED.read_bytes())) if PINNED.exists() else {}
    known |= {name: outcome_of(name) for name in (*CASES, *STUDIES) if name not in known}
    PINNED.write_bytes(gzip.compress(json.dumps(known).encode(), mtime=0))
