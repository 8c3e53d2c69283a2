"""The one loop: rounds from one start, for a stack of trials. A single run is a stack of one."""

from collections.abc import Callable, Iterator

import numpy as np

from ..agents.protocol import Reading
from ..channels.signaling.frames import Frame
from ..channels.signaling.transport import Accounts, Transport
from ..core.arrays import Array
from .exchange import Exchange
from .hosts.base import Host
from .plan import Plan
from .record.observer import Observation, Observer, Point
from .schedules.base import Schedule
from .signaling_plan import flows
from .stopping.rule import StopRule

WORTH_DROPPING = 0.6  # finished trials stay in a stack while more than this share of it plays on


class Engine:
    """After each round, `observed`, `billed` and `outcomes` say what came of it."""

    observed: Observation
    billed: Array  # [trial, ledger column]

    def __init__(
        self, plan: Plan, host: Host, schedule: Schedule, accounts: Accounts, observer: Observer
    ) -> None:
        self.plan, self.host, self.schedule, self.observer = plan, host, schedule, observer
        self.trials, self.accounts = plan.trials.copy(), accounts
        self.faults = plan.new_faults(self.trials)
        self.transport = Transport(
            self.trials, accounts, *flows(plan, self.faults, bool(host.regions))
        )
        self.exchange = Exchange(plan, host, self.transport, self.faults.status(0))
        schedule.begin(self.exchange)
        # Judging a stack's trials one by one would cost more than their rounds.
        judge = None if host.stacked else lambda: self.judged().measures
        self.stop = StopRule(self.exchange, schedule, self.faults, judge)
        self.places = np.arange(self.trials.count)  # of the trials still held, in the plan's stack
        self.outcomes = np.zeros(self.trials.count, int)
        self.just_ended = self.outcomes > 0
        self._judged: tuple[int, Observation] | None = None

    @property
    def round(self) -> int:
        return self.exchange.round

    def rounds(self, start: int | None, seconds: Callable[[], float]) -> Iterator[None]:
        """Yields after round 0 and each later one. With no `start`, it goes on from where it is."""
        if start is not None:
            self.exchange.begin(start)
            self.stop.begin(self.exchange.reported_utility())
            self._close_round()
        while True:
            outcomes = self.stop.outcomes(self.observed.measures["utility"], seconds())
            news = outcomes * (self.outcomes == 0)
            self.just_ended, self.outcomes = news > 0, self.outcomes + news
            yield
            playing = (self.outcomes == 0).nonzero()[0]
            if not len(playing):
                return
            if len(playing) < WORTH_DROPPING * len(self.outcomes):
                self._keep(playing)
            self._play_round()

    def _play_round(self) -> None:
        exchange, round_ = self.exchange, self.round + 1
        self.stop.before_round()
        absent = exchange.status.absent
        exchange.open_round(round_, self.faults.enter(round_))
        if self.transport.airtime is not None:
            self.transport.airtime.open_round()
        if exchange.status.absent is not absent:
            self.transport.notify(Frame.STOP, exchange.status.absent & ~absent, round_)
            self.transport.notify(Frame.REJOIN, absent & ~exchange.status.absent, round_)
        if self.plan.faults and exchange.status.killed.any():
            self.host.kill(exchange.status.killed[0])
        for step in self.schedule.steps(round_, exchange):
            exchange.perform(step)
        self.stop.after_round()
        self._close_round()

    def _close_round(self) -> None:
        exchange, observer, point = self.exchange, self.observer, self.point()
        thorough = observer.is_thorough(self.round)
        if self._judged is not None and self._judged[0] == self.round and not self.plan.is_random:
            measures, rates, _ = self._judged[1]
            plain = {
                k: v for k, v in measures.items() if thorough or k not in ("residual", "violation")
            }
            self.observed = Observation(plain, rates)
        elif (
            thorough or not (observer.trusts_users and point.alive.all()) or exchange.rates is None
        ):
            self.observed = observer.observe(point, thorough)
        else:
            reading = Reading(x=point.x, utility=exchange.reports[:, :, 0], rate=exchange.rates)
            self.observed = observer.plain(point, reading, with_rates=not self.host.stacked)
        if exchange.clock is not None:
            exchange.clock.end_turn()
        self.billed = self.transport.ledger.close_round()

    def point(self) -> Point:
        exchange = self.exchange
        x = exchange.shown["x"] if self.observer.needs_strategies else np.zeros(0)
        return Point(exchange.problem, self.round, x, exchange.status.alive, exchange.air)

    def judged(self) -> Observation:
        """All that the observer can say of the present point."""
        if self._judged is None or self._judged[0] != self.round:
            self._judged = self.round, self.observer.observe(self.point(), True, final=True)
        return self._judged[1]

    def _keep(self, trials: Array) -> None:
        nodes = self.plan.problem.nodes
        for part in (self.trials, self.faults, self.transport, self.schedule.state, self.stop):
            part.keep(trials)
        rows = (nodes * trials[:, None] + np.arange(nodes)).ravel()
        self.exchange.keep(trials, rows, self.faults.status(self.round))
        self.places, self.outcomes = self.places[trials], self.outcomes[trials]
