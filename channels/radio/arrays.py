"""A network as the named arrays that a researcher's model returns, and that `draw` gives."""

from collections.abc import Mapping

import numpy as np

from ...core.arrays import Array
from ...core.errors import suggestion
from ...core.memory import require_memory
from .network import GAINS, LAYOUTS, Network, link_axes

EXTRAS = ("cell", "transmitters", "receivers")


class Unfit(ValueError):
    """What is wrong with a model's arrays, in words that follow "returned"."""


def _main_name(kind: str) -> str:
    return "gains" if link_axes(kind) == GAINS else "H"


def _numbers(name: str, given: object) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        raise Unfit(f"{name} with rows of unequal lengths. Return an array.") from None
    if array.dtype.kind == "c" and name != "H":
        raise Unfit(f"complex {name}. Return real numbers; a power gain is abs(h)**2.")
    if array.dtype.kind not in "biufc":
        raise Unfit(f"{given!r:.40} as {name}. Return an array of numbers.")
    array = array.astype(complex if name == "H" else float)
    faults = {"NaN or infinity": ~np.isfinite(array), "a number above 1e60": np.abs(array) > 1e60}
    if name == "gains":
        faults["a negative gain"] = array < 0
    for fault, where in faults.items():
        if where.any():
            raise Unfit(f"{fault} at {name}{np.argwhere(where)[0].tolist()}. Give linear values.")
    return array


def _channels(name: str, array: Array, kind: str) -> Array:
    """[rx, tx, *link]"""
    layout = LAYOUTS[kind]
    values = array[..., None] if layout[array.ndim :] == ("carrier",) else array
    paired = kind in ("siso", "mimo")
    if values.ndim != len(layout) or not values.size or (paired and len(values) != values.shape[1]):
        wanted = f"[{', '.join(layout)}]" + " or [rx, tx]" * (name == "gains")
        raise Unfit(
            f"{name} of shape {list(array.shape)}. A '{kind}' problem needs {wanted}"
            f"{', with as many rx as tx' * paired}."
        )
    return values if "rx" in layout else values[None]


def from_arrays(returned: object, kind: str) -> Network:
    name = _main_name(kind)
    given = dict(returned) if isinstance(returned, Mapping) else {name: returned}
    if name not in given:
        raise Unfit(f"no '{name}', which a '{kind}' problem needs. Add it to the dict.")
    for key in given.keys() - {name, *EXTRAS}:
        raise Unfit(f"the unknown key {key!r}. {suggestion(str(key), (name, *EXTRAS))}")
    values = _channels(name, _numbers(name, given[name]), kind)
    cell, transmitters, receivers = (
        None if given.get(key) is None else _numbers(key, given[key]) for key in EXTRAS
    )
    if kind != "broadcast" and cell is not None and cell.tolist() != list(range(len(values))):
        raise Unfit(f"a 'cell', which does not apply to '{kind}'. Leave it out.")
    network = Network(values, link_axes(kind), cell=cell if kind == "broadcast" else None)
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


def to_arrays(network: Network, kind: str) -> dict[str, Array]:
    """Dense copies. A recording is given whole in `series`, beside its mean."""
    if network.links is not None:
        copies = 1 if network.series is None else 1 + len(network.series)
        size = 2.0 * copies * network.users**2 * network.values[0].nbytes
        require_memory("draw", size, "It gives dense arrays, so draw fewer users.")
        network = network.dense()
    arrays = {_main_name(kind): network.values, "series": network.series}
    if "rx" not in LAYOUTS[kind]:
        shared = -len(LAYOUTS[kind]) - 1
        arrays = {k: v.squeeze(shared) for k, v in arrays.items() if v is not None}
    arrays |= {name: getattr(network, name) for name in EXTRAS}
    return {name: array.copy() for name, array in arrays.items() if array is not None}
