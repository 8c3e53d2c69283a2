"""The measurements of interference, on their way from each receiver to its own transmitter.

Prices and utility reports need no such message, since the receivers work those out themselves.

A node is a user or a shared resource. `delivered` collects what a turn brings to the transmitters:
its `moving` marks those that will update, and its `composing` those that will make a message for a
later exchange. Of the link, `received` is what each transmitter holds, `sequence` is the number of
that message or 0 for none, and `current_at` is the last round in which it was the newest. A link
that `is_ideal` delivers everything exactly.
"""

from collections.abc import Mapping

import numpy as np

from ...channels.signaling.clock import Clock
from ...channels.signaling.flows import Flow
from ...channels.signaling.frames import MEASUREMENT, Frame
from ...channels.signaling.link import Moment, Outbox
from ...channels.signaling.padding import padding_of
from ...core.arrays import Array, widened
from ...core.state import State
from ..schedules.base import Turn
from .step import ComingTurn, Delivered, Step
from .users import Users


class Feedback(State):
    measured: Array  # [trial, node, scalars]: the interference that each receiver last measured
    unsent: Array  # [trial, node]: That has yet to be sent.
    # [trial, node]: The measurement that it last acted on showed the start of this round.
    acted_on: Array


class MeasurementStep(Step):
    """A measurement is sent at once or, if the schedule says so, when its user's turn comes."""

    heading = MEASUREMENT

    def __init__(self, users: Users) -> None:
        """Open the flow from each receiver to its own transmitter."""
        super().__init__(users)
        problem = users.problem
        flow = Flow(
            name="measurements",
            frame=Frame.MEASUREMENT,
            nodes=problem.nodes,
            sizes=problem.messages.measurement_sizes,
            settings=self.plan.link.measuring,
            codec=self.plan.codecs.measurement,
            padding=padding_of(problem.messages.places, problem.messages.measurement_sizes),
            stream="MEASUREMENT ",
            counted_only=bool(users.host.regions),
        )
        self.link = self.transport.open(flow)
        # With several exchanges, all who pass messages on need a measurement, whoever's turn it is.
        self._serves_relays = len(self.plan.script.messages) > 1
        shape = users.everyone.shape
        self.width = self.link.received.shape[2]
        self.feedback = Feedback(
            measured=np.zeros((*shape, self.width)),
            unsent=np.zeros(shape, bool),
            acted_on=np.zeros(shape, int),
        )

    def stateful_parts(self) -> Mapping[str, State]:
        return {"feedback": self.feedback}

    def after_measuring(self, measured: Array, measuring: Array, now: Moment) -> None:
        """Take what the receivers that `measuring` marks have read, [trial, node, scalars]."""
        feedback = self.feedback
        if self.users.latest.needs_measurement:
            newest = measured[:, :, : self.width]
            if measuring is not self.users.everyone:
                newest = np.where(measuring[:, :, None], newest, feedback.measured)
            feedback.measured = newest
            feedback.unsent = feedback.unsent | measuring
        if not self.plan.schedule.on_demand:
            self._send_to(measuring & self.users.listening, now)

    def _noise(self) -> Array:
        """What a receiver hears when nobody sends, [node or 1, scalars or 1]."""
        return self.users.problem.noise_measurement()[:, : self.width]

    def _send_to(self, transmitters: Array, now: Moment) -> None:
        """Send these nodes [trial, node] their measurements, if they have not had them yet."""
        feedback = self.feedback
        if self.plan.finishes:
            transmitters = transmitters & ~self.users.latest.finished
        # A receiver hears the noise too, which matters as soon as a link changes the values.
        heard = feedback.measured if self.link.is_ideal else feedback.measured + self._noise()
        self.link.send(Outbox(heard), transmitters & feedback.unsent, now)
        feedback.unsent = feedback.unsent & ~transmitters

    def send(self, turn: Turn, delivered: Delivered) -> None:
        """Give the transmitters the measurements that they hold, unless those are simply exact."""
        if self.plan.schedule.on_demand:
            needing = delivered.moving
            if delivered.composing is not None:
                needing = needing | delivered.composing
            self._send_to(needing, turn.now)

        if not self.link.is_ideal:
            self._hold_back_uninformed(delivered)
            held = self._held()
        elif self.users.problem.dynamics.estimates_err:  # They have to read it with other channels.
            held = self.feedback.measured
        else:  # Transmitters know just what their receivers do.
            return
        width = self.users.problem.measurements(self.users.latest.air).shape[1]
        delivered.measured = widened(held, width)

    def _hold_back_uninformed(self, delivered: Delivered) -> None:
        """Let only those act that have a measurement, and note how recent each one's is."""
        needs_none = self.users.problem.messages.measurement_sizes == 0
        is_informed = (self.link.sequence > 0) | needs_none
        delivered.moving = delivered.moving & is_informed
        if delivered.composing is not None:
            delivered.composing = delivered.composing & is_informed

        # One that was sent at the end of a round shows the start of the next.
        schedule = self.plan.schedule
        shows_next_round = schedule.has_barrier and not schedule.on_demand
        shown_round = np.where(
            needs_none, self.users.round, self.link.current_at + shows_next_round
        )
        self.feedback.acted_on = np.where(delivered.moving, shown_round, self.feedback.acted_on)

    def _held(self) -> Array:
        """The interference that transmitters hold, [trial, node, scalars], and 0 where none."""
        problem = self.users.problem
        exists = problem.messages.places
        if exists is None:
            exists = np.arange(self.width) < problem.messages.measurement_sizes[:, None]
        has_arrived = (self.link.sequence > 0)[:, :, None]
        return np.asarray((self.link.received - self._noise()) * has_arrived * exists)

    def acted_on_one_since(self, rounds: Array) -> Array | bool:
        """Whether each node [trial, node] acted on a measurement after these rounds [trial]."""
        if self.link.is_ideal:
            return True
        return np.asarray(self.feedback.acted_on > rounds[:, None])

    def most_bits(self, cycles: int) -> int:
        """A bound on the measurements' bits in a round with `cycles` updates by each user."""
        in_every_turn = self.plan.schedule.in_turns and self._serves_relays
        times = cycles * self.plan.problem.users if in_every_turn else cycles
        return times * int(self.link.most_bits(self.feedback.measured[0]).sum())

    def longest_ms(self, clock: Clock, turn: ComingTurn) -> Array | float:
        """The milliseconds that the slowest measurement of `turn` can take: alike, or [trial]."""
        bits = self.link.most_bits(self.feedback.measured[0])
        times = clock.transit(MEASUREMENT, bits) * (bits > 0)
        if self.plan.schedule.on_demand and not self._serves_relays:
            return np.asarray((times * turn.acting).max(1))
        return float(times.max(initial=0))
