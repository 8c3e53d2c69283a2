"""Foschini-Miljanic acts on the measured SINR, and full power spends the whole budget."""

import numpy as np
import pytest
from helpers import SISO, plan_of, run

LINKS = {"problem": {"power": 50.0}, "channel": {"model": "rayleigh", "users": 4, "distance": 4}}
TARGET = 10**-0.3
FOSCHINI = {"method__name": "foschini-miljanic", "method__options": {"target_db": -3}}
QUIET = {"record__tracking": 0, "record__draws": 1}
MOVING = {"channel__speed": 5, "channel__aging": "clarke"}
FADING = {"channel__fading": 0.5, "channel__correlation": 0.9}
MISLED = {"channel__estimate_error": 0.5}
LATE = {"link__measurement__delay": 2}


def sinr(gains, power):
    """For gains [rx, tx] and a noise of 1."""
    signal = gains.diagonal() * power
    return signal / (1 + gains @ power - signal)


@pytest.mark.parametrize("link", [{}, LATE, {"link__measurement__loss": 0.3}])
def test_wrong_estimates_do_not_keep_the_targets_from_being_met(link):
    result = run(LINKS, **FOSCHINI, **MISLED, **link)
    gains = plan_of(LINKS).problem.network.values[..., 0]
    np.testing.assert_allclose(sinr(gains, result.x[:, 0]), TARGET, 1e-5)
    assert result.outcome == "converged"
    (warning,) = result.summary["warnings"]
    assert "channel.estimate_error: has no effect" in warning


@pytest.mark.parametrize("change", [MOVING, FADING])
@pytest.mark.parametrize("error", [{}, MISLED])
def test_each_power_follows_the_sinr_that_was_measured(change, error):
    varying = plan_of(LINKS, **change).problem.whole.varying
    power = np.full(4, 50.0)
    for round_ in range(12):
        gains = varying.at(round_).values[..., 0].T
        power = np.minimum(power * TARGET / sinr(gains, power), 50)
    result = run(LINKS, stop__max_rounds=12, **FOSCHINI, **QUIET, **change, **error)
    np.testing.assert_allclose(result.x[:, 0], power, 1e-9)


def test_it_leaves_zero_power():
    result = run(LINKS, method__start=np.zeros(4), **FOSCHINI)
    np.testing.assert_allclose(result.rates, np.log1p(TARGET), 1e-5)


@pytest.mark.parametrize(
    ("keys", "symbols_per_user"),
    [({}, 5 * 6), (MOVING, 6), (MOVING | LATE, 7)],  # A pilot takes 1, a report 5, an estimate 1.
)
def test_it_pays_for_an_estimate_only_where_it_uses_one(keys, symbols_per_user):
    result = run(LINKS, frame__symbols=1000, stop__max_rounds=5, **FOSCHINI, **QUIET, **keys)
    assert result.history["overhead"][5] == pytest.approx(4 * symbols_per_user / 1000)


def test_a_late_report_does_not_show_todays_true_gain():
    keys = FOSCHINI | QUIET | MOVING | LATE | {"stop__max_rounds": 8}
    exact, misled = run(LINKS, **keys), run(LINKS, **keys, **MISLED)
    assert not np.allclose(exact.x, misled.x)
    assert any("estimate of the direct gain" in text for text in misled.summary["warnings"])


@pytest.mark.parametrize(
    "method",
    [
        {"method__name": "full-power"},
        {"method__name": "random", "method__options": {"power": "full"}},
    ],
)
@pytest.mark.parametrize(
    ("mask", "expected"),
    [
        ([0, 0.5, 2, 9, 9, 9], [0, 0.5, 2, 2.5, 2.5, 2.5]),
        ([0, 0, 0, 0, 0, 20], [0, 0, 0, 0, 0, 10]),
        ([1, 1, 1, 1, 1, 3], [1, 1, 1, 1, 1, 3]),
        ([2] * 6, [10 / 6] * 6),
    ],
)
def test_full_power_spends_all_that_the_mask_allows(method, mask, expected):
    result = run(SISO, problem__mask=mask, **method)
    np.testing.assert_allclose(result.x, [expected] * 4, atol=1e-9)


def test_full_power_under_a_mask_keeps_the_other_constraints():
    constraint = [{"kind": "linear", "matrix": [[0, 0, 0, 0, 0, 1]], "limit": 2.0}]
    keys = {"problem__mask": [0, 0, 9, 9, 9, 9], "problem__constraint": constraint}
    result = run(SISO, method__name="full-power", **keys)
    np.testing.assert_allclose(result.x, [[0, 0, 2, 2, 2, 2]] * 4, atol=1e-9)
