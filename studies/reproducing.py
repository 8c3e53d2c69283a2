"""Finding and running the built-in studies, which repeat the experiments of papers."""

import os

from ..core.errors import InputError, suggestion
from .scenario.loading import Changes, studies
from .sweeps.folder import SweepResult
from .sweeps.sweeping import sweep


def _unknown_study(name: str) -> InputError:
    return InputError(f"There is no built-in study '{name}'. {suggestion(name, studies())}")


def matching_studies(name: str) -> list[str]:
    """The built-in studies that are called `name` or `name-...`, or all of them for "all"."""
    names = [study for study in studies() if name in (study, "all") or study.startswith(f"{name}-")]
    if not names:
        raise _unknown_study(name)
    return names


def reproduce(
    name: str,
    *,
    full: bool = False,
    changes: Changes = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> SweepResult:
    """Run a built-in study at its quick size or in full. With `out`, make its report too."""
    if name not in studies():
        raise _unknown_study(name)
    result = sweep(
        studies()[name],
        changes=changes,
        out=out,
        overwrite=overwrite,
        quick=not full,
        progress=progress,
    )
    if out is not None:
        from .report.page import report  # Matplotlib is slow to import.

        report(result)
    return result
