"""The kind `siso`, and how it is built from a scenario."""

import numpy as np

from ....channels.radio.layouts import ChannelLayout, Ownership
from ....channels.radio.network import Network
from ....core.arrays import Array
from ....core.errors import InputError
from ....core.keys import per_user
from ..kind import Kind, Request
from ..radio.building import (
    OWN_RATE_KEYS,
    RADIO_KEYS,
    build_radio,
    motion_of,
    radio_data,
    watts_of,
    weights_of,
)
from ..radio.constraints import constraints_on, limits_of, read_array
from ..settings import ProblemSettings
from .limits import PowerLimits, polytope
from .problem import SisoProblem


def power_limits(settings: ProblemSettings, budget: Array, carriers: int) -> PowerLimits:
    users = len(budget)
    cap = np.repeat(budget[:, None], carriers, 1)
    if settings.mask is not None:
        cap = np.minimum(cap, per_user("problem.mask", settings.mask, users, carriers))
    polytopes = np.full(users, None) if settings.constraint else None
    for user in range(users) if polytopes is not None else ():
        rows, limits = [], []
        for name, constraint in constraints_on(settings, user, users, ("linear",)):
            weights = np.atleast_2d(read_array(f"{name}.matrix", constraint.matrix, float))
            if weights.shape[1:] != (carriers,) or weights.min() < 0:
                raise InputError(f"{name}.matrix: give rows of {carriers} values of 0 or more.")
            rows.append(weights)
            limits.append(limits_of(name, constraint, len(weights)))
        if rows and polytopes is not None and cap[user].any():
            polytopes[user] = polytope(
                user, budget[user], cap[user], np.vstack(rows), np.hstack(limits)
            )
    return PowerLimits(budget, cap, settings.mask is not None, polytopes)


def assemble(request: Request, network: Network, budget: Array) -> SisoProblem:
    """The problem on this network, where `budget` [user] is in watts."""
    settings = request.settings
    users = network.users
    carriers = network.size("carrier")
    noise = watts_of(settings, "noise", users, carriers)
    limits = power_limits(settings, budget, carriers)
    weights = weights_of(settings, users)
    data = radio_data(request, network, noise, weights, limits, motion_of(request, network))
    if settings.min_rate is None:
        return SisoProblem(data)

    from .minimum_rates import MinimumRateProblem  # Few runs need its solvers.

    return MinimumRateProblem(data, per_user("problem.min_rate", settings.min_rate, users))


SISO = Kind(
    build=lambda request: build_radio(request, assemble),
    keys=RADIO_KEYS | OWN_RATE_KEYS | {"mask", "min_rate", "gap_db"},
    channels=ChannelLayout("siso", Ownership.PAIRS, has_antennas=False),
)
