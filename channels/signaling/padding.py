"""Padded messages, of which only the scalars that exist are sent.

Where receivers have different numbers of antennas, their matrices are all held in the largest size.
"""

import numpy as np

from ...core.arrays import Array, widened


class Padding:
    """It moves the scalars that exist to the front of a message, and back."""

    def __init__(self, exists: Array) -> None:
        """The mask `exists` [node, scalars] marks what is real in each node's padded message."""
        self.width = exists.shape[1]
        self._exists = exists
        self._to_front = np.argsort(~exists, 1, kind="stable")
        self._back = np.argsort(self._to_front, 1)
        sizes = exists.sum(1)
        self._is_sent = np.arange(sizes.max()) < sizes[:, None]

    def removed(self, values: Array) -> Array:
        """Messages [trial, node, scalars] with each one's real scalars first, and zeros after."""
        order = self._to_front[None, :, : self._is_sent.shape[1]]
        return np.asarray(np.take_along_axis(widened(values, self.width), order, 2) * self._is_sent)

    def restored(self, values: Array, senders: Array) -> Array:
        """Copies [trial, copy, scalars] of the messages of `senders` [copy], padded again."""
        padded = np.take_along_axis(widened(values, self.width), self._back[None, senders], 2)
        return np.asarray(padded * self._exists[senders])


def padding_of(exists: Array | None, sizes: Array | None) -> Padding | None:
    """The padding of messages of these sizes [node], if they are laid out as `exists` says.

    `exists` [node, scalar] marks the scalars that are not padding. The result is None if either
    argument is, or if the sizes are not the counts of those scalars.
    """
    if exists is None or sizes is None or not np.array_equal(sizes, exists.sum(1)):
        return None
    return Padding(exists)
