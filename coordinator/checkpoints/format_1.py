"""The migration of checkpoints from format 1 to format 2.

Both formats keep the present start's state in "descent", and a part's own values in "own". In
`Routes`, a stream is what one encoder sends, and a route is where one copy of it is held. `sender`
and `stream` give each route's node and stream, and `source` each stream's node. `audience` and
`fanout` count the listeners of a node and of a route.
"""

import numpy as np

from ...channels.signaling import quantizer
from ...channels.signaling.routes import Routes
from ...core.arrays import Array
from ...core.state import Stored
from ..plan import Plan
from ..rounds.messages import message_flow

OF_WHOLE_LINK = {"missed", "due", "outage_round"}  # These have no entry for each route.


def shared_one_copy(plan: Plan) -> bool:
    """Whether format 1 kept one copy of each price for all its listeners."""
    is_uneven = plan.has_uneven_faults or plan.schedule.staleness_bound is not None
    return not (plan.link.impairs_listeners or is_uneven)


def upgraded(saved: Stored, plan: Plan) -> Stored:
    """A checkpoint of format 1 as one of format 2. Its tables are changed in place."""
    descent = saved["descent"]
    routes = message_flow(plan, 0).routes() if plan.script.messages else None
    if _is_billed_differently(plan, routes):
        saved["own"]["notes"] = [
            f"Rounds up to {saved['row']['round']} keep the signaling that an earlier cochannel "
            "counted. Later ones are counted differently, for only what their receivers need. For "
            "one count throughout, run the scenario again."
        ]
    ledger = saved["ledger"]
    ledger["totals"] = np.reshape(ledger["total"], (3, 4))
    ledger["messages_sent"], ledger["bits_sent"] = ledger["sent"]
    _upgrade_stop_rule(descent, plan, saved["row"]["utility"])
    for batch in descent["batches"]:  # One table held both.
        batch["reading"] = batch["state"]
    if routes is not None:
        _upgrade_link(descent["link"], plan, routes)
    return saved | {"format": 2}


def _is_billed_differently(plan: Plan, routes: Routes | None) -> bool:
    """Whether format 1 counted messages for this plan that are no longer sent, or the reverse.

    That is so if measurements go only to the users that act (`on_demand`), or if users can stop, by
    a fault or by `stop.user_tolerance`. It is also so if prices are sent only when they change
    (`changes_are_known`), or if a node has a price but no listener. These last two are not checked
    if `routes` is None.
    """
    users_stop = any(fault.kind == "quit" for fault in plan.faults) or plan.stop.user_tolerance
    if plan.schedule.on_demand or users_stop:
        return True
    if routes is None:
        return False
    (prices,) = plan.script.messages
    is_unheard = (np.asarray(prices.sizes) > 0) & (routes.audience[0] == 0)
    return bool(prices.changes_are_known or is_unheard.any())


def _upgrade_stop_rule(descent: Stored, plan: Plan, utility: float) -> None:
    """Add the stop rule's state that format 1 lacked. `utility` is the run's last one."""
    stop = plan.stop
    own = descent["own"]
    confirmations = plan.method.convergence.confirmations
    own["first_utility"] = utility
    own["change"] = np.nan if own["change"] is None else own["change"]
    own["solved"] = own["tests_met"] >= confirmations
    own["limits"] = [stop.tolerance, stop.drift, stop.user_tolerance]
    descent["drift"]["previous"] = descent["drift"]["previous"] or [np.nan, np.nan]
    descent["trend"] = {"last": utility}
    users_may_rest = stop.user_tolerance is not None and not plan.script.in_step
    descent["faults"]["retired"] &= users_may_rest
    still_for = descent["faults"]["retired"] * confirmations
    descent["resting"] = {"still_for": still_for, "last_move": own["round"]}


def _upgrade_link(link: Stored, plan: Plan, routes: Routes) -> None:
    """Some plans now have a copy, or an encoder, for each pair where they had one for each node."""
    held = link["routes"]
    now_has_more_copies = shared_one_copy(plan) and not routes.shared
    if now_has_more_copies:
        for name in held.keys() - OF_WHOLE_LINK:
            held[name] = held[name][routes.sender]

    coder = {name: values[routes.source] for name, values in link["coder"].items()}
    coder["changed"] = coder["sequence"].copy()
    if plan.codecs.price.chained:
        # A listener that is behind gets exact values before it uses its memory again.
        held["memory"] = coder["reference"][routes.stream]
    else:
        del coder["reference"]
    link["coder"] = coder

    sizes = np.asarray(plan.script.messages[0].sizes)[routes.source]
    for parcel in link["in_flight"]:  # It lists its due time, its round, its routes and contents.
        own_routes = parcel[2]
        if now_has_more_copies:
            own_routes = np.flatnonzero(np.isin(routes.sender, own_routes))
        own_routes = own_routes[routes.fanout[0, own_routes] > 0]
        contents = [by_node[routes.source] for by_node in parcel[3:]]
        streams = np.unique(routes.stream[own_routes])
        parcel[2:] = [own_routes, _packets(streams, sizes, contents)]


def _packets(streams: Array, sizes: Array, contents: list[Array]) -> list[list[object]]:
    """Format 2's packets for these streams. Format 1 kept the decoded values of every stream."""
    values, sequence, stands_alone, bits = contents
    kinds = np.column_stack([sizes, bits, stands_alone])
    packets: list[list[object]] = []
    for kind in np.unique(kinds[streams], axis=0):
        size, own_bits, own_stands_alone = kind.tolist()
        own = streams[(kinds[streams] == kind).all(1)]
        payload = quantizer.pack(values[own, :size], quantizer.EXACT_BITS)
        is_exact = True
        packets.append(
            [own, sequence[own], None, payload, size, own_bits, is_exact, bool(own_stands_alone)]
        )
    return packets
