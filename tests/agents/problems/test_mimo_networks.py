"""MIMO-OFDM, uplinks and unequal antennas, against the plain MIMO problems that they equal."""

import cochannel
import numpy as np
import pytest
from helpers import assert_same_run, gaussian, on_ray, run
from judges import mimo_rates
from scipy.linalg import block_diag

ROUNDS = {"stop__max_rounds": 12, "stop__tolerance": 0.0}
WATTS = {"power": 0.2, "noise": 1e-13}
GAIN = 3e-6  # of a coefficient: an SNR of 13 dB in watts, with interference as strong


def base(kind, h, **channel):
    return {"problem": {"kind": kind, **WATTS}, "channel": {"H": h, **channel}}


def diagonal(h):
    """[..., carrier, a, b] -> [..., carrier·a, carrier·b]"""
    blocks = [block_diag(*one) for one in h.reshape(-1, *h.shape[-3:])]
    return np.reshape(blocks, (*h.shape[:-3], *blocks[0].shape))


def assert_same_path(one, other, x):
    np.testing.assert_allclose(one.history["utility"], other.history["utility"], 1e-7)
    np.testing.assert_allclose(one.rates, other.rates, 1e-6, 1e-8)
    np.testing.assert_allclose(x, other.x, 0, 1e-6 * WATTS["power"])


def on_carriers(kind, seed=0):
    shape = {"mimo": (3, 3), "mac": (3,), "broadcast": (5, 2), "uplink": (3, 2)}[kind]
    h = GAIN * gaussian(np.random.default_rng(seed), *shape, 3, 2, 2)
    cells = {"broadcast": {"cell": [0, 1, 0, 1, 1]}, "uplink": {"cell": [0, 1, 0]}}.get(kind, {})
    return h, cells


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        *((kind, {}) for kind in ("mimo", "mac", "broadcast", "uplink")),
        ("mimo", {"method__name": "wmmse"}),
        ("broadcast", {"method__name": "wmmse"}),
        ("broadcast", {"method__name": "jacobi-wmmse"}),
        ("broadcast", {"method__name": "stochastic-wmmse"}),
        ("mimo", {"method__name": "gradient", "problem__utility": "proportional-fair"}),
        ("broadcast", {"problem__utility": "harmonic-mean"}),
        ("mimo", {"method__accelerate": True, "problem__weights": [1, 3, 0.5]}),
        ("mimo", {"method__tau": 300.0, "stop__max_rounds": 3}),
        ("mimo", {"schedule__kind": "gauss-seidel", "channel__sparse": True}),
        ("broadcast", {"schedule__kind": "async", "link__loss": 0.3, "link__delay": [0, 2]}),
        ("mimo", {"problem__utility": "energy-efficiency", "problem__circuit_power": 0.05}),
    ],
)
def test_carriers_follow_the_block_diagonal_problem(kind, keys):
    h, cells = on_carriers(kind)
    keys = {"method__name": "pricing"} | ROUNDS | keys
    ofdm, whole = (run(base(kind, one, **cells), **keys) for one in (h, diagonal(h)))
    assert ofdm.x.shape[1:] == (3, 2, 2)
    assert_same_path(ofdm, whole, diagonal(ofdm.x))
    prices = [one.summary["signaling"]["price"]["scalars"] for one in (ofdm, whole)]
    assert 3 * prices[0] == prices[1]


def test_limits_on_carriers_hold_as_on_the_block_diagonal():
    h, _ = on_carriers("mimo")
    null = np.array([[1.0], [1j]])
    limits = [{"kind": "peak", "limit": 0.05}, {"kind": "null", "users": [1]}]
    runs = [
        run(
            base("mimo", one),
            problem__constraint=[limits[0], limits[1] | {"matrix": matrix}],
            stop__max_rounds=2,
        )
        for one, matrix in ((h, null), (diagonal(h), np.kron(np.eye(3), null)))
    ]
    np.testing.assert_allclose(*(one.history["utility"] for one in runs), 1e-5)
    assert np.linalg.eigvalsh(runs[0].x).max() == pytest.approx(0.05, 1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"method__name": "wmmse", "problem__gap_db": 3.0},
        {"schedule__kind": "gauss-seidel", "problem__utility": "proportional-fair"},
        {"link__loss": 0.3, "fault": [{"kind": "crash", "users": [1], "round": 3, "until": 6}]},
        {"link__neighbours": 2},
    ],
)
def test_an_uplink_follows_its_interference_channel(keys):
    rng, cell, noise = np.random.default_rng(1), np.array([1, 0, 1, 2, 1]), [1e-13, 3e-13, 2e-14]
    h = GAIN * gaussian(rng, 5, 3, 3, 2)
    keys = ROUNDS | keys | {"problem__weights": [1, 2, 1, 0.5, 3]}
    uplink = run(base("uplink", h, cell=cell), problem__noise=noise, **keys)
    pairs = run(
        base("mimo", h[:, cell].swapaxes(0, 1)), problem__noise=np.take(noise, cell), **keys
    )
    assert_same_path(uplink, pairs, uplink.x)
    assert uplink.summary["signaling"] == pairs.summary["signaling"]
    assert uplink.solution["cell"].tolist() == cell.tolist()


def test_terminals_of_a_cell_share_their_stations_fading():
    cellular = {"model": "cellular", "users": 2, "terminals": 2, "antennas": [3, 1], "fading": 0.5}
    uplink = {"problem": {"kind": "uplink", "power_dbm": 23, "noise_dbm": -100}}
    seen = {}

    class Spy(cochannel.UserMethod):
        def update(self, me, inbox):
            seen[me.round, me.index] = me.direct, me.cross
            return me.x

    run(uplink | {"channel": cellular}, method__name=Spy, stop__max_rounds=2)
    for round_ in (1, 2):
        direct, cross = seen[round_, 0]
        np.testing.assert_array_equal(cross[1], direct)
        np.testing.assert_array_equal(cross[2], cross[3])
    assert not np.allclose(seen[1, 0][0], seen[2, 0][0], 1e-3, 0)


RX, TX = [1, 3, 2], [2, 3, 1]


def ragged(seed=2):
    rng = np.random.default_rng(seed)
    return [[GAIN * gaussian(rng, rx, tx) for tx in TX] for rx in RX]


def ragged_pricing(h, rounds):
    """The rates after each Jacobi round, with no padding anywhere."""
    users, power = range(len(h)), WATTS["power"]
    q, step, path = [np.eye(n) * power / n for n in TX], 1.0, []
    for _ in range(rounds + 1):
        heard = [[h[j][i] @ q[i] @ h[j][i].conj().T for i in users] for j in users]
        totals = [WATTS["noise"] * np.eye(RX[j]) + sum(heard[j]) for j in users]
        floors = [totals[j] - heard[j][j] for j in users]
        path.append(
            [np.log(np.linalg.det(totals[j]) / np.linalg.det(floors[j])).real for j in users]
        )
        quotes = [np.linalg.inv(floors[j]) - np.linalg.inv(totals[j]) for j in users]
        for i in users:
            cost = sum(h[j][i].conj().T @ quotes[j] @ h[j][i] for j in users if j != i)
            gain = h[i][i].conj().T @ np.linalg.inv(floors[i]) @ h[i][i]
            (values, axes), low, high = np.linalg.eigh(cost), 1e-9, 1e9
            for _ in range(60):
                s = axes / np.sqrt(values + (level := np.sqrt(low * high))) @ axes.conj().T
                modes, v = np.linalg.eigh(s @ gain @ s)
                best = s @ v * (1 - 1 / modes.clip(1)) @ v.conj().T @ s
                low, high = (level, high) if np.trace(best).real > power else (low, level)
            q[i] = q[i] + step * (best - q[i])
        step *= 1 - 0.01 * step
    return np.array(path)


def test_unequal_antennas_follow_pricing_without_padding():
    result = run(base("mimo", ragged()), **ROUNDS | {"stop__max_rounds": 5})
    np.testing.assert_allclose(result.history["utility"], ragged_pricing(ragged(), 5).sum(1), 1e-7)
    assert result.solution["tx_antennas"].tolist() == TX
    assert result.summary["signaling"]["price"]["scalars"] == 5 * (1 + 9 + 4)


@pytest.mark.parametrize(
    "keys",
    [
        {"link__noise": 5.0},
        {"link__codec": "compact", "link__measurement__codec": "compact", "link__loss": 0.2},
        {"link__delivery": "air", "link__pilot_power": 1e-3},
        {"method__name": "wmmse", "method__start": "matched"},
        {"method__name": "conditional-gradient", "link__noise": 5.0},
        {"method__name": "gradient", "channel__jitter": GAIN / 10},
        {"method__starts": 6},
        {"method__name": "mdp"},
        {"schedule__kind": "async", "fault": [{"kind": "join", "users": [1], "round": 3}]},
        {"problem__constraint": [{"kind": "per-antenna", "limit": 0.08}], "stop__max_rounds": 2},
    ],
)
def test_no_power_goes_to_an_antenna_that_is_not_there(keys):
    result = run(base("mimo", ragged()), **ROUNDS | keys)
    for x, size in zip(result.x, TX, strict=True):
        assert not x[size:].any()
        assert not x[:, size:].any()
    assert result.utility > 1


@pytest.mark.parametrize("keys", [{"link__delay": 0, "link__loss": 1e-12}, {"link__bits": 32}])
def test_unequal_messages_carry_every_entry(keys):
    keys = keys | {"link__measurement__bits": 32}
    clean, coded = (run(base("mimo", ragged()), **ROUNDS | more) for more in ({}, keys))
    np.testing.assert_allclose(coded.history["utility"], clean.history["utility"], 1e-5)


def test_a_cell_may_mix_terminals_of_any_size():
    rng, cell, rx, tx = np.random.default_rng(3), [0, 1, 0, 1, 0], [1, 2, 2, 1, 3], [4, 2]
    h = [[GAIN * gaussian(rng, r, t) for t in tx] for r in rx]
    padded = np.array([[np.pad(m, [(0, 3 - len(m)), (0, 4 - m.shape[1])]) for m in r] for r in h])
    for name in ("pricing", "wmmse", "inner-sca"):
        result = run(base("broadcast", h, cell=cell), method__name=name, link__loss=0.1, **ROUNDS)
        rates = mimo_rates(padded, result.x, WATTS["noise"] * np.eye(3), cell)
        np.testing.assert_allclose(result.rates, rates, 1e-8, 1e-10)
        assert not result.x[1, 2:].any()
        assert result.utility > result.history["utility"][0]


class OwnPricing(cochannel.UserMethod):
    """A gradient step, written for matrices of any size on any carriers."""

    def message(self, me):
        total = me.interference + me.direct @ me.x @ me.direct.conj().swapaxes(-1, -2)
        me.memory["inverse"] = np.linalg.inv(total)
        return np.linalg.inv(me.interference) - me.memory["inverse"]

    def update(self, me, inbox):
        terms = [(me.direct, me.memory["inverse"]), *((me.cross[j], -q) for j, q in inbox.items())]
        return me.project(me.x + sum(h.conj().swapaxes(-1, -2) @ q @ h for h, q in terms) / 600)


@pytest.mark.parametrize("h", [ragged(), on_carriers("mimo")[0]], ids=["unequal", "carriers"])
def test_own_methods_see_their_own_shapes(h):
    own = run(base("mimo", h), method__name=OwnPricing, **ROUNDS)
    keys = {"method__name": "gradient", "method__tau": 300.0, "method__decay": 0.0}
    built_in = run(base("mimo", h), **ROUNDS | keys)
    assert_same_path(own, built_in, own.x)
    assert own.summary["signaling"]["price"] == built_in.summary["signaling"]["price"]


@pytest.mark.exhaustive
def test_all_three_together_on_ray_and_across_a_checkpoint(tmp_path):
    channel = {"model": "cellular", "users": 2, "terminals": 2, "carriers": 2}
    channel |= {"rx_antennas": [3, 2], "tx_antennas": [1, 2, 2, 1]}
    uplink = {"problem": {"kind": "uplink", "power_dbm": 23, "noise_dbm": -110}, "channel": channel}
    keys = ROUNDS | {"link__loss": 0.2, "link__measurement__bits": 12}
    whole = run(uplink, **keys)
    assert_same_run(whole, on_ray(uplink, **keys))
    run(uplink, tmp_path, **keys | {"stop__max_rounds": 5})
    assert_same_run(whole, cochannel.resume(tmp_path, changes={"stop.max_rounds": 12}))
