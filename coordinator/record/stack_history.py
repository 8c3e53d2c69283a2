"""What a stack keeps of its rounds, in place of a history for each trial.

A stack is many trials, or draws of a network, that are computed together. A curve is a column of
rounds.csv that is kept only at the milestones, which are rounds whose gaps grow by a quarter, and
at a trial's end. `places` are the numbers of trials in the stack as it began.
"""

from collections.abc import Sequence

import numpy as np

from ...channels.signaling import ledger
from ...core.arrays import Array
from ..plan import Plan
from . import costs
from .observer import COSTLY_MEASURES, is_milestone, milestones

# A stack can give these columns of rounds.csv as curves, where its plan has them.
CURVES = {
    *("round", "utility", "sum_rate", "min_rate", "updates", "dropped", "staleness"),
    *("time_ms", "overhead", "net_utility", "throughput", "net_throughput", "bits_per_joule"),
    *("achieved", "ergodic", "best"),
    *COSTLY_MEASURES,
    *ledger.COLUMNS,
}

OPENING_ROUNDS = 2  # Their utilities tell whether a researcher's code still does what it did.


class StackHistory:
    """It has every round of the columns that the summary needs, and the curves' milestones.

    Its arrays have an entry for each trial that the stack began with, and NaN once that has ended.
    """

    def __init__(self, plan: Plan, curves: Sequence[str]) -> None:
        self.trials = plan.trials.count
        self.curves = curves
        self.every_round: dict[str, list[Array]] = {name: [] for name in costs.summary_needs(plan)}
        self.at_milestones: list[dict[str, Array]] = []
        self.at_ends: dict[str, Array] = {}
        self.opening = np.full((self.trials, OPENING_ROUNDS + 1), np.nan)  # [trial, round]

    def needs_row(self, round_: int, has_ends: bool) -> bool:
        """Whether anything is kept of this round."""
        return bool(self.every_round or (self.curves and (has_ends or is_milestone(round_))))

    def _spread(self, values: Array, places: Array) -> Array:
        """The `values` of the trials at `places` as an array over all trials, NaN for the rest."""
        of_all = np.full(self.trials, np.nan)
        of_all[places] = values
        return of_all

    def _curve_values(self, row: dict[str, Array]) -> dict[str, Array]:
        return {name: row[name] for name in ("bits", "time_ms", *self.curves) if name in row}

    def add_row(self, round_: int, row: dict[str, Array], places: Array) -> None:
        """Enter a round of the trials at these places. The row also has all their `bits` so far."""
        for name, rounds in self.every_round.items():
            rounds.append(self._spread(row[name], places))
        if self.curves and is_milestone(round_):
            values = self._curve_values(row)
            self.at_milestones.append({name: self._spread(values[name], places) for name in values})

    def add_last_row(self, row: dict[str, Array], places: Array) -> None:
        """Enter the last row of the trials at these places."""
        for name, values in self._curve_values(row).items():
            self.at_ends.setdefault(name, np.full(self.trials, np.nan))[places] = values

    def curves_of(self, rounds: Array, final: dict[str, Array]) -> Array:
        """For each trial, a dict of lists: the milestones before its end, and then its last row.

        `rounds` is how many each has played, and `final` has the observer's last measures.
        """
        before_end = np.searchsorted(milestones(int(rounds.max())), rounds).tolist()
        curves: list[dict[str, list[float]]] = [{} for _ in before_end]
        for name, at_end in self.at_ends.items():
            last = final.get(name, at_end).tolist()
            by_trial = np.array([marks[name] for marks in self.at_milestones]).T.tolist()
            for trial, count in enumerate(before_end):
                curves[trial][name] = [*by_trial[trial][:count], last[trial]]
        return np.array(curves)


def rounds_of_best(histories: Sequence[StackHistory], best: Array) -> costs.Rounds:
    """The columns [round, trial] that the summary needs, from each trial's best start.

    There is a history for each start, and `best` [trial] has the best one's number. They also stand
    for the rounds of all starts, since a stack with several starts keeps no time and no air time.
    """
    table = {}
    for name in histories[0].every_round:
        by_start = [np.array(history.every_round[name]) for history in histories]
        column = np.full((max(map(len, by_start)), len(best)), np.nan)
        for start, rounds in enumerate(by_start):
            column[: len(rounds), best == start] = rounds[:, best == start]
        table[name] = column
    return costs.Rounds(table, table)
