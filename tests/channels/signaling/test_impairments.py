"""Schedules, imperfect links, simulated faults and early termination, on the local host."""

import cochannel
import numpy as np
import pytest
from cochannel.channels.signaling.codecs import choose_codec
from cochannel.channels.signaling.flows import Flow
from cochannel.channels.signaling.frames import Frame
from cochannel.channels.signaling.ledger import Ledger
from cochannel.channels.signaling.link import Moment, Outbox
from cochannel.channels.signaling.routes import Pairs
from cochannel.channels.signaling.settings import LinkSettings
from cochannel.channels.signaling.transport import Accounts, Transport
from cochannel.coordinator.record.history import Event
from cochannel.core.streams import Trials
from helpers import MIMO, SISO, assert_same_run, plan_of, random_impairments, run
from judges import siso_rates

SIXTEEN = {
    "problem": {"power": 10**1.7},
    "channel": {"model": "fir", "users": 16, "distance": 2.2},
}


@pytest.mark.parametrize("normalize", [False, True])
def test_heavy_loss_delay_and_sleep_cost_under_half_a_percent(normalize):
    clean = run(SIXTEEN, channel__normalize=normalize)
    rough = run(
        SIXTEEN,
        channel__normalize=normalize,
        link__loss=0.5,
        link__delay=2,
        schedule__kind="async",
        schedule__activation=0.2,
    )
    assert rough.outcome == "converged"
    assert rough.utility == pytest.approx(clean.utility, rel=0.005)


@pytest.mark.parametrize("seed", range(40))
def test_invariants_under_random_impairments(seed):
    changes = random_impairments(seed)
    result = run([SISO, MIMO][seed % 2], record__every=1, **changes)
    deliveries, history = result.summary["deliveries"], result.history
    assert history["violation"].max() < 1e-12
    assert deliveries["due"] == deliveries["made"] + deliveries["dropped"] + deliveries["in_flight"]
    assert history["dropped"].sum() == deliveries["dropped"]
    assert result.users["prices_received"].sum() == deliveries["made"]
    copies = 1 if changes["link__delivery"] == "unicast" else len(result.x) - 1
    assert deliveries["due"] == copies * result.signaling["price"]["messages"]
    if changes.get("schedule__max_staleness") is not None:
        assert history["staleness"].max() <= changes["schedule__max_staleness"]


def pair_link(**keys):
    codec, settings = choose_codec(LinkSettings(**keys))
    pairs, trials = (
        Pairs(np.array([0, 1]), np.array([1, 0])),
        Trials(seed=1, numbers=np.zeros(1, int)),
    )
    prices = Flow("prices", Frame.PRICE, 2, np.array([3, 3]), settings, codec, pairs=pairs)
    return Transport(trials, Accounts(Ledger.empty(1, 2)), nodes=2).open_routed(prices)


def heard_by_user_0(link, prices):
    everyone, held = np.ones((1, 2), bool), []
    (from_user_1,) = np.flatnonzero(link.routes.sender == 1)
    for round_, price in enumerate(prices, 1):
        link.send(Outbox(np.array([[price, price]])), everyone, Moment(round_, 0))
        held.append(link.received[0, from_user_1].copy())
    return np.array(held)


def stamps(rounds):
    return np.arange(1.0, rounds + 1)[:, None] * np.ones(3)


def test_a_fixed_delay_is_exact():
    assert heard_by_user_0(pair_link(delay=2), stamps(5))[:, 0].tolist() == [0, 0, 1, 2, 3]


def test_reordering_never_replaces_a_newer_price():
    held = heard_by_user_0(pair_link(delay=(1, 6)), stamps(300))[:, 0]
    ages = np.arange(1, 301) - held
    assert np.diff(held).min() == 0
    assert (ages.min(), ages.max()) == (1, 6)


@pytest.mark.slow
@pytest.mark.parametrize(("burst", "length"), [(None, 1 / 0.7), (5.0, 5.0)])
def test_loss_has_the_stated_rate_and_burst_length(burst, length):
    held = heard_by_user_0(pair_link(loss=0.3, burst=burst), stamps(8000))[:, 0]
    lost = held != np.arange(1, 8001)
    assert lost.mean() == pytest.approx(0.3, abs=0.03)
    assert lost.sum() / (np.diff(lost * 1) == 1).sum() == pytest.approx(length, rel=0.1)


def test_loss_is_for_each_listener_and_sender():
    loss = np.zeros((4, 4))
    loss[1, 2] = 1
    result = run(SISO, link__loss=loss, stop__max_rounds=10)
    assert result.users["prices_received"].tolist() == [30, 20, 30, 30]


@pytest.mark.parametrize(
    "trouble", [{}, {"loss": 0.4}, {"delay": (0, 3)}, {"loss": 0.4, "threshold": 1e-12}]
)
def test_differential_coding_homes_in_and_resynchronises(trouble):
    prices = np.vstack(
        [np.random.default_rng(0).uniform(1, 2, (20, 3)), np.tile([1.1, 1.7, 0.2], (120, 1))]
    )
    held = heard_by_user_0(pair_link(bits=3, differential=True, **trouble), prices)
    np.testing.assert_allclose(held[-1], prices[-1], rtol=1e-9)


def test_noise_has_the_stated_size():
    held = heard_by_user_0(pair_link(relative_noise=0.1), np.full((2000, 3), 5.0))
    assert (held.mean(), held.std()) == (pytest.approx(5, rel=0.01), pytest.approx(0.5, rel=0.05))
    errors = []

    class Listens(cochannel.Method):
        def message(self, users, reading, state):
            return 0 * state.x

        def update(self, users, reading, state, prices):
            errors.append(users.cost(reading, prices))

    run(SISO, method__name=Listens, link__noise=0.2, channel__carriers=2000, stop__max_rounds=1)
    assert np.std(errors) == pytest.approx(0.2, rel=0.05)


def test_a_threshold_saves_messages_and_little_else_changes():
    plain, sparing = run(SISO), run(SISO, link__threshold=0.01)
    assert sparing.signaling["price"]["messages"] < 0.6 * plain.signaling["price"]["messages"]
    assert (sparing.outcome, sparing.utility) == (
        "converged",
        pytest.approx(plain.utility, rel=1e-3),
    )


def test_the_cutoff_drops_exactly_the_weak_interferers():
    gains = np.array([[1, 0.2, 0.002], [0.002, 1, 0.002], [0.2, 0.2, 1]])
    base = {"problem": {"power": 10.0}, "channel": {"gains": gains}, "stop": {"max_rounds": 1}}
    result = run(base, link__cutoff_db=0.0, link__delivery="unicast")
    assert result.users["prices_received"].tolist() == [1, 2, 0]
    assert result.signaling["price"]["messages"] == 3


def test_users_wake_at_their_own_rates_but_never_sleep_past_the_bound():
    keys = {
        "schedule__kind": "async",
        "schedule__activation": [1, 0.6, 0.3, 0.01],
        "stop__tolerance": 0,
        "stop__max_rounds": 600,
    }
    np.testing.assert_allclose(
        run(SISO, **keys).users["updates"] / 600, [1, 0.6, 0.3, 0.01], atol=0.05
    )
    awake = run(SISO, schedule__max_staleness=4, **keys).timeline & Event.UPDATED
    assert np.diff(awake[:, 3].nonzero()[0]).max() == 5


def test_a_random_order_differs_and_still_gives_everyone_one_turn():
    fixed, shuffled = (
        run(SISO, schedule__kind="gauss-seidel", schedule__order=order)
        for order in ("fixed", "random")
    )
    assert fixed.history["utility"][1] != shuffled.history["utility"][1]
    assert set(shuffled.users["updates"]) == {shuffled.rounds}


def test_a_quitter_freezes_but_still_transmits_and_quotes():
    result = run(SISO, fault=[{"kind": "quit", "users": [1], "round": 3}])
    np.testing.assert_array_equal(result.x[1], run(SISO, stop__max_rounds=2).x[1])
    assert result.signaling["price"]["messages"] == 4 * result.rounds
    assert (result.users["fate"][1], result.users["updates"][1]) == ("quit", 2)
    assert result.rates[1] > 0


def test_after_a_crash_the_others_solve_the_network_without_that_user():
    gains = plan_of(SISO).problem.network.values
    result = run(SISO, fault=[{"kind": "crash", "users": [3], "round": 200}], stop__tolerance=1e-10)
    assert result.rounds > 203
    assert result.history["price_messages"][199:201].tolist() == [4, 3]
    np.testing.assert_allclose(result.rates, [*siso_rates(gains[:3, :3], result.x[:3]), 0])
    assert result.summary["residual"] < 1e-4  # which it is not while the dead user's price stands


def test_a_crashed_user_returns():
    result = run(SISO, fault=[{"kind": "crash", "users": [0], "round": 4, "until": 9}])
    assert (result.timeline[:, 0] & Event.CRASHED).nonzero()[0].tolist() == [4, 5, 6, 7, 8]
    assert (result.outcome, result.users["fate"][0]) == ("converged", "active")
    assert result.summary["residual"] < 1e-2


def test_a_straggler_and_a_partition():
    keys = {"stop__max_rounds": 12, "stop__tolerance": 0}
    assert run(SISO, fault=[{"kind": "straggle", "users": [2], "factor": 3}], **keys).users[
        "updates"
    ].tolist() == [12, 12, 4, 12]
    split = run(SISO, fault=[{"kind": "partition", "users": [0], "round": 3, "until": 7}], **keys)
    assert split.history["dropped"].tolist() == [0, 0, 0, 6, 6, 6, 6, 0, 0, 0, 0, 0, 0]


@pytest.mark.slow
def test_random_faults_strike_at_their_rate_and_follow_the_seed():
    keys = {
        "fault": [{"kind": "crash", "rate": 0.05, "duration": 1}],
        "stop__max_rounds": 800,
        "stop__tolerance": 0,
    }
    result = run(SISO, **keys)
    assert (result.timeline & Event.CRASHED > 0).mean() == pytest.approx(0.05, abs=0.012)
    assert_same_run(result, run(SISO, **keys), 0)


@pytest.mark.parametrize(
    "keys",
    [
        {"link__loss": 1.0},
        {"link__delay": 500},
        {"fault": [{"kind": "quit", "share": 1.0}]},
        {"fault": [{"kind": "crash", "share": 1.0}]},
        {"schedule__kind": "async", "schedule__activation": 1e-9},
    ],
)
def test_stillness_is_not_convergence(keys):
    result = run(SISO, stop__max_rounds=150, **keys)
    assert result.history["utility"][-1] == pytest.approx(result.history["utility"][-2], abs=1e-6)
    assert result.outcome == "max-rounds"


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"schedule__kind": "gauss-seidel"},
        {"link__loss": 0.3, "link__bits": 3, "link__differential": True},
    ],
)
def test_a_bit_budget_is_never_exceeded(keys):
    result = run(SISO, stop__max_bits=40_000, stop__tolerance=0, **keys)
    assert result.outcome == "budget"
    assert 25_000 < sum(kind["bits"] for kind in result.signaling.values()) <= 40_000


def test_a_time_budget_ends_the_run():
    assert run(SISO, stop__max_seconds=1e-9).outcome == "budget"


def test_users_stop_alone_and_the_cost_is_reported():
    early, full = run(SISO, stop__user_tolerance=0.03, stop__compare=True), run(SISO)
    assert set(early.users["fate"]) == {"stopped early"}
    assert len(set(early.users["updates"])) > 1
    assert early.summary["full_run"]["utility_lost"] == full.utility - early.utility > 0
    assert early.summary["full_run"]["rounds_saved"] == full.rounds - early.rounds > 0
