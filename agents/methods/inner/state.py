"""What users remember during an inner approximation, and what they tell one another.

The iterate is the present point of the outer loop. A trial is a candidate solution of the convex
subproblem around it. A constraint's slack is what it has to spare, and is negative if it is broken.
A batch is the users that one process simulates. `base.py` has the outline of the algorithm.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from ....core.arrays import Array
from ....core.state import State, stored
from ...solvers.dual import Dual
from ..base import MethodState

# The phase says what is being transmitted. Checkpoints hold these numbers.
ANCHOR = 0  # The iterate is, so that the approximations can be built around it.
INNER = 1  # A trial of the inner loop is.
CHECK = 2  # A step towards the last trial is, to see whether it may become the iterate.


class Reports(NamedTuple):
    """The table of all users' reports. Slacks are [constraints], and 0 where not `used`.

    Attributes:
        anyone_waiting: Whether some user has yet to respond to the present multipliers.
        gain: What the trial gains in the approximate objective, with its proximal term.
        moves: [users]. The squared distance of each user's trial from the iterate.
        approximate_slack: The slacks of the approximated constraints.
        true_slack: The slacks of the constraints themselves.
        used: Which constraints exist, and have an owner that is alive.
        extra: [users, columns]. Whatever a subclass adds to the report.
    """

    anyone_waiting: bool
    gain: float
    moves: Array
    approximate_slack: Array
    true_slack: Array
    used: Array
    extra: Array


class Anchor(State):
    """What is kept of the measurement at the iterate, to build the approximations from."""

    prices: Array = stored("prices")  # [batch, scalars]. They are sent throughout the inner loop.


class Allowances(State):
    """The master problem of primal decomposition, which all users hold alike.

    A user's use of a constraint is what its move takes from that slack, and may be negative.

    Attributes:
        allowed: [users, constraints]. How much of each slack each user may use.
        sensitivity: [users, constraints, constraints]. How fast each user's uses fall as its
            multipliers rise.
        multipliers: [users, constraints]. Each user's own multipliers, as last reported.
        uses: [users, constraints]. Each user's uses, as last reported.
        reported: [users]. Who has reported since the subproblem last changed.
    """

    allowed: Array = stored("allowed", common=True)
    sensitivity: Array = stored("yielding", common=True)
    multipliers: Array = stored("multipliers", common=True)
    uses: Array = stored("uses", common=True)
    reported: Array = stored("reported", common=True)


class LoopState(MethodState):
    """The state of the outer and the inner loop. All users work out the common fields alike.

    Attributes:
        point: The iterate in the method's own variable, which need not be the strategy `x`.
        trial: The user's latest response to the multipliers, shaped like `point`.
        on_air: What is being transmitted, shaped like `point`. `phase` says what that is.
        waiting: [batch]. Who has yet to respond to the present multipliers.
        outer_rounds: [batch]. How many outer rounds have ended.
        iterate_utility: [batch]. The utility at the iterate, whatever is on the air.
        bid: [batch, scalars]. What primal decomposition adds to the report.
        dual: The multipliers, [constraints], with the solver that steps them.
        alive: [users]. Who took part in the last round.
        slack: [constraints]. The true slacks at the iterate.
        curvature: [constraints]. The weight of the squared move in each approximation.
        step: The share γ of the way to the trial that the next outer step takes.
        trial_count: How many trials the present inner loop has judged.
        failed_checks: How often the step that is being checked has been shortened.
        stalls: For how many outer rounds in a row a repair has made no headway.
        raises_least_slack: Whether the aim is the least slack, and not the objective.
    """

    point: Array = stored("point")
    trial: Array = stored("trial")
    on_air: Array = stored("aired")
    waiting: Array = stored("waiting")
    outer_rounds: Array = stored("outer")
    iterate_utility: Array = stored("iterate_utility", default=None)
    anchor: Anchor = stored("anchor.", default=None)
    bid: Array = stored("bid", default=None)

    allowances: Allowances = stored("common.allowances.", common=True, default=None)
    dual: Dual = stored("common.dual.", common=True)
    alive: Array = stored("common.alive", common=True)
    slack: Array = stored("common.slack", common=True)
    curvature: Array = stored("common.curvature", common=True)
    step: float = stored("common.step", common=True)
    phase: int = stored("common.phase", common=True, default=ANCHOR)
    trial_count: int = stored("common.age", common=True, default=0)
    failed_checks: int = stored("common.shortened", common=True, default=0)
    stalls: int = stored("common.stalls", common=True, default=0)
    raises_least_slack: bool = stored("common.least", common=True, default=False)

    def enter(self, phase: int, on_air: Array) -> None:
        """Go to a phase with this point on the air. In `INNER`, every user owes a new trial."""
        self.phase = phase
        self.on_air = on_air
        self.waiting = np.full(len(on_air), phase == INNER)

    def rise(self, slack: Array, used: Array) -> float:
        """By how much the least of these slacks exceeds the least one at the iterate."""
        return float(slack[used].min() - self.slack[used].min())

    def passes(self, reports: Reports) -> bool:
        """Whether what is on the air may become the iterate."""
        if self.raises_least_slack:
            return self.rise(reports.true_slack, reports.used) >= 0
        return bool(reports.true_slack.min() >= 0)


LoopT = TypeVar("LoopT", bound=LoopState)
