"""A run's folder."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

from ...coordinator.run import Record
from ...core.arrays import Array
from ...core.errors import InputError
from ..scenario.loading import to_scenario
from ..scenario.settings import Scenario
from . import storage
from .output import EVENTS, RUN_FILES, SCENARIO, SUMMARY
from .relocation import locate
from .result import Result


def files_of(scenario: Scenario) -> list[str]:
    """What a run of it writes, besides checkpoints."""
    free = scenario.schedule.kind == "free"
    return [*RUN_FILES, *storage.array_files(scenario), *[EVENTS] * free]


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
        to_scenario(locate(folder / SCENARIO).raw),
        storage.read_arrays(folder / "solution.npz"),
        storage.read_csv(folder / "users.csv"),
        StoredRounds(folder.absolute()),
        folder,
    )
