"""A batch of users running a method: what a host calls, in this process or in an actor."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, ParamSpec, TypeVar, cast

import numpy as np

from ..channels.signaling.prices import Prices
from ..core.arrays import Array, Rows, rows_of
from ..core.registry import is_builtin_part, label
from ..core.state import Stored
from ..core.streams import Trials
from ..core.user_code import UserCodeError, as_numbers, blame, invoke
from .methods.base import AnyMethod, Messages, MethodState
from .methods.checks import check_feasible
from .methods.declarations import Shared
from .pilot_channels import PilotChannels
from .protocol import AnyLocal, Reading

P = ParamSpec("P")
T = TypeVar("T")


class Turn(NamedTuple):
    """The coordinator's word to a batch. Its masks are [batch]."""

    round: int
    prices: Prices
    moving: Array
    able: Array  # alive, and has not stopped
    alive: Array
    shared: Shared | None
    channel_round: int | None  # of the channels to emit over; None to emit only what changed
    pause: float = 0.0  # seconds that a real straggler sleeps
    resting: Array | None = None  # these take their update only if it moves them by more than
    tolerance: float = 0.0  # this share
    measured: Array | None = None  # as the transmitters hold it, if that can differ from the truth
    lag: float = 0.0


class Emission(NamedTuple):
    air: Array  # [part, *air shape]
    shown: Mapping[str, Array]  # for the observer: "x", and whatever the method adds
    solver_iterations: int
    outer_rounds: int
    needs_measurement: bool = True  # the transmitters do; the receivers always measure
    finished: Array | None = None  # see `Finishes`
    carried: tuple[str, ...] = ()  # what a researcher's `message` has left for `update`


class Quote(NamedTuple):
    prices: Array
    reports: Array
    seconds: Array  # each user's compute time so far
    rates: Array | None  # as the users measured them, for the record
    sizes: Array | None = None  # see `Messages`
    forms: Array | None = None


class Batch:
    """Deterministic in its calls, so that a host can rebuild a lost one by repeating them."""

    state: MethodState
    reading: Reading

    def __init__(self, local: AnyLocal, method: AnyMethod, stacked: bool = False) -> None:
        """A `stacked` batch holds the users of many trials."""
        self.source = self.local = local
        self.method, self.stacked = method, stacked
        self.foreign = not is_builtin_part(method)
        self.channel_round, self.seconds = 0, np.zeros(len(local.nodes))
        self.price_width: int | None = None
        self.pilot_channels = PilotChannels(local)
        self.set_by_message: set[str] = set()  # fields of the state of a researcher's `Method`

    def _call(self, hook: Callable[P, T], *arguments: P.args, **_: P.kwargs) -> T:
        """A researcher's own method is called so that its errors name their place."""
        if not self.foreign:
            return hook(*arguments, **_)
        returned = invoke(self._name(hook), hook, *arguments)
        for state in (one for one in (*arguments, returned) if isinstance(one, MethodState)):
            for name in vars(state).keys() - state.__dataclass_fields__.keys():
                fault = f"set state.{name}, which would be lost. Declare it in a MethodState."
                raise UserCodeError.of(self._name(hook), hook, fault)
        return cast(T, returned)

    def _name(self, hook: Callable[..., object]) -> str:
        return f"{label(self.method)}.{hook.__name__}"

    def begin(
        self, start: int, alive: Array | None = None, trials: Trials | None = None
    ) -> Emission:
        self._advance(0)
        self.state = self._call(self.method.start, self.local.estimated(), self.local.start(start))
        if trials is not None:
            self._call(
                self.method.draw_at_random, self.local.estimated(), self.state, trials, start
            )
        sent = self.method.transmitted(self.state)
        sent = sent if alive is None else self.local.silenced(sent, alive)
        return self._emission(self.local.emit(sent), 0)

    def measure(self, measured: Array, round_: int, rows: Rows | None = None) -> Quote:
        """With `rows`, only these users measure, and the quote is theirs."""
        if rows is None:
            self.reading, quote = self._quote(self.local, self.state, measured, round_)
            self.seconds = self.seconds + quote.seconds
            return Quote(quote.prices, quote.reports, self.seconds, *quote[3:])
        users, before, given = self._part(rows)
        reading, quote = self._quote(users, changed := given.copy(), measured[rows], round_)
        self.state.put(rows, given, changed)
        self.reading.put(rows, before, reading)
        self.seconds = self.seconds.copy()
        self.seconds[rows] += quote.seconds
        return quote._replace(seconds=self.seconds[rows])

    def _quote(
        self, local: AnyLocal, state: MethodState, measured: Array, round_: int
    ) -> tuple[Reading, Quote]:
        began, method = time.perf_counter(), self.method
        sent = method.transmitted(state)
        try:
            reading = local.sense(sent, measured)
        except UserCodeError as error:
            blame(error, local.nodes, lambda row: local.take(row).sense(sent[row], measured[row]))
        reading.round = round_
        if method.is_own:  # The built-in methods' receivers use no cross channel.
            local = local.estimated(direct=False)
        before = state.copy() if self.foreign else state

        def alone(row: slice) -> object:
            return self._call(method.message, local.take(row), reading.take(row), state.take(row))

        try:
            message = self._call(method.message, local, reading, state)
        except UserCodeError as error:
            blame(error, local.nodes, alone)
        values, sizes, forms = message if isinstance(message, Messages) else (message, None, None)
        reports = self._call(method.report, local, reading, state)
        prices = values
        if self.foreign:
            prices = self._checked_prices(values, len(sent))
            self.set_by_message |= state.replaced_since(before)
        seconds = np.float64((time.perf_counter() - began) / len(sent))
        return reading, Quote(prices, reports, seconds, reading.rate, sizes, forms)  # type: ignore[arg-type]

    def _checked_prices(self, values: Array | None, users: int) -> Array:
        """A row for each user, and always as many scalars."""
        hook = self.method.message
        prices = as_numbers(
            self._name(hook), hook, np.zeros((users, 0)) if values is None else values, real=True
        )
        if self.price_width is None:
            self.price_width = prices.size // users
        return as_numbers(self._name(hook), hook, prices, (users, self.price_width)).astype(float)

    def respond(self, turn: Turn) -> Emission:
        began = time.perf_counter()
        if turn.pause:
            time.sleep(turn.pause)
        method, state, movers = self.method, self.state, int(np.count_nonzero(turn.moving))
        before, truth = method.transmitted(state), (self.local, self.reading)
        if turn.prices.pilots is not None:
            self.pilot_channels.advance(self.channel_round, self.local, turn.prices.pilots)
        if turn.measured is not None:
            if not method.uses_measured_sinr:
                self.local = self.local.estimated()
            self.reading = self.local.sense(before, turn.measured)
        self.reading.round, self.reading.lag = turn.round, turn.lag
        if (shared := turn.shared) is not None:
            earlier = state.copy()
            self._call(method.confer, self.local, self.reading, state, shared, turn.able)
            if shared.received is not None:
                state.revert(~shared.received, earlier)
        iterations = self._update(turn, movers) if movers else 0
        self.local, self.reading = truth
        after = method.transmitted(state)
        if turn.channel_round is None:  # one user's change costs O(users)
            rows = rows_of(turn.moving)
            air = self.local.take(rows).emit_change(before[rows], after[rows])
        else:
            self._advance(turn.channel_round)
            air = self.local.emit(
                after if turn.alive.all() else self.local.silenced(after, turn.alive)
            )
        self.seconds = self.seconds + turn.moving * ((time.perf_counter() - began) / max(movers, 1))
        return self._emission(air, iterations)

    def _update(self, turn: Turn, movers: int) -> int:
        """Returns the iterations that the users' solvers took."""
        state, everyone = self.state, movers == len(turn.moving)
        # In a stack it is cheaper that all respond and only the movers keep it, unless few move.
        masked = self.stacked and not everyone and 4 * movers > len(turn.moving)
        earlier = state.copy() if masked or turn.resting is not None else state
        try:
            if everyone or masked:
                prices = self.pilot_channels.heard(turn.prices)
                self._update_all(self.local, self.reading, state, prices)
            else:
                self._update_some(rows_of(turn.moving), turn.prices)
        except UserCodeError as error:
            blame(error, self.local.nodes, lambda row: self._update_some(row, turn.prices))
        iterations = int(state.solver.iterations @ turn.moving)
        if masked:
            state.revert(~turn.moving, earlier)
        if turn.resting is not None:
            small = self.local.length(state.x - earlier.x) <= turn.tolerance * self.local.length(
                earlier.x
            )
            state.revert(turn.resting & small, earlier)
        return iterations

    def _update_all(
        self, users: AnyLocal, reading: Reading, state: MethodState, prices: Prices
    ) -> None:
        hook, before = self.method.update, state.x
        returned = cast(object, self._call(hook, users, reading, state, prices))
        if self.foreign:
            name, x = self._name(hook), state.x if returned is None else returned
            if not (
                isinstance(x, np.ndarray) and (x.shape, x.dtype) == (before.shape, before.dtype)
            ):
                x = as_numbers(name, hook, x, before.shape, not np.iscomplexobj(before))
            state.x = np.asarray(x, before.dtype)
            check_feasible(name, hook, users, state.x)

    def _part(self, rows: Rows) -> tuple[AnyLocal, Reading, MethodState]:
        return self.local.take(rows), self.reading.take(rows), self.state.take(rows)

    def _update_some(self, rows: Rows, prices: Prices) -> None:
        users, reading, given = self._part(rows)
        changed = given.copy()
        held = self.pilot_channels.heard(prices.take(rows), rows)
        self._update_all(users, reading, changed, held)
        self.state.put(rows, given, changed)

    def keep(self, local: AnyLocal, rows: Rows) -> None:
        """Go on with some trials of a stack."""
        self.source = self.local = local
        self.pilot_channels = PilotChannels(local)
        self.state, self.reading = self.state.take(rows), self.reading.take(rows)
        self.seconds = self.seconds[rows]

    def _advance(self, round_: int) -> None:
        self.channel_round, self.local = round_, self.source.at(round_)

    def _emission(self, air: Array, iterations: int) -> Emission:
        method, state = self.method, self.state
        shown, outer = {"x": state.x} | method.shown(state), method.outer_rounds(state)
        needs = method.needs_measurement(state)
        carried = (*method.carried(state), *(f"state.{name}" for name in self.set_by_message))
        return Emission(air, shown, iterations, outer, needs, method.has_finished(state), carried)

    def snapshot(self) -> Stored:
        return {
            "state": self.state.to_stored(),
            "reading": self.reading.to_stored() if hasattr(self, "reading") else {},
            "round": self.channel_round,
            "seconds": self.seconds,
        }

    def restore(self, saved: Stored) -> None:
        self._advance(saved["round"])
        fresh = self._call(self.method.start, self.local, saved["state"]["x"])
        self.state, self.seconds = (
            self.method.restored(self.local, saved["state"], fresh),
            saved["seconds"],
        )
        self.reading = self.local.READING.from_stored(saved["reading"])
        self.reading.x = self.method.transmitted(self.state)
