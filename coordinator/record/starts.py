"""What a run has come to, over all its starts."""

from typing import NamedTuple

import numpy as np

from ...channels.signaling.frames import KINDS
from ...channels.signaling.ledger import MEASURES, Ledger
from ...core.arrays import Array
from ...core.state import Stored
from ..plan import Plan
from ..stopping.outcomes import BROKEN_OFF, COLLAPSED, STUCK, Ending


class Start(NamedTuple):
    """What came of one starting point."""

    start: int
    ending: Ending
    utility: float
    measures: dict[str, float]
    rates: Array
    shown: dict[str, Array]
    fates: list[str]
    more: Stored  # additions to the summary
    arrays: dict[str, Array]  # and to the solution
    warnings: list[str]


class BestOfStarts:
    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self.plan, self.problem, self.ledger = plan, plan.problem, ledger
        self.updates = np.zeros(plan.problem.nodes, int)
        self.received = np.zeros((2, plan.problem.nodes), int)  # price messages, and their bits
        self.deliveries: dict[str, int] = {}
        self.best: Start | None = None  # until a start has been measured
        self.utilities: list[float] = []
        self.hit_round_limit = False  # a start has ended at stop.max_rounds

    def add(self, start: Start) -> None:
        if self.best is None or self._rank(start) > self._rank(self.best):
            self.best = start
        self.utilities.append(start.utility)

    def _rank(self, start: Start) -> tuple[float, float]:
        """A feasible result beats any infeasible one, and of those the least infeasible wins."""
        violation = start.measures.get("violation", np.inf)
        excess = violation if violation > self.problem.allowed_violation else 0.0
        return -excess, -np.inf if np.isnan(start.utility) else start.utility

    def summary(self, ending: Ending, rounds: int) -> Stored:
        best, totals = self.best, self.ledger.closed[0].tolist()
        if best is not None and ending.outcome not in BROKEN_OFF:
            played_out = ending.outcome != "budget"
            ending = best.ending if played_out or best.ending == COLLAPSED else ending
        measures = best.measures if best else {}
        starts = {"starts": {"best": best and best.start, "utilities": self.utilities}}
        return {
            "outcome": "failed" if ending.outcome == STUCK else ending.outcome,
            "reason": ending.reason,
            "rounds": rounds,
            "updates": int(self.updates[: self.problem.users].sum()),
            "utility": best.utility if best else np.nan,
            "unit": self.problem.unit,
            **{name: measures.get(name, np.nan) for name in ("residual", "violation")},
            **({"watts": measures["watts"]} if "watts" in measures else {}),
            "rates": best.rates.tolist() if best else [],
            "signaling": {
                kind: dict(zip(MEASURES, totals[k], strict=True)) for k, kind in enumerate(KINDS)
            },
            "deliveries": self.deliveries,
            "warnings": best.warnings if best else [],
            **(best.more if best else {}),
            **(starts if self.plan.starts > 1 else {}),
        }

    def solution(self) -> dict[str, Array]:
        if self.best is None:
            return {}
        shown, solution = self.best.shown, self.problem.solution
        extra = {name: solution(values)["x"] for name, values in shown.items() if name != "x"}
        return solution(shown["x"]) | extra | self.best.arrays

    def user_table(self, seconds: Array) -> dict[str, Array]:
        if self.best is None:
            return {}
        count, rates = self.problem.users, self.best.rates
        return {
            "user": np.arange(count),
            "rate": self.problem.rates_by_user(rates) if len(rates) else np.full(count, np.nan),
            "updates": self.updates[:count],
            "messages_sent": self.ledger.messages_sent[0, :count],
            "bits_sent": self.ledger.bits_sent[0, :count],
            "prices_received": self.received[0, :count],
            "price_bits_received": self.received[1, :count],
            "compute_seconds": seconds[:count],
            "fate": np.array(self.best.fates),
        }
