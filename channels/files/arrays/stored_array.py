"""A radio network from one array: its axes, its units and its padding."""

from dataclasses import replace

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.antennas import (
    ENDS,
    Counts,
    Unfit,
    counts_from_keys,
    refuse_filled_padding,
    with_antennas,
)
from ...radio.layouts import ChannelLayout
from ...radio.network import Network
from ...settings import ChannelSettings
from ..containers.variables import with_imaginary
from ..remarks import chose
from .axes import arrange, by_terminal, unfolded
from .axis_doubts import doubt_order
from .axis_guesses import axis_names
from .impulse import frequency_response, refuse_impulse_keys
from .meaning_doubts import doubt_meaning, doubt_zeros
from .stored import Stored
from .unequal_cells import own_counts, silenced
from .units import SILENCE, named_values, real_decibels, to_linear

__all__ = ["Stored", "from_array"]


def _counts(
    stored: Stored, own: Counts, settings: ChannelSettings, shape: tuple[int, ...]
) -> Counts:
    """`own` are those that matrices of unequal sizes give."""
    keys = counts_from_keys(settings.rx_antennas, settings.tx_antennas)
    if not own.given:  # a file's array that does not fit means something else
        beside = zip(stored.counts, shape[1:3], shape[-2:], strict=True)
        fitting = (
            counts
            if counts is not None and len(counts) == ends > 1 and counts.max() <= size
            else None
            for counts, ends, size in beside
        )
        return keys.otherwise(Counts(*fitting))
    for name, key, count in zip(ENDS, keys, own, strict=True):
        assert count is not None
        if key is not None and (key.shape not in ((), count.shape) or (key != count).any()):
            raise Unfit(f"matrices that make {name} {count.tolist()}. Remove channel.{name}.")
    return own


def _with_values(stored: Stored, settings: ChannelSettings) -> ChannelSettings:
    if settings.probe_dbm is not None:
        if settings.values not in (None, "db") or np.iscomplexobj(stored.raw):
            raise InputError("channel.probe_dbm: applies to an RSSI in dBm. Remove the key.")
        return replace(settings, values="db")
    if settings.values is None and (named := named_values(stored.raw, stored.hint or stored.name)):
        chose("channel.values", named)
        return replace(settings, values=named)
    return settings


def _arranged(
    source: str,
    array: Array,
    names: list[str],
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
    carriers: bool,
) -> tuple[Array, str]:
    """As `arrange`, but real and imaginary parts are joined, once they are cut down to the draw."""
    if "real_imag" not in names:
        return arrange(source, array, names, settings, layout, trial, carriers)
    if np.iscomplexobj(array):
        raise InputError(f"channel.axes: {source} is complex already. Remove 'real_imag'.")
    rest = [name for name in names if name != "real_imag"]
    (real, draw), (imaginary, _) = (
        arrange(source, part, rest, settings, layout, trial, carriers)
        for part in np.moveaxis(array, names.index("real_imag"), 0)
    )
    return with_imaginary(real, imaginary), draw


def from_array(
    stored: Stored,
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
    used: set[str | None] | None = None,
) -> Network:
    """The names of the arrays beside it that went into the network are added to `used`."""
    stored = stored._replace(raw=real_decibels(stored.raw, stored.hint or stored.name))
    source, raw, name = stored[:3]
    settings, matrices = _with_values(stored, settings), layout.has_antennas
    carriers = stored.inline and settings.axes is None and raw.ndim == len(layout.axes()) + 1
    stated = axis_names(stored, settings, layout, carriers)
    own = own_counts(stored, stated, layout)
    whole, note = silenced(stored, settings.values)
    array, names = unfolded(source, whole, stated, settings.carriers)
    beside: list[str | None] = []
    if "path" in names:
        array, names, settings, delays = frequency_response(
            stored, array, names, settings, layout, trial
        )
        beside.append(delays.name)
        note += delays.note
        trial = np.arange(len(trial)) if isinstance(trial, np.ndarray) else 0
    else:
        refuse_impulse_keys(stored, array, names, settings)
    array, names, cell = by_terminal(array, names, layout)
    arranged, draw = _arranged(source, array, names, settings, layout, trial, carriers)
    if note and not (arranged != SILENCE.get(settings.values or "", 0)).any():
        raise InputError(f"{stored.subject} has no link{draw}{note}. Check how it was saved.")
    axes = layout.link_axes(arranged.ndim == 6)  # [time, rx, tx, carrier, antenna, antenna]
    counts = _counts(stored, own, settings, arranged.shape) if matrices else Counts()
    if counts.given:
        arranged = _without_padding(arranged, axes, counts, settings.values)
        whole = np.where(np.isfinite(whole), whole, 0)  # what is in use has been checked
    if settings.probe_dbm is not None:
        arranged = arranged - settings.probe_dbm
    hint = stored.hint or name
    series, meaning = to_linear(source, arranged, settings.values, hint, matrices, whole)
    if settings.values is None:
        doubt_meaning(stored, arranged, matrices)
    elif settings.values in SILENCE and not matrices:
        doubt_zeros(stored, arranged, settings.values)
    if settings.axes is None:
        doubt_order(stored, stated, series[0], layout)
    if stored.container and used is not None:
        kept_counts = (key for key, count in zip(ENDS, counts, strict=True) if count is not None)
        used.update(beside, (stored.container.beside(name, key) for key in kept_counts))
    named = f"'{name}' " if name else ""
    shown = [(n, axis) for n, axis in zip(raw.shape, stated, strict=False) if axis]
    origin = f"{named}{[n for n, _ in shown]} as [{', '.join(axis for _, axis in shown)}]"
    values = series.mean(0) if settings.series else series[0]
    kept = series if settings.series or isinstance(trial, np.ndarray) else None
    network = Network(values, axes, series=kept, origin=f"{origin}{draw}{note}, {meaning}")
    if cell is not None and layout.has_cells:
        network = network.serving(cell, layout)
    return with_antennas(network, counts)


def _without_padding(
    arranged: Array, axes: tuple[str, ...], counts: Counts, values: str | None
) -> Array:
    """Each matrix's first entry stands in for its padding, which must not sway the units."""
    network = Network(arranged[0], axes)
    missing = ~np.isfinite(arranged)
    refuse_filled_padding(network, counts, (missing | (arranged == 0)).all(0))
    rx, tx = counts.fitted(arranged.shape[1:3], arranged.shape[-2:])
    real = replace(network, receive_antennas=rx, transmit_antennas=tx).real_entries()
    if (gaps := real & missing & (arranged != SILENCE.get(values or "", 0))).any():
        _, i, j, *entry = np.argwhere(gaps)[0].tolist()
        raise Unfit(
            f"NaN or infinity at {entry} of the channel from transmitter {j} to receiver {i}, "
            "which is no padding. Correct it, or rx_antennas and tx_antennas."
        )
    return np.where(real, arranged, arranged[..., :1, :1])
