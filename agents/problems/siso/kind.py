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
from .limits import Polytope, PowerLimits, polytope
from .problem import SisoProblem


def power_limits(settings: ProblemSettings, budget: Array, carriers: int) -> PowerLimits:
    """The users' feasible sets, from their `budget` [user] and any masks and constraints.

    Its `cap` [user, carrier] is the mask, or the budget where that is lower.
    """
    users = len(budget)
    cap = np.repeat(budget[:, None], carriers, 1)
    if settings.mask is not None:
        cap = np.minimum(cap, per_user("problem.mask", settings.mask, users, carriers))
    polytopes = None
    if settings.constraint:
        polytopes = np.full(users, None)
        for user in range(users):
            polytopes[user] = _polytope_of(settings, user, budget, cap)
    return PowerLimits(budget, cap, settings.mask is not None, polytopes)


def _polytope_of(
    settings: ProblemSettings, user: int, budget: Array, cap: Array
) -> Polytope | None:
    """A user's set under its linear constraints, or None if it has none or cannot transmit."""
    users, carriers = cap.shape
    matrices = []
    limits = []
    for name, constraint in constraints_on(settings, user, users, ("linear",)):
        matrix = np.atleast_2d(read_array(f"{name}.matrix", constraint.matrix, float))
        if matrix.shape[1:] != (carriers,) or matrix.min() < 0:
            raise InputError(f"{name}.matrix: give rows of {carriers} values of 0 or more.")
        matrices.append(matrix)
        limits.append(limits_of(name, constraint, len(matrix)))
    if not matrices or not cap[user].any():
        return None
    return polytope(user, budget[user], cap[user], np.vstack(matrices), np.hstack(limits))


def assemble(request: Request, network: Network, budget: Array) -> SisoProblem:
    """The problem on this network, where `budget` [user] is in watts.

    If `problem.min_rate` is given, it is the subclass that keeps those rates.
    """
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
