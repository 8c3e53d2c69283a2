"""Converting between a `Network` and the named arrays that researchers give and get.

A researcher's channel model returns such arrays, and `cochannel.draw` gives them. The channels are
called "gains" or "H", and have the axes of `ChannelLayout.axes`. A `Network` always has the
receivers first.

"gains" are linear power gains, and "H" holds complex matrices. A `layout` says which of them a kind
of problem needs, and who owns which receiver. "cell" [terminal] has each terminal's station, and
"transmitters" and "receivers" are positions in metres. `ENDS` names the arrays of antenna counts.
The message of an `UnfitArrays` continues a sentence such as "the model returned".
"""

from collections.abc import Mapping

import numpy as np

from ...core.arrays import Array
from ...core.errors import suggestion
from ...core.memory import require_memory
from .antennas import (
    ENDS,
    Counts,
    UnfitArrays,
    are_counts,
    counts_from_shapes,
    is_ragged,
    padded_matrices,
    refuse_filled_padding,
    with_antennas,
)
from .layouts import GAINS, ChannelLayout
from .network import Network

# These arrays may come with the channels. Each has the name of its field in `Network`.
EXTRAS = ("cell", "transmitters", "receivers")


def from_arrays(returned: object, layout: ChannelLayout) -> Network:
    """The network that a researcher's model returned, as its channels alone or as a dict of arrays.

    Raises `UnfitArrays` if the arrays do not suit the layout.
    """
    name = _name_of_channels(layout)
    given = dict(returned) if isinstance(returned, Mapping) else {name: returned}
    _check_names(given, layout)
    network = _network_of(given[name], layout)
    network = _with_antenna_counts(network, given)
    cell = _optional_numbers(given, "cell")
    transmitters = _optional_numbers(given, "transmitters")
    receivers = _optional_numbers(given, "receivers")
    if layout.has_cells:
        network = network.serving(cell, layout)
    elif cell is not None and cell.tolist() != list(range(network.receiver_count)):
        raise UnfitArrays(f"a 'cell', which does not apply to '{layout.kind}'. Leave it out.")
    if transmitters is None and receivers is None:
        return network
    return _with_positions(network, transmitters, receivers)


def _name_of_channels(layout: ChannelLayout) -> str:
    return "H" if layout.has_antennas else "gains"


def _check_names(given: Mapping[str, object], layout: ChannelLayout) -> None:
    """Raise `UnfitArrays` if the channels are missing, or if an array has an unknown name."""
    name = _name_of_channels(layout)
    if name not in given:
        raise UnfitArrays(
            f"no '{name}', which a '{layout.kind}' problem needs. Add it to the dict."
        )
    known = [name, *EXTRAS]
    if layout.has_antennas:
        known.extend(ENDS)
    for key in given:
        if key not in known:
            raise UnfitArrays(f"the unknown key {key!r}. {suggestion(str(key), known)}")


def _numbers(name: str, given: object) -> Array:
    """A checked array, which is complex for "H" or a matrix in it, and real for other names."""
    try:
        array = np.asarray(given)
    except ValueError:
        raise UnfitArrays(f"{name} with rows of unequal lengths. Return an array.") from None
    are_coefficients = name.startswith("H")
    if array.dtype.kind == "c" and not are_coefficients:
        raise UnfitArrays(f"complex {name}. Return real numbers; a power gain is abs(h)**2.")
    if array.dtype.kind not in "biufc":
        raise UnfitArrays(f"{given!r:.40} as {name}. Return an array of numbers.")
    array = array.astype(complex if are_coefficients else float)
    faults = {"NaN or infinity": ~np.isfinite(array), "a number above 1e60": np.abs(array) > 1e60}
    if name == "gains":
        faults["a negative gain"] = array < 0
    for fault, where in faults.items():
        if where.any():
            raise UnfitArrays(
                f"{fault} at {name}{np.argwhere(where)[0].tolist()}. Give linear values."
            )
    return array


def _optional_numbers(given: Mapping[str, object], name: str) -> Array | None:
    return None if given.get(name) is None else _numbers(name, given[name])


def _network_of(channels: object, layout: ChannelLayout) -> Network:
    """The network with these channels. Matrices may come as nested lists, and differ in size."""
    name = _name_of_channels(layout)
    unpadded_shapes = None
    if layout.has_antennas and is_ragged(channels):
        array, unpadded_shapes = padded_matrices(channels, _numbers)
    else:
        array = _numbers(name, channels)

    has_extra_carrier_axis = array.ndim > len(layout.axes())
    axes = layout.axes(has_extra_carrier_axis)
    lacks_only_carrier_axis = axes[array.ndim :] == GAINS
    values = array[..., None] if lacks_only_carrier_axis else array
    has_all_axes = values.ndim == len(axes) and values.size > 0
    if not has_all_axes or (layout.is_paired and values.shape[0] != values.shape[1]):
        raise UnfitArrays(f"{name} of shape {list(array.shape)}. {_needed_shape_in_words(layout)}")

    if layout.has_one_receiver:
        values = values[None]
    elif layout.is_uplink:
        values = np.ascontiguousarray(values.swapaxes(0, 1))
    network = Network(values, layout.link_axes(has_extra_carrier_axis))
    if unpadded_shapes is None:
        return network
    return with_antennas(network, counts_from_shapes(unpadded_shapes, axes))


def _needed_shape_in_words(layout: ChannelLayout) -> str:
    """A sentence for an error message, with the axes that this kind's channels may have."""
    alternative = "a carrier axis before the antennas too" if layout.has_antennas else "[rx, tx]"
    square = ", with as many rx as tx" if layout.is_paired else ""
    return f"A '{layout.kind}' problem needs [{', '.join(layout.axes())}] or {alternative}{square}."


def _with_antenna_counts(network: Network, given: Mapping[str, object]) -> Network:
    """The network with the antenna counts among the given arrays, or unchanged if there are none.

    The channels of the antennas beyond those counts must be zero.
    """
    found = {key: _numbers(key, given[key]) for key in ENDS if given.get(key) is not None}
    if not found:
        return network
    for key, array in found.items():
        if not are_counts(array):
            raise UnfitArrays(f"{key} that are not counts of antennas. Give whole numbers from 1.")
    counts = Counts(**{key: array.astype(int) for key, array in found.items()})
    refuse_filled_padding(network, counts, network.values == 0)
    return with_antennas(network, counts)


def _with_positions(
    network: Network, transmitters: Array | None, receivers: Array | None
) -> Network:
    """The network with these positions, of which each has two or three coordinates."""
    checked = []
    for positions, count in ((transmitters, network.users), (receivers, network.receiver_count)):
        if positions is None or positions.shape not in ((count, 2), (count, 3)):
            raise UnfitArrays(
                f"positions that do not fit. Give 'transmitters' of shape [{network.users}, 2] "
                f"and 'receivers' of shape [{network.receiver_count}, 2]."
            )
        checked.append(positions)
    return network.placed(*checked)


def to_arrays(network: Network, layout: ChannelLayout) -> dict[str, Array]:
    """Dense copies of a network's arrays. A recording is in "series", beside its mean.

    The arrays that the network lacks are left out of the dict.
    """
    if network.links is not None:
        network = _dense_if_memory_allows(network.drawn())
    arrays = {
        _name_of_channels(layout): _in_order_of(layout, network.values, network),
        "series": None if network.series is None else _in_order_of(layout, network.series, network),
        "cell": network.receiver_of if layout.is_uplink else network.cell,
        "transmitters": network.transmitters,
        "receivers": network.receivers,
        "rx_antennas": network.receive_antennas,
        "tx_antennas": network.transmit_antennas,
    }
    return {name: array.copy() for name, array in arrays.items() if array is not None}


def _dense_if_memory_allows(network: Network) -> Network:
    """A sparse network as a dense one. It raises an error if that would not fit in memory."""
    snapshots = 1 if network.series is None else 1 + len(network.series)
    size = 2.0 * snapshots * network.users**2 * network.values[0].nbytes
    require_memory("draw", size, "It gives dense arrays, so draw fewer users.")
    return network.dense()


def _in_order_of(layout: ChannelLayout, channels: Array, network: Network) -> Array:
    """A view of channels [..., rx, tx, *network.axes] with the axes that researchers expect.

    A single receiver has no axis of its own, and an uplink has its transmitters first.
    """
    rx_axis = -len(network.axes) - 2
    if layout.has_one_receiver:
        return channels.squeeze(rx_axis)
    if layout.is_uplink:
        return channels.swapaxes(rx_axis, rx_axis + 1)
    return channels
