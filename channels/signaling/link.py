"""The one interface of a link, which carries the messages of one flow.

A flow is one kind of message, such as prices, and the ledger is the count of all that is sent. A
trial is one of the runs that are computed together.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ...core.arrays import Array
from ...core.state import Stateful


class Moment(NamedTuple):
    """When something is sent. A round has one turn or several, counted from 0.

    Measurements and reports are first sent in round 0, and messages among users in round 1.
    """

    round: int
    turn: int


class Outbox(NamedTuple):
    """What each sender has to say, padded with zeros."""

    values: Array  # [trial, sender, scalars]
    # The next two are [trial, sender], and are given only if messages vary in size.
    sizes: Array | None = None  # A size of 0 says nothing.
    forms: Array | None = None  # Each is a code for the message's layout, as agreed beforehand.


class Link(Stateful, ABC):
    """It bills what is sent to the ledger, and keeps the newest message that each listener has.

    A route is a place where a copy of one sender's message is held.
    """

    # On an ideal link each sender has one route, which holds exactly what it last said. Callers
    # may then skip the work of reading it back. They get the same result if they do not.
    is_ideal: ClassVar[bool] = False

    @abstractmethod
    def send(self, outbox: Outbox, speaking: Array, now: Moment) -> None:
        """Send the messages of the senders that `speaking` [trial, sender] marks.

        Whatever is due by `now` is then delivered.
        """

    @property
    @abstractmethod
    def received(self) -> Array:
        """What the listeners hold, [trial, route, scalars], and zeros where nothing has come."""

    @property
    @abstractmethod
    def sequence(self) -> Array:
        """The number of the message that each route holds, [trial, route], or 0 for none."""

    @property
    @abstractmethod
    def current_at(self) -> Array:
        """The last round in which each route held its sender's newest message, [trial, route]."""

    @property
    def confirmed_at(self) -> Array:
        """Like `current_at`, but a sender's silence does not count as news."""
        return self.current_at

    def open_only(self, routes: Array) -> None:
        """From now on, deliver only on the routes that this mask [trial, route] marks."""
        raise NotImplementedError("The listeners of this link share their copies.")

    @abstractmethod
    def most_bits(self, waiting: Array) -> Array:
        """The most payload bits that sending `waiting` [sender, scalars] once can take.

        There is an entry for each encoder, which includes all its unicast copies.
        """
