"""The migration of checkpoints from format 2 to the tree of parts that `Run.to_stored` gives.

It starts from the state of a run that has not begun, and writes each old value into its new place.
So what format 2 lacked is as it is at the start, and a place that has been renamed since is an
error. Format 2 stored its arrays without their axis of trials.

Each `_upgrade_…` function changes the new tree in place. Its first argument is a part of that tree,
and `saved` or `old` is the checkpoint in format 2 or a part of it.

In format 2, "descent" has the state of the present start, "exchange" what the users last returned,
and "own" the values of a part itself. A start is one initial strategy, with the rounds that are
played from it.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...core.arrays import Array
from ...core.state import Stored, require_names
from ..hosts.base import Host, groups_ending_at
from ..plan import Plan
from ..run import Run

LINKS = {  # Each link's table in format 2, by the name of its flow.
    "prices": "link",
    "measurements": "measurement_link",
    "reports": "report_link",
    "shared reports": "sharing_link",
}
# Each of the next tables has a new name with its old one.
ENCODERS = {
    "memory": "reference",
    "conveyed": "basis",
    "forms": "forms",
    "sequence": "sequence",
    "last_change": "changed",
    "last_round": "last_round",
    "must_resend": "must_resend",
    "has_news": "unsent",
}
COPIES = {
    "values": "held",
    "memory": "memory",
    "forms": "forms",
    "sequence": "held_sequence",
    "current_at": "current_at",
    "messages": "heard",
    "bits": "heard_bits",
    "missed": "missed",
    "due": "due",
}
LAGS = {
    "updates": "updates",
    "last_update": "last_update",
    "mean": "lag",
    "reported": "reported_lag",
}
TESTS = {
    "first_utility": "first_utility",
    "change": "change",
    "met": "tests_met",
    "solved": "solved",
    "next_judgement": "next_check",
}
# Format 2 kept these as lists, with the fields in this order.
PARCEL = ("due", "sent_round", "routes", "packets", "usable_at")
PACKET = ("streams", "sequence", "forms", "payload", "scalars", "bits", "is_exact", "stands_alone")


class _NoHost(Host):
    """It has a checkpoint's groups and no users, which is enough to lay out a run's state."""

    def __init__(self, saved: Stored) -> None:
        self.groups = groups_ending_at(saved["groups"])
        self.regions = saved.get("regions", ())

    def submit(self, group: int, name: str, *arguments: object) -> None:
        """There is nobody to call."""

    def results(self, groups: Sequence[int]) -> list[object]:
        return []

    def describe(self) -> Stored:
        return {}


def has_all_sums(plan: Plan) -> bool:
    """Whether format 2 saved all that a run of this plan now needs of its earlier rounds.

    It did not save what those delivered on correlated channels, nor when a pilot was sent.
    """
    problem = plan.problem
    return not (
        problem.dynamics.correlated or (problem.dynamics.varies and plan.link.delivery == "air")
    )


def upgraded(saved: Stored, plan: Plan) -> Stored:
    """A checkpoint of format 2 as one of format 3."""
    fresh = Run(plan, _NoHost(saved))
    run = fresh.to_stored()
    descent = saved["descent"]
    engine = run["engine"]

    _put(
        run["progress"], saved["own"], {"start": "start", "notes": "notes", "restarts": "restarts"}
    )
    _put(run["progress"], saved, {"row": "row", "seconds": "seconds"})
    _upgrade_starts(run["starts"], saved)
    if fresh.auditor is not None:
        fresh.auditor.state.take_what_there_is(descent["auditor"] or {})
        run["auditor"] = fresh.auditor.to_stored()

    faults = {"ends": "ends", "down_for": "down_for", "resting": "retired"}
    _put_by_trial(engine["faults"]["strikes"], descent["faults"], faults)
    _upgrade_accounts(engine["transport"]["accounts"], saved)
    _upgrade_links(engine["transport"], descent)
    _upgrade_users(engine["users"], descent)
    _upgrade_steps(engine["player"], descent)
    _upgrade_schedule(engine["schedule"], saved)
    _upgrade_stop_rule(engine["stop"], descent)
    _upgrade_tally(engine["recorder"]["tally"], engine, saved)

    about = ("provenance", "fingerprint", "groups", "regions", "rows", "history_bytes")
    return {"format": 3, "run": run} | {name: saved[name] for name in about if name in saved}


def _put(new: Stored, old: Stored, names: Mapping[str, str]) -> None:
    """Copy the values that `old` has. `names` gives each new name with its old one."""
    require_names(new, new.keys() & names.keys(), names)
    new.update({name: old[old_name] for name, old_name in names.items() if old_name in old})


def _put_by_trial(new: Stored, old: Stored, names: Mapping[str, str]) -> None:
    """Like `_put`, for values that gain an axis of trials."""
    _put(new, {name: np.array([old[name]]) for name in names.values() if name in old}, names)


def _same(*names: str) -> dict[str, str]:
    """The `names` for `_put` of values that have kept their names."""
    return {name: name for name in names}


def _upgrade_starts(starts: Stored, saved: Stored) -> None:
    """Fill in the totals over the starts so far, and the best of those starts."""
    tally = saved["tally"]
    earlier_rounds = saved["own"]["rounds"] - saved["descent"]["own"]["round"]
    totals = {
        "rounds": np.array([earlier_rounds]),
        "updates": tally["updates"][None],  # These include the present start's.
        "received": saved["ledger"]["received"][:, None],
        "deliveries": {name: np.array([count]) for name, count in tally["deliveries"].items()},
        "utilities": tally["by_start"],
        "hit_round_limit": True,  # Format 2 did not know this of a start that had collapsed.
    }
    _put(starts["totals"], totals, _same(*totals))
    if tally["best"]:
        starts["best"] = _upgraded_start(tally["best"])


def _upgraded_start(best: Stored) -> Stored:
    """A stored `Start`, from format 2's best start. Its figures get an axis of one trial."""
    audit = dict(best["more"])
    figures = {name: audit.pop(name) for name in ("achieved", "outer_rounds") if name in audit}
    measures = {"residual": np.nan, "violation": np.nan} | best["measures"]
    for name in ("residual", "violation", "watts", "ergodic"):
        if name in measures:
            figures[name] = measures[name]
    results = {
        "utility": np.array([best["utility"]]),
        "rates": best["rates"][None],
        "collapsed": np.array([best["ending"][0] == "diverged"]),
        "figures": {name: np.array([value]) for name, value in figures.items()},
        "warnings": [best.get("warnings", [])],
    }
    return {
        "number": best["start"],
        "ending": best["ending"],
        "results": results,
        "observed": best["shown"],
        "fates": best["fates"],
        "audit": audit,
        "audit_arrays": best["arrays"],
    }


def _upgrade_accounts(accounts: Stored, saved: Stored) -> None:
    """Fill in the ledger, and the clock and the air time if the run has them."""
    ledger = {"closed": "totals"} | _same("messages_sent", "bits_sent")
    _put_by_trial(accounts["ledger"], saved["ledger"], ledger)
    if "clock" in accounts:
        times = accounts["clock"]["times"]
        _put_by_trial(times, saved["clock"], {"elapsed": "now"})
        _put(times, saved["clock"], {"last_transit": "latest"} | _same("measured_at", "free_at"))
    if "airtime" in accounts:
        symbols = {"estimated": "learned"} | _same("spent", "pending")
        _put_by_trial(accounts["airtime"]["symbols"], saved["airtime"], symbols)


def _upgrade_outages(impairments: Stored, old: Stored) -> None:
    """Fill in which routes are down and as of which round, if losses come in bursts."""
    outages = impairments.get("loss", {}).get("outages")
    if outages is not None:
        _put_by_trial(outages, old, {"down": "outage"})
        _put(outages, old, {"round": "outage_round"})


def _upgrade_links(transport: Stored, descent: Stored) -> None:
    """Fill in each link's encoders, held copies, outages and messages in flight."""
    _upgrade_outages(transport["notices"], descent.get("control", {}))
    for name, old_name in LINKS.items():
        link = transport.get(name, {})
        if "copies" not in link:  # An ideal link needs nothing but the reports, which come below.
            continue
        old = descent[old_name]
        _put_by_trial(link["encoders"], old["coder"], ENCODERS)
        _put(link["encoders"], old["coder"], _same("largest"))
        _put_by_trial(link["copies"], old["routes"], COPIES)
        _upgrade_outages(link["impairments"], old["routes"])
        link["in_flight"]["parcels"] = [_upgraded_parcel(parcel) for parcel in old["in_flight"]]
    if "said" in transport["reports"]:
        _put_by_trial(transport["reports"]["said"], descent["exchange"], {"values": "reports"})


def _upgraded_parcel(listed: list[object]) -> Stored:
    """Name the fields of a parcel of messages in flight, which format 2 stored as a list."""
    parcel: Stored = {"usable_at": None} | dict(zip(PARCEL, listed, strict=False))
    parcel["packets"] = [dict(zip(PACKET, packet, strict=True)) for packet in parcel["packets"]]
    return parcel


def _upgrade_users(users: Stored, descent: Stored) -> None:
    """Fill in the batches, their latest answers, and the calls that were still under way."""
    latest = users["latest"]
    exchange = descent["exchange"]
    _put(latest, descent["own"], _same("round"))
    _put_by_trial(latest, exchange, _same("ready", "seconds", "finished"))
    _put_by_trial(latest, descent["schedule"], _same("moving"))
    names = {"air": "air", "air_by_group": "parts", "observed": "shown", "outer_rounds": "outer"}
    _put(latest, exchange, names)
    users["batches"] = [batch | {"is_older": True} for batch in descent["batches"]]

    schedule = descent["schedule"]
    for group, answer in enumerate(schedule.get("waiting", ())):
        upgrade = _pending_update if schedule["responding"][group] else _pending_measurement
        users["pending"].append({"group": group} | upgrade(answer))


def _pending_update(listed: list[object]) -> Stored:
    """The stored form of an update that was under way, from the list of its answer's fields.

    Older checkpoints have shorter lists, and the missing fields get their defaults.
    """
    names = (
        "air",
        "observed",
        "solver_iterations",
        "outer_rounds",
        "needs_measurement",
        "finished",
    )
    answer: Stored = {"needs_measurement": True, "finished": None, "shortcuts": ()}
    return {"emits_in_full": True, "answer": answer | dict(zip(names, listed, strict=False))}


def _pending_measurement(listed: list[object]) -> Stored:
    """The stored form of a measurement that was under way, from the list of its answer's fields.

    Older checkpoints lack up to three of the last fields, which become None.
    """
    prices, reports, seconds, rates, sizes, forms = [*listed, None, None, None][:6]
    messages = [prices, sizes, forms]
    answer = {"messages": messages, "reports": reports, "seconds": seconds, "rates": rates}
    return {"is_reported": True, "answer": answer}


def _upgrade_steps(player: Stored, descent: Stored) -> None:
    """Fill in the state of each step that this run's script has."""
    exchange = descent["exchange"]
    control = descent.get("control", {})
    _put(player["last measurement"], exchange, {"turn": "measured_turn"})
    if "prices" in player:
        waiting = {"values": "quotes"} | _same("sizes", "forms")
        _put_by_trial(player["prices"]["waiting"], exchange, waiting)
    if "measurements" in player:
        feedback = {"measured": "measured", "unsent": "unreported", "acted_on": "informed"}
        _put_by_trial(player["measurements"]["feedback"], exchange, feedback)
    if "shared reports" in player:
        _put_by_trial(player["shared reports"]["missed"], control, {"tables": "missed_tables"})
    if "lag" in player:
        _put_by_trial(player["lag"]["lags"], control, LAGS)
    if "sounding" in player:
        sounded = player["sounding"]["sounded"]
        _put_by_trial(sounded, descent["sounding"], _same("present", "bystanders", "count"))
        _put(sounded, descent["sounding"], _same("round"))


def _upgrade_schedule(schedule: Stored, saved: Stored) -> None:
    """Fill in the state of random waking, of users' own clocks, or of racing actors."""
    state = schedule["state"]
    old = saved["descent"]["schedule"]
    if "asleep_for" in old:
        _put_by_trial(state, old, _same("asleep_for"))
    if "unsent" in old:
        _put_by_trial(state, old, _same("unsent"))
        _put(state, old, _same("ends"))
    if "log" in schedule:
        _put(state, old, {"updating": "responding"})
        _put(schedule["log"], saved["own"], _same("events"))


def _upgrade_stop_rule(stop: Stored, descent: Stored) -> None:
    """Fill in the convergence tests, which format 2 kept in four tables, and who rests."""
    tests = stop["tests"]
    _put_by_trial(tests, descent["own"], TESTS)
    _put(tests, descent["own"], _same("limits"))
    _put(tests, descent["drift"], {"drift.length": "length", "drift.count": "count"})
    by_table = {
        "spans": ("began", "low", "high", "updated", "complete"),
        "drift": ("spans", "sums", "previous"),
        "trend": ("last", "rising", "sums"),
    }
    for table, names in by_table.items():
        _put_by_trial(tests, descent[table], {f"{table}.{name}": name for name in names})
    stillness = {"is_over": "finished"} | _same("still_for", "last_move")
    _put_by_trial(stop["resting"]["stillness"], descent["resting"], stillness)


def _upgrade_tally(tally: Stored, engine: Stored, saved: Stored) -> None:
    """Fill in the recorder's running counts and sums, and the last strategies that it saw."""
    descent = saved["descent"]
    x: Array = descent["exchange"]["shown"]["x"]
    _put_by_trial(tally, descent["own"], {"rounds": "round", "utility_sum": "utility_sum"})
    _put_by_trial(tally, saved["row"], _same("utility"))
    _put(tally, {"x": x.reshape(1, -1)}, {"last_x": "x"})
    if "prices" in engine["transport"]:
        _put_by_trial(tally, descent["link"]["routes"], _same("missed"))
