"""The steps of a round, for any groups of users: send prices, respond and emit, measure
and quote.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..agents.batch import Emission, Quote, Turn
from ..agents.protocol import Shared, State
from ..channels.arrays import Array
from ..channels.frames import COORDINATOR, Frame, Sizes, carry, notice
from ..channels.link import Link
from ..channels.prices import Prices
from .faults import Status
from .hosts.base import Host
from .ledger import Ledger
from .plan import Plan

FROM_COORDINATOR = np.array([COORDINATOR])


class Exchange:
    """Stands in for the air, and holds the latest that each user has emitted, quoted
    and reported.
    """

    STATE = ("parts", "air", "shown", "quotes", "reports", "ready", "seconds", "outer")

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
        self.outer = 0
        self.open_round(status)

    def open_round(self, status: Status) -> None:
        self.status, self.able = status, status.alive & ~status.frozen
        self.link.connect(status.alive, status.side)
        self.updates = np.zeros(self.problem.nodes, int)
        self.inner_iterations = self.staleness = 0

    def begin(self, start: int) -> None:
        for group in self.everyone:
            self.host.submit(group, "begin", start)
        self.take_emissions(self.everyone, self.host.results(self.everyone), whole=True)
        self.measure((0, 0), report=True)

    def announce(self, frame: Frame, round_: int) -> None:
        self.ledger.add(notice(frame, FROM_COORDINATOR, round_))

    def send_prices(self, now: tuple[int, int], awake: Array) -> tuple[Prices, Array]:
        """Returns what everyone then holds, and who may act on it."""
        link, status, round_ = self.link, self.status, now[0]
        bound = self.plan.schedule.max_staleness
        forced = np.zeros_like(awake) if bound is None else link.overdue(round_, bound)
        present = self.ready & status.alive & ~status.dozing
        self.ledger.add(*link.transmit(self.quotes, present & (awake | forced), forced, now))
        if status.expired.any():
            link.forget(status.expired)
        self.ages = round_ - link.oldest(round_)
        allowed = present & self.able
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
        for group in groups:
            rows = self.host.groups[group]
            own = prices if len(self.everyone) == 1 or prices.common else prices.take(rows)
            masks = moving[rows], self.able[rows], status.alive[rows]
            self.host.submit(group, "respond", Turn(own, *masks, shared, round_, sum(pauses[rows])))

    def take_emissions(self, groups: Sequence[int], answers: list[Emission], whole: bool) -> None:
        """`whole` emissions replace a group's earlier ones; the others are changes."""
        for group, (air, shown, inner_iterations, outer) in zip(groups, answers, strict=True):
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
        heard = np.zeros(measured.shape)
        for size, nodes in self.measurement_sizes.split(members & self.status.alive):
            heard[nodes, :size], sent = carry(
                Frame.MEASUREMENT, nodes, now[0], measured[nodes, :size]
            )
            self.ledger.add(sent)
        if not self.status.alive.all():  # nothing is sent to the dead, and their quotes go unread
            heard[~self.status.alive] = measured[~self.status.alive]
        self.ready = np.where(members, self.status.alive, self.ready)
        for group in groups:
            self.host.submit(group, "measure", heard[self.host.groups[group]])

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

    def most_bits(self, turns: int) -> int:
        """An upper bound on the payload bits of the next round."""
        reports = self.reports.size + {"nothing": 0, "totals": self.reports.shape[1] * turns}.get(
            self.method.shares, self.reports.size
        )
        measurements = turns * int(self.measurement_sizes.scalars.sum())
        return int(64 * (reports + measurements)) + turns * self.link.coder.most_bits()

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.STATE}

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
