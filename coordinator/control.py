"""What the coordinator tells the users: whose turn it is, the shared reports, and the lag."""

import numpy as np

from ..agents.methods.declarations import Shared
from ..channels.signaling.frames import Frame
from ..channels.signaling.impairments import Moment
from ..channels.signaling.link import Link
from ..channels.signaling.pilots import Pilots, loudest
from ..channels.signaling.quantizer import EXACT
from ..channels.signaling.sending import Outbox
from ..channels.signaling.transport import Transport
from ..core.arrays import Array, flat
from ..core.state import State
from .faults import Status
from .plan import Plan
from .schedules.base import Act

LAG_MEMORY = 100  # updates
LAG_CHANGE = 0.15  # a node reports its lag when 1 + lag has changed by this share


class Told(State):
    """[trial, node]."""

    missed_tables: Array
    updates: Array
    last_update: Array  # the round
    lag: Array  # the mean age of the node's oldest price, plus its own sleep, in rounds
    reported_lag: Array


class Control:
    def __init__(self, plan: Plan, transport: Transport, shape: tuple[int, ...]) -> None:
        self.plan, self.transport = plan, transport
        zeros = np.zeros(shape, int)
        least = zeros + plan.schedule.least_lag
        self.state = Told(
            missed_tables=zeros,
            updates=zeros,
            last_update=zeros,
            lag=0.0 * zeros,
            reported_lag=least,
        )

    def announce(self, step: Act) -> Array:
        """Returns those whose turn it is, but for any that miss the call."""
        transport, called = self.transport, step.called
        if step.announcements is None or called is None:
            return step.acting
        unicast = transport.control.delivery == "unicast"
        transport.notify(
            Frame.TURN, called.sum(1) if unicast else step.announcements, step.now.round
        )
        if transport.notice_loss is None:
            return step.acting
        return np.asarray(step.acting & ~(called & transport.notice_loss.lost(step.now)))

    def share(
        self, reports: Array, present: Array, utility: Array, status: Status, now: Moment
    ) -> Shared:
        """`reports` is [trial, node, column]. Users that are down or cut off hear nothing."""
        flows, link = self.plan.flows, self.transport.shared_reports
        assert flows.sharing is not None
        message, reached = (
            flows.sharing.message(reports * present[:, :, None], utility)[:, None],
            status.reachable,
        )
        speaking, nodes = np.ones((len(message), 1), bool), reached.shape[1]
        if flows.in_step:
            self._catch_up(reached, message.shape[2])
        if isinstance(link, Link) and not (flows.in_step or flows.central):
            link.open, before = reached, link.held.sequence.copy()
            link.send(Outbox(message), speaking, now)
            return Shared(
                flat(link.held.values).T.copy(), flat(present), flat(link.held.sequence > before)
            )
        link.send(Outbox(message), speaking, now)
        values = flows.sharing.read(link.held.values[:, 0].copy(), nodes)
        everyone = flows.in_step or flows.central or reached.all()
        return Shared(values, flat(present), None if everyone else flat(reached))

    def _catch_up(self, reached: Array, scalars: int) -> None:
        """Where all take each step together, a user that returns is sent the tables that it missed.

        It stands still meanwhile, so its batch can follow the tables as they come.
        """
        state = self.state
        if (owed := (state.missed_tables * reached).sum(1)).any():
            self.transport.acknowledged(Frame.SHARED_REPORTS, owed, scalars, EXACT * scalars)
        state.missed_tables = (state.missed_tables + 1) * ~reached

    def lag(self, ages: Array, moving: Array, round_: int) -> float:
        """The largest lag that any node has observed and reported, as all are told it."""
        state, before = self.state, self.state.reported_lag.max()
        sample = ages + np.maximum(round_ - state.last_update - 1, 0) * (state.updates > 0)
        state.updates = state.updates + moving
        state.lag = state.lag + moving * (sample - state.lag) / state.updates.clip(1, LAG_MEMORY)
        state.last_update = np.where(moving, round_, state.last_update)
        lag = np.maximum(state.lag, self.plan.schedule.least_lag)
        if (news := np.abs((1 + lag) / (1 + state.reported_lag) - 1) > LAG_CHANGE).any():
            self.transport.notify(Frame.LAG, news, round_, lag)
            state.reported_lag = np.where(news, lag, state.reported_lag)
            largest = state.reported_lag.max(1)
            self.transport.notify(Frame.LAG, largest != before, round_, largest)
        return float(state.reported_lag.max())

    def pilots(self, senders: Array, now: Moment) -> Pilots:
        """All scale their pilots alike, so that the loudest one is at the limit.

        To agree on that, each sender reports its level, and the coordinator announces the scale.
        """
        plan, link = self.plan, self.transport.prices
        prices, limit = link.received[0], plan.link.pilot_limit
        pilots = Pilots(
            now,
            sent_at=flat(link.held.sent_at).copy(),
            oldest_in_flight=min((one.sent_round for one in link.in_flight), default=now.round),
            length=int(plan.problem.antennas().receive.sum()),
            price_per_watt=0.0,
        )
        if limit is None or not prices.size:
            return pilots
        level = loudest(prices, plan.problem.receive_antennas)
        self.transport.notify(Frame.PILOT_LEVEL, senders, now.round, level * senders)
        self.transport.notify(Frame.PILOT_SCALE, np.ones(1, int), now.round, np.array([level]))
        return pilots._replace(price_per_watt=level / limit)
