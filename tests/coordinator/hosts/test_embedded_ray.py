"""The embedded Ray stays on this machine, and leaves nothing behind."""

import contextlib
import ipaddress
import json
import os
import signal
import subprocess
import sys
import time

import cochannel
import psutil
import pytest
from control_groups import version_2
from helpers import ROOT, SISO, all_gone, launch, run, wait_for


def is_loopback(address):
    ip = ipaddress.ip_address(address.ip)
    return (getattr(ip, "ipv4_mapped", None) or ip).is_loopback


@pytest.mark.slow
def test_loopback_only_and_ctrl_c(tmp_path, proxy):
    home, out = tmp_path / "home", tmp_path / "out"
    home.mkdir()
    keys = [
        "engine.actors=2",
        "stop.tolerance=0",
        "stop.max_rounds=1000000",
        "engine.checkpoint_every=400",
    ]
    arguments = [word for key in keys for word in ("--set", key)]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
    process = launch(
        "run", "--json", "--out", out, *arguments, env=environment | {"HOME": str(home)}
    )
    family, sockets = set(), set()

    def sample():
        assert process.poll() is None, process.communicate()
        family.update(process.children(recursive=True))
        for member in (process, *family):
            with contextlib.suppress(psutil.NoSuchProcess):
                sockets.update(member.net_connections("inet"))
        return any(out.glob("checkpoints/*.ckpt"))

    try:
        wait_for(sample)
        raylet = next(member for member in process.children() if member.name() == "raylet")
        variables = raylet.environ()
    finally:
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        output, errors = process.communicate(timeout=120)
    assert sum(socket.status == psutil.CONN_LISTEN for socket in sockets) >= 4
    assert [s for s in sockets if not all(map(is_loopback, filter(None, (s.laddr, s.raddr))))] == []
    assert proxy.requests == []
    assert variables["RAY_AUTH_MODE"] == "token"
    assert variables["PYTHONUSERBASE"].startswith(str(home))
    assert list(home.iterdir()) == []
    assert not os.path.exists(variables["HOME"])
    assert (process.returncode, "Traceback" in errors) == (130, False)
    summary = json.loads(output)
    assert summary["outcome"] == "interrupted"
    assert len((out / "rounds.csv").read_text().splitlines()) == summary["rounds"] + 2 > 400
    wait_for(lambda: all_gone(family), 20)


@pytest.mark.slow
def test_ctrl_c_while_ray_starts_leaves_nothing_behind(tmp_path):
    process = launch("run", "--out", tmp_path / "out")
    wait_for(lambda: any(child.name() == "raylet" for child in process.children()))
    family = set(process.children(recursive=True))
    os.killpg(process.pid, signal.SIGINT)
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            family.update(process.children(recursive=True))
        time.sleep(0.05)
    assert (process.returncode, "Traceback" in process.communicate()[1]) == (130, False)
    wait_for(lambda: all_gone(family), 20)
    assert not (tmp_path / "out").exists()


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity masks here")
def test_threads_share_one_ray_that_fits_its_allocation(tmp_path):
    version_2(tmp_path, {"job": {"limit": 1_500_000_000, "used": 500_000_000}}, "/job/step")
    process = psutil.Popen(
        [sys.executable, ROOT / "tests" / "threads.py", tmp_path],
        env={k: v for k, v in os.environ.items() if not k.startswith("RAY_")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    family = set()
    while process.poll() is None:
        if time.time() - process.create_time() > 200:
            process.kill()
        with contextlib.suppress(psutil.NoSuchProcess, subprocess.TimeoutExpired):
            family.update(process.children(recursive=True))
            process.communicate(timeout=0.5)

    output, errors = process.communicate()
    assert (process.returncode, "Traceback" in errors) == (0, False), errors
    facts, local = json.loads(output), run(SISO)
    assert [facts["first"], facts["run"]] == pytest.approx([local.utility] * 2, rel=1e-9)
    assert facts["second"] == pytest.approx(local.history["utility"][1:3], rel=1e-9)
    swept = cochannel.sweep(SISO | {"sweep": {"trials": 3}, "engine": {"kind": "local"}})
    assert facts["sweep"] == pytest.approx(swept.trials["utility"], rel=1e-9)
    assert "can use only one" in facts["refusal"]
    sizes = [facts["resources"][name] for name in ("CPU", "object_store_memory", "memory")]
    assert sizes == pytest.approx([1, 3e8, 7e8])
    wait_for(lambda: all_gone(family), 20)
