"""Simulated time against hand-computed cases. SISO has 4 users, and messages of 6 × 64 bits."""

import cochannel
import numpy as np
import own_parts
import pytest
from helpers import MIMO, SISO, assert_same_run, on_ray, run, scenario
from problems import FAMILIES, FITS, distance_from_optimal

SHORT = {"stop__max_rounds": 6, "stop__tolerance": 0}
ALL_KEYS = {
    "schedule__compute_ms": [1, 2, 3, 4],
    "link__latency_ms": [5, 0, 0, 0],
    "link__bitrate": [384_000, 38_400, 384_000, 384_000],  # prices take 6, 10, 1 and 1 ms
    "link__measurement": {"latency_ms": 0.25, "bitrate": 192_000},  # 2.25 ms
    "link__control": {"latency_ms": 0.5, "bitrate": 64_000},  # 0.5 ms, and a report 1.5
}
TIMED = {
    "schedule__kind": "timed",
    "schedule__compute_ms": [1, 1, 1.5, 10],
    "link__latency_ms": 0.5,
}


@pytest.mark.parametrize(
    ("keys", "start", "length"),
    [
        ({"link__latency_ms": 2}, 0, 2),
        ({"link__bitrate": 1e6, "link__bits": 4}, 0, (6 * 4 + 32) / 1000),
        (ALL_KEYS, 2.25 + 1.5, 4 + 10 + 2.25 + 1.5),
        # In user 1's turn its own price is not needed, and the slowest is then user 0's.
        (ALL_KEYS | {"schedule__kind": "gauss-seidel"}, 1.5, 10 + 36 + 4 * 2.25 + 3 * 0.5 + 1.5),
        ({"schedule__compute_ms": [1, 2, 3, 4], "schedule__kind": own_parts.colours}, 0, 3 + 4),
        ({"schedule__compute_ms": [1, 2, 3, 4], "fault": [{"kind": "quit", "users": [3]}]}, 0, 3),
    ],
)
def test_round_lengths(keys, start, length):
    result = run(SISO, **SHORT, **keys)
    np.testing.assert_allclose(result.history["time_ms"], start + length * np.arange(7))
    assert result.summary["time_ms"] == pytest.approx(start + 6 * length)


def test_time_changes_nothing_else_where_there_is_a_barrier():
    assert_same_run(run(SISO, link__loss=0.2), run(SISO, **ALL_KEYS, link__loss=0.2), 0)


@pytest.mark.parametrize("kind", ["jacobi", "gauss-seidel", "async", "timed"])
@pytest.mark.parametrize("limit", [71, 150, 400])
def test_a_run_ends_within_its_deadline(kind, limit):
    keys = ALL_KEYS | {"schedule__kind": kind, "stop__tolerance": 0}
    result = run(SISO, **keys, stop__max_ms=limit)
    longer = run(SISO, **keys, stop__max_rounds=result.rounds + 12).history["time_ms"]
    assert (result.outcome, result.summary["time_ms"] <= limit) == ("budget", True)
    assert longer[result.rounds + (1 if kind in ("jacobi", "timed") else 12)] > limit


def test_equal_clocks_and_instant_prices_are_jacobi():
    timed = run(SISO, **SHORT, schedule__kind="timed", schedule__compute_ms=0.1)
    np.testing.assert_allclose(timed.history["utility"], run(SISO, **SHORT).history["utility"])
    np.testing.assert_allclose(timed.history["time_ms"], 0.1 * np.arange(7))


def by_events(gains, compute, latency, until):
    """Pricing with each user on its own clock, in NumPy. A user's cycle is its compute time."""
    x, users = np.full((4, 6), 10 / 6), range(4)

    def measure(i):
        floor = 1 + sum(gains[i, j] * x[j] for j in users if j != i)
        return floor, 1 / floor - 1 / (floor + gains[i, i] * x[i])

    sent, step = [[(0, *measure(i))] for i in users], np.ones(4)
    for now in np.arange(1, int(until * 2) + 1) / 2:
        acting = [i for i in users if now % compute[i] == 0]
        for i in acting:
            began = now - compute[i]
            heard = [[p for t, _, p in sent[j] if t + latency <= began][-1:] for j in users]
            cost = sum(gains[j, i] * p for j in users if j != i for p in heard[j])
            depth = sent[i][-1][1] / gains[i, i]
            level = own_parts._level(lambda m: np.maximum(1 / (cost + m) - depth, 0).sum(), 10, 1)  # noqa: B023
            x[i] += step[i] * (np.maximum(1 / (cost + level) - depth, 0) - x[i])
            step[i] *= 1 - 0.01 * step[i]
        for i in acting:
            sent[i].append((now, *measure(i)))
    return x, [len(own) - 1 for own in sent]


def test_timed_is_the_simulation_by_events():
    result = run(SISO, **TIMED, stop__max_rounds=16, stop__tolerance=0)
    x, updates = by_events(
        cochannel.draw(SISO)["gains"], [1, 1, 1.5, 10], 0.5, result.summary["time_ms"]
    )
    np.testing.assert_allclose(result.x, x, atol=1e-9)
    assert result.users["updates"].tolist() == updates
    assert updates[0] >= 10 * updates[3] > 0


def test_a_user_sends_no_faster_than_its_bit_rate():
    keys = {"schedule__compute_ms": 1, "link__bitrate": 384 / 0.0075, "stop__tolerance": 0}
    result = run(SISO, **keys, schedule__kind="timed", stop__max_rounds=40)
    assert result.signaling["price"]["messages"] == 4 * 6  # begun at 0, 7.5, ..., 37.5 ms
    assert result.users["prices_received"].tolist() == [3 * 5] * 4


@pytest.mark.slow
def test_with_one_slow_user_timed_usually_gets_there_sooner():
    keys = {"schedule__compute_ms": [1] * 9 + [20], "link__latency_ms": 0.5, "stop__max_ms": 250}
    ratios = []
    for seed in range(5):
        base = scenario(SISO, channel__users=10, seed=seed, record__every=0, **keys)
        results = run(base), run(base, schedule__kind="timed")
        goal = 0.99 * min(result.utility for result in results)
        jacobi, timed = (r.history["time_ms"][r.history["utility"] >= goal][0] for r in results)
        ratios.append(jacobi / timed)
    assert np.median(ratios) > 1.5


@pytest.mark.parametrize("family", ["mimo", "broadcast", "custom", "rate-control with capacities"])
def test_timed_ends_at_a_solution(family):
    name = next(name for name, fitting in FITS if fitting == family)
    users = run(FAMILIES[family], stop__max_rounds=0).summary["users"]
    keys = TIMED | {"schedule__compute_ms": [3] + [1] * (users - 1), "method__name": name}
    result = run(FAMILIES[family], **keys)
    assert result.outcome == "converged"
    assert distance_from_optimal(family, result, method__name=name) < 5e-3


@pytest.mark.sampled(2, uncovered=["keys"])
@pytest.mark.parametrize("keys", [{}, {"method__name": own_parts.Pricing}])
def test_timed_is_the_same_on_actors_after_a_resume_and_in_a_sweep(keys, ray_running, tmp_path):
    keys = keys | ALL_KEYS | {"schedule__kind": "timed", "link__loss": 0.2, "stop__max_rounds": 14}
    whole, again = run(SISO, **keys), {"method.name": keys["method__name"]} if len(keys) > 8 else {}
    on_ray(SISO, tmp_path, **keys | {"stop__max_rounds": 5})
    assert_same_run(whole, cochannel.resume(tmp_path, changes={"stop.max_rounds": 14} | again))
    rows = cochannel.sweep(scenario(SISO, **keys) | {"sweep": {"trials": 2}}).trials
    assert (rows["time_ms"][0], rows["utility"][0]) == (whole.summary["time_ms"], whole.utility)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stop__max_ms": 5}, "stop.max_ms: no duration is set"),
        ({"link__bitrate": 0}, "link.bitrate: at 0 bit/s"),
        ({"link__control": {"latency_ms": [1, 2]}}, "link.control.latency_ms: has shape"),
        ({"schedule__compute_ms": -1}, "schedule.compute_ms: -1 is negative"),
        ({"schedule__kind": "timed", "schedule__compute_ms": [0, 1, 1]}, "takes no time"),
    ],
)
def test_a_time_that_cannot_be_is_refused(keys, message):
    with pytest.raises((cochannel.InputError, cochannel.RunError), match=message):
        run(MIMO, **keys)
