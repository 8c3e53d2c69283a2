"""Linear precoders, with one beam for each receive antenna and equal power on all beams.

H holds the rows of a station's own terminals on one carrier, and K is their number. P is the
carrier's even share of the budget. Channels are the physical ones, without the SNR gap.
"""

from abc import abstractmethod

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, adjoint, pack_hermitian
from ....core.errors import InputError
from ...problems.base import Problem
from ...problems.mimo.problem import MimoProblem
from ...problems.mimo.users import MimoLocal
from ...protocol import Can, Reading
from ..base import Setup
from ..script import MEASURE, UPDATE, Script, Uses
from .blind import DecidesOnce, Once


def _by_carrier(users: MimoLocal, blocks: Array) -> Array:
    """[batch, block, rx antenna, ...] -> [batch, carrier, row, ...]."""
    rows = users.layout.split(blocks).swapaxes(1, 2)
    return rows.reshape(*rows.shape[:2], -1, *blocks.shape[3:])


def _loading(users: MimoLocal, h: Array) -> Array:
    """K·noise/P for each row, [batch, carrier, row]."""
    noise = _by_carrier(users, np.einsum("itaa->ita", users.noise).real)
    beams = np.maximum(h.any(3).sum((1, 2)), 1)  # on all carriers
    return np.asarray(noise * (beams / np.maximum(users.limits.budget, 1e-100))[:, None, None])


class Precoder(DecidesOnce[MimoLocal]):
    needs = Can.COVARIANCES

    def script(self, problem: Problem) -> Script:
        return Script(MEASURE, UPDATE, estimates=Uses.DIRECT)

    @abstractmethod
    def beams(self, users: MimoLocal, h: Array) -> Array:
        """From H [batch, carrier, row, tx] to columns [batch, carrier, tx, row] of any length."""

    def update(self, users: MimoLocal, reading: Reading, state: Once, prices: Prices) -> None:
        direct, layout = users.channel.direct * users.gap**0.5, users.layout
        h = _by_carrier(users, direct)
        rows = adjoint(self.beams(users, h)) * h.any(3, keepdims=True)
        by_terminal = rows.reshape(len(h), layout.carriers, layout.terminals, *direct.shape[2:])
        state.x = users.along(adjoint(by_terminal.swapaxes(1, 2).reshape(direct.shape)))
        state.done = np.ones_like(state.done)


class MaximumRatio(Precoder):
    """Lo, "Maximum Ratio Transmission": Hᴴ."""

    def beams(self, users: MimoLocal, h: Array) -> Array:
        return adjoint(h)


class ZeroForcing(Precoder):
    """Caire and Shamai, "On the Achievable Throughput of a Multiantenna Gaussian Broadcast
    Channel": Hᴴ(HHᴴ)⁻¹.
    """

    def fit(self, problem: Problem, setup: Setup) -> None:
        assert isinstance(problem, MimoProblem)
        antennas = problem.antennas()
        if len(crowded := np.flatnonzero(antennas.receive > antennas.transmit)):
            user = crowded[0]
            raise InputError(
                f"method.name: '{setup.name}' needs a transmit antenna for each receive antenna, "
                f"and user {user} has {antennas.transmit[user]} for {antennas.receive[user]}. "
                "Use 'mmse'."
            )
        if problem.data.limits.general():
            raise InputError(
                f"method.name: further limits would undo the nulls of '{setup.name}'. Remove "
                "problem.constraint and problem.projection, or use 'mmse'."
            )

    def beams(self, users: MimoLocal, h: Array) -> Array:
        # Rows of one length give the same directions, and a weak terminal keeps its digits.
        return np.linalg.pinv(h / np.maximum(np.linalg.norm(h, axis=3, keepdims=True), 1e-300))


class RegularisedZeroForcing(Precoder):
    """Peel, Hochwald and Swindlehurst, "A Vector-Perturbation Technique for Near-Capacity
    Multiantenna Multiuser Communication": Hᴴ(HHᴴ + K·noise/P·I)⁻¹.
    """

    def beams(self, users: MimoLocal, h: Array) -> Array:
        left, values, right = np.linalg.svd(h / np.sqrt(_loading(users, h))[..., None], False)
        return adjoint(left * (values / (1 + values**2))[..., None, :] @ right)


class Leakage(Precoder):
    """Sadek, Tarighat and Sayed, "A Leakage-Based Precoding Scheme for Downlink Multi-User MIMO
    Channels": (K·noise/P·I + Σ_j h_j h_jᴴ)⁻¹ h_k, over all receivers that the station reaches.
    """

    needs = Can.COVARIANCES | Can.CHARGE

    def script(self, problem: Problem) -> Script:
        return Script(MEASURE, UPDATE, estimates=Uses.DIRECT | Uses.ALL_CROSS)

    def beams(self, users: MimoLocal, h: Array) -> Array:
        _, blocks, receive, _ = users.noise.shape
        senders = max(len(users.nodes), users.users)  # a stack has those of all its trials
        everyone = Prices(pack_hermitian(np.tile(np.eye(receive), (senders, blocks, 1, 1))))
        leaks, axes = np.linalg.eigh(users.foreign_cost(everyone) + adjoint(h) @ h)
        scales = np.maximum(leaks, 0)[..., None] + _loading(users, h)[..., None, :]
        return np.asarray(axes @ (adjoint(h @ axes) / scales))
