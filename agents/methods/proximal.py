"""The proximal weight τ, of which each user may have its own, and the responses that use it.

The proximal term keeps a response y near the present strategy x. It is τ/2·‖y − x‖² on real
strategies, and τ·‖y − x‖² on complex ones. Every array has a batch of users along its first axis.

`kept` is the concave part of the utility that a user maximises as it is. The linear cost stands for
the rest of the sum utility.
"""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np

from ...core.arrays import Array
from ...core.keys import Numbers, per_user
from ...core.registry import Derived, Part
from ..protocol import PricedLocal, Reading, Solver

PricedUsers: TypeAlias = PricedLocal[Reading]
# Its arguments are the users, their reading, the linear term, τ, the accuracy and the solver.
Respond: TypeAlias = Callable[[PricedUsers, Reading, Array, Array, Array, Solver], Array]


class Proximal(Part):
    """The option `tau` of a method: one value, or one for each user."""

    DEFAULT_TAU: ClassVar[float | None] = None

    tau: Numbers = None
    taus: Derived[Array | None]  # [users]. It is None if each works out its own as it goes.

    def fit_taus(self, users: int) -> None:
        """Set `taus` for a network of so many users."""
        if self.tau is None:
            self.tau = self.DEFAULT_TAU
        self.taus = None if self.tau is None else per_user("method.tau", self.tau, users)

    def given_taus(self, nodes: Array) -> Array:
        """The τ of the users numbered `nodes`, or zeros if none is given."""
        return np.zeros(len(nodes)) if self.taus is None else self.taus[nodes]


def _respond_by_sign_of_tau(
    respond: Respond,
    users: PricedUsers,
    reading: Reading,
    linear: Array,
    tau: Array,
    accuracy: Array,
    solver: Solver,
) -> Array:
    """Let the users with τ > 0 and those with τ = 0 respond apart, as their closed forms differ.

    A response uses no cross channel, so even a batch that holds many trials can be taken apart.
    """
    positive = tau > 0
    if positive.all() or not positive.any():
        return respond(users, reading, linear, tau, accuracy, solver)
    response = np.empty_like(reading.x)
    for rows in (np.flatnonzero(positive), np.flatnonzero(~positive)):
        before = solver.take(rows)
        after = before.copy()
        response[rows] = respond(
            users.take(rows), reading.take(rows), linear[rows], tau[rows], accuracy[rows], after
        )
        solver.put(rows, before, after)
    return response


def best_response(
    users: PricedUsers, reading: Reading, cost: Array, tau: Array, accuracy: Array, solver: Solver
) -> Array:
    """Each user's argmax kept(y) − ⟨cost, y⟩ − proximal(y − x), shaped like x.

    Args:
        users: What the batch knows.
        reading: Its latest measurement, which holds x.
        cost: The linear term, shaped like x.
        tau: [batch]. It may be 0 for some users and positive for others.
        accuracy: [batch]. The relative error that is allowed, or 0 for an exact response.
        solver: It gives the warm start, and takes the new one and the count of iterations.
    """
    respond = type(users).best_response
    return _respond_by_sign_of_tau(respond, users, reading, cost, tau, accuracy, solver)


def linear_response(
    users: PricedUsers, reading: Reading, gradient: Array, tau: Array, solver: Solver
) -> Array:
    """Each user's argmax ⟨gradient, y⟩ − proximal(y − x). See `best_response` for the arguments."""
    exact = np.zeros(len(tau))
    return _respond_by_sign_of_tau(_respond_linearly, users, reading, gradient, tau, exact, solver)


def _respond_linearly(
    users: PricedUsers, reading: Reading, gradient: Array, tau: Array, _: Array, solver: Solver
) -> Array:
    """`PricedLocal.linear_response` as a `Respond`. It has no use for an accuracy."""
    return users.linear_response(reading, gradient, tau, solver)
