"""Linear precoders, with one beam for each receive antenna and equal power on all beams.

H holds the rows of a station's own terminals on one carrier, and K is their number. P is the
carrier's even share of the budget. Channels are the physical ones, without the SNR gap. The beams
point along the columns of:

- `mrt`: Hᴴ. Lo, "Maximum Ratio Transmission".
- `zf`: Hᴴ(HHᴴ)⁻¹. Caire and Shamai, "On the Achievable Throughput of a Multiantenna Gaussian
  Broadcast Channel".
- `mmse`: Hᴴ(HHᴴ + K·noise/P·I)⁻¹. Peel, Hochwald and Swindlehurst, "A Vector-Perturbation Technique
  for Near-Capacity Multiantenna Multiuser Communication".
- `slnr`: (K·noise/P·I + Σ_j h_j h_jᴴ)⁻¹ Hᴴ, with the sum over all receivers that the station
  reaches. Sadek, Tarighat and Sayed, "A Leakage-Based Precoding Scheme for Downlink Multi-User MIMO
  Channels".

In shapes, a block is one terminal on one carrier, and a row is one receive antenna: a row of H.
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
from .blind import DecidesOnce, DecisionState


def _by_carrier(users: MimoLocal, blocks: Array) -> Array:
    """Stack each carrier's terminals: [batch, block, rx, ...] -> [batch, carrier, row, ...]."""
    rows = users.layout.split(blocks).swapaxes(1, 2)
    return rows.reshape(*rows.shape[:2], -1, *blocks.shape[3:])


def _diagonal_loading(users: MimoLocal, h: Array) -> Array:
    """The regularisation K·noise/P of each row, [batch, carrier, row]."""
    noise = _by_carrier(users, np.einsum("itaa->ita", users.noise).real)
    # K/P is the number of beams on all carriers over the whole budget. A row of zeros has no beam.
    beams = np.maximum(h.any(3).sum((1, 2)), 1)
    return np.asarray(noise * (beams / np.maximum(users.limits.budget, 1e-100))[:, None, None])


class Precoder(DecidesOnce[MimoLocal]):
    """A method that shares a station's power equally among the directions that `beams` gives."""

    needs = Can.COVARIANCES

    def script_for(self, problem: Problem) -> Script:
        return Script(MEASURE, UPDATE, estimates=Uses.DIRECT)

    @abstractmethod
    def beams(self, users: MimoLocal, h: Array) -> Array:
        """The beams for H [batch, carrier, row, tx], as columns [batch, carrier, tx, row].

        Only their directions count.
        """

    def update(
        self, users: MimoLocal, reading: Reading, state: DecisionState, prices: Prices
    ) -> None:
        """Set the covariances to equal power along the beams, and mark the station finished.

        `users.along` turns beams [batch, block, tx, beam] into covariances [batch, block, tx, tx].
        The stored channels include the SNR gap, which is taken out here.

        This runs for the users whose turn it is, and changes `state`.
        """
        layout = users.layout
        direct = users.channel.direct * users.gap**0.5
        h = _by_carrier(users, direct)
        has_channel = h.any(3, keepdims=True)
        rows = adjoint(self.beams(users, h)) * has_channel
        by_terminal = rows.reshape(len(h), layout.carriers, layout.terminals, *direct.shape[2:])
        by_block = by_terminal.swapaxes(1, 2).reshape(direct.shape)
        state.x = users.along(adjoint(by_block))
        state.has_decided = np.ones_like(state.has_decided)


class MaximumRatio(Precoder):
    """Each beam is matched to its own channel, and ignores all others."""

    def beams(self, users: MimoLocal, h: Array) -> Array:
        return adjoint(h)


class ZeroForcing(Precoder):
    """Each beam has nulls at all other receive antennas of its own cell."""

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Refuse a problem in which the nulls cannot be formed, or would not last.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        assert isinstance(problem, MimoProblem)
        antennas = problem.antennas()
        overloaded = np.flatnonzero(antennas.receive > antennas.transmit)
        if len(overloaded):
            user = overloaded[0]
            raise InputError(
                f"method.name: '{setup.name}' needs a transmit antenna for each receive antenna, "
                f"and user {user} has {antennas.transmit[user]} for {antennas.receive[user]}. "
                "Use 'mmse'."
            )
        if problem.data.limits.extra_sets():
            raise InputError(
                f"method.name: further limits would undo the nulls of '{setup.name}'. Remove "
                "problem.constraint and problem.projection, or use 'mmse'."
            )

    def beams(self, users: MimoLocal, h: Array) -> Array:
        # Rows of one length give the same directions, and a weak terminal keeps its digits.
        return np.linalg.pinv(h / np.maximum(np.linalg.norm(h, axis=3, keepdims=True), 1e-300))


class RegularisedZeroForcing(Precoder):
    """The MMSE precoder, which weighs the interference within a cell against the noise."""

    def beams(self, users: MimoLocal, h: Array) -> Array:
        """The directions of Hᴴ(HHᴴ + K·noise/P·I)⁻¹, as columns [batch, carrier, tx, row]."""
        # With these scaled rows, the regularisation is the identity.
        scaled = h / np.sqrt(_diagonal_loading(users, h))[..., None]
        left, singular_values, right = np.linalg.svd(scaled, full_matrices=False)
        inverted = singular_values / (1 + singular_values**2)
        return adjoint(left * inverted[..., None, :] @ right)


class Leakage(Precoder):
    """Each beam maximises its signal over its leakage to all other receivers plus noise (SLNR)."""

    needs = Can.COVARIANCES | Can.CHARGE

    def script_for(self, problem: Problem) -> Script:
        return Script(MEASURE, UPDATE, estimates=Uses.DIRECT | Uses.ALL_CROSS)

    def beams(self, users: MimoLocal, h: Array) -> Array:
        """The directions of the `slnr` formula above, as columns [batch, carrier, tx, row].

        `foreign_cost` is Σ Hᴴ·price·H over the other cells' receivers, [batch, carrier, tx, tx].
        """
        # Over the other cells, Σ h_j h_jᴴ is what the station would pay if every price were I.
        _, blocks, receive_antennas, _ = users.noise.shape
        senders = max(len(users.nodes), users.users)  # A batch may hold the users of many trials.
        identities = np.tile(np.eye(receive_antennas), (senders, blocks, 1, 1))
        leakage = users.foreign_cost(Prices(pack_hermitian(identities))) + adjoint(h) @ h

        # Each row has its own loading, but one eigendecomposition serves all their inverses.
        eigenvalues, eigenvectors = np.linalg.eigh(leakage)
        loaded = np.maximum(eigenvalues, 0)[..., None] + _diagonal_loading(users, h)[..., None, :]
        return np.asarray(eigenvectors @ (adjoint(h @ eigenvectors) / loaded))
