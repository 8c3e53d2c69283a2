"""What runs inside a Ray actor, and how values are packed for the way there.

The driver is the process that coordinates a run. Each of its actors holds one batch, which is a
group of users that are computed together. Calls and answers are bytes, which Ray passes fastest.
"""

import io
import os
import pickle
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from types import MappingProxyType
from typing import TypeAlias, cast

import numpy as np
from threadpoolctl import threadpool_limits

from ...agents.batch import Batch
from ...core.arrays import Array
from ...core.errors import RunError, StartError
from . import wire
from .base import Maker, perform
from .own_code import own_folders, pickled

HOME_VARIABLE = "COCHANNEL_HOME"  # It holds the real home, while Ray has a scratch one.
Printed: TypeAlias = list[str]  # It holds the standard output, and then the standard error.


def prepare_worker() -> None:
    """Limit a Ray process to one numerical thread, and give it the researcher's real home."""
    threadpool_limits(1)
    if HOME_VARIABLE in os.environ:
        os.environ["HOME"] = os.environ[HOME_VARIABLE]


@contextmanager
def captured() -> Iterator[Printed]:
    """Collect what is printed within this block, so that it can travel back with the answer.

    The list is filled when the block ends.
    """
    printed: Printed = []
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        yield printed
    printed += [out.getvalue(), errors.getvalue()]


def show(printed: Printed) -> None:
    """Print what `captured` has collected in another process."""
    for text, file in zip(printed, (sys.stdout, sys.stderr), strict=True):
        if text:
            print(text, end="", file=file, flush=True)


def _raw_array(array: Array) -> str | tuple[object, ...]:
    """Reduce an array for pickling to its shape, the code of its type, and its bytes."""
    if array.dtype == object:
        return array.__reduce__()
    return np.ndarray, (array.shape, array.dtype.str, bytearray(array.tobytes()))


class _CallPickler(pickle.Pickler):
    """A pickler that is quick with small arrays. NumPy's spends most of its time on the type."""

    dispatch_table = MappingProxyType({np.ndarray: _raw_array})  # type: ignore[dict-item]


def message(value: object) -> bytes:
    """The bytes of a request or a reply. `pickle.loads` reads them back."""
    file = io.BytesIO()
    _CallPickler(file, protocol=5).dump(value)
    return file.getvalue()


def pack(value: object) -> tuple[bytes, list[Array]]:
    """Pickle a value with the researcher's code in it, for `unpack` in an actor.

    It returns the pickle, and the bytes of the value's arrays, which stay apart so that Ray need
    not copy them. If the value refers to modules of the researcher's, the pickle also lists where
    to import them from: the folders that hold those modules, and `own_folders`, which are all that
    this process searches for code that is not installed.
    """
    body, buffers, module_paths = pickled(value)
    folders = []
    if module_paths:
        folders = [*sorted({path.parent for path in module_paths}), *own_folders()]
    arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
    return pickle.dumps((list(map(str, folders)), body)), arrays


def unpack(body: bytes, buffers: list[Array]) -> object:
    """Undo `pack`. Arrays are copied: Ray's are read-only, and a researcher's code may write."""
    folders, inner = pickle.loads(body)
    # On the driver's machine, the researcher's modules can be imported where they lie.
    sys.path += [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    return pickle.loads(inner, buffers=[buffer.copy() for buffer in buffers])


class UserActor:
    """The Ray actor that holds one batch of users, and answers the driver's calls to it."""

    def node(self) -> str:
        """The ID of the Ray node on which this actor was placed."""
        import ray

        return str(ray.get_runtime_context().get_node_id())

    def load(self, body: bytes, buffers: list[Array]) -> int:
        """Take a packed batch, or a function that builds one, and return this process's ID."""
        prepare_worker()
        given = cast(Batch | Maker, unpack(body, buffers))
        self.batch = given if isinstance(given, Batch) else given()
        return os.getpid()

    def call(self, request: bytes) -> bytes:
        """Call a method of the batch.

        The request is (method name, arguments, whether a snapshot is wanted). The reply is (the
        answer or a `RunError`, the batch's state or None, what was printed).
        """
        name, arguments, with_snapshot = pickle.loads(request)
        with captured() as printed:
            try:
                answer = perform(self.batch, name, arguments)
            except StartError as error:
                answer = StartError(str(error))
            except RunError as error:
                answer = RunError(str(error))
        snapshot = self.batch.to_stored() if with_snapshot else None
        return message((answer, snapshot, printed))

    def join(self, path: str) -> bool:
        """Take calls from the driver's socket from now on, if it can be reached from here."""
        try:
            with socket.socket(socket.AF_UNIX) as attempt:
                attempt.connect(path)
                connection = attempt.dup()
        except OSError:
            return False
        connection.settimeout(None)  # A researcher's code may have set a default timeout.
        threading.Thread(target=self._serve, args=(connection,), daemon=True).start()
        return True

    def _serve(self, connection: socket.socket) -> None:
        threadpool_limits(1)  # OpenMP keeps a limit for each thread.
        wire.serve(connection, self.call)

    def die(self) -> None:
        """End this process at once, for a `kill` fault."""
        wire.die()
