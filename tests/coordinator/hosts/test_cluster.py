"""Joining a cluster."""

import json
import math
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from helpers import ROOT, cli


@pytest.fixture
def private_ray(proxy):
    """Variables that keep a Ray of the test's own on loopback, and out of the real home."""
    with tempfile.TemporaryDirectory(prefix="cc", dir="/tmp") as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        yield os.environ | {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_USAGE_STATS_ENABLED": "0",
            # A cluster that `ray.init` did not start reports even that its reports are off.
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{proxy.server_address[1]}",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
        }


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_two_node_cluster_loses_a_node(tmp_path, private_ray):
    script = ROOT / "tests" / "two_nodes.py"
    done = subprocess.run(
        [sys.executable, script, tmp_path / "facts"],
        env=private_ray,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    facts = json.loads((tmp_path / "facts").read_text())
    summary, undisturbed = facts["summary"], facts["undisturbed"]
    assert (facts["on_second"], summary["engine"]["actors"], summary["engine"]["nodes"]) == (
        2,
        4,
        2,
    )
    assert summary["engine"]["restarts"] >= 2
    assert summary["signaling"] == undisturbed["signaling"]
    assert summary["rates"] == pytest.approx(undisturbed["rates"], rel=1e-9)
    assert facts["swept"] == pytest.approx([math.log(n) for n in range(2, 8)])
    assert "400 are needed" in facts["refusal"]


@pytest.mark.exhaustive
@pytest.mark.slow
def test_an_address_where_no_ray_answers(tmp_path, private_ray):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        done = cli(
            "run", "--set", f"engine.address={address}", "--out", tmp_path / "out", env=private_ray
        )
    assert done.returncode == 2
    assert f"cannot join a Ray cluster at {address}" in done.stderr
    assert not (tmp_path / "out").exists()
