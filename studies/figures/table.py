"""A sweep's table for people: on the screen, on the page and in a notebook."""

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
    """With the unit that it has in this study."""
    raws = [setting.raw for setting in result._study.settings]
    if name == "channel.distance" and raws[0].get("channel", {}).get("model") in (
        "fir",
        "rayleigh",
    ):
        return "Distance (cross over direct)"
    problems = (raw.get("problem", {}) for raw in raws)
    units = {utility_unit(one.get("kind", DEFAULT_KIND), one.get("utility")) for one in problems}
    return label(name, units.pop() if len(units) == 1 else "each setting's own units")


def measures_of(result: SweepData) -> list[str]:
    return [name for name in result._study.sweep.measures if f"{name}_mean" in result.summary]


def confidence_level(result: SweepData) -> str:
    return f"{100 * result._study.sweep.confidence:.10g}%"


def published_label(result: SweepData) -> str:
    return result._study.sweep.published_label or "Published"


def _with_paired_gain(result: SweepData) -> list[str]:
    """A utility's gain is shown only between methods, since other settings can change its terms."""
    names = [name for name in measures_of(result) if f"{name}_gain" in result.summary]
    return [name for name in names if name != "utility" or "method.name" in result.summary]


def interval(mean: float, half_width: float) -> str:
    """To the second digit of the uncertainty."""
    if not math.isfinite(mean):
        return "-"
    if not half_width > 1e-9 * abs(mean):
        return f"{mean:.6g}"
    if not 1e-3 < max(abs(mean), half_width) < 1e6:
        return f"{mean:.3g} ± {half_width:.2g}"
    decimals = max(0, 1 - math.floor(math.log10(half_width)))
    return f"{mean:.{decimals}f} ± {half_width:.{decimals}f}"


def rows_of(result: SweepData) -> list[list[str]]:
    """The heading, then a row for each setting."""
    summary, keys = result.summary, result._study.keys
    columns = [[label_in(result, key), *map(cell_text, summary[key].tolist())] for key in keys]
    for index, name in enumerate(measures_of(result)):
        scale = shown_unit(name)
        means, highs = summary[f"{name}_mean"] / scale, summary[f"{name}_high"] / scale
        columns.append([label_in(result, name), *map(interval, means, highs - means)])
        if index == 0 and "published" in summary:
            published = (interval(value / scale, 0) for value in summary["published"])
            columns.append([published_label(result), *published])
        if name in _with_paired_gain(result):
            gains, highs = (summary[f"{name}_gain{end}"] / scale for end in ("", "_high"))
            cells = enumerate(map(interval, gains, highs - gains))
            references = set(result._study.references)
            columns.append([PAIRED_GAINS[name], *("" if i in references else c for i, c in cells)])
    if "rate_5th_percentile" in summary:
        lows = (f"{v:.3g}" if v >= 0 else "-" for v in summary["rate_5th_percentile"].round(9))
        columns.append([label("rate_5th_percentile"), *lows])
    counts = zip(summary["converged"], summary["trials"], strict=True)
    columns.append(["Converged", *(f"{converged}/{trials}" for converged, trials in counts)])
    if result.warned:
        columns.append(["Warned", *map(str, summary["warned"])])
    if result.failed:
        columns.append(["Failed", *map(str, summary["failed"])])
    return [list(row) for row in zip(*columns, strict=True)]


def csv_rows(result: SweepData) -> list[list[str]]:
    """CSV has no place for notes, so each setting's first warning gets a column."""
    rows = rows_of(result)
    if not result.warned:
        return rows
    by_setting = np.split(result.trials["warnings"], result.summary["trials"].cumsum()[:-1])
    firsts = ["First warning", *(next(filter(None, own.tolist()), "") for own in by_setting)]
    return [[*row, first] for row, first in zip(rows, firsts, strict=True)]


def _finished_trials(result: SweepData) -> str:
    least, most = result.summary["trials"].min(), result.summary["trials"].max()
    count = f"{least} to {most}" if least < most else f"{most}"
    planned = f", of {result._study.sweep.trials} planned" if result.missing else ""
    return f"{count} trial{'s' * (count != '1')} per setting{planned}"


def figure_note(result: SweepData) -> str:
    """What a figure must say, since it travels without its table."""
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


def caveats(result: SweepData) -> list[str]:
    sweep = result._study.sweep
    level = confidence_level(result)
    notes = [f"Means ± {level} confidence intervals, over {_finished_trials(result)}."]
    if _with_paired_gain(result):
        rival = "variant" if result._study.rival_key == VARIANT else "method"
        first = f"{rival} at the same setting" if result._study.rival_key else "row"
        notes.append(
            f"The paired gain is the mean difference from the first {first}, draw by draw."
        )
    if result.failed:
        first = next(error for error in result.trials["error"] if error)
        notes.append(
            f"{result.failed} runs FAILED, and the means leave them out. The first: {first}"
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
    if absent and len(result.trials.get("trial", ())) > result.failed:
        notes.append(
            f"No run recorded {', '.join(absent)}. See the columns of trials.csv and rounds.csv."
        )
    return notes


def text_table(result: SweepData) -> list[str]:
    rows = rows_of(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]
