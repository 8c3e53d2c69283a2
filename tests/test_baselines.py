"""The benchmark's rivals solve the same problems as the product, and stop when they are told to."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import CASES, ROOT, gaussian

baselines = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "benchmark" / "baselines.py")))


@pytest.mark.parametrize(
    ("kind", "key", "power", "start", "rounds", "rate"),
    [
        ("siso", "gains", 100.0, 246.8966918, 173, 357.26601),
        ("mimo", "H", 2.0, 16.9254928, 118, 24.18198),
    ],
)
def test_wmmse_reaches_the_known_rates(kind, key, power, start, rounds, rate):
    solve, channel = getattr(baselines, kind), np.load(CASES / f"{kind}-10.npz")[key]
    rates = solve(channel, power)
    assert len(rates) - 1 == pytest.approx(rounds, abs=1)
    assert rates[[0, -1]] == pytest.approx([start, rate], abs=1e-5)
    assert solve(channel, power, limit=3) == pytest.approx(rates[:4])


def test_pricing_without_loss_reaches_the_known_rate():
    gains, rng = np.load(CASES / "siso-10.npz")["gains"], np.random.default_rng(0)
    rate = baselines.lossy_trials(gains[None], 100.0, 0, 57, rng)
    assert rate == pytest.approx(357.377624, abs=1e-5)


def test_trials_at_once_equal_trials_one_by_one():
    gains = np.random.default_rng(0).standard_exponential((3, 5, 5))
    alone = [baselines.siso(one[..., None], 1.0, tolerance=0, limit=8)[-1] for one in gains]
    assert baselines.single_carrier_trials(gains, 1.0, 8) == pytest.approx(np.mean(alone))


def test_one_terminal_gets_its_capacity():
    h = gaussian(np.random.default_rng(0), 1, 1, 4)
    capacity = np.log1p(3 * np.linalg.norm(h) ** 2)
    assert baselines.downlink(h, 3.0, 5) == pytest.approx(capacity)
