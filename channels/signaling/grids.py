"""How the compact codec rounds values to whole steps, and writes and reads their changes.

A grid maps values to coordinates: logarithms, or the entries of a matrix's square root. A
coordinate's level is the rounded copy of it that both ends hold, and a move is a change of a level
by whole steps. A key is a message that needs no earlier one, so it has levels in place of moves.

A step is a power of two. Each message takes the finest at which its changes are still a few steps
each. So it costs about the same in every round, and its error shrinks as the values come to rest.

A message is a list of `Field`s. Each has a code, integers [row, place], and a mask of those that
are sent. FLAGS takes a bit for each, INTEGERS suits small numbers, and SERIES those that are close
to each other. A packed Hermitian n×n matrix is n² real scalars: its real part plus its imaginary
part.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, from_spectrum, pack_hermitian, unpack_hermitian
from .bit_codes import FLAGS, INTEGERS, LIST_HEADER_BITS, SERIES, SERIES_HEADER_BITS
from .bit_fields import Field, FieldReader

# Memory is [row, plane, scalars]. Both ends keep these planes alike, and a key resets them.
LEVEL = 0
CATEGORY = 1  # This plane holds one of the categories below.
STEP_EXPONENT = 2  # This one holds log2 of the latest step.
SHARED_PLANES = 3

# These are the categories of a value. Blank memory holds ABSENT.
ABSENT, POSITIVE, ZERO, NEGATIVE, NAN, INFINITE, MINUS_INFINITE = range(7)
# A value is its magnitude times the factor of its category.
FACTOR_BY_CATEGORY = np.array([0, 1, 0, -1, np.nan, np.inf, -np.inf])

HYSTERESIS = 0.6  # A level moves only if its value is so many steps off, so that none flickers.

# The effort of a scalar is log2(1 + steps moved). The step is as fine as a budget of effort allows.
EFFORT_PER_SCALAR = 0.6  # Halving the step of a message at rest takes 0.5.
EFFORT_PER_MESSAGE = 3.0  # With this, a message of a single scalar moves by several steps too.
MOST_EFFORT = 5.0  # No scalar counts for more, so that a few wild ones do not keep the rest coarse.
FEW_SCALARS = 500  # Up to so many at once, trying every step is faster than a search.

STEP_BITS = 21  # This is the most that a step's exponent takes.
LARGEST_LOG2 = 1024 - 1e-12  # A level that was rounded up beyond this would overflow a float.


def _moves(errors: Array) -> Array:
    """Round errors, which are in steps, to whole steps with hysteresis."""
    return np.asarray(np.trunc(errors + np.copysign(1 - HYSTERESIS, errors)))


def _affordable_halvings(errors: Array, counts_for_effort: Array, most: int) -> Array:
    """How often each row can halve its coarsest step within the budget of effort, as [row].

    Args:
        errors: How far each level is off, [row, scalar] in coarsest steps.
        counts_for_effort: A mask of the scalars that count. A row that has none gets 0.
        most: The most halvings that are allowed.
    """
    distances = np.abs(errors * counts_for_effort)
    counted = counts_for_effort.sum(1)
    budget = EFFORT_PER_SCALAR * counted + EFFORT_PER_MESSAGE

    def is_affordable(halvings: Array) -> Array:
        """Whether each row can afford so many halvings, which are [row or 1, candidate]."""
        moves = _moves(distances[:, None] * 2.0 ** halvings[:, :, None])
        effort = np.minimum(np.log2(1 + moves), MOST_EFFORT).sum(2)
        return np.asarray(effort <= budget[:, None])

    if errors.size <= FEW_SCALARS:
        halvings = is_affordable(np.arange(1, most + 1)[None]).sum(1)
    else:  # The effort grows with each halving, so the answer can be found digit by digit.
        halvings = np.zeros(len(errors), int)
        for digit in reversed(range(most.bit_length())):
            more = halvings + 2**digit
            halvings = np.where(is_affordable(more[:, None])[:, 0] & (more <= most), more, halvings)
    return np.asarray(halvings * (counted > 0))


def _rounded(
    targets: Array, held: Array, continues: Array, stands_alone: Array
) -> tuple[Array, Array]:
    """The integers to send, and the levels that they lead to. All is [row, scalar], in steps.

    Args:
        targets: The exact coordinates.
        held: The levels so far.
        continues: A mask of the scalars that have a level to start from.
        stands_alone: A mask of those that must not refer to it, and so must land on a whole step.

    The integer is a move where a scalar continues and does not stand alone, and else its level.
    """
    old_levels = np.where(stands_alone, np.rint(held), held)
    starts = np.where(continues, old_levels, np.rint(targets))
    moves = _moves(targets - starts)
    levels = starts + moves
    return np.where(continues & ~stands_alone, moves, levels).astype(np.int64), levels


class RoundingGrid(ABC):
    """A way to round and code messages. `memory` is the shared planes, as wide as a message."""

    @abstractmethod
    def write(self, values: Array, memory: Array, are_keys: Array) -> tuple[list[Field], Array]:
        """Code values [row, scalar], and update the senders' memory [row, plane, scalar].

        `are_keys` marks the rows that must be keys. The result is the messages' fields, and a mask
        of the rows that no finer step could improve.
        """

    @abstractmethod
    def read(self, reader: FieldReader, memory: Array) -> None:
        """Update the listeners' memory, [row, plane, scalar], which is blank before a key."""

    @abstractmethod
    def values(self, memory: Array) -> Array:
        """The values [row, scalar] that a memory [row, plane, scalar] stands for."""

    @abstractmethod
    def most_bits(self, scalars: Array) -> Array:
        """An upper bound on what `write` gives for messages of these sizes."""


@dataclass(frozen=True)
class LogGrid(RoundingGrid):
    """A grid for any real numbers, each as its category and log2 of its magnitude.

    A message is the change of its step, the changes of category, the moves of the scalars that
    kept their category, and the levels of the others.

    Attributes:
        coarsest: log2 of the largest step. A step is in octaves.
        finest: log2 of the smallest step.
        initial: log2 of the step where no scalar has a level to move from.
        negligible: Magnitudes up to this share of the message's largest are sent as 0.
        refinement: The step is halved so many times for each affordable halving. Above 1, a
            smaller change is thus told with more digits.
    """

    coarsest: int
    finest: int
    initial: int
    negligible: float = 0.0
    refinement: float = 1.0

    def _categories(self, values: Array) -> Array:
        """Each value's category [message, scalar]: its sign, zero, NaN, or a signed infinity.

        A value counts as zero if it is negligible beside the largest finite one of its message.
        """
        magnitudes = np.where(np.isfinite(values), np.abs(values), 0)
        categories = np.where(values > 0, POSITIVE, NEGATIVE)
        categories[magnitudes <= self.negligible * magnitudes.max(1, keepdims=True)] = ZERO
        categories[np.isnan(values)] = NAN
        categories[values == np.inf] = INFINITE
        categories[values == -np.inf] = MINUS_INFINITE
        return categories

    @staticmethod
    def _has_level(categories: Array) -> Array:
        """A mask of the values that are finite and not zero, and so have a logarithm to round."""
        return np.asarray((categories == POSITIVE) | (categories == NEGATIVE))

    def write(self, values: Array, memory: Array, are_keys: Array) -> tuple[list[Field], Array]:
        """Choose each row's step, round its logarithms to that step, and code what has changed."""
        categories = self._categories(values)
        has_level = self._has_level(categories)
        continues = has_level & (categories == memory[:, CATEGORY])
        targets = np.log2(np.where(has_level, np.abs(values), 1))

        errors = (targets - memory[:, LEVEL]) / 2.0**self.coarsest
        halvings = _affordable_halvings(errors, continues, self.coarsest - self.finest)
        exponents = self.coarsest - (self.refinement * halvings).astype(int)
        exponents = np.where(continues.any(1), np.maximum(exponents, self.finest), self.initial)
        steps = 2.0 ** exponents[:, None]
        stands_alone = are_keys[:, None]
        numbers, levels = _rounded(
            targets / steps, memory[:, LEVEL] / steps, continues, stands_alone
        )

        old_exponents = np.where(are_keys, self.initial, memory[:, STEP_EXPONENT, 0]).astype(int)
        old_categories = np.where(stands_alone, POSITIVE, memory[:, CATEGORY]).astype(int)
        step_changes = exponents - old_exponents
        category_changes = old_categories - categories  # So POSITIVE to ZERO is the shortest.
        is_move = continues & ~stands_alone
        is_new_level = has_level & ~is_move
        fields = [
            Field.whole(SERIES, step_changes[:, None]),
            Field.whole(INTEGERS, category_changes),
            Field(SERIES, numbers, is_move),
            Field(SERIES, numbers, is_new_level),
        ]

        memory[:, LEVEL] = levels * steps
        memory[:, CATEGORY] = categories
        memory[:, STEP_EXPONENT] = exponents[:, None]
        return fields, (exponents == self.finest) | ~has_level.any(1)

    def read(self, reader: FieldReader, memory: Array) -> None:
        """Read the four parts of a message in the order in which `write` joined them."""
        held_categories = memory[:, CATEGORY]
        are_keys = held_categories[:, :1] == ABSENT
        old_exponents = np.where(are_keys, self.initial, memory[:, STEP_EXPONENT, :1])
        old_categories = np.where(are_keys, POSITIVE, held_categories)
        exponents = old_exponents + reader.read_whole(SERIES, 1)
        categories = old_categories - reader.read_whole(INTEGERS, memory.shape[2])

        has_level = self._has_level(categories)
        is_move = has_level & (categories == held_categories)
        moves = reader.read(SERIES, is_move)
        new_levels = reader.read(SERIES, has_level & ~is_move)
        starts = np.where(is_move, memory[:, LEVEL], 0)  # A new level is a move from 0.
        memory[:, LEVEL] = starts + (moves + new_levels) * 2.0**exponents
        memory[:, CATEGORY] = categories
        memory[:, STEP_EXPONENT] = exponents

    def values(self, memory: Array) -> Array:
        magnitudes = np.exp2(np.minimum(memory[:, LEVEL], LARGEST_LOG2))
        return np.asarray(FACTOR_BY_CATEGORY[memory[:, CATEGORY].astype(int)] * magnitudes)

    def most_bits(self, scalars: Array) -> Array:
        """An upper bound on the bits that this grid writes for messages of so many scalars."""
        # A category takes 5 bits, the octaves that floats span 12, and signs and differences 3.
        per_scalar = 5 + 12 + 3 - self.finest
        series_headers = np.minimum(scalars, 2) * SERIES_HEADER_BITS
        return np.asarray(STEP_BITS + LIST_HEADER_BITS + series_headers + per_scalar * scalars)


@dataclass(frozen=True)
class RootGrid(RoundingGrid):
    """A grid for positive semidefinite matrices, as their Hermitian square roots in equal steps.

    The square of any rounded root is semidefinite, and in the null space of a matrix of low rank
    its error is only of second order.

    A message holds one or more packed matrices, and begins with the changes of their categories.
    Each POSITIVE matrix then has the change of its step, a bit that says whether it stands alone,
    and its root's levels if it does or else their moves.

    Attributes:
        size: The number n of a matrix's rows. Packed, it has n² real scalars.
        definite: Whether a matrix's inverse matters. The step then follows its least eigenvalue,
            and otherwise its largest.
        coarsest: log2 of the largest step, relative to the root of that eigenvalue.
        finest: log2 of the smallest step, likewise.
    """

    size: int
    definite: bool
    coarsest: int
    finest: int

    LOG2_CONDITION = 26  # A float's digits cannot tell a wider ratio of two roots than 2 to this.

    def _roots(self, packed: Array) -> tuple[Array, Array, Array]:
        """The categories, packed roots and log2 of the coarsest steps of matrices [matrix, n²]."""
        is_finite = np.asarray(np.isfinite(packed).all(1))
        packed = np.where(is_finite[:, None], packed, 0)
        # Scaling by an even power of two keeps the eigenvalues within a float's range.
        _, peak_exponents = np.frexp(np.abs(packed).max(1, keepdims=True))
        shifts = peak_exponents // 2
        matrices = unpack_hermitian(np.ldexp(packed, -2 * shifts), self.size)[:, 0]
        eigenvalues, vectors = np.linalg.eigh(matrices)
        spectrum = np.sqrt(np.maximum(eigenvalues, 0))  # It ascends.
        if self.definite:
            spectrum = np.maximum(spectrum, spectrum[:, -1:] * 2.0**-self.LOG2_CONDITION)
        roots = np.ldexp(pack_hermitian(from_spectrum(spectrum, vectors)), shifts)

        categories = np.where(spectrum[:, -1] > 0, POSITIVE, ZERO)
        categories[~is_finite] = NAN
        reference = spectrum[:, 0] if self.definite else spectrum[:, -1]
        log2_reference = np.frexp(reference)[1] - 1 + shifts[:, 0]  # It is rounded down.
        return categories, roots, log2_reference + self.coarsest

    def _diagonal(self) -> Array:
        """A mask of the diagonal among a packed matrix's scalars."""
        return np.eye(self.size, dtype=bool).ravel()

    def write(self, values: Array, memory: Array, are_keys: Array) -> tuple[list[Field], Array]:
        """Choose each matrix's step, round its root to that step, and code what has changed."""
        rows = len(values)
        entries = self.size**2
        # From here on, arrays have the matrices of all messages along their first axis.
        categories, roots, coarsest = self._roots(values.reshape(-1, entries))
        matrices_per_row = len(roots) // rows
        in_key = np.repeat(are_keys, matrices_per_row)
        has_level = categories == POSITIVE
        held = memory[:, LEVEL].reshape(-1, entries)
        # A root that is no nearer to its levels than to 0 starts afresh.
        continues = (np.abs(roots - held).sum(1) < np.abs(roots).sum(1))[:, None]
        held = held * continues
        stands_alone = in_key[:, None] | ~continues

        errors = np.ldexp(roots - held, -coarsest[:, None])
        most = self.coarsest - self.finest
        halvings = _affordable_halvings(errors, np.broadcast_to(continues, errors.shape), most)
        exponents = np.where(has_level, coarsest - halvings, 0)
        steps = 2.0 ** exponents[:, None]
        numbers, levels = _rounded(roots / steps, held / steps, continues, stands_alone)

        old_exponents = np.where(in_key, 0, memory[:, STEP_EXPONENT, ::entries].ravel())
        old_categories = np.where(in_key, POSITIVE, memory[:, CATEGORY, ::entries].ravel())
        step_changes = exponents - old_exponents.astype(int)
        category_changes = (old_categories.astype(int) - categories).reshape(rows, matrices_per_row)
        fields = [Field.whole(INTEGERS, category_changes)]
        for matrix in range(matrices_per_row):
            own = slice(matrix, None, matrices_per_row)  # This is one matrix of each message.
            is_sent = has_level[own, None]
            in_series = is_sent & stands_alone[own] & self._diagonal()
            fields += [
                Field(SERIES, step_changes[own, None], is_sent),
                Field(FLAGS, stands_alone[own], is_sent),
                Field(SERIES, numbers[own], in_series),
                Field(INTEGERS, numbers[own], is_sent & ~in_series),
            ]

        memory[:, LEVEL] = (levels * steps).reshape(rows, -1)
        memory[:, CATEGORY] = np.repeat(categories, entries).reshape(rows, -1)
        memory[:, STEP_EXPONENT] = np.repeat(exponents, entries).reshape(rows, -1)
        is_finest = (halvings == most) | ~has_level
        return fields, is_finest.reshape(rows, matrices_per_row).all(1)

    def read(self, reader: FieldReader, memory: Array) -> None:
        """Read the categories of a message's matrices, and then each root that has levels."""
        entries = self.size**2
        # Before a key all is ABSENT, and the changes are told against POSITIVE.
        old_categories = np.maximum(memory[:, CATEGORY, ::entries], POSITIVE)
        categories = old_categories - reader.read_whole(INTEGERS, old_categories.shape[1])
        for matrix in range(categories.shape[1]):
            planes = memory[:, :, matrix * entries : (matrix + 1) * entries]
            is_sent = categories[:, matrix, None] == POSITIVE
            exponents = planes[:, STEP_EXPONENT, :1] + reader.read(SERIES, is_sent)
            stands_alone = reader.read(FLAGS, is_sent) == 1
            in_series = stands_alone & self._diagonal()
            numbers = reader.read(SERIES, in_series)
            numbers += reader.read(INTEGERS, is_sent & ~in_series)

            starts = np.where(is_sent & ~stands_alone, planes[:, LEVEL], 0)
            planes[:, LEVEL] = starts + numbers * 2.0**exponents
            planes[:, CATEGORY] = categories[:, matrix, None]
            planes[:, STEP_EXPONENT] = np.where(is_sent, exponents, 0)

    def values(self, memory: Array) -> Array:
        """The packed matrices that `memory` stands for: the squares of its rounded roots."""
        roots = unpack_hermitian(memory[:, LEVEL], self.size)
        # A square can overflow at the very end of a float's range.
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(memory[:, CATEGORY] == NAN, np.nan, pack_hermitian(roots @ roots))

    def most_bits(self, scalars: Array) -> Array:
        """An upper bound on the bits that this grid writes for messages of so many scalars."""
        entries = self.size**2
        # A move is at most the sum of a root's entries, each of which is within its largest root.
        per_scalar = 5 + entries.bit_length() - self.finest
        if self.definite:
            per_scalar += self.LOG2_CONDITION
        per_matrix = 4 + STEP_BITS + 1 + SERIES_HEADER_BITS + LIST_HEADER_BITS
        matrices = scalars // entries
        return np.asarray(LIST_HEADER_BITS + per_matrix * matrices + per_scalar * scalars)
