"""The difference-of-concave (DC) decomposition of the weighted sum rate on carriers.

It is (36) of Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by Partial Linearization:
Parallel Optimization of Multi-Agent Systems". Receiver j has the rate log(total_j) − log(m_j), with
total_j all the power that it receives and m_j its noise plus interference. User i keeps the first
term of every receiver that it reaches, and linearises the second:

    p̂ = argmax Σ_j w_j·log(total_j(p)) − p·Σ_{j≠i} g_ji·w_j/m_j − τ/2·‖p − x‖²,   x ← x + γ·(p̂ − x)

To evaluate the kept part it needs those totals too, so a message is [w/m, w/total] on each carrier:
twice the size of a plain price. The weights w are known from the start.
"""

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.errors import InputError
from ...core.registry import Derived
from ..problems.base import Problem
from ..problems.siso.limits import PowerLimits
from ..problems.siso.problem import SisoLocal, SisoProblem, SisoReading
from ..protocol import Can, Solver
from ..solvers.interior import Objective
from ..solvers.roots import decreasing_root
from .base import Setup
from .constant_step import ConstantStep
from .script import Script, priced_script
from .stepping import ProximalStepping
from .steps import StepState

ROOT_TOLERANCE = 1e-14  # A power is solved when its marginal utility is this near to its price.
TOLERATED_VIOLATION = 1e-13  # A response that passes a limit by a smaller share is feasible.


class DifferenceOfConcave(
    ConstantStep[SisoLocal, SisoReading, StepState],
    ProximalStepping[SisoLocal, SisoReading, StepState],
):
    """Pricing in which a user also keeps the concave part of the other receivers' rates."""

    needs = Can.RESPOND | Can.POWERS | Can.LIST_CHANNELS
    DEFAULT_TAU = 0.0
    weights: Derived[Array]  # [users], of the whole network

    @property
    def stacks(self) -> bool:
        """A stack lists each user's channels too. A guarantee's constants are one network's."""
        return self.requested_condition is None

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Refuse any utility but the weighted sum rate, and keep all users' weights.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        super().fit(problem, setup)
        assert isinstance(problem, SisoProblem)
        if not problem.data.utility.linear or problem.data.circuit_power is not None:
            raise InputError(
                "problem.utility: 'dc' splits the weighted sum rate only. Use 'pricing'."
            )
        self.weights = problem.data.weights

    def script_for(self, problem: Problem) -> Script:
        return priced_script(2 * problem.messages.price_sizes)

    def message(self, users: SisoLocal, reading: SisoReading, state: StepState) -> Array:
        """[batch, 2·carriers]: w/m on every carrier, followed by w/total on every carrier.

        This runs after each measurement. `reading` is the latest measurement.
        """
        weight_over_interference = users.weights[:, None] / reading.interference
        weight_over_total = weight_over_interference / (1 + reading.sinr)
        return np.hstack([weight_over_interference, weight_over_total])

    def terms(
        self, users: SisoLocal, reading: SisoReading, prices: Prices
    ) -> tuple[Array, Array, Array]:
        """The terms of each user's objective, Σ_j weight_j·log(1 + gain_j·p) − cost·p.

        They are the weights [batch, j, 1], the gains [batch, j, carrier] and the cost
        [batch, carrier]. j runs over the receivers that the user disturbs, and then its own.

        `neighbours` gives those receivers' numbers, the gains to them and the messages held from
        them, padded with zeros. `prices.error` is the link's noise on the total cost.
        """
        carriers = reading.x.shape[1]
        victims, cross_gains, messages = users.channel.neighbours(prices)
        victim_weights = np.broadcast_to(self.weights[victims], cross_gains.shape[:2])[:, :, None]
        messages = np.maximum(messages, 0)
        weight_over_interference = messages[:, :, :carriers]
        weight_over_total = messages[:, :, carriers:]

        cost = (cross_gains * weight_over_interference).sum(1)
        if prices.error is not None:
            cost = cost + prices.error

        gain_over_total = cross_gains * weight_over_total / np.maximum(victim_weights, 1e-150)
        # This share of a total is not the user's own power. It is kept positive, since a stale
        # total can be less than that power alone.
        others_share = np.maximum(1 - gain_over_total * reading.x[:, None], 1e-15)
        own_gain = (users.channel.direct / reading.interference)[:, None]
        gains = np.concatenate([gain_over_total / others_share, own_gain], 1)
        weights = np.concatenate([victim_weights, users.weights[:, None, None]], 1)
        return weights, gains, cost

    def target(
        self, users: SisoLocal, reading: SisoReading, state: StepState, prices: Prices
    ) -> Array:
        """Solve under budget and mask, and solve again where that breaks a further constraint.

        The result is the powers p̂, [batch, carrier]. `extra_sets` lists the users that have such
        constraints, each with a polytope whose `solve` maximises an objective over it.
        """
        weights, gains, cost = self.terms(users, reading, prices)
        tau = self.given_taus(users.nodes)[:, None]
        cost = cost - tau * reading.x  # This takes in the linear part of the proximal term.
        limits = users.limits
        response = _best_powers(weights, gains, cost, tau, limits, reading.x, state.solver)
        is_infeasible = limits.violation(response) > TOLERATED_VIOLATION
        for row, polytope in limits.extra_sets():
            if is_infeasible[row]:
                objective = _objective(weights[row], gains[row], cost[row], tau[row, 0])
                response[row] = polytope.solve(objective)[0]
        return response


def _best_powers(
    weights: Array,
    gains: Array,
    cost: Array,
    tau: Array,
    limits: PowerLimits,
    guess: Array,
    solver: Solver,
) -> Array:
    """Maximise Σ_j weight_j·log(1 + gain_j·p) − cost·p − τ/2·p² under each budget and mask.

    An outer search finds the multiplier of the budget. For each of its trials, an inner search
    finds the power on each carrier, starting from the last one found. The shapes are those of
    `DifferenceOfConcave.terms`; `tau` is [batch, 1], and the result is [batch, carrier].

    `limits.spend` is the outer search. It keeps its multiplier in `solver`, as a warm start.
    """
    highest = limits.cap if limits.masked else 2 * limits.cap
    power = guess

    def derivatives(p: Array) -> tuple[Array, Array]:
        """The first derivative of the sum of logarithms, and minus its second derivative."""
        slope = gains / (1 + gains * p[:, None])
        return (weights * slope).sum(1), (weights * slope**2).sum(1)

    marginal_at_zero = derivatives(0 * guess)[0]
    marginal_at_highest = derivatives(highest)[0] - tau * highest

    def demand(multiplier: Array) -> tuple[Array, Array]:
        """The best powers at this multiplier of the budget, and their slopes in it."""
        nonlocal power
        price = cost + multiplier
        curvature: Array  # `surplus` sets it, and its last call is at the root.

        def surplus(p: Array) -> tuple[Array, Array]:
            """The marginal utility less the price at p, and a slope. It sets `curvature`."""
            nonlocal curvature
            marginal, curvature = derivatives(p)
            excess = marginal - tau * p - price
            # This slope gives Newton's method on 1/marginal, which is exact for one term.
            return excess, -curvature * np.clip(1 - excess / marginal, 1e-3, None) - tau

        lowest = np.where(marginal_at_highest >= price, highest, 0)
        power = decreasing_root(surplus, lowest, highest, power, ROOT_TOLERANCE * np.abs(price))[0]
        is_interior = (power > 0) & (power < highest)
        return power, -1.0 * is_interior / (curvature + tau + 1e-150)

    multiplier_for_silence = np.maximum((marginal_at_zero - cost).max(1), 0)
    return limits.spend(demand, multiplier_for_silence, solver)


def _objective(weights: Array, gains: Array, cost: Array, tau: float) -> Objective:
    """One user's objective of `_best_powers`, with its gradient and its Hessian."""

    def evaluate(p: Array) -> tuple[float, Array, Array]:
        slope = gains / (1 + gains * p)
        value = (weights * np.log1p(gains * p)).sum() - cost @ p - tau / 2 * (p @ p)
        gradient = (weights * slope).sum(0) - cost - tau * p
        hessian = -np.diag((weights * slope**2).sum(0) + tau)
        return float(value), gradient, hessian

    return evaluate
