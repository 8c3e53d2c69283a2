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
        """`project` maps an array of this `shape` and `dtype` to the nearest point of the set."""
        self._project = project
        self.shape = (shape,) if isinstance(shape, int) else tuple(shape)
        self.complex = np.dtype(dtype).kind == "c"
        self.scalars = prod(self.shape) * (2 if self.complex else 1)  # It counts real coordinates.
        self.diameter = np.inf  # Any upper bound on the diameter will do.

    def pack(self, strategy: ArrayLike) -> Array:
        """Real coordinates that keep inner products, for strategies and gradients alike."""
        array = np.asarray(strategy)
        array = array.astype(complex) if self.complex else array.real.astype(float)
        return array.ravel().view(float)

    def unpack(self, coordinates: Array) -> Array:
        """The read-only strategy that has these real coordinates."""
        strategy = coordinates.copy().view(complex if self.complex else float).reshape(self.shape)
        strategy.flags.writeable = False  # Several of a researcher's functions see the same array.
        return strategy

    def project(self, coordinates: Array) -> Array:
        """The real coordinates of the nearest point of the set."""
        nearest = call("the projection", self._project, self.unpack(coordinates), shape=self.shape)
        return self.pack(nearest)

    def centre(self) -> Array:
        """The real coordinates of the default start."""
        return self.project(np.zeros(self.scalars))


def _require(holds: Array | bool, message: str) -> None:
    if not np.all(holds):
        raise InputError(message)


class Box(FeasibleSet):
    """low ≤ x ≤ high in each entry. Either may be infinite."""

    def __init__(self, low: ArrayLike, high: ArrayLike, shape: Shape | None = None) -> None:
        """The bounds are broadcast to `shape`, which by default is theirs, or one scalar."""
        super().__init__(self._clip, shape or np.broadcast(low, high).shape or 1)
        self.low = np.broadcast_to(low, self.shape).astype(float)
        self.high = np.broadcast_to(high, self.shape).astype(float)
        _require(self.low <= self.high, "Box: low exceeds high, so it is empty. Swap them.")
        self.diameter = float(np.linalg.norm(self.high - self.low))

    def _clip(self, x: Array) -> Array:
        return np.asarray(np.clip(x, self.low, self.high))

    def centre(self) -> Array:
        """The midpoint's real coordinates, or the default centre's if the box is unbounded."""
        if np.isfinite(self.diameter):
            return self.pack((self.low + self.high) / 2)
        return super().centre()


class Ball(FeasibleSet):
    """‖x‖ ≤ radius, in the Euclidean or Frobenius norm."""

    def __init__(self, radius: float, shape: Shape, dtype: type = float) -> None:
        """`radius` bounds the Euclidean norm of a strategy of this `shape` and `dtype`."""
        super().__init__(self._shrink, shape, dtype)
        _require(radius > 0, "Ball: the radius is not positive. Raise it.")
        self.radius = radius
        self.diameter = 2 * radius

    def _shrink(self, x: Array) -> Array:
        return x * (self.radius / max(self.radius, float(np.linalg.norm(x))))


class Simplex(FeasibleSet):
    """x ≥ 0 and Σx ≤ total; with `exact`, Σx = total."""

    def __init__(self, total: float, size: int, exact: bool = False) -> None:
        """The `size` entries add up to at most `total`, or to just that if `exact`."""
        super().__init__(self._nearest, size)
        _require(total > 0, "Simplex: the total is not positive. Raise it.")
        self.total = total
        self.exact = exact
        self.diameter = total * 2**0.5

    def _nearest(self, x: Array) -> Array:
        if self.exact:
            x = x - x.max() + self.total  # After this shift, the projection uses the whole total.
        return np.asarray(project_simplex(x[None], np.array([self.total]))[0])

    def centre(self) -> Array:
        return np.full(self.scalars, self.total / self.scalars)


class Covariance(FeasibleSet):
    """Hermitian positive semidefinite matrices whose trace is at most `power`."""

    def __init__(self, power: float, size: int) -> None:
        """The matrices are [size, size], and `power` bounds their trace."""
        super().__init__(self._nearest, (size, size), complex)
        _require(power > 0, "Covariance: the power is not positive. Raise it.")
        self.power = power
        self.scalars = size**2
        self.diameter = power * 2**0.5

    def _nearest(self, x: Array) -> Array:
        values, vectors = np.linalg.eigh(x)
        return from_spectrum(project_simplex(values[None], np.array([self.power]))[0], vectors)

    def pack(self, strategy: ArrayLike) -> Array:
        matrix = np.asarray(strategy, complex).reshape(1, *self.shape)
        return np.asarray(pack_hermitian((matrix + adjoint(matrix)) / 2)[0])

    def unpack(self, coordinates: Array) -> Array:
        """The read-only Hermitian matrix that has these size² real coordinates."""
        strategy: Array = unpack_hermitian(coordinates, self.shape[0])[0]
        strategy.flags.writeable = False
        return strategy

    def centre(self) -> Array:
        return self.pack(np.eye(self.shape[0]) * self.power / self.shape[0])
