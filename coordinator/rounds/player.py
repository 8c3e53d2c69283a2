"""The player of a method's script. A schedule tells it who takes part, and when.

A script reads "measure, send, update". The player takes the measurement at the end of the turn
before, since that is when the new strategies are on the air and the record needs their rates. So
a `Turn` plays the steps that send and then the update, and a `Measure` follows it.

A node is a user or a shared resource, and a group is consecutive nodes that are computed together.
A step sends one kind of message, and enters what arrives in a `Delivered`. The air is the
interference at every receiver. Trials are draws of a network that are played together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...agents.calls import UpdateRequest
from ...agents.methods.script import Send, SendMeasurements, SendMessages, ShareReports, Sounding
from ...channels.signaling.clock import Clock
from ...channels.signaling.frames import CONTROL
from ...channels.signaling.link import Moment
from ...core.arrays import Array, flat
from ...core.state import State, Stateful, common
from ...core.streams import Trials
from ..schedules.base import Event, Measure, Schedule, Turn
from .calls import CallStep
from .lag import LagStep
from .measurements import MeasurementStep
from .messages import MessageStep, held_by_group
from .reports import ReportStep, SharingStep
from .sounding import SoundingStep
from .step import ComingTurn, Delivered, Step
from .users import PendingMeasurement, Users


class LastMeasurement(State):
    turn: int = common(default=0)  # Its reports are sent in this turn, whenever they come in.


class Player(Stateful):
    """It is also the `View` that a schedule has of the run."""

    def __init__(self, users: Users) -> None:
        """Set up the steps that every turn has, and then those of the method's script."""
        self.users = users
        self.plan = users.plan
        self.accounts = users.transport.accounts
        self.reports = ReportStep(users)
        self.messages: list[MessageStep] = []
        self.measurements: MeasurementStep | None = None
        # These are played in this order, and are saved under these names.
        self.steps: dict[str, Step] = {"calls": CallStep(users), "reports": self.reports}
        for declared in self.plan.script.sends:
            self._add_step(declared)
        self.last_measurement = LastMeasurement()
        self._measuring = users.everyone  # [trial, node]: those whose measurement is under way
        self.follow_faults()

    def _add_step(self, declared: Send) -> None:
        """Set up the coordinator's side of a step of the script."""
        users = self.users
        if isinstance(declared, SendMessages):
            self.messages.append(MessageStep(users, exchange=len(self.messages)))
            self.steps[declared.name] = self.messages[-1]
        elif isinstance(declared, SendMeasurements):
            self.measurements = self.steps["measurements"] = MeasurementStep(users)
        elif isinstance(declared, ShareReports):
            self.steps["shared reports"] = SharingStep(users, declared.sharing, self.reports)
        elif isinstance(declared, Sounding):
            self.steps["sounding"] = SoundingStep(users, declared)
        else:
            self.steps["lag"] = LagStep(users)

    def stateful_parts(self) -> Mapping[str, State | Stateful]:
        return {"last measurement": self.last_measurement, **self.steps}

    def follow_faults(self) -> None:
        """Take note that `users.status` has changed."""
        for step in self.steps.values():
            step.follow_faults()

    def begin(self, start: int) -> None:
        """Play round 0: the first strategies go on the air, and all measure them."""
        self.users.begin(start)
        self.play(Measure(Moment(0, 0), self.users.all_groups, is_reported=True))
        self.collect(self.users.all_groups)

    def play(self, event: Event) -> None:
        """Wait for whatever the event's groups have under way, and then start its work."""
        self.collect(event.groups)
        if isinstance(event, Turn):
            self._play_turn(event)
        elif isinstance(event, Measure):
            self._measure(event)

    # Sending, and updating.

    def _play_turn(self, turn: Turn) -> None:
        """Let each step send, and then ask the groups for the updates of those who may move."""
        users = self.users
        if self.clock is not None and turn.now.turn > 0:
            self.clock.end_turn()
        delivered = Delivered(moving=users.present & users.listening & turn.acting)
        for step in self.steps.values():
            step.send(turn, delivered)
        self._charge_updates(delivered.moving)

        if len(turn.groups) == len(users.groups):
            users.latest.moving = delivered.moving
        else:
            users.latest.moving = np.where(turn.acting, delivered.moving, users.latest.moving)
        if delivered.briefing is not None:
            delivered.prices = replace(delivered.prices, briefing=delivered.briefing)
        for group in turn.groups:
            must_emit = turn.channel_round is not None
            if must_emit or delivered.moving[:, users.groups[group]].any():
                users.request_update(group, self._update_request(turn, delivered, group))

    def _charge_updates(self, moving: Array) -> None:
        """Charge the time and the air time of the updates of these nodes [trial, node]."""
        if self.accounts.clock is not None:
            self.accounts.clock.note_updates(moving)
        if self.accounts.airtime is not None:
            finished = self.users.finished_for_good()
            self.accounts.airtime.note_updates(moving if finished is None else moving & ~finished)

    def _update_request(self, turn: Turn, delivered: Delivered, group: int) -> UpdateRequest:
        """One group's part of what has been delivered.

        Its arrays have a row for each of the group's nodes, one trial after another. Real sleep
        occurs only in a single run, so it is read from trial 0.
        """
        users = self.users
        status = users.status
        nodes = users.groups[group]
        moving = delivered.moving[:, nodes]
        shared = delivered.shared
        if shared is not None and len(users.groups) > 1:
            shared = shared.take(nodes)
        sleep_seconds = 0.0
        if self.plan.faults:
            sleep_seconds = float(status.sleep_seconds[0, nodes] @ moving[0])
        return UpdateRequest(
            round=turn.now.round,
            prices=held_by_group(delivered.prices, users.groups, group),
            moving=moving.ravel(),
            able=users.able[:, nodes].ravel(),
            alive=status.alive[:, nodes].ravel(),
            shared=shared,
            channel_round=turn.channel_round,
            sleep_seconds=sleep_seconds,
            resting=status.resting[:, nodes].ravel() if np.count_nonzero(status.resting) else None,
            resting_tolerance=self.plan.stop.user_tolerance or 0.0,
            measured=None if delivered.measured is None else flat(delivered.measured[:, nodes]),
            lag=delivered.lag,
        )

    # Measuring.

    def _measure(self, event: Measure) -> None:
        """Hand the receivers what they pick out of the air, and ask for their messages."""
        users = self.users
        measuring = users.members(event.groups) if event.measuring is None else event.measuring
        measured = self._from_the_air(event.now)
        if self.measurements is not None:
            self.measurements.after_measuring(measured, measuring, event.now)
        if measuring is users.everyone:
            users.latest.ready = users.status.alive
        else:
            users.latest.ready = np.where(measuring, users.status.alive, users.latest.ready)

        for group in event.groups:
            nodes = users.groups[group]
            rows = None
            if event.measuring is not None and not measuring[:, nodes].all():
                rows = np.flatnonzero(measuring[:, nodes])
            users.request_measurement(group, flat(measured[:, nodes]), rows, event.is_reported)
        self._measuring = users.everyone if event.measuring is None else event.measuring
        self.last_measurement.turn = event.now.turn

    def _from_the_air(self, now: Moment) -> Array:
        """What each receiver picks up, [trial, node, scalars], with `link.measurement_noise`.

        That is the interference without the thermal noise. The key gives each scalar's relative
        error.
        """
        users = self.users
        measured = users.problem.measurements(users.latest.air)
        measured = measured.reshape(*users.everyone.shape, measured.shape[1])
        noise = self.plan.link.measurement_noise
        if not noise:
            return measured
        generators = self.trials("measurement noise", *now)
        draws = np.array([rng.standard_normal(measured.shape[1:]) for rng in generators])
        return np.asarray(measured * (1 + noise * draws))

    def collect(self, groups: Sequence[int]) -> None:
        """Wait for these groups, and take in their updates or their measurements."""
        if self.users.pending:
            measurements = self.users.collect(groups)
            if measurements:
                self._take_measurements(measurements)

    def _take_measurements(self, calls: dict[int, PendingMeasurement]) -> None:
        """Put the new messages in their outboxes, and send the reports."""
        users = self.users
        answers = {group: call.answer for group, call in calls.items() if call.answer is not None}
        measuring = users.members(list(answers))
        if self._measuring is not users.everyone:
            measuring = measuring & self._measuring
        trials = len(measuring)
        columns = next(iter(answers.values())).reports.shape[1]
        reports = np.zeros((*measuring.shape, columns))

        for group, answer in answers.items():
            nodes = users.groups[group]
            senders: slice | Array = nodes
            if len(answer.reports) == trials * (nodes.stop - nodes.start):
                reports[:, nodes] = answer.reports.reshape(trials, -1, columns)
                users.latest.seconds[:, nodes] = answer.seconds.reshape(trials, -1)
            else:  # Only some of the group have measured.
                senders = measuring & users.members([group])
                reports[senders] = answer.reports
                users.latest.seconds[senders] = answer.seconds
            if self.messages:
                self.messages[0].put_waiting(answer.messages, senders)

        rates = [answer.rates for answer in answers.values() if answer.rates is not None]
        users.rates = np.concatenate(rates) if rates and measuring is users.everyone else None
        if any(call.is_reported for call in calls.values()):
            now = Moment(users.round, self.last_measurement.turn)
            self.reports.after_measuring(reports, measuring, now)

    # What the record and the stop rule ask about the messages among users.

    def oldest_message(self) -> Array:
        """The round [trial, node or 1] of each user's oldest message that can be renewed."""
        round_ = self.users.round
        if not self.messages:
            return np.full((len(self.users.everyone), 1), round_)
        oldest = self.messages[0].link.oldest(round_)
        for step in self.messages[1:]:
            oldest = np.minimum(oldest, step.link.oldest(round_))
        return oldest

    def missed(self) -> Array:
        """The deliveries to each node [trial, node] that have been dropped so far."""
        if not self.messages:
            return np.zeros(self.users.everyone.shape, int)
        missed = self.messages[0].link.held.missed.copy()
        for step in self.messages[1:]:
            missed += step.link.held.missed
        return missed

    def received(self) -> Array:
        """The messages that each node has received, and their bits: [2, trial, node]."""
        received = np.zeros((2, *self.users.everyone.shape), int)
        for step in self.messages:
            link = step.link
            received += [link.routes.by_listener(n) for n in (link.held.messages, link.held.bits)]
        return received

    def deliveries(self) -> dict[str, Array]:
        """How many deliveries were due, made and dropped, and are in flight. Each is [trial]."""
        by_step = [step.link.deliveries() for step in self.messages]
        none = np.zeros(len(self.users.everyone), int)
        names = ("due", "made", "dropped", "in_flight")
        return {name: sum((counts[name] for counts in by_step), none) for name in names}

    # What the next round can cost, so that a run stops before it overspends.

    def most_bits(self, schedule: Schedule) -> Array | int:
        """The most payload bits that the next round can take: one number, or [trial]."""
        cycles = schedule.most_updates(self)
        return sum(step.most_bits(cycles) for step in self.steps.values())

    def longest_turn_ms(self, acting: Array, is_first: bool, is_last: bool) -> Array:
        """The longest [trial] that a turn with a barrier takes if these [trial, node] may act."""
        clock = self.clock
        assert clock is not None
        turn = ComingTurn(acting, is_first, is_last)
        in_sequence = (clock.compute * acting).max(1)
        control = np.zeros(len(acting))  # Control messages travel side by side.
        for step in self.steps.values():
            if step.heading == CONTROL:
                control = np.maximum(control, step.longest_ms(clock, turn))
            else:
                in_sequence = in_sequence + step.longest_ms(clock, turn)
        return np.asarray(in_sequence + control)

    # The rest of a schedule's view.

    @property
    def trials(self) -> Trials:
        return self.users.transport.trials

    @property
    def clock(self) -> Clock | None:
        return self.accounts.clock

    def overdue(self, round_: int, max_staleness: int) -> Array:
        """The nodes [trial, node] that must speak now, or their message will be too old."""
        overdue = ~self.users.everyone
        for step in self.messages:
            overdue = overdue | step.link.overdue(round_, max_staleness)
        return overdue
