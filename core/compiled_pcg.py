"""The uniform draws of `pcg.py` as a Numba kernel. Import this late: it takes a moment."""

from typing import Any

import numpy as np

from .arrays import Array
from .compiled import kernel

# Numba turns a mix of signed and unsigned integers into floats, so every constant is unsigned.
MULTIPLIER_HIGH = np.uint64(0x2360ED051FC65DA4)
MULTIPLIER_LOW = np.uint64(0x4385DF649FCCF645)
LOW_HALF = np.uint64(2**32 - 1)
HALF = np.uint64(32)


@kernel
def _step(high: Any, low: Any, increment_high: Any, increment_low: Any) -> tuple[Any, Any]:
    """The two 64-bit words of MULTIPLIER·state + increment, modulo 2¹²⁸."""
    # The low words are a·2³² + b and c·2³² + d. `carry` is the high word of their product.
    a = low >> HALF
    b = low & LOW_HALF
    c = MULTIPLIER_LOW >> HALF
    d = MULTIPLIER_LOW & LOW_HALF
    middle = a * d + (b * d >> HALF)
    carry = a * c + (middle >> HALF) + ((b * c + (middle & LOW_HALF)) >> HALF)
    new_low = low * MULTIPLIER_LOW + increment_low
    carry += np.uint64(new_low < increment_low)
    return carry + high * MULTIPLIER_LOW + low * MULTIPLIER_HIGH + increment_high, new_low


@kernel
def uniform(starts: Array, count: int) -> Array:
    """The first draws [generator, count] in [0, 1).

    `starts` [generator, 4] has the high and the low word of each state before the step that
    seeding takes, and then those of its increment.
    """
    draws = np.empty((len(starts), count))
    for generator in range(len(starts)):
        high, low, increment_high, increment_low = starts[generator]
        high, low = _step(high, low, increment_high, increment_low)
        for draw in range(count):
            high, low = _step(high, low, increment_high, increment_low)
            folded = high ^ low
            rotation = high >> np.uint64(58)
            output = folded >> rotation | folded << ((np.uint64(64) - rotation) & np.uint64(63))
            draws[generator, draw] = np.int64(output >> np.uint64(11)) * 2.0**-53
    return draws
