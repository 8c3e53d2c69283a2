"""The combinations that cannot run, refused before anything starts.

Each message begins with the key at fault. A comparison relies on that to find the key.

`plan.script` lists what the method measures and sends in a round. It is `in_step` if all users
accept each step together. `plan.link` is the link for prices, and its `measuring` and `controlling`
are those for measurements and reports. A link `impairs` if it differs from an ideal one in anything
but its latency and bit rate. The delivery "air" sends prices as analog pilots.
"""

import numpy as np

from ..agents.methods.convergence import Finishes
from ..agents.protocol import Can
from ..channels.signaling.settings import FrameSettings
from ..core.errors import InputError
from ..core.memory import require_memory
from .accounts import new_accounts
from .faults import check_fault
from .plan import Plan
from .rounds.messages import message_flow

MANY_DRAWS = 10**4  # With more, the ergodic measures take at least minutes.
MOST_DRAWS = 10**7  # With more, they take at least a day.
BYTES_PER_SCALAR = 8.0


def check(plan: Plan) -> None:
    """Raise an `InputError` for the first thing that does not fit."""
    _check_exact_data(plan)
    _check_pilots(plan)
    _check_time_and_record(plan)
    _check_sounding(plan)
    _check_messages(plan)
    if isinstance(plan.method.convergence, Finishes) and plan.stop.user_tolerance:
        raise InputError(
            f"stop.user_tolerance: under '{plan.name}' each user comes to an end by itself. "
            "Remove the key."
        )
    for index, fault in enumerate(plan.faults):
        check_fault(f"fault[{index}]", fault, plan.problem.users)
    _check_steps_together(plan)
    _check_engine(plan)
    new_accounts(plan)  # It refuses durations and air time that do not fit the network.
    _check_link_memory(plan)


def _check_exact_data(plan: Plan) -> None:
    """Refuse errors in the data, if the method needs all users to have the very same."""
    if not plan.script.needs_exact_data:
        return
    is_inexact = {
        "link.measurement": plan.link.measuring.impairs,
        "link.control": plan.link.controlling.impairs,
        "channel.estimate_error": plan.problem.dynamics.estimates_err,
    }
    for key, holds in is_inexact.items():
        if holds:
            raise InputError(
                f"{key}: '{plan.name}' has all users take each step together, on the same "
                "exact data. Remove the key, or keep only latency_ms and bitrate."
            )


def _check_pilots(plan: Plan) -> None:
    """Pilots can carry only one exchange, of the problem's own prices."""
    if plan.link.delivery != "air":
        return
    problem = plan.problem
    script = plan.script
    are_usual_prices = all(
        step.sizes is not None
        and (not step.sizes.any() or np.array_equal(step.sizes, problem.messages.price_sizes))
        and (step.pairs is None or step.decisions)
        for step in script.messages
    )
    is_one_sum = are_usual_prices and len(script.messages) <= 1 and not script.in_step
    if Can.RADIO not in problem.can or not is_one_sum:
        raise InputError(
            "link.delivery: pilots tell a transmitter only its total cost, which is not "
            f"enough for '{plan.name}' on '{problem.kind}'. Use 'broadcast'."
        )


def _check_time_and_record(plan: Plan) -> None:
    """Refuse keys about time, tracking and air time that lack what they depend on."""
    if plan.keeps_time and plan.schedule.races:
        raise InputError(
            "schedule.kind: 'free' runs in real time. For simulated time, use 'timed'."
        )
    if plan.stop.max_ms is not None and not plan.keeps_time:
        raise InputError(
            "stop.max_ms: no duration is set. Set link.latency_ms or schedule.compute_ms."
        )
    if plan.record.tracking and not plan.can_track:
        raise InputError(
            f"record.tracking: no best utility is sought for this problem "
            f"({plan.problem.description}). Remove the key."
        )
    if plan.frame.symbols is None and plan.frame != FrameSettings():
        raise InputError("frame.symbols: is missing. Give the symbols in a coherence block.")


def _check_sounding(plan: Plan) -> None:
    """Refuse impaired measurements for a link scheduler, which learns all channels at one go."""
    sounding = plan.script.sounding
    if sounding is None:
        return
    is_inexact = {
        "link.measurement_noise": plan.link.measurement_noise > 0,
        "link.measurement": plan.link.measuring.impairs,
        "link.control": sounding.central and plan.link.controlling.impairs,
    }
    for key, holds in is_inexact.items():
        if holds:
            raise InputError(
                f"{key}: '{plan.name}' learns all channels at once, without loss or error. "
                "Remove the key, or keep only latency_ms and bitrate. For inexact gains, set "
                "channel.estimate_error."
            )


def _check_messages(plan: Plan) -> None:
    """Refuse link keys that would spoil messages that are decisions, or prune a method's graph."""
    steps = plan.script.messages
    if any(step.decisions for step in steps):
        plan.link.check_for_decisions(plan.name)
    has_own_graphs = bool(steps) and all(step.pairs is not None for step in steps)
    if plan.listening_pairs is not None and has_own_graphs:
        key = "cutoff_db" if plan.link.neighbours is None else "neighbours"
        raise InputError(f"link.{key}: '{plan.name}' says itself who hears whom. Remove the key.")


def _check_steps_together(plan: Plan) -> None:
    """Refuse a schedule without barriers, or noisy measurements, if users must step together."""
    if not plan.script.in_step:
        return
    if not plan.schedule.has_barrier:
        raise InputError(
            f"schedule.kind: '{plan.name}' has all users accept each step together, which "
            f"'{plan.schedule.name}' has no barrier for. Use 'async'."
        )
    if plan.link.measurement_noise:
        raise InputError(
            f"link.measurement_noise: '{plan.name}' keeps its iterates feasible by measuring "
            "them exactly. Remove the key."
        )


def _check_engine(plan: Plan) -> None:
    """Refuse what needs Ray on a local run, and several actors for a central method."""
    if plan.engine.kind == "ray":
        if plan.script.central and plan.engine.actors not in ("auto", 1):
            raise InputError("engine.actors: a central method runs on one actor. Remove the key.")
        return
    if any(fault.kind == "kill" for fault in plan.faults):
        raise InputError(
            "fault.kind: 'kill' ends a Ray actor, and a local run has none. "
            "Set engine.kind = 'ray', or use 'crash'."
        )
    if plan.schedule.races and plan.schedule.recorded_groups is None:
        raise InputError(
            "schedule.kind: 'free' needs Ray actors to race. Set engine.kind = 'ray', or use "
            "'timed' or 'async'."
        )
    if plan.engine.address is not None:
        raise InputError("engine.address: a local run joins no cluster. Set engine.kind = 'ray'.")


def _check_link_memory(plan: Plan) -> None:
    """Where listeners can fare differently, each holds its own copy of each message."""
    scalars = 0
    for exchange in range(len(plan.script.messages)):
        flow = message_flow(plan, exchange)
        if flow.is_addressed or not flow.listeners_fare_alike:
            sizes = plan.problem.messages.price_sizes if flow.sizes is None else flow.sizes
            scalars += len(flow.graph.senders) * int(sizes.max())
    if scalars:
        require_memory("link", BYTES_PER_SCALAR * scalars, "Use fewer users, or a sparse network.")


def start_warnings(plan: Plan) -> list[str]:
    """Warn where the best of several starts is one that no real network could have chosen.

    A start is one initial strategy. Channels that vary are `correlated` if each round's follow from
    those before. The result has one text, or none.
    """
    problem = plan.problem
    scores_rounds = problem.dynamics.correlated or (
        problem.dynamics.varies and plan.frame.symbols is not None
    )
    if plan.starts == 1 or not scores_rounds:
        return []
    return [
        "method.starts: every start plays the same changing channels, and the best is picked with "
        "hindsight. Its rates are a bound that pays no air time for the others. Use one start for "
        "a result that a network could reach."
    ]


def check_draws(plan: Plan) -> list[str]:
    """Refuse ergodic measures that would take days, and warn of those that take minutes.

    An ergodic measure is a mean over `record.draws` independent draws of the channels. That key
    does not count where users move, or where a recording has its own `distinct_draws`.
    """
    problem = plan.problem
    draws = plan.record.draws
    takes_draws = problem.dynamics.varies and not (
        problem.dynamics.moves or problem.dynamics.distinct_draws
    )
    if not takes_draws or draws <= MANY_DRAWS:
        return []
    cause = f"record.draws: the last ergodic measure alone takes ten times {draws:,} draws"
    if draws > MOST_DRAWS:
        raise InputError(f"{cause}, which would last for days. Give at most {MOST_DRAWS:,}.")
    return [f"{cause}, so the run will be slow. A few hundred are usually enough."]
