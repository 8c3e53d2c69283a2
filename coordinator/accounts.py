"""The accounts that a plan's signaling is billed to: the ledger, the clock and the air time.

The ledger counts messages and bits. The clock keeps simulated milliseconds. The air time counts the
symbols of a coherence block that pilots and messages take from data. A node is a user or a shared
resource, and the users come first. In a pair, the listener is the user that needs the sender's
price, because its transmitter disturbs the sender's receiver.
"""

import numpy as np

from ..agents.methods.script import Uses
from ..channels.signaling.airtime import Airtime, Antennas, Training
from ..channels.signaling.clock import Clock
from ..channels.signaling.ledger import Ledger
from ..channels.signaling.transport import Accounts
from ..core.arrays import Array
from ..core.errors import InputError
from ..core.keys import Numbers, per_user
from .plan import Plan


def new_accounts(plan: Plan) -> Accounts:
    """Empty accounts. There is a clock, or air time, only if a key asks for it."""
    ledger = Ledger.empty(plan.trials.count, plan.problem.nodes)
    clock = _clock(plan) if plan.keeps_time else None
    airtime = None if plan.frame.symbols is None else _airtime(plan)
    return Accounts(ledger, clock, airtime)


def _clock(plan: Plan) -> Clock:
    """A clock at 0 ms, with each node's latency and bit rate by kind, and its time to update.

    The kinds of message are prices, measurements and control, each of which has its own link.
    """
    links = plan.link.by_kind.items()
    latency = [_durations(plan, f"{name}.latency_ms", link.latency_ms) for name, link in links]
    bitrate = [_bitrates(plan, f"{name}.bitrate", link.bitrate) for name, link in links]
    compute = _durations(plan, "schedule.compute_ms", plan.schedule.compute_ms)
    return Clock(
        np.array(latency), np.array(bitrate), compute, plan.schedule.has_barrier, plan.trials.count
    )


def _durations(plan: Plan, key: str, value: Numbers) -> Array:
    """A key's milliseconds for each node. Resources are as quick as the quickest user.

    The result is [node]. `value` is one number or one for each user, and None means 0.
    """
    problem = plan.problem
    of_users = per_user(key, 0.0 if value is None else value, problem.users)
    return np.append(of_users, np.full(problem.nodes - problem.users, of_users.min()))


def _bitrates(plan: Plan, key: str, value: Numbers) -> Array:
    """A key's bit/s for each node. Resources are as quick as the quickest user.

    The result is [node]. `value` is one number or one for each user, and None means no limit.
    """
    problem = plan.problem
    if value is None:
        return np.full(problem.nodes, np.inf)
    of_users = per_user(key, value, problem.users)
    if not of_users.all():
        raise InputError(f"{key}: at 0 bit/s nothing would ever arrive. Raise it.")
    return np.append(of_users, np.full(problem.nodes - problem.users, of_users.max()))


def _airtime(plan: Plan) -> Airtime:
    """The account of air time, set up with the pilots that the method needs.

    The flags `Uses` say what a transmitter knows when it updates, and so what must be trained: its
    own channels (DIRECT), those to other receivers (CROSS or ALL_CROSS), and its receiver's
    measurement (INTERFERENCE). A start that is matched to the direct channels needs those before
    the first round, whatever the method uses.
    """
    problem = plan.problem
    uses = plan.script.uses
    antennas = problem.antennas()
    direct_channels = antennas.receivers * (Uses.DIRECT in uses)
    cross_channels = [_cross_channels(plan, antennas, pairs) for pairs in _estimated_pairs(plan)]
    training = Training(
        channels=direct_channels + np.array(cross_channels),
        at_start=antennas.receivers * problem.starts_matched,
        measures=Uses.INTERFERENCE in uses,
        analog_measurements=plan.link.delivery == "air" and plan.codecs.measurement.is_exact,
        uses_reports=plan.script.sharing is not None,
    )
    return Airtime(plan.frame, antennas, training, problem.dynamics.varies, plan.trials.count)


def _estimated_pairs(plan: Plan) -> Array:
    """A mask [trial or 1, pair] of the listeners that estimate their channel to the sender.

    With `Uses.ALL_CROSS`, every pair does. With `Uses.CROSS`, those do that take a message from the
    sender. A step's `sizes` are the scalars in each node's message, or None if they vary, and its
    `pairs` are None unless the method has its own graph.
    """
    script = plan.script
    senders = plan.problem.pairs().senders
    estimated = np.zeros((1, len(senders)), bool)
    if Uses.ALL_CROSS in script.uses:
        return ~estimated
    if Uses.CROSS not in script.uses or plan.link.delivery == "air":  # Pilots need no estimates.
        return estimated

    for step in script.messages:
        if step.sizes is None or step.pairs is not None:
            estimated[:] = True
        else:
            estimated |= step.sizes[senders] > 0
    return estimated if plan.listening_pairs is None else estimated & plan.listening_pairs


def _cross_channels(plan: Plan, antennas: Antennas, estimated: Array) -> Array:
    """How many other receivers each user [user] must know its channel to, for a mask [pair]."""
    users = plan.problem.users
    listeners, senders = plan.problem.pairs()
    sites = antennas.sites
    if sites is None:
        return np.bincount(listeners, estimated * antennas.receivers[senders], users)
    # Where several users' receivers share a station, one channel leads to them all.
    to_other_site = estimated & (sites[senders] != sites[listeners])
    user_and_site = np.stack([listeners, sites[senders]])[:, to_other_site]
    return np.bincount(np.unique(user_and_site, axis=1)[0], minlength=users)
