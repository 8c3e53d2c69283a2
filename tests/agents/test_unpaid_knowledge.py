"""No user acts on a channel that no estimate, measurement or pilot has shown it."""

import copy

import cochannel
import numpy as np
import own_parts
import pytest
from cochannel.channels.radio.estimates import Estimator
from helpers import MIMO, SISO, assert_same_run, gaussian, on_ray, plan_of, run, scenario

D2D = {
    "problem": {"power_dbm": 40, "noise_dbm": -102.01, "gap_db": 6, "bandwidth": 5e6},
    "channel": {"model": "d2d", "users": 20, "rayleigh": True, "speed": 3},
    "frame": {"symbols": 1000},
    "stop": {"max_rounds": 30},
}
IMPAIRED = [{"channel__estimate_error": 0.5}, {"link__measurement__delay": 2}]


class Hoarder(own_parts.Pricing):
    """Its transmitter acts on what its receiver was given."""

    def message(self, me):
        me.memory.update(direct=me.direct, cross=me.cross, interference=me.interference)
        return super().message(me)

    def response(self, me, inbox):
        known = {name: me.memory[name] for name in ("direct", "cross", "interference")}
        return super().response(type(me)(**vars(me) | known), inbox)


class Smoother(own_parts.Pricing):
    """Its receiver and its transmitter each keep something of their own."""

    def message(self, me):
        me.memory["price"] = (me.memory.get("price", 0) + super().message(me)) / 2
        return me.memory["price"]


class Kept(cochannel.MethodState):
    gradient: np.ndarray


class BatchHoarder(cochannel.Method):
    def start(self, users, x):
        return Kept(x=x, gradient=0 * x)

    def message(self, users, reading, state):
        state.gradient = users.gradient(reading)
        return users.price(reading)

    def update(self, users, reading, state, prices):
        state.x = users.project(state.x + state.gradient - users.cost(reading, prices))


def bypasses(result):
    return [warning for warning in result.summary["warnings"] if "bypasses" in warning]


@pytest.mark.parametrize("base", [SISO, MIMO], ids=["siso", "mimo"])
def test_message_gets_the_same_cross_channels_as_update(base):
    seen = {}

    class Looks(cochannel.UserMethod):
        def message(self, me):
            seen["message", me.index] = me.cross

        def update(self, me, inbox):
            seen["update", me.index] = me.cross
            return me.x

    run(base, method__name=Looks, stop__max_rounds=1, channel__estimate_error=0.5)
    truth = plan_of(base).problem.network.values[1:, 0]
    np.testing.assert_array_equal(seen["message", 0], seen["update", 0])
    assert np.abs(seen["message", 0][1:] - truth).mean() > 0.2 * np.abs(truth).mean()


@pytest.mark.parametrize("keys", IMPAIRED, ids=["channel.estimate_error", "link.measurement"])
def test_what_message_leaves_for_update_gets_a_warning(keys, request):
    keys = keys | {"stop__max_rounds": 6}
    warnings = bypasses(run(SISO, method__name=Hoarder, **keys))
    assert len(warnings) == 3
    assert "me.memory['cross']" in warnings[0]
    assert request.node.callspec.id in warnings[0]
    (warning,) = bypasses(run(SISO, method__name=BatchHoarder, **keys))
    assert "state.gradient" in warning
    assert bypasses(run(SISO, method__name=Smoother, **keys)) == []


@pytest.mark.parametrize("read", [dict, lambda memory: dict(**memory), copy.deepcopy])
def test_a_copy_of_the_memory_counts_as_reading_it(read):
    class Copier(Smoother):
        def response(self, me, inbox):
            assert "price" in read(me.memory)
            return super().response(me, inbox)

    (warning,) = bypasses(run(SISO, method__name=Copier, stop__max_rounds=2, **IMPAIRED[0]))
    assert "me.memory['price']" in warning


def test_reading_pilots_one_by_one_gets_a_warning():
    class Reader(Climber):
        def update(self, users, reading, state, prices):
            state.x = users.project(state.x - prices.table(4).sum(1))

    keys = {"stop__max_rounds": 2, "link__delivery": "air"}
    (warning,) = bypasses(run(SISO, method__name=Reader, **keys))
    assert "prices.table" in warning
    assert bypasses(run(SISO, method__name=Climber, **keys)) == []


def test_without_an_impairment_there_is_nothing_to_bypass():
    assert bypasses(run(SISO, method__name=Hoarder, link__loss=0.3, stop__max_rounds=6)) == []


def by_pilots_in_numpy(gains, rounds, sent_in):
    """Gradient steps on one carrier. In round t, users hold the pilots of round `sent_in(t)`."""
    x, costs = np.ones(gains.shape[1]), {}
    for round_ in range(1, rounds + 1):
        direct = gains[round_ - 1].diagonal()
        cross = gains[round_ - 1] - np.diag(direct)
        interference = 1 + cross @ x
        costs[round_] = cross.T @ (1 / interference - 1 / (interference + direct * x))
        slope = direct / (interference + direct * x) - costs.get(sent_in(round_), 0)
        x = np.clip(x + 0.1 * slope, 0, 1)
    return x


class Climber(cochannel.Method):
    def message(self, users, reading, state):
        return users.price(reading)

    def update(self, users, reading, state, prices):
        slope = users.gradient(reading) - users.cost(reading, prices)
        state.x = users.project(state.x + 0.1 * slope)


def recording(values):
    """A scenario that plays these channels [time, rx, tx, ...]."""
    kind = "mimo" if values.ndim == 5 else "siso"
    own_axes = ["rx_antenna", "tx_antenna"] if kind == "mimo" else ["carrier"]
    axes = ["time", "rx", "tx", *own_axes][: values.ndim]
    return {"problem": {"kind": kind}, "channel": {"file": values, "axes": axes, "series": True}}


@pytest.mark.parametrize(
    ("keys", "sent_in"),
    [
        ({}, lambda t: t),
        ({"link__threshold": 1e9}, lambda t: 1),
        ({"link__delay": 3}, lambda t: t - 3),
    ],
    ids=["fresh", "silent", "late"],
)
def test_a_pilot_shows_the_channel_of_the_round_in_which_it_was_sent(keys, sent_in):
    gains = 30 * np.random.default_rng(0).exponential(size=(13, 5, 5))
    keys = keys | {"method__name": Climber, "link__delivery": "air", "stop__max_rounds": 12}
    expected = by_pilots_in_numpy(gains, 12, sent_in)
    assert 0 < np.median(expected) < 1
    np.testing.assert_allclose(run(recording(gains), **keys).x[:, 0], expected, 1e-9, 1e-12)


def test_twenty_pilots_do_not_do_the_work_of_estimating_every_channel_in_every_round():
    by_air = run(D2D, link__delivery="air", link__threshold=1e9)
    by_messages = run(D2D, link__threshold=1e9)
    assert by_air.signaling["price"]["messages"] == 20
    np.testing.assert_allclose(by_air.history["utility"][:2], by_messages.history["utility"][:2])
    assert not np.allclose(by_air.x, by_messages.x, 0.01)


def test_a_pilot_is_heard_in_noise_only_once():
    costs = []

    class Listens(Climber):
        def update(self, users, reading, state, prices):
            costs.append(users.cost(reading, prices))

    keys = {"link__delivery": "air", "link__threshold": 1e9, "link__pilot_power": 1.0}
    run(SISO, method__name=Listens, stop__max_rounds=4, **keys)
    assert len(costs) == 4
    np.testing.assert_array_equal(costs[0], costs[3])


def test_pilots_show_no_single_channel_to_a_precoder():
    keys = {"method__name": "slnr", "channel__estimate_error": 0.5}
    np.testing.assert_array_equal(run(MIMO, link__delivery="air", **keys).x, run(MIMO, **keys).x)


STALE_PILOTS = {
    "link__delivery": "air",
    "link__delay": [0, 3],
    "link__loss": 0.4,
    "link__pilot_power": 100.0,
    "schedule__kind": "async",
    "channel__speed": 20.0,
    "stop__max_rounds": 14,
}


@pytest.mark.parametrize("base", [SISO, MIMO], ids=["siso", "mimo"])
def test_old_pilots_are_the_same_after_a_resume(base, tmp_path):
    run(base, tmp_path, **STALE_PILOTS | {"stop__max_rounds": 7})
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 14})
    assert_same_run(run(base, **STALE_PILOTS), resumed)


def test_old_pilots_and_warnings_are_the_same_on_ray(ray_running):
    assert_same_run(run(SISO, **STALE_PILOTS), on_ray(SISO, **STALE_PILOTS))
    assert len(bypasses(on_ray(SISO, method__name=Hoarder, stop__max_rounds=3, **IMPAIRED[0]))) == 3


ROUND = 5  # whose channels are changed
PRICED = ["pricing", "wmmse", "gradient", "stochastic-pricing", "waterfilling"]
BY_SUMS = {4: [*PRICED, "scale-one-step", Climber], 5: [*PRICED, "slnr", "mmse", "jacobi-wmmse"]}
BY_MESSAGES = {4: ["dc", own_parts.Pricing, Smoother], 5: [own_parts.MatrixPricing]}
SCHEDULES = [
    {},
    {"schedule__kind": "gauss-seidel"},
    {"schedule__kind": "async", "schedule__activation": 0.8},
    {"schedule__kind": "timed", "schedule__compute_ms": 1.0},
]


def drawn_case(seed, more_methods):
    """Channels [time, rx, tx, ...] of four users, and keys."""
    rng = np.random.default_rng(seed)
    values = 3 * gaussian(rng, 12, 4, 4, 2, 2) if seed % 2 else rng.gamma(1, 9, (12, 4, 4, 3))
    methods = BY_SUMS[values.ndim] + more_methods.get(values.ndim, [])
    keys = {"seed": seed, "method__name": methods[seed // 2 % len(methods)]}
    keys |= {"stop__max_rounds": ROUND + 4, "record__every": 0}
    return rng, values, keys | SCHEDULES[rng.integers(len(SCHEDULES))]


def swapped(values, link=()):
    """With the channels of `ROUND` and of a round that is never played exchanged."""
    other = values.copy()
    other[(ROUND, *link)], other[(-1, *link)] = values[(-1, *link)], values[(ROUND, *link)]
    return other


def actions(values, keys):
    """[round, user, ...]."""
    return np.array([step.x for step in cochannel.steps(scenario(recording(values), **keys))])


@pytest.mark.parametrize("seed", range(40))
def test_a_channel_that_is_yet_to_be_measured_changes_no_action(seed):
    rng, values, keys = drawn_case(seed, BY_MESSAGES)
    links = [{}, {"link__loss": 0.3}, {"link__delay": [0, 2]}, {"link__measurement__delay": 1}]
    keys |= links[rng.integers(len(links))] | {"channel__estimate_error": 0.2 * rng.integers(2)}
    before, after = actions(values, keys), actions(swapped(values), keys)
    np.testing.assert_allclose(after[: ROUND + 1], before[: ROUND + 1], 0, 1e-9)
    assert np.abs(after - before).max() > 1e-6  # Once it has been measured, it does.


@pytest.mark.parametrize("seed", range(32))
def test_a_cross_channel_that_no_pilot_has_crossed_does_not_change_its_users_action(seed):
    rng, values, keys = drawn_case(seed, {})
    links = [{"link__threshold": 1e9}, {"link__delay": 2}]
    keys |= links[rng.integers(2)] | {"link__delivery": "air"}
    if keys["method__name"] == "slnr":  # It estimates its cross channels, and pays for that.
        keys["method__name"] = "mrt"
    if keys.get("schedule__kind") in ("gauss-seidel", "async"):
        keys["schedule__kind"] = "gauss-seidel"  # User 0 then acts before its victim does.
        keys.pop("schedule__activation", None)
    before, after = actions(values, keys), actions(swapped(values, (1, 0)), keys)
    np.testing.assert_allclose(after[: ROUND + 2, 0], before[: ROUND + 2, 0], 0, 1e-9)


@pytest.mark.parametrize("seed", range(22))
def test_a_cross_channel_whose_estimate_stays_does_not_change_its_users_action(seed, monkeypatch):
    _, values, keys = drawn_case(seed, {4: [*BY_MESSAGES[4], Hoarder], 5: BY_MESSAGES[5]})
    keys = {name: value for name, value in keys.items() if not name.startswith("schedule")}
    keys |= {"channel__estimate_error": 0.3, "link__delay": 1}  # The victim's price comes too late.
    estimate, estimates = Estimator.at, {}
    monkeypatch.setattr(Estimator, "at", lambda one, t: estimates.setdefault(t, estimate(one, t)))
    before, after = actions(values, keys), actions(swapped(values, (1, 0)), keys)
    np.testing.assert_allclose(after[: ROUND + 2, 0], before[: ROUND + 2, 0], 0, 1e-9)
