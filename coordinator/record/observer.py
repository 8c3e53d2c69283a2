"""The truth about a run, for the record. The observer sends nothing, and no user sees it."""

from typing import Any

import numpy as np

from ...agents.protocol import Local, State, gain_share
from ...core.arrays import Array
from ..plan import Plan

FINAL_DRAWS = 10  # times `record.draws`
KEPT_CHANNEL_BYTES = 200_000_000


def milestones(last: int) -> list[int]:
    """Rounds from 0 whose gaps grow by a quarter, up to the first that reaches `last`."""
    marks = [0]
    while marks[-1] < last:
        marks.append(marks[-1] + 1 + marks[-1] // 4)
    return marks


_MILESTONES = frozenset(milestones(10**12))


class Observer:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.problem = plan, plan.problem
        self.columns: tuple[str, ...] = ("utility", "sum_rate", "min_rate", "residual", "violation")
        if self.problem.varies:
            self.columns += ("ergodic", "achieved")
        # The air shows the iterate, unless it carries trials or a mix of rounds' channels.
        mixed = self.problem.varies and plan.schedule.kind == "free"
        self.trusts_air = plan.method.shares != "table" and not mixed
        # Users who measure the iterate exactly have already worked out their true rates.
        self.trusts_users = (
            self.trusts_air and plan.schedule.kind != "free" and not plan.link.measurement_noise
        )
        self._draws: dict[int, Local] = {}
        self._kept_draws = KEPT_CHANNEL_BYTES // (
            1 + sum(a.nbytes for a in self.problem.fingerprint())
        )

    def is_thorough(self, round_: int) -> bool:
        every = self.plan.record.every
        if every is not None:
            return every > 0 and round_ % every == 0
        return round_ in _MILESTONES

    def _sensed(self, local: Local, x: Array, alive: Array, air: Array | None = None) -> State:
        sent = x if alive.all() else local.silenced(x, alive)
        air = local.emit(sent).sum(0) if air is None else air
        return local.sense(sent, self.problem.measurements(air)) | {"x": sent}

    def _independent(self, index: int) -> Local:
        local = self._draws.get(index) or self.problem.whole.independent(index)
        if index < min(self._kept_draws, self.plan.record.draws):
            self._draws[index] = local
        return local

    def plain_measures(
        self, round_: int, state: State, alive: Array
    ) -> tuple[dict[str, float], Array]:
        rates = self.problem.rates(self.problem.whole.at(round_), state)
        row = {"utility": self.problem.combine(state["utility"][alive])}
        if len(rates):
            row |= {"sum_rate": float(rates.sum()), "min_rate": float(rates.min())}
        return row, rates

    def observe(
        self, round_: int, x: Array, air: Array, alive: Array, thorough: bool, final: bool = False
    ) -> tuple[dict[str, float], Array]:
        """The round's measures, and the rates: ergodic ones, where those were estimated."""
        problem, method = self.problem, self.plan.method
        local = problem.whole.at(round_)
        state = self._sensed(local, x, alive, air if self.trusts_air else None)
        row, rates = self.plain_measures(round_, state, alive)
        if thorough and np.isfinite(row["utility"]):
            row["violation"] = problem.violation(local, state, alive)
            if problem.varies:
                draws = self.plan.record.draws * (FINAL_DRAWS if final else 1)
                ergodic, rates = self._ergodic(x, alive, draws, final)
                row |= ergodic
            else:
                row["residual"] = method.residual(problem, local, state, alive)
                if final:
                    row["attainable_gain"] = method.attainable_gain(problem, local, state, alive)
        return row, rates

    def _ergodic(
        self, x: Array, alive: Array, draws: int, final: bool
    ) -> tuple[dict[str, float], Array]:
        problem, method = self.problem, self.plan.method
        draws = problem.distinct_draws or draws
        means: list[Any] = [0, 0, 0, 0]
        halves: list[Any] = [0, 0]  # the net slope, from the even and from the odd draws
        for index in range(draws):
            local: Any = self._independent(index)
            state = self._sensed(local, x, alive)
            utility, rates = problem.combine(state["utility"][alive]), problem.rates(local, state)
            slopes = method.gradients(problem, local, state, alive)
            sample: tuple[Any, ...] = (utility, rates, *slopes)
            means = [mean + one / draws for mean, one in zip(means, sample, strict=True)]
            halves[index % 2] += (slopes[0] - slopes[1]) / len(range(index % 2, draws, 2))
        utility, rates, gradient, cost = means
        residual = float(local.residual(x, gradient, cost)[alive].max(initial=0))
        measures = {"ergodic": utility, "residual": residual}
        if final:  # responses with the ergodic slope, and the curvature of the last draw
            own = local.gradient(state)
            gain = gain_share(local, state, own - (gradient - cost), alive)
            if not problem.distinct_draws:  # sampling error alone adds twice as much to a half
                gain = 2 * gain - sum(gain_share(local, state, own - h, alive) for h in halves) / 2
            measures["attainable_gain"] = gain
        return measures, rates
