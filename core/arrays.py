"""Array helpers shared by every layer.

A batch is a group of users that are computed together. Its arrays have one row for each user.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array  # It selects some users of a batch. A slice does so without a copy.


def rows_of(mask: Array) -> Rows:
    """The true entries of a mask that has some, as a slice where they are consecutive."""
    index = mask.nonzero()[0]
    first = int(index[0])
    last = int(index[-1])
    return slice(first, last + 1) if last - first + 1 == len(index) else index


def ragged_rows(starts: Array, rows: Rows) -> tuple[Array, Array]:
    """Select rows of a ragged array whose row i is starts[i]:starts[i + 1].

    Returns the selected items' indices and the new starts.
    """
    old_starts = starts[:-1][rows]
    lengths = np.diff(starts)[rows]
    new_starts = np.concatenate([[0], np.cumsum(lengths)])
    items = np.repeat(old_starts - new_starts[:-1], lengths) + np.arange(new_starts[-1])
    return items, new_starts


def per_row(values: Array, like: Array) -> Array:
    """Shape one value per user so that it broadcasts against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def dot(a: Array, b: Array) -> Array:
    """The real part of the inner product of each user's entries, [user]."""
    return np.asarray(np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1)).real)


def norm(a: Array) -> Array:
    """The Euclidean (Frobenius) norm of each user's entries."""
    return np.asarray(np.sqrt(dot(a, a)))


def adjoint(a: Array) -> Array:
    """The conjugate transpose of each matrix in [..., m, n]."""
    return a.conj().swapaxes(-1, -2)


def sandwich(outer: Array, middle: Array) -> Array:
    """The product outer · middle · outerᴴ, for matrices along the last two axes."""
    return np.asarray(outer @ middle @ adjoint(outer))


def from_spectrum(values: Array, vectors: Array) -> Array:
    """The Hermitian matrices with these eigenvalues and eigenvectors."""
    return np.asarray((vectors * values[..., None, :]) @ adjoint(vectors))


def positive_part(matrices: Array) -> Array:
    """The nearest positive semidefinite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return from_spectrum(np.maximum(values, 0), vectors)


def square_root(covariances: Array) -> Array:
    """The Hermitian square roots of [..., n, n]. Negative eigenvalues count as 0."""
    values, vectors = np.linalg.eigh(covariances)
    return from_spectrum(np.sqrt(np.maximum(values, 0)), vectors)


def pack_hermitian(matrices: Array) -> Array:
    """Pack Hermitian matrices [rows, ..., n, n] into real [rows, scalars], n² for each matrix.

    The real part is symmetric and the imaginary part antisymmetric, so their sum keeps both, and
    keeps inner products too.
    """
    return np.asarray(matrices.real + matrices.imag).reshape(len(matrices), -1)


def unpack_hermitian(scalars: Array, size: int) -> Array:
    """Undo `pack_hermitian`: real [..., k·n²] becomes Hermitian [..., k, n, n], with n = `size`."""
    square = scalars.reshape(*scalars.shape[:-1], -1, size, size)
    return np.asarray(square * (0.5 + 0.5j) + square.swapaxes(-1, -2) * (0.5 - 0.5j))


def from_db(decibels: ArrayLike) -> Array:
    """Convert decibels to linear power ratios."""
    return np.asarray(10.0 ** (np.asarray(decibels, float) / 10))


def filled_rows(objects: Array | None) -> list[tuple[int, Any]]:
    """The rows of an optional array of objects that hold one, each with its number."""
    if objects is None:
        return []
    return [(row, one) for row, one in enumerate(objects) if one is not None]


def flat(by_trial: Array) -> Array:
    """Merge the first two axes: [trial, n, ...] becomes [trial·n, ...], as a view if contiguous."""
    return by_trial.reshape(by_trial.shape[0] * by_trial.shape[1], *by_trial.shape[2:])


def widened(values: Array, width: int) -> Array:
    """Cut the last axis to `width` entries, or pad it with zeros up to that."""
    missing = width - values.shape[-1]
    if missing <= 0:
        return values[..., :width]
    return np.concatenate([values, np.zeros((*values.shape[:-1], missing), values.dtype)], -1)


def total_power(covariances: Array) -> Array:
    """The power [user] of covariances [user, block, antenna, antenna]: the sum of their traces."""
    return np.asarray(np.einsum("itaa->i", covariances).real)
