"""The projection methods of Koshal, Nedić and Shanbhag: every node takes z ← Π(z + step·descent).

Given steps are constant, as the paper's bounds require. By default each node sets its own step in
every round, and resources shape their prices to keep the loop stable, so that one default serves
all scales.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, norm
from ....core.errors import InputError
from ....core.keys import per_user
from ...problems.shared_resources.base import ResourceLocal, ResourceProblem
from ...protocol import Auditor, Method, Shared, State
from ..settings import MethodSettings
from .balance import Balance
from .bounds import PrimalAuditor, PrimalDualAuditor, guaranteed_step


class Projection(Method[ResourceLocal]):
    """(4), for a coupling cost."""

    defaults: ClassVar[dict[str, Any]] = {"step": None, "balance": None}

    @classmethod
    def variant(cls, settings: MethodSettings) -> type[Method[Any]]:
        return (
            BalancedProjection if settings.step is None and settings.balance is not False else cls
        )

    def __init__(self, settings: MethodSettings, problem: ResourceProblem) -> None:
        super().__init__(settings, problem)
        if settings.starts > 1:
            raise InputError("method.starts: a convex problem needs one start. Remove the key.")
        self.regularization = settings.regularization or 0.0
        self.steps = np.full(problem.nodes, np.nan)  # NaN: the node's own choice
        if isinstance(settings.step, str) and settings.step == "guaranteed":
            self.steps[:] = guaranteed_step(problem.constants, self.regularization)
        elif settings.step is not None:
            self.steps[: problem.users] = per_user("method.step", settings.step, problem.users)
            if (self.steps == 0).any():
                raise InputError("method.step: a step of 0 never moves. Raise it.")
        if settings.dual_step is not None:
            self.steps[problem.users :] = settings.dual_step

    def start(self, local: ResourceLocal, x: Array) -> State:
        return {"unrest": np.ones(len(x))}

    def quote(self, local: ResourceLocal, state: State) -> Array:
        return local.price(state)

    def damping(self, local: ResourceLocal) -> Array:
        """The share of its own step that a node takes. Older prices call for less."""
        return np.full(len(local.nodes), 1 / (1 + self.lag))

    def respond(self, local: ResourceLocal, state: State, prices: Prices) -> None:
        descent, steps = local.descent(state, prices, self.regularization), self.steps[local.nodes]
        if np.isnan(steps).any():
            steps = np.where(np.isnan(steps), self.damping(local) * local.plain_steps(state), steps)
        state["unrest"] = local.unrest(state, prices, self.regularization)
        state["x"] = local.project(state["x"] + steps[:, None] * descent)

    def report(self, local: ResourceLocal, state: State) -> Array:
        return np.stack([state["utility"], state["unrest"]], 1)

    def distance(self, reports: Array) -> float:
        return float(reports[:, 1].max(initial=0))

    def residual(self, problem: Any, local: ResourceLocal, state: State, alive: Array) -> float:
        errors = local.residual(state, Prices(local.price(state)), self.regularization)
        return float(errors[alive].max(initial=0))

    def auditor(self, problem: Any) -> Auditor:
        return PrimalAuditor(problem, self.steps)


class PrimalDual(Projection):
    """(12) and (13), for capacities. Resources step their multipliers, regularised by ε."""

    defaults: ClassVar[dict[str, Any]] = Projection.defaults | {
        "dual_step": None,
        "regularization": None,
    }

    @classmethod
    def variant(cls, settings: MethodSettings) -> type[Method[Any]]:
        own_steps = settings.step is None and settings.dual_step is None
        return BalancedPrimalDual if own_steps and settings.balance is not False else cls

    def __init__(self, settings: MethodSettings, problem: ResourceProblem) -> None:
        regularization = settings.regularization or problem.natural_regularization()
        super().__init__(replace(settings, regularization=regularization), problem)

    def damping(self, local: ResourceLocal) -> Array:
        return np.where(local.is_resource, 0.4 / (1 + self.lag), 0.8)

    def auditor(self, problem: Any) -> Auditor:
        return PrimalDualAuditor(problem, self.steps, self.regularization)


class Balanced(Projection):
    """Own steps, split between users and resources by a `Balance`. Older prices shorten them."""

    shares = "totals"
    LEAST_BALANCE: ClassVar[float]

    def __init__(self, settings: MethodSettings, problem: ResourceProblem) -> None:
        super().__init__(settings, problem)
        self.most_balance = problem.flatness

    @property
    def balance(self) -> Balance:
        return Balance(self.LEAST_BALANCE, self.most_balance, 1 + self.lag)

    def _memory(self, local: ResourceLocal, state: State) -> State:
        """What the method adds to the state, as it is before any round."""
        return Balance.start(state["x"])

    def start(self, local: ResourceLocal, x: Array) -> State:
        return super().start(local, x) | self._memory(local, {"x": x})

    def quote(self, local: ResourceLocal, state: State) -> Array:
        return self._quote(local, state)[:, : local.price(state).shape[1]]

    @abstractmethod
    def _quote(self, local: ResourceLocal, state: State) -> Array:
        """The prices, padded to the shape of x."""

    def report(self, local: ResourceLocal, state: State) -> Array:
        return np.column_stack([super().report(local, state), state["travel"], state["jitter"]])

    def confer(self, local: ResourceLocal, state: State, shared: Shared, able: Array) -> None:
        self.balance.shift(state, shared.values[2], shared.values[3], local.round)
        state["travel"], state["jitter"] = state["travel"] * able, state["jitter"] * able

    def _steps(self, local: ResourceLocal, state: State, prices: Prices) -> Array:
        balance = Balance.value(state)
        return np.where(
            local.is_resource[:, None],
            local.price_steps(state, balance),
            local.user_steps(state, prices, balance),
        )


class BalancedProjection(Balanced):
    """At balance 1 this is (4). Beyond it a resource quotes a running mean of its marginal cost,
    so that users can take longer steps than the coupling's curvature would allow.
    """

    LEAST_BALANCE = 1.0
    MEAN_RATE = 0.5

    def _memory(self, local: ResourceLocal, state: State) -> State:
        return super()._memory(local, state) | {"mean_price": np.zeros_like(state["x"])}

    def _marginal_cost(self, local: ResourceLocal, state: State) -> Array:
        price = local.price(state)
        return np.pad(price, ((0, 0), (0, state["x"].shape[1] - price.shape[1])))

    def _quote(self, local: ResourceLocal, state: State) -> Array:
        share = 1 / Balance.value(state)
        return share * self._marginal_cost(local, state) + (1 - share) * state["mean_price"]

    def respond(self, local: ResourceLocal, state: State, prices: Prices) -> None:
        x, mean, steps = state["x"], state["mean_price"], self._steps(local, state, prices)
        quoted, cost = self._quote(local, state), self._marginal_cost(local, state)
        behind = norm(cost - quoted) / (norm(cost) + local.least_price[:, 0])
        state["unrest"] = np.maximum(local.unrest(state, prices, 0), np.minimum(behind, 1))
        state["x"] = local.project(x + steps / (1 + self.lag) * local.descent(state, prices, 0))
        state["mean_price"] = mean + self.MEAN_RATE / (1 + self.lag) * (quoted - mean)
        # A user moves only its x, and a resource only its mean.
        after = state["x"] + state["mean_price"]
        self.balance.track(state, x + mean, after, steps, ~local.is_resource)


class BalancedPrimalDual(Balanced):
    """(12) and (13) on the augmented Lagrangian: a resource quotes its multiplier plus a multiple
    of its excess load. That damps the loop even where costs are linear, so it needs no ε.
    """

    defaults: ClassVar[dict[str, Any]] = PrimalDual.defaults
    LEAST_BALANCE = 1e-6
    USER_SHARE, MULTIPLIER_SHARE, QUOTE_SHARE = 0.8, 0.6, 1.1  # of each one's own step
    LAG_MARGIN = 1.25  # without it, delays of 8 rounds and more can keep the loop swinging

    def _regularised(self, steps: Array) -> Array:
        """A resource's step, shortened so that ε·λ alone cannot make it overshoot."""
        return steps / (1 + self.regularization * steps)

    def _quote(self, local: ResourceLocal, state: State) -> Array:
        steps = self._regularised(local.price_steps(state, Balance.value(state)))
        ahead = state["x"] + self.QUOTE_SHARE * steps * local.excess(state, self.regularization)
        return np.asarray(ahead.clip(0, local.most_price) * local.is_resource[:, None])

    def respond(self, local: ResourceLocal, state: State, prices: Prices) -> None:
        x, resource = state["x"], local.is_resource[:, None]
        steps = self._steps(local, state, prices)
        steps = np.where(resource, self._regularised(steps), steps)
        damping = np.where(
            resource,
            self.MULTIPLIER_SHARE / (1 + self.lag),
            self.USER_SHARE / (1 + self.LAG_MARGIN * self.lag),
        )
        after = local.project(
            x + damping * steps * local.descent(state, prices, self.regularization)
        )
        state["unrest"] = local.unrest(state, prices, self.regularization)
        state["x"] = np.where(resource, np.minimum(after, local.most_price), after)
        self.balance.track(state, x, state["x"], steps, ~local.is_resource)

    def auditor(self, problem: Any) -> Auditor:
        return PrimalDualAuditor(problem, self.steps, self.regularization)
