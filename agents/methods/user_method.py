"""A method of one's own, written for one user."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np

from ...channels.radio.coupling import FewChannels
from ...channels.signaling.prices import Prices
from ...core.arrays import Array, pack_hermitian, unpack_hermitian, widened
from ...core.registry import Derived, Part, label
from ...core.state import stored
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
REAL, COMPLEX, HERMITIAN = 1, 2, 3  # a message's kind: the last two bits of its form
AXIS_BITS, MOST_AXES = 15, 4  # of the rest of the form, which holds each axis's length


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
    _seeded: Callable[[], np.random.Generator] = field(repr=False)

    @cached_property
    def rng(self) -> np.random.Generator:
        return self._seeded()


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
    """Real scalars, and the form that a listener knows them to have."""
    is_complex = np.iscomplexobj(message)
    kind = HERMITIAN if is_complex and is_hermitian(message) else COMPLEX if is_complex else REAL
    form = kind + sum(size << (2 + AXIS_BITS * axis) for axis, size in enumerate(message.shape))
    if kind == HERMITIAN:
        return pack_hermitian(message[None])[0], form
    return message.astype(complex if is_complex else float).ravel().view(float), form


def _unpacked(scalars: Array, form: int) -> Array:
    lengths = ((form >> (2 + AXIS_BITS * axis)) % 2**AXIS_BITS for axis in range(MOST_AXES))
    shape, kind = tuple(size for size in lengths if size), form % 4
    own = scalars[: int(np.prod(shape)) * (2 if kind == COMPLEX else 1)].copy()
    if kind == HERMITIAN:
        return unpack_hermitian(own, shape[-1]).reshape(shape)
    return np.asarray((own.view(complex) if kind == COMPLEX else own).reshape(shape))


class Remembered(MethodState):
    memory: Array = stored("memory")  # a dict of arrays for each user
    calls: Array = stored("calls")  # it numbers the user's random streams
    from_message: Array = stored("from_message")  # for each user, the names that `message` set
    carried: Array = stored("carried")  # and those of them that `update` has read


def _note_what_update_read(state: Remembered, watched: list[WatchedMemory]) -> None:
    """A name that `update` assigns is its own from then on."""
    from_message, carried = state.from_message.copy(), state.carried.copy()
    for row, memory in enumerate(watched):
        names = from_message[row].keys()
        carried[row] = carried[row] | dict.fromkeys(sorted(names & memory.read), True)
        from_message[row] = {name: True for name in names if not memory.is_assigned(name)}
    state.from_message = from_message
    state.carried = carried


class EachUser(Method[Users, Reading, Remembered]):
    """Runs a `UserMethod` for each user of a batch."""

    needs = Can.RADIO | Can.LIST_CHANNELS
    own: Derived[UserMethod]
    noise: Derived[float]

    def __init__(self, own: UserMethod) -> None:
        self.own = own

    @property
    def is_own(self) -> bool:
        return True

    def fit(self, problem: Problem, setup: Setup) -> None:
        assert isinstance(problem, RadioProblem)
        self.noise = setup.price_noise

    def script(self, problem: Problem) -> Script:
        return priced_script(None)

    def start(self, users: Users, x: Array) -> Remembered:
        return Remembered(
            x=x,
            memory=np.array([{} for _ in x]),
            calls=np.zeros(len(x), int),
            from_message=np.array([{} for _ in x]),
            carried=np.array([{} for _ in x]),
        )

    def _me(self, users: Users, reading: Reading, state: Remembered, row: int) -> Me:
        """With arrays of its own, so that what it does to them is the same on every host."""
        known, index, calls = users.known_to(row, reading), int(users.nodes[row]), state.calls[row]

        def project(x: Array) -> Array:
            if np.shape(x) != known.x.shape and (np.size(x) > 1 or known.x.size > 1):
                raise ValueError(f"me.project got shape {np.shape(x)}, and needs {known.x.shape}")
            point = users.padded(row, np.reshape(x, known.x.shape).astype(known.x.dtype))
            nearest = users.limits.take(slice(row, row + 1)).project(point)
            return users.unpadded(row, nearest)

        def seeded() -> np.random.Generator:
            return users.streams("own method", index, int(calls))

        memory = WatchedMemory(state.memory[row])
        power, weight, x, direct, cross, interference = copy.deepcopy(known)
        table = cross.dense(users.users) if isinstance(cross, FewChannels) else cross
        return Me(
            index,
            reading.round,
            power,
            weight,
            x,
            direct,
            table,
            interference,
            memory,
            project,
            seeded,
        )

    def _invoke(self, function: Function, me: Me, *more: object) -> object:
        name, before = f"{label(self.own)}.{function.__name__}", dict(vars(self.own))
        returned = invoke(name, function, me, *more)
        for key, value in vars(self.own).items():
            cached = isinstance(getattr(type(self.own), key, None), cached_property)
            if before.get(key, self) is not value and not cached:
                fault = f"set self.{key}, which other users would see. Keep it in me.memory."
                raise UserCodeError.of(name, function, fault)
        return returned

    def _each(
        self,
        users: Users,
        reading: Reading,
        state: Remembered,
        function: Function,
        work: Callable[[Me, int], Array],
    ) -> tuple[list[Array], list[WatchedMemory]]:
        """Each user's result of `work`, which calls `function`, and what it did to its memory."""
        name = f"{label(self.own)}.{function.__name__}"
        results, watched, memories = [], [], state.memory.copy()
        for row, node in enumerate(users.nodes.tolist()):
            with acting_as(node):
                me = self._me(users, reading, state, row)
                results.append(work(me, row))
                memory = cast(WatchedMemory, me.memory)
                memories[row] = memory.contents()
                check_memory(name, function, memories[row])
                watched.append(memory)
        state.memory = memories
        state.calls = state.calls + 1
        return results, watched

    def message(self, users: Users, reading: Reading, state: Remembered) -> Messages:
        name, function = f"{label(self.own)}.message", self.own.message
        forms = np.zeros(len(state.x), int)

        def scalars(me: Me, row: int) -> Array:
            returned = self._invoke(function, me)
            message = np.zeros(0) if returned is None else as_numbers(name, function, returned)
            if message.ndim > MOST_AXES or max(message.shape, default=0) >= 2**AXIS_BITS:
                limit = f"Send at most {MOST_AXES} axes, each shorter than {2**AXIS_BITS}."
                raise UserCodeError.of(name, function, f"returned shape {message.shape}. {limit}")
            values, forms[row] = _packed(message) if message.size else (message.real.ravel(), 0)
            return values

        messages, watched = self._each(users, reading, state, function, scalars)
        state.from_message = np.array(
            [
                names | dict.fromkeys(memory.written(), True)
                for names, memory in zip(state.from_message, watched, strict=True)
            ]
        )
        sizes = np.array([len(message) for message in messages])
        return Messages(np.array([widened(m, sizes.max()) for m in messages]), sizes, forms)

    def _inbox(self, users: Users, me: Me, row: int, prices: Prices) -> dict[int, Array]:
        assert prices.forms is not None
        if prices.starts is None or prices.senders is None:  # one copy for all who listen
            outgoing = users.channel.outgoing(row)
            senders = (
                outgoing.targets.tolist()
                if isinstance(outgoing, FewChannels)
                else range(len(me.cross))
            )
            places = {j: j for j in senders if me.cross[j].any()}
        else:
            own = range(prices.starts[row], prices.starts[row + 1])
            places = {int(prices.senders[place]): place for place in own}
        held = {j: place for j, place in places.items() if prices.forms[place]}
        values = prices.values[list(held.values())]
        if self.noise:
            rng = users.streams("inbox noise", me.index, me.round)
            values = values + self.noise * rng.standard_normal(values.shape)
        forms = prices.forms[list(held.values())].tolist()
        return {j: _unpacked(*message) for j, *message in zip(held, values, forms, strict=True)}

    def update(self, users: Users, reading: Reading, state: Remembered, prices: Prices) -> None:
        name, function = f"{label(self.own)}.update", self.own.update

        def strategy(me: Me, row: int) -> Array:
            shape, real = me.x.shape, not np.iscomplexobj(me.x)
            returned = self._invoke(function, me, self._inbox(users, me, row, prices))
            return users.padded(row, as_numbers(name, function, returned, shape, real))

        strategies, watched = self._each(users, reading, state, function, strategy)
        _note_what_update_read(state, watched)
        x = np.concatenate(strategies).astype(state.x.dtype)
        check_feasible(name, function, users, x)
        state.x = x

    def progress(self, state: Remembered) -> Progress:
        names = set().union(*state.carried)
        return Progress(shortcuts=tuple(f"me.memory[{name!r}]" for name in names))

    def advisor(self) -> Advisor:
        return EachUserAdvisor(self)


class EachUserAdvisor(Advisor):
    """It says where `link.noise` acts."""

    method: EachUser

    def warnings(self) -> list[str]:
        added = (
            "link.noise is added to each scalar in an inbox, since this method has no total price."
        )
        return [added] if self.method.noise else []
