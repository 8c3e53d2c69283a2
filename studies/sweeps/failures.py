"""Telling a machine's failure from a trial's own. Only the latter is final on a resume."""

import re
from enum import Enum
from pathlib import Path

from .rows import Row

KERNEL_COUNTERS = "/proc/vmstat"
# A failure reaches a row as text, also in the journals of earlier releases. The wordings are
# Python's, NumPy's, the system's, `require_memory`'s and those of Ray's memory monitor.
_NO_MEMORY = re.compile(
    r"MemoryError|Unable to allocate \d|Cannot allocate memory|GB of memory, and "
    r"|running low on memory"
)


class Cause(Enum):
    """Why a worker gave no rows for its trials.

    Attributes:
        attempts: A trial is recorded as failed once this has happened to it so often.
        words: The beginning of its error then, by which `is_final` recognises a stored row.
    """

    MEMORY = 2, "Its worker ran out of memory, even alone on its node"
    NODE = 5, "Its worker was lost with its node, again and again"
    CRASH = 3, "Its worker keeps dying"
    TIME = 2, "It ran past sweep.trial_seconds"

    def __init__(self, attempts: int, words: str) -> None:
        self.attempts = attempts
        self.words = words

    def error(self, detail: str) -> str:
        """The text for the `error` column of a trial that failed for this cause."""
        return f"{self.words} ({detail.rstrip('.')})."


def tells_of_memory(error: str) -> bool:
    """Whether the text of an error says that memory ran out."""
    return bool(error and _NO_MEMORY.search(error))


def time_limit(trial_seconds: float) -> str:
    """The detail of a `Cause.TIME` error. It lets a resume see whether the limit has changed."""
    return f"{trial_seconds:g} s"


def is_final(row: Row, trial_seconds: float) -> bool:
    """Whether a stored row stands. A resume runs the others again."""
    if row.get("outcome") != "failed":
        return True
    error = str(row.get("error", ""))
    if error.startswith(Cause.TIME.words):
        return error == Cause.TIME.error(time_limit(trial_seconds))
    was_the_machine = error.startswith("Its worker ") or tells_of_memory(error)
    return not was_the_machine


def kernel_kills(counters: str) -> int:
    """How many processes Linux has ended for lack of memory, in any cgroup of this machine.

    `counters` is the path of the kernel's file of counters. Without that file, the count is 0.
    """
    try:
        found = re.search(r"^oom_kill (\d+)", Path(counters).read_text("ascii"), re.MULTILINE)
    except OSError:
        return 0
    return int(found[1]) if found else 0
