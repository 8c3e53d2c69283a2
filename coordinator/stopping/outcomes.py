"""How a run can end."""

from enum import IntEnum
from typing import NamedTuple

BROKEN_OFF = ("failed", "interrupted")  # Such a run has not ended, and can be resumed.
STUCK = "stuck"  # One of several starts could not go on. If it is the best, the run has failed.


class Outcome(IntEnum):
    """The stop rule's verdict on a trial."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_ROUNDS = 2
    OUT_OF_BITS = 3
    OUT_OF_TIME = 4
    OUT_OF_EVENTS = 5
    DIVERGED = 6
    OUT_OF_MILLISECONDS = 7


WORDS = {  # This is what a summary calls each verdict.
    Outcome.RUNNING: "",
    Outcome.CONVERGED: "converged",
    Outcome.OUT_OF_ROUNDS: "max-rounds",
    Outcome.OUT_OF_BITS: "budget",
    Outcome.OUT_OF_TIME: "budget",
    Outcome.OUT_OF_EVENTS: "budget",
    Outcome.DIVERGED: "diverged",
    Outcome.OUT_OF_MILLISECONDS: "budget",
}


class Ending(NamedTuple):
    """How a single run ended, as its summary has it."""

    outcome: str
    reason: str


COLLAPSED = Ending(
    "diverged",
    "A rate has collapsed to nothing, where this utility has no lower bound. Lower method.step, or "
    "use the default method.",
)
INTERRUPTED = Ending("interrupted", "Stopped on request. `cochannel resume` goes on from here.")
