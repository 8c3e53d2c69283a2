"""A radio network from a file of any supported form, or from an array in the scenario.

A file is a table (one row for each link, or a matrix) or a container of named arrays. It may hold
several draws of the channels, of which trial t of a sweep takes draw t.

A `ChannelLayout` says which axes the kind of problem expects. Given an array of trials in place of
one number, their draws become the network's `series`.

A `Table` holds a file's cells as text, and `Stored` is an array whose axes and units are not known
yet. `between_pairs` cuts the users of `channel.pairs` out of a network between all nodes, and
changes nothing without that key.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.keys import Value, numbers
from ..radio.antennas import (
    UnfitArrays,
    counts_from_keys,
    is_ragged,
    padded_matrices,
    refuse_filled_padding,
    with_antennas,
)
from ..radio.layouts import ChannelLayout
from ..radio.network import Network
from ..settings import ChannelSettings
from .arrays.from_container import from_container
from .arrays.stored_array import Stored, from_array
from .links.link_table import read_links
from .matrices.from_matrix import from_matrix
from .opening import open_with_settings
from .tables.pairs import between_pairs
from .tables.table import Table


def _with_antenna_keys(links: Network, settings: ChannelSettings) -> Network:
    """Cut a link table's matrices down to `channel.rx_antennas` and `channel.tx_antennas`.

    An entry beyond those counts must be 0 at all times, or `UnfitArrays` is raised. Without the
    keys, the network is returned as it is.
    """
    counts = counts_from_keys(settings.rx_antennas, settings.tx_antennas)
    if counts.given:
        series = links.values[None] if links.series is None else links.series
        refuse_filled_padding(links, counts, (series == 0).all(0))
    return with_antennas(links, counts)


def _from_table(
    table: Table, settings: ChannelSettings, layout: ChannelLayout, trial: int | Array
) -> Network:
    """Read a table as a list of links if its columns allow that, and otherwise as a matrix."""
    source = str(table.path)
    if table.sheet and settings.sheet and not table.sheet_named:
        raise InputError(
            f"channel.sheet: {source} has no sheet '{settings.sheet}' that holds anything. "
            f"Name '{table.sheet.name}'."
        )
    if links := read_links(table, settings, layout.has_antennas, trial):
        if not layout.is_paired:
            raise InputError(
                f"{source}: a link table cannot describe '{layout.kind}'. Use an array."
            )
        return _with_antenna_keys(links, settings)
    if settings.columns and settings.positions is None:
        raise InputError(
            f"channel.columns: leaves {source} without a source and a destination. Name both, or "
            "remove the key if the table is a matrix."
        )
    return from_matrix(table, settings, layout, trial)


def _from_file(
    path: Path, settings: ChannelSettings, layout: ChannelLayout, trial: int | Array
) -> Network:
    """Open a file by its content, and read the trial's network from its table or its arrays."""
    contents = open_with_settings(path, settings)
    if isinstance(contents, Table):
        return _from_table(contents, settings, layout, trial)
    return from_container(contents, settings, layout, trial)


def _real_if_possible(array: Array) -> Array:
    return array if array.imag.any() else array.real


def _inline_array(source: str, given: Value, layout: ChannelLayout) -> Stored:
    """The array or nested lists of a scenario key. Matrices of unequal sizes are padded.

    `source` is the key, for messages. The result's `raw` is float or complex, with the axes as
    given. After padding, its `shapes` has each matrix's own rows and columns, as [*lists, 2].
    """
    if layout.has_antennas and isinstance(given, list | tuple) and is_ragged(given):
        padded, shapes = padded_matrices(
            given, lambda place, matrix: numbers(f"{source}{place[1:]}", matrix, complex)
        )
        return Stored(source, _real_if_possible(padded), inline=True, shapes=shapes)
    if not (isinstance(given, np.ndarray) and given.dtype.kind in "fc"):
        given = _real_if_possible(numbers(source, given, complex))
    raw = given.astype(complex if np.iscomplexobj(given) else float, copy=False)
    return Stored(source, raw, inline=True)


def read_network(settings: ChannelSettings, layout: ChannelLayout, trial: int | Array) -> Network:
    """Read the network that `channel.file`, `channel.gains` or `channel.H` gives.

    Args:
        layout: The axes that the kind of problem expects.
        trial: The number of the trial. Given an array of them, an array's draws for those trials
            come back as the network's `series`.
    """
    key = next(key for key in ("file", "gains", "H") if getattr(settings, key) is not None)
    given = getattr(settings, key)
    source = str(given) if isinstance(given, str | Path) else f"channel.{key}"
    if layout.is_uplink and settings.pairs is not None:
        raise InputError("channel.pairs: does not apply to 'uplink'. Use channel.cell.")
    try:
        if isinstance(given, str | Path):
            network = _from_file(Path(given), settings, layout, trial)
            return replace(network, origin=f"{Path(given).name}: {network.origin}")
        stored = _inline_array(source, given, layout)
        if settings.values is None and key != "file":
            are_power_gains = key == "gains" and not np.iscomplexobj(stored.raw)
            settings = replace(settings, values="power" if are_power_gains else "complex")
        network = from_array(stored, settings, layout, trial)
        return between_pairs(network, [], settings, source)
    except UnfitArrays as fault:
        raise InputError(f"{source}: has {fault}") from None
