"""A run's time, net rate and throughput, and how it tracks the best: columns, and their summary."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from ...channels.signaling.transport import Accounts
from ...core.arrays import Array
from ...core.state import Stored
from ..plan import Plan
from .history import History

RateT = TypeVar("RateT", float, Array)
IN_BITS_PER_SECOND = {
    "sum_rate": "throughput",
    "net_utility": "net_throughput",
    "best_net_utility": "best_net_throughput",
}


def throughputs(plan: Plan, rates: Mapping[str, RateT]) -> dict[str, RateT]:
    """Those of these measures that are sums of rates, in bit/s. Without a bandwidth, none."""
    factor = plan.problem.bits_per_second_per_nat
    names = IN_BITS_PER_SECOND if factor is not None else {}
    found = {new: rates[old] * (factor or 0) for old, new in names.items() if old in rates}
    if "throughput" in found and "watts" in rates:
        found["bits_per_joule"] = found["throughput"] / (rates["watts"] + 1e-300)
    return found


def columns(plan: Plan, accounts: Accounts) -> tuple[str, ...]:
    net = ("overhead", "net_utility") * (accounts.airtime is not None)
    in_bits = throughputs(plan, dict.fromkeys(("sum_rate", *net), 0.0))
    return ("time_ms",) * (accounts.clock is not None) + net + tuple(in_bits)


def net_utility(overhead: Array, sum_rate: Array) -> Array:
    return np.asarray(np.maximum(1 - overhead, 0) * sum_rate)


def row(plan: Plan, accounts: Accounts, measures: dict[str, Array]) -> dict[str, Array]:
    """Each is [trial]."""
    values = {} if accounts.clock is None else {"time_ms": accounts.clock.elapsed}
    if accounts.airtime is not None:
        values["overhead"] = overhead = accounts.airtime.overhead
        values["net_utility"] = net_utility(overhead, measures["sum_rate"])
    return values | throughputs(plan, measures | values)


def summary(plan: Plan, history: History, result: Stored) -> Stored:
    """The figures that go with `result`, which is the rest of the summary."""
    sum_rate = float(np.sum(result["rates"]))
    best_start = result.get("starts", {}).get("best") or 0
    found = _from_history(plan, history, sum_rate, best_start)
    return found | throughputs(plan, result | found | {"sum_rate": sum_rate})


def _from_history(plan: Plan, history: History, sum_rate: float, best_start: int) -> Stored:
    """Rates describe the best start alone. Time and air time are spent on all starts."""
    if not history.rows or not {"time_ms", "overhead", "best"} & set(history.columns):
        return {}
    table = history.table({"start", "utility", "sum_rate", "time_ms", "overhead", "best"})
    is_best = table.get("start", np.zeros(history.rows)) == best_start
    if not is_best.any():
        return {}
    rounds = {name: column[is_best] for name, column in table.items()}

    found: Stored = {}
    if "time_ms" in table:
        found["time_ms"] = float(table["time_ms"][-1])
    if "overhead" in table:
        overhead = _over_blocks(rounds) if plan.problem.varies else float(table["overhead"][-1])
        found["overhead"] = overhead
        found["net_utility"] = max(1 - overhead, 0) * sum_rate
        if not plan.problem.varies:
            found |= _best_round(rounds, overhead)
    if "best" in table:
        found |= _tracking(rounds, has_unit=bool(plan.problem.unit))
    return found


def _over_blocks(rounds: dict[str, Array]) -> float:
    """The share of the rate that coordination took, where each round is a block of its own.

    It is the mean overhead, with each block weighted by its rate. No block can lose more than all
    of its rate. If every block did, the plain mean shows how far they were from fitting.
    """
    first = min(len(rounds["overhead"]) - 1, 1)  # Round 0 has no pilots.
    overhead = rounds["overhead"][first:]
    gross = rounds["sum_rate"][first:]
    if not net_utility(overhead, gross).sum() > 0:
        return float(overhead.mean())
    return float(np.average(np.minimum(overhead, 1), weights=gross))


def _best_round(rounds: dict[str, Array], total_overhead: float) -> Stored:
    """The round of this start at which stopping would have left the highest net rate.

    Only playing the other starts shows that this one is the best, so they are charged in full.
    """
    later_starts = total_overhead - rounds["overhead"][-1]
    net = np.nan_to_num(net_utility(rounds["overhead"] + later_starts, rounds["sum_rate"]))
    return {"best_net_utility": float(net.max()), "best_round": int(net.argmax())}


def _tracking(rounds: dict[str, Array], has_unit: bool) -> Stored:
    """The mean utility against the best known one, over the rounds in which that was sought."""
    sought = np.isfinite(rounds["best"])
    if not sought.any():
        return {}
    utility = rounds["utility"][sought].mean()
    best = rounds["best"][sought].mean()
    found = {"tracking_gap": float(best - utility)}
    if has_unit and best > 0:
        found["tracking"] = float(utility / best)
    return found
