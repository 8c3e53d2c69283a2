"""The draws of many PCG64 generators, bit for bit, without building each of them.

PCG64 steps a 128-bit state s to MULTIPLIER·s + increment, so every later state is a linear form in
the start and the increment, whose coefficients all generators share.

A generator's seed is four 64-bit words: the high and the low word of its state, and then those of
its stream, from which the increment is made.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .kernel_loading import kernel_pays

MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
LOW_HALF = 2**32 - 1
ALL_BITS = 2**128 - 1
FEW_DRAWS = 64  # More draws than this from each generator repay setting it up.
FEWEST_FOR_KERNEL = 64  # Fewer generators than this never go to the compiled kernel.
SAVED_SECONDS = 2e-8  # It saves about this on each draw.


class UInt128(NamedTuple):
    """Arrays of integers modulo 2¹²⁸, each in two 64-bit words."""

    high: Array
    low: Array

    def plus(self, other: "UInt128") -> "UInt128":
        low = self.low + other.low
        carry = low < self.low
        return UInt128(self.high + other.high + carry, low)

    def times(self, other: "UInt128") -> "UInt128":
        # The low words are a·2³² + b and c·2³² + d. `carry` is the high word of their product.
        a = self.low >> 32
        b = self.low & LOW_HALF
        c = other.low >> 32
        d = other.low & LOW_HALF
        middle = a * d + (b * d >> 32)
        carry = a * c + (middle >> 32) + ((b * c + (middle & LOW_HALF)) >> 32)
        return UInt128(carry + self.high * other.low + self.low * other.high, self.low * other.low)


@lru_cache(16)
def _coefficients(count: int) -> tuple[UInt128, UInt128]:
    """The coefficients [count] of the start and of the increment, in the state of each draw."""
    # Seeding takes one step itself.
    power = MULTIPLIER
    total = 1
    pairs = []
    for _ in range(count):
        total = (total + power) % 2**128
        power = power * MULTIPLIER % 2**128
        pairs.append((*divmod(power, 2**64), *divmod(total, 2**64)))
    words = np.array(pairs, np.uint64).reshape(count, 4).T.copy()
    return UInt128(*words[:2]), UInt128(*words[2:])


def in_turn(seeds: Array) -> Iterator[np.random.Generator]:
    """The generator of each row of `seeds` [generator, 4], which is valid only until the next.

    It is always the same object with a new state, which costs far less than building one.
    """
    bits = np.random.PCG64(0)
    generator = np.random.Generator(bits)
    whole_state = bits.state
    words = whole_state["state"]
    for state_high, state_low, stream_high, stream_low in seeds.tolist():
        increment = (stream_high << 65 | stream_low << 1 | 1) & ALL_BITS
        start = (state_high << 64 | state_low) + increment
        words["inc"] = increment
        words["state"] = (MULTIPLIER * start + increment) & ALL_BITS  # Seeding takes one step.
        bits.state = whole_state
        yield generator


def uniform(seeds: Array, count: int) -> Array:
    """The first draws [generator, count] in [0, 1), from 64-bit words of seed [generator, 4]."""
    state_high, state_low, stream_high, stream_low = seeds.T[:, :, None]
    increment = UInt128(stream_high << 1 | stream_low >> 63, stream_low << 1 | 1)
    start = UInt128(state_high, state_low).plus(increment)
    if len(seeds) >= FEWEST_FOR_KERNEL and kernel_pays(len(seeds) * count * SAVED_SECONDS):
        from . import compiled_pcg

        return compiled_pcg.uniform(np.hstack([*start, *increment]), count)
    if count > FEW_DRAWS:
        return np.array([generator.random(count) for generator in in_turn(seeds)])

    of_start, of_increment = _coefficients(count)
    high, low = start.times(of_start).plus(increment.times(of_increment))
    # The output is the XOR of a state's words, rotated right by the state's top six bits.
    folded = high ^ low
    rotation = high >> 58
    output = folded >> rotation | folded << (-rotation & 63)
    # Its top 53 bits make the float.
    return np.asarray((output >> 11).view(np.int64) * 2.0**-53)
