"""Positions in arrays: rows of points, perhaps for several layouts, or a vector for each axis.

A layout is one placement of the whole network, and trial t of a sweep takes layout t. The width of
an array is the number of coordinates in one of its rows. A container is a file of named arrays.

`source` names the file or key, for messages. `heading` splits a name into its words and its unit,
whose `scale` converts to its `base`, such as "m".
"""

from collections import Counter
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.keys import numbers
from ...settings import ChannelSettings, axis_index
from ..arrays.stored import leaf
from ..containers.container import Container
from ..remarks import chose, unused
from ..tables.quantities import heading, unit_of
from ..tables.roles import role_of
from ..tables.table import Table
from .columns import END_NAMES
from .rows import layout_number

# A row holds the coordinates of one node, or those of a user's transmitter and receiver.
NODE_WIDTHS: tuple[int, ...] = (2, 3)
WIDTHS = (*NODE_WIDTHS, 4, 6)


def _with_layouts_first(source: str, points: Array, widths: tuple[int, ...], matlab: bool) -> Array:
    """Make [layout, rows, width] of just that, or of MATLAB's [rows, width, layout]."""
    could_be_first = points.shape[2] in widths
    could_be_last = points.shape[1] in widths
    if matlab and could_be_first and could_be_last:
        raise InputError(
            f"{source}: in the shape {list(points.shape)}, the layouts could be the first axis "
            "or the last. Save them as a table with a column 'layout'."
        )
    return np.moveaxis(points, 2, 0) if could_be_last and not could_be_first else points


def _has_a_row_for_each_axis(points: Array) -> bool:
    """Recognise a row of x, a row of y and perhaps a row of z, as in the shape [2, 10]."""
    return points.ndim == 2 and len(points) in NODE_WIDTHS and points.shape[1] not in WIDTHS


def one_layout(
    source: str,
    points: Array,
    widths: tuple[int, ...],
    matlab: bool,
    settings: ChannelSettings,
    trial: int,
) -> Array:
    """The trial's layout as [rows, width], from an array with one layout or several.

    Args:
        widths: The widths that are allowed: `WIDTHS` or `NODE_WIDTHS`.
        matlab: Whether the array is from MATLAB, where layouts are as likely to be the last axis.
    """
    if points.ndim == 3:
        points = _with_layouts_first(source, points, widths, matlab)
        draw = axis_index("draw", (settings.select or {}).get("draw", trial))
        if len(points):
            points = points[layout_number(source, len(points), draw)]
    elif _has_a_row_for_each_axis(points):
        points = points.T
    if points.ndim != 2 or points.shape[1] not in widths or not len(points):
        raise InputError(
            f"{source}: has shape {list(points.shape)}. Give rows of tx_x, tx_y, rx_x, rx_y, or "
            "of x, y together with channel.pairs."
        )
    return points


def _load_coordinates(container: Container, name: str) -> Array:
    """An array as real numbers. Complex ones are x + iy, in a vector or with an axis of layouts.

    Complex ones gain a last axis for x and y, with any layouts first. Real ones keep their shape.
    """
    array = container.load(name)
    if np.iscomplexobj(array):
        array = np.atleast_1d(array.squeeze())
        if container.matlab:
            array = array.T
        array = np.stack([array.real, array.imag], -1)
    return numbers(str(container.path), array)


def _metres_per_unit(container: Container, name: str, settings: ChannelSettings) -> float:
    """The scale of the unit that an attribute states, or a name such as `pos_km`.

    Units in `channel.columns` overrule both, and are applied later.

    Multiplying the array `name` by it gives metres. It is 1 where no unit of length is stated.
    """
    titles = settings.columns if isinstance(settings.columns, tuple | list) else ()
    if any(heading(title).unit for title in titles):
        return 1.0
    stated = container.entries[name].unit
    unit = unit_of(stated) if stated else heading(leaf(name) or container.path.stem).unit
    if unit and unit.base == "m":
        return unit.scale
    if stated and not settings.columns:
        raise InputError(
            f"{container.path}: '{name}' is in '{stated[:20]}'. Name its columns with their "
            'units, as in channel.columns = ["latitude", "longitude"] or ["x (m)", "y (m)"].'
        )
    return 1.0


def end_of(name: str) -> str | None:
    """Which end of the links an array of this name places: "tx", "rx" or None."""
    fit = role_of(name.replace("/", ".").rpartition(".")[2], END_NAMES)
    return fit[1] if fit else None


def _array_for_each_end(container: Container) -> list[str] | None:
    """Recognise a file with one array named like `tx`, one like `rx`, and none `positions`."""
    by_end = [[name for name in container.entries if end_of(name) == end] for end in END_NAMES]
    if container.named("positions") or any(len(names) != 1 for names in by_end):
        return None
    return [names[0] for names in by_end]


def _choose_arrays(container: Container, settings: ChannelSettings) -> list[str]:
    """The names of the transmitters' and the receivers' arrays, or of the one with all points."""
    # With `channel.file`, the key `variable` is meant for the channels.
    variable = settings.variable if settings.file is None else None
    both_ends = None if variable else _array_for_each_end(container)
    if both_ends:
        return both_ends
    name = container.choose(variable, "positions")
    if len(container.entries) > 1 and settings.file is None:
        chose("channel.variable", name)
    return [name]


def _layout_in_metres(
    container: Container, name: str, widths: tuple[int, ...], settings: ChannelSettings, trial: int
) -> Array:
    """The trial's layout in the array `name`, as [rows, width]."""
    source = str(container.path)
    entry = container.entries[name]
    points = _load_coordinates(container, name)
    in_matlab_order = container.matlab and not np.iscomplexobj(container.load(name))
    has_a_layout_in_each_cell = entry.cells and points.ndim == entry.cells + 2
    if has_a_layout_in_each_cell:
        if entry.sizes is not None:
            raise InputError(
                f"{source}: the cells of '{name}' differ in size. Save the layouts as a table "
                "with a column 'layout'."
            )
        points = points.reshape(-1, *points.shape[-2:], order="F")
        in_matlab_order = False
    layout = one_layout(source, points, widths, in_matlab_order, settings, trial)
    return layout * _metres_per_unit(container, name, settings)


def points_in_container(container: Container, settings: ChannelSettings, trial: int) -> Array:
    """The trial's layout as [rows, width], with the two ends side by side if saved apart.

    It is in metres, unless `channel.columns` names other units. A width of 2 or 3 is one node, and
    4 or 6 a transmitter and then its receiver.
    """
    source = str(container.path)
    names = _choose_arrays(container, settings)
    holds_the_channels_too = source == str(settings.file)
    if not holds_the_channels_too:
        for name in container.entries:
            if name not in names:
                unused(container.path, f"variable '{name}'")

    widths = WIDTHS if len(names) == 1 else NODE_WIDTHS
    parts = [_layout_in_metres(container, name, widths, settings, trial) for name in names]
    if len(parts) > 1 and len(parts[0]) != len(parts[1]):
        raise InputError(
            f"{source}: has {len(parts[0])} transmitters and {len(parts[1])} receivers. Give one "
            "of each for every user."
        )
    width = max(part.shape[1] for part in parts)  # An end without heights is on the ground.
    return np.hstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts])


def vectors_as_table(container: Container) -> Table | None:
    """Vectors such as `tx_x` and `tx_y`, or the fields of records, as the columns of a table.

    Those of the commonest length are taken. They must be real, and at least two.

    Without two such vectors the result is None.
    """
    vectors = {name: entry for name, entry in container.entries.items() if not entry.is_matrix}
    lengths = {name: int(np.prod(entry.shape)) for name, entry in vectors.items()}
    counts = Counter(length for length in lengths.values() if length > 1)
    if not counts:
        return None
    commonest, _ = counts.most_common(1)[0]
    names = [name for name, length in lengths.items() if length == commonest]
    if len(names) < 2 or any(np.iscomplexobj(container.load(name)) for name in names):
        return None
    header = []
    for name in names:
        unit = vectors[name].unit
        header.append(f"{leaf(name)} ({unit})" if unit else leaf(name))
    values = np.stack([container.load(name).ravel() for name in names], 1)
    return as_table(container.path, values, header)


def as_table(path: Path, points: Array, header: list[str] | None = None) -> Table:
    """Write [rows, columns] as a table of text, so that the readers of tables can take it."""
    rows = [list(map(repr, row)) for row in points.tolist()]
    if header:
        rows.insert(0, header)
    return Table(path, rows, list(range(1, len(rows) + 1)), ".")
