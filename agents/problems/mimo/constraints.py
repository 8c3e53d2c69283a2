"""From a scenario's budgets, constraints and projection to the sets of allowed covariances.

A user's strategy has one covariance, or block, for each of its terminals on each carrier.
"""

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
    """The `binding` constraints of a user with `size` antennas, as matrices of `padded` rows.

    Each comes with its key, for errors. `padded` is the most antennas of any user, and the rows
    beyond `size` are 0.
    """
    shaping = Shaping()
    for name, constraint in binding:
        if constraint.kind == "per-antenna":
            limits = limits_of(name, constraint, size)
            shaping.antennas.append(np.pad(limits, (0, padded - size)))
            continue
        matrix = np.eye(padded, size) @ _matrix_of(name, constraint, size)
        if constraint.kind == "null":
            shaping.nulls.append(matrix)
            continue
        limit = float(limits_of(name, constraint, 1)[0])
        if constraint.kind == "shaping":
            shaping.averages.append((matrix, limit))
        else:
            shaping.peaks.append((matrix, limit))
    return shaping


def _matrix_of(name: str, constraint: Constraint, size: int) -> Array:
    """A constraint's matrix, [size, column]. That of a peak limit is the identity by default."""
    given = constraint.matrix
    if given is None and constraint.kind == "peak":
        given = np.eye(size)
    matrix = read_array(f"{name}.matrix", given, complex)
    if matrix.ndim not in (1, 2) or len(matrix) != size or not matrix.size:
        raise InputError(f"{name}.matrix: has shape {list(matrix.shape)}. Give {size} rows.")
    return matrix.reshape(size, -1)


@dataclass(frozen=True)
class OwnProjection:
    """A researcher's `project(Q, user)`, which sees the user's strategy without padding."""

    function: Function
    user: int
    shape: tuple[int, ...]

    def __call__(self, blocks: Array) -> Array:
        """Project padded covariances [block, tx, tx], of which the function sees `shape`."""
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
    """The feasible sets of all users.

    Args:
        settings: It gives any constraints, and any projection.
        budget: [user], in watts.
        layout: The order of a user's blocks.
        terminals: [user]. How many terminals each one serves.
        antennas: [user]. How many transmit antennas each one has.
        serves_cells: Whether a researcher's projection sees an axis of terminals.
    """
    users = len(budget)
    most_antennas = int(antennas.max())
    served = layout.from_terminals(np.arange(layout.terminals) < terminals[:, None])
    present = np.arange(most_antennas) < antennas[:, None]
    key = "problem.projection"
    project = None
    if settings.projection is not None:
        project = as_function(key, load_object(key, settings.projection), "Q", "user")

    def shaped_set(user: int) -> ShapedSet | None:
        """One user's feasible set, or None if nothing but its budget limits it."""
        binding = constraints_on(settings, user, users, CONSTRAINT_KINDS)
        if not (binding or project):
            return None
        size = int(antennas[user])
        shaping = _shaping(binding, size, most_antennas)
        if project is not None:
            terminal_axis = (int(terminals[user]),) if serves_cells else ()
            shape = (*terminal_axis, *layout.carrier_axis, size, size)
            shaping = replace(shaping, project=OwnProjection(project, user, shape))
        with before_the_run(key):
            return ShapedSet(user, budget[user], shaping, served[user], present[user], layout)

    shaped = None
    if settings.constraint or project:
        shaped = np.full(users, None)
        for user in np.flatnonzero(budget > 0).tolist():
            shaped[user] = shaped_set(user)
    present_if_unequal = None if present.all() else present
    return CovarianceLimits(budget, served, most_antennas, shaped, layout, present_if_unequal)
