"""The hooks of a researcher's own `Method`, called so that a fault names its place.

A hook is a function of the method that the simulator calls, such as `message` or `update`. A batch
is the users that one process computes for, with a row for each. A stack is a batch that holds many
trials, which are independent draws of the network. `invoke` turns a hook's exception into a
`UserCodeError`, and `as_numbers` raises one unless the result is a finite array of the right shape.
A shortcut is something that a transmitter has learned without a link to carry it.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..channels.signaling.prices import Prices
from ..core.arrays import Array
from ..core.registry import label
from ..core.state import State
from ..core.streams import Trials
from ..core.user_code import UserCodeError, as_numbers, invoke
from .calls import READS_PILOTS_APART
from .methods.base import AnyMethod, Messages, MethodState
from .methods.checks import agree, check_feasible
from .methods.script import Shared
from .problems.radio.users import RadioLocal
from .protocol import AnyLocal, Reading

GOLDEN_RATIO = 0.6180339887  # The fractional parts of its multiples spread evenly over [0, 1).


@dataclass(frozen=True, kw_only=True)
class WatchedPilots(Prices):
    """Prices that came as pilots. It notes if they are read one by one, which no radio could."""

    shortcuts: set[str]

    def table(self, nodes: int) -> Array:
        """The messages [batch or 1, sender, scalars]. Asking for them is noted in `shortcuts`."""
        self.shortcuts.add(READS_PILOTS_APART)
        return super().table(nodes)


class OwnHooks:
    """It stands in for the method wherever a batch calls it, and checks what comes back."""

    def __init__(self, method: AnyMethod) -> None:
        self.method = method
        self.shortcuts: set[str] = set()  # See `UpdateAnswer.shortcuts`.
        self._message_width: int | None = None

    def _name(self, hook: Callable[..., object]) -> str:
        """What an error calls this hook: the method's label, a dot, and the hook's name."""
        return f"{label(self.method)}.{hook.__name__}"

    def _call(self, hook: Callable[..., object], *arguments: object) -> object:
        """Call a hook, and refuse any attribute that it adds to a state without declaring it."""
        returned = invoke(self._name(hook), hook, *arguments)
        states = [one for one in (*arguments, returned) if isinstance(one, MethodState)]
        for state in states:
            undeclared = sorted(vars(state).keys() - state.__dataclass_fields__.keys())
            if undeclared:
                fault = (
                    f"set state.{undeclared[0]}, which would be lost. Declare it in a MethodState."
                )
                raise UserCodeError.of(self._name(hook), hook, fault)
        return returned

    def start(self, users: AnyLocal, x: Array) -> MethodState:
        return cast(MethodState, self._call(self.method.start, users, x))

    def draw_at_random(
        self, users: AnyLocal, state: MethodState, trials: Trials, start: int
    ) -> None:
        self._call(self.method.draw_at_random, users, state, trials, start)

    def message(self, users: AnyLocal, reading: Reading, state: MethodState) -> Array:
        """Real numbers [batch, scalars], with as many scalars as the first time.

        Each array of the state that the hook replaces is noted as a shortcut, since a receiver
        would then be writing into its transmitter's memory.
        """
        hook = self.method.message
        before = state.copy()
        returned = self._call(hook, users, reading, state)
        self.shortcuts |= {f"state.{name}" for name in state.replaced_since(before)}

        rows = len(before.x)
        if returned is None:
            returned = np.zeros((rows, 0))
        values = as_numbers(self._name(hook), hook, returned, real=True)
        if self._message_width is None:
            self._message_width = values.size // rows
        return as_numbers(self._name(hook), hook, values, (rows, self._message_width)).astype(float)

    def next_message(
        self, users: AnyLocal, reading: Reading, state: MethodState, prices: Prices, exchange: int
    ) -> Array | Messages:
        """The messages of a later exchange, as real numbers [batch, scalars]."""
        hook = self.method.next_message
        returned = self._call(hook, users, reading, state, prices, exchange)
        values = as_numbers(self._name(hook), hook, returned, real=True)
        return values.reshape(len(state.x), -1).astype(float)

    def report(self, users: AnyLocal, reading: Reading, state: MethodState) -> Array:
        return cast(Array, self._call(self.method.report, users, reading, state))

    def confer(
        self, users: AnyLocal, reading: Reading, state: MethodState, shared: Shared, able: Array
    ) -> None:
        self._call(self.method.confer, users, reading, state, shared, able)

    def update(self, users: AnyLocal, reading: Reading, state: MethodState, prices: Prices) -> None:
        """The hook may replace `state.x`, or return the new strategies. They must be feasible."""
        hook = self.method.update
        before = state.x
        if prices.pilots is not None:
            prices = WatchedPilots(**vars(prices), shortcuts=self.shortcuts)
        returned = self._call(hook, users, reading, state, prices)
        x = state.x if returned is None else returned
        is_alike = isinstance(x, np.ndarray) and (x.shape, x.dtype) == (before.shape, before.dtype)
        if not is_alike:
            x = as_numbers(self._name(hook), hook, x, before.shape, not np.iscomplexobj(before))
        state.x = np.asarray(x, before.dtype)
        check_feasible(self._name(hook), hook, users, state.x)


class NotStackableError(Exception):
    """A researcher's method gives a trial another result in a stack than alone."""


class StackedHooks(OwnHooks):
    """The hooks in a stack. Each call is repeated for one trial, which must come out the same.

    That shows if rows depend on other rows, on the length of the batch, or on distinct `nodes`.
    The trial changes from call to call.
    """

    def __init__(self, method: AnyMethod) -> None:
        """Keep the method's attributes as they are now, to notice if a hook replaces one."""
        super().__init__(method)
        self._attributes = dict(vars(method))
        self._checks = 0

    def _rows_of_next_trial(self, users: AnyLocal) -> slice:
        """The rows of the trial to repeat in this call. Each call moves the choice on."""
        if not isinstance(users, RadioLocal):
            raise NotStackableError
        self._checks += 1
        row = int(self._checks * GOLDEN_RATIO % 1 * len(users.trials))
        rows = np.flatnonzero(users.trials == users.trials[row])
        return slice(int(rows[0]), int(rows[-1]) + 1)

    def _require_same(self, in_stack: State, alone: State) -> None:
        """Compare two states of the same rows. The method itself must not have changed either."""
        attributes = vars(self.method)
        if any(value is not self._attributes.get(name) for name, value in attributes.items()):
            raise NotStackableError
        for name, value in vars(alone).items():
            is_solver = name == "solver"  # It has only starting guesses and counts.
            if not (is_solver or agree(np.asarray(getattr(in_stack, name)), np.asarray(value))):
                raise NotStackableError

    def start(self, users: AnyLocal, x: Array) -> MethodState:
        """The state at the first strategies `x`, which has a row for each user of each trial.

        It raises `NotStackableError` if one trial's rows come out differently alone.
        """
        rows = self._rows_of_next_trial(users)
        alone = super().start(users.take(rows), x[rows].copy())
        state = super().start(users, x)
        self._require_same(state.take(rows), alone)
        return state

    def message(self, users: AnyLocal, reading: Reading, state: MethodState) -> Array:
        """The prices [batch, scalars] after a measurement.

        It raises `NotStackableError` if one trial alone gets other prices or another state.
        """
        rows = self._rows_of_next_trial(users)
        alone = copy.deepcopy(state.take(rows))
        messages_alone = super().message(users.take(rows), reading.take(rows), alone)
        messages = super().message(users, reading, state)
        self._require_same(state.take(rows), alone)
        if not agree(messages[rows], messages_alone):
            raise NotStackableError
        return messages

    def update(self, users: AnyLocal, reading: Reading, state: MethodState, prices: Prices) -> None:
        """Update `state` in place, from the measurement `reading` and the `prices` heard.

        It raises `NotStackableError` if one trial alone reaches another state.
        """
        rows = self._rows_of_next_trial(users)
        alone = copy.deepcopy(state.take(rows))  # The hook might write into its arrays.
        reading_alone = copy.deepcopy(reading.take(rows))
        nodes = cast(RadioLocal[Reading], users).users
        super().update(users.take(rows), reading_alone, alone, _of_trial(prices, rows, nodes))
        super().update(users, reading, state, prices)
        self._require_same(state.take(rows), alone)


def _of_trial(prices: Prices, rows: slice, nodes: int) -> Prices:
    """What some users of one trial hold. For all its `nodes`, it is laid out as in a run.

    In a stack, the messages of all trials follow one another in `values`, and `trial_starts` [row]
    says where those of each listener's trial begin.
    """
    part = prices.take(rows)
    if prices.heard_cost is not None:
        part = replace(part, heard_cost=prices.heard_cost[rows])
    if part.trial_starts is None or len(part.trial_starts) < nodes:
        return part
    first = part.trial_starts[0]
    return replace(part, values=part.values[first : first + nodes], trial_starts=None)
