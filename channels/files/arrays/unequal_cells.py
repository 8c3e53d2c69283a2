"""What cells of unequal sizes, empty cells and the gaps of a sparse matrix mean."""

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.antennas import Counts, counts_from_shapes
from ...radio.layouts import MATRICES, ChannelLayout
from .axes import by_terminal
from .stored import Stored
from .units import SILENCE


def silenced(stored: Stored, values: str | None) -> tuple[Array, str]:
    """What is not stored is no link, and in decibels that is not 0. With a note on it."""
    raw, entry = stored.raw, stored.entry
    if entry and entry.kind == "sparse" and values in SILENCE and raw.ndim == 2:
        gaps = (raw == 0) & ~np.eye(
            len(raw), raw.shape[1], dtype=bool
        )  # a direct link may have 0 dB
        return np.where(gaps, SILENCE[values], raw), ", gaps as no link"
    if not entry or entry.sizes is None or not (empty := ~entry.sizes.all(-1)).any():
        return raw, ""
    if values in SILENCE:
        gaps = empty.reshape(empty.shape + (1,) * (raw.ndim - empty.ndim))
        raw = np.where(gaps, SILENCE[values], raw)
    return raw, f", {empty.sum()} of {empty.size} cells empty"


def own_counts(stored: Stored, names: list[str], layout: ChannelLayout) -> Counts:
    """The antennas that the matrices' sizes give. Only those, and paths, may differ."""
    if stored.shapes is not None:
        return counts_from_shapes(stored.shapes, names)
    if not stored.entry or (sizes := stored.entry.sizes) is None:
        return Counts()
    outer, inner = names[: stored.cells], names[stored.cells :]
    filled = sizes[sizes.all(-1)]
    differing = {name for name, own in zip(inner, filled.T, strict=False) if np.ptp(own)}
    if not differing - {"path"}:
        return Counts()
    if (
        not layout.has_antennas
        or not differing <= {"path", *MATRICES}
        or not set(MATRICES) <= set(inner)
    ):
        one = f"'{stored.name}{{1}}'"
        listed = stored.container and stored.container.named(one.strip("'"))
        raise InputError(
            f"{stored.subject} has cells that differ in their number of "
            f"'{min(differing - {'path'})}'. Only a MIMO link's antennas may. Save them alike"
            + (f", or name one in channel.variable, as in {one}." if listed else ".")
        )
    shapes = sizes[..., [inner.index(name) for name in MATRICES]]
    shapes, lists, _ = by_terminal(shapes, [*outer, "size"], layout)
    for side, end in enumerate(("rx", "tx")):  # an empty cell has the size of its neighbours
        others = tuple(axis for axis, name in enumerate(lists[:-1]) if name != end)
        own = shapes[..., side]
        shapes[..., side] = np.where(own, own, np.maximum(own.max(others, keepdims=True), 1))
    return counts_from_shapes(shapes, [*lists[:-1], *MATRICES])
