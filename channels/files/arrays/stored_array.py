"""A radio network from one array: its axes, its units and its padding.

The array may hold several draws of the channels, of which trial t of a sweep takes draw t.
"Arranged" channels have the axes [time, rx, tx, *link], where a link has carriers, antennas or
both. Matrices of unequal sizes are padded to the largest, and `Counts` has their true sizes.

`Stored` is the array as it was given (`raw`), with what its source says about it. `whole` is that
array with "no link" in its gaps, before a draw is taken. A "note" is a clause for the network's
`origin`, the text that says how it was read.

`values` is `channel.values`, which says what the numbers mean, such as "db". `channel.probe_dbm` is
the transmit power at which received powers were read. `Counts` has a vector of antennas for the
receivers and one for the transmitters, and `ENDS` their two keys' names.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.antennas import (
    ENDS,
    Counts,
    UnfitArrays,
    counts_from_keys,
    refuse_filled_padding,
    with_antennas,
)
from ...radio.layouts import ChannelLayout
from ...radio.network import Network
from ...settings import ChannelSettings
from ..containers.variables import with_imaginary
from ..remarks import chose
from .axes import arrange, by_terminal, unfold_products
from .axis_guesses import axis_names
from .doubts import doubt_axis_order, doubt_units, doubt_zero_decibels
from .impulse import frequency_response, refuse_impulse_keys
from .stored import Stored
from .unequal_cells import counts_from_sizes, gaps_as_no_link
from .units import NO_LINK_DECIBELS, no_link_value, real_decibels, to_linear, values_from_name

__all__ = ["Stored", "from_array"]

_AXES_WITH_CARRIERS_AND_ANTENNAS = 6  # They are [time, rx, tx, carrier, rx_antenna, tx_antenna].


class _Arranged(NamedTuple):
    """The part of an array that is in use, in the standard order and still in its own units."""

    channels: Array  # [time, rx, tx, *link]
    settings: ChannelSettings  # Summing paths changes `values` and `select`.
    cell: Array | None  # The station of each terminal, if the array has an axis of cells.
    delays_name: str | None  # The array that gave the delays of the paths.
    note: str  # What was done, for the network's origin.


def _with_stated_values(stored: Stored, settings: ChannelSettings) -> ChannelSettings:
    """Fill in `channel.values` where `channel.probe_dbm` or the array's name implies it."""
    if settings.probe_dbm is not None:
        if settings.values not in (None, "db") or np.iscomplexobj(stored.raw):
            raise InputError("channel.probe_dbm: applies to an RSSI in dBm. Remove the key.")
        return replace(settings, values="db")
    if settings.values is not None:
        return settings
    values = values_from_name(stored.raw, stored.unit_hint)
    if values is None:
        return settings
    chose("channel.values", values)
    return replace(settings, values=values)


def _arrange_joining_parts(
    source: str,
    array: Array,
    names: list[str],
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
    carriers: bool,
) -> tuple[Array, str]:
    """The trial's draw as [time, rx, tx, *link], and a note on which draw that is.

    An axis "real_imag" is joined into complex numbers, after both parts are cut down to the draw.
    `carriers` says that matrices keep a carrier axis even if its length is 1.
    """
    if "real_imag" not in names:
        return arrange(source, array, names, settings, layout, trial, carriers)
    if np.iscomplexobj(array):
        raise InputError(f"channel.axes: {source} is complex already. Remove 'real_imag'.")
    others = [name for name in names if name != "real_imag"]
    real, imaginary = np.moveaxis(array, names.index("real_imag"), 0)
    real, draw_note = arrange(source, real, others, settings, layout, trial, carriers)
    imaginary, _ = arrange(source, imaginary, others, settings, layout, trial, carriers)
    return with_imaginary(real, imaginary), draw_note


def _part_in_use(
    stored: Stored,
    whole: Array,
    note: str,
    names: list[str],
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
    carriers: bool,
) -> _Arranged:
    """Take the trial's draw from `whole`, whose axes are `names`, summing paths if it has any.

    `note` tells of gaps that were taken as no link. `carriers` says that matrices keep a carrier
    axis even if its length is 1.
    """
    array, names = unfold_products(stored.source, whole, names, settings.carriers)
    delays_name = None
    if "path" in names:
        response = frequency_response(stored, array, names, settings, layout, trial)
        array = response.array
        names = response.names
        settings = response.settings
        delays_name = response.delays_name
        note += response.note
        # The response holds only the trials' own draws, in their order.
        trial = np.arange(len(trial)) if isinstance(trial, np.ndarray) else 0
    else:
        refuse_impulse_keys(stored, array, names, settings)

    array, names, cell = by_terminal(array, names, layout)
    channels, draw_note = _arrange_joining_parts(
        stored.source, array, names, settings, layout, trial, carriers
    )
    if note and not (channels != no_link_value(settings.values)).any():
        raise InputError(f"{stored.subject} has no link{draw_note}{note}. Check how it was saved.")
    return _Arranged(channels, settings, cell, delays_name, draw_note + note)


def _fitting_counts(beside: Counts, shape: tuple[int, ...]) -> Counts:
    """Those of a file's arrays of counts that fit the channels. Any other means something else.

    `shape` is that of the arranged channels. Counts that do not fit become None.
    """
    fitting = []
    for counts, nodes, antennas in zip(beside, shape[1:3], shape[-2:], strict=True):
        fits = counts is not None and len(counts) == nodes > 1 and counts.max() <= antennas
        fitting.append(counts if fits else None)
    return Counts(*fitting)


def _antenna_counts(
    stored: Stored, from_sizes: Counts, settings: ChannelSettings, shape: tuple[int, ...]
) -> Counts:
    """Each node's antennas: by the matrices' own sizes, else by the keys, else as the file says.

    `from_sizes` is what unequal matrices imply, and keys that contradict it are refused. `shape` is
    that of the arranged channels. An end of which nothing is known is None.
    """
    from_keys = counts_from_keys(settings.rx_antennas, settings.tx_antennas)
    if not from_sizes.given:
        return from_keys.otherwise(_fitting_counts(stored.counts, shape))
    for name, stated, actual in zip(ENDS, from_keys, from_sizes, strict=True):
        assert actual is not None
        if stated is None:
            continue
        if stated.shape not in ((), actual.shape) or (stated != actual).any():
            raise UnfitArrays(
                f"matrices that make {name} {actual.tolist()}. Remove channel.{name}."
            )
    return from_sizes


def _overwrite_padding(
    channels: Array, link_axes: tuple[str, ...], counts: Counts, values: str | None
) -> Array:
    """Check the padding, and fill it with each matrix's first entry, lest it sway the units.

    `channels` is arranged and keeps its shape, and `link_axes` names the axes of one link. The
    units are later guessed from the range of the numbers, in which NaN or zeros would count. The
    padding is cleared again at the end of `from_array`.
    """
    network = Network(channels[0], link_axes)
    missing = ~np.isfinite(channels)
    refuse_filled_padding(network, counts, (missing | (channels == 0)).all(0))
    rx, tx = counts.fitted(channels.shape[1:3], channels.shape[-2:])
    in_use = replace(network, receive_antennas=rx, transmit_antennas=tx).unpadded_entries()
    gaps = in_use & missing & (channels != no_link_value(values))
    if gaps.any():
        _, receiver, transmitter, *entry = np.argwhere(gaps)[0].tolist()
        raise UnfitArrays(
            f"NaN or infinity at {entry} of the channel from transmitter {transmitter} to receiver "
            f"{receiver}, which is no padding. Correct it, or rx_antennas and tx_antennas."
        )
    return np.where(in_use, channels, channels[..., :1, :1])


def _in_linear_units(
    stored: Stored, channels: Array, whole: Array, settings: ChannelSettings, matrices: bool
) -> tuple[Array, str]:
    """Convert `channels` to coefficients if `matrices`, or else to linear power gains.

    It also returns in words what the numbers were taken to be, and warns if that is in doubt.
    `whole` serves to name a bad entry by its place in the file's array.
    """
    if settings.probe_dbm is not None:
        channels = channels - settings.probe_dbm
    linear, meaning = to_linear(
        stored.source, channels, settings.values, stored.unit_hint, matrices, whole
    )
    if settings.values is None:
        doubt_units(stored, channels, matrices)
    elif settings.values in NO_LINK_DECIBELS and not matrices:
        doubt_zero_decibels(stored, channels, settings.values)
    return linear, meaning


def _describe_axes(stored: Stored, names: list[str]) -> str:
    """How the array was read, as in "'G' [3, 3, 8] as [rx, tx, carrier]"."""
    named = [(length, axis) for length, axis in zip(stored.raw.shape, names, strict=False) if axis]
    lengths = [length for length, _ in named]
    axes = ", ".join(axis for _, axis in named)
    variable = f"'{stored.name}' " if stored.name else ""
    return f"{variable}{lengths} as [{axes}]"


def from_array(
    stored: Stored,
    settings: ChannelSettings,
    layout: ChannelLayout,
    trial: int | Array,
    used: set[str | None] | None = None,
) -> Network:
    """Make the network that an array describes.

    Args:
        layout: The axes that the kind of problem expects.
        trial: The number of the trial. Given an array of them, their draws become the network's
            `series`.
        used: It gains the names of the file's other arrays that went into the network.
    """
    stored = stored._replace(raw=real_decibels(stored.raw, stored.unit_hint))
    settings = _with_stated_values(stored, settings)
    has_one_more_axis = stored.raw.ndim == len(layout.axes()) + 1
    carriers = stored.inline and settings.axes is None and has_one_more_axis
    names = axis_names(stored, settings, layout, carriers)
    from_sizes = counts_from_sizes(stored, names, layout)

    whole, gaps_note = gaps_as_no_link(stored, settings.values)
    arranged = _part_in_use(stored, whole, gaps_note, names, settings, layout, trial, carriers)
    channels = arranged.channels
    settings = arranged.settings
    link_axes = layout.link_axes(channels.ndim == _AXES_WITH_CARRIERS_AND_ANTENNAS)

    counts = Counts()
    if layout.has_antennas:
        counts = _antenna_counts(stored, from_sizes, settings, channels.shape)
    if counts.given:
        channels = _overwrite_padding(channels, link_axes, counts, settings.values)
        whole = np.where(np.isfinite(whole), whole, 0)  # The entries in use have been checked.

    series, meaning = _in_linear_units(stored, channels, whole, settings, layout.has_antennas)
    if settings.axes is None:
        doubt_axis_order(stored, names, series[0], layout)
    if stored.container and used is not None:
        used.add(arranged.delays_name)
        for key, count in zip(ENDS, counts, strict=True):
            if count is not None:
                used.add(stored.container.beside(stored.name, key))

    keeps_series = settings.series or isinstance(trial, np.ndarray)
    network = Network(
        series.mean(0) if settings.series else series[0],
        link_axes,
        series=series if keeps_series else None,
        origin=f"{_describe_axes(stored, names)}{arranged.note}, {meaning}",
    )
    if arranged.cell is not None and layout.has_cells:
        network = network.serving(arranged.cell, layout)
    return with_antennas(network, counts)
