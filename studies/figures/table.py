"""A sweep's table for people, with its notes: on the screen, on the page and in a notebook.

It has a row for each setting (a combination of the swept keys' values), with the mean of each
measure over the trials. A paired gain is the mean difference from a reference setting on the same
draws.
"""

import math

import numpy as np

from ...agents.problems.catalogue import DEFAULT_KIND
from ..results import SweepData
from ..scenario.study import METHOD, VARIANT
from .labels import cell_text, label, shown_unit, utility_unit

PAIRED_GAINS = {
    "utility": "Paired gain",
    "throughput": "Paired gain (Mbit/s)",
    "net_throughput": "Paired net gain (Mbit/s)",
}


def label_in(result: SweepData, name: str) -> str:
    """The label of a measure or a key, with the unit that it has in this study."""
    scenarios = [setting.raw for setting in result._study.settings]
    if name == "channel.distance":
        model = scenarios[0].get("channel", {}).get("model")
        if model in ("fir", "rayleigh"):
            return "Distance (cross over direct)"
    problems = (raw.get("problem", {}) for raw in scenarios)
    units = {utility_unit(one.get("kind", DEFAULT_KIND), one.get("utility")) for one in problems}
    return label(name, units.pop() if len(units) == 1 else "each setting's own units")


def measures_of(result: SweepData) -> list[str]:
    """Those of `sweep.measures` that the runs recorded."""
    return [name for name in result._study.sweep.measures if f"{name}_mean" in result.summary]


def confidence_level(result: SweepData) -> str:
    """The level of the intervals as text, such as "95%"."""
    return f"{100 * result._study.sweep.confidence:.10g}%"


def published_label(result: SweepData) -> str:
    return result._study.sweep.published_label or "Published"


def _measures_with_gain(result: SweepData) -> list[str]:
    """The measures whose paired gain is shown.

    That of the utility is shown only between methods, since other keys can change its terms.
    """
    names = [name for name in measures_of(result) if f"{name}_gain" in result.summary]
    return [name for name in names if name != "utility" or METHOD in result.summary]


def _interval_text(mean: float, half_width: float) -> str:
    """The text "mean ± half width", rounded to the second digit of the half width."""
    if not math.isfinite(mean):
        return "-"
    is_uncertain = half_width > 1e-9 * abs(mean)  # This is false for NaN as well.
    if not is_uncertain:
        return f"{mean:.6g}"
    fits_fixed_point = 1e-3 < max(abs(mean), half_width) < 1e6
    if not fits_fixed_point:
        return f"{mean:.3g} ± {half_width:.2g}"
    decimals = max(0, 1 - math.floor(math.log10(half_width)))
    return f"{mean:.{decimals}f} ± {half_width:.{decimals}f}"


def _mean_column(result: SweepData, name: str) -> list[str]:
    """The heading of a measure, and then "mean ± half width" for each setting."""
    means = result.summary[f"{name}_mean"] / shown_unit(name)
    highs = result.summary[f"{name}_high"] / shown_unit(name)
    return [label_in(result, name), *map(_interval_text, means, highs - means)]


def _published_column(result: SweepData, name: str) -> list[str]:
    """The heading and each setting's published value, which has no interval (a half width of 0)."""
    values = result.summary["published"] / shown_unit(name)
    return [published_label(result), *(_interval_text(value, 0) for value in values)]


def _gain_column(result: SweepData, name: str) -> list[str]:
    """The heading and the paired gains of a measure. A reference's own cell is empty."""
    gains = result.summary[f"{name}_gain"] / shown_unit(name)
    highs = result.summary[f"{name}_gain_high"] / shown_unit(name)
    references = set(result._study.references)
    column = [PAIRED_GAINS[name]]
    for setting, text in enumerate(map(_interval_text, gains, highs - gains)):
        column.append("" if setting in references else text)
    return column


def rows_of(result: SweepData) -> list[list[str]]:
    """The table as text: the heading, and then a row for each setting."""
    summary = result.summary
    columns = [
        [label_in(result, key), *map(cell_text, summary[key].tolist())]
        for key in result._study.keys
    ]
    for index, name in enumerate(measures_of(result)):
        columns.append(_mean_column(result, name))
        if index == 0 and "published" in summary:
            columns.append(_published_column(result, name))
        if name in _measures_with_gain(result):
            columns.append(_gain_column(result, name))
    if "rate_5th_percentile" in summary:
        rates = summary["rate_5th_percentile"].round(9)
        cells = (f"{rate:.3g}" if rate >= 0 else "-" for rate in rates)
        columns.append([label("rate_5th_percentile"), *cells])
    counts = zip(summary["converged"], summary["trials"], strict=True)
    columns.append(["Converged", *(f"{converged}/{trials}" for converged, trials in counts)])
    if result.warned:
        columns.append(["Warned", *map(str, summary["warned"])])
    if result.failed:
        columns.append(["Failed", *map(str, summary["failed"])])
    return [list(row) for row in zip(*columns, strict=True)]


def csv_rows(result: SweepData) -> list[list[str]]:
    """The table for a CSV file, which has no notes. Each setting's first warning gets a column."""
    rows = rows_of(result)
    if not result.warned:
        return rows
    column = ["First warning"]
    boundaries = result.summary["trials"].cumsum()[:-1]
    for warnings in np.split(result.trials["warnings"], boundaries):
        column.append(next((warning for warning in warnings.tolist() if warning), ""))
    return [[*row, cell] for row, cell in zip(rows, column, strict=True)]


def _finished_trials(result: SweepData) -> str:
    """A phrase such as "3 to 5 trials per setting, of 10 planned"."""
    least = result.summary["trials"].min()
    most = result.summary["trials"].max()
    count = f"{least} to {most}" if least < most else f"{most}"
    noun = "trial" if count == "1" else "trials"
    planned = f", of {result._study.sweep.trials} planned" if result.missing else ""
    return f"{count} {noun} per setting{planned}"


def figure_note(result: SweepData) -> str:
    """The caveats that a figure must state, since it travels without its table. It may be empty."""
    counts = {
        "failed runs are left out": result.failed,
        "runs ended with a warning": result.warned,
        "runs are missing": result.missing,
    }
    return "; ".join(f"{count} {text}" for text, count in counts.items() if count)


def _warning_notes(result: SweepData) -> list[str]:
    """The count of the warned runs and their first warning, for each method if those are swept."""
    warnings = result.trials["warnings"].tolist()
    methods = result.trials[METHOD].tolist() if METHOD in result.trials else [""] * len(warnings)
    by_method: dict[str, list[str]] = {}
    for method, warning in zip(methods, warnings, strict=True):
        if warning:
            by_method.setdefault(method, []).append(warning)
    notes = []
    for method, own in by_method.items():
        runs = f"{len(own)} runs of {method}" if method else f"{len(own)} runs"
        notes.append(f"{runs} ended with a WARNING. The first: {own[0]}")
    return notes


def _gain_reference(result: SweepData) -> str:
    """The words for what a paired gain is measured against."""
    rival_key = result._study.rival_key
    if rival_key is None:
        return "the first row"
    rival = "variant" if rival_key == VARIANT else "method"
    return f"the first {rival} at the same setting"


def caveats(result: SweepData) -> list[str]:
    """The notes below the table: what its numbers mean, and what they leave out."""
    sweep = result._study.sweep
    level = confidence_level(result)
    notes = [f"Means ± {level} confidence intervals, over {_finished_trials(result)}."]
    if _measures_with_gain(result):
        notes.append(
            f"The paired gain is the mean difference from {_gain_reference(result)}, draw by draw."
        )
    if result.failed:
        first_error = next(error for error in result.trials["error"] if error)
        notes.append(
            f"{result.failed} runs FAILED, and the means leave them out. The first: {first_error}"
        )
    notes += _warning_notes(result)
    if result._format_1_runs:
        notes.append(
            f"An earlier release made {result._format_1_runs} of the runs. It recorded no "
            "warnings, and may have stopped and counted signaling differently."
        )
    if result.missing:
        notes.append(f"{result.missing} runs are missing. `cochannel resume` adds them.")
    absent = [name for name in sweep.measures if name not in measures_of(result)]
    absent += [name for name in sweep.curves if f"{name}_mean" not in result.curves]
    any_run_succeeded = len(result.trials.get("trial", ())) > result.failed
    if absent and any_run_succeeded:
        notes.append(
            f"No run recorded {', '.join(absent)}. See the columns of trials.csv and rounds.csv."
        )
    return notes


def text_table(result: SweepData) -> list[str]:
    """The table as lines for the screen, with its columns aligned to the right."""
    rows = rows_of(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]
