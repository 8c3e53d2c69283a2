"""A radio network from a file or an array of any supported form."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.keys import Value, numbers
from ..radio.antennas import (
    Unfit,
    is_ragged,
    padded_matrices,
)
from ..radio.layouts import ChannelLayout
from ..radio.network import Network
from ..settings import ChannelSettings
from .arrays.from_container import from_container
from .arrays.stored_array import Stored, from_array
from .from_table import from_table
from .opening import opened_under
from .tables.pairs import between_pairs
from .tables.table import Table


def _from_file(
    path: Path, settings: ChannelSettings, layout: ChannelLayout, trial: int | Array
) -> Network:
    contents = opened_under(path, settings)
    if isinstance(contents, Table):
        return from_table(contents, settings, layout, trial)
    return from_container(contents, settings, layout, trial)


def _inline(source: str, given: Value, layout: ChannelLayout) -> Stored:
    if layout.has_antennas and isinstance(given, list | tuple) and is_ragged(given):
        raw, shapes = padded_matrices(
            given, lambda at, one: numbers(f"{source}{at[1:]}", one, complex)
        )
        return Stored(source, raw if raw.imag.any() else raw.real, inline=True, shapes=shapes)
    if not (isinstance(given, np.ndarray) and given.dtype.kind in "fc"):
        given = numbers(source, given, complex)
        given = given if given.imag.any() else given.real
    raw = given.astype(complex if np.iscomplexobj(given) else float, copy=False)
    return Stored(source, raw, inline=True)


def read_network(settings: ChannelSettings, layout: ChannelLayout, trial: int | Array) -> Network:
    """Given several trials, an array's draws for them come back as the network's `series`."""
    key = next(key for key in ("file", "gains", "H") if getattr(settings, key) is not None)
    given = getattr(settings, key)
    source = str(given) if isinstance(given, str | Path) else f"channel.{key}"
    if layout.is_uplink and settings.pairs is not None:
        raise InputError("channel.pairs: does not apply to 'uplink'. Use channel.cell.")
    try:
        if isinstance(given, str | Path):
            network = _from_file(Path(given), settings, layout, trial)
            return replace(network, origin=f"{Path(given).name}: {network.origin}")
        stored = _inline(source, given, layout)
        if settings.values is None and key != "file":
            plain = key == "gains" and not np.iscomplexobj(stored.raw)
            settings = replace(settings, values="power" if plain else "complex")
        return between_pairs(from_array(stored, settings, layout, trial), [], settings, source)
    except Unfit as fault:
        raise InputError(f"{source}: has {fault}") from None
