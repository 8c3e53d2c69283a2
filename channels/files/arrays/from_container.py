"""A radio network from a file of named arrays."""

import math
import re

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.antennas import ENDS, Counts, are_counts
from ...radio.layouts import ChannelLayout
from ...radio.network import Network
from ...settings import ChannelSettings
from ..containers.container import OCTAVE_HDF5, OCTAVE_TEXT, Container
from ..remarks import AmbiguityError, chose, doubt, unused
from ..tables.pairs import between_pairs
from .impulse import named_like_delays
from .stored import Stored, words_of
from .stored_array import from_array

_CHANNELS = re.compile("^(h|g|h[a-z]|hall|hmat|pl|csi|cfr|cir)$|gain|chan|coef|loss")
_STATED = {"amplitude", "magnitude", "power"}


def _counts_beside(container: Container, name: str) -> Counts:
    names = {key: container.beside(name, key) for key in ENDS}
    found = {key: container.load(own).ravel() for key, own in names.items() if own}
    return Counts(**{key: a.astype(int) for key, a in found.items() if are_counts(a)})


def _cell_beside(container: Container, name: str, network: Network, layout: ChannelLayout) -> Array:
    """MATLAB may count stations from 1. With idle stations, that shows only at the ends."""
    cell = container.load(name).ravel()
    if not container.matlab or not cell.size or cell.min() == 0:
        return cell
    if layout.is_uplink and cell.max() < network.receiver_count:
        raise InputError(
            f"{container.path}: '{name}' could count its {network.receiver_count} stations from 0 "
            "or from 1. Give channel.cell, counting from 0."
        )
    return cell - 1


def _sounds_like_channels(name: str) -> bool:
    return any(_CHANNELS.search(word) for part in re.split("[./]", name) for word in words_of(part))


def _beside_cells(container: Container, names: list[str]) -> str:
    """A workspace has cells of results beside its one array, or weights beside its cell."""
    kinds = {name: container.entries[name].kind for name in names if "{" not in name}
    plain = [name for name, kind in kinds.items() if not re.search("cell|sparse", kind)]
    if len(plain) != 1:
        raise container.ambiguity(names)
    name, rivals = plain[0], [other for other in names if other != plain[0]]
    named = [other for other in rivals if _sounds_like_channels(other)]
    if _sounds_like_channels(name):
        rivals = named
    elif named or any(container.entries[other].item_bytes == 16 for other in rivals):
        raise container.ambiguity(sorted(names, key=lambda name: name not in named))
    if rivals:
        doubt(
            f"{container.path}: '{name}' was read, but '{rivals[0]}' could be meant. Name one in "
            "channel.variable."
        )
    return name


def choose_channels(container: Container, variable: str | None, layout: ChannelLayout) -> str:
    """Neither a height `h`, nor whatever is left where the channels cannot be read."""
    usual = "gains" if not layout.has_antennas else "H"
    if variable is not None:
        return container.choose(variable, usual)
    names, name = container.candidates(), container.named(usual)
    tables = [other for other in names if container.entries[other].is_table]
    tables = [other for other in tables if not named_like_delays(other)] or tables
    if name is not None:
        entry = container.entries[name]
        if entry.is_table or len(entry.shape) > 2 or not (tables or container.unreadable()):
            return name
        if math.prod(entry.shape) > 1 and tables and not any(map(_sounds_like_channels, tables)):
            raise container.ambiguity([name, *tables])
    if tables:
        name = tables[0] if len(tables) == 1 else _beside_cells(container, tables)
    else:
        name = container.only()
    for lost in filter(_sounds_like_channels, container.unreadable()):
        cause = f"{container.path}: {container.why_not(lost)}."
        remedy = f"If '{name}' holds the channels, name it in channel.variable."
        if not _sounds_like_channels(name):
            raise AmbiguityError(f"{cause} {remedy}", "channel.variable", [name])
        doubt(f"{cause} {remedy}")
    return name


def _hint(container: Container, name: str, settings: ChannelSettings) -> str:
    """The name that may tell the units, with those that the file states."""
    if container.format == OCTAVE_TEXT and len(container.entries) == 1 and name.lower() == "h":
        return f"{name} (alone)"  # like any other matrix in a text file, it holds power gains
    if unit := container.entries[name].unit:
        decibels = unit.lower().startswith(("db", "decibel"))
        if settings.values is None and (decibels or words_of(unit) & _STATED):
            return f"{name} ({re.sub('(?i)decibels?', 'dB', unit)})"
        unused(container.path, f"the unit '{unit}' of '{name}'")
    return name


def _remark_on_the_rest(container: Container, used: set[str | None]) -> None:
    for name, entry in container.entries.items():
        if name not in used and entry.part_of is None:
            unused(container.path, f"variable '{name}'")
    for name in container.skipped:
        unused(container.path, f"variable '{name}'")


def from_container(
    container: Container, settings: ChannelSettings, layout: ChannelLayout, trial: int | Array
) -> Network:
    source = str(container.path)
    name = choose_channels(container, settings.variable, layout)
    inline = container.entries.keys() == {"format", "channel"}  # a run's copy of one
    if name and settings.variable is None:
        chose("channel.variable", name)
        if container.format == OCTAVE_HDF5 and settings.axes is not None:
            doubt(
                f"{source}: channel.axes was taken in Octave's order. Set channel.variable to "
                f"'{name}' for that, or to '{name}/value' for the reverse order of HDF5."
            )
    counts = Counts() if not layout.has_antennas else _counts_beside(container, name)
    matlab = container.matlab and not name.endswith("/value")
    stored = Stored(source, container.load(name), name, matlab, inline, None, counts, container)
    used: set[str | None] = {name}
    network = from_array(
        stored._replace(hint=_hint(container, name, settings)), settings, layout, trial, used
    )
    found = container.beside(name, "cell")
    served = network.cell is not None or network.receiver_of is not None
    if layout.has_cells and found and settings.cell is None and not served:
        network = network.serving(_cell_beside(container, found, network, layout), layout)
        used.add(found)
    if not inline:
        _remark_on_the_rest(container, used)
    return between_pairs(network, [], settings, source)
