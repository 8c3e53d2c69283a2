"""Calls into functions that a researcher wrote, so that a failure names the place and the user.

A user is a transmitter of the network. Throughout, `name` is what messages call the `function`.
"""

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

Function: TypeAlias = Callable[..., object]  # It is a researcher's, so nothing is known of it.
Memory: TypeAlias = dict[str, Array]  # It is what a researcher's code keeps between calls.
# These are values of `dtype.kind`: Boolean, signed, unsigned, floating and complex.
_REAL_KINDS = "biuf"
_NUMBER_KINDS = "biufc"


class UserCodeError(RunError):
    """A researcher's function failed. `user` is the one for whom it did, if that is known."""

    def __init__(self, cause: str, user: int | None = None) -> None:
        super().__init__(cause, user)
        self.cause = cause
        self.user = user

    def __str__(self) -> str:
        return self.cause if self.user is None else f"user {self.user}: {self.cause}"

    @classmethod
    def of(cls, name: str, function: Function, fault: str) -> "UserCodeError":
        """A fault in what a function gave, with the place where it is defined."""
        file, line = _defined_at(function)
        where = f" It is defined in {file}, line {line}." if file else ""
        return cls(f"{name} {fault}{where}")


def _defined_at(function: Function) -> tuple[str, int]:
    """The file and line of a function, behind any partial or wrapper. The file may be empty."""
    original = inspect.unwrap(getattr(function, "func", function))
    code = getattr(original, "__code__", None)
    if code is None:
        return "", 0
    return code.co_filename, code.co_firstlineno


def _raised_at(function: Function, error: BaseException) -> str:
    """The innermost line in the function's own folder, for a message. Deeper are libraries."""
    frames = traceback.extract_tb(error.__traceback__)[1:]  # The first one is that of `invoke`.
    own_file, first_line = _defined_at(function)
    first_file = frames[0].filename if frames else ""
    folder = Path(own_file or first_file).parent
    own_frames = [frame for frame in frames if Path(frame.filename).parent == folder]
    file = own_frames[-1].filename if own_frames else own_file
    line = own_frames[-1].lineno if own_frames else first_line
    return f" ({file}, line {line})" if file else ""


def invoke(name: str, function: Function, *arguments: object, **options: object) -> object:
    """Call a researcher's function. Its exception, or its exit, becomes a `UserCodeError`."""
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
    """What a function returned, as a finite array. Anything else raises a `UserCodeError`.

    Args:
        name: What messages call the function.
        function: The function, so that messages can say where it is defined.
        returned: What it returned.
        shape: The shape that is needed, if any. An array of the same size is reshaped.
        real: Whether complex numbers are refused.
    """
    try:
        result = np.asarray(returned)
    except ValueError:
        result = np.asarray(None)
    if result.dtype.kind not in (_REAL_KINDS if real else _NUMBER_KINDS):
        found = "complex numbers" if result.dtype.kind == "c" else f"{returned!r:.40}"
        wanted = "real numbers" if real else "numbers"
        fault = f"returned {found}. Return one array of {wanted}."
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
    """Call a researcher's function with `invoke`, and check what it returns with `as_numbers`."""
    return as_numbers(name, function, invoke(name, function, *arguments), shape, real)


def check_memory(name: str, function: Function, memory: Memory) -> None:
    """Make every entry an array of its own, as it would come back from a checkpoint.

    It changes `memory` in place, and raises a `UserCodeError` unless that holds only numbers under
    names.
    """
    for key, value in memory.items():
        try:
            memory[key] = np.array(value)
        except ValueError:
            memory[key] = np.array(None)
        if not isinstance(key, str) or memory[key].dtype.kind not in _NUMBER_KINDS:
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
    """Attribute any failure of a researcher's code within this block to one user."""
    try:
        yield
    except UserCodeError as error:
        raise UserCodeError(error.cause, user) from error.__cause__


@contextmanager
def before_the_run(key: str) -> Iterator[None]:
    """Report a failure of a researcher's code as bad input under `key`, while a run is prepared."""
    try:
        yield
    except UserCodeError as error:
        separator = "," if ":" in key else ":"
        raise InputError(f"{key}{separator} {error}") from error.__cause__


def blame(error: UserCodeError, nodes: Array, alone: Callable[[slice], object]) -> NoReturn:
    """Raise the failure of code that served many users at once, naming the user if possible.

    Args:
        error: The failure.
        nodes: [row], the number of each user that the code served.
        alone: It repeats the call for a slice of one row, to find out for whom it fails.
    """
    if error.user is None:
        for row, node in enumerate(nodes):
            with acting_as(int(node)):
                alone(slice(row, row + 1))
    raise error
