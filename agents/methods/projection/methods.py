"""The projection methods of Koshal, Nedić and Shanbhag: z ← Π(z + step·direction) at every node.

Given steps are constant, as the paper's bounds require. By default each node sets its own step in
every round, and resources shape their prices to keep the loop stable, so that one default serves
all scales.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, TypeVar, cast

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, norm, widened
from ....core.errors import InputError
from ....core.keys import Numbers, per_user
from ....core.registry import Derived, Part
from ....core.state import stored
from ...judges import Judge
from ...problems.base import Problem
from ...problems.shared_resources import (
    LoadReading,
    ResourceJudge,
    ResourceLocal,
    ResourceProblem,
)
from ...protocol import Can
from ..advice import Advisor
from ..base import Auditor, Method, MethodState, Progress, Setup
from ..convergence import DistanceVanishes, Symptom
from ..running_average import MayAverage, RunningAverage
from ..script import (
    MEASURE,
    UPDATE,
    Script,
    SendMeasurements,
    SendMessages,
    Shared,
    ShareLag,
    ShareReports,
    Totals,
    priced_script,
)
from ..steps import is_guaranteed
from .balance import Balance, BalanceRule
from .bounds import PrimalAuditor, PrimalDualAuditor, guaranteed_step


class Iterate(MethodState):
    error: Array = stored("unrest")  # in the node's optimality condition, before its last step
    average: RunningAverage = stored("average.")


class WithBalance(Iterate):
    balance: Balance = stored("")


class WithMeanPrice(WithBalance):
    mean_price: Array = stored("mean_price")  # padded to the shape of x


IterateT = TypeVar("IterateT", bound=Iterate)
BalanceT = TypeVar("BalanceT", bound=WithBalance)


def _first(x: Array) -> Iterate:
    """A state at the start. A subclass's takes its fields as `**vars(...)`."""
    return Iterate(x=x, error=np.ones(len(x)), average=RunningAverage.empty(x))


def _wants_balance(options: Mapping[str, object]) -> bool:
    own_steps = options.get("step") is None and options.get("dual_step") is None
    return own_steps and options.get("balance") is not False


class Projecting(Method[ResourceLocal, LoadReading, IterateT], MayAverage):
    """What all forms have in common. It is for a coupling cost, unless `ForCapacities` is added."""

    needs = Can.COUPLING_COST
    convergence = DistanceVanishes()
    step: Numbers = None
    balance: bool | None = None
    errors: Literal["rounds", "end", "none"] | None = None  # when to compare with the optimum
    epsilon: Derived[float] = 0.0
    steps: Derived[Array]  # [nodes]; NaN where a node chooses its own

    def fit(self, problem: Problem, setup: Setup) -> None:
        if setup.starts > 1:
            raise InputError("method.starts: a convex problem needs one start. Remove the key.")
        self.steps = np.full(problem.nodes, np.nan)
        if is_guaranteed(self.step):
            self.steps[:] = guaranteed_step(cast(ResourceProblem, problem).constants, self.epsilon)
        elif self.step is not None:
            self.steps[: problem.users] = per_user("method.step", self.step, problem.users)
            if (self.steps == 0).any():
                raise InputError("method.step: a step of 0 never moves. Raise it.")

    def script(self, problem: Problem) -> Script:
        if not np.isnan(self.steps).any():  # Given steps do not depend on the lag.
            return priced_script(problem.messages.price_sizes)
        prices = SendMessages(problem.messages.price_sizes)
        return Script(MEASURE, prices, SendMeasurements(), ShareLag(), UPDATE)

    @property
    def result_is_on_air(self) -> bool:
        return not self.average

    @abstractmethod
    def quote(self, local: ResourceLocal, reading: LoadReading, state: IterateT) -> Array:
        """The resources' prices."""

    def message(self, local: ResourceLocal, reading: LoadReading, state: IterateT) -> Array:
        state.average.add(state.x, ~local.is_resource)  # even a user that has quit gets here
        return self.quote(local, reading, state)

    def report(self, local: ResourceLocal, reading: LoadReading, state: IterateT) -> Array:
        behind = state.average.behind(state.x) if self.average else 0
        return np.stack([reading.utility, np.maximum(state.error, behind)], 1)

    def judge(self, problem: Problem) -> Judge:
        return ResourceJudge(self.epsilon)

    def auditor(self, problem: Problem) -> Auditor | None:
        """Only given steps have bounds, and only those are worth a wait before the first round."""
        resources = cast(ResourceProblem, problem)
        usual = "rounds" if self.step is not None or resources.is_quickly_solved else "end"
        when = self.errors or usual
        return None if when == "none" else self._auditor(resources, when == "rounds")

    def _auditor(self, problem: ResourceProblem, every_round: bool) -> Auditor:
        return PrimalAuditor(problem, self.steps, self.average, every_round)

    def progress(self, state: IterateT) -> Progress:
        if not self.average:
            return Progress()
        return Progress(arrays={"x": state.average.with_present(state.x), "iterate": state.x})

    def advisor(self) -> Advisor:
        return ProjectionAdvisor(self)


class ProjectionAdvisor(Advisor):
    """The advice on all projection methods."""

    method: Projecting[Any]

    @property
    def ignores_measurements(self) -> bool:
        """Only multipliers and balances follow the load."""
        return Can.CAPACITIES not in self.method.needs and not isinstance(self.method, Balanced)

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        slow = (
            "An average's error falls only as 1/rounds. Allow more rounds, or raise stop.tolerance."
        )
        return slow if self.method.average and symptom in ("creeps", "swings") else None


class ForCapacities(Projecting[IterateT]):
    """Resources step their multipliers, regularised by ε."""

    needs = Can.CAPACITIES
    dual_step: float | None = None
    regularization: float | None = None

    def fit(self, problem: Problem, setup: Setup) -> None:
        self.epsilon = self.regularization or 0.0
        super().fit(problem, setup)
        if self.dual_step is not None:
            self.steps[problem.users :] = self.dual_step

    def _auditor(self, problem: ResourceProblem, every_round: bool) -> Auditor:
        return PrimalDualAuditor(problem, self.steps, self.epsilon, self.average, every_round)


class Projection(Projecting[Iterate]):
    """The paper's (4)."""

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        return BalancedProjection if _wants_balance(options) else cls

    def start(self, local: ResourceLocal, x: Array) -> Iterate:
        return _first(x)

    def quote(self, local: ResourceLocal, reading: LoadReading, state: Iterate) -> Array:
        return local.price(reading)

    def damping(self, local: ResourceLocal, lag: float) -> Array:
        """The share of its own step that a node takes. Older prices call for less."""
        return np.full(len(local.nodes), 1 / (1 + lag))

    def update(
        self, local: ResourceLocal, reading: LoadReading, state: Iterate, prices: Prices
    ) -> None:
        direction, steps = local.direction(reading, prices, self.epsilon), self.steps[local.nodes]
        if (own := np.isnan(steps)).any():
            steps = np.where(
                own, self.damping(local, reading.lag) * local.plain_steps(reading), steps
            )
        state.error = local.optimality_error(reading, prices, self.epsilon)
        state.x = local.project(state.x + steps[:, None] * direction)


class PrimalDual(ForCapacities[Iterate], Projection):
    """The paper's (12) and (13)."""

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        return BalancedPrimalDual if _wants_balance(options) else cls

    def fit(self, problem: Problem, setup: Setup) -> None:
        if not self.regularization:
            self.regularization = cast(ResourceProblem, problem).natural_regularization()
        super().fit(problem, setup)

    def damping(self, local: ResourceLocal, lag: float) -> Array:
        return np.where(local.is_resource, 0.4 / (1 + lag), 0.8)


class Balanced(Projecting[BalanceT]):
    """Own steps, split between users and resources by a `Balance`. Older prices shorten them."""

    LEAST_BALANCE: ClassVar[float]
    rule: Derived[BalanceRule]

    def fit(self, problem: Problem, setup: Setup) -> None:
        super().fit(problem, setup)
        most = cast(ResourceProblem, problem).flatness
        self.rule = BalanceRule(self.LEAST_BALANCE, most)

    def script(self, problem: Problem) -> Script:
        sends = (
            ShareReports(Totals()),
            SendMessages(problem.messages.price_sizes),
            SendMeasurements(),
        )
        return Script(MEASURE, *sends, ShareLag(), UPDATE)

    def report(self, local: ResourceLocal, reading: LoadReading, state: BalanceT) -> Array:
        own = state.balance
        return np.column_stack([super().report(local, reading, state), own.travel, own.jitter])

    def confer(
        self,
        local: ResourceLocal,
        reading: LoadReading,
        state: BalanceT,
        shared: Shared,
        able: Array,
    ) -> None:
        # The reports stem from the last emission, which without a barrier can be in this round.
        own, (travel, jitter) = state.balance, shared.values[2:]
        self.rule.shift(own, travel, jitter, local.last_round, reading.lag)
        own.travel, own.jitter = own.travel * able, own.jitter * able

    def _steps(
        self, local: ResourceLocal, reading: LoadReading, prices: Prices, balance: Array
    ) -> Array:
        of_users = local.user_steps(reading, prices, balance)
        return np.where(local.is_resource[:, None], local.price_steps(reading, balance), of_users)


class BalancedProjection(Balanced[WithMeanPrice]):
    """At balance 1 this is (4).

    Beyond it a resource sends a running mean of its marginal cost, so that users can take longer
    steps than the coupling's curvature would allow.
    """

    LEAST_BALANCE = 1.0
    MEAN_RATE = 0.5

    def start(self, local: ResourceLocal, x: Array) -> WithMeanPrice:
        mean = np.zeros_like(x)
        return WithMeanPrice(**vars(_first(x)), balance=Balance.even(x), mean_price=mean)

    def _prices(
        self, local: ResourceLocal, reading: LoadReading, state: WithMeanPrice
    ) -> list[Array]:
        """The marginal cost and the price that is sent, both padded to the shape of x."""
        cost, share = widened(local.price(reading), state.x.shape[1]), 1 / state.balance.value
        return [cost, share * cost + (1 - share) * state.mean_price]

    def quote(self, local: ResourceLocal, reading: LoadReading, state: WithMeanPrice) -> Array:
        return self._prices(local, reading, state)[1][:, : reading.load.shape[1]]

    def update(
        self, local: ResourceLocal, reading: LoadReading, state: WithMeanPrice, prices: Prices
    ) -> None:
        x, mean = state.x, state.mean_price
        steps = self._steps(local, reading, prices, state.balance.value)
        cost, sent = self._prices(local, reading, state)
        behind = norm(cost - sent) / (norm(cost) + local.least_price[:, 0])
        state.error = np.maximum(local.optimality_error(reading, prices, 0), np.minimum(behind, 1))
        state.x = local.project(x + steps / (1 + reading.lag) * local.direction(reading, prices, 0))
        state.mean_price = mean + self.MEAN_RATE / (1 + reading.lag) * (sent - mean)
        after = state.x + state.mean_price  # a user moves only its x, and a resource only its mean
        self.rule.track(state.balance, x + mean, after, steps, ~local.is_resource, reading.lag)


class BalancedPrimalDual(ForCapacities[WithBalance], Balanced[WithBalance]):
    """(12) and (13) on the augmented Lagrangian.

    A resource sends its multiplier plus a multiple of its excess load. That damps the loop even
    where costs are linear, so it needs no ε.
    """

    LEAST_BALANCE = 1e-6
    USER_FACTOR, MULTIPLIER_FACTOR, PRICE_FACTOR = 0.8, 0.6, 1.1  # on each one's own step
    LAG_MARGIN = 1.25  # without it, delays of 8 rounds and more can keep the loop swinging

    def start(self, local: ResourceLocal, x: Array) -> WithBalance:
        return WithBalance(**vars(_first(x)), balance=Balance.even(x))

    def _regularised(self, steps: Array) -> Array:
        """A resource's step, shortened so that ε·λ alone cannot make it overshoot."""
        return steps / (1 + self.epsilon * steps)

    def quote(self, local: ResourceLocal, reading: LoadReading, state: WithBalance) -> Array:
        steps = self._regularised(local.price_steps(reading, state.balance.value))
        ahead = state.x + self.PRICE_FACTOR * steps * local.excess(reading, self.epsilon)
        prices: Array = ahead.clip(0, local.most_price) * local.is_resource[:, None]
        return prices[:, : reading.load.shape[1]]

    def update(
        self, local: ResourceLocal, reading: LoadReading, state: WithBalance, prices: Prices
    ) -> None:
        x, resource = state.x, local.is_resource[:, None]
        steps = self._steps(local, reading, prices, state.balance.value)
        steps = np.where(resource, self._regularised(steps), steps)
        of_users = self.USER_FACTOR / (1 + self.LAG_MARGIN * reading.lag)
        damping = np.where(resource, self.MULTIPLIER_FACTOR / (1 + reading.lag), of_users)
        after = local.project(x + damping * steps * local.direction(reading, prices, self.epsilon))
        state.error = local.optimality_error(reading, prices, self.epsilon)
        state.x = np.where(resource, np.minimum(after, local.most_price), after)
        self.rule.track(state.balance, x, state.x, steps, ~local.is_resource, reading.lag)
