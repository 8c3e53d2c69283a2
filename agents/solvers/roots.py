"""Many scalar equations at once. SciPy's `find_root` takes no warm start or derivative."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from ...core.arrays import Array
from ...core.reductions import row_maxima

MOST_ITERATIONS = 300
TRUSTED_ITERATIONS = 12  # After these, every other step halves the bracket.
FEW_ENTRIES = 32  # One row of so many is projected faster in plain Python.


def decreasing_root(
    function: Callable[[Array], tuple[Array, Array]],
    low: Array,
    high: Array,
    guess: Array,
    tolerance: Array | float,
    secant: bool = False,
) -> tuple[Array, Array]:
    """Where a decreasing function is 0, or `low` if it is already negative there.

    It takes Newton steps, and bisects where one would leave the bracket. An entry stops moving once
    it is solved, so it does not depend on the others.

    Args:
        function: It gives values and slopes, entry by entry. Its last call is at the result.
        low: The lower ends of the brackets.
        high: Their upper ends, which may be infinite.
        guess: Where to start.
        tolerance: A value of no greater size counts as 0.
        secant: Whether to take slopes from differences, so that those given need only be rough.

    Returns:
        The roots, and the number of evaluations that each needed.
    """
    lowest = low
    x = np.minimum(np.maximum(guess, low), high)
    previous = None  # This will hold the last x, and the values there.
    unsolved = np.ones(x.shape, bool)
    evaluations = np.zeros(x.shape, int)
    # Once a value has been positive, the answer is known not to be the lower end.
    is_bracketed: Array | bool = False
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for iteration in range(MOST_ITERATIONS):
            value, slope = function(x)
            evaluations += unsolved
            unsolved &= np.abs(value) > tolerance
            if not np.count_nonzero(unsolved) or iteration == MOST_ITERATIONS - 1:
                break

            root_is_above = value > 0
            low = np.where(root_is_above, x, low)
            high = np.where(root_is_above, high, x)
            is_bracketed = is_bracketed | root_is_above
            if secant and previous is not None:
                previous_x, previous_value = previous
                slope = (value - previous_value) / (x - previous_x)
            previous = (x, value)
            next_x = x - value / slope

            must_bisect = unsolved & ~((next_x > low) & (next_x < high))
            if iteration >= TRUSTED_ITERATIONS and iteration % 2:
                must_bisect = unsolved.copy()
            if np.count_nonzero(must_bisect):
                # A bracket that is as narrow as doubles allow counts as solved.
                unsolved &= ~must_bisect | (high - low > 1e-15 * np.abs(x))
                if not np.count_nonzero(unsolved):
                    break
                # The geometric middle suits brackets of many decades. An open one is widened.
                middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), (low + high) / 2)
                middle = np.where(np.isinf(high), np.maximum(16 * x, 1e-300), middle)
                next_x = np.where(must_bisect, np.where(is_bracketed, middle, lowest), next_x)
            x = np.where(unsolved, next_x, x)
    return x, evaluations


def project_simplex(values: Array, budget: Array) -> Array:
    """Project each row of `values` onto {y ≥ 0, Σy ≤ its budget}, exactly, by sorting."""
    if values.shape[1] == 1:
        return np.asarray(np.clip(values, 0, budget[:, None]))
    if len(values) == 1 and values.size <= FEW_ENTRIES:
        return _project_short_row(values, float(budget[0]))
    descending = np.sort(values)[:, ::-1]
    peak = descending[:, :1]
    shifted = values - peak  # This keeps its digits when the values dwarf the budget.
    totals = (descending - peak).cumsum(1) - budget[:, None]
    level = row_maxima(totals / np.arange(1.0, values.shape[1] + 1))[:, None]
    budget_binds = level > -peak
    return np.asarray(np.maximum(np.where(budget_binds, shifted - level, values), 0))


def _project_short_row(values: Array, budget: float) -> Array:
    """The same arithmetic for `values` [1, entry], without NumPy's cost for each call."""
    descending = sorted(values[0].tolist(), reverse=True)
    peak = descending[0]
    totals = accumulate([value - peak for value in descending])
    level = max([(total - budget) / count for count, total in enumerate(totals, 1)])
    budget_binds = level > -peak
    return np.asarray(np.maximum(values - peak - level if budget_binds else values, 0.0))
