"""One look for all figures: an IEEE column, with series that differ in grey as well."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from ...core.arrays import Array
from ...core.files import printable

COLUMN_INCHES = 3.48  # This is just within the 252 points of a column in IEEEtran.
# From Okabe and Ito's palette for colour-blind readers, with dark and light ones in turn.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (4, 1, 1, 1, 1, 1)))
MARKERS = "os^Dv<>pPh"
MOST_MARKED_POINTS = 12
HALO = withStroke(linewidth=2, foreground="white")  # It keeps text legible over data.
_SETTINGS: Any = {
    "font.family": ["STIXGeneral", "DejaVu Serif"],  # STIX is like Times. Matplotlib has both.
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e2e2e2",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.25,
    "legend.borderaxespad": 0.1,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.6,
    "lines.markeredgewidth": 0.8,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "ps.fonttype": 42,
    "savefig.dpi": 300,
    "xtick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.size": 2.5,
    "ytick.major.width": 0.6,
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the project's Matplotlib settings within a `with` block.

    Unlike `rc_context`, this leaves what a notebook's backend sets if it starts meanwhile.
    """
    before: Any = {key: matplotlib.rcParams[key] for key in _SETTINGS}
    matplotlib.rcParams.update(_SETTINGS)
    try:
        yield
    finally:
        matplotlib.rcParams.update(before)


def literal(text: object) -> str:
    """The text, escaped so that Matplotlib takes it neither for mathematics nor a hidden label."""
    escaped = printable(str(text)).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def series_look(index: int, points: int = 0) -> dict[str, Any]:
    """The colour, dashes and markers of series number `index`, as arguments of `Axes.plot`.

    Each of a few points gets a marker. On a long curve a few markers tell it from the others.
    """
    look: dict[str, Any] = {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": DASHES[index % len(DASHES)],
        "marker": MARKERS[index % len(MARKERS)],
        "markerfacecolor": "white",
    }
    if points > MOST_MARKED_POINTS:
        first_marker = 0.04 * (index % 5)  # The markers of different series are staggered.
        look["markevery"] = (first_marker, 0.2)
    return look


def mark_best_round(axes: Axes, round_: float, value: float, colour: str) -> None:
    """Put a star and its round's number where stopping gives the highest net rate."""
    axes.plot([round_], [value], "*", color=colour, markersize=8, label="_best", zorder=3)
    axes.annotate(
        f"round {round_}",
        (round_, value),
        xytext=(3, 4),
        textcoords="offset points",
        color=colour,
        path_effects=[HALO],
    )
    # A black star in the legend stands for those of all colours.
    axes.plot([], [], "*", color="black", markersize=7, label="best round to stop")
    axes.margins(y=0.1)


def whole_ticks(*axes: matplotlib.axis.Axis) -> None:
    """Put the ticks of each axis at integers only."""
    for axis in axes:
        axis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def stretch_start(axes: Axes, x: Array) -> None:
    """Make the horizontal axis linear from 0 to a power of ten, and logarithmic beyond it.

    That power is the greatest one not above the least positive `x`, or 1 if none is positive.
    """
    first_decade = 10 ** np.floor(np.log10(min(x[x > 0], default=1)))
    axes.set_xscale("symlog", linthresh=first_decade, linscale=0.4)
    axes.set_xlim(left=0)


def spans_decades(values: Array | Sequence[float], factor: float = 50) -> bool:
    """Whether the finite values are all positive, and differ by more than this factor."""
    numbers = np.asarray(values, float)
    finite = numbers[np.isfinite(numbers)]
    return bool(len(finite) and finite.min() > 0 and finite.max() > factor * finite.min())
