"""The seeds of many trials at once. They are bit for bit those of NumPy's `SeedSequence`.

That hashes its seed, and then each word of its key, into a pool of four 32-bit words. Building one
for each trial and round would cost more than the arithmetic of the trials that are played together.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import DTypeLike

from .arrays import Array

WORD = 2**32
POOL_WORDS = 4
# The hash takes its constants from two geometric series, each given as (first term, ratio).
INPUT_SERIES = (0x43B0D7E5, 0x931E8875)
OUTPUT_SERIES = (0x8B51F9DD, 0x58F38DED)
# A new word is mixed into the pool with these factors.
POOL_FACTOR = np.uint32(0xCA01F9DD)
INPUT_FACTOR = np.uint32(0x4973F715)


class _Hashed(ISeedSequence):
    """A seed sequence that hands PCG64 four 64-bit words which are hashed already."""

    def __init__(self, words: Array) -> None:
        self.words = words

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> Array:
        return self.words


@lru_cache(64)
def _constants(series: tuple[int, int], used: int, count: int) -> Array:
    """The `count` + 1 terms of a geometric series modulo 2³² that follow its first `used` terms."""
    first, ratio = series
    powers = range(used, used + count + 1)
    return np.array([first * pow(ratio, n, WORD) % WORD for n in powers], np.uint32)


def _folded(words: Array) -> Array:
    """XOR the upper half of each 32-bit word into its lower half."""
    return np.asarray(words ^ (words >> 16))


def _scrambled(words: Array, constants: Array) -> Array:
    """Hash word i along the last axis with constants i and i + 1."""
    return _folded((words ^ constants[:-1]) * constants[1:])


def hashed(seed: int, firsts: Array, rest: Sequence[int | Array]) -> Array:
    """The 64-bit words [key, 4] that seed PCG64, for each spawn key (first, *rest).

    Args:
        seed: The entropy, which all keys share.
        firsts: [key], the first part of each key.
        rest: The further parts. Each is [key], or one number for all. Every part is below `WORD`.
    """
    pool = np.random.SeedSequence(seed).pool
    seed_words = (int(seed).bit_length() + 31) // 32
    constants_used = POOL_WORDS * max(POOL_WORDS, seed_words)
    for part in (firsts, *rest):
        word = np.asarray(part, np.uint32)[..., None]
        scrambled = _scrambled(word, _constants(INPUT_SERIES, constants_used, POOL_WORDS))
        pool = _folded(POOL_FACTOR * pool - INPUT_FACTOR * scrambled)
        constants_used += POOL_WORDS
    halves = _scrambled(np.tile(pool, 2), _constants(OUTPUT_SERIES, 0, 2 * POOL_WORDS))
    return halves.astype("<u4").view("<u8").astype(np.uint64)


def generators(states: Array) -> list[np.random.Generator]:
    """A generator for each row of what `hashed` returned."""
    return [np.random.Generator(np.random.PCG64(_Hashed(state))) for state in states]  # type: ignore[arg-type]
