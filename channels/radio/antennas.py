"""Networks whose transmitters or receivers have unequal numbers of antennas.

All channel matrices of such a network are padded with zeros to the largest size, and the true
antenna counts are kept beside them. An "end" is either end of a link: its receiver or its
transmitter.

A `Network` keeps the counts in `receive_antennas` [rx] and `transmit_antennas` [tx], each None if
all are equal. Its `users` are the transmitters, and its `links` [link, 2] list (tx, rx) if it is
sparse.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, counted
from ...core.keys import MOST_COUNT, Numbers, Value, numbers
from .layouts import MATRICES
from .network import Network

# These are the keys that count antennas, each with what messages call its end of a link.
ENDS = {"rx_antennas": "receiver", "tx_antennas": "transmitter"}


class UnfitArrays(ValueError):
    """Some arrays make no network. The message is worded to follow "returned" or "has".

    Whoever catches it knows where the arrays came from, and begins the sentence.
    """


class Counts(NamedTuple):
    """The numbers of antennas at the receivers and at the transmitters.

    Each field has one count for each end, or a scalar for all. None leaves those ends as they are.
    """

    rx_antennas: Array | None = None
    tx_antennas: Array | None = None

    @property
    def given(self) -> bool:
        """Whether either field is set."""
        return self.rx_antennas is not None or self.tx_antennas is not None

    def otherwise(self, others: "Counts") -> "Counts":
        """These counts, with those of `others` in the fields that are None."""
        return Counts(
            others.rx_antennas if self.rx_antennas is None else self.rx_antennas,
            others.tx_antennas if self.tx_antennas is None else self.tx_antennas,
        )

    def fitted(self, ends: Sequence[int], sizes: Sequence[int]) -> tuple[Array, Array]:
        """One count for each receiver [rx] and each transmitter [tx], checked against a network.

        Args:
            ends: The numbers of receivers and of transmitters.
            sizes: The rows and the columns of a padded matrix, which stand in for missing counts.
        """
        fitted = []
        for (name, end), given, count, size in zip(ENDS.items(), self, ends, sizes, strict=True):
            if given is not None and given.shape not in ((), (count,)):
                raise UnfitArrays(
                    f"{counted(count, end)}, and {name} of shape {list(given.shape)}. "
                    f"Give one count for each {end}."
                )
            if given is not None and given.max() > size:
                raise UnfitArrays(
                    f"matrices for {size} antennas at a {end}, and {name} up to {given.max()}. "
                    "Lower the counts, or pad the matrices to the largest."
                )
            fitted.append(np.full(count, size if given is None else given))
        return fitted[0], fitted[1]


def are_counts(array: Array) -> bool:
    """Whether an array has entries, and all are whole numbers from 1 to `MOST_COUNT`."""
    if not np.isrealobj(array) or not array.size:
        return False
    are_whole = (array == array.round()).all()
    return bool(are_whole and array.min() >= 1 and array.max() <= MOST_COUNT)


def counts_from_keys(rx_antennas: Numbers, tx_antennas: Numbers) -> Counts:
    """The checked values of `channel.rx_antennas` and `channel.tx_antennas`."""
    return Counts(
        _counts_from_key("channel.rx_antennas", rx_antennas),
        _counts_from_key("channel.tx_antennas", tx_antennas),
    )


def _counts_from_key(key: str, given: Numbers) -> Array | None:
    """The antenna counts that a scenario's key gives, as integers, or None if it is not set."""
    if given is None:
        return None
    array = numbers(key, given)
    if not are_counts(array):
        raise InputError(f"{key}: counts antennas. Give whole numbers from 1.")
    return array.astype(int)


def with_antennas(network: Network, counts: Counts) -> Network:
    """The network in which each end keeps only its first so many antennas.

    The entries of the other antennas become 0, and the matrices shrink to the largest counts. It
    raises `UnfitArrays` if an end has fewer antennas than `counts` asks for.
    """
    if not counts.given:
        return network
    sizes = network.channel_shape[-2:]
    ends = (network.receiver_count, network.users)
    present = Counts(network.receive_antennas, network.transmit_antennas)
    rx, tx = counts.otherwise(present).fitted(ends, sizes)
    for name, wanted, available in zip(ENDS, (rx, tx), present.fitted(ends, sizes), strict=True):
        with_too_few = np.flatnonzero(wanted > available)
        if len(with_too_few):
            index = with_too_few[0]
            raise UnfitArrays(
                f"{available[index]} antennas at {ENDS[name]} {index}, and {name} gives it "
                f"{wanted[index]}. Lower that count."
            )
    return replace(network, receive_antennas=rx, transmit_antennas=tx).trimmed()


def refuse_filled_padding(network: Network, counts: Counts, blank: Array) -> None:
    """Raise `UnfitArrays` if a matrix has a value in an entry that the counts make padding.

    `blank` marks the entries of `network.values` that hold nothing.
    """
    rx, tx = counts.fitted((network.receiver_count, network.users), network.channel_shape[-2:])
    exists = replace(network, receive_antennas=rx, transmit_antennas=tx).unpadded_entries()
    is_stray = ~(blank | exists)
    if not is_stray.any():
        return
    entry = np.argwhere(is_stray)[0]
    if network.links is None:
        receiver, transmitter = entry[:2]
    else:
        transmitter, receiver = network.links[entry[0]]
    raise UnfitArrays(
        f"a value at [{entry[-2]}, {entry[-1]}] of the matrix from transmitter {transmitter} to "
        f"receiver {receiver}, which rx_antennas and tx_antennas make {rx[receiver]} x "
        f"{tx[transmitter]}. Correct the counts, or pad with zeros."
    )


def is_ragged(given: Value) -> bool:
    """Whether these are nested lists that make no array, since their lengths differ."""
    if isinstance(given, np.ndarray):
        return bool(given.dtype.hasobject and given.size and np.iterable(given.flat[0]))
    try:
        np.shape(given)
    except ValueError:
        return True
    return False


def _length(item: Value) -> int | None:
    """The length of a list or an array, or None for a single number."""
    is_nested = isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim > 0)
    return len(item) if is_nested else None


def _entry_name(index: Sequence[int]) -> str:
    """What messages call an entry of the nested lists, as in "H[0][2]"."""
    return "H" + "".join(f"[{i}]" for i in index)


def _shape_of_first_entries(given: Value) -> tuple[int, ...]:
    """The lengths of `given`, `given[0]`, `given[0][0]` and so on."""
    lengths = []
    item = given
    while length := _length(item):
        lengths.append(length)
        item = item[0]
    return tuple(lengths)


def _entries_by_index(given: Value, shape: tuple[int, ...]) -> dict[tuple[int, ...], Value]:
    """The entries at depth `len(shape)` of nested lists, which must have this shape down to it."""
    entries: dict[tuple[int, ...], Value] = {(): given}
    for length in shape:
        deeper = {}
        for index, item in entries.items():
            if _length(item) != length:
                raise UnfitArrays(
                    f"{_length(item) or 'no'} entries in {_entry_name(index)} and {length} in "
                    f"{_entry_name([0] * len(index))}. Only the matrices may differ in size."
                )
            for i in range(length):
                deeper[(*index, i)] = item[i]
        entries = deeper
    return entries


def padded_matrices(given: Value, convert: Callable[[str, Value], Array]) -> tuple[Array, Array]:
    """Nested lists of matrices as one array [*lists, rows, columns], and their shapes [*lists, 2].

    `convert(name, matrix)` makes an array of one matrix, and calls it `name` in its messages.
    """
    outer_shape = _shape_of_first_entries(given)[:-2]
    matrices = _entries_by_index(given, outer_shape)
    for index, matrix in matrices.items():
        if not outer_shape or is_ragged(matrix) or np.ndim(matrix) != 2 or not np.size(matrix):
            raise UnfitArrays(
                f"no matrix at {_entry_name(index)}. Give rows of numbers, with equal lengths."
            )
    shapes = np.reshape([np.shape(matrix) for matrix in matrices.values()], (*outer_shape, 2))
    largest = shapes.reshape(-1, 2).max(0)
    padded = np.zeros((*outer_shape, *largest), complex)
    for index, matrix in matrices.items():
        rows, columns = shapes[index]
        padded[index][:rows, :columns] = convert(_entry_name(index), matrix)
    return padded, shapes


def counts_from_shapes(shapes: Array, names: Sequence[str]) -> Counts:
    """The antenna counts that the sizes of unpadded matrices imply.

    Args:
        shapes: Each matrix's shape, as `padded_matrices` gives them.
        names: The names of the axes of the padded array.
    """
    outer_axes = list(names[:-2])
    matrix_axes = list(names[-2:])
    if set(matrix_axes) != set(MATRICES):
        raise UnfitArrays(
            "lists of unequal lengths. Only the last two axes, the antennas, may differ."
        )
    counts = []
    for axis, end in zip(("rx", "tx"), ENDS.values(), strict=True):
        sizes = shapes[..., matrix_axes.index(f"{axis}_antenna")]
        # Each end's first matrix gives its count, and all its other matrices must agree.
        first_of_each = tuple(slice(None) if name == axis else slice(1) for name in outer_axes)
        expected = sizes[first_of_each]
        disagrees = sizes != expected
        if disagrees.any():
            odd = np.argwhere(disagrees)[0].tolist()
            first = [i if name == axis else 0 for i, name in zip(odd, outer_axes, strict=True)]
            raise UnfitArrays(
                f"matrices that disagree on the antennas of one {end}: "
                f"{_size_in_words(shapes, first)}, and {_size_in_words(shapes, odd)}. Give "
                "each matrix its receiver's rows and its transmitter's columns."
            )
        counts.append(expected.ravel())
    return Counts(*counts)


def _size_in_words(shapes: Array, index: Sequence[int]) -> str:
    rows, columns = shapes[tuple(index)]
    return f"{_entry_name(index)} is {rows} x {columns}"
