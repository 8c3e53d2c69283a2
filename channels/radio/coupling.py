"""The channels that leave a batch of transmitters, as its users work with them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Rows, flat
from ...core.errors import RunError
from ..signaling.prices import Prices
from .network import Outgoing

UNPAID = "the method uses cross channels that its script does not estimate. Add Uses.CROSS there."


@dataclass(frozen=True)
class Coupling(ABC):
    direct: Array  # [batch, carrier], or [batch, own terminal, rx antenna, tx antenna]

    @abstractmethod
    def take(self, rows: Rows) -> "Coupling": ...

    @abstractmethod
    def spread(self, sent: Array, /) -> Array:
        """The interference that the batch causes at all receivers."""

    def gather(self, prices: Prices) -> Array:
        """What each user pays for a unit of what it sends.

        If the prices came as pilots, the air has already weighed them by the channels of the time.
        """
        return self.weigh(prices) if prices.heard_cost is None else prices.heard_cost

    @abstractmethod
    def weigh(self, prices: Prices) -> Array:
        """Each user's sum of the prices that it holds, each times its channel to the sender."""

    def outgoing(self, row: int) -> "FewChannels | Array":
        """One user's channels by receiver, with zeros for its own."""
        raise NotImplementedError

    def stacked(self, channels: Array) -> "Coupling":
        """Of all users of many networks like this one, whose channels are [trial, rx, tx, ...]."""
        raise NotImplementedError


@dataclass(frozen=True)
class DirectOnly(Coupling):
    """The channels of users that have not estimated their cross channels."""

    def take(self, rows: Rows) -> "DirectOnly":
        return DirectOnly(self.direct[rows])

    def spread(self, sent: Array, /) -> Array:
        raise RunError(UNPAID)

    def weigh(self, prices: Prices) -> Array:
        raise RunError(UNPAID)


@dataclass(frozen=True)
class Stack(Coupling):
    """Many networks of one size, coupled as if they were one with no links between them."""

    cross: Array  # trials along the first axis

    @property
    def users(self) -> int:
        return len(self.direct) // len(self.cross)

    def take(self, rows: Rows) -> Coupling:
        trials, users = np.divmod(np.arange(len(self.direct))[rows], self.users)
        whole = np.repeat(trials[:: self.users], self.users)
        if np.array_equal(trials, whole):
            return type(self)(self.direct[rows], self.cross[trials[:: self.users]])
        return SomeOfStack(self.direct[rows], self, trials, users)

    def _by_trial(self, values: Array) -> Array:
        return values.reshape(len(self.cross), -1, *values.shape[1:])

    @abstractmethod
    def spread_each(self, trials: Array, users: Array, sent: Array) -> Array:
        """[user, receiver of its trial, scalars]: the interference of each of these users."""

    @abstractmethod
    def gather_each(self, trials: Array, users: Array, held: Array) -> Array:
        """From the prices that each of these users holds, laid out as that interference."""


@dataclass(frozen=True)
class SomeOfStack(Coupling):
    """Users out of a stack's trials, such as those whose turn it is."""

    stack: Stack
    trials: Array  # of each user
    users: Array

    def take(self, rows: Rows) -> "SomeOfStack":
        return SomeOfStack(self.direct[rows], self.stack, self.trials[rows], self.users[rows])

    def spread(self, sent: Array, /) -> Array:
        """Over the whole stack, from at most one user of each trial."""
        each = self.stack.spread_each(self.trials, self.users, sent)
        air = np.zeros((len(self.stack.cross), *each.shape[1:]))
        air[self.trials] = each
        return flat(air) if self.direct.ndim == 2 else air.reshape(1, -1)

    def weigh(self, prices: Prices) -> Array:
        if not prices.shared:
            return self.stack.gather_each(self.trials, self.users, prices.table(self.stack.users))
        held = prices.values.reshape(len(self.stack.cross), self.stack.users, -1)
        return self.stack.gather_each(self.trials, self.users, held[self.trials])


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
