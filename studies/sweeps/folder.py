"""A sweep's folder, and what a sweep returns."""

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
from .trials import Row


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
        names = ("summary", "trials", "curves", "rates")
        return {name: table for name in names if (table := getattr(self, name))}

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
    older = sum("warnings" not in row for row in rows.values())
    curves = tables.curves_table(study, rows)
    return SweepResult(
        *tables.trial_tables(study, rows),
        curves,
        study,
        folder,
        older,
        tables.rates_table(study, rows),
    )


def write_tables(result: SweepResult) -> None:
    for name, table in zip(
        TABLES, (result.trials, result.summary, result.curves, result.rates), strict=True
    ):
        if table and result.folder is not None:
            storage.write_table(result.folder / name, table)


def read_journal(folder: Path, study: Study, repair: bool = False) -> dict[tuple[int, int], Row]:
    """The finished trials. A line that a kill cut short counts as not run."""
    path, rows = folder / JOURNAL, {}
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
    study = load_study(read_raw(folder / STUDY), {})
    identity.check_unedited(study, folder)
    if not (rows := read_journal(folder, study)):
        raise InputError(f"{folder}: no trial has finished. Go on with `cochannel resume`.")
    return result_of(study, rows, folder)
