"""Clarke's model of aging, and the warnings about `channel.aging`."""

import pickle

import cochannel
import numpy as np
import pytest
from helpers import BROADCAST, MAC, MIMO, SISO, WATTS, assert_same_run, on_ray, plan_of, run
from scipy.special import j0
from scipy.stats import kstest

CLARKE = {"channel__aging": "clarke"}
RADIANS_PER_ROUND = 2 * np.pi * 2.4e9 / 299_792_458 * 1e-3  # at 1 m/s
D2D = {"channel": {"model": "d2d", "users": 6}}
NETWORKS = {
    "fir": SISO,
    "mimo": MIMO,
    "mac": MAC,
    "geometric": WATTS,
    "d2d": {"channel": D2D["channel"] | {"rayleigh": True}},
    "downlink": BROADCAST | {"method": {"name": "pricing"}},
    "uplink": {"problem": {"kind": "uplink"}, "channel": {"model": "cellular", "users": 3}},
    "ofdm": {"problem": {"kind": "mimo"}, "channel": SISO["channel"] | {"antennas": 2}},
    "unequal antennas": MIMO | {"channel": MIMO["channel"] | {"rx_antennas": [1, 2, 2]}},
    "sparse": {"channel": {"gains": [[2, 1, 0], [0, 3, 1], [1, 0, 4]], "sparse": True}},
    "unequal cells": {
        "problem": {"kind": "broadcast", "utility": "sum-rate"},
        "channel": {"H": np.arange(1.0, 25).reshape(3, 2, 2, 2) + 1j, "cell": [1, 0, 1]},
    },
}


def channels(base, rounds, **keys):
    """The channels of these rounds, [round, tx, rx, *channel]."""
    varying = plan_of(base, **keys).problem.whole.varying
    return np.array([varying.at(round_).values for round_ in rounds])


def unit_channels(rounds, speed, antennas=48):
    keys = {"channel__antennas": antennas, "channel__distance": 1, "channel__speed": speed}
    return channels(MIMO, rounds, **CLARKE, **keys)


@pytest.mark.parametrize("first", [0, 7, 1000])
@pytest.mark.parametrize("speed", [1, 12])
def test_the_correlation_is_the_bessel_function_at_every_lag(speed, first):
    lags = np.array([0, 1, 2, 3, 5, 8, 13, 20, 31, 48, 76, 110, 140, 300, 5000])
    h = unit_channels((first + lags).tolist(), speed)
    found = (h * h[0].conj()).mean((1, 2, 3, 4))
    np.testing.assert_allclose(found, j0(RADIANS_PER_ROUND * speed * lags), atol=0.03)


def test_each_link_ages_with_its_faster_end_and_keeps_its_mean_power_over_time():
    speeds = np.array([0, 10, 30])
    h = channels(MIMO, range(3000), channel__speed=speeds, **CLARKE)
    np.testing.assert_allclose(h[-1, 0, 0], h[0, 0, 0], rtol=1e-12)
    power = (np.abs(h) ** 2).mean((0, 3, 4))
    np.testing.assert_allclose(power.flat[1:], np.where(np.eye(3), 1, 1.8**-3).flat[1:], rtol=0.04)
    for lag in (1, 4, 9):
        found = (h[lag:] * h[:-lag].conj()).real.mean((0, 3, 4)) / power
        expected = j0(RADIANS_PER_ROUND * np.maximum.outer(speeds, speeds) * lag)
        np.testing.assert_allclose(found, expected, atol=0.04)


def test_every_round_is_rayleigh():
    for h in unit_channels([3, 10, 15, 4000], speed=5, antennas=64):
        assert kstest(np.abs(h.ravel()) ** 2, "expon").statistic < 0.012
        assert abs((h**2).mean()) < 0.03  # The phases are uniform.
        assert abs((h[..., 1:] * h[..., :-1].conj()).mean()) < 0.02  # Antennas are independent.


def test_a_filters_power_gains_have_the_squared_correlation():
    keys = {"channel__users": 30, "channel__distance": 1, "channel__carriers": 11}
    lags = np.array([0, 10, 20, 31, 48, 76])
    gains = channels(SISO, lags.tolist(), channel__speed=1, **CLARKE, **keys)
    found = np.corrcoef(gains.reshape(len(lags), -1))[0]
    np.testing.assert_allclose(found, j0(RADIANS_PER_ROUND * lags) ** 2, atol=0.04)


@pytest.mark.parametrize("base", NETWORKS.values(), ids=NETWORKS)
def test_a_round_depends_on_neither_packing_nor_the_rounds_asked_before(base):
    problem = plan_of(base, channel__speed=20, **CLARKE).problem
    rounds = [problem.whole.at(round_).channel.direct for round_ in range(140)]
    np.testing.assert_array_equal(rounds[0], plan_of(base).problem.whole.channel.direct)
    recursion = plan_of(base, channel__speed=20).problem.whole.at(2).channel.direct
    assert not np.allclose(rounds[2], recursion, atol=0)
    part = pickle.loads(pickle.dumps(problem.local(slice(1, 2))))
    for round_ in (139, 2, 64, 63, 70):
        np.testing.assert_array_equal(problem.whole.at(round_).channel.direct, rounds[round_])
        np.testing.assert_allclose(part.at(round_).channel.direct, rounds[round_][1:2], 1e-10)
    assert np.isfinite(problem.whole.at(10**12).channel.direct).all()


def test_a_resumed_run_agrees(tmp_path):
    keys = CLARKE | {"channel__speed": 5, "record__tracking": 0}
    run(SISO, tmp_path, stop__max_rounds=70, **keys)
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 80})
    np.testing.assert_allclose(resumed.x, run(SISO, stop__max_rounds=80, **keys).x, atol=1e-12)


def test_a_run_on_ray_agrees(ray_running):
    keys = CLARKE | {"channel__speed": 5, "stop__max_rounds": 8, "record__tracking": 0}
    assert_same_run(run(SISO, **keys), on_ray(SISO, **keys))


def test_the_default_is_the_recursion():
    unset = channels(MIMO, range(5), channel__speed=9)
    named = channels(MIMO, range(5), channel__speed=9, channel__aging="gauss-markov")
    np.testing.assert_array_equal(unset, named)


@pytest.mark.parametrize(
    ("base", "keys", "expected"),
    [
        (SISO, {"channel__speed": 1}, "after 40 rounds is 0.98, where Clarke's model has 0.22"),
        (SISO, {"channel__speed": [0, 0, 0, 1]}, "is unset"),
        (SISO, {"channel__speed": 0.1}, None),
        (SISO, {"channel__speed": 0}, None),
        (SISO, {"channel__speed": 1, "channel__aging": "gauss-markov"}, None),
        (SISO, {"channel__speed": 1} | CLARKE, None),
        (D2D, {"channel__speed": 1}, None),
        (D2D, {"channel__speed": 1} | CLARKE, "channel.rayleigh = true"),
        (SISO, {"channel__speed": 0} | CLARKE, None),
        (SISO, CLARKE, "Set channel.speed"),
        (SISO, {"channel__fading": 0.1, "channel__aging": "gauss-markov"}, "Set channel.speed"),
    ],
)
def test_a_run_warns_if_the_key_matters_and_is_unset_or_is_set_in_vain(base, keys, expected):
    result = run(base, stop__max_rounds=40, record__tracking=0, record__draws=1, **keys)
    warnings = [text for text in result.summary["warnings"] if "channel.aging" in text]
    assert len(warnings) == (expected is not None)
    assert all(expected in text for text in warnings)
