"""Users who move, and channels that are estimated."""

import pickle

import cochannel
import numpy as np
import pytest
from cochannel import InputError
from cochannel.channels.radio.path_loss import TwoSlope
from helpers import BROADCAST, MAC, MIMO, SISO, WATTS, plan_of, run
from scipy.special import j0

D2D = {"channel": {"model": "d2d", "users": 6}}
CELLS = {"channel": {"model": "cellular", "users": 3}}
SPARSE = {"channel": {"gains": [[2, 1, 0], [0, 3, 1], [1, 0, 4]], "sparse": True}}
STATIONS = BROADCAST | {"method": {"name": "pricing"}}
UNEVEN = {
    "problem": {"kind": "broadcast", "utility": "sum-rate"},
    "channel": {"H": np.arange(1.0, 25).reshape(3, 2, 2, 2) + 1j, "cell": [1, 0, 1]},
}
ALL = [SISO, MIMO, STATIONS, WATTS, D2D, CELLS, SPARSE, UNEVEN]


def problem_of(base, **keys):
    return plan_of(base, **keys).problem


def history(problem, rounds):
    """[round, tx, rx, *channel]"""
    return np.array([problem.whole.varying.at(t).values for t in range(rounds)])


def test_each_link_ages_by_the_bessel_function_of_its_faster_end():
    speeds = np.array([0, 10, 30])
    keys = {"channel__frequency": 3e9, "channel__interval_ms": 1.5, "channel__antennas": 8}
    h = history(problem_of(MIMO, channel__speed=speeds, **keys), 400)
    power = (np.abs(h) ** 2).mean((0, 3, 4))
    rho = j0(2 * np.pi * np.maximum.outer(speeds, speeds) * 3e9 / 2.998e8 * 1.5e-3)
    assert rho.min() < -0.19
    for lag in (1, 2):
        found = (h[lag:] * h[:-lag].conj()).real.mean((0, 3, 4)) / power
        np.testing.assert_allclose(found, rho**lag, atol=0.02)
    np.testing.assert_allclose(power.flat[1:], np.where(np.eye(3), 1, 1.8**-3).flat[1:], rtol=0.06)


def test_a_filters_carriers_stay_correlated():
    keys = {"channel__carriers": 16, "channel__order": 2, "channel__normalize": False}
    gains = history(problem_of(SISO, channel__speed=40, **keys), 300)
    assert np.abs(np.fft.rfft(gains)[..., 3:]).max() < 1e-12  # three taps give lags up to 2
    assert np.einsum("tiik->tik", gains).mean() == pytest.approx(1 / 3, rel=0.06)


def test_pairs_move_together_at_their_speed_and_path_loss_follows():
    speeds = np.arange(6) * 4.0
    problem = problem_of(D2D, channel__speed=speeds, channel__interval_ms=50)
    motion = problem.data.variation.motion
    tx, rx = (
        np.array([one.at(t) for t in range(3000)])
        for one in (motion.transmitters, motion.receivers)
    )
    steps = np.linalg.norm(np.diff(tx, axis=0), axis=-1)
    np.testing.assert_allclose(np.median(steps, 0), speeds * 0.05, atol=1e-9)
    assert (steps <= speeds * 0.05 + 1e-9).all()
    np.testing.assert_allclose(np.linalg.norm(tx[10] - tx[0], axis=1), speeds * 0.5, atol=1e-9)
    np.testing.assert_allclose(rx - tx, np.broadcast_to(rx[0] - tx[0], tx.shape), atol=1e-9)
    assert -1e-9 < min(tx.min(), rx.min()) < 1
    assert 499 < max(tx.max(), rx.max()) < 500 + 1e-9
    metres = np.linalg.norm(tx[-1][:, None] - rx[-1], axis=-1)
    gains_db = 10 * np.log10(problem.whole.varying.at(2999).values[..., 0])
    np.testing.assert_allclose(gains_db, 2.5 * np.eye(6) - TwoSlope(2.4e9, 1.5)(metres))


def test_given_positions_keep_their_heights():
    places = np.array([[0, 0, 20, 10, 5, 1], [80, 90, 20, 60, 70, 1.0]])
    keys = {"channel__rayleigh": False, "channel__shadowing_db": 0, "channel__positions": places}
    problem = problem_of(WATTS, channel__speed=1000, **keys)
    motion = problem.data.variation.motion
    flat = motion.transmitters.at(25)[:, None] - motion.receivers.at(25)
    metres = np.hypot(np.linalg.norm(flat, axis=-1), 19)
    np.testing.assert_allclose(problem.whole.varying.at(25).values[..., 0], 1e-4 * metres**-3.5)


def test_terminals_stay_in_their_cells_and_stations_stand_still():
    keys = {"channel__interval_ms": 100, "channel__shadowing_db": 0, "channel__antennas": 16}
    problem = problem_of(STATIONS, channel__speed=30, channel__normalize=False, **keys)
    motion, stations = problem.data.variation.motion, problem.network.transmitters
    np.testing.assert_array_equal(motion.transmitters.at(77), stations)
    rx = np.array([motion.receivers.at(t) for t in range(500)])
    np.testing.assert_allclose(np.median(np.linalg.norm(np.diff(rx, axis=0), axis=-1), 0), 3)
    metres = np.linalg.norm(rx[:, None] - stations[:, None], axis=-1)
    assert (metres.argmin(1) == [0, 0, 1, 1, 2, 2]).all()
    assert metres.min(1).max() < 500 / 3**0.5
    power_db = 10 * np.log10((np.abs(problem.whole.varying.at(60).values) ** 2).mean((2, 3)))
    expected = -128.1 - 37.6 * np.log10(np.maximum(metres[60], 35) / 1000)
    np.testing.assert_allclose(power_db, expected, atol=1)


@pytest.mark.parametrize("base", [*ALL, MAC])
def test_a_round_depends_on_neither_packing_nor_the_rounds_asked_before(base):
    error = 0.0 if base is MAC else 0.1
    problem = problem_of(base, channel__speed=20, channel__estimate_error=error)
    assert problem.dynamics.moves
    whole, part = problem.whole, pickle.loads(pickle.dumps(problem.local(slice(1, 2))))
    np.testing.assert_array_equal(whole.at(0).channel.direct, problem_of(base).whole.channel.direct)
    rounds = [whole.at(t) for t in range(8)]
    for t in (7, 2, 3):
        for ours, theirs in [
            (part.at(t), rounds[t]),
            (part.at(t).estimated(), rounds[t].estimated()),
            (rounds[t].take(np.array([1])).estimated(), rounds[t].estimated()),
        ]:
            x = theirs.usual_start(0)[1:2]
            np.testing.assert_array_equal(ours.channel.direct[0], theirs.channel.direct[1])
            np.testing.assert_array_equal(ours.emit(x), theirs.take(slice(1, 2)).emit(x))
    assert not np.array_equal(rounds[0].varying.at(1).values, rounds[0].varying.at(0).values)
    assert whole.independent(0).channel.direct.shape == whole.channel.direct.shape


@pytest.mark.parametrize("base", ALL)
def test_at_speed_zero_nothing_changes(base):
    values = history(problem_of(base, channel__speed=0), 3)
    np.testing.assert_allclose(values[2], values[0], rtol=1e-12)


def test_a_resumed_run_meets_the_same_channels(tmp_path):
    keys = {"channel__speed": [0, 1, 2, 3, 4, 30], "channel__rayleigh": True}
    keys |= {"problem__noise_dbm": -102, "problem__gap_db": 6, "method__name": "pricing"}
    whole = run(D2D, stop__max_rounds=8, **keys)
    run(D2D, tmp_path / "run", stop__max_rounds=4, **keys)
    resumed = cochannel.resume(tmp_path / "run", changes={"stop.max_rounds": 8})
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_the_error_is_a_share_of_each_links_mean_power():
    problem = problem_of(MIMO, channel__antennas=30, channel__estimate_error=0.2)
    true, believed = problem.whole, problem.whole.estimated()
    assert problem.dynamics.estimates_err
    direct = np.abs(believed.channel.direct - true.channel.direct) ** 2
    cross = (np.abs(believed.channel.cross - true.channel.cross) ** 2).mean((1, 3))
    assert direct.mean() == pytest.approx(0.2, rel=0.06)
    np.testing.assert_allclose(cross, 0.2 * 1.8**-3 * (1 - np.eye(3)), rtol=0.12)
    assert true.at(5).estimated().channel is believed.channel
    at_receivers = true.estimated(direct=False).channel
    np.testing.assert_array_equal(at_receivers.cross, believed.channel.cross)
    np.testing.assert_array_equal(at_receivers.direct, true.channel.direct)


def test_in_watts_the_error_follows_the_path_loss_and_is_new_each_round():
    keys = {"channel__carriers": 2000, "channel__speed": 1e4, "problem__gap_db": 6}
    whole = problem_of(D2D, channel__estimate_error=0.5, **keys).whole
    true = whole.at(9)
    believed = true.estimated().channel
    ratios = believed.cross[:, 0, 1:] / true.channel.cross[:, 0, 1:]
    np.testing.assert_allclose(ratios.mean(0), 1.5, rtol=0.06)  # E|1 + e|², and its variance:
    assert ratios.var() == pytest.approx(2 * 0.5 + 0.5**2, rel=0.1)
    assert (believed.direct / true.channel.direct).mean() == pytest.approx(1.5, rel=0.03)
    later = whole.at(10).estimated().channel.direct
    assert abs(np.corrcoef(believed.direct[0], later[0])[0, 1]) < 0.08


def test_without_error_users_know_the_truth():
    exact = problem_of(SISO)
    assert exact.whole.estimated() is exact.whole
    assert not exact.dynamics.moves
    assert not exact.dynamics.estimates_err


@pytest.mark.parametrize(
    ("base", "keys", "message"),
    [
        (SISO, {"speed": -1}, "channel.speed: is out of range"),
        (SISO, {"speed": [1, 2]}, "channel.speed: has shape"),
        (SISO, {"speed": "fast"}, "channel.speed: expected a number"),
        (SISO, {"speed": 1, "fading": 0.5}, "channel.fading: channel.speed already"),
        (SISO, {"speed": 1, "correlation": 0.5}, "channel.correlation: channel.speed already"),
        (SISO, {"frequency": 1e9}, "channel.frequency: needs channel.speed"),
        (SISO, {"speed": 1, "frequency": 2.4}, "channel.frequency"),
        (D2D, {"interval_ms": 5}, "channel.interval_ms: needs channel.speed"),
        (WATTS, {"speed": 1, "reach": 100}, "channel.reach: fixes who hears whom"),
        (SISO, {"estimate_error": -0.1}, "channel.estimate_error"),
        (MAC, {"estimate_error": 0.1}, "channel.estimate_error: a 'mac' user"),
    ],
)
def test_bad_keys_are_refused(base, keys, message):
    with pytest.raises(InputError, match=message):
        plan_of(base, **{f"channel__{key}": value for key, value in keys.items()})
