"""The precoders of WMMSE under per-antenna limits, for one user.

    argmax  2·Re⟨reward, V⟩ − ⟨V, penalty·V⟩ − ρ‖V − present‖²

With a diagonal matrix D of charges, V = (penalty + ρI + D)⁻¹·(reward + ρ·present). With more
antennas than the receivers have, the penalty is singular, and many V can be best. The slight
proximal term picks one. It moves no fixed point, and the update still cannot lower the utility.

A charge is the price of a watt on one antenna, and a block is one terminal on one carrier. A
`Demand` is what the user would do at given charges: its objective's value, its watts [antenna], a
function `fall` for minus their derivative in the charges, and its strategy. `balance` searches for
the charges at which the demand meets the limits.
"""

from contextlib import suppress

import numpy as np

from ....core.arrays import Array, adjoint, positive_part
from ...solvers.antenna_multipliers import Demand, balance
from .per_antenna import (
    LARGE_MATRIX,
    AntennaSet,
    antenna_powers,
    entrywise_overlap,
    require_convergence,
)

# ρ is the first of these shares of the penalty's trace at which rounding lets the search converge.
PROXIMAL_SHARES = (1e-10, 1e-7, 1e-4)


def _thin_factor(columns: Array) -> Array:
    """An F [carrier, tx, column] with few columns, for which F Fᴴ is columns·columnsᴴ.

    The powers depend on precoders only through that product, whose rank is the number of streams
    in use. Pivoted Cholesky finds it without the cost of an eigendecomposition.
    """
    antennas = columns.shape[1]
    if antennas < LARGE_MATRIX:
        return columns
    from scipy.linalg.lapack import zpstrf

    factor = np.zeros((len(columns), antennas, antennas), complex)
    ranks = [1]
    for carrier, product in enumerate(columns @ adjoint(columns)):
        triangle, order, rank, _ = zpstrf(product, lower=True)
        factor[carrier, order - 1, :rank] = np.tril(triangle)[:, :rank]
        ranks.append(rank)
    return factor[:, :, : max(ranks)]


def _side_by_side(v: Array, carriers: int) -> Array:
    """From [block, tx, stream] to [carrier, tx, the streams of all terminals]."""
    by_terminal = v.reshape(-1, carriers, *v.shape[1:])
    return np.concatenate(list(by_terminal), axis=2)


def antenna_precoders(
    own: AntennaSet, penalty: Array, reward: Array, present: Array, multiplier: float
) -> tuple[Array, int]:
    """The best feasible V, shaped like `reward`, and the iterations taken.

    Args:
        own: The user's limits.
        penalty: [carrier, tx, tx], Hermitian. Negative eigenvalues count as 0.
        reward: [block, tx, stream].
        present: The precoders that are to improve, shaped like `reward`.
        multiplier: The μ that would keep the total power within `own.most_power`.
    """
    for share in PROXIMAL_SHARES[:-1]:
        with suppress(np.linalg.LinAlgError):
            return _precoders(own, penalty, reward, present, multiplier, share)
    return _precoders(own, penalty, reward, present, multiplier, PROXIMAL_SHARES[-1])


def _precoders(
    own: AntennaSet, penalty: Array, reward: Array, present: Array, multiplier: float, share: float
) -> tuple[Array, int]:
    """The same for one of the `PROXIMAL_SHARES`. A search that stalls raises LinAlgError."""
    carriers, antennas = penalty.shape[:2]
    identity = np.eye(antennas)
    largest_trace = float(np.einsum("caa->c", penalty).real.max())
    proximal = share * max(largest_trace, multiplier)
    try:
        np.linalg.cholesky(penalty + proximal / 2 * identity)
    except np.linalg.LinAlgError:
        penalty = positive_part(penalty)
    rewards = _side_by_side(reward, carriers)
    present = _side_by_side(present, carriers)

    # Each V is found as a correction to that at equal charges. This keeps the digits that a product
    # of the reward with a nearly singular inverse would lose.
    equal_charges = np.full(antennas, multiplier + proximal)
    reference = own.solve(penalty, equal_charges, rewards + proximal * present)
    factor = _thin_factor(reference)

    def demand_at(charges: Array) -> Demand:
        """Its value lacks a constant, and its strategy is the map from the reference to V."""
        root, _ = own.inverse_root(penalty, charges)
        inverse = root @ adjoint(root)
        surcharges = charges - equal_charges
        correction = identity - inverse * surcharges
        v = correction @ factor
        value = -float(np.vdot(surcharges[:, None] * factor, v).real)

        def fall() -> Array:
            return 2 * entrywise_overlap(v @ adjoint(v), inverse)

        return Demand(value, antenna_powers(v), fall, correction)

    worth = np.vecdot(present, rewards - penalty @ present).real.sum(0)
    guesses = [own.charges_at(worth, antenna_powers(present), multiplier), equal_charges]
    found = balance(demand_at, own.limits, own.budget, guesses, floor=proximal)
    require_convergence(found.error)
    v = (found.demand.strategy @ reference).reshape(carriers, antennas, -1, reward.shape[2])
    return own.within(v.transpose(2, 0, 1, 3).reshape(reward.shape)), found.evaluations
