"""Signs that an array which fits the usual axes has others."""

import re

import numpy as np

from ....core.arrays import Array
from ...radio.layouts import ChannelLayout
from ..remarks import doubt
from .impulse import delays_beside
from .stored import Stored, words_of

_CLEARLY = 3.0  # direct gains are so many times the cross gains
_DRAWS = {"draws", "trials", "samples", "realizations", "realisations", "mc", "runs", "drops"}
_DRAWS |= {f"{start}{word}" for word in _DRAWS for start in ("n", "num")}
_PATHS = {"cir", "taps", "paths", "impulse"}


def _dominance(gains: Array) -> float:
    """The median direct over the median cross gain of [user, user]."""
    direct = np.eye(len(gains), dtype=bool)
    return float(np.median(gains[direct]) / max(np.median(gains[~direct]), 1e-150))


def _counts_draws(stored: Stored, length: int) -> bool:
    """Whether the name, or a scalar beside it such as `num_trials`, says that an axis is draws."""
    container = stored.container
    assert container
    return bool(words_of(stored.name) & _DRAWS) or any(
        container.load(name).item() == length
        for name, entry in container.entries.items()
        if set(entry.shape) <= {1} and words_of(name) & _DRAWS
    )


def _other_reading(stored: Stored, channels: Array, layout: ChannelLayout) -> str | None:
    shape = stored.raw.shape
    if layout.is_paired and re.search("(?i)tx_?(by_?|to_?)?rx$", stored.name):
        return "[tx, rx] by its name"
    if (
        layout.is_paired
        and layout.has_antennas
        and channels.ndim == 4
        and shape[0] > 1
        and shape[2:] == (shape[-1],) * 2
    ):
        if channels.shape != shape or shape[-1] == 1:
            return None
        gains = np.abs(channels) ** 2
        usual, turned = _dominance(gains.mean((2, 3))), _dominance(gains.mean((0, 1)))
        return "[rx_antenna, tx_antenna, rx, tx]" if turned > _CLEARLY * max(usual, 1) else None
    if layout.has_antennas or len(shape) != 3 or channels.shape != shape or shape[2] == 1:
        return None
    if shape[0] == shape[2]:
        usual, turned = _dominance(channels.mean(2)), _dominance(channels.mean(0))
        if usual < _CLEARLY * turned:
            return "[draw, rx, tx] or [carrier, rx, tx]"
    if words_of(stored.name) & _PATHS or (np.iscomplexobj(stored.raw) and delays_beside(stored)):
        return "[rx, tx, path]"
    round_number = shape[2] >= 100 and shape[2] % 50 == 0  # carriers come in twelves and twos
    if (round_number and shape[2] % 12) or _counts_draws(stored, shape[2]):
        return "[rx, tx, draw]"
    return None


def doubt_order(stored: Stored, names: list[str], channels: Array, layout: ChannelLayout) -> None:
    """`channels` are linear, and were read in the usual order for want of `channel.axes`."""
    if stored.inline or not stored.entry or stored.cells or stored.entry.labels:
        return
    if other := _other_reading(stored, channels, layout):
        doubt(
            f"{stored.subject} was read as [{', '.join(names)}], but {list(stored.raw.shape)} "
            f"could be {other}. Say which in channel.axes."
        )
