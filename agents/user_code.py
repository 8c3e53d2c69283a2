"""Calls into functions that a researcher wrote, so that a failure names the user."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..channels.arrays import Array
from ..channels.errors import RunError


class UserCodeError(RunError):
    def __init__(self, cause: str, user: int | None = None) -> None:
        super().__init__(cause, user)
        self.cause, self.user = cause, user

    def __str__(self) -> str:
        return self.cause if self.user is None else f"user {self.user}: {self.cause}"


def call(
    name: str, function: Callable[..., Any], *arguments: Any, shape: tuple[int, ...] | None = None
) -> Array:
    """The function's result as a finite array, of `shape` if that is given."""
    try:
        result = np.asarray(function(*arguments))
        finite = np.isfinite(result).all()
    except Exception as error:
        raise UserCodeError(f"{name} raised {type(error).__name__}: {error}") from error
    if not finite:
        raise UserCodeError(f"{name} returned NaN or infinity. It must be finite where feasible.")
    if shape is None or result.shape == shape:
        return result
    if result.size != np.prod(shape):
        raise UserCodeError(f"{name} returned shape {result.shape}, where {shape} is needed.")
    return result.reshape(shape)


@dataclass(frozen=True)
class Elementwise:
    """A checked function from an array to one like it."""

    name: str
    function: Callable[[Array], Array]

    def __call__(self, values: Array) -> Array:
        return call(self.name, self.function, values, shape=values.shape)


@contextmanager
def acting_as(user: int) -> Iterator[None]:
    try:
        yield
    except UserCodeError as error:
        raise UserCodeError(error.cause, user) from error.__cause__


@contextmanager
def blamed(nodes: Array, alone: Callable[[slice], object]) -> Iterator[None]:
    """When code that serves a whole batch fails, repeat it user by user to find out for whom."""
    try:
        yield
    except UserCodeError as error:
        if error.user is None:
            for row, node in enumerate(nodes):
                with acting_as(int(node)):
                    alone(slice(row, row + 1))
        raise
