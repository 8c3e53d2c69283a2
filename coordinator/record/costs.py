"""A run's time, net rate and throughput, and how it tracks the best: columns, and their summary.

Overhead is the share of a coherence block that coordination takes, and a net rate is what that
leaves. "best" is the highest utility that the observer has found for a round's network.

Rates are in nats, and throughputs in bit/s. A trial is one draw of a network, and a start is one
initial strategy with the rounds that are played from it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...channels.signaling.transport import Accounts
from ...core.arrays import Array
from ..plan import Plan

IN_BITS_PER_SECOND = {
    "sum_rate": "throughput",
    "net_utility": "net_throughput",
    "best_net_utility": "best_net_throughput",
}


class Rounds(NamedTuple):
    """The columns that `summary_needs`, each as [row, trial]. A row that a trial lacks is NaN."""

    of_all_starts: Mapping[str, Array]
    of_best_start: Mapping[str, Array]


def columns(plan: Plan) -> list[str]:
    """The columns that `row` adds to rounds.csv."""
    names = ["time_ms"] if plan.keeps_time else []
    rates = ["sum_rate"]
    if plan.frame.symbols is not None:
        names += ["overhead", "net_utility"]
        rates.append("net_utility")
    if plan.problem.scales.bits_per_second_per_nat is not None:
        names += [IN_BITS_PER_SECOND[rate] for rate in rates]
    return names


def row(plan: Plan, accounts: Accounts, measures: Mapping[str, Array]) -> dict[str, Array]:
    """The costs after a round with these measures. Each is [trial]."""
    found = {}
    if accounts.clock is not None:
        found["time_ms"] = accounts.clock.times.elapsed
    if accounts.airtime is not None:
        found["overhead"] = accounts.airtime.overhead
        found["net_utility"] = net_rate(found["overhead"], measures["sum_rate"])
    return found | _throughputs(plan, {**measures, **found})


def net_rate(overhead: Array, sum_rate: Array) -> Array:
    """What is left of a rate when coordination has taken this share of the block."""
    return np.asarray(np.maximum(1 - overhead, 0) * sum_rate)


def _throughputs(plan: Plan, figures: Mapping[str, Array]) -> dict[str, Array]:
    """Those of these figures that are sums of rates, in bit/s. Without a bandwidth, none."""
    factor = plan.problem.scales.bits_per_second_per_nat
    if factor is None:
        return {}
    return {new: figures[old] * factor for old, new in IN_BITS_PER_SECOND.items() if old in figures}


def summary_needs(plan: Plan) -> set[str]:
    """The columns of which `summary` needs every round."""
    names = {"time_ms"} if plan.keeps_time else set()
    if plan.frame.symbols is not None:
        names |= {"overhead", "sum_rate"}
    if plan.tracking:
        names |= {"utility", "best"}
    return names


def summary(
    plan: Plan, rounds: Rounds, sum_rate: Array, figures: Mapping[str, Array]
) -> dict[str, Array]:
    """The costs that go with a result's sum rate and its other figures. Each is [trial].

    Rates describe the best start alone, while time and air time are spent on all starts.
    """
    found = {}
    of_all = rounds.of_all_starts
    of_best = rounds.of_best_start
    if "time_ms" in of_best:
        found["time_ms"] = _final(of_all["time_ms"])
    if "overhead" in of_best:
        overhead = (
            _over_blocks(of_best) if plan.problem.dynamics.varies else _final(of_all["overhead"])
        )
        found["overhead"] = overhead
        found["net_utility"] = net_rate(overhead, sum_rate)
        if not plan.problem.dynamics.varies:
            found |= _best_round(of_best, overhead)
    if "best" in of_best:
        found |= _tracking(of_best, has_unit=bool(plan.problem.scales.unit))

    found |= _throughputs(plan, found | {"sum_rate": sum_rate})
    if "throughput" in found and "watts" in figures:
        found["bits_per_joule"] = found["throughput"] / (figures["watts"] + 1e-300)
    return found


def _final(growing: Array) -> Array:
    """The last value [trial] of a column [row, trial] that never falls."""
    return np.asarray(np.fmax.reduce(growing, 0))


def _over_blocks(rounds: Mapping[str, Array]) -> Array:
    """The share of the rate that coordination took, where each round is a block of its own.

    It is the mean overhead, with each block weighted by its rate. No block can lose more than all
    of its rate. If every block did, the plain mean shows how far they were from fitting.
    """
    first = min(len(rounds["overhead"]) - 1, 1)  # Round 0 has no pilots.
    overhead = rounds["overhead"][first:]
    gross = rounds["sum_rate"][first:]
    has_room = np.nansum(net_rate(overhead, gross), 0) > 0
    lost = np.nansum(np.minimum(overhead, 1) * gross, 0)
    weighted = lost / np.where(has_room, np.nansum(gross, 0), 1)
    return np.asarray(np.where(has_room, weighted, np.nanmean(overhead, 0)))


def _best_round(rounds: Mapping[str, Array], total_overhead: Array) -> dict[str, Array]:
    """The round of this start at which stopping would have left the highest net rate.

    Only playing the other starts shows that this one is the best, so they are charged in full.
    """
    of_later_starts = total_overhead - _final(rounds["overhead"])
    net = np.nan_to_num(net_rate(rounds["overhead"] + of_later_starts, rounds["sum_rate"]))
    return {"best_net_utility": net.max(0), "best_round": net.argmax(0)}


def _tracking(rounds: Mapping[str, Array], has_unit: bool) -> dict[str, Array]:
    """The mean utility against the best known one, over the rounds in which that was sought.

    "tracking_gap" [trial] is their difference. "tracking" [trial] is their ratio, which is given
    only if the utility has a unit and the best is positive.
    """
    sought = np.isfinite(rounds["best"])
    if not sought.any():
        return {}
    count = np.where(sought.any(0), sought.sum(0), np.nan)  # A trial may have ended too soon.
    utility = np.sum(rounds["utility"], 0, where=sought) / count
    best = np.sum(rounds["best"], 0, where=sought) / count
    found = {"tracking_gap": best - utility}
    if has_unit and (best > 0).any():
        found["tracking"] = utility / np.where(best > 0, best, np.nan)
    return found
