"""From a plan to the flows of its transport, and to the accounts that they are billed to."""

from dataclasses import replace

import numpy as np

from ..channels.signaling.airtime import Airtime, Antennas, Needs
from ..channels.signaling.clock import Clock
from ..channels.signaling.flows import Flow
from ..channels.signaling.frames import Frame
from ..channels.signaling.ledger import Ledger
from ..channels.signaling.padding import Padding
from ..channels.signaling.routes import Pairs
from ..channels.signaling.transport import Accounts
from ..core.arrays import Array, from_db
from ..core.errors import InputError
from ..core.keys import Numbers, per_user
from .faults import Faults
from .plan import Plan


def listening_pairs(plan: Plan) -> Array | None:
    """[pair]: the listeners that take a sender's price, if not all do."""
    link = plan.link
    if link.cutoff_db is None and link.neighbours is None:
        return None
    listeners, levels = plan.problem.pairs().listeners, plan.problem.interference_to_noise()
    wanted = levels >= (0 if link.cutoff_db is None else from_db(link.cutoff_db))
    if link.neighbours is not None:
        order, rank = np.lexsort((-levels, listeners)), np.empty(len(levels), int)
        rank[order] = np.arange(len(order)) - np.searchsorted(listeners, listeners)
        wanted &= rank < link.neighbours
    return np.asarray(wanted)


def _padding(plan: Plan, sizes: Array | None) -> Padding | None:
    """Of messages of these sizes, if they are the problem's own."""
    places = plan.problem.message_places
    fits = places is not None and sizes is not None and np.array_equal(sizes, places.sum(1))
    return Padding(places) if places is not None and fits else None


def is_uneven(plan: Plan, faults: Faults) -> bool:
    """Whether something besides the link can make a price's listeners fare differently."""
    schedule = plan.schedule
    quits = plan.link.delivery == "unicast" and any(fault.kind == "quit" for fault in plan.faults)
    return faults.uneven or quits or schedule.staleness_bound is not None or schedule.keeps_time


def price_flow(plan: Plan, faults: Faults) -> Flow:
    link, schedule, problem = plan.link, plan.schedule, plan.problem
    return Flow(
        Frame.PILOT if link.delivery == "air" else Frame.PRICE,
        link,
        plan.codecs.price,
        problem.pairs() if plan.flows.sounding is None else problem.pairs().mutual(problem.nodes),
        problem.nodes,
        plan.flows.price_sizes,
        listening_pairs(plan),
        schedule.in_turns,
        is_uneven(plan, faults),
        plan.flows.price_changes_are_known,
        plan.flows.decisions,
        padding=_padding(plan, plan.flows.price_sizes),
    )


def flows(plan: Plan, faults: Faults, counted: bool = False) -> tuple[Flow, Flow, Flow]:
    """Of prices, of measurements, and of reports. The last two have one listener for each node.

    The values of `counted` prices and measurements stay with the users.
    """
    link, codecs, nodes = plan.link, plan.codecs, plan.problem.nodes
    own, sizes = Pairs(np.arange(nodes), np.arange(nodes)), plan.problem.measurement_sizes
    return (
        replace(price_flow(plan, faults), counted=counted),
        Flow(
            Frame.MEASUREMENT,
            link.measuring,
            codecs.measurement,
            own,
            nodes,
            sizes,
            padding=_padding(plan, sizes),
            counted=counted,
        ),
        Flow(Frame.REPORT, link.controlling, codecs.control, own, nodes, sent=not plan.finishes),
    )


def _by_node(plan: Plan, name: str, value: Numbers, unset: float) -> Array:
    """Resources are as quick as the quickest user."""
    users, nodes = plan.problem.users, plan.problem.nodes
    if value is None:
        return np.full(nodes, unset)
    values = per_user(name, value, users)
    if unset and not values.all():
        raise InputError(f"{name}: at 0 bit/s nothing would ever arrive. Raise it.")
    return np.append(values, np.full(nodes - users, values.max() if unset else values.min()))


def _clock(plan: Plan) -> Clock:
    links = plan.link.by_kind.items()
    latency = [_by_node(plan, f"{name}.latency_ms", link.latency_ms, 0) for name, link in links]
    bitrate = [_by_node(plan, f"{name}.bitrate", link.bitrate, np.inf) for name, link in links]
    compute = _by_node(plan, "schedule.compute_ms", plan.schedule.compute_ms, 0)
    return Clock(
        np.array(latency), np.array(bitrate), compute, plan.schedule.has_barrier, plan.trials.count
    )


def _cross_channels(plan: Plan, antennas: Antennas) -> Array:
    """[user]: the other receivers to which each must know its channel."""
    flows, users, (listeners, senders) = plan.flows, plan.problem.users, plan.problem.pairs()
    weighs = np.full(len(senders), True)
    if flows.estimates != "all":
        weighs &= flows.uses_channels and plan.link.delivery != "air"
        if not (flows.central or flows.price_sizes is None):
            weighs &= flows.price_sizes[senders] > 0
        if (wanted := listening_pairs(plan)) is not None:
            weighs &= wanted
    if (sites := antennas.sites) is None:
        return np.bincount(listeners, weighs * antennas.receivers[senders], users)
    links = np.stack([listeners, sites[senders]])[:, weighs & (sites[senders] != sites[listeners])]
    return np.bincount(np.unique(links, axis=1)[0], minlength=users)


def _airtime(plan: Plan) -> Airtime:
    flows, problem, antennas = plan.flows, plan.problem, plan.problem.antennas()
    direct = antennas.receivers * (flows.uses_channels or flows.estimates is not None)
    if plan.method.uses_measured_sinr:
        direct = np.zeros_like(direct)
    channels = direct + _cross_channels(plan, antennas)
    analog = plan.link.delivery == "air" and plan.codecs.measurement.is_exact
    at_start = antennas.receivers * problem.starts_matched
    needs = Needs(channels, flows.uses_channels, flows.sharing is not None, analog, at_start)
    return Airtime(plan.frame, antennas, needs, problem.varies, plan.trials.count)


def new_accounts(plan: Plan) -> Accounts:
    ledger = Ledger.empty(plan.trials.count, plan.problem.nodes)
    clock = _clock(plan) if plan.keeps_time else None
    airtime = None if plan.frame.symbols is None else _airtime(plan)
    ledger.meters = tuple(meter.note for meter in (clock, airtime) if meter is not None)
    return Accounts(ledger, clock, airtime)
