"""`load` and `resume`, which take the folder of either a run or a sweep."""

import os
from pathlib import Path

from ..core.errors import InputError
from .runs import folder as run_folder
from .runs.output import JOURNAL, STUDY, description_in
from .runs.result import Result
from .runs.running import resume_run
from .scenario.loading import Changes
from .sweeps.folder import SweepResult, read_sweep
from .sweeps.sweeping import sweep


def _holds_sweep(folder: Path) -> bool:
    """Whether the results in the folder are a sweep's.

    A study.toml alone does not tell, since a researcher's own study may lie beside a run.
    """
    description = description_in(folder)
    if description is not None:
        return description.name == STUDY
    return (folder / STUDY).is_file() and (folder / JOURNAL).is_file()


def _existing_folder(folder: str | os.PathLike[str]) -> Path:
    if not os.path.exists(folder):
        raise InputError(f"{folder}: does not exist. Give a run's folder, or a sweep's.")
    return Path(folder)


def load(folder: str | os.PathLike[str]) -> Result | SweepResult:
    """The result that a run or a sweep stored."""
    folder = _existing_folder(folder)
    return read_sweep(folder) if _holds_sweep(folder) else run_folder.read_run(folder)


def resume(
    folder: str | os.PathLike[str],
    *,
    changes: Changes = None,
    progress: bool = False,
) -> Result | SweepResult:
    """Go on with a run from its newest whole checkpoint, or with a sweep's missing trials.

    `changes` may set a run's `stop` and `engine` keys, or a sweep's `trials` and `workers`.

    It runs the code files that the folder names, and joins its `engine.address`. It names them
    first, on standard error or in the log `cochannel`. Resume only a folder that you trust.
    """
    if _holds_sweep(_existing_folder(folder)):
        return sweep(Path(folder, STUDY), changes=changes, out=folder, progress=progress)
    return resume_run(folder, changes=changes, progress=progress)
