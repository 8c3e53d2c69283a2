"""The codec that needs no tuning: changes on a grid that follows the values, in short codes."""

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Array
from . import bit_codes
from .codecs import Coded, KeyedCodec
from .grids import ABSENT, SHARED_PLANES, SORT, Grid, LogGrid, RootGrid

# A sender's further planes of memory. Whether a key is due is in the first column.
CONVEYED, KEY_DUE = SHARED_PLANES, SHARED_PLANES + 1

# Near the end, users' gains and losses nearly cancel. Rounding must not pass for a sum at rest.
CONTROL = LogGrid(coarsest=-8, finest=-30, first=-14, haste=2)
ANY_NUMBERS = LogGrid(coarsest=-6, finest=-28, first=-8)
POWERS = LogGrid(coarsest=-1, finest=-16, first=-2)
# The price of a carrier that is being given up falls for ever, and would cost bits for ever.
PRICES = LogGrid(coarsest=-1, finest=-16, first=-1, floor=1e-8)


class Compact(KeyedCodec):
    """A message is one bit that says whether it is a key, and then what its grid writes."""

    def _grid(self) -> Grid:
        kind, block = self.content
        if kind == "control":
            return CONTROL
        if block < 2:
            return ANY_NUMBERS if block == 0 else PRICES if kind == "price" else POWERS
        if kind == "price":
            return RootGrid(block, definite=False, coarsest=-4, finest=-16)
        # Then all n² errors together stay below a third of the least root.
        coarsest = -(2 * block - 1).bit_length()
        return RootGrid(block, definite=True, coarsest=coarsest, finest=coarsest - 12)

    def new_memory(self, count: int, width: int) -> Array:
        return np.zeros((count, KEY_DUE + 1, width))

    def most_bits(self, scalars: Array) -> Array:
        return np.asarray((1 + self._grid().most_bits(scalars)) * (scalars > 0))

    def request_keys(self, memory: Array, asked: Array) -> None:
        # One for each request. Where somebody misses nearly every message, keys and changes then
        # alternate, which reaches a given utility in fewer bits than keys alone.
        memory[asked, KEY_DUE, :1] = 1

    def is_key(self, payload: Array) -> bool:
        return not payload.size or bool(payload[0] >> 7)

    def conveyed(self, memory: Array) -> Array:
        return memory[:, CONVEYED]

    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        if not values.size:
            yield Coded(slice(None), np.zeros((len(values), 0), np.uint8), 0)
            return
        grid, scalars = self._grid(), values.shape[1]
        resized = np.count_nonzero(memory[:, SORT] != ABSENT, 1) != scalars  # or the first message
        memory[resized, :KEY_DUE] = 0
        keys = resized | (memory[:, KEY_DUE, 0] > 0)
        memory[:, KEY_DUE, 0] = 0
        shared = memory[:, :SHARED_PLANES, :scalars]
        streams, finest = grid.write(values, shared, keys)
        # At the finest step a repeat would add nothing, so even a threshold of 0 lets it rest.
        conveyed = np.where(finest[:, None], values, grid.values(shared))
        memory[:, CONVEYED, :scalars] = np.where(np.isfinite(conveyed), conveyed, 0)
        alike: dict[tuple[bool, int], list[int]] = {}
        for row, key in enumerate(keys.tolist()):
            alike.setdefault((key, 1 + len(streams[row])), []).append(row)
        for (key, bits), rows in alike.items():
            payload = bit_codes.packed([f"{key:d}{streams[row]}" for row in rows])
            yield Coded(np.array(rows), payload, bits)

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        if not scalars:
            return np.zeros((len(payload), 0))
        memory[payload[:, 0] >> 7 == 1] = 0
        grid, shared = self._grid(), memory[:, :SHARED_PLANES, :scalars]
        first: dict[tuple[bytes, bytes], int] = {}  # the same bits and memory give the same values
        for row, own in enumerate(shared):
            bits = payload[row].tobytes()
            if (twin := first.setdefault((bits, own.tobytes()), row)) == row:
                reader = bit_codes.Reader(bits)
                reader.flag()
                grid.read(reader, own)
            else:
                own[:] = shared[twin]
        return grid.values(shared)
