"""The adapter for a `UserMethod` with `batched = True`, of which one call serves many rows.

A row is one user of one trial. Rows share a call if their arrays have the same shapes, and their
memories the same names. Usually all do. Users that differ in their antennas or in the size of their
cells each get a call of their own, with one row, so that a researcher never sees padding.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, widened
from ...core.registry import Derived
from ...core.state import stored
from ...core.user_code import Function, Memory, UserCodeError, as_numbers, check_memory
from ..problems.base import Problem
from ..problems.radio.users import KnownToAll
from ..protocol import Reading
from .advice import Advisor
from .base import Messages, Setup
from .checks import agree, check_feasible
from .message_forms import KIND_BITS, NO_MESSAGE, check_shape, packed_rows, shape_of, unpacked
from .row_generators import RowGenerators
from .user_method import (
    EachUser,
    EachUserAdvisor,
    EachUserState,
    Me,
    Users,
    copy_of_cross,
    own_generator,
)
from .watched_memory import WatchedMemory

# Some rows of each call are compared with calls of their own: in the first rounds, and then at
# intervals, since a delayed inbox or a threshold can mix the rows only later.
CHECKED_ROUNDS = 3
ROUNDS_BETWEEN_CHECKS = 4
MOST_ENTRIES = 2**23  # `me.cross` has at most about so many, even in a large sparse network.
MIXES_ROWS = (
    "mixes the rows of a batched method: a user gets another result in a call of its own. The "
    "usual cause is np.sum, max, mean or norm with no axis; give one, as in np.sum(a, axis=-1, "
    "keepdims=True). Others are an index or .T on the first axis, an `if` on the rows' values, "
    "and random numbers that are not from me.rng. Mend it, or remove `batched = True`."
)


class ManyUsersState(EachUserState):
    """The state of a plain method, and what gives a shape to the zeros in an inbox."""

    sent_form: Array = stored("sent_form")  # The form of each user's latest message.


class Group(NamedTuple):
    """Some rows of a batch. They hold `prices` in `update`, and None in `message`."""

    users: Users
    reading: Reading
    state: ManyUsersState
    prices: Prices | None

    def take(self, rows: Array) -> "Group":
        """The group of these rows, which are distinct and in order."""
        if len(rows) == len(self.state.x):
            return self
        prices = None if self.prices is None else self.prices.take(rows)
        return Group(self.users.take(rows), self.reading.take(rows), self.state.take(rows), prices)


class Answer(NamedTuple):
    """What came of one call."""

    values: Array  # [row, ...]: the messages, or the strategies in the batch's own layout
    contents: Memory  # what it left in the memory, with arrays [row, ...]
    memory: WatchedMemory  # It shows how the memory was used.


def _alike_rows(group: Group) -> list[Array]:
    """Divide the rows into the sets that can share a call."""
    everyone = np.arange(len(group.state.x))
    if not group.users.are_alike:
        return list(everyone[:, None])
    sets = [everyone]
    memories = group.state.memory.tolist()
    if any(memories):
        by_layout: dict[object, list[int]] = {}
        for row, memory in enumerate(memories):
            layout = tuple((name, value.shape, value.dtype) for name, value in memory.items())
            by_layout.setdefault(layout, []).append(row)
        sets = [np.array(rows) for rows in by_layout.values()]
    if group.prices is not None and _differ_in_shape(group.prices.forms):
        return list(everyone[:, None])
    most = max(MOST_ENTRIES // (group.users.users * group.users.channel.direct[0].size), 1)
    return [rows[first : first + most] for rows in sets for first in range(0, len(rows), most)]


def _differ_in_shape(forms: Array | None) -> bool:
    assert forms is not None
    shape_codes = forms[forms != NO_MESSAGE] >> KIND_BITS
    return bool((shape_codes != shape_codes[:1]).any())


def _known(users: Users, reading: Reading) -> KnownToAll:
    """What a group knows. Users that are not alike come one at a time."""
    if users.are_alike:
        return users.known_to_all(reading)
    known = users.known_to(0, reading)
    return KnownToAll(*(np.asarray(getattr(known, name))[None] for name in KnownToAll._fields))


def _cross(users: Users, reading: Reading) -> list[Array] | Array:
    """A group's cross channels [receiver][row, ...]. They are read-only, as a copy is costly."""
    if users.are_alike:
        cross = users.cross_of_all().swapaxes(0, 1)
        cross.flags.writeable = False
        return cross
    return [channel[None] for channel in copy_of_cross(users, users.known_to(0, reading))]


def _padded(group: Group, x: Array) -> Array:
    """Strategies shaped like `me.x`, in the batch's own layout."""
    if group.users.are_alike:
        return x.reshape(group.state.x.shape)
    return group.users.padded(0, x[0])


def _as_column(values: Array, x: Array) -> Array:
    """One number for each row becomes a column that broadcasts against x. Other arrays stay."""
    return values.reshape(-1, *[1] * (x.ndim - 1)) if values.ndim == 1 else values


def _held_forms(users: Users, prices: Prices) -> Array:
    """[row, sender]: the form of each message that a group holds."""
    forms = prices.table_of_forms(users.users)
    if not prices.shared:
        return forms
    # One copy of each message serves all listeners, and a user hears those that it disturbs.
    disturbs = users.channel.all_outgoing().reshape(len(users.nodes), users.users, -1).any(2)
    return np.where(disturbs, forms, NO_MESSAGE)


def _me(group: Group, heard: Array) -> Me:
    """The users of a group, which have `heard` [row, sender]. Arrays but `cross` are copies."""
    users, reading, state, _ = group
    known = _known(users, reading)
    x = known.x
    index = _as_column(users.nodes.copy(), x)

    def project(point: Array) -> Array:
        if np.shape(point) != x.shape:
            raise ValueError(f"me.project got shape {np.shape(point)}, and needs {x.shape}")
        nearest = users.limits.project(_padded(group, np.array(point, x.dtype)))
        return nearest.reshape(x.shape) if users.are_alike else users.unpadded(0, nearest)[None]

    def make_rng() -> np.random.Generator:
        generators = [own_generator(users, state, row) for row in range(len(x))]
        return cast(np.random.Generator, RowGenerators(generators, index.shape))

    memory = {
        name: _as_column(np.array([own[name] for own in state.memory]), x)
        for name in state.memory[0]
    }
    return Me(
        index=index,
        round=reading.round,
        power=_as_column(known.power.copy(), x),
        weight=_as_column(known.weight.copy(), x),
        x=x.copy(),
        direct=known.direct.copy(),
        cross=_cross(users, reading),
        interference=known.interference.copy(),
        heard=heard.T.reshape(-1, *index.shape),
        memory=WatchedMemory(memory),
        project=project,
        _make_rng=make_rng,
    )


def _no_message(group: Group, me: Me, sender: int) -> Array:
    """The zeros that stand for a message which no row of a group holds.

    They are shaped like the group's own messages. If it has sent none, or if they are shaped like
    its interference, as prices are, the zeros are shaped like the sender's interference.
    """
    form = int(group.state.sent_form.max())
    shape = (len(me.x), *shape_of(form))
    if form != NO_MESSAGE and shape != me.interference.shape:
        return _as_column(np.zeros(shape), me.x)
    if group.users.are_alike:
        return np.zeros_like(me.interference)
    *leading, rx_antennas, _ = me.cross[sender].shape
    return np.zeros((*leading, rx_antennas, rx_antennas), complex)


def _inbox(group: Group, me: Me, scalars: Array, forms: Array) -> dict[int, Array]:
    """Each sender's messages [row, ...], from `scalars` [row, sender, scalars] and their forms."""
    highest = int(forms.max())
    have_one_form = highest != NO_MESSAGE and ((forms == highest) | (forms == NO_MESSAGE)).all()
    if have_one_form and group.users.are_alike:
        messages = unpacked(scalars.swapaxes(0, 1), highest)
        return {sender: _as_column(own, me.x) for sender, own in enumerate(messages)}
    inbox = {}
    for sender, own_forms in enumerate(forms.T):
        parts = [
            unpacked(np.where((own_forms == form)[:, None], scalars[:, sender], 0), form)
            for form in set(own_forms.tolist()) - {NO_MESSAGE}
        ]
        inbox[sender] = (
            _as_column(np.sum(parts, 0), me.x) if parts else _no_message(group, me, sender)
        )
    return inbox


def _with_rows(name: str, function: Function, what: str, values: Array, rows: int) -> Array:
    """An array that must have a first axis of rows. A plain number holds for all of them."""
    if values.ndim == 0:
        return np.full(rows, values)
    if len(values) != rows:
        fault = f"gave {what} of shape {values.shape}, whose first axis must be the {rows} rows."
        raise UserCodeError.of(name, function, f"{fault} It is batched, so keep that axis.")
    return values


def _is_row_of(alone: Answer, together: Answer, row: int, floor: float) -> bool:
    """Whether a call for one row gave what that row got with others. See `agree` for `floor`."""
    if alone.contents.keys() != together.contents.keys():
        return False
    return agree(alone.values[0], together.values[row]) and all(
        agree(values[0], together.contents[name][row], floor)
        for name, values in alone.contents.items()
    )


def _is_checked(round_: int) -> bool:
    """Whether the calls of this round are compared with single ones."""
    return round_ <= CHECKED_ROUNDS or round_ % ROUNDS_BETWEEN_CHECKS == 0


class ManyUsers(EachUser):
    """The method that runs a batched `UserMethod`."""

    are_alike: Derived[bool]  # Whether the users can share calls.

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        self.are_alike = cast(Users, problem.whole).are_alike

    def start(self, users: Users, x: Array) -> ManyUsersState:
        return ManyUsersState(**vars(super().start(users, x)), sent_form=np.zeros(len(x), int))

    def _answer(self, function: Function, me: Me, values: Array) -> Answer:
        name = f"{self.own_name}.{function.__name__}"
        memory = cast(WatchedMemory, me.memory)
        contents = memory.contents()
        check_memory(name, function, contents)
        with_rows = {
            key: _with_rows(name, function, f"memory[{key!r}]", value, len(values))
            for key, value in contents.items()
        }
        return Answer(values, with_rows, memory)

    def _call_message(self, group: Group) -> Answer:
        """Call `message` for a group, whose `me.heard` is all false. None sends nothing."""
        name = f"{self.own_name}.message"
        function = self.own.message
        rows = len(group.state.x)
        me = _me(group, np.zeros((rows, group.users.users), bool))
        returned = self._invoke(function, me)
        if returned is None:
            return self._answer(function, me, np.zeros((rows, 0)))
        messages = _with_rows(
            name, function, "a message", as_numbers(name, function, returned), rows
        )
        check_shape(name, function, messages.shape[1:])
        return self._answer(function, me, messages)

    def _call_update(self, group: Group) -> Answer:
        """Call `update` for a group with its inbox, which has zeros where nothing is held."""
        name = f"{self.own_name}.update"
        function = self.own.update
        users, reading, _, prices = group
        assert prices is not None
        forms = _held_forms(users, prices)
        heard = forms != NO_MESSAGE
        scalars = prices.table(users.users)
        if prices.shared:
            scalars = np.where(heard[:, :, None], scalars, 0)
        else:
            scalars[~heard] = 0
        if self.inbox_noise:
            for row, senders in enumerate(heard):
                held = scalars[row, senders]
                scalars[row, senders] = held + self._noise(users, row, reading.round, held.shape)

        me = _me(group, heard)
        shape = me.x.shape
        is_real = not np.iscomplexobj(me.x)
        returned = self._invoke(function, me, _inbox(group, me, scalars, forms))
        x = as_numbers(name, function, returned, shape, is_real)
        return self._answer(function, me, _padded(group, x))

    def _check_rows(
        self, function: Function, call: Callable[[Group], Answer], group: Group, together: Answer
    ) -> None:
        """Refuse the function if a row gets something else alone. Each round tries other rows."""
        rows = len(group.state.x)
        checks_so_far = min(group.reading.round, CHECKED_ROUNDS)
        checks_so_far += group.reading.round // ROUNDS_BETWEEN_CHECKS
        # A memory may hold a step that is only rounding.
        floor = 1e-13 * np.abs(group.state.x).max()
        for row in {checks_so_far % rows, (-1 - checks_so_far) % rows}:
            if not _is_row_of(call(group.take(np.array([row]))), together, row, floor):
                name = f"{self.own_name}.{function.__name__}"
                # No one user is at fault, but naming none would start a search for one.
                error = UserCodeError.of(name, function, MIXES_ROWS)
                raise UserCodeError(error.cause, int(group.users.nodes[row]))

    def _answers(
        self, function: Function, call: Callable[[Group], Answer], batch: Group
    ) -> Iterator[tuple[Array, Answer]]:
        """Make one call for each set of rows, and yield those rows with its answer.

        Once all are made, the state gets what they have left in the memory.
        """
        state = batch.state
        before = batch._replace(state=state.copy())
        memories = state.memory.copy()
        for rows in _alike_rows(before):
            group = before.take(rows)
            answer = call(group)
            if len(rows) > 1 and _is_checked(batch.reading.round):
                self._check_rows(function, call, group, answer)
            if answer.contents or answer.memory.original:
                for place, row in enumerate(rows.tolist()):
                    memories[row] = {key: own[place, ...] for key, own in answer.contents.items()}
            yield rows, answer
        state.memory = memories
        state.calls = state.calls + 1

    def message(self, users: Users, reading: Reading, state: EachUserState) -> Messages:
        """After each measurement, call the researcher's `message` on groups of rows.

        The result has real scalars [batch, scalars] padded with zeros, and each row's size and code
        of layout, [batch]. `state` notes those codes, and the names written to memory.
        """
        assert isinstance(state, ManyUsersState)
        batch = Group(users, reading, state, None)
        values = np.zeros((len(state.x), 0))
        sizes = np.zeros(len(state.x), int)
        forms = np.zeros(len(state.x), int)
        for rows, answer in self._answers(self.own.message, self._call_message, batch):
            scalars, sizes[rows], forms[rows] = packed_rows(answer.values)
            values = widened(values, max(values.shape[1], scalars.shape[1]))
            values[rows, : scalars.shape[1]] = scalars
            if written := answer.memory.written():
                state.from_message = state.from_message.copy()
                state.from_message[rows] = state.from_message[rows] | np.array(set(written))
        state.sent_form = np.where(forms == NO_MESSAGE, state.sent_form, forms)
        return Messages(values, sizes, forms)

    def update(self, users: Users, reading: Reading, state: EachUserState, prices: Prices) -> None:
        """Call the researcher's `update` for the users whose turn it is, on groups of rows.

        The answers replace the strategies `state.x`, unless one is infeasible, which is refused.
        `state` also notes what the calls read from their memories.
        """
        assert isinstance(state, ManyUsersState)
        batch = Group(users, reading, state, prices)
        x = np.empty_like(state.x)
        memories = np.empty(len(x), object)
        for rows, answer in self._answers(self.own.update, self._call_update, batch):
            x[rows] = answer.values
            memories[rows] = np.array(answer.memory, object)
        state.note_reads_of_update(memories.tolist())
        check_feasible(f"{self.own_name}.update", self.own.update, users, x)
        state.x = x

    def make_advisor(self) -> Advisor:
        return ManyUsersAdvisor(self)


class ManyUsersAdvisor(EachUserAdvisor):
    """It also says if `batched` gains nothing."""

    method: ManyUsers

    def warnings(self) -> list[str]:
        """Before the run, also warn if unlike users prevent calls with many rows."""
        if self.method.are_alike:
            return super().warnings()
        return [
            *super().warnings(),
            "The users differ in their antennas or cells, so each call of this batched method "
            "serves one row, and is no faster than a plain one.",
        ]
