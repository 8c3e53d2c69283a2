"""The scenario sections that the coordinator obeys: schedule, stop, fault, engine and record.

The docstrings of the classes and the texts of the keys are the source of docs/scenario.md.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from annotated_types import Ge

from ..core.keys import MOST_COUNT, MOST_ROUNDS, MOST_SECONDS, Numbers, Section, key, named_key


@dataclass(frozen=True)
class ScheduleSettings(Section):
    """Who updates when."""

    kind: Any = key(
        None,
        "It is `jacobi`, `gauss-seidel`, `async`, `timed` or `free`, or your own as "
        "`file.py:name` or as the function. The default is `jacobi`, unless the method is "
        "defined for another.",
    )
    options: dict[str, object] | None = named_key(
        None, "The options that your own schedule declares."
    )
    order: Literal["fixed", "random"] = key(
        "fixed", "It is the order of the turns in a Gauss-Seidel round."
    )
    activation: Numbers = key(
        None,
        "The chance that a user wakes in an `async` round: one value, or one per user. The "
        "default is 0.5.",
    )
    max_staleness: int | None = key(
        None,
        "Under `async`, no user acts on a price that is more rounds old than this, or sleeps "
        "for longer. By default there is no bound.",
        ge=0,
        le=MOST_ROUNDS,
    )
    replay: str | None = key(None, "The `events.npz` of a `free` run, to repeat it exactly.")
    compute_ms: Numbers = named_key(
        None, "The milliseconds that an update takes: one value, or one per user. The default is 0."
    )


@dataclass(frozen=True)
class StopSettings(Section):
    """When a run ends."""

    tolerance: float = key(
        1e-6,
        "A run has converged when its utility changes by less than this, over a span in which "
        "all prices were renewed and all users updated. It is in units of the mean weight, or "
        "of ten times the utility if that is less. For the projection methods it bounds the "
        "relative residual.",
        ge=0,
    )
    drift: float = key(
        0.005,
        "It replaces `tolerance` in noisy and stochastic runs. They have converged when the "
        "mean utility has surely drifted by less than this share while the number of rounds "
        "doubled. If either key is 0, they never converge.",
        ge=0,
    )
    max_rounds: int = key(5000, "The most rounds of each start.", ge=0)
    max_bits: float | None = key(
        None, "Stop before a round that could take the payload bits of all kinds past this.", gt=0
    )
    max_seconds: float | None = key(
        None, "The most seconds of wall time, not counting the start-up.", gt=0
    )
    user_tolerance: float | None = key(
        None,
        "A user rests while its updates would change its strategy by less than this share.",
        gt=0,
        le=1e100,
    )
    compare: bool = key(False, "Also run to the end, and report what stopping early cost.")
    max_ms: float | None = named_key(
        None, "Stop before a round that could end after this simulated time.", gt=0
    )


@dataclass(frozen=True)
class Fault(Section):
    """One fault. Repeat the table for more. faults.md says what each kind does."""

    kind: Literal["quit", "crash", "straggle", "partition", "kill", "join", "leave"]
    users: tuple[int, ...] | None = key(None, "The users that it strikes, counted from 0.")
    share: float | None = key(
        None,
        "In place of `users`, the share of the users that it strikes. The seed chooses them.",
        ge=0,
        le=1,
    )
    round: int = key(
        1,
        "The first round affected. Round 0 is only the start, so 0 acts as 1. Users that `join` "
        "are absent until then.",
        ge=0,
        le=MOST_ROUNDS,
    )
    until: int | None = key(
        None,
        "The first round that is no longer affected. By default the fault lasts.",
        ge=2,
        le=MOST_ROUNDS,
    )
    rate: float | None = key(
        None, "With this chance per round, it strikes at random instead, until `until`.", ge=0, le=1
    )
    duration: int | None = key(
        None,
        "The rounds that a random strike lasts. By default it lasts for good.",
        ge=1,
        le=MOST_ROUNDS,
    )
    factor: int | None = key(
        None, "A straggler acts once in this many rounds. The default is 4.", ge=1, le=MOST_ROUNDS
    )
    seconds: float | None = key(
        None, "A straggler really sleeps this long in each update.", gt=0, le=MOST_SECONDS
    )


@dataclass(frozen=True)
class EngineSettings(Section):
    """Where the users run."""

    kind: Literal["ray", "local"] = key("ray", "`local` runs in this process, without Ray.")
    actors: Literal["auto", "per-user"] | Annotated[int, Ge(1)] = key(
        "auto",
        "It can also be a number. `auto` gives each user an actor up to 8 users per CPU, and "
        "beyond that uses one actor per CPU.",
    )
    address: str | None = key(
        None,
        "The `host:port` of a Ray cluster to join, `auto` for one that runs on this machine, or "
        "`local` for a private Ray. The default is `RAY_ADDRESS`, or else `local`.",
    )
    checkpoint_every: int | None = key(
        None,
        "The rounds between checkpoints, or 0 for none. By default there is one every 30 seconds.",
        ge=0,
    )
    timeout: float = key(
        300.0,
        "An actor counts as hung after this many seconds without an answer. A run that has lost "
        "a node waits as long for room on the cluster.",
        gt=0,
        le=MOST_SECONDS,
    )


@dataclass(frozen=True)
class RecordSettings(Section):
    """The observer's costlier measures: residual, violation and ergodic utility."""

    every: int | None = key(
        None,
        "The rounds between these measures, or 0 for the last round only. By default the gaps "
        "grow by a quarter.",
        ge=0,
    )
    draws: int = key(
        20,
        "The independent draws behind the ergodic utility. The last round takes ten times as many. "
        "More than 10,000,000 are refused, since they would take days.",
        ge=1,
        le=MOST_COUNT,
    )
    tracking: int | None = named_key(
        None,
        "The rounds between searches for the best utility on the current network, or 0 for "
        "none. The default is 10 where users move, join or leave.",
        ge=0,
    )
    rates: bool = named_key(False, "Whether a sweep keeps every user's rate, and their fairness.")
