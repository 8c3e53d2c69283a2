"""The canvas that a figure is drawn on: a new figure one column wide, or a researcher's own axes.

A drawing is a function that takes a `Canvas`, asks it for panels, and plots on them. It also hands
the canvas the numbers that it plots, which a report saves as a CSV file beside the figure.
"""

import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core.errors import InputError, counted, suggestion
from ...core.keys import Value
from ..notebooks import in_notebook
from .style import COLUMN_INCHES, literal, series_look, styled

LINE_INCHES = 0.14  # The height of a line of text.
LINE_LETTERS = 62  # So many letters fit across a column.
PANEL_INCHES = 2.2  # The usual height of a figure with one panel.
STACKED_SCALE = 0.7  # Each of several rows of panels has this share of a lone panel's height.
MOST_STACKED_PANELS = 3  # More panels than these stand in pairs.
MOST_LEGEND_COLUMNS = 4

Drawing: TypeAlias = Callable[["Canvas"], None]
Drawings: TypeAlias = Mapping[str, Drawing]  # By the name of the figure.


class PaperFigure(Figure):
    """A figure that is saved in the project's style, since fonts are embedded only on saving."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)

    def image(self, kind: str, dpi: int = 300) -> bytes:
        """The content of the figure's file, for a `kind` such as "pdf" or "png"."""
        file = io.BytesIO()
        self.savefig(file, format=kind, dpi=dpi)
        return file.getvalue()


class InlineFigure(PaperFigure):
    """A figure that a notebook shows at the end of its cell, and only once if it is its value."""

    def _ipython_display_(self) -> None:
        """Show the figure as a cell's value, and close it so that pyplot does not show it again."""
        from IPython import display
        from matplotlib import pyplot

        pyplot.close(self)
        display.display(display.Image(self.image("png"), width=150 * self.get_figwidth()))


def _new_figure(shown: bool) -> PaperFigure:
    """An empty figure. Pyplot manages it only if it is to be `shown` and this is a notebook."""
    if not (shown and in_notebook()):
        return PaperFigure(layout="constrained")
    from matplotlib import pyplot

    kind = InlineFigure if "inline" in pyplot.get_backend() else PaperFigure
    figure = pyplot.figure(FigureClass=kind, layout="constrained")
    assert isinstance(figure, PaperFigure)
    return figure


class Canvas:
    """The panels of one figure, and the numbers that were drawn on them.

    Args:
        given_axes: A researcher's own axes to draw on. Without any, `panels` makes a new figure.
        shown: Whether a new figure appears in a notebook.
    """

    figure: PaperFigure  # `panels` sets it, unless axes were given.

    def __init__(self, given_axes: Sequence[Axes] = (), shown: bool = False) -> None:
        self.given_axes = list(given_axes)
        self.shown = shown
        self.axes: list[Axes] = []
        self._csv_blocks: list[dict[str, Value]] = []
        self._earlier_labels: list[str] = []
        if self.given_axes:
            _, self._earlier_labels = self.given_axes[0].get_legend_handles_labels()

    def draw(self, drawing: Drawing) -> None:
        """Make the drawing. A researcher's own axes keep their style and their autoscaling."""
        autoscaling = [(ax.get_autoscalex_on(), ax.get_autoscaley_on()) for ax in self.given_axes]
        with nullcontext() if self.given_axes else styled():
            drawing(self)
        for axes, (x_is_on, y_is_on) in zip(self.given_axes, autoscaling, strict=True):
            axes.viewLim  # noqa: B018  (Reading it applies any scaling that is still due.)
            axes.set(autoscalex_on=x_is_on, autoscaley_on=y_is_on)

    def series(self, name: str, index: int, points: int = 0) -> dict[str, Any]:
        """The arguments of `Axes.plot` for series number `index`, which has so many points.

        Its label and its look differ from those that a researcher's axes already hold.
        """
        label = literal(name)
        number = 1
        while label in self._earlier_labels:
            number += 1
            label = literal(f"{name} ({number})")
        return {"label": label, **series_look(len(self._earlier_labels) + index, points)}

    def panels(self, count: int, share_y: bool = True, height: float = PANEL_INCHES) -> list[Axes]:
        """Axes for so many panels. `height` is what a lone panel would get, in inches."""
        if self.given_axes:
            if len(self.given_axes) != count:
                raise InputError(
                    f"ax: this figure has {counted(count, 'panel')}, and {len(self.given_axes)} "
                    "axes were given. Give one for each."
                )
            self.axes = self.given_axes
            return self.axes
        columns = 1 if count <= MOST_STACKED_PANELS else 2
        rows = math.ceil(count / columns)
        if rows != 1:
            height *= STACKED_SCALE * rows
        self.figure = _new_figure(self.shown)
        self.figure.set_size_inches(COLUMN_INCHES, height)
        grid = list(self.figure.subplots(rows, columns, squeeze=False, sharey=share_y).ravel())
        for unused in grid[count:]:
            unused.remove()
        self.axes = grid[:count]
        for axes in self.axes:  # Ticks that followed the size could change after the layout.
            axes.locator_params(nbins=6 if columns == 1 else 4, steps=[1, 2, 5, 10])
        return self.axes

    def panel(self, height: float = PANEL_INCHES) -> Axes:
        """The axes of a figure with one panel."""
        return self.panels(1, height=height)[0]

    def _add_height(self, inches: float) -> None:
        self.figure.set_figheight(self.figure.get_figheight() + inches)

    def title(self, text: str) -> None:
        """Put the text above the panels, wrapped to the column. It may be empty."""
        lines = textwrap.wrap(literal(text), LINE_LETTERS)
        if self.given_axes:
            self.axes[0].set_title("\n".join([*lines, self.axes[0].get_title()]).strip())
        elif lines:
            self.figure.suptitle("\n".join(lines), fontsize="medium")
            self._add_height(LINE_INCHES * len(lines))

    def legend(self, even_for_one: bool = False, handles: Sequence[Artist] = ()) -> None:
        """Add one legend for all panels, with any further `handles` first.

        A single series gets a legend only with `even_for_one`.
        """
        entries = {str(handle.get_label()): handle for handle in handles}
        for axes in self.axes:
            own_handles, labels = axes.get_legend_handles_labels()
            entries.update(zip(labels, own_handles, strict=True))
        if not entries or (len(entries) == 1 and not even_for_one):
            return
        if self.given_axes:
            self.axes[0].legend(list(entries.values()), list(entries))
        else:
            self._legend_below(entries)

    def _legend_below(self, entries: Mapping[str, Artist]) -> None:
        """Put the legend below the panels, where it hides no data, in as many columns as fit."""
        labels = [textwrap.fill(label, LINE_LETTERS - 8) for label in entries]
        for columns in range(min(len(labels), MOST_LEGEND_COLUMNS), 0, -1):
            legend = self.figure.legend(
                list(entries.values()), labels, loc="outside lower center", ncols=columns
            )
            width, height = np.divide(legend.get_window_extent().size, self.figure.dpi)
            if columns == 1 or width < COLUMN_INCHES - 0.05:
                break
            legend.remove()
        self._add_height(height)

    def add_to_csv(self, columns: Mapping[str, Value]) -> None:
        """Keep numbers that were drawn, by their headings. A single value serves for all rows."""
        self._csv_blocks.append(dict(columns))

    def csv_rows(self) -> list[list[Value]]:
        """The headings, and then the rows of all that `add_to_csv` was given."""
        headings = list(dict.fromkeys(name for block in self._csv_blocks for name in block))
        rows: list[list[Value]] = [headings]
        for block in self._csv_blocks:
            arrays = [np.atleast_1d(block.get(name, "")) for name in headings]
            columns = [column.tolist() for column in np.broadcast_arrays(*arrays)]
            rows += [list(row) for row in zip(*columns, strict=True)]
        return rows


def plot(drawings: Drawings, name: str, ax: Any) -> Any:
    """Make the drawing of this name. Returns a new figure, or `ax` if that is not None."""
    if not isinstance(name, str):
        raise InputError("plot: takes the name of one figure first, and then axes as `ax=`.")
    if name not in drawings:
        raise InputError(f"This result has no figure '{name}'. {suggestion(name, drawings)}")
    given_axes = [] if ax is None else list(np.ravel(ax))
    if not all(isinstance(one, Axes) for one in given_axes):
        raise InputError("ax: is no Matplotlib Axes. Give one, as `pyplot.subplots()[1]` is.")
    canvas = Canvas(given_axes, shown=True)
    canvas.draw(drawings[name])
    return ax if given_axes else canvas.figure
