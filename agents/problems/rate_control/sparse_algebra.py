"""Linear algebra on the links of a network, which is dense only where there are few of them."""

from typing import TYPE_CHECKING

import numpy as np

from ....core.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEW_LINKS = 200  # dense routines are then the faster ones
SINGULAR_MARGIN = 1e-14  # links that carry the same flows make a system singular, but for this


def squared_norm(matrix: "csr_array") -> float:
    """The largest eigenvalue of matrixᵀ·matrix. No entry is negative."""
    gram = matrix.T @ matrix
    if gram.shape[0] <= FEW_LINKS:
        return float(np.linalg.eigvalsh(gram.toarray())[-1])
    from scipy.sparse.linalg import eigsh  # slow to import

    if not (size := float(gram.max())):
        return 0.0
    # The leading eigenvector has no negative entry either, so this start has a part along it.
    start = np.linspace(1, 2, gram.shape[0])
    return size * float(eigsh(gram / size, 1, which="LA", v0=start, tol=1e-12)[0][0])


def solve_on_links(uses: "csr_array", by_flow: Array, by_link: Array, right: Array) -> Array:
    """y with (usesᵀ·diag(by_flow)·uses + diag(by_link))·y = right. `uses` is [flows, links]."""
    from scipy.sparse import diags_array

    unit = (by_flow @ uses + by_link) ** -0.5  # gives the system a diagonal of ones
    scaled = uses.copy()
    scaled.data = np.repeat(np.sqrt(by_flow), np.diff(uses.indptr)) * unit[uses.indices]
    gram, diagonal = scaled.T @ scaled, by_link * unit**2 + SINGULAR_MARGIN
    if len(unit) <= FEW_LINKS:
        return np.asarray(unit * np.linalg.solve(gram.toarray() + np.diag(diagonal), unit * right))
    from scipy.sparse.linalg import splu

    # It is positive definite, so pivots can stay on the diagonal, in an order that limits fill.
    system = (gram + diags_array(diagonal)).tocsc()
    factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(unit * factors.solve(unit * right))
