"""Tests of what a researcher's own method returns.

Its strategies must be feasible, and a batched call must agree with single ones. A message that is
Hermitian is sent as n² real scalars, and not as 2n².
"""

import numpy as np

from ...core.arrays import Array, adjoint
from ...core.user_code import Function, UserCodeError, acting_as
from ..protocol import AnyLocal

TOLERATED_VIOLATION = 1e-9  # A strategy may pass a limit by this share of it.
TOLERATED_ASYMMETRY = 1e-6  # It is relative. An inverse at a high SNR is no more symmetric.
ROUNDING = 1e-8  # Rounding may change a result by this share of its largest entry.


def is_hermitian(matrices: Array) -> bool:
    """Whether the last two axes hold Hermitian matrices, to within `TOLERATED_ASYMMETRY`."""
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        return False
    asymmetry = np.abs(matrices - adjoint(matrices)).max()
    return bool(asymmetry <= TOLERATED_ASYMMETRY * np.abs(matrices).max())


def are_hermitian(batch: Array) -> Array:
    """[row]: what `is_hermitian` says of each row of `batch` [row, ...]."""
    if batch.ndim < 3 or batch.shape[-1] != batch.shape[-2]:
        return np.zeros(len(batch), bool)
    asymmetry = np.abs(batch - adjoint(batch)).reshape(len(batch), -1).max(1)
    size = np.abs(batch).reshape(len(batch), -1).max(1)
    return np.asarray(asymmetry <= TOLERATED_ASYMMETRY * size)


def agree(one: Array, other: Array, floor: float = 0.0) -> bool:
    """Whether two ways to compute an array differ only by rounding, or by less than `floor`.

    Rounding is judged against the largest finite entry of `one`. NaN agrees with NaN, and arrays of
    integers or flags must be equal.
    """
    if one.shape != other.shape:
        return False
    if np.array_equal(one, other):
        return True
    if one.dtype.kind not in "fc":
        return False
    size = np.abs(one[np.isfinite(one)]).max(initial=0)
    return np.allclose(one, other, rtol=0, atol=ROUNDING * size + floor, equal_nan=True)


def _first_fault(users: AnyLocal, x: Array) -> tuple[int, str] | None:
    """The row of a strategy that cannot be sent, with what is wrong with it, or else None."""
    if not np.isfinite(x).all():
        is_finite = np.isfinite(x.reshape(len(x), -1)).all(1)
        return int(np.argmin(is_finite)), "NaN or infinity"
    if np.iscomplexobj(x):
        hermitian = are_hermitian(x)
        if not hermitian.all():
            return int(np.argmin(hermitian)), "a covariance that is not Hermitian"
    violation = users.violation(x)
    infeasible = np.flatnonzero(violation > TOLERATED_VIOLATION)
    if not len(infeasible):
        return None
    row = int(infeasible[0])
    return row, (
        "an infeasible strategy: it is negative, or over its budget, mask or another limit, by "
        f"{violation[row]:.2g} of that limit. Pass it through project(x)"
    )


def check_feasible(name: str, function: Function, users: AnyLocal, x: Array) -> None:
    """Raise an error for the first user whose strategy is not a number, or is infeasible.

    Args:
        name: What the error calls the function.
        function: The researcher's function that gave the strategies.
        users: The batch of users.
        x: Their strategies, with one row for each user.
    """
    found = _first_fault(users, x)
    if found is not None:
        row, fault = found
        with acting_as(int(users.nodes[row])):
            raise UserCodeError.of(name, function, f"gave {fault}.")
