"""From a scenario's budgets, constraints and projection to the sets of allowed covariances."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ....core.arrays import Array, adjoint
from ....core.code_files import load_object
from ....core.errors import InputError
from ....core.registry import as_function
from ....core.user_code import Function, acting_as, before_the_run, call
from ..radio.constraints import constraints_on, limits_of, read_array
from ..settings import Constraint, ProblemSettings
from .blocks import BlockLayout
from .limits import CovarianceLimits
from .shaped_set import ShapedSet, Shaping

CONSTRAINT_KINDS = ("null", "shaping", "peak", "per-antenna")


def _shaping(binding: list[tuple[str, Constraint]], size: int, padded: int) -> Shaping:
    """For a user with `size` antennas, in matrices of `padded` rows."""
    shaping = Shaping()
    for name, constraint in binding:
        if constraint.kind == "per-antenna":
            limits = limits_of(name, constraint, size)
            shaping.averages.extend(zip(np.eye(size, padded)[:, :, None], limits, strict=True))
            continue
        given = (
            np.eye(size)
            if constraint.matrix is None and constraint.kind == "peak"
            else constraint.matrix
        )
        matrix = read_array(f"{name}.matrix", given, complex)
        if matrix.ndim not in (1, 2) or len(matrix) != size or not matrix.size:
            raise InputError(f"{name}.matrix: has shape {list(matrix.shape)}. Give {size} rows.")
        matrix = np.eye(padded, size) @ matrix.reshape(size, -1)
        if constraint.kind == "null":
            shaping.nulls.append(matrix)
        else:
            bounded = shaping.averages if constraint.kind == "shaping" else shaping.peaks
            bounded.append((matrix, float(limits_of(name, constraint, 1)[0])))
    return shaping


@dataclass(frozen=True)
class OwnProjection:
    """A researcher's `project(Q, user)`, which sees the user's strategy without padding."""

    function: Function
    user: int
    shape: tuple[int, ...]

    def __call__(self, blocks: Array) -> Array:
        own = np.s_[: math.prod(self.shape[:-2]), : self.shape[-1], : self.shape[-1]]
        with acting_as(self.user):
            given = blocks[own].reshape(self.shape).copy()
            found = call("the projection", self.function, given, self.user, shape=self.shape)
        nearest = np.zeros_like(blocks)
        nearest[own] = ((found + adjoint(found)) / 2).reshape(nearest[own].shape)
        return nearest


def covariance_limits(
    settings: ProblemSettings,
    budget: Array,
    layout: BlockLayout,
    terminals: Array,
    antennas: Array,
    serves_cells: bool,
) -> CovarianceLimits:
    """`terminals` and `antennas` are how many each user has."""
    users, size = len(budget), int(antennas.max())
    served = layout.from_terminals(np.arange(layout.terminals) < terminals[:, None])
    present, project = np.arange(size) < antennas[:, None], None
    if settings.projection is not None:
        key = "problem.projection"
        project = as_function(key, load_object(key, settings.projection), "Q", "user")
    shaped = np.full(users, None) if settings.constraint or project else None
    for user in np.flatnonzero(budget > 0).tolist() if shaped is not None else ():
        binding, own = constraints_on(settings, user, users, CONSTRAINT_KINDS), int(antennas[user])
        shaping = _shaping(binding, own, size)
        if project is not None:
            cell = (int(terminals[user]),) if serves_cells else ()
            shape = (*cell, *layout.carrier_axis, own, own)
            shaping = replace(shaping, project=OwnProjection(project, user, shape))
        if shaped is not None and (binding or project):
            with before_the_run("problem.projection"):
                shaped[user] = ShapedSet(
                    user, budget[user], shaping, served[user], present[user], layout
                )
    unequal = None if present.all() else present
    return CovarianceLimits(budget, served, size, shaped, layout, unequal)
