"""The facts of a run: lines of text by their headings, for the screen, a report and a notebook.

`summary` is the content of summary.json. A function named `..._facts` returns lines by their
headings, and leaves out those that the run has no data for.
"""

import math

import numpy as np

from ...agents.problems.kind import kind_named
from ...core.errors import counted
from ..results import RunData
from ..scenario.settings import Raw

SI_PREFIXES = ("", "k", "M", "G", "T")
NEGLIGIBLE_VIOLATION = 1e-9  # A constraint violation up to this is not shown.


def _with_prefix(count: float, unit: str) -> str:
    """The count with an SI prefix, as in "1.5 Mbit"."""
    thousands = min(int(math.log10(max(count, 1))) // 3, len(SI_PREFIXES) - 1)
    return f"{count / 1000**thousands:.4g} {SI_PREFIXES[thousands]}{unit}"


def _rate_text(result: RunData, nats: float) -> str:
    """A rate in nats and, if the solution tells the number of carriers, in bit/s/Hz.

    A rate in nats is a sum over the carriers, and each carrier takes its own bandwidth.
    """
    text = f"{nats:.7g} nats"
    if "x" not in result.solution:
        return text
    layout = kind_named(result.summary["problem"]).channels
    has_powers = layout is not None and not layout.has_antennas
    on_carriers = has_powers or result.x.ndim == 4  # Matrices may have a carrier axis.
    carriers = result.x.shape[1] if on_carriers else 1
    over = f" over {carriers} carriers" if carriers > 1 else ""
    return f"{text} = {nats / math.log(2) / carriers:.5g} bit/s/Hz{over}"


def _utility_text(result: RunData) -> str:
    """The utility with its unit, if that is nats. Only an unweighted one also gets bit/s/Hz."""
    if result.summary["unit"] != "nats":
        return f"{result.utility:.8g}"
    weights = result.scenario.problem.weights
    if weights is not None and (np.asarray(weights) != 1).any():
        return f"{result.utility:.7g} weighted nats"
    return _rate_text(result, result.utility)


def _utility_heading(summary: Raw) -> str:
    """Where channels change, the utility is a mean over the rounds or over independent draws."""
    if "achieved" not in summary:
        return "Utility"
    return "Mean utility" if summary["achieved"] == summary["utility"] else "Ergodic utility"


def _performance_facts(result: RunData) -> dict[str, str]:
    """The utility, and the rates and efficiency that came with it."""
    summary = result.summary
    heading = _utility_heading(summary)
    lines = {heading: _utility_text(result)}
    if heading == "Mean utility" and summary.get("ergodic") is not None:
        lines["Ergodic utility"] = f"{summary['ergodic']:.7g}, if the last strategy were kept"

    rates = result.rates
    has_radio_rates = len(rates) > 0 and kind_named(summary["problem"]).channels is not None
    shows_sum_rate = math.isclose(rates.sum(), result.utility) and "bit/s/Hz" in lines[heading]
    if has_radio_rates and not shows_sum_rate:
        sum_rate = _rate_text(result, rates.sum())
        lines["Sum rate"] = f"{sum_rate}; the lowest rate is {rates.min():.4g} nats"
    if summary.get("throughput") is not None:
        lines["Throughput"] = _with_prefix(summary["throughput"], "bit/s")
    if summary.get("bits_per_joule") is not None:
        lines["Energy efficiency"] = _with_prefix(summary["bits_per_joule"], "bit/J")
    return lines


def _convergence_facts(result: RunData) -> dict[str, str]:
    """The rounds and updates, the stationarity residual, and any notable constraint violation."""
    summary = result.summary
    outer = f", {summary['outer_rounds']} of them outer" if "outer_rounds" in summary else ""
    lines = {"Rounds": f"{result.rounds}{outer}; {summary['updates']} updates"}
    if summary["residual"] is not None:
        lines["Residual"] = f"{summary['residual']:.2g}"
    if summary["violation"] is not None and summary["violation"] > NEGLIGIBLE_VIOLATION:
        lines["Violation"] = f"{summary['violation']:.2g}"
    return lines


def _signaling_facts(result: RunData) -> dict[str, str]:
    """The bits and messages of each kind of signaling, and the deliveries that were dropped."""
    totals = (
        f"{kind} {_with_prefix(counts['bits'], 'bit')} in {counts['messages']:,} messages"
        for kind, counts in result.signaling.items()
    )
    lines = {"Signaling": "; ".join(totals)}
    deliveries = result.summary["deliveries"]
    if deliveries.get("dropped"):
        lines["Dropped"] = f"{deliveries['dropped']:,} of {deliveries['due']:,} deliveries"
    return lines


def _overhead_facts(result: RunData) -> dict[str, str]:
    """The share of a block's symbols that signaling takes, and the rate that is left."""
    summary = result.summary
    if summary.get("overhead") is None:
        return {}
    if "best_round" in summary:  # All rounds share one block.
        block = "a block"
        when = "at the last round"
    else:
        block = "the mean block"
        when = "on average over the blocks"
    symbols = result.scenario.frame.symbols
    lines = {"Overhead": f"{100 * summary['overhead']:.4g}% of {block} of {symbols:,.10g} symbols"}
    if summary["net_utility"] is not None:
        lines["Net rate"] = f"{_rate_text(result, summary['net_utility'])}, {when}"
    return lines


def _time_facts(result: RunData) -> dict[str, str]:
    """Simulated time and the cost of air time, as far as the run has them."""
    summary = result.summary
    lines = {}
    if summary.get("time_ms") is not None:
        lines["Simulated time"] = f"{summary['time_ms']:.6g} ms"
    lines |= _overhead_facts(result)
    if summary.get("net_throughput") is not None:
        lines["Net throughput"] = _with_prefix(summary["net_throughput"], "bit/s")
    if summary.get("best_net_utility") is not None:
        best = _rate_text(result, summary["best_net_utility"])
        lines["Best net rate"] = f"{best}, by stopping at round {summary['best_round']}"
        if "starts" in summary:
            lines["Best net rate"] += f" of start {summary['starts']['best']}"
    return lines


def _tracking_text(summary: Raw) -> str:
    """How far the run stayed below the best known utility, as a gap and if known as a share."""
    gap = f"{summary['tracking_gap']:.4g} {summary['unit'] or ''}".strip()
    share = summary.get("tracking")
    if share is None:
        return f"the mean gap to the best known utility is {gap}"
    return f"{share:.1%} of the best known utility; the mean gap is {gap}"


def _comparison_facts(summary: Raw) -> dict[str, str]:
    """How the run compares with the best known utility, with a full run, and with theory."""
    lines = {}
    if summary.get("tracking_gap") is not None:
        lines["Tracking"] = _tracking_text(summary)
    if full_run := summary.get("full_run"):
        lines["Stopping early"] = (
            f"lost {full_run['utility_lost']:.4g} of {full_run['utility']:.6g}; saved "
            f"{full_run['rounds_saved']} rounds and {full_run['bits_saved']:,} bits"
        )
    if "constant_step" in summary:
        lines["Constant step"] = summary["constant_step"]["verdict"]
    for name, bound in summary.get("bounds", {}).items():
        lines[name] = bound["verdict"]
    return lines


def _engine_text(summary: Raw) -> str:
    """Where the users computed, and the wall-clock seconds of starting and of solving."""
    engine = summary["engine"]
    seconds = summary["seconds"]
    host = f"{engine['actors']} Ray actors" if engine["kind"] == "ray" else "local"
    if engine["restarts"]:
        host += f", {counted(engine['restarts'], 'restart')}"
    return f"{host}; {seconds['startup']:.1f} s to start, {seconds['solve']:.2f} s to solve"


def facts(result: RunData) -> dict[str, str]:
    """All the facts that the run has, in the order in which they are shown."""
    summary = result.summary
    lines = {
        "Outcome": f"{result.outcome}. {summary['reason']}",
        **_performance_facts(result),
        **_convergence_facts(result),
        **_signaling_facts(result),
        **_time_facts(result),
        **_comparison_facts(summary),
        "Engine": _engine_text(summary),
    }
    if summary["warnings"]:
        lines["Warnings"] = " ".join(summary["warnings"])
    return lines
