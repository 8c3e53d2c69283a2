"""A researcher's own problem of either class, as a whole. One node stands for all resources."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...channels.arrays import Array, norm
from ...channels.errors import InputError
from ...channels.keys import numbers
from ...channels.link import Pairs
from ...channels.prices import Prices
from ...channels.streams import Streams
from ..custom.definition import Term
from ..custom.layout import Layout
from ..protocol import State
from ..solvers.first_order import minimize
from .aggregate import AggregateLocal, AggregateProblem, Participant
from .base import Constants, ResourceProblem, saddle_lipschitz


class DefinedAggregate(ResourceProblem):
    kind = "custom"

    def __init__(self, definition: AggregateProblem, streams: Streams) -> None:
        self.definition, self.streams = definition, streams
        self.layout = layout = Layout(definition.sets)
        self.users, self.nodes = len(layout.sets), len(layout.sets) + 1
        if not len(definition.costs) == len(definition.loads) == self.users:
            raise InputError("problem.code: give each user one set, one cost and one load.")
        if (definition.coupling is None) == (definition.capacity is None):
            raise InputError("problem.code: give either a coupling or a capacity.")
        loads = [
            a if isinstance(a, Term) else np.atleast_2d(numbers("problem.code: a load", a))
            for a in definition.loads
        ]
        self.members = list(
            map(Participant, range(self.users), layout.sets, definition.costs, loads)
        )
        first = layout.starting_rows(definition.start)
        shapes = [one.jacobian(y).shape for one, y in zip(self.members, first, strict=True)]
        self.resources = self.cost_size = shapes[0][0]
        capacity = (
            None
            if definition.capacity is None
            else numbers("problem.code: capacity", definition.capacity)
        )
        if shapes != [(self.resources, n) for n in layout.sizes] or (
            1 if capacity is None else capacity.size
        ) not in (
            1,
            self.resources,
        ):
            raise InputError(
                f"problem.code: each load needs {self.resources} rows, one for each "
                "capacity, and a column for each entry of its user's strategy."
            )
        self.capacities = None if capacity is None else np.resize(capacity, self.resources)
        self.first = layout.rows([*first, np.zeros(0)], max(layout.width, self.resources))
        self.measurement_sizes = self.price_sizes = np.repeat([0, self.resources], [self.users, 1])
        self.constants = self._completed(definition.constants, loads)

    def _completed(self, given: Constants, loads: list[Any]) -> Constants:
        """What follows from the sets and from linear loads need not be stated."""
        diameter = float(np.linalg.norm([one.diameter for one in self.layout.sets]))
        known: dict[str, float] = {"D": diameter} if np.isfinite(diameter) else {}
        if not any(isinstance(load, Term) for load in loads):
            known["M_d"] = float(np.linalg.norm(np.hstack(loads), 2))
            if given.L is not None:
                known["L_phi"] = saddle_lipschitz(given.L, known["M_d"])
        return replace(given, **{k: v for k, v in known.items() if getattr(given, k) is None})

    def _local(self, steps: Array, sizes: Array) -> AggregateLocal:
        members, nodes = np.array([*self.members, None]), np.arange(self.nodes)
        capacity = None if self.capacities is None else tuple(self.capacities)
        shared = self.definition.coupling, capacity, self.resources, self.users
        return AggregateLocal(
            nodes, nodes == self.users, members, self.first, steps, sizes, *shared
        )

    def _evaluate(
        self, x: Array, penalty: Callable[[Array], tuple[float, Array]] | None = None
    ) -> tuple[float, Array, Array]:
        """The whole cost, its gradient and the load. `penalty` stands in for a coupling cost."""
        local = self._local(np.zeros(self.nodes), np.zeros(self.nodes))
        state = local.sense(x, self.measurements(local.emit(x).sum(0))) | {"x": x}
        prices, load = local.price(state), state["load"][-1]
        extra, prices[-1] = penalty(load) if penalty else (0.0, prices[-1])
        gradient = -local.descent(state, Prices(prices), 0)
        gradient[-1] = 0
        return extra - float(state["utility"].sum()), gradient, load

    @cached_property
    def _scales(self) -> tuple[float, float, float, float, float]:
        """ν, L, M, D and M_d as seen between random points: good for steps, but no bounds."""
        rng, local = self.streams("scales"), self._local(np.zeros(self.nodes), np.zeros(self.nodes))
        reach = self.constants.D or 1 + float(np.linalg.norm(self.first))
        moves = rng.standard_normal((16, *self.first.shape)) * ~local.is_resource[:, None]
        points = [local.project(self.first + reach * move / np.linalg.norm(move)) for move in moves]
        gradients = np.array([self._evaluate(x)[1] for x in points])
        apart, turns = np.diff(points, axis=0), np.diff(gradients, axis=0)
        lengths = np.maximum(norm(apart), 1e-300)
        steepest = float(norm(gradients).max()) or 1.0
        lipschitz = self.constants.L or 2 * float((norm(turns) / lengths).max()) or steepest / reach
        convexity = self.constants.nu or float(((apart * turns).sum((1, 2)) / lengths**2).min()) / 2
        jacobians = [
            np.hstack([m.jacobian(y) for m, y in zip(self.members, x, strict=False)])
            for x in points
        ]
        spread = max(float(np.linalg.norm(jacobian, 2)) for jacobian in jacobians) or 1.0
        return max(convexity, 1e-3 * lipschitz), lipschitz, steepest, reach, spread

    def share(self, rows: slice) -> AggregateLocal:
        convexity, lipschitz, _, reach, spread = self._scales
        counts = [self.users, 1]
        # The prices' loop is stable while the dual step times M_d² stays below the curvature.
        steps = np.repeat([1 / lipschitz, convexity / spread**2], counts)
        return self._local(steps, np.repeat([reach, convexity * reach / spread], counts)).take(rows)

    def natural_regularization(self) -> float:
        _, _, steepest, reach, spread = self._scales
        return 1e-4 * spread**2 * reach / steepest

    def central(self, regularization: float) -> Array:
        """The method of multipliers, on the regularised problem if ε > 0."""
        local, (_, lipschitz, _, reach, spread) = self.share(slice(None)), self._scales
        x, prices, weight = self.first, np.zeros(self.resources), 10 * lipschitz / spread**2

        def penalty(load: Array) -> tuple[float, Array]:
            pushed = np.maximum(prices + weight * (load - self.capacities), 0) / (
                1 + weight * regularization
            )
            return float(pushed @ pushed * (1 / weight + regularization) / 2), pushed

        def cost(flat: Array) -> tuple[float, Array]:
            value, gradient, _ = self._evaluate(
                flat.reshape(x.shape), None if self.capacities is None else penalty
            )
            return value, gradient.ravel()

        def project(flat: Array) -> Array:
            return local.project(flat.reshape(x.shape)).ravel()

        for _ in range(200):
            x = minimize(cost, project, x.ravel())[0].reshape(x.shape)
            if self.capacities is None:
                break
            before, prices = prices, penalty(self._evaluate(x)[2])[1]
            if np.linalg.norm(prices - before) <= 1e-11 * weight * spread * reach:
                break
        x = x.copy()
        x[-1, : self.resources] = prices
        return x

    def pairs(self) -> Pairs:
        return Pairs(np.arange(self.users), np.full(self.users, self.users))

    def measurements(self, air: Array) -> Array:
        return np.repeat(air, self.nodes, 0)

    def overload(self, state: State) -> float:
        assert self.capacities is not None
        excess = state["load"][-1] - self.capacities
        return float((excess / np.where(self.capacities, np.abs(self.capacities), 1)).max())

    def rates(self, local: Any, state: State) -> Array:
        return np.zeros(0)

    def solution(self, x: Array) -> dict[str, Array]:
        prices = {} if self.capacities is None else {"prices": x[-1, : self.resources]}
        return self.layout.solution(x) | prices

    def fingerprint(self) -> list[Array]:
        diameters = np.array([one.diameter for one in self.layout.sets])
        return [self.first, diameters, *([] if self.capacities is None else [self.capacities])]
