"""Messages as msgpack frames: the array [type, sender, sequence number, payload].

msgpack lays out one frame for each type and payload length. NumPy then fills that layout for all
senders at once, which is why the sender and the sequence number are always 32 bits wide.
"""

from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import msgpack
import numpy as np

from ...core.arrays import Array
from . import quantizer

COORDINATOR = 2**32 - 1  # the sender of control messages that come from no user
KINDS = ("price", "measurement", "control")


class Frame(IntEnum):
    PRICE = 0
    PRICE_CHANGE = 1
    MEASUREMENT = 2
    REPORT = 3
    SHARED_REPORTS = 4
    TURN = 5
    STOP = 6
    RESEND = 7
    REJOIN = 8

    @property
    def kind(self) -> str:
        """The ledger's heading for this type of frame."""
        return KINDS[max(0, min(self - 1, 2))]


class Traffic(NamedTuple):
    """Equal-sized frames, one from each sender. The sizes are those of one frame."""

    kind: str
    senders: Array
    copies: Array | None  # transmissions of each frame, where that is not one
    scalars: int
    bits: int
    size: int  # bytes


@cache
def _layout(frame: Frame, payload_bytes: int) -> tuple[bytearray, Any]:
    """One frame, and the record type that finds its fields."""
    packed = msgpack.packb([int(frame), COORDINATOR, COORDINATOR, bytes(payload_bytes)])
    fields: Any = {
        "names": ["sender", "sequence", "payload"],
        "formats": [">u4", ">u4", f"V{payload_bytes}"],
        "offsets": [3, 8, len(packed) - payload_bytes],
        "itemsize": len(packed),
    }
    return bytearray(packed), np.dtype(fields)


def encode(frame: Frame, senders: Array, sequence: Array | int, payload: Array) -> Array:
    """One record for each sender, whose bytes are a whole msgpack document."""
    blank, record = _layout(frame, payload.shape[1])
    frames = np.frombuffer(blank * len(senders), record)
    frames["sender"], frames["sequence"] = senders, sequence
    if payload.size:
        frames["payload"] = payload.view(record["payload"])[:, 0]
    return frames


def carry(
    frame: Frame,
    senders: Array,
    sequence: Array | int,
    values: Array,
    bits: int = quantizer.EXACT,
    copies: Array | None = None,
) -> tuple[Array, Traffic]:
    """Encode one message for each row of `values`; return what is decoded, and what it cost."""
    scalars = values.shape[1]
    payload = quantizer.pack(values, bits)
    frames = encode(frame, senders, sequence, payload)
    received = (
        frames["payload"].copy().view(np.uint8).reshape(payload.shape) if scalars else payload
    )
    decoded = quantizer.unpack(received, scalars, bits)
    cost = quantizer.payload_bits(scalars, bits)
    return decoded, Traffic(frame.kind, senders, copies, scalars, cost, frames.itemsize)


def notice(frame: Frame, senders: Array, sequence: int) -> Traffic:
    """Messages that say everything by their type."""
    return carry(frame, senders, sequence, np.empty((len(senders), 0)))[1]


class Sizes:
    """How many scalars each node's message has. Shorter messages are padded with zeros
    in memory.
    """

    def __init__(self, scalars: Array) -> None:
        self.scalars = scalars
        self.width = int(scalars.max(initial=0))
        self.sends = scalars > 0
        self._groups = [(size, scalars == size) for size in set(scalars.tolist()) if size]

    def split(self, mask: Array) -> list[tuple[int, Array]]:
        """The nodes of `mask` that have something to send, grouped by the size of it."""
        groups = [(size, (mask & members).nonzero()[0]) for size, members in self._groups]
        return [(size, nodes) for size, nodes in groups if len(nodes)]
