"""How covariances become interference, and how prices come back over the same matrices."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, Rows, adjoint, pack_hermitian, ragged_rows, sandwich, unpack_hermitian
from .network import Share
from .prices import Prices
from .siso_coupling import split_links

TILE_BYTES = 4_000_000  # transmitters are worked in tiles whose temporaries stay in cache


@dataclass(frozen=True)
class Matrices(ABC):
    """The channel matrices that leave a batch of transmitters."""

    direct: Array  # [batch, own terminal, rx antenna, tx antenna]

    @abstractmethod
    def take(self, rows: Rows) -> "Matrices": ...

    @abstractmethod
    def spread(self, covariance: Array) -> Array:
        """[batch, tx, tx] -> Σ_i H_ji Q_i H_jiᴴ for all terminals, packed: [part, scalars]."""

    @abstractmethod
    def gather(self, prices: Prices) -> Array:
        """Σ_j H_jiᴴ q_j H_ji for each user i, [batch, tx, tx]."""


@dataclass(frozen=True)
class DenseMatrices(Matrices):
    # [terminal, rx antenna, batch, tx antenna]: both sums are then BLAS calls on strided views.
    cross: Array
    apart: bool  # one part for each user, so that packing cannot change even the rounding

    def take(self, rows: Rows) -> "DenseMatrices":
        return replace(self, direct=self.direct[rows], cross=self.cross[:, :, rows])

    def _tiles(self) -> list[slice]:
        size = max(1, TILE_BYTES // self.cross[:, :, 0].nbytes)
        return [slice(first, first + size) for first in range(0, len(self.direct), size)]

    @staticmethod
    def _by_user(tile: Array) -> Array:
        return tile.reshape(-1, *tile.shape[2:]).swapaxes(0, 1)  # [batch, terminal·rx, tx]

    def by_link(self) -> Array:
        """[batch, terminal, rx antenna, tx antenna]."""
        return np.ascontiguousarray(self.cross.transpose(2, 0, 1, 3))

    def spread(self, covariance: Array) -> Array:
        if self.apart:
            return pack_hermitian(sandwich(self.by_link(), covariance[:, None]))
        terminals, antennas = self.cross.shape[:2]
        # Packed, a matrix is the real part of (1 − i) times itself: one real product, no conjugate.
        turned, total = (1 - 1j) * covariance, np.zeros((terminals, antennas, antennas))
        for rows in self._tiles():
            tile = self.cross[:, :, rows]
            product = np.empty(tile.shape, complex)
            np.matmul(self._by_user(tile), turned[rows], out=self._by_user(product))
            wide = (terminals, antennas, -1)
            total += product.view(float).reshape(wide) @ tile.view(float).reshape(wide).swapaxes(
                1, 2
            )
        return total.reshape(1, -1)

    def gather(self, prices: Prices) -> Array:
        terminals, antennas = self.cross.shape[:2]
        if self.apart or not prices.shared:
            table = prices.table(terminals // self.direct.shape[1])
            quotes = unpack_hermitian(table.reshape(len(table), -1), antennas)
            return np.asarray(sandwich(adjoint(self.by_link()), quotes).sum(1))
        quotes = unpack_hermitian(prices.values.reshape(-1), antennas)
        parts = []
        for rows in self._tiles():
            tile = self.cross[:, :, rows]
            product = (quotes @ tile.reshape(terminals, antennas, -1)).reshape(tile.shape)
            left, right = self._by_user(tile.view(float)), self._by_user(product.view(float))
            mixed = (left.swapaxes(1, 2) @ right).view(complex)  # rows alternate: Re Hᵀ, Im Hᵀ
            parts.append(mixed[:, ::2] - 1j * mixed[:, 1::2])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


@dataclass(frozen=True)
class SparseMatrices(Matrices):
    cross: Array  # [pairs, rx antenna, tx antenna]
    targets: Array  # [pairs]
    starts: Array  # [batch + 1]
    receivers: int

    def take(self, rows: Rows) -> "SparseMatrices":
        pairs, starts = ragged_rows(self.starts, rows)
        cross, targets = self.cross[pairs], self.targets[pairs]
        return SparseMatrices(self.direct[rows], cross, targets, starts, self.receivers)

    def _owners(self) -> Array:
        return np.repeat(np.arange(len(self.direct)), np.diff(self.starts))

    @staticmethod
    def _sum_by(groups: Array, matrices: Array, count: int) -> Array:
        total = np.zeros((count, *matrices.shape[1:]), complex)
        np.add.at(total, groups, matrices)
        return total

    def spread(self, covariance: Array) -> Array:
        received = sandwich(self.cross, covariance[self._owners()])
        return pack_hermitian(self._sum_by(self.targets, received, self.receivers)[None])

    def gather(self, prices: Prices) -> Array:
        antennas = self.cross.shape[1]
        quotes = unpack_hermitian(prices.of_pairs(self.targets).reshape(-1), antennas)
        return self._sum_by(self._owners(), sandwich(adjoint(self.cross), quotes), len(self.direct))


def couple_matrices(share: Share, terminals: int, apart: bool) -> Matrices:
    """Each user serves `terminals` consecutive receivers. With 0, all share the one receiver."""
    if share.starts is not None:
        direct, cross, targets, starts = split_links(share)
        return SparseMatrices(direct[:, None], cross, targets, starts, share.receivers)
    cross = share.values.transpose(1, 2, 0, 3).copy()
    if not terminals:
        return DenseMatrices(share.values.copy(), cross, apart)
    batch = np.arange(len(share.users))[:, None]
    own = share.users[:, None] * terminals + np.arange(terminals)
    cross[own, :, batch] = 0
    return DenseMatrices(share.values[batch, own], cross, apart)
