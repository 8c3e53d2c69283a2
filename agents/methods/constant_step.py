"""The constant step of Theorem 3(a) in Scutari et al., "Decomposition by Partial Linearization".

If the sum utility's gradient has the Lipschitz constant L, and every subproblem is strongly concave
with the constant c, then a Jacobi round gains at least (c/γ − L/2)·‖Δx‖². Condition (17) allows
2c = γ·L too, but there a run can swing for ever, so 2c > γ·L is asked.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.registry import Derived, Part
from ...core.state import State, Stored, stored
from ..problems.base import Problem
from ..protocol import Can
from .base import Auditor, Conditions, LocalT, Method, ReadingT, Setup, StateT
from .proximal import Proximal
from .steps import StepRule, is_guaranteed

FALL = 1e-9  # of the utility: more than rounding and the local solvers can lose


class Condition(NamedTuple):
    """The terms of (17). They are None where they are unknown."""

    step: float  # the longest of any user
    lipschitz: float | None
    concavity: float | None  # c_τ
    obstacle: str | None  # why the theorem cannot be applied, whatever the step

    @property
    def failure(self) -> str | None:
        if self.obstacle or self.lipschitz is None or self.concavity is None:
            return self.obstacle
        if 2 * self.concavity > self.step * self.lipschitz:
            return None
        remedy = "lower method.step, or raise method.tau" if self.concavity else "raise method.tau"
        return f"2c = {2 * self.concavity:.3g} is not above {self.product}; {remedy}"

    @property
    def product(self) -> str:
        return f"γ·L = {self.step * (self.lipschitz or 0):.3g}"


class Ascent(State):
    """What the auditor remembers of the run."""

    void: str = stored("void", default="")  # the first reason why the theorem does not apply
    utility: float = stored("utility", default=-np.inf)
    audited: bool = stored("audited", default=False)


class AscentAuditor(Auditor):
    """Says whether the theorem covers the run. It also holds the run to the promised ascent."""

    columns = ()
    state: Ascent

    def __init__(self, problem: Problem, condition: Condition, given: bool) -> None:
        """A `given` L may be wrong. Under a derived one, only a solver can cause a fall."""
        self.problem, self.condition, self.state = problem, condition, Ascent()
        self.covered = "covered if method.lipschitz holds" if given else "covered"
        self.suspect = "method.lipschitz is too small" if given else "responses are too inexact"

    def audit(self, round_: int, x: Array, conditions: Conditions) -> dict[str, float]:
        state, problem = self.state, self.problem
        quitters = "users have stopped updating" if conditions.frozen.any() else ""
        state.void, state.audited = state.void or conditions.departure or quitters, True
        if not (state.void or self.condition.failure):
            each = problem.sensed(problem.whole, x).utility[None]
            utility = float(problem.scoring.combine(each, np.ones(each.shape, bool))[0])
            if utility < state.utility - FALL * np.abs(each).sum():
                state.void = f"the utility fell in round {round_}, so {self.suspect}"
            state.utility = utility
        return {}

    def summary(self, tolerance: float) -> Stored:
        condition, state = self.condition, self.state
        unseen = "" if state.audited else "no round has been checked"
        reason = state.void or condition.failure or unseen
        holds = f"{self.covered}: 2c = {2 * (condition.concavity or 0):.3g} > {condition.product}"
        terms = {name: getattr(condition, name) for name in ("step", "lipschitz", "concavity")}
        verdict = f"no guarantee: {reason}" if reason else holds
        return {"constant_step": terms | {"covered": not reason, "verdict": verdict}}

    def arrays(self) -> dict[str, Array]:
        return {}


class _Bounds(NamedTuple):
    lipschitz: float | None
    kept: Array  # [users]: the concavity of what each one keeps
    derived: float | None  # the L that follows from the channels, even if another is given
    per_tau: Array | None  # [users]: what a τ of 1 adds to that


class ConstantStep(Method[LocalT, ReadingT, StateT], StepRule, Proximal):
    """For the forms of Algorithm 1. It must come before the class that fits the steps and τ."""

    KEEPS_OWN_UTILITY: ClassVar[bool] = True

    lipschitz: float | None = None
    asked: Derived[Condition | None] = None  # if the scenario asks for the guarantee
    derived: Derived[float | None] = None

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        if is_guaranteed(options.get("step")):
            for key in (key for key in ("decay", "rule", "accuracy") if options.get(key)):
                raise InputError(
                    f"method.{key}: a 'guaranteed' step is constant, and its responses are exact. "
                    "Remove the key."
                )
        return cls

    @property
    def is_constant(self) -> bool:
        return self.rule == "decay" and not self.decay

    def fit_steps(self, users: int) -> None:
        if is_guaranteed(self.step):
            self.first_steps, self.decay = np.ones(users), 0.0
        else:
            super().fit_steps(users)

    def fit(self, problem: Problem, setup: Setup) -> None:
        guaranteed, tau_is_free = is_guaranteed(self.step), self.tau is None
        super().fit(problem, setup)
        if not guaranteed and self.lipschitz is None:
            return
        if not self.is_constant:
            raise InputError(
                "method.lipschitz: applies to a constant step. Set method.step = 'guaranteed', or "
                "method.decay = 0 with the rule 'decay'."
            )
        bounds = self._bounds(problem)
        if guaranteed:
            self._guarantee(problem, bounds, tau_is_free)
        self.asked, self.derived = self._condition(problem, bounds), bounds.derived

    @property
    def stacks(self) -> bool:
        """The constants that were asked for follow from this one network."""
        return super().stacks and self.asked is None

    def _bounds(self, problem: Problem) -> _Bounds:
        # Few runs need these, and an actor never does.
        from ..problems.curvature_bounds import curvatures
        from ..problems.custom.problem import DefinedProblem

        derived, ones = curvatures(problem), np.ones(problem.users)
        own = None if derived is None else derived.lipschitz
        lipschitz = self.lipschitz or own
        kept = derived.concavity if derived and self.KEEPS_OWN_UTILITY else 0 * ones
        if not isinstance(problem, DefinedProblem):
            return _Bounds(lipschitz, kept, own, ones * (1 + (Can.COVARIANCES in problem.can)))
        per_tau = ones + [one.complex for one in problem.layout.sets]
        return _Bounds(lipschitz, kept, own, per_tau if problem.definition.metric is None else None)

    def _guarantee(self, problem: Problem, bounds: _Bounds, tau_is_free: bool) -> None:
        """γ = c/L, whose promised gain is the largest. A free τ is chosen to make that γ = 1."""
        if tau_is_free and bounds.lipschitz is not None and bounds.per_tau is not None:
            self.tau, self.taus = None, (bounds.lipschitz or 1.0) / bounds.per_tau
        _, lipschitz, concavity, obstacle = self._condition(problem, bounds)
        if obstacle or not concavity:
            reason = obstacle or "a user's subproblem may be flat; give each a method.tau above 0"
            raise InputError(f"method.step: cannot be 'guaranteed', since {reason}.")
        self.first_steps = self.first_steps * min(1.0, concavity / (lipschitz or concavity))

    def _condition(self, problem: Problem, bounds: _Bounds) -> Condition:
        concavity = None
        if self.taus is not None and bounds.per_tau is not None:
            concavity = float((bounds.kept + bounds.per_tau * self.taus).min())
        obstacles = {
            "the problem changes from round to round": problem.dynamics.varies,
            "users know their channels only with errors": problem.dynamics.estimates_err,
            "responses are inexact": getattr(self, "accuracy", 0),
            "the Lipschitz constant is unknown; give method.lipschitz": bounds.lipschitz is None,
            "the least eigenvalue of the metric is unknown": bounds.per_tau is None,
            "each user's τ changes with its curvature; give method.tau": self.taus is None,
        }
        obstacle = next((text for text, holds in obstacles.items() if holds), None)
        return Condition(float(self.first_steps.max()), bounds.lipschitz, concavity, obstacle)

    def auditor(self, problem: Problem) -> Auditor | None:
        if not self.is_constant:
            return None
        condition = self.asked or self._condition(problem, self._bounds(problem))
        return AscentAuditor(problem, condition, given=self.lipschitz is not None)
