"""The channels that leave a batch of transmitters, as its users work with them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Array, Rows
from ..signaling.prices import Prices
from .network import Outgoing


@dataclass(frozen=True)
class Coupling(ABC):
    direct: Array  # [batch, carrier], or [batch, own terminal, rx antenna, tx antenna]

    @abstractmethod
    def take(self, rows: Rows) -> "Coupling": ...

    @abstractmethod
    def spread(self, sent: Array, /) -> Array:
        """The interference that the batch causes at all receivers."""

    @abstractmethod
    def gather(self, prices: Prices) -> Array:
        """What each user pays for a unit of what it sends."""

    def outgoing(self, row: int) -> "FewChannels | Array":
        """One user's channels by receiver, with zeros for its own."""
        raise NotImplementedError

    def stacked(self, channels: Array) -> "Coupling":
        """Of all users of many networks like this one, whose channels are [trial, rx, tx, ...]."""
        raise NotImplementedError


@dataclass(frozen=True)
class Stack(Coupling):
    """Many networks of one size, coupled as if they were one with no links between them."""

    cross: Array  # trials along the first axis

    def take(self, rows: Rows) -> Self:
        """`rows` must be whole trials."""
        users = len(self.direct) // len(self.cross)
        trials = np.arange(len(self.direct))[rows][::users] // users
        return type(self)(self.direct[rows], self.cross[trials])

    def _by_trial(self, values: Array) -> Array:
        return values.reshape(len(self.cross), -1, *values.shape[1:])


class FewChannels(NamedTuple):
    """A user's channels in a sparse network."""

    targets: Array
    channels: Array

    def dense(self, receivers: int) -> Array:
        table = np.zeros((receivers, *self.channels.shape[1:]), self.channels.dtype)
        table[self.targets] = self.channels
        return table


def split_links(outgoing: Outgoing) -> tuple[Array, Array, Array, Array]:
    """Sparse direct channels, and the cross channels with their targets and starts."""
    assert outgoing.targets is not None
    assert outgoing.starts is not None
    own = outgoing.targets == np.repeat(outgoing.users, np.diff(outgoing.starts))
    starts = outgoing.starts - np.arange(len(outgoing.starts))
    return outgoing.values[own], outgoing.values[~own], outgoing.targets[~own], starts
