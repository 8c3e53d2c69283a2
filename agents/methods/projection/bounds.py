"""The error bounds of Koshal, Nedić and Shanbhag, "Distributed Multiuser Optimization: Algorithms
and Error Analysis", beside the true errors.

An auditor watches a run, and no user sees it. It records a bound for as long as its assumptions
hold. Otherwise the bound is void, and the run says why. Quitters are users that have stopped
updating. They enter round by round, which for one group that stops together gives the paper's
formulas. ε is the weight of the regularisation.

Strategies x are [node, width], where a node is a user or a resource. `problem.central(ε)` is the
solution that a central solver finds. The constants are about the gradient of the whole cost: it is
strongly monotone with ν, Lipschitz with L, and at most M long. D is the diameter of the feasible
set, M_d bounds the constraints' Jacobian, and L_φ is the primal-dual map's Lipschitz constant.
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

# These are reasons why a bound is void.
ADAPTIVE = "the default steps adapt; set method.step, or make it 'guaranteed'"
AVERAGED = "it is about the last iterate, and the result is the running average"
AT_THE_END = "errors are measured only at the end; set method.errors = 'rounds'"

GEOMETRIC_BOUNDS = ("Lemma 1", "Lemma 2", "Proposition 1")  # These rest on Lemma 1's factor q.


def contraction(constants: Constants, step: float) -> float:
    """The factor q of Lemma 1, by which a round shrinks the squared distance from the solution.

    It is NaN if a constant is unknown.
    """
    nu = constants.nu or math.nan
    lipschitz = constants.L or math.nan
    return float(1 - nu * (2 * step - step**2 * lipschitz))


def primal_dual_contraction(
    constants: Constants, primal: float, dual: float, epsilon: float
) -> float:
    """The factor q of Lemma 4 and Proposition 5, for these primal and dual steps.

    The paper prints 1 − 2ν + M_d² where its proof gives max(1 − 2ν, M_d²). Its q is no bound.
    """
    nu = constants.nu or math.nan
    lipschitz = constants.L_phi or math.nan
    jacobian_norm = constants.M_d or math.nan
    q = 1 + (primal * (lipschitz + epsilon)) ** 2 - 2 * dual * min(nu, epsilon)
    if primal > dual:
        q += (primal - dual) * max(jacobian_norm**2, 1 - 2 * nu)
    return float(q)


def rounds_needed(q: float, distance: float, accuracy: float) -> int:
    """The K of Lemma 2: from a start at this distance, no residual exceeds `accuracy` after it."""
    first_bound = (1 + q**0.5) * distance
    if first_bound <= accuracy:
        return 0
    return math.ceil(2 * math.log(first_bound / accuracy) / -math.log(max(q, 1e-300)))


def _why_unknown(constants: Constants, *names: str) -> str | None:
    """The reason to give if some of the named constants are missing, or else None."""
    missing = [name for name in names if not getattr(constants, name)]
    return f"no positive {' or '.join(missing)} is known; give Constants" if missing else None


def guaranteed_step(constants: Constants, epsilon: float) -> float:
    """The constant step with the least q in Lemma 1, or in Lemma 4 if ε > 0."""
    needed = ("nu", "L_phi") if epsilon else ("L",)
    reason = _why_unknown(constants, *needed)
    if reason:
        raise InputError(f"method.step: cannot be 'guaranteed', since {reason}.")
    if not epsilon:
        return float(1 / cast(float, constants.L))
    nu = cast(float, constants.nu)
    lipschitz = cast(float, constants.L_phi)
    return float(min(nu, epsilon) / (lipschitz + epsilon) ** 2)


def _column(bound: str) -> str:
    """The name of a bound's column in the history, such as `lemma_1`."""
    return bound.lower().replace(" ", "_")


class Audit(State):
    """What an auditor remembers of the run.

    Attributes:
        void: The bounds that do not apply, each with its reason.
        last_row: The latest errors and bounds, by column.
        total: The sum of the strategies over the rounds.
        average: Their average over the rounds.
        first_distance: The distance of the start from the solution.
        squared_bound: The square of Proposition 1's bound.
        quitters_term: The quitters' term M·|I|·ε̄, summed over the rounds.
        unmeasured: The last strategies, if their errors are measured only at the end.
    """

    void: dict[str, str] = stored("void")
    last_row: dict[str, float] = stored("last")
    total: Array = stored("sum")
    average: Array = stored("average")
    first_distance: float = stored("first", default=math.nan)
    squared_bound: float = stored("squared", default=math.nan)
    quitters_term: float = stored("stuck", default=0.0)
    unmeasured: Array | None = stored("unmeasured", default=None)


class BoundsAuditor(Auditor):
    """The bookkeeping of errors and bounds. A subclass gives their formulas and assumptions."""

    state: Audit
    BOUNDS: ClassVar[dict[str, str]]  # It has each bound, with the column of the error it bounds.

    def __init__(
        self, problem: ResourceProblem, epsilon: float, averaged: bool, every_round: bool
    ) -> None:
        """If `averaged`, the x that it is shown holds the users' own running averages.

        Unless it measures in `every_round`, the central solution is not sought before the end.
        """
        self.problem = problem
        self.constants = problem.constants
        self.everyone = cast(ResourceLocal, problem.whole)
        self.epsilon = epsilon
        self.averaged = averaged
        self.every_round = every_round
        error_columns = dict.fromkeys(self.BOUNDS.values())
        self.columns = (*error_columns, *map(_column, self.BOUNDS))
        zeros = np.zeros_like(self.everyone.usual_start(0))
        self.state = Audit(void={}, last_row={}, total=zeros, average=zeros)

    @cached_property
    def solution(self) -> Array:
        """Every node's strategy at the solution of the regularised problem."""
        return self.problem.central(self.epsilon)

    @abstractmethod
    def _errors(self, x: Array) -> dict[str, float]:
        """The true errors of the strategies x, by column."""

    @abstractmethod
    def _bounds(self, round_: int, iterate: Array, frozen: Array) -> dict[str, Callable[[], float]]:
        """This round's bounds, by name. `frozen` marks the quitters.

        They are functions, since a void bound may overflow.
        """

    def audit(self, round_: int, x: Array, conditions: Conditions) -> dict[str, float]:
        """Take in this round's strategies x, and return its errors and bounds by column.

        It is empty if errors are measured only at the end. x is then kept for `summary`.
        """
        self._make_void(conditions.departure)
        iterate = self._update_average(round_, x)
        if not self.every_round:
            self._make_void(AT_THE_END)
            self.state.unmeasured = x.copy()
            return {}
        errors = self._errors(x)
        if math.isnan(self.state.first_distance):
            self.state.first_distance = errors["distance"]
        return self._record_row(errors, self._bounds(round_, iterate, conditions.frozen))

    def _make_void(self, reason: str | None, *bounds: str) -> None:
        """If there is a reason, give up these bounds, or all. A bound's first reason stays."""
        if reason:
            self.state.void = dict.fromkeys(bounds or self.BOUNDS, reason) | self.state.void

    def _utility(self, x: Array) -> float:
        return float(self.problem.sensed(self.everyone, x).utility.sum())

    def _update_average(self, round_: int, x: Array) -> Array:
        """Take this round's x into the average, and return the iterate.

        From the users' own averages, the iterate follows only in Jacobi rounds.
        """
        state = self.state
        iterate = (round_ + 1) * x - state.total if self.averaged else x
        state.total = state.total + iterate
        state.average = x.copy() if self.averaged else state.total / (round_ + 1)
        return iterate

    def _record_row(
        self, errors: dict[str, float], bounds: dict[str, Callable[[], float]]
    ) -> dict[str, float]:
        """Remember and return the errors, with the values of the bounds that are not void."""
        row = dict(errors)
        for name, bound in bounds.items():
            if name not in self.state.void:
                row[_column(name)] = float(bound())
        self.state.last_row = dict.fromkeys(self.columns, math.nan) | row
        return row

    def arrays(self) -> dict[str, Array]:
        """For `solution.npz`: the averaged strategies, and the central solution."""
        strategies = {"average": self.state.average, "central": self.solution}
        return {name: self.problem.solution(x)["x"] for name, x in strategies.items()}

    def summary(self, tolerance: float) -> Stored:
        """The constants, each bound's verdict and the last errors, measured now if still due."""
        if self.state.unmeasured is not None:
            self._record_row(self._errors(self.state.unmeasured), {})
        row = self.state.last_row
        bounds = {}
        for name, error in self.BOUNDS.items():
            column = _column(name)
            value = row[column]
            if name in self.state.void:
                verdict = f"no guarantee: {self.state.void[name]}"
            else:
                verdict = f"{error} {row[error]:.3g} ≤ {value:.3g}"
            bounds[name] = {"error": error, "column": column, "value": value, "verdict": verdict}
        return {"constants": dict(vars(self.constants)), "bounds": bounds, "errors": dict(row)}


class PrimalAuditor(BoundsAuditor):
    """The bounds of the projection method (4), where the load has a cost."""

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
        """`steps` is [nodes], with NaN where a node chooses its own.

        If `averaged`, it is shown the users' running averages. Unless `every_round`, it measures
        errors only at the end. The 0 given to the base class is the regularisation ε. `q` is the
        factor by which a round contracts the squared distance from the solution.
        """
        super().__init__(problem, 0, averaged, every_round)
        user_steps = steps[: problem.users]
        self.steps = np.pad(user_steps, (0, problem.nodes - problem.users))[:, None]
        self.longest_step = float(user_steps.max())
        self.shortest_step = float(user_steps.min())
        self.q = contraction(self.constants, self.longest_step)
        self._check_assumptions()

    def _check_assumptions(self) -> None:
        """Give up the bounds that the steps and the constants rule out from the start."""
        constants = self.constants
        if self.averaged:
            self._make_void(AVERAGED, *GEOMETRIC_BOUNDS)
        if math.isnan(self.longest_step):
            self._make_void(ADAPTIVE)
        if self.longest_step > self.shortest_step:
            self._make_void("the users' steps differ", *GEOMETRIC_BOUNDS, "Proposition 3")
        self._make_void(_why_unknown(constants, "nu", "L"), *GEOMETRIC_BOUNDS)
        self._make_void(_why_unknown(constants, "M"), "Proposition 1")
        self._make_void(_why_unknown(constants, "M", "D"), "Proposition 2", "Proposition 3")
        if constants.L and self.longest_step >= 2 / constants.L:
            self._make_void(f"the step is not below 2/L = {2 / constants.L:.3g}", *GEOMETRIC_BOUNDS)

    @cached_property
    def optimum(self) -> float:
        """The sum utility at the solution."""
        return self._utility(self.solution)

    def _step_residual(self, x: Array) -> float:
        """The length of the move that one round would make from x, or NaN if the steps adapt."""
        if math.isnan(self.longest_step):
            return math.nan
        reading = self.problem.sensed(self.everyone, x)
        direction = self.everyone.direction(reading, Prices(self.everyone.price(reading)), 0)
        return float(np.linalg.norm(self.everyone.project(x + self.steps * direction) - x))

    def _errors(self, x: Array) -> dict[str, float]:
        """The distance of x from the solution, its step residual, and the average's gap.

        That gap is the optimal utility less the utility of the averaged iterates.
        """
        return {
            "distance": float(np.linalg.norm(x - self.solution)),
            "step_residual": self._step_residual(x),
            "average_gap": self.optimum - self._utility(self.state.average),
        }

    def _bounds(self, round_: int, iterate: Array, frozen: Array) -> dict[str, Callable[[], float]]:
        """Advance the bounds' recursions in the state, and return a function for each bound.

        `frozen` [node] marks the quitters, who void the bounds that do not allow for them. `q` is
        the factor by which a round contracts the squared distance from the solution.
        """
        if frozen.any():
            self._make_void("users have quit", "Lemma 1", "Lemma 2", "Proposition 2")
        state = self.state
        step = self.longest_step
        gradient_bound = self.constants.M or 0
        diameter = self.constants.D or 0

        # This is M·|I|·ε̄, where ε̄ is the greatest distance of the quitters I from the solution.
        farthest_quitter = norm(iterate - self.solution)[frozen].max(initial=0)
        quitters_term = float(gradient_bound * frozen.sum() * farthest_quitter)
        state.quitters_term += quitters_term
        if round_ and self.q < 1:
            state.squared_bound = self.q * state.squared_bound + 4 * step * quitters_term
        else:
            state.squared_bound = state.first_distance**2

        q = max(self.q, 0)
        iterates = round_ + 1

        def proposition_2() -> float:
            uneven_steps = 2 * (step - self.shortest_step) * gradient_bound * diameter
            numerator = diameter**2 / iterates + (step * gradient_bound) ** 2 + uneven_steps
            return numerator / (2 * self.shortest_step)

        def proposition_3() -> float:
            averaged_part = (diameter**2 / (2 * step) + state.quitters_term) / iterates
            return averaged_part + step * gradient_bound**2 / 2

        return {
            "Lemma 1": lambda: q ** (round_ / 2) * state.first_distance,
            "Lemma 2": lambda: (1 + q**0.5) * q ** (round_ / 2) * state.first_distance,
            "Proposition 1": lambda: max(state.squared_bound, 0) ** 0.5,
            "Proposition 2": proposition_2,
            "Proposition 3": proposition_3,
        }

    def summary(self, tolerance: float) -> Stored:
        """It adds the optimum, and the round from which Lemma 2 guarantees the tolerance."""
        summary = super().summary(tolerance) | {"optimum": self.optimum}
        if "Lemma 2" not in self.state.void and tolerance and self.q < 1:
            rounds = rounds_needed(max(self.q, 0), self.state.first_distance, tolerance)
            summary["guaranteed_rounds"] = rounds
            lemma = summary["bounds"]["Lemma 2"]
            lemma["verdict"] += f"; at most {tolerance:g} from round {rounds:,}"
        return summary


class PrimalDualAuditor(BoundsAuditor):
    """The bounds of the primal-dual methods (12) and (13), where the load has capacities."""

    BOUNDS: ClassVar[dict[str, str]] = {"Lemma 4": "distance", "Proposition 5": "distance"}

    def __init__(
        self,
        problem: ResourceProblem,
        steps: Array,
        epsilon: float,
        averaged: bool,
        every_round: bool,
    ) -> None:
        """`steps` is [nodes], with the users first, and with NaN where a node chooses its own.

        `epsilon` is the regularisation. If `averaged`, it is shown the users' running averages.
        Unless `every_round`, it measures errors only at the end. Each bound whose assumptions fail
        is made void here, with the reason.
        """
        super().__init__(problem, epsilon, averaged, every_round)
        primal_step = float(steps[0])
        dual_step = float(steps[-1])
        if averaged:
            self._make_void(AVERAGED)
        if np.isnan(steps).any():
            self._make_void(f"{ADAPTIVE}, with method.dual_step")
        if np.ptp(steps[: problem.users]) > 0:
            self._make_void("the users' steps differ")
        self._make_void(_why_unknown(self.constants, "nu", "L_phi"))
        if primal_step != dual_step:
            self._make_void("the primal and dual steps differ", "Lemma 4")
        if primal_step <= dual_step:
            self._make_void("the primal step is not the longer one", "Proposition 5")
        self._make_void(_why_unknown(self.constants, "M_d"), "Proposition 5")

        self.q = math.nan
        some_bound_is_left = len(self.state.void) < len(self.BOUNDS)
        if some_bound_is_left:
            self.q = primal_dual_contraction(self.constants, primal_step, dual_step, epsilon)
        if self.q >= 1:
            self._make_void(f"q = {self.q:.6g} is not below 1; shorten the steps")

    def _errors(self, x: Array) -> dict[str, float]:
        return {"distance": float(np.linalg.norm(x - self.solution))}

    def _bounds(self, round_: int, iterate: Array, frozen: Array) -> dict[str, Callable[[], float]]:
        """A function for each bound, q^(round/2)·first distance. Quitters void them all."""
        if frozen.any():
            self._make_void("users have quit")
        first_distance = self.state.first_distance
        return dict.fromkeys(self.BOUNDS, lambda: self.q ** (round_ / 2) * first_distance)

    def summary(self, tolerance: float) -> Stored:
        """It adds the optimum without regularisation, and how far ε has moved the solution."""
        exact = self.problem.central(0) if self.epsilon else self.solution
        summary = super().summary(tolerance) | {"optimum": self._utility(exact)}
        # This distance is the left side of Proposition 4.
        distance = float(np.linalg.norm(self.solution - exact))
        size = max(float(np.linalg.norm(self.solution)), 1e-300)
        summary["errors"]["regularization_error"] = distance / size
        return summary
