"""How powers on carriers become interference, and how prices come back over the same gains."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Array, Rows, flat, ragged_rows
from ..signaling.prices import Prices
from .coupling import Coupling, FewChannels, Stack, split_links
from .network import Outgoing


@dataclass(frozen=True)
class Gains(Coupling):
    """`spread` takes powers to [receiver, carrier], and `gather` gives Σ_j g_ji q_j for each i."""

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        """Each user's victims [batch, k], the gains to them and their prices, padded with zeros."""
        raise NotImplementedError


@dataclass(frozen=True)
class DenseGains(Gains):
    cross: Array  # [carrier, batch, receiver]: each carrier is one BLAS call

    def take(self, rows: Rows) -> "DenseGains":
        return DenseGains(self.direct[rows], self.cross[:, rows])

    def spread(self, power: Array, /) -> Array:
        if len(power) == 1:  # too little work for a BLAS call on each carrier
            return np.multiply(self.cross[:, 0].T, power, order="C")
        return np.ascontiguousarray((np.ascontiguousarray(power.T)[:, None] @ self.cross)[:, 0].T)

    def weigh(self, prices: Prices) -> Array:
        if prices.shared and len(self.direct) == 1:
            return np.asarray((self.cross[:, 0].T * prices.values).sum(0, keepdims=True))
        if prices.shared:
            columns = np.ascontiguousarray(prices.values.T)[:, :, None]
            return np.ascontiguousarray((self.cross @ columns)[:, :, 0].T)
        return np.asarray(np.einsum("kij,ijk->ik", self.cross, prices.table(self.cross.shape[2])))

    def outgoing(self, row: int) -> Array:
        return self.cross[:, row].T

    def stacked(self, channels: Array) -> "StackedGains":
        own, cross = np.arange(channels.shape[1]), channels.transpose(0, 3, 1, 2).copy()
        cross[:, :, own, own] = 0
        return StackedGains(flat(channels[:, own, own]), cross)

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        receivers = self.cross.shape[2]
        return np.arange(receivers)[None], self.cross.transpose(1, 2, 0), prices.table(receivers)


@dataclass(frozen=True)
class SparseGains(Gains):
    cross: Array  # [carrier, pairs]
    targets: Array  # [pairs]
    starts: Array  # [batch + 1]
    receivers: int

    @cached_property
    def _matrices(self) -> list[tuple[Any, Any]]:
        from scipy.sparse import csr_array  # slow to import, so dense networks never do

        shape = (len(self.direct), self.receivers)
        pattern = (self.targets.astype(np.int32), self.starts.astype(np.int32))
        matrices = [csr_array((gains, *pattern), shape=shape) for gains in self.cross]
        return [(matrix, matrix.T) for matrix in matrices]

    def take(self, rows: Rows) -> "SparseGains":
        pairs, starts = ragged_rows(self.starts, rows)
        cross = np.ascontiguousarray(self.cross[:, pairs])
        return SparseGains(self.direct[rows], cross, self.targets[pairs], starts, self.receivers)

    def spread(self, power: Array, /) -> Array:
        return np.stack([m @ p for (_, m), p in zip(self._matrices, power.T, strict=True)], 1)

    def weigh(self, prices: Prices) -> Array:
        if prices.shared:
            columns = zip(self._matrices, prices.values.T, strict=True)
            return np.stack([m @ q for (m, _), q in columns], 1)
        batch = len(self.direct)
        owners = np.repeat(np.arange(batch), np.diff(self.starts))
        return np.stack([np.bincount(owners, c, batch) for c in self.cross * prices.values.T], 1)

    def outgoing(self, row: int) -> FewChannels:
        pairs = slice(self.starts[row], self.starts[row + 1])
        return FewChannels(self.targets[pairs], self.cross[:, pairs].T)

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        counts = np.diff(self.starts)
        present = np.arange(counts.max()) < counts[:, None]

        def padded(values: Array) -> Array:
            table = np.zeros(present.shape + values.shape[1:], values.dtype)
            table[present] = values
            return table

        return padded(self.targets), padded(self.cross.T), padded(prices.of_pairs(self.targets))


@dataclass(frozen=True)
class StackedGains(Stack, Gains):
    """`cross` is [trial, carrier, rx, tx]."""

    @cached_property
    def _to_others(self) -> Array:
        """[user, other receiver of its trial, carrier], as each user holds its own prices."""
        gains = self.cross.transpose(0, 3, 2, 1)[:, ~np.eye(self.users, dtype=bool)]
        shape = (len(self.direct), self.users - 1, self.direct.shape[1])
        return np.ascontiguousarray(gains).reshape(shape)

    def _by_carrier(self, values: Array) -> Array:
        return np.ascontiguousarray(self._by_trial(values).swapaxes(1, 2))

    def _by_user(self, values: Array) -> Array:
        return values.swapaxes(1, 2).reshape(self.direct.shape)

    def spread(self, sent: Array) -> Array:
        return self._by_user((self.cross @ self._by_carrier(sent)[..., None])[..., 0])

    def weigh(self, prices: Prices) -> Array:
        if prices.shared:
            return self._by_user(
                (self._by_carrier(prices.values)[:, :, None] @ self.cross)[:, :, 0]
            )
        held = prices.values.reshape(self._to_others.shape)  # in a stack, all hear all
        return np.asarray(np.einsum("ijk,ijk->ik", self._to_others, held))

    def spread_each(self, trials: Array, users: Array, sent: Array) -> Array:
        return np.asarray(self.cross[trials, :, :, users].swapaxes(1, 2) * sent[:, None])

    def gather_each(self, trials: Array, users: Array, held: Array) -> Array:
        return np.asarray(np.einsum("ikj,ijk->ik", self.cross[trials, :, :, users], held))


def couple_gains(outgoing: Outgoing) -> Gains:
    if outgoing.starts is not None:
        direct, cross, targets, starts = split_links(outgoing)
        return SparseGains(
            direct, np.ascontiguousarray(cross.T), targets, starts, outgoing.receivers
        )
    batch = np.arange(len(outgoing.users))
    cross = outgoing.values.transpose(2, 0, 1).copy()
    cross[:, batch, outgoing.users] = 0
    return DenseGains(outgoing.values[batch, outgoing.users], cross)
