"""A schedule says who takes part in a round, and when. It yields events for the player to play.

A node is a user or a shared resource, and a group is consecutive nodes that are computed together.
In a `Turn`, the `speaking` nodes send and the `acting` ones update. To emit is to work out one's
interference at all receivers. A `Moment` is a round and a turn within it, and a trial is one of the
draws of a network that are played together.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

from ...agents.problems.base import Problem
from ...channels.signaling.clock import Clock
from ...channels.signaling.link import Moment
from ...channels.signaling.settings import LinkSettings
from ...core.arrays import Array
from ...core.keys import Numbers
from ...core.registry import Derived, Part
from ...core.state import State, Stateful
from ...core.streams import Trials
from ..faults import Status


class Calls(NamedTuple):
    """How the coordinator tells users that it is their turn."""

    called: Array  # [trial, node]: those that act only if they hear their call
    broadcasts: Array  # [trial]: the notices that this takes, unless each gets its own by unicast


class Turn(NamedTuple):
    """Messages cross their links, and some users then update. The masks are [trial, node]."""

    now: Moment
    groups: Sequence[int]
    speaking: Array
    acting: Array
    calls: Calls | None  # This is None where users act on their own.
    shares_reports: bool  # The coordinator passes the reports on, if the method asks for that.
    # All of these groups then emit in full, over the channels of this round. With None, only the
    # users that move emit, and only their change.
    channel_round: int | None


class Measure(NamedTuple):
    """Receivers measure, and work out their messages."""

    now: Moment
    groups: Sequence[int]
    is_reported: bool  # They also report their utility.
    measuring: Array | None = None  # [trial, node], if not all in these groups measure


class Wait(NamedTuple):
    """The coordinator waits for these groups. The other events begin with that too."""

    groups: Sequence[int]


Event: TypeAlias = Turn | Measure | Wait


class Moves(Protocol):
    @property
    def moving(self) -> Array:
        """Whether each node's last call was an update, [trial, node]."""


class UsersView(Protocol):
    """What a schedule sees of the users. They live in groups of consecutive nodes."""

    groups: list[slice]
    all_groups: range
    everyone: Array  # [trial, node], all true
    status: Status
    updates: Array  # [trial, node]: the updates so far in this round

    @property
    def round(self) -> int: ...

    @property
    def latest(self) -> Moves: ...

    def members(self, groups: Sequence[int]) -> Array:
        """The nodes of these groups, as a mask [trial, node]."""

    def first_done(self) -> int:
        """Wait until some group has answered, and return its number."""


class View(Protocol):
    """What a schedule sees of a run."""

    @property
    def users(self) -> UsersView: ...

    @property
    def trials(self) -> Trials: ...

    @property
    def clock(self) -> Clock | None: ...

    def overdue(self, round_: int, max_staleness: int) -> Array:
        """The nodes [trial, node] that must speak now, or their message will be too old."""

    def longest_turn_ms(self, acting: Array, is_first: bool, is_last: bool) -> Array:
        """The longest [trial] that a turn with a barrier takes if these [trial, node] may act."""


class Schedule(Part, Stateful, ABC):
    """Each run has its own copy. Annotated attributes are its options."""

    has_barrier: ClassVar[bool] = True  # All updates of a turn are in before anyone measures.
    in_turns: ClassVar[bool] = False  # Prices are sent only for the users that act.
    on_demand: ClassVar[bool] = False  # Measurements are sent only to the users that act.
    updates_everyone: ClassVar[bool] = False  # Every user has a turn in every round.
    keeps_time: ClassVar[bool] = False  # Its turns follow from simulated time.
    least_lag: ClassVar[float] = 0.0  # It leaves prices out of date by at least so many rounds.
    stacks: ClassVar[bool] = True  # It can play many trials at once.
    confirmations: ClassVar[int] = 1  # So many successive tests of convergence must be met.

    name: Derived[str]
    compute_ms: Derived[Numbers] = None
    users: Derived[int]
    nodes: Derived[int]  # These are the users, and then any resources.
    state: Derived[State]

    def fit(self, problem: Problem, link: LinkSettings) -> None:
        """Take the size of the network, and refuse options that do not fit it."""
        self.users = problem.users
        self.nodes = problem.nodes

    def begin(self, view: View) -> None:
        """Set up the state for a new start."""
        self.state = State()

    def stateful_parts(self) -> Mapping[str, State]:
        return {"state": self.state}

    @abstractmethod
    def events(self, round_: int, view: View) -> Iterator[Event]:
        """The events of one round. Each has been played by the time the next is asked for."""

    @property
    def races(self) -> bool:
        """Whether real actors decide the order of events."""
        return not (self.has_barrier or self.keeps_time)

    @property
    def staleness_bound(self) -> int | None:
        """The age in rounds beyond which no user acts on a message, if there is one."""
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
    def recorded_groups(self) -> list[int] | None:
        """Where the groups end, if it replays a recording that prescribes them."""
        return None

    @property
    def exhausted(self) -> bool:
        """Whether a recording that it replays has run out."""
        return False

    def recorded_events(self) -> Array | None:
        """What it takes to replay this run, if its seed is not enough."""
        return None

    def most_updates(self, view: View) -> int:
        """The most updates that one user can make in the next round."""
        return 1

    def latest_end_ms(self, view: View) -> Array | float:
        """The latest simulated time at which the next round can end: one number, or [trial]."""
        raise NotImplementedError(f"'{self.name}' keeps no simulated time.")

    def reported_updates(self, view: View) -> Array:
        """The nodes [trial, node] whose update shows in the reports of this round."""
        return view.users.updates > 0
