"""The codec `compact`, which needs no tuning: it sends rounded changes in variable-length codes.

Sender and listeners keep the same rounded copy of the values in their memory. `grids.py` rounds
the changes against that copy, with a step that follows the values. A key is a message that needs
no earlier one, so that a listener who has missed something can start again from it.

A grid's `write` rounds values and gives the fields of their messages, which are lists of integers.
Its `read` applies those to a memory, and its `values` are what a memory stands for. A grid's
`coarsest` and `finest` are log2 of its steps. The plane CATEGORY has each value's sign or the like,
and is ABSENT in blank memory. With a threshold, a sender is silent while its values stay close to
those last conveyed.
"""

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Array
from . import bit_fields
from .bit_codes import FLAGS
from .bit_fields import Field, FieldReader
from .codecs import Coded, KeyedCodec
from .grids import ABSENT, CATEGORY, SHARED_PLANES, LogGrid, RootGrid, RoundingGrid

# Memory is [row, plane, scalars]. After the planes that both ends share, a sender uses two more.
CONVEYED = SHARED_PLANES  # This plane holds what a threshold compares the next message against.
KEY_DUE = SHARED_PLANES + 1  # Its first column is 1 if the next message must be a key.
PLANES = SHARED_PLANES + 2

KEY_FLAG_SHIFT = 7  # The flag is the highest bit of a message's first byte.

# Near the end, users' gains and losses nearly cancel. Rounding must not pass for a sum at rest.
CONTROL_GRID = LogGrid(coarsest=-8, finest=-30, initial=-14, refinement=2)
GENERAL_GRID = LogGrid(coarsest=-6, finest=-28, initial=-8)
POWER_GRID = LogGrid(coarsest=-1, finest=-16, initial=-2)
# The price of a carrier that is being given up falls for ever, and would cost bits for ever.
PRICE_GRID = LogGrid(coarsest=-1, finest=-16, initial=-1, negligible=1e-8)


class Compact(KeyedCodec):
    """A message is one bit that says whether it is a key, and then what its grid writes."""

    def _grid(self) -> RoundingGrid:
        """The grid that suits what the messages hold.

        `content` has their kind, and the size n of the semidefinite n×n matrices in them. That is 1
        for powers or prices on carriers, and 0 for any real numbers.
        """
        kind, matrix_size = self.content
        if kind == "control":
            return CONTROL_GRID
        if matrix_size == 0:
            return GENERAL_GRID
        if matrix_size == 1:
            return PRICE_GRID if kind == "price" else POWER_GRID
        if kind == "price":
            return RootGrid(matrix_size, definite=False, coarsest=-4, finest=-16)
        # With this step, all n² errors together stay below a third of the least root.
        coarsest = -(2 * matrix_size - 1).bit_length()
        return RootGrid(matrix_size, definite=True, coarsest=coarsest, finest=coarsest - 12)

    def new_memory(self, count: int, width: int) -> Array:
        return np.zeros((count, PLANES, width))

    def most_bits(self, scalars: Array) -> Array:
        """An upper bound on the bits of messages with so many scalars, the key flag included."""
        return np.where(scalars > 0, 1 + self._grid().most_bits(scalars), 0)

    def request_keys(self, memory: Array, asked: Array) -> None:
        """Mark in `memory` that the next message of each encoder that is `asked` must be a key."""
        # Each request gets one key. Where somebody misses nearly every message, keys and changes
        # then alternate, which reaches a given utility in fewer bits than keys alone.
        memory[asked, KEY_DUE, :1] = 1

    def is_key(self, payload: Array) -> bool:
        """Whether the message with these bytes [byte] is a key. An empty message counts as one."""
        return not payload.size or bool(payload[0] >> KEY_FLAG_SHIFT)

    def conveyed(self, memory: Array) -> Array:
        """What each sender's last message told, [row, scalars], for a threshold to compare with."""
        return memory[:, CONVEYED]

    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        """Code each row, and yield the keys and the other messages as two groups."""
        if not values.size:
            yield Coded(slice(None), np.zeros((len(values), 0), np.uint8), 0)
            return
        grid = self._grid()
        scalars = values.shape[1]

        # A sender's first message counts as resized too, since its memory holds no scalars.
        is_resized = np.count_nonzero(memory[:, CATEGORY] != ABSENT, 1) != scalars
        memory[is_resized, :KEY_DUE] = 0
        are_keys = is_resized | (memory[:, KEY_DUE, 0] > 0)
        memory[:, KEY_DUE, 0] = 0

        shared = memory[:, :SHARED_PLANES, :scalars]
        fields, is_finest = grid.write(values, shared, are_keys)
        # At the finest step a repeat would add nothing, so even a threshold of 0 lets it rest.
        conveyed = np.where(is_finest[:, None], values, grid.values(shared))
        memory[:, CONVEYED, :scalars] = np.where(np.isfinite(conveyed), conveyed, 0)

        payload, bits = bit_fields.write([Field.whole(FLAGS, are_keys[:, None]), *fields])
        for rows in (np.flatnonzero(are_keys), np.flatnonzero(~are_keys)):
            if len(rows):
                yield Coded(rows, payload[rows], bits[rows])

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        """Update each listener's memory from its message, and return the values that it holds."""
        if not scalars:
            return np.zeros((len(payload), 0))
        reader = FieldReader(payload)
        are_keys = reader.read_whole(FLAGS, 1)[:, 0] == 1
        memory[are_keys] = 0
        grid = self._grid()
        shared = memory[:, :SHARED_PLANES, :scalars]
        grid.read(reader, shared)
        return grid.values(shared)
