"""A batch of users running a method. It is what a host calls, in this process or in an actor.

A batch is the users that one process computes for, with a row for each. A `Local` is what they
know, and a `Reading` is what they make of a measurement. The air is the sum of what all users emit,
such as interference. The movers are the users whose turn it is to update. A stack is a batch with
the users of many trials. `Uses` flags what a transmitter may know. The `hooks` are the method's
functions, wrapped in `OwnHooks` if a researcher wrote them.
"""

import time

import numpy as np

from ..core.arrays import Array, Rows, rows_of
from ..core.registry import is_builtin_part
from ..core.state import Stored, require_names
from ..core.streams import Trials
from ..core.user_code import UserCodeError, blame
from .calls import Composed, ComposeRequest, MeasurementAnswer, UpdateAnswer, UpdateRequest
from .knowledge import PilotChannels, Transmitters, known_to_receivers
from .methods.base import AnyMethod, Messages, MethodState
from .methods.script import Uses
from .own_hooks import OwnHooks, StackedHooks
from .protocol import AnyLocal, Reading

USUAL_KNOWLEDGE = Uses.INTERFERENCE | Uses.DIRECT | Uses.CROSS
# In a stack it is cheaper that all rows update and only the movers keep it, unless few move.
FEW_MOVERS = 0.25


class Batch:
    """It is deterministic in its calls, so a host can rebuild a lost one by repeating them."""

    state: MethodState
    reading: Reading  # This is what the receivers have made of their last measurement.

    def __init__(
        self,
        local: AnyLocal,
        method: AnyMethod,
        uses: Uses = USUAL_KNOWLEDGE,
        stacked: bool = False,
    ) -> None:
        """`uses` comes from the method's script. A `stacked` batch holds users of many trials."""
        self.source = local  # It gives the users on the channels of any round.
        self.local = local  # These are the users on the true channels of `channel_round`.
        self.channel_round = 0
        self.method = method
        own_hooks = StackedHooks if stacked else OwnHooks
        self.hooks = method if is_builtin_part(method) else own_hooks(method)
        self.stacked = stacked
        self.transmitters = Transmitters(uses)
        self.pilot_channels = PilotChannels(local)
        self.seconds = np.zeros(len(local.nodes))  # This is each user's compute time so far.
        self._is_own = method.is_own

    def begin(
        self, start: int, alive: Array | None = None, trials: Trials | None = None
    ) -> UpdateAnswer:
        """Put this starting point's strategies on the air. `alive` is [row], or None for all."""
        self._advance(0)
        believed = self.transmitters.channels(self.local)
        self.state = self.hooks.start(believed, self.local.start(start))
        if trials is not None:
            self.hooks.draw_at_random(believed, self.state, trials, start)
        sent = self.method.transmitted(self.state)
        if alive is not None:
            sent = self.local.silenced(sent, alive)
        return self._answer(self.local.emit(sent), solver_iterations=0)

    def _advance(self, round_: int) -> None:
        """Move on to the channels of this round."""
        self.channel_round = round_
        self.local = self.source.at(round_)

    # At the receivers.

    def measure(self, measured: Array, round_: int, rows: Rows | None = None) -> MeasurementAnswer:
        """Let the receivers read `measured` [row, scalars], and make their messages and reports.

        With `rows`, only those users measure, and the answer has only their rows.

        Their state and their part of `self.reading` are replaced, and the other rows stay as they
        are.
        """
        began = time.perf_counter()
        if rows is None:
            reading = self.reading = self._sense(self.local, self.state, measured, round_)
            messages, reports = self._speak(self.local, reading, self.state)
        else:
            users = self.local.take(rows)
            before = self.state.take(rows)
            state = before.copy()
            reading = self._sense(users, state, measured[rows], round_)
            messages, reports = self._speak(users, reading, state)
            self.state.put(rows, before, state)
            self.reading.put(rows, self.reading.take(rows), reading)

        timed = slice(None) if rows is None else rows
        self.seconds = self.seconds.copy()
        self.seconds[timed] += (time.perf_counter() - began) / len(reports)
        return MeasurementAnswer(messages, reports, self.seconds[timed], reading.rate)

    def _sense(self, users: AnyLocal, state: MethodState, measured: Array, round_: int) -> Reading:
        """The reading of `users`, who transmit what `state` says and receive `measured`.

        If a researcher's code fails, `blame` repeats it row by row to name the user, and raises.
        """
        sent = self.method.transmitted(state)
        try:
            reading = users.sense(sent, measured)
        except UserCodeError as error:
            blame(error, users.nodes, lambda row: users.take(row).sense(sent[row], measured[row]))
        reading.round = round_
        return reading

    def _speak(
        self, users: AnyLocal, reading: Reading, state: MethodState
    ) -> tuple[Composed, Array]:
        """These users' first messages, and their reports [row, column]."""
        if self._is_own:  # The built-in methods' receivers touch no cross channel anyway.
            users = known_to_receivers(users)

        def one_message(row: slice) -> object:
            return self.hooks.message(users.take(row), reading.take(row), state.take(row))

        try:
            messages = self.hooks.message(users, reading, state)
        except UserCodeError as error:
            blame(error, users.nodes, one_message)
        return _composed(messages), self.hooks.report(users, reading, state)

    # At the transmitters.

    def compose(self, request: ComposeRequest) -> Composed:
        """The messages of a later exchange, for the rows that `request.composing` marks.

        The method may change the state as it composes. The other rows get theirs back.
        """
        began = time.perf_counter()
        users, reading = self._known_to_transmitters(request.round, request.measured)
        earlier = self.state.copy()
        messages = self.hooks.next_message(
            users, reading, self.state, request.prices, request.exchange
        )
        self.state.revert(~request.composing, earlier)
        self._add_seconds(request.composing, began)
        values, sizes, forms = _composed(messages)
        rows = request.composing
        if sizes is None or forms is None:
            return Composed(values[rows])
        return Composed(values[rows], sizes[rows], forms[rows])

    def update(self, request: UpdateRequest) -> UpdateAnswer:
        """Let the movers update, and put what all users then transmit on the air."""
        began = time.perf_counter()
        if request.sleep_seconds:
            time.sleep(request.sleep_seconds)
        before = self.method.transmitted(self.state)
        if request.prices.pilots is not None:
            self.pilot_channels.advance(self.channel_round, self.local, request.prices.pilots)
        users, reading = self._known_to_transmitters(request.round, request.measured)
        reading.lag = request.lag

        if request.shared is not None:
            earlier = self.state.copy()
            self.hooks.confer(users, reading, self.state, request.shared, request.able)
            if request.shared.received is not None:
                self.state.revert(~request.shared.received, earlier)
        solver_iterations = self._update_movers(users, reading, request)

        air = self._emit(before, request)
        self._add_seconds(request.moving, began)
        return self._answer(air, solver_iterations)

    def _known_to_transmitters(
        self, round_: int, measured: Array | None
    ) -> tuple[AnyLocal, Reading]:
        """The users with the channels that their transmitters believe, and their reading.

        `measured` [row, scalars] is the measurement that has reached the transmitters, or None if
        they know just what their receivers know. The reading's `round` is set in place.
        """
        users = self.transmitters.channels(self.local)
        sent = self.method.transmitted(self.state)
        reading = self.transmitters.reading(users, self.reading, sent, measured)
        reading.round = round_
        return users, reading

    def _update_movers(self, users: AnyLocal, reading: Reading, request: UpdateRequest) -> int:
        """Update the state of the movers, and return the iterations that their solvers took.

        `revert` gives the marked rows their earlier state back. That undoes the update of those
        that were not to move, and that of a resting user whose step is within the tolerance.
        """
        state = self.state
        moving = request.moving
        movers = np.count_nonzero(moving)
        if movers == 0:
            return 0
        all_move = movers == len(moving)
        all_compute = all_move or (self.stacked and movers > FEW_MOVERS * len(moving))
        may_revert = (all_compute and not all_move) or request.resting is not None
        earlier = state.copy() if may_revert else state

        def update_rows(rows: Rows) -> None:
            before = state.take(rows)
            after = before.copy()
            prices = self.pilot_channels.heard(request.prices.take(rows), rows)
            self.hooks.update(users.take(rows), reading.take(rows), after, prices)
            state.put(rows, before, after)

        try:
            if all_compute:
                prices = self.pilot_channels.heard(request.prices)
                self.hooks.update(users, reading, state, prices)
            else:
                update_rows(rows_of(moving))
        except UserCodeError as error:
            blame(error, users.nodes, update_rows)

        iterations = int(state.solver.iterations @ moving)
        if all_compute and not all_move:
            state.revert(~moving, earlier)
        if request.resting is not None:
            step = users.length(state.x - earlier.x)
            is_small = step <= request.resting_tolerance * users.length(earlier.x)
            state.revert(request.resting & is_small, earlier)
        return iterations

    def _emit(self, before: Array, request: UpdateRequest) -> Array:
        """The batch's interference, or only its change since it transmitted `before`.

        It is [part, receiver, scalars], in parts that add up. To emit in full, the batch first
        moves on to the channels of `request.channel_round`.
        """
        after = self.method.transmitted(self.state)
        if request.channel_round is None:  # One user's change costs O(users), and not O(users²).
            rows = rows_of(request.moving)
            return self.local.take(rows).emit_change(before[rows], after[rows])
        self._advance(request.channel_round)
        if not request.alive.all():
            after = self.local.silenced(after, request.alive)
        return self.local.emit(after)

    def _add_seconds(self, working: Array, began: float) -> None:
        """Share the time since `began` among the rows that the mask `working` marks."""
        each = (time.perf_counter() - began) / max(int(np.count_nonzero(working)), 1)
        self.seconds = self.seconds + working * each

    def _answer(self, air: Array, solver_iterations: int) -> UpdateAnswer:
        """The reply to the coordinator: the emission `air`, the strategies and the progress."""
        method = self.method
        state = self.state
        progress = method.progress_of(state)
        shortcuts = progress.shortcuts
        if isinstance(self.hooks, OwnHooks):
            shortcuts += tuple(self.hooks.shortcuts)
        return UpdateAnswer(
            air,
            {"x": state.x, **progress.arrays},
            solver_iterations,
            progress.outer_rounds,
            progress.needs_measurement,
            progress.finished,
            shortcuts,
        )

    # Its state.

    def keep(self, local: AnyLocal, rows: Rows) -> None:
        """Go on with some trials of a stack. `local` has their users, which were at these rows."""
        self.source = local
        self._advance(self.channel_round)
        self.pilot_channels = PilotChannels(local)
        self.state = self.state.take(rows)
        self.reading = self.reading.take(rows)
        self.seconds = self.seconds[rows]

    def to_stored(self) -> Stored:
        """The batch's part of a checkpoint. Its "reading" is None before any measurement."""
        return {
            "state": self.state.to_stored(),
            "reading": self.reading.to_stored() if hasattr(self, "reading") else None,
            "round": self.channel_round,
            "seconds": self.seconds,
        }

    def restore_from(self, saved: Stored) -> None:
        """Take the state that `to_stored` gave.

        A migration does not know the method's fields. It adds the name "is_older" instead, and the
        method then supplies what that format lacked.
        """
        is_older = "is_older" in saved
        require_names(self, saved.keys() - {"is_older"}, ["state", "reading", "round", "seconds"])
        self._advance(saved["round"])
        self.seconds = saved["seconds"]
        believed = self.transmitters.channels(self.local)
        require_names(self, saved["state"].keys() & {"x"}, ["x"])
        self.state = self.hooks.start(believed, saved["state"]["x"])
        self.reading = self.local.READING.blank()
        if is_older:
            self.state = self.method.upgraded(believed, saved["state"], self.state)
            self.reading.take_what_there_is(saved["reading"])
        else:
            self.state.restore_from(saved["state"])
            if saved["reading"] is not None:
                self.reading.restore_from(saved["reading"])
        self.reading.x = self.method.transmitted(self.state)


def _composed(messages: Array | Messages) -> Composed:
    """A method's messages as the coordinator takes them. Only `Messages` have sizes and forms."""
    return Composed(*messages) if isinstance(messages, Messages) else Composed(messages)
