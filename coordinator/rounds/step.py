"""A step that sends: it owns its flows, and passes what they bring on to the users' update.

A method's script lists the steps of its round. A flow is one kind of message, such as prices. A
round has one turn or several, in each of which messages are sent and some users then update.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ...agents.methods.script import Shared
from ...channels.signaling.clock import Clock
from ...channels.signaling.prices import NO_PRICES, Briefing, Prices
from ...core.arrays import Array
from ...core.state import Stateful
from ..schedules.base import Turn
from .users import Users


@dataclass
class Delivered:
    """What the steps of one turn have brought to the transmitters so far."""

    moving: Array  # [trial, node]: those that will update. A step can take some out.
    composing: Array | None = None  # [trial, node]: those that will make a later exchange's message
    prices: Prices = NO_PRICES  # the messages that they hold from the latest exchange
    ages: Array | int = 0  # [trial, node or 1]: the age in rounds of each one's oldest message
    measured: Array | None = None  # [trial, node, scalars]: what they hold, unless it is the truth
    shared: Shared | None = None
    briefing: Briefing | None = None
    lag: float = 0.0


class ComingTurn(NamedTuple):
    """A turn of the next round, for a limit on its time."""

    acting: Array  # [trial, node]: those that may update in it
    is_first: bool
    is_last: bool


class Step(Stateful, ABC):
    """The coordinator's side of a step in a method's script."""

    heading: ClassVar[int]  # The ledger counts its messages under this place in `KINDS`.

    def __init__(self, users: Users) -> None:
        self.users = users
        self.plan = users.plan
        self.transport = users.transport

    @abstractmethod
    def send(self, turn: Turn, delivered: Delivered) -> None:
        """Send this turn's messages, and enter in `delivered` what the users then hold."""

    def follow_faults(self) -> None:
        """Take note that `users.status` has changed."""

    def most_bits(self, cycles: int) -> Array | int:
        """An upper bound on the payload bits that it sends in a round: one number, or [trial].

        `cycles` is the number of updates by each user in that round.
        """
        return 0

    def longest_ms(self, clock: Clock, turn: ComingTurn) -> Array | float:
        """The longest that its messages can take in this turn: one number, or [trial]."""
        return 0.0
