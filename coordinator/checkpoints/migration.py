"""Checkpoints of earlier formats, brought up to date."""

from typing import Any

import numpy as np

from ..plan import Plan


def billed_differently(plan: Plan) -> bool:
    """Whether format 1 counted messages for this plan that are no longer sent, or the reverse."""
    quits = any(fault.kind == "quit" for fault in plan.faults)
    changed = plan.on_demand or plan.method.repeats_prices or quits or plan.stop.user_tolerance
    link = plan.new_link(plan.new_faults())
    return bool(changed or (link.sizes.sends & (link.audience == 0)).any())


def upgraded(saved: dict[str, Any], plan: Plan) -> dict[str, Any]:
    if saved["format"] > 1:
        return saved
    descent, nodes, row = saved["descent"], plan.problem.nodes, saved["row"]
    notes = []
    if billed_differently(plan):
        notes.append(
            f"Rounds up to {row['round']} keep the signaling that an earlier cochannel counted. "
            "Later ones are counted differently, for only what their receivers need. For one "
            "count throughout, run the scenario again."
        )
    saved["own"]["notes"] = notes
    retired = descent["faults"]["retired"] & (plan.stop.user_tolerance is not None)
    retired = descent["faults"]["retired"] = retired & (plan.method.shares != "table")
    stop, confirmations = plan.stop, plan.method.confirmations
    descent["own"] |= {
        "first_utility": row["utility"],
        "next_check": 0,
        "solved": descent["own"]["tests_met"] >= confirmations,
        "limits": [stop.tolerance, stop.drift, stop.user_tolerance],
    }
    descent["trend"] = {"last": row["utility"]}
    descent["resting"] = {
        "still_for": retired * confirmations,
        "last_move": descent["own"]["round"],
        "finished": False,
    }
    descent["exchange"] |= {"unreported": np.zeros(nodes, bool)}
    descent["link"]["coder"]["changed"] = descent["link"]["coder"]["sequence"].copy()
    _spread_over_routes(descent["link"], plan)
    return saved


def _spread_over_routes(link: dict[str, Any], plan: Plan) -> None:
    """Format 1 kept one copy for each sender in some cases that now have one for each pair."""
    now, old = plan.new_link(plan.new_faults()), link["routes"]
    senders = now.pairs.senders
    uneven = plan.new_faults().uneven or plan.schedule.max_staleness is not None
    was_shared = not (plan.link.impairs_listeners or uneven)
    if now.shared:
        return
    if now.addressed:
        link["coder"] = {name: values[senders] for name, values in link["coder"].items()}
    if was_shared:
        by_route = set(old) - {"missed", "due", "outage_round"}
        old |= {name: old[name][senders] for name in by_route}
    for parcel in link["in_flight"]:
        routes = np.isin(senders, parcel[2]).nonzero()[0] if was_shared else parcel[2]
        rows = senders[routes] if now.addressed else slice(None)
        parcel[2:] = [routes, *(values[rows] for values in parcel[3:])]
