"""The steps of a round, for any groups of users: send prices, respond and emit, measure
and quote.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..agents.batch import Emission, Quote, Turn
from ..agents.protocol import Shared, State
from ..channels.signaling.frames import COORDINATOR, Frame, Sizes, carry, notice
from ..channels.signaling.ledger import Ledger
from ..channels.signaling.link import Link
from ..channels.signaling.prices import Prices
from ..core.arrays import Array
from .faults import Status
from .hosts.base import Host
from .plan import Plan

FROM_COORDINATOR = np.array([COORDINATOR])


class Exchange:
    """Stands in for the air, and holds the latest that each user has emitted, quoted
    and reported.
    """

    STATE = (
        *("parts", "air", "shown", "quotes", "reports", "ready", "seconds", "outer"),
        *("measured", "unreported"),
    )

    def __init__(self, plan: Plan, host: Host, link: Link, ledger: Ledger, status: Status) -> None:
        self.plan, self.host, self.link, self.ledger, self.status = plan, host, link, ledger, status
        self.problem, self.method = plan.problem, plan.method
        nodes = plan.problem.nodes
        self.everyone = range(len(host.groups))
        self.measurement_sizes = Sizes(plan.problem.measurement_sizes)
        self.parts: list[Array] = [np.zeros(0)] * len(host.groups)
        self.air: Array = np.zeros(0)
        self.reports: Array = np.zeros((0, 0))
        self.shown: State = {}
        self.rates: Array | None = None  # everyone's, if all have just measured
        self.quotes = np.zeros((nodes, link.sizes.width))
        self.ready = np.ones(nodes, bool)  # was alive at its last measurement
        self.seconds = np.zeros(nodes)
        self.round, self.outer, self.needs_measurement = 0, 0, True
        # What each receiver has for its transmitter, and whether it has yet to send that.
        self.measured = np.zeros((nodes, self.measurement_sizes.width))
        self.unreported = np.zeros(nodes, bool)
        self.open_round(status)

    def open_round(self, status: Status) -> None:
        self.status, self.able = status, status.alive & ~status.frozen
        self.listening = status.alive & ~status.quit  # a resting user still checks its response
        self.link.connect(
            status.alive, status.side, self.listening if self.link.in_turns else ~status.quit
        )
        self.updates = np.zeros(self.problem.nodes, int)
        self.inner_iterations = self.staleness = 0

    def begin(self, start: int) -> None:
        for group in self.everyone:
            self.host.submit(group, "begin", start)
        self.take_emissions(self.everyone, self.host.results(self.everyone), whole=True)
        self.measure((0, 0), report=True)

    def announce(self, frame: Frame, round_: int) -> None:
        self.ledger.add(notice(frame, FROM_COORDINATOR, round_))

    def send_prices(
        self, now: tuple[int, int], awake: Array, chosen: Array
    ) -> tuple[Prices, Array]:
        """Returns what everyone then holds, and which of the chosen may act on it."""
        link, status, round_ = self.link, self.status, now[0]
        self.round = round_
        bound = self.plan.schedule.max_staleness
        forced = np.zeros_like(awake) if bound is None else link.overdue(round_, bound)
        present = self.ready & status.alive & ~status.dozing
        allowed = present & self.listening & chosen
        listeners = allowed if link.in_turns else ~status.quit if status.quit.any() else None
        speaking = present & (awake | forced)
        self.ledger.add(*link.transmit(self.quotes, speaking, forced, now, listeners))
        if status.expired.any():
            link.forget(status.expired)
        self.ages = round_ - link.oldest(round_, allowed if link.in_turns else None)
        if bound is not None:
            allowed &= self.ages <= bound
        return link.prices(self.problem.cost_size, now), allowed

    def share_reports(self, round_: int) -> Shared | None:
        if self.method.shares == "nothing":
            return None
        alive = self.ready & self.status.alive
        values = self.reports * alive[:, None]
        if self.method.shares == "totals":
            values = np.append(self.reported_utility(), values[:, 1:].sum(0))
        decoded, sent = carry(Frame.SHARED_REPORTS, FROM_COORDINATOR, round_, values.reshape(1, -1))
        self.ledger.add(sent)
        return Shared(decoded.reshape(values.shape), alive)

    def reported_utility(self) -> float:
        return self.problem.combine(self.reports[self.ready, 0])

    def ask_responses(
        self,
        groups: Sequence[int],
        prices: Prices,
        moving: Array,
        shared: Shared | None,
        round_: int | None,
    ) -> None:
        self.staleness = max(self.staleness, int(self.ages[moving].max(initial=0)))
        status, pauses = self.status, (self.status.pause * moving).tolist()
        if self.plan.on_demand:
            self.report_measurements(moving, self.round)
        resting, tolerance = status.resting.any(), self.plan.stop.user_tolerance or 0.0
        for group in groups:
            rows = self.host.groups[group]
            own = prices if len(self.everyone) == 1 or prices.common else prices.take(rows)
            masks = moving[rows], self.able[rows], status.alive[rows]
            rest = status.resting[rows] if resting else None, tolerance
            turn = Turn(own, *masks, shared, round_, sum(pauses[rows]), *rest)
            self.host.submit(group, "respond", turn)

    def take_emissions(self, groups: Sequence[int], answers: list[Emission], whole: bool) -> None:
        """`whole` emissions replace a group's earlier ones; the others are changes."""
        for group, answer in zip(groups, answers, strict=True):
            air, shown, inner_iterations, outer, self.needs_measurement = answer
            for name, values in shown.items():
                if name not in self.shown:
                    self.shown[name] = np.zeros((len(self.ready), *values.shape[1:]), values.dtype)
                self.shown[name][self.host.groups[group]] = values
            self.inner_iterations += inner_iterations
            self.outer = max(self.outer, outer)
            if whole:
                self.parts[group] = air
            else:
                self.air = self.air + air.sum(0)
        if whole:
            self.air = np.concatenate(self.parts).sum(0)

    def ask_quotes(self, groups: Sequence[int], now: tuple[int, int], members: Array) -> None:
        measured = self.problem.measurements(self.air)
        if noise := self.plan.link.measurement_noise:
            draw = self.plan.streams("measurement noise", *now).standard_normal(measured.shape)
            measured = measured * (1 + noise * draw)
        if self.needs_measurement:
            width = self.measured.shape[1]
            self.measured = np.where(members[:, None], measured[:, :width], self.measured)
            self.unreported = self.unreported | members
        if not self.plan.on_demand:
            self.report_measurements(members & self.listening, now[0])
        self.ready = np.where(members, self.status.alive, self.ready)
        for group in groups:
            self.host.submit(group, "measure", measured[self.host.groups[group]])

    def report_measurements(self, wanted: Array, round_: int) -> None:
        """From receivers to their transmitters. Prices and utility reports need no such message,
        since the receivers work those out.
        """
        for size, nodes in self.measurement_sizes.split(wanted & self.unreported):
            self.ledger.add(carry(Frame.MEASUREMENT, nodes, round_, self.measured[nodes, :size])[1])
        self.unreported = self.unreported & ~wanted

    def take_quotes(self, groups: Sequence[int], answers: list[Quote], round_: int | None) -> None:
        """With a round, the users report their utility too."""
        if not self.reports.size:
            self.reports = np.zeros((len(self.ready), answers[0].reports.shape[1]))
        fresh = np.zeros(len(self.ready), bool)
        rates = [answer.rates for answer in answers if answer.rates is not None]
        self.rates = np.concatenate(rates) if len(rates) == len(self.everyone) else None
        for group, answer in zip(groups, answers, strict=True):
            rows = self.host.groups[group]
            self.quotes[rows] = answer.prices[:, : self.quotes.shape[1]]
            self.seconds[rows], fresh[rows] = answer.seconds, True
            if round_ is not None:
                self.reports[rows] = answer.reports
        if round_ is not None and len(nodes := (fresh & self.ready).nonzero()[0]):
            self.reports[nodes], sent = carry(Frame.REPORT, nodes, round_, self.reports[nodes])
            self.ledger.add(sent)

    def measure(self, now: tuple[int, int], report: bool) -> None:
        self.ask_quotes(self.everyone, now, np.ones(len(self.ready), bool))
        self.take_quotes(
            self.everyone, self.host.results(self.everyone), now[0] if report else None
        )

    def most_bits(self, cycles: int) -> int:
        """An upper bound on the payload bits of a round in which each user acts so many times."""
        shared = {"nothing": 0, "totals": self.reports.shape[1], "table": self.reports.size}
        scalars = self.reports.size + shared[self.method.shares]
        scalars += int(self.measurement_sizes.scalars.sum())
        return int(cycles * (64 * scalars + self.link.most_bits()))

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.STATE}

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
