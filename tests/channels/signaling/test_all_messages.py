"""Measurements and control cross a link too, and nobody knows what they were not sent."""

import tomllib

import cochannel
import numpy as np
import own_parts
import pytest
from helpers import MIMO, SISO, WATTS, assert_same_run, on_ray, run, scenario
from judges import siso_rates
from problems import FAMILIES, FITS, RING, distance_from_optimal

SHORT = {"stop__max_rounds": 12, "stop__tolerance": 0}
LOSSY = {"link__measurement": {"loss": 0.4}, "link__control": {"loss": 0.2}}
ROUGH = {
    "link__measurement": {"loss": 0.3, "delay": [0, 2], "bits": 10, "differential": True},
    "link__control": {"loss": 0.2, "burst": 2.0, "delay": [0, 1], "bits": 20},
    "link__loss": 0.1,
}
GEOMETRIC = tomllib.loads(cochannel.example("geometric"))
IN_STEP = ("inner-sca", "maxmin-wmmse")


class Recorder(cochannel.UserMethod):
    """Its power follows the round, so that a measurement shows when it was taken."""

    def update(self, me, inbox):
        SEEN[me.round, me.index] = me.interference
        return me.x * 0 + 1 / (1 + me.round)


SEEN = {}


def seen(**keys):
    SEEN.clear()
    return run(SISO, **SHORT | keys, method__name=Recorder), dict(SEEN)


def test_a_transmitter_acts_on_the_measurement_that_has_arrived():
    gains = cochannel.draw(SISO)["gains"]
    result, held = seen(link__measurement={"delay": 2})
    assert min(round_ for round_, _ in held) == 3  # before that it has nothing to act on
    np.testing.assert_allclose(held[9, 0], 1 + gains[0, 1:].sum(0) / 7)  # as of round 6
    assert result.utility == pytest.approx(siso_rates(gains, result.x, 1).sum())


def test_measurements_and_calls_are_lost_at_their_own_rates():
    result, held = seen(stop__max_rounds=400, link__control={"loss": 0.2})
    assert result.summary["updates"] / 1600 == pytest.approx(0.8, abs=0.03)
    result, held = seen(stop__max_rounds=400, link__measurement={"loss": [0.4, 0, 0, 0]})
    stale = [[(held[r, i] == held[r - 1, i]).all() for r in range(20, 400)] for i in (0, 1)]
    np.testing.assert_allclose(np.mean(stale, 1), [0.4, 0], atol=0.06)
    assert result.signaling["measurement"]["messages"] == 4 * 401  # lost ones are paid for


def test_each_kind_is_billed_by_its_own_codec():
    half = {"codec": own_parts.Floats, "options": {"kind": "f2"}}
    result = run(SISO, **SHORT, link__measurement={"bits": 8}, link__control=half)
    bits = {kind: counts["bits"] for kind, counts in result.signaling.items()}
    assert bits == {"price": 48 * 6 * 64, "measurement": 52 * (6 * 8 + 32), "control": 52 * 16}
    truth = siso_rates(cochannel.draw(SISO)["gains"], result.x, 1).sum()
    assert result.history["utility"][-1] == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize(("name", "family"), [fit for fit in FITS if fit[0] not in IN_STEP])
def test_links_that_could_lose_change_nothing_until_they_do(name, family):
    keys = {"method__name": name, "stop__max_rounds": 8, "record__every": 0}
    barely = {"link__measurement": {"loss": 1e-12}, "link__control": {"loss": 1e-12}}
    assert_same_run(run(FAMILIES[family], **keys), run(FAMILIES[family], **keys, **barely), 1e-7)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["siso", "mimo"])
@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel", "async"])
def test_under_heavy_loss_a_run_stops_only_at_a_solution(family, schedule, seed):
    result = run(FAMILIES[family], **LOSSY, seed=seed, schedule__kind=schedule)
    assert (result.outcome, result.summary["warnings"]) == ("converged", [])
    assert distance_from_optimal(family, result, seed=seed) < 1e-3


@pytest.mark.parametrize("kind", ["measurement", "control"])
@pytest.mark.parametrize("trouble", [{"loss": [1, 0, 0, 0]}, {"delay": 50}])
def test_silence_is_not_taken_for_convergence(kind, trouble):
    result = run(SISO, stop__max_rounds=40, stop__tolerance=0.1, link={kind: trouble})
    assert result.outcome == "max-rounds"


def test_a_report_that_is_withheld_is_not_taken_for_an_unchanged_one():
    clean, sparing = run(GEOMETRIC), run(GEOMETRIC, link__control={"threshold": 0.05})
    assert sparing.outcome == "converged"
    assert sparing.utility == pytest.approx(clean.utility, rel=1e-6)
    assert sparing.signaling["control"]["bits"] < clean.signaling["control"]["bits"] / 2


def test_noise_is_added_to_each_scalar_of_a_measurement():
    gains = cochannel.draw(SISO)["gains"]
    _, held = seen(stop__max_rounds=100, link__measurement={"noise": 1e-4})
    errors = [held[r, 0] - 1 - gains[0, 1:].sum(0) / r for r in range(2, 101)]
    assert np.std(errors) == pytest.approx(1e-4, rel=0.1)


@pytest.mark.sampled(3, uncovered=["base", "keys"])
@pytest.mark.parametrize(
    ("base", "keys"),
    [(SISO, {"method__accelerate": True}), (MIMO, {"schedule__kind": "async"}), (RING, {})],
)
def test_a_run_on_three_rough_links_resumes_and_runs_on_actors(base, keys, ray_running, tmp_path):
    keys = SHORT | ROUGH | keys
    on_ray(base, tmp_path, **keys | {"stop__max_rounds": 5})
    assert_same_run(run(base, **keys), cochannel.resume(tmp_path, changes={"stop.max_rounds": 12}))


def test_stacked_trials_lose_the_same_measurements_and_reports():
    keys = ROUGH | {"method__accelerate": True, "stop__tolerance": 0.01, "stop__max_rounds": 40}
    rows = cochannel.sweep(scenario(SISO, **keys) | {"sweep": {"trials": 8}}).trials
    for trial in range(8):
        alone = run(SISO, **keys, trial=trial)
        assert rows["utility"][trial] == pytest.approx(alone.utility, rel=1e-7)
        assert rows["control_messages"][trial] == alone.signaling["control"]["messages"]


class Listening(cochannel.Method):
    """Notes who is told the shared reports."""

    def script_for(self, problem):
        from cochannel.agents.methods.script import Totals, priced_script

        return priced_script(problem.messages.price_sizes, Totals())

    def message(self, users, reading, state):
        return users.price(reading)

    def confer(self, users, reading, state, shared, able):
        state.x = state.x / 2

    def update(self, users, reading, state, prices): ...


@pytest.mark.parametrize("kind", ["crash", "partition"])
def test_a_user_that_is_down_or_cut_off_gets_no_shared_reports(kind):
    fault = [{"kind": kind, "users": [2], "round": 3, "until": 8}]
    result = run(SISO, **SHORT, fault=fault, method__name=Listening)
    np.testing.assert_allclose(np.log2(10 / result.x.sum(1)), [12, 12, 7, 12])


def test_a_station_that_is_cut_off_stands_still_and_pays_to_catch_up():
    base, keys = FAMILIES["rate profile"], {"stop__max_rounds": 30, "stop__tolerance": 0}
    fault = [{"kind": "partition", "users": [1], "round": 10, "until": 25}]
    steps = list(cochannel.steps(scenario(base, **keys, fault=fault)))
    assert [step.row["updates"] for step in steps[9:11]] == [3, 2]
    reports_and_table, *returning = (steps[r].row["control_scalars"] for r in (24, 25, 26))
    assert returning == [reports_and_table * (1 + 15 / 2), reports_and_table]


def test_users_learn_the_lag_from_the_prices_that_they_hold():
    """A link's delay cannot shape a step before anyone could have noticed it."""
    early = [run(RING, link__delay=delay, stop__max_rounds=5) for delay in (6, 60)]
    np.testing.assert_array_equal(early[0].x, early[1].x)
    clean = run(RING, stop__max_rounds=5).signaling["control"]["messages"]
    assert early[0].signaling["control"]["messages"] > clean


def test_each_user_listens_to_the_receivers_that_it_disturbs_most():
    class Inbox(own_parts.Pricing):
        def update(self, me, inbox):
            heard[me.index] = sorted(inbox)
            return me.x

    heard, gains = {}, cochannel.draw(WATTS)["gains"][:, :, 0]
    result = run(WATTS, link__neighbours=3, method__name=Inbox, stop__max_rounds=1)
    np.fill_diagonal(gains, 0)
    assert heard == {i: sorted(np.argsort(-gains[:, i])[:3]) for i in range(10)}
    assert result.users["prices_received"].tolist() == [3] * 10


@pytest.mark.parametrize(
    ("base", "link", "message"),
    [
        (SISO, {"measurement": {"loss": 2}}, "link.measurement.loss: is a probability"),
        (SISO, {"control": {"neighbours": 2}}, "link.control.neighbours: is for prices alone"),
        (SISO, {"control": {"los": 0.1}}, "link.control.los: unknown key.*loss"),
        (SISO, {"control": {"codec": "compct"}}, "link.control.codec: 'compct'.*compact"),
        (SISO, {"measurement": {"delivery": "air"}}, "only prices can be pilots"),
        (FAMILIES["rate profile"], {"control": {"loss": 0.1}}, "link.control: 'inner-sca'"),
    ],
)
def test_a_key_that_does_not_fit_is_refused(base, link, message):
    with pytest.raises(cochannel.InputError, match=message):
        run(base, link=link)


def test_dotted_keys_and_code_files_reach_the_inner_sections(tmp_path):
    changes = {"link.measurement.codec": f"{own_parts.__file__}:Changes", "link.control.loss": 0.2}
    keys = scenario(SISO, **SHORT)
    cochannel.run(keys, changes=changes | {"stop.max_rounds": 4}, out=tmp_path)
    assert (tmp_path / "code" / "own_parts.py").exists()
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 12})
    assert_same_run(cochannel.run(keys, changes=changes), resumed, 0)
    swept = cochannel.sweep(keys | {"sweep": {"trials": 1, "link.measurement.bits": [4, 64]}})
    assert swept.trials["measurement_bits"].tolist() == [52 * 56, 52 * 384]
