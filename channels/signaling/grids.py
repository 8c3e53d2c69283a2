"""How the compact codec rounds values to whole steps, and writes and reads their changes.

A step is a power of two. Each message takes the finest at which its changes are still a few steps
each. So it costs about the same in every round, and its error shrinks as the values come to rest.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, from_spectrum, pack_hermitian, unpack_hermitian
from .bit_codes import LIST_HEADER, SERIES_HEADER, Reader, integer, integers, series

# Memory is [count, plane, scalars]. Both ends keep these planes alike, and a key resets them.
LEVEL, SORT, STEP = range(3)  # the rounded coordinate, one of the sorts below, and log2 of the step
SHARED_PLANES = 3
ABSENT, POSITIVE, ZERO, NEGATIVE, NAN, INFINITE, MINUS_INFINITE = range(7)
FACTORS = np.array([0, 1, 0, -1, np.nan, np.inf, -np.inf])  # by sort

HYSTERESIS = 0.6  # steps that a value must be off before its level moves, so that none flickers
# The mean of log2(1 + steps moved) in a message. Halving the step of a message at rest takes 0.5.
EFFORT = 0.6
SPARE_EFFORT = 3.0  # for each message, so that one of a single scalar moves by several steps too
MOST_EFFORT = 5.0  # counted for one scalar, so that a few wild ones do not keep the rest coarse
STEP_BITS = 21  # the most that a step's exponent takes


def _moves(errors: Array) -> Array:
    """Whole steps, from errors in steps."""
    return np.asarray(np.trunc(errors + np.copysign(1 - HYSTERESIS, errors)))


def _halvings(errors: Array, counted: Array, most: int) -> Array:
    """[rows]: how often to halve the coarsest step, in which `errors` [rows, scalars] are given."""
    moves = _moves(np.abs(errors * counted)[:, None] * 2.0 ** np.arange(1, most + 1)[:, None])
    effort = np.minimum(np.log2(1 + moves), MOST_EFFORT).sum(2)
    count = counted.sum(1, keepdims=True)
    return np.asarray(((effort <= EFFORT * count + SPARE_EFFORT) & (count > 0)).sum(1))


def _rounded(targets: Array, held: Array, kept: Array, alone: Array) -> tuple[Array, Array]:
    """The integers to send, and the levels that they lead to. All is in steps, [rows, scalars].

    Only `kept` scalars have a level to start from. Those sent `alone` must land on a whole step.
    """
    start = np.where(kept, np.where(alone, np.rint(held), held), np.rint(targets))
    moves = _moves(targets - start)
    return np.where(kept & ~alone, moves, start + moves).astype(np.int64), start + moves


class Grid(ABC):
    """`memory` has the shared planes, and is as wide as the message."""

    @abstractmethod
    def write(self, values: Array, memory: Array, keys: Array) -> tuple[list[str], Array]:
        """Each message's bits, and a mask of those at the finest step. It updates `memory`."""

    @abstractmethod
    def read(self, reader: Reader, memory: Array) -> None:
        """Update one listener's memory, [plane, scalars], which is blank before a key."""

    @abstractmethod
    def values(self, memory: Array) -> Array:
        """[messages, scalars]."""

    @abstractmethod
    def most_bits(self, scalars: Array) -> Array: ...


@dataclass(frozen=True)
class LogGrid(Grid):
    """Any real numbers, each as its sort and the logarithm of its size.

    A message is its step, the changes of sort, the moves of the scalars that kept their sort, and
    the levels of the others.
    """

    coarsest: int  # log2 of the step in octaves
    finest: int
    first: int  # where no scalar has a level to move from
    floor: float = 0.0  # sizes below this share of the message's largest are sent as 0
    haste: float = 1.0  # above 1, a smaller change is told with more digits

    def _sorts(self, values: Array) -> Array:
        sizes = np.where(np.isfinite(values), np.abs(values), 0)
        sorts = np.where(values > 0, POSITIVE, NEGATIVE)
        sorts[sizes <= self.floor * sizes.max(1, keepdims=True)] = ZERO
        sorts[np.isnan(values)] = NAN
        sorts[values == np.inf], sorts[values == -np.inf] = INFINITE, MINUS_INFINITE
        return sorts

    @staticmethod
    def _has_level(sorts: Array) -> Array:
        return np.asarray((sorts == POSITIVE) | (sorts == NEGATIVE))

    def write(self, values: Array, memory: Array, keys: Array) -> tuple[list[str], Array]:
        sorts, alone = self._sorts(values), keys[:, None]
        sized = self._has_level(sorts)
        kept = sized & (sorts == memory[:, SORT])
        targets = np.log2(np.where(sized, np.abs(values), 1))
        errors = (targets - memory[:, LEVEL]) / 2.0**self.coarsest
        halvings = _halvings(errors, kept, self.coarsest - self.finest)
        exponents = np.maximum(self.coarsest - (self.haste * halvings).astype(int), self.finest)
        exponents = np.where(kept.any(1), exponents, self.first)
        steps = 2.0 ** exponents[:, None]
        numbers, levels = _rounded(targets / steps, memory[:, LEVEL] / steps, kept, alone)
        step_changes = exponents - np.where(keys, self.first, memory[:, STEP, 0]).astype(int)
        sort_changes = sorts - np.where(alone, POSITIVE, memory[:, SORT]).astype(int)
        moved = kept & ~alone
        streams = [
            integer(int(step_changes[row]))
            + integers((-sort_changes[row]).tolist())  # so that POSITIVE to ZERO is the shortest
            + series(numbers[row, moved[row]].tolist())
            + series(numbers[row, sized[row] & ~moved[row]].tolist())
            for row in range(len(values))
        ]
        memory[:, LEVEL], memory[:, SORT] = levels * steps, sorts
        memory[:, STEP] = exponents[:, None]
        return streams, (exponents == self.finest) | ~sized.any(1)

    def read(self, reader: Reader, memory: Array) -> None:
        levels, before = memory[LEVEL], memory[SORT]
        is_key = before[0] == ABSENT
        exponent = (self.first if is_key else memory[STEP, 0]) + reader.integer()
        sorts = (POSITIVE if is_key else before) - np.array(reader.integers(len(levels)))
        sized = self._has_level(sorts)
        moved = sized & (sorts == before)
        levels[~moved] = 0
        for some in (moved, sized & ~moved):
            levels[some] += np.array(reader.series(int(some.sum()))) * 2.0**exponent
        memory[SORT], memory[STEP] = sorts, exponent

    def values(self, memory: Array) -> Array:
        sizes = np.exp2(np.minimum(memory[:, LEVEL], 1024 - 1e-12))  # rounding up must not overflow
        return np.asarray(FACTORS[memory[:, SORT].astype(int)] * sizes)

    def most_bits(self, scalars: Array) -> Array:
        # 5 bits for a sort, 12 for the octaves that floats span, and 3 for signs and differences.
        each = 5 + 12 + 3 - self.finest
        series_headers = np.minimum(scalars, 2) * SERIES_HEADER
        return np.asarray(STEP_BITS + LIST_HEADER + series_headers + each * scalars)


@dataclass(frozen=True)
class RootGrid(Grid):
    """Positive semidefinite matrices, as their Hermitian square roots in equal steps.

    The square of any rounded root is semidefinite, and in the null space of a matrix of low rank
    its error is only of second order. Each matrix is its sort, its step, whether it starts afresh,
    and its entries or their moves.
    """

    size: int
    definite: bool  # its inverse matters, so the step follows the least eigenvalue, not the largest
    coarsest: int  # log2 of the step over that eigenvalue's root
    finest: int

    CONDITION = 26  # log2 of the widest ratio of two roots that a float's digits can tell

    def _roots(self, packed: Array) -> tuple[Array, Array, Array]:
        """For [matrices, n²]: their sorts, packed roots, and log2 of their coarsest steps."""
        finite = np.asarray(np.isfinite(packed).all(1))
        packed = np.where(finite[:, None], packed, 0)
        # An even power of two keeps the eigenvalues within a float's range.
        shifts = np.frexp(np.abs(packed).max(1, keepdims=True))[1] // 2
        matrices = unpack_hermitian(np.ldexp(packed, -2 * shifts), self.size)[:, 0]
        eigenvalues, vectors = np.linalg.eigh(matrices)
        spectrum = np.sqrt(np.maximum(eigenvalues, 0))
        if self.definite:
            spectrum = np.maximum(spectrum, spectrum[:, -1:] * 2.0**-self.CONDITION)
        sorts = np.where(finite, np.where(spectrum[:, -1] > 0, POSITIVE, ZERO), NAN)
        reference = np.frexp(spectrum[:, 0 if self.definite else -1])[1] - 1 + shifts[:, 0]
        roots = np.ldexp(pack_hermitian(from_spectrum(spectrum, vectors)), shifts)
        return sorts, roots, reference + self.coarsest

    def _diagonal(self) -> Array:
        return np.eye(self.size, dtype=bool).ravel()

    def write(self, values: Array, memory: Array, keys: Array) -> tuple[list[str], Array]:
        count, entries, diagonal = len(values), self.size**2, self._diagonal()
        sorts, roots, coarsest = self._roots(values.reshape(-1, entries))
        held, each = memory[:, LEVEL].reshape(-1, entries), len(roots) // count
        is_key, sized = np.repeat(keys, each), sorts == POSITIVE
        kept = (np.abs(roots - held).sum(1) < np.abs(roots).sum(1))[:, None]  # else start afresh
        held, alone = held * kept, is_key[:, None] | ~kept
        errors = np.ldexp(roots - held, -coarsest[:, None])
        most = self.coarsest - self.finest
        halvings = _halvings(errors, np.broadcast_to(kept, errors.shape), most)
        exponents = (coarsest - halvings) * sized
        steps = 2.0 ** exponents[:, None]
        numbers, levels = _rounded(roots / steps, held / steps, kept, alone)
        step_changes = exponents - memory[:, STEP, ::entries].ravel().astype(int) * ~is_key
        before = np.where(is_key, POSITIVE, memory[:, SORT, ::entries].ravel()).astype(int)
        streams = [integers(row) for row in (before - sorts).reshape(count, each).tolist()]
        for matrix in np.flatnonzero(sized).tolist():
            own = numbers[matrix]
            streams[matrix // each] += integer(int(step_changes[matrix])) + (
                "1" + series(own[diagonal].tolist()) + integers(own[~diagonal].tolist())
                if alone[matrix, 0]
                else "0" + integers(own.tolist())
            )
        memory[:, LEVEL] = (levels * steps).reshape(count, -1)
        memory[:, SORT] = np.repeat(sorts, entries).reshape(count, -1)
        memory[:, STEP] = np.repeat(exponents, entries).reshape(count, -1)
        return streams, ((halvings == most) | ~sized).reshape(count, each).all(1)

    def read(self, reader: Reader, memory: Array) -> None:
        entries, diagonal = self.size**2, self._diagonal()
        before = np.maximum(memory[SORT, ::entries], POSITIVE)
        for matrix, sort in enumerate(before - reader.integers(len(before))):
            own = memory[:, matrix * entries : (matrix + 1) * entries]
            own[SORT] = sort
            if sort != POSITIVE:
                own[LEVEL] = own[STEP] = 0
                continue
            own[STEP] += reader.integer()
            step = 2.0 ** own[STEP, 0]
            if reader.flag():
                own[LEVEL, diagonal] = step * np.array(reader.series(self.size))
                own[LEVEL, ~diagonal] = step * np.array(reader.integers(entries - self.size))
            else:
                own[LEVEL] += step * np.array(reader.integers(entries))

    def values(self, memory: Array) -> Array:
        roots = unpack_hermitian(memory[:, LEVEL], self.size)
        with np.errstate(over="ignore", invalid="ignore"):  # at the very end of a float's range
            return np.where(memory[:, SORT] == NAN, np.nan, pack_hermitian(roots @ roots))

    def most_bits(self, scalars: Array) -> Array:
        # A move is at most the sum of a root's entries, each of which is within its largest root.
        each = 5 + (self.size**2).bit_length() + self.CONDITION * self.definite - self.finest
        header = 4 + STEP_BITS + 1 + SERIES_HEADER + LIST_HEADER
        return np.asarray(LIST_HEADER + header * (scalars // self.size**2) + each * scalars)
