"""Warnings about keys that are accepted, but that cannot do what their names promise.

Without them, a sweep over `link.loss` would show a method that sends nothing as perfectly robust.
"""

from collections.abc import Collection, Iterator
from dataclasses import fields

import numpy as np

from ..channels.signaling.frames import KINDS
from ..channels.signaling.ledger import MEASURES, Ledger
from ..channels.signaling.settings import PERFECT, PRICES_ONLY, LinkSettings
from .plan import Plan
from .settings import Fault

TIMING = ("latency_ms", "bitrate")
# These keys of `[link]` do not act on the prices' way, or only qualify another key.
NOT_OF_PRICES = ("measurement_noise", "measurement", "control", "expiry", "refresh", "options")
DISTORTIONS = ("delay", "noise", "relative_noise")
CODING = ("codec", "bits", "differential", "threshold")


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


def unused_link_warnings(plan: Plan, ledger: Ledger) -> list[str]:
    """After the run: a researcher's method may turn out to have sent nothing."""
    prices_sent = ledger.closed[0, KINDS.index("price"), MEASURES.index("messages")]
    keys = _price_keys(plan)
    if prices_sent or not keys or plan.flows.price_sizes is not None:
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
        f"'{plan.name}' does not act on the reports. {_instead(plan, keys)}"
    ]


def bypass_warnings(plan: Plan, carried: Collection[str]) -> list[str]:
    """`carried` names what a researcher's `message` has left for `update`."""
    bypassed = []
    if carried and plan.problem.estimates_err:
        bypassed.append("channel.estimate_error")
    if carried and plan.link.measuring.impairs:
        bypassed.append("link.measurement")
    if not bypassed:
        return []
    return [
        f"`message` stores {name} at the receiver, and `update` has it at the transmitter. That "
        f"bypasses {' and '.join(bypassed)}, and is not billed. Let `update` work from what it is "
        "given."
        for name in sorted(carried)
    ]


def _set_keys(link: LinkSettings) -> list[str]:
    """The keys of a link that differ from those of a perfect one."""
    names = [field.name for field in fields(link)]
    differing = [
        name
        for name in names
        if not np.array_equal(np.asarray(getattr(link, name), object), getattr(PERFECT, name))
    ]
    harmless = {
        "loss": not np.any(link.loss),
        "delay": not link.delays[1],
        "threshold": not link.threshold,
        "codec": link.is_uniform,
        "refresh": True,
        "options": True,
    }
    return [name for name in differing if not harmless.get(name)]


def _no_effect(section: str, keys: list[str], cause: str, remedy: str) -> str:
    names = ", ".join(f"{section}.{key}" for key in keys)
    verb = "has" if len(keys) == 1 else "have"
    return f"{names}: {verb} no effect, since {cause}. {remedy}"


def _estimates_channels(plan: Plan) -> bool:
    """Whether any transmitter's choice rests on an estimate of a channel."""
    flows = plan.flows
    if flows.uses_channels:
        return not plan.method.uses_measured_sinr
    return bool(flows.estimates or flows.sounding or plan.problem.starts_matched)


def _instead(plan: Plan, price_keys: Collection[str] = ()) -> str:
    """The key that does impair what this method listens to."""
    flows = plan.flows
    if flows.uses_channels and flows.acts_on_measurements and not (flows.in_step or flows.central):
        same = [key for key in price_keys if key not in (*PRICES_ONLY, "delivery")]
        return f"To impair its measurements, set link.measurement.{same[0] if same else 'loss'}."
    if _sends_prices(plan):
        return "To impair its prices, set link.loss."
    if _estimates_channels(plan) and not flows.central and plan.problem.kind != "mac":
        return "To impair what it knows of the channels, set channel.estimate_error."
    return "No link or estimate affects this method, though a fault such as 'crash' does."


def _last_change(plan: Plan) -> int | None:
    """The last of a user's updates that can change its strategy, if that is known."""
    last = plan.method.last_change(plan.problem)
    problem = plan.problem
    other_start = plan.starts > 1 or problem.given_start is not None or problem.starts_matched
    return 1 if last == 0 and other_start else last


def _price_keys(plan: Plan) -> list[str]:
    return [key for key in _set_keys(plan.link) if key not in NOT_OF_PRICES]


def _sends_prices(plan: Plan) -> bool:
    senders = plan.problem.pairs().senders
    sizes = plan.flows.price_sizes
    if plan.flows.central or not len(senders):
        return False
    return sizes is None or bool(sizes[senders].any())


def _no_prices(plan: Plan) -> str:
    return f"'{plan.name}' sends no prices on this '{plan.problem.kind}' network"


def _price_link(plan: Plan) -> Iterator[str]:
    keys = _price_keys(plan)
    if keys and not _sends_prices(plan):
        yield _no_effect("link", keys, _no_prices(plan), _instead(plan, keys))


def _measurement_link(plan: Plan) -> Iterator[str]:
    flows = plan.flows
    keys = _set_keys(plan.link.measuring)
    if flows.uses_channels:
        keys = [key for key in keys if key in ("loss", *DISTORTIONS)]
        if keys and not flows.acts_on_measurements:
            cause = f"under '{plan.name}' a measurement only makes a price, where it is taken"
            yield _no_effect("link.measurement", keys, cause, f"Set link.{keys[0]} instead.")
        return
    cause = f"'{plan.name}' acts on no measurement of interference"
    if flows.sounding is not None:  # Its tones and gains do take time.
        keys = [key for key in keys if key not in TIMING]
    if keys:
        yield _no_effect("link.measurement", keys, cause, _instead(plan))
    if plan.link.measurement_noise:
        yield _no_effect("link", ["measurement_noise"], cause, _instead(plan))


def _keys_of_reports_alone(plan: Plan) -> list[str]:
    """The keys of the control link that can reach no user, but only the stop rule."""
    if plan.flows.sharing is not None:
        return []
    needs_calls = plan.schedule.calls_users and _last_change(plan) != 0
    on_reports = DISTORTIONS if needs_calls else ("loss", *DISTORTIONS)
    return [key for key in _set_keys(plan.link.controlling) if key in on_reports]


def _control_link(plan: Plan) -> Iterator[str]:
    coding = [key for key in _set_keys(plan.link.controlling) if key in CODING]
    idle = _keys_of_reports_alone(plan) + coding
    if plan.finishes and idle:
        cause = f"under '{plan.name}' users send no reports"
        yield _no_effect("link.control", idle, cause, _instead(plan, idle))


def _qualifiers(plan: Plan) -> Iterator[str]:
    """Keys that only say how another key acts."""
    for section, link in plan.link.by_kind.items():
        if link.burst is not None and not np.any(link.loss):
            yield _no_effect(section, ["burst"], "nothing is lost", f"Set {section}.loss too.")
        if link.refresh != PERFECT.refresh and link.threshold is None:
            remedy = f"Set {section}.threshold too."
            yield _no_effect(section, ["refresh"], "no user is ever silent", remedy)
    crashes = any(fault.kind == "crash" for fault in plan.faults)
    if plan.link.expiry != PERFECT.expiry and not crashes:
        yield _no_effect("link", ["expiry"], "no user crashes", "Add a fault of the kind 'crash'.")


def _estimates(plan: Plan) -> Iterator[str]:
    if plan.problem.estimates_err and not _estimates_channels(plan):
        cause = f"'{plan.name}' estimates no channel"
        yield _no_effect("channel", ["estimate_error"], cause, _instead(plan))


def _faults(plan: Plan) -> Iterator[str]:
    for index, fault in enumerate(plan.faults):
        if (why := _why_idle(plan, fault)) is not None:
            yield f"fault[{index}]: the '{fault.kind}' has no effect, since {why}"


def _why_idle(plan: Plan, fault: Fault) -> str | None:
    """The cause and the remedy, if a fault cannot change any user's strategy."""
    users = plan.problem.users
    if fault.share is not None:
        struck = round(fault.share * users)
    else:
        struck = users if fault.users is None else len(set(fault.users))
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
    sounding = plan.flows.sounding
    hears_coordinator = plan.flows.sharing is not None or (sounding and sounding.central)
    if cuts_off_all:
        return "it leaves all users on one side. List only some of them."
    if not (_sends_prices(plan) or hears_coordinator):
        return f"{_no_prices(plan)}. {_instead(plan)}"
    return None
