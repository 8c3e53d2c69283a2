"""How a run can end."""

from enum import IntEnum
from typing import NamedTuple

BROKEN_OFF = ("failed", "interrupted")  # such a run has not ended, and can be resumed
STUCK = "stuck"  # one start of several. If it is the best, the run has failed.


class Outcome(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    OUT_OF_ROUNDS = 2
    OUT_OF_BITS = 3
    OUT_OF_TIME = 4
    OUT_OF_EVENTS = 5
    DIVERGED = 6
    OUT_OF_MILLISECONDS = 7


# By `Outcome`:
WORDS = ("", "converged", "max-rounds", "budget", "budget", "budget", "diverged", "budget")


class Ending(NamedTuple):
    outcome: str
    reason: str


COLLAPSED = Ending(
    "diverged",
    "A rate has collapsed to nothing, where this utility has no lower bound. Lower method.step, or "
    "use the default method.",
)
INTERRUPTED = Ending("interrupted", "Stopped on request. `cochannel resume` goes on from here.")
