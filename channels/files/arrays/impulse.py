"""From an impulse response, with an axis of paths and their delays, to a frequency response."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError, suggestion
from ....core.files import check_array_size
from ...radio.layouts import MATRICES, ChannelLayout
from ...settings import ChannelSettings
from ..containers.variables import with_imaginary
from ..remarks import AmbiguityError, chose, doubt
from .axes import cut, draws_taken, selected
from .stored import Stored, leaf, words_of

_LONGEST_DElayout, _LONGEST_USUAL_DElayout = 1.0, 1e-3  # seconds
_ANTENNAS = set(MATRICES)
# The axes of the coefficients that their delays may lack, the likeliest first.
_SHARED = [{"time", *_ANTENNAS}, {"time"}, _ANTENNAS, set(), {"draw", "time", *_ANTENNAS}]
_SHARED += [{"draw", "time", "rx", "tx", "cell", *_ANTENNAS}]


class Delays(NamedTuple):
    name: str | None
    note: str  # for the network's origin


def named_like_delays(name: str) -> bool:
    return bool(re.match("(?i)(path_?)?(tau|delay)", leaf(name)))


def delays_beside(stored: Stored) -> list[str]:
    """The arrays of the same struct or group that are named like delays."""
    if not stored.container:
        return []
    prefix = stored.name.removesuffix(leaf(stored.name))
    return [
        name
        for name in stored.container.entries
        if name != stored.name
        and name.removesuffix(leaf(name)) == prefix
        and named_like_delays(name)
    ]


def delay_shape(
    own: tuple[int, ...], shape: tuple[int, ...], names: list[str]
) -> tuple[int, ...] | None:
    """How delays of the shape `own` line up with the coefficients, if they do."""
    fitting: list[tuple[bool, int, tuple[int, ...]]] = []
    for shared in _SHARED:
        lacking = [name in shared or name in ("real_imag", "") for name in names]
        kept = tuple(n for n, lacks in zip(shape, lacking, strict=False) if not lacks)
        if [n for n in kept if n > 1] == [n for n in own if n > 1]:
            lined_up = tuple(1 if lacks else n for n, lacks in zip(shape, lacking, strict=False))
            fitting.append((kept != own, len(fitting), lined_up))
    return min(fitting)[2] if fitting else None


def has_delays(stored: Stored, names: list[str]) -> bool:
    """Whether delays beside the array fit it, if these were its axes."""
    entries = stored.container.entries if stored.container else {}
    shapes = (entries[name].shape for name in delays_beside(stored))
    return any(delay_shape(own, stored.raw.shape, names) for own in shapes)


def refuse_impulse_keys(
    stored: Stored, array: Array, names: list[str], settings: ChannelSettings
) -> None:
    """The array has no paths. `carriers` may repeat how many it has."""
    held = array.shape[names.index("carrier")] if "carrier" in names else 1
    given = [key for key in ("delays", "spacing") if getattr(settings, key) is not None]
    for key in given + ["carriers"] * (settings.carriers not in (None, held)):
        raise InputError(
            f"channel.{key}: applies to an impulse response, and {stored.source} is read as "
            f"[{', '.join(names)}]. Remove the key, or name a 'path' axis in channel.axes."
        )


def _delays(
    stored: Stored, shape: tuple[int, ...], names: list[str], given: str | None
) -> tuple[str, Array]:
    container = stored.container
    found = [container.named(given)] if container and given else [*delays_beside(stored)]
    if container and given and found == [None]:
        hint = suggestion(given, container.entries)
        raise InputError(f"channel.delays: {stored.source} has no array '{given}'. {hint}")
    if not container or len(found) != 1 or (name := found[0]) is None:
        raise AmbiguityError(
            f"{stored.subject} needs its paths' delays for several carriers. Save them in the same "
            "file and name them in channel.delays, or set channel.carriers = 1.",
            "channel.delays",
            [name for name in found if name],
        )
    delays = container.load(name)
    if (lined_up := delay_shape(delays.shape, shape, names)) is None or np.iscomplexobj(delays):
        raise InputError(
            f"channel.delays: '{name}' {list(delays.shape)} does not give a real delay for each "
            f"path of {list(shape)} as [{', '.join(names)}]. Check that key and channel.axes."
        )
    longest = np.nan_to_num(delays).max()
    if longest >= _LONGEST_DElayout or words_of(name) & {"ns", "us", "ms"}:
        raise InputError(f"channel.delays: '{name}' reaches {longest:g}. Save it in seconds.")
    if given is None:
        chose("channel.delays", name)
        if longest > _LONGEST_USUAL_DElayout:
            doubt(
                f"{stored.source}: '{name}' was read as delays of up to {longest:g} seconds. If "
                "that is right, name it in channel.delays."
            )
    return name, delays.reshape(lined_up)


def _check_keys(stored: Stored, names: list[str], settings: ChannelSettings) -> int:
    if "carrier" in names:
        raise InputError("channel.axes: names both 'path' and 'carrier'. Keep one.")
    if settings.carriers is None or (settings.carriers > 1 and settings.spacing is None):
        sionna = len(names) > 5 and settings.axes in (None, "sionna")
        raise AmbiguityError(
            f"{stored.subject} is an impulse response, with an axis of paths. Set channel.carriers "
            "= 1 for their sum, or channel.carriers, channel.spacing (Hz) and channel.delays for "
            "a frequency response."
            + " If it is one already, set channel.axes = 'sionna-cfr'."
            * sionna,
            "channel.carriers",
            [1],
        )
    is_complex = np.iscomplexobj(stored.raw) or "real_imag" in names
    if settings.values != "complex" and not (is_complex and settings.values is None):
        raise AmbiguityError(
            f"{stored.subject} has paths, which add up only as coefficients with their phases. If "
            "they are such, set channel.values = 'complex'.",
            "channel.values",
            ["complex"],
        )
    return settings.carriers


def frequency_response(
    stored: Stored,
    array: Array,
    names: list[str],
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
) -> tuple[Array, list[str], ChannelSettings, Delays]:
    """Σ a·exp(−2πi·f·τ) over the paths, at f = (k − ⌊carriers/2⌋)·spacing, as in Sionna.

    Only what the trials and `select` need is worked out. The result has a draw for each trial, and
    its settings select nothing.
    """
    count, name, delays = _check_keys(stored, names, settings), None, np.zeros((1,) * array.ndim)
    if count > 1 or settings.delays is not None:
        name, delays = _delays(stored, array.shape, names, settings.delays)
    frequencies = (np.arange(count) - count // 2) * (settings.spacing or 0.0)
    chosen, note = selected(settings, layout), ""
    if "draw" not in names:
        array, delays, names = array[None], delays[None], ["draw", *names]
    at = names.index("draw")
    draws = array.shape[at]
    taken = draws_taken(stored.source, draws, trial, chosen.pop("draw", None))
    array, delays = (x.take(taken % x.shape[at], at) for x in (array, delays))
    if draws > 1:
        note = f", draw {taken[0]} of {draws}"
    if "carrier" in chosen:
        frequencies = cut(frequencies, 0, "carrier", chosen.pop("carrier"))
    for axis in [axis for axis in chosen if axis in names and axis not in ("real_imag", "cell")]:
        at, index = names.index(axis), chosen.pop(axis)
        array = cut(array, at, axis, index)
        delays = cut(delays, at, axis, index) if delays.shape[at] > 1 else delays
    if "real_imag" in names:
        at = names.index("real_imag")
        array, delays = with_imaginary(*np.moveaxis(array.real, at, 0)), delays.squeeze(at)
        names = [axis for axis in names if axis != "real_imag"]
    array, delays = (np.moveaxis(x, names.index("path"), 0) for x in (array, delays))
    if stored.container:
        check_array_size(stored.container.path, (*array.shape[1:], len(frequencies)), 16)
    response = np.zeros((*array.shape[1:], len(frequencies)), complex)
    with np.errstate(invalid="ignore", over="ignore"):
        for a, tau in zip(
            array, np.broadcast_to(delays, (len(array), *delays.shape[1:])), strict=True
        ):
            absent = (tau == -1) | (~np.isfinite(tau) & (np.nan_to_num(a) == 0))  # padding
            turns = np.where(np.isfinite(tau), tau, np.nan)[..., None] * frequencies
            response += np.where(absent[..., None], 0, a[..., None] * np.exp(-2j * np.pi * turns))
    note += ", paths summed" + f" at {count} carriers {settings.spacing or 0:g} Hz apart" * (
        count > 1
    )
    rest = replace(settings, select=dict(chosen), values="complex")
    return response, [*(n for n in names if n != "path"), "carrier"], rest, Delays(name, note)
