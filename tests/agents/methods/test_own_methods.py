"""A researcher's own method gets all that the built-in ones get, and nothing that they don't."""

import cochannel
import numpy as np
import own_parts
import pytest
from helpers import BROADCAST, MIMO, SISO, WATTS, assert_same_run, on_ray, run, scenario
from judges import siso_rates

PARTS = own_parts.__file__
SHORT = {"stop__max_rounds": 12, "stop__tolerance": 0}
OWN = {"method__name": f"{PARTS}:Pricing"}
ROUGH = {"link__loss": 0.3, "schedule__kind": "async", "link__delay": [0, 2]}
CONDITIONS = {
    "clean": {},
    "loss and asynchrony": ROUGH,
    "turns in unicast": {"schedule__kind": "gauss-seidel", "link__delivery": "unicast"},
    "few bits": {"link__bits": 6, "link__differential": True, "link__loss": 0.2},
    "threshold": {"link__threshold": 0.05, "link__loss": 0.2},
    "crash": {
        "fault": [{"kind": "crash", "users": [1], "round": 3, "until": 8}],
        "link__expiry": 2,
    },
    "fading": {"channel__jitter": 0.1, "record__draws": 2},
    "sparse": {"channel__sparse": True, "link__loss": 0.1},
}


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("base", [SISO, scenario(WATTS, channel__users=5, channel__carriers=3)])
def test_pricing_written_for_one_user_is_the_built_in_one(base, condition):
    keys = SHORT | CONDITIONS[condition]
    assert_same_run(run(base, **keys), run(base, **keys, **OWN))


@pytest.mark.parametrize("keys", [{}, ROUGH])
def test_so_is_pricing_of_covariances(keys):
    own = run(MIMO, **SHORT, **keys, method__name=own_parts.MatrixPricing)
    assert_same_run(run(MIMO, **SHORT, **keys), own, 1e-8)


@pytest.mark.exhaustive
def test_it_is_the_same_on_actors_after_a_kill_and_after_a_resume(ray_running, tmp_path):
    keys = SHORT | ROUGH | {"fault": [{"kind": "kill", "users": [2], "round": 4}]}
    built_in = run(SISO, **SHORT, **ROUGH)
    whole = on_ray(SISO, **keys, **OWN, engine__actors="per-user")
    assert whole.summary["engine"]["restarts"] == 1
    assert_same_run(built_in, whole)
    on_ray(SISO, tmp_path, **keys | {"stop__max_rounds": 7}, **OWN)
    assert_same_run(built_in, cochannel.resume(tmp_path, changes={"stop.max_rounds": 12}))


def test_a_station_serves_its_terminals():
    own = run(BROADCAST, method__name=own_parts.CellGradient, stop__max_rounds=60)
    assert np.diff(own.history["utility"]).min() > -1e-9
    assert own.utility == pytest.approx(run(BROADCAST, method__name="pricing").utility, rel=0.05)
    built_in = run(
        BROADCAST, method__name="pricing", stop__max_rounds=own.rounds, stop__tolerance=0
    )
    assert own.signaling == built_in.signaling


class Spy(cochannel.UserMethod):
    def message(self, me):
        return None if me.index == 1 else np.arange(me.index + 1.0) + 10 * me.round

    def update(self, me, inbox):
        SEEN[me.round, me.index] = me, inbox, me.rng.random()
        return me.x


SEEN = {}


def test_what_a_user_is_told():
    result = run(SISO, method__name=Spy, problem__weights=[1, 2, 3, 4], **SHORT)
    gains, (me, inbox, _) = cochannel.draw(SISO)["gains"], SEEN[3, 2]
    assert (me.index, me.round, me.power, me.weight) == (2, 3, 10, 3)
    np.testing.assert_array_equal(me.direct, gains[2, 2])
    np.testing.assert_array_equal(me.cross[0], gains[0, 2])
    np.testing.assert_allclose(me.interference, 1 + gains[2, [0, 1, 3]].sum(0) * 10 / 6)
    assert {j: message.tolist() for j, message in inbox.items()} == {0: [20], 3: [20, 21, 22, 23]}
    price = result.signaling["price"]
    assert (price["messages"], price["scalars"], price["bits"]) == (36, 12 * 8, 12 * 8 * 64)
    assert len({draw for *_, draw in SEEN.values()}) == len(SEEN) == 48


@pytest.mark.parametrize("method", ["Pricing", "HeavyBall"])
@pytest.mark.parametrize("keys", [{}, ROUGH, {"link__codec": f"{PARTS}:Changes"} | ROUGH])
def test_memory_is_checkpointed(method, keys, tmp_path):
    keys = SHORT | keys | {"method__name": f"{PARTS}:{method}"}
    run(SISO, tmp_path, **keys | {"stop__max_rounds": 5})
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 12})
    assert_same_run(run(SISO, **keys), resumed, 0)


def test_a_batch_method_takes_the_step_that_it_states():
    keys = {"method__name": own_parts.Ascent, "method__options": {"length": 1e-3}}
    first, second = list(cochannel.steps(scenario(SISO, **keys, stop__max_rounds=1)))
    gains, nudges = cochannel.draw(SISO)["gains"], 1e-6 * np.eye(24).reshape(24, 4, 6)
    rises = [siso_rates(gains, first.x + d, 1) - siso_rates(gains, first.x - d, 1) for d in nudges]
    slope = np.sum(rises, 1).reshape(4, 6) / 2e-6
    expected = slope - np.maximum(slope.mean(1, keepdims=True), 0)
    np.testing.assert_allclose((second.x - first.x) / 1e-3, expected, atol=1e-7)


def test_options_are_typed_stored_and_swept(tmp_path):
    keys = scenario(SISO, **SHORT, **OWN)
    study = keys | {"sweep": {"trials": 2, "method.options.decay": [0.01, 0.5]}}
    swept = cochannel.sweep(study).trials["utility"]
    assert swept[3] == pytest.approx(run(SISO, **SHORT, method__decay=0.5, trial=1).utility, 1e-9)
    run(keys, tmp_path)
    assert cochannel.load(tmp_path).scenario.method.options == {"decay": 0.01}
    for options, message in (({"decay": "fast"}, "valid number"), ({"decy": 1}, "decay")):
        with pytest.raises(cochannel.InputError, match=rf"method\.options\.dec.*{message}"):
            run(keys, method__options=options)


@pytest.mark.parametrize(
    "keys",
    [
        {"schedule__kind": "gauss-seidel"},
        {"schedule__kind": "gauss-seidel", "link__delivery": "unicast"},
        {"schedule__kind": "async"},
        {"fault": [{"kind": "straggle", "users": [0]}]},
    ],
)
def test_a_message_waits_for_its_chance_and_is_sent_once(keys):
    class Once(cochannel.UserMethod):
        def message(self, me):
            first, me.memory["said"] = not me.memory, 1
            return me.index if first else None

        def update(self, me, inbox):
            heard[me.index] = {j: int(value) for j, value in inbox.items()}
            return me.x

    heard = {}
    result = run(SISO, **SHORT, **keys, method__name=Once)
    assert heard == {i: {j: j for j in range(4) if j != i} for i in range(4)}
    assert result.signaling["price"]["messages"] == (12 if "link__delivery" in keys else 4)


class Shrinking(cochannel.UserMethod):
    share: float = 0.5

    def __init__(self, **options):
        super().__init__(**options)
        self.kept = 1 - self.share

    def update(self, me, inbox):
        return me.x * self.kept / (1 + sum(me.cross))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("method", [Shrinking, Shrinking(share=0.3)])
def test_init_sees_the_options_and_cross_is_always_an_array(method, sparse):
    keys = {"method__name": method, "method__options": {"share": 0.1}, "channel__sparse": sparse}
    gains = cochannel.draw(SISO)["gains"]
    leaks = gains.sum(0) - gains[range(4), range(4)]
    np.testing.assert_allclose(run(SISO, **keys, stop__max_rounds=1).x, 1.5 / (1 + leaks))


def test_a_class_that_cannot_be_made_is_bad_input():
    class Needy(own_parts.Pricing):
        def __init__(self, needed): ...

    with pytest.raises(cochannel.InputError, match=r"method\.name.*needed.*own_methods\.py, line"):
        run(SISO, method__name=Needy)


def test_undeclared_state_is_refused():
    class Counting(own_parts.Ascent):
        def update(self, users, reading, state, prices):
            state.count = 1

    with pytest.raises(cochannel.RunError, match=r"state\.count.*Declare it"):
        run(SISO, method__name=Counting)


def test_a_method_that_pauses_at_random_is_not_taken_for_converged():
    class Aloha(own_parts.Pricing):
        def update(self, me, inbox):
            return self.response(me, inbox) if me.round > 3 and me.rng.random() < 0.3 else me.x

    assert run(SISO, method__name=Aloha).utility == pytest.approx(run(SISO).utility, rel=0.01)


FAULTS = {
    "1 / 0": r"Mine.update raised ZeroDivisionError.*mine\.py, line 7",
    "me.x[:2]": r"returned shape \(2,\), where \(6,\) is needed.*mine\.py, line 4",
    "me.x * float('nan')": "NaN",
    "2 * me.x": "infeasible",
    "-me.x": "infeasible",
    "None": "returned None",
    "setattr(self, 'last', me.x) or me.x": r"set self\.last.*me\.memory",
    "me.project(me.x[:1])": r"me.project got shape \(1,\)",
    "me.x + 0j": "complex",
}


def faulty(folder, expression):
    lines = ["import cochannel", "", "class Mine(cochannel.UserMethod):"]
    lines += ["  def update(self, me, inbox):", "    if (me.round, me.index) != (3, 2):"]
    lines += ["      return me.x", f"    return {expression}"]
    (folder / "mine.py").write_text("\n".join(lines))
    return SHORT | {"method__name": f"{folder}/mine.py:Mine"}


@pytest.mark.parametrize("expression", FAULTS)
def test_a_fault_names_the_round_the_user_and_the_place(expression, tmp_path):
    with pytest.raises(
        cochannel.RunError, match=f"Round 3, user 2: .*{FAULTS[expression]}"
    ) as error:
        run(SISO, **faulty(tmp_path, expression))
    assert error.value.result.rounds == 2


def test_code_behaves_on_actors_as_it_does_here(ray_running, tmp_path, capsys):
    scratch = np.zeros(100_000)

    class Loud(cochannel.UserMethod):
        def update(self, me, inbox):
            scratch[0] = me.x[0] = 0
            print(f"user {me.index} in round {me.round}")
            return me.x * me.rng.uniform(0.5, 1)

    here, printed = run(SISO, **SHORT, method__name=Loud), capsys.readouterr().out
    assert_same_run(here, on_ray(SISO, **SHORT, method__name=Loud))
    assert capsys.readouterr().out == printed
    assert printed.count("user 3 in round") == 12
    with pytest.raises(cochannel.RunError, match=f"Round 3, user 2: .*{FAULTS['1 / 0']}"):
        on_ray(SISO, **faulty(tmp_path, "1 / 0"))
