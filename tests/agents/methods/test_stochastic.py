"""Random channels and noisy prices."""

import cochannel
import cvxpy as cp
import numpy as np
import pytest
from cochannel import Box, CustomProblem, Surrogate, Term
from cochannel.channels.radio.variation import Variation, VaryingChannels
from cochannel.core.streams import Streams
from helpers import MAC, MIMO, SISO, assert_same_run, needs_data, on_ray, plan_of, run
from judges import assert_optimal, log_det, maximum, mimo_floors, mimo_rates, siso_rates
from problems import FAMILIES_OF, custom
from test_known_answers import GRENOBLE

STOCHASTIC = {"method__name": "stochastic-pricing", "channel__jitter": 0.3, "stop__drift": 0}


def channels(base, **keys):
    """The channel process, as arrays [rx, tx, ...]."""
    varying = plan_of(base, **keys).problem.whole.varying
    return lambda t: varying.at(t).values.swapaxes(0, 1), lambda k: varying.independent(
        k
    ).values.swapaxes(0, 1)


@pytest.mark.parametrize("tau", [1e-8, 0.05])
def test_the_mimo_response_is_that_of_19a(tau):
    keys = STOCHASTIC | {"method__tau": tau}
    before, after = (run(MIMO, stop__max_rounds=rounds, **keys) for rounds in (4, 5))
    h, x, rho, gamma = channels(MIMO, **keys)[0](4), before.x, 2 / 6**0.6, 2 / 7**0.61
    floors, heard = mimo_floors(h, x, np.eye(2), range(3))
    price = sum(
        h[j, 0].conj().T
        @ (np.linalg.inv(floors[j] + heard[j][j]) - np.linalg.inv(floors[j]))
        @ h[j, 0]
        for j in (1, 2)
    )
    q = cp.Variable((3, 3), hermitian=True)
    linear = rho * price + (1 - rho) * before.solution["accumulated"][0]
    objective = rho * log_det(floors[0] + h[0, 0] @ q @ h[0, 0].conj().T) + cp.real(
        cp.trace(linear @ q)
    )
    objective -= tau * cp.sum_squares(cp.abs(q - x[0]))
    assert_optimal(
        objective, [q >> 0, cp.real(cp.trace(q)) <= 4], {q: x[0] + (after.x[0] - x[0]) / gamma}
    )


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_multiple_access_channel_reaches_the_sample_average_optimum():
    keys = STOCHASTIC | {"channel__jitter": 0.2, "channel__antennas": 2}
    draws = [channels(MAC, **keys)[1](k)[0] for k in range(50)]
    q = [cp.Variable((2, 2), hermitian=True) for _ in range(3)]
    mean = (
        sum(log_det(np.eye(2) + sum(h[i] @ q[i] @ h[i].conj().T for i in range(3))) for h in draws)
        / 50
    )
    best = maximum(mean, [c for one in q for c in (one >> 0, cp.real(cp.trace(one)) <= 2)])
    start, result = (
        run(MAC, stop__max_rounds=rounds, record__draws=5, **keys) for rounds in (0, 300)
    )
    assert start.utility < 0.97 * best
    assert 0.995 * best < result.utility < best


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_accumulated_gradient_approaches_the_true_one():
    independent, errors = channels(SISO, **STOCHASTIC)[1], []
    gains = np.array([independent(k) for k in range(2000)]).transpose(1, 2, 0, 3).reshape(4, 4, -1)
    for rounds in (3, 60, 3000):
        result = run(SISO, stop__max_rounds=rounds, record__every=0, record__draws=1, **STOCHASTIC)
        nudges = 1e-5 * np.eye(24).reshape(24, 4, 6)
        utility = [
            [siso_rates(gains, np.tile(result.x + s * d, 2000)).sum() / 2000 for s in (1, -1)]
            for d in nudges
        ]
        true = -np.diff(utility).reshape(4, 6) / 2e-5
        errors.append(np.linalg.norm(result.solution["accumulated"] - true) / np.linalg.norm(true))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.15


def test_the_two_measures():
    result, (drawn, independent) = (
        run(MIMO, stop__max_rounds=6, record__draws=2, **STOCHASTIC),
        channels(MIMO, **STOCHASTIC),
    )
    assert result.history["utility"][-1] == pytest.approx(mimo_rates(drawn(6), result.x).sum())
    assert result.summary["achieved"] == pytest.approx(result.history["utility"][1:].mean())
    np.testing.assert_allclose(
        result.rates, np.mean([mimo_rates(independent(k), result.x) for k in range(20)], 0)
    )
    assert not any(np.allclose(independent(k), drawn(t)) for k in range(3) for t in range(3))


def test_fading_has_the_stated_power_and_memory_whatever_the_packing_and_the_order():
    network = plan_of(MIMO).problem.network
    variation = Variation(Streams(0), 0.0, 0.4, 0.8)
    whole, one = (VaryingChannels(network, rows, variation) for rows in (slice(0, 3), slice(1, 2)))
    h = np.array([whole.at(t).values for t in range(600)])
    for t in (50, 7):
        np.testing.assert_array_equal(one.at(t).values[0], h[t, 1])
    mean = network.values.swapaxes(0, 1)
    scatter = (h - 0.6**0.5 * mean) / np.abs(mean)
    assert np.mean(np.abs(scatter) ** 2) == pytest.approx(0.4, rel=0.05)
    assert np.mean(scatter[1:] * scatter[:-1].conj()).real == pytest.approx(0.32, rel=0.05)


@pytest.mark.slow
@needs_data
def test_a_recorded_series():
    base = GRENOBLE | {"method": {"name": "stochastic-pricing"}}
    result = run(base, channel__series=True, stop__max_rounds=100)
    series = plan_of(base, channel__series=True).problem.network.series
    assert len(series) > 10
    assert result.utility == pytest.approx(result.history["utility"][1:].mean())
    assert result.summary["ergodic"] == pytest.approx(
        np.mean([siso_rates(g, result.x, 1e-13).sum() for g in series])
    )
    assert result.summary["ergodic"] > result.history["ergodic"][0] + 30


@pytest.mark.slow
def test_robust_pricing_keeps_the_rate_that_plain_pricing_loses():
    changes = {"engine.kind": "local", "stop.max_rounds": 1000, "stop.drift": 0}

    def mean(name, noise):
        base = {
            "problem": {"kind": "mimo", "power": 10.0},
            "channel": {"model": "rayleigh", "users": 5, "distance": 1.0},
        }
        study = base | {"method": {"name": name}, "link": {"noise": noise}, "sweep": {"trials": 20}}
        return cochannel.sweep(study, changes=changes).summary["utility_mean"][0]

    robust = mean("robust-pricing", 0.2)
    assert robust >= 0.95 * mean("pricing", 0.0)
    assert robust > mean("pricing", 0.2)


@pytest.mark.slow
def test_noise_cannot_trigger_the_stop_rule():
    keys = {
        "method__name": "stochastic-pricing",
        "stop__tolerance": 1e3,
        "stop__max_rounds": 300,
        "record__draws": 1,
    }
    assert {run(SISO, channel__fading=1.0, seed=seed, **keys).outcome for seed in range(5)} == {
        "max-rounds"
    }
    assert run(SISO, channel__jitter=0.01, **keys).outcome == "converged"


def test_rules_that_break_the_conditions_get_a_warning():
    assert run(SISO, stop__max_rounds=0, **STOCHASTIC).summary["warnings"] == []
    for rho in ([1, 0.5], [1, 0.7]):
        assert (
            "conditions (11)"
            in run(SISO, stop__max_rounds=0, method__rho=rho, **STOCHASTIC).summary["warnings"][0]
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"keep": "own"},
        {"keep": "all"},
        {"keep": [[0], [0]]},
        {
            "keep": "none",
            "surrogate": Surrogate(lambda y, x, i, draw: 2 * y @ y, lambda y, x, i, draw: 4 * y),
        },
    ],
    ids=["pricing", "single-function", "dc", "surrogate"],
)
def test_a_stochastic_problem_of_ones_own(settings):
    """E (x₀ + x₁ − ξ)² + 2x₀² + 2x₁² − x₀²/2 with Eξ = 3 is least at (3/3.25)·(1, 0.75)."""
    terms = [
        Term(
            lambda x, d: (x[0] + x[1] - d) ** 2 + 2 * (x[0] ** 2 + x[1] ** 2),
            lambda x, i, d: 2 * (x[0] + x[1] - d) + 4 * x[i],
        ),
        Term(lambda x, d: -(x[0] ** 2) / 2, lambda x, i, d: -x[0] * (i == 0)),
    ]
    problem = CustomProblem(
        [Box(-2, 2)] * 2, terms, sample=lambda rng: rng.normal(3, 0.15), **settings
    )
    result = run(
        custom(problem, name="stochastic-pricing", tau=0.5),
        stop__max_rounds=500,
        stop__drift=0,
        record__draws=2,
    )
    np.testing.assert_allclose(result.x[:, 0], np.array([1, 0.75]) * 3 / 3.25, atol=0.07)


@pytest.mark.sampled(6, uncovered=["name"])
@pytest.mark.slow
@pytest.mark.xdist_group("stochastic")
@pytest.mark.parametrize(
    "name", [name for name in FAMILIES_OF if name.startswith(("stochastic", "robust"))]
)
def test_on_ray_under_loss_and_asynchrony_and_resumed(ray_running, name, tmp_path):
    keys = {
        "method__name": name,
        "channel__fading": 0.3,
        "channel__correlation": 0.5,
        "link__loss": 0.3,
        "schedule__kind": "async",
        "record__draws": 2,
    }
    on_ray(MIMO, tmp_path, stop__max_rounds=9, **keys)
    assert_same_run(
        cochannel.resume(tmp_path, changes={"stop.max_rounds": 20}),
        run(MIMO, stop__max_rounds=20, **keys),
        1e-8,
    )
