"""Each method is billed for what a sensible implementation sends, counted by hand."""

import numpy as np
import pytest
from helpers import SISO, assert_same_run, run
from problems import RING

CELLS = {
    "problem": {"kind": "broadcast", "power_dbm": 40, "noise_dbm": -100},
    "channel": {"model": "cellular", "antennas": [1, 2]},
    "stop": {"max_rounds": 150},
}


def messages(result):
    return [result.signaling[kind]["messages"] for kind in ("price", "measurement")]


@pytest.mark.parametrize("delivery", ["broadcast", "unicast"])
def test_a_turn_takes_the_others_prices_and_one_measurement(delivery):
    base = {"problem": {"power": 2.0}, "channel": {"model": "fir"}, "method": {"name": "mdp"}}
    result = run(base, link__delivery=delivery)
    assert (result.summary["updates"], *messages(result)) == (30, 30 * 9, 30)
    assert sum(kind["bits"] for kind in result.signaling.values()) == pytest.approx(
        1.23e6, rel=2e-3
    )
    assert result.history["staleness"].max() == 0


def test_a_turn_takes_only_the_prices_of_those_whom_the_user_disturbs():
    gains = np.eye(3) + np.array([[0, 0.1, 0.1], [0, 0, 0.1], [0, 0, 0]])
    keys = {"stop__max_rounds": 1, "method__name": "mdp"}
    assert messages(run({"channel": {"gains": gains}}, **keys)) == [3, 3]
    assert messages(run({"channel": {"gains": gains}}, stop__max_rounds=1)) == [2, 6]


def test_a_flows_turn_takes_the_prices_on_its_route():
    keys = {"stop__max_rounds": 1, "link__delivery": "unicast"}
    hops = messages(run(RING, **keys))[0]
    assert messages(run(RING, schedule__kind="gauss-seidel", stop__max_rounds=1))[0] == hops


@pytest.mark.parametrize("delivery", ["broadcast", "unicast"])
@pytest.mark.parametrize("kind", ["quit", "crash"])
def test_nothing_is_sent_for_the_turn_of_a_user_that_is_gone(kind, delivery):
    keys = {"fault": [{"kind": kind, "users": [1]}], "link__delivery": delivery}
    result = run(SISO, method__name="mdp", **keys)
    turns = 3 * result.rounds
    assert result.outcome == "converged"
    assert messages(result) == [turns * (3 if kind == "quit" else 2), turns]


@pytest.mark.parametrize("link", [{}, {"link__delay": 1}, {"link__bits": 12}])
def test_addressing_a_turns_prices_changes_no_result(link):
    one, other = (
        run(SISO, method__name="mdp", link__delivery=delivery, **link)
        for delivery in ("broadcast", "unicast")
    )
    np.testing.assert_allclose(one.history["utility"], other.history["utility"], 1e-12)


def test_addressed_changes_are_coded_against_each_listeners_own_copy():
    keys = {"link__delivery": "unicast", "link__differential": True, "link__bits": 4}
    result = run(SISO, method__name="mdp", **keys)
    assert result.utility == pytest.approx(run(SISO, method__name="mdp").utility, abs=1e-4)
    assert result.signaling["price"]["bits"] == result.signaling["price"]["messages"] * (32 + 6 * 4)


def test_a_user_that_sleeps_or_has_quit_gets_no_measurement():
    waking = run(SISO, schedule__kind="async", schedule__activation=0.3)
    assert messages(waking)[1] == waking.summary["updates"]
    result = run(SISO, fault=[{"kind": "quit", "users": [1], "round": 3}])
    assert messages(result)[1] == 3 * (result.rounds + 1) + 3


@pytest.mark.slow
def test_a_link_that_could_lose_costs_nothing_until_it_does():
    assert_same_run(run(CELLS), run(CELLS, link__loss=1e-12))


@pytest.mark.slow
def test_a_price_that_was_missed_is_asked_for_again():
    clean, lossy = run(CELLS), run(CELLS, link__loss=0.2)
    assert messages(clean)[0] <= messages(clean)[1]  # a price changes only with a measurement
    assert messages(lossy)[1] < messages(lossy)[0] < 4 * 150 / 2
    assert lossy.utility == pytest.approx(clean.utility, rel=0.1)


def test_a_trial_of_an_inner_loop_is_not_reported_to_the_transmitter():
    result = run(CELLS)
    assert messages(result)[1] - messages(result)[0] in (0, 4)  # as often as the prices change
    assert messages(result)[1] < 4 * result.rounds / 2


@pytest.mark.parametrize("delivery", ["broadcast", "unicast"])
def test_no_price_is_sent_for_users_that_have_quit(delivery):
    keys = {"fault": [{"kind": "quit", "users": [0, 1, 2]}], "link__delivery": delivery}
    result = run(SISO, **keys)
    assert (result.outcome, messages(result)[0]) == ("converged", 3 * result.rounds)
