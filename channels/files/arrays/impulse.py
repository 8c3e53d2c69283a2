"""From an impulse response, with an axis of paths and their delays, to a frequency response.

The array may hold several draws of the channels, of which trial t of a sweep takes draw t.

`Stored` is the array with its variable's name and its file of named arrays (`container`). `names`
names the array's axes, and `MATRICES` the two of antennas. A "note" is a clause for the network's
`origin`, the text that says how it was read.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError, suggestion
from ....core.files import check_array_size
from ...radio.layouts import MATRICES, ChannelLayout
from ...settings import ChannelSettings
from ..containers.variables import COMPLEX_BYTES, with_imaginary
from ..remarks import AmbiguityError, chose, doubt
from .axes import describe_draw, draws_taken, keep_index, selected_indices
from .stored import Stored, leaf, parent_prefix, words_of

# Delays are in seconds. Longer ones than these are refused, and doubted, as being in another unit.
_LONGEST_DELAY = 1.0
_LONGEST_USUAL_DELAY = 1e-3
_PADDING_DELAY = -1  # Sionna gives this delay to a path that does not exist.

# These are the sets of the coefficients' axes that their delays may lack, the likeliest first.
_AXES_DELAYS_MAY_LACK: list[set[str]] = [
    {"time", *MATRICES},
    {"time"},
    {*MATRICES},
    set(),
    {"draw", "time", *MATRICES},
    {"draw", "time", "rx", "tx", "cell", *MATRICES},
]


class FrequencyResponse(NamedTuple):
    """The channels at each carrier, with a draw for each trial."""

    array: Array
    names: list[str]  # The last of these axes is "carrier".
    settings: ChannelSettings  # Its `select` keeps only what has not been applied yet.
    delays_name: str | None  # The variable that gave the delays, if any were read.
    note: str  # What was done, for the network's origin.


class _Paths(NamedTuple):
    """An impulse response. The delays have the coefficients' axes, with length 1 where shared."""

    coefficients: Array
    delays: Array  # They are in seconds.
    names: list[str]


def named_like_delays(name: str) -> bool:
    return bool(re.match("(?i)(path_?)?(tau|delay)", leaf(name)))


def delays_beside(stored: Stored) -> list[str]:
    """The arrays of the same struct or group that are named like delays.

    These are names in the container, such as `run.tau` for `run.a`. There are none for an array
    without a container.
    """
    if not stored.container:
        return []
    prefix = parent_prefix(stored.name)
    return [
        name
        for name in stored.container.entries
        if name != stored.name and parent_prefix(name) == prefix and named_like_delays(name)
    ]


def _lengths_above_one(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length > 1]


def delay_shape(
    saved: tuple[int, ...], shape: tuple[int, ...], names: list[str]
) -> tuple[int, ...] | None:
    """The shape in which delays broadcast against their coefficients, or None if they do not fit.

    An exact fit goes before one that differs in axes of length 1.

    Args:
        saved: The shape of the delays in the file.
        shape: The shape of the coefficients, whose axes are `names`.
    """
    loose_fit = None
    for shared in _AXES_DELAYS_MAY_LACK:
        lacking = {*shared, "real_imag", ""}
        axes = list(zip(names, shape, strict=False))
        kept = tuple(length for name, length in axes if name not in lacking)
        lined_up = tuple(1 if name in lacking else length for name, length in axes)
        if kept == saved:
            return lined_up
        if loose_fit is None and _lengths_above_one(kept) == _lengths_above_one(saved):
            loose_fit = lined_up
    return loose_fit


def has_delays(stored: Stored, names: list[str]) -> bool:
    """Whether delays beside the array fit it, if these were its axes."""
    entries = stored.container.entries if stored.container else {}
    shapes = (entries[name].shape for name in delays_beside(stored))
    return any(delay_shape(saved, stored.raw.shape, names) for saved in shapes)


def refuse_impulse_keys(
    stored: Stored, array: Array, names: list[str], settings: ChannelSettings
) -> None:
    """Refuse the keys of an impulse response for an array that has no paths.

    `channel.carriers` may still repeat how many carriers the array has.
    """
    carriers = array.shape[names.index("carrier")] if "carrier" in names else 1
    misplaced = [key for key in ("delays", "spacing") if getattr(settings, key) is not None]
    if settings.carriers not in (None, carriers):
        misplaced.append("carriers")
    if misplaced:
        raise InputError(
            f"channel.{misplaced[0]}: applies to an impulse response, and {stored.source} is read "
            f"as [{', '.join(names)}]. Remove the key, or name a 'path' axis in channel.axes."
        )


def _find_delays(stored: Stored, given: str | None) -> str:
    """The variable that `channel.delays` names, or else the only one that is named like delays."""
    if stored.container and given:
        name = stored.container.named(given)
        if name is None:
            hint = suggestion(given, stored.container.entries)
            raise InputError(f"channel.delays: {stored.source} has no array '{given}'. {hint}")
        return name
    found = delays_beside(stored)
    if len(found) != 1:
        raise AmbiguityError(
            f"{stored.subject} needs its paths' delays for several carriers. Save them in the same "
            "file and name them in channel.delays, or set channel.carriers = 1.",
            "channel.delays",
            found,
        )
    return found[0]


def _read_delays(
    stored: Stored, shape: tuple[int, ...], names: list[str], given: str | None
) -> tuple[str, Array]:
    """The delays' name, and their seconds in a shape that broadcasts against `shape`."""
    name = _find_delays(stored, given)
    assert stored.container
    delays = stored.container.load(name)
    lined_up = delay_shape(delays.shape, shape, names)
    if lined_up is None or np.iscomplexobj(delays):
        raise InputError(
            f"channel.delays: '{name}' {list(delays.shape)} does not give a real delay for each "
            f"path of {list(shape)} as [{', '.join(names)}]. Check that key and channel.axes."
        )
    longest = np.nan_to_num(delays).max()
    if longest >= _LONGEST_DELAY or words_of(name) & {"ns", "us", "ms"}:
        raise InputError(f"channel.delays: '{name}' reaches {longest:g}. Save it in seconds.")
    if given is None:
        chose("channel.delays", name)
        if longest > _LONGEST_USUAL_DELAY:
            doubt(
                f"{stored.source}: '{name}' was read as delays of up to {longest:g} seconds. If "
                "that is right, name it in channel.delays."
            )
    return name, delays.reshape(lined_up)


def _checked_carrier_count(stored: Stored, names: list[str], settings: ChannelSettings) -> int:
    """The number of carriers, once the keys are known to say all that summing the paths needs."""
    if "carrier" in names:
        raise InputError("channel.axes: names both 'path' and 'carrier'. Keep one.")
    if settings.carriers is None or (settings.carriers > 1 and settings.spacing is None):
        message = (
            f"{stored.subject} is an impulse response, with an axis of paths. Set channel.carriers "
            "= 1 for their sum, or channel.carriers, channel.spacing (Hz) and channel.delays for "
            "a frequency response."
        )
        was_guessed_for_sionna = len(names) > 5 and settings.axes in (None, "sionna")
        if was_guessed_for_sionna:
            message += " If it is one already, set channel.axes = 'sionna-cfr'."
        raise AmbiguityError(message, "channel.carriers", [1])
    is_complex = np.iscomplexobj(stored.raw) or "real_imag" in names
    are_coefficients = settings.values == "complex" or (is_complex and settings.values is None)
    if not are_coefficients:
        raise AmbiguityError(
            f"{stored.subject} has paths, which add up only as coefficients with their phases. If "
            "they are such, set channel.values = 'complex'.",
            "channel.values",
            ["complex"],
        )
    return settings.carriers


def _take_draws(
    source: str, paths: _Paths, trial: int | Array, selected: int | None
) -> tuple[_Paths, str]:
    """Keep one draw for each trial along an axis "draw", and give a note on which that is.

    `selected` is the draw that `channel.select` fixes for all trials, or None. The axis then has
    one entry for each trial, and is added in front if the array had none.
    """
    if "draw" not in paths.names:
        paths = _Paths(paths.coefficients[None], paths.delays[None], ["draw", *paths.names])
    axis = paths.names.index("draw")
    draws = paths.coefficients.shape[axis]
    taken = draws_taken(source, draws, trial, selected)
    coefficients = paths.coefficients.take(taken, axis)
    delays = paths.delays.take(taken % paths.delays.shape[axis], axis)  # Draws may share delays.
    return _Paths(coefficients, delays, paths.names), describe_draw(taken, draws)


def _select(paths: _Paths, name: str, index: int) -> _Paths:
    """Keep one index of the axis called `name`."""
    axis = paths.names.index(name)
    coefficients = keep_index(paths.coefficients, axis, name, index)
    delays = paths.delays
    if delays.shape[axis] > 1:
        delays = keep_index(delays, axis, name, index)
    return _Paths(coefficients, delays, paths.names)


def _join_complex_parts(paths: _Paths) -> _Paths:
    """Make complex coefficients of the two entries along the axis "real_imag", and drop it."""
    axis = paths.names.index("real_imag")
    coefficients = with_imaginary(*np.moveaxis(paths.coefficients.real, axis, 0))
    names = [name for name in paths.names if name != "real_imag"]
    return _Paths(coefficients, paths.delays.squeeze(axis), names)


def _sum_paths(stored: Stored, paths: _Paths, frequencies: Array) -> Array:
    """Σ a·exp(−2πi·f·τ) over the paths, with the `frequencies` (Hz) along a new last axis.

    The result is complex, with the coefficients' other axes in their order, and without "path".
    `stored` only names the file if that would not fit in memory.
    """
    axis = paths.names.index("path")
    coefficients = np.moveaxis(paths.coefficients, axis, 0)
    delays = np.moveaxis(paths.delays, axis, 0)
    delays = np.broadcast_to(delays, (len(coefficients), *delays.shape[1:]))
    shape = (*coefficients.shape[1:], len(frequencies))
    if stored.container:
        check_array_size(stored.container.path, shape, COMPLEX_BYTES)
    response = np.zeros(shape, complex)
    with np.errstate(invalid="ignore", over="ignore"):
        for a, tau in zip(coefficients, delays, strict=True):
            is_padding = (tau == _PADDING_DELAY) | (~np.isfinite(tau) & (np.nan_to_num(a) == 0))
            cycles = np.where(np.isfinite(tau), tau, np.nan)[..., None] * frequencies
            response += np.where(
                is_padding[..., None], 0, a[..., None] * np.exp(-2j * np.pi * cycles)
            )
    return response


def frequency_response(
    stored: Stored,
    array: Array,
    names: list[str],
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
) -> FrequencyResponse:
    """Sum the paths of `array`, whose axes are `names`, at each carrier.

    Carrier k lies at f = (k − ⌊carriers/2⌋)·spacing, as in Sionna. Only what the trials and
    `channel.select` need is worked out.
    """
    carriers = _checked_carrier_count(stored, names, settings)
    if carriers > 1 or settings.delays is not None:
        delays_name, delays = _read_delays(stored, array.shape, names, settings.delays)
    else:
        delays_name = None
        delays = np.zeros((1,) * array.ndim)
    spacing = settings.spacing or 0.0
    frequencies = (np.arange(carriers) - carriers // 2) * spacing

    chosen = selected_indices(settings, layout)
    paths = _Paths(array, delays, names)
    paths, note = _take_draws(stored.source, paths, trial, chosen.pop("draw", None))
    if "carrier" in chosen:
        frequencies = keep_index(frequencies, 0, "carrier", chosen.pop("carrier"))
    for name in list(chosen):
        if name in paths.names and name not in ("real_imag", "cell"):
            paths = _select(paths, name, chosen.pop(name))
    if "real_imag" in paths.names:
        paths = _join_complex_parts(paths)

    note += ", paths summed"
    if carriers > 1:
        note += f" at {carriers} carriers {spacing:g} Hz apart"
    return FrequencyResponse(
        array=_sum_paths(stored, paths, frequencies),
        names=[*(name for name in paths.names if name != "path"), "carrier"],
        settings=replace(settings, select=dict(chosen), values="complex"),
        delays_name=delays_name,
        note=note,
    )
