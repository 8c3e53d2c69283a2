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
    lipschitz: float  # of the gradient of the sum utility
    concavity: Array  # [users]: each one's own utility is at least this concave in its strategy


class _Links(NamedTuple):
    """Each entry is a transmitter with a receiver that it reaches."""

    transmitter: Array
    receiver: Array
    values: Array  # [link, *channel]


def _links(problem: SisoProblem | MimoProblem) -> _Links:
    outgoing = problem.network.outgoing(slice(0, problem.users))
    if isinstance(problem, MimoProblem):
        outgoing = problem.receivers.by_user(outgoing)
    transmitter, receiver = (end.ravel() for end in np.broadcast_arrays(*outgoing.ends()))
    values = outgoing.values.reshape(-1, *problem.network.channel_shape)
    return _Links(transmitter, receiver, values)


def _squared_norm(links: _Links, entries: Array) -> float:
    """At least ‖A‖² for the nonnegative matrix A[receiver, transmitter] with these entries.

    max (AᵀA·v)/v is such a bound for any positive v, and the power method makes it tight.
    """
    if not (unit := float(entries.max())):
        return 0.0
    entries, vector, bound = entries / unit, np.ones(links.transmitter.max() + 1), np.inf
    for _ in range(POWER_ITERATIONS):
        heard = np.bincount(links.receiver, entries * vector[links.transmitter])
        image = np.bincount(links.transmitter, entries * heard[links.receiver])
        bound = min(bound, float((image / vector).max()))
        vector = image / image.max() + 1e-12
    return bound * unit * unit


def _on_carriers(problem: SisoProblem) -> Curvatures:
    data, links = problem.data, _links(problem)
    own, cap, lipschitz = links.transmitter == links.receiver, data.limits.cap, 0.0
    root_weights, least = np.sqrt(data.weights)[links.receiver], np.full(problem.users, np.inf)
    for carrier, values in enumerate(links.values.T):
        gains = values / data.noise[links.receiver, carrier] / np.where(own, data.gap, 1)
        lipschitz = max(lipschitz, _squared_norm(links, root_weights * gains))
        loudest = 1 + np.bincount(links.receiver, gains * cap[links.transmitter, carrier])
        bending = data.weights * (gains[own] / loudest) ** 2
        least = np.where(cap[:, carrier] > 0, np.minimum(least, bending), least)
    return Curvatures(lipschitz, least)


def _on_antennas(problem: MimoProblem) -> Curvatures:
    data, links, served = problem.data, _links(problem), problem.served
    # Each terminal's receiver. All users of a multiple-access channel share one.
    heard_at = np.arange(served.size) % (links.receiver.max() + 1)
    own = (links.receiver // served.shape[1] == links.transmitter) | isinstance(problem, MacProblem)
    noise = data.noise.reshape(-1, *data.noise.shape[-2:])
    whitened = np.linalg.inv(np.linalg.cholesky(noise))[links.receiver] @ links.values
    modes = np.linalg.eigvalsh(adjoint(whitened) @ whitened) / np.where(own, data.gap, 1)[:, None]
    gains, weights = modes[:, -1], data.weights.ravel()
    # A station's covariances add up on the air: ‖Σ Δ‖ ≤ √terminals·‖Δ‖.
    factors = np.sqrt(weights[links.receiver] * served.sum(1)[links.transmitter])
    loudest = 1 + np.bincount(links.receiver, gains * data.limits.budget[links.transmitter])
    weakest = np.where(modes[own, 0] > 1e-12 * gains[own], modes[own, 0], 0)  # but for rounding
    bending = (weights * (weakest / loudest[heard_at]) ** 2).reshape(served.shape)
    least = np.where(served & (data.limits.budget > 0)[:, None], bending, np.inf)
    return Curvatures(_squared_norm(links, factors * gains), least.min(1))


def has_bounded_curvature(users: object) -> bool:
    """Plain rates under the sum rate or log(1 + rate). log(rate) and 1/rate bend without bound."""
    if type(users) not in (SisoLocal, MimoLocal, MacLocal):
        return False
    radio = cast(SisoLocal | MimoLocal, users)
    plain = radio.utility.linear or radio.utility == UTILITIES["geometric-mean"]
    return plain and radio.circuit_power is None


def curvatures(problem: Problem) -> Curvatures | None:
    """None where no bound is known."""
    if not isinstance(problem, SisoProblem | MimoProblem) or problem.dynamics.varies:
        return None
    utility, network = problem.data.utility, problem.network
    if not has_bounded_curvature(problem.whole) or network.axes not in (GAINS, MATRICES):
        return None
    found = _on_carriers(problem) if isinstance(problem, SisoProblem) else _on_antennas(problem)
    if utility.linear:
        return found
    # θ′ and −θ″ are at most 1. A rate's squared slope is at most its bound on the curvature times
    # the number of carriers or receive antennas.
    return Curvatures((1 + network.channel_shape[0]) * found.lipschitz, np.zeros(problem.users))
