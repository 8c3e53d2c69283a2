"""One look for all figures. Series differ in colour, dash and marker, so they survive print."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from ...core.arrays import Array
from ...core.errors import InputError, suggestion
from ...core.files import printable

# Okabe and Ito's palette for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = "os^Dv<>PX*"
Drawings: TypeAlias = Mapping[str, Callable[[], Figure]]
_SETTINGS: Any = {
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS):
        yield


def literal(text: object) -> str:
    """A researcher's words, which Matplotlib must read neither as mathematics nor as hidden."""
    escaped = printable(str(text)).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def series(index: int, markers: bool = False) -> dict[str, Any]:
    look = {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}
    return look | {"marker": MARKERS[index % len(MARKERS)]} if markers else look


def panels(count: int = 1, share: bool = True, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    figure = Figure((max(6.0, 3.5 * columns), height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=share).ravel())
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def legend(figure: Figure, alone: bool = False) -> None:
    """Below the panels, where it hides no data. A single series is named only with `alone`."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if len(entries) > (0 if alone else 1):
        fitting = int(figure.get_figwidth() * 12.5 / (max(map(len, entries)) + 7))
        figure.set_figheight(figure.get_figheight() + 0.18 * (len(entries) // max(1, fitting)))
        figure.legend(
            list(entries.values()), list(entries), loc="outside lower center", ncols=max(1, fitting)
        )


def mark_best_round(axes: Axes, round_: int, value: float, colour: str) -> None:
    axes.plot([round_], [value], "*", color=colour, markersize=11, label="_best", zorder=3)
    axes.annotate(
        f"round {round_}",
        (round_, value),
        xytext=(4, 5),
        textcoords="offset points",
        color=colour,
        fontsize="small",
        path_effects=[withStroke(linewidth=3, foreground="white")],
    )
    # A black star in the legend stands for those of all colours.
    axes.plot([], [], "*", color="black", markersize=9, label="best round to stop")
    axes.margins(y=0.08)


def stretch_start(axes: Axes, across: Array) -> None:
    """A horizontal axis that has 0, and is logarithmic from the least positive of these values."""
    axes.set_xscale("symlog", linthresh=min(across[across > 0], default=1), linscale=0.4)
    axes.set_xlim(left=0)


def spans_decades(values: Array | Sequence[float], factor: float = 50) -> bool:
    finite = np.asarray(values, float)
    finite = finite[np.isfinite(finite)]
    return bool(len(finite) and finite.min() > 0 and finite.max() > factor * finite.min())


def draw(drawings: Drawings, name: str) -> Figure:
    if name not in drawings:
        raise InputError(f"This result has no figure '{name}'. {suggestion(name, drawings)}")
    with styled():
        return drawings[name]()
