"""Batched and stacked methods of one's own give what single calls and single runs give."""

import cochannel
import numpy as np
import own_parts
import pytest
from cochannel.studies.sweeps.trials import TrialRunner, trial_scenario
from helpers import BROADCAST, MIMO, SISO, WATTS, assert_same_run, on_ray, run, scenario

SHORT = {"stop__max_rounds": 6, "stop__tolerance": 0}
ROUGH = {"link__loss": 0.5, "schedule__kind": "async", "link__delay": [0, 2]}
IN_WATTS = scenario(WATTS, channel__users=5, channel__carriers=3)


class Plain(cochannel.UserMethod):
    def message(self, me):
        return 1 / me.interference - 1 / (me.interference + me.direct * me.x)

    def update(self, me, inbox):
        cost = sum(me.cross[j] * price for j, price in inbox.items())
        worth = me.direct / (me.interference + me.direct * me.x)
        step = me.memory.get("step", 0.01)
        me.memory["step"] = step * (1 - 0.1 * me.rng.random()) / (1 + sum(me.heard))
        jitter = me.rng.normal(0, 0.01 * me.power, me.x.shape)
        return me.project(me.x + step * me.power**2 * (worth - cost) + jitter)


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


class Matrices(cochannel.UserMethod):
    def message(self, me):
        total = me.interference + me.direct @ me.x @ adjoint(me.direct)
        return np.linalg.inv(me.interference) - np.linalg.inv(total)

    def update(self, me, inbox):
        cost = sum(adjoint(me.cross[j]) @ price @ me.cross[j] for j, price in inbox.items())
        worth = adjoint(me.direct) @ np.linalg.inv(me.interference) @ me.direct
        return me.project(me.x + 0.01 * me.power * (worth - cost))


class Batched(Plain):
    batched = True


class BatchedMatrices(Matrices):
    batched = True


class Mixing(Batched):
    def update(self, me, inbox):
        return me.x * me.power / np.sum(me.x)


class ReadsTable(own_parts.Ascent):
    def update(self, users, reading, state, prices):
        heard = prices.table(users.users).sum(1)
        state.x = users.project(state.x + users.gradient(reading) - 0.1 * heard)


class Normalised(own_parts.Ascent):
    def update(self, users, reading, state, prices):
        slope = users.gradient(reading)
        state.x = users.project(state.x + slope / np.abs(slope).max())


PAIRS = [
    (SISO, Plain, Batched),
    (IN_WATTS, Plain, Batched),
    (scenario(SISO, channel__sparse=True), Plain, Batched),
    (MIMO, Matrices, BatchedMatrices),
    (scenario(MIMO, channel__carriers=2), Matrices, BatchedMatrices),
    (BROADCAST, Matrices, BatchedMatrices),
]


@pytest.mark.parametrize("keys", [{}, ROUGH, {"link__noise": 0.01, "link__loss": 0.3}])
@pytest.mark.parametrize(("base", "plain", "batched"), PAIRS)
def test_a_batched_method_equals_the_plain_one(base, plain, batched, keys):
    keys = SHORT | keys
    assert_same_run(run(base, **keys, method__name=plain), run(base, **keys, method__name=batched))


def test_users_with_unequal_antennas_get_calls_of_their_own():
    rng = np.random.default_rng(0)
    h = [[rng.normal(size=(rx, tx)) + 0j for tx in (1, 2, 3)] for rx in (2, 3, 1)]
    base = {"problem": {"kind": "mimo", "power": 1.0, "noise": 1.0}, "channel": {"H": h}}
    batched = run(base, **SHORT, **ROUGH, method__name=BatchedMatrices)
    assert_same_run(run(base, **SHORT, **ROUGH, method__name=Matrices), batched)
    assert "serves one row" in " ".join(batched.summary["warnings"])


def test_a_batched_method_resumes_with_its_memory(tmp_path):
    keys = SHORT | ROUGH | {"method__name": f"{__file__}:Batched"}
    run(SISO, tmp_path, **keys | {"stop__max_rounds": 3})
    assert_same_run(run(SISO, **keys), cochannel.resume(tmp_path, changes={"stop.max_rounds": 6}))


@pytest.mark.exhaustive
def test_a_batched_method_is_the_same_on_ray(ray_running):
    keys = SHORT | ROUGH
    on_actors = on_ray(SISO, **keys, method__name=f"{__file__}:Batched")
    assert_same_run(run(SISO, **keys, method__name=Plain), on_actors)


def test_an_annotated_batched_is_an_option():
    class Annotated(cochannel.UserMethod):
        batched: bool = True

        def update(self, me, inbox):
            assert me.x.ndim == 1
            return me.x

    run(SISO, **SHORT, method__name=Annotated)


def test_a_batched_method_is_warned_of_what_message_leaves_for_update():
    class Hoarder(Batched):
        def message(self, me):
            me.memory["direct"] = me.direct

        def update(self, me, inbox):
            return me.project(me.memory["direct"])

    result = run(SISO, **SHORT, method__name=Hoarder, channel__estimate_error=0.1)
    assert "me.memory['direct']" in " ".join(result.summary["warnings"])


def test_a_fault_in_one_trial_of_a_stack_is_reported_for_that_trial():
    class Fragile(own_parts.Ascent):
        def message(self, users, reading, state):
            assert 1 not in users.trials
            return users.price(reading)

    raw = scenario(SISO, **SHORT, method__name=Fragile)
    rows = TrialRunner(trial_scenario(raw, ()), ())(range(3))
    assert ["Fragile.message raised" in row["error"] for row in rows] == [False, True, False]


def test_a_method_that_mixes_rows_is_refused():
    with pytest.raises(cochannel.RunError, match=r"Mixing.update mixes the rows.*np.sum"):
        run(SISO, **SHORT, method__name=Mixing)


@pytest.mark.parametrize("keys", [{}, ROUGH, {"schedule__kind": "gauss-seidel"}])
@pytest.mark.parametrize(
    ("base", "method", "stacks"),
    [
        (SISO, Plain, True),
        (IN_WATTS, Batched, True),
        (MIMO, Matrices, True),
        (BROADCAST, BatchedMatrices, True),
        (MIMO, own_parts.HeavyBall, True),
        (scenario(MIMO, channel__carriers=2), BatchedMatrices, True),
        (scenario(SISO, channel__estimate_error=0.1, channel__fading=0.2), Batched, True),
        (scenario(SISO, link__bits=6), Batched, True),
        (SISO, ReadsTable, True),
        (SISO, Normalised, False),
        (SISO, "dc", True),
        (IN_WATTS, "dc", True),
    ],
)
def test_a_stack_gives_what_single_runs_give(base, method, stacks, keys):
    keys = SHORT | keys | {"method__name": method}
    runner = TrialRunner(trial_scenario(scenario(base, **keys), ()), ())
    rows = runner(range(3))
    assert bool(runner.stack) == stacks
    for trial in (0, 2):
        alone = run(base, **keys, trial=trial)
        assert rows[trial]["utility"] == pytest.approx(alone.utility, rel=1e-9)
        assert rows[trial]["bits"] == sum(kind["bits"] for kind in alone.signaling.values())


def own_slope(me):
    return me.direct / (me.interference + me.direct * me.x)


class KeepsADict(cochannel.UserMethod):
    def __init__(self):
        self.velocity = {}

    def update(self, me, inbox):
        self.velocity[me.index] = 0.7 * self.velocity.get(me.index, 0) + own_slope(me)
        return me.project(me.x + 0.5 * self.velocity[me.index])


VELOCITY = {}


class KeepsAGlobal(cochannel.UserMethod):
    def update(self, me, inbox):
        VELOCITY[me.index] = (me.round > 1) * 0.7 * VELOCITY.get(me.index, 0) + own_slope(me)
        return me.project(me.x + 0.5 * VELOCITY[me.index])


class KeepsAList(cochannel.Method):
    def __init__(self):
        self.log = []

    def message(self, users, reading, state):
        return users.price(reading)

    def update(self, users, reading, state, prices):
        step = 0.5 ** (reading.round > 2 and len(self.log) // 8)
        self.log.append(step)
        state.x = users.project(state.x + step * users.gradient(reading))


@pytest.mark.parametrize("method", [KeepsADict, KeepsAGlobal, KeepsAList])
def test_state_outside_the_memory_is_not_shared_among_a_sweeps_trials(method):
    keys = {"method__name": method, "stop__max_rounds": 10, "stop__tolerance": 0}
    swept = cochannel.sweep(scenario(SISO, **keys) | {"sweep": {"trials": 3}})
    alone = [run(SISO, trial=trial, **keys).utility for trial in range(3)]
    np.testing.assert_allclose(swept.trials["utility"], alone, 1e-9)


def test_rows_that_are_mixed_only_once_a_late_inbox_fills_are_refused():
    class Late(cochannel.UserMethod):
        batched = True

        def message(self, me):
            return 1 / me.interference

        def update(self, me, inbox):
            cost = sum(me.cross[j] * np.mean(price) for j, price in inbox.items())
            return me.project(me.x + 0.1 * (own_slope(me) - cost))

    with pytest.raises(cochannel.RunError, match=r"Late\.update.*mixes the rows"):
        run(SISO, method__name=Late, link__delay=4, stop__max_rounds=12)
