"""Whole runs on awkward networks, and the channel models."""

import numpy as np
import pytest
from helpers import MIMO, SISO, assert_same_run, gaussian, plan_of, run
from judges import mimo_rates, siso_rates


@pytest.mark.parametrize("seed", range(12))
def test_siso_iterates_are_feasible_and_the_rates_true(seed):
    rng = np.random.default_rng(seed)
    users, carriers = rng.integers(1, 6, 2)
    gains = rng.exponential(1, (users, users, carriers)) * 10 ** rng.uniform(
        -12, -4, (users, users, 1)
    )
    gains *= rng.random(gains.shape) < 0.7
    power, weights = rng.uniform(0.01, 1, users), rng.uniform(0, 2, users) * (np.arange(users) != 3)
    problem = {"power": power, "noise": 1e-13, "weights": weights}
    result = run(
        {"problem": problem, "channel": {"gains": gains}}, record__every=1, stop__max_rounds=60
    )
    assert result.history["violation"].max() < 1e-12
    assert result.x.min() >= 0
    assert (result.x.sum(1) <= power * (1 + 1e-12)).all()
    np.testing.assert_allclose(result.rates, siso_rates(gains, result.x, 1e-13), atol=1e-9)
    assert result.utility == pytest.approx(weights @ result.rates)


@pytest.mark.parametrize("seed", range(12))
def test_mimo_iterates_are_feasible_and_the_rates_true(seed):
    rng = np.random.default_rng(seed)
    users, receive, transmit, rank = rng.integers(1, 5, 4)
    h = gaussian(rng, users, users, receive, rank) @ gaussian(rng, users, users, rank, transmit)
    h *= 10 ** rng.uniform(-7, -4, (users, users, 1, 1)) * (rng.random((users, users, 1, 1)) < 0.8)
    base = {"problem": {"kind": "mimo", "power": 0.2, "noise": 1e-13}, "channel": {"H": h}}
    result = run(base, record__every=1, stop__max_rounds=40)
    assert result.history["violation"].max() < 1e-12
    assert np.linalg.eigvalsh(result.x).min() > -1e-14
    assert np.einsum("iaa->i", result.x).real.max() <= 0.2 * (1 + 1e-12)
    np.testing.assert_allclose(
        result.rates, mimo_rates(h, result.x, 1e-13 * np.eye(receive)), atol=1e-8
    )


def test_a_single_user_water_fills():
    result = run({"problem": {"power": 3.0}, "channel": {"gains": [[[1.0, 0.5, 0.1, 0.0]]]}})
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x, [[2, 1, 0, 0]], atol=1e-10)


@pytest.mark.parametrize("kind", ["siso", "mimo"])
def test_a_network_of_zero_gains_has_rate_zero(kind):
    result = run(
        {
            "problem": {"kind": kind},
            "channel": {"file": np.zeros((2, 2, 2, 2)[: 3 + (kind == "mimo")])},
        }
    )
    assert (result.outcome, result.utility) == ("converged", 0)


@pytest.mark.parametrize(
    ("keys", "steps"),
    [
        ({"step": 0.5, "decay": 0}, [0.5, 0.5, 0.5]),
        ({"decay": 0.5, "step": 0.8}, [0.8, 0.48, 0.3648]),
        ({"rule": "ratio", "step": 0.8, "alpha": 0.1, "beta": 0.5}, [0.8, 0.6, 0.35]),
    ],
)
def test_step_rules(keys, steps):
    """A lone user's response is always [2, 0], so its distance from there shrinks by 1 − γ."""
    base = {"problem": {"power": 2.0}, "channel": {"gains": [[[1.0, 0.0]]]}, "method": keys}
    assert run(base, stop__max_rounds=3).x[0, 1] == pytest.approx(np.prod(1 - np.array(steps)))


def test_gauss_seidel_gives_each_user_the_updates_before_it():
    gains = plan_of(SISO).problem.network.values[:, :, :1]
    p = np.full(4, 10.0)
    for i in [*range(4)] * 2:
        g = gains[:, :, 0]
        floors = 1 + g @ p - np.diag(g) * p
        quotes = 1 / floors - 1 / (floors + np.diag(g) * p)
        p[i] = np.clip(1 / (g[:, i] @ quotes - g[i, i] * quotes[i]) - floors[i] / g[i, i], 0, 10)
    result = run(
        SISO | {"channel": {"gains": gains}},
        method__name="mdp",
        stop__max_rounds=2,
        stop__tolerance=0,
    )
    np.testing.assert_allclose(result.x[:, 0], p, atol=1e-9)
    assert result.summary["updates"] == 8


@pytest.mark.parametrize("base", [SISO, MIMO])
@pytest.mark.parametrize("extra", [{}, {"link__loss": 0.3}, {"schedule__kind": "gauss-seidel"}])
def test_sparse_storage_changes_nothing(base, extra):
    values = plan_of(base).problem.network.values.copy()
    values[0, 1] = values[2, 0] = values[2, 1] = 0
    base = base | {"channel": {"file": values}, "stop": {"max_rounds": 15}}
    assert_same_run(run(base, **extra), run(base, channel__sparse=True, **extra))


def test_tiling_a_large_network_changes_nothing(monkeypatch):
    whole = run(MIMO, channel__users=7, stop__max_rounds=5)
    monkeypatch.setattr("cochannel.channels.radio.mimo_coupling.TILE_BYTES", 6 * 96)
    monkeypatch.setattr("cochannel.channels.radio.mimo_coupling.TILE_USERS", 2)
    assert_same_run(run(MIMO, channel__users=7, stop__max_rounds=5), whole)


def network(**channel):
    kind = channel.pop("kind", "siso")
    return plan_of(
        {"problem": {"kind": kind}, "channel": channel}, method__name="pricing"
    ).problem.network


def test_the_papers_models_have_the_stated_variances():
    direct, cross = network(model="fir", users=120, distance=2.0).direct_and_cross()
    assert (direct.mean(), cross.mean()) == (
        pytest.approx(1 / 11, rel=0.08),
        pytest.approx(1 / 88, rel=0.01),
    )
    direct, cross = network(kind="mimo", model="rayleigh", users=100).direct_and_cross()
    assert (direct.mean(), cross.mean()) == (
        pytest.approx(1, rel=0.08),
        pytest.approx(1 / 27, rel=0.01),
    )


def test_geometric_gains_follow_the_path_loss_and_the_shadowing():
    net = network(
        model="geometric", users=80, rayleigh=False, exponent=3.0, loss_db=35.0, shadowing_db=5.0
    )
    metres = np.linalg.norm(net.receivers[:, None] - net.transmitters, axis=2).clip(1)
    shadow = 10 * np.log10(net.values[..., 0]) + 35 + 30 * np.log10(metres)
    assert (shadow.mean(), shadow.std()) == (pytest.approx(0, abs=0.2), pytest.approx(5, rel=0.03))


def test_reach_keeps_exactly_the_pairs_within_it():
    net = network(model="geometric", users=60, reach=90.0)
    metres = np.linalg.norm(net.receivers[:, None] - net.transmitters, axis=2)
    np.testing.assert_array_equal(net.dense().values[..., 0] > 0, metres <= 90)


def test_cellular_terminals_lie_in_their_hexagons_with_macro_path_loss():
    net = network(kind="broadcast", model="cellular", users=7, terminals=40, shadowing_db=0.0)
    metres = np.linalg.norm(net.receivers[:, None] - net.transmitters, axis=2)
    np.testing.assert_allclose(np.linalg.norm(net.transmitters[1:], axis=1), 500)
    np.testing.assert_array_equal(metres.argmin(1), net.cell)
    assert 35 <= metres.min(1).min() < metres.min(1).max() <= 500 / np.sqrt(3)
    expected = 10 ** (-(128.1 + 37.6 * np.log10(metres / 1000)) / 10)
    assert (net.mean_gains / expected).mean() == pytest.approx(1, rel=0.03)
