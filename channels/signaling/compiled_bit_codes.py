"""The codes of `bit_codes.py` as Numba kernels. Import this late: it takes a moment.

`bit_codes.py` defines the codes, and these kernels follow it bit for bit. `message` is one payload
[byte], and `at` is a position in it, in bits. Each function returns the position after its code.

A natural is a number from 0 in the exp-Golomb code of some order, and an integer has any sign. A
list begins with its mode: ALL_ZERO, SPARSE for its nonzero entries with the runs of zeros between
them, or DENSE + k for all entries at order k. A series is a list that is told against zero, its
median or each entry's predecessor, and the differences are its residuals.
"""

import numpy as np

from ...core.arrays import Array
from ...core.compiled import kernel
from .bit_codes import ALL_ZERO, COST_PER_DIGIT, DENSE, FLAGS, INTEGERS, SPARSE


@kernel
def _digits(number: int) -> int:
    """The binary digits of a number's magnitude, like `int.bit_length`."""
    rest = abs(number)
    digits = 0
    while rest > 0:
        rest >>= 1
        digits += 1
    return digits


@kernel
def _zigzag(number: int) -> int:
    """Map 0, −1, 1, −2, … to 0, 1, 2, 3, …"""
    return 2 * number if number >= 0 else -2 * number - 1


@kernel
def _from_zigzag(number: int) -> int:
    return -((number + 1) >> 1) if number & 1 else number >> 1


@kernel
def _order_for_runs(count: int, nonzero: int) -> int:
    """The exp-Golomb order for the runs of zeros in a list with so many nonzero entries."""
    return max(_digits(count // nonzero) - 2, 0)


@kernel
def _median(numbers: Array) -> int:
    """The upper median. Bisection finds it faster than a sort, since the numbers are close."""
    low = numbers[0]
    high = numbers[0]
    for number in numbers:
        low = min(low, number)
        high = max(high, number)
    while low < high:
        middle = (low + high) >> 1
        not_above = 0
        for number in numbers:
            not_above += number <= middle
        if not_above > len(numbers) // 2:
            high = middle
        else:
            low = middle + 1
    return int(low)


# The lengths of codes, in bits.


@kernel
def _natural_length(number: int, order: int) -> int:
    return 2 * _digits(number + (1 << order)) - order - 1


@kernel
def _integer_length(number: int) -> int:
    later_digits = _digits(_zigzag(number) + 1) - 1
    return _natural_length(later_digits, 0) + later_digits


@kernel
def _dense_length(numbers: Array, order: int) -> int:
    """The bits of all entries at this order, without the mode."""
    length = 0
    for number in numbers:
        length += _natural_length(_zigzag(number), order)
    return length


@kernel
def _sparse_length(numbers: Array, nonzero: int) -> int:
    """The bits of the sparse code, with its mode."""
    run_order = _order_for_runs(len(numbers), nonzero)
    length = _natural_length(SPARSE, 0) + _natural_length(nonzero - 1, 0)
    run = 0
    for number in numbers:
        if number == 0:
            run += 1
        else:
            length += _natural_length(run, run_order) + _natural_length(_zigzag(number) - 1, 1)
            run = 0
    return length


# Writing, into a message of zeros.


@kernel
def _write_digits(message: Array, at: int, number: int, width: int) -> int:
    """Write the lowest `width` binary digits of a number, with the highest first."""
    for digit in range(min(width, _digits(number))):
        place = at + width - 1 - digit
        message[place >> 3] |= ((number >> digit) & 1) << (7 - (place & 7))
    return at + width


@kernel
def _write_natural(message: Array, at: int, number: int, order: int) -> int:
    return _write_digits(message, at, number + (1 << order), _natural_length(number, order))


@kernel
def _write_integer(message: Array, at: int, number: int) -> int:
    """Write a signed integer: the count of its later binary digits, and then those digits."""
    shifted = _zigzag(number) + 1
    later_digits = _digits(shifted) - 1
    at = _write_natural(message, at, later_digits, 0)
    return _write_digits(message, at, shifted, later_digits)


@kernel
def _write_sparse(message: Array, at: int, numbers: Array, nonzero: int) -> int:
    """Write a list as its count of `nonzero` entries, and each with the run of zeros before it."""
    run_order = _order_for_runs(len(numbers), nonzero)
    at = _write_natural(message, at, SPARSE, 0)
    at = _write_natural(message, at, nonzero - 1, 0)
    run = 0
    for number in numbers:
        if number == 0:
            run += 1
        else:
            at = _write_natural(message, at, run, run_order)
            at = _write_natural(message, at, _zigzag(number) - 1, 1)
            run = 0
    return at


@kernel
def _write_integers(message: Array, at: int, numbers: Array, digits: Array) -> int:
    """Write a list in the shortest of a few modes: all zero, sparse, or dense at some order.

    `digits` is scratch space, at least as long as `numbers`.
    """
    nonzero = 0
    most_digits = 0
    for place in range(len(numbers)):
        digits[place] = _digits(_zigzag(numbers[place]))
        most_digits = max(most_digits, digits[place])
        nonzero += numbers[place] != 0
    if nonzero == 0:
        return _write_natural(message, at, ALL_ZERO, 0)

    median_digits = _median(digits[: len(numbers)])
    order = max(median_digits - 1, 0)
    length = _dense_length(numbers, order)
    for other_order in (median_digits, most_digits):
        other_length = _dense_length(numbers, other_order)
        if other_length < length:
            order = other_order
            length = other_length

    length += _natural_length(DENSE + order, 0)
    if median_digits == 0 and _sparse_length(numbers, nonzero) < length:
        return _write_sparse(message, at, numbers, nonzero)
    at = _write_natural(message, at, DENSE + order, 0)
    for number in numbers:
        at = _write_natural(message, at, _zigzag(number), order)
    return at


@kernel
def _write_series(message: Array, at: int, numbers: Array, digits: Array) -> int:
    """Write a series against the reference that promises the shortest code.

    It replaces `numbers` by their residuals. `digits` is scratch space, at least as long.
    """
    count = len(numbers)
    if count == 1:
        return _write_integer(message, at, numbers[0])
    median = _median(numbers)
    against_zero = 1.0
    against_median = 2.0 + _integer_length(median)
    against_previous = 2.0 + _integer_length(numbers[0])
    for place in range(count):
        against_zero += COST_PER_DIGIT * _digits(numbers[place])
        against_median += COST_PER_DIGIT * _digits(numbers[place] - median)
        if place > 0:
            against_previous += COST_PER_DIGIT * _digits(numbers[place] - numbers[place - 1])

    if against_zero <= min(against_median, against_previous):
        at = _write_digits(message, at, 0b1, 1)
    elif against_median <= against_previous:
        at = _write_digits(message, at, 0b01, 2)
        at = _write_integer(message, at, median)
        for place in range(count):
            numbers[place] -= median
    else:
        at = _write_digits(message, at, 0b00, 2)
        at = _write_integer(message, at, numbers[0])
        count -= 1
        for place in range(count):
            numbers[place] = numbers[place + 1] - numbers[place]
    return _write_integers(message, at, numbers[:count], digits)


@kernel
def write_lists(code: int, numbers: Array, counts: Array, payload: Array, bits: Array) -> None:
    """Append one list to each message.

    Args:
        code: FLAGS, INTEGERS or SERIES.
        numbers: All lists, one after another. They are overwritten.
        counts: [message], the length of each list.
        payload: [message, byte], which must have room, and zeros beyond what has been written.
        bits: [message], the bits that have been written. They are brought up to date.
    """
    digits = np.empty(len(numbers), np.int64)
    end = 0
    for row in range(len(counts)):
        if counts[row] == 0:
            continue
        own = numbers[end : end + counts[row]]
        end += counts[row]
        if code == FLAGS:
            for flag in own:
                bits[row] = _write_digits(payload[row], bits[row], flag, 1)
        elif code == INTEGERS:
            bits[row] = _write_integers(payload[row], bits[row], own, digits)
        else:
            bits[row] = _write_series(payload[row], bits[row], own, digits)


# Reading. A function for one number returns that first, and one for a list fills a list of zeros.


@kernel
def _bit(message: Array, at: int) -> int:
    """The bit at this position, where each byte begins with its most significant one."""
    if at >= 8 * len(message):
        raise ValueError("a message ends in the middle of a code")
    return int((message[at >> 3] >> (7 - (at & 7))) & 1)


@kernel
def _read_after_one(message: Array, at: int, width: int) -> tuple[int, int]:
    """The number whose binary digits are a 1, and then the next `width` bits."""
    number = 1
    for place in range(at, at + width):
        number = 2 * number + _bit(message, place)
    return number, at + width


@kernel
def _read_natural(message: Array, at: int, order: int) -> tuple[int, int]:
    """The number in the exp-Golomb code of this order at `at`, and the position after it."""
    zeros = 0
    while not _bit(message, at + zeros):
        zeros += 1
    shifted, at = _read_after_one(message, at + zeros + 1, zeros + order)
    return shifted - (1 << order), at


@kernel
def _read_integer(message: Array, at: int) -> tuple[int, int]:
    """The signed integer that `_write_integer` wrote at `at`, and the position after it."""
    later_digits, at = _read_natural(message, at, 0)
    shifted, at = _read_after_one(message, at, later_digits)
    return _from_zigzag(shifted - 1), at


@kernel
def _read_integers(message: Array, at: int, numbers: Array) -> int:
    """Read a list's mode, and then its entries in the code of that mode."""
    mode, at = _read_natural(message, at, 0)
    if mode >= DENSE:
        for place in range(len(numbers)):
            entry, at = _read_natural(message, at, mode - DENSE)
            numbers[place] = _from_zigzag(entry)
    elif mode == SPARSE:
        others, at = _read_natural(message, at, 0)
        run_order = _order_for_runs(len(numbers), others + 1)
        place = -1
        for _ in range(others + 1):
            run, at = _read_natural(message, at, run_order)
            entry, at = _read_natural(message, at, 1)
            place += run + 1
            if not 0 <= place < len(numbers):
                raise ValueError("a message has an entry beyond the end of its list")
            numbers[place] = _from_zigzag(entry + 1)
    return at


@kernel
def _read_series(message: Array, at: int, numbers: Array) -> int:
    """Read what a series is told against, and add its residuals to that."""
    if len(numbers) == 1:
        numbers[0], at = _read_integer(message, at)
        return at
    is_against_zero = _bit(message, at)
    if is_against_zero:
        return _read_integers(message, at + 1, numbers)
    is_against_median = _bit(message, at + 1)
    reference, at = _read_integer(message, at + 2)
    if is_against_median:
        at = _read_integers(message, at, numbers)
        for place in range(len(numbers)):
            numbers[place] += reference
        return at
    numbers[0] = reference
    at = _read_integers(message, at, numbers[1:])
    for place in range(1, len(numbers)):
        numbers[place] += numbers[place - 1]
    return at


@kernel
def read_lists(code: int, counts: Array, payload: Array, positions: Array) -> Array:
    """Read the next list of each message, and return them all, one after another.

    The arguments are those of `write_lists`. `positions` [message] are moved past the lists.
    """
    numbers = np.zeros(counts.sum(), np.int64)
    end = 0
    for row in range(len(counts)):
        if counts[row] == 0:
            continue
        own = numbers[end : end + counts[row]]
        end += counts[row]
        if code == FLAGS:
            for place in range(len(own)):
                own[place] = _bit(payload[row], positions[row] + place)
            positions[row] += len(own)
        elif code == INTEGERS:
            positions[row] = _read_integers(payload[row], positions[row], own)
        else:
            positions[row] = _read_series(payload[row], positions[row], own)
    return numbers
