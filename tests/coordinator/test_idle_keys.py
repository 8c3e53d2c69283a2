"""A key that is accepted but does nothing gets a warning, whose remedy does work."""

import re

import cochannel
import numpy as np
import pytest
from helpers import MAC, MIMO, SISO, assert_same_run, run, scenario

CRASH = [{"kind": "crash", "users": [0], "round": 2}]


class Mute(cochannel.UserMethod):
    def update(self, me, inbox):
        return me.project(me.x + me.direct / me.interference)


@pytest.mark.parametrize(
    ("base", "method", "key", "value", "remedy"),
    [
        (MAC, "pricing", "link.loss", 0.5, "link.measurement.loss"),
        (MAC, "pricing", "link.delay", 2, "link.measurement.delay"),
        (MAC, "pricing", "link.bits", 3, "link.measurement.bits"),
        (SISO, "waterfilling", "link.loss", 0.5, "link.measurement.loss"),
        (SISO, Mute, "link.loss", 0.5, "link.measurement.loss"),
        (SISO, "greedy", "link.loss", 0.5, "channel.estimate_error"),
        (MIMO, "zf", "link.measurement.loss", 0.5, "channel.estimate_error"),
        (SISO, "pricing", "link.burst", 4.0, "link.loss"),
        (SISO, "pricing", "link.control.delay", 2, "link.measurement.delay"),
    ],
)
def test_the_warning_names_a_key_that_has_the_effect(base, method, key, value, remedy):
    keys = {"method__name": method, "stop__max_rounds": 4, "stop__tolerance": 0}
    plain, idle = run(base, **keys), run(base, **keys | {key: value})
    np.testing.assert_array_equal(idle.x, plain.x)
    assert plain.summary["warnings"] == []
    (warning,) = idle.summary["warnings"]
    assert re.fullmatch(rf"{key}: .*[Ss]et {remedy}( too)?\.", warning)
    strength = value if remedy.split(".")[-1] == key.split(".")[-1] else 0.5
    assert not np.array_equal(run(base, **keys | {key: value, remedy: strength}).x, plain.x)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"kind": "crash", "users": [0], "round": 50}, "the run ends before round 50"),
        ({"kind": "crash", "share": 0.1}, "its share of 4 users rounds to none"),
        ({"kind": "partition", "share": 1.0}, "it leaves all users on one side"),
    ],
)
def test_a_fault_that_strikes_nobody_gets_a_warning(fault, cause):
    struck = run(SISO, fault=[fault], stop__max_rounds=3)
    np.testing.assert_array_equal(struck.x, run(SISO, stop__max_rounds=3).x)
    (warning,) = struck.summary["warnings"]
    assert warning.startswith(f"fault[0]: the '{fault['kind']}' has no effect, since {cause}")


@pytest.mark.parametrize(
    "keys",
    [
        {"link__loss": 0.3, "link__burst": 3.0, "link__threshold": 0.1, "link__refresh": 3},
        {f"link__{kind}codec": "compact" for kind in ("", "measurement__", "control__")},
        {"link__control__loss": 0.2, "link__expiry": 1, "fault": CRASH},
        {"method__name": "waterfilling", "link__loss": 0, "link__delay": [0, 0]},
        {"method__name": "flashlinq", "link__loss": 0.2, "link__refresh": 3},
        {"fault": [{"kind": "quit", "share": 0.0}]},
        {"method__name": "waterfilling", "link__delivery": "air"},  # Measurements become pilots.
    ],
)
def test_keys_that_act_or_are_switched_off_get_none(keys):
    assert run(SISO, stop__max_rounds=3, **keys).summary["warnings"] == []


@pytest.mark.parametrize("keys", [{"link__noise": 0.1}, {"link__relative_noise": 0.1}])
def test_noise_on_prices_that_are_never_sent_does_not_change_the_stop_rule(keys):
    assert_same_run(run(MAC), run(MAC, **keys), 0)


def test_refresh_needs_both_silence_and_loss():
    keys = {"stop__max_rounds": 12, "link__threshold": 0.3}
    (warning,) = run(SISO, link__refresh=2, **keys).summary["warnings"]
    assert warning.endswith("Set link.threshold and link.loss too.")
    often, seldom = (run(SISO, link__refresh=n, link__loss=0.3, **keys) for n in (2, 10))
    assert often.signaling["price"]["messages"] > seldom.signaling["price"]["messages"]


def test_a_loss_sweep_says_which_method_was_not_put_to_the_test():
    axes = {"trials": 9, "method.name": ["pricing", "waterfilling"], "link.loss": [0.0, 0.5]}
    swept = cochannel.sweep(scenario(SISO, stop__max_rounds=3) | {"sweep": axes})
    assert swept.summary["warned"].tolist() == [0, 0, 0, 9]
    assert swept.trials["warnings"][-1].startswith("link.loss: has no effect")
