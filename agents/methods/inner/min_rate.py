"""The weighted sum rate under a minimum rate for each user, by inner approximation.

It is Algorithm 1 of Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed Methods for
Nonconvex Optimization", which `base.py` outlines. With α = SINR/(1 + SINR) and m the noise plus
interference, both at the iterate p⁰, and with sums over the carriers,

    rate ≥ rate⁰ + Σ α·log(p/p⁰) − Σ α·(m − m⁰)/m⁰

holds everywhere. It is concave and separable, and its price α/m⁰ is the usual one. The trial, which
is the response to the multipliers λ of the minimum rates, is

    p = (w + λ)·α/(cost + μ),

where w is the user's weight and μ meets its budget. Powers are [batch, carriers], for the users
that one process simulates, and rates are in nats.

A slack is a rate less its minimum. `state.point` is p⁰, `state.on_air` is the powers being
transmitted, and the anchor is what was measured at p⁰. A repair raises the least slack of an
infeasible start, and `state.raises_least_slack` says that one is under way.
"""

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.registry import Derived
from ....core.state import stored
from ...problems.base import Problem
from ...problems.radio.problem import require_plain_limits
from ...problems.siso.minimum_rates import MinimumRateProblem
from ...problems.siso.problem import SisoLocal, SisoReading
from ...protocol import Can
from ..base import Setup
from .base import Assessment
from .primal import Decomposed, GainAndUses
from .state import Anchor, LoopState

# This weighs a proximal term Σ α·(p/p⁰ − log p), which keeps a user with no weight switched on.
PROXIMAL_WEIGHT = 1e-3


def _power_ratio(power: Array, at_iterate: Array) -> Array:
    """p/p⁰, which is 1 where both are 0, and always has a logarithm."""
    return np.asarray(np.maximum(power, 1e-300) / np.maximum(at_iterate, 1e-300))


class BoundAnchor(Anchor):
    """The α, m⁰ and rate⁰ of the bound on each user's rate."""

    alpha: Array = stored("alpha")
    interference: Array = stored("floor")
    rate: Array = stored("rate")


class BoundState(LoopState):
    """The loop's state, with the anchor of the bounds on the rates."""

    anchor: BoundAnchor = stored("anchor.", default=None)


class MinimumRates(Decomposed[SisoLocal, SisoReading, BoundState]):
    """`inner-sca` on the SISO channel. Each user owns the constraint on its own rate.

    Attributes:
        repair: Whether an infeasible start is first made feasible, instead of being refused.
        min_rate: [users]. Every user's minimum rate.
        weights: [users]. Every user's weight, since prices are sent without them.
    """

    needs = Can.MINIMUM_RATES

    decay: float = 0.0
    repair: bool = False
    min_rate: Derived[Array]
    weights: Derived[Array]

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Keep the minima and weights. Without `repair`, refuse a start that misses a minimum.

        `min_rate` [users] is in nats, and `owned` [users, 1] marks the users that have a
        constraint.
        """
        super().fit(problem, setup)
        require_plain_limits(setup.name, problem)
        assert isinstance(problem, MinimumRateProblem)
        self.min_rate = problem.min_rate
        self.weights = problem.data.weights
        self.owned = problem.min_rate[:, None] > 0
        if not self.repair:
            self.refuse_infeasible_starts(problem, setup.starts)

    def start(self, users: SisoLocal, x: Array) -> BoundState:
        return BoundState(**vars(self.first_state(x, x)))

    def constraint_name(self, index: int) -> str:
        return f"the minimum rate of user {index}"

    def units(self, state: BoundState) -> tuple[float, float]:
        """The typical size of a gain in the objective, and that of a slack, rate − minimum.

        While a start is being repaired the objective is the least slack, so the two are equal.
        """
        slack_unit = min(1.0, float(self.min_rate.max()))
        if state.raises_least_slack:
            return slack_unit, slack_unit
        # Only the order of magnitude of the weights matters.
        typical_weight = 10.0 ** np.round(np.log10(self.weights.mean() or 1))
        return slack_unit * float(typical_weight), slack_unit

    def true_slack(self, users: SisoLocal, reading: SisoReading) -> Array:
        """[batch, 1]: each user's measured rate less its minimum, in nats."""
        return np.asarray((reading.rate - self.min_rate[users.nodes])[:, None])

    def anchor(self, users: SisoLocal, reading: SisoReading, state: BoundState) -> BoundAnchor:
        """The terms of the bound around the measured point: α, m⁰, rate⁰ and the prices α/m⁰."""
        alpha = reading.sinr / (1 + reading.sinr)
        prices = alpha / reading.interference
        return BoundAnchor(
            prices=prices, alpha=alpha, interference=reading.interference, rate=reading.rate
        )

    def _objective_weights(self, state: BoundState) -> Array:
        """[users]: the weights of the rates in the objective, which a repair ignores."""
        return np.zeros_like(self.weights) if state.raises_least_slack else self.weights

    def _proximal_weight(self, state: BoundState) -> float:
        """It is relative to the mean weight of a rate, which in a repair is the mean multiplier."""
        if state.raises_least_slack:
            return PROXIMAL_WEIGHT * (1 / len(self.weights))
        return PROXIMAL_WEIGHT * float(self.weights.mean())

    def _proximal_term(self, state: BoundState, ratio: Array) -> Array:
        """[batch]: what each user pays for moving to the powers `ratio`·p⁰."""
        by_carrier = state.anchor.alpha * (ratio - 1 - np.log(ratio))
        return np.asarray(self._proximal_weight(state) * by_carrier.sum(1))

    def assess(self, users: SisoLocal, reading: SisoReading, state: BoundState) -> Assessment:
        """The bound at the trial on the air: each user's gain, a move of 1, and its slack.

        The slack [batch, 1] is the bound on the rate less the minimum rate.
        """
        anchor = state.anchor
        ratio = _power_ratio(state.on_air, state.point)
        interference_rise = (reading.interference - anchor.interference) / anchor.interference
        rate_change = (anchor.alpha * (np.log(ratio) - interference_rise)).sum(1)
        slack = anchor.rate + rate_change - self.min_rate[users.nodes]
        weights = self._objective_weights(state)[users.nodes]
        gain = weights * rate_change - self._proximal_term(state, ratio)
        return Assessment(gain, np.ones(len(ratio)), slack[:, None])

    def best_trial(
        self, users: SisoLocal, reading: SisoReading, state: BoundState, prices: Prices
    ) -> Array:
        """The powers of the formula above, with the proximal term added to weight and cost.

        `prices.weighted` multiplies each sender's price by its w + λ. `log_optimal` maximises Σ
        weight·log p − cost·p within budget and mask.
        """
        weights = self._objective_weights(state)[:, None] + self.multipliers(state)
        proximal_weight = self._proximal_weight(state)
        log_weight = (weights[users.nodes] + proximal_weight) * state.anchor.alpha
        interference_cost = np.maximum(users.cost(reading, prices.weighted(weights)), 0)
        proximal_cost = proximal_weight * state.anchor.alpha / np.maximum(state.point, 1e-300)
        return users.limits.log_optimal(log_weight, interference_cost + proximal_cost, state.solver)

    def gain_and_uses(
        self, user: SisoLocal, reading: SisoReading, state: BoundState, prices: Prices
    ) -> GainAndUses[BoundState]:
        """A trial uses up the others' rates by its interference, and adds to the user's own.

        Primal decomposition asks this of a batch of one user. The result takes a state with a
        trial, and gives its gain in the objective and the nats [users] that it takes from each
        rate.
        """
        selectors = np.eye(len(self.weights))[:, :, None]
        # This is what a unit of the user's power takes from each rate: [users, carriers].
        harms = np.array([user.channel.gather(prices.weighted(one))[0] for one in selectors])
        weights = self._objective_weights(state)

        def evaluate(candidate: BoundState) -> tuple[float, Array]:
            ratio = _power_ratio(candidate.trial, state.point)
            uses = harms @ (candidate.trial - state.point)[0]
            uses[user.nodes] -= (state.anchor.alpha * np.log(ratio)).sum(1)
            return float(-weights @ uses - self._proximal_term(state, ratio)[0]), uses

        return evaluate
