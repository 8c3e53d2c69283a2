"""A researcher's own method, written for one user, and the adapter that runs it for a batch.

The researcher subclasses `UserMethod`, whose functions get one user's knowledge as a `Me`. The rest
of the simulator works on batches: arrays with one row for each user. `EachUser` is the `Method`
that calls the researcher's functions row by row, and checks what they return.

A message can be any array, but a link carries only real scalars. So each message travels with its
form: an integer that gives its kind and its shape.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np

from ...channels.radio.coupling import SparseChannels
from ...channels.signaling.prices import Prices
from ...core.arrays import Array, pack_hermitian, unpack_hermitian, widened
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
from ..problems.radio.users import RadioLocal
from ..protocol import Can, Reading
from .advice import Advisor
from .base import Messages, Method, MethodState, Progress, Setup
from .checks import check_feasible, is_hermitian
from .script import Script, priced_script
from .watched_memory import WatchedMemory

Users: TypeAlias = RadioLocal[Reading]

# The lowest bits of a form hold the message's kind, and the next ones the length of each axis.
KIND_BITS = 2
AXIS_BITS = 15
MOST_AXES = 4
NO_MESSAGE = 0
REAL = 1
COMPLEX = 2
HERMITIAN = 3


@dataclass(frozen=True)
class Me:
    """What one user knows. In SISO the arrays are [carrier], and in MIMO they are matrices.

    On `broadcast` the user is a station, and the arrays have a first axis of terminals. In
    MIMO-OFDM, an axis of carriers comes before the antennas.
    """

    index: int
    round: int
    power: float  # its budget
    weight: Array | float
    x: Array  # its strategy
    direct: Array
    cross: list[Array] | Array  # [j]: its channel to receiver j, and 0 for its own
    interference: Array  # with the noise, as last measured
    memory: Memory  # arrays that it keeps, which are checkpointed
    project: Callable[[Array], Array] = field(repr=False)  # onto its feasible set
    _make_rng: Callable[[], np.random.Generator] = field(repr=False)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random stream for this user and this call, which follows from the run's seed."""
        return self._make_rng()


class UserMethod(Part, ABC):
    """An algorithm as one user runs it. Annotated attributes are its options.

    Keep what changes in `me.memory`, and not in `self`.
    """

    def message(self, me: Me) -> Array | float | None:
        """After each measurement: numbers for the users that disturb this one, or None."""
        return None

    @abstractmethod
    def update(self, me: Me, inbox: dict[int, Array]) -> Array:
        """The next strategy. `inbox[j]` is the newest message held from user j."""


def _packed(message: Array) -> tuple[Array, int]:
    """A message as real scalars, and the form that a listener knows them to have."""
    if not message.size:
        return message.real.ravel(), NO_MESSAGE
    shape_code = sum(
        length << (KIND_BITS + AXIS_BITS * axis) for axis, length in enumerate(message.shape)
    )
    if not np.iscomplexobj(message):
        return message.astype(float).ravel(), shape_code + REAL
    if is_hermitian(message):
        return pack_hermitian(message[None])[0], shape_code + HERMITIAN
    return message.astype(complex).ravel().view(float), shape_code + COMPLEX


def _unpacked(scalars: Array, form: int) -> Array:
    """The inverse of `_packed`. Any padding at the end of `scalars` is ignored."""
    kind = form % 2**KIND_BITS
    lengths = [(form >> (KIND_BITS + AXIS_BITS * axis)) % 2**AXIS_BITS for axis in range(MOST_AXES)]
    shape = tuple(length for length in lengths if length)
    entries = int(np.prod(shape))
    if kind == COMPLEX:
        return np.asarray(scalars[: 2 * entries].copy().view(complex).reshape(shape))
    values = scalars[:entries].copy()
    if kind == HERMITIAN:
        return unpack_hermitian(values, shape[-1]).reshape(shape)
    return np.asarray(values.reshape(shape))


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
        self.from_message = np.array(
            [
                names.union(memory.written())
                for names, memory in zip(self.from_message, memories, strict=True)
            ]
        )

    def note_reads_of_update(self, memories: list[WatchedMemory]) -> None:
        """Add the shortcuts that `update` has taken. A name that it assigns becomes its own."""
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


def _me(users: Users, reading: Reading, state: EachUserState, row: int) -> Me:
    """The user in this row. Its arrays are copies, so writing into them acts alike on all hosts."""
    known = users.known_to(row, reading)
    index = int(users.nodes[row])
    calls = int(state.calls[row])

    def project(x: Array) -> Array:
        if np.shape(x) != known.x.shape and (np.size(x) > 1 or known.x.size > 1):
            raise ValueError(f"me.project got shape {np.shape(x)}, and needs {known.x.shape}")
        point = users.padded(row, np.reshape(x, known.x.shape).astype(known.x.dtype))
        nearest = users.limits.take(slice(row, row + 1)).project(point)
        return users.unpadded(row, nearest)

    def make_rng() -> np.random.Generator:
        return users.streams_of(row)("own method", index, calls)

    own = copy.deepcopy(known)
    cross = own.cross.dense(users.users) if isinstance(own.cross, SparseChannels) else own.cross
    return Me(
        index=index,
        round=reading.round,
        power=own.power,
        weight=own.weight,
        x=own.x,
        direct=own.direct,
        cross=cross,
        interference=own.interference,
        memory=WatchedMemory(state.memory[row]),
        project=project,
        _make_rng=make_rng,
    )


def _places_by_sender(users: Users, me: Me, row: int, prices: Prices) -> dict[int, int]:
    """For each user that this one hears, the row of `prices.values` that has its message."""
    if prices.starts is not None and prices.senders is not None:
        own_copies = range(prices.starts[row], prices.starts[row + 1])
        return {int(prices.senders[place]): place for place in own_copies}
    # One copy of each message serves all listeners, and a user hears those that it disturbs.
    outgoing = users.channel.outgoing(row)
    if isinstance(outgoing, SparseChannels):
        senders = outgoing.targets.tolist()
    else:
        senders = range(len(me.cross))
    return {sender: sender for sender in senders if me.cross[sender].any()}


class EachUser(Method[Users, Reading, EachUserState]):
    """The method that runs a `UserMethod` for each user of a batch."""

    needs = Can.RADIO | Can.LIST_CHANNELS
    own: Derived[UserMethod]
    inbox_noise: Derived[float]  # `link.noise`: the standard deviation on each scalar of an inbox

    def __init__(self, own: UserMethod) -> None:
        self.own = own

    @property
    def is_own(self) -> bool:
        return True

    def fit(self, problem: Problem, setup: Setup) -> None:
        assert isinstance(problem, RadioProblem)
        self.inbox_noise = setup.price_noise

    def script_for(self, problem: Problem) -> Script:
        return priced_script(sizes=None)

    def start(self, users: Users, x: Array) -> EachUserState:
        return EachUserState(
            x=x,
            memory=np.array([{} for _ in x]),
            calls=np.zeros(len(x), int),
            from_message=np.array([set() for _ in x]),
            shortcuts=np.array([set() for _ in x]),
        )

    def _invoke(self, function: Function, me: Me, *more: object) -> object:
        """Call one of the researcher's functions, and refuse it if it has changed `self`."""
        name = f"{label(self.own)}.{function.__name__}"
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
    ) -> tuple[list[Array], list[WatchedMemory]]:
        """Call `work(me, row)` for each user, and keep in the state what it leaves in the memory.

        `function` is the researcher's, which `work` calls and which an error names. The results
        are those of `work`, and the memories, which show how they were used.
        """
        name = f"{label(self.own)}.{function.__name__}"
        results = []
        watched = []
        contents = state.memory.copy()
        for row, node in enumerate(users.nodes.tolist()):
            with acting_as(node):
                me = _me(users, reading, state, row)
                results.append(work(me, row))
                memory = cast(WatchedMemory, me.memory)
                contents[row] = memory.contents()
                check_memory(name, function, contents[row])
                watched.append(memory)
        state.memory = contents
        state.calls = state.calls + 1
        return results, watched

    def message(self, users: Users, reading: Reading, state: EachUserState) -> Messages:
        """Each user's message as real scalars, padded to the longest."""
        name = f"{label(self.own)}.message"
        function = self.own.message
        forms = np.zeros(len(state.x), int)

        def packed_message(me: Me, row: int) -> Array:
            returned = self._invoke(function, me)
            message = np.zeros(0) if returned is None else as_numbers(name, function, returned)
            if message.ndim > MOST_AXES or max(message.shape, default=0) >= 2**AXIS_BITS:
                limit = f"Send at most {MOST_AXES} axes, each shorter than {2**AXIS_BITS}."
                raise UserCodeError.of(name, function, f"returned shape {message.shape}. {limit}")
            scalars, forms[row] = _packed(message)
            return scalars

        messages, memories = self._for_each_user(users, reading, state, function, packed_message)
        state.note_writes_of_message(memories)
        sizes = np.array([len(message) for message in messages])
        padded = np.array([widened(message, sizes.max()) for message in messages])
        return Messages(padded, sizes, forms)

    def _inbox(self, users: Users, me: Me, row: int, prices: Prices) -> dict[int, Array]:
        """The messages that one user holds, by sender, in the shapes in which they were sent."""
        assert prices.forms is not None
        held = {
            sender: place
            for sender, place in _places_by_sender(users, me, row, prices).items()
            if prices.forms[place] != NO_MESSAGE
        }
        places = list(held.values())
        values = prices.values[places]
        if self.inbox_noise:
            rng = users.streams_of(row)("inbox noise", me.index, me.round)
            values = values + self.inbox_noise * rng.standard_normal(values.shape)
        forms = prices.forms[places].tolist()
        return {
            sender: _unpacked(scalars, form)
            for sender, scalars, form in zip(held, values, forms, strict=True)
        }

    def update(self, users: Users, reading: Reading, state: EachUserState, prices: Prices) -> None:
        """Ask each user for its next strategy, and refuse one that is infeasible."""
        name = f"{label(self.own)}.update"
        function = self.own.update

        def next_strategy(me: Me, row: int) -> Array:
            shape = me.x.shape
            is_real = not np.iscomplexobj(me.x)
            returned = self._invoke(function, me, self._inbox(users, me, row, prices))
            return users.padded(row, as_numbers(name, function, returned, shape, is_real))

        strategies, memories = self._for_each_user(users, reading, state, function, next_strategy)
        state.note_reads_of_update(memories)
        x = np.concatenate(strategies).astype(state.x.dtype)
        check_feasible(name, function, users, x)
        state.x = x

    def progress_of(self, state: EachUserState) -> Progress:
        names = set().union(*state.shortcuts)
        return Progress(shortcuts=tuple(f"me.memory[{name!r}]" for name in names))

    def make_advisor(self) -> Advisor:
        return EachUserAdvisor(self)


class EachUserAdvisor(Advisor):
    """It says where `link.noise` acts."""

    method: EachUser

    def warnings(self) -> list[str]:
        if not self.method.inbox_noise:
            return []
        return [
            "link.noise is added to each scalar in an inbox, since this method has no total price."
        ]
