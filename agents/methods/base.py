"""The interface of a method: its options, and its mathematics for a batch of users.

A batch is the users that one process computes for at once, and each of its arrays has a row for
each of them. It may hold the users of many trials, which are independent draws of the network; that
is a stack. A node is a user, or a shared resource that takes part like one. A method object holds
only options and constants. All that changes during a run is in its `MethodState`.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.registry import Part, is_builtin_part
from ...core.state import State, Stateful, Stored, stored
from ...core.streams import Trials
from ..judges import Judge
from ..problems.base import Problem
from ..protocol import AnyLocal, Can, Reading, Solver
from .advice import Advisor
from .convergence import UtilitySettles
from .script import Script, Shared, priced_script


class MethodState(State):
    """What a batch of users remembers. Derive from it to declare more arrays.

    Each has the users along its first axis. Replace them; never write into them.
    """

    x: Array = stored("x")  # the strategies
    solver: Solver = stored("", default=None)

    def __post_init__(self) -> None:
        self.solver = self.solver or Solver.cold(len(self.x))


class Messages(NamedTuple):
    """Prices whose sizes change from user to user and from round to round."""

    values: Array  # [batch, scalars], padded with zeros
    sizes: Array  # [batch]; 0 sends nothing
    forms: Array  # [batch]: a positive code for each one's layout


class Progress(NamedTuple):
    """How far a batch of users has come.

    Attributes:
        finished: [batch]. Who has come to an end, if the method's `convergence` is `Finishes`.
        outer_rounds: How many inner loops have ended.
        needs_measurement: Whether transmitters can use the measurement of what is now on the air.
        arrays: These are shaped like x, and go into `solution.npz`. One named "x" replaces it.
        shortcuts: What `update` has read that `message` had stored, and that thus crossed no link.
    """

    finished: Array | None = None
    outer_rounds: int = 0
    needs_measurement: bool = True
    arrays: Mapping[str, Array] = {}
    shortcuts: tuple[str, ...] = ()


class Setup(NamedTuple):
    """What is agreed before a run, besides the problem."""

    name: str  # The method's name, for error messages.
    starts: int  # How many starting points the run tries.
    price_noise: float = 0.0  # The value of `link.noise`.
    users_come_and_go: bool = False  # A fault makes some users join or leave.
    late_measurements: bool = False  # A transmitter may have to act on an old measurement.


class Conditions(NamedTuple):
    """What a theorem may need to know about how a run is going."""

    departure: str | None  # How the run departs from Jacobi rounds on a perfect link, if it does.
    frozen: Array  # [nodes]: the users that have stopped updating


class Auditor(Stateful, ABC):
    """It adds a method's own columns, such as error bounds, to the record. No user sees it."""

    columns: tuple[str, ...]
    state: State  # This is what it remembers of the run.

    @abstractmethod
    def audit(self, round_: int, x: Array, conditions: Conditions) -> dict[str, float]:
        """The values of `columns` at the strategies `x` of the whole network."""

    @abstractmethod
    def summary(self, tolerance: float) -> Stored:
        """Additions to `summary.json`."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Additions to `solution.npz`."""

    def stateful_parts(self) -> Mapping[str, State]:
        return {"state": self.state}


# A researcher's method with any of these is not stacked. They could keep something of one trial's
# problem, or mix the rows of several trials, and `OwnHooks` would not notice.
UNCHECKED_HOOKS = (
    *("defaults", "fit", "script_for", "draw_at_random", "next_message", "report", "confer"),
    *("transmitted", "progress_of", "make_advisor", "judge", "auditor"),
)


def _overrides(kind: type, hook: str) -> bool:
    """Whether a subclass of `Method` has this hook of its own."""
    return inspect.getattr_static(kind, hook) is not inspect.getattr_static(Method, hook)


LocalT = TypeVar("LocalT")
ReadingT = TypeVar("ReadingT", bound=Reading)
StateT = TypeVar("StateT", bound=MethodState)


class Method(Part, ABC, Generic[LocalT, ReadingT, StateT]):
    """An algorithm, written for a whole batch of users. Annotated attributes are its options.

    `users` is what the batch knows, `reading` is its latest measurement, and `state` is what it
    remembers. A method needs `message` and `update`; the rest has defaults.
    """

    needs: ClassVar[Can] = Can.RESPOND  # What a problem must offer to be solved by it.
    schedule: ClassVar[str | None] = None  # The only schedule that it is defined for, if any.
    # How it comes to rest. A run that settles far from a stationary point is made to go on, so a
    # heuristic sets `UtilitySettles(at_stationary_point=False)`.
    convergence: ClassVar[UtilitySettles] = UtilitySettles()

    @property
    def is_own(self) -> bool:
        """Whether a researcher wrote it."""
        return not is_builtin_part(self)

    @property
    def result_is_on_air(self) -> bool:
        """Whether the x that the record gets is the iterate, and not an average of iterates."""
        return True

    @property
    def stays_in_span(self) -> bool:
        """Whether it only scales what lies outside the span of a MIMO user's channels.

        If so, a user with many antennas can be simulated in the few dimensions of that span.
        """
        return False

    @property
    def stacks(self) -> bool:
        """Whether one batch can hold the users of many trials."""
        if self.is_own and any(_overrides(type(self), hook) for hook in UNCHECKED_HOOKS):
            return False
        needs_only_sums = Can.LIST_CHANNELS not in self.needs
        return needs_only_sums and not self.convergence.in_outer_rounds

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        """The class that these options ask for."""
        return cls

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, object]:
        """The options whose usual values depend on the problem."""
        return {}

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Refuse what does not fit. Keep nothing of `problem` that a user could not know."""

    def script_for(self, problem: Problem) -> Script:
        """What is measured and sent before each update. `script.py` has the steps."""
        return priced_script(problem.messages.price_sizes)

    def start(self, users: LocalT, x: Array) -> StateT:
        """The state at the first strategies. Write it only for more state than `x`."""
        return MethodState(x=x)  # type: ignore[return-value]

    def draw_at_random(self, users: LocalT, state: StateT, trials: Trials, start: int) -> None:
        """After `start`: put random draws into the state. Its rows go trial by trial."""

    @abstractmethod
    def message(self, users: LocalT, reading: ReadingT, state: StateT) -> Array | Messages:
        """After each measurement: the prices, [batch, scalars]."""

    def next_message(
        self, users: LocalT, reading: ReadingT, state: StateT, prices: Prices, exchange: int
    ) -> Array | Messages:
        """The messages [batch, scalars] of a script's later `SendMessages` steps.

        `exchange` counts those steps from 0, so it is at least 1 here. `prices` are what the users
        hold from the step before. The state may be changed, as in `update`.

        This runs at the transmitter, and `message` runs at the receiver. So a user works its own
        first message out again from `reading`, and keeps the later ones in its state.
        """
        raise NotImplementedError("A script with several SendMessages needs next_message.")

    @abstractmethod
    def update(self, users: LocalT, reading: ReadingT, state: StateT, prices: Prices) -> None:
        """For the users whose turn it is: replace `state.x`, and whatever else changes."""

    def report(self, users: LocalT, reading: ReadingT, state: StateT) -> Array:
        """[batch, scalars] for the coordinator. The first column is the user's utility."""
        return reading.utility[:, None]

    def confer(
        self, users: LocalT, reading: ReadingT, state: StateT, shared: Shared, able: Array
    ) -> None:
        """Act on the shared reports. All users do; `able` marks those that have not stopped.

        `shared.values` is the coordinator's broadcast about the results of `report`, and `able` is
        [batch]. The hook changes `state`.
        """

    def transmitted(self, state: StateT) -> Array:
        """The strategy that is on the air, which may be a trial and not yet the iterate."""
        return state.x

    def upgraded(self, users: LocalT, saved: Stored, fresh: StateT) -> StateT:
        """The state in a checkpoint of format 1 or 2. What that lacks is as it is at the start.

        `saved` has the stored arrays by name. `fresh` is the state at the start, and is filled in
        and returned.
        """
        fresh.take_what_there_is(saved)
        return fresh

    def progress_of(self, state: StateT) -> Progress:
        """What the coordinator learns of the state after an update, besides the strategies."""
        return Progress()

    # These objects watch the method. No user sees them.

    def make_advisor(self) -> Advisor:
        """The source of warnings and remedies for the researcher."""
        return Advisor(self)

    def judge(self, problem: Problem) -> Judge:
        """What measures how far a point is from a solution."""
        return problem.scoring.judge()

    def auditor(self, problem: Problem) -> Auditor | None:
        """What checks a run against the method's theorems, if anything does."""
        return None


AnyMethod: TypeAlias = Method[AnyLocal, Reading, MethodState]
