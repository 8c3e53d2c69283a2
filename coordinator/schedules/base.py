"""A schedule says who acts next. The engine carries out its steps, one after another."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

from ...agents.problems.base import Problem
from ...channels.signaling.clock import Clock
from ...channels.signaling.impairments import Moment
from ...channels.signaling.settings import LinkSettings
from ...core.arrays import Array
from ...core.keys import Numbers
from ...core.registry import Derived, Part
from ...core.state import State
from ...core.streams import Trials
from ..faults import Status


class Act(NamedTuple):
    """Prices cross the link, and some users update. Masks are [trial, node]."""

    now: Moment
    groups: Sequence[int]
    speaking: Array
    acting: Array
    announcements: Array | None  # [trial]: the notices that it takes to call these users
    called: Array | None  # those that need one
    shares_reports: bool
    channel_round: int | None  # see `Turn`


class Measure(NamedTuple):
    """Receivers measure, and work out their prices."""

    now: Moment
    groups: Sequence[int]
    reports: bool  # and they report their utility
    measuring: Array | None = None  # [trial, node], if not all in these groups do


class Wait(NamedTuple):
    groups: Sequence[int]


# Every step first waits for whatever its groups have under way.
Step: TypeAlias = Act | Measure | Wait


class View(Protocol):
    """What a schedule sees of a run."""

    round: int
    trials: Trials
    groups: list[slice]
    status: Status
    updates: Array  # [trial, node], in this round

    @property
    def clock(self) -> Clock | None: ...

    @property
    def moving(self) -> Array:
        """[trial, node]: whether its last call was an update."""

    def overdue(self, round_: int, max_staleness: int) -> Array: ...
    def first_done(self) -> int: ...


class Schedule(Part, ABC):
    """Each run has its own copy. Annotated attributes are its options."""

    has_barrier: ClassVar[bool] = True  # all updates of a turn are in before anyone measures
    in_turns: ClassVar[bool] = False  # prices are sent only for the users that act
    on_demand: ClassVar[bool] = False  # and so are measurements
    updates_everyone: ClassVar[bool] = False  # every user has a turn in every round
    keeps_time: ClassVar[bool] = False  # its turns follow from simulated time
    least_lag: ClassVar[float] = 0.0  # the rounds by which it leaves prices out of date, at least
    stacks: ClassVar[bool] = True  # it can play many trials at once
    confirmations: ClassVar[int] = 1  # successive tests of convergence that must be met
    name: Derived[str]
    compute_ms: Derived[Numbers] = None
    users: Derived[int]
    nodes: Derived[int]
    state: Derived[State]

    def fit(self, problem: Problem, link: LinkSettings) -> None:
        self.users, self.nodes = problem.users, problem.nodes

    @property
    def races(self) -> bool:
        """Whether real actors decide the order of events."""
        return not (self.has_barrier or self.keeps_time)

    @property
    def staleness_bound(self) -> int | None:
        return None

    @property
    def calls_users(self) -> bool:
        """Whether the coordinator announces turns, which a user can miss."""
        return self.has_barrier

    @property
    def slowness(self) -> float:
        """Roughly, the rounds until the slowest user acts."""
        return 1.0

    @property
    def exhausted(self) -> bool:
        """Whether a recording of events has run out."""
        return False

    def begin(self, view: View) -> None:
        self.state = State()

    @abstractmethod
    def steps(self, round_: int, view: View) -> Iterator[Step]: ...

    def most_updates(self, view: View) -> int:
        """By one user in one round."""
        return 1

    def reported_updates(self, view: View) -> Array:
        """The nodes whose update shows in the reports of this round."""
        return view.updates > 0
