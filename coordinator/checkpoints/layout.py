"""The layout of a checkpoint: every stored name, and where its value lives in a run.

Names are paths into nested tables. They never change within a format, whatever becomes of the
attributes. Arrays are stored without their axis of trials. Each batch's state is under
"descent.batches", by the names that its method declares with `stored`.
"""

import time
from functools import reduce
from operator import attrgetter
from typing import cast

import numpy as np

from ...agents.batch import Emission, Quote
from ...channels.signaling.impairments import Moment
from ...channels.signaling.link import Link, Parcel
from ...channels.signaling.sending import Packet
from ...core.arrays import Array
from ...core.state import Stored
from ..exchange import Pending
from ..record.observer import Observation
from ..record.starts import Start
from ..run import Run
from ..stopping.outcomes import Ending
from .files import Checkpoints
from .fingerprint import fingerprint

CHECKPOINT_SECONDS = 30
_STOP, _CONTROL = "engine.stop.state", "engine.exchange.control.state"
LINKS = {  # A link that nothing impairs has few of the names below.
    "link": "prices",
    "measurement_link": "measurements",
    "report_link": "reports",
    "sharing_link": "shared_reports",
}
LINK_AS_THEY_ARE = {
    "routes.outage_round": "loss.state.round",
    "coder.largest": "sender.largest",
}
LINK_BY_TRIAL = {
    "coder.reference": "sender.state.memory",
    "coder.basis": "sender.state.basis",
    "coder.forms": "sender.state.forms",
    "coder.sequence": "sender.state.sequence",
    "coder.changed": "sender.state.changed",
    "coder.last_round": "sender.state.last_round",
    "coder.must_resend": "sender.state.must_resend",
    "coder.unsent": "sender.state.unsent",
    "routes.held": "held.values",
    "routes.memory": "held.memory",
    "routes.forms": "held.forms",
    "routes.held_sequence": "held.sequence",
    "routes.current_at": "held.current_at",
    "routes.sent_at": "held.sent_at",
    "routes.heard": "held.messages",
    "routes.heard_bits": "held.bits",
    "routes.missed": "held.missed",
    "routes.due": "held.due",
    "routes.outage": "loss.state.down",
}


def _of_all_links(names: dict[str, str]) -> dict[str, str]:
    return {
        f"descent.{table}.{name}": f"engine.transport.{link}.{path}"
        for table, link in LINKS.items()
        for name, path in names.items()
    }


AS_THEY_ARE = _of_all_links(LINK_AS_THEY_ARE) | {
    "own.start": "start",
    "own.rounds": "rounds",  # over all starts
    "own.notes": "notes",
    "own.events": "schedule.events",
    "row": "row",
    "ledger.received": "starts.received",
    "tally.updates": "starts.updates",
    "tally.by_start": "starts.utilities",
    "tally.deliveries": "starts.deliveries",
    "tally.hit_round_limit": "starts.hit_round_limit",
    "descent.own.round": "engine.exchange.round",  # of this start
    **{
        f"descent.delivery.{name}": f"delivery.{name}"
        for name in ("rounds", "utility_sum", "watts_sum", "rate_sums", "recent_moves")
    },
    "descent.exchange.parts": "engine.exchange.parts",
    "descent.exchange.air": "engine.exchange.air",
    "descent.exchange.shown": "engine.exchange.shown",
    "descent.exchange.outer": "engine.exchange.outer_rounds",
    "descent.schedule.responding": "schedule.state.updating",
    "descent.exchange.measured_turn": "engine.exchange.measured_turn",
    "descent.schedule.ends": "schedule.state.ends",
    "descent.control.outage_round": "engine.transport.notice_loss.state.round",
    **{f"clock.{name}": f"accounts.clock.{name}" for name in ("measured_at", "free_at", "latest")},
    "descent.sounding.round": "engine.exchange.sounder.state.round",
    "descent.drift.length": f"{_STOP}.drift.length",
    "descent.drift.count": f"{_STOP}.drift.count",
}
BY_TRIAL = _of_all_links(LINK_BY_TRIAL) | {
    "clock.now": "accounts.clock.elapsed",
    **{f"airtime.{name}": f"accounts.airtime.{name}" for name in ("spent", "pending", "learned")},
    "ledger.totals": "ledger.closed",
    "ledger.messages_sent": "ledger.messages_sent",
    "ledger.bits_sent": "ledger.bits_sent",
    "descent.faults.ends": "engine.faults.state.ends",
    "descent.faults.down_for": "engine.faults.state.down_for",
    "descent.faults.retired": "engine.faults.state.resting",
    "descent.schedule.asleep_for": "schedule.state.asleep_for",
    "descent.schedule.moving": "engine.exchange.latest.moving",
    "descent.exchange.quotes": "engine.exchange.latest.prices",
    "descent.exchange.sizes": "engine.exchange.latest.sizes",
    "descent.exchange.forms": "engine.exchange.latest.forms",
    "descent.exchange.measured": "engine.exchange.latest.measured",
    "descent.exchange.unreported": "engine.exchange.latest.unreported",
    "descent.exchange.ready": "engine.exchange.latest.ready",
    "descent.exchange.seconds": "engine.exchange.latest.seconds",
    "descent.exchange.reports": "engine.transport.reports.held.values",
    "descent.exchange.informed": "engine.exchange.latest.informed",
    "descent.exchange.finished": "engine.exchange.latest.finished",
    **{
        f"descent.sounding.{name}": f"engine.exchange.sounder.state.{name}"
        for name in ("present", "bystanders", "count")
    },
    "descent.schedule.unsent": "schedule.state.unsent",
    "descent.control.outage": "engine.transport.notice_loss.state.down",
    "descent.control.missed_tables": f"{_CONTROL}.missed_tables",
    "descent.control.updates": f"{_CONTROL}.updates",
    "descent.control.last_update": f"{_CONTROL}.last_update",
    "descent.control.lag": f"{_CONTROL}.lag",
    "descent.control.reported_lag": f"{_CONTROL}.reported_lag",
    "descent.spans.complete": f"{_STOP}.spans.complete",
    "descent.own.first_utility": f"{_STOP}.first_utility",
    "descent.own.change": f"{_STOP}.change",
    "descent.own.tests_met": f"{_STOP}.met",
    "descent.own.solved": f"{_STOP}.solved",
    "descent.own.next_check": f"{_STOP}.next_judgement",
    "descent.spans.began": f"{_STOP}.spans.began",
    "descent.spans.low": f"{_STOP}.spans.low",
    "descent.spans.high": f"{_STOP}.spans.high",
    "descent.spans.updated": f"{_STOP}.spans.updated",
    "descent.drift.spans": f"{_STOP}.drift.spans",
    "descent.drift.sums": f"{_STOP}.drift.sums",
    "descent.drift.previous": f"{_STOP}.drift.previous",
    "descent.trend.last": f"{_STOP}.trend.last",
    "descent.trend.rising": f"{_STOP}.trend.rising",
    "descent.trend.sums": f"{_STOP}.trend.sums",
    "descent.resting.still_for": "engine.stop.resting.state.still_for",
    "descent.resting.last_move": "engine.stop.resting.state.last_move",
    "descent.resting.finished": "engine.stop.resting.state.finished",
}
# Lists hold these fields in this order, and the best start is a table with these keys.
PARCEL = ("due", "sent_round", "routes", "packets", "usable_at")
PACKET = ("streams", "sequence", "forms", "payload", "scalars", "bits", "exact", "alone")
EMISSION = ("air", "shown", "solver_iterations", "outer_rounds", "needs_measurement", "finished")
QUOTE = ("prices", "reports", "seconds", "rates", "sizes", "forms")
START = (
    "start",
    "ending",
    "utility",
    "measures",
    "rates",
    "shown",
    "fates",
    "more",
    "arrays",
    "warnings",
)


def _place(run: Run, path: str) -> tuple[object, str] | None:
    """The owner of an attribute, and its name, unless this run has no such part."""
    *owners, name = path.split(".")
    owner = reduce(lambda part, step: getattr(part, step, None), owners, cast(object, run))
    return (owner, name) if hasattr(owner, name) else None


def _table(saved: Stored, path: str) -> tuple[Stored, str]:
    *tables, name = path.split(".")
    return reduce(lambda table, key: table.setdefault(key, {}), tables, saved), name


def _full_links(run: Run) -> dict[str, Link]:
    links = {name: getattr(run.engine.transport, link) for name, link in LINKS.items()}
    return {name: link for name, link in links.items() if isinstance(link, Link)}


def _parcel(
    due: list[int], sent: int, routes: Array, packets: list[list[object]], at: Array | None = None
) -> Parcel:
    named = [dict(zip(PACKET, packet, strict=True)) for packet in packets]
    return Parcel(Moment(*due), sent, routes, [Packet(**one) for one in named], at)  # type: ignore[arg-type]


def _limits(run: Run) -> list[float | None]:
    return [run.plan.stop.tolerance, run.plan.stop.drift, run.plan.stop.user_tolerance]


def snapshot(run: Run) -> Stored:
    exchange, saved = run.engine.exchange, Stored()
    exchange.settle(exchange.everyone)
    for path, attribute in (AS_THEY_ARE | BY_TRIAL).items():
        table, key = _table(saved, path)
        if (place := _place(run, attribute)) is not None:
            table[key] = getattr(*place)[0] if path in BY_TRIAL else getattr(*place)
    descent, best = saved["descent"], run.starts.best
    for name, link in _full_links(run).items():
        descent[name]["in_flight"] = [
            [due, sent, routes, list(map(attrgetter(*PACKET), packets)), usable_at]
            for due, sent, routes, packets, usable_at in map(attrgetter(*PARCEL), link.in_flight)
        ]
    descent["schedule"]["waiting"] = [  # answers that were under way, where there is no barrier
        attrgetter(*(EMISSION if call.updates else QUOTE))(call.answer)
        for _, call in sorted(exchange.pending.items())
    ]
    descent["exchange"]["shown"] = dict(exchange.shown)
    saved |= {"regions": run.host.regions} if run.host.regions else {}
    descent["own"]["limits"] = _limits(run)
    descent |= {"auditor": run.auditor and run.auditor.snapshot(), "batches": run.host.snapshot()}
    saved["tally"]["best"] = {key: getattr(best, key) for key in START} if best else {}
    saved["own"]["restarts"] = run.restarts
    sizes = {"rows": run.history.rows, "history_bytes": run.history.sync()}
    return saved | sizes | {"seconds": run.seconds(), "groups": run.host.group_ends}


def restore(run: Run, saved: Stored) -> None:
    """What `saved` lacks stays as it is before a run."""
    engine, descent = run.engine, saved["descent"]
    engine.transport.reports.widen(descent["exchange"]["reports"].shape[1])
    for name, link in _full_links(run).items():
        link.widen(descent[name]["routes"]["held"].shape[1])
        link.in_flight = [_parcel(*parcel) for parcel in descent[name]["in_flight"]]
    for path, attribute in (AS_THEY_ARE | BY_TRIAL).items():
        table, key = _table(saved, path)
        if key in table and (place := _place(run, attribute)) is not None:
            setattr(*place, np.array([table[key]]) if path in BY_TRIAL else table[key])
    for group, answer in enumerate(descent["schedule"].get("waiting", ())):
        updates = descent["schedule"]["responding"][group]
        kind, names = (Emission, EMISSION) if updates else (Quote, QUOTE)
        engine.exchange.pending[group] = Pending(
            updates, True, kind(**dict(zip(names, answer, strict=False)))
        )
    if best := saved["tally"]["best"]:
        run.starts.best = Start(**{"warnings": []} | best | {"ending": Ending(*best["ending"])})
    if run.auditor is not None:
        run.auditor.restore(descent["auditor"])
    if (limits := descent["own"]["limits"]) != _limits(run):  # the run has to meet the new ones
        engine.stop.state.met[:], engine.stop.state.solved[:] = 0, False
        if limits[2] != _limits(run)[2]:
            engine.stop.resting.wake_all()
    run.earlier_seconds, run.earlier_restarts = saved["seconds"], saved["own"]["restarts"]
    if run.plan.problem.varies:
        run.last_x = engine.exchange.shown["x"].copy()
    run.missed = engine.transport.prices.held.missed[0].copy()
    engine.observed = Observation({"utility": np.array([run.row["utility"]])}, np.zeros(0))
    engine.exchange.open_round(engine.round, engine.faults.status(engine.round))
    run.host.restore(descent["batches"])


class Saver:
    """Writes a run's checkpoints as they fall due."""

    def __init__(self, run: Run, checkpoints: Checkpoints) -> None:
        self.run, self.checkpoints, self.saved_at = run, checkpoints, time.perf_counter()
        self.fingerprint: list[Stored] = []

    def __call__(self, last: bool) -> None:
        run, every = self.run, self.run.plan.engine.checkpoint_every
        timed = time.perf_counter() - self.saved_at >= CHECKPOINT_SECONDS
        if every != 0 and (last or (timed if every is None else run.rounds % every == 0)):
            self.fingerprint = self.fingerprint or fingerprint(run.plan)
            self.checkpoints.save(run.rounds, snapshot(run) | {"fingerprint": self.fingerprint})
            self.saved_at = time.perf_counter()
