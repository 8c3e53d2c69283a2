"""A Numba kernel for the interference and the costs of a dense MIMO network.

Import this module only where it is needed, since Numba is slow to import.
"""

import numpy as np

from ...core.arrays import Array
from ...core.compiled import kernel


@kernel
def gather(links: Array, packed: Array, rows: tuple[int, ...]) -> Array:
    """Σ_j H_jkᴴ q_j H_jk for each k, as complex matrices [k, column, column].

    With prices as q these are the users' costs. With covariances as q and the channels' adjoints
    as H, they are the interference at the receivers.

    Args:
        links: The matrices H as [j, row, column, real or imaginary, k]. With k last, each step is
            a vector instruction over k.
        packed: The Hermitian matrices q as [j, row, row], packed as by `pack_hermitian`.
        rows: Any tuple with an entry for each row. Its length is part of its type, so the compiler
            unrolls the loops over rows.
    """
    terms, _, columns, _, sums = links.shape
    upper_triangle = np.zeros((columns, columns, 2, sums))
    q_times_column = np.empty((len(rows), 2, sums))
    for j in range(terms):
        for c in range(columns):
            # Multiply q_j by column c of H_jk. Unpacking gives 2·q, which is halved at the end.
            for a in range(len(rows)):
                for k in range(sums):
                    real = 0.0
                    imag = 0.0
                    for b in range(len(rows)):
                        q_real = packed[j, a, b] + packed[j, b, a]
                        q_imag = packed[j, a, b] - packed[j, b, a]
                        real += q_real * links[j, b, c, 0, k] - q_imag * links[j, b, c, 1, k]
                        imag += q_real * links[j, b, c, 1, k] + q_imag * links[j, b, c, 0, k]
                    q_times_column[a, 0, k] = real
                    q_times_column[a, 1, k] = imag
            # Its inner product with column d of H_jk adds to the entry [d, c].
            for d in range(c + 1):
                for k in range(sums):
                    real = upper_triangle[d, c, 0, k]
                    imag = upper_triangle[d, c, 1, k]
                    for a in range(len(rows)):
                        h_real = links[j, a, d, 0, k]
                        h_imag = links[j, a, d, 1, k]
                        real += h_real * q_times_column[a, 0, k] + h_imag * q_times_column[a, 1, k]
                        imag += h_real * q_times_column[a, 1, k] - h_imag * q_times_column[a, 0, k]
                    upper_triangle[d, c, 0, k] = real
                    upper_triangle[d, c, 1, k] = imag

    hermitian = np.empty((sums, columns, columns), np.complex128)
    for k in range(sums):
        for c in range(columns):
            for d in range(c + 1):
                keeps_imag = 1.0 if d < c else 0.0  # The diagonal is real.
                real = upper_triangle[d, c, 0, k]
                imag = upper_triangle[d, c, 1, k] * keeps_imag
                entry = complex(real, imag) / 2
                hermitian[k, d, c] = entry
                hermitian[k, c, d] = entry.conjugate()
    return hermitian
