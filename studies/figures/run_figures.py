"""Figures of the course of one or more runs."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ...channels.signaling.frames import KINDS
from ..results import RunData
from . import network_figures
from .labels import label
from .style import (
    Drawings,
    draw,
    legend,
    literal,
    mark_best_round,
    panels,
    series,
    spans_decades,
    stretch_start,
)


def run_names(results: Sequence[RunData]) -> list[str]:
    names = [r.folder.resolve().name if r.folder else r.summary["method"] for r in results]
    return [f"{name} ({i + 1})" if names.count(name) > 1 else name for i, name in enumerate(names)]


def _utility(results: Sequence[RunData], against: str) -> Figure:
    """Against "round", "bits" or "time_ms". A run that keeps no time is left out of the last."""
    figure, (axes,) = panels()
    ends = []
    for index, (name, result) in enumerate(zip(run_names(results), results, strict=True)):
        history = result.history
        bits = np.cumsum(sum(history[f"{kind}_bits"] for kind in KINDS))
        x = bits if against == "bits" else history.get(against)
        if x is None:
            continue
        ends.append(x[-1])
        shown = ["ergodic", "achieved"] if "ergodic" in history else ["utility"]
        for offset, column in enumerate(shown):
            known = np.isfinite(history[column])
            text = name if column == "utility" else f"{name}: {column}"
            look = series(index * len(shown) + offset, markers=known.sum() < 25)
            axes.plot(x[known], history[column][known], label=literal(text), **look)
        if "best" in history and (sought := np.isfinite(history["best"])).any():
            look = series(index * len(shown), markers=True) | {"linestyle": "none"}
            text = literal(f"{name}: best known")
            axes.plot(x[sought], history["best"][sought], label=text, fillstyle="none", **look)
    units = {result.summary["unit"] for result in results}
    axes.set(xlabel=label(against), ylabel=label("utility", units.pop() if len(units) == 1 else ""))
    settling = [result.rounds for result in results if "best" not in result.history]
    longest = max(settling, default=0)
    if against == "time_ms":
        if spans_decades(ends, 10) or longest > 50:
            stretch_start(axes, np.hstack([np.asarray(line.get_xdata()) for line in axes.lines]))
    elif spans_decades(ends, 10) or longest > 200:
        axes.set_xscale("log" if against == "bits" else "symlog")
        axes.set_xlim(left=None if against == "bits" else 0)
    elif against == "bits":
        axes.xaxis.set_major_formatter(EngFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure, alone=len(results) > 1)
    return figure


def _net_rate(results: Sequence[RunData]) -> Figure:
    """Where each round is a block of its own, there is no round to stop at."""
    figure, (axes,) = panels()
    stopping = []
    for index, (name, result) in enumerate(zip(run_names(results), results, strict=True)):
        history, summary = result.history, result.summary
        if "net_utility" not in history:
            continue
        colour = series(index)["color"]
        looks = {
            "net_utility": series(index, markers=result.rounds < 25),
            "sum_rate": {"color": colour, "linestyle": (0, (1, 1)), "linewidth": 1},
        }
        for (column, look), kind in zip(looks.items(), ("net", "gross"), strict=True):
            known, text = np.isfinite(history[column]), literal(f"{name}: {kind}")
            axes.plot(history["round"][known], history[column][known], label=text, **look)
        if summary.get("best_net_utility") is not None:
            mark_best_round(axes, summary["best_round"], summary["best_net_utility"], colour)
            stopping.append(result.rounds)
    axes.set(xlabel="Round", ylabel=label("sum_rate"), ylim=(0, None))
    if max(stopping, default=0) > 50:
        stretch_start(axes, np.ones(1))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure)
    return figure


def _measure(results: Sequence[RunData], column: str) -> Figure:
    figure, (axes,) = panels()
    for index, (name, result) in enumerate(zip(run_names(results), results, strict=True)):
        values = result.history[column]
        known = np.isfinite(values)
        look = series(index, markers=known.sum() < 60)
        axes.plot(
            result.history["round"][known],
            np.maximum(values[known], 1e-16),
            label=literal(name),
            **look,
        )
    axes.set(xlabel="Round", ylabel=label(column), yscale="log")
    legend(figure)
    return figure


def _signaling(result: RunData) -> Figure:
    figure, (axes,) = panels()
    for index, kind in enumerate(KINDS):
        bits = result.history[f"{kind}_bits"]
        axes.step(result.history["round"], bits, where="mid", label=kind, **series(index))
    axes.set(xlabel="Round", ylabel="Signaling (payload bits per round)", ylim=(0, None))
    axes.yaxis.set_major_formatter(EngFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure)
    return figure


def _bounds(result: RunData) -> Figure:
    bounds, history = result.summary["bounds"], result.history
    errors = list(dict.fromkeys(bound["error"] for bound in bounds.values()))
    figure, all_axes = panels(len(errors), share=False)
    for axes, error in zip(all_axes, errors, strict=True):
        axes.plot(
            history["round"], np.maximum(history[error], 1e-16), label="true error", **series(0)
        )
        for index, (name, bound) in enumerate(bounds.items(), 1):
            if bound["error"] == error and np.isfinite(history[bound["column"]]).any():
                axes.plot(history["round"], history[bound["column"]], label=name, **series(index))
        axes.set(xlabel="Round", ylabel=label(error), yscale="log")
        if len(axes.lines) == 1:
            axes.set_title("no guarantee")
    legend(figure)
    return figure


def run_drawings(results: Sequence[RunData]) -> Drawings:
    """Figures that compare the runs, then each run's own, numbered if there are several."""
    drawings: dict[str, Callable[[], Figure]] = {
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

    def titled(drawing: Callable[[RunData], Figure], result: RunData, name: str) -> Figure:
        figure = drawing(result)
        if len(results) > 1:
            figure.suptitle(literal(name), fontsize="medium")
        return figure

    for number, (name, result) in enumerate(zip(run_names(results), results, strict=True), 1):
        own = {"signaling": _signaling, **network_figures.fitting(result)}
        own |= {"bounds": _bounds} if result.summary.get("bounds") else {}
        suffix = f"-{number}" if len(results) > 1 else ""
        drawings |= {key + suffix: partial(titled, one, result, name) for key, one in own.items()}
    return drawings


def plot_runs(results: Sequence[RunData], name: str) -> Figure:
    return draw(run_drawings(results), name)
