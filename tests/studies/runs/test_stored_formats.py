"""What a release stored opens whole, and resumes, in every later one.

To add the folders of a new format, run this file as a script. Never rewrite an older archive.
"""

import json
import shutil
import tarfile
import tempfile
from pathlib import Path

import cochannel
import numpy as np
import pytest
from cochannel.coordinator.checkpoints.files import Checkpoints
from cochannel.core.state import FORMAT
from cochannel.studies.scenario.loading import EXAMPLES, changed
from helpers import SISO, assert_same_run, on_ray, run, scenario
from problems import FAMILIES
from stored_folders import ARCHIVES, move_channels_one_unit, unpack

# Frozen, so that dropping a method or an example cannot drop its check. Only ever add to it.
ON_SISO_AND_MIMO = (
    *("pricing", "gradient", "conditional-gradient", "mdp", "waterfilling", "wmmse"),
    *("robust-pricing", "stochastic-pricing", "stochastic-gradient", "stochastic-wmmse"),
    *("stochastic-conditional-gradient", "stochastic-proximal-gradient"),
)
METHODS = {
    "siso": (*ON_SISO_AND_MIMO, "dc", "scale", "scale-one-step"),
    "mimo": (*ON_SISO_AND_MIMO, "jacobi-wmmse"),
    "rate profile": ("inner-sca", "maxmin-wmmse"),
    "siso with minimum rates": ("inner-sca",),
    "custom": ("pricing",),
    "custom with nonconvex constraints": ("inner-sca",),
    "custom with capacities": ("primal-dual",),
    "custom with a coupling cost": ("projection",),
    "rate-control with capacities": ("primal-dual",),
    "rate-control with a coupling cost": ("projection",),
}
RUNS = {
    f"{name} on {family}": (family, {"method__name": name})
    for family, names in METHODS.items()
    for name in names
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
COMPACT = {f"link__{own}codec": "compact" for own in ("", "measurement__", "control__")}
RUNS |= {  # since format 2
    **{
        f"{name} on {family}": (family, {"method__name": name})
        for family, names in (
            ("siso", ("full-power", "random", "greedy", "fplinq", "itlinq", "flashlinq")),
            ("mimo", ("mrt", "zf", "mmse", "slnr")),
        )
        for name in names
    },
    "targets": ("siso", {"method__name": "foschini-miljanic", "method__options": {"target_db": 0}}),
    "accelerated wmmse": ("mimo", {"method__name": "wmmse", "method__accelerate": True}),
    "primal": ("rate profile", {"method__decomposition": "primal"}),
    "averaged": ("rate-control with capacities", {"method__average": True}),
    "constant step": ("siso", {"method__step": "guaranteed"}),
    "ofdm": ("mimo", {"channel__carriers": 2}),
    "uplink": ("mimo", {"problem__kind": "uplink", "channel__users": 2, "channel__terminals": 2}),
    "compact": ("siso", COMPACT | {"link__loss": 0.2, "link__measurement__loss": 0.2}),
    "timed": ("siso", {"schedule__kind": "timed", "schedule__compute_ms": 1, "link__bitrate": 1e6}),
    "by air": ("siso", {"link__delivery": "air", "link__pilot_power": 10, "frame__symbols": 999}),
    "moving": (
        "siso",
        {"channel__speed": 5, "fault": [{"kind": "join", "users": [1], "round": 3}]},
    ),
}
STUDY = scenario(SISO, stop__max_rounds=5) | {
    "sweep": {"trials": 2, "link.loss": [0, 0.2], "curves": ["utility"]}
}


def folders_in(archive):
    with tarfile.open(archive) as tar:
        return sorted({part for name in tar.getnames() for part in Path(name).parts[:1]})


FOLDERS = {
    int(archive.name.split(".")[0].removeprefix("format-")): folders_in(archive)
    for archive in sorted(ARCHIVES.glob("format-*.tar.xz"))
}
STORED_RUNS = [(f, name) for f in FOLDERS for name in FOLDERS[f] if name not in ("free", "sweep")]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    return {format_: unpack(format_, tmp_path_factory.mktemp("stored")) for format_ in FOLDERS}


@pytest.fixture
def stored(unpacked, format_, name, tmp_path):
    """A copy for the test to write in."""
    return shutil.copytree(unpacked[format_] / name, tmp_path / name)


def code_of(name):
    return FAMILIES[RUNS[name][0]]["problem"].get("code") if name in RUNS else None


def test_the_archives_hold_every_listed_case():
    assert list(FOLDERS) == list(range(1, len(FOLDERS) + 1))
    assert len(FOLDERS[1]) == 42
    assert {name for names in FOLDERS.values() for name in names} == {*RUNS, "free", "sweep"}


@pytest.mark.parametrize(("format_", "name"), STORED_RUNS)
def test_a_stored_run_opens_and_resumes(stored, name):
    old, code = cochannel.load(stored), code_of(name)
    assert (old.rounds, len(old.history["round"]), len(old.timeline)) == (5, 6, 6)
    assert len(old.users["user"]) == old.summary["users"]
    changes = {"stop.max_rounds": 9, "problem.code": code}
    fresh = cochannel.run(stored / "scenario.toml", changes=changes)
    np.testing.assert_allclose(fresh.history["utility"][:5], old.history["utility"][:5], rtol=1e-7)
    resumed = cochannel.resume(stored, changes=changes)
    assert not any("heckpoint" in warning for warning in resumed.summary["warnings"])
    assert resumed.utility == pytest.approx(fresh.utility, rel=1e-7)
    recounted = any("counted differently" in warning for warning in resumed.summary["warnings"])
    assert resumed.signaling == fresh.signaling or recounted
    for kind in old.signaling:
        column = f"{kind}_bits"
        np.testing.assert_array_equal(resumed.history[column][:5], old.history[column][:5])


@pytest.mark.sampled(2, uncovered=["name"])
@pytest.mark.parametrize(("format_", "name"), [*STORED_RUNS, *((f, "free") for f in FOLDERS)])
def test_a_stored_run_resumes_on_another_processor(stored, name, monkeypatch):
    old = cochannel.load(stored)
    move_channels_one_unit(monkeypatch)
    changes = {"stop.max_rounds": 5 if name == "free" else 6, "problem.code": code_of(name)}
    if name == "free":  # it is checked before Ray would start
        monkeypatch.setattr("cochannel.studies.runs.running.execute", lambda *_: old)
    resumed = cochannel.resume(stored, changes=changes)
    assert resumed.rounds == changes["stop.max_rounds"]
    np.testing.assert_array_equal(resumed.history["utility"][:5], old.history["utility"][:5])


@pytest.mark.sampled(3, uncovered=["name"])
@pytest.mark.parametrize(("format_", "name"), STORED_RUNS)
def test_a_stored_run_refuses_another_seed_or_cross_gain(stored, name, monkeypatch):
    text = (stored / "scenario.toml").read_text()
    if "model = " not in text:
        pytest.skip("its data are not generated")
    (stored / "scenario.toml").write_text(text.replace("seed = 0", "seed = 1"))
    with pytest.raises(cochannel.InputError, match=r"edited|The start breaks"):
        cochannel.resume(stored, changes={"stop.max_rounds": 6})
    (stored / "scenario.toml").write_text(text)
    move_channels_one_unit(monkeypatch, one_cross_gain=1 + 1e-5)
    with pytest.raises(cochannel.InputError, match="data differ"):
        cochannel.resume(stored, changes={"stop.max_rounds": 6})


@pytest.mark.parametrize(("format_", "name"), [(format_, "free") for format_ in FOLDERS])
def test_a_stored_free_run_replays(stored):
    replayed = cochannel.run(stored / "scenario.toml", changes={"engine.kind": "local"})
    assert_same_run(replayed, cochannel.load(stored), 1e-7)


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize(("format_", "name"), [(format_, "sweep") for format_ in FOLDERS])
def test_a_stored_sweep_opens_and_resumes(stored, repeated):
    before, journal = cochannel.load(stored), (stored / "trials.jsonl").read_bytes()
    assert before.summary["warned"].tolist() == [0, 0]
    if repeated:
        after = cochannel.sweep(STUDY, changes={"sweep.trials": 3}, out=stored).trials
    else:
        after = cochannel.resume(stored, changes={"sweep.trials": 3}).trials
    assert len(after["utility"]) == len(after["warnings"]) == 6
    assert (stored / "trials.jsonl").read_bytes().startswith(journal)
    np.testing.assert_array_equal(after["utility"][after["trial"] < 2], before.trials["utility"])
    assert (stored / "study.toml").read_text().startswith(f"format = {FORMAT}\n")
    assert len(cochannel.resume(stored, changes={"sweep.trials": 4}).trials["trial"]) == 8


def test_new_folders_carry_the_present_format(tmp_path):
    run(SISO, tmp_path, format=1, stop__max_rounds=1)
    result = cochannel.load(tmp_path)
    saved, _ = Checkpoints(tmp_path / "checkpoints").newest()
    assert result.summary["format"] == result.scenario.format == saved["format"] == FORMAT > 1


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
        cochannel.sweep(STUDY, out=Path(scratch, "sweep"))
        with tarfile.open(ARCHIVES / f"format-{FORMAT}.tar.xz", "x:xz") as archive:
            archive.add(scratch, ".")


if __name__ == "__main__":
    write_archive()
