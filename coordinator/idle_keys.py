"""Warnings about keys that are accepted, but that cannot do what their names promise.

Without them, a sweep over `link.loss` would show a method that sends nothing as perfectly robust.

A key is idle if it has no effect in this run. The functions that yield texts give one warning for
each finding, and nothing if all is well. `plan.script` lists what the method measures, sends and
shares in a round.

`plan.link` is the link for prices, and its `measuring` and `controlling` are those for measurements
and for reports. An `Effect` is what a key does to messages, such as loss or rounding.
`plan.finishes` means that each user comes to an end by itself. A sounding is how a link scheduler
learns all channels at once.
"""

from collections.abc import Collection, Iterator

import numpy as np

from ..agents.calls import READS_PILOTS_APART
from ..agents.methods.script import Uses
from ..agents.protocol import Can
from ..channels.signaling.settings import PERFECT, PRICES_ONLY, Effect, LinkSettings
from .faults import target_count
from .plan import Plan
from .settings import Fault

TIMING = ("latency_ms", "bitrate")
# These keys of `[link]` do not act on the prices' way, or only qualify another key.
NOT_OF_PRICES = ("measurement_noise", "measurement", "control", "expiry")
CODING = Effect.ROUNDING | Effect.STALENESS | Effect.OMISSION  # These also change the bill.
ESTIMATES = Uses.DIRECT | Uses.CROSS | Uses.ALL_CROSS


def idle_key_warnings(plan: Plan) -> list[str]:
    """What is known before the run. It does not depend on a trial's draws."""
    return [
        *_price_link(plan),
        *_measurement_link(plan),
        *_control_link(plan),
        *_qualifiers(plan),
        *_estimates(plan),
        *_faults(plan),
    ]


def unused_link_warnings(plan: Plan) -> list[str]:
    """After a run in which no user sent another a message, as a researcher's method may do."""
    may_say_nothing = any(step.sizes is None for step in plan.script.messages)
    keys = _price_keys(plan) if may_say_nothing else []
    if not keys:
        return []
    return [_no_effect("link", keys, f"'{plan.name}' sent no message", _instead(plan, keys))]


def unstopped_run_warnings(plan: Plan) -> list[str]:
    """After a run that a limit has ended: what reaches only the stop rule has changed no action."""
    keys = _keys_of_reports_alone(plan)
    if plan.finishes or not keys:
        return []
    names = ", ".join(f"link.control.{key}" for key in keys)
    return [
        f"{names}: can put off the end of a run, but changes no user's action, since "
        f"'{plan.name}' does not act on what is reported. {_instead(plan, keys)}"
    ]


def bypass_warnings(plan: Plan, shortcuts: Collection[str]) -> list[str]:
    """Warnings about what a researcher's transmitters have read that crossed no link.

    `shortcuts` are those of `UpdateAnswer`.

    Each is the name of a value that the receiver stored and the transmitter read, or is
    `READS_PILOTS_APART` if it read single prices that pilots deliver only as a sum.
    """
    warnings = []
    if READS_PILOTS_APART in shortcuts:
        warnings.append(
            "link.delivery: pilots tell a transmitter only its total cost, and `update` reads each "
            "price with `prices.table`. That bypasses the pilots, and is not billed. Use "
            "`users.cost`, or 'broadcast'."
        )
    bypassed = []
    if plan.problem.dynamics.estimates_err:
        bypassed.append("channel.estimate_error")
    if plan.link.measuring.impairs:
        bypassed.append("link.measurement")
    if bypassed:
        warnings += [
            f"`message` stores {name} at the receiver, and `update` has it at the transmitter. "
            f"That bypasses {' and '.join(bypassed)}, and is not billed. Let `update` work from "
            "what it is given."
            for name in sorted(set(shortcuts) - {READS_PILOTS_APART})
        ]
    return warnings


def _keys_with(link: LinkSettings, effects: Effect) -> list[str]:
    """The keys of a link that have any of these effects."""
    by_key = link.effects_by_key()
    return [key for key in link.set_keys() if by_key.get(key, Effect.NONE) & effects]


def _no_effect(section: str, keys: list[str], cause: str, remedy: str) -> str:
    """The warning that these keys of a scenario's section are idle, with the cause and a remedy."""
    names = ", ".join(f"{section}.{key}" for key in keys)
    verb = "has" if len(keys) == 1 else "have"
    return f"{names}: {verb} no effect, since {cause}. {remedy}"


def _estimates_channels(plan: Plan) -> bool:
    """Whether any transmitter's choice rests on an estimate of a channel."""
    script = plan.script
    return bool(script.uses & ESTIMATES or script.sounding or plan.problem.starts_matched)


def _acts_on_measurements(plan: Plan) -> bool:
    """Whether transmitters are sent their receivers' measurements, and update by them."""
    return (
        plan.script.measurements is not None and not plan.method.make_advisor().ignores_measurements
    )


def _instead(plan: Plan, idle_keys: Collection[str] = ()) -> str:
    """Advice that names a key which does impair what this method listens to."""
    may_be_inexact = not plan.script.needs_exact_data
    if _acts_on_measurements(plan) and may_be_inexact:
        same = [key for key in idle_keys if key not in (*PRICES_ONLY, "delivery")]
        return f"To impair its measurements, set link.measurement.{same[0] if same else 'loss'}."
    if plan.sends_messages:
        return "To impair its prices, set link.loss."
    # A problem without prices has no estimates with errors either.
    if _estimates_channels(plan) and may_be_inexact and Can.CHARGE in plan.problem.can:
        return "To impair what it knows of the channels, set channel.estimate_error."
    return "No link or estimate affects this method, though a fault such as 'crash' does."


def _last_change(plan: Plan) -> int | None:
    """The last of a user's updates that can change its strategy, if that is known.

    Updates count from 1, so 0 means that it never leaves its start. None means unknown.
    """
    last = plan.method.make_advisor().last_change(plan.problem)
    problem = plan.problem
    other_start = plan.starts > 1 or problem.given_start is not None or problem.starts_matched
    return 1 if last == 0 and other_start else last


def _price_keys(plan: Plan) -> list[str]:
    """The keys that are set, and that act on prices alone."""
    keys = [key for key in plan.link.set_keys() if key not in NOT_OF_PRICES]
    if plan.link.delivery == "air" and plan.script.measurements is not None:
        keys.remove("delivery")  # The measurements then come back as pilots too.
    return keys


def _no_prices(plan: Plan) -> str:
    return f"'{plan.name}' sends no prices on this '{plan.problem.kind}' network"


def _price_link(plan: Plan) -> Iterator[str]:
    """Warn of keys for the prices' link, if the users send each other nothing."""
    keys = _price_keys(plan)
    if keys and not plan.sends_messages:
        yield _no_effect("link", keys, _no_prices(plan), _instead(plan, keys))


def _measurement_link(plan: Plan) -> Iterator[str]:
    """Warnings about keys that impair measurements on which no transmitter acts."""
    link = plan.link.measuring
    if plan.script.measurements is not None:
        keys = _keys_with(link, ~CODING) if plan.method.make_advisor().ignores_measurements else []
        if keys:
            cause = f"under '{plan.name}' a measurement only makes a price, where it is taken"
            yield _no_effect("link.measurement", keys, cause, f"Set link.{keys[0]} instead.")
        return
    cause = f"'{plan.name}' acts on no measurement of interference"
    keys = link.set_keys()
    if plan.script.sounding is not None:  # Its tones and gains do take time.
        keys = [key for key in keys if key not in TIMING]
    if keys:
        yield _no_effect("link.measurement", keys, cause, _instead(plan))
    if plan.link.measurement_noise:
        yield _no_effect("link", ["measurement_noise"], cause, _instead(plan))


def _keys_of_reports_alone(plan: Plan) -> list[str]:
    """The keys of the control link that can reach no user, but only the stop rule."""
    if plan.script.sharing is not None:
        ignores_values = plan.method.make_advisor().ignores_shared_values
        changes_values = Effect.NOISE | Effect.COST_NOISE
        return _keys_with(plan.link.controlling, changes_values) if ignores_values else []
    needs_calls = plan.schedule.calls_users and _last_change(plan) != 0
    reaches_users = Effect.LOSS if needs_calls else Effect.NONE
    return _keys_with(plan.link.controlling, ~(CODING | reaches_users))


def _control_link(plan: Plan) -> Iterator[str]:
    """Warn of keys for the reports' link, if users finish by themselves and send no reports."""
    if not plan.finishes:
        return
    keys = _keys_of_reports_alone(plan) + _keys_with(plan.link.controlling, CODING)
    if keys:
        cause = f"under '{plan.name}' users send no reports"
        yield _no_effect("link.control", keys, cause, _instead(plan, keys))


def _qualifiers(plan: Plan) -> Iterator[str]:
    """Warnings about keys that only say how another key acts."""
    for section, link in plan.link.by_kind.items():
        if link.burst is not None and not np.any(link.loss):
            yield _no_effect(section, ["burst"], "nothing is lost", f"Set {section}.loss too.")
        # Reports are repeated in any case, and other messages only if they can be missed.
        may_repeat = link.may_miss or plan.is_uneven or section == "link.control"
        if link.refresh != PERFECT.refresh and (link.threshold is None or not may_repeat):
            cause = "it repeats only a withheld message that may have been missed"
            remedy = f"Set {section}.threshold and {section}.loss too."
            yield _no_effect(section, ["refresh"], cause, remedy)
    crashes = any(fault.kind == "crash" for fault in plan.faults)
    if plan.link.expiry != PERFECT.expiry and not crashes:
        yield _no_effect("link", ["expiry"], "no user crashes", "Add a fault of the kind 'crash'.")


def _estimates(plan: Plan) -> Iterator[str]:
    """Warn of `channel.estimate_error`, if the method estimates no channel."""
    if plan.problem.dynamics.estimates_err and not _estimates_channels(plan):
        cause = f"'{plan.name}' estimates no channel"
        yield _no_effect("channel", ["estimate_error"], cause, _instead(plan))


def _faults(plan: Plan) -> Iterator[str]:
    """Warn of each fault that cannot affect this run."""
    for index, fault in enumerate(plan.faults):
        if (why := _why_idle(plan, fault)) is not None:
            yield f"fault[{index}]: the '{fault.kind}' has no effect, since {why}"
        elif _only_stops_late_users(plan, fault):
            yield (
                f"fault[{index}]: the '{fault.kind}' has no effect on a user that has updated "
                f"before round {fault.round}, since '{plan.name}' decides only once. Try a 'crash'."
            )


def _only_stops_late_users(plan: Plan, fault: Fault) -> bool:
    """Whether a fault keeps users from updating, when only their first update can move them."""
    stops_updates = fault.kind in ("quit", "straggle") and not fault.seconds
    strikes_anyone = target_count(fault, plan.problem.users) > 0 and fault.rate != 0
    return stops_updates and strikes_anyone and fault.round > 1 and _last_change(plan) == 1


def _why_idle(plan: Plan, fault: Fault) -> str | None:
    """The cause and the remedy if a fault cannot change any user's strategy, or else None.

    A fault that is switched off on purpose also gives None.
    """
    users = plan.problem.users
    struck = target_count(fault, users)
    if fault.share and not struck:
        return f"its share of {users} users rounds to none. Raise it."
    if not struck or fault.rate == 0:  # This is how a sweep switches a fault off.
        return None
    if fault.round > plan.stop.max_rounds and fault.kind != "join":
        return f"the run ends before round {fault.round}. Raise stop.max_rounds."
    if fault.kind == "partition":
        return _why_partition_is_idle(plan, cuts_off_all=struck == plan.problem.nodes)
    if fault.kind in ("quit", "straggle") and not fault.seconds:
        last = _last_change(plan)
        in_time = plan.schedule.updates_everyone and len(plan.faults) == 1
        if last is not None and last < max(fault.round, 1) and (in_time or last == 0):
            return f"'{plan.name}' changes no strategy after round {last}. Try a 'crash'."
    return None


def _why_partition_is_idle(plan: Plan, cuts_off_all: bool) -> str | None:
    """Why a partition cuts no message, as the end of a sentence, or None if it can cut one."""
    sounding = plan.script.sounding
    hears_coordinator = plan.script.sharing is not None or (sounding and sounding.central)
    if cuts_off_all:
        return "it leaves all users on one side. List only some of them."
    if not (plan.sends_messages or hears_coordinator):
        return f"{_no_prices(plan)}. {_instead(plan)}"
    return None
