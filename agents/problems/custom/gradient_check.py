"""A researcher's gradients against finite differences."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.streams import Streams
from ....core.user_code import Function, UserCodeError, call
from .definition import CustomProblem, NonconvexConstraint, Term
from .local import CustomLocal
from .problem import DefinedProblem

POINTS = 3
STEP = 1e-5  # A difference goes this share of the way to another feasible point.


class _Comparison(NamedTuple):
    """How one function changes when one user moves a little."""

    name: str
    user: int
    predicted: float  # This is the change according to the gradient.
    found: float  # This is the central difference of the values.
    rounding: float  # A change below this size is only rounding.

    @property
    def error(self) -> float:
        size = abs(self.found) + abs(self.predicted) + self.rounding
        return float(abs(self.found - self.predicted) / size)


def check_gradients(problem: CustomProblem, *, tolerance: float = 1e-4, seed: int = 0) -> float:
    """Compare every term's and constraint's gradient with differences between feasible points.

    Returns the largest relative error. Above `tolerance`, `InputError` names the function and user.
    """
    defined = DefinedProblem(problem, Streams(seed))
    worst = 0.0
    try:
        for point in range(POINTS):
            for change in _comparisons(defined, point):
                if change.error > tolerance:
                    raise InputError(
                        f"The gradient of {change.name} for user {change.user} predicts a change "
                        f"of {change.predicted:.6g}, and its value changes by {change.found:.6g}. "
                        "Correct one."
                    )
                worst = max(worst, change.error)
    except UserCodeError as error:
        raise InputError(str(error)) from error.__cause__
    return worst


def _comparisons(defined: DefinedProblem, point: int) -> Iterator[_Comparison]:
    """Compare each function for each of its users, at the random point with this number.

    `middle` and `ends` are rows of real coordinates [user, width], and x is the list of strategies
    that a researcher's function takes. Start 0 is the problem's own, and later ones are random.
    `draw` holds the sample that the terms of a stochastic problem get, and is otherwise empty.
    """
    layout = defined.layout
    local = cast(CustomLocal, defined.whole).at(point)
    # The mean of three feasible points leaves room to move both ways.
    ends = [local.start(2 * point + offset) for offset in (1, 2)]
    middle = (local.start(0) + sum(ends)) / 3
    x = layout.unpacked(middle)

    functions: list[tuple[str, Term | NonconvexConstraint, tuple[object, ...]]] = []
    for number, term in enumerate(defined.definition.terms):
        functions.append((f"term {number}", term, local.draw))
    for number, constraint in enumerate(defined.definition.constraints):
        functions.append((f"constraint {constraint.name or number}", constraint, ()))

    for name, function, draw in functions:
        involved = getattr(function, "users", None)
        for user, towards in layout.own(local.nodes, ends[0] - middle):
            if involved and user not in involved:
                continue
            move = layout.sets[user].unpack(STEP * towards)
            slope = local.slope(name, function.gradient, user, x, user, *draw)
            found, rounding = _difference(name, function.value, x, user, move, draw)
            yield _Comparison(name, user, float(slope @ (STEP * towards)), found, rounding)


def _difference(
    name: str, value: Function, x: list[Array], user: int, move: Array, draw: tuple[object, ...]
) -> tuple[float, float]:
    """The central difference, and the size below which it is only rounding.

    It is half of value(x + move) − value(x − move), where only `user` moves.
    """
    points = ([*x[:user], x[user] + sign * move, *x[user + 1 :]] for sign in (1, -1))
    above, below = (float(np.real(call(name, value, y, *draw, shape=()))) for y in points)
    return (above - below) / 2, 1e-10 * abs(above) + 1e-300
