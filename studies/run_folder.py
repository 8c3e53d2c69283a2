"""A run's folder."""

import json
import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from ..channels.arrays import Array
from ..channels.errors import InputError
from ..coordinator.loop import Record
from . import storage
from .loading import load_scenario, paths_in, plain
from .result import Result
from .scenario import Scenario

SCENARIO, SUMMARY, CHECKPOINTS, EVENTS = (
    "scenario.toml",
    "summary.json",
    "checkpoints",
    "events.npz",
)
RESULTS = (SUMMARY, "rounds.csv", "users.csv", "solution.npz", "timeline.npz")
CONTENTS = (*RESULTS, SCENARIO, CHECKPOINTS, EVENTS, storage.INPUTS)


def check_free(folder: Path, overwrite: bool) -> None:
    storage.check_writable(folder)
    taken = [name for name in (*CONTENTS, "study.toml") if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder}: already holds {taken[0]}, as from an earlier run. Choose another --out, "
            "go on with `cochannel resume`, or pass --overwrite."
        )


def clear(folder: Path, scenario: Scenario) -> None:
    """Remove an earlier run's files, except those that the new one reads."""
    inputs = paths_in(plain(scenario))
    for path in (folder / name for name in CONTENTS):
        if path.is_dir():
            shutil.rmtree(path)
        elif os.path.abspath(path) not in inputs:
            path.unlink(missing_ok=True)


def write_scenario(folder: Path, scenario: Scenario) -> None:
    storage.write_text(folder / SCENARIO, storage.scenario_text(scenario, folder))


def write_results(folder: Path, scenario: Scenario, record: Record) -> None:
    """The summary comes last: where it stands, the rest is whole."""
    history = record.history
    rows = (row for chunk in history.chunks() for row in chunk["values"].tolist())
    storage.write_csv(folder / "rounds.csv", history.columns, rows)
    storage.write_table(folder / "users.csv", record.users)
    storage.write_arrays(folder / "solution.npz", record.solution)
    storage.write_arrays(folder / "timeline.npz", {"events": history.timeline()})
    if record.events is not None:
        storage.write_arrays(folder / EVENTS, record.events)
        write_scenario(
            folder, replace(scenario, schedule=replace(scenario.schedule, replay=EVENTS))
        )
    storage.write_text(folder / SUMMARY, json.dumps(record.summary, indent=2) + "\n")


@dataclass(frozen=True)
class StoredRounds:
    folder: Path

    def table(self) -> dict[str, Array]:
        return storage.read_csv(self.folder / "rounds.csv")

    def timeline(self) -> Array:
        return storage.read_arrays(self.folder / "timeline.npz")["events"]


def read_run(folder: Path) -> Result:
    if not (folder / SUMMARY).is_file():
        unfinished = (folder / SCENARIO).is_file()
        remedy = "Finish it with `cochannel resume`." if unfinished else "Give a run's folder."
        raise InputError(f"{folder}: holds no {SUMMARY}. {remedy}")
    return Result(
        storage.read_json(folder / SUMMARY),
        load_scenario(folder / SCENARIO),
        storage.read_arrays(folder / "solution.npz"),
        storage.read_csv(folder / "users.csv"),
        StoredRounds(folder.absolute()),
        folder,
    )
