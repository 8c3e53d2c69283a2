"""A problem as a whole: the network that stays with the driver. Everything is maximised."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...channels.signaling.airtime import Antennas
from ...channels.signaling.routes import Pairs
from ...core.arrays import Array
from ...core.errors import InputError
from ..judges import Judge, PricedJudge
from ..protocol import AnyLocal, Can, Local, Reading, ReadingT


class Problem(ABC):
    """A whole network, or a stack of trials of one.

    Its nodes are its users, followed by any resources that charge prices. The rows of a stack's
    `whole` are the nodes of one trial after another.
    """

    kind: str
    can: Can
    users: int
    nodes: int
    measurement_sizes: Array  # [nodes], in scalars
    price_sizes: Array  # [nodes], unless the method says otherwise
    cost_size: int  # scalars in the total price that one user pays
    receive_antennas = 1  # of the receiver that has the most
    message_block = 0  # the `Content.block` of its prices and measurements
    # [nodes, scalars] bool: which scalars of a padded message exist, if not simply its first ones
    message_places: Array | None = None
    damping = 1.0  # the share of the way to their responses that all users can go at once
    unit = "nats"  # of the utility
    mean_weight = 1.0  # tolerances on the utility are in units of it
    allowed_violation = 1e-6  # a result that breaks a constraint by more is infeasible
    varies = False  # whether anything is drawn anew each round
    moves = False  # whether it drifts, so that an average over draws says nothing about a round
    correlated = False  # whether one round's draw tells something about the next
    estimates_err = False  # whether `Local.estimated` differs from the truth
    distinct_draws: int | None = None  # how many there are, where they are a recording
    given_start: Array | None = None  # every node's first strategy
    starts_matched = False  # or else that is matched to the user's own channels
    bandwidth: float | None = None  # hertz over all carriers
    bits_per_second_per_nat: float | None = None  # of a rate, which is a sum over carriers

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

    def judge(self) -> Judge:
        return PricedJudge(self.nodes)

    def measurements(self, air: Array) -> Array:
        """What each node's receiver picks out of the air, [nodes, scalars]."""
        return air

    def sensed(self, local: Local[ReadingT], x: Array) -> ReadingT:
        """What all nodes would read if they sent x."""
        return local.sense(x, self.measurements(local.emit(x).sum(0)))

    def combine(self, utilities: Array, counted: Array) -> Array:
        """[trial, node] -> [trial]: the network's utility, from those of the nodes that count."""
        return np.asarray(np.where(counted, utilities, 0).sum(1))

    def rates(self, local: AnyLocal, reading: Reading) -> Array:
        """[trial, user], or [trial, terminal] where a user serves several; or [trial, 0]."""
        if reading.rate is None:
            return np.zeros((1, 0))
        return reading.rate.reshape(-1, self.nodes)[:, : self.users]

    def rates_by_user(self, rates: Array) -> Array:
        return rates

    def consumed(self, local: AnyLocal, x: Array, alive: Array) -> Array | None:
        """[trial]: the watts of all users, if the problem says what their circuits take."""
        return None

    def violation(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[trial]: the worst relative violation of any constraint."""
        own = np.where(alive, local.violation(reading.x), 0)
        return np.asarray(own.reshape(-1, self.nodes).max(1, initial=0))

    def best_utility(self, local: AnyLocal, x: Array, alive: Array) -> float:
        """The best that is known for `local`, at least that of x; NaN if it is not sought.

        `local` holds all nodes of one trial, and only those that are `alive` take part.
        """
        return float("nan")

    def collapsed(self, utility: float, rates: Array, alive: Array) -> bool:
        """Whether a finite utility stands for one that has fallen without bound."""
        return False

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

    def stack_size(self, in_turns: bool) -> int:
        """How many trials like this one it pays to play as one stack; 0 if none can be."""
        return 0

    def stacked(self, channels: Array) -> "Problem":
        """Trials that differ from this one only in their channels, [trial, ...]."""
        raise NotImplementedError

    def take(self, trials: Array) -> "Problem":
        """Some trials of a stack."""
        part = object.__new__(type(self))
        rows = (self.nodes * trials[:, None] + np.arange(self.nodes)).ravel()
        vars(part).update(vars(self), whole=self.whole.take(rows))
        return part
