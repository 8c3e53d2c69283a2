"""A radio network from a container, which is a file of named arrays such as .npz or .mat.

The work here is to choose the array that holds the channels, and to find what the file says about
it: its units, the numbers of antennas, and the station of each terminal.

A container's `entries` describe its numeric arrays by name, and `skipped` lists its other
variables. `chose`, `doubt` and `unused` record a choice, a warning and an unread part for the run's
report.

The *candidates* are the arrays that could be meant: those with two or more axes longer than 1, if
there are any. `unreadable()` lists the skipped variables that are neither text nor empty,
`ambiguity` makes the error that asks for `channel.variable`, and `beside` finds an array in the
same struct as another or in one around it.
"""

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

_CHANNEL_WORD = re.compile("^(h|g|h[a-z]|hall|hmat|pl|csi|cfr|cir)$|gain|chan|coef|loss")
_LINEAR_UNITS = {"amplitude", "magnitude", "power"}
# A run saves the channels that its scenario gave inline in a file with just these arrays.
_COPY_OF_INLINE_CHANNELS = {"format", "channel"}


def _counts_beside(container: Container, name: str) -> Counts:
    """The arrays `rx_antennas` and `tx_antennas` beside the channels, if they hold counts.

    Each is a vector with a count for each node. An end without such an array is None in the result.
    """
    found = {}
    for key in ENDS:
        if variable := container.beside(name, key):
            counts = container.load(variable).ravel()
            if are_counts(counts):
                found[key] = counts.astype(int)
    return Counts(**found)


def _stations_from_zero(
    container: Container, name: str, network: Network, layout: ChannelLayout
) -> Array:
    """Each terminal's station, from the array `name`, counted from 0.

    MATLAB may count stations from 1. With idle stations, that shows only at the ends of the range.
    """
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
    """Whether a word in the name, or in that of a struct around it, is such as `H` or `gain`."""
    parts = re.split("[./]", name)
    return any(_CHANNEL_WORD.search(word) for part in parts for word in words_of(part))


def _is_plain_array(container: Container, name: str) -> bool:
    """Whether it is neither a cell array, nor one of its cells, nor a sparse matrix."""
    return "{" not in name and not re.search("cell|sparse", container.entries[name].kind)


def _only_plain_array(container: Container, names: list[str]) -> str:
    """Among several candidates, the one plain array, unless another is likelier.

    A workspace has cells of results beside its one array, or weights beside its cell of channels.
    """
    plain = [name for name in names if _is_plain_array(container, name)]
    if len(plain) != 1:
        raise container.ambiguity(names)
    name = plain[0]
    rivals = [other for other in names if other != name]
    likely_rivals = [other for other in rivals if _sounds_like_channels(other)]
    if _sounds_like_channels(name):
        rivals = likely_rivals
    elif likely_rivals or any(container.entries[other].is_complex for other in rivals):
        raise container.ambiguity(sorted(names, key=lambda other: other not in likely_rivals))
    if rivals:
        doubt(
            f"{container.path}: '{name}' was read, but '{rivals[0]}' could be meant. Name one in "
            "channel.variable."
        )
    return name


def _candidate_matrices(container: Container) -> list[str]:
    """The arrays that are neither scalars nor vectors. Delays count only if there is no other."""
    matrices = [name for name in container.candidates() if container.entries[name].is_matrix]
    return [name for name in matrices if not named_like_delays(name)] or matrices


def _holds_the_channels(container: Container, name: str, matrices: list[str]) -> bool:
    """Whether the array with the usual name is meant. A scalar `h` may well be a height.

    `matrices` are the names of the candidates. If it is a vector and none of those sounds like
    channels, this raises to ask which is meant.
    """
    entry = container.entries[name]
    has_rivals = matrices or container.unreadable()
    if entry.is_matrix or len(entry.shape) > 2 or not has_rivals:
        return True
    is_vector = math.prod(entry.shape) > 1
    if is_vector and matrices and not any(map(_sounds_like_channels, matrices)):
        raise container.ambiguity([name, *matrices])
    return False


def _object_to_unreadable_channels(container: Container, name: str) -> None:
    """Ask or warn if `name` may only be what is left, since the channels could not be read."""
    for unreadable in filter(_sounds_like_channels, container.unreadable()):
        message = (
            f"{container.path}: {container.why_not(unreadable)}. "
            f"If '{name}' holds the channels, name it in channel.variable."
        )
        if not _sounds_like_channels(name):
            raise AmbiguityError(message, "channel.variable", [name])
        doubt(message)


def _choose_channels(container: Container, variable: str | None, layout: ChannelLayout) -> str:
    """The array that `channel.variable` names, else `H` or `gains`, else the only one that fits.

    The result is the array's name in the container.
    """
    usual = "H" if layout.has_antennas else "gains"
    if variable is not None:
        return container.choose(variable, usual)
    matrices = _candidate_matrices(container)
    name = container.named(usual)
    if name is not None and _holds_the_channels(container, name, matrices):
        return name

    if not matrices:
        name = container.only()
    elif len(matrices) == 1:
        name = matrices[0]
    else:
        name = _only_plain_array(container, matrices)
    _object_to_unreadable_channels(container, name)
    return name


def _unit_hint(container: Container, name: str, settings: ChannelSettings) -> str:
    """The array's name, which may tell its units, with any unit that the file states."""
    if container.format == OCTAVE_TEXT and len(container.entries) == 1 and name.lower() == "h":
        # A real `h` is asked about. Like any other lone matrix in text, this holds power gains.
        return f"{name} (alone)"
    if unit := container.entries[name].unit:
        is_known = unit.lower().startswith(("db", "decibel")) or words_of(unit) & _LINEAR_UNITS
        if settings.values is None and is_known:
            return f"{name} ({re.sub('(?i)decibels?', 'dB', unit)})"
        unused(container.path, f"the unit '{unit}' of '{name}'")
    return name


def _remark_on_unused(container: Container, used: set[str | None]) -> None:
    """Report each variable as unused that is neither in `used` nor part of another array."""
    for name, entry in container.entries.items():
        if name not in used and entry.part_of is None:
            unused(container.path, f"variable '{name}'")
    for name in container.skipped:
        unused(container.path, f"variable '{name}'")


def from_container(
    container: Container, settings: ChannelSettings, layout: ChannelLayout, trial: int | Array
) -> Network:
    """Make the network that a file of named arrays holds.

    `layout` has the axes that the kind of problem expects. If the array holds several draws of the
    channels, trial t takes draw t. Given an array of trials, their draws become the network's
    `series`.
    """
    source = str(container.path)
    name = _choose_channels(container, settings.variable, layout)
    if name and settings.variable is None:
        chose("channel.variable", name)
        if container.format == OCTAVE_HDF5 and settings.axes is not None:
            doubt(
                f"{source}: channel.axes was taken in Octave's order. Set channel.variable to "
                f"'{name}' for that, or to '{name}/value' for the reverse order of HDF5."
            )

    counts = _counts_beside(container, name) if layout.has_antennas else Counts()
    in_hdf5_order = name.endswith("/value")
    stored = Stored(
        source,
        container.load(name),
        name,
        matlab=container.matlab and not in_hdf5_order,
        inline=container.entries.keys() == _COPY_OF_INLINE_CHANNELS,
        counts=counts,
        container=container,
        hint=_unit_hint(container, name, settings),
    )
    used: set[str | None] = {name}
    # This adds to `used` the arrays of delays and of antenna counts that it takes.
    network = from_array(stored, settings, layout, trial, used)

    cell_name = container.beside(name, "cell")
    knows_stations = network.cell is not None or network.receiver_of is not None
    if layout.has_cells and cell_name and settings.cell is None and not knows_stations:
        stations = _stations_from_zero(container, cell_name, network, layout)
        network = network.serving(stations, layout)
        used.add(cell_name)
    if not stored.inline:
        _remark_on_unused(container, used)
    return between_pairs(network, [], settings, source)
