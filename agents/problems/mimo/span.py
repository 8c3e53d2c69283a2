"""Many antennas: strategies in the span of a transmitter's outgoing channels.

Gains and prices have no part outside that span. All that is ever there is the remainder of the
uniform start, a multiple of the identity. One last coordinate holds its whole power, so traces and
convex combinations are as they would be on all antennas.

`outgoing.values` holds the channels from each user to all receivers,
[user, receiver, (carrier,) rx, tx]. A block is the covariance for one terminal on one carrier.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....channels.radio.network import Outgoing
from ....core.arrays import Array, adjoint, dot, from_spectrum, sandwich
from ....core.small_matrices import eigh
from ...solvers.roots import project_simplex
from .blocks import BlockLayout
from .limits import CovarianceLimits

FEWEST_ANTENNAS = 16  # A transmitter with fewer works on all its antennas.
# This share of each channel must lie outside the earlier ones, or rounding would pick the basis.
INDEPENDENT = 1e-6


def _rows(values: Array) -> Array:
    """Stack the channels [user, receiver, (carrier,) rx, tx] as [user, carrier, row, tx]."""
    by_carrier = values[:, None] if values.ndim == 4 else values.swapaxes(1, 2)
    return by_carrier.reshape(*by_carrier.shape[:2], -1, values.shape[-1])


def basis_of(outgoing: Outgoing) -> Array | None:
    """An orthonormal basis of each user's span, [user, carrier, tx, direction].

    It is None for a sparse network, and where the span is no smaller or is not well defined.
    """
    if outgoing.starts is not None:
        return None
    receivers = outgoing.values.shape[1]
    receive, transmit = outgoing.values.shape[-2:]
    if transmit < max(FEWEST_ANTENNAS, receivers * receive + 2):
        return None
    rows = _rows(outgoing.values)
    basis, triangle = np.linalg.qr(adjoint(rows))
    new_parts = np.abs(triangle.diagonal(0, 2, 3))
    are_independent = (new_parts >= INDEPENDENT * np.linalg.norm(rows, axis=3)).all()
    return basis if are_independent else None


def reduced(outgoing: Outgoing, basis: Array) -> Outgoing:
    """The channels in the basis, with a column of zeros for the last coordinate.

    Their last axis then has one entry more than `basis` has directions.
    """
    has_carriers = outgoing.values.ndim != 4
    values = outgoing.values @ (basis[:, None] if has_carriers else basis)
    one_more_column = [(0, 0)] * (values.ndim - 1) + [(0, 1)]
    return outgoing.with_values(np.pad(values, one_more_column))


def lifted(x: Array, basis: Array, layout: BlockLayout) -> Array:
    """The covariances on all antennas, [user, block, tx, tx], from those in the span."""
    antennas, rank = basis.shape[-2:]
    basis = layout.from_carriers(basis)
    outside = x[:, :, -1:, -1:].real / (antennas - rank)  # Each direction outside has this power.
    whole = sandwich(basis, x[:, :, :-1, :-1] - outside * np.eye(rank))
    return np.asarray(whole + outside * np.eye(antennas) if outside.any() else whole)


@dataclass(frozen=True)
class SpanLimits(CovarianceLimits):
    """A budget alone, on covariances with zeros between the span and the last coordinate."""

    outside: int = 1  # The last coordinate stands for so many directions.

    @classmethod
    def of(cls, limits: CovarianceLimits, rank: int) -> "SpanLimits":
        """The same limits, in a span of `rank` dimensions."""
        return cls(**vars(replace(limits, antennas=rank + 1)), outside=limits.antennas - rank)

    def uniform(self) -> Array:
        """Equal power on all real antennas. The last coordinate has that of `outside` of them."""
        x = super().uniform() * (self.antennas / (self.antennas - 1 + self.outside))
        x[:, :, -1, -1] *= self.outside
        return x

    def inner(self, a: Array, b: Array) -> Array:
        """The inner product that the covariances would have on all antennas.

        `a` and `b` are [batch, block, tx, tx], and the result is [batch].
        """
        of_last = dot(a[:, :, -1, -1], b[:, :, -1, -1])
        return np.asarray(dot(a, b) - (1 - 1 / self.outside) * of_last)

    def project(self, point: Array) -> Array:
        """The projection on all antennas, where the last coordinate is many equal eigenvalues."""
        values, vectors = eigh(point[:, :, :-1, :-1])
        rank = values.shape[2]
        outside_value = point[:, :, -1, -1:].real / self.outside
        spectrum = np.concatenate([values, outside_value.repeat(self.outside, 2)], 2)
        spectrum = spectrum * self.served[..., None]
        kept = project_simplex(spectrum.reshape(len(point), -1), self.budget)
        kept = kept.reshape(spectrum.shape)
        x = np.zeros_like(point)
        x[:, :, :-1, :-1] = from_spectrum(kept[..., :rank], vectors)
        x[:, :, -1, -1] = kept[..., rank:].sum(2)
        return x
