"""A researcher's own method, written for one user, and the adapter that runs it for a batch.

The researcher subclasses `UserMethod`, whose functions get one user's knowledge as a `Me`. The rest
of the simulator works on batches: arrays with one row for each user. `EachUser` is the `Method`
that calls the researcher's functions row by row, and checks what they return.
`batched_method.py` has the adapter that calls them for many rows at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TypeAlias, cast

import numpy as np

from ...channels.radio.coupling import SparseChannels
from ...channels.signaling.prices import Prices
from ...core.arrays import Array, widened
from ...core.registry import Derived, Part, label
from ...core.state import Stored, stored
from ...core.user_code import (
    Function,
    Memory,
    UserCodeError,
    acting_as,
    as_numbers,
    check_memory,
    invoke,
)
from ..problems.base import Problem
from ..problems.radio.problem import RadioProblem
from ..problems.radio.users import Known, RadioLocal
from ..protocol import Can, Reading
from .advice import Advisor
from .base import Messages, Method, MethodState, Progress, Setup
from .checks import check_feasible
from .message_forms import NO_MESSAGE, check_shape, packed, shape_of, unpacked
from .script import Script, priced_script
from .watched_memory import WatchedMemory

Users: TypeAlias = RadioLocal[Reading]


@dataclass(frozen=True)
class Me:
    """What one user knows. In SISO the arrays are [carrier], and in MIMO they are matrices.

    On `broadcast` the user is a station, and the arrays have a first axis of terminals. In
    MIMO-OFDM, an axis of carriers comes before the antennas.

    For a `batched` method, each array has a first axis of rows, and each number but `round` is a
    column that broadcasts against `x`. The rows of `cross` and `heard` come after the index j.
    """

    index: Array | int
    round: int
    power: Array | float  # its budget
    weight: Array | float
    x: Array  # its strategy
    direct: Array
    cross: list[Array] | Array  # [j]: its channel to receiver j, and 0 for its own
    interference: Array  # with the noise, as last measured
    heard: Array  # [j]: whether `update` holds a message from user j; all false in `message`
    memory: Memory  # arrays that it keeps, which are checkpointed
    project: Callable[[Array], Array] = field(repr=False)  # onto its feasible set
    _make_rng: Callable[[], np.random.Generator] = field(repr=False)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random stream for this user and this call, which follows from the run's seed."""
        return self._make_rng()


class UserMethod(Part, ABC):
    """An algorithm as one user runs it. Annotated attributes are its options.

    Keep what changes in `me.memory`, and not in `self`. With `batched = True`, one call
    serves many users and trials, which are the rows of each array in `me` and in the inbox.
    """

    batched = False

    def message(self, me: Me) -> Array | float | None:
        """After each measurement: numbers for the users that disturb this one, or None."""
        return None

    @abstractmethod
    def update(self, me: Me, inbox: dict[int, Array]) -> Array:
        """The next strategy. `inbox[j]` is the newest message held from user j."""


def _name_sets(names_by_user: Iterable[Iterable[str]]) -> Array:
    """An array of objects, with a set of names for each user."""
    return np.array([set(names) for names in names_by_user])


class EachUserState(MethodState):
    """What the users of a `UserMethod` remember. Each field has one entry for each user.

    `message` runs at the receiver, and `update` at the transmitter. What passes from one to the
    other through the memory has crossed no link, so its names are noted for a warning.
    """

    memory: Array = stored("memory")  # A dict of arrays.
    calls: Array = stored("calls")  # The count of calls, which numbers the user's random streams.
    from_message: Array = stored("from_message")  # The set of the names that `message` has written.
    shortcuts: Array = stored("carried")  # The set of those names that `update` has then read.

    def note_writes_of_message(self, memories: list[WatchedMemory]) -> None:
        """Add the names that each user's `message` has just written."""
        if not any(memories):
            return
        self.from_message = np.array(
            [
                names.union(memory.written())
                for names, memory in zip(self.from_message, memories, strict=True)
            ]
        )

    def note_reads_of_update(self, memories: list[WatchedMemory]) -> None:
        """Add the shortcuts that `update` has taken. A name that it assigns becomes its own."""
        if not any(self.from_message):
            return
        from_message = self.from_message.copy()
        shortcuts = self.shortcuts.copy()
        for row, memory in enumerate(memories):
            names = from_message[row]
            shortcuts[row] = shortcuts[row] | (names & memory.read)
            from_message[row] = {name for name in names if not memory.is_assigned(name)}
        self.from_message = from_message
        self.shortcuts = shortcuts

    def to_stored(self, prefix: str = "") -> Stored:
        """A checkpoint cannot hold a set, so each is saved as the table {name: True}."""
        saved = super().to_stored(prefix)
        for key in (f"{prefix}from_message", f"{prefix}carried"):
            saved[key] = np.array([dict.fromkeys(sorted(names), True) for names in saved[key]])
        return saved

    def restore_from(self, saved: Stored) -> None:
        super().restore_from(saved)
        self._turn_tables_into_sets()

    def take_what_there_is(self, saved: Stored, prefix: str = "") -> None:
        super().take_what_there_is(saved, prefix)
        self._turn_tables_into_sets()

    def _turn_tables_into_sets(self) -> None:
        self.from_message = _name_sets(self.from_message)
        self.shortcuts = _name_sets(self.shortcuts)


def own_generator(users: Users, state: EachUserState, row: int) -> np.random.Generator:
    """The random stream of the user in this row, for the call that it is about to get."""
    return users.streams_of(row)("own method", int(users.nodes[row]), int(state.calls[row]))


def copy_of_cross(users: Users, known: Known) -> list[Array] | Array:
    """One user's own copy of its cross channels, by receiver."""
    if isinstance(known.cross, SparseChannels):
        return known.cross.dense(users.users)
    if isinstance(known.cross, list):
        return [channel.copy() for channel in known.cross]
    return known.cross.copy()


def _me(users: Users, reading: Reading, state: EachUserState, row: int, heard: Array) -> Me:
    """The user in this row. Its arrays are copies, so writing into them acts alike on all hosts."""
    known = users.known_to(row, reading)

    def project(x: Array) -> Array:
        x = np.array(x)
        if x.shape != known.x.shape and (x.size > 1 or known.x.size > 1):
            raise ValueError(f"me.project got shape {x.shape}, and needs {known.x.shape}")
        point = users.padded(row, x.reshape(known.x.shape).astype(known.x.dtype, copy=False))
        nearest = users.limits.take(slice(row, row + 1)).project(point)
        return users.unpadded(row, nearest)

    return Me(
        index=int(users.nodes[row]),
        round=reading.round,
        power=known.power,
        weight=known.weight if isinstance(known.weight, float) else known.weight.copy(),
        x=known.x.copy(),
        direct=known.direct.copy(),
        cross=copy_of_cross(users, known),
        interference=known.interference.copy(),
        heard=heard,
        memory=WatchedMemory(state.memory[row]),
        project=project,
        _make_rng=partial(own_generator, users, state, row),
    )


def _held_places(users: Users, row: int, prices: Prices) -> tuple[Array, Array]:
    """The users from which this one holds a message, and the rows of `prices` that have those."""
    assert prices.forms is not None
    if prices.starts is not None and prices.senders is not None:
        first, end = prices.starts[row : row + 2].tolist()
        places = first + prices.forms[first:end].nonzero()[0]  # NO_MESSAGE is 0.
        return prices.senders[places], places
    # One copy of each message serves all listeners, and a user hears those that it disturbs.
    outgoing = users.channel.outgoing(row)
    if isinstance(outgoing, SparseChannels):
        other_axes = tuple(range(1, outgoing.channels.ndim))
        senders = outgoing.targets[outgoing.channels.any(other_axes)]
    else:
        senders = np.flatnonzero(outgoing.reshape(users.users, -1).any(1))
    places = senders if prices.trial_starts is None else senders + prices.trial_starts[row]
    is_held = prices.forms[places] != NO_MESSAGE
    return senders[is_held], places[is_held]


class EachUser(Method[Users, Reading, EachUserState]):
    """The method that runs a `UserMethod` for each user of a batch."""

    needs = Can.RADIO | Can.LIST_CHANNELS
    own: Derived[UserMethod]
    own_name: Derived[str]  # What messages call it.
    inbox_noise: Derived[float]  # `link.noise`: the standard deviation on each scalar of an inbox

    def __init__(self, own: UserMethod) -> None:
        self.own = own
        self.own_name = label(own)

    @property
    def is_own(self) -> bool:
        return True

    @property
    def stacks(self) -> bool:
        """An inbox's noise is drawn for the longest message, which other trials could change."""
        return not self.inbox_noise

    def fit(self, problem: Problem, setup: Setup) -> None:
        assert isinstance(problem, RadioProblem)
        self.inbox_noise = setup.price_noise

    def script_for(self, problem: Problem) -> Script:
        return priced_script(sizes=None)

    def start(self, users: Users, x: Array) -> EachUserState:
        """The state at the first strategies `x`, in which each user's memory is empty.

        The entries are replaced and never changed, so all users can share the empty ones.
        """
        return EachUserState(
            x=x,
            memory=np.full(len(x), {}),
            calls=np.zeros(len(x), int),
            from_message=np.full(len(x), set()),
            shortcuts=np.full(len(x), set()),
        )

    def _invoke(self, function: Function, me: Me, *more: object) -> object:
        """Call one of the researcher's functions, and refuse it if it has changed `self`."""
        name = f"{self.own_name}.{function.__name__}"
        before = dict(vars(self.own))
        returned = invoke(name, function, me, *more)
        for key, value in vars(self.own).items():
            was_set = key not in before or before[key] is not value
            if was_set and not isinstance(getattr(type(self.own), key, None), cached_property):
                fault = f"set self.{key}, which other users would see. Keep it in me.memory."
                raise UserCodeError.of(name, function, fault)
        return returned

    def _for_each_user(
        self,
        users: Users,
        reading: Reading,
        state: EachUserState,
        function: Function,
        work: Callable[[Me, int], Array],
        heard: Array,
    ) -> tuple[list[Array], list[WatchedMemory]]:
        """Call `work(me, row)` for each user, and keep in the state what it leaves in the memory.

        `function` is the researcher's, which `work` calls and which an error names. The results
        are those of `work`, and the memories, which show how they were used. `heard` is
        [row, sender], and each user gets its row.
        """
        name = f"{self.own_name}.{function.__name__}"
        results = []
        watched = []
        before = state.copy()
        contents = state.memory.copy()
        # Keeping an empty memory for each of a stack's users would only feed the garbage collector.
        unused = WatchedMemory({})
        for row, node in enumerate(users.nodes.tolist()):
            with acting_as(node):
                me = _me(users, reading, before, row, heard[row])
                results.append(work(me, row))
                memory = cast(WatchedMemory, me.memory)
                is_used = bool(memory or memory.original)
                if is_used:
                    contents[row] = memory.contents()
                    check_memory(name, function, contents[row])
                watched.append(memory if is_used else unused)
        state.memory = contents
        state.calls = state.calls + 1
        return results, watched

    def message(self, users: Users, reading: Reading, state: EachUserState) -> Messages:
        """Each user's message as real scalars, padded to the longest.

        This runs after each measurement. `reading` is the latest measurement.
        """
        name = f"{self.own_name}.message"
        function = self.own.message
        forms = np.zeros(len(state.x), int)

        def packed_message(me: Me, row: int) -> Array:
            returned = self._invoke(function, me)
            message = np.zeros(0) if returned is None else as_numbers(name, function, returned)
            check_shape(name, function, message.shape)
            scalars, forms[row] = packed(message)
            return scalars

        nobody = np.zeros((len(state.x), users.users), bool)
        messages, memories = self._for_each_user(
            users, reading, state, function, packed_message, nobody
        )
        state.note_writes_of_message(memories)
        sizes = np.array([len(message) for message in messages])
        longest = int(sizes.max())
        if sizes.min() < longest:
            messages = [widened(message, longest) for message in messages]
        return Messages(np.array(messages), sizes, forms)

    def _noise(self, users: Users, row: int, round_: int, shape: tuple[int, ...]) -> Array:
        """What `link.noise` adds to the messages [message, scalars] that one user holds."""
        rng = users.streams_of(row)("inbox noise", int(users.nodes[row]), round_)
        return self.inbox_noise * rng.standard_normal(shape)

    def _inbox(self, users: Users, round_: int, row: int, prices: Prices) -> dict[int, Array]:
        """The messages that one user holds, by sender, in the shapes in which they were sent."""
        assert prices.forms is not None
        senders, places = _held_places(users, row, prices)
        values = prices.values.take(places, 0)
        if self.inbox_noise:
            values = values + self._noise(users, row, round_, values.shape)
        forms = prices.forms[places].tolist()
        if len(set(forms)) == 1 and shape_of(forms[0]):
            return dict(zip(senders.tolist(), unpacked(values, forms[0]), strict=True))
        return dict(zip(senders.tolist(), map(unpacked, values, forms), strict=True))

    def update(self, users: Users, reading: Reading, state: EachUserState, prices: Prices) -> None:
        """Ask each user for its next strategy, and refuse one that is infeasible.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        name = f"{self.own_name}.update"
        function = self.own.update

        def next_strategy(me: Me, row: int) -> Array:
            shape = me.x.shape
            is_real = not np.iscomplexobj(me.x)
            inbox = self._inbox(users, reading.round, row, prices)
            me.heard[list(inbox)] = True
            returned = self._invoke(function, me, inbox)
            return users.padded(row, as_numbers(name, function, returned, shape, is_real))

        heard = np.zeros((len(state.x), users.users), bool)
        strategies, memories = self._for_each_user(
            users, reading, state, function, next_strategy, heard
        )
        state.note_reads_of_update(memories)
        x = np.concatenate(strategies).astype(state.x.dtype)
        check_feasible(name, function, users, x)
        state.x = x

    def progress_of(self, state: EachUserState) -> Progress:
        names = set().union(*filter(None, state.shortcuts.tolist()))
        return Progress(shortcuts=tuple(f"me.memory[{name!r}]" for name in names))

    def make_advisor(self) -> Advisor:
        return EachUserAdvisor(self)


class EachUserAdvisor(Advisor):
    """It says where `link.noise` acts."""

    method: EachUser

    def warnings(self) -> list[str]:
        """Before the run, warn if `link.noise` falls on each scalar that a user hears."""
        if not self.method.inbox_noise:
            return []
        return [
            "link.noise is added to each scalar in an inbox, since this method has no total price."
        ]
