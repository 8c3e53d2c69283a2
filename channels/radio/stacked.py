"""Many separate networks of one size, coupled as if they were one with no links between them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Array, Rows, adjoint, pack_hermitian, unpack_hermitian
from ..signaling.prices import Prices


@dataclass(frozen=True)
class Stack:
    direct: Array  # users of all trials along the first axis
    cross: Array  # trials along the first axis

    def take(self, rows: Rows) -> Self:
        """`rows` must be whole trials."""
        users = len(self.direct) // len(self.cross)
        trials = np.arange(len(self.direct))[rows][::users] // users
        return type(self)(self.direct[rows], self.cross[trials])


class StackedGains(Stack):
    """`cross` is [trial, carrier, rx, tx]."""

    def _by_carrier(self, values: Array) -> Array:
        return np.ascontiguousarray(
            values.reshape(len(self.cross), -1, values.shape[1]).swapaxes(1, 2)
        )

    def _by_user(self, values: Array) -> Array:
        return values.swapaxes(1, 2).reshape(self.direct.shape)

    def spread(self, power: Array) -> Array:
        return self._by_user((self.cross @ self._by_carrier(power)[..., None])[..., 0])

    def gather(self, prices: Prices) -> Array:
        return self._by_user((self._by_carrier(prices.values)[:, :, None] @ self.cross)[:, :, 0])


class StackedMatrices(Stack):
    """`cross` is [trial, rx, rx antenna, tx, tx antenna]."""

    def _by_sender(self, links: Array) -> Array:
        trials, users, _, _, transmit = links.shape
        return links.reshape(trials, -1, users, transmit).swapaxes(1, 2)

    def spread(self, covariance: Array) -> Array:
        trials, users, receive, _, transmit = self.cross.shape
        product = np.empty(self.cross.shape, complex)
        own = covariance.reshape(trials, users, transmit, transmit)
        np.matmul(self._by_sender(self.cross), own, out=self._by_sender(product))
        wide = (trials * users, receive, -1)
        return pack_hermitian((product.reshape(wide) @ adjoint(self.cross.reshape(wide)))[None])

    def gather(self, prices: Prices) -> Array:
        trials, users, receive, _, transmit = self.cross.shape
        quotes = unpack_hermitian(prices.values, receive)[:, 0]
        product = (quotes @ self.cross.reshape(trials * users, receive, -1)).reshape(
            self.cross.shape
        )
        total = adjoint(self._by_sender(product)) @ self._by_sender(self.cross)
        return np.asarray(total.reshape(-1, transmit, transmit))


def stack_channels(values: Array) -> Stack:
    """From [trial, rx, tx, carrier] gains, or [trial, rx, tx, rx antenna, tx antenna] matrices."""
    own = np.arange(values.shape[1])
    direct = values[:, own, own].reshape(-1, *values.shape[3:])
    if values.ndim == 4:
        cross = values.transpose(0, 3, 1, 2).copy()
        cross[:, :, own, own] = 0
        return StackedGains(direct, cross)
    cross = values.swapaxes(2, 3).copy()
    cross[:, own, :, own] = 0
    return StackedMatrices(direct[:, None], cross)
