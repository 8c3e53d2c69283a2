"""Short runs do without the compiled kernels, and long ones turn to them unnoticed."""

import subprocess
import sys

import numpy as np
import pytest
from cochannel.agents.problems.siso.limits import PowerLimits
from cochannel.agents.problems.siso.response import Subproblem, water_fill
from cochannel.agents.problems.utilities import UTILITIES
from cochannel.core import kernel_loading
from cochannel.core.streams import Trials
from helpers import MIMO, run

MANY = {"channel__users": 40, "stop__max_rounds": 12, "stop__tolerance": 0}


def test_a_short_run_of_many_users_does_not_import_numba():
    program = (
        "import sys, cochannel;"
        "cochannel.run('mimo', changes={'channel.users': 50, 'engine.kind': 'local'});"
        "print('numba' in sys.modules)"
    )
    command = [sys.executable, "-P", "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, check=True)
    assert done.stdout.strip() == "False"


def test_a_run_that_turns_to_the_kernels_half_way_gives_the_same_result(monkeypatch):
    compiled = run(MIMO, **MANY)
    monkeypatch.setattr(kernel_loading, "_forgone_seconds", 0.0)
    plain = run(MIMO, **MANY)
    of_one_run = kernel_loading._forgone_seconds
    assert 0 < of_one_run < kernel_loading.LOADING_SECONDS

    monkeypatch.setattr(kernel_loading, "LOADING_SECONDS", 1.5 * of_one_run)
    mixed = run(MIMO, **MANY)
    assert kernel_loading._forgone_seconds > kernel_loading.LOADING_SECONDS
    for other in (plain, mixed):
        np.testing.assert_allclose(other.history["utility"], compiled.history["utility"], 1e-9)
        np.testing.assert_allclose(other.x, compiled.x, 0, 1e-8)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("count", [5, 90])
def test_many_trials_draw_what_numpy_would(count, compiled, monkeypatch):
    monkeypatch.setattr(kernel_loading, "_forgone_seconds", 1.0 if compiled else 0.0)
    stack = Trials(seed=7, numbers=np.arange(3, 73))
    expected = [stack.streams(place)("loss", 4).random(count) for place in range(stack.count)]
    np.testing.assert_array_equal(stack.uniform(count, "loss", 4), expected)

    drawn = [rng.standard_normal(3) for rng in stack.by_user(np.array([2, 5]), "noise", 1)]
    streams = map(stack.streams, range(stack.count))
    expected = [own("noise", 1, user).standard_normal(3) for own in streams for user in (2, 5)]
    np.testing.assert_array_equal(drawn, expected)


@pytest.mark.parametrize("watts", [1e-9, 1.0])
def test_compiled_water_filling_meets_the_kkt_conditions(watts):
    rng = np.random.default_rng(0)
    users, carriers = 300, 7
    gain = 10 ** rng.uniform(-2, 4, (users, carriers)) / watts * (rng.random((users, 7)) > 0.1)
    cost = 10 ** rng.uniform(-3, 2, (users, carriers)) / watts * (rng.random((users, 1)) > 0.2)
    weights, budget = rng.uniform(0.5, 2, users), np.full(users, watts)
    zeros = np.zeros(users)
    task = Subproblem(gain, cost, weights, UTILITIES["sum-rate"], weights, zeros, 0 * gain)
    limits = PowerLimits(budget, np.full(gain.shape, watts), False, None)
    power, multiplier, _ = water_fill(task, limits, zeros, zeros)

    slope = (weights[:, None] * gain / (1 + gain * power) - cost - multiplier[:, None]) * watts
    assert slope.max() < 1e-6
    assert np.abs(slope[power > 0]).max() < 1e-6
    assert (power.sum(1) <= watts * (1 + 1e-12)).all()
    assert (multiplier * (budget - power.sum(1))).max() < 1e-9
