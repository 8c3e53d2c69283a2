"""The DC decomposition (36) of Scutari et al., "Decomposition by Partial Linearization".

Each user keeps Σ_j w_j·log(total power at receiver j), over all the receivers that it reaches, and
pays Σ_j g_ji·w_j/m_j. To evaluate the kept part it needs those totals too, so a message is
[w/m, w/total] on each carrier: twice the size of a plain price. Weights are known from the start.
"""

from typing import Any, ClassVar

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.errors import InputError
from ..problems.siso.problem import SisoLocal, SisoProblem
from ..protocol import State
from ..solvers.interior import Objective
from ..solvers.roots import decreasing_root
from .pricing import Stepping
from .settings import MethodSettings


class DifferenceOfConcave(Stepping[SisoLocal]):
    defaults: ClassVar[dict[str, Any]] = {"step": 1.0, "decay": 0.01, "tau": 0.0}

    def __init__(self, settings: MethodSettings, problem: SisoProblem) -> None:
        super().__init__(settings, problem)
        if not problem.data.utility.linear:
            raise InputError(
                "problem.utility: 'dc' splits the weighted sum rate only. Use 'pricing'."
            )
        self.weights = problem.data.weights

    @property
    def stackable(self) -> bool:
        return False

    def price_sizes(self, problem: Any) -> Array:
        return np.asarray(2 * problem.price_sizes)

    def quote(self, local: SisoLocal, state: State) -> Array:
        per_floor = local.weights[:, None] / state["floor"]
        return np.hstack([per_floor, per_floor / (1 + state["sinr"])])

    def terms(self, local: SisoLocal, state: State, prices: Prices) -> tuple[Array, Array, Array]:
        """The user maximises Σ_j weight·log(1 + gain·p) − cost·p, with j on the second axis."""
        x, carriers = state["x"], state["x"].shape[1]
        victims, gains, heard = local.channel.neighbours(prices)
        weights = np.broadcast_to(self.weights[victims], gains.shape[:2])[:, :, None]
        heard = np.maximum(heard, 0)
        cost = (gains * heard[:, :, :carriers]).sum(1)
        share = gains * heard[:, :, carriers:] / np.maximum(weights, 1e-150)  # gain over total
        # Without this user's own power. A stale total can be less than that power alone.
        gain = share / np.maximum(1 - share * x[:, None], 1e-15)
        own = (local.channel.direct / state["floor"])[:, None]
        weights = np.concatenate([weights, local.weights[:, None, None]], 1)
        return (
            weights,
            np.concatenate([gain, own], 1),
            cost if prices.error is None else cost + prices.error,
        )

    def target(self, local: SisoLocal, state: State, prices: Prices) -> Array:
        weights, gain, cost = self.terms(local, state, prices)
        x, limits = state["x"], local.limits
        cost = cost - self.tau * x
        power, ceiling = x, limits.cap if limits.masked else 2 * limits.cap

        def marginal(p: Array) -> tuple[Array, Array]:
            slope = gain / (1 + gain * p[:, None])
            return (weights * slope).sum(1), (weights * slope**2).sum(1)

        at_zero, at_ceiling = marginal(0 * x)[0], marginal(ceiling)[0] - self.tau * ceiling

        def demand(multiplier: Array) -> tuple[Array, Array]:
            nonlocal power
            price, bending = cost + multiplier, x

            def surplus(p: Array) -> tuple[Array, Array]:
                nonlocal bending
                worth, bending = marginal(p)
                gap = worth - self.tau * p - price
                # Newton's method on 1/worth, which is exact for one term.
                return gap, -bending * np.clip(1 - gap / worth, 1e-3, None) - self.tau

            floor = np.where(at_ceiling >= price, ceiling, 0)
            power = decreasing_root(surplus, floor, ceiling, power, 1e-14 * np.abs(price))[0]
            free = (power > 0) & (power < ceiling)
            return power, -1.0 * free / (bending + self.tau + 1e-150)

        response = limits.spend(demand, np.maximum((at_zero - cost).max(1), 0), state)
        broken = limits.violation(response) > 1e-13
        for row, polytope in limits.general():
            if broken[row]:
                response[row] = polytope.solve(self._objective(weights[row], gain[row], cost[row]))[
                    0
                ]
        return response

    def _objective(self, weights: Array, gain: Array, cost: Array) -> Objective:
        def evaluate(p: Array) -> tuple[float, Array, Array]:
            slope = gain / (1 + gain * p)
            value = (weights * np.log1p(gain * p)).sum() - cost @ p - self.tau / 2 * (p @ p)
            gradient = (weights * slope).sum(0) - cost - self.tau * p
            return float(value), gradient, -np.diag((weights * slope**2).sum(0) + self.tau)

        return evaluate
