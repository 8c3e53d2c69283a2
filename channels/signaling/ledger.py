"""The count of what the radios would send. Only the transport writes it."""

import numpy as np

from ...core.arrays import Array
from ...core.state import State
from .frames import KINDS, Frame

MEASURES = ("messages", "scalars", "bits", "bytes")
COLUMNS = tuple(f"{kind}_{measure}" for kind in KINDS for measure in MEASURES)
BITS = MEASURES.index("bits")


class Ledger(State):
    closed: Array  # [trial, kind, measure]: of the rounds that are over
    current: Array
    messages_sent: Array  # [trial, node]. A user's receiver and transmitter are one sender.
    bits_sent: Array

    @classmethod
    def empty(cls, trials: int, nodes: int) -> "Ledger":
        closed, current = np.zeros((2, trials, len(KINDS), len(MEASURES)), int)
        messages, bits = np.zeros((2, trials, nodes), int)
        return cls(closed=closed, current=current, messages_sent=messages, bits_sent=bits)

    def bill(self, frame: Frame, counts: Array | None, scalars: int, bits: int, size: int) -> None:
        """Frames of one size. `counts` is [trial, node], [trial] from the coordinator, or None for
        one from every node.
        """
        each = np.array([1, scalars, bits, size])
        if counts is None:
            self.current[:, frame.heading] += self.messages_sent.shape[1] * each
        else:
            sent = counts[:, None] if counts.ndim == 1 else np.add.reduce(counts, 1, keepdims=True)
            self.current[:, frame.heading] += sent * each
        if counts is None or counts.ndim == 2:
            self.messages_sent += 1 if counts is None else counts
            self.bits_sent += bits if counts is None else bits * counts

    def close_round(self) -> Array:
        """Returns the round's counts, [trial, column]."""
        row, self.current = self.current, np.zeros_like(self.current)
        self.closed = self.closed + row
        return row.reshape(len(row), -1)

    def abandon_round(self) -> None:
        """Forget a round that broke off: it has no row, so the totals leave it out too."""
        self.current = np.zeros_like(self.current)

    @property
    def bits(self) -> Array:
        return np.asarray(self.closed[:, :, BITS].sum(1))
