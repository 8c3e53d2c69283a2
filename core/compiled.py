"""A Numba eigensolver for many small Hermitian matrices. Import this late: it takes a moment.

It uses cyclic Jacobi rotations. `LANES` matrices are worked on side by side along the last axis, so
that each step is a vector instruction. A matrix's result does not depend on its neighbours.

The work arrays are [row, column, 2, lane], where the third axis is the real and the imaginary part.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from .arrays import Array
from .kernel_cache import keep_on_disk

LANES = 32
MOST_SWEEPS = 30
# An off-diagonal entry is negligible if its squared magnitude is below this share of the product of
# its two diagonal entries, plus an absolute amount.
NEGLIGIBLE_SHARE = 1e-33
NEGLIGIBLE_SQUARE = 1e-60
LEAST_SCALE = 1e-300  # It keeps a matrix of zeros from being divided by zero.
ERROR_MODEL = "numpy"  # A division by zero gives infinity, and raises nothing.
FAST_MATH = ("reassoc", "contract")
Kernel = TypeVar("Kernel", bound=Callable[..., object])


def kernel(function: Kernel) -> Kernel:
    """Compile a function at its first call, and keep the machine code for later processes."""
    compiled = numba.njit(function, error_model=ERROR_MODEL, fastmath=set(FAST_MATH))
    keep_on_disk(compiled, options=repr((ERROR_MODEL, FAST_MATH)))
    return cast(Kernel, compiled)


@kernel
def _rotate(x: Array, y: Array, rotation: Array) -> None:
    """Replace (x, y) by (c·x − s̄·y, s·x + c·y) in each lane.

    x and y are [real or imaginary, lane]. `rotation` is [3, lane], and holds c, Re s and Im s.
    """
    for lane in range(LANES):
        c = rotation[0, lane]
        s_re = rotation[1, lane]
        s_im = rotation[2, lane]
        x_re = x[0, lane]
        x_im = x[1, lane]
        y_re = y[0, lane]
        y_im = y[1, lane]
        x[0, lane] = c * x_re - s_re * y_re - s_im * y_im
        x[1, lane] = c * x_im - s_re * y_im + s_im * y_re
        y[0, lane] = c * y_re + s_re * x_re - s_im * x_im
        y[1, lane] = c * y_im + s_re * x_im + s_im * x_re


@kernel
def _sweep(a: Array, v: Array, rotation: Array) -> bool:
    """Rotate each off-diagonal entry of `a` to zero once, and return whether any lane needed it.

    The eigenvectors `v` get the same rotations. `rotation` is scratch space for `_rotate`.
    """
    size = len(a)
    rotated = False
    for p in range(size):
        for q in range(p + 1, size):
            a_pp = a[p, p, 0]
            a_qq = a[q, q, 0]
            a_pq = a[p, q]
            large_entries = 0
            for lane in range(LANES):
                square = a_pq[0, lane] ** 2 + a_pq[1, lane] ** 2
                gap = a_qq[lane] - a_pp[lane]
                large = square > NEGLIGIBLE_SHARE * abs(a_pp[lane] * a_qq[lane]) + NEGLIGIBLE_SQUARE
                # u is the tangent of the angle divided by |a_pq|, and c is the cosine.
                u = 2 / (gap + np.copysign(np.sqrt(gap**2 + 4 * square), gap)) if large else 0.0
                c = 1 / np.sqrt(1 + u * u * square)
                s_re = c * u * a_pq[0, lane]
                s_im = c * u * a_pq[1, lane]
                rotation[0, lane] = c
                rotation[1, lane] = s_re
                rotation[2, lane] = s_im
                new_pp = a_pp[lane] - u * square
                new_qq = a_qq[lane] + u * square
                a_pp[lane] = new_pp
                a_qq[lane] = new_qq
                large_entries += large
            a[p, q] = 0.0
            a[q, p] = 0.0
            if not large_entries:
                continue
            rotated = True
            for r in range(size):
                _rotate(v[r, p], v[r, q], rotation)
                if r not in (p, q):
                    _rotate(a[r, p], a[r, q], rotation)
                    # Rows p and q are the conjugates of the columns that were just rotated.
                    for lane in range(LANES):
                        a[p, r, 0, lane] = a[r, p, 0, lane]
                        a[p, r, 1, lane] = -a[r, p, 1, lane]
                        a[q, r, 0, lane] = a[r, q, 0, lane]
                        a[q, r, 1, lane] = -a[r, q, 1, lane]
    return rotated


@kernel
def eigh(matrices: Array, values: Array, vectors: Array) -> bool:
    """Find eigenvalues and eigenvectors, and return whether all matrices were finite.

    Args:
        matrices: [matrix, n, n], complex. As in LAPACK, only the lower triangle is read.
        values: [matrix, n], which is filled with the eigenvalues in ascending order.
        vectors: [matrix, n, n], whose columns are filled with the eigenvectors.
    """
    count, size, _ = matrices.shape
    a = np.zeros((size, size, 2, LANES))
    v = np.zeros((size, size, 2, LANES))
    rotation = np.zeros((3, LANES))
    scale = np.zeros(LANES)
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)

        # Copy each matrix into its lane, scaled so that no square overflows.
        a[:] = 0.0
        v[:] = 0.0
        for lane in range(lanes):
            matrix = matrices[start + lane]
            total = LEAST_SCALE
            for i in range(size):
                for j in range(i + 1):
                    total += abs(matrix[i, j].real) + abs(matrix[i, j].imag)
            if not total < np.inf:
                return False
            scale[lane] = total
            shrink = 1 / total
            for i in range(size):
                a[i, i, 0, lane] = matrix[i, i].real * shrink
                v[i, i, 0, lane] = 1.0
                for j in range(i):
                    real = matrix[i, j].real * shrink
                    imaginary = matrix[i, j].imag * shrink
                    a[i, j, 0, lane] = real
                    a[i, j, 1, lane] = imaginary
                    a[j, i, 0, lane] = real
                    a[j, i, 1, lane] = -imaginary

        for _ in range(MOST_SWEEPS):
            if not _sweep(a, v, rotation):
                break

        # The diagonal now holds the eigenvalues. Copy each one out to its rank among them.
        for lane in range(lanes):
            for j in range(size):
                value = a[j, j, 0, lane]
                rank = 0
                for i in range(size):
                    rank += a[i, i, 0, lane] < value or (a[i, i, 0, lane] == value and i < j)
                values[start + lane, rank] = value * scale[lane]
                for i in range(size):
                    vectors[start + lane, i, rank] = complex(v[i, j, 0, lane], v[i, j, 1, lane])
    return True
