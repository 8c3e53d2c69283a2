"""Matrices on carriers, the uplink, unequal antennas and wrap-around, up to the `Network`."""

import itertools
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from cochannel import InputError
from cochannel.agents.problems.kind import channel_layout
from cochannel.channels.radio.arrays import to_arrays
from cochannel.channels.radio.estimates import Estimator
from cochannel.channels.radio.mobility import Pace, set_in_motion
from cochannel.channels.radio.variation import Variation, VaryingChannels
from cochannel.channels.settings import ChannelSettings
from cochannel.channels.source import load_network, load_trials, with_defaults
from cochannel.core.streams import Streams, Trials
from cochannel.studies.figures.canvas import plot
from cochannel.studies.figures.network_figures import _allocation, _map
from cochannel.studies.runs.storage import write_arrays
from helpers import gaussian
from scipy import io
from scipy.special import j0

RNG, STREAMS, EVERYONE = np.random.default_rng(0), Streams(4), slice(None)
OFDM = ("carrier", "rx_antenna", "tx_antenna")
RX, TX = [1, 3, 2], [2, 2, 4]
RAGGED = [[gaussian(RNG, m, n) for n in TX] for m in RX]
MODELS = [
    *(("mimo", model) for model in ("fir", "rayleigh", "geometric", "d2d", "cellular")),
    ("mac", "rayleigh"),
    ("broadcast", "cellular"),
    ("uplink", "cellular"),
    ("uplink", "rayleigh"),
]


def load(kind, trial=0, **keys):
    return load_network(
        with_defaults(ChannelSettings(**keys), channel_layout(kind)),
        channel_layout(kind),
        Streams(4, trial),
    )


def moving(network, speed, seconds=1e-3, rows=EVERYONE):
    speeds = np.full(network.users if network.cell is None else len(network.cell), speed)
    motion = set_in_motion(network, Pace(speeds, 2e9, seconds), STREAMS)
    return VaryingChannels(network, rows, Variation(STREAMS, motion=motion))


def padded(filling=0.0):
    table = np.full((3, 3, 3, 4), filling, complex)
    for i, j in np.ndindex(3, 3):
        table[i, j, : RX[i], : TX[j]] = RAGGED[i][j]
    return table


def macro_gain(metres):
    return 10 ** (-(128.1 + 37.6 * np.log10(np.maximum(metres, 35) / 1000)) / 10)


@pytest.mark.parametrize(("kind", "model"), MODELS)
def test_a_models_carriers_have_its_mean_gains_and_come_back_as_arrays(kind, model):
    network = load(kind, model=model, users=3, carriers=64, antennas=(6, 8))
    assert network.axes == OFDM
    assert network.channel_shape == (64, 6, 8)
    np.testing.assert_allclose(network.mean_gains, network.large_scale, rtol=0.15)
    drawn = to_arrays(network, channel_layout(kind))
    inline = {key: drawn[key] for key in ("H", "cell") if key in drawn}
    for keys in (inline, {"model": lambda rng: drawn}):
        again = load(kind, **keys)
        assert again.axes == OFDM
        np.testing.assert_allclose(again.values, network.values)
        np.testing.assert_array_equal(again.own_links(), network.own_links())
    if model != "fir":
        assert load(kind, model=model).axes == OFDM[1:]


def test_matrix_taps_give_the_carriers_and_age():
    network = load("mimo", model="fir", users=2, carriers=8, order=2, antennas=(5, 4))
    np.testing.assert_allclose(network.values, np.fft.fft(network.taps, 8, axis=2), atol=1e-12)
    varying = moving(network, 30.0)
    taps = np.fft.ifft([varying.at(t).values for t in range(300)], axis=3)
    assert np.abs(taps[:, :, :, 3:]).max() < 1e-12
    power = (np.abs(taps[:, :, :, :3]) ** 2).mean((0, 3, 4, 5))
    np.testing.assert_allclose(power, np.where(np.eye(2), 1, 1 / 27) / 9, rtol=0.05)
    memory = np.vdot(taps[1:], taps[:-1]).real / np.vdot(taps, taps).real
    assert memory == pytest.approx(j0(2 * np.pi * 30 * 2e9 / 2.998e8 * 1e-3), abs=0.02)


def test_a_files_carriers_are_kept_unless_there_is_one(tmp_path):
    tensor, file = gaussian(RNG, 2, 3, 2, 3, 4, 6, 5), tmp_path / "sionna.npy"
    np.save(file, tensor)
    network = load("mimo", 1, file=file, series=True)
    np.testing.assert_allclose(network.series, np.einsum("ratbsk->srtkab", tensor[1]))
    played = VaryingChannels(network.sparse(), slice(1, 2), Variation(STREAMS)).at(8).values
    np.testing.assert_allclose(played, np.einsum("rabk->rkab", tensor[1, :, :, 1, :, 2]))
    assert load("mimo", file=file, select={"time": 0, "carrier": 1}).axes == OFDM[1:]
    np.save(file, tensor[..., :1, :1])
    assert load("mimo", file=file).axes == OFDM[1:]


def test_only_an_inline_array_may_leave_its_carriers_unnamed(tmp_path):
    given = gaussian(RNG, 3, 5, 2, 2)
    np.savez(tmp_path / "draws.npz", H=given)
    with pytest.raises(InputError, match="Name its axes"):
        load("mac", file=tmp_path / "draws.npz")
    write_arrays(tmp_path / "inputs.npz", {"channel": given})  # as a run keeps it
    kept = load("mac", file=tmp_path / "inputs.npz", variable="channel")
    np.testing.assert_allclose(kept.values[0], given)


def test_a_link_table_with_carriers_and_unequal_antennas(tmp_path):
    rows = [
        f"{j},{i},{k},{a},{b},{(k + 1) * h:.12f}"
        for i, j, k in np.ndindex(3, 3, 2)
        for (a, b), h in np.ndenumerate(RAGGED[i][j])
    ]
    file = tmp_path / "links.csv"
    file.write_text("\n".join(["tx,rx,subcarrier,rx_antenna,tx_antenna,h", *rows]))
    for sparse in (False, True):
        network = load("mimo", file=file, rx_antennas=RX, tx_antennas=TX, sparse=sparse)
        drawn = to_arrays(network, channel_layout("mimo"))
        np.testing.assert_allclose(drawn["H"], np.stack([padded(), 2 * padded()], 2), atol=1e-11)
        assert drawn["tx_antennas"].tolist() == TX
    with pytest.raises(InputError, match="transmitter 0 to receiver 1"):
        load("mimo", file=file, rx_antennas=[1, 2, 2])


def test_an_uplinks_layout_gains_and_interferers():
    given, cell = gaussian(RNG, 4, 3, 2, 5), [2, 0, 2, 0]  # station 1 is idle
    given[1, 2] = 0
    gains = (np.abs(given) ** 2).mean((2, 3))
    for keys in (
        {"H": given},
        {"H": given.swapaxes(0, 1), "axes": "station terminal rx_antenna tx_antenna"},
        {"H": given, "axes": "tx rx rx_antenna tx_antenna"},
    ):
        network = load("uplink", cell=cell, **keys)
        np.testing.assert_allclose(network.values[2, 3], given[3, 2])
    assert (network.cell, network.receiver_of.tolist(), network.users) == (None, cell, 4)
    np.testing.assert_allclose(network.direct_and_cross()[0], gains[range(4), cell])
    pairs, found = network.interferers()
    expected = [(i, j) for i, j in itertools.permutations(range(4), 2) if gains[i, cell[j]]]
    assert list(zip(pairs.listeners, pairs.senders, strict=True)) == expected
    np.testing.assert_allclose(found, [gains[i, cell[j]] for i, j in expected])
    for wrong in (None, [0, 1, 2], [0, 1, 2, 3], [0, 0.5, 1, 1]):
        with pytest.raises(InputError, match="each of the 4 terminals a station from 0 to 2"):
            load("uplink", H=given, cell=wrong)


def test_matlabs_stations_are_never_guessed(tmp_path):
    file, given = tmp_path / "up.mat", gaussian(RNG, 2, 3, 2, 2)
    for cell, expected in (([2, 3], [1, 2]), ([0, 1], [0, 1])):
        io.savemat(file := file.with_stem(f"up{cell[0]}"), {"H": given, "cell": cell})
        assert load("uplink", file=file).receiver_of.tolist() == expected
    io.savemat(file := file.with_stem("either"), {"H": given, "cell": [1, 2]})
    with pytest.raises(InputError, match="from 0 or from 1"):
        load("uplink", file=file)
    assert load("uplink", file=file, cell=[1, 2]).receiver_of.tolist() == [1, 2]


def test_a_cellular_uplink_is_the_downlink_reversed():
    keys = {"model": "cellular", "users": 3, "terminals": 2}
    up = to_arrays(load("uplink", antennas=(4, 2), **keys), channel_layout("uplink"))
    down = to_arrays(load("broadcast", antennas=(2, 4), **keys), channel_layout("broadcast"))
    np.testing.assert_allclose(up["H"], down["H"].swapaxes(2, 3))
    np.testing.assert_allclose(up["transmitters"], down["receivers"])
    assert up["cell"].tolist() == [0, 0, 1, 1, 2, 2]


def test_uplink_terminals_move_and_each_ages_at_its_own_speed():
    network = load("uplink", model="cellular", users=3, terminals=2, shadowing_db=0.0)
    varying = moving(network, np.array([0, 9, 9, 9, 9, 9.0]), seconds=1.0)
    motion = varying.variation.motion
    np.testing.assert_allclose(varying.at(5).values[0], network.values[:, 0])
    assert np.linalg.norm(motion.transmitters.step, axis=1)[1:] == pytest.approx(9)
    for round_ in (3, 70, 400):
        metres = np.linalg.norm(motion.transmitters.at(round_)[:, None] - network.receivers, axis=2)
        assert metres.argmin(1).tolist() == network.receiver_of.tolist()
        power = network.large_scale.T * varying.gain(round_)[..., 0, 0]
        np.testing.assert_allclose(power, macro_gain(metres), rtol=1e-9)


def test_an_uplinks_positions_and_figures():
    keys = {"H": gaussian(RNG, 3, 2, 2, 2), "cell": [1, 0, 1]}
    rows = [[0, 1, 9, 9], [2, 3, 5, 5], [4, 5, 9, 9]]
    solution = to_arrays(load("uplink", positions=rows, **keys), channel_layout("uplink"))
    result = SimpleNamespace(solution=solution, summary={"problem": "uplink"}, rates=[1, 2, 3])
    lines, stations, terminals = plot({"": partial(_map, result)}, "", None).axes[0].collections
    assert stations.get_offsets().tolist() == [[5, 5], [9, 9]]
    assert terminals.get_array().tolist() == [1, 2, 3]
    assert [line[::-1].ravel().tolist() for line in lines.get_segments()] == rows
    result.x = np.arange(6.0).reshape(3, 2, 1, 1) * np.eye(2)
    result.scenario = SimpleNamespace(problem=SimpleNamespace(power_dbm=None))
    (image,) = plot({"": partial(_allocation, result)}, "", None).axes[0].images
    assert image.get_array().tolist() == [[0, 2], [4, 6], [8, 10]]
    with pytest.raises(InputError, match="each station one place"):
        load("uplink", positions=[*rows[:2], [4, 5, 8, 8]], **keys)


def test_every_way_to_give_unequal_antennas_agrees(tmp_path):
    counts = {"rx_antennas": RX, "tx_antennas": TX}
    text = [[[[str(h) for h in row] for row in matrix] for matrix in one] for one in RAGGED]
    np.save(tmp_path / "nan.npy", padded(np.nan))
    io.savemat(tmp_path / "zeros.mat", {"H": padded(), **counts})
    wide = np.pad(padded(), [(0, 0), (0, 0), (0, 2), (0, 1)])
    gains = np.array([[np.mean(np.abs(h) ** 2) for h in one] for one in RAGGED])
    for keys in (
        {"H": RAGGED},
        {"H": text},
        {"H": wide, **counts},
        {"file": tmp_path / "nan.npy", **counts},
        {"file": tmp_path / "zeros.mat"},
        {"model": lambda rng: RAGGED},
        {"model": lambda rng: {"H": padded(), **counts}},
        {"model": lambda rng: padded(7.0), **counts},
    ):
        network = load("mimo", **keys)
        np.testing.assert_allclose(network.values, padded())
        np.testing.assert_allclose(network.mean_gains, gains)
        assert {
            key: to_arrays(network, channel_layout("mimo"))[key].tolist() for key in counts
        } == counts
    np.testing.assert_allclose(network.sparse().mean_gains, gains.T.ravel())
    two = network.first(2)
    assert (two.channel_shape, two.transmit_antennas) == ((3, 2), None)
    np.testing.assert_allclose(two.mean_gains, gains[:2, :2])


def test_ragged_lists_follow_each_kinds_layout():
    by_terminal = [[np.stack([RAGGED[i][j]] * 5) for i in range(2)] for j in range(3)]
    up = load("uplink", H=by_terminal, cell=[0, 1, 1])
    assert (up.receive_antennas.tolist(), up.transmit_antennas.tolist()) == (RX[:2], TX)
    np.testing.assert_allclose(up.values[:, :, 4], padded()[:2])
    mac = load("mac", H=RAGGED[1])
    assert (mac.receive_antennas, mac.transmit_antennas.tolist()) == (None, TX)
    cells, _ = load("broadcast", H=[one[1:] for one in RAGGED], cell=[1, 0, 1]).padded_cells()
    assert cells.receive_antennas.tolist() == [3, 0, 1, 2]
    assert cells.mean_gains[1].tolist() == [0, 0]


@pytest.mark.parametrize("filling", [0.0, np.nan, -np.inf])
def test_padding_in_decibels_is_silent(filling):
    decibels = np.where(padded() == 0, filling, -60.0)
    keys = {"file": decibels, "rx_antennas": RX, "tx_antennas": TX}
    np.testing.assert_allclose(load("mimo", values="db", **keys).values, 1e-3 * (padded() != 0))
    with pytest.raises(InputError, match="look like dB"):
        load("mimo", **keys)


@pytest.mark.parametrize(("kind", "model"), MODELS)
def test_padding_stays_zero_whatever_varies(kind, model):
    keys = {"model": model, "users": 3, "carriers": 2}
    receivers, users = load(kind, **keys).values.shape[:2]
    rx, tx = np.resize([5, 1], receivers), np.resize([2, 3, 1], users)
    network = load(kind, rx_antennas=rx, tx_antennas=tx, **keys)
    real = np.zeros((users, receivers, 2, 5, 3), bool)
    for j, i in np.ndindex(users, receivers):
        real[j, i, :, : rx[i], : tx[j]] = True
    rows, forms = slice(1, 3), [network, network.sparse()] if kind == "mimo" else [network]
    for form in forms:
        jittered = VaryingChannels(form, rows, Variation(STREAMS, 0.1, 0.2, 0.5))
        for varying in (jittered, moving(form, 20.0, rows=rows)):
            estimate = Estimator(form, rows, 0.1, STREAMS, varying).at(2)
            for seen in (varying.at(0), varying.at(2), varying.independent(0), estimate):
                np.testing.assert_array_equal(seen.values.ravel() != 0, real[rows].ravel())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"H": [RAGGED[0], RAGGED[1], RAGGED[2][::-1]]},
            r"H\[0\]\[0\] is 1 x 2.*H\[2\]\[0\] is 2 x 4",
        ),
        ({"H": [RAGGED[0], RAGGED[1][:2], RAGGED[2]]}, r"2 entries in H\[1\] and 3 in H\[0\]"),
        ({"H": [[[[1, 2], [3]]]]}, r"no matrix at H\[0\]\[0\]"),
        ({"H": [[[[1]], [["x"]]], [[[1], [2]], [[1], [2]]]]}, r"channel.H\[0\]\[1\]: expected"),
        ({"H": RAGGED, "rx_antennas": [1, 2, 2]}, "Remove channel.rx_antennas"),
        ({"H": padded(), "rx_antennas": [1, 2, 2]}, r"\[2, 0\] .* transmitter 0 to receiver 1"),
        ({"H": padded(np.nan), "rx_antennas": RX}, "NaN .* no padding"),
        ({"H": padded(), "tx_antennas": [2, 2, 5]}, "tx_antennas up to 5"),
        ({"model": "rayleigh", "rx_antennas": RX}, "10 receivers, and rx_antennas of shape"),
        ({"model": "rayleigh", "tx_antennas": [1, 0]}, "channel.tx_antennas: .*whole"),
        ({"model": lambda rng: {"H": padded(1), "tx_antennas": TX}}, "returned a value at"),
        ({"model": lambda rng: RAGGED, "rx_antennas": 2}, "1 antennas at receiver 0"),
        ({"model": "cellular", "users": 5, "wrap": True}, "channel.wrap: .* 4 or 7.* 12, 13"),
        ({"model": "rayleigh", "wrap": True}, "channel.wrap: does not apply"),
    ],
)
def test_what_does_not_fit_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        load("mimo", **keys)


def test_stacked_trials_have_the_antennas_of_single_ones():
    keys = {"model": "rayleigh", "users": 3, "rx_antennas": RX}
    stack = load_trials(
        with_defaults(ChannelSettings(**keys), channel_layout("mimo")),
        channel_layout("mimo"),
        Trials(seed=4, numbers=np.array([1, 2])),
    )
    np.testing.assert_allclose(stack.values[1], load("mimo", 2, **keys).values)

    def shuffled(rng):
        return [RAGGED[i] for i in rng.permutation(3)]

    with pytest.raises(ValueError, match="same antennas"):
        load_trials(
            with_defaults(ChannelSettings(model=shuffled), channel_layout("mimo")),
            channel_layout("mimo"),
            Trials(seed=4, numbers=np.array(range(5))),
        )


def wrapped_metres(terminals, stations, i, j):
    """[terminal, station], by trying every image nearby."""
    turn = np.exp(1j * np.pi / 3)
    images = [500 * (i + j * turn) * (a + b * turn) for a in range(-4, 5) for b in range(-4, 5)]
    offsets = (terminals[:, None] - stations) @ [1, 1j]
    return np.abs(offsets[..., None] - images).min(2)


@pytest.mark.parametrize(
    ("i", "j"), [(1, 0), (1, 1), (2, 0), (2, 1), (3, 0), (2, 2), (3, 1), (4, 0), (3, 2), (5, 3)]
)
def test_wrapped_links_take_the_nearest_image_and_all_cells_are_alike(i, j):
    keys = {"model": "cellular", "users": i * i + i * j + j * j, "wrap": True, "antennas": 1}
    network = load("uplink", shadowing_db=0.0, **keys)
    stations, varying = network.receivers, moving(network, 20.0, seconds=1.0)
    for round_ in (0, 13):
        terminals = varying.variation.motion.transmitters.at(round_)
        metres = wrapped_metres(terminals, stations, i, j)
        power = network.large_scale.T * varying.gain(round_)[..., 0, 0]
        np.testing.assert_allclose(power, macro_gain(metres), rtol=1e-9)
        assert metres.argmin(1).tolist() == network.receiver_of.tolist()
    # The same spot in each cell has the same distances, and no station is another's image.
    seen = np.sort(wrapped_metres(stations + np.array([70, 110]), stations, i, j))
    np.testing.assert_allclose(seen, np.broadcast_to(seen[0], seen.shape))
    assert (np.sort(wrapped_metres(stations, stations, i, j))[:, 1:] > 499).all()


def test_only_with_wrap_does_every_cell_hear_as_much_interference():
    def spread_db(wrap):
        keys = {"users": 7, "terminals": 1500, "antennas": 1, "wrap": wrap}
        network = load("broadcast", model="cellular", shadowing_db=0.0, **keys)
        heard = (network.large_scale * ~network.own_links()).sum(1)
        return np.ptp(10 * np.log10(heard).reshape(7, -1).mean(1))

    assert spread_db(True) < 0.3 < 3 < spread_db(False)
