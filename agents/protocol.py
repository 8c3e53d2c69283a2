"""The three parts that the coordinator combines without knowing any of them.

A `Problem` is the whole network, and stays with the driver. A `Local` is the part of it that a
batch of users knows. A `Method` is frozen settings and mathematics, acting on an explicit `State`.
Every array has the batch's users along its first axis. Everything is maximised.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from ..channels.signaling.link import Pairs
from ..channels.signaling.prices import Prices
from ..core.arrays import Array, Rows, per_row
from ..core.errors import InputError
from .methods.settings import MethodSettings

# "x" is the strategy. Keys that begin with COMMON hold what every user works out alike from the
# shared reports; a batch keeps one copy of those, with no user axis.
State: TypeAlias = dict[str, Array]
COMMON = "common."


@dataclass(frozen=True)
class PerUser:
    """Data whose arrays all have users along the first axis."""

    def take(self, rows: Rows) -> Self:
        parts = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                parts[field.name] = value[rows]
            elif hasattr(value, "take"):
                parts[field.name] = value.take(rows)
        return replace(self, **parts)


@dataclass(frozen=True)
class Local(PerUser, ABC):
    """What a batch of users knows without being told: its own channels, limits and utility."""

    nodes: Array  # the users' numbers

    @abstractmethod
    def start(self, index: int) -> Array:
        """A feasible strategy. Index 0 is the default one; others are for repeated starts."""

    @abstractmethod
    def emit(self, x: Array) -> Array:
        """The batch's contribution to the air, in parts that add up: [part, *air shape]."""

    @abstractmethod
    def sense(self, x: Array, measured: Array) -> State:
        """What follows from a measurement: "utility" and "rate", and whatever else is of use."""

    @abstractmethod
    def violation(self, x: Array) -> Array:
        """How far each strategy is outside the user's own feasible set, relative to its limits."""

    def emit_change(self, before: Array, after: Array) -> Array:
        """What `emit` gains by a change of strategy. Override this where it is not linear."""
        return self.emit(after - before)

    def silenced(self, x: Array, alive: Array) -> Array:
        """The strategies as the others feel them, when only `alive` transmit."""
        return np.where(per_row(alive, x), x, 0)

    def at(self, round_: int) -> Self:
        """The same users with this round's draw of whatever is random."""
        return self

    def independent(self, index: int) -> Self:
        """The same users with a draw that no round uses."""
        return self


@dataclass(frozen=True)
class PricedLocal(Local):
    """Users that keep the concave part of their utility and pay a price for the rest."""

    @abstractmethod
    def price(self, state: State) -> Array:
        """What each user quotes, [batch, scalars]."""

    @abstractmethod
    def cost(self, state: State, prices: Prices) -> Array:
        """Minus the gradient of the linearised part of the sum utility, shaped like x."""

    @abstractmethod
    def gradient(self, state: State) -> Array:
        """The gradient of the part that is kept."""

    @abstractmethod
    def best_response(self, state: State, cost: Array, tau: Array, accuracy: Array) -> Array:
        """argmax kept(y) − ⟨cost, y⟩ − proximal(y − x). Records "inner" iterations in `state`."""

    @abstractmethod
    def linear_response(self, state: State, gradient: Array, tau: Array) -> Array:
        """argmax ⟨gradient, y⟩ − proximal(y − x). τ is positive for all users, or 0 for all."""

    def natural_tau(self, state: State) -> Array:
        """A proximal weight that suits a gradient step from here."""
        return np.ones(len(self.nodes))

    def proximal_unit(self, state: State) -> Array:
        """What turns a paper's proximal weight into one for this problem's units."""
        return np.ones(len(self.nodes))

    @abstractmethod
    def project(self, x: Array) -> Array: ...

    @abstractmethod
    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """Each user's distance from stationarity: 0 exactly at a stationary point."""

    def response_gains(self, state: State, cost: Array) -> tuple[Array, Array]:
        """What each user's best response would gain at these costs, and the size of its utility.

        Where there is no such size, the residual alone judges a point.
        """
        return np.zeros(len(self.nodes)), np.zeros(len(self.nodes))


class Problem(ABC):
    """A whole network. Its nodes are its users, followed by any resources that quote prices."""

    kind: str
    users: int
    nodes: int
    measurement_sizes: Array  # [nodes], in scalars
    price_sizes: Array  # [nodes], unless the method says otherwise
    cost_size: int  # scalars in the total price that one user pays
    unit = "nats"  # of the utility
    mean_weight = 1.0  # tolerances on the utility are in units of it
    allowed_violation = 1e-6  # a result that breaks a constraint by more is infeasible
    varies = False  # whether anything is drawn anew each round
    distinct_draws: int | None = None  # how many there are, where they are a recording

    @abstractmethod
    def share(self, rows: slice) -> Local:
        """What these nodes know."""

    @abstractmethod
    def pairs(self) -> Pairs: ...

    @abstractmethod
    def solution(self, x: Array) -> dict[str, Array]:
        """The arrays of `solution.npz`, from every node's strategy."""

    @property
    def family(self) -> str:
        """What decides which methods fit: the kind, with any constraints that narrow the choice."""
        return self.kind

    @cached_property
    def whole(self) -> Local:
        return self.share(slice(0, self.nodes))

    def measurements(self, air: Array) -> Array:
        """What each node's receiver picks out of the air, [nodes, scalars]."""
        return air

    def combine(self, utilities: Array) -> float:
        """The network's utility, from those of the nodes that are alive."""
        return float(utilities.sum())

    def rates(self, local: Any, state: State) -> Array:
        """The rate of each user, or of each terminal where a user serves several."""
        return state["rate"][: self.users].reshape(-1)

    def rates_by_user(self, rates: Array) -> Array:
        return rates

    def violation(self, local: Any, state: State, alive: Array) -> float:
        """The worst relative violation of any constraint."""
        return float(local.violation(state["x"])[alive].max(initial=0))

    def collapsed(self, utility: float, rates: Array, alive: Array) -> bool:
        """Whether a finite utility stands for one that has fallen without bound."""
        return False

    def gradients(self, local: Any, state: State, alive: Array) -> tuple[Array, Array]:
        """The kept gradient and the cost, with every price exact: for the observer."""
        prices = Prices(local.price(state) * alive[:, None])
        return local.gradient(state), local.cost(state, prices)

    def interference_to_noise(self) -> Array:
        """For each of `pairs`, how strongly the listener can disturb the sender (linear)."""
        raise InputError(
            f"link.cutoff_db: a '{self.kind}' problem has no interference levels. Remove the key."
        )

    @abstractmethod
    def fingerprint(self) -> list[Array]:
        """The data read from files, which must be unchanged for a run to resume."""


class Shared(NamedTuple):
    """What the coordinator tells all users about their last reports."""

    values: Array  # the combined utility and the other columns' sums, or the whole table
    alive: Array  # [nodes]


Symptom: TypeAlias = Literal["creeps", "swings", "varying problem", "noisy link"]
LocalT = TypeVar("LocalT", bound=Local)


class Method(ABC, Generic[LocalT]):
    """An algorithm, from the point of view of the users that run it."""

    defaults: ClassVar[dict[str, Any]] = {}  # for unset keys; it also lists the keys that apply
    schedule: ClassVar[Literal["jacobi", "gauss-seidel"] | None] = (
        None  # the only schedule that it makes sense under
    )
    shares: Literal["nothing", "totals", "table"] = "nothing"  # of the reports, with all users
    shown: tuple[str, ...] = ()  # state that the observer records besides "x"
    stochastic = False  # it averages, so its utility settles only in the mean
    nested = False  # it counts outer rounds in state["outer"]; only those can show convergence
    repeats_prices = False  # its prices often stay the same, and then need not be sent
    confirmations = 1  # successive tests that must be met, if its utility can pause on the way
    lag = 0.0  # the rounds by which prices are expected to be out of date; set before a run
    central = False  # it needs all users in one batch

    def __init__(self, settings: MethodSettings, problem: Problem) -> None:
        """Refuse what does not fit. Keep nothing of `problem` that a user could not know."""
        self.settings = settings

    @property
    def stackable(self) -> bool:
        """Whether users of separate trials can share a batch: they need only summed prices."""
        return self.shares == "nothing" and self.confirmations == 1

    @classmethod
    def variant(cls, settings: MethodSettings) -> "type[Method[Any]]":
        """The class that these settings ask for."""
        return cls

    def price_sizes(self, problem: Problem) -> Array:
        return problem.price_sizes

    def start(self, local: LocalT, x: Array) -> State:
        return {}

    def transmitted(self, state: State) -> Array:
        """The strategy that is on the air, which may be a trial and not yet the iterate."""
        return state["x"]

    def needs_measurement(self, state: State) -> bool:
        """Whether a transmitter has any use for the measurement of what is now on the air."""
        return True

    @abstractmethod
    def quote(self, local: LocalT, state: State) -> Array:
        """The prices, after `local.sense` has updated the state."""

    def report(self, local: LocalT, state: State) -> Array:
        """[batch, scalars] for the coordinator. The first column is the user's utility."""
        return state["utility"][:, None]

    def confer(self, local: LocalT, state: State, shared: Shared, able: Array) -> None:
        """Act on the shared reports. All users do; `able` marks those that have not quit."""

    @abstractmethod
    def respond(self, local: LocalT, state: State, prices: Prices) -> None:
        """Update the state of the users whose turn it is. Replace its arrays; never
        write in them.
        """

    def distance(self, reports: Array) -> float | None:
        """What `stop.tolerance` applies to, if not the change in utility."""
        return None

    def residual(self, problem: Problem, local: Any, state: State, alive: Array) -> float:
        """For the observer: the distance from what this method counts as a solution."""
        slopes = self.gradients(problem, local, state, alive)
        return float(local.residual(state["x"], *slopes)[alive].max(initial=0))

    def attainable_gain(self, problem: Problem, local: Any, state: State, alive: Array) -> float:
        """For the observer: roughly, the share by which the utility could still rise.

        A residual compares steps with the budget, so it misses what is to be gained at powers far
        below that, as is usual in watts.
        """
        return 0.0

    def gradients(
        self, problem: Problem, local: Any, state: State, alive: Array
    ) -> tuple[Array, Array]:
        """The exact kept gradient and cost of what this method maximises."""
        return problem.gradients(local, state, alive)

    def auditor(self, problem: Problem) -> "Auditor | None":
        return None

    def warnings(self) -> list[str]:
        return []

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        """What helps a run that still shows this symptom after so many rounds."""
        return None


PricedT = TypeVar("PricedT", bound=PricedLocal)


def gain_share(local: PricedLocal, state: State, cost: Array, alive: Array) -> float:
    """What all best responses would gain, as a share of the utility."""
    gain, size = (float(values[alive].sum()) for values in local.response_gains(state, cost))
    return gain / max(size, gain, 1e-300)


class PricedMethod(Method[PricedT]):
    """A method that quotes the problem's prices, and seeks a stationary point of the sum."""

    def quote(self, local: PricedT, state: State) -> Array:
        return local.price(state)

    def attainable_gain(self, problem: Problem, local: Any, state: State, alive: Array) -> float:
        return gain_share(local, state, self.gradients(problem, local, state, alive)[1], alive)


class Conditions(NamedTuple):
    """What a theorem may need to know about how a run is going."""

    departure: str | None  # None for Jacobi rounds on a perfect link, else what departs from it
    frozen: Array  # [nodes]: the users that have stopped updating


class Auditor(ABC):
    """Adds a method's own columns, such as error bounds, to the record. No user sees it."""

    columns: tuple[str, ...]
    state: dict[str, Any]  # saved in checkpoints

    @abstractmethod
    def audit(self, round_: int, shown: State, conditions: Conditions) -> dict[str, float]: ...

    @abstractmethod
    def summary(self, tolerance: float) -> dict[str, Any]: ...

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Additions to `solution.npz`."""
