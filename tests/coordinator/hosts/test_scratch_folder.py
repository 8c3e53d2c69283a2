"""No other account can reach the files of an embedded Ray."""

import os
import stat
import subprocess
import sys
import tempfile

import pytest
from cochannel.coordinator.hosts import ray_session

SCRIPT = """
import os, pathlib, stat
import psutil, ray
from cochannel.coordinator.hosts.ray_session import ray_session

with ray_session("local"):
    raylet = next(child for child in psutil.Process().children() if child.name() == "raylet")
    home = pathlib.Path(raylet.environ()["HOME"])
    assert stat.S_IMODE(home.stat().st_mode) == 0o700, oct(home.stat().st_mode)
    sockets = [path for path in home.rglob("*") if path.is_socket()]
    assert sockets
    assert max(len(os.fsencode(path.resolve())) for path in sockets) <= 103  # the limit of macOS
assert not home.exists()
"""


@pytest.mark.slow
def test_rays_folders_lie_in_a_private_one_under_the_longest_temporary_path():
    with tempfile.TemporaryDirectory(prefix="longest", dir="/tmp") as temporary:
        assert len(temporary) == 20
        done = subprocess.run(
            [sys.executable, "-P", "-c", SCRIPT],
            env=os.environ | {"TMPDIR": temporary},
            capture_output=True,
            text=True,
            timeout=240,
        )
    assert done.returncode == 0, done.stderr


def test_a_temporary_path_is_measured_in_bytes(monkeypatch):
    with tempfile.TemporaryDirectory(prefix="临时文件夹", dir="/tmp") as temporary:
        monkeypatch.setattr(tempfile, "tempdir", temporary)
        with ray_session.socket_folder() as folder:
            assert os.path.dirname(folder) == "/tmp"
            assert stat.S_IMODE(os.stat(folder).st_mode) == 0o700
