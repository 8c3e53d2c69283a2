"""Writing the results of one run to its folder, and reading them back."""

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
    """The names of the files that a run of this scenario writes, besides checkpoints."""
    names = [*RUN_FILES, *storage.array_files(scenario)]
    if scenario.schedule.kind == "free":
        names.append(EVENTS)
    return names


def write_scenario(folder: Path, scenario: Scenario) -> None:
    """Write scenario.toml, and beside it any arrays that the scenario was given in Python."""
    storage.write_text(folder / SCENARIO, storage.scenario_text(scenario, folder))


def write_results(folder: Path, scenario: Scenario, record: Record) -> None:
    """Write what a run has recorded. The summary comes last, so it shows that the rest is whole."""
    history = record.history
    rows = (row for chunk in history.chunks() for row in chunk["values"].tolist())
    storage.write_csv(folder / "rounds.csv", history.columns, rows)
    storage.write_table(folder / "users.csv", record.users)
    storage.write_arrays(folder / "solution.npz", record.solution)
    storage.write_arrays(folder / "timeline.npz", {"events": history.timeline()})
    if record.events is not None:
        storage.write_arrays(folder / EVENTS, record.events)
        # A free-running schedule can be repeated only by replaying its events.
        replaying = replace(scenario.schedule, replay=EVENTS)
        write_scenario(folder, replace(scenario, schedule=replaying))
    storage.write_text(folder / SUMMARY, json.dumps(record.summary, indent=2) + "\n")


@dataclass(frozen=True)
class StoredRounds:
    """A run's record of rounds, which is read from its folder when it is asked for."""

    folder: Path

    def table(self) -> dict[str, Array]:
        return storage.read_csv(self.folder / "rounds.csv")

    def timeline(self) -> Array:
        return storage.read_arrays(self.folder / "timeline.npz")["events"]


def read_run(folder: Path) -> Result:
    """The result in a run's folder. A run that has written no summary is refused."""
    if not (folder / SUMMARY).is_file():
        unfinished = (folder / SCENARIO).is_file()
        remedy = "Finish it with `cochannel resume`." if unfinished else "Give a run's folder."
        raise InputError(f"{folder}: holds no {SUMMARY}. {remedy}")
    return Result(
        summary=storage.read_json(folder / SUMMARY),
        scenario=to_scenario(locate(folder / SCENARIO).raw),
        solution=storage.read_arrays(folder / "solution.npz"),
        users=storage.read_csv(folder / "users.csv"),
        _rounds=StoredRounds(folder.absolute()),
        folder=folder,
    )
