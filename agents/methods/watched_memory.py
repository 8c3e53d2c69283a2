"""A user's memory during one call of a researcher's function, which notes how it is used.

`user_method.py` learns from it what `message` writes and `update` reads, since such values reach
the transmitter without crossing a link.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.user_code import Memory


def _reads_one(method: Callable[..., Any]) -> Any:
    """Wrap a method of `dict` that gives one value, so that the value's name counts as read."""

    @wraps(method)
    def noting(memory: "WatchedMemory", name: str, *default: object) -> object:
        if not memory.is_assigned(name):
            memory.read.add(name)
        return method(memory, name, *default)

    return noting


def _reads_all(method: Callable[..., Any]) -> Any:
    """Wrap a method of `dict` that gives every value, so that all names count as read."""

    @wraps(method)
    def noting(memory: "WatchedMemory") -> object:
        memory.read.update(name for name in memory if not memory.is_assigned(name))
        return method(memory)

    return noting


class WatchedMemory(dict[str, Array]):
    """A dict of arrays. They are copies, so writing into them leaves the original as it was."""

    def __init__(self, original: Memory) -> None:
        """Hold copies of a user's arrays by name, so that writes leave `original` as it was."""
        self.original = original
        self.copies = {name: array.copy() for name, array in original.items()}
        self.read: set[str] = set()  # The names whose earlier value has been looked up.
        super().__init__(self.copies)

    __getitem__ = _reads_one(dict.__getitem__)
    get = _reads_one(dict.get)
    pop = _reads_one(dict.pop)
    setdefault = _reads_one(dict.setdefault)
    items = _reads_all(dict.items)
    values = _reads_all(dict.values)
    copy = _reads_all(dict.copy)

    def __iter__(self) -> Iterator[str]:
        """With this defined, `dict(memory)` and `**memory` look their values up one by one."""
        return super().__iter__()

    def __reduce__(self) -> tuple[type, tuple[Memory]]:
        """A researcher's own copy of the memory is a plain dict."""
        return dict, (self.copy(),)

    def contents(self) -> Memory:
        """What it now holds. This does not count as reading."""
        return dict(super().items())

    def is_assigned(self, name: str) -> bool:
        """Whether the name has been given another value, or has been removed."""
        return super().get(name) is not self.copies.get(name)

    def written(self) -> list[str]:
        """The names that have been assigned, or whose arrays have been written into."""
        return [
            name
            for name, value in self.contents().items()
            if self.is_assigned(name)
            or not np.array_equal(value, self.original[name], equal_nan=True)
        ]
