"""What a run has come to, over all its starts."""

from typing import Any

import numpy as np

from ...channels.signaling.ledger import Ledger
from ...core.arrays import Array
from ...core.errors import RunError
from ..descent import Descent
from ..plan import Plan
from ..stopping.outcomes import BROKEN_OFF, COLLAPSED, Ending
from ..stopping.stationarity import shortfall, unsolved_warning


class Tally:
    STATE = ("updates", "best", "by_start", "deliveries", "cut_short")

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self.plan, self.problem, self.ledger = plan, plan.problem, ledger
        self.updates = np.zeros(plan.problem.nodes, int)
        self.best: dict[str, Any] = {}  # empty until a start has been measured
        self.by_start: list[float] = []
        self.deliveries: dict[str, int] = {}
        self.cut_short = False  # a start has ended at stop.max_rounds

    def close_start(
        self, descent: Descent, ending: Ending, row: dict[str, float]
    ) -> dict[str, float]:
        """Keep this start if it is the best so far. Returns its final measures."""
        self.ledger.received += descent.link.received()
        for name, count in descent.link.deliveries().items():
            self.deliveries[name] = self.deliveries.get(name, 0) + count
        self.cut_short |= ending.outcome == "max-rounds"
        if not row:  # it broke off before round 0
            return {}
        try:
            measures, rates = descent.judge()
        except (RunError, np.linalg.LinAlgError):  # what stopped the users stops the observer too
            if ending.outcome not in BROKEN_OFF:
                raise
            return {}
        utility, auditor = measures.get("ergodic", measures["utility"]), descent.auditor
        alive = descent.exchange.status.alive
        if ending.outcome not in BROKEN_OFF and self.problem.collapsed(utility, rates, alive):
            ending = COLLAPSED
        rank = self._rank(utility, measures)
        if not self.best or rank > self._rank(self.best["utility"], self.best["measures"]):
            more = {"achieved": row["achieved"]} if self.problem.varies else {}
            more |= {"outer_rounds": descent.exchange.outer} if self.plan.method.nested else {}
            self.best = {
                "utility": utility,
                "measures": measures,
                "rates": rates,
                "shown": descent.exchange.shown,
                "ending": list(ending),
                "warnings": self._warnings(descent, ending, measures),
                "start": len(self.by_start),
                "fates": descent.fates(),
                "more": more | (auditor.summary(self.plan.stop.tolerance) if auditor else {}),
                "arrays": auditor.arrays() if auditor else {},
            }
        self.by_start.append(utility)
        return measures

    def summary(self, ending: Ending, rounds: int) -> dict[str, Any]:
        best, measures = self.best, self.best.get("measures", {})
        played_out = ending.outcome not in (*BROKEN_OFF, "budget")
        if played_out or (ending.outcome == "budget" and best["ending"] == list(COLLAPSED)):
            ending = Ending(*best["ending"])
        if ending.outcome == "stuck":
            ending = ending._replace(outcome="failed")
        starts = {"starts": {"best": best.get("start"), "utilities": self.by_start}}
        return {
            **ending._asdict(),
            "rounds": rounds,
            "updates": int(self.updates[: self.problem.users].sum()),
            "utility": best.get("utility", np.nan),
            "unit": self.problem.unit,
            **{name: measures.get(name, np.nan) for name in ("residual", "violation")},
            "rates": best["rates"].tolist() if best else [],
            "signaling": self.ledger.totals(),
            "deliveries": self.deliveries,
            "warnings": best.get("warnings", []),
            **best.get("more", {}),
            **(starts if self.plan.method.settings.starts > 1 else {}),
        }

    def _rank(self, utility: float, measures: dict[str, float]) -> tuple[float, float]:
        """A feasible result beats any infeasible one, and of those the least infeasible wins."""
        violation = measures.get("violation", np.inf)
        excess = violation if violation > self.problem.allowed_violation else 0.0
        return -excess, -np.inf if np.isnan(utility) else utility

    def _warnings(self, descent: Descent, ending: Ending, measures: dict[str, float]) -> list[str]:
        warnings = []
        if ending.outcome == "converged" and (how := shortfall(self.plan, measures)):
            causes, method = descent.restraints(), self.plan.method
            if method.stochastic and (faster := method.remedy("creeps", descent.round)):
                causes.append(faster)
            warnings.append(unsolved_warning(how, causes))
        if (violation := measures.get("violation", 0)) > self.problem.allowed_violation:
            warnings.append(
                f"The result is infeasible, with a violation of {violation:.2g}, so its utility "
                "can exceed that of any feasible point."
            )
        return warnings

    def solution(self) -> dict[str, Array]:
        if not self.best:
            return {}
        shown = self.best["shown"]
        extra = {name: self.problem.solution(shown[name])["x"] for name in self.plan.method.shown}
        return self.problem.solution(shown["x"]) | extra | dict(self.best["arrays"])

    def user_table(self, seconds: Array) -> dict[str, Array]:
        if not self.best:
            return {}
        count, rates = self.problem.users, self.best["rates"]
        return {
            "user": np.arange(count),
            "rate": self.problem.rates_by_user(rates) if len(rates) else np.full(count, np.nan),
            "updates": self.updates[:count],
            "messages_sent": self.ledger.sent[0, :count],
            "bits_sent": self.ledger.sent[1, :count],
            "prices_received": self.ledger.received[0, :count],
            "price_bits_received": self.ledger.received[1, :count],
            "compute_seconds": seconds[:count],
            "fate": np.array(self.best["fates"]),
        }
