"""What a run of format 1 shows of how it began. Its checkpoints hold no settings."""

import re
from pathlib import Path

from ...coordinator.checkpoints.format_1 import shared_one_copy
from ...core.state import Stored
from ..scenario.planning import Prepared
from . import storage
from .output import SUMMARY
from .recognition import recognised

COLUMNS = {"utility": 1, "sum_rate": 18, "min_rate": 19, "violation": 21}  # of its record
COMMON_COLUMNS, TIMELINE_USERS = 22, 128


def read_exactly(prepared: Prepared) -> bool:
    """Whether the data came from their file by arithmetic that all processors do alike."""
    kind = prepared.plan.problem.kind
    meanings = "linear power gains|amplitudes" + "|channel coefficients" * (kind != "siso")
    as_array = re.search(rf" as \[.*, ({meanings});", prepared.description) is not None
    return kind == "rate-control" or (as_array and not prepared.scenario.channel.series)


def contradicted_key(prepared: Prepared, folder: Path, saved: Stored) -> str | None:
    """A key or a section whose value cannot have led to this state."""
    plan, method = prepared.plan, prepared.scenario.method
    descent, row, schedule = saved["descent"], saved["row"], plan.schedule.name
    row_bytes, auditor = saved["history_bytes"] // saved["rows"], plan.method.auditor(plan.problem)
    columns = COMMON_COLUMNS + 2 * plan.problem.dynamics.varies + (method.starts > 1)
    columns += plan.method.convergence.in_outer_rounds
    columns += len(auditor.columns) if auditor else 0
    timeline = min(plan.problem.users, TIMELINE_USERS)
    summary = storage.read_json(folder / SUMMARY) if recognised(folder / SUMMARY) else {}
    exact = row["price_bits"] == 64 * row["price_scalars"]
    # Differential coding starts with exact prices, and 32 bits with their scale can make 64.
    either = plan.link.bits < 64 and (plan.link.differential or plan.link.bits == 32)
    routes = plan.problem.nodes if shared_one_copy(plan) else len(plan.problem.pairs().senders)
    fits = {
        "method.name": summary.get("method", method.name) == method.name,
        "method.accelerate": method.accelerate == ("last_sum" in descent["batches"][0]["state"]),
        "method.starts or [channel]": row_bytes == 8 * columns + timeline,
        "schedule.kind": (schedule == "async", schedule == "free")
        == ("asleep_for" in descent["schedule"], "moving" in descent["schedule"]),
        "link.bits": not row["price_scalars"] or exact == (plan.link.bits == 64) or either,
        "[[fault]]": len(descent["faults"]["ends"]) == len(plan.faults),
        "[link] or [channel]": len(descent["link"]["routes"]["held"]) == routes,
    }
    return next((key for key, fitting in fits.items() if not fitting), None)
