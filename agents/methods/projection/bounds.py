"""The error bounds of Koshal, Nedić and Shanbhag, beside the true errors.

A bound is recorded for as long as its assumptions hold. Otherwise the run says why there is none.
Quitters enter round by round, which for one group that stops together gives the paper's formulas.
"""

import math
from typing import Any, ClassVar

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, norm
from ....core.errors import InputError
from ...problems.shared_resources.base import Constants, ResourceProblem
from ...protocol import Auditor, Conditions, State

ADAPTIVE = "the default steps adapt; set method.step, or make it 'guaranteed'"


def contraction(constants: Any, step: float) -> float:
    """q of Lemma 1."""
    return float(1 - constants.nu * (2 * step - step**2 * constants.L))


def primal_dual_contraction(constants: Any, primal: float, dual: float, epsilon: float) -> float:
    """q of Lemma 4 and Proposition 5.

    The paper prints 1 − 2ν + M_d² where its proof gives max(1 − 2ν, M_d²). Its q is no bound.
    """
    q = 1 + (primal * (constants.L_phi + epsilon)) ** 2 - 2 * dual * min(constants.nu, epsilon)
    return float(
        q + (primal - dual) * max(1 - 2 * constants.nu, constants.M_d**2) if primal > dual else q
    )


def rounds_needed(q: float, distance: float, accuracy: float) -> int:
    """K of Lemma 2: after it, no user's residual exceeds `accuracy`."""
    if (1 + q**0.5) * distance <= accuracy:
        return 0
    return math.ceil(2 * math.log((1 + q**0.5) * distance / accuracy) / -math.log(max(q, 1e-300)))


def _unknown(constants: Constants, *names: str) -> str | None:
    missing = [name for name in names if not getattr(constants, name)]
    return f"no positive {' or '.join(missing)} is known; give Constants" if missing else None


def guaranteed_step(constants: Any, epsilon: float) -> float:
    """The constant step with the least q in Lemma 1, or in Lemma 4 if ε > 0."""
    if reason := _unknown(constants, *(("nu", "L_phi") if epsilon else ("L",))):
        raise InputError(f"method.step: cannot be 'guaranteed', since {reason}.")
    return float(
        min(constants.nu, epsilon) / (constants.L_phi + epsilon) ** 2
        if epsilon
        else 1 / constants.L
    )


class BoundsAuditor(Auditor):
    BOUNDS: ClassVar[dict[str, str]]  # each bound, and the column of the error that it bounds

    def __init__(self, problem: ResourceProblem, steps: Array, solution: Array) -> None:
        self.problem, self.steps, self.solution = problem, steps, solution
        self.constants: Any = problem.constants
        self.columns = (*dict.fromkeys(self.BOUNDS.values()), *map(self._column, self.BOUNDS))
        self.state = {"void": {}, "sum": 0.0}

    @staticmethod
    def _column(bound: str) -> str:
        return bound.lower().replace(" ", "_")

    def _void(self, reason: str | bool | None, *bounds: str) -> None:
        for bound in bounds if reason else ():
            self.state["void"].setdefault(bound, reason)

    def _average(self, round_: int, x: Array) -> Array:
        self.state["sum"] = self.state["sum"] + x
        self.state["average"] = self.state["sum"] / (round_ + 1)
        return np.asarray(self.state["average"])

    def _row(self, errors: dict[str, float], bounds: dict[str, Any]) -> dict[str, float]:
        """`bounds` holds functions, since a void bound may not even be computable."""
        valid = {
            self._column(k): float(f()) for k, f in bounds.items() if k not in self.state["void"]
        }
        self.state["last"] = dict.fromkeys(self.columns, math.nan) | errors | valid
        return errors | valid

    def arrays(self) -> dict[str, Array]:
        both = {"average": self.state["average"], "central": self.solution}
        return {name: self.problem.solution(x)["x"] for name, x in both.items()}

    def summary(self, tolerance: float) -> dict[str, Any]:
        last, bounds = self.state["last"], {}
        for name, error in self.BOUNDS.items():
            value, reason = last[self._column(name)], self.state["void"].get(name)
            verdict = (
                f"no guarantee: {reason}" if reason else f"{error} {last[error]:.3g} ≤ {value:.3g}"
            )
            bounds[name] = {
                "error": error,
                "column": self._column(name),
                "value": value,
                "verdict": verdict,
            }
        return {"constants": dict(vars(self.constants)), "bounds": bounds, "errors": dict(last)}


class PrimalAuditor(BoundsAuditor):
    BOUNDS: ClassVar[dict[str, str]] = {
        "Lemma 1": "distance",
        "Lemma 2": "step_residual",
        "Proposition 1": "distance",
        "Proposition 2": "average_gap",
        "Proposition 3": "average_gap",
    }

    def __init__(self, problem: ResourceProblem, steps: Array) -> None:
        super().__init__(problem, steps[: problem.users], problem.central(0))
        self.best = float(problem.sensed(self.solution)["utility"].sum())
        self.longest, self.shortest = float(self.steps.max()), float(self.steps.min())
        constants, geometric = self.constants, ("Lemma 1", "Lemma 2", "Proposition 1")
        self._void(math.isnan(self.longest) and ADAPTIVE, *self.BOUNDS)
        self._void(
            self.longest > self.shortest and "the users' steps differ", *geometric, "Proposition 3"
        )
        self._void(_unknown(constants, "nu", "L"), *geometric)
        self._void(_unknown(constants, "M"), "Proposition 1")
        self._void(_unknown(constants, "M", "D"), "Proposition 2", "Proposition 3")
        if constants.L and self.longest >= 2 / constants.L:
            self._void(f"the step is not below 2/L = {2 / constants.L:.3g}", *geometric)

    def _step_residual(self, x: Array) -> float:
        local: Any = self.problem.whole
        state = self.problem.sensed(x)
        steps = np.append(self.steps, np.zeros(len(x) - len(self.steps)))[:, None]
        if math.isnan(self.longest):
            return math.nan
        return float(
            np.linalg.norm(
                local.project(x + steps * local.descent(state, Prices(local.price(state)), 0)) - x
            )
        )

    def audit(self, round_: int, shown: State, conditions: Conditions) -> dict[str, float]:
        x, state, c, step = shown["x"], self.state, self.constants, self.longest
        self._void(conditions.departure, *self.BOUNDS)
        self._void(
            bool(conditions.frozen.any()) and "users have quit",
            "Lemma 1",
            "Lemma 2",
            "Proposition 2",
        )
        distances = norm(x - self.solution)
        errors = {
            "distance": float(np.linalg.norm(distances)),
            "step_residual": self._step_residual(x),
            "average_gap": self.best
            - float(self.problem.sensed(self._average(round_, x))["utility"].sum()),
        }
        first = state.setdefault("first", errors["distance"])
        q = contraction(c, step) if c.nu and c.L else math.nan
        # M·|I|·ε̄, where ε̄ is the quitters' greatest distance from the solution.
        stuck = (c.M or 0) * conditions.frozen.sum() * distances[conditions.frozen].max(initial=0)
        state["squared"] = (
            float(q * state["squared"] + 4 * step * stuck) if round_ and q < 1 else first**2
        )
        state["stuck"] = float(state.get("stuck", 0) + stuck)
        count, spread = round_ + 1, step - self.shortest
        return self._row(
            errors,
            {
                "Lemma 1": lambda: max(q, 0) ** (round_ / 2) * first,
                "Lemma 2": lambda: (1 + max(q, 0) ** 0.5) * max(q, 0) ** (round_ / 2) * first,
                "Proposition 1": lambda: max(state["squared"], 0) ** 0.5,
                "Proposition 2": lambda: (
                    (c.D**2 / count + (step * c.M) ** 2 + 2 * spread * c.M * c.D)
                    / (2 * self.shortest)
                ),
                "Proposition 3": lambda: (
                    (c.D**2 / (2 * step) + state["stuck"]) / count + step * c.M**2 / 2
                ),
            },
        )

    def summary(self, tolerance: float) -> dict[str, Any]:
        summary = super().summary(tolerance) | {"optimum": self.best}
        if (
            "Lemma 2" not in self.state["void"]
            and tolerance
            and (q := contraction(self.constants, self.longest)) < 1
        ):
            rounds = rounds_needed(max(q, 0), self.state["first"], tolerance)
            summary["guaranteed_rounds"] = rounds
            summary["bounds"]["Lemma 2"]["verdict"] += (
                f"; at most {tolerance:g} from round {rounds:,}"
            )
        return summary


class PrimalDualAuditor(BoundsAuditor):
    BOUNDS: ClassVar[dict[str, str]] = {"Lemma 4": "distance", "Proposition 5": "distance"}

    def __init__(self, problem: ResourceProblem, steps: Array, epsilon: float) -> None:
        super().__init__(problem, steps, problem.central(epsilon))
        primal, dual, constants = steps[: problem.users], float(steps[-1]), self.constants
        self._void(
            bool(np.isnan(steps).any()) and f"{ADAPTIVE}, with method.dual_step", *self.BOUNDS
        )
        self._void(bool(primal.max() > primal.min()) and "the users' steps differ", *self.BOUNDS)
        self._void(_unknown(constants, "nu", "L_phi"), *self.BOUNDS)
        self._void(bool(primal[0] != dual) and "the primal and dual steps differ", "Lemma 4")
        self._void(
            bool(primal[0] <= dual) and "the primal step is not the longer one", "Proposition 5"
        )
        self._void(_unknown(constants, "M_d"), "Proposition 5")
        self.q = math.nan
        if len(self.state["void"]) < len(self.BOUNDS):
            self.q = primal_dual_contraction(constants, float(primal[0]), dual, epsilon)
            self._void(
                self.q >= 1 and f"q = {self.q:.6g} is not below 1; shorten the steps", *self.BOUNDS
            )

    def audit(self, round_: int, shown: State, conditions: Conditions) -> dict[str, float]:
        self._void(conditions.departure, *self.BOUNDS)
        self._void(bool(conditions.frozen.any()) and "users have quit", *self.BOUNDS)
        self._average(round_, shown["x"])
        distance = float(np.linalg.norm(shown["x"] - self.solution))
        first = self.state.setdefault("first", distance)
        return self._row(
            {"distance": distance},
            dict.fromkeys(self.BOUNDS, lambda: self.q ** (round_ / 2) * first),
        )

    def summary(self, tolerance: float) -> dict[str, Any]:
        exact = self.problem.central(0)
        summary = super().summary(tolerance) | {
            "optimum": float(self.problem.sensed(exact)["utility"].sum())
        }
        gap = np.linalg.norm(self.solution - exact) / max(
            float(np.linalg.norm(self.solution)), 1e-300
        )
        summary["errors"]["regularization_error"] = float(gap)  # the left side of Proposition 4
        return summary
