"""Messages as msgpack frames: the array [type, sender, sequence number, payload].

msgpack lays out one frame for each type and payload length. NumPy then fills that layout for all
senders at once, which is why the sender and the sequence number are always 32 bits wide.
"""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

import msgpack
import numpy as np

from . import quantizer
from .arrays import Array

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
def _layout(frame: Frame, payload_bytes: int) -> Array:
    packed = msgpack.packb([int(frame), COORDINATOR, COORDINATOR, bytes(payload_bytes)])
    return np.frombuffer(packed, np.uint8)


def encode(frame: Frame, senders: Array, sequence: Array | int, payload: Array) -> Array:
    """[messages, bytes] uint8, where each row is a whole msgpack document."""
    layout = _layout(frame, payload.shape[1])
    header = len(layout) - payload.shape[1]
    frames = np.empty((len(senders), len(layout)), np.uint8)
    frames[:, :header] = layout[:header]
    frames[:, 3:7].view(">u4")[:, 0] = senders
    frames[:, 8:12].view(">u4")[:, 0] = sequence
    frames[:, header:] = payload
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
    size = frames.shape[1]
    decoded = quantizer.unpack(frames[:, size - payload.shape[1] :], scalars, bits)
    cost = quantizer.payload_bits(scalars, bits)
    return decoded, Traffic(frame.kind, senders, copies, scalars, cost, size)


def notice(frame: Frame, senders: Array, sequence: int) -> Traffic:
    """Messages that say everything by their type."""
    return carry(frame, senders, sequence, np.empty((len(senders), 0)))[1]


class Sizes:
    """How many scalars each node's message has. Shorter messages are padded with zeros
    in memory.
    """

    def __init__(self, scalars: Array) -> None:
        self.scalars = scalars
        self.width = int(scalars.max())
        self.sends = scalars > 0
        self._groups = [(size, scalars == size) for size in set(scalars.tolist()) if size]

    def split(self, mask: Array) -> list[tuple[int, Array]]:
        """The nodes of `mask` that have something to send, grouped by the size of it."""
        groups = [(size, (mask & members).nonzero()[0]) for size, members in self._groups]
        return [(size, nodes) for size, nodes in groups if len(nodes)]
