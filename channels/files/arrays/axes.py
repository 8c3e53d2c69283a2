"""From an array with axes in any order to [time, rx, tx, *channel]."""

import math
import re

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError, suggestion
from ...radio.layouts import ChannelLayout
from ...settings import ChannelSettings, axis_index
from ..remarks import AmbiguityError, too_few

SIONNA = ("draw", "rx", "rx_antenna", "tx", "tx_antenna", "time", "carrier")
ALIASES = {
    **{name: name for name in SIONNA},
    **dict.fromkeys(("receiver", "terminal"), "rx"),
    **dict.fromkeys(("transmitter", "station", "user"), "tx"),
    **dict.fromkeys(("subcarrier", "channel", "frequency"), "carrier"),
    **dict.fromkeys(("batch", "trial", "realization"), "draw"),
    "symbol": "time",
    "rx_ant": "rx_antenna",
    "tx_ant": "tx_antenna",
    **dict.fromkeys(("sample", "realisation", "drop"), "draw"),
    **dict.fromkeys(("freq", "tone"), "carrier"),
    "time_step": "time",
    **dict.fromkeys(("real_imag", "re_im", "iq", "complex"), "real_imag"),
    "path": "path",  # of an impulse response
    "cell": "cell",  # beside `terminal`, which then counts within each cell
}
UPLINK_ALIASES = ALIASES | {"terminal": "tx", "station": "rx"}


def known_axis(name: str, layout: ChannelLayout) -> str | None:
    word = re.sub(r"[\s-]+", "_", name.strip().lower())
    aliases = UPLINK_ALIASES if layout.is_uplink else ALIASES
    return aliases.get(word) or aliases.get(word.removeprefix("num_").removesuffix("s"))


def _axis(key: str, name: str, layout: ChannelLayout) -> str:
    if (axis := known_axis(name, layout)) is None:
        raise InputError(
            f"channel.{key}: '{name}' is not an axis. {suggestion(name.lower(), ALIASES)}"
        )
    return axis


def factors(name: str) -> list[str]:
    """`rx` and `tx` of the product "rx*tx=4"."""
    return [factor.partition("=")[0] for factor in name.split("*")]


def given_axes(given: str | tuple[str, ...], layout: ChannelLayout) -> list[str]:
    """`channel.axes` in the standard names. A product stays one name."""

    def standard(factor: str) -> str:
        name, sign, length = (part.strip() for part in factor.partition("="))
        if sign and not (length.isdecimal() and len(length) < 10 and int(length)):
            raise InputError(f"channel.axes: '{factor}' gives no length. Write it as in carrier=8.")
        return _axis("axes", name, layout) + sign + length

    if isinstance(given, str):
        tight = re.sub(r"\s*([*=])\s*", r"\1", given)
        given = tuple(tight.split("," if "," in given else None))
    names = ["*".join(map(standard, word.split("*"))) for word in given]
    every = [factor for name in names for factor in factors(name)]
    if len(set(every)) < len(every):
        raise InputError("channel.axes: names an axis twice. Name each once.")
    return names


def _lengths(source: str, name: str, total: int, carriers: int | None) -> list[int]:
    """Of a product's factors. One may be left open, or `rx` and `tx`, which are then equal."""
    usual = {"real_imag": 2, "carrier": carriers if "*" in name else None}
    parts = (factor.partition("=") for factor in name.split("*"))
    known = {axis: int(length) if length else usual.get(axis) for axis, _, length in parts}
    unknown = {axis for axis, length in known.items() if length is None}
    if len(unknown) > 1 and unknown != {"rx", "tx"}:
        raise InputError(
            f"channel.axes: '{name}' leaves open how {total} entries split. Give lengths, as in "
            "'rx*tx*carrier=8'."
        )
    rest = total // math.prod(length or 1 for length in known.values())
    lengths = [n or (math.isqrt(rest) if len(unknown) == 2 else rest) for n in known.values()]
    if math.prod(lengths) != total:
        raise InputError(
            f"{source}: has an axis of {total} entries, which cannot be '{name}'. Correct "
            "channel.axes."
        )
    return lengths


def unfolded(
    source: str, array: Array, names: list[str], carriers: int | None
) -> tuple[Array, list[str]]:
    """One axis for each name, and none for "". A product's last factor runs fastest."""
    shape = array.shape + (1,) * (len(names) - array.ndim)
    named = [(name, total) for name, total in zip(names, shape, strict=True) if name]
    lengths = [n for name, total in named for n in _lengths(source, name, total, carriers)]
    return array.reshape(lengths), [factor for name, _ in named for factor in factors(name)]


def by_terminal(
    array: Array, names: list[str], layout: ChannelLayout
) -> tuple[Array, list[str], Array | None]:
    """Joins the axes `cell` and `terminal` into one, cell after cell, and gives each one's cell."""
    if "cell" not in names:
        return array, names, None
    terminal = "tx" if layout.is_uplink else "rx"
    if terminal not in names or layout.has_one_receiver:
        raise InputError("channel.axes: 'cell' goes with 'terminal' and 'station'. Name all three.")
    array = np.moveaxis(array, [names.index("cell"), names.index(terminal)], [0, 1])
    cells, each, *others = array.shape
    if each > 1 and layout.is_paired:
        raise InputError(
            f"problem.kind: '{layout.kind}' has one receiver for each transmitter, and the "
            f"channels have {each} terminals in each cell. Use 'broadcast' or 'uplink'."
        )
    rest = [name for name in names if name not in ("cell", terminal)]
    return array.reshape(cells * each, *others), [terminal, *rest], np.arange(cells).repeat(each)


def selected(settings: ChannelSettings, layout: ChannelLayout) -> dict[str, int]:
    given = settings.select or {}
    return {_axis("select", name, layout): axis_index(name, given[name]) for name in given}


def cut(array: Array, axis: int, name: str, index: int) -> Array:
    """What `select` keeps of an axis, as an axis of length 1."""
    if not 0 <= index < array.shape[axis]:
        raise InputError(f"channel.select: {name} runs from 0 to {array.shape[axis] - 1}.")
    return array[(slice(None),) * axis + (slice(index, index + 1),)]


def draws_taken(source: object, draws: int, trial: int | Array, selected: int | None) -> Array:
    """[trials]: the `selected` draw for all, or each trial's own, or the only one."""
    own = trial if draws > 1 else 0
    taken = np.full(np.size(trial), own if selected is None else selected)
    if 0 <= taken.min() <= taken.max() < draws:
        return taken
    if selected is not None:
        raise InputError(f"channel.select: draw runs from 0 to {draws - 1} in {source}.")
    raise too_few(source, draws)


def arrange(
    source: str,
    array: Array,
    names: list[str],
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
    carriers: bool,
) -> tuple[Array, str]:
    """The array in the standard order, and a note on which draw was taken.

    Several trials' draws take the place of the time axis. Matrices keep a carrier axis of length 1
    only with `carriers`.
    """
    order, shape = ("draw", "time", "rx", "tx", "carrier", "rx_antenna", "tx_antenna"), array.shape
    names = names + [name for name in order if name not in names]
    array = array.reshape(shape + (1,) * (len(order) - array.ndim))
    array = array.transpose([names.index(name) for name in order])
    if array.size == 0:
        raise InputError(f"{source}: has shape {list(shape)}, so it is empty. Give channels.")
    chosen = selected(settings, layout)
    draws = len(array)
    taken = draws_taken(source, draws, trial, chosen.pop("draw", None))
    for name, index in chosen.items():
        if name not in order:
            raise InputError(f"channel.select: there is no '{name}' to choose from. Remove it.")
        array = cut(array, order.index(name), name, index)
    sizes = dict(zip(order, array.shape, strict=True))
    kept = layout.axes(sizes["carrier"] > 1 or (carriers and "carrier" not in chosen))
    unused = [name for name in order[2:] if name not in kept]
    for name in (*unused, *(() if settings.series else ("time",))):
        if sizes[name] > 1:
            other = "set channel.series = true" if name == "time" else "change problem.kind"
            raise AmbiguityError(
                f"{source}: has {sizes[name]} entries along '{name}', and this '{layout.kind}' "
                f"problem takes one. Set channel.select = {{{name} = 0}}, or {other}.",
                "channel.select",
                [{name: 0}] * (name == "time"),
            )
    if layout.is_paired and sizes["rx"] != sizes["tx"]:
        raise InputError(
            f"{source}: shape {list(shape)} gives {sizes['rx']} receivers and {sizes['tx']} "
            "transmitters, which must be as many. Name the axes in channel.axes."
        )
    array = array.squeeze(tuple(order.index(name) for name in unused if name != "rx"))
    in_a_row = (np.diff(taken) == 1).all()  # then they need no copy
    some = slice(taken[0], taken[-1] + 1) if in_a_row else taken
    arranged = array[some, 0] if isinstance(trial, np.ndarray) else array[taken[0]]
    return arranged, f", draw {taken[0]} of {draws}" if draws > 1 else ""
