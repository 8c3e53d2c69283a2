"""What a single run has come to over all its starts: the best of them, and what all have taken.

A start is one initial strategy, with the rounds that are played from it.
"""

from typing import NamedTuple

import numpy as np

from ...channels.signaling.ledger import Ledger
from ...core.arrays import Array
from ...core.state import State, Stateful, Stored, common, require_names
from ..plan import Plan
from ..rounds.player import Player
from ..stopping.outcomes import BROKEN_OFF, COLLAPSED, STUCK, Ending
from .recorder import Tally
from .results import Results, Spent, is_better

CUT_OFF = ("budget", *BROKEN_OFF)


class Start(NamedTuple):
    """What came of one starting point."""

    number: int
    ending: Ending
    results: Results
    observed: dict[str, Array]  # its last strategies as "x", and whatever the method adds
    fates: list[str]  # what had become of each user
    audit: Stored  # what the method's auditor adds to the summary
    audit_arrays: dict[str, Array]  # and to the solution


class Totals(State):
    """Sums over the starts that are over."""

    rounds: Array  # [1]
    updates: Array  # [1, node]
    received: Array = common()  # [2, 1, node]: the messages that each got, and their bits
    deliveries: dict[str, Array] = common()
    utilities: list[float] = common()  # There is one for each start that has a result.
    hit_round_limit: bool = common(default=False)  # Some start has ended at stop.max_rounds.


class BestOfStarts(Stateful):
    """A run with one start has this too."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.problem = plan.problem
        nodes = plan.problem.nodes
        self.totals = Totals(
            rounds=np.zeros(1, int),
            updates=np.zeros((1, nodes), int),
            received=np.zeros((2, 1, nodes), int),
            deliveries={},
            utilities=[],
        )
        self.best: Start | None = None  # It is None until a start has a result.

    def add_spending(self, tally: Tally, player: Player, ending: Ending) -> None:
        """Add what a start has taken, whether or not it has a result."""
        totals = self.totals
        totals.rounds = totals.rounds + tally.rounds
        totals.updates = totals.updates + tally.updates
        totals.received = totals.received + player.received()
        for name, counts in player.deliveries().items():
            totals.deliveries[name] = totals.deliveries.get(name, 0) + counts
        totals.hit_round_limit |= ending.outcome == "max-rounds"

    def add_result(self, start: Start) -> None:
        """Note the utility of a start that has ended, and keep the start if it is the best yet."""
        self.totals.utilities.append(float(start.results.utility[0]))
        # A mean over fewer rounds of a changing channel cannot be compared with the others.
        is_comparable = not (self.problem.dynamics.correlated and start.ending.outcome in CUT_OFF)
        best = self.best
        if best is None or (is_comparable and is_better(self.plan, start.results, best.results)[0]):
            self.best = start

    def spent(self, ledger: Ledger) -> Spent:
        """The rounds, updates, signaling and deliveries of all starts that are over."""
        totals = self.totals
        return Spent(totals.rounds, totals.updates, ledger.closed, totals.deliveries)

    def ending(self, of_last_start: Ending) -> Ending:
        """How the run ended: as its best start did, unless the last one was cut off.

        A last start that has failed or was interrupted (`BROKEN_OFF`) always decides. One that has
        run out of budget does, unless the best start's rates have `COLLAPSED`.
        """
        ending = of_last_start
        if self.best is not None and ending.outcome not in BROKEN_OFF:
            all_were_played = ending.outcome != "budget"
            if all_were_played or self.best.ending == COLLAPSED:
                ending = self.best.ending
        return Ending("failed", ending.reason) if ending.outcome == STUCK else ending

    def solution(self) -> dict[str, Array]:
        """The arrays of solution.npz."""
        if self.best is None:
            return {}
        observed = self.best.observed
        arrays = self.problem.solution(observed["x"])
        for name in observed.keys() - {"x"}:
            arrays[name] = self.problem.solution(observed[name])["x"]
        return arrays | self.best.audit_arrays

    def user_table(self, ledger: Ledger, seconds: Array) -> dict[str, Array]:
        """The columns of users.csv. `seconds` is each node's compute time.

        Each is [user], and the rates are in nats. The table is empty if no start has a result.
        """
        if self.best is None:
            return {}
        users = self.problem.users
        (rates,) = self.best.results.rates
        messages, bits = self.totals.received[:, 0, :users]
        return {
            "user": np.arange(users),
            "rate": self.problem.scoring.rates_by_user(rates)
            if len(rates)
            else np.full(users, np.nan),
            "updates": self.totals.updates[0, :users],
            "messages_sent": ledger.messages_sent[0, :users],
            "bits_sent": ledger.bits_sent[0, :users],
            "prices_received": messages,
            "price_bits_received": bits,
            "compute_seconds": seconds[:users],
            "fate": np.array(self.best.fates),
        }

    def to_stored(self) -> Stored:
        best = None
        if self.best is not None:
            best = self.best._asdict() | {"results": self.best.results._asdict()}
        return {"totals": self.totals.to_stored(), "best": best}

    def restore_from(self, saved: Stored) -> None:
        require_names(self, saved, ["totals", "best"])
        self.totals.restore_from(saved["totals"])
        self.best = None
        if (best := saved["best"]) is not None:
            require_names(self, best, Start._fields)
            require_names(self, best["results"], Results._fields)
            parts = {"ending": Ending(*best["ending"]), "results": Results(**best["results"])}
            self.best = Start(**best | parts)
