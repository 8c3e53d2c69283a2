"""Short runs do without the compiled kernels, and long ones turn to them unnoticed."""

import subprocess
import sys

import numpy as np
from cochannel.core import kernel_loading
from helpers import MIMO, run

MANY = {"channel__users": 40, "stop__max_rounds": 12, "stop__tolerance": 0}


def test_a_short_run_of_many_users_does_not_import_numba():
    program = (
        "import sys, cochannel;"
        "cochannel.run('mimo', changes={'channel.users': 50, 'engine.kind': 'local'});"
        "print('numba' in sys.modules)"
    )
    command = [sys.executable, "-P", "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, check=True)
    assert done.stdout.strip() == "False"


def test_a_run_that_turns_to_the_kernels_half_way_gives_the_same_result(monkeypatch):
    compiled = run(MIMO, **MANY)
    monkeypatch.setattr(kernel_loading, "_forgone_seconds", 0.0)
    plain = run(MIMO, **MANY)
    of_one_run = kernel_loading._forgone_seconds
    assert 0 < of_one_run < kernel_loading.LOADING_SECONDS

    monkeypatch.setattr(kernel_loading, "LOADING_SECONDS", 1.5 * of_one_run)
    mixed = run(MIMO, **MANY)
    assert kernel_loading._forgone_seconds > kernel_loading.LOADING_SECONDS
    for other in (plain, mixed):
        np.testing.assert_allclose(other.history["utility"], compiled.history["utility"], 1e-9)
        np.testing.assert_allclose(other.x, compiled.x, 0, 1e-8)
