"""The MIMO interference channel, from which the other MIMO kinds derive.

Strategies are covariances, [user, block, tx, tx], with one block for each terminal that a user
serves on each carrier.

The span of a user's outgoing channels is the subspace of its antennas that any receiver hears.
Where that is much smaller, strategies are held in a basis of it, and lifted back for the solution.
"""

import copy
from dataclasses import replace
from typing import cast

import numpy as np

from ....channels.signaling.airtime import Antennas
from ....core.arrays import Array, Rows, adjoint, pack_hermitian
from ....core.errors import InputError
from ...protocol import AnyLocal, Can, Reading
from ..base import MessageLayout, Problem
from ..radio.problem import RadioData, RadioProblem
from ..radio.users import RadioLocal
from . import span
from .limits import CovarianceLimits
from .users import MimoLocal, Receivers


class MimoProblem(RadioProblem[CovarianceLimits]):
    """A network of users with several antennas.

    Attributes:
        LOCAL: The class of what its users know.
        profile: [user, terminal]. The rate profile, where that is the utility.
        basis: The basis of each user's span, if strategies are held in that. See `span.py`.
        served: [user, block]. It is false for the blocks that only pad a small cell.
    """

    can = Can.RESPOND | Can.CHARGE | Can.RADIO | Can.COVARIANCES | Can.LIST_CHANNELS
    LOCAL: type[MimoLocal] = MimoLocal
    profile: Array | None = None
    basis: Array | None = None

    def __init__(self, data: RadioData[CovarianceLimits], receivers: Receivers) -> None:
        """Build the problem from the network, limits and noise in `data`, and size its messages.

        `layout` arranges a user's covariances in blocks, one for each terminal and carrier.
        `served` is false at the blocks that only pad a small cell.
        """
        self.layout = data.limits.layout
        self.receivers = receivers
        self.served = data.limits.served
        self.receive_antennas = data.network.size("rx_antenna")
        super().__init__(data, self._message_layout(data.network.size("tx_antenna")))

    def _message_layout(self, transmit_antennas: int) -> MessageLayout:
        """A price or a measurement is one Hermitian matrix for each terminal and carrier.

        An n × n matrix takes n² real scalars. Where receivers differ in their antennas, `places`
        [user, scalar] marks the scalars that are not padding.
        """
        size = self.receive_antennas
        cost_size = self.layout.carriers * transmit_antennas**2
        if self.receivers.antennas is None:
            scalars = self.served.sum(1) * size**2
            return MessageLayout(scalars, scalars, cost_size, block=size, receive_antennas=size)
        present = np.arange(size) < self.layout.from_terminals(self.receivers.antennas)[:, :, None]
        places = (present[..., None] & present[:, :, None]).reshape(len(present), -1)
        scalars = places.sum(1)
        return MessageLayout(scalars, scalars, cost_size, places=places, receive_antennas=size)

    def uncoupled(self, rows: Rows) -> RadioLocal[Reading]:
        """What the users in `rows` know, but for their channels, which the caller adds."""
        local = self.LOCAL(
            receivers=self.receivers,
            noisy_measurements=self.data.noisy_measurements,
            profile=None if self.profile is None else self.profile[rows],
            starts_matched=self.starts_matched,
            **self._local_fields(rows),
        )
        return cast(RadioLocal[Reading], local)

    def _known_to(self, rows: slice) -> AnyLocal:
        """What the users in `rows` know, with their channels, in the span's basis if it is set."""
        local = cast(MimoLocal, self.uncoupled(rows))
        outgoing = self.network.outgoing(rows)
        if self.basis is not None:
            outgoing = span.reduced(outgoing, self.basis[rows])
            local = replace(local, limits=span.SpanLimits.of(local.limits, self.basis.shape[-1]))
        return cast(AnyLocal, replace(local, channel=local.coupled(outgoing)))

    def in_span(self) -> Problem:
        """A copy that works in each user's span, or else `self`.

        The span serves only for fixed, known channels under a budget alone, with equal numbers of
        transmit antennas, no given start and no circuit power.
        """
        limits = self.data.limits
        has_only_budgets = not limits.extra_sets() and limits.present is None
        if not has_only_budgets or not self._is_fixed_and_known:
            return self
        if self.given_start is not None or self.data.circuit_power is not None:
            return self
        basis = span.basis_of(self.network.outgoing(slice(None)))
        if basis is None:
            return self
        problem = copy.copy(self)
        problem.basis = basis
        problem._forget_whole()
        return problem

    def start_matched(self) -> None:
        self.starts_matched = True
        self._forget_whole()

    def antennas(self) -> Antennas:
        """The carriers, and each user's transmit antennas, receive antennas and terminals."""
        limits = self.data.limits
        carriers = self.layout.carriers
        counts = self.receivers.antennas
        terminals = self.served.sum(1) // carriers
        transmit = np.array([limits.antennas_of(user).sum() for user in range(self.users)])
        receive = terminals * self.receive_antennas if counts is None else counts.sum(1)
        return Antennas(carriers, transmit, receive, terminals, self.receivers.stations)

    def noise_measurement(self) -> Array:
        """[user, scalars]: the noise covariances of each user's blocks, as real scalars."""
        return pack_hermitian(self.data.noise)

    def noise_per_gain(self) -> Array:
        """[user]: the noise power, in the budget's unit, such that budget·gain/noise is a mean SNR.

        It serves the warnings about implausible gains, and the interference-to-noise ratios between
        users. It is the mean noise of an antenna, summed over carriers, at the user's quietest
        terminal. `data.noise` has the covariances [user, block, rx, rx], where a block is one
        terminal on one carrier.
        """
        noise = np.einsum("itaa->it", self.data.noise).real / self.data.noise.shape[-1]
        noise = np.where(self.served, noise, np.inf)  # A terminal that is only padding has none.
        return np.asarray(self.layout.sum_carriers(noise).min(1))

    def stack_size(self, in_turns: bool) -> int:
        """How many trials to compute as one array, or 0 for none, as when users work in a span.

        Such users have so many antennas that it would gain little.

        `in_turns` says that users update one after another. `basis` is None unless they work in the
        span of their channels.
        """
        return super().stack_size(in_turns) if self.basis is None else 0

    def _by_terminal(self, x: Array) -> Array:
        """From [user, block, tx, tx] to the solution's [terminal, (carrier,) tx, tx]."""
        return self.layout.named(x)[:, 0]

    def _by_user(self, x: Array) -> Array:
        """From the solution's [terminal, (carrier,) tx, tx] to [user, block, tx, tx]."""
        return x.reshape(*self.served.shape, *x.shape[-2:])

    def solution(self, x: Array) -> dict[str, Array]:
        """The arrays of `solution.npz`. Its "x" is by terminal, and on the real antennas."""
        if self.basis is not None:
            x = span.lifted(x, self.basis, self.layout)
        present = self.data.limits.present
        counts = {} if present is None else {"tx_antennas": present.sum(1)}
        return super().solution(self._by_terminal(x)) | counts

    def strategies(self, x: Array) -> Array:
        """The strategies [user, block, tx, tx], from covariances laid out as a solution's x."""
        x = super().strategies(x)
        if np.abs(x - adjoint(x)).max() > 1e-9 * np.abs(x).max():
            raise InputError("method.start: is not Hermitian. Give covariances, not precoders.")
        return self._by_user(x)
