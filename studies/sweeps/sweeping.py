"""Running a study: `sweep`.

A study is a grid of settings, each of which is repeated in Monte-Carlo trials. A run is one trial
of one setting, and gives one row. Rows go to the folder's journal as soon as they come, so a sweep
that is stopped can be resumed.

Rows are keyed by (setting, trial). A runner plays the trials of one setting, and its `stack` is how
many it can play together. The backlog holds the trials still to run, and the dispatcher hands them
to Ray workers.
"""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ...coordinator.hosts.actor import show
from ...coordinator.hosts.head import ClusterLostError, how_to_resume, resume_command
from ...coordinator.hosts.ray_session import is_embedded, ray_session
from ...coordinator.settings import EngineSettings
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
from .rows import Row
from .trials import TrialRunner
from .unusable_keys import without_unusable_keys

if TYPE_CHECKING:
    from .dispatcher import Dispatcher

MANY_RUNS = 100_000  # From here on, the journal and the tables take long enough to announce.
# The CSV files are rewritten after this long, and after one more second for so many rows in them.
TABLE_SECONDS = 30
ROWS_PER_EXTRA_SECOND = 1000


def _checked_output(
    folder: Path, study: Study, runners: list[TrialRunner], source: Located, overwrite: bool
) -> Output:
    """Check that the sweep may write its folder. One that holds the same study is resumed."""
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
    description = stored if resuming else source.file
    output = Output(folder, names, raws, description, overwrite, resuming)
    output.check()
    return output


def _check_repeatable(
    runners: list[TrialRunner],
    rows: dict[tuple[int, int], Row],
    folder: Path | None,
    display: Display,
) -> None:
    """Refuse to resume unless each setting with a researcher's code still begins as it did.

    The rows of such a setting have an "opening", the utilities of the first rounds. One trial
    of each is begun again, and compared with it.
    """
    trial_to_repeat = {setting: trial for (setting, trial), row in rows.items() if "opening" in row}
    runs = list(trial_to_repeat.items())
    for index in with_progress(display, "Verifying", len(runs)):
        setting, trial = runs[index]
        if not runners[setting].repeats(trial, rows[setting, trial]):
            raise InputError(
                f"{folder}: its trials no longer give the values that were stored, so data that "
                "your code reads have changed. Restore them, choose another --out, or pass "
                "--overwrite."
            )


def _open_folder(stack: ExitStack, output: Output, study: Study, display: Display) -> None:
    """Take the folder until `stack` closes, mend its journal, and write the study into it."""
    folder = output.folder
    fingerprint = identity.fingerprint(study, folder)
    for note in stack.enter_context(output.taken()):
        display.note(note)
    with storage.writing(folder):
        # The rows are not needed. This only cuts off a last line that a kill left unfinished.
        files.read_journal(folder, study, repair=True)
    storage.write_text(folder / FINGERPRINT, fingerprint)
    storage.write_text(folder / STUDY, storage.scenario_text(study.raw, folder))


def _in_process(runners: list[TrialRunner], backlog: Backlog) -> Iterator[Finished]:
    """Run the backlog's tasks in this process, one after another."""
    while task := backlog.take(1):
        yield backlog.finish(task, runners[task.setting](task.trials))


def _with_setting_warnings(
    study: Study, rows: dict[tuple[int, int], Row]
) -> dict[tuple[int, int], Row]:
    """Add each setting's warnings to its rows. A trial does not know which keys were taken out."""
    completed = dict(rows)
    for (setting, trial), row in rows.items():
        of_setting = study.settings[setting].warnings
        if of_setting:
            text = " ".join([*of_setting, row["warnings"]]).rstrip()
            completed[setting, trial] = {**row, "warnings": text}
    return completed


def _outlook(backlog: Backlog, dispatcher: "Dispatcher | None") -> str:
    """The end of the status line: what the sweep waits for, or else how long it may still take."""
    if dispatcher and dispatcher.waiting:
        return f". {dispatcher.waiting}"
    seconds = backlog.seconds_left(dispatcher.workers if dispatcher else 1)
    if not seconds:
        return ""
    duration = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f"; about {duration} left"


def _warn(study: Study, fitted: Study, source: Located, display: Display, progress: bool) -> None:
    """Give the warnings about the study's source, and about the keys that methods do without."""
    skipped = dict.fromkeys(text for setting in fitted.settings for text in setting.warnings)
    for warning in (*source.warnings(study.raw), *skipped):
        display.note(f"Warning: {warning}")
        if not progress:  # A sweep has no summary that would carry it.
            warnings.warn(warning, stacklevel=4)  # It points at the caller of `sweep`.


def _final_rows(output: Output | None, study: Study) -> dict[tuple[int, int], Row]:
    """The rows that a resumed folder has already, without those that a machine spoiled."""
    if output is None or not output.resuming:
        return {}
    stored = files.read_journal(output.folder, study)
    return {run: row for run, row in stored.items() if is_final(row, study.sweep.trial_seconds)}


def _start_on_ray(
    stack: ExitStack, study: Study, backlog: Backlog, engine: EngineSettings
) -> "Dispatcher":
    """Connect to Ray until `stack` closes, and return what will run the backlog there."""
    stack.enter_context(ray_session(engine.address))
    from .dispatcher import Dispatcher  # It imports Ray, which the session has to set up first.

    actors = engine.actors if isinstance(engine.actors, int) else None
    dispatcher = Dispatcher(study, backlog, study.sweep.workers or actors)
    stack.callback(dispatcher.close)
    return dispatcher


class _Recorder:
    """It collects a sweep's rows, and keeps the folder up to date if there is one."""

    def __init__(self, study: Study, rows: dict[tuple[int, int], Row], folder: Path | None) -> None:
        self.study = study
        self.rows = rows
        self.folder = folder
        self.tables_written_at = time.monotonic()

    def add(self, rows: dict[tuple[int, int], Row]) -> None:
        """Keep the rows of finished trials, and append them to the folder's journal."""
        if self.folder is not None:
            files.append_journal(self.folder, rows)
        self.rows |= rows

    def write_tables_if_due(self) -> None:
        """Rewrite the CSV files if they are old enough. Larger tables are rewritten less often."""
        interval = TABLE_SECONDS + len(self.rows) / ROWS_PER_EXTRA_SECOND
        if self.folder is not None and time.monotonic() - self.tables_written_at > interval:
            self.make_tables()

    def make_tables(self) -> SweepResult:
        """The result so far. Its tables are also written to the folder."""
        result = files.result_of(self.study, self.rows, self.folder)
        files.write_tables(result)
        self.tables_written_at = time.monotonic()
        return result


def _run_backlog(
    fitted: Study,
    runners: list[TrialRunner],
    backlog: Backlog,
    dispatcher: "Dispatcher | None",
    recorder: _Recorder,
    display: Display,
) -> None:
    """Run all missing trials, on Ray if there is a dispatcher, and record and show their rows."""
    total = len(runners) * fitted.sweep.trials
    events: Iterator[Event] = dispatcher.events() if dispatcher else _in_process(runners, backlog)
    for event in events:
        if isinstance(event, str):
            display.alert(event)
        elif event is not None:
            show(event.printed)
            recorder.add(_with_setting_warnings(fitted, event.rows))
        if display.due:
            done = len(recorder.rows)
            outlook = _outlook(backlog, dispatcher)
            display.status(f"{done:,} of {total:,} runs{outlook}", done / total)
        recorder.write_tables_if_due()


def run_study(
    study: Study, source: Located, folder: Path | None, overwrite: bool, progress: bool
) -> SweepResult:
    """Check a loaded study, run the trials that its folder lacks, and make the tables.

    `source` says where the study came from. If the sweep is interrupted or loses its cluster, the
    tables are still made, and the error carries them as its `result`.
    """
    engine = to_scenario(study.settings[0].raw).engine
    with ExitStack() as stack:
        display = stack.enter_context(Display(progress))
        # The trials run as `fitted` says, while the folder describes the study as it was given.
        fitted = without_unusable_keys(study, display)
        runners = checked_runners(fitted, display)
        total = len(runners) * study.sweep.trials
        is_large = len(runners) >= MANY_SETTINGS or total >= MANY_RUNS

        output = None
        if folder is not None:
            if is_large:
                display.status("Checking the folder")
            output = _checked_output(folder, study, runners, source, overwrite)
        _warn(study, fitted, source, display, progress)
        rows = _final_rows(output, study)
        _check_repeatable(runners, rows, folder, display)

        backlog = Backlog([runner.stack or 1 for runner in runners], study.sweep.trials, rows)
        dispatcher = None
        if engine.kind == "ray" and len(rows) < total:
            display.status("Starting Ray workers")
            dispatcher = _start_on_ray(stack, fitted, backlog, engine)
        if output is not None:
            _open_folder(stack, output, study, display)
            if dispatcher is not None and not is_embedded():  # This process may die with its node.
                display.note(f"If the cluster fails, `{resume_command(output.folder)}` goes on.")

        recorder = _Recorder(study, rows, folder)
        stopped: Interrupted | ClusterLostError | None = None
        try:
            _run_backlog(fitted, runners, backlog, dispatcher, recorder, display)
        except KeyboardInterrupt:
            stopped = Interrupted("Stopped on request. `cochannel resume` goes on from here.")
        except ClusterLostError as error:
            stopped = ClusterLostError(f"{error} {how_to_resume(folder, engine.address)}")
        if is_large:
            display.status("Making the tables")
        result = recorder.make_tables()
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
    is_folders_own_study = (
        folder is not None
        and isinstance(study, str | os.PathLike)
        and Path(study) == folder / STUDY
    )
    resumes_folder = is_folders_own_study and not overwrite
    source = locate(study, checked=resumes_folder)
    with Display(progress) as display:
        count = partial(with_progress, display, "Reading")
        loaded = load_study(source.raw, anchored_changes(changes), quick, count)
    source.refuse_edited(loaded.raw)
    require_objects(loaded.raw)
    if resumes_folder:
        disclose([setting.raw for setting in loaded.settings], progress)
    # Code files are loaded afresh, since they may have been edited.
    forget_code()
    return run_study(loaded, source, folder, overwrite, progress)
