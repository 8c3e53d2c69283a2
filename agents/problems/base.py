"""A problem as a whole: the network that stays with the driver. Everything is maximised."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...channels.radio.network import Network
from ...channels.signaling.airtime import Antennas
from ...channels.signaling.routes import Pairs
from ...core.arrays import Array, Rows
from ...core.errors import InputError
from ..judges import Judge, PricedJudge
from ..protocol import AnyLocal, Can, Local, Reading, ReadingT


class Divisible(NamedTuple):
    """A fixed, sparse network, whose users need only sums over their neighbours."""

    network: Network
    users: Callable[[Rows], AnyLocal]  # It gives what some users know, but for their channels.
    circuit_power: Array | None  # [user], in watts, if the problem counts it


@dataclass(frozen=True)
class MessageLayout:
    """The sizes of a problem's measurements and prices, in real scalars.

    Attributes:
        measurement_sizes: [node].
        price_sizes: [node]. A method may send other prices.
        cost_size: The size of the total price that one user pays.
        block: The order of the Hermitian matrices that make up a message, or 0 if there are none.
        places: [node, scalar]. Which scalars of a padded message exist, if not its first ones.
        receive_antennas: Those of the receiver that has the most.
    """

    measurement_sizes: Array
    price_sizes: Array
    cost_size: int
    block: int = 0
    places: Array | None = None
    receive_antennas: int = 1


@dataclass(frozen=True)
class Dynamics:
    """How a problem changes from round to round, and whether its users know it exactly.

    Attributes:
        varies: Whether anything is drawn anew in each round.
        moves: Whether it drifts, so that an average over draws says nothing about one round.
        correlated: Whether one round's draw tells something about the next.
        distinct_draws: How many draws there are, where they are a recording.
        estimates_err: Whether `Local.estimated` differs from the truth.
    """

    varies: bool = False
    moves: bool = False
    correlated: bool = False
    distinct_draws: int | None = None
    estimates_err: bool = False


@dataclass(frozen=True)
class Scales:
    """The units and the typical sizes, from which tolerances and default steps follow.

    Attributes:
        unit: That of the utility.
        mean_weight: Tolerances on the utility are in multiples of it.
        allowed_violation: A result that breaks a constraint by a larger share is infeasible.
        damping: The share of the way to their responses that all users can go at once.
        bits_per_second_per_nat: The throughput of a rate of 1 nat, if the bandwidth is given.
    """

    unit: str = "nats"
    mean_weight: float = 1.0
    allowed_violation: float = 1e-6
    damping: float = 1.0
    bits_per_second_per_nat: float | None = None


class Problem(ABC):
    """A whole network, or a stack of trials of one.

    Its nodes are its users, followed by any resources that charge prices. The rows of a stack's
    `whole` are the nodes of one trial after another.
    """

    kind: str  # The value of `problem.kind`. It is only for messages and the record.
    can: Can
    users: int
    nodes: int
    messages: MessageLayout
    dynamics = Dynamics()
    scales = Scales()
    is_researchers_code = False  # Then nothing is known of its scales, or of its rounding.
    given_start: Array | None = None  # This is every node's first strategy, if one is given.
    starts_matched = False  # Or else that may be matched to the user's own channels.

    @abstractmethod
    def _known_to(self, rows: slice) -> AnyLocal: ...

    @abstractmethod
    def pairs(self) -> Pairs: ...

    @abstractmethod
    def solution(self, x: Array) -> dict[str, Array]:
        """The arrays of `solution.npz`, from every node's strategy."""

    @abstractmethod
    def strategies(self, x: Array) -> Array:
        """Every node's strategy, from an array shaped like the solution's `x`."""

    @abstractmethod
    def fingerprint(self) -> list[Array]:
        """The data read from files, which must be unchanged for a run to resume."""

    @property
    def description(self) -> str:
        """The kind, with any constraints that narrow the choice of methods."""
        return self.kind

    def local(self, rows: slice) -> AnyLocal:
        """What these nodes know."""
        known = self._known_to(rows)
        return (
            known
            if self.given_start is None
            else replace(known, given_start=self.given_start[rows])
        )

    @cached_property
    def whole(self) -> AnyLocal:
        return self.local(slice(0, self.nodes))

    def start_from(self, x: Array) -> None:
        self.given_start = x
        vars(self).pop("whole", None)

    def in_span(self) -> "Problem":
        """The same problem, whose users work in the span of their channels where that pays."""
        return self

    def start_matched(self) -> None:
        """Let each user start with beams that are matched to its own channels."""
        raise InputError(f"method.start: a '{self.kind}' problem has no beams to match. Remove it.")

    @property
    def scoring(self) -> "Scoring":
        return Scoring(self)

    def measurements(self, air: Array) -> Array:
        """What each node's receiver picks out of the air, [nodes, scalars]."""
        return air

    def sensed(self, local: Local[ReadingT], x: Array) -> ReadingT:
        """What all nodes would read if they sent x."""
        return local.sense(x, self.measurements(local.emit(x).sum(0)))

    # Only a radio problem has the following.

    def interference_to_noise(self) -> Array:
        """For each of `pairs`, how strongly the listener can disturb the sender (linear)."""
        raise InputError(
            f"link.cutoff_db: a '{self.kind}' problem has no interference levels. Remove that key, "
            "and link.neighbours."
        )

    def antennas(self) -> Antennas:
        raise InputError(f"frame.symbols: a '{self.kind}' problem has no air time. Remove the key.")

    def measurement_floor(self) -> Array:
        """What a receiver hears when nobody sends, [nodes or 1, scalars or 1]."""
        return np.zeros((1, 1))

    def sparse_network(self) -> Divisible | None:
        """The network, if it is one that can be divided into regions."""
        return None

    # A stack holds many trials of one problem.

    def stack_size(self, in_turns: bool) -> int:
        """How many trials like this one it pays to play as one stack; 0 if none can be."""
        return 0

    def stacked(self, channels: Array) -> "Problem":
        """Trials that differ from this one only in their channels, [trial, ...]."""
        raise NotImplementedError

    def take(self, trials: Array) -> "Problem":
        """Some trials of a stack."""
        part = object.__new__(type(self))
        vars(part).update(vars(self), whole=self.whole.take(self.rows_of(trials)))
        return part

    def rows_of(self, trials: Array) -> Array:
        """The rows of a stack's `whole` that belong to these trials."""
        return np.asarray(self.nodes * trials[:, None] + np.arange(self.nodes)).ravel()


class Scoring:
    """How an observer who sees the whole network scores its strategies. No user sees this.

    Unless a kind says otherwise, utilities add up and each user has its own constraints.
    In all methods, `local` is what every node knows, and `reading` is what they all measure.
    `alive` marks the nodes that take part.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def judge(self) -> Judge:
        """What tells how far a point is from a solution."""
        return PricedJudge(self.problem.nodes)

    def combine(self, utilities: Array, counted: Array) -> Array:
        """[trial, node] -> [trial]: the network's utility, from those of the nodes that count."""
        return np.asarray(np.where(counted, utilities, 0).sum(1))

    def rates(self, local: AnyLocal, reading: Reading) -> Array:
        """[trial, user], or [trial, terminal] where a user serves several; or [trial, 0]."""
        if reading.rate is None:
            return np.zeros((1, 0))
        return reading.rate.reshape(-1, self.problem.nodes)[:, : self.problem.users]

    def rates_by_user(self, rates: Array) -> Array:
        return rates

    def consumed(self, local: AnyLocal, x: Array, alive: Array) -> Array | None:
        """[trial]: the watts of all users, if the problem says what their circuits take."""
        return None

    def violation(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[trial]: the worst relative violation of any constraint."""
        own = np.where(alive, local.violation(reading.x), 0)
        return np.asarray(own.reshape(-1, self.problem.nodes).max(1, initial=0))

    def best_utility(self, local: AnyLocal, x: Array, alive: Array) -> float:
        """The best that is known for `local`, at least that of x; NaN if it is not sought.

        `local` holds all nodes of one trial, and only those that are `alive` take part.
        """
        return float("nan")

    def collapsed(self, utility: Array, rates: Array, alive: Array) -> Array:
        """[trial]: whether a finite utility stands for one that has fallen without bound."""
        return np.zeros(len(utility), bool)
