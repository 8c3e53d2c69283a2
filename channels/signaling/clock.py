"""Simulated time, in milliseconds, for a single run."""

import numpy as np

from ...core.arrays import Array
from .frames import KINDS, Frame

DIGITS = 9  # times are rounded, so that those that are equal on paper are equal here


def rounded(times: Array | float) -> Array:
    return np.asarray(np.round(times, DIGITS))


class Clock:
    """A turn with a barrier lasts as long as its slowest update, plus its slowest message of each
    kind. Where there is no barrier, the schedule sets the time.
    """

    def __init__(self, latency: Array, bitrate: Array, compute: Array, has_barrier: bool) -> None:
        """The first two are [kind, node], in ms and in bit/s. `compute` is [node], in ms."""
        self.latency, self.bitrate, self.compute = latency, bitrate, compute
        self.has_barrier, self.now = has_barrier, 0.0
        # Without a barrier, [node]: when it last measured, and when its last price will have left.
        self.measured_at, self.free_at = np.zeros((2, len(compute)))
        self._starts = self.measured_at
        self.latest = np.zeros(latency.shape)  # what each node's last message of each kind took
        self._slowest = np.zeros(len(KINDS) + 1)  # in this turn; the last is the update

    def transit(self, frame: Frame, bits: Array | int) -> Array:
        """[node]: what a payload takes from each node, or from the coordinator to it."""
        kind = frame.heading
        return np.asarray(self.latency[kind] + 1e3 * bits / self.bitrate[kind])

    def note(self, frame: Frame, counts: Array | None, bits: int) -> None:
        """`counts` is as in the ledger."""
        times, kind = self.transit(frame, bits), frame.heading
        sent = np.broadcast_to(True if counts is None else counts[0] > 0, times.shape)
        self.latest[kind, sent] = times[sent]
        if kind == Frame.PRICE.heading and not self.has_barrier:
            self.free_at = np.where(
                sent, rounded(self._starts + times - self.latency[kind]), self.free_at
            )
        self._slowest[kind] = times[sent].max(initial=self._slowest[kind])

    def note_updates(self, moving: Array) -> None:
        self._slowest[-1] = self.compute[moving].max(initial=0)

    def end_turn(self) -> None:
        if self.has_barrier:
            self.now = float(rounded(self.now + self._slowest.sum()))
        self._slowest[:] = 0

    def may_send(self) -> Array:
        """[node]: those whose latest price can have begun to leave. Each sends one at a time."""
        self._starts = np.maximum(self.measured_at, self.free_at)
        return np.asarray((self.free_at <= self.measured_at) | (self._starts < self.now))

    def usable_at(self, senders: Array, bits: Array, listeners: Array) -> Array:
        """Without a barrier: the earliest end of an update that began with these prices in hand."""
        kind = Frame.PRICE.heading
        transit = self.latency[kind, senders] + 1e3 * bits / self.bitrate[kind, senders]
        return rounded(self._starts[senders] + transit + self.compute[listeners])
