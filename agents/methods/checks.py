"""What is asked of the strategies that a researcher's own method returns."""

import numpy as np

from ...core.arrays import Array, adjoint
from ...core.user_code import Function, UserCodeError, acting_as
from ..protocol import AnyLocal

FEASIBLE = 1e-9  # relative
HERMITIAN = 1e-6  # relative: an inverse at a high SNR is no more symmetric than this


def is_hermitian(matrices: Array) -> bool:
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        return False
    return bool(np.abs(matrices - adjoint(matrices)).max() <= HERMITIAN * np.abs(matrices).max())


def check_feasible(name: str, function: Function, users: AnyLocal, x: Array) -> None:
    """Names the first user whose strategy is not a number, or lies outside its feasible set."""
    finite = np.isfinite(x.reshape(len(x), -1)).all(1)
    faults = dict.fromkeys(np.flatnonzero(~finite).tolist(), "NaN or infinity")
    if not faults and np.iscomplexobj(x):
        skew = (row for row, own in enumerate(x) if not is_hermitian(own))
        faults = dict.fromkeys(skew, "a covariance that is not Hermitian")
    if not faults:
        violation = users.violation(x)
        outside = (
            "an infeasible strategy: it is negative, or over its budget, mask or another limit, by "
            "{:.2g} of that limit. Pass it through project(x)"
        )
        faults = {
            row: outside.format(violation[row])
            for row in np.flatnonzero(violation > FEASIBLE).tolist()
        }
    for row, fault in faults.items():
        with acting_as(int(users.nodes[row])):
            raise UserCodeError.of(name, function, f"gave {fault}.")
