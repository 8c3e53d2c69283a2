"""The users' reports to the coordinator, and what it passes back to them of those.

A node is a user or a shared resource. `users.latest.ready` [trial, node] marks those that were
alive at their last measurement, whose reports count. A flow describes one kind of message, and its
link carries it. A table is one broadcast of the shared reports. `cycles` is the number of updates
by each user in a round.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...agents.methods.script import Shared, Sharing
from ...channels.signaling.clock import Clock
from ...channels.signaling.flows import Flow
from ...channels.signaling.frames import CONTROL, Frame
from ...channels.signaling.link import Moment, Outbox
from ...channels.signaling.quantizer import EXACT_BITS
from ...core.arrays import Array, flat
from ...core.state import State
from ..schedules.base import Turn
from .step import ComingTurn, Delivered, Step
from .users import Users


class ReportStep(Step):
    """Every script has it: after a measurement, each user reports its utility for the stop rule."""

    heading = CONTROL

    def __init__(self, users: Users) -> None:
        """Open the flow from each user to the coordinator."""
        super().__init__(users)
        self.flow = Flow(
            name="reports",
            frame=Frame.REPORT,
            nodes=users.problem.nodes,
            settings=self.plan.link.controlling,
            codec=self.plan.codecs.control,
            stream="REPORT ",
            always_refreshed=True,  # The stop rule needs reports that are known to be true.
        )
        if self.plan.finishes:  # Such users say when they have finished, and report nothing.
            self.link = self.transport.open_unsent(self.flow)
        else:
            self.link = self.transport.open(self.flow)

    @property
    def held(self) -> Array:
        """The reports [trial, node, column] that the coordinator holds. Column 0 is the utility."""
        return self.link.received

    def utility(self) -> Array:
        """The network's utility [trial], as far as the coordinator knows it."""
        return self.users.problem.scoring.combine(self.held[:, :, 0], self.users.latest.ready)

    def oldest(self) -> Array | None:
        """The round [trial] of the oldest report that counts, or None if all are always fresh."""
        if self.link.is_ideal:
            return None
        counted = self.users.latest.ready
        return np.asarray(np.where(counted, self.link.confirmed_at, self.users.round).min(1))

    def after_measuring(self, reports: Array, measuring: Array, now: Moment) -> None:
        """Send the reports [trial, node, column] of the receivers that `measuring` marks."""
        self.link.send(Outbox(reports), measuring & self.users.latest.ready, now)

    def send(self, turn: Turn, delivered: Delivered) -> None:
        """Reports bring nothing to a transmitter, and have been sent by now."""

    def _bits(self) -> Array:
        """The most bits of each node's report."""
        return self.link.most_bits(self.held[0]) * (not self.plan.finishes)

    def most_bits(self, cycles: int) -> int:
        return cycles * int(self._bits().sum())

    def longest_ms(self, clock: Clock, turn: ComingTurn) -> float:
        """The milliseconds of the slowest report. Only a round's last turn sends any."""
        return float(clock.transit(CONTROL, self._bits()).max()) if turn.is_last else 0.0


class Missed(State):
    tables: Array  # [trial, node]: the broadcasts since it was last within reach


class SharingStep(Step):
    """Once in a round, the coordinator broadcasts what the method makes of the reports.

    Users that are down or cut off hear nothing.
    """

    heading = CONTROL

    def __init__(self, users: Users, sharing: Sharing, reports: ReportStep) -> None:
        """Open the flow of the broadcast, and one for the broadcasts that a user has missed."""
        super().__init__(users)
        self.sharing = sharing
        self.reports = reports
        flow = replace(
            reports.flow,
            name="shared reports",
            frame=Frame.SHARED_REPORTS,
            stream="SHARED_REPORTS ",
            from_coordinator=True,
            uneven=True,
            always_refreshed=False,
        )
        self.link = self.transport.open(flow)
        catching_up = Flow(
            "missed reports", flow.frame, flow.nodes, from_coordinator=True, counted_only=True
        )
        self.catch_up_link = self.transport.open(catching_up)
        self.missed = Missed(tables=np.zeros(users.everyone.shape, int))

    def stateful_parts(self) -> Mapping[str, State]:
        return {"missed": self.missed}

    def send(self, turn: Turn, delivered: Delivered) -> None:
        """Broadcast the reports if this turn does so, and put what users get into `delivered`."""
        if not turn.shares_reports:
            return
        users = self.users
        counted = users.latest.ready & users.status.alive
        reports = self.reports.held * counted[:, :, None]
        message = self.sharing.message(reports, self.reports.utility())
        reached = users.status.reachable
        if self.sharing.in_step:
            self._catch_up(reached, message.shape[1], turn.now)

        outbox = Outbox(message[:, None])
        speaking = np.ones((len(message), 1), bool)
        if self.link.is_ideal or self.plan.script.needs_exact_data:  # All have the same copy.
            self.link.send(outbox, speaking, turn.now)
            values = self.sharing.read(self.link.received[:, 0].copy(), reached.shape[1])
            all_follow = self.plan.script.needs_exact_data or reached.all()
            delivered.shared = Shared(values, flat(counted), None if all_follow else flat(reached))
        else:
            self.link.open_only(reached)
            before = self.link.sequence.copy()
            self.link.send(outbox, speaking, turn.now)
            is_news = flat(self.link.sequence > before)
            delivered.shared = Shared(flat(self.link.received).T.copy(), flat(counted), is_news)

    def _catch_up(self, reached: Array, scalars: int, now: Moment) -> None:
        """Where all take each step together, a user that returns is sent the tables that it missed.

        It stands still meanwhile, so its batch can follow the tables as they come.
        """
        owed = (self.missed.tables * reached).sum(1, keepdims=True)
        if owed.any():
            sizes = np.full(owed.shape, scalars)
            self.catch_up_link.send(Outbox(np.zeros((*owed.shape, 0)), sizes), owed, now)
        self.missed.tables = (self.missed.tables + 1) * ~reached

    def _bits(self) -> Array:
        """The most bits [trial] of a broadcast, with the tables that its users are owed."""
        message = self.sharing.message(self.reports.held[:1], np.zeros(1))
        owed = self.missed.tables.sum(1)
        return np.asarray(self.link.most_bits(message).sum() + owed * EXACT_BITS * message.size)

    def most_bits(self, cycles: int) -> Array:
        return cycles * self._bits()

    def longest_ms(self, clock: Clock, turn: ComingTurn) -> Array | float:
        """The most milliseconds that sharing the reports takes. Only a round's first turn does."""
        if not turn.is_first:
            return 0.0
        return np.asarray(clock.transit(CONTROL, self._bits()[:, None]).max(1))
