"""Figures that an independent implementation reached on the same channels."""

import numpy as np
import pytest
from helpers import DATA, assert_same_run, case, needs_data, on_ray, run

pytestmark = pytest.mark.xdist_group("known")
KNOWN = [
    (case("siso-10", "siso", 100.0), [246.8966918, 345.6391417, 354.5909802], 57, 357.377624, 64),
    (case("mimo-10", "mimo", 2.0), [16.9254928, 23.5784515, 23.9647989], 31, 24.182004, 16),
]
GRENOBLE = {
    "problem": {"power_dbm": 0.0, "noise_dbm": -100.0},
    "channel": {
        "file": DATA / "grenoble" / "grenoble.k7.gz",
        "probe_dbm": 0.0,
        "pairs": list(
            zip(
                [5, 9, 10, 13, 24, 26, 27, 29, 42, 44, 47, 48],
                [31, 4, 36, 43, 3, 1, 2, 25, 12, 40, 6, 7],
                strict=True,
            )
        ),
    },
    "method": {"decay": 1e-5},
}


@pytest.mark.parametrize(("base", "first", "rounds", "utility", "scalars"), KNOWN)
def test_both_hosts_reach_the_known_figures(ray_running, base, first, rounds, utility, scalars):
    local, actors = run(base), on_ray(base, engine__actors=3)
    assert local.history["utility"][:3] == pytest.approx(first, abs=1e-7)
    assert (local.outcome, local.rounds) == ("converged", rounds)
    assert local.utility == pytest.approx(utility, abs=1e-6)
    assert local.signaling["price"]["messages"] == 10 * rounds
    assert local.signaling["price"]["bits"] == 10 * rounds * scalars * 64
    assert_same_run(local, actors)


@pytest.mark.exhaustive
@needs_data
def test_the_measured_testbed_on_one_actor_for_each_user(ray_running):
    result = on_ray(GRENOBLE, engine__actors="auto")
    assert result.summary["engine"]["actors"] == 12
    assert result.history["utility"][:3] == pytest.approx(
        [1206.8455592, 1223.6617604, 1232.2650428], abs=1e-7
    )
    assert (result.rounds, result.utility) == (307, pytest.approx(1253.035945, abs=1e-6))


def test_many_users_are_packed(ray_running):
    import ray

    cpus = int(ray.cluster_resources()["CPU"])
    base = {"channel": {"model": "rayleigh", "users": 8 * cpus + 1}}
    result = on_ray(base, engine__actors="auto")
    assert result.summary["engine"]["actors"] == cpus
    assert_same_run(result, run(base))
    assert ray.is_initialized()


@pytest.mark.parametrize(("base", "first", "rounds", "utility", "scalars"), KNOWN)
def test_physical_units_change_nothing(base, first, rounds, utility, scalars):
    siso = base["problem"]["kind"] == "siso"
    channels = np.load(base["channel"]["file"])["gains" if siso else "H"]
    weak = {"gains": channels * 1e-10} if siso else {"H": channels * 1e-5}
    power = base["problem"]["power"] * 1e-3
    result = run(base | {"channel": weak}, problem__power=power, problem__noise=1e-13)
    assert (result.rounds, result.utility) == (rounds, pytest.approx(utility, abs=1e-6))
    np.testing.assert_allclose(result.x, run(base).x * 1e-3, atol=1e-9 * power)
