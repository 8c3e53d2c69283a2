"""Trials that differ in their routes, their codes or their timing come out the same in a stack."""

from dataclasses import replace

import numpy as np
import pytest
from cochannel.channels.radio.network import TrialNetworks
from cochannel.coordinator.record.stack_history import CURVES
from cochannel.coordinator.stack import stack_size
from cochannel.core.streams import Trials
from helpers import MIMO, SISO, WATTS, plan_of
from test_stacks import AIR, TIMED, compare, sweep_of

ENDING_APART = {"stop__tolerance": 0.02, "stop__max_rounds": 12, "record__tracking": 0}
FEW_IN_WATTS = {"channel__users": 5, "channel__carriers": 2}
IN_TURNS = {"schedule__kind": "gauss-seidel"}
UNICAST = {"link__delivery": "unicast"}
QUITTERS = {"fault": [{"kind": "quit", "share": 0.3, "round": 3}]}
CRASHES = {"fault": [{"kind": "crash", "share": 0.3, "round": 2}]}


def assert_stacks(base, keys, monkeypatch):
    result, from_stack = compare(sweep_of(base, sorted(CURVES), **ENDING_APART | keys), monkeypatch)
    assert from_stack > 1
    assert not result.failed
    return result


@pytest.mark.parametrize(
    ("base", "keys"),
    [
        (SISO, {"link__neighbours": 1, "link__loss": 0.3}),
        (SISO, {"link__neighbours": 2, "link__delay": [0, 2], "link__relative_noise": 0.1}),
        (SISO, {"link__neighbours": 1, "link__threshold": 0.01} | UNICAST | QUITTERS),
        (SISO, {"link__neighbours": 1, "channel__distance": 1.0} | IN_TURNS | UNICAST),
        (SISO, {"link__neighbours": 1, "schedule__kind": "async", "schedule__max_staleness": 2}),
        (MIMO, {"link__neighbours": 1, "link__codec": "compact"} | IN_TURNS),
        (WATTS, {"link__cutoff_db": 20} | FEW_IN_WATTS | UNICAST),
        (WATTS, {"link__cutoff_db": 300} | FEW_IN_WATTS),
    ],
)
def test_each_trial_listens_to_its_own_neighbours(base, keys, monkeypatch):
    assert_stacks(base, TIMED | AIR | keys, monkeypatch)


@pytest.mark.parametrize("keys", [{}, UNICAST, IN_TURNS])
def test_a_budget_of_bits_follows_each_trials_own_listeners(keys, monkeypatch):
    limits = {"link__neighbours": 1, "stop__max_bits": 15_000, "stop__tolerance": 0}
    assert_stacks(WATTS, FEW_IN_WATTS | limits | keys, monkeypatch)


@pytest.mark.parametrize(
    "keys",
    [
        {"link__codec": "compact", "link__loss": 0.2},
        {"link__neighbours": 1, "link__latency_ms": [0.1, 0.2, 0.3, 0.4, 9]} | UNICAST,
        {"schedule__order": "random", "stop__max_ms": 130} | IN_TURNS | UNICAST | QUITTERS,
        {"schedule__kind": "async", "link__measurement": {"latency_ms": 1.0}},
        {"schedule__kind": "timed"},
        {"problem__utility": "energy-efficiency", "problem__circuit_power": 1.0} | CRASHES,
    ],
)
def test_each_trial_stops_at_its_own_limit_of_simulated_time(keys, monkeypatch):
    limits = {"stop__max_ms": 40, "stop__tolerance": 0, "stop__max_rounds": 30}
    times = TIMED | {"schedule__compute_ms": [1, 2, 3, 4, 5], "link__control": {"bitrate": 1e6}}
    keys = FEW_IN_WATTS | limits | times | keys
    trials = assert_stacks(WATTS, keys, monkeypatch).trials
    assert 0 < min(trials["time_ms"]) <= max(trials["time_ms"]) <= keys["stop__max_ms"]
    assert max(trials["rounds"]) < 30


def test_the_neighbours_of_a_stack_are_the_strongest():
    plan = plan_of(SISO, link__neighbours=2)
    users = plan.problem.users
    gains = np.random.default_rng(0).exponential(size=(5, *plan.problem.network.values.shape))
    gains[:, range(users), range(users)] *= 10
    networks = TrialNetworks(Trials(seed=0, numbers=np.arange(len(gains))), gains, network_at=None)
    stack = plan.problem.stacked(networks).take(np.array([1, 3, 4]))
    listens = replace(plan, problem=stack).listening_pairs

    caused = gains[[1, 3, 4]].mean(3).swapaxes(1, 2)[:, ~np.eye(users, dtype=bool)]
    caused = caused.reshape(3, users, users - 1)
    expected = caused >= np.sort(caused)[:, :, -2:-1]
    assert (listens.reshape(expected.shape) == expected).all()


@pytest.mark.sampled(2)
@pytest.mark.parametrize("compute", ["equal", "unequal", "tied"])
@pytest.mark.parametrize(
    ("base", "keys"),
    [
        (SISO, {"link__loss": 0.3, "link__latency_ms": 0.7} | AIR),
        (SISO, {"link__codec": "compact", "link__bitrate": 2e4, "link__relative_noise": 0.1}),
        (SISO, {"link__threshold": 0.05, "link__bitrate": 1e5, "link__neighbours": 1} | CRASHES),
        (MIMO, {"link__measurement": {"latency_ms": 0.5, "bitrate": 1e6}, "link__delay": [0, 1]}),
        (WATTS, {"link__control": {"loss": 0.2}, "method__name": "wmmse"} | FEW_IN_WATTS),
    ],
)
def test_users_keep_their_own_clocks_in_a_stack(base, keys, compute, monkeypatch):
    users = np.arange(plan_of(base, **keys).problem.users)
    times = {"equal": 1 + 0 * users, "unequal": 1 + 0.37 * users, "tied": 1 + users % 2}
    timed = {"schedule__kind": "timed", "schedule__compute_ms": times[compute].tolist()}
    assert_stacks(base, keys | timed, monkeypatch)


def test_trials_whose_events_can_differ_in_order_are_played_alone():
    timed = {"schedule__kind": "timed", "schedule__compute_ms": 1.0}
    assert stack_size(plan_of(SISO, **timed, link__measurement={"codec": "compact"}))
    coded = {"codec": "compact", "bitrate": 1e5}
    assert not stack_size(plan_of(SISO, **timed, link__measurement=coded))
    assert not stack_size(plan_of(SISO, **timed, **CRASHES, link__measurement={"latency_ms": 1.0}))
