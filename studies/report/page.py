"""The report: one self-contained page, with its figures and tables as files beside it."""

import base64
import io
import os
from pathlib import Path
from typing import Any

from jinja2 import Environment

from ...channels.errors import InputError
from ...coordinator.checkpoints import atomic_write
from .. import storage
from ..folders import load
from ..result import Result
from ..screen import facts
from ..sweeps.folder import SweepResult
from .run_figures import run_drawings, run_names
from .style import Drawings, styled
from .sweep_figures import sweep_drawings
from .table import caveats, latex_table, rows_of


def _save_figures(drawings: Drawings, folder: Path) -> list[dict[str, Any]]:
    figures = []
    for name, drawing in drawings.items():
        with styled():
            figure = drawing()
            for kind in ("pdf", "png"):
                image = io.BytesIO()
                figure.savefig(image, format=kind, dpi=200)
                with atomic_write(folder / f"{name}.{kind}") as file:
                    file.write(image.getvalue())
        png = base64.b64encode(image.getvalue()).decode()
        figures.append({"name": name, "png": png, "width": round(100 * figure.get_figwidth())})
    return figures


def _of_sweep(result: SweepResult, folder: Path) -> dict[str, Any]:
    rows, notes, study = rows_of(result), caveats(result), result._study
    storage.write_csv(folder / "table.csv", rows[0], rows[1:])
    storage.write_text(folder / "table.tex", latex_table(rows, notes))
    return {
        "title": study.sweep.title or (result.folder or Path("Sweep")).resolve().name,
        "sweep": True,
        "has_heading": True,
        "rows": rows,
        "notes": notes,
        "figures": _save_figures(sweep_drawings(result), folder),
        "sources": [("Study", storage.scenario_text(study.raw, folder, save=False))],
    }


def _of_runs(results: list[Result], folder: Path) -> dict[str, Any]:
    names = run_names(results)
    described = [
        {"Channel": r.summary["channel"], "Method": r.summary["method"]} | facts(r) for r in results
    ]
    keys = dict.fromkeys(key for one in described for key in one)
    rows = [[key, *(one.get(key, "") for one in described)] for key in keys]
    texts = [storage.scenario_text(result.scenario, folder, save=False) for result in results]
    return {
        "title": ", ".join(names),
        "has_heading": len(names) > 1,
        "rows": [["", *names], *rows] if len(names) > 1 else rows,
        "figures": _save_figures(run_drawings(results), folder),
        "sources": [(f"Scenario of {name}", text) for name, text in zip(names, texts, strict=True)],
    }


def report(
    *sources: Result | SweepResult | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
) -> Path:
    """Report on runs or on one sweep, given as results or folders. Returns the page's path.

    Unless `out` is given, it goes into the first folder as `report`, or `comparison` if several.
    """
    results = [s if isinstance(s, Result | SweepResult) else load(s) for s in sources]
    runs = [result for result in results if isinstance(result, Result)]
    if not results or (len(runs) < len(results) and len(results) > 1):
        raise InputError(
            "report: takes one or more runs, or one sweep. Report on each sweep alone."
        )
    if any(not len(run.history["round"]) for run in runs):
        raise InputError("report: a run broke off before round 0, so there is nothing to draw.")
    first = results[0]
    if out is None and first.folder is None:
        raise InputError("report: this result has no folder. Say where the report goes, with out=.")
    folder = Path(out or Path(first.folder or "", "report" if len(results) == 1 else "comparison"))
    storage.make_folder(folder)
    content = _of_sweep(first, folder) if isinstance(first, SweepResult) else _of_runs(runs, folder)
    template = Environment(autoescape=True).from_string(
        Path(__file__).with_suffix(".html").read_text("utf-8")
    )
    storage.write_text(folder / "report.html", template.render(content))
    return folder / "report.html"
