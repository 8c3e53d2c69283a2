"""The count of what the radios would send. Only links write to it.

A frame is one message with its header, and a `Frame` is its type. Each type counts under a heading
or kind: price, measurement or control. The measure `bits` counts payloads, and `bytes` whole
frames. Analog pilots have neither. A trial is one of the runs that are computed together.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ...core.arrays import Array
from ...core.state import State, stored
from .frames import ANALOG, KINDS, Frame

MEASURES = ("messages", "scalars", "bits", "bytes")
MESSAGES = MEASURES.index("messages")
BITS = MEASURES.index("bits")
COLUMNS = tuple(f"{kind}_{measure}" for kind in KINDS for measure in MEASURES)

# A meter is told of each bill: the type of the frames, their counts, and the bits of each.
Meter: TypeAlias = Callable[[Frame, Array | None, int], None]


class FrameSize(NamedTuple):
    """All that the ledger needs to know of one frame."""

    heading: int
    scalars: int
    bits: int
    length: int  # in bytes, with the header


class Sent(NamedTuple):
    """Messages that differ in length. Each array is [message]."""

    trials: Array
    nodes: Array | None  # These are their senders, or None for the coordinator.
    copies: Array  # the frames that each is sent in
    bits: Array
    lengths: Array  # in bytes, with the header


@lru_cache(64)  # Most rounds are like the one before.
def _totals_of(frames: tuple[tuple[FrameSize, int], ...]) -> tuple[Array, int, int]:
    """What so many frames of each size add up to: [kind, measure], the messages, and the bits."""
    totals = np.zeros((len(KINDS), len(MEASURES)), int)
    for size, count in frames:
        totals[size.heading] += count * np.array([1, size.scalars, size.bits, size.length])
    return totals, int(totals[:, MESSAGES].sum()), int(totals[:, BITS].sum())


class Ledger(State):
    """The totals of each trial, over all of a run's starts."""

    closed: Array  # [trial, kind, measure], over the rounds that are over
    current: Array  # [trial, kind, measure], in the round that is being played
    messages_sent: Array  # [trial, node]. A user's receiver and transmitter are one sender.
    bits_sent: Array  # [trial, node]
    # Frames that every node has sent in this round are only counted, and are added up at its end.
    from_everyone: Counter[FrameSize] = stored(None, common=True)
    meters: tuple[Meter, ...] = stored(None, common=True, default=())

    @classmethod
    def empty(cls, trials: int, nodes: int) -> "Ledger":
        """A ledger in which nothing has been billed yet."""
        return cls(
            closed=np.zeros((trials, len(KINDS), len(MEASURES)), int),
            current=np.zeros((trials, len(KINDS), len(MEASURES)), int),
            messages_sent=np.zeros((trials, nodes), int),
            bits_sent=np.zeros((trials, nodes), int),
            from_everyone=Counter(),
        )

    @property
    def trials(self) -> int:
        return len(self.closed)

    @property
    def bits(self) -> Array:
        """The payload bits of all kinds in the rounds that are over, [trial]."""
        return np.asarray(self.closed[:, :, BITS].sum(1))

    def bill(
        self, frame: Frame, counts: Array | None, scalars: int, bits: int, length: int
    ) -> None:
        """Count frames of one size.

        Args:
            frame: Their type.
            counts: How many each node sent, [trial, node]; how many the coordinator sent, [trial];
                or None for one from every node.
            scalars: The real numbers in each.
            bits: The payload of each.
            length: The bytes of each, with its header.
        """
        if frame in ANALOG:
            bits = length = 0
        for meter in self.meters:
            meter(frame, counts, bits)
        if counts is None:
            self.from_everyone[FrameSize(frame.heading, scalars, bits, length)] += 1
            return
        if counts.ndim == 1:
            by_trial = counts[:, None]
        else:
            by_trial = np.add.reduce(counts, 1, keepdims=True)
            self.messages_sent += counts
            self.bits_sent += bits * counts
        self.current[:, frame.heading] += by_trial * (1, scalars, bits, length)

    def bill_each(self, frame: Frame, sent: Sent, scalars: int) -> None:
        """Count digital frames that differ in length, each of which has so many scalars."""
        if self.meters:
            for bits in np.unique(sent.bits).tolist():
                counts = self._by_sender(sent, sent.copies * (sent.bits == bits))
                for meter in self.meters:
                    meter(frame, counts, bits)
        messages = self._by_sender(sent, sent.copies)
        payloads = self._by_sender(sent, sent.copies * sent.bits)
        lengths = self._by_sender(sent, sent.copies * sent.lengths)
        if sent.nodes is not None:
            self.messages_sent += messages
            self.bits_sent += payloads
        measures = np.stack([messages, scalars * messages, payloads, lengths], -1)
        self.current[:, frame.heading] += measures if sent.nodes is None else measures.sum(1)

    def _by_sender(self, sent: Sent, amounts: Array) -> Array:
        """The sums of `amounts` [message] as [trial, node], or [trial] for the coordinator."""
        if sent.nodes is None:
            return np.bincount(sent.trials, amounts, self.trials).astype(int)
        nodes = self.messages_sent.shape[1]
        sums = np.bincount(sent.trials * nodes + sent.nodes, amounts, self.trials * nodes)
        return sums.astype(int).reshape(self.trials, nodes)

    def close_round(self) -> Array:
        """End a round, and return its counts, [trial, column] in the order of `COLUMNS`."""
        counts = self.current
        self.current = np.zeros(counts.shape, int)
        if self.from_everyone:
            each, messages, bits = _totals_of(tuple(self.from_everyone.items()))
            nodes = self.messages_sent.shape[1]
            counts += nodes * each
            self.messages_sent += messages
            self.bits_sent += bits
            self.from_everyone.clear()
        self.closed = self.closed + counts
        return counts.reshape(len(counts), -1)

    def abandon_round(self) -> None:
        """Forget a round that broke off. It has no row, so the totals leave it out too."""
        self.current = np.zeros_like(self.current)
        self.from_everyone.clear()
