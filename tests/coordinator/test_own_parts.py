"""Own codecs and schedules, a given start, and a run taken step by step."""

import cochannel
import numpy as np
import own_parts
import pytest
from helpers import BROADCAST, MIMO, SISO, assert_same_run, on_ray, run, scenario
from judges import siso_rates
from problems import FAMILIES
from scipy.io import savemat

SHORT = {"stop__max_rounds": 10, "stop__tolerance": 0}


@pytest.mark.parametrize("base", [SISO, MIMO])
@pytest.mark.parametrize("keys", [{}, {"link__loss": 0.3, "link__delay": 1}])
def test_a_codec_is_billed_at_its_length(base, keys):
    keys = SHORT | keys
    exact, coded = run(base, **keys), keys | {"link__codec": own_parts.Floats}
    assert_same_run(exact, run(base, **coded, link__options={"kind": "f8"}), 0)
    half = run(base, **coded, link__options={"kind": "f2"})
    assert 4 * half.signaling["price"]["bits"] == exact.signaling["price"]["bits"]
    assert 1e-12 < abs(half.utility / exact.utility - 1) < 1e-2


def test_a_long_winded_codec_keeps_the_budget():
    class Padded(own_parts.Floats):
        def encode(self, values, memory):
            return super().encode(values, memory) + bytes(200)

        def decode(self, payload, memory):
            return super().decode(payload[:-200], memory)

    for budget in (6000, 12000):
        result = run(SISO, link__codec=Padded, stop__max_bits=budget)
        assert result.outcome == "budget"
        assert sum(kind["bits"] for kind in result.signaling.values()) <= budget


def test_a_listener_decodes_only_what_reaches_it():
    class Counting(own_parts.Floats):
        def decode(self, payload, memory):
            memory["count"] = memory.get("count", 0) + 1
            counts.append(int(memory["count"]))
            return super().decode(payload, memory)

    counts = []
    result = run(SISO, **SHORT, link__codec=Counting, link__loss=0.5)
    assert len(counts) == result.summary["deliveries"]["made"]
    assert counts.count(1) == 12
    assert max(counts) < 10


@pytest.mark.parametrize(
    ("hook", "fault", "message"),
    [
        ("encode", lambda *_: "text", "returned a str. Return bytes"),
        ("decode", lambda *_: np.zeros(2), r"shape \(2,\)"),
        ("decode", lambda *_: 1 / 0, r"ZeroDivisionError.*test_own_parts\.py, line"),
    ],
)
def test_a_codecs_fault_is_named(hook, fault, message):
    with pytest.raises(cochannel.RunError, match=f"Round 1, user 0: Bad.{hook} .*{message}"):
        run(SISO, link__codec=type("Bad", (own_parts.Floats,), {hook: fault}))


def test_a_turn_for_each_user_is_gauss_seidel():
    own = run(SISO, **SHORT, schedule__kind=own_parts.colours, schedule__options={"count": 4})
    assert_same_run(run(SISO, **SHORT, schedule__kind="gauss-seidel"), own)


def test_a_turn_for_all_is_jacobi():
    own = run(SISO, **SHORT, schedule__kind=lambda round, users, rng: [range(users)])
    np.testing.assert_allclose(own.history["utility"], run(SISO, **SHORT).history["utility"])


def test_only_the_listed_users_move():
    keys = scenario(SISO, **SHORT, schedule__kind=lambda round, users, rng: [[round % users]])
    moves = np.diff([step.x for step in cochannel.steps(keys)], axis=0)
    assert [move.any(1).nonzero()[0].tolist() for move in moves] == [[r % 4] for r in range(1, 11)]


def test_own_parts_go_to_actors_and_through_a_resume(ray_running, tmp_path):
    parts = {"schedule__kind": "coin_flips", "link__codec": "Changes", "method__name": "HeavyBall"}
    keys = SHORT | {key: f"{own_parts.__file__}:{name}" for key, name in parts.items()}
    on_ray(SISO, tmp_path, **keys | {"stop__max_rounds": 4})
    assert_same_run(run(SISO, **keys), cochannel.resume(tmp_path, changes={"stop.max_rounds": 10}))


@pytest.mark.parametrize("turns", [[[4]], [[-1]], [[0.5]], None])
def test_a_schedules_fault_is_named(turns):
    with pytest.raises(cochannel.RunError, match=r"Round 1, .*test_own_parts\.py, line"):
        run(SISO, schedule__kind=lambda round, users, rng: turns)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_run_starts_from_the_result_of_another(family, tmp_path):
    earlier = run(FAMILIES[family], tmp_path, stop__max_rounds=8)
    for start in (earlier.x, str(tmp_path)):
        first = next(cochannel.steps(scenario(FAMILIES[family], method__start=start)))
        np.testing.assert_allclose(first.x, earlier.x, atol=1e-9 * np.abs(earlier.x).max())


def test_a_start_comes_from_a_matlab_file(tmp_path):
    x = np.random.default_rng(0).dirichlet(np.ones(6), 4) * 7
    savemat(tmp_path / "start.mat", {"p0": x})
    result = run(SISO, method__start=str(tmp_path / "start.mat"))
    expected = siso_rates(cochannel.draw(SISO)["gains"], x, 1).sum()
    assert result.history["utility"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.full((4, 6), 2.0), "outside its limits"),
        (np.ones((3, 6)), "shape"),
        ("no.npy", "no.npy"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(cochannel.InputError, match=message):
        run(SISO, method__start=start)


@pytest.mark.parametrize("base", [SISO, MIMO, BROADCAST])
def test_steps_are_the_rounds_of_the_run(base):
    keys = scenario(base, link__loss=0.2, stop__max_rounds=30)
    result, steps = cochannel.run(keys), list(cochannel.steps(keys))
    assert [step.round for step in steps] == list(range(result.rounds + 1))
    np.testing.assert_array_equal([step.utility for step in steps], result.history["utility"])
    np.testing.assert_array_equal(steps[-1].x, result.x)
    assert steps[-1].bits == sum(kind["bits"] for kind in result.signaling.values())


def test_a_step_is_the_callers_to_keep():
    for step in cochannel.steps(scenario(SISO, **SHORT)):
        assert step.utility == pytest.approx(
            siso_rates(cochannel.draw(SISO)["gains"], step.x, 1).sum()
        )
        step.x[:] = 0
    assert step.utility == run(SISO, **SHORT).utility


class Climbing(cochannel.Method):
    def message(self, users, reading, state):
        return users.price(reading)

    def update(self, users, reading, state, prices):
        state.x = users.best_response(reading, users.cost(reading, prices), tau=0.1)


@pytest.mark.parametrize("option", ["progress", "script", "advisor", "shown", "warnings"])
def test_an_everyday_word_can_name_an_option(option):
    named = type("Named", (Climbing,), {"__annotations__": {option: bool}, option: False})
    keys = {"stop__max_rounds": 2}
    assert_same_run(run(SISO, method__name=named, **keys), run(SISO, method__name=Climbing, **keys))


def test_an_option_that_would_hide_a_hook_is_refused():
    class Named(Climbing):
        judge: bool = False

    with pytest.raises(cochannel.InputError, match=r"option 'judge'.*Rename"):
        run(SISO, method__name=Named)


def test_a_state_is_restored_although_its_annotations_cannot_be_resolved():
    class Local(cochannel.MethodState):
        extra: "xp.ndarray | None" = None  # noqa: F821

    saved = Local(x=np.ones((2, 1)), extra=np.arange(2.0)).to_stored()
    state = Local(x=np.zeros((2, 1)))
    state.restore_from(saved)
    np.testing.assert_array_equal(state.extra, [0, 1])
