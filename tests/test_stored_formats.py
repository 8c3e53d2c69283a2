"""What a release stored opens whole, and resumes, in every later one.

To add the folders of a new format, run this file as a script. Never rewrite an older archive.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import cochannel
import numpy as np
import pytest
from cochannel.agents.registry import METHODS
from cochannel.studies.loading import EXAMPLES, changed
from cochannel.studies.scenario import FORMAT
from helpers import SISO, assert_same_run, on_ray, run, scenario
from problems import FAMILIES

ARCHIVES = Path(__file__).parent / "stored"
RUNS = {
    f"{name} on {family}": (family, {"method__name": name})
    for name, families in METHODS.items()
    for family in families
    if family not in ("mac", "broadcast") and (family != "custom" or name == "pricing")
} | {
    "accelerated": (
        "siso",
        {"method__accelerate": True, "channel__fading": 0.2, "record__draws": 1},
    ),
    "admm": ("rate profile", {"method__approximation": 1}),
    "impaired": (
        "siso",
        {
            "link__loss": 0.3,
            "link__burst": 2,
            "link__delay": [0, 2],
            "link__bits": 4,
            "link__differential": True,
        }
        | {
            "schedule__kind": "async",
            "fault": [{"kind": "crash", "users": [1], "round": 3, "until": 7}],
        },
    ),
}


@pytest.fixture(scope="module", params=range(1, FORMAT + 1))
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(ARCHIVES / f"format-{request.param}.tar.xz", folder, filter="data")
    return folder


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_opens_and_resumes(stored, name):
    old, code = cochannel.load(stored / name), FAMILIES[RUNS[name][0]]["problem"].get("code")
    assert (old.rounds, len(old.history["round"]), len(old.timeline)) == (5, 6, 6)
    assert len(old.users["user"]) == old.summary["users"]
    changes = {"stop.max_rounds": 9, "problem.code": code}
    fresh = cochannel.run(stored / name / "scenario.toml", changes=changes)
    np.testing.assert_allclose(fresh.history["utility"][:5], old.history["utility"][:5], rtol=1e-7)
    resumed = cochannel.resume(stored / name, changes=changes)
    assert not any("heckpoint" in warning for warning in resumed.summary["warnings"])
    assert (resumed.signaling, resumed.utility) == (
        fresh.signaling,
        pytest.approx(fresh.utility, rel=1e-7),
    )


def test_a_stored_free_run_replays(stored):
    replayed = cochannel.run(stored / "free" / "scenario.toml", changes={"engine.kind": "local"})
    assert_same_run(replayed, cochannel.load(stored / "free"), 1e-7)


def test_a_stored_sweep_opens_and_resumes(stored):
    before = cochannel.load(stored / "sweep").trials["utility"]
    after = cochannel.resume(stored / "sweep", changes={"sweep.trials": 3}).trials
    assert len(after["utility"]) == 6
    np.testing.assert_array_equal(after["utility"][after["trial"] < 2], before)


def test_a_newer_format_is_refused_by_name(tmp_path):
    summary = run(SISO, tmp_path, stop__max_rounds=1).summary
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"format": FORMAT + 1}))
    with pytest.raises(cochannel.InputError, match="from a newer cochannel"):
        cochannel.load(tmp_path)


def write_archive():
    with tempfile.TemporaryDirectory() as scratch:
        for name, (family, keys) in RUNS.items():
            folder, base = Path(scratch, name), FAMILIES[family]
            if family.startswith("rate-control"):  # inside the folder, so that it can move
                folder.mkdir()
                files = [
                    shutil.copy(EXAMPLES / file, folder) for file in ("ring.csv", "ring-flows.csv")
                ]
                base = changed(
                    base, dict(zip(["channel.file", "channel.flows"], files, strict=True))
                )
            run(base, folder, stop__max_rounds=5, stop__tolerance=0, **keys)
        on_ray(SISO, Path(scratch, "free"), schedule__kind="free", stop__max_rounds=5)
        sweep = {"trials": 2, "link.loss": [0, 0.2], "curves": ["utility"]}
        cochannel.sweep(
            scenario(SISO, stop__max_rounds=5) | {"sweep": sweep}, out=Path(scratch, "sweep")
        )
        os.makedirs(ARCHIVES, exist_ok=True)
        shutil.make_archive(str(ARCHIVES / f"format-{FORMAT}"), "xztar", scratch)


if __name__ == "__main__":
    write_archive()
