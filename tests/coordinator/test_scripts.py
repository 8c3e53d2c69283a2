"""The core plays any method's script, and names no method and no kind of problem."""

import ast

import cochannel
import numpy as np
import pytest
from cochannel.agents.methods.catalogue import METHODS
from cochannel.agents.methods.script import (
    MEASURE,
    UPDATE,
    Script,
    SendMeasurements,
    SendMessages,
    Uses,
)
from cochannel.agents.problems.catalogue import PROBLEMS
from cochannel.channels.signaling.routes import Pairs
from helpers import ROOT, SISO, assert_same_run, on_ray, plan_of, random_impairments, run
from judges import siso_floors

USERS, CARRIERS = 6, 3
SIX = SISO | {"channel": SISO["channel"] | {"users": USERS, "carriers": CARRIERS}}
NEIGHBOURS = np.roll(np.eye(USERS), 1, 0) + np.roll(np.eye(USERS), -1, 0)


class ThreeHops(cochannel.Method):
    """Users average their prices over a ring three times, and pay that for their own power."""

    def script_for(self, problem):
        ring = Pairs(*NEIGHBOURS.nonzero())
        first, *later = (SendMessages(problem.messages.price_sizes, name, ring) for name in "abc")
        return Script(MEASURE, first, SendMeasurements(), *later, UPDATE, estimates=Uses.DIRECT)

    def message(self, users, reading, state):
        return users.price(reading)

    def next_message(self, users, reading, state, prices, exchange):
        return prices.table(USERS).sum(1) / 2

    def update(self, users, reading, state, prices):
        state.x = users.project(state.x + users.gradient(reading) - prices.table(USERS).sum(1) / 2)


HOPS = {"method__name": ThreeHops, "stop__max_rounds": 4, "stop__tolerance": 0}


def test_three_exchanges_on_a_ring_follow_numpy():
    problem = plan_of(SIX).problem
    gains, x = problem.network.values, np.full((USERS, CARRIERS), 10 / CARRIERS)
    for _ in range(4):
        interference, direct = siso_floors(gains, x), np.einsum("iik->ik", gains)
        prices = 1 / interference - 1 / (interference + direct * x)
        cost = np.linalg.matrix_power(NEIGHBOURS / 2, 3) @ prices
        x = problem.whole.project(x + direct / (interference + direct * x) - cost)
    np.testing.assert_allclose(run(SIX, **HOPS).x, x, 1e-10)


@pytest.mark.parametrize(("delivery", "copies"), [("broadcast", 1), ("unicast", 2)])
def test_they_pay_for_three_exchanges_and_one_measurement(delivery, copies):
    keys = {"link__delivery": delivery, "link__latency_ms": 2, "frame__symbols": 10_000}
    result = run(SIX, **HOPS, **keys)
    assert result.history["price_messages"].tolist() == [0] + [3 * USERS * copies] * 4
    assert result.history["measurement_messages"].tolist() == [USERS] * 5
    assert result.summary["deliveries"]["made"] == 4 * 3 * 2 * USERS
    assert result.summary["time_ms"] == pytest.approx(4 * 3 * 2)
    symbols = USERS * (1 + 4 * (1 + 5 + 3 * copies * 5))  # Only the direct channel is estimated.
    assert result.summary["overhead"] == pytest.approx(symbols / 10_000)


@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel"])
@pytest.mark.parametrize(("limit", "value"), [("max_bits", 70_000), ("max_ms", 100)])
def test_a_budget_covers_all_exchanges(schedule, limit, value):
    keys = HOPS | {"stop__max_rounds": 99, "link__latency_ms": 2, "schedule__kind": schedule}
    result = run(SIX, **keys, **{f"stop__{limit}": value})
    bits = sum(kind["bits"] for kind in result.signaling.values())
    spent = bits if limit == "max_bits" else result.summary["time_ms"]
    assert result.outcome == "budget"
    assert spent <= value < spent * (1 + 1.5 / result.rounds)


@pytest.mark.parametrize("seed", range(6))
def test_they_resume_under_any_impairment(seed, tmp_path):
    keys = HOPS | random_impairments(seed) | {"link__measurement__loss": 0.2 * (seed % 2)}
    run(SIX, tmp_path, **keys | {"stop__max_rounds": 4})
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 9, "method.name": ThreeHops})
    assert_same_run(resumed, run(SIX, **keys | {"stop__max_rounds": 9}), 0)


@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel", "async", "timed"])
def test_they_are_the_same_on_ray(schedule, ray_running):
    keys = HOPS | {"schedule__kind": schedule, "schedule__compute_ms": 1, "link__loss": 0.3}
    assert_same_run(run(SIX, **keys), on_ray(SIX, **keys))


def test_a_method_gets_no_channel_that_its_script_does_not_pay_for():
    class Peeks(ThreeHops):
        def update(self, users, reading, state, prices):
            users.cost(reading, prices)

    with pytest.raises(cochannel.RunError, match="cross channels that its script does not"):
        run(SIX, method__name=Peeks)


def test_a_message_that_is_longer_than_declared_is_refused():
    class Chatty(ThreeHops):
        def next_message(self, users, reading, state, prices, exchange):
            return np.ones((len(state.x), CARRIERS + 1))

    with pytest.raises(cochannel.RunError, match="'b' have 4 scalars, and the method's script"):
        run(SIX, method__name=Chatty)


def test_the_coordinator_and_the_transport_compare_nothing_with_a_methods_or_a_kinds_name():
    # These two are also a way of delivery and an order of turns.
    names = {*METHODS.builtin, *PROBLEMS.builtin} - {"broadcast", "random"}
    files = [*(ROOT / "coordinator").rglob("*.py"), *(ROOT / "channels/signaling").rglob("*.py")]
    assert len(files) > 50
    for file in files:
        nodes = ast.walk(ast.parse(file.read_text()))
        texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
        assert not texts & names, file
