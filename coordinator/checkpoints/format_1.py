"""The reader for checkpoints of format 1. It turns one into the layout of `layout.py`."""

import numpy as np

from ...channels.signaling import quantizer
from ...channels.signaling.routes import Routes
from ...core.arrays import Array
from ...core.state import Stored
from ..plan import Plan
from ..signaling_plan import price_flow


def shared_one_copy(plan: Plan) -> bool:
    """Whether format 1 kept one copy of each price for all its listeners."""
    uneven = plan.new_faults(plan.trials).uneven or plan.schedule.staleness_bound is not None
    return not (plan.link.impairs_listeners or uneven)


def _billed_differently(plan: Plan, routes: Routes) -> bool:
    """Whether format 1 counted messages for this plan that are no longer sent, or the reverse."""
    quits = any(fault.kind == "quit" for fault in plan.faults) or plan.stop.user_tolerance
    unheard = ((np.asarray(plan.flows.price_sizes) > 0) & (routes.audience == 0)).any()
    return bool(plan.schedule.on_demand or plan.flows.price_changes_are_known or quits or unheard)


def _packets(streams: Array, sizes: Array, contents: list[Array]) -> list[list[object]]:
    """Format 1 kept the decoded values of a message in flight, for every node."""
    values, sequence, whole, bits = contents
    kinds = np.column_stack([sizes, bits, whole])
    packets: list[list[object]] = []
    for size, cost, alone in np.unique(kinds[streams], axis=0).tolist():
        own = streams[(kinds[streams] == (size, cost, alone)).all(1)]
        payload = quantizer.pack(values[own, :size], quantizer.EXACT)
        packets.append([own, sequence[own], None, payload, size, cost, True, bool(alone)])
    return packets


def _upgrade_link(link: Stored, plan: Plan, routes: Routes) -> None:
    """Some plans now have a copy, or an encoder, for each pair where they had one for each node."""
    held, spread = link["routes"], shared_one_copy(plan) and not routes.shared
    link["coder"] = coder = {name: values[routes.source] for name, values in link["coder"].items()}
    for name in set(held) - {"missed", "due", "outage_round"} if spread else ():
        held[name] = held[name][routes.sender]
    coder["changed"] = coder["sequence"].copy()
    if not plan.codecs.price.chained:
        del coder["reference"]
    else:  # a listener that is behind gets exact values before it uses its memory again
        held["memory"] = coder["reference"][routes.stream]
    sizes = np.asarray(plan.flows.price_sizes)[routes.source]
    for parcel in link["in_flight"]:
        own = np.isin(routes.sender, parcel[2]).nonzero()[0] if spread else parcel[2]
        own = own[routes.fanout[own] > 0]
        contents = [values[routes.source] for values in parcel[3:]]
        parcel[2:] = [own, _packets(np.unique(routes.stream[own]), sizes, contents)]


def upgraded(saved: Stored, plan: Plan) -> Stored:
    if saved["format"] > 1:
        return saved
    descent, row, ledger, stop = saved["descent"], saved["row"], saved["ledger"], plan.stop
    own, confirmations = descent["own"], plan.method.convergence.confirmations
    routes = price_flow(plan, plan.new_faults(plan.trials)).routes()
    if _billed_differently(plan, routes):
        saved["own"]["notes"] = [
            f"Rounds up to {row['round']} keep the signaling that an earlier cochannel counted. "
            "Later ones are counted differently, for only what their receivers need. For one "
            "count throughout, run the scenario again."
        ]
    ledger["totals"] = np.reshape(ledger["total"], (3, 4))
    ledger["messages_sent"], ledger["bits_sent"] = ledger["sent"]
    own |= {
        "first_utility": row["utility"],
        "change": np.nan if own["change"] is None else own["change"],
        "solved": own["tests_met"] >= confirmations,
        "limits": [stop.tolerance, stop.drift, stop.user_tolerance],
    }
    descent["drift"]["previous"] = descent["drift"]["previous"] or [np.nan, np.nan]
    descent["trend"] = {"last": row["utility"]}
    descent["faults"]["retired"] &= stop.user_tolerance is not None and not plan.flows.in_step
    still_for = descent["faults"]["retired"] * confirmations
    descent["resting"] = {"still_for": still_for, "last_move": own["round"]}
    for batch in descent["batches"]:  # one table held both
        batch["reading"] = batch["state"]
    _upgrade_link(descent["link"], plan, routes)
    return saved
