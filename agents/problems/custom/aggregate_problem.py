"""A researcher's `AggregateProblem` as a whole: users that load shared resources.

The total load has a coupling cost or capacities. One last node stands for all resources, so the
last row of the strategies x [node, width] holds the multipliers of any capacities.

A row holds a user's real coordinates, padded with zeros. Of the constants, D is the diameter of the
sets, L the Lipschitz constant of the cost's gradient, `M_d` the norm of the loads' Jacobian, and
`L_phi` the Lipschitz constant of the Lagrangian's gradient. The regularisation ε lets a load pass
its capacity by ε·multiplier.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ....channels.signaling.prices import Prices
from ....channels.signaling.routes import Pairs
from ....core.arrays import Array
from ....core.errors import InputError
from ....core.keys import numbers
from ....core.streams import Streams
from ...protocol import AnyLocal
from ...solvers.first_order import minimize
from ..shared_resources import Constants, ResourceProblem, saddle_lipschitz
from .aggregate import NEGLIGIBLE, AggregateLocal, AggregateProblem, AggregateSteps, Participant
from .aggregate_scales import SampledScales, sample_scales, turning_distance
from .definition import Term
from .layout import Layout

# An excess over a capacity of 0 is relative to this share of the load's range.
ZERO_CAPACITY = 1e-3
SAMPLE_POINTS = 16  # The scales are estimated from so many random feasible points.
MOST_MULTIPLIER_UPDATES = 200


class DefinedAggregate(ResourceProblem):
    """The `Problem` that an `AggregateProblem` defines.

    Attributes:
        layout: Where each user's real coordinates lie.
        members: Each user's functions.
        resources: The number of resources.
        first: [node, width]. The start.
    """

    is_researchers_code = True

    def __init__(self, definition: AggregateProblem, streams: Streams) -> None:
        """Check the definition. The first user's load tells how many resources there are.

        `streams` gives seeded random generators. The base class is given the number of users, the
        size of the price of the one node that holds all resources, the size of a user's cost, and
        the capacities, which are None under a coupling cost.
        """
        self.definition = definition
        self.streams = streams
        self.layout = layout = Layout(definition.sets)
        users = len(layout.sets)
        if not len(definition.costs) == len(definition.loads) == users:
            raise InputError("problem.code: give each user one set, one cost and one load.")
        if (definition.coupling is None) == (definition.capacity is None):
            raise InputError("problem.code: give either a coupling or a capacity.")
        loads = [
            load if isinstance(load, Term) else np.atleast_2d(numbers("problem.code: a load", load))
            for load in definition.loads
        ]
        self.members = list(map(Participant, range(users), layout.sets, definition.costs, loads))
        first = layout.starting_rows(definition.start)
        shapes = [member.jacobian(y).shape for member, y in zip(self.members, first, strict=True)]
        self.resources = resources = shapes[0][0]
        has_cost = definition.capacity is None
        capacity = numbers("problem.code: capacity", 0 if has_cost else definition.capacity)
        expected_shapes = [(resources, size) for size in layout.sizes]
        if shapes != expected_shapes or capacity.size not in (1, resources):
            raise InputError(
                f"problem.code: each load needs {resources} rows, one for each capacity, "
                "and a column for each entry of its user's strategy."
            )
        capacities = None if has_cost else np.resize(capacity, resources)
        super().__init__(users, np.array([resources]), resources, capacities)
        self.first = self._with_resources(first)

    def _with_resources(self, users: Array) -> Array:
        """Every node's strategy, from the users' coordinates. The multipliers are 0."""
        return self.layout.rows([*users, np.zeros(0)], max(self.layout.width, self.resources))

    @cached_property
    def constants(self) -> Constants:
        """The constants that were stated, and those that follow from the sets and linear loads."""
        given = self.definition.constants
        diameter = float(np.linalg.norm([user_set.diameter for user_set in self.layout.sets]))
        known: dict[str, float] = {"D": diameter} if np.isfinite(diameter) else {}
        if not any(isinstance(member.load, Term) for member in self.members):
            known["M_d"] = float(np.linalg.norm(self._jacobian(self.first), 2))
            if given.L is not None:
                known["L_phi"] = saddle_lipschitz(given.L, known["M_d"])
        unstated = {name: value for name, value in known.items() if getattr(given, name) is None}
        return replace(given, **unstated)

    @cached_property
    def _unscaled(self) -> AggregateLocal:
        """All nodes, before the sizes that their steps need have been probed."""
        nodes = np.arange(self.nodes)
        return AggregateLocal(
            nodes=nodes,
            is_resource=nodes == self.users,
            least_price=np.zeros((self.nodes, 1)),
            most_price=np.full((self.nodes, 1), np.inf),
            members=np.array([*self.members, None]),
            first=self.first,
            steps=AggregateSteps(),
            coupling=self.definition.coupling,
            capacity=None if self.capacities is None else tuple(self.capacities),
            resources=self.resources,
            resource_node=self.users,
        )

    def _evaluate(
        self, x: Array, penalty: Callable[[Array], tuple[float, Array]] | None = None
    ) -> tuple[float, Array, Array]:
        """The whole cost, its gradient and the load. `penalty` stands in for a coupling cost.

        The gradient is shaped like x, and the load is [resource]. `penalty` takes the load, and
        returns a cost and its gradient.
        """
        local = self._unscaled
        reading = self.sensed(local, x)
        prices = local.price(reading)
        load = reading.load[-1]
        extra = 0.0
        if penalty:
            extra, prices[-1] = penalty(load)
        gradient = -local.direction(reading, Prices(prices), 0)
        gradient[-1] = 0
        return extra - float(reading.utility.sum()), gradient, load

    def _gradient(self, x: Array) -> Array:
        """The gradient of the whole cost, shaped like x."""
        return self._evaluate(x)[1]

    def _jacobian(self, x: Array) -> Array:
        """The Jacobian of the total load, [resource, coordinates of all users]."""
        return np.hstack([member.jacobian(y) for member, y in zip(self.members, x, strict=False)])

    def _reach(self) -> float:
        """The size of the region that matters, which is the sets' diameter if they are bounded.

        Otherwise it is the start's size, or the distance to where the gradient turns. If both are
        0, it is the distance to the furthest capacity.
        """
        if self.constants.D:
            return self.constants.D
        turning = turning_distance(self._gradient, self._unscaled.project, self.first)
        distances = [float(np.linalg.norm(self.first)), turning]
        if self.capacities is not None and not any(distances):
            rows = np.linalg.norm(self._jacobian(self.first), axis=1)
            room = np.abs(self.capacities - self._evaluate(self.first)[2])
            distances.extend(room[rows > 0] / rows[rows > 0])
        return float(max(distances)) or 1.0

    @cached_property
    def _scales(self) -> SampledScales:
        """The problem's constants, as estimated at random points within reach of the start."""
        rng = self.streams("scales")
        local = self._unscaled
        reach = self._reach()
        is_user = ~local.is_resource[:, None]
        moves = rng.standard_normal((SAMPLE_POINTS, *self.first.shape)) * is_user
        points = [local.project(self.first + reach * move / np.linalg.norm(move)) for move in moves]
        return sample_scales(
            points, reach, self._gradient, local.project, self._jacobian, self.constants
        )

    @cached_property
    def _steps(self) -> AggregateSteps:
        """The step sizes that follow from the estimated constants.

        `steepest` is the largest norm of the cost's gradient, and `row_norms` [resource] that of
        each load's. `overlap` is the squared norm of the Jacobian whose rows are divided by those.
        """
        scales = self._scales
        curvature = scales.lipschitz
        loads = scales.row_norms * scales.reach
        if self.capacities is not None:
            # Where costs are nearly linear, the sets limit the step.
            curvature = max(curvature, scales.steepest / scales.reach)
            loads = np.where(self.capacities, np.abs(self.capacities), ZERO_CAPACITY * loads)
        return AggregateSteps(
            reach=scales.reach,
            plain_user=1 / scales.lipschitz,
            # A plain loop is stable while the dual step times M_d² stays below the curvature.
            plain_price=scales.convexity / scales.jacobian_norm**2,
            user=1 / curvature,
            prices=curvature / scales.overlap / scales.row_norms**2,
            loads=loads,
        )

    def _known_to(self, rows: slice) -> AnyLocal:
        """The nodes in `rows`, with their step sizes and a price that is negligible but not 0."""
        scales = self._scales
        least = np.full((self.nodes, 1), NEGLIGIBLE * scales.steepest / scales.jacobian_norm)
        everyone = replace(self._unscaled, steps=self._steps, least_price=least)
        return cast(AnyLocal, everyone.take(rows))

    def natural_regularization(self) -> float:
        """A default ε: 10⁻⁴ of the loads' range over a typical price, both as estimated."""
        scales = self._scales
        return 1e-4 * scales.jacobian_norm**2 * scales.reach / scales.steepest

    def central(self, epsilon: float) -> Array:
        """The solution by the method of multipliers, of the regularised problem if ε > 0.

        It is [node, width], and is found by a solver that sees the whole problem.
        """
        local = self._unscaled
        weight = 10 * self._steps.prices
        x = self.first
        prices = np.zeros(self.resources)

        def penalty(load: Array) -> tuple[float, Array]:
            """The augmented Lagrangian's term, and its gradient, which is the next prices."""
            pushed = np.maximum(prices + weight * (load - self.capacities), 0)
            pushed = pushed / (1 + weight * epsilon)
            return float(pushed**2 @ (1 / weight + epsilon) / 2), pushed

        def cost(flat: Array) -> tuple[float, Array]:
            stand_in = None if self.capacities is None else penalty
            value, gradient, _ = self._evaluate(flat.reshape(x.shape), stand_in)
            return value, gradient.ravel()

        def project(flat: Array) -> Array:
            return local.project(flat.reshape(x.shape)).ravel()

        for _ in range(MOST_MULTIPLIER_UPDATES):
            x = minimize(cost, project, x.ravel())[0].reshape(x.shape)
            if self.capacities is None:
                break
            before = prices
            _, _, load = self._evaluate(x)
            _, prices = penalty(load)
            if (np.abs(prices - before) <= 1e-10 * weight * self._steps.loads).all():
                break
        x = x.copy()
        x[-1, : self.resources] = prices
        return x

    def pairs(self) -> Pairs:
        """Each user listens to the node of the resources, and nobody else listens."""
        return Pairs(np.arange(self.users), np.full(self.users, self.users))

    def measurements(self, air: Array) -> Array:
        """[node, resource]: the total load `air` [1, resource], repeated for every node."""
        return np.repeat(air, self.nodes, 0)

    def overload(self, load: Array) -> float:
        """The largest relative excess over a capacity, from `load` [node, resource]."""
        return float(((load[-1] - self.capacities) / self._steps.loads).max())

    def strategies(self, x: Array) -> Array:
        """[node, width], from the users' strategies as in a solution. The multipliers are 0."""
        return self._with_resources(self.layout.from_solution(x))

    def solution(self, x: Array) -> dict[str, Array]:
        """The arrays of `solution.npz`: the users' strategies, and any multipliers as `prices`."""
        prices = {} if self.capacities is None else {"prices": x[-1, : self.resources]}
        return self.layout.solution(x) | prices

    def fingerprint(self) -> list[Array]:
        """The start, the sets' diameters and any capacities. A resumed run must have the same."""
        diameters = np.array([user_set.diameter for user_set in self.layout.sets])
        if self.capacities is None:
            return [self.first, diameters]
        return [self.first, diameters, self.capacities]
