"""A Numba kernel for many small Hermitian matrices. Import this late: it takes a moment.

Matrices are worked in lanes along the last axis, so that each step is a vector instruction. A
matrix's result does not depend on its neighbours.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from .arrays import Array
from .kernel_cache import keep_on_disk

LANES = 32
MOST_SWEEPS = 30
ERROR_MODEL = "numpy"  # a division by zero gives infinity, and raises nothing
FAST_MATH = ("reassoc", "contract")
Kernel = TypeVar("Kernel", bound=Callable[..., object])


def kernel(function: Kernel) -> Kernel:
    """Compile a function at its first call, and keep the machine code for later processes."""
    compiled = numba.njit(function, error_model=ERROR_MODEL, fastmath=set(FAST_MATH))
    keep_on_disk(compiled, options=repr((ERROR_MODEL, FAST_MATH)))
    return cast(Kernel, compiled)


@kernel
def _turn(x: Array, y: Array, turn: Array) -> None:
    """(x, y) ← (c·x − s̄·y, s·x + c·y). x and y are [real or imaginary, lane]."""
    for k in range(LANES):
        c, s, t = turn[0, k], turn[1, k], turn[2, k]
        xr, xi, yr, yi = x[0, k], x[1, k], y[0, k], y[1, k]
        x[0, k], x[1, k] = c * xr - s * yr - t * yi, c * xi - s * yi + t * yr
        y[0, k], y[1, k] = c * yr + s * xr - t * xi, c * yi + s * xi + t * xr


@kernel
def _sweep(a: Array, v: Array, turn: Array) -> bool:
    """One cyclic Jacobi sweep over [n, n, 2, lane]. Returns whether any lane needed it."""
    size, moved = len(a), False
    for p in range(size):
        for q in range(p + 1, size):
            first, second, entry, needed = a[p, p, 0], a[q, q, 0], a[p, q], 0
            for k in range(LANES):
                square = entry[0, k] ** 2 + entry[1, k] ** 2
                gap, large = (
                    second[k] - first[k],
                    square > 1e-33 * abs(first[k] * second[k]) + 1e-60,
                )
                u = 2 / (gap + np.copysign(np.sqrt(gap**2 + 4 * square), gap)) if large else 0.0
                c = 1 / np.sqrt(1 + u * u * square)
                turn[0, k], turn[1, k], turn[2, k] = c, c * u * entry[0, k], c * u * entry[1, k]
                first[k], second[k] = first[k] - u * square, second[k] + u * square
                needed += large
            a[p, q], a[q, p] = 0.0, 0.0
            if not needed:
                continue
            moved = True
            for r in range(size):
                _turn(v[r, p], v[r, q], turn)
                if r not in (p, q):
                    _turn(a[r, p], a[r, q], turn)
                    for k in range(LANES):
                        a[p, r, 0, k], a[p, r, 1, k] = a[r, p, 0, k], -a[r, p, 1, k]
                        a[q, r, 0, k], a[q, r, 1, k] = a[r, q, 0, k], -a[r, q, 1, k]
    return moved


@kernel
def eigh(matrices: Array, values: Array, vectors: Array) -> bool:
    """Like LAPACK, it reads the lower triangle, and sorts. Returns whether all was finite."""
    count, size, _ = matrices.shape
    a, v = np.zeros((size, size, 2, LANES)), np.zeros((size, size, 2, LANES))
    turn, scale = np.zeros((3, LANES)), np.zeros(LANES)
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        a[:], v[:] = 0.0, 0.0
        for k in range(lanes):
            own, total = matrices[start + k], 1e-300
            for i in range(size):
                for j in range(i + 1):
                    total += abs(own[i, j].real) + abs(own[i, j].imag)
            if not total < np.inf:
                return False
            scale[k], shrink = total, 1 / total  # so that no square overflows
            for i in range(size):
                a[i, i, 0, k], v[i, i, 0, k] = own[i, i].real * shrink, 1.0
                for j in range(i):
                    real, imaginary = own[i, j].real * shrink, own[i, j].imag * shrink
                    a[i, j, 0, k], a[i, j, 1, k] = real, imaginary
                    a[j, i, 0, k], a[j, i, 1, k] = real, -imaginary
        for _ in range(MOST_SWEEPS):
            if not _sweep(a, v, turn):
                break
        for k in range(lanes):
            for j in range(size):
                value, rank = a[j, j, 0, k], 0
                for i in range(size):
                    rank += a[i, i, 0, k] < value or (a[i, i, 0, k] == value and i < j)
                values[start + k, rank] = value * scale[k]
                for i in range(size):
                    vectors[start + k, i, rank] = complex(v[i, j, 0, k], v[i, j, 1, k])
    return True
