"""How a batch of transmitters is coupled to the receivers by the channels that leave it.

A batch is a group of users that are computed together, one in each row of its arrays. Its cross
channels are used in two directions. `spread` takes what the users send to the interference at the
receivers, and `gather` takes the receivers' prices to what each user pays for sending.
`siso_coupling.py` does this for power gains, and `mimo_coupling.py` for matrices.

A trial is one draw of a network, and a stack is many trials that are computed as one batch.

`Prices` holds the receivers' prices: one copy for all users if they are `shared`, and else each
user's own. Its `table` gives them as [batch or 1, sender, scalars]. `Outgoing` holds all channels
that leave a batch, and a cross channel is one that leads to another user's receiver.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Rows, flat
from ...core.errors import RunError
from ..signaling.prices import Prices
from .network import Outgoing

CROSS_CHANNELS_UNKNOWN = (
    "the method uses cross channels that its script does not estimate. Add Uses.CROSS there."
)


@dataclass(frozen=True)
class Coupling(ABC):
    """The channels that leave a batch. Each subclass stores the cross channels in its own way."""

    direct: Array  # [batch, carrier], or [batch, own terminal, rx antenna, tx antenna]

    @abstractmethod
    def take(self, rows: Rows) -> "Coupling":
        """The coupling of these users of the batch."""

    @abstractmethod
    def spread(self, sent: Array, /) -> Array:
        """The interference at all receivers when the batch sends these powers or covariances.

        `sent` has a row for each user. The result has no noise in it. It is [receiver, carrier] for
        power gains, and for matrices it is real [part, scalars], whose parts add up to the
        receivers' packed covariances.
        """

    def gather(self, prices: Prices) -> Array:
        """What each user pays for a unit of what it sends, shaped like its powers or covariance.

        If the prices came as pilots, the air has already weighed them by the channels of the time.
        `prices.heard_cost` is that sum, without the noise in which it is heard.
        """
        return self.weigh(prices) if prices.heard_cost is None else prices.heard_cost

    @abstractmethod
    def weigh(self, prices: Prices) -> Array:
        """Each user's sum of the prices that it holds, each times its channel to the sender."""

    def outgoing(self, row: int) -> "SparseChannels | Array":
        """One user's cross channels by receiver. A dense array has zeros for the user's own."""
        raise NotImplementedError

    def all_outgoing(self) -> Array:
        """The cross channels [batch, receiver, ...], with zeros where there is no link."""
        raise NotImplementedError


@dataclass(frozen=True)
class DirectOnly(Coupling):
    """The channels of users that have not estimated their cross channels, and cannot use them."""

    def take(self, rows: Rows) -> "DirectOnly":
        return DirectOnly(self.direct[rows])

    def spread(self, sent: Array, /) -> Array:
        raise RunError(CROSS_CHANNELS_UNKNOWN)

    def weigh(self, prices: Prices) -> Array:
        raise RunError(CROSS_CHANNELS_UNKNOWN)


@dataclass(frozen=True)
class Stack(Coupling):
    """Many networks of one size, coupled as if they were one with no links between them.

    The batch holds the users of the first trial, then those of the second, and so on.
    """

    cross: Array  # [trial, ...]

    @property
    def users(self) -> int:
        """The number of users in each trial."""
        return len(self.direct) // len(self.cross)

    def take(self, rows: Rows) -> Coupling:
        """The coupling of these rows: a smaller stack if they are whole trials, or else a part."""
        trials, users = np.divmod(np.arange(len(self.direct))[rows], self.users)
        trial_of_each_block = trials[:: self.users]
        are_whole_trials = np.array_equal(trials, np.repeat(trial_of_each_block, self.users))
        if are_whole_trials:
            return replace(self, direct=self.direct[rows], cross=self.cross[trial_of_each_block])
        return SomeOfStack(self.direct[rows], self, trials, users)

    def _by_trial(self, values: Array) -> Array:
        """Reshape [trial·user, ...] to [trial, user, ...]."""
        return values.reshape(len(self.cross), -1, *values.shape[1:])

    def outgoing(self, row: int) -> Array:
        return self.outgoing_of(*divmod(row, self.users))

    def all_outgoing(self) -> Array:
        return self.outgoing_of(*np.divmod(np.arange(len(self.direct)), self.users))

    @abstractmethod
    def outgoing_of(self, trials: Array | int, users: Array | int) -> Array:
        """The cross channels [row, receiver, ...] of some users, or [receiver, ...] of one."""

    @abstractmethod
    def spread_each(self, trials: Array, users: Array, sent: Array) -> Array:
        """The interference that each of some users causes, [row, receiver of its trial, scalars].

        Row i is the user `users[i]` of the trial `trials[i]`, which sends `sent[i]`.
        """

    @abstractmethod
    def gather_each(self, trials: Array, users: Array, held: Array) -> Array:
        """What each of some users pays, at the prices `held` [row, receiver of its trial, scalars].

        The rows are as in `spread_each`.
        """


@dataclass(frozen=True)
class SomeOfStack(Coupling):
    """Users of a stack that make no whole trials, such as those whose turn it is."""

    stack: Stack
    trials: Array  # [batch]: each user's trial
    users: Array  # [batch]: its number within that trial

    def take(self, rows: Rows) -> "SomeOfStack":
        return SomeOfStack(self.direct[rows], self.stack, self.trials[rows], self.users[rows])

    def outgoing(self, row: int) -> Array:
        return self.stack.outgoing_of(self.trials[row], self.users[row])

    def all_outgoing(self) -> Array:
        return self.stack.outgoing_of(self.trials, self.users)

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        """The receivers [1, receiver] of a trial, each user's gains to them, and their prices.

        The gains and the prices are [batch or 1, receiver, carrier]. The stack must hold power
        gains.
        """
        users = self.stack.users
        return np.arange(users)[None], self.all_outgoing(), prices.table(users)

    def spread(self, sent: Array, /) -> Array:
        """The interference that these users cause in the whole stack, and 0 in other trials.

        It is [trial·receiver, carrier] for power gains, and packed as [1, scalars] for matrices.
        """
        by_user = self.stack.spread_each(self.trials, self.users, sent)
        by_trial = np.zeros((len(self.stack.cross), *by_user.shape[1:]))
        if np.bincount(self.trials).max(initial=0) > 1:
            np.add.at(by_trial, self.trials, by_user)
        else:  # This is several times faster.
            by_trial[self.trials] = by_user
        holds_power_gains = self.direct.ndim == 2
        return flat(by_trial) if holds_power_gains else by_trial.reshape(1, -1)

    def weigh(self, prices: Prices) -> Array:
        """What each of these users pays per unit that it sends, at its own trial's prices."""
        if prices.shared:
            by_trial = prices.values.reshape(len(self.stack.cross), self.stack.users, -1)
            held = by_trial[self.trials]
        else:
            held = prices.table(self.stack.users)
        return self.stack.gather_each(self.trials, self.users, held)


class SparseChannels(NamedTuple):
    """One user's cross channels in a sparse network."""

    targets: Array  # [link]: the receivers that it reaches
    channels: Array  # [link, ...]

    def dense(self, receivers: int) -> Array:
        """The channels [receiver, ...], with zeros for the receivers that are not reached."""
        table = np.zeros((receivers, *self.channels.shape[1:]), self.channels.dtype)
        table[self.targets] = self.channels
        return table


def split_links(outgoing: Outgoing) -> tuple[Array, Array, Array, Array]:
    """Separate a sparse batch's direct channels from its cross channels.

    Returns the direct channels [batch, ...], the cross channels [link, ...], their receivers
    [link], and where each user's cross links start [batch + 1].

    `outgoing` lists its links user by user: `targets` [link] has their receivers, and `starts`
    where each user's begin. The direct link is the one whose receiver has the user's number.
    """
    assert outgoing.targets is not None
    assert outgoing.starts is not None
    is_direct = outgoing.targets == np.repeat(outgoing.users, np.diff(outgoing.starts))
    direct = outgoing.values[is_direct]
    cross = outgoing.values[~is_direct]
    starts = outgoing.starts - np.arange(len(outgoing.starts))  # Each user loses exactly one link.
    return direct, cross, outgoing.targets[~is_direct], starts
