"""How powers on carriers become interference, and how prices come back over the same gains."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Array, Rows, ragged_rows
from ..signaling.prices import Prices
from .network import Share


@dataclass(frozen=True)
class Gains(ABC):
    """The power gains that leave a batch of transmitters."""

    direct: Array  # [batch, carrier]

    @abstractmethod
    def take(self, rows: Rows) -> "Gains": ...

    @abstractmethod
    def spread(self, power: Array) -> Array:
        """[batch, carrier] -> the interference that the batch causes, [receiver, carrier]."""

    @abstractmethod
    def gather(self, prices: Prices) -> Array:
        """Σ_j g_ji q_j for each user i, [batch, carrier]."""

    @abstractmethod
    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        """Each user's victims [batch, k], the gains to them and their prices, padded with zeros."""


@dataclass(frozen=True)
class DenseGains(Gains):
    cross: Array  # [carrier, batch, receiver]: each carrier is one BLAS call

    def take(self, rows: Rows) -> "DenseGains":
        return DenseGains(self.direct[rows], self.cross[:, rows])

    def spread(self, power: Array) -> Array:
        if len(power) == 1:  # too little work for a BLAS call on each carrier
            return np.multiply(self.cross[:, 0].T, power, order="C")
        return np.ascontiguousarray((np.ascontiguousarray(power.T)[:, None] @ self.cross)[:, 0].T)

    def gather(self, prices: Prices) -> Array:
        if prices.shared and len(self.direct) == 1:
            return np.asarray((self.cross[:, 0].T * prices.values).sum(0, keepdims=True))
        if prices.shared:
            columns = np.ascontiguousarray(prices.values.T)[:, :, None]
            return np.ascontiguousarray((self.cross @ columns)[:, :, 0].T)
        return np.asarray(np.einsum("kij,ijk->ik", self.cross, prices.table(self.cross.shape[2])))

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

    def spread(self, power: Array) -> Array:
        return np.stack([m @ p for (_, m), p in zip(self._matrices, power.T, strict=True)], 1)

    def gather(self, prices: Prices) -> Array:
        if prices.shared:
            columns = zip(self._matrices, prices.values.T, strict=True)
            return np.stack([m @ q for (m, _), q in columns], 1)
        batch = len(self.direct)
        owners = np.repeat(np.arange(batch), np.diff(self.starts))
        return np.stack([np.bincount(owners, c, batch) for c in self.cross * prices.values.T], 1)

    def neighbours(self, prices: Prices) -> tuple[Array, Array, Array]:
        counts = np.diff(self.starts)
        present = np.arange(counts.max()) < counts[:, None]

        def padded(values: Array) -> Array:
            table = np.zeros(present.shape + values.shape[1:], values.dtype)
            table[present] = values
            return table

        return padded(self.targets), padded(self.cross.T), padded(prices.of_pairs(self.targets))


def split_links(share: Share) -> tuple[Array, Array, Array, Array]:
    """A sparse share's direct channels, and its cross channels with their targets and starts."""
    assert share.targets is not None
    assert share.starts is not None
    own = share.targets == np.repeat(share.users, np.diff(share.starts))
    starts = share.starts - np.arange(len(share.starts))
    return share.values[own], share.values[~own], share.targets[~own], starts


def couple_gains(share: Share) -> Gains:
    if share.starts is not None:
        direct, cross, targets, starts = split_links(share)
        return SparseGains(direct, np.ascontiguousarray(cross.T), targets, starts, share.receivers)
    batch = np.arange(len(share.users))
    cross = share.values.transpose(2, 0, 1).copy()
    cross[:, batch, share.users] = 0
    return DenseGains(share.values[batch, share.users], cross)
