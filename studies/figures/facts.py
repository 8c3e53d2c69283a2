"""What a run came to, as named lines for the screen, a report and a notebook."""

import math

import numpy as np

from ...agents.problems.kind import kind_named
from ...core.errors import counted
from ..results import RunData


def quantity(count: float, unit: str) -> str:
    thousands = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**thousands:.4g} {' kMGT'[thousands].strip()}{unit}"


def _rate(result: RunData, nats: float) -> str:
    """A rate in nats is a sum over the carriers, and each carrier takes its own bandwidth."""
    text = f"{nats:.7g} nats"
    if "x" not in result.solution:
        return text
    layout = kind_named(result.summary["problem"]).channels
    has_powers = layout is not None and not layout.has_antennas
    on_carriers = has_powers or result.x.ndim == 4  # Matrices may have a carrier axis.
    carriers = result.x.shape[1] if on_carriers else 1
    over = f" over {carriers} carriers" if carriers > 1 else ""
    return f"{text} = {nats / math.log(2) / carriers:.5g} bit/s/Hz{over}"


def _utility(result: RunData) -> str:
    if result.summary["unit"] != "nats":
        return f"{result.utility:.8g}"
    weights = result.scenario.problem.weights
    if weights is not None and (np.asarray(weights) != 1).any():
        return f"{result.utility:.7g} weighted nats"
    return _rate(result, result.utility)


def _utility_label(result: RunData) -> str:
    """Where channels change, the utility is a mean over the rounds or over independent draws."""
    summary = result.summary
    if "achieved" not in summary:
        return "Utility"
    return "Mean utility" if summary["achieved"] == summary["utility"] else "Ergodic utility"


def _costs(result: RunData) -> dict[str, str]:
    """Simulated time, air time and tracking, as far as the run has them."""
    summary, lines = result.summary, {}
    if summary.get("time_ms") is not None:
        lines["Simulated time"] = f"{summary['time_ms']:.6g} ms"
    if summary.get("overhead") is not None:
        block = f"{100 * summary['overhead']:.4g}% of"
        symbols = f"{result.scenario.frame.symbols:,.10g} symbols"
        one = "best_round" in summary
        lines["Overhead"] = f"{block} {'a' if one else 'the mean'} block of {symbols}"
        if summary["net_utility"] is not None:
            when = "at the last round" if one else "on average over the blocks"
            lines["Net rate"] = f"{_rate(result, summary['net_utility'])}, {when}"
    if summary.get("net_throughput") is not None:
        lines["Net throughput"] = quantity(summary["net_throughput"], "bit/s")
    if summary.get("best_net_utility") is not None:
        best = _rate(result, summary["best_net_utility"])
        lines["Best net rate"] = f"{best}, by stopping at round {summary['best_round']}"
        if "starts" in summary:
            lines["Best net rate"] += f" of start {summary['starts']['best']}"
    if summary.get("tracking_gap") is not None:
        gap = f"{summary['tracking_gap']:.4g} {summary['unit'] or ''}".strip()
        share = summary.get("tracking")
        lines["Tracking"] = (
            f"the mean gap to the best known utility is {gap}"
            if share is None
            else f"{share:.1%} of the best known utility; the mean gap is {gap}"
        )
    return lines


def facts(result: RunData) -> dict[str, str]:
    summary = result.summary
    engine, seconds, rates = summary["engine"], summary["seconds"], result.rates
    lines = {"Outcome": f"{result.outcome}. {summary['reason']}"}
    label = _utility_label(result)
    lines[label] = _utility(result)
    if label == "Mean utility" and summary.get("ergodic") is not None:
        lines["Ergodic utility"] = f"{summary['ergodic']:.7g}, if the last strategy were kept"
    if (
        len(rates)
        and kind_named(summary["problem"]).channels is not None
        and not (math.isclose(rates.sum(), result.utility) and "bit/s/Hz" in lines[label])
    ):
        lines["Sum rate"] = (
            f"{_rate(result, rates.sum())}; the lowest rate is {rates.min():.4g} nats"
        )
    if summary.get("throughput") is not None:
        lines["Throughput"] = quantity(summary["throughput"], "bit/s")
    if summary.get("bits_per_joule") is not None:
        lines["Energy efficiency"] = quantity(summary["bits_per_joule"], "bit/J")
    outer = f", {summary['outer_rounds']} of them outer" if "outer_rounds" in summary else ""
    lines["Rounds"] = f"{result.rounds}{outer}; {summary['updates']} updates"
    for name in ("residual", "violation"):
        if summary[name] is not None and (name == "residual" or summary[name] > 1e-9):
            lines[name.title()] = f"{summary[name]:.2g}"
    lines["Signaling"] = "; ".join(
        f"{kind} {quantity(counts['bits'], 'bit')} in {counts['messages']:,} messages"
        for kind, counts in result.signaling.items()
    )
    if dropped := summary["deliveries"].get("dropped"):
        lines["Dropped"] = f"{dropped:,} of {summary['deliveries']['due']:,} deliveries"
    lines |= _costs(result)
    if full := summary.get("full_run"):
        lines["Stopping early"] = (
            f"lost {full['utility_lost']:.4g} of {full['utility']:.6g}; saved "
            f"{full['rounds_saved']} rounds and {full['bits_saved']:,} bits"
        )
    if "constant_step" in summary:
        lines["Constant step"] = summary["constant_step"]["verdict"]
    for name, bound in summary.get("bounds", {}).items():
        lines[name] = bound["verdict"]
    host = f"{engine['actors']} Ray actors" if engine["kind"] == "ray" else "local"
    restarts = f", {counted(engine['restarts'], 'restart')}" if engine["restarts"] else ""
    lines["Engine"] = (
        f"{host}{restarts}; {seconds['startup']:.1f} s to start, {seconds['solve']:.2f} s to solve"
    )
    if summary["warnings"]:
        lines["Warnings"] = " ".join(summary["warnings"])
    return lines
