"""The observer of a network that is held in regions, which work out what it needs."""

from typing import cast

import numpy as np

from ...agents.judges import PricedJudge
from ...agents.problems.radio import RadioProblem
from ...agents.problems.radio_users import Limits
from ...agents.protocol import Reading
from ..hosts.base import Host
from ..hosts.regional import RegionalHost
from ..plan import Plan
from .observer import Observation, Observer, Point


class RegionalObserver(Observer):
    needs_strategies = False

    def __init__(self, plan: Plan, host: Host) -> None:
        super().__init__(plan)
        assert isinstance(host, RegionalHost)
        self.host = host

    def plain(self, point: Point, reading: Reading, with_rates: bool = True) -> Observation:
        rates = reading.rate.reshape(1, -1)
        utility = point.problem.combine(reading.utility.reshape(1, -1), point.alive)
        measures = {"utility": utility, "sum_rate": rates.sum(1), "min_rate": rates.min(1)}
        return Observation(measures, rates)

    def observe(self, point: Point, thorough: bool, final: bool = False) -> Observation:
        assert isinstance(self.judge, PricedJudge)
        found = self.host.findings(self.judge.selfish, final)
        reading = Reading(x=point.x, utility=found.utility, rate=found.rate)
        row, rates, _ = self.plain(point, reading)
        if not (thorough and np.isfinite(row["utility"]).any()):
            return Observation(row, rates)
        more = {"violation": found.violation.max(), "residual": found.residual.max()}
        if final:
            gain = found.gain.sum()
            more["attainable_gain"] = gain / max(found.size.sum(), gain, 1e-300)
            if (
                circuits := cast(RadioProblem[Limits], point.problem).data.circuit_power
            ) is not None:
                more["watts"] = (found.spent + circuits).sum()
        return Observation(row | {name: np.array([value]) for name, value in more.items()}, rates)
