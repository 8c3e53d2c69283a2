"""Folders as an earlier release, or another processor, would have left them."""

import hashlib
import shutil
from dataclasses import replace
from pathlib import Path

import cochannel
import msgpack
import numpy as np
import tomli_w
from cochannel.agents.problems.radio import building
from cochannel.coordinator.checkpoints import files
from cochannel.studies.scenario.loading import load_scenario, read_raw
from cochannel.studies.scenario.paths import paths_in
from cochannel.studies.scenario.planning import prepare

ARCHIVES = Path(__file__).parent / "stored"


def unpack(format_, folder):
    shutil.unpack_archive(ARCHIVES / f"format-{format_}.tar.xz", folder, filter="data")
    return folder


def move_channels_one_unit(monkeypatch, one_cross_gain=1.0):
    """Each number goes up or down by one unit in the last place."""
    make = building.load_network

    def moved(*arguments):
        network = make(*arguments)
        values = np.array(network.values, order="C")
        parts = values.view(float)
        towards = np.random.default_rng(0).choice([-np.inf, np.inf], parts.shape)
        parts[...] = np.where(parts == 0, 0, np.nextafter(parts, towards))
        values[0, 1].flat[0] *= one_cross_gain
        return replace(network, values=values)

    monkeypatch.setattr(building, "load_network", moved)


def _first_trial(table, **names):
    """Values without their axis of trials. Each keyword is an old name, and its value the new."""
    return {old: table[new][0] for old, new in names.items()}


def _as_format_1(saved):
    """For one start of pricing under Jacobi on a perfect link. The archive has all other kinds."""
    run = saved["run"]
    engine, row = run["engine"], run["progress"]["row"]
    latest, tests = engine["users"]["latest"], engine["stop"]["tests"]
    ledger, link = engine["transport"]["accounts"]["ledger"], engine["transport"]["prices"]
    exchange = {
        "parts": latest["air_by_group"],
        "air": latest["air"],
        "shown": latest["observed"],
        "outer": 0,
        "quotes": engine["player"]["prices"]["waiting"]["values"][0],
        "reports": engine["transport"]["reports"]["said"]["values"][0],
    }
    copies = {"held": "values", "held_sequence": "sequence", "heard": "messages"}
    copies |= {"heard_bits": "bits", "current_at": "current_at", "missed": "missed", "due": "due"}
    spans = {name: f"spans.{name}" for name in ("began", "low", "high", "updated")}
    descent = {
        "own": {"round": latest["round"]} | _first_trial(tests, change="change", tests_met="met"),
        "drift": {"previous": None},
        "spans": _first_trial(tests, **spans),
        "faults": _first_trial(engine["faults"]["strikes"], ends="ends", retired="resting"),
        "schedule": {},
        "exchange": exchange | _first_trial(latest, ready="ready", seconds="seconds"),
        "link": {
            "coder": _first_trial(link["encoders"], reference="memory", sequence="sequence"),
            "routes": _first_trial(link["copies"], **copies),
            "in_flight": [],
        },
        "auditor": None,
        "batches": [
            batch | {"state": batch["state"] | batch.pop("reading")}
            for batch in engine["users"]["batches"]
        ],
    }
    return {name: saved[name] for name in ("groups", "rows", "history_bytes")} | {
        "own": {"start": 0, "rounds": row["round"], "restarts": 0},
        "row": row,
        "seconds": 0.0,
        "ledger": {
            "total": ledger["closed"].ravel(),
            "sent": np.array([ledger["messages_sent"][0], ledger["bits_sent"][0]]),
            "received": run["starts"]["totals"]["received"][:, 0],
        },
        "tally": {
            "updates": engine["recorder"]["tally"]["updates"][0],
            "by_start": [],
            "deliveries": {},
            "best": {},
        },
        "descent": descent,
    }


def as_format_1(folder, code=None):
    """Take from a new folder what format 1 lacked: a manifest, relative paths, and digests."""
    is_sweep = (folder / "study.toml").exists()
    file = folder / ("study.toml" if is_sweep else "scenario.toml")
    raw = read_raw(file) | {"format": 1}
    file.write_text(tomli_w.dumps(raw))
    (folder / ".cochannel.json").unlink()
    if is_sweep:
        each = [hashlib.sha256(Path(name).read_bytes()).digest() for name in sorted(paths_in(raw))]
        (folder / "inputs.sha256").write_text(hashlib.sha256(b"".join(each)).hexdigest() + "\n")
        return
    data = prepare(load_scenario(file, {"problem.code": code} if code else {})).plan.problem
    bits = hashlib.sha256(np.ascontiguousarray(data.fingerprint()[0])).hexdigest()
    for path in (folder / "checkpoints").glob("*.ckpt"):
        state = msgpack.unpackb(path.read_bytes()[32:], ext_hook=files._unpack)
        state = _as_format_1(state) | {"format": 1, "fingerprint": bits}
        body = msgpack.packb(state, default=files._pack)
        path.write_bytes(hashlib.sha256(body).digest() + body)


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def extend(folder, **changes):
    """Three rounds more, or one trial."""
    result = cochannel.load(folder)
    if isinstance(result, cochannel.Result):
        return cochannel.resume(folder, changes={"stop.max_rounds": result.rounds + 3} | changes)
    return cochannel.resume(folder, changes={"sweep.trials": int(result.summary["trials"][0]) + 1})
