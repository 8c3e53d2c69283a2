"""How transmit covariances become interference, and how prices come back over the same matrices.

`coupling.py` explains batches, stacks and the two directions. A terminal is a receiver. A packed
matrix is an n×n Hermitian one as n² real numbers, which are its real part plus its imaginary part.

Two identities let real BLAS products do the sums, on `view(float)` of complex arrays:

- The packed form of a Hermitian matrix is the real part of (1 − i) times it. And the real part of
  A·Bᴴ is the product of the float views of A and of B transposed, which needs no conjugate.
- The float view of H, transposed and multiplied by B, has rows that alternate between Re(H)ᵀ·B
  and Im(H)ᵀ·B. The even rows less i times the odd rows are Hᴴ·B.

Prices are `shared` if one copy of each serves all listeners. Otherwise each user holds its own.

A batch is the users that are computed together, and a stack is many trials as one batch. `direct`
has a user's channels to its own terminals, and `cross` those to all others. `weigh` gives the costs
Σ Hᴴ·price·H, and `prices.table(senders)` the packed prices as [batch or 1, sender, scalars].
`sandwich(A, B)` is A·B·Aᴴ, and `flat` merges the first two axes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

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
from ...core.kernel_loading import kernel_pays
from ...core.small_matrices import FEWEST, LARGEST
from ..signaling.prices import Prices
from .coupling import Coupling, SparseChannels, Stack, split_links
from .network import Outgoing

TILE_BYTES = 700_000  # Dense channels are worked in tiles of this size, which stay in the cache.
TILE_USERS = 25  # A tile spans at least so many users, if the batch has them.
MOST_COPIED_BYTES = 500_000_000  # Larger channels do without the kernel, which needs two copies.
SAVED_SECONDS = 5e-9  # The kernel saves about this on each channel coefficient.


@dataclass(frozen=True)
class Matrices(Coupling):
    """A coupling by channel matrices H_ji, from user i to terminal j.

    `spread` takes covariances Q [batch, tx antenna, tx antenna] to Σ_i H_ji Q_i H_jiᴴ for all
    terminals. The result is packed as [part, scalars], and its parts add up to the interference.
    `gather` gives Σ_j H_jiᴴ q_j H_ji for each user i, from prices q. Where the channels have
    carriers, covariances and costs have that axis after the batch's.
    """


class _KernelChannels(NamedTuple):
    """Copies of dense channels, laid out for `compiled_sums.gather`."""

    channels: Array  # [terminal, rx antenna, tx antenna, real or imaginary, batch]
    adjoints: Array  # [batch, tx antenna, rx antenna, real or imaginary, terminal]


def _compiled_sum(links: Array, packed: Array) -> Array:
    """Σ_j H_jkᴴ q_j H_jk for each k, where `links` is a field of `_KernelChannels`.

    `packed` holds one packed matrix q for each j, and the result is complex [k, column, column].
    The tuple of zeros only tells the compiler the number of rows.
    """
    from .compiled_sums import gather

    terms, rows = links.shape[:2]
    return gather(links, packed.reshape(terms, rows, rows).copy(), (0,) * rows)


@dataclass(frozen=True)
class DenseMatrices(Matrices):
    """A batch that reaches every terminal, on one carrier.

    Attributes:
        cross: The channels [terminal, rx antenna, batch, tx antenna], with zeros to a user's own
            terminals. In this order, both sums are BLAS calls on strided views.
        sums_by_user: Whether `spread` gives one part for each user. Then the way in which users
            are grouped into batches cannot change even the rounding.
    """

    cross: Array
    sums_by_user: bool

    def take(self, rows: Rows) -> "DenseMatrices":
        return replace(self, direct=self.direct[rows], cross=self.cross[:, :, rows])

    def outgoing(self, row: int) -> Array:
        return self.cross[:, :, row]

    def all_outgoing(self) -> Array:
        return self.cross.transpose(2, 0, 1, 3)

    def by_link(self) -> Array:
        """The cross channels as a contiguous array [batch, terminal, rx antenna, tx antenna]."""
        return np.ascontiguousarray(self.cross.transpose(2, 0, 1, 3))

    def spread(self, covariance: Array, /) -> Array:
        """The packed interference. The kernel sums it where that pays, and else BLAS by tiles."""
        if self.sums_by_user:
            return pack_hermitian(sandwich(self.by_link(), covariance[:, None]))
        if self._suits_kernel():
            received = _compiled_sum(self._for_kernel.adjoints, pack_hermitian(covariance))
            return pack_hermitian(received[None])

        terminal_count, rx_antennas = self.cross.shape[:2]
        rotated = (1 - 1j) * covariance  # With this factor, a real product gives the packed form.
        total = np.zeros((terminal_count, rx_antennas, rx_antennas))
        for terminals, users, tile in self._tiles():
            h_times_q = self._scratch_like(tile)
            np.matmul(self._by_user(tile), rotated[users], out=self._by_user(h_times_q))
            by_terminal = (len(tile), rx_antennas, -1)
            left = h_times_q.view(float).reshape(by_terminal)
            right = tile.view(float).reshape(by_terminal)
            total[terminals] += left @ right.swapaxes(1, 2)
        return total.reshape(1, -1)

    def weigh(self, prices: Prices) -> Array:
        """The costs [batch, tx antenna, tx antenna], by the same choice of ways as in `spread`."""
        terminal_count, rx_antennas, user_count, tx_antennas = self.cross.shape
        if self.sums_by_user or not prices.shared:
            table = prices.table(terminal_count // self.direct.shape[1])
            price_matrices = unpack_hermitian(table.reshape(len(table), -1), rx_antennas)
            return np.asarray(sandwich(adjoint(self.by_link()), price_matrices).sum(1))
        if self._suits_kernel():
            return _compiled_sum(self._for_kernel.channels, prices.values)

        price_matrices = unpack_hermitian(prices.values.reshape(-1), rx_antennas)
        total = np.zeros((user_count, 2 * tx_antennas, 2 * tx_antennas))
        for terminals, users, tile in self._tiles():
            q_times_h = self._scratch_like(tile)
            by_terminal = (len(tile), rx_antennas, -1)
            out = q_times_h.reshape(by_terminal)
            np.matmul(price_matrices[terminals], tile.reshape(by_terminal), out=out)
            left = self._by_user(tile.view(float))
            right = self._by_user(q_times_h.view(float))
            total[users] += left.swapaxes(1, 2) @ right
        # The rows alternate between the real and the imaginary part of Hᵀ, each times q·H.
        interleaved = total.view(complex)
        return interleaved[:, ::2] - 1j * interleaved[:, 1::2]

    def _tiles(self) -> Iterator[tuple[slice, slice, Array]]:
        """Cut `cross` into tiles: some terminals, some users, and the channels between them."""
        terminal_count, _, user_count, _ = self.cross.shape
        links_per_tile = max(1, TILE_BYTES // self.cross[0, :, 0].nbytes)
        width = min(user_count, max(TILE_USERS, links_per_tile // terminal_count))
        height = max(1, links_per_tile // width)
        for top, left in product(range(0, terminal_count, height), range(0, user_count, width)):
            terminals = slice(top, top + height)
            users = slice(left, left + width)
            yield terminals, users, self.cross[terminals, :, users]

    @cached_property
    def _buffer(self) -> Array:
        """Scratch memory for the largest tile, which is the first."""
        _, _, largest_tile = next(self._tiles())
        return np.empty(largest_tile.size, complex)

    def _scratch_like(self, tile: Array) -> Array:
        """A reused array. Fresh memory would cost as much in page faults as the product in it."""
        return self._buffer[: tile.size].reshape(tile.shape)

    @staticmethod
    def _by_user(tile: Array) -> Array:
        """A view of a tile as [user, terminal·rx antenna, tx antenna]."""
        return tile.reshape(-1, *tile.shape[2:]).swapaxes(0, 1)

    def _suits_kernel(self) -> bool:
        """Whether the compiled kernel is to take the next sum.

        Asking has an effect: `kernel_pays` adds up the time that kernels would have saved, and says
        yes once that repays loading them.
        """
        terminal_count, rx_antennas, user_count, tx_antennas = self.cross.shape
        has_few_links = min(user_count, terminal_count) < FEWEST
        has_many_antennas = max(rx_antennas, tx_antennas) > LARGEST
        if has_few_links or has_many_antennas or self.cross.nbytes > MOST_COPIED_BYTES:
            return False
        return kernel_pays(self.cross.size * SAVED_SECONDS)

    @cached_property
    def _for_kernel(self) -> _KernelChannels:
        """The channels for the compiled sums."""
        parts = np.ascontiguousarray(self.cross).view(float).reshape(*self.cross.shape, 2)
        adjoints = parts.transpose(2, 3, 1, 4, 0).copy()
        adjoints[:, :, :, 1] *= -1
        return _KernelChannels(parts.transpose(0, 1, 3, 4, 2).copy(), adjoints)


@dataclass(frozen=True)
class SparseMatrices(Matrices):
    """A batch whose users each reach a few receivers. The links are listed user by user."""

    cross: Array  # [link, (carrier,) rx antenna, tx antenna]
    targets: Array  # [link]: its receiver
    starts: Array  # [batch + 1]: where each user's links begin
    receivers: int  # This is their number in the whole network.

    def take(self, rows: Rows) -> "SparseMatrices":
        links, starts = ragged_rows(self.starts, rows)
        return SparseMatrices(
            self.direct[rows], self.cross[links], self.targets[links], starts, self.receivers
        )

    def all_outgoing(self) -> Array:
        rows = range(len(self.direct))
        return np.array([self.outgoing(row).dense(self.receivers) for row in rows])

    def outgoing(self, row: int) -> SparseChannels:
        links = slice(self.starts[row], self.starts[row + 1])
        return SparseChannels(self.targets[links], self.cross[links])

    def spread(self, covariance: Array, /) -> Array:
        """The packed interference [1, scalars] at all receivers: each one's sum of H·Q·Hᴴ."""
        received = sandwich(self.cross, covariance[self._row_of_each_link()])
        return pack_hermitian(_sum_by_group(self.targets, received, self.receivers)[None])

    def weigh(self, prices: Prices) -> Array:
        """Each user's cost matrix: the sum of Hᴴ·price·H over its cross links."""
        *leading_shape, rx_antennas, _ = self.cross.shape
        price_matrices = unpack_hermitian(prices.of_pairs(self.targets).reshape(-1), rx_antennas)
        price_matrices = price_matrices.reshape(*leading_shape, rx_antennas, rx_antennas)
        cost_by_link = sandwich(adjoint(self.cross), price_matrices)
        return _sum_by_group(self._row_of_each_link(), cost_by_link, len(self.direct))

    def _row_of_each_link(self) -> Array:
        """The row in the batch of each cross link's transmitter, [link]."""
        return np.repeat(np.arange(len(self.direct)), np.diff(self.starts))


def _sum_by_group(groups: Array, matrices: Array, count: int) -> Array:
    """The sums [count, ...] of matrices [link, ...], of which each belongs to `groups[link]`."""
    total = np.zeros((count, *matrices.shape[1:]), complex)
    np.add.at(total, groups, matrices)
    return total


# Layers are networks with no links between them: the trials of a stack, or the carriers of OFDM.
# In the next three functions, `links` is [layer, rx, rx antenna, tx, tx antenna].


def _by_transmitter(links: Array) -> Array:
    """The channels as [layer, tx, rx·rx antenna, tx antenna]."""
    layers, _, _, transmitters, tx_antennas = links.shape
    return links.reshape(layers, -1, transmitters, tx_antennas).swapaxes(1, 2)


def _spread_layers(links: Array, covariance: Array) -> Array:
    """The packed interference matrices [layer, rx, ...] of covariances [layer, tx, ...]."""
    h_times_q = np.empty(links.shape, complex)
    np.matmul(_by_transmitter(links), (1 - 1j) * covariance, out=_by_transmitter(h_times_q))
    by_receiver = (*links.shape[:3], -1)
    left = h_times_q.view(float).reshape(by_receiver)
    right = links.view(float).reshape(by_receiver)
    return left @ right.swapaxes(2, 3)


def _gather_layers(links: Array, price_matrices: Array) -> Array:
    """The costs [layer, tx, ...] at prices [layer, rx, ...] that all transmitters hold alike."""
    q_times_h = np.empty(links.shape, complex)
    by_receiver = (*links.shape[:3], -1)
    np.matmul(price_matrices, links.reshape(by_receiver), out=q_times_h.reshape(by_receiver))
    left = _by_transmitter(links.view(float))
    right = _by_transmitter(q_times_h.view(float))
    interleaved = (left.swapaxes(2, 3) @ right).view(complex)
    return interleaved[:, :, ::2] - 1j * interleaved[:, :, 1::2]


@dataclass(frozen=True)
class StackedMatrices(Stack, Matrices):
    """A stack of dense networks.

    Attributes:
        cross: The channels [trial, carrier, terminal, rx antenna, user, tx antenna], with zeros to
            a user's own terminals.
        has_carriers: Whether covariances and costs have a carrier axis. If not, there is one.
    """

    has_carriers: bool

    def spread(self, covariance: Array, /) -> Array:
        """The packed interference [1, scalars], ordered by trial, terminal and carrier."""
        return self._received(self.cross, covariance).reshape(1, -1)

    def weigh(self, prices: Prices) -> Array:
        """The sums of Hᴴ·price·H within each trial, [batch, (carrier,) antenna, antenna]."""
        if prices.shared:
            return self._costs(self.cross, prices.values)
        trials, _, terminals, rx_antennas, users, _ = self.cross.shape
        table = prices.table(users).reshape(trials, users, terminals, -1)
        price_matrices = unpack_hermitian(table, rx_antennas)
        links = self.cross.transpose(0, 4, 2, 1, 3, 5)  # [trial, user, terminal, carrier, ...]
        costs = flat(sandwich(adjoint(links), price_matrices).sum(2))
        return costs if self.has_carriers else costs[:, 0]

    def outgoing_of(self, trials: Array | int, users: Array | int) -> Array:
        """The cross channels [row, terminal, (carrier,) rx antenna, tx antenna] of some users.

        Row i is the user `users[i]` of the trial `trials[i]`. Single numbers give no axis of rows.
        """
        links = self.cross[trials, :, :, :, users].swapaxes(
            -4, -3
        )  # [..., terminal, carrier, :, :]
        return np.asarray(links if self.has_carriers else links[..., 0, :, :])

    def spread_each(self, trials: Array, users: Array, sent: Array) -> Array:
        """The packed interference [row, 1, scalars] that each user alone causes in its own trial.

        Row i is the user `users[i]` of the trial `trials[i]`, with the covariance `sent[i]`.
        """
        return self._received(self._each_alone(trials, users), sent).reshape(len(sent), 1, -1)

    def gather_each(self, trials: Array, users: Array, held: Array) -> Array:
        """The costs [row, (carrier,) tx antenna, tx antenna] of the users of `spread_each`.

        `held` [row, sender, scalars] has the packed prices that each holds from its own trial.
        """
        return self._costs(self._each_alone(trials, users), held)

    def _each_alone(self, trials: Array, users: Array) -> Array:
        """The channels of these users, as a `cross` in which each is a trial with one user."""
        return np.asarray(self.cross[trials, :, :, :, users, None])

    @staticmethod
    def _received(cross: Array, covariance: Array) -> Array:
        """The packed interference [trial, terminal, carrier, ...] of covariances [batch, ...]."""
        trials, carriers, terminals, _, users, antennas = cross.shape
        by_trial = covariance.reshape(trials, users, carriers, antennas, antennas)
        received = _spread_layers(flat(cross), flat(by_trial.swapaxes(1, 2)))
        return received.reshape(trials, carriers, terminals, -1).swapaxes(1, 2)

    def _costs(self, cross: Array, prices: Array) -> Array:
        """The costs [batch, ...] at packed prices that go by trial, terminal and carrier."""
        trials, carriers, terminals, rx_antennas, users, antennas = cross.shape
        price_matrices = unpack_hermitian(prices.reshape(trials, terminals, -1), rx_antennas)
        by_layer = _gather_layers(flat(cross), flat(price_matrices.swapaxes(1, 2)))
        by_carrier = by_layer.reshape(trials, carriers, users, antennas, antennas)
        costs = flat(by_carrier.swapaxes(1, 2))
        return costs if self.has_carriers else costs[:, 0]


@dataclass(frozen=True)
class CarrierMatrices(Matrices):
    """Dense MIMO-OFDM. `direct` is [batch, own terminal·carrier, rx antenna, tx antenna]."""

    cross: Array  # [carrier, terminal, rx antenna, batch, tx antenna]

    def take(self, rows: Rows) -> "CarrierMatrices":
        return CarrierMatrices(self.direct[rows], np.ascontiguousarray(self.cross[:, :, :, rows]))

    def outgoing(self, row: int) -> Array:
        return self.cross[:, :, :, row].swapaxes(0, 1)

    def all_outgoing(self) -> Array:
        return self.cross.transpose(3, 1, 0, 2, 4)

    def spread(self, covariance: Array, /) -> Array:
        """The packed interference [1, scalars], ordered by terminal and then by carrier."""
        received = _spread_layers(self.cross, covariance.swapaxes(0, 1))
        return received.swapaxes(0, 1).reshape(1, -1)

    def weigh(self, prices: Prices) -> Array:
        """The sums of Hᴴ·price·H over terminals, [batch, carrier, tx antenna, tx antenna]."""
        carriers, terminals, rx_antennas = self.cross.shape[:3]
        senders = terminals * carriers // self.direct.shape[1]
        table = prices.table(senders)
        price_matrices = unpack_hermitian(table.reshape(len(table), terminals, -1), rx_antennas)
        if prices.shared:
            return _gather_layers(self.cross, price_matrices[0].swapaxes(0, 1)).swapaxes(0, 1)
        links = self.cross.transpose(3, 1, 0, 2, 4)  # [batch, terminal, carrier, ...]
        return np.asarray(sandwich(adjoint(links), price_matrices).sum(1))


def couple_matrices(
    outgoing: Outgoing, terminals: int, sums_by_user: bool, has_carriers: bool
) -> Matrices:
    """Split a batch's channel matrices into direct and cross ones, in the class that suits them.

    Args:
        outgoing: All channels that leave the batch.
        terminals: How many consecutive receivers each user serves. With 0, all share the only
            receiver, and each channel is both a direct and a cross one.
        sums_by_user: See `DenseMatrices`.
        has_carriers: Whether each link has a carrier axis before its antennas.
    """
    values = outgoing.values
    direct_shape = (len(outgoing.users), -1, *values.shape[-2:])
    if outgoing.starts is not None:
        direct, cross, targets, starts = split_links(outgoing)
        direct = direct.reshape(direct_shape)
        return SparseMatrices(direct, cross, targets, starts, outgoing.receivers)

    rows = np.arange(len(outgoing.users))[:, None]
    own_terminals = outgoing.users[:, None] * terminals + np.arange(terminals)
    if outgoing.is_stack:
        direct = values[:, rows, own_terminals] if terminals else values
        direct = direct.reshape(len(values) * len(rows), -1, *values.shape[-2:])
        with_carriers = values if has_carriers else values[:, :, :, None]
        cross = with_carriers.transpose(0, 3, 2, 4, 1, 5).copy()
        cross[:, :, own_terminals, :, rows] = 0
        return StackedMatrices(direct, cross, has_carriers)

    direct = values[rows, own_terminals] if terminals else values.copy()
    direct = direct.reshape(direct_shape)
    if has_carriers:
        cross = values.transpose(2, 1, 3, 0, 4).copy()
        cross[:, own_terminals, :, rows] = 0
        return CarrierMatrices(direct, cross)
    cross = values.transpose(1, 2, 0, 3).copy()
    cross[own_terminals, :, rows] = 0
    return DenseMatrices(direct, cross, sums_by_user)
