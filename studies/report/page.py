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
from ..figures.canvas import Canvas, Drawings, drawn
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
    storage.put_csv(table := io.BytesIO(), rows)
    return table.getvalue()


def _figures(drawings: Drawings, files: dict[str, bytes]) -> list[dict[str, object]]:
    """What the page shows of each. Its PDF, PNG and CSV are added to `files`."""
    figures: list[dict[str, object]] = []
    for name, drawing in drawings.items():
        canvas = drawn(drawing, Canvas())
        files |= {f"{name}.{kind}": canvas.figure.image(kind) for kind in ("pdf", "png")}
        files[f"{name}.csv"] = _csv(canvas.rows())
        figures.append({"name": name, "png": base64.b64encode(files[f"{name}.png"]).decode()})
    return figures


def _of_sweep(result: SweepResult, folder: Path, files: dict[str, bytes]) -> dict[str, object]:
    rows, notes, study = rows_of(result), caveats(result), result._study
    files["table.csv"] = _csv(csv_rows(result))
    files["table.tex"] = printable(latex_table(rows, notes, len(study.keys))).encode()
    return {
        "title": study.sweep.title or (result.folder or Path("Sweep")).resolve().name,
        "sweep": True,
        "has_heading": True,
        "rows": rows,
        "notes": notes,
        "figures": _figures(sweep_drawings(result), files),
        "sources": [("Study", storage.scenario_text(study.raw, result.folder or folder, False))],
    }


def _of_runs(results: list[Result], folder: Path, files: dict[str, bytes]) -> dict[str, object]:
    names = run_names(results)
    described = [
        {"Channel": r.summary["channel"], "Method": r.summary["method"]} | facts(r) for r in results
    ]
    keys = dict.fromkeys(key for one in described for key in one)
    rows = [[key, *(one.get(key, "") for one in described)] for key in keys]
    texts = [storage.scenario_text(r.scenario, r.folder or folder, False) for r in results]
    return {
        "title": ", ".join(names),
        "warnings": [
            f"Warning{f' in {name}' * (len(names) > 1)}: {warning}"
            for name, result in zip(names, results, strict=True)
            for warning in result.summary["warnings"]
        ],
        "has_heading": len(names) > 1,
        "rows": [["", *names], *rows] if len(names) > 1 else rows,
        "figures": _figures(run_drawings(results), files),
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
    usual = report_folder.OF_ONE if len(results) == 1 else report_folder.OF_SEVERAL
    folder = Path(out or Path(first.folder or "", usual))
    with storage.writing(folder):
        if not out:  # a folder that the researcher names may be a link
            refuse_link(folder)
        storage.check_writable(folder)
    files: dict[str, bytes] = {}
    if isinstance(first, SweepResult):
        content = _of_sweep(first, folder, files)
    else:
        content = _of_runs(runs, folder, files)
    template = Environment(autoescape=True).from_string(
        Path(__file__).with_suffix(".html").read_text("utf-8")
    )
    report_folder.write(
        folder, files | {"report.html": printable(template.render(content)).encode()}
    )
    return folder / "report.html"
