"""A sweep's folder, and what a sweep returns.

The folder's journal has one JSON line [setting, trial, row] for each finished trial. The tables are
always made from those rows.
"""

import json
import os
from pathlib import Path
from typing import Any

from ...core.arrays import Array
from ...core.errors import InputError, RunError
from ...core.writing import open_to_append
from .. import exports
from ..results import SweepData
from ..runs import storage
from ..runs.output import JOURNAL, STUDY, TABLES
from ..scenario.loading import read_raw
from ..scenario.study import Study, load_study
from . import identity, tables
from .rows import Row


class SweepResult(SweepData):
    """A sweep: its tables, which are dicts of columns."""

    @property
    def figures(self) -> list[str]:
        """The names that `plot` takes."""
        from ..figures.sweep_figures import sweep_drawings

        return list(sweep_drawings(self))

    def plot(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw one of the report's figures, or else the first, and return it as a `Figure`.

        With `ax`, it draws on those axes and returns them. Give as many as the figure has panels.
        """
        from ..figures.canvas import plot
        from ..figures.sweep_figures import sweep_drawings

        drawings = sweep_drawings(self)
        return plot(drawings, name or next(iter(drawings), "utility"), ax)

    def _tables(self) -> dict[str, dict[str, Array]]:
        """The tables that are not empty, by name."""
        names = ("summary", "trials", "curves", "rates")
        return {name: getattr(self, name) for name in names if getattr(self, name)}

    def to_pandas(self, table: str = "summary") -> Any:
        """The table `summary`, `trials`, `curves` or `rates`, as a `DataFrame`."""
        return exports.data_frame(self._tables(), table)

    def to_mat(self, file: str | os.PathLike[str]) -> Path:
        """Save each table as a struct of columns in a MATLAB file."""
        return exports.write_mat(file, self._tables())

    def _repr_html_(self) -> str:
        from ..figures.views import sweep_html

        return sweep_html(self)

    def __repr__(self) -> str:
        return f"<SweepResult: {int(self.summary['trials'].sum())} runs, {self.failed} failed>"


def result_of(study: Study, rows: tables.Rows, folder: Path | None) -> SweepResult:
    """Make all tables from the rows of the trials that have finished so far."""
    curves = tables.curves_table(study, rows)
    trials, summary = tables.trial_tables(study, rows)
    return SweepResult(
        trials=trials,
        summary=summary,
        curves=curves,
        rates=tables.rates_table(study, rows),
        folder=folder,
        _study=study,
        _format_1_runs=sum("warnings" not in row for row in rows.values()),
    )


def write_tables(result: SweepResult) -> None:
    """Write each table that is not empty as a CSV file, if the sweep has a folder."""
    if result.folder is None:
        return
    contents = (result.trials, result.summary, result.curves, result.rates)
    for name, table in zip(TABLES, contents, strict=True):
        if table:
            storage.write_table(result.folder / name, table)


def read_journal(folder: Path, study: Study, repair: bool = False) -> dict[tuple[int, int], Row]:
    """The rows of the finished trials, by setting and trial.

    A line that a kill cut short counts as not run. `repair` removes it from the end of the file,
    so that further lines can be appended.
    """
    path = folder / JOURNAL
    rows = {}
    data = path.read_bytes() if path.exists() else b""
    for line in data.splitlines():
        try:
            setting, trial, row = json.loads(line)
        except (ValueError, TypeError, RecursionError):
            continue
        if trial < study.sweep.trials:
            rows[setting, trial] = row
    if repair and data and not data.endswith(b"\n"):
        with open_to_append(path) as file:
            file.truncate(data.rfind(b"\n") + 1)
    return rows


def append_journal(folder: Path, rows: tables.Rows) -> None:
    """Add a line to the journal for each of the rows, which are keyed by (setting, trial)."""
    try:
        with open_to_append(folder / JOURNAL) as file:
            for run, row in rows.items():
                line = json.dumps([*run, storage.finite(dict(row))])
                file.write(f"{line}\n".encode())
    except OSError as error:
        raise RunError(
            f"{folder}: cannot be written ({error.strerror}). Make room, then resume."
        ) from None


def read_sweep(folder: Path) -> SweepResult:
    """The result of the sweep in a folder, from its journal. Nothing is run."""
    study = load_study(read_raw(folder / STUDY), {})
    identity.check_unedited(study, folder)
    rows = read_journal(folder, study)
    if not rows:
        raise InputError(f"{folder}: no trial has finished. Go on with `cochannel resume`.")
    return result_of(study, rows, folder)
