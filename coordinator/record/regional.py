"""The observer of a network that is held in regions, which work out what it needs.

A region is a part of a large sparse network that one actor holds. The driver is the process that
coordinates the run. There is only one trial, so each measure is [1], and the rates are [1, user] in
nats.
"""

import numpy as np

from ...agents.judges import PricedJudge
from ...agents.protocol import Reading
from ..hosts.base import Host
from ..hosts.regional import RegionalHost
from ..plan import Plan
from .observer import Observation, Observer, Point


class RegionalObserver(Observer):
    """It gets the same measures as `Observer`, without the driver ever holding the channels."""

    needs_strategies = False

    def __init__(self, plan: Plan, host: Host) -> None:
        super().__init__(plan)
        assert isinstance(host, RegionalHost)
        self.host = host

    def plain(self, point: Point, reading: Reading) -> Observation:
        utility = point.problem.scoring.combine(reading.utility.reshape(1, -1), point.alive)
        return Observation({"utility": utility}, reading.rate.reshape(1, -1))

    def observe(self, point: Point, thorough: bool, final: bool = False) -> Observation:
        """Add up what the regions find about their own users, since x is not gathered here.

        `thorough` adds the worst user's constraint "violation" and "residual", its distance from
        stationarity. With it, `final` adds "attainable_gain", the share of the utility that best
        responses would gain, and the "watts" consumed if there is a circuit power.
        """
        assert isinstance(self.judge, PricedJudge)
        found = self.host.findings(self.judge.selfish, final)
        reading = Reading(x=point.x, utility=found.utility, rate=found.rate)
        measures, rates, _ = self.plain(point, reading)
        if not (thorough and np.isfinite(measures["utility"]).any()):
            return Observation(measures, rates)

        costly = {"violation": found.violation.max(), "residual": found.residual.max()}
        if final:
            gain = found.gain.sum()
            costly["attainable_gain"] = gain / max(found.size.sum(), gain, 1e-300)
            divided = point.problem.sparse_network()
            assert divided is not None
            if divided.circuit_power is not None:
                costly["watts"] = (found.spent + divided.circuit_power).sum()
        measures |= {name: np.array([value]) for name, value in costly.items()}
        return Observation(measures, rates)
