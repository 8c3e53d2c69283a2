"""The error bounds of Koshal, Nedić and Shanbhag, beside the true errors.

A bound is recorded for as long as its assumptions hold. Otherwise the run says why there is none.
Quitters enter round by round, which for one group that stops together gives the paper's formulas.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, norm
from ....core.errors import InputError
from ....core.state import State, Stored, stored
from ...problems.shared_resources import Constants, ResourceLocal, ResourceProblem
from ..base import Auditor, Conditions

ADAPTIVE = "the default steps adapt; set method.step, or make it 'guaranteed'"
AVERAGED = "it is about the last iterate, and the result is the running average"
AT_THE_END = "errors are measured only at the end; set method.errors = 'rounds'"


def _or_nan(*constants: float | None) -> list[float]:
    return [value or math.nan for value in constants]


def contraction(constants: Constants, step: float) -> float:
    """q of Lemma 1, or NaN if a constant is unknown."""
    nu, lipschitz = _or_nan(constants.nu, constants.L)
    return float(1 - nu * (2 * step - step**2 * lipschitz))


def primal_dual_contraction(
    constants: Constants, primal: float, dual: float, epsilon: float
) -> float:
    """q of Lemma 4 and Proposition 5.

    The paper prints 1 − 2ν + M_d² where its proof gives max(1 − 2ν, M_d²). Its q is no bound.
    """
    nu, lipschitz, jacobian_norm = _or_nan(constants.nu, constants.L_phi, constants.M_d)
    q = 1 + (primal * (lipschitz + epsilon)) ** 2 - 2 * dual * min(nu, epsilon)
    if primal > dual:
        q += (primal - dual) * max(jacobian_norm**2, 1 - 2 * nu)
    return float(q)


def rounds_needed(q: float, distance: float, accuracy: float) -> int:
    """K of Lemma 2: after it, no user's residual exceeds `accuracy`."""
    if (1 + q**0.5) * distance <= accuracy:
        return 0
    return math.ceil(2 * math.log((1 + q**0.5) * distance / accuracy) / -math.log(max(q, 1e-300)))


def _unknown(constants: Constants, *names: str) -> str | None:
    missing = [name for name in names if not getattr(constants, name)]
    return f"no positive {' or '.join(missing)} is known; give Constants" if missing else None


def guaranteed_step(constants: Constants, epsilon: float) -> float:
    """The constant step with the least q in Lemma 1, or in Lemma 4 if ε > 0."""
    if reason := _unknown(constants, "nu", "L_phi") if epsilon else _unknown(constants, "L"):
        raise InputError(f"method.step: cannot be 'guaranteed', since {reason}.")
    nu, lipschitz = _or_nan(constants.nu, constants.L_phi if epsilon else constants.L)
    return float(min(nu, epsilon) / (lipschitz + epsilon) ** 2 if epsilon else 1 / lipschitz)


def _column(bound: str) -> str:
    return bound.lower().replace(" ", "_")


class Audit(State):
    """What an auditor remembers of the run."""

    void: dict[str, str] = stored("void")  # the bounds that do not apply, each with its reason
    last_row: dict[str, float] = stored("last")
    total: Array = stored("sum")  # of the strategies over the rounds
    average: Array = stored("average")
    first_distance: float = stored("first", default=math.nan)
    squared_bound: float = stored("squared", default=math.nan)  # of Proposition 1
    quitters_term: float = stored("stuck", default=0.0)  # M·|I|·ε̄, summed over the rounds
    unmeasured: Array | None = stored("unmeasured", default=None)  # the last x, if errors wait


class BoundsAuditor(Auditor):
    state: Audit
    BOUNDS: ClassVar[dict[str, str]]  # each bound, and the column of the error that it bounds

    def __init__(
        self, problem: ResourceProblem, epsilon: float, averaged: bool, every_round: bool
    ) -> None:
        """If `averaged`, the x that it is shown holds the users' own running averages.

        Unless it measures in `every_round`, the central solution is not sought before the end.
        """
        self.problem, self.constants, self.averaged = problem, problem.constants, averaged
        self.everyone = cast(ResourceLocal, problem.whole)
        self.epsilon, self.every_round = epsilon, every_round
        self.columns = (*dict.fromkeys(self.BOUNDS.values()), *map(_column, self.BOUNDS))
        zeros = np.zeros_like(self.everyone.usual_start(0))
        self.state = Audit(void={}, last_row={}, total=zeros, average=zeros)

    @cached_property
    def solution(self) -> Array:
        return self.problem.central(self.epsilon)

    @abstractmethod
    def _errors(self, x: Array) -> dict[str, float]: ...

    @abstractmethod
    def _bounds(self, round_: int, iterate: Array, frozen: Array) -> dict[str, Callable[[], float]]:
        """Functions, since a void bound may overflow."""

    def audit(self, round_: int, x: Array, conditions: Conditions) -> dict[str, float]:
        self._void(conditions.departure)
        iterate = self._note(round_, x)
        if not self.every_round:
            self._void(AT_THE_END)
            self.state.unmeasured = x.copy()
            return {}
        errors = self._errors(x)
        if math.isnan(self.state.first_distance):
            self.state.first_distance = errors["distance"]
        return self._row(errors, self._bounds(round_, iterate, conditions.frozen))

    def _void(self, reason: str | None, *bounds: str, when: bool | np.bool_ = True) -> None:
        """Give up these bounds, or all. The first reason stays."""
        if reason and when:
            self.state.void = dict.fromkeys(bounds or self.BOUNDS, reason) | self.state.void

    def _utility(self, x: Array) -> float:
        return float(self.problem.sensed(self.everyone, x).utility.sum())

    def _note(self, round_: int, x: Array) -> Array:
        """Returns the iterate. From the users' averages it follows only in Jacobi rounds."""
        state = self.state
        iterate = (round_ + 1) * x - state.total if self.averaged else x
        state.total = state.total + iterate
        state.average = x.copy() if self.averaged else state.total / (round_ + 1)
        return iterate

    def _row(
        self, errors: dict[str, float], bounds: dict[str, Callable[[], float]]
    ) -> dict[str, float]:
        valid = {_column(k): float(f()) for k, f in bounds.items() if k not in self.state.void}
        self.state.last_row = dict.fromkeys(self.columns, math.nan) | errors | valid
        return errors | valid

    def arrays(self) -> dict[str, Array]:
        both = {"average": self.state.average, "central": self.solution}
        return {name: self.problem.solution(x)["x"] for name, x in both.items()}

    def summary(self, tolerance: float) -> Stored:
        if self.state.unmeasured is not None:
            self._row(self._errors(self.state.unmeasured), {})
        last, bounds = self.state.last_row, {}
        for name, error in self.BOUNDS.items():
            column, reason = _column(name), self.state.void.get(name)
            value = last[column]
            holds = f"{error} {last[error]:.3g} ≤ {value:.3g}"
            verdict = f"no guarantee: {reason}" if reason else holds
            bounds[name] = {"error": error, "column": column, "value": value, "verdict": verdict}
        return {"constants": dict(vars(self.constants)), "bounds": bounds, "errors": dict(last)}


class PrimalAuditor(BoundsAuditor):
    BOUNDS: ClassVar[dict[str, str]] = {
        "Lemma 1": "distance",
        "Lemma 2": "step_residual",
        "Proposition 1": "distance",
        "Proposition 2": "average_gap",
        "Proposition 3": "average_gap",
    }

    def __init__(
        self, problem: ResourceProblem, steps: Array, averaged: bool, every_round: bool
    ) -> None:
        """`steps` is [nodes], with NaN where a node chooses its own."""
        super().__init__(problem, 0, averaged, every_round)
        own, constants = steps[: problem.users], self.constants
        self.steps = np.pad(own, (0, problem.nodes - problem.users))[:, None]
        self.longest, self.shortest = float(own.max()), float(own.min())
        self.q = contraction(constants, self.longest)
        geometric, uneven = ("Lemma 1", "Lemma 2", "Proposition 1"), self.longest > self.shortest
        self._void(AVERAGED, *geometric, when=averaged)
        self._void(ADAPTIVE, when=math.isnan(self.longest))
        self._void("the users' steps differ", *geometric, "Proposition 3", when=uneven)
        self._void(_unknown(constants, "nu", "L"), *geometric)
        self._void(_unknown(constants, "M"), "Proposition 1")
        self._void(_unknown(constants, "M", "D"), "Proposition 2", "Proposition 3")
        if constants.L and self.longest >= 2 / constants.L:
            self._void(f"the step is not below 2/L = {2 / constants.L:.3g}", *geometric)

    @cached_property
    def best(self) -> float:
        return self._utility(self.solution)

    def _step_residual(self, x: Array) -> float:
        if math.isnan(self.longest):
            return math.nan
        local, reading = self.everyone, self.problem.sensed(self.everyone, x)
        direction = local.direction(reading, Prices(local.price(reading)), 0)
        return float(np.linalg.norm(local.project(x + self.steps * direction) - x))

    def _errors(self, x: Array) -> dict[str, float]:
        return {
            "distance": float(np.linalg.norm(x - self.solution)),
            "step_residual": self._step_residual(x),
            "average_gap": self.best - self._utility(self.state.average),
        }

    def _bounds(self, round_: int, iterate: Array, frozen: Array) -> dict[str, Callable[[], float]]:
        state, step = self.state, self.longest
        self._void("users have quit", "Lemma 1", "Lemma 2", "Proposition 2", when=frozen.any())
        distances = norm(iterate - self.solution)
        first, m, d = state.first_distance, self.constants.M or 0, self.constants.D or 0
        # M·|I|·ε̄, where ε̄ is the quitters' greatest distance from the solution.
        quitters = float(m * frozen.sum() * distances[frozen].max(initial=0))
        state.quitters_term += quitters
        if round_ and self.q < 1:
            state.squared_bound = self.q * state.squared_bound + 4 * step * quitters
        else:
            state.squared_bound = first**2
        q, count, spread = max(self.q, 0), round_ + 1, step - self.shortest
        return {
            "Lemma 1": lambda: q ** (round_ / 2) * first,
            "Lemma 2": lambda: (1 + q**0.5) * q ** (round_ / 2) * first,
            "Proposition 1": lambda: max(state.squared_bound, 0) ** 0.5,
            "Proposition 2": lambda: (
                (d**2 / count + (step * m) ** 2 + 2 * spread * m * d) / (2 * self.shortest)
            ),
            "Proposition 3": lambda: (
                (d**2 / (2 * step) + state.quitters_term) / count + step * m**2 / 2
            ),
        }

    def summary(self, tolerance: float) -> Stored:
        summary = super().summary(tolerance) | {"optimum": self.best}
        if "Lemma 2" not in self.state.void and tolerance and self.q < 1:
            rounds = rounds_needed(max(self.q, 0), self.state.first_distance, tolerance)
            summary["guaranteed_rounds"], lemma = rounds, summary["bounds"]["Lemma 2"]
            lemma["verdict"] += f"; at most {tolerance:g} from round {rounds:,}"
        return summary


class PrimalDualAuditor(BoundsAuditor):
    BOUNDS: ClassVar[dict[str, str]] = {"Lemma 4": "distance", "Proposition 5": "distance"}

    def __init__(
        self,
        problem: ResourceProblem,
        steps: Array,
        epsilon: float,
        averaged: bool,
        every_round: bool,
    ) -> None:
        super().__init__(problem, epsilon, averaged, every_round)
        self._void(AVERAGED, when=averaged)
        primal, dual = float(steps[0]), float(steps[-1])
        self._void(f"{ADAPTIVE}, with method.dual_step", when=np.isnan(steps).any())
        self._void("the users' steps differ", when=np.ptp(steps[: problem.users]) > 0)
        self._void(_unknown(self.constants, "nu", "L_phi"))
        self._void("the primal and dual steps differ", "Lemma 4", when=primal != dual)
        self._void("the primal step is not the longer one", "Proposition 5", when=primal <= dual)
        self._void(_unknown(self.constants, "M_d"), "Proposition 5")
        self.q = math.nan
        if len(self.state.void) < len(self.BOUNDS):
            self.q = primal_dual_contraction(self.constants, primal, dual, epsilon)
            self._void(f"q = {self.q:.6g} is not below 1; shorten the steps", when=self.q >= 1)

    def _errors(self, x: Array) -> dict[str, float]:
        return {"distance": float(np.linalg.norm(x - self.solution))}

    def _bounds(self, round_: int, iterate: Array, frozen: Array) -> dict[str, Callable[[], float]]:
        self._void("users have quit", when=frozen.any())
        first = self.state.first_distance
        return dict.fromkeys(self.BOUNDS, lambda: self.q ** (round_ / 2) * first)

    def summary(self, tolerance: float) -> Stored:
        exact = self.problem.central(0) if self.epsilon else self.solution
        size = max(float(np.linalg.norm(self.solution)), 1e-300)
        summary = super().summary(tolerance) | {"optimum": self._utility(exact)}
        gap = float(np.linalg.norm(self.solution - exact))  # the left side of Proposition 4
        summary["errors"]["regularization_error"] = gap / size
        return summary
