"""Real and imaginary parts that are stored apart: as two arrays, or as the fields of a record.

An `Entry` describes an array and reads it on demand. A `Node` is what a variable holds: here an
entry, a dict of fields, or a string that says why it is no array of numbers.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ....core.arrays import Array
from .variables import COMPLEX_BYTES, TEXT, Entry, Node, lazy, number_kind, with_imaginary

_IMAGINARY = ("imag", "imaginary", "im", "img", "i")
# For each word that marks a real part, these may mark its imaginary part.
_IMAGINARY_MARKS = {"real": _IMAGINARY, "re": _IMAGINARY, "r": ("i",), "i": ("q",)}
_SEPARATORS = "_- ./"
_LONGEST_NAME = 200


def _possible_partners(name: str) -> Iterator[tuple[str, str]]:
    """For each way that `name` may be a real part, the names of the whole and of the other part.

    `H_real` gives ("H", "h_imag"), ("H", "h_im") and so on. The second name is in lower case.
    """
    for mark, imaginary_marks in _IMAGINARY_MARKS.items():
        for found in re.finditer(mark, name[:_LONGEST_NAME], re.IGNORECASE):
            before = name[: found.start()]
            after = name[found.end() :]
            rest = re.sub(r"(?i)^[_ ]?part", "", after)
            is_inside_a_word = before[-1:].isalpha() and rest[:1].isalpha()
            is_letter_before_the_end = len(mark) == 1 and rest
            if is_inside_a_word or is_letter_before_the_end:
                continue
            whole = before + rest.lstrip(_SEPARATORS) if rest else before.rstrip(_SEPARATORS)
            for imaginary_mark in imaginary_marks:
                yield whole, f"{before}{imaginary_mark}{after}".lower()


def _load_both(real: Entry, imaginary: Entry) -> Array:
    return with_imaginary(real.load(), imaginary.load())


def _add_whole(entries: dict[str, Entry], whole: str, real: str, imaginary: str) -> None:
    """Add the complex array of two parts. If the name `whole` is empty or taken, it is "re+im".

    `real` and `imaginary` are names in `entries`. Both are marked as `part_of` the new entry, so
    that they are not offered as arrays of their own.
    """
    if not whole or whole in entries:
        whole = f"{real}+{imaginary}"
    entries[whole] = replace(
        entries[real],
        item_bytes=COMPLEX_BYTES,
        load=partial(_load_both, entries[real], entries[imaginary]),
        kind=f"complex, from {real} and {imaginary}",
    )
    for part in (real, imaginary):
        entries[part] = replace(entries[part], part_of=whole)


def join_parts(entries: dict[str, Entry]) -> None:
    """Add `H` to the entries for `H_real` and `H_imag`, for `H/re` and `H/im`, and the like."""
    real_names = {name.lower(): name for name, entry in entries.items() if not entry.is_complex}
    for name in real_names.values():
        for whole, lower_case_partner in _possible_partners(name):
            partner = real_names.get(lower_case_partner)
            if partner is not None and entries[name].shape == entries[partner].shape:
                _add_whole(entries, whole, name, partner)
                break


def node_of_dtype(shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Any]) -> Node:
    """The node for an array of any NumPy type, which `load` reads on demand."""
    if dtype.hasobject:
        return (
            "holds Python objects, which are never loaded. If you trust the file, convert them "
            "with np.array(np.load(file, allow_pickle=True).tolist()), or save each array by name"
        )
    if dtype.subdtype:
        return node_of_dtype(shape + dtype.shape, dtype.base, load)
    if dtype.names:
        return _records(shape, dtype, load)
    if dtype.kind in "biufc":
        return lazy(shape, number_kind(dtype), load)
    return TEXT if dtype.kind in "SU" else "holds no numbers"


def _records(shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Any]) -> Node:
    """Records such as (re, im) are complex numbers, and any others a struct of their fields."""

    def load_field(name: str) -> Any:
        return load()[name]

    fields = {
        name: node_of_dtype(shape, dtype[name], partial(load_field, name))
        for name in dtype.names or ()
    }
    arrays = {name: node for name, node in fields.items() if isinstance(node, Entry)}
    if len(arrays) == len(fields) == 2:
        join_parts(arrays)
    joined = [entry for name, entry in arrays.items() if name not in fields]
    return replace(joined[0], kind="complex") if joined else fields
