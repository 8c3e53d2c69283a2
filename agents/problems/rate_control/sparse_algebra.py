"""Linear algebra on the links of a network, which is dense only where there are few of them."""

from typing import TYPE_CHECKING

import numpy as np

from ....core.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEW_LINKS = 200  # Up to so many links, dense routines are the faster ones.
# Links that carry the same flows would make a system singular, but for this on its diagonal.
SINGULAR_MARGIN = 1e-14


def squared_norm(matrix: "csr_array") -> float:
    """The largest eigenvalue of matrixᵀ·matrix, for a matrix with no negative entry."""
    gram = matrix.T @ matrix
    if gram.shape[0] <= FEW_LINKS:
        return float(np.linalg.eigvalsh(gram.toarray())[-1])
    from scipy.sparse.linalg import eigsh  # It is slow to import.

    size = float(gram.max())
    if not size:
        return 0.0
    # The leading eigenvector has no negative entry either, so this start has a part along it.
    start = np.linspace(1, 2, gram.shape[0])
    values, _ = eigsh(gram / size, 1, which="LA", v0=start, tol=1e-12)
    return size * float(values[0])


def solve_on_links(uses: "csr_array", by_flow: Array, by_link: Array, right: Array) -> Array:
    """The y, [links], that solves (usesᵀ·diag(by_flow)·uses + diag(by_link))·y = right.

    `uses` is [flows, links], and is 1 where a link is on a flow's route.
    """
    from scipy.sparse import diags_array

    scale = (by_flow @ uses + by_link) ** -0.5  # This gives the system a diagonal of ones.
    scaled = uses.copy()
    scaled.data = np.repeat(np.sqrt(by_flow), np.diff(uses.indptr)) * scale[uses.indices]
    gram = scaled.T @ scaled
    diagonal = by_link * scale**2 + SINGULAR_MARGIN
    if len(scale) <= FEW_LINKS:
        dense_system = gram.toarray() + np.diag(diagonal)
        return np.asarray(scale * np.linalg.solve(dense_system, scale * right))
    from scipy.sparse.linalg import splu

    # It is positive definite, so pivots can stay on the diagonal, in an order that limits fill.
    system = (gram + diags_array(diagonal)).tocsc()
    factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(scale * factors.solve(scale * right))
