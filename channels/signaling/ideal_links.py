"""Links on which every message arrives at once, as it was sent. They need no copy per listener.

A flow is one kind of message, such as prices, and a frame is one message with its header, as bytes.
The ledger counts what is sent. `speaking` [trial, sender] marks who sends now, and an outbox has
what each sender would say.

A link's listeners read its messages from routes, and here each sender has exactly one. A stack is
the trials that are computed together.
"""

from collections.abc import Mapping

import numpy as np

from ...core.arrays import Array, flat, widened
from ...core.state import State
from . import frames, quantizer
from .flows import Flow
from .frames import COORDINATOR
from .ledger import Ledger
from .link import Link, Moment, Outbox
from .quantizer import EXACT_BITS

ALWAYS = 2**62  # This is later than any round.


class Said(State):
    values: Array  # [trial, sender, scalars]: each sender's last message


class IdealLink(Link):
    """Its frames are really encoded, billed and decoded, with 64 bits for each scalar."""

    is_ideal = True

    def __init__(self, flow: Flow, ledger: Ledger) -> None:
        self.flow = flow
        self.ledger = ledger
        width = 0 if flow.sizes is None or flow.counted_only else int(flow.sizes.max(initial=0))
        self.said = Said(values=np.zeros((ledger.trials, flow.senders, width)))
        self.ids = np.array([COORDINATOR]) if flow.from_coordinator else np.arange(flow.nodes)
        self._ids_of_stack = self.ids

        # Where the senders' sizes differ, this has the mask of the senders with each size.
        self._senders_by_size: dict[int, Array] | None = None
        if flow.sizes is not None and (flow.sizes != flow.sizes.max(initial=0)).any():
            sizes = np.unique(flow.sizes[flow.sizes > 0]).tolist()
            self._senders_by_size = {size: flow.sizes == size for size in sizes}

    def stateful_parts(self) -> Mapping[str, State]:
        return {"said": self.said}

    @property
    def received(self) -> Array:
        return self.said.values

    @property
    def sequence(self) -> Array:
        """The number of the message that each route holds, [trial, sender]. It is always 1 here."""
        return np.ones(self.said.values.shape[:2], int)

    @property
    def current_at(self) -> Array:
        """The last round in which each route was up to date, [trial, sender]: here, always."""
        return np.full(self.said.values.shape[:2], ALWAYS)

    def most_bits(self, waiting: Array) -> Array:
        """The payload bits [sender] of sending the messages `waiting` [sender, scalars] once."""
        sizes = waiting.shape[1] if self.flow.sizes is None else self.flow.sizes
        return np.broadcast_to(EXACT_BITS * sizes, len(waiting))

    def send(self, outbox: Outbox, speaking: Array, now: Moment) -> None:
        """Bill the messages of the senders that are speaking, and hold them in `said` at once."""
        width = outbox.values.shape[2]
        if width > self.said.values.shape[2]:
            self.said.values = widened(self.said.values, width)
        if self._senders_by_size is None:
            self._carry(outbox.values, speaking, now)
            return
        for size, senders in self._senders_by_size.items():
            self._carry(outbox.values[:, :, :size], speaking & senders, now)

    def _carry(self, values: Array, speaking: Array, now: Moment) -> None:
        """Send messages [trial, sender, scalars] that all have one size."""
        count = np.count_nonzero(speaking)
        size = values.shape[2]
        if count == 0 or size == 0:
            return
        held = self.said.values[:, :, :size]
        if count == speaking.size and not self.flow.from_coordinator:  # No mask is needed.
            if len(self._ids_of_stack) != count:
                self._ids_of_stack = np.tile(self.ids, len(values)).astype(">u4")
            read = self._through_frames(flat(values), self._ids_of_stack, None, now)
            held[...] = read.reshape(held.shape)
        else:
            ids = self.ids[speaking.nonzero()[1]]
            counts = _counts(self.flow, speaking)
            held[speaking] = self._through_frames(values[speaking], ids, counts, now)

    def _through_frames(
        self, messages: Array, ids: Array, counts: Array | None, now: Moment
    ) -> Array:
        """Encode messages into frames, bill those, and return the values decoded from them.

        `messages` and the result are [message, scalars], and `ids` [message] has their senders.
        `counts` says whom to bill: it is the messages of each node [trial, node], those of the
        coordinator [trial], or None for one from every node in every trial.
        """
        size = messages.shape[1]
        encoded = frames.encode(
            self.flow.frame, ids, now.round, quantizer.pack(messages, EXACT_BITS)
        )
        self.ledger.bill(self.flow.frame, counts, size, EXACT_BITS * size, encoded.itemsize)
        return quantizer.unpack(frames.payload_of(encoded), size, EXACT_BITS)


def _counts(flow: Flow, speaking: Array) -> Array:
    """The messages to bill: [trial, sender], or [trial] if the coordinator is the only sender."""
    return speaking[:, 0] if flow.from_coordinator else speaking


class NoticeLink(IdealLink):
    """It carries notices, which say everything by their type or have one scalar.

    A sender can have several at once, so `speaking` may hold counts. Nobody looks a notice up
    later, so none is kept.
    """

    def stateful_parts(self) -> Mapping[str, State]:
        return {}

    def send(self, outbox: Outbox, speaking: Array, now: Moment) -> None:
        """Bill `speaking` [trial, sender] notices. They are encoded only to find their length."""
        places = np.arange(speaking.size).repeat(speaking.ravel())  # one for each notice
        if len(places) == 0:
            return
        scalars = outbox.values.shape[2]
        payload = np.empty((len(places), 0), np.uint8)
        if scalars:
            payload = quantizer.pack(flat(outbox.values)[places], EXACT_BITS)
        ids = self.ids.take(places, mode="wrap")  # A place is a trial's number and a sender's.
        length = frames.encode(self.flow.frame, ids, now.round, payload).itemsize
        counts = _counts(self.flow, speaking)
        self.ledger.bill(self.flow.frame, counts, scalars, EXACT_BITS * scalars, length)


class CountingLink(IdealLink):
    """It only bills its messages, whose values reach their listeners outside the transport.

    `speaking` may hold counts, and the sizes may come with the outbox.
    """

    def stateful_parts(self) -> Mapping[str, State]:
        return {}

    def send(self, outbox: Outbox, speaking: Array, now: Moment) -> None:
        """Bill `speaking` [trial, sender] messages, at the codec's most bits for their sizes."""
        sizes = self.flow.sizes if outbox.sizes is None else outbox.sizes
        assert sizes is not None
        sizes = np.broadcast_to(sizes, speaking.shape)
        for size in np.unique(sizes[speaking > 0]).tolist():
            bits = int(self.flow.codec.most_bits(np.asarray(size)))
            counts = _counts(self.flow, speaking * (sizes == size))
            self.ledger.bill(
                self.flow.frame, counts, size, bits, frames.length(self.flow.frame, bits)
            )


class UnsentLink(IdealLink):
    """It holds values that nobody needs to be told, for the record. They cost nothing."""

    def _carry(self, values: Array, speaking: Array, now: Moment) -> None:
        np.copyto(self.said.values[:, :, : values.shape[2]], values, where=speaking[:, :, None])
