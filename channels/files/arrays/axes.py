"""From an array with named axes in any order to the standard order, [time, rx, tx, *link].

An axis may be a product such as "rx*tx", which holds several axes flattened into one. The name ""
marks an axis of length 1 that has no role. The axis "draw" counts independent realisations of the
channels, of which trial t of a sweep takes draw t.

`link` stands for the axes of one link's channel: carriers, antennas or both. A `ChannelLayout` says
which axes the kind of problem expects, and `source` names the file or key, for messages.
"""

import math
import re

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError, suggestion
from ...radio.layouts import ChannelLayout
from ...settings import ChannelSettings, axis_index
from ..remarks import AmbiguityError, too_few

SIONNA = ("draw", "rx", "rx_antenna", "tx", "tx_antenna", "time", "carrier")
# These are the names that users may write, each with its standard name.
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
    "path": "path",  # It counts the paths of an impulse response.
    "cell": "cell",  # It goes with `terminal`, which then counts within each cell.
}
UPLINK_ALIASES = ALIASES | {"terminal": "tx", "station": "rx"}

_STANDARD_ORDER = ("draw", "time", "rx", "tx", "carrier", "rx_antenna", "tx_antenna")
_MOST_DIGITS = 9  # A length in `channel.axes` has at most so many.


def known_axis(name: str, layout: ChannelLayout) -> str | None:
    """The standard name of an axis such as "Subcarriers" or "num_rx_ant", if it has one."""
    word = re.sub(r"[\s-]+", "_", name.strip().lower())
    aliases = UPLINK_ALIASES if layout.is_uplink else ALIASES
    return aliases.get(word) or aliases.get(word.removeprefix("num_").removesuffix("s"))


def _standard_axis(key: str, name: str, layout: ChannelLayout) -> str:
    """The standard name of an axis that `channel.<key>` names. An unknown one is refused."""
    axis = known_axis(name, layout)
    if axis is None:
        raise InputError(
            f"channel.{key}: '{name}' is not an axis. {suggestion(name.lower(), ALIASES)}"
        )
    return axis


def _factors(name: str) -> list[str]:
    """The axes within a product: `rx` and `tx` of "rx*tx=4"."""
    return [factor.partition("=")[0] for factor in name.split("*")]


def _standard_factor(factor: str, layout: ChannelLayout) -> str:
    """One factor of a product under its standard name: "carrier=8" of "tone = 8"."""
    name, equals, length = (part.strip() for part in factor.partition("="))
    if equals and not (length.isdecimal() and len(length) <= _MOST_DIGITS and int(length) > 0):
        raise InputError(f"channel.axes: '{factor}' gives no length. Write it as in carrier=8.")
    return _standard_axis("axes", name, layout) + equals + length


def given_axes(given: str | tuple[str, ...], layout: ChannelLayout) -> list[str]:
    """The value of `channel.axes` in the standard names. A product stays one name."""
    if isinstance(given, str):
        tight = re.sub(r"\s*([*=])\s*", r"\1", given)
        given = tuple(tight.split("," if "," in given else None))
    names = [
        "*".join(_standard_factor(factor, layout) for factor in word.split("*")) for word in given
    ]
    axes = [factor for name in names for factor in _factors(name)]
    if len(set(axes)) < len(axes):
        raise InputError("channel.axes: names an axis twice. Name each once.")
    return names


def _factor_lengths(source: str, name: str, total: int, carriers: int | None) -> list[int]:
    """The lengths of the factors of an axis with `total` entries.

    One length may be left open, or those of `rx` and `tx`, which are then equal.
    """
    implied = {"real_imag": 2, "carrier": carriers if "*" in name else None}
    known: dict[str, int | None] = {}
    for factor in name.split("*"):
        axis, _, written = factor.partition("=")
        known[axis] = int(written) if written else implied.get(axis)
    unknown = {axis for axis, length in known.items() if length is None}
    if len(unknown) > 1 and unknown != {"rx", "tx"}:
        raise InputError(
            f"channel.axes: '{name}' leaves open how {total} entries split. Give lengths, as in "
            "'rx*tx*carrier=8'."
        )
    rest = total // math.prod(length or 1 for length in known.values())
    open_length = math.isqrt(rest) if len(unknown) == 2 else rest
    lengths = [length or open_length for length in known.values()]
    if math.prod(lengths) != total:
        raise InputError(
            f"{source}: has an axis of {total} entries, which cannot be '{name}'. Correct "
            "channel.axes."
        )
    return lengths


def unfold_products(
    source: str, array: Array, names: list[str], carriers: int | None
) -> tuple[Array, list[str]]:
    """Reshape to one axis for each factor and none for "", and return those axes' names too.

    A product's last factor runs fastest. `carriers` is `channel.carriers`.
    """
    shape = array.shape + (1,) * (len(names) - array.ndim)
    lengths: list[int] = []
    axes: list[str] = []
    for name, total in zip(names, shape, strict=True):
        if name:
            lengths += _factor_lengths(source, name, total, carriers)
            axes += _factors(name)
    return array.reshape(lengths), axes


def by_terminal(
    array: Array, names: list[str], layout: ChannelLayout
) -> tuple[Array, list[str], Array | None]:
    """Join the axes `cell` and `terminal` into one, cell after cell.

    A cell is a radio cell. In `names` the terminals' axis is "tx" on an uplink and otherwise "rx",
    and the joined axis keeps that name and comes first.

    Returns:
        The array, the names of its axes, and each terminal's cell (None without an axis `cell`).
    """
    if "cell" not in names:
        return array, names, None
    terminal = "tx" if layout.is_uplink else "rx"
    if terminal not in names or layout.has_one_receiver:
        raise InputError("channel.axes: 'cell' goes with 'terminal' and 'station'. Name all three.")
    array = np.moveaxis(array, [names.index("cell"), names.index(terminal)], [0, 1])
    cells, per_cell, *other_lengths = array.shape
    if per_cell > 1 and layout.is_paired:
        raise InputError(
            f"problem.kind: '{layout.kind}' has one receiver for each transmitter, and the "
            f"channels have {per_cell} terminals in each cell. Use 'broadcast' or 'uplink'."
        )
    other_names = [name for name in names if name not in ("cell", terminal)]
    joined = array.reshape(cells * per_cell, *other_lengths)
    return joined, [terminal, *other_names], np.arange(cells).repeat(per_cell)


def selected_indices(settings: ChannelSettings, layout: ChannelLayout) -> dict[str, int]:
    """The index that `channel.select` chooses along each axis, by the axis's standard name."""
    given = settings.select or {}
    return {_standard_axis("select", name, layout): axis_index(name, given[name]) for name in given}


def keep_index(array: Array, axis: int, name: str, index: int) -> Array:
    """Keep one index of the axis called `name`, as an axis of length 1."""
    if not 0 <= index < array.shape[axis]:
        raise InputError(f"channel.select: {name} runs from 0 to {array.shape[axis] - 1}.")
    return array[(slice(None),) * axis + (slice(index, index + 1),)]


def draws_taken(source: object, draws: int, trial: int | Array, selected: int | None) -> Array:
    """The draw of each trial, [trials]: the `selected` one for all, its own, or the only one."""
    own = trial if draws > 1 else 0
    taken = np.full(np.size(trial), own if selected is None else selected)
    if 0 <= taken.min() <= taken.max() < draws:
        return taken
    if selected is not None:
        raise InputError(f"channel.select: draw runs from 0 to {draws - 1} in {source}.")
    raise too_few(source, draws)


def describe_draw(taken: Array, draws: int) -> str:
    """The note for a network's origin on which of several draws it is."""
    return f", draw {taken[0]} of {draws}" if draws > 1 else ""


def _in_standard_order(array: Array, names: list[str]) -> Array:
    """Transpose to `_STANDARD_ORDER`, with length 1 for the axes that the array lacks.

    `names` are the standard names of the array's axes. The result always has seven axes.
    """
    names = names + [name for name in _STANDARD_ORDER if name not in names]
    array = array.reshape(array.shape + (1,) * (len(_STANDARD_ORDER) - array.ndim))
    return array.transpose([names.index(name) for name in _STANDARD_ORDER])


def _surplus_axis_error(source: str, name: str, length: int, layout: ChannelLayout) -> InputError:
    """The error for several entries along an axis that the problem does not have."""
    if name == "time":
        alternative = "set channel.series = true"
        choices = [{name: 0}]
    else:
        alternative = "change problem.kind"
        choices = []
    return AmbiguityError(
        f"{source}: has {length} entries along '{name}', and this '{layout.kind}' problem takes "
        f"one. Set channel.select = {{{name} = 0}}, or {alternative}.",
        "channel.select",
        choices,
    )


def _take_draws(array: Array, taken: Array, trial: int | Array) -> Array:
    """From [draw, time, ...], take one trial's [time, ...] or several trials' [trial, ...].

    `taken` holds the index of each trial's draw. `trial` only tells the two cases apart, by being a
    number or an array. Several trials get the first time step of their draws.
    """
    if not isinstance(trial, np.ndarray):
        return np.asarray(array[taken[0]])
    are_consecutive = (np.diff(taken) == 1).all()
    if are_consecutive:  # A slice needs no copy.
        return array[taken[0] : taken[-1] + 1, 0]
    return np.asarray(array[taken, 0])


def arrange(
    source: str,
    array: Array,
    names: list[str],
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
    carriers: bool,
) -> tuple[Array, str]:
    """The trial's draw as [time, rx, tx, *link], and a note on which draw that is.

    Args:
        names: The standard name of each axis of `array`, without products.
        trial: The number of the trial. Several trials' draws take the place of the time axis.
        carriers: Whether matrices keep a carrier axis even if its length is 1.
    """
    shape = list(array.shape)
    array = _in_standard_order(array, names)
    if array.size == 0:
        raise InputError(f"{source}: has shape {shape}, so it is empty. Give channels.")

    chosen = selected_indices(settings, layout)
    draws = len(array)
    taken = draws_taken(source, draws, trial, chosen.pop("draw", None))
    for name, index in chosen.items():
        if name not in _STANDARD_ORDER:
            raise InputError(f"channel.select: there is no '{name}' to choose from. Remove it.")
        array = keep_index(array, _STANDARD_ORDER.index(name), name, index)

    sizes = dict(zip(_STANDARD_ORDER, array.shape, strict=True))
    keeps_carriers = sizes["carrier"] > 1 or (carriers and "carrier" not in chosen)
    wanted = ("draw", "time", *layout.axes(keeps_carriers))
    surplus = [name for name in _STANDARD_ORDER if name not in wanted]
    must_be_single = surplus if settings.series else [*surplus, "time"]
    for name in must_be_single:
        if sizes[name] > 1:
            raise _surplus_axis_error(source, name, sizes[name], layout)
    if layout.is_paired and sizes["rx"] != sizes["tx"]:
        raise InputError(
            f"{source}: shape {shape} gives {sizes['rx']} receivers and {sizes['tx']} "
            "transmitters, which must be as many. Name the axes in channel.axes."
        )

    # A network has an axis of receivers even if there is only one.
    array = array.squeeze(tuple(_STANDARD_ORDER.index(name) for name in surplus if name != "rx"))
    return _take_draws(array, taken, trial), describe_draw(taken, draws)
