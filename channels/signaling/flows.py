"""A flow: a named kind of message, with who hears it and what befalls it on the way.

A node is anyone who sends or listens. A link carries one flow, and the ledger counts its messages
under a heading: price, measurement or control. `Pairs` lists listeners and senders, each [pair].
`settings` is the flow's part of the scenario's `[link]`, and `padding` drops the scalars of
antennas that do not exist.
"""

from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Array
from .codecs import BatchCodec, Uniform
from .frames import PRICE, Frame
from .padding import Padding
from .routes import Pairs, Routes
from .settings import PERFECT, Effect, LinkSettings


@dataclass(frozen=True)
class Flow:
    """Prices, measurements, reports, notices and a method's own exchanges are all flows."""

    name: str  # Its link is saved under this name.
    frame: Frame  # This decides its heading in the ledger.
    nodes: int
    sizes: Array | None = None  # [sender], in scalars. It is None if the messages tell.
    settings: LinkSettings = PERFECT
    codec: BatchCodec = field(default_factory=Uniform)
    padding: Padding | None = None
    stream: str = ""  # The names of its random streams begin with this.

    # Who hears whom. By default, each node sends to one listener of its own.
    from_coordinator: bool = False  # Then the one sender is heard by every node.
    pairs: Pairs | None = None  # These are given for messages among users.
    wanted: Array | None = None  # [trial or 1, pair]: those that do listen, if not all do.

    # When it is sent, and how its listeners fare.
    in_turns: bool = False  # It is sent only for the listeners whose turn it is.
    uneven: bool = False  # Something besides the link, such as a crash, can keep it from some.
    changes_are_known: bool = False  # Listeners can tell when a message must have changed.
    zero_is_known: bool = False  # Silence at the start stands for a message of zeros.
    always_refreshed: bool = False  # A silent sender repeats itself even if nothing can be lost.

    counted_only: bool = False  # Its values reach their listeners outside the transport.

    @property
    def senders(self) -> int:
        return 1 if self.from_coordinator else self.nodes

    @property
    def is_among_users(self) -> bool:
        """Whether users send it to each other. All such messages count as prices in the ledger."""
        return self.frame.heading == PRICE

    @property
    def may_miss(self) -> bool:
        """Whether a listener can fail to get a message."""
        return self.uneven or self.settings.may_miss

    @property
    def graph(self) -> Pairs:
        """Each listener with each sender that it hears."""
        if self.pairs is not None:
            return self.pairs
        everyone = np.arange(self.nodes)
        return Pairs(everyone, np.zeros_like(everyone) if self.from_coordinator else everyone)

    @property
    def is_addressed(self) -> bool:
        """Whether each listener is sent its own messages, at its own times."""
        return self.settings.delivery == "unicast" and self.in_turns

    @property
    def listeners_fare_alike(self) -> bool:
        """Whether one copy of each message can stand for those of all its listeners."""
        # Among users, `link.noise` is added to the total price instead of to each message.
        adds_noise = Effect.COST_NOISE in self.settings.effects and not self.is_among_users
        return not (self.uneven or self.settings.impairs_listeners or adds_noise)

    def routes(self) -> Routes:
        """Where the copies of its messages are held.

        There is one copy for each sender if its listeners fare alike and are not addressed one by
        one, and else one for each pair.
        """
        has_messages = np.ones(self.senders, bool) if self.sizes is None else self.sizes > 0
        return Routes(
            self.graph,
            has_messages,
            self.wanted,
            self.nodes,
            shared=self.listeners_fare_alike,
            unicast=self.settings.delivery == "unicast",
            addressed=self.is_addressed,
        )
