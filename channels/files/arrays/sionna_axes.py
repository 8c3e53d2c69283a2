"""Sionna's arrays. Its impulse and frequency responses have as many axes, in different roles."""

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.layouts import ChannelLayout
from ...settings import ChannelSettings
from ..remarks import AmbiguityError, doubt
from .axes import selected
from .impulse import delay_shape, delays_beside, has_delays
from .stored import Stored, leaf, words_of

PRESETS = ("sionna", "sionna-cfr", "sionna-cir")
_ENDS = ["rx", "rx_antenna", "tx", "tx_antenna"]
_LAST = {"sionna-cfr": ["time", "carrier"], "sionna-cir": ["path", "time"]}
_FREQUENCY_WORDS = {"cfr", "ofdm", "freq", "frequency", "f", "hf"}


def _lost_its_last_axis(stored: Stored, settings: ChannelSettings, layout: ChannelLayout) -> bool:
    """MATLAB drops a single subcarrier, which leaves [batch, rx, ..., symbol] with six axes."""
    shape = stored.raw.shape
    one_time = shape[5] == 1 or settings.series or "time" in selected(settings, layout)
    if not one_time or (layout.is_paired and shape[1] != shape[3]):
        return False
    if shape[0] == shape[2] or not layout.is_paired:
        doubt(
            f"{stored.subject} was read with a batch as its first axis. If it is from Sionna RT, "
            "set channel.axes to 'sionna-cfr' or 'sionna-cir', and otherwise list its axes there."
        )
    return True


def _leading(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, preset: str
) -> list[str]:
    """The axes before `rx`: Sionna PHY's batch, or the (real, imaginary) pair of Dr.Jit."""
    raw = stored.raw
    if raw.ndim >= 7 and len(raw) == 2 and np.isrealobj(raw):
        coefficients = settings.values in (None, "complex")
        if coefficients and (raw.ndim == 8 or preset == "sionna-cir" or raw.min() < 0 < raw.max()):
            return ["real_imag", "draw"][: raw.ndim - 6]
    if stored.matlab and preset == "sionna" and raw.ndim <= 6:
        if raw.ndim == 5 and has_delays(stored, [*_ENDS, "path"]):  # it lost its one time step
            batch, rx, _, tx, _ = raw.shape  # all that Sionna PHY's delays of one path have
            if not has_delays(stored._replace(raw=np.empty((batch, rx, tx))), ["draw", "rx", "tx"]):
                return []
            doubt(
                f"{stored.subject} was read with a batch as its first axis, and one path. If it is "
                "from Sionna RT, set channel.axes = 'sionna-cir'."
            )
        return ["draw"] * (raw.ndim < 6 or _lost_its_last_axis(stored, settings, layout))
    return ["draw"] * (raw.ndim > 6)


def _words(stored: Stored) -> set[str]:
    return words_of(stored.name or (stored.container.path.stem if stored.container else ""))


def _said_by_the_file(stored: Stored, settings: ChannelSettings, before: list[str]) -> str | None:
    words = _words(stored)
    if settings.delays is not None or settings.spacing is not None or "cir" in words:
        return "sionna-cir"
    if words & _FREQUENCY_WORDS:
        return "sionna-cfr"
    if settings.carriers == 1 or leaf(stored.name).lower() == "a":
        return "sionna-cir"
    entries = stored.container.entries if stored.container else {}
    names, delays = before + _LAST["sionna-cir"], delays_beside(stored)
    if delays and stored.name.removesuffix(leaf(stored.name)) + "a" in entries:
        return "sionna-cfr"  # the delays are those of `a`
    shapes = (entries[name].shape for name in delays if len(entries[name].shape) > 2)
    return "sionna-cir" if any(delay_shape(s, stored.raw.shape, names) for s in shapes) else None


def _looks_like_paths(raw: Array) -> bool:
    """From one OFDM symbol to the next a channel hardly changes, and from path to path it does."""
    if raw.shape[-2] == 1:
        sizes = np.abs(raw)  # a lone path's size stays as it is over time
        return raw.shape[-1] > 1 and np.allclose(sizes, sizes[..., :1], rtol=1e-4, atol=0)
    earlier, later = raw[..., :-1, :], raw[..., 1:, :]
    return bool(np.linalg.norm(later - earlier) > 0.7 * np.linalg.norm(earlier))


def sionna_names(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, preset: str
) -> list[str]:
    raw, leading = stored.raw, _leading(stored, settings, layout, preset)
    before = leading + _ENDS
    if raw.ndim > len(before) + 2 or (raw.ndim < len(before) + 2 and not stored.matlab):
        raise InputError(
            f"{stored.subject} has shape {list(raw.shape)}, and Sionna's responses have 6 or 7 "
            "axes. Save what cir() or cfr() returns, or list the axes in channel.axes."
        )
    if said := (preset if preset != "sionna" else _said_by_the_file(stored, settings, before)):
        return before + _LAST[said]
    words = _words(stored)
    if "taps" in words or words == {"h", "time"}:
        taps = [*before, "time", "path"]
        raise AmbiguityError(
            f"{stored.subject} is named like taps in time, which are no carriers. For their sum, "
            f"set channel.axes = {taps} and channel.carriers = 1. If they are carriers, set "
            "channel.axes = 'sionna-cfr'.",
            "channel.axes",
            [taps, "sionna-cfr"],
        )
    question = (
        f"{stored.subject} could end in [time, carrier], or in the [path, time] of an impulse "
        "response. Set channel.axes to 'sionna-cfr' or 'sionna-cir'."
    )
    if raw.ndim == len(before) + 2 and raw.size:
        several_times = raw.shape[-2] > 1
        with np.errstate(all="ignore"):
            suspect = _looks_like_paths(raw[0] if leading == ["draw"] else raw)
        played = settings.series or "time" in selected(settings, layout)
        if several_times and "draw" not in leading:
            raise AmbiguityError(question, "channel.axes", PRESETS[1:])
        if several_times and suspect and not played and raw.shape[-1] == 1:
            raise AmbiguityError(question, "channel.axes", PRESETS[1:])
        if suspect:
            doubt(f"{question} It was read as the first.")
    return before + _LAST["sionna-cfr"]
