"""A method's script: what is measured and sent before its users update.

The usual one, that of pricing, is

    Script(MEASURE, SendMessages(problem.messages.price_sizes), SendMeasurements(), UPDATE)

A schedule plays the script once in each turn, and says who takes part. A method with three
exchanges in a round has two more steps before the update, and writes `Method.next_message`:

    Script(
        MEASURE,
        SendMessages(sizes),                  # These come from `Method.message`.
        SendMeasurements(),
        SendMessages(sizes, name="second"),   # These come from `Method.next_message`,
        SendMessages(sizes, name="third"),    # and so do these.
        UPDATE,                               # `Method.update` gets the third.
    )

With `pairs`, a step has a graph of its own. `tests/coordinator/test_scripts.py` has one on a ring.

A node is a user, or a resource that takes part like one. A row is a node of the batch that one
process simulates, which may hold several trials, or draws of the network. A report is what a user
tells the coordinator after a measurement, beginning with its utility.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, Flag, auto
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ...channels.signaling.prices import Briefing
from ...channels.signaling.routes import Pairs
from ...core.arrays import Array
from ...core.streams import Trials
from ..protocol import AnyLocal


class Uses(Flag):
    """What a transmitter knows when it updates. It is given this and no more, and pays for it."""

    NOTHING = 0
    INTERFERENCE = auto()  # Its receiver's measurement, which `SendMeasurements` brings.
    SINR = auto()  # That measurement also shows the signal, and so the true direct gain.
    DIRECT = auto()  # An estimate of its own channel.
    CROSS = auto()  # Estimates of its channels to the receivers whose prices it hears.
    # Where a step has `pairs` of its own, `CROSS` is billed as this:
    ALL_CROSS = auto()  # Estimates of its channels to all receivers that it reaches.


class Shared(NamedTuple):
    """What the coordinator tells the users about their last reports."""

    values: Array  # Their layout is that of the method's `Sharing`.
    alive: Array  # [node]: the users whose reports went into it
    received: Array | None = None  # [row]: the users that got it, or None if all did

    def take(self, rows: slice) -> "Shared":
        """What some users of the batch are told."""
        if self.received is None:
            return self
        values = self.values if self.values.ndim == 1 else self.values[:, rows]
        return Shared(values, self.alive, self.received[rows])


class Sharing(ABC):
    """How the coordinator turns the users' reports into one broadcast."""

    # Whether users try out points on the air, and then all accept or refuse a step together.
    in_step: ClassVar[bool] = False

    @abstractmethod
    def message(self, reports: Array, utility: Array) -> Array:
        """The broadcast [trial, scalars] of reports [trial, node, column] and utility [trial]."""

    @abstractmethod
    def read(self, message: Array, nodes: int) -> Array:
        """`Shared.values`, from that broadcast."""


class Totals(Sharing):
    """The network's utility, and then the sum of each further column of the reports.

    Users read it as [column] if all have the same, and otherwise as [column, row].
    """

    def message(self, reports: Array, utility: Array) -> Array:
        return np.column_stack([utility, reports[:, :, 1:].sum(1)])

    def read(self, message: Array, nodes: int) -> Array:
        """What users read from the broadcast [trial, column]. Each trial has `nodes` rows.

        It is [column] for a single trial, and otherwise [column, row].
        """
        if len(message) == 1:
            return np.asarray(message[0])
        return np.repeat(message, nodes, 0).T


class Table(Sharing):
    """Every user's whole report, which users read as [node, column]."""

    in_step = True

    def message(self, reports: Array, utility: Array) -> Array:
        return reports.reshape(len(reports), -1)

    def read(self, message: Array, nodes: int) -> Array:
        return message.reshape(nodes, -1)


class SoundingView(NamedTuple):
    """The network as tones show it. A row is one user of one trial, and they go trial by trial."""

    users: AnyLocal
    pairs: Pairs  # The users that can hear each other, in both directions.
    present: Array  # [trial, node]: the users that take part
    background: Array  # [row, scalars]: the interference from those that take no part
    repeated: Array  # [trial]: It is not the first sounding.
    trials: Trials


class Sounding(ABC):
    """A step in which users learn about the channels at one go.

    It is played again only when the network has changed. What it shows reaches `Method.update` as
    `prices.briefing`.
    """

    tones = 0  # Each user sends so many analog pilots.
    central = False  # Each user's gains go to the coordinator, which announces who is on.

    @abstractmethod
    def brief(self, view: SoundingView) -> Briefing:
        """Each user's row may hold only what these tones or that announcement tell it."""


@dataclass(frozen=True, eq=False)
class SendMessages:
    """A step in which each user sends a message to its listeners, over `[link]`."""

    sizes: Array | None  # [node], in scalars. It is None if `Messages` give their own sizes.
    name: str = "prices"  # Each such step of a script needs a name of its own.
    # Who hears whom. By default, a user hears the receivers that it disturbs. A method reads what
    # it holds with `prices.table(nodes)`, which has zeros for the senders that it does not hear.
    # `users.cost` and the channels' own sums are only for the default graph.
    pairs: Pairs | None = None
    changes_are_known: bool = False  # All know when a message changes, so only then is it sent.
    decisions: bool = False  # Its values are 1, −1, or 0 for not yet, and are sent as they change.


@dataclass(frozen=True)
class SendMeasurements:
    """A step in which each receiver's measurement goes to its own transmitter."""

    shows_sinr: bool = False


@dataclass(frozen=True)
class ShareReports:
    """A step in which the coordinator passes the reports on. It ends in `Method.confer`."""

    sharing: Sharing


@dataclass(frozen=True)
class ShareLag:
    """A step in which users agree on how out of date their prices are. It sets `reading.lag`."""


class Work(Enum):
    """The steps in which users compute."""

    MEASURE = auto()  # Receivers measure, and call `Method.message` and `Method.report`.
    UPDATE = auto()  # Transmitters call `Method.update`, and put the result on the air.


MEASURE = Work.MEASURE
UPDATE = Work.UPDATE
Send: TypeAlias = SendMessages | SendMeasurements | ShareReports | ShareLag | Sounding
SendT = TypeVar("SendT", bound=Send)


class Script:
    """The steps of one turn, and the channels that a transmitter estimates for them."""

    def __init__(
        self,
        *steps: Work | Send,
        estimates: Uses = Uses.DIRECT | Uses.CROSS,
        central: bool = False,
    ) -> None:
        """Check the order of the steps, and sort them by kind.

        Args:
            steps: `MEASURE`, then any steps that send, and then `UPDATE`.
            estimates: The channels that each transmitter estimates.
            central: Whether all users are in one batch, and so need no messages among them.
        """
        self.sends = tuple(step for step in steps if not isinstance(step, Work))
        if steps != (MEASURE, *self.sends, UPDATE):
            raise ValueError("A script is MEASURE, then any steps that send, and then UPDATE.")
        self.estimates = estimates
        self.central = central

        self.messages = self._steps_of(SendMessages)
        self.measurements = next(iter(self._steps_of(SendMeasurements)), None)
        self.sounding = next((one for one in self.sends if isinstance(one, Sounding)), None)
        self.sharing = next((one.sharing for one in self._steps_of(ShareReports)), None)
        if self.measurements is not None and len(self.messages) > 1:
            before_second = self.sends[: self.sends.index(self.messages[1])]
            if self.measurements not in before_second:
                raise ValueError("SendMeasurements must come before the second SendMessages.")

    def _steps_of(self, kind: type[SendT]) -> tuple[SendT, ...]:
        return tuple(step for step in self.sends if isinstance(step, kind))

    @property
    def uses(self) -> Uses:
        """All that a transmitter knows, besides the messages that it holds."""
        if self.measurements is None:
            return self.estimates
        sinr = Uses.SINR if self.measurements.shows_sinr else Uses.NOTHING
        return self.estimates | Uses.INTERFERENCE | sinr

    @property
    def in_step(self) -> bool:
        """Whether users try out points on the air, and all take each step together."""
        return self.sharing is not None and self.sharing.in_step

    @property
    def needs_exact_data(self) -> bool:
        """Whether all users must work from the very same measurements and reports."""
        return self.in_step or self.central


def priced_script(sizes: Array | None, sharing: Sharing | None = None) -> Script:
    """The usual script, with prices of these sizes [node], and with shared reports if asked."""
    shared = () if sharing is None else (ShareReports(sharing),)
    return Script(MEASURE, *shared, SendMessages(sizes), SendMeasurements(), UPDATE)
