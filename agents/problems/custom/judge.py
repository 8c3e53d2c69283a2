"""Stationarity of a researcher's problem under its nonconvex constraints."""

import numpy as np

from ....core.arrays import Array
from ...judges import Judge, PricedJudge
from ...protocol import AnyLocal, Reading
from ...solvers.stationarity import constrained_residual
from . import scale
from .local import CustomLocal, CustomReading


class ConstraintJudge(Judge):
    """It seeks a stationary point among those that meet the nonconvex constraints."""

    def residual(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """The length of a projected gradient step that keeps the linearised constraints.

        The result is [1], in units of each user's typical length. `local` holds all users, and
        `reading.joint[0]` is all their coordinates in one vector. `own_slope − cost` is minus the
        gradient of the whole cost, [user, width].
        """
        own_slope, cost = PricedJudge(len(alive)).slopes(local, reading, alive)
        assert isinstance(local, CustomLocal)
        assert isinstance(reading, CustomReading)
        x = local.layout.strategies(reading.joint[0])
        numbers = range(len(local.definition.constraints))
        gradients = -np.array([local.constraint_rows(number, x) for number in numbers])
        slacks = np.array([-local.constraint(number, x) for number in numbers]).clip(0)

        # From here on, the coordinates are scaled so that each user's typical length is 1.
        lengths = scale.lengths(local.layout, reading.x, local.start(0))[:, None]
        point = reading.x / lengths
        descent = (own_slope - cost) * lengths

        def project(y: Array) -> Array:
            return np.asarray(local.project(y * lengths) / lengths)

        def slope(y: Array) -> Array:
            return np.asarray(local.total_slope(y * lengths) * lengths)

        curvature = scale.curvature_along(point, descent, project, slope, 1.0)
        # The linearised constraints are not to be trusted beyond a length.
        radius = min(float(np.linalg.norm(descent)) / curvature, 1.0)
        if radius < 1e-12:
            return np.array([radius])
        share = constrained_residual(point, project, descent, slacks, gradients * lengths, radius)
        return np.array([radius * share])
