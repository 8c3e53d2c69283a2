"""Figures of the course of one or more runs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from ...channels.signaling.frames import KINDS
from ...core.arrays import Array
from ..results import RunData
from . import network_figures, style
from .canvas import Canvas, Drawing, Drawings
from .fault_marks import mark_faults, strikes_of
from .labels import label, utility_unit

LEAST_SHOWN = 1e-16  # stands for 0 on a logarithmic axis


def run_names(results: Sequence[RunData]) -> list[str]:
    names = [r.folder.resolve().name if r.folder else r.summary["method"] for r in results]
    return [f"{name} ({i + 1})" if names.count(name) > 1 else name for i, name in enumerate(names)]


def _named(results: Sequence[RunData]) -> list[tuple[int, str, RunData]]:
    return list(zip(range(len(results)), run_names(results), results, strict=True))


def _curve(
    canvas: Canvas, axes: Axes, name: str, x: Array, y: Array, index: int, **look: Any
) -> None:
    """Of the rounds in which it was measured. The axes must have their labels and scales."""
    x, y = x[known := np.isfinite(y)], y[known]
    shown = np.maximum(y, LEAST_SHOWN) if axes.get_yscale() == "log" else y
    axes.plot(x, shown, **canvas.series(name, index, len(x)) | look)
    canvas.keep({"Series": name, axes.get_xlabel(): x, axes.get_ylabel(): y})


def _round_axis(axes: Axes, results: Sequence[RunData], stretched: bool = False) -> None:
    if stretched:
        style.stretch_start(axes, np.ones(1))
    else:
        style.whole_ticks(axes.xaxis)
    mark_faults(axes, {name: strikes_of(result) for _, name, result in _named(results)})


def _utility(results: Sequence[RunData], against: str, canvas: Canvas) -> None:
    """Against "round", "bits" or "time_ms". A run that keeps no time is left out of the last."""
    axes, ends = canvas.panel(), []
    units = {utility_unit(r.scenario.problem.kind, r.scenario.problem.utility) for r in results}
    axes.set(xlabel=label(against), ylabel=label("utility", " or ".join(sorted(units))))
    for index, name, result in _named(results):
        history = result.history
        bits = np.cumsum(sum(history[f"{kind}_bits"] for kind in KINDS))
        if (x := bits if against == "bits" else history.get(against)) is None:
            continue
        ends.append(x[-1])
        shown = ["ergodic", "achieved"] if "ergodic" in history else ["utility"]
        for offset, column in enumerate(shown):
            text = name if column == "utility" else f"{name}: {column}"
            _curve(canvas, axes, text, x, history[column], index * len(shown) + offset)
        if "best" in history and np.isfinite(history["best"]).any():
            look = {"linestyle": "none", "marker": "x", "markevery": None}
            text = f"{name}: best known"
            _curve(canvas, axes, text, x, history["best"], index * len(shown), **look)
    longest = max((r.rounds for r in results if "best" not in r.history), default=0)
    stretched = style.spans_decades(ends, 10) or longest > (50 if against == "time_ms" else 200)
    if against == "round":
        _round_axis(axes, results, stretched)
    elif against == "time_ms" and stretched:
        style.stretch_start(axes, np.hstack([np.asarray(line.get_xdata()) for line in axes.lines]))
    elif against == "bits" and stretched and max(ends):
        axes.set_xscale("log")
    elif against == "bits":
        axes.xaxis.set_major_formatter(EngFormatter())
    canvas.legend(alone=len(results) > 1)


def _net_rate(results: Sequence[RunData], canvas: Canvas) -> None:
    """Where each round is a block of its own, there is no round to stop at."""
    axes, stopping = canvas.panel(), []
    axes.set(xlabel=label("round"), ylabel=label("sum_rate"))
    for index, name, result in _named(results):
        history, summary = result.history, result.summary
        if "net_utility" not in history:
            continue
        rounds, faint = history["round"], {"marker": "", "linestyle": (0, (1, 1)), "linewidth": 0.8}
        _curve(canvas, axes, f"{name}: net", rounds, history["net_utility"], index)
        _curve(canvas, axes, f"{name}: gross", rounds, history["sum_rate"], index, **faint)
        if summary.get("best_net_utility") is not None:
            first_round = 0  # That of the best start, from which `best_round` counts.
            if "starts" in summary:
                first_round = rounds[history["start"] == summary["starts"]["best"]][0]
            best = first_round + summary["best_round"], summary["best_net_utility"]
            style.mark_best_round(axes, *best, canvas.series(name, index)["color"])
            stopping.append(result.rounds)
    axes.set_ylim(bottom=0)
    _round_axis(axes, results, max(stopping, default=0) > 50)
    canvas.legend()


def _measure(results: Sequence[RunData], column: str, canvas: Canvas) -> None:
    axes = canvas.panel()
    axes.set(xlabel=label("round"), ylabel=label(column), yscale="log")
    for index, name, result in _named(results):
        _curve(canvas, axes, name, result.history["round"], result.history[column], index)
    _round_axis(axes, results)
    canvas.legend()


def _signaling(result: RunData, canvas: Canvas) -> None:
    axes, history = canvas.panel(), result.history
    axes.set(xlabel=label("round"), ylabel="Signaling (payload bits per round)")
    for index, kind in enumerate(KINDS):
        bits = history[f"{kind}_bits"]
        _curve(canvas, axes, kind, history["round"], bits, index, drawstyle="steps-mid")
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(EngFormatter())
    _round_axis(axes, [result])
    canvas.legend()


def _bounds(result: RunData, canvas: Canvas) -> None:
    bounds, history = result.summary["bounds"], result.history
    errors = list(dict.fromkeys(bound["error"] for bound in bounds.values()))
    for axes, error in zip(canvas.panels(len(errors), False, 2.6), errors, strict=True):
        axes.set(xlabel=label("round"), ylabel=label(error), yscale="log")
        _curve(canvas, axes, "true error", history["round"], history[error], 0)
        for index, (name, bound) in enumerate(bounds.items(), 1):
            if bound["error"] == error and np.isfinite(history[bound["column"]]).any():
                _curve(canvas, axes, name, history["round"], history[bound["column"]], index)
        if len(axes.lines) == 1:
            axes.set_title("No bound applies.")
        _round_axis(axes, [result])
    canvas.legend()


def _titled(drawing: Drawing, name: str, canvas: Canvas) -> None:
    drawing(canvas)
    canvas.title(name)


def run_drawings(results: Sequence[RunData]) -> Drawings:
    """Figures that compare the runs, then each run's own, numbered if there are several."""
    drawings: dict[str, Drawing] = {
        "utility": partial(_utility, results, "round"),
        "utility-by-bits": partial(_utility, results, "bits"),
        "residual": partial(_measure, results, "residual"),
    }
    if any("time_ms" in result.history for result in results):
        drawings["utility-by-time"] = partial(_utility, results, "time_ms")
    if any("net_utility" in result.history for result in results):
        drawings["net-rate"] = partial(_net_rate, results)
    if any((result.history["violation"] > 1e-9).any() for result in results):
        drawings["violation"] = partial(_measure, results, "violation")
    for index, name, result in _named(results):
        own = {"signaling": _signaling, **network_figures.fitting(result)}
        own |= {"bounds": _bounds} if result.summary.get("bounds") else {}
        for key, drawing in own.items():
            if len(results) == 1:
                drawings[key] = partial(drawing, result)
            else:
                drawings[f"{key}-{index + 1}"] = partial(_titled, partial(drawing, result), name)
    return drawings
