"""Inner approximation at every SNR and in any units, and its verdicts, against SLSQP."""

import numpy as np
import pytest
from climbers import least_rate_gain, sum_rate_gain
from cochannel.coordinator.stopping.stationarity import is_far
from helpers import plan_of, run, scenario
from problems import FAMILIES

WATTS = {"power": 10**1.6, "noise": 1e-13}  # 46 dBm and −100 dBm
WMMSE, ADMM = {"method__name": "maxmin-wmmse"}, {"method__approximation": 1}


def cells(problem, seed=0, **channel):
    return {
        "seed": seed,
        "problem": {"kind": "broadcast", "noise": 1.0} | problem,
        "channel": {"model": "cellular"} | channel,
        "record": {"every": 0},
    }


CELLS = {
    "-30 dB": cells({"power": 1e-3}, normalize=True, antennas=[1, 4]),
    "-40 dB": cells({"power": 1e-4}, 3, normalize=True, users=3, terminals=2, antennas=2),
    "seven cells": cells(WATTS, users=7, antennas=[1, 2]),
    "seven other cells": cells(WATTS, 1, users=7, antennas=[1, 2]),
    "nulling": cells(WATTS | {"noise": 1e-16}, users=2, terminals=2, antennas=[1, 4]),
    "two streams": cells(WATTS, 1, users=3, terminals=2, antennas=2),
}
FLOORS = {
    "problem": {"power": 0.1, "noise": 1e-13, "min_rate": 2.0},
    "channel": {"model": "geometric", "users": 6, "carriers": 4},
    "method": {"repair": True},
}


def left_to_gain(base, result):
    problem, channels = base["problem"], plan_of(base).problem.network.values
    levels = problem["power"], problem["noise"]
    if "min_rate" in problem:
        return sum_rate_gain(channels, result.x, *levels, problem["min_rate"])
    return least_rate_gain(channels, result.solution["cell"], result.x, *levels)


def verdict(base, result):
    """Whether the observer calls the point far from stationary, and the gain that it finds."""
    plan = plan_of(base)
    problem, alive = plan.problem, np.ones(plan.problem.users, bool)
    reading = problem.sensed(problem.whole, result.x.reshape(problem.whole.start(0).shape))
    gain = problem.scoring.judge().attainable_gain(problem.whole, reading, alive).item()
    measures = {"attainable_gain": gain, "residual": result.summary["residual"]}
    return bool(is_far(plan, measures)), gain


@pytest.mark.sampled(2, uncovered=["name", "keys"])
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("-30 dB", {}),
        ("-40 dB", {}),
        ("-40 dB", WMMSE),
        ("-40 dB", ADMM),
        ("seven cells", {"stop__tolerance": 1e-4}),
        ("seven other cells", {"stop__tolerance": 1e-4}),
        ("nulling", {}),
    ],
)
def test_the_least_rate_ends_at_a_local_optimum(name, keys):
    result = run(CELLS[name], stop__max_rounds=1500, **keys)
    assert result.outcome == "converged"
    assert left_to_gain(CELLS[name], result) < 2e-3
    assert not verdict(CELLS[name], result)[0]


@pytest.mark.sampled(2)
@pytest.mark.parametrize("keys", [{}, WMMSE, ADMM])
def test_the_units_of_power_and_the_profile_do_not_matter(keys):
    base, keys = CELLS["-40 dB"], keys | {"stop__max_rounds": 150}
    plain = run(base, **keys)
    for factor in (1e-9, 1e9):
        levels = {"problem__power": 1e-4 * factor, "problem__noise": factor}
        scaled = run(base, problem__weights=factor, **levels, **keys)
        np.testing.assert_allclose(scaled.rates, plain.rates, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_unit_of_the_weights_does_not_move_an_iterate_under_minimum_rates(factor):
    base = scenario(FAMILIES["siso with minimum rates"], stop__max_rounds=60)
    scaled = run(base, problem__weights=factor * np.array(base["problem"]["weights"]))
    np.testing.assert_allclose(scaled.rates, run(base).rates, 1e-6)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("keys", [{}, WMMSE, ADMM])
def test_renumbering_only_renumbers(keys):
    base = CELLS["-40 dB"]
    h, cell = plan_of(base).problem.network.values, np.repeat(np.arange(3), 2)
    terminals, stations = np.array([3, 0, 5, 1, 4, 2]), np.array([2, 0, 1])
    renumbered = {"H": h[terminals][:, stations], "cell": stations.argsort()[cell[terminals]]}
    one, other = (
        run(base | {"channel": channel}, stop__max_rounds=150, **keys)
        for channel in ({"H": h, "cell": cell}, renumbered)
    )
    np.testing.assert_allclose(other.rates, one.rates[terminals], 1e-3)


@pytest.mark.parametrize(
    ("base", "rounds"),
    [(CELLS["-40 dB"], 0), (CELLS["seven cells"], 0), (CELLS["two streams"], 400), (FLOORS, 30)],
)
def test_a_point_that_slsqp_improves_is_far(base, rounds):
    result = run(base, stop__max_rounds=rounds)
    assert left_to_gain(base, result) > 0.02
    far, gain = verdict(base, result)
    assert far
    assert gain > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_solution_under_minimum_rates_in_watts_is_not_far(seed):
    base = FLOORS | {"seed": seed}
    result = run(base)
    assert left_to_gain(base, result) < 1e-4
    assert (result.outcome, verdict(base, result)[0]) == ("converged", False)


LIMITS = {
    "per-antenna": {"kind": "per-antenna", "limit": 3e-5},
    "null": {"kind": "null", "matrix": ["1", "0.5+0.5i"]},
    "peak": {"kind": "peak", "matrix": [[1, 0], [0, 1]], "limit": 2e-5},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_the_verdict_respects_extra_limits(name):
    """The conic solver's answer is the reference: the probe must neither pass it nor miss it."""
    base = scenario(CELLS["-40 dB"], problem__constraint=[LIMITS[name]])
    best, start = run(base, method__central=True, **ADMM), run(base, stop__max_rounds=0)
    ours = run(base)
    assert ours.utility == pytest.approx(best.utility, rel=2e-3)
    assert verdict(base, ours) == (False, pytest.approx(0, abs=1e-3))
    assert 0.05 < verdict(base, start)[1] < 1.002 * best.utility / start.utility - 1


@pytest.mark.slow
def test_the_verdict_respects_a_mask():
    base = scenario(FAMILIES["siso with minimum rates"], problem__mask=2.5)
    best, start = run(base), run(base, stop__max_rounds=0)
    assert best.x.max() == pytest.approx(2.5)
    assert verdict(base, best) == (False, pytest.approx(0, abs=1e-4))
    assert verdict(base, start)[0]


@pytest.mark.slow
def test_a_solution_with_many_terminals_has_a_small_residual():
    base = cells(WATTS, users=19, antennas=[1, 2])
    result = run(base)
    assert result.outcome == "converged"
    assert result.summary["residual"] < 0.002
