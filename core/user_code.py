"""Calls into functions that a researcher wrote, so that a failure names the place and the user."""

import inspect
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, TypeAlias

import numpy as np

from .arrays import Array
from .errors import InputError, RunError

Function: TypeAlias = Callable[..., object]  # a researcher's, so nothing is known of it
Memory: TypeAlias = dict[str, Array]


class UserCodeError(RunError):
    def __init__(self, cause: str, user: int | None = None) -> None:
        super().__init__(cause, user)
        self.cause, self.user = cause, user

    def __str__(self) -> str:
        return self.cause if self.user is None else f"user {self.user}: {self.cause}"

    @classmethod
    def of(cls, name: str, function: Function, fault: str) -> "UserCodeError":
        """A fault in what a function gave, with the place where it is defined."""
        file, line = _defined_at(function)
        return cls(f"{name} {fault}" + (f" It is defined in {file}, line {line}." if file else ""))


def _defined_at(function: Function) -> tuple[str, int]:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return ("", 0) if code is None else (code.co_filename, code.co_firstlineno)


def _raised_at(function: Function, error: BaseException) -> str:
    """The innermost line in the function's own folder: deeper ones are a library's."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    folder = Path(_defined_at(function)[0] or (frames[0].filename if frames else "")).parent
    own = [frame for frame in frames if Path(frame.filename).parent == folder]
    file, line = (own[-1].filename, own[-1].lineno) if own else _defined_at(function)
    return f" ({file}, line {line})" if file else ""


def invoke(name: str, function: Function, *arguments: object, **options: object) -> object:
    try:
        return function(*arguments, **options)
    except UserCodeError:
        raise
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}{_raised_at(function, error)}"
        raise UserCodeError(f"{name} raised {cause}") from error


def as_numbers(
    name: str,
    function: Function,
    returned: object,
    shape: tuple[int, ...] | None = None,
    real: bool = False,
) -> Array:
    """What a function returned as a finite array, of `shape` if that is given."""
    try:
        result = np.asarray(returned)
    except ValueError:
        result = np.asarray(None)
    if result.dtype.kind not in ("biuf" if real else "biufc"):
        found = "complex numbers" if result.dtype.kind == "c" else f"{returned!r:.40}"
        fault = f"returned {found}. Return one array of {'real ' * real}numbers."
        raise UserCodeError.of(name, function, fault)
    if not np.isfinite(result).all():
        fault = "returned NaN or infinity. It must be finite where feasible."
        raise UserCodeError.of(name, function, fault)
    if shape is None or result.shape == shape:
        return result
    if result.size != np.prod(shape):
        fault = f"returned shape {result.shape}, where {shape} is needed."
        raise UserCodeError.of(name, function, fault)
    return result.reshape(shape)


def call(
    name: str,
    function: Function,
    *arguments: object,
    shape: tuple[int, ...] | None = None,
    real: bool = False,
) -> Array:
    return as_numbers(name, function, invoke(name, function, *arguments), shape, real)


def check_memory(name: str, function: Function, memory: Memory) -> None:
    """Make every entry an array of its own, as it would come back from a checkpoint."""
    for key, value in memory.items():
        try:
            memory[key] = np.array(value)
        except ValueError:
            memory[key] = np.array(None)
        if not isinstance(key, str) or memory[key].dtype.kind not in "biufc":
            fault = f"left {value!r:.40} in memory[{key!r}]. Keep arrays of numbers, under names."
            raise UserCodeError.of(name, function, fault)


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
def before_the_run(key: str) -> Iterator[None]:
    """A failure while a run is being prepared is bad input."""
    try:
        yield
    except UserCodeError as error:
        raise InputError(f"{key}{',' if ':' in key else ':'} {error}") from error.__cause__


def blame(error: UserCodeError, nodes: Array, alone: Callable[[slice], object]) -> NoReturn:
    """When code that serves a whole batch fails, repeat it user by user to find out for whom."""
    if error.user is None:
        for row, node in enumerate(nodes):
            with acting_as(int(node)):
                alone(slice(row, row + 1))
    raise error
