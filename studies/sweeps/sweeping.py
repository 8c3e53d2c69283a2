"""Running a study: `sweep`."""

import hashlib
import os
import time
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...channels.errors import InputError
from ...coordinator.hosts.ray_session import ray_session
from .. import run_folder, storage
from ..code_files import IN_MEMORY
from ..loading import Source, anchored_changes, paths_in, read_raw, to_scenario
from ..planning import prepare
from ..progress import Display
from ..running import Interrupted
from ..scenario import FORMAT
from . import folder as files
from .backlog import Backlog, Task
from .folder import SweepResult
from .study import Study, load_study
from .trials import Row, TrialRunner, trial_scenario

FINGERPRINT = "inputs.sha256"
TABLE_SECONDS = 30  # between rewrites of the CSV files; the journal is written at once
# These change how a sweep is run or shown, and not what any trial gives.
PRESENTATION = (
    "trials",
    "workers",
    "title",
    "measures",
    "together",
    "x",
    "x_label",
    "confidence",
    "trial_seconds",
    "quick",
)


def _checked(study: Study, display: Display) -> list[TrialRunner]:
    """Each setting's runner, tried on its first and last trial."""
    runners = []
    notes: dict[str, None] = {}
    for setting in study.settings:
        scenario = trial_scenario(setting.raw, study.sweep.curves)
        try:
            prepared = prepare(replace(scenario, trial=0))
            if scenario.channel.model is None:
                prepare(replace(scenario, trial=study.sweep.trials - 1))
        except InputError as error:
            where = ", ".join(f"{key} = {value}" for key, value in setting.labels.items())
            raise InputError(f"{error} (With {where}.)" if where else str(error)) from None
        if scenario.channel.model is None:
            notes[prepared.description] = None
        notes |= {f"Warning: {warning}": None for warning in prepared.warnings}
        runners.append(TrialRunner(scenario, study.sweep.curves, prepared))
    for note in list(notes)[:5]:
        display.note(note)
    return runners


def _digest(study: Study) -> str:
    """Of the data and the code that the trials read, since a resumed sweep must not mix
    versions.
    """
    digest, channel = hashlib.sha256(), study.raw.get("channel", {})
    arrays = [
        value for key in ("file", "gains", "H") if isinstance(value := channel.get(key), np.ndarray)
    ]
    for name in sorted(paths_in([setting.raw for setting in study.settings])):
        path = Path(name if os.path.exists(name) else name.rpartition(":")[0])
        if path.name == storage.INPUTS:  # where an array from Python was stored
            arrays.append(storage.read_arrays(path)["channel"])
        else:
            with open(path, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _essence(text: str) -> Any:
    raw = tomllib.loads(text)
    sweep = {key: value for key, value in raw["sweep"].items() if key not in PRESENTATION}
    return {key: value for key, value in raw.items() if key != "engine"} | {
        "sweep": list(sweep.items())
    }


def _check_folder(folder: Path, study: Study, digest: str, overwrite: bool) -> None:
    """A folder that holds the same study is resumed."""
    storage.check_writable(folder)
    if overwrite or not (folder / FINGERPRINT).exists():
        taken = [
            name
            for name in (*files.TABLES, files.STUDY, run_folder.SUMMARY)
            if (folder / name).exists()
        ]
        same = overwrite or not taken
    else:
        text = storage.scenario_text({"format": FORMAT} | study.raw, folder, save=False)
        same = (folder / FINGERPRINT).read_text().strip() == digest and IN_MEMORY not in text
        same = same and _essence(text) == _essence((folder / files.STUDY).read_text("utf-8"))
    if not same:
        raise InputError(
            f"{folder}: holds other results, or its inputs have changed. Choose another "
            "--out, or pass --overwrite."
        )


def _in_process(runners: list[TrialRunner], backlog: Backlog) -> Iterator[tuple[Task, list[Row]]]:
    while task := backlog.take(1):
        yield task, runners[task.setting](task.trials)


def _time_left(seconds: float) -> str:
    duration = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f"; about {duration} left" if seconds else ""


def run_study(study: Study, folder: Path | None, overwrite: bool, progress: bool) -> SweepResult:
    sweep, engine = study.sweep, to_scenario(study.settings[0].raw).engine
    with ExitStack() as stack:
        display = stack.enter_context(Display(progress))
        runners = _checked(study, display)
        digest = "" if folder is None else _digest(study)
        if folder is not None:
            _check_folder(folder, study, digest, overwrite)
        rows = {} if folder is None or overwrite else files.read_journal(folder, study)
        backlog, total = (
            Backlog([one.stack or 1 for one in runners], sweep.trials, rows),
            len(runners) * sweep.trials,
        )
        workers = 1
        finished: Iterator[tuple[Task, list[Row]] | None] = _in_process(runners, backlog)
        if engine.kind == "ray" and len(rows) < total:
            display.status("Starting Ray workers")
            stack.enter_context(ray_session(engine.address))
            from .pool import Pool

            wanted = sweep.workers or (engine.actors if isinstance(engine.actors, int) else None)
            pool = Pool([s.raw for s in study.settings], sweep.curves, wanted, sweep.trial_seconds)
            stack.callback(pool.close)
            workers, finished = pool.workers, pool.results(backlog)
        if folder is not None:
            stack.enter_context(storage.occupied(folder))
            for name in (files.JOURNAL, *files.TABLES) if overwrite else ():
                (folder / name).unlink(missing_ok=True)
            files.read_journal(folder, study, repair=True)
            storage.write_text(folder / FINGERPRINT, digest + "\n")
            text = storage.scenario_text({"format": FORMAT} | study.raw, folder)
            storage.write_text(folder / files.STUDY, text)
        written, interrupted = time.monotonic(), False
        try:
            for done in finished:
                if done is not None:
                    task, new = done
                    keyed = {
                        (task.setting, t): row for t, row in zip(task.trials, new, strict=True)
                    }
                    if folder is not None:
                        files.append_journal(folder, keyed)
                    rows |= keyed
                    backlog.finish(task, sum(row.get("seconds", 0) for row in new))
                if display.due:
                    left = _time_left(backlog.seconds_left(workers))
                    display.status(f"{len(rows):,} of {total:,} runs{left}")
                if (
                    folder is not None
                    and time.monotonic() - written > TABLE_SECONDS + len(rows) / 1000
                ):
                    files.write_tables(files.result_of(study, rows, folder))
                    written = time.monotonic()
        except KeyboardInterrupt:
            interrupted = True
        result = files.result_of(study, rows, folder)
        files.write_tables(result)
    if interrupted:
        interruption = Interrupted("Stopped on request. `cochannel resume` goes on from here.")
        interruption.result = result
        raise interruption
    return result


def sweep(
    study: Source,
    *,
    changes: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    quick: bool = False,
    progress: bool = False,
) -> SweepResult:
    """Run a study: a scenario with a `[sweep]` section, as a file, a built-in name or a dict.

    If `out` holds the same study, only its missing trials are run. A failed trial is a row with its
    `error`, and counts in `failed`.
    """
    loaded = load_study(read_raw(study), anchored_changes(changes), quick)
    return run_study(loaded, None if out is None else Path(out), overwrite, progress)
