"""How covariances become interference, and how prices come back over the same matrices."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ...core.arrays import (
    Array,
    Rows,
    adjoint,
    pack_hermitian,
    ragged_rows,
    sandwich,
    unpack_hermitian,
)
from ..signaling.prices import Prices
from .network import Share
from .siso_coupling import split_links

TILE_BYTES, TILE_USERS = 700_000, 25  # channels are worked in tiles that stay in a core's cache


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

    def _tiles(self) -> Iterator[tuple[slice, slice, Array]]:
        """Some terminals, some users, and the channels between them."""
        terminals, _, users, _ = self.cross.shape
        links = max(1, TILE_BYTES // self.cross[0, :, 0].nbytes)
        width = min(users, max(TILE_USERS, links // terminals))
        height = max(1, links // width)
        for top, left in product(range(0, terminals, height), range(0, users, width)):
            rows, columns = slice(top, top + height), slice(left, left + width)
            yield rows, columns, self.cross[rows, :, columns]

    @cached_property
    def _buffer(self) -> Array:
        return np.empty(next(self._tiles())[2].size, complex)

    def _scratch(self, tile: Array) -> Array:
        """Fresh memory for each product would cost as much in page faults as the product."""
        return self._buffer[: tile.size].reshape(tile.shape)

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
        for rows, columns, tile in self._tiles():
            sent, wide = self._scratch(tile), (len(tile), antennas, -1)
            np.matmul(self._by_user(tile), turned[columns], out=self._by_user(sent))
            total[rows] += sent.view(float).reshape(wide) @ tile.view(float).reshape(wide).swapaxes(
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
        users, transmit = self.cross.shape[2:]
        total = np.zeros((users, 2 * transmit, 2 * transmit))
        for rows, columns, tile in self._tiles():
            priced, wide = self._scratch(tile), (len(tile), antennas, -1)
            np.matmul(quotes[rows], tile.reshape(wide), out=priced.reshape(wide))
            left, right = self._by_user(tile.view(float)), self._by_user(priced.view(float))
            total[columns] += left.swapaxes(1, 2) @ right
        mixed = total.view(complex)  # rows alternate between the real and imaginary parts of Hᵀ
        return mixed[:, ::2] - 1j * mixed[:, 1::2]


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
