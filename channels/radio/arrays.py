"""A network as the named arrays that a researcher's model returns, and that `draw` gives."""

from collections.abc import Mapping

import numpy as np

from ...core.arrays import Array
from ...core.errors import suggestion
from ...core.memory import require_memory
from .antennas import (
    ENDS,
    Counts,
    Unfit,
    are_counts,
    counts_from_shapes,
    is_ragged,
    padded_matrices,
    refuse_filled_padding,
    with_antennas,
)
from .layouts import GAINS, ChannelLayout
from .network import Network

EXTRAS = ("cell", "transmitters", "receivers")


def _main_name(layout: ChannelLayout) -> str:
    return "gains" if not layout.has_antennas else "H"


def _numbers(name: str, given: object) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        raise Unfit(f"{name} with rows of unequal lengths. Return an array.") from None
    coefficients = name.startswith("H")
    if array.dtype.kind == "c" and not coefficients:
        raise Unfit(f"complex {name}. Return real numbers; a power gain is abs(h)**2.")
    if array.dtype.kind not in "biufc":
        raise Unfit(f"{given!r:.40} as {name}. Return an array of numbers.")
    array = array.astype(complex if coefficients else float)
    faults = {"NaN or infinity": ~np.isfinite(array), "a number above 1e60": np.abs(array) > 1e60}
    if name == "gains":
        faults["a negative gain"] = array < 0
    for fault, where in faults.items():
        if where.any():
            raise Unfit(f"{fault} at {name}{np.argwhere(where)[0].tolist()}. Give linear values.")
    return array


def _channels(name: str, given: object, layout: ChannelLayout) -> Network:
    shapes = None
    if name == "H" and is_ragged(given):
        array, shapes = padded_matrices(given, _numbers)
    else:
        array = _numbers(name, given)
    carriers = array.ndim > len(layout.axes())
    axes = layout.axes(carriers)
    values = array[..., None] if axes[array.ndim :] == GAINS else array
    paired = layout.is_paired
    if values.ndim != len(axes) or not values.size or (paired and len(values) != values.shape[1]):
        other = " or [rx, tx]" if name == "gains" else " or a carrier axis before the antennas too"
        raise Unfit(
            f"{name} of shape {list(array.shape)}. A '{layout.kind}' problem needs "
            f"[{', '.join(layout.axes())}]{other}{', with as many rx as tx' * paired}."
        )
    if axes[0] == "tx":
        values = np.ascontiguousarray(values.swapaxes(0, 1)) if "rx" in axes else values[None]
    network = Network(values, layout.link_axes(carriers))
    return network if shapes is None else with_antennas(network, counts_from_shapes(shapes, axes))


def _with_counts(network: Network, given: Mapping[str, object]) -> Network:
    found = {key: _numbers(key, given[key]) for key in ENDS if given.get(key) is not None}
    if not found:
        return network
    for key in (key for key, array in found.items() if not are_counts(array)):
        raise Unfit(f"{key} that are not counts of antennas. Give whole numbers from 1.")
    counts = Counts(**{key: array.astype(int) for key, array in found.items()})
    refuse_filled_padding(network, counts, network.values == 0)
    return with_antennas(network, counts)


def from_arrays(returned: object, layout: ChannelLayout) -> Network:
    name = _main_name(layout)
    given = dict(returned) if isinstance(returned, Mapping) else {name: returned}
    if name not in given:
        raise Unfit(f"no '{name}', which a '{layout.kind}' problem needs. Add it to the dict.")
    known = (name, *EXTRAS, *(ENDS if name == "H" else ()))
    for key in given.keys() - set(known):
        raise Unfit(f"the unknown key {key!r}. {suggestion(str(key), known)}")
    network = _with_counts(_channels(name, given[name], layout), given)
    values = network.values
    cell, transmitters, receivers = (
        None if given.get(key) is None else _numbers(key, given[key]) for key in EXTRAS
    )
    if layout.has_cells:
        network = network.serving(cell, layout)
    elif cell is not None and cell.tolist() != list(range(len(values))):
        raise Unfit(f"a 'cell', which does not apply to '{layout.kind}'. Leave it out.")
    if transmitters is None and receivers is None:
        return network
    places = []
    for at, count in ((transmitters, network.users), (receivers, len(values))):
        if at is None or at.shape not in ((count, 2), (count, 3)):
            raise Unfit(
                f"positions that do not fit. Give 'transmitters' of shape [{network.users}, 2] "
                f"and 'receivers' of shape [{len(values)}, 2]."
            )
        places.append(at)
    return network.placed(*places)


def to_arrays(network: Network, layout: ChannelLayout) -> dict[str, Array]:
    """Dense copies. A recording is given whole in `series`, beside its mean."""
    if network.links is not None:
        network = network.drawn()
        copies = 1 if network.series is None else 1 + len(network.series)
        size = 2.0 * copies * network.users**2 * network.values[0].nbytes
        require_memory("draw", size, "It gives dense arrays, so draw fewer users.")
        network = network.dense()
    arrays = {_main_name(layout): network.values, "series": network.series}
    if layout.axes()[0] == "tx":
        rx, shared = -len(network.axes) - 2, layout.has_one_receiver
        arrays = {
            key: array.squeeze(rx) if shared else array.swapaxes(rx, rx + 1)
            for key, array in arrays.items()
            if array is not None
        }
    arrays |= {name: getattr(network, name) for name in EXTRAS}
    arrays |= {"rx_antennas": network.receive_antennas, "tx_antennas": network.transmit_antennas}
    if layout.is_uplink:
        arrays["cell"] = network.receiver_of
    return {name: array.copy() for name, array in arrays.items() if array is not None}
