"""The utilities: concave, increasing functions θ of a user's rate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ..solvers.roots import decreasing_root

# This rate, in nats, keeps log(rate) and 1/rate finite when a user is switched off.
SMALLEST_RATE = 1e-12


@dataclass(frozen=True)
class Utility:
    """θ and its derivative, each mapping an array of rates in nats to an array like it."""

    value: Callable[[Array], Array]
    derivative: Callable[[Array], Array]

    @property
    def linear(self) -> bool:
        """Whether θ is the rate itself."""
        return self.derivative is _one

    @property
    def undefined_at_zero(self) -> bool:
        """Whether it would be −∞ at a rate of 0, but for `SMALLEST_RATE`."""
        return self.value in (_log, _negative_reciprocal)

    def curvature(self, rate: Array) -> Array:
        """θ″ at each rate, by a forward difference."""
        step = 1e-6 * rate + 1e-14
        return np.asarray((self.derivative(rate + step) - self.derivative(rate)) / step)

    def matching_weight(
        self, weights: Array, rate_at: Callable[[Array], Array], guess: Array
    ) -> Array:
        """The w with w = weights·θ′(rate_at(w)).

        A user that keeps θ of its rate responds exactly as one with the linear weight w would.

        The result is shaped like `weights`.

        Args:
            weights: The weights of θ in the sum utility.
            rate_at: It gives the rates of the responses under linear weights w.
            guess: Where the search for w begins. All arrays have the same shape.
        """
        weights = np.maximum(weights, 1e-200)

        def excess(log_weight: Array) -> tuple[Array, Array]:
            """log(weights·θ′) − log w, and a rough slope, which the secant method replaces."""
            marginal = weights * self.derivative(rate_at(np.exp(log_weight)))
            rough_slope = -np.ones_like(log_weight)
            return np.log(np.maximum(marginal, 1e-250)) - log_weight, rough_slope

        # The map from w to weights·θ′ is decreasing, so a guess and its image enclose the root.
        first = np.log(np.maximum(guess, 1e-200))
        second = first + excess(first)[0]
        low = np.minimum(first, second)
        high = np.maximum(first, second)
        root, _ = decreasing_root(excess, low, high, first, 1e-13, secant=True)
        return np.asarray(np.exp(root))


def _same(rate: Array) -> Array:
    return rate


def _one(rate: Array) -> Array:
    return np.ones_like(rate)


def _floored(rate: Array) -> Array:
    return np.asarray(np.maximum(rate, SMALLEST_RATE))


def _log(rate: Array) -> Array:
    return np.asarray(np.log(_floored(rate)))


def _reciprocal(rate: Array) -> Array:
    return 1 / _floored(rate)


def _negative_reciprocal(rate: Array) -> Array:
    return -_reciprocal(rate)


def _reciprocal_square(rate: Array) -> Array:
    return _reciprocal(rate) ** 2


def _shifted_reciprocal(rate: Array) -> Array:
    return 1 / (1 + rate)


UTILITIES = {
    "sum-rate": Utility(_same, _one),
    "proportional-fair": Utility(_log, _reciprocal),
    "harmonic-mean": Utility(_negative_reciprocal, _reciprocal_square),
    "geometric-mean": Utility(np.log1p, _shifted_reciprocal),
}
