"""Simulated time, in milliseconds.

A heading is a kind of message, by its place in `KINDS`. A node is a user or a shared resource. A
barrier is the end of a turn at which all users wait for each other.

The kinds are prices, measurements and control messages. The ledger counts all messages, and passes
each count on to `Clock.note`. A turn is a part of a round in which some users update, and a trial
is one of the runs that are computed together.
"""

from collections.abc import Mapping

import numpy as np

from ...core.arrays import Array
from ...core.state import State, Stateful, Stored, common
from .frames import KINDS, PRICE, Frame

DIGITS = 9  # Times are rounded, so that those that are equal on paper are equal here.
UPDATE = len(KINDS)  # The column of `Times.slowest` after those of the ledger's headings.


def rounded(times: Array | float) -> Array:
    return np.asarray(np.round(times, DIGITS))


class Times(State):
    elapsed: Array  # [trial]
    slowest: Array  # [trial, heading or UPDATE]: the longest that any has taken in this turn
    last_transit: Array = common()  # [heading, node]: what its last message took in the first trial
    # The next two are kept only where there is no barrier.
    measured_at: Array = common()  # [node]: when it last measured
    free_at: Array  # [trial, node]: when its last price will have left


class Clock(Stateful):
    """It follows the messages that the ledger is told of.

    A turn with a barrier lasts as long as its slowest update, plus its slowest message of each
    kind. Where there is no barrier, the schedule sets the time, which all trials share.
    """

    def __init__(
        self, latency: Array, bitrate: Array, compute: Array, has_barrier: bool, trials: int
    ) -> None:
        """`latency` (ms) and `bitrate` (bit/s) are [heading, node]. `compute` (ms) is [node]."""
        self.latency = latency
        self.bitrate = bitrate
        self.compute = compute
        self.has_barrier = has_barrier
        self.times = Times(
            elapsed=np.zeros(trials),
            slowest=np.zeros((trials, len(KINDS) + 1)),
            last_transit=np.zeros(latency.shape),
            measured_at=np.zeros(len(compute)),
            free_at=np.zeros((trials, len(compute))),
        )
        self._leaving_at = self.times.free_at  # When each node's next price starts to leave.

    def stateful_parts(self) -> Mapping[str, State]:
        return {"times": self.times}

    def restore_from(self, saved: Stored) -> None:
        super().restore_from(saved)
        # A checkpoint may have this as [node], without the axis of trials.
        self.times.free_at = np.atleast_2d(self.times.free_at)

    def keep(self, trials: Array) -> None:
        super().keep(trials)
        self._leaving_at = self._leaving_at[trials]

    @property
    def now(self) -> float:
        """The time of a single run, or of all trials where there is no barrier."""
        return float(self.times.elapsed[0])

    @now.setter
    def now(self, time: float) -> None:
        self.times.elapsed = np.full(len(self.times.elapsed), time)

    def transit(self, heading: int, bits: Array | int) -> Array:
        """The ms [node] that `bits` take from each node, or from the coordinator to it."""
        return np.asarray(self.latency[heading] + 1e3 * bits / self.bitrate[heading])

    def note(self, frame: Frame, counts: Array | None, bits: int) -> None:
        """Record how long some messages of the type `frame` take, with `bits` of payload each.

        `counts` is how many each node sent [trial, node], how many the coordinator sent [trial], or
        None for one from every node. This does not advance the time itself.
        """
        times = self.times
        heading = frame.heading
        transit = self.transit(heading, bits)
        sent = np.ones((1, 1), bool) if counts is None else counts.reshape(len(counts), -1) > 0
        times.last_transit[heading] = np.where(sent[0], transit, times.last_transit[heading])
        if heading == PRICE and not self.has_barrier:
            has_left_at = rounded(self._leaving_at + transit - self.latency[heading])
            times.free_at = np.where(sent, has_left_at, times.free_at)
        longest = np.where(sent, transit, 0).max(1)
        times.slowest[:, heading] = np.maximum(times.slowest[:, heading], longest)

    def note_updates(self, moving: Array) -> None:
        """Take note of the nodes [trial, node] that update in this turn."""
        self.times.slowest[:, UPDATE] = (self.compute * moving).max(1)

    def end_exchange(self) -> None:
        """Wait for the users' messages so far, since the next ones are made from them."""
        times = self.times
        if self.has_barrier:
            times.elapsed = rounded(times.elapsed + times.slowest[:, PRICE])
        times.slowest[:, PRICE] = 0

    def end_turn(self) -> None:
        """Wait for all messages and updates of the turn."""
        times = self.times
        if self.has_barrier:
            times.elapsed = rounded(times.elapsed + times.slowest.sum(1))
        times.slowest[:] = 0

    def may_send(self) -> Array:
        """The nodes [trial, node] whose latest price can have begun to leave, one at a time.

        It also records when each of those prices starts to leave, which `note` and `usable_at`
        read.
        """
        times = self.times
        self._leaving_at = np.maximum(times.measured_at, times.free_at)
        return np.asarray((times.free_at <= times.measured_at) | (self._leaving_at < self.now))

    def usable_at(self, trials: Array, senders: Array, bits: Array, listeners: Array) -> Array:
        """Without a barrier: the earliest end of an update that began with each price in hand.

        The arguments and the result have an entry for each delivery.
        """
        transit = self.latency[PRICE, senders] + 1e3 * bits / self.bitrate[PRICE, senders]
        return rounded(self._leaving_at[trials, senders] + transit + self.compute[listeners])
