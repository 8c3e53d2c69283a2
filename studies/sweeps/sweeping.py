"""Running a study: `sweep`."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from ...coordinator.hosts.actor import show
from ...coordinator.hosts.head import ClusterLostError, how_to_resume, resume_command
from ...coordinator.hosts.ray_session import is_embedded, ray_session
from ...core.code_files import forget_code
from ...core.errors import InputError
from ..runs import storage
from ..runs.disclosure import disclose
from ..runs.output import FINGERPRINT, STUDY, SWEEP_FILES, Output, description_in
from ..runs.progress import Display
from ..runs.relocation import Located, locate
from ..runs.running import Interrupted
from ..scenario.loading import Changes, Source, anchored_changes, require_objects, to_scenario
from ..scenario.study import Study, load_study
from . import folder as files
from . import identity
from .backlog import Backlog, Event, Finished
from .checking import MANY_SETTINGS, checked_runners, with_progress
from .failures import is_final
from .folder import SweepResult
from .trials import Row, TrialRunner
from .unusable_keys import without_unusable_keys

MANY_RUNS = 100_000  # from here on, the journal and the tables take long enough to announce
TABLE_SECONDS = 30  # between rewrites of the CSV files; the journal is written at once


def _output(
    folder: Path, study: Study, runners: list[TrialRunner], source: Located, overwrite: bool
) -> Output:
    """A folder that holds the same study is resumed."""
    with storage.writing(folder):
        stored = None if overwrite else description_in(folder)
    resuming = stored is not None and stored.name == STUDY
    if resuming and not (
        identity.is_same_study(study, folder)
        and identity.objects_agree(study, runners, files.read_journal(folder, study))
    ):
        refusal = (
            f"{folder}: holds other results, or its inputs have changed, or its {STUDY} was "
            "edited. Restore them, choose another --out, or pass --overwrite."
        )
        raise InputError(" ".join([refusal, *source.warnings(study.raw)]))
    rates = any(runner.scenario.record.rates for runner in runners)
    wanted = {"curves.csv": bool(study.sweep.curves), "rates.csv": rates}
    names = [name for name in SWEEP_FILES if wanted.get(name, True)]
    names += storage.array_files(study.raw)
    raws = [setting.raw for setting in study.settings]
    output = Output(folder, names, raws, stored if resuming else source.file, overwrite, resuming)
    output.check()
    return output


def _check_repeatable(
    runners: list[TrialRunner],
    rows: dict[tuple[int, int], Row],
    folder: Path | None,
    display: Display,
) -> None:
    probed = {run[0]: (run[1], row) for run, row in rows.items() if "opening" in row}
    probes = list(probed.items())
    in_turn = (probes[index] for index in with_progress(display, "Verifying", len(probes)))
    if not all(runners[setting].repeats(*stored) for setting, stored in in_turn):
        raise InputError(
            f"{folder}: its trials no longer give the values that were stored, so data that your "
            "code reads have changed. Restore them, choose another --out, or pass --overwrite."
        )


def _open_folder(stack: ExitStack, output: Output, study: Study, display: Display) -> None:
    folder = output.folder
    fingerprint = identity.fingerprint(study, folder)
    for note in stack.enter_context(output.taken()):
        display.note(note)
    with storage.writing(folder):
        files.read_journal(folder, study, repair=True)
    storage.write_text(folder / FINGERPRINT, fingerprint)
    storage.write_text(folder / STUDY, storage.scenario_text(study.raw, folder))


def _in_process(runners: list[TrialRunner], backlog: Backlog) -> Iterator[Finished]:
    while task := backlog.take(1):
        yield backlog.finish(task, runners[task.setting](task.trials))


def _with_setting_warnings(
    study: Study, rows: dict[tuple[int, int], Row]
) -> dict[tuple[int, int], Row]:
    """A trial does not know which keys its setting has lost, so its row is told here."""
    told = dict(rows)
    for (setting, trial), row in rows.items():
        if of_setting := study.settings[setting].warnings:
            text = " ".join([*of_setting, row["warnings"]]).rstrip()
            told[setting, trial] = {**row, "warnings": text}
    return told


def _time_left(seconds: float) -> str:
    duration = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f"; about {duration} left" if seconds else ""


def run_study(
    study: Study, source: Located, folder: Path | None, overwrite: bool, progress: bool
) -> SweepResult:
    sweep, engine = study.sweep, to_scenario(study.settings[0].raw).engine
    with ExitStack() as stack:
        display = stack.enter_context(Display(progress))
        fitted = without_unusable_keys(study, display)
        runners = checked_runners(fitted, display)
        total = len(runners) * sweep.trials
        is_large = len(runners) >= MANY_SETTINGS or total >= MANY_RUNS
        if is_large and folder is not None:
            display.status("Checking the folder")
        output = None if folder is None else _output(folder, study, runners, source, overwrite)
        skipped = dict.fromkeys(text for setting in fitted.settings for text in setting.warnings)
        for warning in (*source.warnings(study.raw), *skipped):
            display.note(f"Warning: {warning}")
            if not progress:  # a sweep has no summary that would carry it
                warnings.warn(warning, stacklevel=3)
        rows = files.read_journal(output.folder, study) if output and output.resuming else {}
        rows = {run: row for run, row in rows.items() if is_final(row, sweep.trial_seconds)}
        _check_repeatable(runners, rows, folder, display)
        backlog = Backlog([one.stack or 1 for one in runners], sweep.trials, rows)
        pool = None
        events: Iterator[Event] = _in_process(runners, backlog)
        if engine.kind == "ray" and len(rows) < total:
            display.status("Starting Ray workers")
            stack.enter_context(ray_session(engine.address))
            from .pool import Pool

            wanted = sweep.workers or (engine.actors if isinstance(engine.actors, int) else None)
            pool = Pool(fitted, backlog, wanted)
            stack.callback(pool.close)
            events = pool.events()
        if output is not None:
            _open_folder(stack, output, study, display)
            if pool is not None and not is_embedded():  # this process may die with its node
                display.note(f"If the cluster fails, `{resume_command(output.folder)}` goes on.")
        written = time.monotonic()
        stopped: Interrupted | ClusterLostError | None = None
        try:
            for event in events:
                if isinstance(event, str):
                    display.alert(event)
                elif event is not None:
                    show(event.printed)
                    finished = _with_setting_warnings(fitted, event.rows)
                    if folder is not None:
                        files.append_journal(folder, finished)
                    rows |= finished
                if display.due:
                    left = _time_left(backlog.seconds_left(pool.workers if pool else 1))
                    left = f". {pool.waiting}" if pool and pool.waiting else left
                    display.status(f"{len(rows):,} of {total:,} runs{left}", len(rows) / total)
                if (
                    folder is not None
                    and time.monotonic() - written > TABLE_SECONDS + len(rows) / 1000
                ):
                    files.write_tables(files.result_of(study, rows, folder))
                    written = time.monotonic()
        except KeyboardInterrupt:
            stopped = Interrupted("Stopped on request. `cochannel resume` goes on from here.")
        except ClusterLostError as error:
            stopped = ClusterLostError(f"{error} {how_to_resume(folder, engine.address)}")
        if is_large:
            display.status("Making the tables")
        result = files.result_of(study, rows, folder)
        files.write_tables(result)
    if stopped is not None:
        stopped.result = result
        raise stopped
    return result


def sweep(
    study: Source,
    *,
    changes: Changes = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    quick: bool = False,
    progress: bool = False,
) -> SweepResult:
    """Run a study: a scenario with a `[sweep]` section, as a file, a built-in name or a dict.

    If `out` holds the same study, only its missing trials are run. A failed trial is a row with its
    `error`, and counts in `failed`; if a machine was at fault, a resume runs it again. A cluster
    that cannot go on raises `RunError`, with the trials so far in `result`.
    """
    folder = None if out is None else Path(out)
    own = (
        folder is not None
        and isinstance(study, str | os.PathLike)
        and Path(study) == folder / STUDY
    )
    source = locate(study, checked=own and not overwrite)
    with Display(progress) as display:
        count = partial(with_progress, display, "Reading")
        loaded = load_study(source.raw, anchored_changes(changes), quick, count)
    source.refuse_edited(loaded.raw)
    require_objects(loaded.raw)
    if own and not overwrite:
        disclose([setting.raw for setting in loaded.settings], progress)
    forget_code()
    return run_study(loaded, source, folder, overwrite, progress)
