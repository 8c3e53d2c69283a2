"""The cache of compiled kernels never fails a run, and never outlives the code."""

import errno
import importlib
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numba
import pytest

FILES = {
    "cached_main.py": """
import cached_limits
from cached_helper import shifted
from cached_limits import SCALE
from cochannel.core.compiled import kernel

@kernel
def total(x):
    return SCALE * shifted(x) + cached_limits.OFFSET
""",
    "cached_helper.py": """
from cochannel.core.compiled import kernel

@kernel
def shifted(x):
    return x + 1
""",
    "cached_limits.py": "SCALE = 10\nOFFSET = 100\n",
}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield
    forget_modules()


def forget_modules():
    for name in FILES:
        sys.modules.pop(name.removesuffix(".py"), None)


def fresh_kernel():
    """The kernel as a new process would import it."""
    forget_modules()
    return importlib.import_module("cached_main").total


def assert_cached(expected):
    total = fresh_kernel()
    assert total(1) == expected
    assert total.stats.cache_hits
    assert not total.stats.cache_misses


def cache_files(tmp_path):
    files = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert files
    return files


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@contextmanager
def room_for_small_files_only():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_each_signature_is_compiled_once():
    total = fresh_kernel()
    assert (total(1), total(0.5)) == (120, 115.0)
    total = fresh_kernel()
    assert (total(0.5), total(1)) == (115.0, 120)
    assert not total.stats.cache_misses


DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "overwritten": lambda data: b"?" * len(data),
    "altered within": lambda data: data.replace(b"Environment", b"Environmemt"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_made_again(tmp_path, damage):
    fresh_kernel()(1)
    for path in cache_files(tmp_path):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    total = fresh_kernel()
    assert total(1) == 120
    assert not total.stats.cache_hits
    assert_cached(120)


def test_a_full_disk_neither_fails_a_kernel_nor_revives_its_old_code(tmp_path):
    fresh_kernel()(1)
    edit(tmp_path / "cached_main.py", "SCALE * shifted(x) +", "SCALE * shifted(x) -")
    total = fresh_kernel()
    with room_for_small_files_only():
        result = total(1)
    assert result == -80
    assert fresh_kernel()(1) == -80


def test_a_cache_that_turns_read_only_is_done_without(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    total = fresh_kernel()
    monkeypatch.setattr(os, "replace", refuse)
    assert total(1) == 120
    monkeypatch.setattr(os, "makedirs", refuse)
    assert fresh_kernel()(1) == 120


def test_a_cache_that_cannot_be_opened_is_done_without(tmp_path):
    total = fresh_kernel()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert total(1) == 120


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("cached_helper.py", "x + 1", "x + 2", 130),
        ("cached_helper.py", "x + 1", "x - 1", 100),
        ("cached_limits.py", "SCALE = 10", "SCALE = 20", 140),
        ("cached_limits.py", "OFFSET = 100", "OFFSET = 200", 220),
    ],
)
def test_an_edit_in_another_file_takes_effect(tmp_path, file, old, new, expected):
    assert fresh_kernel()(1) == 120
    edit(tmp_path / file, old, new)
    assert fresh_kernel()(1) == expected
    assert_cached(expected)


def test_an_edit_after_the_import_takes_effect_in_the_next_process(tmp_path):
    total = fresh_kernel()
    edit(tmp_path / "cached_limits.py", "SCALE = 10", "SCALE = 20")
    assert total(1) == 120
    assert fresh_kernel()(1) == 140


def test_the_products_own_kernels_have_the_same_digests_in_every_process():
    """Otherwise every run would compile them again."""
    script = """
from cochannel.agents.problems.mimo.compiled_water_filling import search_multiplier
from cochannel.channels.radio.compiled_sums import gather
from cochannel.core.kernel_cache import code_digest
digests = [code_digest(kernel.py_func) for kernel in (search_multiplier, gather)]
"""
    here = {}
    exec(script, here)
    command = [sys.executable, "-P", "-c", f"{script}print(*digests)"]
    elsewhere = subprocess.run(command, capture_output=True, text=True, timeout=240, check=True)
    assert elsewhere.stdout.split() == here["digests"]
