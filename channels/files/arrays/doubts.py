"""Signs that an array from a file has other axes or other units than it was read with.

Each sign gives a warning, and none changes how the array is read.

`Stored` is the array as it was in the file (`raw`), with its variable's name and its file of named
arrays (`container`). Arrays that the scenario gave `inline` are never doubted. `channels` is what
was made of it, [rx, tx, ...] in linear units, and `matrices` says that links have antennas. `doubt`
records a warning. The recognisers of other orders share one signature, so some ignore an argument.
Those of other units return the reason in words, or None if they see none.

`words_of` gives the lower-case words of a variable's own name, `leaf` that name without its struct,
and `parent_prefix` the struct, as "run." of `run.H`. `stored.entry` is the file's description of
the array, and `container.skipped` has the variables that are no arrays.
"""

import re

import numpy as np

from ....core.arrays import Array
from ...radio.layouts import ChannelLayout
from ..remarks import doubt
from .impulse import delays_beside
from .stored import Stored, leaf, parent_prefix, words_of
from .units import NO_LINK_DECIBELS, is_real

_CLEAR_DOMINANCE = 3.0  # One order is clearly likelier if its direct links stand out so much more.
_FAR_FROM_ZERO_DB = 30

# These are words in the names of variables.
_DRAW_NOUNS = {"draws", "trials", "samples", "realizations", "realisations", "mc", "runs", "drops"}
_DRAW_WORDS = {start + noun for noun in _DRAW_NOUNS for start in ("", "n", "num")}
_PATH_WORDS = {"cir", "taps", "paths", "impulse"}
_OTHER_QUANTITIES = {"dist", "distance", "distances", "phase", "phases", "angle", "angles", "sinr"}
_CHANNEL_WORDS = {"g", "h", "gain", "gains", "channel", "channels"}
_RECEIVED_POWER_WORDS = {"mw", "watt", "watts", "prx", "rss", "rssi"}
_AMPLITUDE_WORDS = {"amplitude", "amplitudes", "magnitude", "magnitudes", "abs", "mag"}
_PHASE_WORDS = {"phase", "phases", "angle", "arg"}


def _dominance(gains: Array) -> float:
    """The ratio of the median direct gain to the median cross gain, of gains [user, user]."""
    direct = np.eye(len(gains), dtype=bool)
    return float(np.median(gains[direct]) / max(np.median(gains[~direct]), 1e-150))


def _named_transmitter_first(stored: Stored, channels: Array, layout: ChannelLayout) -> bool:
    """Recognise a name such as `G_tx_rx` or `gainTxToRx`."""
    return layout.is_paired and bool(re.search("(?i)tx_?(by_?|to_?)?rx$", stored.name))


def _antennas_first(stored: Stored, channels: Array, layout: ChannelLayout) -> bool:
    """Recognise MIMO channels [3, 3, 3, 3] whose strong links lie at [:, :, i, i]."""
    shape = stored.raw.shape
    if not (layout.is_paired and layout.has_antennas):
        return False
    if channels.ndim != 4 or channels.shape != shape:
        return False
    if shape[0] <= 1 or shape[2] != shape[3] or shape[3] == 1:
        return False
    gains = np.abs(channels) ** 2
    as_read = _dominance(gains.mean((2, 3)))
    with_antennas_first = _dominance(gains.mean((0, 1)))
    return with_antennas_first > _CLEAR_DOMINANCE * max(as_read, 1)


def _was_read_as_carriers(stored: Stored, channels: Array, layout: ChannelLayout) -> bool:
    """Whether the whole array became gains [rx, tx, carrier] with several carriers."""
    shape = stored.raw.shape
    if layout.has_antennas or len(shape) != 3:
        return False
    return channels.shape == shape and shape[2] != 1


def _links_last(stored: Stored, channels: Array, layout: ChannelLayout) -> bool:
    """Recognise gains [4, 4, 4] whose links [i, i, :] are not clearly stronger than [:, i, i]."""
    if not _was_read_as_carriers(stored, channels, layout) or len(channels) != channels.shape[2]:
        return False
    as_read = _dominance(channels.mean(2))
    with_links_last = _dominance(channels.mean(0))
    return as_read < _CLEAR_DOMINANCE * with_links_last


def _paths_last(stored: Stored, channels: Array, layout: ChannelLayout) -> bool:
    """Recognise [3, 3, 8] that is called `taps`, or is complex and has delays `tau` beside it."""
    if not _was_read_as_carriers(stored, channels, layout):
        return False
    if words_of(stored.name) & _PATH_WORDS:
        return True
    return np.iscomplexobj(stored.raw) and bool(delays_beside(stored))


def _draws_last(stored: Stored, channels: Array, layout: ChannelLayout) -> bool:
    """Recognise [3, 3, 1000], or [3, 3, 20] that is called `G_draws` or has `num_trials = 20`."""
    if not _was_read_as_carriers(stored, channels, layout):
        return False
    length = channels.shape[2]
    # Carriers come in twelves and twos, and draws in round numbers.
    is_round_number = length >= 100 and length % 50 == 0 and length % 12 != 0
    if is_round_number or words_of(stored.name) & _DRAW_WORDS:
        return True
    container = stored.container
    assert container
    return any(
        container.load(name).item() == length
        for name, entry in container.entries.items()
        if set(entry.shape) <= {1} and words_of(name) & _DRAW_WORDS
    )


# Each recogniser comes with the order that it suggests. Only the first that applies is reported.
_OTHER_ORDERS = (
    (_named_transmitter_first, "[tx, rx] by its name"),
    (_antennas_first, "[rx_antenna, tx_antenna, rx, tx]"),
    (_links_last, "[draw, rx, tx] or [carrier, rx, tx]"),
    (_paths_last, "[rx, tx, path]"),
    (_draws_last, "[rx, tx, draw]"),
)


def doubt_axis_order(
    stored: Stored, names: list[str], channels: Array, layout: ChannelLayout
) -> None:
    """Warn if an array that was read as `names`, for want of `channel.axes`, may have others.

    `channels` is the result, [rx, tx, *link], in linear units.
    """
    if stored.inline or not stored.entry or stored.cells or stored.entry.labels:
        return
    for recognise, other_order in _OTHER_ORDERS:
        if recognise(stored, channels, layout):
            doubt(
                f"{stored.subject} was read as [{', '.join(names)}], but {list(stored.raw.shape)} "
                f"could be {other_order}. Say which in channel.axes."
            )
            return


def _unit_in_outer_name(stored: Stored, matrices: bool) -> str | None:
    """Recognise a unit in the name of a struct, as in `dB.G`, or of a file such as `G_dB.npy`."""
    assert stored.container
    unit_words = {"db", "dbm"} if matrices else {"db", "dbm", *_AMPLITUDE_WORDS}
    if stored.name:
        outer_names = re.split("[./]", parent_prefix(stored.name))
    else:
        outer_names = [stored.container.path.stem]
    for outer in outer_names:
        states_a_level = re.search(r"(?i)\d_?db", outer)  # An example is `snr_10dB`.
        if words_of(outer) & unit_words and not states_a_level:
            return f"the name '{outer}' suggests another unit"
    return None


def _unit_in_unread_text(stored: Stored) -> str | None:
    """Recognise a text variable `units` beside the array, or in a struct around it."""
    assert stored.container
    prefix = parent_prefix(stored.name)
    for text in stored.container.skipped:
        if leaf(text).lower() in ("unit", "units") and prefix.startswith(parent_prefix(text)):
            return f"'{text}', which is not read, may give another unit"
    return None


def _phases_saved_apart(stored: Stored, matrices: bool) -> str | None:
    """Recognise MIMO channels `H_abs` in a file that also holds `H_phase`."""
    assert stored.container
    if matrices and words_of(stored.name) & _AMPLITUDE_WORDS:
        for other in stored.container.entries:
            if words_of(other) & _PHASE_WORDS:
                return f"the phases in '{other}' are left out unless you save one complex array"
    return None


def _reason_to_doubt_units(stored: Stored, raw: Array, matrices: bool) -> str | None:
    """The first sign of other units, in words that follow "but"."""
    if np.iscomplexobj(raw):
        if not matrices and raw.real.min() >= 0 and is_real(raw):
            return "it is real and never negative, as power gains are"
        return None
    words = words_of(stored.unit_hint)
    if words & _OTHER_QUANTITIES and not words & _CHANNEL_WORDS:
        return "its name suggests that it holds no channels"
    if words & _RECEIVED_POWER_WORDS or {"rx", "power"} <= words:
        return "its name suggests received powers, which must be divided by the power sent"
    if stored.entry and stored.entry.unit:
        return None
    return (
        _unit_in_outer_name(stored, matrices)
        or _unit_in_unread_text(stored)
        or _phases_saved_apart(stored, matrices)
    )


def doubt_units(stored: Stored, raw: Array, matrices: bool) -> None:
    """Warn if the units may be wrong, where neither `channel.values` nor the name gave them.

    `raw` is the part of the array that is in use, and `matrices` says that links have antennas.
    """
    if stored.inline or not stored.entry:
        return
    if cause := _reason_to_doubt_units(stored, raw, matrices):
        taken = "coefficients" if matrices or np.iscomplexobj(raw) else "power gains"
        doubt(f"{stored.subject} was read as {taken}, but {cause}. Check, and set channel.values.")


def doubt_zero_decibels(stored: Stored, decibels: Array, values: str) -> None:
    """Warn of cross links at exactly 0 dB in `decibels`, which is [time, rx, tx, carrier].

    A matrix that began as zeros keeps them where it has no link.

    `values` is `channel.values`: "db" or "loss-db".
    """
    zero = decibels.real == 0
    if stored.inline or not zero.any() or zero.all():
        return
    _, rx, tx, _ = zero.nonzero()
    if (rx != tx).any() and np.abs(decibels[~zero]).min() >= _FAR_FROM_ZERO_DB:
        doubt(
            f"{stored.subject} has cross links of exactly 0 dB, which is a gain of 1, far from all "
            f"others. Where there is no link, store {NO_LINK_DECIBELS[values]}."
        )
