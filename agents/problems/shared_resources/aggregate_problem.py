"""A researcher's own problem of either class, as a whole. One node stands for all resources."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ....channels.signaling.link import Pairs
from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ....core.errors import InputError
from ....core.keys import numbers
from ....core.streams import Streams
from ...protocol import State
from ...solvers.first_order import minimize
from ..custom.definition import Term
from ..custom.layout import Layout
from .aggregate import NEGLIGIBLE, AggregateLocal, AggregateProblem, AggregateSteps, Participant
from .aggregate_scales import Scales, sample_scales, turning_distance
from .base import Constants, ResourceProblem, saddle_lipschitz

ZERO_CAPACITY = 1e-3  # an excess over a capacity of 0 is relative to this share of the load's range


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

    def _local(self, steps: AggregateSteps, least_price: float = 0.0) -> AggregateLocal:
        members, nodes = np.array([*self.members, None]), np.arange(self.nodes)
        capacity = None if self.capacities is None else tuple(self.capacities)
        least, most = np.full((self.nodes, 1), least_price), np.full((self.nodes, 1), np.inf)
        shared = self.definition.coupling, capacity, self.resources, self.users
        return AggregateLocal(
            nodes, nodes == self.users, least, most, members, self.first, steps, *shared
        )

    def _evaluate(
        self, x: Array, penalty: Callable[[Array], tuple[float, Array]] | None = None
    ) -> tuple[float, Array, Array]:
        """The whole cost, its gradient and the load. `penalty` stands in for a coupling cost."""
        local = self._local(AggregateSteps())
        state = local.sense(x, self.measurements(local.emit(x).sum(0))) | {"x": x}
        prices, load = local.price(state), state["load"][-1]
        extra, prices[-1] = penalty(load) if penalty else (0.0, prices[-1])
        gradient = -local.descent(state, Prices(prices), 0)
        gradient[-1] = 0
        return extra - float(state["utility"].sum()), gradient, load

    def _gradient(self, x: Array) -> Array:
        return self._evaluate(x)[1]

    def _jacobian(self, x: Array) -> Array:
        return np.hstack([one.jacobian(y) for one, y in zip(self.members, x, strict=False)])

    def _reach(self) -> float:
        """The sets' diameter. Unbounded ones take the distance to where something changes."""
        if self.constants.D:
            return self.constants.D
        project = self._local(AggregateSteps()).project
        distances = [float(np.linalg.norm(self.first))]
        distances.append(turning_distance(self._gradient, project, self.first))
        if self.capacities is not None and not any(distances):
            rows = np.linalg.norm(self._jacobian(self.first), axis=1)
            room = np.abs(self.capacities - self._evaluate(self.first)[2])
            distances.extend(room[rows > 0] / rows[rows > 0])
        return float(max(distances)) or 1.0

    @cached_property
    def _scales(self) -> Scales:
        rng, local, reach = self.streams("scales"), self._local(AggregateSteps()), self._reach()
        moves = rng.standard_normal((16, *self.first.shape)) * ~local.is_resource[:, None]
        points = [local.project(self.first + reach * move / np.linalg.norm(move)) for move in moves]
        known = self.constants.nu, self.constants.L
        return sample_scales(points, reach, self._gradient, local.project, self._jacobian, known)

    @cached_property
    def _steps(self) -> AggregateSteps:
        scales = self._scales
        # A plain loop is stable while the dual step times M_d² stays below the curvature.
        plain = 1 / scales.lipschitz, scales.convexity / scales.spread**2
        curvature, loads = scales.lipschitz, scales.rows * scales.reach
        if self.capacities is not None:  # where costs are nearly linear, the sets limit the step
            curvature = max(curvature, scales.steepest / scales.reach)
            loads = np.where(self.capacities, np.abs(self.capacities), ZERO_CAPACITY * loads)
        prices = curvature / scales.overlap / scales.rows**2
        return AggregateSteps(scales.reach, plain, 1 / curvature, prices, loads)

    def share(self, rows: slice) -> AggregateLocal:
        least_price = NEGLIGIBLE * self._scales.steepest / self._scales.spread
        return self._local(self._steps, least_price).take(rows)

    def natural_regularization(self) -> float:
        scales = self._scales
        return 1e-4 * scales.spread**2 * scales.reach / scales.steepest

    def central(self, regularization: float) -> Array:
        """The method of multipliers, on the regularised problem if ε > 0."""
        local, weight = self.share(slice(None)), 10 * self._steps.prices
        x, prices = self.first, np.zeros(self.resources)

        def penalty(load: Array) -> tuple[float, Array]:
            pushed = np.maximum(prices + weight * (load - self.capacities), 0) / (
                1 + weight * regularization
            )
            return float(pushed**2 @ (1 / weight + regularization) / 2), pushed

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
            if (np.abs(prices - before) <= 1e-10 * weight * self._steps.loads).all():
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
        return float((excess / self._steps.loads).max())

    def rates(self, local: Any, state: State) -> Array:
        return np.zeros(0)

    def solution(self, x: Array) -> dict[str, Array]:
        prices = {} if self.capacities is None else {"prices": x[-1, : self.resources]}
        return self.layout.solution(x) | prices

    def fingerprint(self) -> list[Array]:
        diameters = np.array([one.diameter for one in self.layout.sets])
        return [self.first, diameters, *([] if self.capacities is None else [self.capacities])]
