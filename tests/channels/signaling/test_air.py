"""Prices as pilots, the symbols that coordination takes, and networks that change."""

import cochannel
import numpy as np
import own_parts
import pytest
from cochannel.channels.signaling.link import Moment
from cochannel.channels.signaling.pilots import Pilots, heard_cost
from helpers import BROADCAST, MIMO, SISO, WATTS, assert_same_run, gaussian, on_ray, run, scenario
from judges import siso_rates
from problems import RING

SHORT = {"stop__max_rounds": 6, "stop__tolerance": 0}
AIR = {"link__delivery": "air"}
D2D = {
    "problem": {"power_dbm": 40, "noise_dbm": -102.01, "gap_db": 6},
    "channel": {"model": "d2d", "users": 50},
}


@pytest.mark.parametrize("base", [SISO, WATTS, MIMO, BROADCAST])
@pytest.mark.parametrize("name", ["pricing", "wmmse"])
@pytest.mark.parametrize("kind", ["jacobi", "gauss-seidel"])
def test_noiseless_pilots_give_the_trajectory_of_messages(base, name, kind):
    keys = SHORT | {"method__name": name, "schedule__kind": kind}
    messages, air = run(base, **keys), run(base, **keys, **AIR)
    np.testing.assert_allclose(air.history["utility"], messages.history["utility"], rtol=1e-12)
    assert air.signaling["price"]["bits"] == air.signaling["price"]["bytes"] == 0


@pytest.mark.parametrize("antennas", [1, 2])
def test_the_noise_is_that_of_real_pilot_sequences(antennas):
    """Three receivers send rows of a DFT matrix, and a transmitter takes what it hears."""
    rng, length, draws, gain, noise = np.random.default_rng(0), 3 * antennas, 4000, 40.0, 2.0
    paths = gaussian(rng, antennas, length)  # each channel times its price's square root
    sequences = np.fft.fft(np.eye(length))
    heard = np.sqrt(gain) * paths @ sequences + np.sqrt(noise) * gaussian(
        rng, draws, antennas, length
    )
    real = (heard @ heard.conj().swapaxes(1, 2) / length - noise * np.eye(antennas)) / gain
    cost = np.tile(paths @ paths.conj().T, (draws, 1, 1))
    ours = heard_cost(
        cost,
        np.full(draws, noise),
        Pilots(Moment(1, 0), np.ones(1), 1, length, 1 / gain),
        [rng] * draws,
    )
    np.testing.assert_allclose(ours.mean(0), cost[0], atol=0.03)
    np.testing.assert_allclose(ours.std(0), real.std(0), rtol=0.07)


@pytest.mark.parametrize("base", [WATTS, MIMO])
def test_louder_pilots_come_closer_to_the_exact_run(base):
    exact, keys = run(base, **SHORT).x, SHORT | AIR
    errors = [
        np.abs(run(base, **keys, link__pilot_power=power).x - exact).max() / np.abs(exact).max()
        for power in (1e-3, 1e4, 1e12)
    ]
    assert errors[0] > errors[1] > 100 * errors[2]


def test_pilots_need_no_estimate_of_a_cross_channel():
    class Cost(own_parts.Ascent):
        def update(self, users, reading, state, prices):
            costs.append(users.cost(reading, prices))

    costs = []
    for keys in ({}, AIR | {"channel__estimate_error": 0.2}, {"channel__estimate_error": 0.2}):
        run(SISO, method__name=Cost, stop__max_rounds=1, **keys)
    np.testing.assert_allclose(costs[1], costs[0])
    assert not np.allclose(costs[2], costs[0], rtol=0.01)


def test_wrong_estimates_cost_rate_and_the_record_stays_true():
    exact, wrong = run(SISO), run(SISO, channel__estimate_error=0.3)
    assert wrong.utility == pytest.approx(
        siso_rates(cochannel.draw(SISO)["gains"], wrong.x, 1).sum()
    )
    assert wrong.utility < 0.995 * exact.utility


@pytest.mark.parametrize(
    ("base", "keys", "once", "per_round"),
    [
        (SISO, {}, 16, 4 + 2 * 4 * 5),  # all channels; pilots, prices and measurements
        (SISO, AIR, 4, 3 * 4),
        (SISO, AIR | {"link__pilot_power": 1.0}, 4, 4 * 4 + 5),
        (SISO, {"link__neighbours": 3, "link__delivery": "unicast"}, 16, 4 + 12 * 5 + 4 * 5),
        (SISO, {"method__name": "waterfilling"}, 4, 4 + 4 * 5),
        (SISO, {"method__name": "full-power"}, 0, 0),
        (SISO, {"method__accelerate": True}, 16, 44 + 4 * 5 + 5),  # it uses the reports
        (SISO, {"frame__control": True}, 16, 44 + 4 * 5 + 5),
        (SISO, {"frame__bits_per_symbol": 2, "link__bits": 4}, 16, 4 + 4 * 5 + 4 * 32),
        (SISO, {"schedule__kind": "gauss-seidel"}, 16, 4 + 12 * 5 + 4 * 5),
        (MIMO, {}, 9 * 3, 3 * 3 + 2 * 3 * 5),  # 3 users, with 2 × 3 antennas
        (MIMO, AIR, 3 * 3, 3 * 3 + 2 * 3 * 2),
    ],
)
def test_the_overhead_is_the_hand_count(base, keys, once, per_round):
    result = run(base, **SHORT, **keys, frame__symbols=250)
    history, rounds = result.history, np.arange(7)
    overhead = (once * (rounds > 0) + per_round * rounds) / 250
    np.testing.assert_allclose(history["overhead"], overhead)
    net = np.maximum(1 - overhead, 0) * history["sum_rate"]
    np.testing.assert_allclose(history["net_utility"], net)
    assert result.summary["net_utility"] == pytest.approx(net[-1])
    assert result.summary["best_round"] == net.argmax()


def test_where_the_channel_changes_each_round_is_a_block():
    result = run(SISO, **SHORT, channel__speed=3, frame__symbols=250)
    np.testing.assert_allclose(result.history["overhead"][1:], 60 / 250)
    assert result.summary["net_utility"] == pytest.approx(0.76 * result.utility)
    assert result.utility == pytest.approx(result.history["utility"][1:].mean())


def test_coordination_pays_on_the_d2d_layout():
    keys = AIR | {"frame__symbols": 3000, "stop__max_rounds": 8, "record__every": 0}
    histories = [run(D2D, **keys, trial=trial).history for trial in range(12)]
    net = np.mean([history["net_utility"] for history in histories], 0)
    assert net.max() >= 1.5 * np.mean([history["sum_rate"][0] for history in histories])


CHANGING = [
    AIR | {"link__pilot_power": 5.0, "frame__symbols": 500, "channel__estimate_error": 0.05},
    {"channel__speed": 10, "record__tracking": 3, "frame__symbols": 500},
    {
        "fault": [
            {"kind": "join", "users": [0], "round": 7},
            {"kind": "leave", "rate": 0.2, "duration": 3},
        ]
    },
]


@pytest.mark.sampled(3, uncovered=["base", "keys"])
@pytest.mark.parametrize(("base", "keys"), list(zip([MIMO, SISO, SISO], CHANGING, strict=True)))
def test_it_is_the_same_on_actors_and_after_a_resume(base, keys, ray_running, tmp_path):
    keys = keys | {"stop__max_rounds": 12, "stop__tolerance": 0}
    on_ray(base, tmp_path, **keys | {"stop__max_rounds": 5})
    assert_same_run(run(base, **keys), cochannel.resume(tmp_path, changes={"stop.max_rounds": 12}))


def test_users_that_join_and_leave_change_the_network():
    gains = cochannel.draw(SISO)["gains"]
    fault = [
        {"kind": "join", "users": [0], "round": 60},
        {"kind": "leave", "users": [3], "round": 120},
    ]
    result = run(SISO, fault=fault)
    utility = result.history["utility"]

    def among(users):
        return run(scenario(SISO) | {"channel": {"gains": gains[users][:, users]}})

    assert utility[0] == pytest.approx(among([1, 2, 3]).history["utility"][0])
    assert utility[59] == pytest.approx(among([1, 2, 3]).utility, rel=1e-5)
    assert utility[119] == pytest.approx(among([0, 1, 2, 3]).utility, rel=0.02)
    assert result.utility == pytest.approx(among([0, 1, 2]).utility, rel=0.02)
    assert result.users["fate"].tolist() == ["active"] * 3 + ["absent"]
    assert 0.95 < result.summary["tracking"] <= 1


def test_faster_users_are_tracked_less_closely():
    keys = {"stop__max_rounds": 60, "record__tracking": 5, "channel__interval_ms": 5}
    keys["channel__aging"] = "gauss-markov"
    results = [run(SISO, **keys, channel__speed=speed) for speed in (0, 1, 8)]
    still, walking, driving = (result.summary["tracking"] for result in results)
    assert 1 >= still > 0.99 > walking > driving + 0.05
    assert [(r.outcome, r.summary["warnings"]) for r in results] == [("max-rounds", [])] * 3


@pytest.mark.parametrize(
    ("base", "keys", "message"),
    [
        (SISO, AIR | {"method__name": "dc"}, "not enough for 'dc'"),
        (SISO, AIR | {"method__name": own_parts.Pricing}, "only its total cost"),
        (SISO, AIR | {"link__bits": 4}, "link.bits: does not apply to pilots"),
        (SISO, {"link__pilot_power": 1.0}, "Set link.delivery = 'air'"),
        (SISO, {"frame__message_symbols": 2}, "frame.symbols: is missing"),
        (RING, {"frame__symbols": 100}, "has no air time"),
    ],
)
def test_what_does_not_fit_is_refused(base, keys, message):
    with pytest.raises(cochannel.InputError, match=message):
        run(base, **keys)
