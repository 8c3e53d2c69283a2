"""The sending end of a routed link, which codes messages, frames them and bills them.

A stream is what one encoder sends. Each sender has one, or has one for each listener where messages
are addressed. The arrays here are [trial, stream, ...].

A flow is one kind of message. A frame is a payload with its header, and to bill it is to count it
in the ledger. An outbox has each stream's `values`, and where those vary their `sizes` and `forms`,
which number their layouts. `routes.source` [stream] has the sending nodes. A flat stream is an
index into [trial, stream] after `flat` has merged those axes.

A chained codec needs each message to decode the next. After a gap, a `KeyedCodec` sends a key,
which needs no earlier message, and any other chained codec sends exact values.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Rows, flat, norm, widened
from ...core.state import State, common
from . import frames
from .codecs import BatchCodec, KeyedCodec, Uniform
from .flows import Flow
from .frames import COORDINATOR, Frame
from .ledger import Ledger, Sent
from .link import Outbox
from .quantizer import EXACT_BITS
from .routes import Routes

EXACT_CODEC = Uniform()


class Packet(NamedTuple):
    """Messages with one number of scalars that were sent together."""

    streams: Rows  # These index [trial, stream] flattened, and ascend.
    sequence: Array  # [message]: its number within its stream
    forms: Array | None  # [message]: the code for each one's layout, if layouts vary
    payload: Array  # [message, byte]
    scalars: int  # in each message
    bits: Array | int  # in each payload: one number, or [message]
    is_exact: bool  # It holds the values themselves, whatever the flow's codec is.
    stands_alone: bool  # It can be decoded without the message before it.

    def bits_of(self, rows: Rows) -> Array | int:
        """The payload bits of these messages."""
        return self.bits[rows] if isinstance(self.bits, np.ndarray) else self.bits


class Encoders(State):
    """What each stream remembers."""

    memory: Array  # the codec's
    conveyed: Array  # [..., scalars]: what the last message told, for a threshold to compare with
    forms: Array  # that of the last message
    sequence: Array  # the number of the last message
    last_change: Array  # the number of the last message that was not a mere repeat
    last_round: Array  # when it last sent, if there is a threshold
    must_resend: Array  # A listener has lost the chain, so the next message must stand alone.
    has_news: Array  # Where messages vary in size: one is waiting for its first chance.
    largest: int = common(default=0)  # the most bits that any message has taken


class Sender:
    """The encoders of all streams of one flow."""

    def __init__(self, flow: Flow, routes: Routes, ledger: Ledger) -> None:
        """Give each stream of each trial a blank encoder. What they send is billed to `ledger`."""
        self.flow = flow
        self.routes = routes
        self.ledger = ledger
        self.codec = flow.codec
        self.threshold = flow.settings.threshold
        # Each stream's scalars, or None where the messages tell. `width` is the most so far.
        self.sizes = None if flow.sizes is None else flow.sizes[routes.source]
        self.width = 0 if flow.sizes is None else int(flow.sizes.max(initial=0))
        is_heard = routes.heard.any(0)
        self._has_one_size = self.sizes is None or (self.sizes[is_heard] == self.width).all()
        if flow.counted_only:
            self.width = 0

        shape = (ledger.trials, len(routes.source))
        self._nodes = np.tile(routes.source, ledger.trials)  # The node behind each flat stream.
        memory = self.codec.new_memory(len(self._nodes), self.width)
        self.state = Encoders(
            memory=memory.reshape(*shape, *memory.shape[1:]),
            conveyed=np.zeros((*shape, 0 if self.threshold is None else self.width)),
            forms=np.zeros(shape, int),
            sequence=np.zeros(shape, int),
            last_change=np.zeros(shape, int),
            last_round=np.zeros(shape, int),
            must_resend=np.zeros(shape, bool),
            has_news=np.zeros(shape, bool),
        )

    def widen(self, width: int) -> None:
        """Make room for messages of so many scalars."""
        self.width = width
        if self.threshold is not None:
            self.state.conveyed = widened(self.state.conveyed, width)
        if self.codec.chained:
            self.state.memory = widened(self.state.memory, width)

    def unchanged(self, outbox: Outbox) -> Array:
        """A mask [trial, stream] of those whose message has changed by no more than the threshold.

        The threshold is a share of the norm of what was last conveyed. The message must also have
        the same form, and its listeners must hold the last one or know that silence means zeros.
        """
        state = self.state
        conveyed = flat(state.conveyed)
        change = norm(flat(outbox.values) - conveyed)
        is_close = (change <= (self.threshold or 0) * norm(conveyed)).reshape(state.sequence.shape)
        same_form = True if outbox.forms is None else outbox.forms == state.forms
        listeners_know = ((state.sequence > 0) | self.flow.zero_is_known) & ~state.must_resend
        return np.asarray(is_close & same_form & listeners_know)

    def send(
        self,
        outbox: Outbox,
        speaking: Array,
        repeating: Array | None,
        copies: Array | None,
        round_: int,
    ) -> list[Packet]:
        """Code and bill the messages of the streams that are `speaking`.

        Args:
            outbox: The messages, by stream.
            speaking: A mask [trial, stream].
            repeating: Those that only repeat their last message, if there is a threshold.
            copies: The number of unicast copies [trial or 1, stream], or None for one.
            round_: The present round.
        """
        state = self.state
        state.sequence += speaking
        if repeating is not None:
            np.copyto(state.last_change, state.sequence, where=speaking & ~repeating)
            np.copyto(state.last_round, round_, where=speaking)

        if self.flow.counted_only:
            packets = self._count(speaking, copies)
        elif isinstance(self.codec, KeyedCodec):
            self.codec.request_keys(flat(state.memory), flat(state.must_resend & speaking))
            packets = self._code(self.codec, outbox, speaking, copies)
        elif self.codec.chained:  # Listeners that lost the chain start again from exact values.
            packets = self._code(EXACT_CODEC, outbox, speaking & state.must_resend, copies)
            packets += self._code(self.codec, outbox, speaking & ~state.must_resend, copies)
        else:
            packets = self._code(self.codec, outbox, speaking, copies)

        state.must_resend &= ~speaking
        if outbox.forms is not None:
            state.has_news &= ~speaking
            np.copyto(state.forms, outbox.forms, where=speaking)
        if self.threshold is not None:
            np.copyto(state.conveyed, self._conveyed(outbox), where=speaking[:, :, None])
        return packets

    def _conveyed(self, outbox: Outbox) -> Array:
        """What the last messages told their listeners, [trial, stream, scalars]."""
        if isinstance(self.codec, KeyedCodec):
            return self.codec.conveyed(flat(self.state.memory)).reshape(self.state.conveyed.shape)
        return self.state.memory if self.codec.chained else outbox.values

    def _by_size(self, outbox: Outbox, speaking: Array) -> list[tuple[int, Rows]]:
        """Each size in scalars, with the flat streams that send a message of that size."""
        if outbox.sizes is None and self._has_one_size:
            count = np.count_nonzero(speaking)
            if count == 0:
                return []
            streams = slice(None) if count == speaking.size else np.flatnonzero(speaking)
            return [(self.width, streams)]
        sizes = speaking * (self.sizes if outbox.sizes is None else outbox.sizes)
        distinct = np.unique(sizes[speaking]).tolist()
        return [(size, np.flatnonzero(sizes == size)) for size in distinct]

    def _code(
        self, codec: BatchCodec, outbox: Outbox, speaking: Array, copies: Array | None
    ) -> list[Packet]:
        """Code these streams' messages, with the flow's codec or with `EXACT_CODEC`.

        It updates the codec's memory and bills the frames. There is one packet for each size in
        scalars and each group that the codec yields.
        """
        state = self.state
        nodes = self._nodes[: speaking.size]
        is_exact = codec is EXACT_CODEC
        packets = []
        for size, streams in self._by_size(outbox, speaking):
            values = flat(outbox.values)[streams, :size]
            memory = flat(state.memory)[streams]
            by_length = list(codec.encode_all(values, memory, nodes[streams]))
            if is_exact:
                memory[:, :size] = values
            if memory.size:
                flat(state.memory)[streams] = memory

            for coded in by_length:
                own = streams
                if len(by_length) > 1:
                    own = np.arange(speaking.size)[streams][coded.rows]
                packet = Packet(
                    streams=own,
                    sequence=flat(state.sequence)[own].copy(),
                    forms=None if outbox.forms is None else flat(outbox.forms)[own].copy(),
                    payload=coded.payload,
                    scalars=size,
                    bits=coded.bits,
                    is_exact=is_exact,
                    stands_alone=_stands_alone(codec, coded.payload),
                )
                packets.append(self._through_frames(packet, nodes[own], copies))
        return packets

    def _through_frames(self, packet: Packet, nodes: Array, copies: Array | None) -> Packet:
        """Frame and bill a packet from these nodes, and return it as its listeners read it."""
        frame = self.flow.frame
        if frame is Frame.PRICE and not packet.stands_alone:
            frame = Frame.PRICE_CHANGE
        ids = np.full(len(nodes), COORDINATOR) if self.flow.from_coordinator else nodes
        if isinstance(packet.bits, np.ndarray):
            bits = packet.bits
            payload, lengths = frames.round_trip(frame, ids, packet.sequence, packet.payload, bits)
            trials = self._trials_of(packet.streams)
            each = np.ones_like(bits) if copies is None else copies[trials % len(copies), nodes]
            sent = Sent(trials, None if self.flow.from_coordinator else nodes, each, bits, lengths)
            self.ledger.bill_each(frame, sent, packet.scalars)
            self.state.largest = max(self.state.largest, int(bits.max()))
            return packet._replace(payload=payload)

        encoded = frames.encode(frame, ids, packet.sequence, packet.payload)
        counts = self._counts(packet.streams, nodes, copies)
        self.ledger.bill(frame, counts, packet.scalars, packet.bits, encoded.itemsize)
        self.state.largest = max(self.state.largest, packet.bits)
        return packet._replace(payload=frames.payload_of(encoded))

    def _trials_of(self, streams: Rows) -> Array:
        """The trial of each of these flat streams."""
        return np.arange(self.state.sequence.size)[streams] // len(self.routes.source)

    def _counts(self, streams: Rows, nodes: Array, copies: Array | None) -> Array | None:
        """How many frames these streams send, for `Ledger.bill`.

        They are [trial, node], or [trial] from the coordinator, or None for one from every node.
        """
        routes = self.routes
        one_each = isinstance(streams, slice) and copies is None and not routes.addressed
        if one_each and not self.flow.from_coordinator:
            return None
        trials = len(self.state.sequence)
        trial = self._trials_of(streams)
        frames_each = None if copies is None else copies[trial % len(copies), nodes]
        counts = np.bincount(trial * routes.nodes + nodes, frames_each, trials * routes.nodes)
        return counts.astype(int).reshape(trials if self.flow.from_coordinator else (trials, -1))

    def _count(self, speaking: Array, copies: Array | None) -> list[Packet]:
        """Bill exact messages of one size whose values stay with the users. The packet is empty."""
        streams = np.flatnonzero(speaking)
        if not len(streams):
            return []
        assert self.sizes is not None
        frame = self.flow.frame
        scalars = int(self.sizes.max())
        bits = EXACT_BITS * scalars
        counts = speaking * (1 if copies is None else copies)
        self.ledger.bill(frame, counts, scalars, bits, frames.length(frame, bits))
        sequence = flat(self.state.sequence)[streams]
        nothing = np.zeros((len(streams), 0), np.uint8)
        return [Packet(streams, sequence, None, nothing, 0, bits, is_exact=True, stands_alone=True)]

    def most_bits(self, may_resend: bool, waiting: Array) -> Array:
        """The most payload bits [trial or 1, stream] of sending `waiting` [node, scalars] once.

        Unicast copies are included. `may_resend` says whether a listener can miss a message, so
        that exact values may have to be sent. For a researcher's codec it is only an estimate.
        """
        routes = self.routes
        scalars = (
            np.full(len(routes.source), waiting.shape[1]) if self.sizes is None else self.sizes
        )
        bits = self.codec.most_bits(scalars)
        if self.codec.chained and may_resend and not isinstance(self.codec, KeyedCodec):
            bits = np.maximum(bits, EXACT_BITS * scalars)
        if self.state.memory.dtype == object:  # Only a researcher's codec keeps dicts.
            bits = np.full(len(bits), self._largest_known(waiting))
        copies = 1 if routes.copies is None else routes.copies
        return np.asarray(bits * routes.heard * copies)

    def _largest_known(self, waiting: Array) -> int:
        """The bits of the largest message so far or, if there was none, of the first ones."""
        count, width = waiting.shape
        if self.state.largest or not width:
            return self.state.largest
        blank = self.codec.new_memory(count, width)
        groups = self.codec.encode_all(waiting, blank, np.arange(count))
        return max(int(np.max(coded.bits)) for coded in groups)


def _stands_alone(codec: BatchCodec, payload: Array) -> bool:
    """Whether the messages with these payloads can be decoded without the ones before."""
    if isinstance(codec, KeyedCodec):
        return codec.is_key(payload[0])
    return not codec.chained
