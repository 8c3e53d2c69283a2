"""Resuming gives the undisturbed run."""

import errno
import os

import cochannel
import numpy as np
import pytest
from cochannel.studies.runs.storage import scenario_text
from helpers import (
    MIMO,
    SISO,
    assert_same_run,
    cli,
    kill_family,
    launch,
    random_impairments,
    run,
    scenario,
    wait_for,
)


@pytest.mark.parametrize("seed", range(12))
def test_a_resumed_run_equals_the_unbroken_one(tmp_path, seed):
    base, changes = [SISO, MIMO][seed % 2], random_impairments(seed)
    run(base, tmp_path, **changes | {"stop__max_rounds": 7})
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": changes["stop__max_rounds"]})
    assert_same_run(resumed, run(base, **changes), 0)


LOSSY = {
    "link__loss": 0.3,
    "link__delay": [0, 2],
    "link__bits": 4,
    "link__differential": True,
    "stop__tolerance": 0,
}


@pytest.mark.parametrize("damaged", [1, 2])
def test_a_damaged_checkpoint_falls_back(tmp_path, damaged):
    run(SISO, tmp_path, stop__max_rounds=20, engine__checkpoint_every=5, **LOSSY)
    files = sorted((tmp_path / "checkpoints").glob("*.ckpt"))
    assert [int(path.stem) for path in files] == [15, 20]
    for path in files[-damaged:]:
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
    resumed = cochannel.resume(tmp_path, changes={"stop.max_rounds": 30})
    assert sum("damaged" in warning for warning in resumed.summary["warnings"]) == damaged
    assert_same_run(resumed, run(SISO, stop__max_rounds=30, **LOSSY), 0)


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    fsync = os.fsync

    def filling(descriptor):
        if (tmp_path / "checkpoints" / f"{10:012d}.ckpt").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        with pytest.raises(cochannel.RunError, match=r"No space left on device.*resume"):
            run(SISO, tmp_path, stop__max_rounds=30, engine__checkpoint_every=5, **LOSSY)
    assert not list(tmp_path.rglob("*.partial"))
    resumed = cochannel.resume(tmp_path)
    assert resumed.summary["warnings"] == []
    assert_same_run(resumed, run(SISO, stop__max_rounds=30, **LOSSY), 0)


def test_resume_refuses_other_data_and_other_settings(tmp_path):
    np.save(tmp_path / "g.npy", np.eye(2) + 0.5)
    run({"channel": {"file": tmp_path / "g.npy"}}, tmp_path / "out", stop__max_rounds=0)
    with pytest.raises(cochannel.InputError, match="cannot change in mid-run"):
        cochannel.resume(tmp_path / "out", changes={"link.loss": 0.1})
    np.save(tmp_path / "g.npy", np.eye(2) + 0.4)
    with pytest.raises(cochannel.InputError, match="data differ"):
        cochannel.resume(tmp_path / "out", changes={"stop.max_rounds": 5})


@pytest.mark.slow
def test_a_driver_that_is_killed_resumes_exactly(tmp_path):
    keys = LOSSY | {"stop__max_rounds": 500, "engine__checkpoint_every": 25}
    on_actors = scenario(SISO, engine__kind="ray", engine__actors=2, **keys)
    (tmp_path / "s.toml").write_text(scenario_text(on_actors, tmp_path))
    out = tmp_path / "out"
    process = launch("run", tmp_path / "s.toml", "--out", out)
    try:
        wait_for(lambda: any(out.glob("checkpoints/*.ckpt")))
    finally:
        kill_family(process)
    assert not (out / "summary.json").exists()
    assert cli("resume", out).returncode == 0
    assert_same_run(cochannel.resume(out), run(SISO, **keys))
