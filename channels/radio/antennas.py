"""Unequal numbers of antennas: matrices padded with zeros, and the counts that go with them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, counted
from ...core.keys import MOST_COUNT, Numbers, Value, numbers
from .layouts import MATRICES
from .network import Network

ENDS = {"rx_antennas": "receiver", "tx_antennas": "transmitter"}


class Unfit(ValueError):
    """What is wrong with some arrays, in words that follow "returned" or "has"."""


class Counts(NamedTuple):
    """Of each receiver and each transmitter, or one for all. None leaves that end as it is."""

    rx_antennas: Array | None = None
    tx_antennas: Array | None = None

    @property
    def given(self) -> bool:
        return any(count is not None for count in self)

    def otherwise(self, others: "Counts") -> "Counts":
        return Counts(*(b if a is None else a for a, b in zip(self, others, strict=True)))

    def fitted(self, ends: Sequence[int], sizes: Sequence[int]) -> tuple[Array, Array]:
        """[rx] and [tx], for so many receivers and transmitters, with matrices of this size."""
        fitted = []
        for (name, end), given, count, size in zip(ENDS.items(), self, ends, sizes, strict=True):
            if given is not None and given.shape not in ((), (count,)):
                raise Unfit(
                    f"{counted(count, end)}, and {name} of shape {list(given.shape)}. "
                    f"Give one count for each {end}."
                )
            if given is not None and given.max() > size:
                raise Unfit(
                    f"matrices for {size} antennas at a {end}, and {name} up to {given.max()}. "
                    "Lower the counts, or pad the matrices to the largest."
                )
            fitted.append(np.full(count, size if given is None else given))
        return fitted[0], fitted[1]


def are_counts(array: Array) -> bool:
    whole = np.isrealobj(array) and array.size and (array == array.round()).all()
    return bool(whole and array.min() >= 1 and array.max() <= MOST_COUNT)


def counts_from_keys(*keys: Numbers) -> Counts:
    """From `channel.rx_antennas` and `channel.tx_antennas`."""

    def checked(name: str, given: Numbers) -> Array | None:
        if given is None:
            return None
        if not are_counts(array := numbers(f"channel.{name}", given)):
            raise InputError(f"channel.{name}: counts antennas. Give whole numbers from 1.")
        return array.astype(int)

    return Counts(*(checked(name, given) for name, given in zip(ENDS, keys, strict=True)))


def with_antennas(network: Network, counts: Counts) -> Network:
    """Each end keeps only its first so many antennas."""
    if not counts.given:
        return network
    sizes = network.channel_shape[-2:]
    ends = network.receiver_count, network.users
    held = Counts(network.receive_antennas, network.transmit_antennas)
    rx, tx = counts.otherwise(held).fitted(ends, sizes)
    for name, new, most in zip(ENDS, (rx, tx), held.fitted(ends, sizes), strict=True):
        if len(over := (new > most).nonzero()[0]):
            raise Unfit(
                f"{most[over[0]]} antennas at {ENDS[name]} {over[0]}, and {name} gives it "
                f"{new[over[0]]}. Lower that count."
            )
    return replace(network, receive_antennas=rx, transmit_antennas=tx).trimmed()


def refuse_filled_padding(network: Network, counts: Counts, blank: Array) -> None:
    """`blank` marks the entries of `network.values` that hold nothing."""
    rx, tx = counts.fitted((network.receiver_count, network.users), network.channel_shape[-2:])
    real = replace(network, receive_antennas=rx, transmit_antennas=tx).real_entries()
    if (stray := ~(blank | real)).any():
        entry = np.argwhere(stray)[0]
        i, j = entry[:2] if network.links is None else network.links[entry[0], ::-1]
        raise Unfit(
            f"a value at [{entry[-2]}, {entry[-1]}] of the matrix from transmitter {j} to receiver "
            f"{i}, which rx_antennas and tx_antennas make {rx[i]} x {tx[j]}. Correct the counts, "
            "or pad with zeros."
        )


def is_ragged(given: Value) -> bool:
    """Whether these are nested lists that make no array."""
    if isinstance(given, np.ndarray):
        return bool(given.dtype.hasobject and given.size and np.iterable(given.flat[0]))
    try:
        np.shape(given)
    except ValueError:
        return True
    return False


def _length(item: Value) -> int | None:
    nested = isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim > 0)
    return len(item) if nested else None


def _entry(index: Sequence[int]) -> str:
    return "H" + "".join(f"[{i}]" for i in index)


def padded_matrices(given: Value, convert: Callable[[str, Value], Array]) -> tuple[Array, Array]:
    """Nested lists of matrices as one array [*lists, rows, columns], and shapes [*lists, 2]."""
    first, lengths = given, []
    while length := _length(first):
        first = first[0]
        lengths.append(length)
    lists = tuple(lengths[:-2])
    level: dict[tuple[int, ...], Value] = {(): given}
    for length in lists:
        for index, item in level.items():
            if _length(item) != length:
                raise Unfit(
                    f"{_length(item) or 'no'} entries in {_entry(index)} and {length} in "
                    f"{_entry([0] * len(index))}. Only the matrices may differ in size."
                )
        level = {(*index, i): item[i] for index, item in level.items() for i in range(length)}
    for index, item in level.items():
        if not lists or is_ragged(item) or np.ndim(item) != 2 or not np.size(item):
            raise Unfit(f"no matrix at {_entry(index)}. Give rows of numbers, with equal lengths.")
    shapes = np.reshape([np.shape(item) for item in level.values()], (*lists, 2))
    padded = np.zeros((*lists, *shapes.reshape(-1, 2).max(0)), complex)
    for index, item in level.items():
        rows, columns = shapes[index]
        padded[index][:rows, :columns] = convert(_entry(index), item)
    return padded, shapes


def counts_from_shapes(shapes: Array, names: Sequence[str]) -> Counts:
    """`shapes` are from `padded_matrices`, and `names` are the axes of its array."""
    lists, inner = list(names[:-2]), list(names[-2:])
    if set(inner) != set(MATRICES):
        raise Unfit("lists of unequal lengths. Only the last two axes, the antennas, may differ.")
    counts = []
    for axis, end in zip(("rx", "tx"), ENDS.values(), strict=True):
        sizes = shapes[..., inner.index(f"{axis}_antenna")]
        firsts = sizes[tuple(slice(None if name == axis else 1) for name in lists)]
        if (sizes != firsts).any():
            index = np.argwhere(sizes != firsts)[0].tolist()
            other = [i if name == axis else 0 for i, name in zip(index, lists, strict=True)]
            one, two = (
                "{} is {} x {}".format(_entry(at), *shapes[tuple(at)]) for at in (other, index)
            )
            raise Unfit(
                f"matrices that disagree on the antennas of one {end}: {one}, and {two}. Give "
                "each matrix its receiver's rows and its transmitter's columns."
            )
        counts.append(firsts.ravel())
    return Counts(*counts)
