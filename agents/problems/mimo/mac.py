"""The MIMO multiple-access channel: one receiver, and one jointly concave sum rate.

Each user hears the receiver's total covariance, which is all it needs, so nobody quotes a price.
Pricing here is simultaneous water-filling.
"""

from dataclasses import dataclass

import numpy as np

from ....channels.radio.mimo_coupling import Matrices, couple_matrices
from ....channels.radio.network import Share
from ....channels.signaling.link import Pairs
from ....channels.signaling.prices import Prices
from ....core.arrays import Array, sandwich
from ...protocol import State
from ..radio import RadioData
from .problem import MimoLocal, MimoProblem


@dataclass(frozen=True)
class MacLocal(MimoLocal):
    def _coupled(self, share: Share) -> Matrices:
        return couple_matrices(share, 0, False)

    def _interference(self, x: Array, measured: Array, wanted: Array) -> Array:
        return super()._interference(x, measured, wanted) - wanted

    def sense(self, x: Array, measured: Array) -> State:
        state = super().sense(x, measured)
        sum_rate = np.linalg.slogdet(state["total"])[1] - np.linalg.slogdet(self.noise)[1]
        return state | {"utility": sum_rate[:, 0]}

    def price(self, state: State) -> Array:
        return np.zeros((len(self.nodes), 0))

    def cost(self, state: State, prices: Prices) -> Array:
        return np.zeros_like(state["x"])


class MacProblem(MimoProblem):
    kind = "mac"

    def __init__(self, data: RadioData) -> None:
        super().__init__(data)
        self.price_sizes = np.zeros(self.users, int)

    def share(self, rows: slice) -> MacLocal:
        return MacLocal(
            channel=couple_matrices(self.network.share(rows), 0, False),
            noisy_measurements=True,  # taking out a user's own signal leaves rounding errors
            apart=False,
            shares=None,
            **self._known_to(rows),
        )

    def pairs(self) -> Pairs:
        return Pairs(np.zeros(0, int), np.zeros(0, int))

    def interference_to_noise(self) -> Array:
        return np.zeros(0)

    def measurements(self, air: Array) -> Array:
        return np.repeat(air, self.users, 0)

    def combine(self, utilities: Array) -> float:
        return float(utilities.mean()) if len(utilities) else 0.0

    def rates(self, local: MimoLocal, state: State) -> Array:
        """With successive decoding from the last user to the first; they add up to the sum rate."""
        received = sandwich(local.channel.direct, state["x"])[:, 0]
        totals = np.cumsum(np.concatenate([local.noise[0], received]), 0)
        return np.diff(np.linalg.slogdet(totals)[1])
