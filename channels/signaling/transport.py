"""The transport that every message crosses: a link for each flow, and the accounts of them all.

A flow is one kind of message, such as prices, and its link carries it. The ledger counts messages
and bits, the clock milliseconds, and `Airtime` symbols. A notice is a control message with at most
one scalar, such as a call to a user's turn or a request to resend. A route is where one copy of a
message is held. A `Moment` is a round and a turn.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.state import State, Stateful
from ...core.streams import Trials
from .airtime import Airtime
from .clock import Clock
from .flows import Flow
from .frames import Frame
from .ideal_links import CountingLink, IdealLink, NoticeLink, UnsentLink
from .impairments import impairments_of
from .ledger import Ledger
from .link import Link, Moment, Outbox
from .routed_link import RoutedLink
from .settings import PERFECT, LinkSettings


class Accounts(Stateful):
    """What signaling costs in bits, in time and in air time, over all of a run's starts."""

    def __init__(
        self, ledger: Ledger, clock: Clock | None = None, airtime: Airtime | None = None
    ) -> None:
        """This also has the ledger pass each of its counts on to the clock and the air time."""
        self.ledger = ledger
        self.clock = clock
        self.airtime = airtime
        ledger.meters = tuple(meter.note for meter in (clock, airtime) if meter is not None)

    def stateful_parts(self) -> Mapping[str, State | Stateful]:
        parts = {"ledger": self.ledger, "clock": self.clock, "airtime": self.airtime}
        return {name: part for name, part in parts.items() if part is not None}


class Transport(Stateful):
    """The steps of a round open their flows here. It picks the fastest link that each allows."""

    def __init__(
        self, trials: Trials, accounts: Accounts, nodes: int, control: LinkSettings = PERFECT
    ) -> None:
        """`control` is the link of the control messages, which can lose calls and requests."""
        self.trials = trials
        self.accounts = accounts
        self.nodes = nodes
        self.links: dict[str, Link] = {}
        self._notice_links: dict[tuple[Frame, bool], NoticeLink] = {}
        # Calls and requests are sent ahead of time and have no values, so only loss touches them.
        notices = Flow("notices", Frame.TURN, nodes, settings=control, stream="notice ")
        self._notice_impairments = impairments_of(notices, trials)

    def stateful_parts(self) -> Mapping[str, Stateful]:
        return {"accounts": self.accounts, "notices": self._notice_impairments, **self.links}

    def open(self, flow: Flow) -> Link:
        """The link of a flow in which each node has one listener, or hears the coordinator.

        It is registered for checkpoints. It only counts if the values travel another way, follows
        each route if messages are impaired, unicast or padded, and otherwise delivers at once.
        """
        link: Link
        if flow.counted_only:
            link = CountingLink(flow, self.accounts.ledger)
        elif flow.settings.impairs or flow.settings.delivery == "unicast" or flow.padding:
            return self.open_routed(flow)
        else:
            link = IdealLink(flow, self.accounts.ledger)
        self._add(flow, link)
        return link

    def open_routed(self, flow: Flow) -> RoutedLink:
        """The link of a flow whose deliveries are followed route by route, as among users."""
        clock = self.accounts.clock
        is_timed = flow.is_among_users and clock is not None and not clock.has_barrier
        link = RoutedLink(
            flow,
            self.accounts.ledger,
            impairments_of(flow, self.trials),
            self._request_resends,
            clock if is_timed else None,
        )
        self._add(flow, link)
        return link

    def open_unsent(self, flow: Flow) -> Link:
        """A link for values that only the record needs. It bills nothing."""
        link = UnsentLink(replace(flow, settings=PERFECT), self.accounts.ledger)
        self._add(flow, link)
        return link

    def _add(self, flow: Flow, link: Link) -> None:
        """Register a flow's link under the flow's name, which must be new in a checkpoint too."""
        if flow.name in self.stateful_parts():
            raise ValueError(f"Two flows have the name '{flow.name}'. Rename one.")
        self.links[flow.name] = link

    def notify(self, frame: Frame, counts: Array, round_: int, value: Array | None = None) -> None:
        """Send notices. Each type of them is a flow, which is opened when it is first needed.

        Args:
            frame: Their type, which for most of them says everything.
            counts: How many each node sends, [trial, node], or the coordinator, [trial].
            round_: The present round.
            value: The one scalar that they carry, if any. It is shaped like `counts`.
        """
        from_coordinator = counts.ndim == 1
        link = self._notice_links.get((frame, from_coordinator))
        if link is None:
            flow = Flow(frame.name, frame, self.nodes, from_coordinator=from_coordinator)
            link = NoticeLink(flow, self.accounts.ledger)
            self._notice_links[frame, from_coordinator] = link
        speaking = counts.reshape(len(counts), -1)
        values = (
            np.empty((*speaking.shape, 0)) if value is None else value.reshape(*speaking.shape, 1)
        )
        link.send(Outbox(values), speaking, Moment(round_, 0))

    def lost_notices(self, now: Moment) -> Array | bool:
        """The nodes [trial, node] whose call or request is lost now, or False for none."""
        return self._notice_impairments.lost(now)

    def _request_resends(self, counts: Array, now: Moment) -> Array:
        """Bill the listeners' requests to resend, whose `counts` are [trial, node].

        It returns a mask [trial, node] of the nodes whose requests would not be lost now, whether
        or not they sent any.
        """
        self.notify(Frame.RESEND, counts, now.round)
        return np.asarray(~(np.zeros(counts.shape, bool) | self.lost_notices(now)))
