"""What a checkpoint remembers of a run's data, so that a resumed run cannot mix two problems.

Generated channels, and those read in dB or as coefficients, differ in the last place between
processors. So the data are compared by sums of logarithms, in which rounding stays small and the
weakest gain counts as much as the strongest.
"""

import hashlib
import math

import numpy as np

from ...core.arrays import Array
from ...core.state import Stored
from ..plan import Plan

MOST_SUMS = 512  # One array is remembered by at most so many sums.
TOLERANCE = 1e-9  # This is about the least relative change of one entry that shows.
ROUNDING = 1e-14  # Each entry may add so much to its sum's error.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples, modulo 1, never come close to repeating.


def _levels(values: Array, scale_free: bool) -> Array:
    """One real number for each entry, which moves with its size and with its sign or phase.

    If it is `scale_free`, a relative change shows however small the entry is.
    """
    if not scale_free:
        return np.asarray(np.arcsinh(np.nan_to_num(values)))
    size = np.abs(values).astype(float)
    size[size == 0] = np.finfo(float).tiny
    # Irrational factors, so that no ordinary edit moves size and phase by amounts that cancel.
    return np.asarray(np.log(size) + (values.real + _GOLDEN * values.imag) / size / np.pi)


def _sums(array: Array, scale_free: bool) -> Array:
    """Weighted sums of the levels in equal blocks of the array's entries.

    Each entry of a block has its own weight, so that an exchange of two entries shows too.
    """
    length = max(math.ceil(array.size / MOST_SUMS), 1)
    weights = 1 + (np.arange(length) * _GOLDEN) % 1
    sums = []
    for first in range(0, array.size, length):
        block = array.flat[first : first + length]
        sums.append((_levels(block, scale_free) * weights[: len(block)]).sum())
    return np.array(sums)


def fingerprint(plan: Plan) -> list[Stored]:
    """The shape and the sums of each array of the problem's data.

    `problem.fingerprint()` gives the arrays that define the problem, such as its channels.
    """
    # In a researcher's own arithmetic, 0 on one processor may be 1e-17 on another.
    scale_free = not plan.problem.is_researchers_code
    return [
        {"shape": list(array.shape), "sums": _sums(array, scale_free)}
        for array in plan.problem.fingerprint()
    ]


def same_data(plan: Plan, stored: list[Stored]) -> bool:
    """Whether the plan has this fingerprint, but for rounding."""

    def same(one: Stored, other: Stored) -> bool:
        tolerance = TOLERANCE + ROUNDING * np.prod(one["shape"]) / MOST_SUMS
        return one["shape"] == other["shape"] and np.allclose(
            one["sums"], other["sums"], rtol=0, atol=tolerance
        )

    now = fingerprint(plan)
    return len(now) == len(stored) and all(map(same, now, stored))


def same_bits(plan: Plan, stored: str) -> bool:
    """For format 1, whose fingerprint is the SHA-256 of the problem's leading arrays."""
    digest = hashlib.sha256()
    for array in plan.problem.fingerprint():
        digest.update(np.ascontiguousarray(array).data)
        if digest.hexdigest() == stored:
            return True
    return False
