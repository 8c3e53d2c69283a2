"""The machine code of Numba kernels, kept on disk between processes. Import this late.

Numba's own cache raises an error if its files are damaged or its disk is full. It also watches only
the file that defines a kernel, although the machine code includes the kernels and the constants of
other files. This cache takes its place. Whatever goes wrong in it, the kernel is simply compiled.
"""

import hashlib
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from .writing import atomic_write

CHECKSUM_BYTES = 32


def _instructions(code: CodeType) -> tuple[object, ...]:
    """What a function's body does, wherever in its file it stands."""
    constants = [_instructions(one) if isinstance(one, CodeType) else one for one in code.co_consts]
    return code.co_code, code.co_names, code.co_varnames, constants


def _names_used(code: CodeType) -> set[str]:
    """The global names and the attributes that a body uses, also in its inner functions."""
    inner = (one for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*map(_names_used, inner))


def _values_used(function: FunctionType) -> Iterator[object]:
    """The values from outside that a function may read, such as `LIMIT` or `module.LIMIT`."""
    yield from function.__defaults__ or ()
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    names = sorted(_names_used(function.__code__))
    modules: list[ModuleType] = []
    namespaces = [function.__globals__]
    while namespaces:
        namespace = namespaces.pop()
        for value in (namespace[name] for name in names if name in namespace):
            if not isinstance(value, ModuleType):
                yield value
            elif value not in modules:
                modules.append(value)
                namespaces.append(vars(value))


def code_digest(function: FunctionType) -> str:
    """A digest of a kernel, of the kernels that it calls, and of the constants that they read.

    It is taken from memory, as the compiler takes them: a file may be edited after its import.
    """
    digest = hashlib.sha256()
    functions = [function]
    for current in functions:  # The list grows as called kernels are found.
        digest.update(repr(_instructions(current.__code__)).encode())
        for value in _values_used(current):
            called = getattr(value, "py_func", None)
            if called is None:
                digest.update(pickle.dumps(value))
                continue
            if called not in functions:
                functions.append(called)
            digest.update(f"kernel {functions.index(called)}".encode())
    return digest.hexdigest()


class _CheckedFiles:
    """One file for each signature and processor: a checksum, then the pickled machine code.

    The checksum also covers what the code was made from, so a stale file counts as a damaged one.
    """

    def __init__(self, folder: Path, function: FunctionType, options: str) -> None:
        self.folder = folder
        self.function = function
        self.options = options

    def _path(self, key: object) -> Path:
        module = self.function.__module__.rpartition(".")[2]
        variant = hashlib.sha256(repr((key, sys.implementation.cache_tag)).encode()).hexdigest()
        return self.folder / f"{module}.{self.function.__name__}-{variant[:16]}.nbc"

    def _checksum(self, key: object, body: bytes) -> bytes:
        versions = (sys.version, numba.__version__, np.__version__)
        made_from = repr((key, code_digest(self.function), self.options, versions))
        return hashlib.sha256(made_from.encode() + body).digest()

    def load(self, key: object) -> object:
        """The machine code for `key`, by which Numba names a signature and a processor.

        It is None if the file is stale or damaged. A missing file raises an error.
        """
        content = self._path(key).read_bytes()
        body = content[CHECKSUM_BYTES:]
        if content[:CHECKSUM_BYTES] != self._checksum(key, body):
            return None
        return pickle.loads(body)

    def save(self, key: object, machine_code: object) -> None:
        from numba.core.serialize import dumps

        body = dumps(machine_code)
        with atomic_write(self._path(key)) as file:
            file.write(self._checksum(key, body) + body)


class _ForgivingCache:
    """What a Numba dispatcher asks of its cache. Any failure counts as a miss."""

    def __init__(self, function: FunctionType, options: str) -> None:
        from numba.core.caching import FunctionCache

        self._cache = FunctionCache(function)
        self.cache_path = self._cache.cache_path
        self._cache._cache_file = _CheckedFiles(Path(self.cache_path), function, options)

    def load_overload(self, signature: object, context: object) -> object:
        """The kernel as compiled for these argument types, or None if it must be compiled."""
        with suppress(Exception):
            return self._cache.load_overload(signature, context)
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):
            self._cache.save_overload(signature, compiled)

    def flush(self) -> None:
        """Nothing has to be removed, since a stale file is never loaded."""


def keep_on_disk(dispatcher: Any, options: str) -> None:
    """Give a cache to what `numba.njit` returned. `options` describes the compiler's options.

    The kernel goes without one if no folder can be written, or if Numba's internals have changed.
    """
    with suppress(Exception):
        dispatcher._cache = _ForgivingCache(dispatcher.py_func, options)
