"""How a researcher states a problem of their own. custom.md is the guide.

Functions get `x`, the list of all users' strategies. A gradient takes the user's number too, and
returns g such that the function changes by Re⟨g, dx⟩: for complex variables, twice the conjugate
gradient. If the problem has a `sample`, terms and surrogates get that round's draw as well.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ....core.user_code import Function
from .sets import FeasibleSet


@dataclass(frozen=True)
class Term:
    """One function f_j of the sum that is minimised: value(x) and gradient(x, i)."""

    value: Function
    gradient: Function
    _: KW_ONLY
    owner: int | None = None  # This user knows it and sends its prices. Unset, it is j mod users.


@dataclass(frozen=True)
class Surrogate:
    """A convex function of user i's own variable y: value(y, x, i) and gradient(y, x, i).

    Only its curvature is used: its tangent at y = x[i] is taken out, so it cannot move a solution.
    """

    value: Function
    gradient: Function


@dataclass(frozen=True)
class NonconvexConstraint:
    """value(x) ≤ 0, with gradient(x, i).

    Its convex inner approximation is its tangent, plus the curvature of `convex_part` (the DC form)
    and lipschitz/2·‖Δ‖². Where that turns out to be no upper bound, the constant is doubled.
    """

    value: Function
    gradient: Function
    _: KW_ONLY
    convex_part: Surrogate | None = None
    lipschitz: float = 0.0
    users: Sequence[int] | None = None  # It involves their variables. Unset, it involves all.
    name: str | None = None


@dataclass(frozen=True)
class CustomProblem:
    """Minimise the sum of `terms`, with each user's strategy in its own set. See custom.md."""

    sets: Sequence[FeasibleSet]
    terms: Sequence[Term]
    _: KW_ONLY
    # Each user keeps some terms C_i convex: those it owns, none, all, or those in its own list.
    keep: Literal["own", "none", "all"] | Sequence[Sequence[int]] = "own"
    start: Sequence[ArrayLike] | None = None
    metric: Function | None = None  # metric(x, i) returns the proximal term's matrix H_i.
    surrogate: Surrogate | None = None  # This is a nonlinear pricing term.
    sample: Callable[[np.random.Generator], object] | None = None
    constraints: Sequence[NonconvexConstraint] = ()
