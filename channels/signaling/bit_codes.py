"""Variable-length codes for integers, in which small ones are short.

A stream is a string of "0" and "1" until it is packed. Each message has a length of its own, so
they are read one at a time, and for so few numbers Python's strings are faster than NumPy.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from ...core.arrays import Array

# How a list is coded. From DENSE on, the mode less DENSE is the order of an exp-Golomb code.
ALL_ZERO, SPARSE, DENSE = 0, 1, 2
# What each number of a series is told against, as a prefix code.
AS_IT_IS, AGAINST_MEDIAN, AGAINST_PREVIOUS = "1", "01", "00"
LIST_HEADER, SERIES_HEADER = 13, 76  # the most bits, for numbers below 2^46


def natural(number: int, order: int = 0) -> str:
    """Exp-Golomb. With order 0, that is Elias's gamma code of `number` + 1."""
    digits = f"{number + (1 << order):b}"
    return digits.zfill(2 * len(digits) - order - 1)


def _folded(number: int) -> int:
    """0, −1, 1, −2, … become 0, 1, 2, 3, …"""
    return 2 * number if number >= 0 else -2 * number - 1


def _unfolded(number: int) -> int:
    return -(number + 1 >> 1) if number & 1 else number >> 1


def integer(number: int) -> str:
    """Elias's delta code, of any sign: the number of digits, and then the digits."""
    digits = f"{_folded(number) + 1:b}"
    return natural(len(digits) - 1) + digits[1:]


def _gap_order(count: int, nonzero: int) -> int:
    return max((count // nonzero).bit_length() - 2, 0)


def integers(numbers: Sequence[int]) -> str:
    """A list whose length the reader knows, in the shortest of a few codes."""
    if not any(numbers):
        return natural(ALL_ZERO) if numbers else ""
    folded = [_folded(number) for number in numbers]
    digits = sorted(map(int.bit_length, folded))
    # The order that suits most of them, or the one that bounds the length whatever they are.
    usual = digits[len(digits) // 2]
    order = min(
        (max(usual - 1, 0), usual, digits[-1]),
        key=lambda k: sum([2 * ((n >> k) + 1).bit_length() for n in folded]) + k * len(folded),
    )
    dense = natural(DENSE + order) + "".join([natural(number, order) for number in folded])
    if usual:
        return dense
    places = [place for place, number in enumerate(folded) if number]
    order = _gap_order(len(folded), len(places))
    runs = [
        natural(place - last - 1, order) + natural(folded[place] - 1, 1)
        for last, place in pairwise([-1, *places])
    ]
    return min(dense, natural(SPARSE) + natural(len(places) - 1) + "".join(runs), key=len)


def series(numbers: Sequence[int]) -> str:
    """A list whose numbers may lie near one another, as those of neighbouring carriers do."""
    if len(numbers) < 2:
        return "".join(map(integer, numbers))
    median = sorted(numbers)[len(numbers) // 2]
    choices = [
        (AS_IT_IS, numbers),
        (AGAINST_MEDIAN + integer(median), [number - median for number in numbers]),
        (AGAINST_PREVIOUS + integer(numbers[0]), [b - a for a, b in pairwise(numbers)]),
    ]
    head, rest = min(choices, key=lambda one: len(one[0]) + 1.5 * sum(map(int.bit_length, one[1])))
    return head + integers(rest)


def packed(streams: Sequence[str]) -> Array:
    """[streams, bytes], of streams with one length. The last byte is padded with zeros."""
    characters = np.frombuffer("".join(streams).encode(), np.uint8)
    return np.packbits(characters.reshape(len(streams), -1) == ord("1"), 1)


class Reader:
    """Each method reads what the function of its name wrote."""

    def __init__(self, payload: bytes) -> None:
        self.bits, self.position = f"{int.from_bytes(payload):0{8 * len(payload)}b}", 0

    def flag(self) -> bool:
        self.position += 1
        return self.bits[self.position - 1] == "1"

    def natural(self, order: int = 0) -> int:
        first = self.bits.index("1", self.position)
        self.position = 2 * first - self.position + order + 1
        return int(self.bits[first : self.position], 2) - (1 << order)

    def integer(self) -> int:
        digits = self.natural()
        self.position += digits
        return _unfolded(int("1" + self.bits[self.position - digits : self.position], 2) - 1)

    def integers(self, count: int) -> list[int]:
        mode = self.natural() if count else ALL_ZERO
        if mode >= DENSE:
            return [_unfolded(self.natural(mode - DENSE)) for _ in range(count)]
        numbers, place = [0] * count, -1
        if mode == SPARSE:
            nonzero = self.natural() + 1
            order = _gap_order(count, nonzero)
            for _ in range(nonzero):
                place += self.natural(order) + 1
                numbers[place] = _unfolded(self.natural(1) + 1)
        return numbers

    def series(self, count: int) -> list[int]:
        if count < 2:
            return [self.integer() for _ in range(count)]
        if self.flag():
            return self.integers(count)
        against_median, anchor = self.flag(), self.integer()
        if against_median:
            return [anchor + number for number in self.integers(count)]
        return list(accumulate(self.integers(count - 1), initial=anchor))
