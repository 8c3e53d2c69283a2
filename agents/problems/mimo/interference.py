"""The kind `mimo`: the interference channel of pairs with several antennas."""

from ....channels.radio.layouts import ChannelLayout, Ownership
from ....channels.radio.network import Network
from ....core.arrays import Array
from ..kind import Kind, Request
from ..radio.building import OWN_RATE_KEYS, build_radio
from .building import MIMO_KEYS, mimo_inputs
from .problem import MimoProblem


def _assemble(request: Request, network: Network, budget: Array) -> MimoProblem:
    inputs = mimo_inputs(request, network, budget)
    return MimoProblem(inputs.data, inputs.receivers)


MIMO = Kind(
    build=lambda request: build_radio(request, _assemble),
    keys=MIMO_KEYS | OWN_RATE_KEYS | {"gap_db"},
    channels=ChannelLayout("mimo", Ownership.PAIRS, has_antennas=True),
)
