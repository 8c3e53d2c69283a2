"""The compact codec: its bit stream, its errors, and what it saves."""

import cochannel
import numpy as np
import pytest
from cochannel.channels.signaling import bit_codes, bit_fields, grids
from cochannel.channels.signaling.codecs import Content
from cochannel.channels.signaling.compact import Compact
from cochannel.channels.signaling.flows import Flow
from cochannel.channels.signaling.frames import Frame
from cochannel.channels.signaling.impairments import Impairments
from cochannel.channels.signaling.ledger import BITS, Ledger
from cochannel.channels.signaling.link import Moment, Outbox
from cochannel.channels.signaling.routed_link import RoutedLink
from cochannel.channels.signaling.routes import Pairs
from cochannel.channels.signaling.settings import LinkSettings
from cochannel.core.arrays import pack_hermitian, unpack_hermitian

PRICE, POWER = Content("price", 1), Content("measurement", 1)
ANY, CONTROL = Content("price", 0), Content("control", 0)
PRICE_MATRIX, COVARIANCE = Content("price", 3), Content("measurement", 3)
CONTENTS = [PRICE, POWER, ANY, CONTROL, PRICE_MATRIX, COVARIANCE]
COMPACT = {f"link.{flow}codec": "compact" for flow in ("", "measurement.", "control.")}


def codec_for(content):
    codec = Compact()
    codec.content = content
    return codec


class Ends:
    """Senders, and a listener of each, between which only the billed bits pass."""

    def __init__(self, content, count, width):
        self.codec = codec_for(content)
        self.sender, self.listener = (self.codec.new_memory(count, width) for _ in range(2))

    def send(self, values):
        decoded, self.bits = np.empty(values.shape), np.zeros(len(values), int)
        nodes, scalars = np.arange(len(values)), values.shape[1]
        for rows, payload, bits in list(self.codec.encode_all(values, self.sender, nodes)):
            assert (bits <= 8 * payload.shape[1]).all()
            assert (bits <= self.codec.most_bits(np.array(scalars))).all()
            spoilt = np.unpackbits(payload, axis=1)
            spoilt[np.arange(spoilt.shape[1]) >= bits[:, None]] = 1
            memory = self.listener[rows]
            decoded[rows] = self.codec.decode_all(np.packbits(spoilt, 1), scalars, memory, rows)
            self.listener[rows], self.bits[rows] = memory, bits
        return decoded


def matrices(rng, eigenvalues):
    """Packed, from [messages, matrices, n]."""
    shape = (*eigenvalues.shape, eigenvalues.shape[-1])
    vectors = np.linalg.qr(rng.normal(size=shape) + 1j * rng.normal(size=shape))[0]
    return pack_hermitian((vectors * eigenvalues[..., None, :]) @ vectors.conj().swapaxes(-1, -2))


def draw(rng, content, count=4):
    if content.block > 1:
        return matrices(rng, 10 ** rng.uniform(-3, 3, (count, 2, 3)))
    signs = 1 if content.block else rng.choice([-1, 1], (count, 18))
    return signs * 10 ** rng.uniform(-3, 3, (count, 18))


def test_the_codes_are_the_textbook_ones():
    assert [bit_codes.natural(n) for n in range(4)] == ["1", "010", "011", "00100"]
    assert [bit_codes.natural(n, 2) for n in (0, 3, 4)] == ["100", "111", "01000"]
    assert [bit_codes.integer(n) for n in (0, -1, 1, -2)] == ["1", "0100", "0101", "01100"]


def test_any_series_is_read_back_from_exactly_its_bits():
    rng = np.random.default_rng(0)
    for _ in range(500):
        count, size = rng.integers(40), 2 ** rng.integers(38)
        numbers = rng.integers(-size, size + 1, count) * (rng.random(count) < rng.random())
        numbers = [numbers, numbers.cumsum(), numbers + 999][rng.integers(3)].tolist()
        stream = bit_codes.series(numbers)
        reader = bit_codes.Reader(bit_codes.packed([stream + "1"]).tobytes())
        assert reader.series(len(numbers)) == numbers
        assert reader.position == len(stream)


@pytest.mark.parametrize("code", [bit_codes.FLAGS, bit_codes.INTEGERS, bit_codes.SERIES])
def test_many_messages_at_once_have_the_bits_of_each_alone(code):
    rng, count = np.random.default_rng(0), 4 * bit_fields.MANY_MESSAGES
    size = 2 ** rng.integers(rng.choice([3, 40], (count, 1)))
    is_nonzero = rng.random((count, 40)) < rng.random((count, 1))
    numbers = rng.integers(-size, size + 1, (count, 40)) * is_nonzero
    numbers[::3] = numbers[::3].cumsum(1)
    numbers[1::3] += 999
    if code == bit_codes.FLAGS:
        numbers %= 2
    present = rng.random(numbers.shape) < rng.random((count, 1))
    payload, bits = bit_fields.write([bit_fields.Field(code, numbers, present)] * 2)

    for row in range(count):
        expected = 2 * bit_fields.WRITERS[code](numbers[row, present[row]].tolist())
        assert bits[row] == len(expected)
        written = "".join(map(str, np.unpackbits(payload[row]).tolist()))
        assert written == expected.ljust(len(written), "0")
    reader = bit_fields.FieldReader(payload)
    for _ in range(2):
        assert (reader.read(code, present) == numbers * present).all()


@pytest.mark.parametrize("content", CONTENTS)
def test_a_large_batch_is_coded_like_a_small_one(content, monkeypatch):
    def sent():
        rng, ends = np.random.default_rng(0), Ends(content, 8, 18)
        values, history = draw(rng, content, 8), []
        for round_ in range(20):
            values = values * (1 + 0.5**round_ * rng.uniform(-0.5, 0.5, (8, 1)))
            ends.codec.request_keys(ends.sender, rng.random(8) < 0.1)
            history.append(np.column_stack([ends.send(values), ends.bits]))
        return history

    small = sent()
    monkeypatch.setattr(bit_fields, "MANY_MESSAGES", 1)
    monkeypatch.setattr(grids, "FEW_SCALARS", 0)
    np.testing.assert_allclose(sent(), small, rtol=1e-12)


@pytest.mark.parametrize(
    ("content", "first", "later"),
    [(PRICE, 0.19, 0.24), (POWER, 0.1, 0.24), (ANY, 2e-3, 7e-3), (CONTROL, 2**-15, 2e-3)],
)
def test_relative_errors_are_bounded_over_thirty_decades(content, first, later):
    rng, ends = np.random.default_rng(1), Ends(content, 31, 18)
    for bound in (first, later, later):
        values = draw(rng, content, 31) * np.logspace(-15, 15, 31)[:, None]
        values[rng.random(values.shape) < 0.2] = 0
        np.testing.assert_allclose(ends.send(values), values, rtol=bound)


@pytest.mark.parametrize("content", CONTENTS)
def test_units_change_neither_the_error_nor_the_cost_of_changes(content):
    rng = np.random.default_rng(2)
    values, plain, scaled = draw(rng, content), Ends(content, 4, 18), Ends(content, 4, 18)
    for _ in range(4):
        values = values * rng.uniform(0.9, 1.1, (4, 1))
        np.testing.assert_allclose(scaled.send(values * 4.0**-25) * 4.0**25, plain.send(values))
    assert (plain.bits == scaled.bits).all()


@pytest.mark.parametrize("content", CONTENTS)
def test_values_at_rest_become_precise_and_then_cost_almost_nothing(content):
    values, ends = draw(np.random.default_rng(3), content), Ends(content, 4, 18)
    decoded = [ends.send(values) for _ in range(40)]
    assert (np.abs(decoded[-1] - values).max(1) < 1e-4 * np.abs(values).max(1)).all()
    assert (decoded[-1] == decoded[-2]).all()
    assert ends.bits.max() <= 8


def test_a_small_change_of_a_report_is_cheap_and_is_seen():
    ends = Ends(CONTROL, 1, 1)
    for change in 0.5 ** np.arange(20):
        error = abs(ends.send(np.array([[100 - change]])) - (100 - change))
        assert error < (0.01 if 1e-5 < change < 1e-2 else 0.2) * change
    assert ends.bits <= 14


def test_prices_of_low_rank_stay_semidefinite_and_padding_stays_zero():
    rng, ends = np.random.default_rng(4), Ends(PRICE_MATRIX, 31, 27)
    spectrum = np.logspace(-15, 15, 31)[:, None, None] * [[0, 0, 1], [0, 0, 0], [0, 1e-9, 1e-9]]
    for _ in range(3):
        values = matrices(rng, spectrum)
        true, decoded = unpack_hermitian(values, 3), unpack_hermitian(ends.send(values), 3)
        largest = spectrum.max(2)
        assert (np.linalg.eigvalsh(decoded)[..., 0] >= -1e-14 * largest).all()
        assert (np.linalg.norm(decoded - true, 2, (2, 3)) <= 0.24 * largest).all()


def test_an_ill_conditioned_covariance_is_accurate_in_every_direction():
    rng, ends = np.random.default_rng(5), Ends(COVARIANCE, 31, 9)
    for _ in range(3):
        values = matrices(rng, np.logspace(-15, 15, 31)[:, None, None] * [1, 30, 1e9])
        true, decoded = unpack_hermitian(values, 3), unpack_hermitian(ends.send(values), 3)
        whitening = np.linalg.inv(np.linalg.cholesky(true))
        ratios = np.linalg.eigvalsh(whitening @ decoded @ whitening.conj().swapaxes(-1, -2))
        assert 0.7 < ratios.min() < ratios.max() < 1.4


@pytest.mark.parametrize("content", CONTENTS)
def test_wild_values_neither_crash_it_nor_spoil_later_messages(content):
    rng, ends = np.random.default_rng(6), Ends(content, 4, 18)
    wild = [0, np.nan, np.inf, -np.inf, 5e-324, -1e-300, 1.7e308, -1.7e308, 1]
    for choices in (wild, wild[4:], wild[:1], wild[4:6], wild[4:]) * 4:
        values = rng.choice(choices, (4, 18))
        ends.codec.request_keys(ends.sender, rng.random(4) < 0.05)
        decoded = ends.send(values)
        if content.block == 0:
            np.testing.assert_allclose(decoded, values, rtol=0.01)
    values = draw(rng, content)
    assert (np.abs(ends.send(values) - values).max(1) < 0.3 * np.abs(values).max(1)).all()


class Misses:
    """A loss that drops the deliveries on one route in some rounds."""

    def __init__(self, route, rounds):
        self.route, self.rounds = route, rounds

    def lost(self, now):
        return (np.arange(2)[None] == self.route) & (now.round in self.rounds)


def broadcast(content, frame=Frame.PRICE, loss=None, threshold=None):
    """Node 0 sends 18 scalars to nodes 1 and 2."""
    flow = Flow(
        "test",
        frame,
        nodes=3,
        sizes=np.array([18, 0, 0]),
        settings=LinkSettings(threshold=threshold, refresh=1000),
        codec=codec_for(content),
        pairs=Pairs(np.array([1, 2]), np.array([0, 0])),
        uneven=True,
    )
    impairments = Impairments()
    impairments.dropping = {"loss": loss} if loss else {}
    return RoutedLink(flow, Ledger.empty(1, 3), impairments, lambda *_: np.ones((1, 3), bool))


def say(link, values, round_):
    """Returns the bits billed for each kind."""
    link.send(Outbox(np.tile(values, (1, 3, 1))), np.ones((1, 3), bool), Moment(round_, 0))
    return link.sender.ledger.close_round().reshape(3, -1)[:, BITS]


@pytest.mark.parametrize("content", CONTENTS)
@pytest.mark.parametrize("missed", [{1}, {3}, {2, 3, 5}])
def test_a_listener_that_missed_messages_catches_up_without_exact_values(content, missed):
    link, rng = broadcast(content, loss=Misses(1, missed)), np.random.default_rng(7)
    values, held = draw(rng, content, 1), link.held.values[0]
    for round_ in range(1, max(missed) + 3):
        values, before = values * 1.3, held[1].copy()
        assert 0 < say(link, values, round_)[0] < 32 * 18
        assert (held[1] == held[0]).all() or (held[1] == before).all()  # stale, but never wrong
    assert (held[1] == held[0]).all()
    assert np.abs(held[1] - values).max() < 0.3 * np.abs(values).max()


@pytest.mark.parametrize(("frame", "kind"), [(Frame.MEASUREMENT, 1), (Frame.REPORT, 2)])
def test_changes_are_billed_at_their_length_and_under_their_own_kind(frame, kind):
    link, ends, rng = broadcast(POWER, frame), Ends(POWER, 1, 18), np.random.default_rng(8)
    for round_ in range(1, 4):
        ends.send(values := draw(rng, POWER, 1))
        assert (say(link, values, round_) == ends.bits * (np.arange(3) == kind)).all()


@pytest.mark.parametrize("threshold", [0, 0.01])
def test_with_a_threshold_it_refines_and_then_falls_silent(threshold):
    link, values = broadcast(PRICE, threshold=threshold), draw(np.random.default_rng(9), PRICE, 1)
    assert [say(link, values, round_)[0] for round_ in range(1, 30)][-1] == 0
    error = np.linalg.norm(link.held.values[0, 0] - values) / np.linalg.norm(values)
    assert error <= max(threshold, 1e-5)


def test_messages_may_change_their_size():
    ends, rng = Ends(ANY, 2, 7), np.random.default_rng(10)
    for size in (3, 3, 7, 1, 1, 7):
        values = rng.normal(size=(2, size))
        np.testing.assert_allclose(ends.send(values), values, rtol=0.01)


def in_watts(**channel):
    return {
        "problem": {"power_dbm": 20, "noise_dbm": -100},
        "channel": {"model": "geometric"} | channel,
        "engine": {"kind": "local"},
    }


def test_it_takes_ten_times_fewer_bits_of_all_kinds():
    scenario = in_watts(users=20, carriers=16)
    exact = cochannel.run(scenario)
    coded = cochannel.run(scenario, changes=COMPACT | {"stop.max_rounds": 20})

    def bits(history):
        reached = np.flatnonzero(history["utility"] >= 0.99 * exact.utility)[0]
        kinds = ("price", "measurement", "control")
        return sum(history[f"{kind}_bits"][: reached + 1].sum() for kind in kinds)

    assert bits(exact.history) > 10 * bits(coded.history)


LOSSY = COMPACT | {"link.loss": 0.2, "stop.tolerance": 0, "stop.max_rounds": 12}


def test_stacked_trials_are_the_single_runs():
    scenario = in_watts(users=4, carriers=3)
    stacked = cochannel.sweep(scenario | {"sweep": {"trials": 3}}, changes=LOSSY).trials["utility"]
    single = [cochannel.run(scenario, changes=LOSSY | {"trial": t}).utility for t in range(3)]
    np.testing.assert_allclose(stacked, single, rtol=1e-9)


def test_a_resumed_run_is_the_unbroken_one(tmp_path):
    scenario, changes = in_watts(users=4, carriers=3), LOSSY | {"link.delay": [0, 1]}
    whole = cochannel.run(scenario, changes=changes)
    cochannel.run(scenario, changes=changes | {"stop.max_rounds": 5}, out=tmp_path / "run")
    resumed = cochannel.resume(tmp_path / "run", changes={"stop.max_rounds": 12})
    for column in ("utility", "price_bits", "measurement_bits", "control_bits"):
        np.testing.assert_array_equal(resumed.history[column], whole.history[column])


def test_a_researchers_messages_may_grow_and_shrink():
    heard = []

    class Counting(cochannel.UserMethod):
        def message(self, me):
            return -3.0 * np.arange(1 + me.round % 4)

        def update(self, me, inbox):
            heard.extend(inbox.values())
            return me.x

    cochannel.run(in_watts(users=3), changes=LOSSY | {"method.name": Counting})
    assert {len(message) for message in heard} == {1, 2, 3, 4}
    for message in heard:
        np.testing.assert_allclose(message, -3.0 * np.arange(len(message)), rtol=0.01)
