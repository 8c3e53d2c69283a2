"""Batches of Hermitian matrices, for which LAPACK's cost is mostly overhead while they are small.

Many eigenproblems go to a compiled kernel, once a process has enough work to repay its loading.
Small runs and actors of few users never load it.
"""

import numpy as np

from .arrays import Array, adjoint
from .kernel_loading import kernel_pays

LARGEST = 8  # A matrix with more rows is left to LAPACK.
FEWEST = 32  # The compiled kernel pays from so many matrices on.
SAVED_SECONDS = 5e-6  # The kernel saves about this on each matrix.


def suit_a_kernel(matrices: Array) -> bool:
    """Whether these matrices [..., n, n] are small and many enough to go to a compiled kernel.

    Asking has an effect: `kernel_pays` adds up the time that kernels would have saved, and says yes
    once that repays loading them.
    """
    size = matrices.shape[-1]
    count = matrices.size // size**2
    return bool(1 < size <= LARGEST and count >= FEWEST and kernel_pays(count * SAVED_SECONDS))


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues [..., n] and the eigenvectors, in columns, of [..., n, n]."""
    return _compiled_eigh(matrices) if suit_a_kernel(matrices) else np.linalg.eigh(matrices)


def _compiled_eigh(matrices: Array) -> tuple[Array, Array]:
    from . import compiled

    many = np.ascontiguousarray(matrices, complex).reshape(-1, *matrices.shape[-2:])
    values = np.empty(many.shape[:2])
    vectors = np.empty_like(many)
    if not compiled.eigh(many, values, vectors):
        raise np.linalg.LinAlgError("a matrix is not finite")
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def eigvalsh(matrices: Array) -> Array:
    """The ascending eigenvalues [..., n] of Hermitian matrices [..., n, n]."""
    return _compiled_eigh(matrices)[0] if suit_a_kernel(matrices) else np.linalg.eigvalsh(matrices)


def _gauss_jordan(matrices: Array) -> tuple[Array, Array]:
    """The inverses [matrix, n, n] and the pivots [matrix, n] of positive definite matrices.

    All are eliminated together, along the last axis. Such matrices need no exchange of rows.
    """
    size = matrices.shape[-1]
    work = matrices.reshape(-1, size, size).transpose(1, 2, 0).copy()
    pivots = np.empty((work.shape[2], size))
    for k in range(size):
        pivot = work[k, k].real.copy()
        pivots[:, k] = pivot
        column = work[:, k, None].copy()
        work[:, k] = 0
        work[k, k] = 1
        row = work[k] * (1 / pivot)
        work -= column * row
        work[k] = row
    return np.ascontiguousarray(work.transpose(2, 0, 1)), pivots


def _hermitian(inverses: Array) -> Array:
    """The Hermitian part. At a high SNR, an inverse's skew error exceeds its small eigenvalues."""
    return np.asarray((inverses + adjoint(inverses)) * 0.5)


def inverse_and_log_det(matrices: Array) -> tuple[Array, Array]:
    """The inverses and the natural log-determinants of positive definite matrices [..., n, n]."""
    if matrices.shape[-1] > LARGEST:
        return _hermitian(np.linalg.inv(matrices)), np.linalg.slogdet(matrices)[1]
    inverse, pivots = _gauss_jordan(matrices)
    if not (pivots > 0).all():
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    log_det = np.log(pivots).sum(1)
    return _hermitian(inverse).reshape(matrices.shape), log_det.reshape(matrices.shape[:-2])
