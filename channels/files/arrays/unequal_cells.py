"""What cells of unequal sizes, empty cells and the gaps of a sparse matrix mean.

The cells are those of a MATLAB cell array, held as one array that is padded with zeros.

Its "outer" axes index the cells, and its "inner" axes lie within each cell. A cell's own shape
before padding is in `stored.entry.sizes`, [*outer, inner axis], which is None if all are alike.
`MATRICES` names the two axes of a MIMO link, "rx_antenna" and "tx_antenna".
"""

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.antennas import Counts, counts_from_shapes
from ...radio.layouts import MATRICES, ChannelLayout
from .axes import by_terminal
from .stored import Stored
from .units import NO_LINK_DECIBELS


def gaps_as_no_link(stored: Stored, values: str | None) -> tuple[Array, str]:
    """The array with "no link" wherever nothing was stored, and a note on that for its origin.

    Gaps are loaded as 0, which in decibels would be a gain of 1. `values` is `channel.values`.
    """
    raw = stored.raw
    entry = stored.entry
    if not entry:
        return raw, ""
    if entry.kind == "sparse" and values in NO_LINK_DECIBELS and raw.ndim == 2:
        direct = np.eye(len(raw), raw.shape[1], dtype=bool)
        gaps = (raw == 0) & ~direct  # A direct link may have 0 dB.
        return np.where(gaps, NO_LINK_DECIBELS[values], raw), ", gaps as no link"
    if entry.sizes is None:
        return raw, ""
    empty = ~entry.sizes.all(-1)
    if not empty.any():
        return raw, ""
    if values in NO_LINK_DECIBELS:
        gaps = empty.reshape(empty.shape + (1,) * (raw.ndim - empty.ndim))
        raw = np.where(gaps, NO_LINK_DECIBELS[values], raw)
    return raw, f", {empty.sum()} of {empty.size} cells empty"


def _unequal_cells_error(stored: Stored, axis: str) -> InputError:
    """The error for cells whose lengths differ along an `axis` on which they must agree."""
    first_cell = f"'{stored.name}{{1}}'"
    remedy = "Save them alike"
    if stored.container and stored.container.named(first_cell.strip("'")):
        remedy += f", or name one in channel.variable, as in {first_cell}"
    return InputError(
        f"{stored.subject} has cells that differ in their number of '{axis}'. Only a MIMO link's "
        f"antennas may. {remedy}."
    )


def _size_empty_cells(shapes: Array, cell_axes: list[str]) -> None:
    """In `shapes`, [*cell_axes, 2], give each empty cell the antennas of its two nodes."""
    for side, end in enumerate(("rx", "tx")):
        other_axes = tuple(axis for axis, name in enumerate(cell_axes) if name != end)
        antennas = shapes[..., side]
        at_the_same_node = np.maximum(antennas.max(other_axes, keepdims=True), 1)
        shapes[..., side] = np.where(antennas, antennas, at_the_same_node)


def counts_from_sizes(stored: Stored, names: list[str], layout: ChannelLayout) -> Counts:
    """Infer each receiver's and each transmitter's number of antennas from the matrices' sizes.

    `names` names the axes of `stored.raw`. The result has a vector of counts for each end. It is an
    empty `Counts()` if the sizes tell nothing, as when all matrices are alike. Cells that differ in
    anything but their antennas and their paths are refused.
    """
    # Ragged lists in the scenario come with the shape of each matrix.
    if stored.shapes is not None:
        return counts_from_shapes(stored.shapes, names)
    if not stored.entry or stored.entry.sizes is None:
        return Counts()

    sizes = stored.entry.sizes
    outer = names[: stored.cells]
    inner = names[stored.cells :]
    filled_sizes = sizes[sizes.all(-1)]  # [cell that is not empty, inner axis]
    differing = {
        name for name, lengths in zip(inner, filled_sizes.T, strict=False) if np.ptp(lengths)
    }
    differing.discard("path")
    if not differing:
        return Counts()
    only_antennas_differ = layout.has_antennas and differing <= set(MATRICES) <= set(inner)
    if not only_antennas_differ:
        raise _unequal_cells_error(stored, min(differing))

    shapes = sizes[..., [inner.index(name) for name in MATRICES]]
    # This joins any axes "cell" (a radio cell) and "terminal" into one axis of nodes. The name
    # "size" only labels the last axis, which holds each matrix's rows and columns.
    shapes, shape_axes, _ = by_terminal(shapes, [*outer, "size"], layout)
    cell_axes = shape_axes[:-1]
    _size_empty_cells(shapes, cell_axes)
    return counts_from_shapes(shapes, [*cell_axes, *MATRICES])
