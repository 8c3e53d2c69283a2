"""Figures of a sweep: the means of a measure over the trials, with their confidence intervals.

A setting is one combination of the swept keys' values, and a measure is a column of the results.
One swept key is the horizontal axis, the next tells the series apart, and the rest the panels.
Panels that would fill more than a page go on in further figures.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import PurePath
from textwrap import fill
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from ...coordinator.settings import Fault
from ...core.arrays import Array
from ...core.code_files import CODE_KEYS
from ...core.errors import InputError
from ..results import SweepData
from ..scenario.study import VARIANT
from ..scenario.validation import validated
from . import style
from .canvas import MOST_STACKED_PANELS, PANEL_INCHES, STACKED_SCALE, Canvas, Drawing, Drawings
from .fault_marks import Onset, mark_faults, planned_onsets
from .labels import cell_text, shown_unit
from .style import literal, spans_decades
from .table import confidence_level, figure_note, label_in, measures_of, published_label

MOST_PANELS = 9  # More panels are spread over several figures of `PANELS_PER_PAGE`.
PANELS_PER_PAGE = 6
MOST_LINEAR_ROUNDS = 50  # A longer curve is stretched, so that its first rounds stay visible.
CATEGORY_LETTERS = 26  # The name of a category is wrapped to this width.
FILE_KEYS = ("channel.file", "method.start")  # Their values are shown without their folders.
SELF_EXPLANATORY_KEYS = ("measure", VARIANT, *CODE_KEYS)  # Their values need no key beside them.

Columns: TypeAlias = Mapping[str, Array]


class RowGroup(NamedTuple):
    """The rows of a table that make up one series or one panel."""

    name: str
    mask: Array  # [row]


def _value_text(key: str, value: object) -> str:
    return PurePath(str(value)).name if key in FILE_KEYS else cell_text(value)


def _row_groups(result: SweepData, table: Columns, keys: Sequence[str]) -> list[RowGroup]:
    """A group for each combination of these keys' values, in the order of the table."""

    def describe(key: str, value: object) -> str:
        """A value for a legend or a title, as in "Users = 10", or alone if that is clear."""
        if key in SELF_EXPLANATORY_KEYS:
            return _value_text(key, value)
        return f"{label_in(result, key)} = {_value_text(key, value)}"

    row_count = len(next(iter(table.values())))
    combinations = [tuple(table[key][row].item() for key in keys) for row in range(row_count)]
    groups = []
    for values in dict.fromkeys(combinations):
        name = ", ".join(map(describe, keys, values))
        mask = np.array([combination == values for combination in combinations])
        groups.append(RowGroup(name, mask))
    return groups


@dataclass(frozen=True)
class MeasurePlot:
    """The plot of one measure against `x`.

    Against numbers, it has curves with bands. Against names (categories), it has dots with error
    bars, and the categories run down the page since their names are long.

    Attributes:
        result: The sweep.
        table: It has the swept keys, and the columns `{y}_mean`, `{y}_low` and `{y}_high`.
        keys: The keys that tell series and panels apart.
        x: A swept key, another measure, "round", or None where nothing is swept.
        y: The measure.
    """

    result: SweepData
    table: Columns
    keys: list[str]
    x: str | None
    y: str

    @cached_property
    def x_values(self) -> Array:
        """Each row's number or category."""
        if self.x is None:
            return np.zeros(len(self.table[f"{self.y}_mean"]), str)
        values = self.table[self.x if self.x in self.table else f"{self.x}_mean"]
        if values.dtype.kind == "U":
            return np.array([_value_text(self.x, value) for value in values])
        return values

    @cached_property
    def categories(self) -> list[str]:
        """The distinct names on the axis of `x`. There are none if it has numbers."""
        if self.x_values.dtype.kind != "U":
            return []
        return list(dict.fromkeys(self.x_values.tolist()))

    @property
    def x_is_swept(self) -> bool:
        """Whether each row is a setting, and not a round in the course of a setting's runs."""
        return self.x is None or self.x in self.result._study.keys

    @property
    def has_published(self) -> bool:
        """Whether there are published values to compare with, which are of the first measure."""
        return "published" in self.table and self.y == measures_of(self.result)[0]

    @property
    def x_label(self) -> str:
        """The label of the axis of `x`. By default it is empty for variants, or without an `x`."""
        own_label = self.result._study.sweep.x_label
        if self.x_is_swept and own_label:
            return own_label
        if self.x is None or self.x == VARIANT:
            return ""
        return label_in(self.result, self.x)

    def y_values(self, statistic: str) -> Array:
        """Each row's "mean", "low", "high" or "published" value, in the unit of the label."""
        column = statistic if statistic == "published" else f"{self.y}_{statistic}"
        return np.asarray(self.table[column] / shown_unit(self.y))

    def drawings(self, name: str) -> Drawings:
        """The figures of this plot. The second one is called `name-2`, and so on."""
        keys = sorted(self.keys, key=lambda key: key not in SELF_EXPLANATORY_KEYS)
        series = _row_groups(self.result, self.table, keys[:1])
        panels = _row_groups(self.result, self.table, keys[1:])
        per_page = PANELS_PER_PAGE if len(panels) > MOST_PANELS else MOST_PANELS
        drawings: dict[str, Drawing] = {}
        for page, first in enumerate(range(0, len(panels), per_page), 1):
            page_name = f"{name}-{page}" if page > 1 else name
            drawings[page_name] = partial(self._draw, series, panels[first : first + per_page])
        return drawings

    def _draw(self, series: list[RowGroup], panels: list[RowGroup], canvas: Canvas) -> None:
        """Draw one figure, with all the series in each of these panels."""
        height = PANEL_INCHES
        if self.categories:
            height = 0.6 + len(self.categories) * (0.14 + 0.07 * len(series))
            if len(panels) > 1:
                height /= STACKED_SCALE  # The categories need their room in each panel.
        all_axes = canvas.panels(len(panels), share_y=not self.categories, height=height)
        are_narrow = len(panels) > MOST_STACKED_PANELS
        for axes, panel in zip(all_axes, panels, strict=True):
            axes.set_title(literal(panel.name).replace(", ", "\n" if are_narrow else ", "))
            if self.categories:
                self._draw_category_panel(canvas, axes, panel, series)
            else:
                self._draw_curve_panel(canvas, axes, panel, series)
        canvas.title(figure_note(self.result))
        # Series that keep no time are left out, so one that remains needs its name.
        may_lack_series = self.x == "time_ms" and bool(self.keys)
        canvas.legend(even_for_one=may_lack_series or self.has_published)

    def _draw_category_panel(
        self, canvas: Canvas, axes: Axes, panel: RowGroup, series: list[RowGroup]
    ) -> None:
        """Draw a dot for each category and series, with the series slightly apart."""
        self._label_categories(axes)
        drawable = panel.mask & np.isfinite(self.y_values("mean"))
        for index, group in enumerate(series):
            rows = np.flatnonzero(drawable & group.mask)
            shift = 0.6 * ((index + 0.5) / len(series) - 0.5)
            heights = np.array([self.categories.index(one) + shift for one in self.x_values[rows]])
            self._draw_dots(axes, rows, heights, canvas.series(group.name, index))
            self._add_to_csv(canvas, panel.name, group.name, rows)
        self._scale_measure_axis(axes, "x", bool(canvas.given_axes))
        axes.set_xlim(axes.get_xlim())  # This ends autoscaling, as `mark_faults` does for curves.

    def _draw_curve_panel(
        self, canvas: Canvas, axes: Axes, panel: RowGroup, series: list[RowGroup]
    ) -> None:
        """Draw a curve for each series that has values in this panel."""
        drawable = panel.mask & np.isfinite(self.y_values("mean")) & np.isfinite(self.x_values)
        onsets = {}
        for index, group in enumerate(series):
            rows = np.flatnonzero(drawable & group.mask)
            if len(rows):
                rows = rows[np.argsort(self.x_values[rows], kind="stable")]
                look = canvas.series(group.name, index, len(rows))
                self._draw_curve(axes, rows, look, last_x=self.x_values[drawable].max())
                onsets[group.name] = self._fault_onsets(rows[0])
            self._add_to_csv(canvas, panel.name, group.name, rows)
        self._scale_x_axis(axes)
        self._scale_measure_axis(axes, "y", bool(canvas.given_axes))
        mark_faults(axes, onsets)

    def _add_to_csv(self, canvas: Canvas, panel_name: str, series_name: str, rows: Array) -> None:
        """Hand the canvas the numbers of these rows."""
        columns: dict[str, object] = {}
        if panel_name:
            columns["Panel"] = panel_name
        if series_name:
            columns["Series"] = series_name
        level = confidence_level(self.result)
        columns[self.x_label or "Setting"] = self.x_values[rows]
        columns[label_in(self.result, self.y)] = self.y_values("mean")[rows]
        columns[f"{level} low"] = self.y_values("low")[rows]
        columns[f"{level} high"] = self.y_values("high")[rows]
        if self.has_published:
            columns[published_label(self.result)] = self.y_values("published")[rows]
        canvas.add_to_csv(columns)

    def _mark_published(self, axes: Axes, horizontal: Array, vertical: Array) -> None:
        text = literal(published_label(self.result).lower())
        axes.plot(horizontal, vertical, "x", color="black", label=text, zorder=3)

    def _draw_dots(self, axes: Axes, rows: Array, heights: Array, look: dict[str, Any]) -> None:
        """Draw these rows' means with horizontal error bars, at `heights` on the category axis."""
        mean = self.y_values("mean")[rows]
        half_width = np.abs(self.y_values("high")[rows] - mean)
        look = look | {"linestyle": "none", "capsize": 2}
        axes.errorbar(mean, heights, xerr=half_width, **look)
        if self.has_published:
            self._mark_published(axes, self.y_values("published")[rows], heights)

    def _draw_curve(self, axes: Axes, rows: Array, look: dict[str, Any], last_x: float) -> None:
        """Draw one series from rows that are sorted by `x`. The panel's curves end at `last_x`."""
        x = self.x_values[rows]
        mean = self.y_values("mean")[rows]
        low = self.y_values("low")[rows]
        high = self.y_values("high")[rows]
        if len(rows) == 1:
            axes.errorbar(x, mean, np.abs(high - mean), capsize=2, **look)
        else:
            as_stairs = self.x == "bits"  # A round's gain comes only once all its bits are sent.
            axes.plot(x, mean, drawstyle="steps-post" if as_stairs else "default", **look)
            band = {"color": look["color"], "alpha": 0.15, "linewidth": 0}
            axes.fill_between(x, low, high, step="post" if as_stairs else None, **band)
        if not self.x_is_swept and x[-1] < last_x:
            # The runs of this series have ended, and they keep their last values.
            thin = {"color": look["color"], "linestyle": look["linestyle"], "linewidth": 0.5}
            axes.plot([x[-1], last_x], [mean[-1], mean[-1]], label="_held", **thin)
        if self._has_best_round(rows[0]):
            style.mark_best_round(axes, int(x[mean.argmax()]), mean.max(), look["color"])
        if self.has_published:
            self._mark_published(axes, x, self.y_values("published")[rows])

    def _settings_of(self, row: int) -> Array:
        """A mask over the settings, which is true where the swept keys are as in this row."""
        summary = self.result.summary
        matches = np.ones(len(summary["trials"]), bool)
        for key in self.result._study.keys:
            matches &= summary[key] == self.table[key][row]
        return matches

    def _has_best_round(self, row: int) -> bool:
        """Whether this row's curve is a net rate by round, with a best round to stop at."""
        if self.x != "round" or self.y not in ("net_utility", "net_throughput"):
            return False
        # Where each round is a block of its own, there is no round to stop at.
        has_one = np.isfinite(self.result.summary.get("best_round_mean", np.nan))
        return bool((has_one & self._settings_of(row)).any())

    def _fault_onsets(self, row: int) -> set[Onset]:
        """The planned faults of this row's setting, if there is an axis of rounds to mark."""
        if self.x != "round":
            return set()
        setting = self.result._study.settings[int(self._settings_of(row).argmax())]
        return planned_onsets([validated(Fault, fault) for fault in setting.raw.get("fault", ())])

    def _label_categories(self, axes: Axes) -> None:
        """Write the categories down the vertical axis. Axes that show others are refused."""
        texts = [fill(literal(name), CATEGORY_LETTERS) for name in self.categories]
        if axes.containers and texts != [text.get_text() for text in axes.get_yticklabels()]:
            raise InputError("ax: already shows other settings. Give this figure axes of its own.")
        axes.set_yticks(range(len(texts)), texts)
        axis_label = "" if self.x in SELF_EXPLANATORY_KEYS else literal(self.x_label)
        axes.set(ylim=(len(texts) - 0.5, -0.5), ylabel=axis_label)

    def _scale_x_axis(self, axes: Axes) -> None:
        """Label a numeric horizontal axis, and choose its scale."""
        x = self.x_values
        axes.set_xlabel(literal(self.x_label))
        has_crowded_start = not self.x_is_swept and (
            self.table["round"].max() > MOST_LINEAR_ROUNDS or spans_decades(x[x > 0])
        )
        if spans_decades(x):
            axes.set_xscale("log")
        elif has_crowded_start:
            style.stretch_start(axes, x)
        elif (x == x.round()).all():
            style.whole_ticks(axes.xaxis)

    def _scale_measure_axis(self, axes: Axes, axis: str, is_given: bool) -> None:
        """Label the measure's axis, which is "x" or "y", and choose its scale.

        Axes that a researcher has given get no upper limit, since more may be drawn on them.
        """
        mean = self.y_values("mean")
        stays_linear = self.y.endswith(("rate", "utility", "throughput"))
        if spans_decades(mean, factor=30) and not stays_linear:
            axes.set(**{f"{axis}scale": "log"})
            if not is_given:
                axes.set(**{f"{axis}lim": (np.nanmin(mean) / 1.6, np.nanmax(mean) * 1.6)})
        elif self.y == "bits" and spans_decades(mean[mean > 0], factor=1000):
            set_scale = axes.set_xscale if axis == "x" else axes.set_yscale
            set_scale("symlog", linthresh=1)  # The axis needs a 0, since some methods send nothing.
            upper = None if is_given else np.nanmax(mean) * 3
            axes.set(**{f"{axis}lim": (-0.5, upper)})
        place = axes.get_subplotspec()
        if is_given or axis == "x" or place is None or place.is_first_col():
            axes.set(**{f"{axis}label": label_in(self.result, self.y)})


def _rate_distribution(result: SweepData, canvas: Canvas) -> None:
    """Draw each setting's empirical CDF of the rates, over all receivers of all trials."""
    axes = canvas.panel()
    axes.set(xlabel=label_in(result, "rate"), ylabel="Share of receivers at or below")
    for index, (name, mask) in enumerate(_row_groups(result, result.rates, result._study.keys)):
        rates = np.sort(result.rates["rate"][mask])
        axes.ecdf(rates, **canvas.series(name, index, len(rates)))
        shares = np.arange(1, len(rates) + 1) / len(rates)
        canvas.add_to_csv({"Series": name, axes.get_xlabel(): rates, axes.get_ylabel(): shares})
    axes.set_xlim(left=0)
    canvas.title(figure_note(result))
    canvas.legend()


def _horizontal_key(result: SweepData) -> str | None:
    """`sweep.x`, or else the swept key with the most values. A numeric key is preferred."""
    keys = result._study.keys
    counts = {key: len(set(result.summary[key])) for key in keys}
    numeric = [key for key in keys if result.summary[key].dtype.kind != "U" and counts[key] > 1]
    longest = max(numeric or keys, key=lambda key: counts[key], default=None)
    return result._study.sweep.x or longest


def _table_of_all_measures(result: SweepData) -> dict[str, Array]:
    """The summary with a row for each measure and setting, as if "measure" were a swept key."""
    summary = result.summary
    names = measures_of(result)
    table = {key: np.tile(summary[key], len(names)) for key in result._study.keys}
    table["measure"] = np.repeat([label_in(result, name) for name in names], len(summary["trials"]))
    for statistic in ("mean", "low", "high"):
        table[f"value_{statistic}"] = np.hstack(
            [summary[f"{name}_{statistic}"] / shown_unit(name) for name in names]
        )
    return table


def _curve_drawings(result: SweepData) -> dict[str, Drawing]:
    """The figures of `sweep.curves`: each against the rounds, the bits and any simulated time."""
    suffixes = {"round": "by-round", "bits": "by-bits"}
    if "time_ms_mean" in result.curves:
        suffixes["time_ms"] = "by-time"
    drawings: dict[str, Drawing] = {}
    for name in result._study.sweep.curves:
        if f"{name}_mean" not in result.curves:
            continue
        for against, suffix in suffixes.items():
            if against != name:
                plot = MeasurePlot(result, result.curves, result._study.keys, against, name)
                drawings |= plot.drawings(f"{name}-{suffix}")
    return drawings


def sweep_drawings(result: SweepData) -> Drawings:
    """All the figures that the sweep has the data for, by name."""
    drawings = _curve_drawings(result)
    x = _horizontal_key(result)
    other_keys = [key for key in result._study.keys if key != x]
    if result._study.sweep.together and measures_of(result):
        table = _table_of_all_measures(result)
        plot = MeasurePlot(result, table, ["measure", *other_keys], x, "value")
        drawings |= plot.drawings("together")
    for name in measures_of(result):
        if np.isfinite(result.summary[f"{name}_mean"]).any():
            drawings |= MeasurePlot(result, result.summary, other_keys, x, name).drawings(name)
    if result.rates:
        drawings["rate-cdf"] = partial(_rate_distribution, result)
    return drawings
