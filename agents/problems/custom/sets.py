"""Ready convex feasible sets. Each also fixes the shape and the type of a user's strategy."""

from collections.abc import Callable
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ....core.arrays import Array, adjoint, from_spectrum, pack_hermitian, unpack_hermitian
from ....core.errors import InputError
from ....core.user_code import call
from ...solvers.roots import project_simplex

Shape = int | tuple[int, ...]


class FeasibleSet:
    """Any closed convex set, given by the function that projects a strategy onto it."""

    def __init__(
        self, project: Callable[[Array], Array], shape: Shape, dtype: type = float
    ) -> None:
        self._project = project
        self.shape = (shape,) if isinstance(shape, int) else tuple(shape)
        self.complex = np.dtype(dtype).kind == "c"
        self.scalars = prod(self.shape) * (1 + self.complex)
        self.diameter = np.inf  # or a bound on it

    def pack(self, strategy: ArrayLike) -> Array:
        """Real coordinates that keep inner products, for strategies and gradients alike."""
        array = np.asarray(strategy)
        array = array.astype(complex) if self.complex else array.real.astype(float)
        return array.ravel().view(float)

    def unpack(self, coordinates: Array) -> Array:
        strategy = coordinates.copy().view(complex if self.complex else float).reshape(self.shape)
        strategy.flags.writeable = False  # several of a researcher's functions see the same array
        return strategy

    def project(self, coordinates: Array) -> Array:
        return self.pack(
            call("the projection", self._project, self.unpack(coordinates), shape=self.shape)
        )

    def centre(self) -> Array:
        """The default start."""
        return self.project(np.zeros(self.scalars))


def _require(holds: Array | bool, message: str) -> None:
    if not np.all(holds):
        raise InputError(message)


class Box(FeasibleSet):
    """low ≤ x ≤ high in each entry. Either may be infinite."""

    def __init__(self, low: ArrayLike, high: ArrayLike, shape: Shape | None = None) -> None:
        super().__init__(self._clip, shape or np.broadcast(low, high).shape or 1)
        self.low, self.high = (np.broadcast_to(b, self.shape).astype(float) for b in (low, high))
        _require(self.low <= self.high, "Box: low exceeds high, so it is empty. Swap them.")
        self.diameter = float(np.linalg.norm(self.high - self.low))

    def _clip(self, x: Array) -> Array:
        return np.asarray(np.clip(x, self.low, self.high))

    def centre(self) -> Array:
        return (
            self.pack((self.low + self.high) / 2)
            if np.isfinite(self.diameter)
            else super().centre()
        )


class Ball(FeasibleSet):
    """‖x‖ ≤ radius, in the Euclidean or Frobenius norm."""

    def __init__(self, radius: float, shape: Shape, dtype: type = float) -> None:
        super().__init__(self._shrink, shape, dtype)
        _require(radius > 0, "Ball: the radius is not positive. Raise it.")
        self.radius, self.diameter = radius, 2 * radius

    def _shrink(self, x: Array) -> Array:
        return x * (self.radius / max(self.radius, float(np.linalg.norm(x))))


class Simplex(FeasibleSet):
    """x ≥ 0 and Σx ≤ total; with `exact`, Σx = total."""

    def __init__(self, total: float, size: int, exact: bool = False) -> None:
        super().__init__(self._nearest, size)
        _require(total > 0, "Simplex: the total is not positive. Raise it.")
        self.total, self.exact, self.diameter = total, exact, total * 2**0.5

    def _nearest(self, x: Array) -> Array:
        lifted = x - x.max() + self.total if self.exact else x  # a shift that fills the budget
        return np.asarray(project_simplex(lifted[None], np.array([self.total]))[0])

    def centre(self) -> Array:
        return np.full(self.scalars, self.total / self.scalars)


class Covariance(FeasibleSet):
    """Hermitian positive semidefinite matrices whose trace is at most `power`."""

    def __init__(self, power: float, size: int) -> None:
        super().__init__(self._nearest, (size, size), complex)
        _require(power > 0, "Covariance: the power is not positive. Raise it.")
        self.power, self.scalars, self.diameter = power, size**2, power * 2**0.5

    def _nearest(self, x: Array) -> Array:
        values, vectors = np.linalg.eigh(x)
        return from_spectrum(project_simplex(values[None], np.array([self.power]))[0], vectors)

    def pack(self, strategy: ArrayLike) -> Array:
        matrix = np.asarray(strategy, complex).reshape(1, *self.shape)
        return np.asarray(pack_hermitian((matrix + adjoint(matrix)) / 2)[0])

    def unpack(self, coordinates: Array) -> Array:
        strategy: Array = unpack_hermitian(coordinates, self.shape[0])[0]
        strategy.flags.writeable = False
        return strategy

    def centre(self) -> Array:
        return self.pack(np.eye(self.shape[0]) * self.power / self.shape[0])
