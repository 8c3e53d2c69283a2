"""The truth about a run, for the record. The observer sends nothing, and no user sees it.

A node is a user or a shared resource, and x is the nodes' strategies. A stack is many trials, or
draws of a network, that are computed together. `problem.whole.at(round)` holds all nodes on that
round's channels, and a `Reading` has each node's utility and rate. The air is the interference at
every receiver. Rates are in nats.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...agents.judges import PricedJudge
from ...agents.problems.base import Problem
from ...agents.protocol import AnyLocal, PricedLocal, Reading
from ...core.arrays import Array
from ..plan import Plan

COSTLY_MEASURES = ("residual", "violation")  # Only a thorough look takes these.
FINAL_DRAWS = 10  # The last ergodic measure takes so many times `record.draws`.
KEPT_CHANNEL_BYTES = 200_000_000  # Independent draws are kept for the next measure, up to this.
PATIENCE_SECONDS = 3  # After a request to stop, an ergodic mean that takes longer is broken off.


def milestones(last: int) -> list[int]:
    """Rounds from 0 whose gaps grow by a quarter, up to the first that reaches `last`."""
    marks = [0]
    while marks[-1] < last:
        marks.append(marks[-1] + 1 + marks[-1] // 4)
    return marks


_MILESTONES = frozenset(milestones(10**12))


def is_milestone(round_: int) -> bool:
    return round_ in _MILESTONES


class Point(NamedTuple):
    """Where the users of a stack stand after a round."""

    problem: Problem
    round: int
    x: Array  # [trial·node, ...]
    alive: Array  # [trial, node]
    air: Array | None = None  # This is the interference that the coordinator has added up.


class Observation(NamedTuple):
    """The truth about a point."""

    measures: dict[str, Array]  # Each is [trial].
    rates: Array  # [trial, receiver], on the round's own channels
    ergodic_rates: Array | None = None  # These are the means over independent draws, if taken.

    def with_rates(self) -> dict[str, Array]:
        """The measures, with the sum and the least of the rates if the problem has any."""
        if not self.rates.size:
            return dict(self.measures)
        return self.measures | {"sum_rate": self.rates.sum(1), "min_rate": self.rates.min(1)}


class Observer:
    """It sees the whole network, with its true channels."""

    needs_strategies = True  # It reads `Point.x`.

    def __init__(self, plan: Plan) -> None:
        """Work out which columns this plan has, and which of the users' own figures are true."""
        self.plan = plan
        problem = plan.problem
        self.judge = plan.method.judge(problem)
        self.is_ergodic = problem.dynamics.varies and not problem.dynamics.moves
        self.stop_is_requested: Callable[[], bool] = lambda: False
        self._kept_draws: dict[int, AnyLocal] = {}

        # It adds these to rounds.csv, besides the utility.
        self.columns = ["sum_rate", "min_rate", *COSTLY_MEASURES]
        if self.is_ergodic:
            self.columns.append("ergodic")
        if problem.dynamics.varies:
            self.columns.append("achieved")
        if plan.tracking:
            self.columns.append("best")

        # The air shows the result, unless it carries trial points or a mix of rounds' channels.
        mixes_rounds = plan.schedule.races and problem.dynamics.varies
        self.trusts_air = plan.method.result_is_on_air and not (plan.script.in_step or mixes_rounds)
        # Users who have all measured that air exactly have already worked out their true rates.
        are_exact = not (plan.link.measurement_noise or plan.link.controlling.impairs)
        self.trusts_users = self.trusts_air and plan.schedule.has_barrier and are_exact

    def is_thorough(self, round_: int) -> bool:
        """Whether `record.every` asks for the costly measures in this round."""
        every = self.plan.record.every
        if every is None:
            return is_milestone(round_)
        return every > 0 and round_ % every == 0

    def plain(self, point: Point, reading: Reading) -> Observation:
        """The utility and the rates, from every node's true reading."""
        problem = point.problem
        rates = problem.scoring.rates(problem.whole.at(point.round), reading)
        utility = problem.scoring.combine(reading.utility.reshape(point.alive.shape), point.alive)
        return Observation({"utility": utility}, rates)

    def observe(self, point: Point, thorough: bool, final: bool = False) -> Observation:
        """The true measures of a point, each [trial], and its rates [trial, receiver] in nats.

        There is always the "utility". Unless all trials have diverged, `thorough` adds "violation",
        the worst relative excess over a constraint, and "residual", the relative distance from
        stationarity. On random channels where users stand still, it also adds "ergodic", the mean
        utility over independent draws.

        `final` counts only together with `thorough`. It adds "attainable_gain", the share by which
        the utility could still rise, and the "watts" consumed if there is a circuit power.
        """
        problem = point.problem
        alive = point.alive.ravel()
        everyone = problem.whole.at(point.round)
        reading = _true_reading(everyone, point, point.air if self.trusts_air else None)
        measures, rates, _ = self.plain(point, reading)
        if not (thorough and np.isfinite(measures["utility"]).any()):
            return Observation(measures, rates)

        measures["violation"] = problem.scoring.violation(everyone, reading, alive)
        watts = problem.scoring.consumed(everyone, point.x, alive) if final else None
        if watts is not None:
            measures["watts"] = watts
        if self.is_ergodic:
            ergodic, ergodic_rates = self._ergodic(point, final)
            return Observation(measures | ergodic, rates, ergodic_rates)
        return Observation(measures | self.judge.measures(everyone, reading, alive, final), rates)

    def best(self, point: Point) -> dict[str, Array]:
        """The best utility that is known for each trial's network, if this round asks for it.

        It is {"best": [trial]} once in `plan.tracking` rounds, and is empty otherwise.
        """
        if point.round == 0 or point.round % self.plan.tracking:
            return {}
        everyone = point.problem.whole.at(point.round)
        return {"best": point.problem.scoring.best_utility(everyone, point.x, point.alive.ravel())}

    def _independent(self, problem: Problem, index: int) -> AnyLocal:
        """The users on a draw of the channels that no round uses."""
        if problem is not self.plan.problem:  # These are only some trials of a stack.
            return problem.whole.independent(index)
        if index in self._kept_draws:
            return self._kept_draws[index]
        everyone = problem.whole.independent(index)
        if index < self.plan.record.draws:
            bytes_per_trial = 1 + sum(array.nbytes for array in problem.fingerprint())
            if index < KEPT_CHANNEL_BYTES // (bytes_per_trial * self.plan.trials.count):
                self._kept_draws[index] = everyone
        return everyone

    def _ergodic(self, point: Point, final: bool) -> tuple[dict[str, Array], Array]:
        """The measures and the rates of a point, as means over independent draws.

        The measures are "ergodic" (the mean utility), "residual" and, if `final`,
        "attainable_gain", each [trial]. The rates are [trial, receiver]. The last two measures rest
        on a user's slope: the gradient of its own utility, less the cost that it causes the others.
        """
        problem = point.problem
        judge = self.judge
        assert isinstance(judge, PricedJudge)
        alive = point.alive.ravel()
        draws = problem.dynamics.distinct_draws or self.plan.record.draws * (
            FINAL_DRAWS if final else 1
        )

        utility = rates = gradient = cost = np.zeros(1)
        # These are the means of gradient − cost over the even draws, and over the odd ones.
        half_slopes = [np.zeros(1), np.zeros(1)]
        half_draws = [(draws + 1) // 2, draws // 2]
        began = time.perf_counter()
        for index in range(draws):
            if self.stop_is_requested() and time.perf_counter() - began > PATIENCE_SECONDS:
                raise KeyboardInterrupt
            everyone = self._independent(problem, index)
            reading = _true_reading(everyone, point)
            own_gradient, own_cost = judge.slopes(everyone, reading, alive)
            by_trial = reading.utility.reshape(point.alive.shape)
            utility = utility + problem.scoring.combine(by_trial, point.alive) / draws
            rates = rates + problem.scoring.rates(everyone, reading) / draws
            gradient = gradient + own_gradient / draws
            cost = cost + own_cost / draws
            half = index % 2
            half_slopes[half] = half_slopes[half] + (own_gradient - own_cost) / half_draws[half]

        residual = judge.residual_at(everyone, point.x, (gradient, cost), alive)
        measures = {"ergodic": utility, "residual": residual}
        if not final:
            return measures, rates

        def gain_along(slope: Array) -> Array:
            """What responses would gain with this slope, and the curvature of the last draw."""
            assert isinstance(everyone, PricedLocal)
            return judge.gain_at(everyone, reading, everyone.gradient(reading) - slope, alive)

        gain = gain_along(gradient - cost)
        if not problem.dynamics.distinct_draws:
            # Sampling error passes for a gain. It adds twice as much to a half, and so cancels.
            gain = 2 * gain - sum(gain_along(slope) for slope in half_slopes) / 2
        return measures | {"attainable_gain": gain}, rates


def _true_reading(everyone: AnyLocal, point: Point, air: Array | None = None) -> Reading:
    """What all nodes read at a point on these channels, from `air` if that is given."""
    sent = point.x if point.alive.all() else everyone.silenced(point.x, point.alive.ravel())
    if air is None:
        return point.problem.sensed(everyone, sent)
    return everyone.sense(sent, point.problem.measurements(air))
