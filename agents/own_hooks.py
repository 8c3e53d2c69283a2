"""The hooks of a researcher's own `Method`, called so that a fault names its place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..channels.signaling.prices import Prices
from ..core.arrays import Array
from ..core.registry import label
from ..core.streams import Trials
from ..core.user_code import UserCodeError, as_numbers, invoke
from .calls import READS_PILOTS_APART
from .methods.base import AnyMethod, Messages, MethodState
from .methods.checks import check_feasible
from .methods.script import Shared
from .protocol import AnyLocal, Reading


@dataclass(frozen=True, kw_only=True)
class WatchedPilots(Prices):
    """Prices that came as pilots. It notes if they are read one by one, which no radio could."""

    shortcuts: set[str]

    def table(self, nodes: int) -> Array:
        self.shortcuts.add(READS_PILOTS_APART)
        return super().table(nodes)


class OwnHooks:
    """It stands in for the method wherever a batch calls it, and checks what comes back."""

    def __init__(self, method: AnyMethod) -> None:
        self.method = method
        self.shortcuts: set[str] = set()  # See `UpdateAnswer.shortcuts`.
        self._message_width: int | None = None

    def _name(self, hook: Callable[..., object]) -> str:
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
        """Real numbers [batch, scalars], with as many scalars as the first time."""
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
