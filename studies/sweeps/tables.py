"""From the rows of finished trials to the tables of a sweep.

A setting is one point of the sweep's grid, and its labels are the values of the swept keys. A run
is one Monte-Carlo trial of one setting. A table is a dict of columns.
"""

from collections.abc import Mapping
from itertools import chain, compress

import numpy as np

from ...coordinator.record.observer import milestones
from ...core.arrays import Array
from ..scenario.settings import Raw
from ..scenario.study import Setting, Study
from .rows import Row, columns
from .trials import FAILURES

Rows = Mapping[tuple[int, int], Row]  # The keys are (setting, trial).
PAIRED = ("utility", "throughput", "net_throughput")  # These get their gain over a reference.
TEXT = ("outcome", "warnings", "error")


def _statistics(name: str, values: Array, confidence: float) -> dict[str, Array]:
    """The mean over the first axis, its Student-t confidence interval, and its standard error.

    The keys are `name` with _mean, _low, _high and _sem. A single value has no interval, and a
    NaN among the values leaves no mean.
    """
    from scipy.special import stdtrit

    count = len(values)
    unknown = np.full(values.shape[1:], np.nan)
    mean = values.mean(0) if count else unknown
    error = values.std(0, ddof=1) / count**0.5 if count > 1 else unknown
    half_width = stdtrit(max(count - 1, 1), (1 + confidence) / 2) * error
    return {
        f"{name}_mean": mean,
        f"{name}_low": mean - half_width,
        f"{name}_high": mean + half_width,
        f"{name}_sem": error,
    }


def _by_setting(study: Study, rows: Rows) -> list[list[Row]]:
    """For each setting, the rows of its finished trials, in the order of their numbers."""
    grouped: list[list[Row]] = [[] for _ in study.settings]
    for setting, trial in sorted(rows):
        grouped[setting].append(rows[setting, trial])
    return grouped


def _with_fairness(row: Row) -> Row:
    """Add Jain's index to a row. It is 1 for equal rates, and 1/n if one of n receivers has all."""
    rates = np.array(row["rates"], float)
    jain = rates.sum() ** 2 / (len(rates) * rates @ rates) if rates.any() else None
    return {**row, "jain": jain}


def _gains(name: str, by_trial: Array, study: Study) -> dict[str, Array]:
    """Each setting's mean difference from its reference, over the trials that both have finished.

    `by_trial` is [setting, trial], with NaN where a run is missing or has failed.
    """
    differences = by_trial - by_trial[study.references]
    gains = [
        _statistics("gain", own[np.isfinite(own)], study.sweep.confidence) for own in differences
    ]
    return {
        f"{name}_gain": np.array([gain["gain_mean"] for gain in gains]),
        f"{name}_gain_low": np.array([gain["gain_low"] for gain in gains]),
        f"{name}_gain_high": np.array([gain["gain_high"] for gain in gains]),
    }


def _label_columns(study: Study, settings: Array) -> dict[str, Array]:
    """The columns of the swept keys, for a table whose rows belong to these settings."""
    labels = columns([setting.labels for setting in study.settings])
    return {name: column[settings] for name, column in labels.items()}


def rates_table(study: Study, rows: Rows) -> dict[str, Array]:
    """A row for each receiver of each run that has not failed, under `record.rates`."""
    kept = {
        run: rows[run]["rates"]
        for run in sorted(run for run, row in rows.items() if "rates" in row)
        if rows[run]["outcome"] not in FAILURES
    }
    if not kept:
        return {}
    counts = [len(rates) for rates in kept.values()]
    settings, trials = np.repeat(np.array(list(kept)), counts, 0).T
    return _label_columns(study, settings) | {
        "trial": trials,
        "receiver": np.concatenate([np.arange(count) for count in counts]),
        "rate": np.concatenate([np.array(rates, float) for rates in kept.values()]),
    }


def trial_tables(study: Study, rows: Rows) -> tuple[dict[str, Array], dict[str, Array]]:
    """The table `trials`, with a row for each run, and `summary`, with one for each setting.

    Means are over the trials that did not fail, and `failed` counts the others.
    """
    runs = sorted(rows)
    settings, trials = np.fromiter(chain.from_iterable(runs), int).reshape(-1, 2).T
    with_rates = {run: _with_fairness(row) for run, row in rows.items() if "rates" in row}
    measured = columns([with_rates.get(run) or rows[run] for run in runs])
    measured.setdefault("warnings", np.full(len(runs), ""))  # Rows of format 1 lack them.

    last = [name for name in ("warnings", "error") if name in measured]
    first = [name for name in measured if name not in last]
    table = _label_columns(study, settings) | {"trial": trials}
    table |= {name: measured[name] for name in (*first, *last)}

    summary = _summary(study, runs, settings, measured, with_rates)
    for name in PAIRED:
        if len(study.settings) > 1 and name in measured:
            by_trial = np.full((len(study.settings), trials.max() + 1), np.nan)
            failed = np.isin(measured["outcome"], FAILURES)
            by_trial[settings, trials] = np.where(failed, np.nan, measured[name])
            summary |= _gains(name, by_trial, study)
    return table, summary


def _summary(
    study: Study,
    runs: list[tuple[int, int]],
    settings: Array,
    measured: dict[str, Array],
    with_rates: Rows,
) -> dict[str, Array]:
    """Each setting's labels, its counts of trials, and the statistics of all numeric measures.

    Args:
        study: The study.
        runs: The (setting, trial) of each finished run, sorted.
        settings: [run], the setting of each.
        measured: The columns [run] of their rows.
        with_rates: The rows that hold every receiver's rate.
    """
    names = [name for name in measured if name not in TEXT]
    values = np.array([measured[name] for name in names], float).reshape(len(names), len(runs)).T
    outcomes = measured.get("outcome", np.zeros(0, str))
    starts = np.searchsorted(settings, np.arange(len(study.settings) + 1))
    lines = []
    for index, setting in enumerate(study.settings):
        own = slice(starts[index], starts[index + 1])
        succeeded = ~np.isin(outcomes[own], FAILURES)
        line = setting.labels | {
            "trials": len(succeeded),
            "failed": int((~succeeded).sum()),
            "converged": int((outcomes[own] == "converged").sum()),
            "warned": int((measured["warnings"][own] != "").sum()),
        }
        if setting.published is not None:
            line["published"] = setting.published
        rated_runs = [run for run in compress(runs[own], succeeded) if run in with_rates]
        rates = [rate for run in rated_runs for rate in with_rates[run]["rates"]]
        if rates:
            line["rate_5th_percentile"] = float(np.percentile(np.array(rates, float), 5))
        statistics = _statistics("", values[own][succeeded], study.sweep.confidence)
        for place, name in enumerate(names):
            for suffix, by_measure in statistics.items():
                line[name + suffix] = by_measure[place]
        lines.append(line)
    return columns(lines)


def _curve_lines(setting: Setting, rows: list[Row], confidence: float) -> list[Raw]:
    """One setting's rows of the table `curves`. A run that has ended keeps its last values."""
    last_round = max(row["rounds"] for row in rows)
    length = max(len(row["curves"]["bits"]) for row in rows)
    # Curves are recorded only at the rounds in `milestones`. The huge limit lists enough of them.
    table: dict[str, Array] = {"round": np.minimum(milestones(10**12)[:length], last_round)}
    for name in rows[0]["curves"]:
        curves = [row["curves"][name] for row in rows]
        padded = np.array([curve + curve[-1:] * (length - len(curve)) for curve in curves], float)
        table |= _statistics(name, padded, confidence)
    return [
        setting.labels | {name: column[point] for name, column in table.items()}
        for point in range(length)
    ]


def curves_table(study: Study, rows: Rows) -> dict[str, Array]:
    """A row for each setting and recorded round, with the statistics of `sweep.curves`."""
    if not study.sweep.curves:
        return {}
    lines = []
    for setting, own_rows in zip(study.settings, _by_setting(study, rows), strict=True):
        with_curves = [row for row in own_rows if "curves" in row]
        if with_curves:
            lines += _curve_lines(setting, with_curves, study.sweep.confidence)
    return columns(lines)
