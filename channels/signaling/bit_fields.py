"""Many messages in the codes of `bit_codes.py`, written and read one field at a time.

A field is a list of integers in each message, all in one code. The lists can differ in length, and
an empty one takes no bits. A few messages are coded as strings, and many by compiled kernels. Both
ways give the same bits.

FLAGS takes one bit for each number. INTEGERS suits lists of small or mostly zero numbers, and
SERIES lists whose numbers are close to each other.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.kernel_loading import kernel_pays
from . import bit_codes
from .bit_codes import FLAGS, INTEGERS, SERIES

MANY_MESSAGES = 100  # Fewer at once never go to the kernels.
SAVED_SECONDS = 2e-5  # The kernels save about this on each message.

# No entry of a list takes more bytes than this, and no list's header more than two entries.
MOST_BYTES_PER_NUMBER = 16

WRITERS = {FLAGS: bit_codes.flags, INTEGERS: bit_codes.integers, SERIES: bit_codes.series}
READERS = {
    FLAGS: bit_codes.Reader.flags,
    INTEGERS: bit_codes.Reader.integers,
    SERIES: bit_codes.Reader.series,
}


def _suit_the_kernels(messages: int) -> bool:
    """Whether so many messages at once are to be written or read by the compiled kernels.

    Asking has an effect: `kernel_pays` adds up the time that kernels would have saved, and says yes
    once that repays loading them.
    """
    return messages >= MANY_MESSAGES and kernel_pays(messages * SAVED_SECONDS)


class Field(NamedTuple):
    """One list of integers for each message."""

    code: int  # It is FLAGS, INTEGERS or SERIES.
    numbers: Array  # [message, place]
    present: Array  # [message, place]: a mask of the numbers that are in the list

    @classmethod
    def whole(cls, code: int, numbers: Array) -> "Field":
        """The field in which each message has all of its numbers [message, place]."""
        return cls(code, numbers, np.ones(numbers.shape, bool))


def write(fields: Sequence[Field]) -> tuple[Array, Array]:
    """The payloads [message, byte], padded with zeros to the longest, and their bits [message]."""
    if _suit_the_kernels(len(fields[0].numbers)):
        return _write_compiled(fields)
    messages = [""] * len(fields[0].numbers)
    for code, numbers, present in fields:
        listed = iter(numbers[present].tolist())
        for row, count in enumerate(present.sum(1).tolist()):
            messages[row] += WRITERS[code](list(islice(listed, count)))
    bits = [len(message) for message in messages]
    longest = max(bits)
    return bit_codes.packed([message.ljust(longest, "0") for message in messages]), np.array(bits)


def _write_compiled(fields: Sequence[Field]) -> tuple[Array, Array]:
    """The payloads [message, byte] and their bits [message], written by the Numba kernels."""
    from .compiled_bit_codes import write_lists

    room = MOST_BYTES_PER_NUMBER * sum(field.numbers.shape[1] + 2 for field in fields)
    payload = np.zeros((len(fields[0].numbers), room), np.uint8)
    bits = np.zeros(len(payload), np.int64)
    for code, numbers, present in fields:
        write_lists(code, numbers[present].astype(np.int64), present.sum(1), payload, bits)
    return payload[:, : (bits.max() + 7) // 8], bits


class FieldReader:
    """A cursor in each of many messages."""

    def __init__(self, payload: Array) -> None:
        """Begin at the first bit of each payload [message, byte]."""
        self.count = len(payload)
        self._is_compiled = _suit_the_kernels(self.count)
        if self._is_compiled:
            self._payload = np.array(payload, order="C")
            self._positions = np.zeros(self.count, np.int64)
        else:
            self._readers = [bit_codes.Reader(message.tobytes()) for message in payload]

    def read(self, code: int, present: Array) -> Array:
        """The next field's numbers [message, place], with 0 where the mask `present` has none."""
        counts = present.sum(1)
        numbers = np.zeros(present.shape, np.int64)
        if self._is_compiled:
            from .compiled_bit_codes import read_lists

            numbers[present] = read_lists(code, counts, self._payload, self._positions)
        else:
            listed = []
            for reader, count in zip(self._readers, counts.tolist(), strict=True):
                listed += READERS[code](reader, count)
            numbers[present] = listed
        return numbers

    def read_whole(self, code: int, places: int) -> Array:
        """The numbers [message, place] of a field that has so many in every message."""
        return self.read(code, np.ones((self.count, places), bool))
