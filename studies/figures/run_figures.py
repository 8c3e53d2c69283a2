"""Figures of the course of one or more runs, drawn from the columns of their histories."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ...channels.signaling.frames import KINDS
from ...core.arrays import Array
from ..results import RunData
from . import style
from .canvas import Canvas, Drawing, Drawings
from .facts import NEGLIGIBLE_VIOLATION
from .fault_marks import mark_faults, onsets_of
from .labels import label, utility_unit
from .network_figures import network_drawings

LEAST_SHOWN = 1e-16  # It stands for 0 on a logarithmic axis.
# Beyond so many rounds, the horizontal axis is stretched so that the first rounds stay visible.
MOST_LINEAR_ROUNDS = 200
MOST_LINEAR_TIMED_ROUNDS = 50  # This holds instead against time, and for the net rate.


def run_names(results: Sequence[RunData]) -> list[str]:
    """Each run's name, which is that of its folder or its method. Equal names are numbered."""
    names = [run.folder.resolve().name if run.folder else run.summary["method"] for run in results]
    return [
        f"{name} ({number})" if names.count(name) > 1 else name
        for number, name in enumerate(names, 1)
    ]


def _enumerate_runs(results: Sequence[RunData]) -> list[tuple[int, str, RunData]]:
    """Each run with its index and its name."""
    return list(zip(range(len(results)), run_names(results), results, strict=True))


def _curve(
    canvas: Canvas, axes: Axes, name: str, x: Array, y: Array, index: int, **look: Any
) -> None:
    """Plot series number `index` in the rounds where `y` was measured, and add it to the CSV.

    The axes must already have their labels and scales. `look` overrides the series' usual look.
    """
    measured = np.isfinite(y)
    x = x[measured]
    y = y[measured]
    shown = np.maximum(y, LEAST_SHOWN) if axes.get_yscale() == "log" else y
    axes.plot(x, shown, **(canvas.series(name, index, len(x)) | look))
    canvas.add_to_csv({"Series": name, axes.get_xlabel(): x, axes.get_ylabel(): y})


def _finish_round_axis(axes: Axes, results: Sequence[RunData], stretched: bool = False) -> None:
    """Scale a horizontal axis of rounds, and mark the runs' faults on it."""
    if stretched:
        style.stretch_start(axes, np.ones(1))
    else:
        style.whole_ticks(axes.xaxis)
    mark_faults(axes, {name: onsets_of(result) for _, name, result in _enumerate_runs(results)})


def _utility_curves(
    canvas: Canvas, axes: Axes, name: str, x: Array, history: dict[str, Array], index: int
) -> None:
    """Plot the utilities of run number `index`, and the best known one where it was measured."""
    columns = ["ergodic", "achieved"] if "ergodic" in history else ["utility"]
    first_series = index * len(columns)
    for series, column in enumerate(columns, first_series):
        text = name if column == "utility" else f"{name}: {column}"
        _curve(canvas, axes, text, x, history[column], series)
    if "best" in history and np.isfinite(history["best"]).any():
        crosses = {"linestyle": "none", "marker": "x", "markevery": None}
        _curve(canvas, axes, f"{name}: best known", x, history["best"], first_series, **crosses)


def _horizontal_values(history: dict[str, Array], against: str) -> Array | None:
    """The bits that were sent so far, or else the column `against` if the history has it."""
    if against == "bits":
        return np.cumsum(sum(history[f"{kind}_bits"] for kind in KINDS))
    return history.get(against)


def _utility(results: Sequence[RunData], against: str, canvas: Canvas) -> None:
    """Draw the utility against "round", "bits" or "time_ms", for the runs that have that."""
    axes = canvas.panel()
    problems = [result.scenario.problem for result in results]
    units = {utility_unit(problem.kind, problem.utility) for problem in problems}
    axes.set(xlabel=label(against), ylabel=label("utility", " or ".join(sorted(units))))
    last_values = []
    for index, name, result in _enumerate_runs(results):
        x = _horizontal_values(result.history, against)
        if x is not None:
            last_values.append(x[-1])
            _utility_curves(canvas, axes, name, x, result.history, index)

    longest = max((run.rounds for run in results if "best" not in run.history), default=0)
    most_linear = MOST_LINEAR_TIMED_ROUNDS if against == "time_ms" else MOST_LINEAR_ROUNDS
    stretched = style.spans_decades(last_values, factor=10) or longest > most_linear
    if against == "round":
        _finish_round_axis(axes, results, stretched)
    elif against == "time_ms" and stretched:
        style.stretch_start(axes, np.hstack([np.asarray(line.get_xdata()) for line in axes.lines]))
    elif against == "bits" and stretched and max(last_values):
        axes.set_xscale("log")
    elif against == "bits":
        axes.xaxis.set_major_formatter(EngFormatter())
    canvas.legend(even_for_one=len(results) > 1)


def _best_round_to_stop(result: RunData) -> int:
    """The round on the history's axis. The summary counts it from the beginning of its start."""
    first_round = 0
    if "starts" in result.summary:
        in_best_start = result.history["start"] == result.summary["starts"]["best"]
        first_round = result.history["round"][in_best_start][0]
    return int(first_round + result.summary["best_round"])


def _net_rate(results: Sequence[RunData], canvas: Canvas) -> None:
    """Draw the sum rate with and without the air time of signaling, and the best round to stop.

    Where each round is a block of its own, there is no such round.
    """
    axes = canvas.panel()
    axes.set(xlabel=label("round"), ylabel=label("sum_rate"))
    faint = {"marker": "", "linestyle": (0, (1, 1)), "linewidth": 0.8}
    longest_marked = 0
    for index, name, result in _enumerate_runs(results):
        history = result.history
        if "net_utility" not in history:
            continue
        rounds = history["round"]
        _curve(canvas, axes, f"{name}: net", rounds, history["net_utility"], index)
        _curve(canvas, axes, f"{name}: gross", rounds, history["sum_rate"], index, **faint)
        best_rate = result.summary.get("best_net_utility")
        if best_rate is not None:
            colour = canvas.series(name, index)["color"]
            style.mark_best_round(axes, _best_round_to_stop(result), best_rate, colour)
            longest_marked = max(longest_marked, result.rounds)
    axes.set_ylim(bottom=0)
    _finish_round_axis(axes, results, stretched=longest_marked > MOST_LINEAR_TIMED_ROUNDS)
    canvas.legend()


def _log_measure(results: Sequence[RunData], column: str, canvas: Canvas) -> None:
    """Draw one column of the histories on a logarithmic axis."""
    axes = canvas.panel()
    axes.set(xlabel=label("round"), ylabel=label(column), yscale="log")
    for index, name, result in _enumerate_runs(results):
        _curve(canvas, axes, name, result.history["round"], result.history[column], index)
    _finish_round_axis(axes, results)
    canvas.legend()


def _signaling(result: RunData, canvas: Canvas) -> None:
    """Draw the bits per round of each kind of signaling."""
    axes = canvas.panel()
    axes.set(xlabel=label("round"), ylabel="Signaling (payload bits per round)")
    for index, kind in enumerate(KINDS):
        bits = result.history[f"{kind}_bits"]
        _curve(canvas, axes, kind, result.history["round"], bits, index, drawstyle="steps-mid")
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(EngFormatter())
    _finish_round_axis(axes, [result])
    canvas.legend()


def _bounds(result: RunData, canvas: Canvas) -> None:
    """Draw a panel for each measure of error, with the theoretical bounds on it."""
    bounds = result.summary["bounds"]
    history = result.history
    errors = list(dict.fromkeys(bound["error"] for bound in bounds.values()))
    panels = canvas.panels(len(errors), share_y=False, height=2.6)
    for axes, error in zip(panels, errors, strict=True):
        axes.set(xlabel=label("round"), ylabel=label(error), yscale="log")
        _curve(canvas, axes, "true error", history["round"], history[error], 0)
        for index, (name, bound) in enumerate(bounds.items(), 1):
            if bound["error"] == error and np.isfinite(history[bound["column"]]).any():
                _curve(canvas, axes, name, history["round"], history[bound["column"]], index)
        if len(axes.lines) == 1:
            axes.set_title("No bound applies.")
        _finish_round_axis(axes, [result])
    canvas.legend()


def _with_title(drawing: Drawing, title: str, canvas: Canvas) -> None:
    drawing(canvas)
    canvas.title(title)


def _single_run_drawings(result: RunData) -> Drawings:
    """The figures that show one run alone."""
    drawings = {"signaling": _signaling, **network_drawings(result)}
    if result.summary.get("bounds"):
        drawings["bounds"] = _bounds
    return {name: partial(drawing, result) for name, drawing in drawings.items()}


def run_drawings(results: Sequence[RunData]) -> Drawings:
    """The figures that compare the runs, and then each run's own, numbered if there are several."""
    drawings: dict[str, Drawing] = {
        "utility": partial(_utility, results, "round"),
        "utility-by-bits": partial(_utility, results, "bits"),
        "residual": partial(_log_measure, results, "residual"),
    }
    if any("time_ms" in result.history for result in results):
        drawings["utility-by-time"] = partial(_utility, results, "time_ms")
    if any("net_utility" in result.history for result in results):
        drawings["net-rate"] = partial(_net_rate, results)
    if any((result.history["violation"] > NEGLIGIBLE_VIOLATION).any() for result in results):
        drawings["violation"] = partial(_log_measure, results, "violation")
    for index, run_name, result in _enumerate_runs(results):
        for name, drawing in _single_run_drawings(result).items():
            if len(results) == 1:
                drawings[name] = drawing
            else:
                drawings[f"{name}-{index + 1}"] = partial(_with_title, drawing, run_name)
    return drawings
