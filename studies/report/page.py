"""The report: one self-contained page, with its figures and tables as files beside it."""

import base64
import io
import os
from collections.abc import Iterable
from pathlib import Path

from jinja2 import Environment

from ...core.errors import InputError
from ...core.files import printable
from ...core.writing import refuse_link
from ..figures.canvas import Canvas, Drawings
from ..figures.facts import facts
from ..figures.latex import latex_table
from ..figures.run_figures import run_drawings, run_names
from ..figures.sweep_figures import sweep_drawings
from ..figures.table import caveats, csv_rows, rows_of
from ..folders import load
from ..runs import report_folder, storage
from ..runs.result import Result
from ..sweeps.folder import SweepResult


def _csv(rows: Iterable[Iterable[object]]) -> bytes:
    """The content of a CSV file with these rows, in UTF-8."""
    file = io.BytesIO()
    storage.put_csv(file, rows)
    return file.getvalue()


def _figures(drawings: Drawings, files: dict[str, bytes]) -> list[dict[str, object]]:
    """Draw each figure for the page, and add its PDF, PNG and CSV to `files`."""
    figures: list[dict[str, object]] = []
    for name, drawing in drawings.items():
        canvas = Canvas()
        canvas.draw(drawing)
        for kind in ("pdf", "png"):
            files[f"{name}.{kind}"] = canvas.figure.image(kind)
        files[f"{name}.csv"] = _csv(canvas.csv_rows())
        figures.append({"name": name, "png": base64.b64encode(files[f"{name}.png"]).decode()})
    return figures


def _sweep_content(result: SweepResult, folder: Path, files: dict[str, bytes]) -> dict[str, object]:
    """The variables of page.html for a sweep. Its tables and figures are added to `files`."""
    study = result._study
    rows = rows_of(result)
    notes = caveats(result)
    files["table.csv"] = _csv(csv_rows(result))
    files["table.tex"] = printable(latex_table(rows, notes, len(study.keys))).encode()
    figures = _figures(sweep_drawings(result), files)
    study_text = storage.scenario_text(study.raw, result.folder or folder, save=False)
    return {
        "title": study.sweep.title or (result.folder or Path("Sweep")).resolve().name,
        "sweep": True,
        "has_heading": True,
        "rows": rows,
        "notes": notes,
        "figures": figures,
        "sources": [("Study", study_text)],
    }


def _fact_rows(results: list[Result]) -> list[list[str]]:
    """A row for each fact that any run has: its heading, and then a cell for each run."""
    columns = [
        {"Channel": result.summary["channel"], "Method": result.summary["method"]} | facts(result)
        for result in results
    ]
    headings = dict.fromkeys(heading for column in columns for heading in column)
    return [[heading, *(column.get(heading, "") for column in columns)] for heading in headings]


def _runs_content(
    results: list[Result], folder: Path, files: dict[str, bytes]
) -> dict[str, object]:
    """The variables of page.html for one or more runs. Their figures are added to `files`."""
    names = run_names(results)
    are_several = len(results) > 1
    rows = _fact_rows(results)
    if are_several:
        rows.insert(0, ["", *names])
    warnings = []
    sources = []
    for name, result in zip(names, results, strict=True):
        opening = f"Warning in {name}" if are_several else "Warning"
        warnings += [f"{opening}: {warning}" for warning in result.summary["warnings"]]
        text = storage.scenario_text(result.scenario, result.folder or folder, save=False)
        sources.append((f"Scenario of {name}", text))
    return {
        "title": ", ".join(names),
        "warnings": warnings,
        "has_heading": are_several,
        "rows": rows,
        "figures": _figures(run_drawings(results), files),
        "sources": sources,
    }


def _checked_folder(
    results: list[Result | SweepResult], out: str | os.PathLike[str] | None
) -> Path:
    """The folder that the report goes into, once it is known to be writable."""
    first = results[0]
    if out is None and first.folder is None:
        raise InputError("report: this result has no folder. Say where the report goes, with out=.")
    usual_name = report_folder.OF_ONE if len(results) == 1 else report_folder.OF_SEVERAL
    folder = Path(out or Path(first.folder or "", usual_name))
    with storage.writing(folder):
        if not out:  # A folder that the researcher names may be a link.
            refuse_link(folder)
        storage.check_writable(folder)
    return folder


def _page(content: dict[str, object]) -> bytes:
    """The template page.html, filled with these variables."""
    template_text = Path(__file__).with_suffix(".html").read_text("utf-8")
    template = Environment(autoescape=True).from_string(template_text)
    return printable(template.render(content)).encode()


def report(
    *sources: Result | SweepResult | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
) -> Path:
    """Report on runs or on one sweep, given as results or folders. Returns the page's path.

    Unless `out` is given, it goes into the first folder as `report`, or `comparison` if several.
    """
    results = [one if isinstance(one, Result | SweepResult) else load(one) for one in sources]
    runs = [result for result in results if isinstance(result, Result)]
    has_sweep = len(runs) < len(results)
    if not results or (has_sweep and len(results) > 1):
        raise InputError(
            "report: takes one or more runs, or one sweep. Report on each sweep alone."
        )
    if any(len(run.history["round"]) == 0 for run in runs):
        raise InputError("report: a run broke off before round 0, so there is nothing to draw.")
    folder = _checked_folder(results, out)

    files: dict[str, bytes] = {}
    if isinstance(results[0], SweepResult):
        content = _sweep_content(results[0], folder, files)
    else:
        content = _runs_content(runs, folder, files)
    files["report.html"] = _page(content)
    report_folder.write(folder, files)
    return folder / "report.html"
