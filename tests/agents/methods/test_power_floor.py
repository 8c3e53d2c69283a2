"""Methods that multiply their powers do not stick at zero when the network changes."""

import cochannel
import numpy as np
import pytest
from helpers import BROADCAST, MIMO, SISO, assert_same_run, on_ray, plan_of, run

QUIET = {"record__tracking": 0, "record__every": 0, "record__draws": 1}
MOVING = QUIET | {"channel__speed": 5, "channel__aging": "clarke"}
FIR = {
    "seed": 1,
    "problem": {"power": 100},
    "channel": {"model": "fir", "users": 10, "carriers": 16, "distance": 2, "normalize": True},
}
D2D = {
    "seed": 1,
    "problem": {"power_dbm": 40, "noise_dbm": -102.01, "gap_db": 6},
    "channel": {"model": "d2d", "users": 20, "side": 300, "rayleigh": True},
}
DOWNLINK = BROADCAST | {"problem": BROADCAST["problem"] | {"utility": "sum-rate"}}
UPLINK = MIMO | {"problem": {"kind": "uplink", "power": 4.0}}
UNEQUAL = MIMO | {"channel": MIMO["channel"] | {"tx_antennas": [1, 3, 2]}}
WMMSE = {"method__name": "wmmse"}
ON_BOTH = [WMMSE, WMMSE | {"method__accelerate": True}, {"method__name": "stochastic-wmmse"}]
ON_CARRIERS = [*ON_BOTH, {"method__name": "scale"}, {"method__name": "scale-one-step"}]
ON_ANTENNAS = [*ON_BOTH, {"method__name": "jacobi-wmmse"}]
CASES = [(SISO, keys) for keys in ON_CARRIERS]
CASES += [(base, keys) for base in (MIMO, DOWNLINK, UPLINK, UNEQUAL) for keys in ON_ANTENNAS]


def floor(share):
    return {"method__options": {"power_floor": share}}


def mean_rate(base, rounds, **keys):
    return run(base, stop__max_rounds=rounds, **keys).history["utility"][1:].mean()


def numpy_wmmse(gains, budget, share):
    """The sum rate of each round after the first, for gains [round, rx, tx, carrier]."""
    users, carriers = gains.shape[2:]
    power, rates = np.full((users, carriers), budget / carriers), []
    for now in gains:
        direct = np.einsum("iik->ik", now)
        cross = now * (1 - np.eye(users))[:, :, None]
        heard = 1 + np.einsum("ijk,jk->ik", cross, power)
        rates.append(np.log1p(direct * power / heard).sum())
        cost = np.einsum("jik,jk->ik", cross, 1 / heard - 1 / (heard + direct * power))
        power = np.maximum(power, np.minimum(share * budget / carriers, 0.3 * heard / direct))
        penalty = cost + direct * (1 / heard - 1 / (heard + direct * power))
        reward = (direct / heard) ** 2 * power
        low, high = np.zeros((users, 1)), np.full((users, 1), 100.0)
        for _ in range(60):
            middle = (low + high) / 2
            over = (reward / (penalty + middle) ** 2).sum(1, keepdims=True) > budget
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        power = reward / (penalty + high) ** 2
    return np.array(rates[1:])


@pytest.mark.parametrize(("keys", "share"), [({}, 0.1), (floor(0.5), 0.5), (floor(0), 0)])
def test_wmmse_follows_a_separate_implementation(keys, share):
    varying = plan_of(FIR, **MOVING).problem.whole.varying
    gains = np.array([varying.at(t).values.swapaxes(0, 1) for t in range(41)])
    result = run(FIR, stop__max_rounds=40, **WMMSE, **MOVING, **keys)
    np.testing.assert_allclose(result.history["utility"][1:], numpy_wmmse(gains, 100, share), 1e-6)


def test_wmmse_stays_far_above_full_power_for_a_thousand_rounds():
    keys = WMMSE | QUIET | {"channel__speed": 5}
    assert mean_rate(FIR, 1000, **keys) == pytest.approx(113, abs=1)
    assert mean_rate(FIR, 1000, **keys, **floor(0)) == pytest.approx(78.5, abs=1)


@pytest.mark.parametrize("name", ["wmmse", "scale", "scale-one-step"])
@pytest.mark.parametrize("change", [MOVING, {"channel__fading": 1, "channel__correlation": 0.98}])
def test_the_default_gains_much_where_fading_decides(name, change):
    keys = QUIET | change | {"method__name": name}
    assert mean_rate(FIR, 150, **keys) > 1.05 * mean_rate(FIR, 150, **keys, **floor(0))


@pytest.mark.parametrize("name", ["wmmse", "scale-one-step"])
def test_the_default_does_no_harm_in_watts(name):
    keys = MOVING | {"method__name": name}
    assert mean_rate(D2D, 200, **keys) > 0.99 * mean_rate(D2D, 200, **keys, **floor(0))


def test_a_link_that_needs_little_power_is_not_held_at_the_floor():
    keys = {"problem__utility": "energy-efficiency", "problem__circuit_power": 0.01}
    keys |= WMMSE | MOVING | {"channel__users": 5}
    assert mean_rate(D2D, 200, **keys) > 0.95 * mean_rate(D2D, 200, **keys, **floor(0))


@pytest.mark.parametrize(("base", "keys"), CASES)
def test_a_user_leaves_zero_power_within_its_limits(base, keys):
    if base is SISO:
        keys = keys | {"problem__mask": [0, 0.01, 1, 3, 9, 9]}
    keys = keys | MOVING | {"stop__max_rounds": 6, "record__every": 1}
    silent = {"method__start": 0 * run(base, **keys).x}
    assert run(base, **keys, **silent, **floor(0)).history["utility"].max() == 0
    for given in ({}, floor(1)):
        result = run(base, **keys, **silent, **given)
        assert result.history["utility"][-1] > 0
        assert result.history["violation"].max() < 1e-9


@pytest.mark.parametrize("name", ["wmmse", "jacobi-wmmse"])
def test_a_dropped_stream_comes_back_on_a_recorded_series(name):
    first, second = np.diag([3.0, 0.0]), np.diag([3.0, 3.0])
    series = np.array([first] * 400 + [second] * 41, complex)[:, None, None]
    axes = ["time", "rx", "tx", "rx_antenna", "tx_antenna"]
    base = {"problem": {"kind": "mimo"}, "channel": {"file": series, "axes": axes, "series": True}}
    keys = QUIET | {"method__name": name, "stop__max_rounds": 440, "stop__tolerance": 0}
    both_streams, one_stream = 2 * np.log1p(9 / 2), np.log1p(9)
    assert run(base, **keys).history["utility"][-1] == pytest.approx(both_streams, 0.01)
    assert run(base, **keys, **floor(0)).history["utility"][-1] == pytest.approx(one_stream, 0.01)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("siso", "wmmse"), ("siso", "scale-one-step"), ("mimo", "wmmse"), ("mimo", "jacobi-wmmse")],
)
def test_a_silenced_user_comes_back_when_its_victim_leaves(kind, name):
    gains = np.array([[100.0, 90], [90, 5]])
    channel = {"gains": gains} if kind == "siso" else {"H": np.sqrt(gains)[..., None, None] + 0j}
    fault = [{"kind": "leave", "users": [0], "round": 400}]
    base = {"problem": {"kind": kind}, "channel": channel, "fault": fault}
    result = run(base, method__name=name, stop__max_rounds=500, **QUIET)
    assert result.history["utility"][399] == pytest.approx(np.log(101), 1e-4)
    assert result.utility == pytest.approx(np.log(6), 1e-4)
    assert (result.outcome, result.summary["warnings"]) == ("converged", [])


@pytest.mark.parametrize(("base", "keys"), CASES[:9])
def test_a_fixed_network_has_no_floor(base, keys):
    keys = keys | {"stop__max_rounds": 30}
    assert_same_run(run(base, **keys), run(base, **keys, **floor(0)), rtol=0)


def test_ray_agrees(ray_running):
    keys = WMMSE | MOVING | {"method__accelerate": True, "stop__max_rounds": 10}
    assert_same_run(run(MIMO, **keys), on_ray(MIMO, **keys), rtol=1e-6)


@pytest.mark.parametrize("share", [-0.1, 2, "high"])
def test_a_floor_that_is_no_share_is_refused(share):
    with pytest.raises(cochannel.InputError, match=r"method\.options\.power_floor"):
        plan_of(SISO, **WMMSE, **floor(share))
