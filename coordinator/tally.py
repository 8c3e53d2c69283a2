"""What a stack notes of its rounds, in place of a history for each trial."""

from collections.abc import Sequence

import numpy as np

from ..channels.signaling import ledger
from ..core.arrays import Array
from .engine import Engine
from .record import costs
from .record.observer import is_milestone

JUDGED = ("residual", "violation")
# The columns of rounds.csv that a stack can give as curves, where its plan has them.
CURVES = {
    *("round", "utility", "sum_rate", "min_rate", *JUDGED, "updates", "dropped", "staleness"),
    *(*ledger.COLUMNS, "time_ms", "overhead", "net_utility", "throughput", "net_throughput"),
    "bits_per_joule",
}


def all_bits(bill: Array) -> Array:
    """[trial, ledger column] -> [trial]."""
    return np.asarray(bill[:, ledger.BITS :: len(ledger.MEASURES)].sum(1))


class Tally:
    """Its arrays are [trial], for all the trials that the stack began with."""

    def __init__(self, engine: Engine, curves: Sequence[str]) -> None:
        self.engine, self.curves, count = engine, curves, engine.trials.count
        self.updates, self.dropped, self.best_round = np.zeros((3, count), int)
        self.best_net_utility = np.zeros(count)
        self.marks: list[dict[str, Array]] = []  # the rows of the milestone rounds
        self._newly_dropped = self.dropped

    def add_round(self) -> None:
        engine, places = self.engine, self.engine.places
        self._updates = engine.exchange.updates[:, : engine.plan.problem.users].sum(1)
        self.updates[places] += self._updates
        if engine.accounts.airtime is not None:
            net = np.nan_to_num(self._measures()["net_utility"])
            better = net > self.best_net_utility[places]
            self.best_net_utility[places[better]] = net[better]
            self.best_round[places[better]] = engine.round
        if not self.curves:
            return
        dropped = engine.transport.prices.held.missed.sum(1)
        self._newly_dropped, self.dropped[places] = dropped - self.dropped[places], dropped
        if is_milestone(engine.round):
            row = self.row()
            self.marks.append(mark := {name: np.zeros(len(self.updates)) for name in row})
            for name, values in row.items():
                mark[name][places] = values

    def _measures(self) -> dict[str, Array]:
        engine, (measures, rates, _) = self.engine, self.engine.observed
        measures = measures | {"sum_rate": rates.sum(1), "min_rate": rates.min(1)}
        return measures | costs.row(engine.plan, engine.accounts, measures)

    def row(self) -> dict[str, Array]:
        """The curves in this round, for the trials still held, with what was billed since."""
        engine, accounts = self.engine, self.engine.accounts
        since = accounts.ledger.current.reshape(engine.billed.shape)
        row = dict.fromkeys(JUDGED, np.full(len(since), np.nan)) | self._measures()
        row |= zip(ledger.COLUMNS, (engine.billed + since).T, strict=True)
        row |= {"round": np.full(len(since), engine.round), "updates": self._updates}
        row |= {"dropped": self._newly_dropped, "staleness": engine.exchange.staleness}
        kept = {name: row[name] for name in ("time_ms", *self.curves) if name in row}
        return {"bits": accounts.ledger.bits + all_bits(since)} | kept

    def curves_of(self, last: dict[str, Array], lengths: Array) -> Array:
        """For each trial, a dict of lists: the milestones before its end, and its `last` row."""
        tables = {
            name: np.array([*(mark[name] for mark in self.marks), values], float).T.tolist()
            for name, values in last.items()
        }
        return np.array(
            [
                {
                    name: [*rows[trial][: length - 1], rows[trial][-1]]
                    for name, rows in tables.items()
                }
                for trial, length in enumerate(lengths.tolist())
            ]
        )
