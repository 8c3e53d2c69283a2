"""A run's time, its net rate, and how closely it tracks the best: columns, and their summary."""

import numpy as np

from ...channels.signaling.transport import Accounts
from ...core.state import Stored
from ..plan import Plan
from .history import History


def columns(accounts: Accounts) -> tuple[str, ...]:
    net = ("overhead", "net_utility") * (accounts.airtime is not None)
    return ("time_ms",) * (accounts.clock is not None) + net


def row(accounts: Accounts, measures: dict[str, float]) -> dict[str, float]:
    values = {} if accounts.clock is None else {"time_ms": accounts.clock.now}
    if accounts.airtime is not None:
        values["overhead"] = overhead = accounts.airtime.overhead
        values["net_utility"] = max(1 - overhead, 0) * measures["sum_rate"]
    return values


def summary(plan: Plan, history: History, sum_rate: float) -> Stored:
    """`sum_rate` is that of the result, which may stem from an earlier start."""
    names = {"round", "utility", "time_ms", "overhead", "net_utility", "best"} & set(
        history.columns
    )
    if len(names) == 2 or not history.rows:
        return {}
    table, found = history.table(names), Stored()
    if "time_ms" in table:
        found["time_ms"] = float(table["time_ms"][-1])
    if "overhead" in table and plan.problem.varies:  # each round is a block; round 0 has no pilots
        blocks = slice(min(history.rows - 1, 1), None)
        found |= {name: float(table[name][blocks].mean()) for name in ("overhead", "net_utility")}
    elif "overhead" in table:
        overhead, net = float(table["overhead"][-1]), np.nan_to_num(table["net_utility"])
        found |= {"overhead": overhead, "net_utility": max(1 - overhead, 0) * sum_rate}
        found |= {
            "best_net_utility": float(net.max()),
            "best_round": int(table["round"][net.argmax()]),
        }
    if "best" in table and (sought := np.isfinite(table["best"])).any():
        utility, best = table["utility"][sought].mean(), table["best"][sought].mean()
        found["tracking_gap"] = float(best - utility)
        found |= {"tracking": float(utility / best)} if plan.problem.unit and best > 0 else {}
    return found
