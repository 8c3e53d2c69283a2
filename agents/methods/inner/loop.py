"""Algorithm 1 of Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed Methods for
Nonconvex Optimization", with its subproblem solved by dual decomposition.

Each constraint has an owner, who quotes its gradient at the iterate. Then, round by round:

- Inner rounds. Users put a trial on the air: their best response to the multipliers. Owners measure
  it, and report each constraint's slack, both as approximated and true. From the shared reports all
  users take the same step on the multipliers, or double a curvature that proved too small.
- A check. Once the trial is good enough, the step towards it goes on the air. It becomes the
  iterate only if the true slacks pass. So lost prices and short loops cost time, never feasibility.

While the aim is the least slack (max-min fairness, or the repair of a start), multipliers lie on
the simplex, and "pass" means that the least slack has not fallen.
"""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, per_row
from ....core.errors import InputError, StartError
from ...protocol import COMMON, LocalT, Method, Problem, Shared, State
from ..settings import MethodSettings
from ..steps import StepRule, towards
from . import dual

PHASE, AGE, STEP, SHORTENED, ALIVE, SLACK, CURVATURE, LEAST, STALLS = (
    f"{COMMON}{name}"
    for name in (
        "phase",
        "age",
        "step",
        "shortened",
        "alive",
        "slack",
        "curvature",
        "least",
        "stalls",
    )
)
ANCHOR, INNER, CHECK = range(3)  # what is on the air: the iterate, a trial, or the step to check
NEGLIGIBLE = 1e-9  # of a gain or a slack, in its own unit
RELAX = 0.8  # each outer round tries a flatter approximation; halving wastes rounds on doubling
KEPT_SLACK = 0.5  # an inner loop aims to keep this share of each slack, so that it can stop inexact


class Reports(NamedTuple):
    """The shared table, by meaning. Slacks are [constraints], and 0 where a slot is unused."""

    waiting: bool  # some user has yet to answer the present multipliers
    gain: float  # in the approximate objective, with its proximal term
    moves: Array  # [users]: ‖trial − iterate‖²
    approximate: Array
    true: Array
    used: Array  # the constraints that exist, and whose owner is alive
    extra: Array  # [users, any further columns]


class InnerApproximation(Method[LocalT]):
    """State holds "point", the iterate in the method's own variable, "trial" and "aired"."""

    defaults: ClassVar[dict[str, Any]] = {
        "step": 1.0,
        "decay": 0.001,
        "accuracy": 0.5,
        "inner_rounds": 50,
    }
    shares = "table"
    nested = repeats_prices = True
    confirmations = 3  # one short step may only mean that a curvature has just been doubled
    max_min = False  # the least slack is the utility itself

    slots: Array  # [users, slots] bool: the constraints that each user owns
    first_curvature: Array | float = 0.0

    def __init__(self, settings: MethodSettings, problem: Problem) -> None:
        super().__init__(settings, problem)
        self.rule = StepRule(settings, problem.users)
        if problem.varies:
            raise InputError(f"method.name: '{settings.name}' needs a problem that stays fixed.")
        if np.ptp(self.rule.first) or not 0 < (settings.accuracy or 0) < 1:
            raise InputError(
                "method.step: give one for all users, and a method.accuracy in (0, 1)."
            )

    def check_start(self, problem: Problem) -> None:
        """Refuse an infeasible start, unless it is to be repaired."""
        local: Any = problem.whole
        for index in range(self.settings.starts * (not self.settings.repair)):
            x = local.start(index)
            state = local.sense(x, problem.measurements(local.emit(x).sum(0))) | {"x": x}
            slack = np.where(self.slots, self.true_slack(local, state), 0).ravel()
            if slack.min() < 0:
                raise InputError(
                    f"The start breaks {self.constraint_name(int(slack.argmin()))} by "
                    f"{-slack.min():.3g}. Set method.repair = true, or give a feasible start."
                )

    def constraint_name(self, slot: int) -> str:
        return f"constraint {slot}"

    @abstractmethod
    def true_slack(self, local: LocalT, state: State) -> Array:
        """[batch, slots], for what is on the air."""

    @abstractmethod
    def anchor(self, local: LocalT, state: State) -> State:
        """What to remember of the measurement at the iterate, with its "prices"."""

    @abstractmethod
    def approximation(self, local: LocalT, state: State) -> tuple[Array, Array, Array]:
        """For the trial on the air: the user's gain, its move, and its slacks without curvature."""

    @abstractmethod
    def answer(self, local: LocalT, state: State, prices: Prices, multipliers: Array) -> Array:
        """The trial that maximises the Lagrangian. `multipliers` is [users, slots]."""

    @abstractmethod
    def units(self, state: State) -> tuple[float, Array | float]:
        """The typical size of a gain, and of each slack. Every threshold is relative to these."""

    def point_of(self, x: Array) -> Array:
        return x

    def strategy_of(self, point: Array) -> Array:
        return point

    def reach(self, moves: Array) -> Array | float:
        """For each constraint, ‖trial − iterate‖² over the users that it involves."""
        return float(moves.sum())

    def start(self, local: LocalT, x: Array) -> State:
        point, count = self.point_of(x), self.slots.size
        state = {"point": point, "trial": point, "aired": point, "outer": np.zeros(len(x), int)}
        state |= {"waiting": np.zeros(len(x), bool), PHASE: np.array(ANCHOR), AGE: np.array(0)}
        state |= {
            STEP: self.rule.first[0],
            SHORTENED: np.array(0),
            STALLS: np.array(0),
            SLACK: np.zeros(count),
        }
        state |= {ALIVE: np.ones(len(self.slots), bool)}
        dual.reset(state, np.zeros(count))
        return state | {CURVATURE: self.first_curvature * np.ones(count), LEAST: np.array(False)}

    def transmitted(self, state: State) -> Array:
        return self.strategy_of(state["aired"])

    def needs_measurement(self, state: State) -> bool:
        """A trial is judged by the receivers alone."""
        return bool(state[PHASE] != INNER)

    def quote(self, local: LocalT, state: State) -> Array:
        if state[PHASE] != INNER:
            state.update({f"anchor.{k}": v for k, v in self.anchor(local, state).items()})
        if state[PHASE] == ANCHOR:
            state["iterate_utility"] = state["utility"]
        return state["anchor.prices"]

    def report(self, local: LocalT, state: State) -> Array:
        gain, move, slack = self.approximation(local, state)
        columns = [state["iterate_utility"], state["waiting"], gain, move]
        return np.column_stack([*columns, slack, self.true_slack(local, state)])

    def _read(self, state: State, shared: Shared) -> Reports:
        table, width = shared.values, self.slots.shape[1]
        used = (self.slots & shared.alive[:, None]).ravel()
        approximate = table[:, 4 : 4 + width].ravel() - state[CURVATURE] * self.reach(table[:, 3])
        true = table[:, 4 + width : 4 + 2 * width].ravel()
        return Reports(
            bool(table[:, 1].any()),
            float(table[:, 2].sum()),
            table[:, 3],
            approximate * used,
            true * used,
            used,
            table[:, 4 + 2 * width :],
        )

    def confer(self, local: LocalT, state: State, shared: Shared, able: Array) -> None:
        reports = self._read(state, shared)
        if (shared.alive != state[ALIVE]).any() or not reports.used.any():
            state[ALIVE] = shared.alive
            dual.reset(state, 0 * state[SLACK])
            self._air(state, ANCHOR, state["point"])
        elif state[PHASE] == INNER:
            if not reports.waiting:
                state[AGE] = state[AGE] + 1
                self._after_trial(state, reports, able)
        elif state[PHASE] == ANCHOR or self._passes(state, reports):
            self._accept(state, reports)
        else:
            self._check(state, able, int(state[SHORTENED]) + 1)
        state["waiting"] = state["waiting"] & able

    def _air(self, state: State, phase: int, point: Array) -> None:
        state[PHASE], state["aired"] = np.array(phase), point
        state["waiting"] = np.full(len(point), phase == INNER)

    def _least(self, state: State, slack: Array, reports: Reports) -> float:
        return float(slack[reports.used].min() - state[SLACK][reports.used].min())

    def _passes(self, state: State, reports: Reports) -> bool:
        return bool(
            self._least(state, reports.true, reports) >= 0
            if state[LEAST]
            else reports.true.min() >= 0
        )

    def _accept(self, state: State, reports: Reports) -> None:
        if state[PHASE] == CHECK:
            state["point"], state["x"] = state["aired"], self.strategy_of(state["aired"])
            state["iterate_utility"] = state["utility"]
            self._count(state, reports, self._least(state, reports.true, reports))
            state[STEP] = self.rule.following(state[STEP], state["outer"].max())
            state[CURVATURE] = np.maximum(RELAX * state[CURVATURE], self.least_curvature())
        least = self.max_min or reports.true.min() < 0
        if least != state[LEAST] or (least and not state[dual.MULTIPLIERS].any()):
            dual.reset(state, least * reports.used / reports.used.sum())
        state[LEAST], state[SLACK], state[AGE] = np.array(least), reports.true, np.array(0)
        state["trial"] = state["point"]
        dual.forget_values(state)
        self._air(state, INNER, state["point"])

    def least_curvature(self) -> Array | float:
        return 1e-6 * self.first_curvature

    def _check(self, state: State, able: Array, shortened: int = 0) -> None:
        """Air the step. One that fails is quartered twice, and then given up."""
        step = state[STEP] * able / 4**shortened
        moved = np.where(
            per_row(able, state["point"]),
            towards(state["point"], state["trial"], step),
            state["point"],
        )
        state[SHORTENED] = np.array(shortened)
        self._air(state, *((CHECK, moved) if shortened <= 2 else (ANCHOR, state["point"])))

    def _count(self, state: State, reports: Reports, raised: float = 0.0) -> None:
        """End an outer round. Those of a repair do not count, so a run cannot converge in one."""
        state[AGE] = np.array(0)
        if self.max_min or not state[LEAST]:
            state["outer"] = state["outer"] + 1
            return
        worst = int(np.where(reports.used, state[SLACK], np.inf).argmin())
        state[STALLS] = (state[STALLS] + 1) * (raised <= 1e-6 * -state[SLACK][worst])
        if state[STALLS] > self.confirmations:
            raise StartError(
                f"the repair is stuck with {self.constraint_name(worst)} short by "
                f"{-state[SLACK][worst]:.3g}. Relax it, or start elsewhere."
            )

    def _after_trial(self, state: State, reports: Reports, able: Array) -> None:
        multipliers, slack, least = state[dual.MULTIPLIERS], reports.approximate, bool(state[LEAST])
        gain_unit, slack_unit = self.units(state)
        if least:
            slope = np.where(reports.used, slack, slack.max() + gain_unit)
            slope = slope - state[SLACK][reports.used].min()
            gain = reports.gain + self._least(state, slack, reports)
            true_enough = self._least(state, reports.true, reports) >= gain / 2
        else:
            kept = KEPT_SLACK * state[SLACK] + NEGLIGIBLE / 10 * slack_unit
            slope = np.where(reports.used, slack - kept, slack_unit)
            gain = reports.gain if slack.min() >= 0 else -np.inf
            true_enough = self._passes(state, reports)
        bound = reports.gain + float(multipliers @ slope)  # no trial can gain more
        out_of_time = state[AGE] >= (self.settings.inner_rounds or 1)
        good = gain > 0 and gain >= (1 - (self.settings.accuracy or 0)) * bound
        too_flat = reports.true < slack - 1e-13 * (slack_unit + np.abs(slack))
        if (good and true_enough) or (out_of_time and self._worthwhile(state, reports)):
            self._check(state, able)
            return
        if abs(bound) <= NEGLIGIBLE * (gain_unit + (multipliers * slack_unit).sum()) and (
            least or (slack / slack_unit).min() > -NEGLIGIBLE
        ):
            self._count(state, reports)  # nothing is to be gained, so the iterate stays
        if too_flat.any() and (good or out_of_time):
            state[CURVATURE], state[AGE] = self._doubled(state, reports, too_flat), np.array(0)
            dual.forget_values(state)
        else:
            dual.step(state, bound, slope, least, gain_unit, slack_unit)
        self._air(state, INNER, state["aired"])

    def _worthwhile(self, state: State, reports: Reports) -> bool:
        if state[LEAST]:
            return self._least(state, reports.true, reports) > 0
        return reports.gain > 0 and self._passes(state, reports)

    def _doubled(self, state: State, reports: Reports, too_flat: Array) -> Array:
        """Each curvature, doubled as often as this trial shows to be needed."""
        curvature = state[CURVATURE]
        needed = curvature + (reports.approximate - reports.true) / np.maximum(
            self.reach(reports.moves), 1e-300
        )
        base = np.where(curvature > 0, curvature, np.maximum(needed, 1e-300))
        doublings = np.ceil(np.log2(np.maximum(needed / base, 1.5)))
        return np.where(too_flat, base * 2**doublings, curvature)

    def respond(self, local: LocalT, state: State, prices: Prices) -> None:
        if state[PHASE] == INNER:
            multipliers = state[dual.MULTIPLIERS].reshape(self.slots.shape)
            state["trial"] = state["aired"] = self.answer(local, state, prices, multipliers)
            state["waiting"] = np.zeros(len(local.nodes), bool)
