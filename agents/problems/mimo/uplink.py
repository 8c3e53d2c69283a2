"""The kind `uplink`: terminals that transmit to the stations of their cells."""

from ....channels.radio.layouts import ChannelLayout, Ownership
from ....channels.radio.network import Network
from ....core.arrays import Array
from ..kind import Kind, Request
from ..radio.building import OWN_RATE_KEYS, build_radio
from .building import MIMO_KEYS, mimo_inputs
from .problem import MimoProblem


class UplinkProblem(MimoProblem):
    """Terminals are the users. A station decodes each of its own against all others as noise."""

    def solution(self, x: Array) -> dict[str, Array]:
        """The usual arrays of `solution.npz`, and `cell` [user], the station that decodes each.

        `x` has all users' covariances, [user, block, tx, tx].
        """
        assert self.receivers.stations is not None
        return super().solution(x) | {"cell": self.receivers.stations}

    def fingerprint(self) -> list[Array]:
        """The network's arrays and each user's station. A run resumes only if they are the same."""
        assert self.receivers.stations is not None
        return [*super().fingerprint(), self.receivers.stations]


def _assemble(request: Request, network: Network, budget: Array) -> UplinkProblem:
    inputs = mimo_inputs(request, network, budget)
    return UplinkProblem(inputs.data, inputs.receivers)


UPLINK = Kind(
    build=lambda request: build_radio(request, _assemble),
    keys=MIMO_KEYS | OWN_RATE_KEYS | {"gap_db"},
    channels=ChannelLayout("uplink", Ownership.UPLINK, has_antennas=True),
    rate_owner="Terminal",
)
