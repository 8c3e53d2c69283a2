"""A researcher's gradients against finite differences."""

from typing import cast

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.streams import Streams
from ....core.user_code import Function, UserCodeError, call
from .definition import CustomProblem, NonconvexConstraint, Term
from .local import CustomLocal
from .problem import DefinedProblem

POINTS = 3


def check_gradients(problem: CustomProblem, *, tolerance: float = 1e-4, seed: int = 0) -> float:
    """Compare every term's and constraint's gradient with differences between feasible points.

    Returns the largest relative error. Above `tolerance`, `InputError` names the function and user.
    """
    defined = DefinedProblem(problem, Streams(seed))
    layout, worst = defined.layout, 0.0
    try:
        for point in range(POINTS):
            local = cast(CustomLocal, defined.whole).at(point)
            ends = [local.start(2 * point + offset) for offset in (1, 2)]
            middle = (local.start(0) + sum(ends)) / 3
            x = layout.unpacked(middle)
            functions: list[tuple[str, Term | NonconvexConstraint, tuple[object, ...]]] = [
                (f"term {j}", t, local.draw) for j, t in enumerate(problem.terms)
            ]
            functions += [
                (f"constraint {c.name or j}", c, ()) for j, c in enumerate(problem.constraints)
            ]
            for name, function, draw in functions:
                for user, towards in layout.own(local.nodes, ends[0] - middle):
                    if user not in (getattr(function, "users", None) or [user]):
                        continue
                    move = layout.sets[user].unpack(1e-5 * towards)
                    slope = local.slope(name, function.gradient, user, x, user, *draw)
                    claimed = slope @ (1e-5 * towards)
                    found, rounding = _difference(name, function.value, x, user, move, draw)
                    error = abs(found - claimed) / (abs(found) + abs(claimed) + rounding)
                    if error > tolerance:
                        raise InputError(
                            f"The gradient of {name} for user {user} predicts a change of "
                            f"{claimed:.6g}, and its value changes by {found:.6g}. Correct one."
                        )
                    worst = max(worst, float(error))
    except UserCodeError as error:
        raise InputError(str(error)) from error.__cause__
    return worst


def _difference(
    name: str, value: Function, x: list[Array], user: int, move: Array, draw: tuple[object, ...]
) -> tuple[float, float]:
    """The central difference, and the size below which it is only rounding."""
    points = ([*x[:user], x[user] + sign * move, *x[user + 1 :]] for sign in (1, -1))
    above, below = (float(np.real(call(name, value, y, *draw, shape=()))) for y in points)
    return (above - below) / 2, 1e-10 * abs(above) + 1e-300
