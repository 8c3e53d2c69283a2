"""How powers on carriers become interference, and how prices come back over the same gains.

`coupling.py` explains batches, stacks and the two directions.

Prices are `shared` if one copy of each serves all listeners, and their values are then
[receiver, carrier]. Otherwise each user holds its own copies, and they are [pair, carrier].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Array, Rows, flat, ragged_rows
from ...core.kernel_loading import kernel_pays
from ..signaling.prices import Prices
from .coupling import Coupling, SparseChannels, Stack, split_links
from .network import Outgoing

# A stack with fewer users in all, or with fewer carriers, never goes to the compiled kernels.
FEWEST_ROWS = 256
FEWEST_CARRIERS = 4
SAVED_SECONDS = 1e-9  # They save about this on each gain.


@dataclass(frozen=True)
class Gains(Coupling):
    """A coupling by power gains g_ji on each carrier, from user i to receiver j.

    `spread` takes powers p [batch, carrier] to Σ_i g_ji p_i, which is [receiver, carrier].
    `gather` takes prices q to Σ_j g_ji q_j, which is [batch, carrier].
    """

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        """The receivers [batch, k] that each user disturbs, the gains to them, and their prices.

        The gains and the prices are [batch, k, carrier]. All three are padded with zeros, and one
        that all users have alike may have a single row.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class DenseGains(Gains):
    """A batch that reaches every receiver. In `cross`, a user's gain to its own receiver is 0."""

    cross: Array  # [carrier, batch, receiver], so that each carrier is one BLAS call

    def take(self, rows: Rows) -> "DenseGains":
        return DenseGains(self.direct[rows], self.cross[:, rows])

    def spread(self, power: Array, /) -> Array:
        """The interference [receiver, carrier] that the powers [batch, carrier] cause."""
        if len(power) == 1:  # One user is too little work for a BLAS call on each carrier.
            return np.multiply(self.cross[:, 0].T, power, order="C")
        power_rows = np.ascontiguousarray(power.T)[:, None]  # [carrier, 1, batch]
        return np.ascontiguousarray((power_rows @ self.cross)[:, 0].T)

    def weigh(self, prices: Prices) -> Array:
        """Each user's cost per unit of power, [batch, carrier]: the sum of gain times price."""
        if not prices.shared:
            held = prices.table(self.cross.shape[2])
            return np.asarray(np.einsum("kij,ijk->ik", self.cross, held))
        if len(self.direct) == 1:
            return np.asarray((self.cross[:, 0].T * prices.values).sum(0, keepdims=True))
        price_columns = np.ascontiguousarray(prices.values.T)[:, :, None]  # [carrier, receiver, 1]
        return np.ascontiguousarray((self.cross @ price_columns)[:, :, 0].T)

    def all_outgoing(self) -> Array:
        return self.cross.transpose(1, 2, 0)

    def outgoing(self, row: int) -> Array:
        return self.cross[:, row].T

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        receivers = self.cross.shape[2]
        return np.arange(receivers)[None], self.cross.transpose(1, 2, 0), prices.table(receivers)


@dataclass(frozen=True)
class SparseGains(Gains):
    """A batch whose users each reach a few receivers. The links are listed user by user."""

    cross: Array  # [carrier, link]
    targets: Array  # [link]: its receiver
    starts: Array  # [batch + 1]: where each user's links begin
    receivers: int  # This is their number in the whole network.

    @cached_property
    def _matrices(self) -> list[Any]:
        """Each carrier's gains as a sparse matrix [batch, receiver]."""
        from scipy.sparse import csr_array  # It is slow to import, so dense networks never do.

        shape = (len(self.direct), self.receivers)
        columns = self.targets.astype(np.int32)
        row_starts = self.starts.astype(np.int32)
        return [csr_array((gains, columns, row_starts), shape=shape) for gains in self.cross]

    @cached_property
    def _transposes(self) -> list[Any]:
        return [matrix.T for matrix in self._matrices]

    def take(self, rows: Rows) -> "SparseGains":
        links, starts = ragged_rows(self.starts, rows)
        cross = np.ascontiguousarray(self.cross[:, links])
        return SparseGains(self.direct[rows], cross, self.targets[links], starts, self.receivers)

    def spread(self, power: Array, /) -> Array:
        by_carrier = zip(self._transposes, power.T, strict=True)
        return np.stack([gains @ powers for gains, powers in by_carrier], 1)

    def weigh(self, prices: Prices) -> Array:
        """Each user's cost per unit of power, [batch, carrier]: gain times price over its links."""
        if prices.shared:
            by_carrier = zip(self._matrices, prices.values.T, strict=True)
            return np.stack([gains @ price for gains, price in by_carrier], 1)
        batch = len(self.direct)
        row_of_link = np.repeat(np.arange(batch), np.diff(self.starts))
        link_costs = self.cross * prices.values.T  # [carrier, link]
        return np.stack([np.bincount(row_of_link, costs, batch) for costs in link_costs], 1)

    def all_outgoing(self) -> Array:
        rows = range(len(self.direct))
        return np.array([self.outgoing(row).dense(self.receivers) for row in rows])

    def outgoing(self, row: int) -> SparseChannels:
        links = slice(self.starts[row], self.starts[row + 1])
        return SparseChannels(self.targets[links], self.cross[:, links].T)

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        """Each user's cross links, padded with zeros to the most that any user has.

        It returns their receivers [batch, link], and their gains and their prices, each
        [batch, link, carrier].
        """
        link_counts = np.diff(self.starts)
        is_link = np.arange(link_counts.max()) < link_counts[:, None]

        def padded(by_link: Array) -> Array:
            table = np.zeros(is_link.shape + by_link.shape[1:], by_link.dtype)
            table[is_link] = by_link
            return table

        return padded(self.targets), padded(self.cross.T), padded(prices.of_pairs(self.targets))


@dataclass(frozen=True)
class StackedGains(Stack, Gains):
    """A stack of dense networks. `cross` is [trial, carrier, rx, tx]."""

    def spread(self, sent: Array) -> Array:
        if self._suits_kernel():
            from . import compiled_gains

            return compiled_gains.spread(self._gains_to_others, np.ascontiguousarray(sent))
        power_columns = self._by_carrier(sent)[..., None]
        return self._by_user((self.cross @ power_columns)[..., 0])

    def weigh(self, prices: Prices) -> Array:
        """The cost per unit of power, [trial·user, carrier], at the prices of each one's trial."""
        if prices.shared:
            price_rows = self._by_carrier(prices.values)[:, :, None]
            return self._by_user((price_rows @ self.cross)[:, :, 0])
        hears_all_others = len(prices.values) == len(self.direct) * (self.users - 1)
        if not hears_all_others:
            table = self._by_trial(prices.table(self.users))
            return flat(np.einsum("tkji,tijk->tik", self.cross, table))
        held = prices.values.reshape(self._gains_to_others.shape)
        if self._suits_kernel():
            from . import compiled_gains

            return compiled_gains.weigh(self._gains_to_others, np.ascontiguousarray(held))
        return np.asarray(np.einsum("ijk,ijk->ik", self._gains_to_others, held))

    def _suits_kernel(self) -> bool:
        """Whether a compiled kernel is to take the next sum. Its inner loop is over carriers."""
        rows, carriers = self.direct.shape
        is_large = rows >= FEWEST_ROWS and carriers >= FEWEST_CARRIERS
        return is_large and kernel_pays(self.cross.size * SAVED_SECONDS)

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        return np.arange(self.users)[None], self.all_outgoing(), prices.table(self.users)

    def outgoing_of(self, trials: Array | int, users: Array | int) -> Array:
        return np.asarray(self._by_receiver[:, trials, users].swapaxes(0, -2))

    def all_outgoing(self) -> Array:
        return self._by_receiver.reshape(self.users, *self.direct.shape).swapaxes(0, 1)

    @cached_property
    def _by_receiver(self) -> Array:
        """The gains [rx, trial, tx, carrier], in which those to one receiver are contiguous."""
        return np.ascontiguousarray(self.cross.transpose(2, 0, 3, 1))

    def spread_each(self, trials: Array, users: Array, sent: Array) -> Array:
        return np.asarray(self.cross[trials, :, :, users].swapaxes(1, 2) * sent[:, None])

    def gather_each(self, trials: Array, users: Array, held: Array) -> Array:
        return np.asarray(np.einsum("ikj,ijk->ik", self.cross[trials, :, :, users], held))

    @cached_property
    def _gains_to_others(self) -> Array:
        """The gains [batch, other receiver, carrier], in the order of unshared prices."""
        gains = self.cross.transpose(0, 3, 2, 1)[:, ~np.eye(self.users, dtype=bool)]
        shape = (len(self.direct), self.users - 1, self.direct.shape[1])
        return np.ascontiguousarray(gains).reshape(shape)

    def _by_carrier(self, values: Array) -> Array:
        """Rearrange [trial·user, carrier] as [trial, carrier, user]."""
        return np.ascontiguousarray(self._by_trial(values).swapaxes(1, 2))

    def _by_user(self, values: Array) -> Array:
        """Rearrange [trial, carrier, user] as [trial·user, carrier]."""
        return values.swapaxes(1, 2).reshape(self.direct.shape)


def couple_gains(outgoing: Outgoing) -> Gains:
    """Split a batch's power gains into direct and cross ones. Receiver i belongs to user i."""
    if outgoing.starts is not None:
        direct, cross, targets, starts = split_links(outgoing)
        cross = np.ascontiguousarray(cross.T)
        return SparseGains(direct, cross, targets, starts, outgoing.receivers)
    rows = np.arange(len(outgoing.users))
    if outgoing.is_stack:
        cross = outgoing.values.transpose(0, 3, 2, 1).copy()
        cross[:, :, rows, rows] = 0
        return StackedGains(flat(outgoing.values[:, rows, rows]), cross)
    cross = outgoing.values.transpose(2, 0, 1).copy()
    cross[:, rows, outgoing.users] = 0
    return DenseGains(outgoing.values[rows, outgoing.users], cross)
