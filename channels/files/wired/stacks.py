"""Shaping traffic matrices that were saved together into a *stack*, [draw, source, target].

They may lie along a third axis, one to a line, or one below another. Each matrix is a *draw*.

The `ReadContext` holds the scenario's keys, and records which have been used and `notes` on how the
file was read. `file` is the file's name, for messages.
"""

from itertools import permutations

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError, suggestion
from ..remarks import AmbiguityError, chose
from ..tables.table import ENDS, canonical
from .context import ReadContext

Axes = tuple[str, ...]
DRAWS_FIRST = ("draw", "source", "target")
DRAWS_LAST = ("source", "target", "draw")
_AXIS_OF_WORD = (
    dict.fromkeys(ENDS["source"], "source")
    | dict.fromkeys(ENDS["destination"], "target")
    | dict.fromkeys(("draw", "time", "trial", "batch"), "draw")
)


def _given_axes(given: str | Axes) -> Axes:
    """Read `channel.axes` as an order of the three axes. The draws come first if it omits them."""
    words = given.replace(",", " ").split() if isinstance(given, str) else given
    for word in words:
        if canonical(word) not in _AXIS_OF_WORD:
            hint = suggestion(word, DRAWS_FIRST)
            raise InputError(f"channel.axes: '{word}' is no axis of demands. {hint}")
    axes = tuple(_AXIS_OF_WORD[canonical(word)] for word in words)
    if len(axes) <= 2:
        axes = ("draw", *axes)
    if axes not in permutations(DRAWS_FIRST):
        raise InputError("channel.axes: name source and target, and perhaps draw, once each.")
    return axes


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _stack_with_axes(array: Array, axes: Axes, node_count: int) -> Array | None:
    """Return the stack if the array can have these axes. Neighbouring ones may be merged.

    The result is None if the array's shape does not allow them.
    """
    draws, rest = divmod(array.size, node_count**2)
    if rest or not draws:
        return None
    first, second, third = (draws if axis == "draw" else node_count for axis in axes)
    shapes = [(first, second, third), (first * second, third), (first, second * third)]
    if draws == 1:
        shapes.append((node_count**2,))
    if _squeezed(array.shape) not in map(_squeezed, shapes):
        return None
    return array.reshape(first, second, third).transpose([axes.index(a) for a in DRAWS_FIRST])


def _has_empty_diagonals(stack: Array) -> bool:
    """Tell whether every demand from a node to itself is 0 or blank, in all the draws."""
    return not np.nan_to_num(stack.diagonal(axis1=1, axis2=2)).any()


def _likely_stacks(array: Array, stacks: dict[Axes, Array], node_count: int) -> dict[Axes, Array]:
    """Narrow down the stacks that fit an array. A node sends nothing to itself, which tells.

    `stacks` has the array as [draw, source, target] under each order of axes that fits its shape.
    The result is those that remain likely, which may be none.
    """
    if array.size == node_count**2:
        return {DRAWS_FIRST: stacks[DRAWS_FIRST]}
    shape_is_telling = array.ndim != 2 or array.shape[1] == node_count**2
    if len(stacks) == 1 and shape_is_telling:
        return stacks
    return {axes: stack for axes, stack in stacks.items() if _has_empty_diagonals(stack)}


def as_stack(file: str, array: Array, node_count: int, context: ReadContext) -> Array:
    """Return an array of demands as [draw, source, target], by `channel.axes` or by its shape.

    In `context`, the key is marked as used, and a note is added if matrices were read row by row.
    """
    given = context.settings.axes
    stacks: dict[Axes, Array] = {}
    for axes in [DRAWS_FIRST, DRAWS_LAST] if given is None else [_given_axes(given)]:
        stack = _stack_with_axes(array, axes, node_count)
        if stack is not None:
            stacks[axes] = stack
    if not stacks:
        remedy = ", or correct channel.axes" if given else ""
        raise InputError(
            f"{file}: has shape {list(array.shape)}. Give a row and a column for each of "
            f"{node_count} nodes, or {node_count**2} numbers on each line{remedy}."
        )
    context.used_keys.add("axes")
    is_one_matrix = array.size == node_count**2 and array.shape[-1] == node_count
    if given is not None or is_one_matrix:
        return next(iter(stacks.values()))

    stacks = _likely_stacks(array, stacks, node_count)
    if len(stacks) != 1:
        raise AmbiguityError(
            f"{file}: has shape {list(array.shape)}, which for {node_count} nodes may be many "
            'matrices. If so, set channel.axes = ["draw", "source", "target"] where they follow '
            'one another, or ["source", "target", "draw"] where the last axis counts them.',
            "channel.axes",
            [list(DRAWS_FIRST), list(DRAWS_LAST)],
        )
    axes, stack = stacks.popitem()
    chose("channel.axes", list(axes))
    if array.ndim < 3:
        context.notes.append("each matrix read row by row")
    return stack
