"""Frames, the ledger, and what an agent is allowed to know."""

from collections import Counter

import cloudpickle
import msgpack
import numpy as np
import pytest
from cochannel.agents.batch import Batch
from cochannel.channels.signaling import frames, quantizer
from helpers import MIMO, SISO, plan_of, run


@pytest.fixture
def wire(monkeypatch):
    """Every frame that is encoded, as msgpack itself reads it, with its length."""
    seen, encode = [], frames.encode

    def tapped(*arguments):
        encoded = encode(*arguments)
        rows = encoded.view(np.uint8).reshape(len(encoded), -1)
        seen.extend((*msgpack.unpackb(row.tobytes()), len(row)) for row in rows)
        return encoded

    monkeypatch.setattr(frames, "encode", tapped)
    return seen


@pytest.mark.parametrize("base", [SISO, MIMO])
@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"schedule__kind": "gauss-seidel"},
        {"link__delivery": "unicast"},
        {"link__loss": 0.3, "link__differential": True, "link__bits": 4, "schedule__kind": "async"},
    ],
)
def test_the_ledger_equals_the_frames_encoded(wire, base, extra):
    result = run(base, stop__max_rounds=12, **extra)
    kinds = {0: "price", 1: "price", 2: "measurement"}
    messages, size, payload = Counter(), Counter(), Counter()
    for frame, _, _, body, length in wire:
        kind = kinds.get(frame, "control")
        copies = len(result.x) - 1 if kind == "price" and "link__delivery" in extra else 1
        messages[kind] += copies
        size[kind] += copies * length
        payload[kind] += copies * 8 * len(body)
    for kind, counts in result.signaling.items():
        assert (counts["messages"], counts["bytes"]) == (messages[kind], size[kind])
        assert counts["bits"] == payload[kind]
        for measure, total in counts.items():
            assert result.history[f"{kind}_{measure}"].sum() == total
    from_users = sum(sender != frames.COORDINATOR for _, sender, *_ in wire)
    if "link__delivery" not in extra:
        assert result.users["messages_sent"].sum() == from_users


def test_a_frame_holds_the_price_itself(wire):
    gains = np.array([[2.0, 0.5], [0.25, 1.0]])
    run({"channel": {"gains": gains}}, stop__max_rounds=1)
    prices = {sender: np.frombuffer(body)[0] for frame, sender, _, body, _ in wire if frame == 0}
    assert prices == pytest.approx({0: 1 / 1.5 - 1 / 3.5, 1: 1 / 1.25 - 1 / 2.25})


def test_unicast_goes_only_to_those_who_interfere():
    gains = np.eye(3) + np.array([[0, 0.1, 0.1], [0, 0, 0.1], [0, 0, 0]])
    result = run({"channel": {"gains": gains}}, link__delivery="unicast", stop__max_rounds=1)
    assert result.signaling["price"]["messages"] == 3
    assert result.users["prices_received"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("base", [SISO, MIMO])
@pytest.mark.parametrize("extra", [{}, {"channel__sparse": True}, {"channel__jitter": 0.1}])
def test_an_agent_is_handed_no_other_users_channels(base, extra):
    plan = plan_of(base, **extra)
    values = plan_of(base).problem.network.values
    shipped = cloudpickle.dumps(Batch(plan.problem.local(slice(1, 2)), plan.method))
    for tx in range(len(values)):
        found = {value.tobytes() in shipped for value in values[:, tx].real.ravel()}
        assert found == {tx == 1}


@pytest.mark.parametrize("bits", [1, 3, 8, 13, 32])
def test_quantised_values_are_really_packed_and_within_half_a_step(bits):
    rng = np.random.default_rng(bits)
    values = rng.standard_normal((30, 11)) * 10.0 ** rng.integers(-20, 20, (30, 1))
    values[:10], values[0] = np.abs(values[:10]), 0
    packed = quantizer.pack(values, bits)
    assert packed.shape[1] == 4 + -(-11 * bits // 8)
    peak = np.abs(values).max(1)
    error = np.abs(quantizer.unpack(packed, 11, bits) - values).max(1)
    assert (error <= peak * 2.0**-bits * (1 + 1e-5)).all()
