"""Sounding the network: once, and again when its channels or those who take part have changed.

In a sounding, a link scheduler learns all channel gains at once. Users send tones to measure them.
If it is `central`, they send their gains to the coordinator, which announces who is on and who is
off. The `Briefing` is what the method makes of all that for its users' updates. A node is a user or
a shared resource.
"""

from collections.abc import Mapping

import numpy as np

from ...agents.methods.script import Sounding, SoundingView
from ...channels.signaling.clock import Clock
from ...channels.signaling.codecs import OnOff
from ...channels.signaling.flows import Flow
from ...channels.signaling.frames import CONTROL, MEASUREMENT, Frame
from ...channels.signaling.link import Moment, Outbox
from ...channels.signaling.prices import Briefing
from ...channels.signaling.quantizer import EXACT_BITS
from ...core.arrays import Array, flat
from ...core.state import State, common
from ..schedules.base import Turn
from .step import ComingTurn, Delivered, Step
from .users import Users


class Sounded(State):
    """The network as of the last sounding."""

    present: Array  # [trial, node]: those that took part
    bystanders: Array  # [trial, node]: those that were on the air, and did not take part
    count: Array  # [trial]: the soundings so far
    round: int = common(default=0)  # that of the channels


class SoundingStep(Step):
    """Its tones, gains and schedule always arrive exactly, so their links only count them."""

    heading = MEASUREMENT

    def __init__(self, users: Users, sounding: Sounding) -> None:
        """Open the flows of the tones, the gains and the announcement. They are only counted."""
        super().__init__(users)
        self.sounding = sounding
        nodes = users.problem.nodes
        self.carriers = users.problem.messages.cost_size
        self.peers = users.problem.pairs().mutual(nodes)

        tones = Flow("tones", Frame.TONE, nodes, np.full(nodes, self.carriers), counted_only=True)
        gains = Flow("gains", Frame.GAINS, nodes, counted_only=True)
        schedule = Flow(
            "schedule",
            Frame.SCHEDULE,
            nodes,
            sizes=np.array([nodes * self.carriers]),
            codec=OnOff(),
            from_coordinator=True,
            counted_only=True,
        )
        self.tone_link = self.transport.open(tones)
        self.gain_link = self.transport.open(gains)
        self.schedule_link = self.transport.open(schedule)

        nobody = ~users.everyone
        self.sounded = Sounded(present=nobody, bystanders=nobody, count=np.zeros(len(nobody), int))
        self._briefing: Briefing | None = None  # It follows from the state, so it is not saved.

    def stateful_parts(self) -> Mapping[str, State]:
        return {"sounded": self.sounded}

    def keep(self, trials: Array) -> None:
        super().keep(trials)
        self._briefing = None

    def send(self, turn: Turn, delivered: Delivered) -> None:
        """Sound the channels if they or the participants have changed, and brief the users."""
        sounded = self.sounded
        status = self.users.status
        present = (status.reachable if self.sounding.central else status.alive) & ~status.quit
        bystanders = status.alive & ~present
        channel_round = turn.now.round - 1 if self.users.problem.dynamics.varies else 0

        others_take_part = (present != sounded.present) | (bystanders != sounded.bystanders)
        is_due = others_take_part.any(1) | (channel_round != sounded.round)
        if is_due.any():
            self._bill(present & is_due[:, None], turn.now)
            sounded.present = present
            sounded.bystanders = bystanders
            sounded.round = channel_round
            sounded.count = sounded.count + is_due
            self._briefing = None
        if self._briefing is None:
            self._briefing = self.sounding.brief(self._view())
        delivered.briefing = self._briefing

    def _view(self) -> SoundingView:
        """The network as the last sounding showed it. Bystanders count as noise.

        It has all users with their estimated channels, the pairs of them of which either disturbs
        the other, and as `background` [trial·node, scalars] the interference from the bystanders.
        """
        sounded = self.sounded
        problem = self.users.problem
        everyone = problem.whole.at(sounded.round)
        from_bystanders = everyone.emit(everyone.silenced(self.users.x, flat(sounded.bystanders)))
        return SoundingView(
            everyone.estimated(),
            self.peers,
            sounded.present,
            background=problem.measurements(from_bystanders.sum(0)),
            repeated=sounded.count > 1,
            trials=self.transport.trials,
        )

    def _gain_scalars(self, present: Array) -> Array:
        """The scalars [trial, node] in each one's gains: to its own receiver, and to the others."""
        problem = self.plan.problem
        listeners, senders = problem.pairs()
        reached = [np.bincount(listeners, own[senders], problem.nodes) for own in present]
        return np.asarray((1 + np.array(reached, int)) * present * self.carriers)

    def _bill(self, present: Array, now: Moment) -> None:
        """Count a sounding by these nodes [trial, node]."""
        no_values = np.zeros((*present.shape, 0))
        if self.sounding.tones:
            self.tone_link.send(Outbox(no_values), self.sounding.tones * present, now)
        if self.sounding.central:
            self.gain_link.send(Outbox(no_values, self._gain_scalars(present)), present, now)
            self.schedule_link.send(Outbox(no_values), present.max(1, keepdims=True), now)

    def _coming_bits(self) -> tuple[Array, int] | None:
        """The bits of each node's gains [node] and of the schedule, if a sounding can be due.

        It is None if all trials have been sounded, and no fault or change of channel can call for
        another sounding. A sounding that is not central sends no bits.
        """
        problem = self.plan.problem
        if self.sounded.count.all() and not (self.plan.faults or problem.dynamics.varies):
            return None
        if not self.sounding.central:
            return np.zeros(problem.nodes, int), 0
        gains = EXACT_BITS * self._gain_scalars(np.ones((1, problem.nodes), bool))[0]
        return gains, problem.nodes * self.carriers

    def most_bits(self, cycles: int) -> int:
        """The bits of the gains and the schedule of a sounding, or 0 if none can be due.

        A round has at most one sounding, so the updates per user, `cycles`, do not matter.
        """
        coming = self._coming_bits()
        if coming is None:
            return 0
        gains, schedule = coming
        return int(gains.sum()) + schedule

    def longest_ms(self, clock: Clock, turn: ComingTurn) -> float:
        """The milliseconds of a sounding and its schedule, or 0 if none can be due in this turn."""
        coming = self._coming_bits()
        if coming is None or not turn.is_first:
            return 0.0
        gains, schedule = coming
        answer = clock.transit(CONTROL, schedule).max() if schedule else 0.0
        return float(clock.transit(MEASUREMENT, gains).max() + answer)
