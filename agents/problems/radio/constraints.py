"""Reading the `[[problem.constraint]]` tables of a radio problem."""

from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.keys import Numbers, numbers
from ..settings import Constraint, ProblemSettings


def read_array(name: str, value: Numbers, dtype: type, usual_name: str = "matrix") -> Array:
    """A key's numbers, or those in the file that it names.

    `name` is the key, for errors. `usual_name` is the variable that is preferred in a file of
    several.
    """
    if value is None:
        raise InputError(f"{name}: is missing. Add it.")
    if isinstance(value, str):
        from ....channels.files.plain import read_numbers

        value = read_numbers(name, Path(value), usual_name)
    return numbers(name, value, dtype)


def constraints_on(
    settings: ProblemSettings, user: int, users: int, fitting: tuple[str, ...]
) -> list[tuple[str, Constraint]]:
    """The constraints that bind this user, each with its key. Only `fitting` kinds are allowed."""
    binding = []
    for index, constraint in enumerate(settings.constraint):
        name = f"problem.constraint[{index}]"
        if constraint.kind not in fitting:
            choices = " or ".join(map(repr, fitting))
            raise InputError(f"{name}.kind: '{constraint.kind}' does not fit. Use {choices}.")
        if not set(constraint.users or ()) <= set(range(users)):
            raise InputError(f"{name}.users: names a user that is not there. Use 0 to {users - 1}.")
        if constraint.users is None or user in constraint.users:
            binding.append((name, constraint))
    return binding


def limits_of(name: str, constraint: Constraint, count: int) -> Array:
    """A constraint's `count` limits. A single value stands for all."""
    limit = read_array(f"{name}.limit", constraint.limit, float).ravel()
    if len(limit) not in (1, count):
        raise InputError(f"{name}.limit: has {len(limit)} values. Give one, or {count}.")
    return np.resize(limit, count)
