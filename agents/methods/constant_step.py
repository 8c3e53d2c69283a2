"""The constant step of Theorem 3(a), and the check that the theorem covers a run.

The theorem is in Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by Partial
Linearization: Parallel Optimization of Multi-Agent Systems". If the sum utility's gradient has the
Lipschitz constant L, and every user's subproblem is strongly concave with the constant c, then a
Jacobi round with the step γ gains at least (c/γ − L/2)·‖Δx‖². The paper's condition (17) allows
2c = γ·L too, but there a run can swing for ever, so 2c > γ·L is asked.

τ is the weight of the proximal term, which adds to c. An auditor watches a run for the record, and
no user sees it. An advisor gives warnings and remedies. A problem's metric is a researcher's own
norm for the proximal term.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.registry import Derived, Part
from ...core.state import State, Stored, stored
from ..problems.base import Problem
from ..protocol import Can
from .advice import Advisor
from .base import Auditor, Conditions, LocalT, Method, ReadingT, Setup, StateT
from .convergence import Symptom
from .proximal import Proximal
from .steps import StepRule, is_guaranteed

TOLERATED_FALL = 1e-9  # Rounding and the local solvers lose less than this share of the utility.


class StepCondition(NamedTuple):
    """The terms of the condition 2c > γ·L. They are None where they are unknown."""

    step: float  # γ, the longest of any user
    lipschitz: float | None  # L
    concavity: float | None  # c, with the proximal term's share
    obstacle: str | None  # Why the theorem cannot be applied, whatever the step.

    @property
    def failure(self) -> str | None:
        """Why the theorem does not cover the step, or None if it does."""
        if self.obstacle or self.lipschitz is None or self.concavity is None:
            return self.obstacle
        if 2 * self.concavity > self.step * self.lipschitz:
            return None
        remedy = "lower method.step, or raise method.tau" if self.concavity else "raise method.tau"
        return f"{self.left_side} is not above {self.right_side}; {remedy}"

    @property
    def left_side(self) -> str:
        return f"2c = {2 * (self.concavity or 0):.3g}"

    @property
    def right_side(self) -> str:
        return f"γ·L = {self.step * (self.lipschitz or 0):.3g}"


class AscentState(State):
    """What the auditor remembers of the run."""

    # The first event of the run that has voided the guarantee, or "" if there was none.
    voided_by: str = stored("void", default="")
    last_utility: float = stored("utility", default=-np.inf)
    audited: bool = stored("audited", default=False)  # Whether any round has been checked.


class AscentAuditor(Auditor):
    """It says whether the theorem covers the run, and holds the run to the promised ascent."""

    columns = ()
    state: AscentState

    def __init__(
        self, problem: Problem, condition: StepCondition, lipschitz_is_given: bool
    ) -> None:
        """`condition` is the theorem's condition on the step, worked out for this problem.

        `lipschitz_is_given` says that its L came from `method.lipschitz`, and was not derived. That
        decides the wording of the verdict.
        """
        self.problem = problem
        self.condition = condition
        self.state = AscentState()
        # A given L may be wrong. Under a derived one, only a solver can cause a fall.
        if lipschitz_is_given:
            self.coverage = "covered if method.lipschitz holds"
            self.cause_of_fall = "method.lipschitz is too small"
        else:
            self.coverage = "covered"
            self.cause_of_fall = "responses are too inexact"

    def audit(self, round_: int, x: Array, conditions: Conditions) -> dict[str, float]:
        """Void the guarantee if the run leaves the theorem's setting, or if its utility falls.

        `x` has all users' strategies. `conditions.departure` says how the run departs from Jacobi
        rounds on a perfect link, if it does. The result is empty, as this auditor adds no columns.
        """
        state = self.state
        state.audited = True
        if state.voided_by:
            return {}
        if conditions.departure:
            state.voided_by = conditions.departure
        elif conditions.frozen.any():
            state.voided_by = "users have stopped updating"
        elif not self.condition.failure:
            by_user = self.problem.sensed(self.problem.whole, x).utility[None]
            everyone = np.ones(by_user.shape, bool)
            utility = float(self.problem.scoring.combine(by_user, everyone)[0])
            if utility < state.last_utility - TOLERATED_FALL * np.abs(by_user).sum():
                state.voided_by = f"the utility fell in round {round_}, so {self.cause_of_fall}"
            state.last_utility = utility
        return {}

    def summary(self, tolerance: float) -> Stored:
        """The terms of the condition, and the verdict on the run.

        The result goes into `summary.json`. The stop rule's `tolerance` plays no part here.
        """
        condition = self.condition
        objection = self.state.voided_by or condition.failure
        if not objection and not self.state.audited:
            objection = "no round has been checked"
        if objection:
            verdict = f"no guarantee: {objection}"
        else:
            verdict = f"{self.coverage}: {condition.left_side} > {condition.right_side}"
        return {
            "constant_step": {
                "step": condition.step,
                "lipschitz": condition.lipschitz,
                "concavity": condition.concavity,
                "covered": not objection,
                "verdict": verdict,
            }
        }

    def arrays(self) -> dict[str, Array]:
        """It is empty, because this auditor adds no arrays to the results."""
        return {}


class _Curvatures(NamedTuple):
    """What is known of a problem's L and c, before τ is chosen. What is unknown is None."""

    lipschitz: float | None  # The given L, or else the derived one.
    derived_lipschitz: float | None  # The L that follows from the channels.
    kept_concavity: Array  # [users]: the concavity of the utility that each one keeps
    concavity_per_tau: Array | None  # [users]: what a τ of 1 adds to that


def _concavity_per_tau(problem: Problem) -> Array | None:
    """For each user, 1 on real strategies and 2 on complex ones. It is unknown under a metric.

    This is the concavity [users] that a τ of 1 adds, since the proximal term is τ/2·‖Δ‖² on real
    strategies and τ·‖Δ‖² on complex ones. None stands for unknown.
    """
    from ..problems.custom.problem import DefinedProblem  # Few runs need it, and no actor does.

    if not isinstance(problem, DefinedProblem):
        return np.full(problem.users, 2.0 if Can.COVARIANCES in problem.can else 1.0)
    if problem.definition.metric is not None:
        return None
    return np.array([2.0 if own_set.complex else 1.0 for own_set in problem.layout.sets])


class ConstantStep(Method[LocalT, ReadingT, StateT], StepRule, Proximal):
    """It adds `step = "guaranteed"` and `lipschitz` to a form of the paper's Algorithm 1.

    Among a method's base classes, it must come before the one that fits the steps and τ.
    """

    KEEPS_OWN_UTILITY: ClassVar[bool] = True  # If so, that utility's concavity counts towards c.

    lipschitz: float | None = None
    # These two are set only if the scenario asks for the guarantee, by `step` or by `lipschitz`.
    requested_condition: Derived[StepCondition | None] = None
    derived_lipschitz: Derived[float | None] = None

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        """Keep this class, but refuse the options that conflict with a guaranteed step."""
        if is_guaranteed(options.get("step")):
            conflicting = [key for key in ("decay", "rule", "accuracy") if options.get(key)]
            if conflicting:
                raise InputError(
                    f"method.{conflicting[0]}: a 'guaranteed' step is constant, and its responses "
                    "are exact. Remove the key."
                )
        return cls

    @property
    def is_constant(self) -> bool:
        """Whether the step stays as it starts."""
        return self.rule == "decay" and not self.decay

    def fit_steps(self, users: int) -> None:
        """Set each user's first step. A guaranteed one starts as 1, and does not decay."""
        if is_guaranteed(self.step):
            self.first_steps = np.ones(users)  # `_choose_guaranteed_step` may shorten them.
            self.decay = 0.0
        else:
            super().fit_steps(users)

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Work out the condition if the scenario asks for it, and choose a guaranteed step.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        tau_is_free = self.tau is None  # Fitting fills in the default, so this must come first.
        super().fit(problem, setup)
        guaranteed = is_guaranteed(self.step)
        if not guaranteed and self.lipschitz is None:
            return
        if not self.is_constant:
            raise InputError(
                "method.lipschitz: applies to a constant step. Set method.step = 'guaranteed', or "
                "method.decay = 0 with the rule 'decay'."
            )
        curvatures = self._curvatures(problem)
        if guaranteed:
            if tau_is_free:
                self._choose_tau_for_full_step(curvatures)
            self._choose_guaranteed_step(problem, curvatures)
        self.requested_condition = self._condition(problem, curvatures)
        self.derived_lipschitz = curvatures.derived_lipschitz

    @property
    def stacks(self) -> bool:
        """Trials cannot share a batch under a guarantee, whose constants are one network's."""
        return super().stacks and self.requested_condition is None

    def _curvatures(self, problem: Problem) -> _Curvatures:
        """The bounds that follow from the problem and from the option `lipschitz`."""
        from ..problems.curvature_bounds import curvatures  # Few runs need it, and no actor does.

        derived = curvatures(problem)
        derived_lipschitz = None if derived is None else derived.lipschitz
        if derived is not None and self.KEEPS_OWN_UTILITY:
            kept_concavity = derived.concavity
        else:
            kept_concavity = np.zeros(problem.users)
        return _Curvatures(
            lipschitz=self.lipschitz or derived_lipschitz,
            derived_lipschitz=derived_lipschitz,
            kept_concavity=kept_concavity,
            concavity_per_tau=_concavity_per_tau(problem),
        )

    def _choose_tau_for_full_step(self, curvatures: _Curvatures) -> None:
        """Take the τ that makes c at least L, so that the guaranteed step is 1."""
        if curvatures.lipschitz is not None and curvatures.concavity_per_tau is not None:
            self.tau = None
            self.taus = (curvatures.lipschitz or 1.0) / curvatures.concavity_per_tau

    def _choose_guaranteed_step(self, problem: Problem, curvatures: _Curvatures) -> None:
        """Take γ = min(1, c/L), whose promised gain is the largest."""
        _, lipschitz, concavity, obstacle = self._condition(problem, curvatures)
        if obstacle or not concavity:
            reason = obstacle or "a user's subproblem may be flat; give each a method.tau above 0"
            raise InputError(f"method.step: cannot be 'guaranteed', since {reason}.")
        if lipschitz:
            self.first_steps = self.first_steps * min(1.0, concavity / lipschitz)

    def _condition(self, problem: Problem, curvatures: _Curvatures) -> StepCondition:
        """The condition at the present steps and τ, with the first obstacle to the theorem."""
        lipschitz = curvatures.lipschitz
        per_tau = curvatures.concavity_per_tau
        concavity = None
        if self.taus is not None and per_tau is not None:
            concavity = float((curvatures.kept_concavity + per_tau * self.taus).min())
        obstacles = {
            "the problem changes from round to round": problem.dynamics.varies,
            "users know their channels only with errors": problem.dynamics.estimates_err,
            "responses are inexact": getattr(self, "accuracy", 0),
            "the Lipschitz constant is unknown; give method.lipschitz": lipschitz is None,
            "the least eigenvalue of the metric is unknown": per_tau is None,
            "each user's τ changes with its curvature; give method.tau": self.taus is None,
        }
        obstacle = next((text for text, holds in obstacles.items() if holds), None)
        return StepCondition(float(self.first_steps.max()), lipschitz, concavity, obstacle)

    def auditor(self, problem: Problem) -> Auditor | None:
        """What checks the run against the theorem, or None if the step is not constant."""
        if not self.is_constant:
            return None
        condition = self.requested_condition or self._condition(problem, self._curvatures(problem))
        return AscentAuditor(problem, condition, lipschitz_is_given=self.lipschitz is not None)

    def make_advisor(self) -> Advisor:
        return ConstantStepAdvisor(self, usual=super().make_advisor())


class ConstantStepAdvisor(Advisor):
    """It adds the advice on a constant step to the `usual` advice of the method."""

    method: ConstantStep[Any, Any, Any]

    def __init__(self, method: ConstantStep[Any, Any, Any], usual: Advisor) -> None:
        super().__init__(method)
        self.usual = usual

    def warnings(self) -> list[str]:
        """Warn of a step that the theorem does not cover, and of a doubtful `lipschitz`."""
        warnings = self.usual.warnings()
        condition = self.method.requested_condition
        if condition is not None and condition.failure:
            warnings.append(
                f"Theorem 3(a) of Scutari et al. does not cover this step: {condition.failure}."
            )
        given = self.method.lipschitz
        derived = self.method.derived_lipschitz
        if given and derived and given < derived:
            warnings.append(
                f"method.lipschitz is below {derived:.3g}, the bound that the channels "
                "give. The guarantee rests on your value."
            )
        return warnings

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        """A sentence of advice for a run that has not settled after `rounds`, or None.

        A run "creeps" if it still advances slowly, and "swings" if it goes up and down. Other
        symptoms, and steps that are not guaranteed, get the method's usual advice.
        """
        if is_guaranteed(self.method.step) and symptom in ("creeps", "swings"):
            return "Guaranteed steps are short: allow more rounds, or remove method.step."
        return self.usual.remedy(symptom, rounds)
