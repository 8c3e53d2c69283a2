"""The DC decomposition (36) of Scutari et al., "Decomposition by Partial Linearization".

Each user keeps Σ_j w_j·log(total power at receiver j), over all the receivers that it reaches, and
pays Σ_j g_ji·w_j/m_j. To evaluate the kept part it needs those totals too, so a message is
[w/m, w/total] on each carrier: twice the size of a plain price. Weights are known from the start.
"""

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.errors import InputError
from ...core.registry import Derived
from ..problems.base import Problem
from ..problems.siso.problem import SisoLocal, SisoProblem, SisoReading
from ..protocol import Can
from ..solvers.interior import Objective
from ..solvers.roots import decreasing_root
from .base import Setup
from .constant_step import ConstantStep
from .pricing import ProximalStepping
from .script import Script, priced_script
from .steps import Stepped


class DifferenceOfConcave(
    ConstantStep[SisoLocal, SisoReading, Stepped], ProximalStepping[SisoLocal, SisoReading, Stepped]
):
    needs = Can.RESPOND | Can.POWERS | Can.LIST_CHANNELS
    USUAL_TAU = 0.0
    weights: Derived[Array]

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        assert isinstance(problem, SisoProblem)
        if not problem.data.utility.linear or problem.data.circuit_power is not None:
            raise InputError(
                "problem.utility: 'dc' splits the weighted sum rate only. Use 'pricing'."
            )
        self.weights = problem.data.weights

    def script(self, problem: Problem) -> Script:
        return priced_script(2 * problem.messages.price_sizes)

    def message(self, users: SisoLocal, reading: SisoReading, state: Stepped) -> Array:
        per_floor = users.weights[:, None] / reading.interference
        return np.hstack([per_floor, per_floor / (1 + reading.sinr)])

    def terms(
        self, users: SisoLocal, reading: SisoReading, prices: Prices
    ) -> tuple[Array, Array, Array]:
        """The user maximises Σ_j weight·log(1 + gain·p) − cost·p, with j on the second axis."""
        x, carriers = reading.x, reading.x.shape[1]
        victims, gains, heard = users.channel.neighbours(prices)
        weights = np.broadcast_to(self.weights[victims], gains.shape[:2])[:, :, None]
        heard = np.maximum(heard, 0)
        cost = (gains * heard[:, :, :carriers]).sum(1)
        portion = gains * heard[:, :, carriers:] / np.maximum(weights, 1e-150)  # gain over total
        # Without this user's own power. A stale total can be less than that power alone.
        gain = portion / np.maximum(1 - portion * x[:, None], 1e-15)
        own = (users.channel.direct / reading.interference)[:, None]
        weights = np.concatenate([weights, users.weights[:, None, None]], 1)
        return (
            weights,
            np.concatenate([gain, own], 1),
            cost if prices.error is None else cost + prices.error,
        )

    def target(
        self, users: SisoLocal, reading: SisoReading, state: Stepped, prices: Prices
    ) -> Array:
        weights, gain, cost = self.terms(users, reading, prices)
        x, limits, tau = reading.x, users.limits, self.given_taus(users.nodes)[:, None]
        cost = cost - tau * x
        power, ceiling = x, limits.cap if limits.masked else 2 * limits.cap

        def marginal(p: Array) -> tuple[Array, Array]:
            slope = gain / (1 + gain * p[:, None])
            return (weights * slope).sum(1), (weights * slope**2).sum(1)

        at_zero, at_ceiling = marginal(0 * x)[0], marginal(ceiling)[0] - tau * ceiling

        def demand(multiplier: Array) -> tuple[Array, Array]:
            nonlocal power
            price, bending = cost + multiplier, x

            def surplus(p: Array) -> tuple[Array, Array]:
                nonlocal bending
                worth, bending = marginal(p)
                gap = worth - tau * p - price
                # Newton's method on 1/worth, which is exact for one term.
                return gap, -bending * np.clip(1 - gap / worth, 1e-3, None) - tau

            floor = np.where(at_ceiling >= price, ceiling, 0)
            power = decreasing_root(surplus, floor, ceiling, power, 1e-14 * np.abs(price))[0]
            free = (power > 0) & (power < ceiling)
            return power, -1.0 * free / (bending + tau + 1e-150)

        response = limits.spend(demand, np.maximum((at_zero - cost).max(1), 0), state.solver)
        broken = limits.violation(response) > 1e-13
        for row, polytope in limits.general():
            if broken[row]:
                objective = self._objective(weights[row], gain[row], cost[row], tau[row, 0])
                response[row] = polytope.solve(objective)[0]
        return response

    def _objective(self, weights: Array, gain: Array, cost: Array, tau: float) -> Objective:
        def evaluate(p: Array) -> tuple[float, Array, Array]:
            slope = gain / (1 + gain * p)
            value = (weights * np.log1p(gain * p)).sum() - cost @ p - tau / 2 * (p @ p)
            gradient = (weights * slope).sum(0) - cost - tau * p
            return float(value), gradient, -np.diag((weights * slope**2).sum(0) + tau)

        return evaluate
