"""A trial comes out the same alone, stacked with others, and on Ray."""

import cochannel
import numpy as np
import pandas as pd
import pytest
from cochannel.coordinator.record.stack_history import CURVES
from cochannel.coordinator.stack import stack_size
from cochannel.core.streams import Trials
from cochannel.studies.sweeps import rows, trials
from helpers import (
    BROADCAST,
    MAC,
    MIMO,
    SISO,
    WATTS,
    gaussian,
    on_ray,
    plan_of,
    random_impairments,
    scenario,
)

COUNT = 6
TIMED = {"link__latency_ms": 0.5, "link__bitrate": 1e5, "schedule__compute_ms": 2.0}
AIR = {"frame__symbols": 3000, "problem__bandwidth": 1e6}


def random_study(seed):
    """Each base meets each schedule, under random impairments, faults, utilities and meters."""
    rng = np.random.default_rng([1, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kind, keys = ["gauss-seidel", "jacobi", "async"][seed % 3], {}
    while keys.get("schedule__kind") != kind:
        keys = random_impairments(int(rng.integers(2**40)))
    keys |= {"stop__max_rounds": pick(7, 14), "stop__tolerance": pick(0, 0.01, 0.05)}
    keys |= pick({}, TIMED) | pick({}, AIR, AIR | {"frame__bits_per_symbol": 2.0})
    keys |= pick(
        {},
        {"method__name": "wmmse"},
        {"problem__utility": "energy-efficiency", "problem__circuit_power": 1.0},
        {"problem__utility": "geometric-mean", "stop__max_rounds": 4},
    )
    keys |= pick({}, {}, {"link__control": {"loss": 0.2}}, {"link__measurement": {"loss": 0.2}})
    keys["fault"] += pick([], [], [{"kind": pick("join", "leave"), "share": 0.3, "round": 3}])
    curves = pick([], ["utility"], sorted(CURVES))
    return sweep_of([SISO, MIMO][seed % 2], curves, **keys, record__tracking=0)


def sweep_of(base, curves=(), **keys):
    return scenario(base, **keys) | {"sweep": {"trials": COUNT, "curves": list(curves)}}


def assert_same(one, other):
    for name in ("trials", "curves", "rates"):
        ours, theirs = getattr(one, name), getattr(other, name)
        assert list(ours) == list(theirs)
        for column in ours.keys() - {"seconds"}:
            if theirs[column].dtype.kind == "f":
                size = np.nan_to_num(np.abs(theirs.get(column.rpartition("_")[0] + "_mean", 1)))
                error = 1e-9 * max(np.max(size), 1)
                np.testing.assert_allclose(ours[column], theirs[column], 1e-9, error, True, column)
            else:
                assert ours[column].tolist() == theirs[column].tolist(), column


def compare(study, monkeypatch):
    """Returns the sweep, and how many of its rows came from a stack."""
    played, real = [], trials._single_row
    monkeypatch.setattr(trials, "_single_row", lambda *a: played.append(a) or real(*a))
    stacked, from_stack = cochannel.sweep(study), COUNT - len(played)
    monkeypatch.setattr(trials, "stack_size", lambda *_: 0)
    assert_same(stacked, cochannel.sweep(study))
    return stacked, from_stack


@pytest.mark.parametrize("seed", range(18))
def test_a_stack_gives_each_trial_its_own_result(seed, monkeypatch):
    result, from_stack = compare(random_study(seed), monkeypatch)
    assert from_stack > 1
    assert not result.failed


@pytest.mark.parametrize(
    ("base", "keys"),
    [
        (SISO, {"schedule__kind": "gauss-seidel"}),
        (MIMO, {"schedule__kind": "gauss-seidel"}),
        (SISO, {"problem__utility": "proportional-fair", "stop__max_rounds": 5}),
        (MIMO, {"problem__utility": "harmonic-mean", "stop__max_rounds": 3}),
        (SISO, {"link__delay": [8, 14], "stop__max_rounds": 20}),
        (SISO, {"link__codec": "compact", "link__loss": 0.2, "link__delay": [0, 2]}),
        (SISO, {"link__delivery": "air", "link__bitrate": None, "record__rates": True}),
        (SISO, {"stop__user_tolerance": 0.02, "record__every": 3}),
        (WATTS, {"method__name": "greedy", "channel__users": 5, "channel__carriers": 1}),
        (WATTS, {"method__name": "itlinq", "channel__users": 5, "channel__carriers": 1}),
    ],
)
def test_trials_that_end_apart_keep_their_curves_time_and_air_time(base, keys, monkeypatch):
    keys = {"stop__tolerance": 0.01, "stop__max_rounds": 15} | TIMED | AIR | keys
    assert compare(sweep_of(base, sorted(CURVES), **keys), monkeypatch)[1] > 1


UPLINK = {"problem": BROADCAST["problem"] | {"kind": "uplink"}, "channel": BROADCAST["channel"]}
DOWNLINK = BROADCAST | {"problem": BROADCAST["problem"] | {"utility": "sum-rate"}}
CELLS_IN_WATTS = {
    "problem": {"kind": "broadcast", "utility": "sum-rate", "power_dbm": 40, "noise_dbm": -100},
    "channel": {"model": "cellular", "users": 3, "terminals": 2, "antennas": [1, 3]},
}
NETWORKS = {
    "siso": (SISO, {}),
    "in watts": (WATTS, {"channel__users": 4, "channel__carriers": 2, "problem__gap_db": 3}),
    "mimo": (MIMO, {}),
    "ofdm": (MIMO, {"channel__carriers": 3}),
    "unequal antennas": (
        MIMO,
        {"channel__rx_antennas": [1, 2, 2], "channel__tx_antennas": [3, 2, 1]},
    ),
    "mac": (MAC, {}),
    "uplink": (UPLINK, {}),
    "downlink": (DOWNLINK, {}),
    "downlink on carriers": (DOWNLINK, {"channel__carriers": 2}),
    "downlink in watts": (CELLS_IN_WATTS, {}),
}
CHANGES = {
    "fixed": {},
    "moving": {"channel__speed": 10.0, "record__tracking": 0},
    "tracked": {"channel__speed": 10.0, "channel__aging": "clarke", "record__tracking": 5},
    "fading": {"channel__fading": 0.2},
    "correlated": {"channel__fading": 0.2, "channel__jitter": 0.01, "channel__correlation": 0.8},
    "estimated": {"channel__estimate_error": 0.05},
    "moving and estimated": {"channel__estimate_error": 0.05, "channel__speed": 3.0},
    "starts": {"method__starts": 6, "stop__max_rounds": 3},
}


@pytest.mark.sampled(6)
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("change", CHANGES)
def test_every_kind_of_network_stacks_however_it_changes(network, change, monkeypatch):
    rng = np.random.default_rng([list(NETWORKS).index(network), list(CHANGES).index(change)])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    base, keys = NETWORKS[network]
    keys = {"stop__max_rounds": 6, "record__draws": 2, "record__tracking": 0} | keys
    keys |= CHANGES[change] | {"record__rates": True}
    if network == "mac":  # Its users need their true channels.
        keys.pop("channel__estimate_error", None)
    if network.endswith("watts"):  # Jitter is absolute.
        keys.pop("channel__jitter", None)
    timed = {"schedule__kind": "timed", "schedule__compute_ms": 1.0} if change != "starts" else {}
    keys |= pick({}, timed, {"schedule__kind": "gauss-seidel"}, {"schedule__kind": "async"})
    keys |= pick(
        {}, {"link__loss": 0.3, "link__neighbours": 1}, {"link__delivery": "air", "link__delay": 1}
    )
    keys |= pick({}, {}, {"fault": [{"kind": "crash", "share": 0.3, "round": 2, "until": 4}]})
    if network != "mac":
        keys |= pick({}, {}, {"method__name": "wmmse"}, {"method__name": "stochastic-pricing"})
    curves = []
    if change != "starts":
        keys |= pick({}, AIR)
        curves = pick([], sorted(CURVES))
    result, from_stack = compare(sweep_of(base, curves, **keys), monkeypatch)
    assert from_stack > 1
    assert not result.failed


@pytest.mark.parametrize(
    "keys",
    [
        {"channel__speed": 10.0, "channel__aging": "clarke", "record__tracking": 0},
        {"channel__speed": 10.0, "channel__estimate_error": 0.1, "record__tracking": 0},
        {"channel__fading": 0.2, "channel__correlation": 0.8, "record__draws": 2},
    ],
)
def test_trials_on_changing_channels_are_judged_in_their_own_last_round(keys, monkeypatch):
    keys = keys | {"link__threshold": 0.5, "stop__max_bits": 30_000, "channel__carriers": 4}
    result, from_stack = compare(sweep_of(SISO, ["utility"], **keys), monkeypatch)
    assert from_stack == COUNT
    assert len(set(result.trials["rounds"])) > 1


def test_recorded_series_stack(monkeypatch):
    gains = np.random.default_rng(0).exponential(1e-9, (COUNT, 4, 3, 3)) * (1 + 9 * np.eye(3))
    channel = {"gains": gains, "axes": ["draw", "time", "rx", "tx"], "series": True}
    base = {"problem": WATTS["problem"], "channel": channel}
    study = sweep_of(base, stop__max_rounds=6, link__neighbours=1)
    assert compare(study, monkeypatch)[1] == COUNT


def test_a_collapse_is_not_hidden_by_a_stack(monkeypatch):
    keys = {"problem__utility": "harmonic-mean", "method__name": "gradient", "method__tau": 0}
    study = sweep_of(SISO, **keys, stop__max_rounds=1, channel__carriers=1, channel__distance=1.0)
    result, from_stack = compare(study, monkeypatch)
    assert result.failed == COUNT - from_stack > 0


def test_what_a_stack_cannot_record_is_played_alone(monkeypatch):
    result, from_stack = compare(
        sweep_of(SISO, ["inner_iterations"], stop__max_rounds=2), monkeypatch
    )
    assert not from_stack
    assert result.curves["inner_iterations_mean"][1] > 0
    assert not stack_size(plan_of(SISO, **TIMED, stop__max_seconds=9.0))


def test_stacked_rows_come_back_from_the_journal(tmp_path):
    study = sweep_of(SISO, ["utility", "residual"], record__every=2, record__rates=True, **AIR)
    first = cochannel.sweep(study, out=tmp_path)
    assert_same(first, cochannel.sweep(study, out=tmp_path))
    assert not any("NaN" in file.read_text() for file in tmp_path.glob("*.jsonl"))


@pytest.mark.slow
def test_a_stacked_trial_is_the_run_on_ray():
    study = random_study(3)
    row = pd.DataFrame(cochannel.sweep(study).trials).iloc[4]
    summary = on_ray(study | {"sweep": None}, trial=4).summary
    for name, value in trials.summary_row(summary, True).items():
        assert row[name] == (pytest.approx(value, 1e-9) if isinstance(value, float) else value), (
            name
        )


@pytest.mark.parametrize("seed", [0, 7, 2**32, 2**128 - 1, 2**128, 3**200])
@pytest.mark.parametrize("counters", [(), (0, 0), (5, 2**32 - 1, 9), (2**32, 1)])
def test_the_streams_of_a_stack_are_numpys(seed, counters):
    numbers = [0, 1, 2, 77, 10**7, 2**32 - 1]
    stack = Trials(seed=seed, numbers=np.array(numbers))
    ours = zip(numbers, stack("loss", *counters), stack.uniform(60, "loss", *counters), strict=True)
    for number, rng, draws in ours:
        key = (number, 0xDE211109, *counters)  # the CRC-32 of the purpose
        theirs = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
        assert rng.bit_generator.state == theirs.bit_generator.state
        assert draws.tolist() == theirs.random(60).tolist()


def test_rows_of_stacks_and_of_single_runs_share_their_columns():
    table = {"rounds": np.array([3, 4, 5]), "error": np.full(3, ""), "rates": np.ones((3, 2))}
    mixed = [rows.StackRow(table, 2), {"error": "bad", "extra": 1}, rows.StackRow(table, 0)]
    assert dict(mixed[0]) == {"rounds": 5, "error": "", "rates": [1.0, 1.0]}
    expected = {"rounds": [5, np.nan, 3], "error": ["", "bad", ""], "extra": [np.nan, 1, np.nan]}
    pd.testing.assert_frame_equal(pd.DataFrame(rows.columns(mixed)), pd.DataFrame(expected))


@pytest.mark.parametrize("base", [SISO, WATTS])
def test_a_stack_that_is_large_enough_for_the_kernels_gives_the_same(base):
    keys = {"channel__users": 6, "channel__carriers": 5, "link__loss": 0.3, "stop__max_rounds": 5}
    stacked = cochannel.sweep(scenario(base, **keys) | {"sweep": {"trials": 70}}).trials
    for trial in (0, 33, 69):
        alone = cochannel.run(scenario(base, trial=trial, **keys))
        assert stacked["utility"][trial] == pytest.approx(alone.utility, rel=1e-9)
        assert stacked["dropped"][trial] == alone.summary["deliveries"]["dropped"]


def varying_carriers(rng):
    return rng.exponential(size=(3, 3, rng.choice([1, 3]))) * (0.2 + np.eye(3))[..., None]


def varying_users(rng):
    users = rng.integers(1, 4)
    return rng.exponential(size=(users, users)) * (0.2 + np.eye(users))


def varying_antennas(rng):
    return {"H": rng.standard_normal((4, 2, 1, rng.choice([1, 4]))) + 0j, "cell": [0, 0, 1, 1]}


@pytest.mark.parametrize("model", [varying_carriers, varying_users, varying_antennas])
@pytest.mark.parametrize("seed", range(3))
def test_a_trial_of_another_shape_than_trial_0_keeps_its_own(model, seed, monkeypatch):
    problem = DOWNLINK["problem"] if model is varying_antennas else {}
    base = {"problem": problem, "channel": {"model": model}}
    result, _ = compare(sweep_of(base, seed=seed, stop__max_rounds=2), monkeypatch)
    assert not result.failed


def test_a_recording_of_another_length_than_trial_0_keeps_its_own(tmp_path, monkeypatch):
    rng, rows = np.random.default_rng(0), ["trial,time,tx,rx,gain"]
    for trial in range(COUNT):
        for time, tx, rx in np.ndindex(2 + trial % 3, 2, 2):
            rows.append(f"{trial},{time},{tx},{rx},{rng.exponential(1 if tx == rx else 0.1)}")
    (tmp_path / "log.csv").write_text("\n".join(rows))
    base = {"channel": {"file": tmp_path / "log.csv", "series": True}}
    result, _ = compare(sweep_of(base, stop__max_rounds=4), monkeypatch)
    assert not result.failed


@pytest.mark.parametrize("cell", [[1, 0, 1, 1], [0, 1, 0, 1]])
def test_cells_in_any_order_stack_and_keep_their_warnings(cell, monkeypatch):
    strength = np.where(np.array(cell)[:, None] == np.arange(2), 1, 0.1)[..., None, None]
    h = gaussian(np.random.default_rng(0), COUNT, 4, 2, 1, 3) * strength
    h[2] = h[2, :, ::-1].copy()  # This draw has its stations swapped.
    channel = {"H": h, "axes": ["draw", "rx", "tx", "rx_antenna", "tx_antenna"], "cell": cell}
    study = sweep_of({"problem": DOWNLINK["problem"], "channel": channel}, stop__max_rounds=2)
    result, from_stack = compare(study, monkeypatch)
    assert from_stack == COUNT - 1
    assert "Cross gains exceed" in result.trials["warnings"][2]


def test_the_tracking_of_several_starts_is_that_of_each_trials_best(monkeypatch):
    keys = {"channel__speed": 10.0, "method__starts": 3, "record__tracking": 2, "seed": 1}
    study = sweep_of(SISO, **keys, stop__max_rounds=4, channel__distance=1.0, channel__carriers=2)
    result, from_stack = compare(study, monkeypatch)
    assert from_stack == COUNT
    assert np.isfinite(result.trials["tracking"]).all()
