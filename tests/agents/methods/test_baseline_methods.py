"""The field's rivals, each against a plain sequential version of its rule."""

import cochannel
import numpy as np
import pytest
from cochannel.coordinator.hosts.base import groups_ending_at
from cochannel.coordinator.hosts.local import LocalHost
from cochannel.coordinator.run import Run
from cochannel.coordinator.stack import stack_size
from helpers import BROADCAST, MAC, MIMO, SISO, assert_same_run, on_ray, plan_of, run, scenario

POWER, NOISE, GAP = 10.0, 10**-13.201, 10**0.6
D2D = {
    "problem": {"power": POWER, "noise": NOISE, "gap_db": 6.0, "bandwidth": 5e6},
    "channel": {"model": "d2d"},
}
SEQUENTIAL = ("greedy", "flashlinq", "itlinq")
SCHEDULERS = (*SEQUENTIAL, "fplinq")
TARGET = {"method__name": "foschini-miljanic", "method__options": {"target_db": -6}}
ALL = [{"method__name": name} for name in ("random", *SEQUENTIAL)]
ALL += [{"method__name": "fplinq", "method__options": {"iterations": 8}}, TARGET]


def rates(heard, noise, gap=GAP):
    """`heard` is [rx, tx] in watts."""
    signal = heard.diagonal()
    return np.log1p(signal / gap / (noise + (heard - np.diag(signal)).sum(1)))


def sequential(name, g, p, noise, w, order=None, first_db=None):
    heard, on = g * p, np.zeros(len(g), bool)
    signal, noise = heard.diagonal(), noise + 0 * p
    if order is None:
        order = np.argsort(-w * np.log1p(signal / noise / GAP), kind="stable")
    for i in (i for i in order if signal[i] * w[i] > 0):
        with_it = on | (np.arange(len(g)) == i)
        if name == "greedy":
            on[i] = w @ rates(heard * with_it, noise) > w @ rates(heard * on, noise)
        elif name == "flashlinq":
            spares = (signal[on] > 10 ** ((first_db or 9) / 10) * heard[on, i]).all()
            on[i] = spares and signal[i] > 10**0.9 * heard[i, on].sum()
        else:
            inr = np.append(heard[on, i] / noise[on], heard[i, on] / noise[i])
            on[i] = (inr <= 10 ** ((first_db or 25) / 10) * (signal[i] / noise[i]) ** 0.7).all()
    return p * on


def fplinq(g, full, noise, w, iterations=100, threshold=0.25):
    p, own = full, g.diagonal()
    for _ in range(iterations):
        floor = noise + (g - np.diag(own)) @ p
        z = own * p / floor
        y = np.sqrt(w * z / (floor + own * p))
        p = np.minimum(full, (y * np.sqrt(w * (1 + z) * own) / (y**2 @ g + 1e-300)) ** 2)
    return full * (p > threshold * full)


def plain(name, *arguments):
    return fplinq(*arguments) if name == "fplinq" else sequential(name, *arguments)


def gains_of(base, **keys):
    gains = cochannel.draw(scenario(base, **keys))["gains"]
    return gains.reshape(len(gains), len(gains), -1)


def on_d2d(name, **keys):
    g = gains_of(D2D, **keys)[:, :, 0]
    return g, plain(name, g, np.full(len(g), POWER), NOISE, np.ones(len(g)))


@pytest.fixture(scope="module")
def small():
    """Twelve pairs, close enough for every rule to switch some off."""
    rng = np.random.default_rng(2)
    gains = np.where(
        np.eye(12), 10 ** rng.uniform(-6, -5, 12), 10 ** rng.uniform(-16, -5.3, (12, 12))
    )
    return {"problem": D2D["problem"], "channel": {"gains": gains}}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_follows_its_rule_in_watts(name):
    result, (g, p) = run(D2D, method__name=name, seed=3), on_d2d(name, seed=3)
    assert 5 < np.count_nonzero(p) < 45
    np.testing.assert_allclose(result.x[:, 0], p)
    assert (result.outcome, result.summary["warnings"]) == ("converged", [])
    assert result.summary["throughput"] == pytest.approx(
        rates(g * p, NOISE).sum() * 5e6 / np.log(2)
    )


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("sparse", [False, True])
def test_weights_masks_budgets_carriers_and_one_way_links(name, sparse):
    rng, users = np.random.default_rng(5), 40
    own = np.eye(users, dtype=bool)[:, :, None]
    g = 10 ** rng.uniform(-12, -8, (users, users, 3)) * np.where(own, 30, 1)
    g *= own | (rng.random((users, users, 1)) < 0.1)
    w, budget = rng.uniform(0.2, 3, users) * (np.arange(users) != 2), rng.uniform(1, 9, users)
    mask, noise = rng.choice([0, 0.8, 10, 10], (users, 3)), 10 ** rng.uniform(-13, -12, (users, 3))
    mask[:, 0] = 1.5
    channel = {"gains": g, "sparse": sparse}
    problem = {"power": budget, "noise": noise, "mask": mask, "weights": w, "gap_db": 6.0}
    base = {"problem": problem, "channel": channel, "method": {"name": name}}
    assert (plan_of(base).problem.network.links is not None) == sparse
    full = np.minimum(mask, budget[:, None] / 3)
    expected = np.column_stack(
        [plain(name, g[..., c], full[:, c], noise[:, c], w) for c in range(3)]
    )
    assert 10 < np.count_nonzero(expected) < np.count_nonzero(full) - 5
    np.testing.assert_allclose(run(base).x, expected)
    if name != "fplinq":
        np.testing.assert_allclose(run(base, link__loss=0.2, link__refresh=2).x, expected)


def test_the_constants_are_options():
    g, p, w = gains_of(D2D)[:, :, 0], np.full(50, POWER), np.ones(50)
    cases = {
        "flashlinq": ({"transmitter_threshold_db": 15, "priority": "index"}, range(50), 15),
        "itlinq": ({"margin_db": 5, "priority": "snr"}, None, 5),
        "greedy": ({"priority": "index"}, range(50)),
        "fplinq": ({"iterations": 7, "threshold": 0.6}, 7, 0.6),
    }
    for name, (options, *constants) in cases.items():
        expected = plain(name, g, p, NOISE, w, *constants)
        assert (expected != plain(name, g, p, NOISE, w)).any()
        result = run(D2D, method__name=name, method__options=options)
        np.testing.assert_allclose(result.x[:, 0], expected)


IMPAIRED = [
    {"schedule__kind": "gauss-seidel", "link__delivery": "unicast"},
    {"schedule__kind": "async", "schedule__max_staleness": 4, "link__delay": [0, 2]},
    {"schedule__kind": "timed", "schedule__compute_ms": np.arange(1, 13), "link__latency_ms": 3},
    {"link__loss": 0.4, "link__refresh": 2, "fault": [{"kind": "straggle", "share": 0.3}]},
    {
        "fault": [
            {"kind": "partition", "users": [0, 5, 7], "round": 1, "until": 5},
            {"kind": "join", "share": 0.4, "round": 7},
            {"kind": "quit", "users": [1, 4], "round": 1, "until": 9},
            {"kind": "crash", "users": [2, 3], "round": 3, "until": 11},
        ]
    },
]


@pytest.mark.parametrize("keys", IMPAIRED)
@pytest.mark.parametrize("name", SEQUENTIAL)
def test_schedules_and_passing_faults_leave_the_schedule_as_it_is(small, name, keys):
    expected = plain(name, small["channel"]["gains"], np.full(12, POWER), NOISE, np.ones(12))
    assert 1 < np.count_nonzero(expected) < 11
    result = run(small, method__name=name, **keys)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x[:, 0], expected)


@pytest.mark.parametrize("name", SEQUENTIAL)
def test_the_others_are_scheduled_again_around_a_leaver_and_a_quitter(small, name):
    g, p = small["channel"]["gains"], np.full(12, POWER)
    leaver, quitter = np.flatnonzero(plain(name, g, p, NOISE, np.ones(12)))[:2]
    faults = [{"kind": "leave", "users": [int(leaver)], "round": 12}]
    faults += [{"kind": "quit", "users": [int(quitter)], "round": 1}]
    others = ~np.isin(np.arange(12), [leaver, quitter])
    expected = plain(name, g, p, NOISE + g[:, quitter] * POWER, 1.0 * others)
    result = run(small, method__name=name, fault=faults)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x[others, 0], expected[others])


@pytest.mark.parametrize("keys", [{}, {"link__noise": 0.1}, *IMPAIRED])
def test_fplinq_is_not_converged_before_it_has_rounded(small, keys):
    keys = keys | {"method__name": "fplinq", "method__options": {"iterations": 12}}
    early, result = (run(small, stop__tolerance=1e9, stop__max_rounds=n, **keys) for n in (5, 500))
    assert (early.outcome, result.outcome) == ("max-rounds", "converged")
    assert result.users["updates"].min() >= 12
    assert set(result.x.ravel()) == {0, POWER}


@pytest.mark.parametrize("rounds", [{}, {"stop__tolerance": 0, "stop__max_rounds": 15}])
@pytest.mark.parametrize(
    ("name", "options", "bits", "symbols"),
    [
        ("random", {}, (0, 0, 0), 0),
        ("greedy", {}, (0, 64 * 2500, 50), 2500 + 5),
        ("fplinq", {"iterations": 10}, (64 * 500, 64 * 500, 0), 2500 + 10 * 11 * 50),
        ("flashlinq", {}, None, 4 * 50),
        ("itlinq", {"priority": "index"}, None, 3 * 50),
    ],
)
def test_what_is_learned_is_billed_once(name, options, bits, symbols, rounds):
    result = run(D2D, method__name=name, method__options=options, frame__symbols=3000, **rounds)
    if bits is None:  # the last links to decide need tell nobody
        decisions = result.signaling["price"]["messages"]
        assert (50 if rounds else 20) <= decisions <= 50
        bits, symbols = (2 * decisions, 0, 0), symbols + 5 * decisions
    summary = result.summary
    assert tuple(kind["bits"] for kind in result.signaling.values()) == bits
    assert summary["overhead"] == pytest.approx(symbols / 3000)
    left = max(1 - symbols / 3000, 0)
    assert summary["net_throughput"] == pytest.approx(left * summary["throughput"])


def test_greedy_gathers_in_each_block_and_keeps_to_its_budgets(small):
    keys = {"method__name": "greedy", "link__measurement__bitrate": 64e3, "stop__max_rounds": 3}
    fading = run(small, channel__fading=1.0, frame__symbols=1000, record__draws=1, **keys)
    assert fading.signaling["measurement"]["bits"] == 3 * 64 * 144
    assert fading.summary["overhead"] == pytest.approx(0.149)
    assert run(small, **keys).summary["time_ms"] == pytest.approx(12)
    for key, enough in {"stop__max_bits": 64 * 144 + 12, "stop__max_ms": 12}.items():
        rounds = [run(small, **keys | {key: limit}).rounds for limit in (enough - 1, enough)]
        assert rounds == [0, 1]


@pytest.mark.parametrize("keys", [*ALL, {"method__name": "itlinq", "link__loss": 0.2}])
def test_stacked_trials_come_out_as_they_would_alone(keys):
    keys = {"channel__users": 15, "stop__max_rounds": 40} | keys
    if keys["method__name"] == "flashlinq":
        keys["method__options"] = {"priority": "random"}
    assert stack_size(plan_of(D2D, **keys))
    trials = cochannel.sweep(scenario(D2D, **keys) | {"sweep": {"trials": 8}}).trials
    assert len(set(trials["seconds"])) == 1
    for trial in (1, int(trials["rounds"].argmax())):
        alone = run(D2D, trial=trial, **keys)
        assert trials["throughput"][trial] == pytest.approx(alone.summary["throughput"])
        assert trials["rounds"][trial] == alone.rounds
        for kind, counts in alone.signaling.items():
            assert trials[f"{kind}_bytes"][trial] == counts["bytes"]


@pytest.mark.parametrize("keys", ALL)
def test_a_baseline_resumes_and_does_not_depend_on_packing(small, keys, tmp_path):
    keys = keys | {"link__loss": 0.2, "frame__symbols": 1e5, "schedule__kind": "async"}
    keys["fault"] = [{"kind": "crash", "users": [2], "round": 2, "until": 6}]
    whole = run(small, stop__max_rounds=20, **keys)
    run(small, tmp_path, stop__max_rounds=3, **keys)
    assert_same_run(cochannel.resume(tmp_path, changes={"stop.max_rounds": 20}), whole, 0)
    plan = plan_of(small, stop__max_rounds=20, **keys)
    apart = Run(plan, LocalHost(plan, groups_ending_at([1, 5, 12]))).play()
    np.testing.assert_allclose(apart.solution["x"], whole.x)
    assert apart.summary["signaling"] == whole.signaling


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.xdist_group("methods")
def test_contention_runs_alike_on_ray(ray_running, small):
    assert_same_run(on_ray(small, method__name="flashlinq"), run(small, method__name="flashlinq"))


@pytest.mark.parametrize("base", [SISO, MIMO, MAC, BROADCAST])
def test_random_strategies_are_feasible_and_seeded(base):
    one, again, other = (run(base, method__name="random", seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(one.x, again.x)
    assert not np.allclose(one.x, other.x)
    assert (one.outcome, one.rounds, one.summary["warnings"]) == ("converged", 1, [])
    assert one.summary["violation"] < 1e-12 < one.rates.min()


def test_random_powers_are_uniform_and_a_random_schedule_is_on_or_off():
    from scipy.stats import kstest

    base = scenario(D2D, channel__users=300, method__name="random")
    assert kstest(run(base).x.ravel() / POWER, "uniform").pvalue > 0.01
    x = run(base, method__options={"power": "full", "activity": 0.3}).x
    assert set(x.ravel()) == {0, POWER}
    assert x.mean() / POWER == pytest.approx(0.3, abs=0.08)


def least_powers(g, targets):
    own = g.diagonal()
    coupling = (targets / own)[:, None] * (g - np.diag(own))
    return np.linalg.solve(np.eye(len(g)) - coupling, targets * NOISE / own)


@pytest.mark.parametrize("keys", [{}, *IMPAIRED, {"link__measurement__loss": 0.3}])
def test_foschini_miljanic_ends_at_the_closed_form(small, keys):
    result = run(small, **TARGET | keys)
    expected = least_powers(small["channel"]["gains"], np.full(12, 10**-0.6))
    np.testing.assert_allclose(result.x[:, 0], expected, 1e-5)
    assert result.outcome == "converged"
    warnings = result.summary["warnings"]  # It sends no prices for these keys to impair.
    assert bool(warnings) == (keys in IMPAIRED)
    assert all("has no effect" in warning for warning in warnings)


def test_a_minimum_rate_includes_the_gap_and_is_split_over_carriers(small):
    g, wanted = small["channel"]["gains"], np.linspace(0, 0.04, 12)
    gains = np.stack([g, g.T], 2)
    keys = {"channel__gains": gains, "problem__min_rate": wanted}
    result = run(small, method__name="foschini-miljanic", **keys)
    expected = [least_powers(gains[..., c], GAP * np.expm1(wanted / 2)) for c in range(2)]
    np.testing.assert_allclose(result.x.T, expected, 1e-5, 1e-20)
    np.testing.assert_allclose(result.rates, wanted, 1e-5)
    assert (result.outcome, result.summary["warnings"]) == ("converged", [])


def test_targets_out_of_reach_are_named(small):
    keys = TARGET | {"method__options": {"target_db": 3}}
    result, early = run(small, **keys), run(small, stop__max_rounds=1, **keys)
    limited = np.count_nonzero(np.isclose(result.x, POWER))
    assert f"cannot be met: {limited} of 12 users" in result.summary["warnings"][0]
    assert "are not met" in early.summary["warnings"][0]


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("fplinq", {"channel__fading": 1.0}, "several rounds on one channel"),
        ("itlinq", {"channel__fading": 1.0}, "several rounds on one channel"),
        ("fplinq", {"stop__user_tolerance": 0.1}, "stop.user_tolerance"),
        ("fplinq", {"method__options": {"iterations": 0}}, "method.options.iterations"),
        ("greedy", {"problem__utility": "proportional-fair"}, "switches links off"),
        ("greedy", {"link__control__loss": 0.1}, "link.control"),
        ("itlinq", {"link__measurement__bits": 8}, "link.measurement"),
        ("flashlinq", {"link__bits": 8}, "link.bits"),
        ("flashlinq", {"link__neighbours": 2}, "link.neighbours"),
        ("flashlinq", {"link__delivery": "air"}, "link.delivery"),
        ("foschini-miljanic", {}, "needs targets"),
        ("foschini-miljanic", TARGET | {"problem__min_rate": 1}, "Keep one"),
        ("foschini-miljanic", {"method__options": {"target_db": [0, 1]}}, "4 values"),
    ],
)
def test_what_makes_no_sense_is_refused(name, keys, message):
    with pytest.raises(cochannel.InputError, match=message):
        plan_of(SISO, **{"method__name": name} | keys)
