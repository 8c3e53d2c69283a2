"""Generalised water-filling with a multiplier for each antenna: the best response for τ = 0.

It is the closed form of `water_filling.py`, with a diagonal matrix D of charges in the place of μI.
With gain = Fᴴ F and K = cost + D, the modes are those of F K⁻¹ Fᴴ = U Λ Uᴴ, the beams are
K⁻¹ Fᴴ U Λ^(−½), and their levels are [w − 1/Λ]⁺. All arrays are those of one user's served blocks.

A block is one terminal on one carrier, and is served unless it only pads a small cell. A charge is
the price of a watt on one antenna, in utility per watt. A `Demand` is what the user would do at
given charges: its objective's value, its watts [antenna], a function `fall` for minus their
derivative in the charges, and its strategy. `balance` searches for the charges at which the demand
meets the limits.
"""

from contextlib import suppress

import numpy as np

from ....core.arrays import Array, adjoint
from ...solvers.antenna_multipliers import TOLERANCE, Demand, balance
from .per_antenna import (
    LEAST_CHARGE,
    SOLVED,
    AntennaSet,
    antenna_powers,
    entrywise_overlap,
    pair_overlap,
)
from .water_filling import TINY, Subproblem, pair_sums


class _WaterFilling:
    """One user's objective.

    Attributes:
        factor: F, [block, rx, tx].
        cost: [block, tx, tx].
        weights: [terminal].
        marginal: [terminal]. It is weights·θ′ at the present rate.
    """

    def __init__(self, task: Subproblem, row: int, own: AntennaSet) -> None:
        """Take user `row` out of the batch's `task`, and drop the blocks that only pad it."""
        self.own = own
        self.utility = task.utility
        self.carriers = len(own.served) // task.weights.shape[1]
        has_terminal = own.served[:: self.carriers]
        self.factor = task.gain.factor[row, own.served]
        self.cost = task.cost[row, own.served]
        self.weights = task.weights[row, has_terminal]
        self.marginal = task.marginal[row, has_terminal]

    def typical_charge(self) -> float:
        """The charge that would spend all power at a high SNR, or less if no mode opens at that."""
        marginal = self.marginal.repeat(self.carriers)
        total_gain = (self.factor.real**2 + self.factor.imag**2).sum((1, 2))
        at_high_snr = marginal.sum() * min(self.factor.shape[1:]) / self.own.most_power
        return float(min(at_high_snr, (marginal * total_gain).max() / 2))

    def first_charges(self, x: Array) -> Array:
        """[antenna]: a first guess of the charges, from the present covariances x [block, tx, tx].

        At an optimum, the diagonal of x·gradient is each antenna's charge times its power. So
        `charges_at` divides that diagonal by the power, or gives the typical charge if its sum is
        not above 0.
        """
        factor_x = self.factor @ x
        total = np.eye(factor_x.shape[1]) + factor_x @ adjoint(self.factor)
        rate_diagonal = (self.factor.conj() * np.linalg.solve(total, factor_x)).real.sum(1)
        cost_diagonal = np.vecdot(x, self.cost).real
        worth = self.marginal.repeat(self.carriers) @ rate_diagonal - cost_diagonal.sum(0)
        return self.own.charges_at(worth, np.einsum("baa->a", x).real, self.typical_charge())

    def demand_at(self, charges: Array) -> Demand:
        """The demand at `charges` [antenna], whose strategy is the precoders [block, tx, rx].

        `root` times its adjoint is K⁻¹. Under a nonlinear θ, `matching_weight` finds the linear
        weight w on each terminal's rate that gives the same response.
        """
        theta = self.utility
        root, _ = self.own.inverse_root(self.cost, charges)
        whitened = self.factor @ root
        modes, vectors = np.linalg.eigh(whitened @ adjoint(whitened))
        modes = np.maximum(modes, np.maximum(1e-15 * modes[:, -1:], TINY))
        by_terminal = modes.reshape(len(self.weights), -1)

        def rate_at(weight: Array) -> Array:
            return np.asarray(np.log(np.maximum(weight[:, None] * by_terminal, 1)).sum(1))

        terminal_weight = self.marginal
        if not theta.linear:
            terminal_weight = theta.matching_weight(self.weights, rate_at, self.marginal)
        rate = rate_at(terminal_weight)
        weight = terminal_weight.repeat(self.carriers)[:, None]
        height = weight * modes - 1  # A mode is open where this is positive.
        levels = np.maximum(height, 0) / modes
        beams = root @ (adjoint(whitened) @ vectors) / np.sqrt(modes)[:, None, :]
        v = beams * np.sqrt(levels)[:, None, :]

        def fall() -> Array:
            """[antenna, antenna]: minus the derivative of each power in each charge."""
            differences = pair_sums(weight * levels * modes) / pair_sums(np.abs(height) + TINY)
            total = 2 * entrywise_overlap(v @ adjoint(v), root @ adjoint(root))
            total += pair_overlap(beams, beams, differences - pair_sums(levels))
            if theta.linear:
                return total
            # A terminal whose rate falls gets a higher weight, which wins back some of its power.
            is_open = height > 0
            open_beams = beams * is_open[:, None, :]
            by_weight = antenna_powers(open_beams.reshape(len(rate), -1, *beams.shape[1:]))
            bending = -self.weights * theta.curvature(rate)
            open_modes = is_open.reshape(len(rate), -1).sum(1)
            recovery = bending / (1 + bending * open_modes / np.maximum(terminal_weight, TINY))
            return np.asarray(total - (by_weight.T * recovery) @ by_weight)

        value = self.weights @ theta.value(rate) - levels.sum()
        return Demand(float(value), antenna_powers(v), fall, v)


def water_fill_antennas(
    task: Subproblem, row: int, own: AntennaSet, accuracy: float
) -> tuple[Array, int]:
    """Solve `task` for one user, as if its τ were 0.

    If the search for the charges fails, the slower barrier method of `own` takes over.

    Args:
        task: The objective of each user of a batch.
        row: The user's row in that batch.
        own: Its limits.
        accuracy: The share of a limit by which the power may be off.

    Returns:
        Q [block, tx, tx], and the iterations taken.
    """
    filling = _WaterFilling(task, row, own)
    typical = filling.typical_charge()
    largest_cost = float(np.abs(filling.cost.diagonal(0, 1, 2)).max())
    floor = LEAST_CHARGE * max(typical, largest_cost) + TINY
    guess = filling.first_charges(task.centre[row, own.served])
    tolerance = max(accuracy / 2, TOLERANCE)
    # Only a cost with a negative eigenvalue can leave the demand at the guess without a bound.
    with suppress(np.linalg.LinAlgError):
        found = balance(
            filling.demand_at, own.limits, own.budget, [guess], floor=floor, tolerance=tolerance
        )
        if found.error <= max(tolerance, SOLVED):
            v = found.demand.strategy
            return own.feasible(v @ adjoint(v)), found.evaluations
    return own.by_barrier(filling.cost, filling.demand_at, max(typical, 1e-4 * largest_cost))
