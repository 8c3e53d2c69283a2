"""How covariances become interference, and how prices come back over the same matrices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ...core.arrays import (
    Array,
    Rows,
    adjoint,
    flat,
    pack_hermitian,
    ragged_rows,
    sandwich,
    unpack_hermitian,
)
from ...core.small_matrices import FEWEST, LARGEST
from ..signaling.prices import Prices
from .coupling import Coupling, FewChannels, Stack, split_links
from .network import Outgoing

TILE_BYTES, TILE_USERS = 700_000, 25  # channels are worked in tiles that stay in a core's cache
MOST_COPIED_BYTES = 500_000_000  # of channels, which the compiled sums hold twice more


def _compiled_sum(links: Array, packed: Array) -> Array:
    from .compiled_sums import gather

    count, rows = links.shape[:2]
    return gather(links, packed.reshape(count, rows, rows).copy(), (0,) * rows)


@dataclass(frozen=True)
class Matrices(Coupling):
    """`spread` takes [batch, tx, tx] to Σ_i H_ji Q_i H_jiᴴ for all terminals, packed as
    [part, scalars]. `gather` gives Σ_j H_jiᴴ q_j H_ji for each user i.

    Where the channels have carriers, both have that axis after the batch's.
    """


@dataclass(frozen=True)
class DenseMatrices(Matrices):
    # [terminal, rx antenna, batch, tx antenna]: both sums are then BLAS calls on strided views.
    cross: Array
    sums_by_user: bool  # one part for each user, so that packing cannot change even the rounding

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

    @cached_property
    def _lanes(self) -> tuple[Array, Array] | None:
        """For the compiled sums, where they pay: the channels, and their adjoints."""
        terminals, receive, users, transmit = self.cross.shape
        small = min(users, terminals) < FEWEST
        if small or max(receive, transmit) > LARGEST or self.cross.nbytes > MOST_COPIED_BYTES:
            return None
        parts = np.ascontiguousarray(self.cross).view(float).reshape(*self.cross.shape, 2)
        adjoints = parts.transpose(2, 3, 1, 4, 0).copy()
        adjoints[:, :, :, 1] *= -1
        return parts.transpose(0, 1, 3, 4, 2).copy(), adjoints

    def _scratch(self, tile: Array) -> Array:
        """Fresh memory for each product would cost as much in page faults as the product."""
        return self._buffer[: tile.size].reshape(tile.shape)

    @staticmethod
    def _by_user(tile: Array) -> Array:
        return tile.reshape(-1, *tile.shape[2:]).swapaxes(0, 1)  # [batch, terminal·rx, tx]

    def outgoing(self, row: int) -> Array:
        return self.cross[:, :, row]

    def stacked(self, channels: Array) -> "StackedMatrices":
        own, cross = np.arange(channels.shape[1]), channels.swapaxes(2, 3).copy()
        cross[:, own, :, own] = 0
        return StackedMatrices(flat(channels[:, own, own])[:, None], cross)

    def by_link(self) -> Array:
        """[batch, terminal, rx antenna, tx antenna]."""
        return np.ascontiguousarray(self.cross.transpose(2, 0, 1, 3))

    def spread(self, covariance: Array, /) -> Array:
        if self.sums_by_user:
            return pack_hermitian(sandwich(self.by_link(), covariance[:, None]))
        if self._lanes is not None:
            return pack_hermitian(_compiled_sum(self._lanes[1], pack_hermitian(covariance))[None])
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

    def weigh(self, prices: Prices) -> Array:
        terminals, antennas = self.cross.shape[:2]
        if self.sums_by_user or not prices.shared:
            table = prices.table(terminals // self.direct.shape[1])
            charged = unpack_hermitian(table.reshape(len(table), -1), antennas)
            return np.asarray(sandwich(adjoint(self.by_link()), charged).sum(1))
        if self._lanes is not None:
            return _compiled_sum(self._lanes[0], prices.values)
        charged = unpack_hermitian(prices.values.reshape(-1), antennas)
        users, transmit = self.cross.shape[2:]
        total = np.zeros((users, 2 * transmit, 2 * transmit))
        for rows, columns, tile in self._tiles():
            priced, wide = self._scratch(tile), (len(tile), antennas, -1)
            np.matmul(charged[rows], tile.reshape(wide), out=priced.reshape(wide))
            left, right = self._by_user(tile.view(float)), self._by_user(priced.view(float))
            total[columns] += left.swapaxes(1, 2) @ right
        mixed = total.view(complex)  # rows alternate between the real and imaginary parts of Hᵀ
        return mixed[:, ::2] - 1j * mixed[:, 1::2]


@dataclass(frozen=True)
class SparseMatrices(Matrices):
    cross: Array  # [pairs, (carrier,) rx antenna, tx antenna]
    targets: Array  # [pairs]
    starts: Array  # [batch + 1]
    receivers: int

    def take(self, rows: Rows) -> "SparseMatrices":
        pairs, starts = ragged_rows(self.starts, rows)
        cross, targets = self.cross[pairs], self.targets[pairs]
        return SparseMatrices(self.direct[rows], cross, targets, starts, self.receivers)

    def outgoing(self, row: int) -> FewChannels:
        pairs = slice(self.starts[row], self.starts[row + 1])
        return FewChannels(self.targets[pairs], self.cross[pairs])

    def _owners(self) -> Array:
        return np.repeat(np.arange(len(self.direct)), np.diff(self.starts))

    @staticmethod
    def _sum_by(groups: Array, matrices: Array, count: int) -> Array:
        total = np.zeros((count, *matrices.shape[1:]), complex)
        np.add.at(total, groups, matrices)
        return total

    def spread(self, covariance: Array, /) -> Array:
        received = sandwich(self.cross, covariance[self._owners()])
        return pack_hermitian(self._sum_by(self.targets, received, self.receivers)[None])

    def weigh(self, prices: Prices) -> Array:
        *lead, antennas, _ = self.cross.shape
        charged = unpack_hermitian(prices.of_pairs(self.targets).reshape(-1), antennas)
        charged = charged.reshape(*lead, antennas, antennas)
        return self._sum_by(
            self._owners(), sandwich(adjoint(self.cross), charged), len(self.direct)
        )


def _by_sender(links: Array) -> Array:
    layers, _, _, users, transmit = links.shape
    return links.reshape(layers, -1, users, transmit).swapaxes(1, 2)


def _spread_layers(links: Array, covariance: Array) -> Array:
    """Over separate layers, which are trials or carriers.

    `links` is [layer, rx, rx antenna, tx, tx antenna] and `covariance` [layer, tx, ...]. The
    interference is [layer, rx, rx antenna, rx antenna], packed as in `DenseMatrices.spread`.
    """
    sent, wide = np.empty(links.shape, complex), (*links.shape[:3], -1)
    np.matmul(_by_sender(links), (1 - 1j) * covariance, out=_by_sender(sent))
    return sent.view(float).reshape(wide) @ links.view(float).reshape(wide).swapaxes(2, 3)


def _gather_layers(links: Array, charged: Array) -> Array:
    """From prices [layer, rx, ...] that all hold alike to costs [layer, tx, ...]."""
    sent = np.empty(links.shape, complex)
    wide = (*links.shape[:3], -1)
    np.matmul(charged, links.reshape(wide), out=sent.reshape(wide))
    left, right = _by_sender(links.view(float)), _by_sender(sent.view(float))
    mixed = (left.swapaxes(2, 3) @ right).view(complex)
    return mixed[:, :, ::2] - 1j * mixed[:, :, 1::2]


@dataclass(frozen=True)
class StackedMatrices(Stack, Matrices):
    """`cross` is [trial, rx, rx antenna, tx, tx antenna]."""

    def spread(self, covariance: Array, /) -> Array:
        return _spread_layers(self.cross, self._by_trial(covariance)).reshape(1, -1)

    def weigh(self, prices: Prices) -> Array:
        users, receive = self.cross.shape[1:3]
        if not prices.shared:
            charged = self._by_trial(unpack_hermitian(prices.table(users), receive)[:, :, 0])
            links = self.cross.transpose(0, 3, 1, 2, 4)  # [trial, tx, rx, rx antenna, tx antenna]
            return flat(sandwich(adjoint(links), charged).sum(2))
        charged = self._by_trial(unpack_hermitian(prices.values, receive)[:, 0])
        return flat(_gather_layers(self.cross, charged))

    def spread_each(self, trials: Array, users: Array, sent: Array) -> Array:
        received = _spread_layers(self.cross[trials, :, :, users, None], sent[:, None])
        return received.reshape(len(sent), self.users, -1)

    def gather_each(self, trials: Array, users: Array, held: Array) -> Array:
        charged = unpack_hermitian(held, self.cross.shape[2])[:, :, 0]
        return _gather_layers(self.cross[trials, :, :, users, None], charged)[:, 0]


@dataclass(frozen=True)
class CarrierMatrices(Matrices):
    """MIMO-OFDM. `direct` is [batch, own terminal · carrier, rx antenna, tx antenna]."""

    cross: Array  # [carrier, terminal, rx antenna, batch, tx antenna]

    def take(self, rows: Rows) -> "CarrierMatrices":
        return CarrierMatrices(self.direct[rows], np.ascontiguousarray(self.cross[:, :, :, rows]))

    def outgoing(self, row: int) -> Array:
        return self.cross[:, :, :, row].swapaxes(0, 1)

    def spread(self, covariance: Array, /) -> Array:
        received = _spread_layers(self.cross, covariance.swapaxes(0, 1))
        return received.swapaxes(0, 1).reshape(1, -1)

    def weigh(self, prices: Prices) -> Array:
        carriers, terminals, antennas = self.cross.shape[:3]
        table = prices.table(terminals * carriers // self.direct.shape[1])
        charged = unpack_hermitian(table.reshape(len(table), terminals, -1), antennas)
        if prices.shared:
            return _gather_layers(self.cross, charged[0].swapaxes(0, 1)).swapaxes(0, 1)
        links = self.cross.transpose(3, 1, 0, 2, 4)  # [batch, terminal, carrier, ...]
        return np.asarray(sandwich(adjoint(links), charged).sum(1))


def couple_matrices(
    outgoing: Outgoing, terminals: int, sums_by_user: bool, has_carriers: bool
) -> Matrices:
    """Each user serves `terminals` consecutive receivers. With 0, all share the one receiver."""
    blocks = (len(outgoing.users), -1, *outgoing.values.shape[-2:])
    if outgoing.starts is not None:
        direct, cross, targets, starts = split_links(outgoing)
        return SparseMatrices(direct.reshape(blocks), cross, targets, starts, outgoing.receivers)
    values, batch = outgoing.values, np.arange(len(outgoing.users))[:, None]
    own = outgoing.users[:, None] * terminals + np.arange(terminals)
    direct = (values[batch, own] if terminals else values.copy()).reshape(blocks)
    if has_carriers:
        cross = values.transpose(2, 1, 3, 0, 4).copy()
        cross[:, own, :, batch] = 0
        return CarrierMatrices(direct, cross)
    cross = values.transpose(1, 2, 0, 3).copy()
    cross[own, :, batch] = 0
    return DenseMatrices(direct, cross, sums_by_user)
