"""The fast paths for many antennas and many matrices give what the plain ones do."""

import subprocess
import sys

import cochannel
import numpy as np
import pytest
from cochannel.agents.problems.mimo import span, water_filling
from cochannel.channels.radio import mimo_coupling
from cochannel.core import small_matrices
from helpers import assert_same_run, gaussian, on_ray, plan_of, run

CELL = [0, 1, 0, 1, 1]
ROUNDS = {"stop__max_rounds": 6, "stop__tolerance": 0.0, "record__every": 1}


def downlink(*shape):
    h = 1e-6 * gaussian(np.random.default_rng(0), 5, 2, *shape)
    problem = {"kind": "broadcast", "power": 20.0, "noise": 1e-12, "utility": "sum-rate"}
    return {"problem": problem, "channel": {"H": h, "cell": CELL}}


@pytest.mark.parametrize(
    ("shape", "keys"),
    [
        ((1, 16), {}),
        ((2, 18), {"method__step": 0.5, "method__accelerate": True}),
        ((1, 16), {"schedule__kind": "async", "link__loss": 0.3, "link__bits": 6}),
        ((1, 16), {"method__step": 0.3, "stop__user_tolerance": 0.4}),
        ((1, 16), {"problem__utility": "proportional-fair", "frame__symbols": 10_000}),
        ((2, 1, 16), {"fault": [{"kind": "quit", "users": [1], "round": 1}]}),
        ((1, 16), {"method__name": "wmmse", "method__start": "matched"}),
        ((2, 18), {"method__name": "wmmse", "method__step": 0.5, "method__accelerate": True}),
        ((1, 16), {"method__name": "jacobi-wmmse", "problem__noise": 1e-10}),
        ((1, 16), {"method__name": "stochastic-wmmse"}),
    ],
)
def test_working_in_the_span_changes_nothing(shape, keys, monkeypatch):
    base = downlink(*shape)
    assert plan_of(base, **keys).problem.whole.start(0).shape[-1] < shape[-1]
    fast = run(base, **ROUNDS | keys)
    monkeypatch.setattr(span, "FEWEST_ANTENNAS", 1000)
    monkeypatch.setattr(water_filling, "MANY_ANTENNAS", 1000)
    plain = run(base, **ROUNDS | keys)
    assert_same_run(plain, fast, 1e-7)
    np.testing.assert_allclose(fast.history["residual"], plain.history["residual"], 0, 1e-6)


def test_the_span_is_not_used_where_it_is_ill_defined():
    base = downlink(1, 16)
    base["channel"]["H"][2] = 3 * base["channel"]["H"][0]
    assert plan_of(base).problem.whole.start(0).shape[-1] == 16


@pytest.mark.parametrize("stored_whole", [False, True])
def test_a_checkpoint_goes_on_in_the_form_that_it_has(stored_whole, tmp_path, monkeypatch):
    base, keys = downlink(1, 16), {"method__step": 0.5, "stop__tolerance": 0.0}
    with monkeypatch.context() as patch:
        patch.setattr(span, "FEWEST_ANTENNAS", 1000 if stored_whole else 16)
        run(base, tmp_path, stop__max_rounds=2, **keys)
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 5})
    assert_same_run(run(base, stop__max_rounds=5, **keys), resumed, 1e-7)


@pytest.mark.exhaustive
def test_actors_of_one_station_agree_with_the_local_host():
    assert_same_run(run(downlink(1, 16), **ROUNDS), on_ray(downlink(1, 16), **ROUNDS))


@pytest.mark.parametrize("size", [2, 3, 4, 8])
def test_the_compiled_eigenproblems_are_lapacks(size):
    rng = np.random.default_rng(size)
    factors = gaussian(rng, 70, size, size) * 10.0 ** rng.uniform(-9, 0, (70, 1, size))
    factors[:10, :, 1:] = 0
    signs = np.where(np.arange(70) % 3, 1, rng.choice([-1, 1], (size, 70))).T[:, None]
    matrices = (factors * signs) @ factors.conj().swapaxes(1, 2)
    matrices[10], matrices[11] = 0, np.eye(size)
    matrices *= 10.0 ** rng.uniform(-200, 200, (70, 1, 1))
    values, vectors = small_matrices.eigh(matrices)
    scale = np.abs(matrices).max((1, 2))[:, None] + 1e-300
    np.testing.assert_allclose(values / scale, np.linalg.eigvalsh(matrices) / scale, 0, 1e-14)
    assert np.abs((matrices @ vectors - vectors * values[:, None]) / scale[..., None]).max() < 1e-14
    assert np.abs(vectors @ vectors.conj().swapaxes(1, 2) - np.eye(size)).max() < 1e-14
    np.testing.assert_allclose(small_matrices.eigh(matrices[20:])[0], values[20:], 1e-14)
    matrices[5, 1, 0] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        small_matrices.eigh(matrices)


@pytest.mark.parametrize(
    "keys",
    [
        {"method__accelerate": True},
        {"problem__power": 1e-3, "problem__noise": 1e-9, "channel__antennas": [2, 3]},
        {"link__noise": 1.0, "method__accuracy": 0.1, "problem__weights": np.arange(33.0)},
        {"channel__users": 3, "channel__carriers": 11, "problem__power": [0, 1, 50]},
    ],
)
def test_the_compiled_rounds_are_numpys(keys, monkeypatch):
    base = {
        "problem": {"kind": "mimo"},
        "channel": {"model": "rayleigh", "users": 33, "distance": 1.2},
    }
    compiled = run(base, **ROUNDS | keys)
    for module in (small_matrices, mimo_coupling):
        monkeypatch.setattr(module, "FEWEST", 10**6)
    assert_same_run(run(base, **ROUNDS | keys), compiled)


@pytest.mark.slow
def test_a_small_run_never_imports_numba():
    script = (
        "import cochannel, sys; cochannel.run('mimo', changes={'engine.kind': 'local'});"
        "sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-P", "-c", script], check=True, timeout=120)
