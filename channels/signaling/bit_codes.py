"""Variable-length codes for integers, in which small ones are short.

A code is a string of "0" and "1" until it is packed. Each message has a length of its own, so they
are read one at a time, and for so few numbers Python's strings are faster than NumPy.

`natural`, `integer`, `flags`, `integers` and `series` write codes, and the methods of `Reader` with
the same names read them. `compiled_bit_codes.py` has the same codes, for many messages at once.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from ...core.arrays import Array

# These are the codes for a list. A SERIES of one number is that number's `integer` code.
FLAGS, INTEGERS, SERIES = range(3)

# The code of a list begins with one of these modes.
ALL_ZERO = 0  # Nothing follows.
SPARSE = 1  # The count of nonzero entries follows, and then each with the run of zeros before it.
DENSE = 2  # With the mode DENSE + k, every entry follows in the exp-Golomb code of order k.

# The code of a series begins with one of these prefixes, which says what its numbers are told
# against.
AGAINST_ZERO = "1"
AGAINST_MEDIAN = "01"
AGAINST_PREVIOUS = "00"
COST_PER_DIGIT = 1.5  # In choosing a prefix, each binary digit counts as so many bits of code.

# These are the most bits that come before the entries, for numbers below 2^46.
LIST_HEADER_BITS = 13
SERIES_HEADER_BITS = 76


def natural(number: int, order: int = 0) -> str:
    """The exp-Golomb code of a number from 0. At order 0 it is Elias's gamma code of number + 1."""
    digits = f"{number + (1 << order):b}"
    return digits.zfill(2 * len(digits) - order - 1)


def _zigzag(number: int) -> int:
    """Map 0, −1, 1, −2, … to 0, 1, 2, 3, …"""
    return 2 * number if number >= 0 else -2 * number - 1


def _from_zigzag(number: int) -> int:
    return -((number + 1) >> 1) if number & 1 else number >> 1


def integer(number: int) -> str:
    """Elias's delta code of a number of any sign: the count of its digits, and then the digits."""
    digits = f"{_zigzag(number) + 1:b}"
    return natural(len(digits) - 1) + digits[1:]  # The leading digit is always 1.


def flags(numbers: Sequence[int]) -> str:
    """One bit for each number, which is 0 or 1."""
    return "".join([f"{number:d}" for number in numbers])


def _order_for_runs(count: int, nonzero: int) -> int:
    """The exp-Golomb order for the runs of zeros in a list with so many nonzero entries."""
    return max((count // nonzero).bit_length() - 2, 0)


def integers(numbers: Sequence[int]) -> str:
    """The shortest of a few codes for a list whose length the reader knows."""
    if not numbers:
        return ""
    if not any(numbers):
        return natural(ALL_ZERO)
    naturals = [_zigzag(number) for number in numbers]
    digit_counts = sorted(map(int.bit_length, naturals))
    median_digits = digit_counts[len(digit_counts) // 2]

    def dense_length(order: int) -> int:
        """The bits that the entries take at this order, up to a constant."""
        return sum([2 * ((n >> order) + 1).bit_length() for n in naturals]) + order * len(naturals)

    # The first two orders suit most entries, and the last bounds the length whatever they are.
    order = min((max(median_digits - 1, 0), median_digits, digit_counts[-1]), key=dense_length)
    dense = natural(DENSE + order) + "".join([natural(number, order) for number in naturals])
    is_mostly_zero = median_digits == 0
    if not is_mostly_zero:
        return dense

    places = [place for place, number in enumerate(naturals) if number]
    run_order = _order_for_runs(len(naturals), len(places))
    runs_and_entries = [
        natural(place - previous - 1, run_order) + natural(naturals[place] - 1, 1)
        for previous, place in pairwise([-1, *places])
    ]
    sparse = natural(SPARSE) + natural(len(places) - 1) + "".join(runs_and_entries)
    return min(dense, sparse, key=len)


def series(numbers: Sequence[int]) -> str:
    """The code for a list whose numbers may be close, as those of neighbouring carriers are."""
    if len(numbers) < 2:
        return "".join(map(integer, numbers))
    median = sorted(numbers)[len(numbers) // 2]
    choices = [
        (AGAINST_ZERO, numbers),
        (AGAINST_MEDIAN + integer(median), [number - median for number in numbers]),
        (AGAINST_PREVIOUS + integer(numbers[0]), [b - a for a, b in pairwise(numbers)]),
    ]
    header, residuals = min(choices, key=_estimated_length)
    return header + integers(residuals)


def _estimated_length(choice: tuple[str, Sequence[int]]) -> float:
    """Roughly the bits of a series that is coded as this header and these residuals."""
    header, residuals = choice
    return len(header) + COST_PER_DIGIT * sum(map(int.bit_length, residuals))


def packed(codes: Sequence[str]) -> Array:
    """The bytes [code, byte] of codes that have one length. The last byte is padded with zeros."""
    characters = np.frombuffer("".join(codes).encode(), np.uint8)
    return np.packbits(characters.reshape(len(codes), -1) == ord("1"), 1)


class Reader:
    """A cursor in one message. Each method reads what the function of its name wrote."""

    def __init__(self, payload: bytes) -> None:
        self.bits = f"{int.from_bytes(payload):0{8 * len(payload)}b}"
        self.position = 0

    def flag(self) -> bool:
        """Read a single bit."""
        self.position += 1
        return self.bits[self.position - 1] == "1"

    def flags(self, count: int) -> list[int]:
        return [self.flag() for _ in range(count)]

    def natural(self, order: int = 0) -> int:
        """Read a number from 0 up, in the exp-Golomb code of this order."""
        first_one = self.bits.index("1", self.position)
        leading_zeros = first_one - self.position
        self.position = first_one + leading_zeros + order + 1
        return int(self.bits[first_one : self.position], 2) - (1 << order)

    def integer(self) -> int:
        """Read a signed integer: the count of its later binary digits, and then those digits."""
        digit_count = self.natural()
        self.position += digit_count
        digits = "1" + self.bits[self.position - digit_count : self.position]
        return _from_zigzag(int(digits, 2) - 1)

    def integers(self, count: int) -> list[int]:
        """Read a list of `count` signed integers, which is all zero, sparse or dense."""
        mode = self.natural() if count else ALL_ZERO
        if mode >= DENSE:
            return [_from_zigzag(self.natural(mode - DENSE)) for _ in range(count)]
        numbers = [0] * count
        if mode == SPARSE:
            nonzero = self.natural() + 1
            run_order = _order_for_runs(count, nonzero)
            place = -1
            for _ in range(nonzero):
                place += self.natural(run_order) + 1
                numbers[place] = _from_zigzag(self.natural(1) + 1)
        return numbers

    def series(self, count: int) -> list[int]:
        """Read `count` integers, coded against zero, their median, or each one's predecessor."""
        if count < 2:
            return [self.integer() for _ in range(count)]
        is_against_zero = self.flag()
        if is_against_zero:
            return self.integers(count)
        is_against_median = self.flag()
        reference = self.integer()
        if is_against_median:
            return [reference + number for number in self.integers(count)]
        return list(accumulate(self.integers(count - 1), initial=reference))
