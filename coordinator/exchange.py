"""The steps of a round, for any groups of users: send prices, update and emit, and measure."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import is_not
from typing import NamedTuple

import numpy as np

from ..agents.batch import Emission, Quote, Turn
from ..channels.signaling.frames import Frame
from ..channels.signaling.impairments import Moment
from ..channels.signaling.link import Link
from ..channels.signaling.sending import Outbox
from ..channels.signaling.transport import Transport
from ..core.arrays import Array, Rows, flat, widened
from ..core.state import State
from .control import Control
from .faults import Status
from .hosts.base import Host
from .plan import Plan
from .schedules.base import Act, Measure, Step
from .sounding import Sounder


class Latest(State):
    """What each node has last worked out, [trial, node, ...]."""

    prices: Array
    sizes: Array  # of prices that vary: see `Messages`
    forms: Array
    measured: Array  # what its receiver has for its transmitter
    unreported: Array  # and has yet to send
    ready: Array  # it was alive at its last measurement
    moving: Array  # its last call was an update
    seconds: Array
    informed: Array  # the round whose start was shown by the measurement that it last acted on
    finished: Array  # see `Finishes`


class Pending(NamedTuple):
    """A call that a group has under way."""

    updates: bool  # or else it measures
    whole: bool  # its emission replaces the group's earlier one; or its quote has a report
    answer: Emission | Quote | None = None  # if that was fetched before its turn


class Exchange:
    """Stands in for the air, and passes every message to the transport."""

    def __init__(self, plan: Plan, host: Host, transport: Transport, status: Status) -> None:
        self.plan, self.problem, self.host, self.transport = plan, plan.problem, host, transport
        self.trials, self.groups, shape = transport.trials, host.groups, status.alive.shape
        self.everyone = range(len(host.groups))
        self.latest = Latest(
            prices=np.zeros((*shape, 0)),
            sizes=np.zeros(shape, int),
            forms=np.zeros(shape, int),
            measured=np.zeros((*shape, transport.measurements.received.shape[2])),
            unreported=np.zeros(shape, bool),
            ready=np.ones(shape, bool),
            moving=np.zeros(shape, bool),
            seconds=np.zeros(shape),
            informed=np.zeros(shape, int),
            finished=np.zeros(shape, bool),
        )
        self.control, self.clock = Control(plan, transport, shape), transport.clock
        sounding = plan.flows.sounding
        self.sounder = None if sounding is None else Sounder(plan, sounding, transport)
        if isinstance(transport.measurements, Link):  # a coded measurement includes the noise
            self._floor = self.problem.measurement_floor()[:, : self.latest.measured.shape[2]]
        self.measured_turn = 0
        self.pending: dict[int, Pending] = {}
        self.parts: list[Array] = [np.zeros(0)] * len(host.groups)  # each group's share of the air
        self.air: Array = np.zeros(0)
        self.shown: Mapping[str, Array] = {}  # for the observer, flat like a batch's rows
        self.rates: Array | None = None  # everyone's, if all have just measured
        self.outer_rounds, self.needs_measurement = 0, True
        self.carried: set[str] = set()  # see `Emission`
        self.open_round(0, status)

    def open_round(self, round_: int, status: Status) -> None:
        if not round_ or any(map(is_not, status, getattr(self, "status", status))):
            self._all = np.ones(status.alive.shape, bool)
            self.listening = status.alive & ~status.quit  # a resting user still checks its response
            if self.plan.flows.in_step:  # one that misses the table cannot take part
                self.listening = self.listening & status.reachable
            self.able = self.listening & ~status.resting
            asking = self.listening if self.plan.schedule.in_turns else ~status.quit
            self.transport.prices.connect(status.alive, status.side, asking)
        self.round, self.status = round_, status
        self.updates = np.zeros(status.alive.shape, int)
        self.solver_iterations, self.staleness = 0, np.zeros(len(status.alive), int)

    def begin(self, start: int) -> None:
        for group in self.everyone:
            alive = self.status.alive[:, self.groups[group]].ravel()
            self.host.submit(group, "begin", start, None if alive.all() else alive, self.trials)
            self.pending[group] = Pending(True, True)
        self.perform(Measure(Moment(0, 0), self.everyone, True))
        self.collect(self.everyone)

    def perform(self, step: Step) -> None:
        self.collect(step.groups)
        if isinstance(step, Act):
            self._act(step)
        elif isinstance(step, Measure):
            self._measure(step)

    @property
    def moving(self) -> Array:
        return self.latest.moving

    @property
    def reports(self) -> Array:
        """[trial, node, column], as the coordinator holds them."""
        return self.transport.reports.held.values

    def reported_utility(self) -> Array:
        return self.problem.combine(self.reports[:, :, 0], self.latest.ready)

    def overdue(self, round_: int, max_staleness: int) -> Array:
        return self.transport.prices.overdue(round_, max_staleness)

    def first_done(self) -> int:
        fetched = [group for group, call in self.pending.items() if call.answer is not None]
        return min(fetched) if fetched else self.host.first_done()

    def _members(self, groups: Sequence[int]) -> Array:
        if len(groups) == len(self.groups):
            return self._all
        members = ~self._all
        for group in groups:
            members[:, self.groups[group]] = True
        return members

    def _is_over(self) -> Array | None:
        """[trial, 1]: all have finished for good, so that no price or pilot is of any use."""
        if not self.plan.finishes or self.plan.revises:
            return None
        return np.asarray((self.latest.finished | ~self.listening).all(1, keepdims=True))

    def _send_prices(self, step: Act, acting: Array, over: Array | None) -> tuple[Array, Array]:
        """Returns who may act on what it then holds, and the age of each one's oldest price."""
        link, status, latest, now = self.transport.prices, self.status, self.latest, step.now
        schedule, bound = self.plan.schedule, self.plan.schedule.staleness_bound
        forced = None if bound is None else link.overdue(now.round, bound)
        present = latest.ready & status.alive & ~status.dozing
        allowed = present & self.listening & acting
        turn = allowed if schedule.in_turns else None
        listeners = ~status.quit if turn is None and np.count_nonzero(status.quit) else turn
        varying = self.plan.flows.price_sizes is None
        outbox = Outbox(latest.prices, *((latest.sizes, latest.forms) if varying else ()))
        speaking = present & (step.speaking if forced is None else step.speaking | forced)
        speaking = speaking if over is None else speaking & ~over
        link.send(outbox, speaking, now, forced, listeners)
        if np.count_nonzero(status.expired):
            link.forget(status.expired)
        ages = now.round - link.oldest(now.round, turn)
        if np.count_nonzero(ages):
            allowed = allowed if bound is None else allowed & (ages <= bound)
            self.staleness = np.maximum(self.staleness, (ages * allowed).max(1))
        return allowed, ages

    def _report_measurements(self, wanted: Array, now: Moment) -> None:
        """From receivers to their transmitters. Prices and utility reports need no such message,
        since the receivers work those out.
        """
        latest, link = self.latest, self.transport.measurements
        wanted = wanted & ~latest.finished if self.plan.finishes else wanted
        heard = latest.measured + self._floor if isinstance(link, Link) else latest.measured
        link.send(Outbox(heard), wanted & latest.unreported, now)
        latest.unreported = latest.unreported & ~wanted

    def _known_measurements(self, moving: Array) -> tuple[Array, Array | None]:
        """Who has a measurement to act on, and what transmitters hold unless it is the truth."""
        link, latest, known = self.transport.measurements, self.latest, self.latest.measured
        if isinstance(link, Link) and self.plan.flows.uses_channels:
            held, needless = link.held, self.problem.measurement_sizes == 0
            moving, known = moving & ((held.sequence > 0) | needless), link.received - self._floor
            known = known * (held.sequence > 0)[:, :, None]
            places, sizes = self.problem.message_places, self.problem.measurement_sizes
            known = known * (
                np.arange(known.shape[2]) < sizes[:, None] if places is None else places
            )
            # One that was sent at the end of a round shows the start of the next.
            shows = held.current_at + (
                not self.plan.schedule.on_demand and self.plan.schedule.has_barrier
            )
            latest.informed = np.where(
                moving, np.where(needless, self.round, shows), latest.informed
            )
        elif not self.problem.estimates_err:
            return moving, None
        return moving, widened(known, self.problem.measurements(self.air).shape[1])

    def _act(self, step: Act) -> None:
        plan, status, now, latest, control = (
            self.plan,
            self.status,
            step.now,
            self.latest,
            self.control,
        )
        if self.clock is not None and now.turn:
            self.clock.end_turn()
        acting, shared = control.announce(step), None
        if step.shares_reports and plan.flows.sharing is not None:
            shared = control.share(
                self.reports, latest.ready & status.alive, self.reported_utility(), status, now
            )
        moving, ages = self._send_prices(step, acting, over := self._is_over())
        silent = over is not None and bool(over.all())
        prices = self.transport.held_prices(self.problem.cost_size, now)
        if self.sounder is not None:
            briefing = self.sounder.briefing(self.problem, status, self.shown["x"], now.round)
            prices = replace(prices, briefing=briefing)
        if plan.link.delivery == "air" and not silent:
            prices = replace(prices, pilots=control.pilots(latest.ready & status.alive, now))
        if plan.schedule.on_demand:
            self._report_measurements(moving, now)
        moving, measured = self._known_measurements(moving)
        lag = control.lag(ages, moving, now.round) if plan.flows.needs_lag else 0.0
        if self.clock is not None:
            self.clock.note_updates(moving)
        if self.transport.airtime is not None:
            self.transport.airtime.note_updates(moving if over is None else moving & ~over)
        all_groups = len(step.groups) == len(self.groups)
        latest.moving = moving if all_groups else np.where(step.acting, moving, latest.moving)
        channel_round = step.channel_round
        resting, tolerance = np.count_nonzero(status.resting), plan.stop.user_tolerance or 0.0
        pauses, alone = (status.pause[0] * moving[0]).tolist(), len(self.groups) == 1
        for group in step.groups:
            rows = self.groups[group]
            if channel_round is None and not moving[:, rows].any():
                continue
            turn = Turn(
                round=now.round,
                prices=prices if alone or prices.common else prices.take(rows),
                moving=moving[:, rows].ravel(),
                able=self.able[:, rows].ravel(),
                alive=status.alive[:, rows].ravel(),
                shared=shared if alone or shared is None else shared.take(rows),
                channel_round=channel_round,
                pause=sum(pauses[rows]),
                resting=status.resting[:, rows].ravel() if resting else None,
                tolerance=tolerance,
                measured=None if measured is None else flat(measured[:, rows]),
                lag=lag,
            )
            self.host.submit(group, "respond", turn)
            self.pending[group] = Pending(True, channel_round is not None)

    def _measure(self, step: Measure) -> None:
        latest, some = self.latest, step.measuring
        members = self._members(step.groups) if some is None else some
        measured = self.problem.measurements(self.air)
        measured = measured.reshape(*members.shape, measured.shape[1])
        if noise := self.plan.link.measurement_noise:
            rngs = self.trials("measurement noise", *step.now)
            draws = np.array([rng.standard_normal(measured.shape[1:]) for rng in rngs])
            measured = measured * (1 + noise * draws)
        if self.needs_measurement:
            own = measured[:, :, : latest.measured.shape[2]]
            everyone = members is self._all
            latest.measured = (
                own if everyone else np.where(members[:, :, None], own, latest.measured)
            )
            latest.unreported = latest.unreported | members
        if not self.plan.schedule.on_demand:
            self._report_measurements(members & self.listening, step.now)
        alive = self.status.alive
        latest.ready = alive if members is self._all else np.where(members, alive, latest.ready)
        for group in step.groups:
            rows = self.groups[group]
            chosen = None if some is None or some[:, rows].all() else some[0, rows].nonzero()[0]
            self.host.submit(group, "measure", flat(measured[:, rows]), step.now.round, chosen)
            self.pending[group] = Pending(False, step.reports)
        self._measuring, self.measured_turn = members, step.now.turn

    def settle(self, groups: Sequence[int]) -> None:
        """Fetch the answers that are under way, and keep them for their turn."""
        busy = [g for g in groups if g in self.pending and self.pending[g].answer is None]
        for group, answer in zip(busy, self.host.results(busy) if busy else (), strict=True):
            assert isinstance(answer, Emission | Quote)
            self.pending[group] = Pending(*self.pending[group][:2], answer)

    def collect(self, groups: Sequence[int]) -> None:
        if not self.pending:
            return
        self.settle(groups)
        calls = {group: self.pending.pop(group) for group in groups if group in self.pending}
        emissions = {g: c.answer for g, c in calls.items() if isinstance(c.answer, Emission)}
        quotes = {g: c.answer for g, c in calls.items() if isinstance(c.answer, Quote)}
        whole = any(call.whole for call in calls.values())
        if emissions:
            self._take_emissions(emissions, whole)
        if quotes:
            self._take_quotes(quotes, whole)

    def _take_emissions(self, emissions: dict[int, Emission], whole: bool) -> None:
        for group, emission in emissions.items():
            rows = self.groups[group]
            if len(self.groups) == 1:
                self.shown = emission.shown
            for name, values in emission.shown.items() if len(self.groups) > 1 else ():
                if name not in self.shown:
                    whole_shape = (self.problem.nodes, *values.shape[1:])
                    self.shown = {**self.shown, name: np.zeros(whole_shape, values.dtype)}
                self.shown[name][rows] = values
            self.updates[:, rows] += self.latest.moving[:, rows]
            self.solver_iterations += emission.solver_iterations
            self.outer_rounds = max(self.outer_rounds, emission.outer_rounds)
            self.needs_measurement = emission.needs_measurement
            self.carried.update(emission.carried)
            if emission.finished is not None and self.plan.finishes:
                self._note_finished(rows, emission.finished)
            if whole:
                self.parts[group] = emission.air
            else:
                self.air = self.air + emission.air.sum(0)
        if whole:
            self.air = np.concatenate(self.parts).sum(0)

    def _note_finished(self, rows: slice, finished: Array) -> None:
        """A user tells the coordinator when it has finished, and when it has to go on after all."""
        before, now = self.latest.finished, self.latest.finished.copy()
        now[:, rows] = finished.reshape(len(now), -1)
        if (now != before).any():
            self.transport.notify(Frame.STOP, now & ~before, self.round)
            self.transport.notify(Frame.REJOIN, before & ~now, self.round)
            self.latest.finished = now

    def _take_quotes(self, quotes: dict[int, Quote], reported: bool) -> None:
        latest, trials, speaking = self.latest, len(self.updates), self._members(list(quotes))
        if self.plan.schedule.keeps_time:
            speaking = self._measuring
        rates = [quote.rates for quote in quotes.values() if quote.rates is not None]
        self.rates = np.concatenate(rates) if rates and speaking is self._all else None
        reports = np.zeros((*self.updates.shape, next(iter(quotes.values())).reports.shape[1]))
        for group, quote in quotes.items():
            own, count, width = (
                self.groups[group],
                len(quote.prices) // trials,
                quote.prices.shape[1],
            )
            whole = count == own.stop - own.start
            rows: Rows = own if whole else own.start + speaking[0, own].nonzero()[0]
            if width > latest.prices.shape[2]:
                latest.prices = widened(latest.prices, width)
            if quote.sizes is None or quote.forms is None:
                latest.prices[:, rows, :width] = quote.prices.reshape(trials, count, width)
            else:  # saying nothing leaves an earlier message waiting, if it has not yet been sent
                said = np.flatnonzero(quote.sizes)
                nodes = np.arange(self.problem.nodes)[rows][said]
                latest.prices[0, nodes] = widened(quote.prices[said], latest.prices.shape[2])
                latest.sizes[0, nodes], latest.forms[0, nodes] = (
                    quote.sizes[said],
                    quote.forms[said],
                )
                self.transport.prices.offer(nodes)
            latest.seconds[:, rows] = quote.seconds.reshape(trials, count)
            reports[:, rows] = quote.reports.reshape(trials, count, -1)
        if reported:
            now = Moment(self.round, self.measured_turn)
            self.transport.reports.send(Outbox(reports), speaking & latest.ready, now)

    def keep(self, trials: Array, rows: Array, status: Status) -> None:
        """Drop the other trials of a stack, between rounds."""
        self.latest.keep(trials)
        self.control.state.keep(trials)
        if self.sounder is not None:
            self.sounder.keep(trials)
        self.problem = self.problem.take(trials)
        self.shown = {name: values[rows] for name, values in self.shown.items()}
        self.host.keep(self.problem.whole, rows)
        self.open_round(self.round, status)
