"""From the rows of finished trials to the tables of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...channels.arrays import Array
from ...coordinator.observer import milestones
from .study import Study
from .trials import FAILURES, Row

Rows = Mapping[tuple[int, int], Row]  # by setting and trial
TEXT = ("outcome", "error")


def _columns(rows: Sequence[Row]) -> dict[str, Array]:
    names = dict.fromkeys(name for row in rows for name in row if name != "curves")

    def column(name: str) -> Array:
        values = [row.get(name) for row in rows]
        if any(isinstance(value, str) for value in values):
            return np.array(["" if value is None else str(value) for value in values])
        return np.array([np.nan if value is None else value for value in values])

    return {name: column(name) for name in names}


def _statistics(name: str, values: Array, confidence: float) -> dict[str, Any]:
    """Over the first axis. One value has no interval, and a missing one leaves no mean."""
    from scipy.special import stdtrit

    count, unknown = len(values), np.full(values.shape[1:], np.nan)
    mean = values.mean(0) if count else unknown
    error = values.std(0, ddof=1) / count**0.5 if count > 1 else unknown
    half = stdtrit(max(count - 1, 1), (1 + confidence) / 2) * error
    return {
        f"{name}_mean": mean,
        f"{name}_low": mean - half,
        f"{name}_high": mean + half,
        f"{name}_sem": error,
    }


def _by_setting(study: Study, rows: Rows) -> list[list[Row]]:
    grouped: list[list[Row]] = [[] for _ in study.settings]
    for setting, trial in sorted(rows):
        grouped[setting].append(rows[setting, trial])
    return grouped


def trials_table(study: Study, rows: Rows) -> dict[str, Array]:
    table = _columns(
        [study.settings[s].labels | {"trial": t} | rows[s, t] for s, t in sorted(rows)]
    )
    return {name: table[name] for name in sorted(table, key=lambda name: name == "error")}


def summary_table(study: Study, rows: Rows) -> dict[str, Array]:
    """Means are over the trials that did not fail, and `failed` counts the others."""
    grouped, lines = _by_setting(study, rows), []
    names = dict.fromkeys(name for own in grouped for row in own for name in row)
    for setting, own in zip(study.settings, grouped, strict=True):
        good = [row for row in own if row["outcome"] not in FAILURES]
        line = setting.labels | {"trials": len(own), "failed": len(own) - len(good)}
        line["converged"] = sum(row["outcome"] == "converged" for row in own)
        if setting.published is not None:
            line["published"] = setting.published
        for name in (name for name in names if name not in (*TEXT, "curves")):
            values = np.array([row.get(name) for row in good], float)
            line |= {
                k: float(v) for k, v in _statistics(name, values, study.sweep.confidence).items()
            }
        lines.append(line)
    return _columns(lines)


def curves_table(study: Study, rows: Rows) -> dict[str, Array]:
    lines = []
    for setting, own in zip(study.settings, _by_setting(study, rows), strict=True):
        if not (having := [row for row in own if "curves" in row]):
            continue
        last = max(row["rounds"] for row in having)
        length = max(len(row["curves"]["bits"]) for row in having)
        columns: dict[str, Any] = {"round": np.minimum(milestones(10**12)[:length], last)}
        for name in having[0]["curves"]:
            curves = [row["curves"][name] for row in having]
            held = np.array([curve + curve[-1:] * (length - len(curve)) for curve in curves], float)
            columns |= _statistics(name, held, study.sweep.confidence)
        lines += [setting.labels | {k: v[i] for k, v in columns.items()} for i in range(length)]
    return _columns(lines)
