"""The MIMO interference channel, from which the other MIMO kinds derive."""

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
    can = Can.RESPOND | Can.CHARGE | Can.RADIO | Can.COVARIANCES | Can.LIST_CHANNELS
    LOCAL: type[MimoLocal] = MimoLocal
    profile: Array | None = None
    basis: Array | None = None  # of each user's span, if its strategies are held in that

    def __init__(self, data: RadioData[CovarianceLimits], receivers: Receivers) -> None:
        network, self.layout, self.receivers = data.network, data.limits.layout, receivers
        self.served, size = data.limits.served, network.size("rx_antenna")
        self.receive_antennas = size
        super().__init__(data, self._message_layout(network.size("tx_antenna")))

    def _message_layout(self, transmit_antennas: int) -> MessageLayout:
        """A price or a measurement is one Hermitian matrix for each terminal and carrier."""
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
        local = self.LOCAL(
            receivers=self.receivers,
            noisy_measurements=self.data.noisy_measurements,
            profile=None if self.profile is None else self.profile[rows],
            starts_matched=self.starts_matched,
            **self._common(rows),
        )
        return cast(RadioLocal[Reading], local)

    def _known_to(self, rows: slice) -> AnyLocal:
        local, outgoing = cast(MimoLocal, self.uncoupled(rows)), self.network.outgoing(rows)
        if self.basis is not None:
            outgoing = span.reduced(outgoing, self.basis[rows])
            local = replace(local, limits=span.SpanLimits.of(local.limits, self.basis.shape[-1]))
        return cast(AnyLocal, replace(local, channel=local.coupled(outgoing)))

    def in_span(self) -> Problem:
        data = self.data
        plain = not data.limits.general() and data.limits.present is None
        fixed = not (self.dynamics.varies or self.dynamics.estimates_err)
        if not (plain and fixed and self.given_start is None and data.circuit_power is None):
            return self
        if (basis := span.basis_of(self.network.outgoing(slice(None)))) is None:
            return self
        problem = copy.copy(self)
        problem.basis = basis
        vars(problem).pop("whole", None)
        return problem

    def start_matched(self) -> None:
        self.starts_matched = True
        vars(self).pop("whole", None)

    def antennas(self) -> Antennas:
        limits, carriers, counts = self.data.limits, self.layout.carriers, self.receivers.antennas
        terminals = self.served.sum(1) // carriers
        transmit = np.array([limits.antennas_of(user).sum() for user in range(self.users)])
        receive = terminals * self.receive_antennas if counts is None else counts.sum(1)
        return Antennas(carriers, transmit, receive, terminals, self.receivers.stations)

    def measurement_floor(self) -> Array:
        return pack_hermitian(self.data.noise)

    def noise_per_gain(self) -> Array:
        noise = np.einsum("itaa->it", self.data.noise).real / self.data.noise.shape[-1]
        return np.asarray(self.layout.sum_carriers(noise).min(1))

    def stack_size(self, in_turns: bool) -> int:
        plain = type(self) is MimoProblem and self.basis is None and not self.layout.carrier_axis
        return super().stack_size(in_turns) if plain and not self.network.unequal_antennas else 0

    def _by_terminal(self, x: Array) -> Array:
        """[user, block, tx, tx] -> [terminal, (carrier,) tx, tx]."""
        return self.layout.named(x)[:, 0]

    def _by_user(self, x: Array) -> Array:
        return x.reshape(*self.served.shape, *x.shape[-2:])

    def solution(self, x: Array) -> dict[str, Array]:
        x = x if self.basis is None else span.lifted(x, self.basis, self.layout)
        present = self.data.limits.present
        counts = {} if present is None else {"tx_antennas": present.sum(1)}
        return super().solution(self._by_terminal(x)) | counts

    def strategies(self, x: Array) -> Array:
        x = super().strategies(x)
        if np.abs(x - adjoint(x)).max() > 1e-9 * np.abs(x).max():
            raise InputError("method.start: is not Hermitian. Give covariances, not precoders.")
        return self._by_user(x)
