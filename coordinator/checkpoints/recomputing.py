"""Whether a problem gives again the values that a run stored.

This tells two problems apart where no fingerprint can: in format 1, and in a researcher's own code.

`everyone` holds all nodes (users and shared resources), and x is their strategies. `everyone.emit`
gives the parts of the air, which is the interference at every receiver, and `everyone.sense` gives
each node's utility and rate in it. `alive` [node] marks those that transmit. The observer measures
the true state for the record. It `trusts_air` if the result itself is what was transmitted, and it
`trusts_users` if their reports are exact as well.
"""

from typing import cast

import numpy as np

from ...agents.batch import Batch
from ...agents.protocol import AnyLocal, Can
from ...core.arrays import Array, per_row
from ...core.errors import RunError
from ...core.state import Stored
from ..hosts.base import groups_ending_at
from ..hosts.local import LocalHost
from ..plan import Plan
from ..record.observer import Observer

# These tolerances are relative.
ROUNDING = 1e-12  # That is thousands of units in the last place.
OWN_CODE_ROUNDING = 1e-9  # Nothing is known of how well a researcher's code is conditioned.
SOLVER_ERROR = 1e-5  # A start that the interior-point method finds is only so exact.
# A point is disturbed so often and by so much, and a value may differ by so many times the effect.
PROBES = 6
DISTURBANCE = 1e-14
MARGIN = 100


def gives_stored_values(plan: Plan, saved: Stored, first_row: Stored) -> bool:
    """Whether the values agree both at the start, where all transmit, and at the checkpoint.

    `saved` is a checkpoint of the present format, and `first_row` is round 0 of its history.
    """
    try:
        with np.errstate(all="ignore"):
            start = _starting_point(plan)
            return start.gives(first_row, start.air) and _gives_last(plan, saved, first_row, start)
    except (RunError, ValueError, IndexError):  # The stored arrays do not even fit this problem.
        return False


def _is_close(found: Array, stored: Array, tolerance: Array | float) -> bool:
    """Whether two arrays agree. A value that was not measured, or diverged, proves nothing."""
    if np.shape(found) != np.shape(stored):
        return False
    return bool((np.abs(found - stored) <= tolerance)[np.isfinite(stored)].all())


class _Point:
    """What users measure at some strategies, and by how much rounding can move that."""

    def __init__(
        self, plan: Plan, everyone: AnyLocal, x: Array, alive: Array, rounding: float
    ) -> None:
        self.problem = plan.problem
        self.everyone = everyone
        self.alive = alive
        self.rounding = rounding
        self.x = everyone.silenced(x, alive)
        self.air = everyone.emit(self.x).sum(0)

    def _measures(self, x: Array, air: Array) -> Stored:
        """Columns of rounds.csv, and as "each" every node's own utility."""
        problem = self.problem
        reading = self.everyone.sense(x, problem.measurements(air))
        (utility,) = problem.scoring.combine(reading.utility[None], self.alive[None])
        measures = {"each": reading.utility, "utility": utility}
        rates = problem.scoring.rates(self.everyone, reading)
        if rates.size:
            measures |= {"sum_rate": rates.sum(), "min_rate": rates.min()}
        if problem.is_researchers_code or Can.MINIMUM_RATES in problem.can:
            measures["violation"] = problem.scoring.violation(self.everyone, reading, self.alive)[0]
        return measures

    def _disturbed_measures(self, air: Array) -> list[Stored]:
        """Those of slightly different points. At a high SNR, they show how few digits are exact."""
        if self.problem.is_researchers_code:  # Its functions may be undefined just outside.
            return []
        rng = np.random.default_rng(0)
        disturbed = []
        for _ in range(PROBES):
            x = self.x * per_row(1 + DISTURBANCE * rng.standard_normal(len(self.x)), self.x)
            disturbed.append(
                self._measures(x, air * (1 + DISTURBANCE * rng.standard_normal(air.shape)))
            )
        return disturbed

    def gives(self, stored: Stored, air: Array, usual_utility: float = 0) -> bool:
        """Whether its measures with this interference are the stored ones.

        `usual_utility` gives a scale where this point's utility is a difference that is near 0.
        """
        found = self._measures(self.x, air)
        disturbed = self._disturbed_measures(air)
        utility_scale = usual_utility + np.abs(found["each"][self.alive]).sum()
        for name in found.keys() & stored.keys():
            spread = np.max([0, *(np.abs(one[name] - found[name]).max() for one in disturbed)])
            scale = utility_scale if name in ("each", "utility") else 1 + abs(found[name])
            if not _is_close(found[name], stored[name], self.rounding * scale + MARGIN * spread):
                return False
        return True


def _rounding(plan: Plan) -> float:
    """The relative error that rounding alone can explain in this plan's values."""
    return OWN_CODE_ROUNDING if plan.problem.is_researchers_code else ROUNDING


def _starting_point(plan: Plan) -> _Point:
    """The first start's strategies in round 0, worked out afresh, with the error to allow there."""
    everyone = plan.problem.whole
    limits = getattr(everyone, "limits", None)
    needs_solver = limits is not None and bool(list(limits.extra_sets()))
    x = Batch(everyone, plan.method, plan.script.uses).begin(0).observed["x"]
    (alive,) = plan.new_faults(plan.trials).status(0).alive
    return _Point(plan, everyone.at(0), x, alive, SOLVER_ERROR if needs_solver else _rounding(plan))


def _gives_last(plan: Plan, saved: Stored, first_row: Stored, start: _Point) -> bool:
    """Whether the checkpoint's strategies give its last row, and its interference."""
    problem = plan.problem
    engine = saved["run"]["engine"]
    latest = engine["users"]["latest"]
    faults = plan.new_faults(plan.trials)
    faults.restore_from(engine["faults"])
    (alive,) = faults.status(latest["round"]).alive
    everyone = problem.whole.at(latest["round"])
    last = _Point(plan, everyone, latest["observed"]["x"], alive, _rounding(plan))
    if not np.isfinite(last.x).all():
        return True

    observer = Observer(plan)
    stored = dict(saved["run"]["progress"]["row"])
    if observer.trusts_users and alive.all():
        stored["each"] = _held_reports(engine["transport"]["reports"])[0, :, 0]
    usual_utility = abs(first_row["utility"]) if problem.is_researchers_code else 0
    if not last.gives(stored, latest["air"] if observer.trusts_air else last.air, usual_utility):
        return False

    # Under `free`, each actor's part of the air may be from another round.
    if plan.schedule.races and (problem.dynamics.varies or plan.has_uneven_faults):
        return True
    if not observer.trusts_air:  # A trial point is on the air, or the iterate behind an average.
        last = _Point(plan, everyone, _transmitted(plan, saved), alive, _rounding(plan))
    # Beams cancel one another, so a receiver's errors are those of the most that it hears.
    loudest = np.maximum(np.abs(start.air), np.abs(last.air)).max(-1, keepdims=True)
    return _is_close(last.air, latest["air"], _rounding(plan) * loudest)


def _held_reports(link: Stored) -> Array:
    """The reports [trial, node, column] in the saved state of their link, ideal or not."""
    return cast(Array, (link.get("said") or link["copies"])["values"])


def _transmitted(plan: Plan, saved: Stored) -> Array:
    """What every node had on the air when the checkpoint was written."""
    host = LocalHost(plan, groups_ending_at(saved["groups"]))
    host.restore_from(saved["run"]["engine"]["users"]["batches"])
    states = [cast(Batch, batch).state for batch in host.batches]
    return np.concatenate([plan.method.transmitted(state) for state in states])
