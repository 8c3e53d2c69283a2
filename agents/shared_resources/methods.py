"""The projection methods of Koshal, Nedić and Shanbhag: every node takes z ← Π(z + step·descent).

Given steps are constant, as the paper's bounds require. By default each node sets its own step from
its own curvature in every round, which is what makes one default serve all scales.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...channels.arrays import Array, norm
from ...channels.errors import InputError
from ...channels.keys import per_user
from ...channels.prices import Prices
from ..protocol import Auditor, Method, State
from ..settings import MethodSettings
from .base import ResourceLocal, ResourceProblem
from .bounds import PrimalAuditor, PrimalDualAuditor, guaranteed_step


class Projection(Method[ResourceLocal]):
    """(4), for a coupling cost."""

    defaults: ClassVar[dict[str, Any]] = {"step": None}

    def __init__(self, settings: MethodSettings, problem: ResourceProblem) -> None:
        super().__init__(settings, problem)
        if settings.starts > 1:
            raise InputError("method.starts: a convex problem needs one start. Remove the key.")
        self.regularization = settings.regularization or 0.0
        self.steps = np.full(problem.nodes, np.nan)  # NaN: the node's own choice
        if isinstance(settings.step, str) and settings.step == "guaranteed":
            self.steps[:] = guaranteed_step(problem.constants, self.regularization)
        elif settings.step is not None:
            self.steps[: problem.users] = per_user("method.step", settings.step, problem.users)
            if (self.steps == 0).any():
                raise InputError("method.step: a step of 0 never moves. Raise it.")
        if settings.dual_step is not None:
            self.steps[problem.users :] = settings.dual_step

    def start(self, local: ResourceLocal, x: Array) -> State:
        return {"unrest": np.ones(len(x))}

    def quote(self, local: ResourceLocal, state: State) -> Array:
        return local.price(state)

    def damping(self, local: ResourceLocal) -> Array:
        """The share of its natural step that a node takes. Older prices call for less."""
        return np.full(len(local.nodes), 1 / (1 + self.lag))

    def _unrest(self, local: ResourceLocal, state: State, descent: Array) -> Array:
        """The natural step's length, relative: the residual, whatever steps are in use."""
        steps, sizes = local.natural_steps(state)
        return np.asarray(
            norm(local.project(state["x"] + steps[:, None] * descent) - state["x"]) / sizes
        )

    def respond(self, local: ResourceLocal, state: State, prices: Prices) -> None:
        descent, steps = local.descent(state, prices, self.regularization), self.steps[local.nodes]
        steps = np.where(
            np.isnan(steps), self.damping(local) * local.natural_steps(state)[0], steps
        )
        state["unrest"] = self._unrest(local, state, descent)
        state["x"] = local.project(state["x"] + steps[:, None] * descent)

    def report(self, local: ResourceLocal, state: State) -> Array:
        return np.stack([state["utility"], state["unrest"]], 1)

    def distance(self, reports: Array) -> float:
        return float(reports[:, 1].max(initial=0))

    def residual(self, problem: Any, local: ResourceLocal, state: State, alive: Array) -> float:
        descent = local.descent(state, Prices(local.price(state)), self.regularization)
        return float(self._unrest(local, state, descent)[alive].max(initial=0))

    def auditor(self, problem: Any) -> Auditor:
        return PrimalAuditor(problem, self.steps)


class PrimalDual(Projection):
    """(12) and (13), for capacities. Resources step their multipliers, regularised by ε."""

    defaults: ClassVar[dict[str, Any]] = {"step": None, "dual_step": None, "regularization": None}

    def __init__(self, settings: MethodSettings, problem: ResourceProblem) -> None:
        regularization = settings.regularization or problem.natural_regularization()
        super().__init__(replace(settings, regularization=regularization), problem)

    def damping(self, local: ResourceLocal) -> Array:
        return np.where(local.is_resource, 0.4 / (1 + self.lag), 0.8)

    def auditor(self, problem: Any) -> Auditor:
        return PrimalDualAuditor(problem, self.steps, self.regularization)
