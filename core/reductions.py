"""Reductions over the short rows of [row, entry], where NumPy's own pay dearly for each row.

A row's result does not depend on the other rows.
"""

import numpy as np

from .arrays import Array

MANY_ROWS = 8  # A transposed copy pays only with more rows than this for each entry of a row.


def row_sums(values: Array) -> Array:
    if values.shape[1] == 1:
        return values[:, 0].copy()
    return np.asarray(np.einsum("ik->i", values))


def row_maxima(values: Array) -> Array:
    if len(values) > MANY_ROWS * values.shape[1]:
        return np.asarray(np.ascontiguousarray(values.T).max(0))
    return np.asarray(np.maximum.reduce(values, 1))


def row_counts(mask: Array) -> Array:
    """The number of true entries in each row."""
    return np.asarray(np.bitwise_count(np.packbits(mask, axis=1)).sum(1, int))
