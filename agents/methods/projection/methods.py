"""The projection methods of Koshal, Nedić and Shanbhag, "Distributed Multiuser Optimization:
Algorithms and Error Analysis".

Users load shared resources, which send prices. Both are nodes, and a batch is the nodes that one
process simulates. Where the load has a cost, `projection` is the paper's (4):

    x ← Π(x − step·(gradient of the user's own cost + the prices that it pays)).

Where it has capacities, `primal-dual` is (12) and (13). The prices are then multipliers λ, and

    λ ← max(λ + dual step·(load − capacity − ε·λ), 0).

Given steps are constant, as the paper's bounds require. By default each node sets its own step in
every round, and resources shape their prices to keep the loop stable, so that one default serves
all scales. Those are the balanced forms. `reading.lag` is the age of the prices, in rounds.

`local` is what a batch knows, and its x is [batch, width]: a user's strategy, or a resource's
multipliers. `local.direction` is the way in which each node steps in those formulas, and
`optimality_error` [batch] is its relative error. A balance is a common factor that multiplies
users' steps and divides resources'. It shifts towards the side with more travel, which is lasting
movement, as against jitter, which is the last move alone.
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
    """What the nodes of every projection method remember.

    Attributes:
        error: [batch]. The error in each node's optimality condition, before its last step.
        average: The running average of each user's strategies.
    """

    error: Array = stored("unrest")
    average: RunningAverage = stored("average.")


class WithBalance(Iterate):
    """The state of a balanced form."""

    balance: Balance = stored("")


class WithMeanPrice(WithBalance):
    """It adds a running mean of the prices that a resource sent, padded to the shape of x."""

    mean_price: Array = stored("mean_price")


IterateT = TypeVar("IterateT", bound=Iterate)
BalanceT = TypeVar("BalanceT", bound=WithBalance)


def _first_state(x: Array) -> Iterate:
    """The state at the start. A subclass's state takes its fields as `**vars(...)`."""
    return Iterate(x=x, error=np.ones(len(x)), average=RunningAverage.empty(x))


def _wants_balance(options: Mapping[str, object]) -> bool:
    """Whether the options leave all steps to the nodes, and do not switch the balance off."""
    own_steps = options.get("step") is None and options.get("dual_step") is None
    return own_steps and options.get("balance") is not False


class Projecting(Method[ResourceLocal, LoadReading, IterateT], MayAverage):
    """What all forms have in common. It is for a coupling cost, unless `ForCapacities` is added.

    Attributes:
        step: The users' constant steps, or "guaranteed". By default they choose their own.
        balance: If it is False, the nodes' own steps are not balanced.
        errors: When the strategies are compared with the optimum.
        epsilon: The weight ε of the regularisation.
        steps: [nodes]. The constant steps, with NaN where a node chooses its own.
    """

    needs = Can.COUPLING_COST
    convergence = DistanceVanishes()
    step: Numbers = None
    balance: bool | None = None
    errors: Literal["rounds", "end", "none"] | None = None
    epsilon: Derived[float] = 0.0
    steps: Derived[Array]

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Set `steps` from the option `step`, and refuse several starts or a step of 0.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        if setup.starts > 1:
            raise InputError("method.starts: a convex problem needs one start. Remove the key.")
        self.steps = np.full(problem.nodes, np.nan)
        if is_guaranteed(self.step):
            self.steps[:] = guaranteed_step(cast(ResourceProblem, problem).constants, self.epsilon)
        elif self.step is not None:
            self.steps[: problem.users] = per_user("method.step", self.step, problem.users)
            if (self.steps == 0).any():
                raise InputError("method.step: a step of 0 never moves. Raise it.")

    def script_for(self, problem: Problem) -> Script:
        """The steps of a round. Nodes that choose their own step sizes also agree on the lag.

        `steps` [nodes] is NaN for those nodes.
        """
        if not np.isnan(self.steps).any():  # Given steps do not depend on the lag.
            return priced_script(problem.messages.price_sizes)
        prices = SendMessages(problem.messages.price_sizes)
        return Script(MEASURE, prices, SendMeasurements(), ShareLag(), UPDATE)

    @property
    def result_is_on_air(self) -> bool:
        return not self.average

    @abstractmethod
    def prices_to_send(self, local: ResourceLocal, reading: LoadReading, state: IterateT) -> Array:
        """[batch, scalars]: the price of each resource."""

    def message(self, local: ResourceLocal, reading: LoadReading, state: IterateT) -> Array:
        """The prices [batch, scalars]. It first adds the present x to the running average.

        This runs after each measurement. `reading` is the latest measurement.
        """
        state.average.add(state.x, ~local.is_resource)  # Even a user that has quit gets here.
        return self.prices_to_send(local, reading, state)

    def report(self, local: ResourceLocal, reading: LoadReading, state: IterateT) -> Array:
        """Each node's utility, and its error. An average that trails the iterate is one too.

        The result goes to the coordinator, with a row for each of the batch. `reading` is the
        latest measurement.
        """
        average_error = state.average.behind(state.x) if self.average else 0
        return np.stack([reading.utility, np.maximum(state.error, average_error)], 1)

    def judge(self, problem: Problem) -> Judge:
        return ResourceJudge(self.epsilon)

    def auditor(self, problem: Problem) -> Auditor | None:
        """Only given steps have bounds, and only those are worth a wait before the first round.

        An auditor records the errors against a central solution. To do so in every round, it must
        find that solution first. The result is None under `errors = "none"`.
        """
        resources = cast(ResourceProblem, problem)
        is_worth_waiting = self.step is not None or resources.is_quickly_solved
        usual = "rounds" if is_worth_waiting else "end"
        when = self.errors or usual
        if when == "none":
            return None
        return self._auditor(resources, every_round=when == "rounds")

    def _auditor(self, problem: ResourceProblem, every_round: bool) -> Auditor:
        return PrimalAuditor(problem, self.steps, self.average, every_round)

    def progress_of(self, state: IterateT) -> Progress:
        """Under `average`, the record gets the averaged strategies as "x", beside the iterate."""
        if not self.average:
            return Progress()
        return Progress(arrays={"x": state.average.with_present(state.x), "iterate": state.x})

    def make_advisor(self) -> Advisor:
        return ProjectionAdvisor(self)


class ProjectionAdvisor(Advisor):
    """The advice on all projection methods."""

    method: Projecting[Any]

    @property
    def ignores_measurements(self) -> bool:
        """Only multipliers and balances follow the load."""
        return Can.CAPACITIES not in self.method.needs and not isinstance(self.method, Balanced)

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        """Advice for an averaged run that still "creeps" or "swings" at its end, and else None."""
        if self.method.average and symptom in ("creeps", "swings"):
            return (
                "An average's error falls only as 1/rounds. Allow more rounds, or raise "
                "stop.tolerance."
            )
        return None


class ForCapacities(Projecting[IterateT]):
    """Resources step their multipliers, by `dual_step` if it is given. ε is `regularization`."""

    needs = Can.CAPACITIES
    dual_step: float | None = None
    regularization: float | None = None

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Before the run, set the regularisation `epsilon`, and any given step of the multipliers.

        `steps` is [nodes], with the users first and then the resources. NaN lets a node choose its
        own. The base class fills it, and needs `epsilon` for a guaranteed step.
        """
        self.epsilon = self.regularization or 0.0
        super().fit(problem, setup)
        if self.dual_step is not None:
            self.steps[problem.users :] = self.dual_step

    def _auditor(self, problem: ResourceProblem, every_round: bool) -> Auditor:
        return PrimalDualAuditor(problem, self.steps, self.epsilon, self.average, every_round)


class Projection(Projecting[Iterate]):
    """The paper's (4): users take projected gradient steps, and prices are marginal costs."""

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        return BalancedProjection if _wants_balance(options) else cls

    def start(self, local: ResourceLocal, x: Array) -> Iterate:
        return _first_state(x)

    def prices_to_send(self, local: ResourceLocal, reading: LoadReading, state: Iterate) -> Array:
        return local.price(reading)

    def damping(self, local: ResourceLocal, lag: float) -> Array:
        """The share of its own step that a node takes. Older prices call for less."""
        return np.full(len(local.nodes), 1 / (1 + lag))

    def update(
        self, local: ResourceLocal, reading: LoadReading, state: Iterate, prices: Prices
    ) -> None:
        """Take the projected step, and note the error before it in `state.error`.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        direction = local.direction(reading, prices, self.epsilon)
        steps = self.steps[local.nodes]
        chooses_own = np.isnan(steps)
        if chooses_own.any():
            own_steps = self.damping(local, reading.lag) * local.plain_steps(reading)
            steps = np.where(chooses_own, own_steps, steps)
        state.error = local.optimality_error(reading, prices, self.epsilon)
        state.x = local.project(state.x + steps[:, None] * direction)


class PrimalDual(ForCapacities[Iterate], Projection):
    """The paper's (12) and (13): resources take projected steps too, on their multipliers."""

    # Each side takes this share of its own step.
    USER_FACTOR = 0.8
    MULTIPLIER_FACTOR = 0.4

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        return BalancedPrimalDual if _wants_balance(options) else cls

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Without a `regularization` above 0, take the ε that the problem's scales suggest.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        if not self.regularization:
            self.regularization = cast(ResourceProblem, problem).natural_regularization()
        super().fit(problem, setup)

    def damping(self, local: ResourceLocal, lag: float) -> Array:
        """[batch]: the share of its own step that a node takes. A resource's falls with lag."""
        return np.where(local.is_resource, self.MULTIPLIER_FACTOR / (1 + lag), self.USER_FACTOR)


class Balanced(Projecting[BalanceT]):
    """Nodes choose their steps, which a `Balance` splits between users and resources."""

    LEAST_BALANCE: ClassVar[float]
    rule: Derived[BalanceRule]

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Also bound the balance by `flatness`, beyond which no user gains from longer steps.

        The balance is the factor by which users lengthen their steps at the resources' expense.
        """
        super().fit(problem, setup)
        flatness = cast(ResourceProblem, problem).flatness
        self.rule = BalanceRule(least=self.LEAST_BALANCE, most=flatness)

    def script_for(self, problem: Problem) -> Script:
        """The steps of a round, in which nodes also learn the reports' totals and the lag.

        The script lists what is measured and sent before each update.
        """
        prices = SendMessages(problem.messages.price_sizes)
        return Script(
            MEASURE, ShareReports(Totals()), prices, SendMeasurements(), ShareLag(), UPDATE
        )

    def report(self, local: ResourceLocal, reading: LoadReading, state: BalanceT) -> Array:
        """After its utility and its error, each node reports its travel and its jitter.

        The result goes to the coordinator, with a row for each of the batch. `reading` is the
        latest measurement.
        """
        usual_columns = super().report(local, reading, state)
        return np.column_stack([usual_columns, state.balance.travel, state.balance.jitter])

    def confer(
        self,
        local: ResourceLocal,
        reading: LoadReading,
        state: BalanceT,
        shared: Shared,
        able: Array,
    ) -> None:
        """Shift the balance by the totals of the reports.

        All users run this once their reports are shared, and it changes `state`. `reading` is the
        latest measurement. `able` [batch] marks those that have not stopped.
        """
        balance = state.balance
        travel, jitter = shared.values[2:]
        # The reports stem from the last emission, which without a barrier can be in this round.
        self.rule.shift(balance, travel, jitter, local.last_round, reading.lag)
        # A node that has stopped must not go on reporting its last move.
        balance.travel = balance.travel * able
        balance.jitter = balance.jitter * able

    def _balanced_steps(
        self, local: ResourceLocal, reading: LoadReading, prices: Prices, balance: Array
    ) -> Array:
        """Each node's own step at this balance, shaped like x. The lag has yet to shorten it."""
        user_steps = local.user_steps(reading, prices, balance)
        price_steps = local.price_steps(reading, balance)
        return np.where(local.is_resource[:, None], price_steps, user_steps)


class BalancedProjection(Balanced[WithMeanPrice]):
    """The default form of `projection`. At a balance of 1 it is the paper's (4).

    Beyond it a resource sends a running mean of its marginal cost, so that users can take longer
    steps than the coupling's curvature would allow.
    """

    LEAST_BALANCE = 1.0
    MEAN_RATE = 0.5  # In a round, the mean moves this share of the way to the price that was sent.

    def start(self, local: ResourceLocal, x: Array) -> WithMeanPrice:
        """The state at the first strategies `x`: a balance of 1, and mean prices of 0 like x."""
        return WithMeanPrice(
            **vars(_first_state(x)), balance=Balance.even(x), mean_price=np.zeros_like(x)
        )

    def _cost_and_price(
        self, local: ResourceLocal, reading: LoadReading, state: WithMeanPrice
    ) -> tuple[Array, Array]:
        """The marginal cost and the price that is sent, both padded to the shape of x."""
        cost = widened(local.price(reading), state.x.shape[1])
        share = 1 / state.balance.value
        return cost, share * cost + (1 - share) * state.mean_price

    def prices_to_send(
        self, local: ResourceLocal, reading: LoadReading, state: WithMeanPrice
    ) -> Array:
        """Each resource's price as the class describes it, shaped like `reading.load`."""
        _, price = self._cost_and_price(local, reading, state)
        return price[:, : reading.load.shape[1]]

    def update(
        self, local: ResourceLocal, reading: LoadReading, state: WithMeanPrice, prices: Prices
    ) -> None:
        """Users step, and resources move their mean. A price that trails its cost is an error.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        steps = self._balanced_steps(local, reading, prices, state.balance.value)
        cost, sent = self._cost_and_price(local, reading, state)
        price_error = np.minimum(norm(cost - sent) / (norm(cost) + local.least_price[:, 0]), 1)
        state.error = np.maximum(local.optimality_error(reading, prices, 0), price_error)

        # A user moves only its x, and a resource only its mean, so their sum is a node's position.
        before = state.x + state.mean_price
        direction = local.direction(reading, prices, 0)
        state.x = local.project(state.x + steps / (1 + reading.lag) * direction)
        mean_rate = self.MEAN_RATE / (1 + reading.lag)
        state.mean_price = state.mean_price + mean_rate * (sent - state.mean_price)
        after = state.x + state.mean_price
        state.balance.track(before, after, steps, ~local.is_resource, reading.lag)


class BalancedPrimalDual(ForCapacities[WithBalance], Balanced[WithBalance]):
    """The default form of `primal-dual`: the paper's (12) and (13) on the augmented Lagrangian.

    A resource sends its multiplier plus a multiple of its excess load. That damps the loop even
    where costs are linear, so it needs no ε.
    """

    LEAST_BALANCE = 1e-6
    # These multiply a node's own step: for a user, for a multiplier, and for the price sent.
    USER_FACTOR = 0.8
    MULTIPLIER_FACTOR = 0.6
    PRICE_FACTOR = 1.1
    LAG_MARGIN = 1.25  # Without it, delays of 8 rounds and more can keep the loop swinging.

    def start(self, local: ResourceLocal, x: Array) -> WithBalance:
        return WithBalance(**vars(_first_state(x)), balance=Balance.even(x))

    def _regularised(self, steps: Array) -> Array:
        """A resource's step, shortened so that ε·λ alone cannot make it overshoot."""
        return steps / (1 + self.epsilon * steps)

    def prices_to_send(
        self, local: ResourceLocal, reading: LoadReading, state: WithBalance
    ) -> Array:
        """Each multiplier plus a multiple of its excess load, in [0, most_price]. Users send 0.

        They are shaped like `reading.load`. Beyond `most_price`, a price changes no user's choice.
        """
        steps = self._regularised(local.price_steps(reading, state.balance.value))
        augmented = state.x + self.PRICE_FACTOR * steps * local.excess(reading, self.epsilon)
        prices: Array = augmented.clip(0, local.most_price) * local.is_resource[:, None]
        return prices[:, : reading.load.shape[1]]

    def update(
        self, local: ResourceLocal, reading: LoadReading, state: WithBalance, prices: Prices
    ) -> None:
        """All nodes take a projected step, which older prices shorten.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        is_resource = local.is_resource[:, None]
        steps = self._balanced_steps(local, reading, prices, state.balance.value)
        steps = np.where(is_resource, self._regularised(steps), steps)
        user_damping = self.USER_FACTOR / (1 + self.LAG_MARGIN * reading.lag)
        resource_damping = self.MULTIPLIER_FACTOR / (1 + reading.lag)
        damping = np.where(is_resource, resource_damping, user_damping)

        before = state.x
        direction = local.direction(reading, prices, self.epsilon)
        moved = local.project(before + damping * steps * direction)
        state.error = local.optimality_error(reading, prices, self.epsilon)
        state.x = np.where(is_resource, np.minimum(moved, local.most_price), moved)
        state.balance.track(before, state.x, steps, ~local.is_resource, reading.lag)
