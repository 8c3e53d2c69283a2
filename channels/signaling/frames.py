"""Messages as msgpack frames: the array [type, sender, sequence number, payload].

msgpack lays out one frame for each type and payload length. NumPy then fills that layout for all
senders at once, which is why the sender and the sequence number are always 32 bits wide.

The ledger is the count of all that is sent. It adds up the types of message under three headings.
"""

import math
from enum import IntEnum
from functools import cache

import msgpack
import numpy as np

from ...core.arrays import Array

COORDINATOR = 2**32 - 1  # The sender of the control messages that come from no user.
KINDS = ("price", "measurement", "control")  # The ledger's headings.
PRICE, MEASUREMENT, CONTROL = range(len(KINDS))


class Frame(IntEnum):
    """The type of a message, which is the first field of its frame."""

    PRICE = 0
    PRICE_CHANGE = 1  # A price that is coded against the one before.
    MEASUREMENT = 2
    REPORT = 3  # A user's utility, and whatever else its method reports.
    SHARED_REPORTS = 4  # What the coordinator passes on of those.
    TURN = 5  # The call to a user's turn.
    STOP = 6
    RESEND = 7  # A listener's request for a message that it has missed.
    REJOIN = 8
    PILOT = 9  # A price in analog form.
    PILOT_LEVEL = 10
    PILOT_SCALE = 11
    LAG = 12
    TONE = 13  # An analog pilot of a sounding.
    GAINS = 14  # A user's channels, for a central method.
    SCHEDULE = 15  # That method's answer.

    @property
    def heading(self) -> int:
        """The place in `KINDS` under which the ledger counts it."""
        return HEADINGS.get(self, CONTROL)


HEADINGS = {
    Frame.PRICE: PRICE,
    Frame.PRICE_CHANGE: PRICE,
    Frame.PILOT: PRICE,
    Frame.MEASUREMENT: MEASUREMENT,
    Frame.TONE: MEASUREMENT,
    Frame.GAINS: MEASUREMENT,
}
ANALOG = frozenset({Frame.PILOT, Frame.TONE})  # These take air time, but have no bits.


@cache
def _layout(frame: Frame, payload_bytes: int) -> tuple[bytearray, np.dtype[np.void]]:
    """The bytes of a blank frame of this type and size, and the record type of its fields."""
    packed = msgpack.packb([int(frame), COORDINATOR, COORDINATOR, bytes(payload_bytes)])
    record = np.dtype(
        {
            "names": ["sender", "sequence", "payload"],
            "formats": [">u4", ">u4", f"V{payload_bytes}"],
            "offsets": [3, 8, len(packed) - payload_bytes],
            "itemsize": len(packed),
        }
    )
    return bytearray(packed), record


def encode(frame: Frame, senders: Array, sequence: Array | int, payload: Array) -> Array:
    """One record for each sender, whose bytes are a whole msgpack document.

    `senders` is [message], `sequence` is one number or [message], and `payload` is [message, byte].
    """
    blank, record = _layout(frame, payload.shape[1])
    frames = np.frombuffer(blank * len(senders), record)
    if isinstance(sequence, int):  # NumPy is slow to spread one number over unaligned fields.
        sequence = np.array([sequence], ">u4").repeat(len(senders))
    frames["sender"] = senders
    frames["sequence"] = sequence
    if payload.size:
        frames["payload"] = np.ascontiguousarray(payload).view(record["payload"])[:, 0]
    return frames


def round_trip(
    frame: Frame, senders: Array, sequence: Array, payload: Array, bits: Array
) -> tuple[Array, Array]:
    """Frame payloads [message, byte] that are padded beyond their own `bits` [message].

    It returns the payloads as listeners read them, padded again, and each frame's bytes [message].
    """
    payload_bytes = (bits + 7) // 8
    read = np.zeros((len(payload), payload_bytes.max()), np.uint8)
    lengths = np.zeros(len(payload), int)
    for size in set(payload_bytes.tolist()):
        (rows,) = (payload_bytes == size).nonzero()
        frames = encode(frame, senders[rows], sequence[rows], payload[rows, :size])
        read[rows, :size] = payload_of(frames)
        lengths[rows] = frames.itemsize
    return read, lengths


def length(frame: Frame, bits: int) -> int:
    """The bytes of a frame with this payload."""
    _, record = _layout(frame, math.ceil(bits / 8))
    return record.itemsize


def payload_of(frames: Array) -> Array:
    """The payloads [message, byte] of these records, as a listener reads them."""
    size = frames.dtype["payload"].itemsize
    if size == 0:
        return np.empty((len(frames), 0), np.uint8)
    return np.asarray(frames["payload"].copy().view(np.uint8).reshape(len(frames), size))
