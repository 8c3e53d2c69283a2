"""One cell of a cell array or struct array that is held as one array.

An `Entry` describes such an array without reading it. The first `cells` axes of its shape index the
cells, which are padded to the largest, and `sizes` has their own shapes if those differ.
"""

import re

from .variables import EMPTY, Entry, lazy

# This matches `{1, 3}`, or `(2)` before a field.
_INDEX = re.compile(r"\{([\d, ]{1,40})\}|\(([\d, ]{1,40})\)(?=\.)")


def split_indices(variable: str) -> tuple[str, list[list[int]]]:
    """Split `runs(2).H{1, 3}` into the name `runs.H` and the groups of indices [[2], [1, 3]]."""
    groups = []
    for in_braces, in_parentheses in _INDEX.findall(variable):
        words = (in_braces or in_parentheses).replace(",", " ").split()
        groups.append([int(word) for word in words])
    return _INDEX.sub("", variable), groups


def _position(groups: list[list[int]], lengths: tuple[int, ...]) -> tuple[int, ...] | None:
    """The index from 0 along each axis of cells, or None if the given ones name no cell.

    Axes of length 1 need no index. If they have one, all indices must stand in one group.
    """
    indices = [index for group in groups for index in group]
    if len(indices) == sum(length > 1 for length in lengths):
        remaining = iter(indices)
        indices = [next(remaining) if length > 1 else 1 for length in lengths]
    elif len(groups) > 1 or len(indices) != len(lengths):
        return None
    if not all(1 <= index <= length for index, length in zip(indices, lengths, strict=True)):
        return None
    return tuple(index - 1 for index in indices)


def one_cell(whole: Entry, groups: list[list[int]]) -> Entry | str:
    """The cell at indices that count from 1, without its padding.

    A string says why they give no array, in words that follow the name.
    """
    position = _position(groups, whole.shape[: whole.cells])
    if position is None:
        return f"is not in the {whole.kind}. Give an index for each of its axes, counted from 1"
    shape = whole.shape[whole.cells :]
    if whole.sizes is not None:
        if not whole.sizes[position].all():
            return EMPTY
        shape = tuple(whole.sizes[position].tolist())[: len(shape)]
    region = (*position, *map(slice, shape))
    kind = "complex" if whole.is_complex else "real"
    return lazy(shape, kind, lambda: whole.load()[region])
