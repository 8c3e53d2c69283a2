"""The truth about a run, for the record. The observer sends nothing, and no user sees it."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...agents.judges import PricedJudge
from ...agents.methods.running_average import shows_average
from ...agents.problems.base import Problem
from ...agents.protocol import AnyLocal, PricedLocal, Reading
from ...core.arrays import Array
from ..plan import Plan

FINAL_DRAWS = 10  # times `record.draws`
KEPT_CHANNEL_BYTES = 200_000_000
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
    problem: Problem
    round: int
    x: Array  # flat, like a batch's rows
    alive: Array  # [trial, node]
    air: Array | None = None


class Observation(NamedTuple):
    measures: dict[str, Array]  # each is [trial]
    rates: Array  # [trial, receiver], on the round's own channels
    ergodic_rates: Array | None = None  # the means over independent draws, if those were taken


class Observer:
    needs_strategies = True

    def __init__(self, plan: Plan) -> None:
        self.plan, self.judge, varies = plan, plan.method.judge(plan.problem), plan.problem.varies
        self.columns: tuple[str, ...] = ("utility", "sum_rate", "min_rate", "residual", "violation")
        self.is_ergodic = varies and not plan.problem.moves
        self.columns += ("ergodic",) * self.is_ergodic + ("achieved",) * varies
        self.columns += ("best",) * bool(plan.tracking)
        # The air shows the iterate, unless it carries trial points or a mix of rounds' channels.
        barrier = plan.schedule.has_barrier
        self.trusts_air = not plan.flows.in_step and not (plan.schedule.races and varies)
        self.trusts_air &= not shows_average(plan.method)
        # Users who measure the iterate exactly have already worked out their true rates.
        self.trusts_users = self.trusts_air and barrier and not plan.link.measurement_noise
        self.trusts_users &= not plan.link.controlling.impairs
        self._draws: dict[int, AnyLocal] = {}
        self.stop_is_requested: Callable[[], bool] = lambda: False

    def is_thorough(self, round_: int) -> bool:
        every = self.plan.record.every
        return is_milestone(round_) if every is None else every > 0 and round_ % every == 0

    def _sensed(self, local: AnyLocal, point: Point, air: Array | None = None) -> Reading:
        sent = point.x if point.alive.all() else local.silenced(point.x, point.alive.ravel())
        if air is None:
            return point.problem.sensed(local, sent)
        return local.sense(sent, point.problem.measurements(air))

    def plain(self, point: Point, reading: Reading, with_rates: bool = True) -> Observation:
        problem = point.problem
        rates = problem.rates(problem.whole.at(point.round), reading)
        row = {"utility": problem.combine(reading.utility.reshape(point.alive.shape), point.alive)}
        if rates.size and with_rates:
            row |= {"sum_rate": rates.sum(1), "min_rate": rates.min(1)}
        return Observation(row, rates)

    def observe(self, point: Point, thorough: bool, final: bool = False) -> Observation:
        """`final` adds what is left to gain."""
        problem, alive = point.problem, point.alive.ravel()
        local = problem.whole.at(point.round)
        reading = self._sensed(local, point, point.air if self.trusts_air else None)
        row, rates, _ = self.plain(point, reading)
        if not (thorough and np.isfinite(row["utility"]).any()):
            return Observation(row, rates)
        row["violation"] = problem.violation(local, reading, alive)
        if final and (watts := problem.consumed(local, point.x, alive)) is not None:
            row["watts"] = watts
        if self.is_ergodic:
            ergodic, ergodic_rates = self._ergodic(point, final)
            return Observation(row | ergodic, rates, ergodic_rates)
        return Observation(row | self.judge.measures(local, reading, alive, final), rates)

    def best(self, point: Point) -> dict[str, float]:
        """The best utility that is known for the present network, if this round asks for it."""
        if not point.round or point.round % self.plan.tracking:
            return {}
        local = point.problem.whole.at(point.round)
        return {"best": point.problem.best_utility(local, point.x, point.alive.ravel())}

    def _independent(self, index: int) -> AnyLocal:
        problem = self.plan.problem
        local = self._draws.get(index) or problem.whole.independent(index)
        if index < self.plan.record.draws and index not in self._draws:
            size = 1 + sum(array.nbytes for array in problem.fingerprint())
            self._draws |= {index: local} if index < KEPT_CHANNEL_BYTES // size else {}
        return local

    def _ergodic(self, point: Point, final: bool) -> tuple[dict[str, Array], Array]:
        """The measures and the rates of this point, as means over independent draws."""
        problem, judge, alive = point.problem, self.judge, point.alive.ravel()
        assert isinstance(judge, PricedJudge)
        draws = problem.distinct_draws or self.plan.record.draws * (FINAL_DRAWS if final else 1)
        means = [np.zeros(1)] * 4
        halves = [np.zeros(1)] * 2  # the net slope, from the even and from the odd draws
        began = time.perf_counter()
        for index in range(draws):
            if self.stop_is_requested() and time.perf_counter() - began > PATIENCE_SECONDS:
                raise KeyboardInterrupt
            local = self._independent(index)
            reading = self._sensed(local, point)
            utility = problem.combine(reading.utility[None], point.alive)
            gradient, cost = judge.slopes(local, reading, alive)
            sample = utility, problem.rates(local, reading), gradient, cost
            means = [mean + one / draws for mean, one in zip(means, sample, strict=True)]
            halves[index % 2] = halves[index % 2] + (gradient - cost) / len(
                range(index % 2, draws, 2)
            )
        utility, rates, gradient, cost = means
        measures = {
            "ergodic": utility,
            "residual": judge.residual_at(local, point.x, (gradient, cost), alive),
        }
        if final:  # responses with the ergodic slope, and the curvature of the last draw
            assert isinstance(local, PricedLocal)
            own = local.gradient(reading)
            gain = judge.gain_at(local, reading, own - (gradient - cost), alive)
            if not problem.distinct_draws:  # sampling error alone adds twice as much to a half
                gain = (
                    2 * gain
                    - sum(judge.gain_at(local, reading, own - h, alive) for h in halves) / 2
                )
            measures["attainable_gain"] = gain
        return measures, rates
