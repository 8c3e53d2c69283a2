"""Checking a run of stored format 1 against its scenario, before it is resumed.

Its checkpoints hold no settings. So an edit of the scenario shows only where the saved state has
a shape or a value that the scenario could not have led to.
"""

import re
from pathlib import Path

from ...coordinator.checkpoints.format_1 import shared_one_copy
from ...coordinator.plan import Plan
from ...core.state import Stored
from ..scenario.planning import Prepared
from . import storage
from .output import SUMMARY
from .recognition import recognised

# A row of the record has a double for each column, and then a byte for each user of the timeline.
COLUMNS = {"utility": 1, "sum_rate": 18, "min_rate": 19, "violation": 21}  # Their positions.
COMMON_COLUMNS = 22  # Every run has so many.
TIMELINE_USERS = 128  # The timeline has no more users.


def read_exactly(prepared: Prepared) -> bool:
    """Whether the data came from their file by arithmetic that all processors do alike."""
    kind = prepared.plan.problem.kind
    if kind == "rate-control":
        return True
    meanings = "linear power gains|amplitudes"
    if kind != "siso":
        meanings += "|channel coefficients"
    is_plain_array = re.search(rf" as \[.*, ({meanings});", prepared.description) is not None
    return is_plain_array and not prepared.scenario.channel.series


def _row_bytes(plan: Plan) -> int:
    """The size that a row of the record would have under this plan."""
    columns = COMMON_COLUMNS
    if plan.problem.dynamics.varies:
        columns += 2
    if plan.starts > 1:
        columns += 1
    if plan.method.convergence.in_outer_rounds:
        columns += 1
    if auditor := plan.method.auditor(plan.problem):
        columns += len(auditor.columns)
    return 8 * columns + min(plan.problem.users, TIMELINE_USERS)


def _schedule_fits(plan: Plan, saved_schedule: Stored) -> bool:
    """Whether the saved state is async, free-running or neither, just as the plan's schedule is.

    Format 1 did not name the schedule, so those two are known by an entry that only they saved.
    """
    was_async = "asleep_for" in saved_schedule
    was_free = "moving" in saved_schedule
    return was_async == (plan.schedule.name == "async") and was_free == (
        plan.schedule.name == "free"
    )


def _price_bits_fit(plan: Plan, row: Stored) -> bool:
    """Whether the prices in the last row took 64 bits each just if the link sends them exactly."""
    if not row["price_scalars"]:
        return True
    bits = plan.link.bits
    if bits < 64 and (plan.link.differential or bits == 32):
        # Differential coding starts with exact prices, and 32 bits with their scale can make 64.
        return True
    were_exact: bool = row["price_bits"] == 64 * row["price_scalars"]
    return were_exact == (bits == 64)


def contradicted_key(prepared: Prepared, folder: Path, saved: Stored) -> str | None:
    """The first key or section whose value cannot have led to the `saved` checkpoint, if any."""
    plan = prepared.plan
    method = prepared.scenario.method
    descent = saved["descent"]
    summary = storage.read_json(folder / SUMMARY) if recognised(folder / SUMMARY) else {}
    had_momentum = "last_sum" in descent["batches"][0]["state"]
    routes = plan.problem.nodes if shared_one_copy(plan) else len(plan.problem.pairs().senders)
    fits = {
        "method.name": summary.get("method", method.name) == method.name,
        "method.accelerate": method.accelerate == had_momentum,
        "method.starts or [channel]": saved["history_bytes"] // saved["rows"] == _row_bytes(plan),
        "schedule.kind": _schedule_fits(plan, descent["schedule"]),
        "link.bits": _price_bits_fit(plan, saved["row"]),
        "[[fault]]": len(descent["faults"]["ends"]) == len(plan.faults),
        "[link] or [channel]": len(descent["link"]["routes"]["held"]) == routes,
    }
    return next((key for key, fitting in fits.items() if not fitting), None)
