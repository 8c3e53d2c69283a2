"""Bounds on a radio problem's curvature that hold at every feasible point.

Let g_ji be the gain from transmitter i to receiver j over j's noise: on one carrier, or the squared
spectral norm of the whitened matrix. A rate is log det(total) − log det(noise and interference).
Along a move Δ, the second derivative of each logarithm lies between 0 and −(Σ_i g_ji·‖Δ_i‖)², which
it reaches when nobody sends. They enter with opposite signs, so the sum rate's gradient has the
Lipschitz constant ‖diag(√w)·g‖², on the worst carrier. Norms are Euclidean, or Frobenius.
"""

from typing import NamedTuple, cast

import numpy as np

from ...channels.radio.layouts import GAINS, MATRICES
from ...core.arrays import Array, adjoint
from .base import Problem
from .mimo.mac import MacLocal, MacProblem
from .mimo.problem import MimoProblem
from .mimo.users import MimoLocal
from .siso.problem import SisoLocal, SisoProblem
from .utilities import UTILITIES

POWER_ITERATIONS = 20


class Curvatures(NamedTuple):
    """How much the sum utility can bend, and how much each user's own utility must.

    Attributes:
        lipschitz: A Lipschitz constant of the gradient of the sum utility.
        concavity: [user]. Each one's own utility is at least this concave in its strategy.
    """

    lipschitz: float
    concavity: Array


class _Links(NamedTuple):
    """Each entry is a transmitter with a receiver that it reaches."""

    transmitter: Array
    receiver: Array
    values: Array  # [link, *channel]


def _links(problem: SisoProblem | MimoProblem) -> _Links:
    """All links of the network, both direct and cross, as flat lists.

    On an uplink, `receivers.by_user` repeats a station once for each user that it decodes, so that
    receiver i is the one of user i. `ends` gives the indices of each link's transmitter and
    receiver. The values are power gains [link, carrier] or matrices [link, rx, tx].
    """
    outgoing = problem.network.outgoing(slice(0, problem.users))
    if isinstance(problem, MimoProblem):
        outgoing = problem.receivers.by_user(outgoing)
    transmitter, receiver = np.broadcast_arrays(*outgoing.ends())
    values = outgoing.values.reshape(-1, *problem.network.channel_shape)
    return _Links(transmitter.ravel(), receiver.ravel(), values)


def _squared_norm(links: _Links, entries: Array) -> float:
    """At least ‖A‖² for the nonnegative matrix A[receiver, transmitter] with these entries.

    max (AᵀA·v)/v is such a bound for any positive v, and the power method makes it tight.

    `entries` is [link], and A is 0 where there is no link.
    """
    unit = float(entries.max())
    if not unit:
        return 0.0
    entries = entries / unit
    vector = np.ones(links.transmitter.max() + 1)
    bound = np.inf
    for _ in range(POWER_ITERATIONS):
        heard = np.bincount(links.receiver, entries * vector[links.transmitter])
        image = np.bincount(links.transmitter, entries * heard[links.receiver])
        bound = min(bound, float((image / vector).max()))
        vector = image / image.max() + 1e-12
    return bound * unit * unit


def _siso_curvatures(problem: SisoProblem) -> Curvatures:
    """The bounds for the weighted sum rate, each on its worst carrier.

    `cap` [user, carrier] is the most power that a user may put on a carrier, and the linear SNR
    `gap` divides the direct gains.
    """
    data = problem.data
    cap = data.limits.cap
    links = _links(problem)
    is_direct = links.transmitter == links.receiver
    root_weights = np.sqrt(data.weights)[links.receiver]

    lipschitz = 0.0
    concavity = np.full(problem.users, np.inf)
    for carrier, values in enumerate(links.values.T):
        gains = values / data.noise[links.receiver, carrier] / np.where(is_direct, data.gap, 1)
        lipschitz = max(lipschitz, _squared_norm(links, root_weights * gains))
        # A user's own rate bends least when its receiver hears everyone at full power.
        most_received = 1 + np.bincount(links.receiver, gains * cap[links.transmitter, carrier])
        on_carrier = data.weights * (gains[is_direct] / most_received) ** 2
        concavity = np.where(cap[:, carrier] > 0, np.minimum(concavity, on_carrier), concavity)
    return Curvatures(lipschitz, concavity)


def _mimo_curvatures(problem: MimoProblem) -> Curvatures:
    """The bounds for the weighted sum rate, from the eigenmodes of the whitened channels.

    The channels have one carrier. `served` [user, terminal] marks the terminals that exist, since
    small cells are padded to the size of the largest. Receivers are numbered in that order.
    """
    data = problem.data
    served = problem.served
    budget = data.limits.budget
    weights = data.weights.ravel()
    links = _links(problem)
    is_own_terminal = links.receiver // served.shape[1] == links.transmitter
    is_direct = is_own_terminal | isinstance(problem, MacProblem)

    noise = data.noise.reshape(-1, *data.noise.shape[-2:])
    whitened = np.linalg.inv(np.linalg.cholesky(noise))[links.receiver] @ links.values
    gaps = np.where(is_direct, data.gap, 1)
    modes = np.linalg.eigvalsh(adjoint(whitened) @ whitened) / gaps[:, None]
    gains = modes[:, -1]
    # A station's covariances add up on the air: ‖Σ Δ‖ ≤ √terminals·‖Δ‖.
    factors = np.sqrt(weights[links.receiver] * served.sum(1)[links.transmitter])
    lipschitz = _squared_norm(links, factors * gains)

    # All users of a multiple-access channel share one receiver. Other terminals have their own.
    receiver_of = np.arange(served.size) % (links.receiver.max() + 1)
    most_received = 1 + np.bincount(links.receiver, gains * budget[links.transmitter])
    weakest = modes[is_direct, 0]
    weakest = np.where(weakest > 1e-12 * gains[is_direct], weakest, 0)  # Less is only rounding.
    by_terminal = (weights * (weakest / most_received[receiver_of]) ** 2).reshape(served.shape)
    concavity = np.where(served & (budget > 0)[:, None], by_terminal, np.inf).min(1)
    return Curvatures(lipschitz, concavity)


def has_bounded_curvature(users: object) -> bool:
    """Whether `users` is a SISO or MIMO `Local` whose utility is the rate or log(1 + rate).

    The utilities log(rate) and −1/rate bend without bound.
    """
    if type(users) not in (SisoLocal, MimoLocal, MacLocal):
        return False
    radio = cast(SisoLocal | MimoLocal, users)
    plain = radio.utility.linear or radio.utility == UTILITIES["geometric-mean"]
    return plain and radio.circuit_power is None


def curvatures(problem: Problem) -> Curvatures | None:
    """The bounds for a problem, or None where none are known.

    They are known for fixed channels that hold power gains by carrier (`GAINS`) or one matrix for
    each link (`MATRICES`), under the utilities of `has_bounded_curvature`.
    """
    if not isinstance(problem, SisoProblem | MimoProblem) or problem.dynamics.varies:
        return None
    network = problem.network
    if not has_bounded_curvature(problem.whole) or network.axes not in (GAINS, MATRICES):
        return None
    if isinstance(problem, SisoProblem):
        of_sum_rate = _siso_curvatures(problem)
    else:
        of_sum_rate = _mimo_curvatures(problem)
    if problem.data.utility.linear:
        return of_sum_rate
    # θ′ and −θ″ are at most 1. A rate's squared slope is at most its bound on the curvature times
    # the number of carriers or receive antennas.
    lipschitz = (1 + network.channel_shape[0]) * of_sum_rate.lipschitz
    return Curvatures(lipschitz, np.zeros(problem.users))
