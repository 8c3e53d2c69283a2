"""The broadcast channel: stations are the users, and their terminals have the rates.

A block is the covariance for one terminal on one carrier, and `layout.named` splits the axis of
blocks into terminals and any carriers.
"""

import numpy as np

from ....channels.radio.mobility import Motion
from ....channels.radio.network import Network
from ....core.arrays import Array
from ...protocol import AnyLocal, Reading
from ..mimo.limits import CovarianceLimits
from ..mimo.problem import MimoProblem
from ..mimo.users import Receivers
from ..radio.problem import RadioData, RadioScoring


class BroadcastProblem(MimoProblem):
    """Its network is padded to T terminals a cell: station k serves receivers kT to kT + T − 1."""

    def __init__(
        self, data: RadioData[CovarianceLimits], receivers: Receivers, places: Array
    ) -> None:
        """`places` [terminal] gives each real terminal's index among the padded receivers.

        `data` has the network, limits and noise, with all cells padded to one size.
        """
        super().__init__(data, receivers)
        self.places = places

    @property
    def scoring(self) -> "BroadcastScoring":
        return BroadcastScoring(self)

    def _laid_out(self, network: Network, motion: Motion | None) -> tuple[Network, Motion | None]:
        """The network and its motion, padded to cells of one size."""
        padded, places = network.padded_cells()
        return padded, motion and motion.padded(places, len(padded.values))

    def _own_links(self) -> Array:
        return np.eye(self.users, dtype=bool).repeat(self.layout.terminals, axis=0)

    def _laid_out_values(self, values: Array) -> Array:
        """Channels [trial, terminal, ...] at their places in the padded network, with 0 between."""
        padded = np.zeros((len(values), *self.network.values.shape), values.dtype)
        padded[:, self.places] = values
        return padded

    def _by_terminal(self, x: Array) -> Array:
        """The covariances of the real terminals, from x [station, block, tx, tx]."""
        named = self.layout.named(x)
        return np.asarray(named.reshape(-1, *named.shape[2:])[self.places])

    def _by_user(self, x: Array) -> Array:
        """The strategies [station, block, tx, tx], from one entry of x for each real terminal."""
        padded = np.zeros((self.users * self.layout.terminals, *x.shape[1:]), complex)
        padded[self.places] = x
        return super()._by_user(padded)

    def solution(self, x: Array) -> dict[str, Array]:
        """The usual arrays of `solution.npz`, and `cell` [terminal], the station of each."""
        return super().solution(x) | {"cell": self.places // self.layout.terminals}


class BroadcastScoring(RadioScoring):
    """The rates belong to the terminals, and a station's is their sum."""

    problem: BroadcastProblem

    def rates(self, local: AnyLocal, reading: Reading) -> Array:
        """[trial, terminal]: the rates in nats, without those of the padding."""
        by_trial = reading.rate.reshape(len(reading.rate) // self.problem.users, -1)
        return np.asarray(by_trial[:, self.problem.places])

    def rates_by_user(self, rates: Array) -> Array:
        """[station]: the sum over each cell of one trial's `rates` [terminal]."""
        return np.bincount(self.problem.places // self.problem.layout.terminals, rates)
