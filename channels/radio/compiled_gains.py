"""The two sums over a stack's power gains, as Numba kernels. Import this late: it takes a moment.

A stack is many trials of one network. In both kernels, `gains` is [trial·user, other, carrier]:
each user's gains to the receivers of the other users of its trial, in their order.
"""

import numpy as np

from ...core.arrays import Array
from ...core.compiled import kernel


@kernel
def spread(gains: Array, power: Array) -> Array:
    """The interference at each receiver from the `power` of all. Both are [trial·user, carrier]."""
    rows, others, carriers = gains.shape
    interference = np.zeros((rows, carriers))
    for row in range(rows):
        first_of_trial = row - row % (others + 1)
        for other in range(others):
            receiver = first_of_trial + other
            if receiver >= row:
                receiver += 1
            for carrier in range(carriers):
                interference[receiver, carrier] += gains[row, other, carrier] * power[row, carrier]
    return interference


@kernel
def weigh(gains: Array, held: Array) -> Array:
    """Each user's cost [trial·user, carrier] at the prices that it holds, shaped like `gains`."""
    rows, others, carriers = gains.shape
    cost = np.zeros((rows, carriers))
    for row in range(rows):
        for other in range(others):
            for carrier in range(carriers):
                cost[row, carrier] += gains[row, other, carrier] * held[row, other, carrier]
    return cost
