"""A problem as a whole: the network, which stays with the coordinator. Everything is maximised.

A new kind of problem subclasses `Problem` here and `Local` in `protocol.py`, and declares a `Kind`.

A node is a user, or a resource that charges prices. Strategies `x` are [node, *strategy shape].
The air is the sum of what all nodes emit, such as interference or load. A trial is one draw of the
network, and a stack is many trials that are computed as one array.

A `Local` is what some nodes know and can compute, and a `Reading` is what they make of a
measurement: their strategies, utilities and any rates. Of a pair of nodes, the listener needs the
messages of the sender.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...channels.radio.network import Network, TrialNetworks
from ...channels.signaling.airtime import Antennas
from ...channels.signaling.routes import Pairs
from ...core.arrays import Array, Rows
from ...core.errors import InputError
from ..judges import Judge, PricedJudge
from ..protocol import AnyLocal, Can, Local, Reading, ReadingT


class SparseNetwork(NamedTuple):
    """A fixed, sparse network, whose users need only sums over their neighbours.

    Attributes:
        network: Its channels.
        users: It gives what the users of some rows know, but for their channels.
        circuit_power: [user], in watts, if the problem counts it.
    """

    network: Network
    users: Callable[[Rows], AnyLocal]
    circuit_power: Array | None


@dataclass(frozen=True)
class MessageLayout:
    """The sizes of a problem's measurements and prices, in real scalars.

    Attributes:
        measurement_sizes: [node]. The size of what each node measures.
        price_sizes: [node]. The size of `PricedLocal.price`. A method may send other prices.
        cost_size: The size of the total price that one user pays.
        block: The order of the Hermitian matrices that make up a message, or 0 if there are none.
        places: [node, scalar]. Which scalars of a padded message exist, if not its first ones.
        receive_antennas: The largest number of antennas at any receiver.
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
        unit: The unit of the utility.
        mean_weight: The typical weight of a user. Tolerances on the utility are multiples of it.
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

    Its nodes are its users, followed by any resources that charge prices. A subclass sets `can`,
    `users`, `nodes` and `messages`, and implements the abstract methods. The rest has defaults.

    Attributes:
        kind: The value of `problem.kind`, for messages and the record only. `build` sets it.
        can: What it offers, which decides the methods that can solve it.
        users: The number of users.
        nodes: The number of users and resources, in one trial.
        messages: The sizes of its measurements and prices.
        dynamics: How it changes from round to round.
        scales: Its units and typical sizes.
        is_researchers_code: Whether a researcher's functions define it. Then nothing is known of
            its scales, or of its rounding.
        given_start: [node, *strategy shape]. The first strategies, if the scenario gives them.
        starts_matched: Whether users start with beams that are matched to their own channels.
    """

    kind: str
    can: Can
    users: int
    nodes: int
    messages: MessageLayout
    dynamics = Dynamics()
    scales = Scales()
    is_researchers_code = False
    given_start: Array | None = None
    starts_matched = False

    @abstractmethod
    def _known_to(self, rows: slice) -> AnyLocal:
        """The `Local` of the nodes in `rows`. It should hold only what those nodes may know."""

    @abstractmethod
    def pairs(self) -> Pairs:
        """Who needs whose messages: two arrays [pair] of nodes, sorted by listener and sender."""

    @abstractmethod
    def solution(self, x: Array) -> dict[str, Array]:
        """The arrays of `solution.npz` by name, from the strategies [node, *strategy shape].

        One must be named `x`. It holds the strategies in the shape that researchers expect.
        """

    @abstractmethod
    def strategies(self, x: Array) -> Array:
        """The strategies [node, *strategy shape], from an array shaped like the solution's `x`.

        The array comes from `method.start`, so one that does not fit raises `InputError`.
        """

    @abstractmethod
    def fingerprint(self) -> list[Array]:
        """Arrays of any shape that identify the problem. A run resumes only if they are the same.

        They may be read from files, generated, or given by a researcher's code.
        """

    @property
    def description(self) -> str:
        """The kind, with any constraints that narrow the choice of methods."""
        return self.kind

    def local(self, rows: slice) -> AnyLocal:
        """What the nodes in `rows` know, with any start that was given for them."""
        known = self._known_to(rows)
        if self.given_start is None:
            return known
        return replace(known, given_start=self.given_start[rows])

    @cached_property
    def whole(self) -> AnyLocal:
        """The `Local` of all nodes. In a stack, its rows are those of one trial after another."""
        return self.local(slice(0, self.nodes))

    def start_from(self, x: Array) -> None:
        """Let the nodes start from the strategies x, [node, *strategy shape]."""
        self.given_start = x
        self._forget_whole()

    def _forget_whole(self) -> None:
        """Drop the cached `whole`, after a change to what the nodes know."""
        vars(self).pop("whole", None)

    def in_span(self) -> "Problem":
        """The same problem, whose users work in the span of their channels where that pays.

        The span is the subspace that a transmitter's outgoing channels reach, which may have far
        fewer dimensions than it has antennas. A kind that has none returns itself.
        """
        return self

    def start_matched(self) -> None:
        """Let each user start with beams that are matched to its own channels."""
        raise InputError(f"method.start: a '{self.kind}' problem has no beams to match. Remove it.")

    @property
    def scoring(self) -> "Scoring":
        """How the network's utility and violation follow from those of its nodes."""
        return Scoring(self)

    def measurements(self, air: Array) -> Array:
        """What each node's receiver picks out of the air [*air shape], as [node, real scalars]."""
        return air

    def sensed(self, local: Local[ReadingT], x: Array) -> ReadingT:
        """What all nodes would read if they sent x and measured exactly. `local` holds them all."""
        air = local.emit(x).sum(0)
        return local.sense(x, self.measurements(air))

    # Only a radio problem has the following.

    def interference_to_noise(self) -> Array:
        """[trial, pair]: the linear INR that each listener of `pairs` can cause at its sender."""
        raise InputError(
            f"link.cutoff_db: a '{self.kind}' problem has no interference levels. Remove that key, "
            "and link.neighbours."
        )

    def antennas(self) -> Antennas:
        """The numbers of carriers and antennas, on which the length of pilots depends."""
        raise InputError(f"frame.symbols: a '{self.kind}' problem has no air time. Remove the key.")

    def noise_measurement(self) -> Array:
        """What a receiver hears when nobody sends, [nodes or 1, scalars or 1]."""
        return np.zeros((1, 1))

    def sparse_network(self) -> SparseNetwork | None:
        """The network, if it is one that can be divided into regions."""
        return None

    # A stack holds many trials of one problem.

    def stack_size(self, in_turns: bool) -> int:
        """How many trials like this one it pays to play as one stack, or 0 if none can be.

        `in_turns` says whether the users update one after another.
        """
        return 0

    def stacked(self, networks: TrialNetworks) -> "Problem":
        """The stack of trials that differ from this one only in their networks and their draws.

        It is needed only where `stack_size` is not 0.
        """
        raise NotImplementedError

    def take(self, trials: Array) -> "Problem":
        """The stack that holds only some trials of this one, given by their indices.

        It is a shallow copy, whose cached `whole` is cut down to the rows of those trials.
        """
        part = object.__new__(type(self))
        vars(part).update(vars(self), whole=self.whole.take(self.rows_of(trials)))
        return part

    def rows_of(self, trials: Array) -> Array:
        """[trial·node]: the rows of a stack's `whole` that belong to these trials."""
        return np.asarray(self.nodes * trials[:, None] + np.arange(self.nodes)).ravel()


class Scoring:
    """How an observer who sees the whole network scores its strategies. No user sees this.

    Unless a kind says otherwise, utilities add up and each user has its own constraints.
    In all methods, `local` is what every node knows, and `reading` is what they all measure.
    `alive` marks the nodes that take part, and has one entry for each row of `local`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def judge(self) -> Judge:
        """The `Judge` that tells how far a point is from a solution.

        By default it seeks a stationary point of the sum utility, at exact prices.
        """
        return PricedJudge(self.problem.nodes)

    def combine(self, utilities: Array, counted: Array) -> Array:
        """[trial]: the network's utility, from the `utilities` of the nodes marked in `counted`.

        Both arguments are [trial, node].
        """
        return np.asarray(np.where(counted, utilities, 0).sum(1))

    def rates(self, local: AnyLocal, reading: Reading) -> Array:
        """The rates in nats, [trial, user], or [trial, terminal] where a user serves several.

        A problem without rates gives an array with no columns.
        """
        if reading.rate is None:
            return np.zeros((1, 0))
        return reading.rate.reshape(-1, self.problem.nodes)[:, : self.problem.users]

    def rates_by_user(self, rates: Array) -> Array:
        """[user]: each user's total rate, from one trial's row of `rates`."""
        return rates

    def consumed(self, local: AnyLocal, x: Array, alive: Array) -> Array | None:
        """[trial]: the watts that all users consume, or None if there is no circuit power."""
        return None

    def violation(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[trial]: the worst relative violation of any constraint."""
        own = np.where(alive, local.violation(reading.x), 0)
        return np.asarray(own.reshape(-1, self.problem.nodes).max(1, initial=0))

    def best_utility(self, local: AnyLocal, x: Array, alive: Array) -> Array:
        """[trial]: the best utility known for `local`, at least that of x, or NaN if not sought."""
        return np.full(len(alive) // self.problem.nodes, np.nan)

    def collapsed(self, utility: Array, rates: Array, alive: Array) -> Array:
        """[trial]: whether a finite utility stands for one that has fallen without bound.

        `utility` is from `combine` and `rates` from `rates`. Here `alive` is [trial, node].
        """
        return np.zeros(len(utility), bool)
