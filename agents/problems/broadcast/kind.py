"""The kind `broadcast`, and how it is built from a scenario."""

from dataclasses import replace

import numpy as np

from ....channels.radio.layouts import ChannelLayout, Ownership
from ....channels.radio.network import Network
from ....core.arrays import Array
from ....core.errors import InputError
from ...protocol import Can
from ..kind import Built, Kind, Request
from ..mimo.building import MIMO_KEYS, mimo_inputs, why_no_gap
from ..radio.building import OWN_RATE_KEYS, RATE_PROFILE, build_radio
from .problem import BroadcastProblem
from .rate_profile import RateProfileProblem


def _assemble(request: Request, network: Network, budget: Array) -> BroadcastProblem:
    """The problem for the chosen utility, where `budget` [station] is in watts.

    Cells are padded to one size with terminals of weight 0, and `places` [terminal] has the indices
    of the real ones. A rate profile gives the terminals rates in proportion to `problem.weights`.
    """
    data, receivers, places = mimo_inputs(request, network, budget, [RATE_PROFILE])
    if request.settings.utility != RATE_PROFILE:
        return BroadcastProblem(data, receivers, places)

    shares = data.weights.ravel()[places]
    if shares.min() <= 0:
        raise InputError(
            "problem.weights: a rate profile's shares must be above 0. Raise the zeros."
        )
    if data.limits.layout.carrier_axis or request.settings.projection is not None:
        raise InputError(
            f"problem.utility: '{RATE_PROFILE}', the default on 'broadcast', takes neither "
            "carriers nor problem.projection. Use 'sum-rate' or 'proportional-fair'."
        )
    is_padding = data.weights == 0
    profile = np.where(is_padding, 1, data.weights / shares.mean())
    return RateProfileProblem(data, receivers, places, profile)


def _build(request: Request) -> Built:
    """The default utility is the rate profile, unless the method cannot solve that.

    `request.wanted` has the `Can` flags that any form of the method needs, or is None without a
    method.
    """
    can_be_fair = request.wanted is None or Can.RATE_PROFILE in request.wanted
    if request.settings.utility is None and can_be_fair:
        request = request._replace(settings=replace(request.settings, utility=RATE_PROFILE))
    return build_radio(request, _assemble)


BROADCAST = Kind(
    build=_build,
    keys=MIMO_KEYS | OWN_RATE_KEYS,
    why_not=why_no_gap("broadcast"),
    channels=ChannelLayout("broadcast", Ownership.DOWNLINK, has_antennas=True),
    rate_owner="Terminal",
    utility_follows_method=True,
)
