"""A batch of users running a method: what a host calls, in this process or in an actor."""

import time
from typing import Any, NamedTuple

import numpy as np

from ..channels.signaling.prices import Prices
from ..core.arrays import Array, Rows, norm, per_row, rows_of
from ..core.user_code import blamed
from .protocol import COMMON, Local, Method, Shared, State


class Turn(NamedTuple):
    """The coordinator's word to a batch. Its masks are [batch]."""

    prices: Prices
    moving: Array
    able: Array  # alive, and has not quit
    alive: Array
    shared: Shared | None
    round: int | None  # None within a Gauss-Seidel round: emit only what changed
    pause: float  # seconds that a real straggler sleeps
    resting: Array | None = None  # these take their update only if it moves them by more than
    tolerance: float = 0.0  # this share


class Emission(NamedTuple):
    air: Array  # [part, *air shape]
    shown: State  # for the observer
    inner_iterations: int
    outer_rounds: int
    needs_measurement: bool = True  # the transmitters do; the receivers always measure


class Quote(NamedTuple):
    prices: Array
    reports: Array
    seconds: Array  # each user's compute time so far
    rates: Array | None  # as the users measured them, for the record


class Batch:
    """Deterministic in its calls, so that a host can rebuild a lost one by repeating them."""

    def __init__(self, local: Local, method: Method[Any]) -> None:
        self.source = self.local = local
        self.method = method
        self.size = len(local.nodes)
        self.state: State = {}
        self.round = 0
        self.seconds = np.zeros(self.size)

    def begin(self, start: int) -> Emission:
        self._advance(0)
        x = self.local.start(start)
        # "inner" counts a response's iterations, and "multiplier" warm-starts the next one.
        self.state = {"x": x, "inner": np.zeros(self.size, int), "multiplier": np.zeros(self.size)}
        self.state |= self.method.start(self.local, x)
        return self._emission(self.local.emit(self.method.transmitted(self.state)), 0)

    def measure(self, measured: Array) -> Quote:
        began = time.perf_counter()
        state, local, method = self.state, self.local, self.method
        sent = method.transmitted(state)
        with blamed(local.nodes, lambda row: local.take(row).sense(sent[row], measured[row])):
            state.update(local.sense(sent, measured))
        prices, reports = method.quote(local, state), method.report(local, state)
        self.seconds = self.seconds + (time.perf_counter() - began) / self.size
        return Quote(prices, reports, self.seconds, state.get("rate"))

    def respond(self, turn: Turn) -> Emission:
        began = time.perf_counter()
        if turn.pause:
            time.sleep(turn.pause)
        method = self.method
        before = method.transmitted(self.state)
        if turn.shared is not None:
            method.confer(self.local, self.state, turn.shared, turn.able)
        movers, inner = int(np.count_nonzero(turn.moving)), 0
        earlier = {} if turn.resting is None else dict(self.state)
        with blamed(self.local.nodes, lambda row: self._respond_some(row, turn.prices)):
            if movers == self.size:
                method.respond(self.local, self.state, turn.prices)
            elif movers:
                self._respond_some(rows_of(turn.moving), turn.prices)
        if movers:
            inner = int(self.state["inner"][turn.moving].sum())
        if turn.resting is not None:
            small = norm(self.state["x"] - earlier["x"]) <= turn.tolerance * norm(earlier["x"])
            self._undo(turn.resting & small, earlier)
        after = method.transmitted(self.state)
        if turn.round is None:  # one user's change costs O(users)
            rows = rows_of(turn.moving)
            local = self.local.take(rows)
            air = local.emit_change(before[rows], after[rows])
        else:
            self._advance(turn.round)
            air = self.local.emit(
                after if turn.alive.all() else self.local.silenced(after, turn.alive)
            )
        self.seconds = self.seconds + turn.moving * (time.perf_counter() - began) / max(movers, 1)
        return self._emission(air, inner)

    def _undo(self, users: Array, earlier: State) -> None:
        for name, value in earlier.items():
            if self.state[name] is not value:
                self.state[name] = np.where(per_row(users, value), value, self.state[name])

    def _state_of(self, rows: Rows) -> State:
        return {k: v if k.startswith(COMMON) else v[rows] for k, v in self.state.items()}

    def take(self, rows: Rows) -> "Batch":
        """Some of the users, of a problem that does not vary, as a batch of their own."""
        part = Batch(self.local.take(rows), self.method)
        part.state = self._state_of(rows)
        return part

    def _respond_some(self, rows: Rows, prices: Prices) -> None:
        given = self._state_of(rows)
        changed = dict(given)
        self.method.respond(self.local.take(rows), changed, prices.take(rows))
        for name, value in changed.items():
            if value is not given.get(name):
                whole = self.state[name].copy()
                whole[rows] = value
                self.state[name] = whole

    def _advance(self, round_: int) -> None:
        self.round, self.local = round_, self.source.at(round_)

    def _emission(self, air: Array, inner: int) -> Emission:
        shown = {name: self.state[name] for name in ("x", *self.method.shown)}
        outer = int(self.state["outer"].max()) if self.method.nested else 0
        return Emission(air, shown, inner, outer, self.method.needs_measurement(self.state))

    def snapshot(self) -> dict[str, Any]:
        return {"state": dict(self.state), "round": self.round, "seconds": self.seconds}

    def restore(self, saved: dict[str, Any]) -> None:
        self.state, self.seconds = dict(saved["state"]), saved["seconds"]
        self._advance(saved["round"])
