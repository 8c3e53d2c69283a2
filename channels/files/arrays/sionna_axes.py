"""The axes of Sionna's arrays.

Its frequency response (CFR) and its impulse response (CIR) have as many axes, in different roles:

    CFR: [batch, rx, rx_antenna, tx, tx_antenna, time, carrier]
    CIR: [batch, rx, rx_antenna, tx, tx_antenna, path, time]

Sionna PHY has the batch axis, which is called "draw" here, and Sionna RT does not. The preset
"sionna" of `channel.axes` leaves open which response it is.

`Stored` is the array (`raw`) with its variable's name and its file. One from MATLAB may have lost
trailing axes of length 1. A `_preset_by_*` function returns "sionna-cfr" or "sionna-cir", or None
if it cannot tell. To "ask" is to raise an `AmbiguityError`, and `doubt` records a warning.

`delays_beside` lists the arrays next to it that are named like `tau`, and `has_delays` tells
whether one of those fits it under the given axes. `first_axes` are the names of all axes but the
last two, and `leading` those before "rx".
"""

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.layouts import ChannelLayout
from ...settings import ChannelSettings
from ..remarks import AmbiguityError, doubt
from .axes import selected_indices
from .impulse import delay_shape, delays_beside, has_delays
from .stored import Stored, leaf, parent_prefix, words_of

PRESETS = ("sionna", "sionna-cfr", "sionna-cir")
_LINK_AXES = ["rx", "rx_antenna", "tx", "tx_antenna"]
_LAST_AXES = {"sionna-cfr": ["time", "carrier"], "sionna-cir": ["path", "time"]}
_FREQUENCY_WORDS = {"cfr", "ofdm", "freq", "frequency", "f", "hf"}
_LARGEST_CHANGE_PER_SYMBOL = 0.7  # It is relative to the norm of the channels.


def _uses_time_axis(settings: ChannelSettings, layout: ChannelLayout) -> bool:
    """Whether the scenario plays the time steps as a series, or selects one."""
    return bool(settings.series) or "time" in selected_indices(settings, layout)


def _starts_with_complex_parts(stored: Stored, settings: ChannelSettings, preset: str) -> bool:
    """Recognise the (real, imaginary) pair of Dr.Jit, as in a real [2, 3, 1, 3, 1, 5, 1]."""
    raw = stored.raw
    if raw.ndim < 7 or len(raw) != 2 or not np.isrealobj(raw):
        return False
    if settings.values not in (None, "complex"):
        return False
    return bool(raw.ndim == 8 or preset == "sionna-cir" or raw.min() < 0 < raw.max())


def _five_axes_have_batch(stored: Stored) -> bool:
    """Whether MATLAB's five axes are [batch, *link], and not Sionna RT's [*link, path].

    The latter is an impulse response that lost its one time step, and its delays show that.
    """
    if not has_delays(stored, [*_LINK_AXES, "path"]):
        return True
    batch, rx, _, tx, _ = stored.raw.shape
    # These three axes are all that Sionna PHY's delays of one path have.
    one_path = stored._replace(raw=np.empty((batch, rx, tx)))
    if not has_delays(one_path, ["draw", "rx", "tx"]):
        return False
    doubt(
        f"{stored.subject} was read with a batch as its first axis, and one path. If it is "
        "from Sionna RT, set channel.axes = 'sionna-cir'."
    )
    return True


def _six_axes_have_batch(stored: Stored, settings: ChannelSettings, layout: ChannelLayout) -> bool:
    """Whether MATLAB's six axes are [batch, *link, time], after it dropped a single subcarrier."""
    shape = stored.raw.shape
    if shape[5] != 1 and not _uses_time_axis(settings, layout):
        return False
    if layout.is_paired and shape[1] != shape[3]:
        return False
    also_fits_without_batch = shape[0] == shape[2] or not layout.is_paired
    if also_fits_without_batch:
        doubt(
            f"{stored.subject} was read with a batch as its first axis. If it is from Sionna RT, "
            "set channel.axes to 'sionna-cfr' or 'sionna-cir', and otherwise list its axes there."
        )
    return True


def _has_batch(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, preset: str
) -> bool:
    """Whether the first axis is a batch. From MATLAB, it may be even with under seven axes.

    Where that is a guess, a warning is recorded too.
    """
    count = stored.raw.ndim
    if count > 6:
        return True
    if not stored.matlab or preset != "sionna":
        return False
    if count == 6:
        return _six_axes_have_batch(stored, settings, layout)
    if count == 5:
        return _five_axes_have_batch(stored)
    return True


def _leading_axes(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, preset: str
) -> list[str]:
    """The axes before `rx`: Sionna PHY's batch, or the (real, imaginary) pair of Dr.Jit."""
    if _starts_with_complex_parts(stored, settings, preset):
        return ["real_imag"] if stored.raw.ndim == 7 else ["real_imag", "draw"]
    return ["draw"] if _has_batch(stored, settings, layout, preset) else []


def _name_words(stored: Stored) -> set[str]:
    """The words of the array's name, or else of its file's."""
    if not stored.name and stored.container:
        return words_of(stored.container.path.stem)
    return words_of(stored.name)


def _preset_by_keys_or_name(stored: Stored, settings: ChannelSettings) -> str | None:
    """Recognise a response by a key such as `channel.spacing`, or a name such as `h_freq`."""
    words = _name_words(stored)
    if settings.delays is not None or settings.spacing is not None or "cir" in words:
        return "sionna-cir"
    if words & _FREQUENCY_WORDS:
        return "sionna-cfr"
    if settings.carriers == 1 or leaf(stored.name).lower() == "a":
        return "sionna-cir"
    return None


def _preset_by_delays(stored: Stored, first_axes: list[str]) -> str | None:
    """Recognise a response by the delays beside it, as with `h` and a `tau` that fits its shape."""
    delays = delays_beside(stored)
    if not delays or not stored.container:
        return None
    entries = stored.container.entries
    if parent_prefix(stored.name) + "a" in entries:
        return "sionna-cfr"  # The delays are those of `a`.
    names = first_axes + _LAST_AXES["sionna-cir"]
    for name in delays:
        shape = entries[name].shape
        if len(shape) > 2 and delay_shape(shape, stored.raw.shape, names):
            return "sionna-cir"
    return None


def _refuse_time_taps(stored: Stored, first_axes: list[str]) -> None:
    """Ask about an array called `taps` or `h_time`."""
    words = _name_words(stored)
    if "taps" in words or words == {"h", "time"}:
        taps = [*first_axes, "time", "path"]
        raise AmbiguityError(
            f"{stored.subject} is named like taps in time, which are no carriers. For their sum, "
            f"set channel.axes = {taps} and channel.carriers = 1. If they are carriers, set "
            "channel.axes = 'sionna-cfr'.",
            "channel.axes",
            [taps, "sionna-cfr"],
        )


def _looks_like_paths(raw: Array) -> bool:
    """Whether the last two axes behave like [path, time], and not like [time, carrier].

    From one OFDM symbol to the next a channel hardly changes, and from path to path it does.
    """
    if raw.shape[-2] == 1:
        magnitudes = np.abs(raw)  # A lone path keeps its magnitude over time.
        return raw.shape[-1] > 1 and np.allclose(magnitudes, magnitudes[..., :1], rtol=1e-4, atol=0)
    earlier = raw[..., :-1, :]
    later = raw[..., 1:, :]
    change = np.linalg.norm(later - earlier)
    return bool(change > _LARGEST_CHANGE_PER_SYMBOL * np.linalg.norm(earlier))


def _object_to_frequency_response(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, leading: list[str]
) -> None:
    """Ask or warn if an array that nothing identifies might be an impulse response."""
    raw = stored.raw
    question = (
        f"{stored.subject} could end in [time, carrier], or in the [path, time] of an impulse "
        "response. Set channel.axes to 'sionna-cfr' or 'sionna-cir'."
    )
    with np.errstate(all="ignore"):
        like_paths = _looks_like_paths(raw[0] if leading == ["draw"] else raw)
    uses_time = _uses_time_axis(settings, layout)
    has_several_times = raw.shape[-2] > 1
    like_paths_at_one_time = like_paths and not uses_time and raw.shape[-1] == 1
    if has_several_times and ("draw" not in leading or like_paths_at_one_time):
        raise AmbiguityError(question, "channel.axes", list(_LAST_AXES))
    if like_paths:
        doubt(f"{question} It was read as the first.")


def sionna_names(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, preset: str
) -> list[str]:
    """The names of the axes of a Sionna array, under one of the `PRESETS`."""
    raw = stored.raw
    leading = _leading_axes(stored, settings, layout, preset)
    first_axes = leading + _LINK_AXES
    full_count = len(first_axes) + 2
    if raw.ndim > full_count or (raw.ndim < full_count and not stored.matlab):
        raise InputError(
            f"{stored.subject} has shape {list(raw.shape)}, and Sionna's responses have 6 or 7 "
            "axes. Save what cir() or cfr() returns, or list the axes in channel.axes."
        )
    if preset != "sionna":
        return first_axes + _LAST_AXES[preset]
    recognised = _preset_by_keys_or_name(stored, settings) or _preset_by_delays(stored, first_axes)
    if recognised:
        return first_axes + _LAST_AXES[recognised]

    _refuse_time_taps(stored, first_axes)
    if raw.ndim == full_count and raw.size:
        _object_to_frequency_response(stored, settings, layout, leading)
    return first_axes + _LAST_AXES["sionna-cfr"]
