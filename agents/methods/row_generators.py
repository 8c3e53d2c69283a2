"""The `me.rng` of a batched `UserMethod`, which draws each row from that row's own stream.

A batched `UserMethod` is a researcher's method that handles many users in one call, with a row for
each. Separate streams make a user's draws independent of who shares its batch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Array

# The distributions on offer, each with the number of its parameters that come before `size`.
PARAMETERS = {
    **dict.fromkeys(["random", "standard_normal", "standard_exponential", "standard_cauchy"], 0),
    **dict.fromkeys(["exponential", "rayleigh", "poisson", "geometric", "chisquare"], 1),
    **dict.fromkeys(["choice", "dirichlet", "standard_gamma", "standard_t"], 1),
    **dict.fromkeys(["uniform", "normal", "integers", "lognormal", "laplace", "logistic"], 2),
    **dict.fromkeys(["gamma", "beta", "binomial", "gumbel"], 2),
}


class RowGenerators:
    """It has the distributions of a NumPy generator, and a `size` must begin with the rows.

    A parameter with two or more axes has rows too. One number for each row comes as a column.
    """

    def __init__(self, generators: Sequence[np.random.Generator], column: tuple[int, ...]) -> None:
        """`generators` has one for each row. `column` is the shape for one number in each row."""
        self._generators = generators
        self._column = column

    def __getattr__(self, name: str) -> Callable[..., Array]:
        if name not in PARAMETERS:
            offered = ", ".join(sorted(PARAMETERS))
            raise AttributeError(f"a batched method's me.rng has no '{name}'. It has {offered}")
        return partial(self._draw, name)

    def _draw(self, name: str, *arguments: Any, size: Any = None, **options: Any) -> Array:
        """The draws [row, ...] of the distribution `name`, each from its row's own generator.

        The arguments are NumPy's, so `size` may also come by position, after the parameters.
        """
        rows = len(self._generators)
        parameters = arguments[: PARAMETERS[name]]
        after_size = arguments[PARAMETERS[name] + 1 :]
        if len(arguments) > len(parameters):
            size = arguments[len(parameters)]
        size_of_row = None
        if size is not None:
            first, *size_of_row = np.atleast_1d(size).tolist()
            if first != rows:
                raise ValueError(
                    f"me.rng got the size {size}, which must begin with the number of rows, as "
                    "me.x.shape does"
                )

        def of_row(value: Any, row: int) -> Any:
            return value[row] if np.ndim(value) > 1 and len(value) == rows else value

        draws = []
        for row, generator in enumerate(self._generators):
            own = [of_row(value, row) for value in parameters]
            named = {key: of_row(value, row) for key, value in options.items()}
            if len(arguments) > len(parameters):
                own += [size_of_row, *after_size]
            else:
                named["size"] = size_of_row
            draws.append(getattr(generator, name)(*own, **named))
        drawn = np.array(draws)
        return drawn.reshape(self._column) if size is None and drawn.ndim == 1 else drawn
