"""What runs inside a Ray actor. Calls and answers are bytes, which Ray passes fastest."""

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

HOME_VARIABLE = "COCHANNEL_HOME"  # the real home, while an embedded Ray has a scratch one
Printed: TypeAlias = list[str]  # on the standard output, and on the standard error


def prepare_worker() -> None:
    threadpool_limits(1)
    if HOME_VARIABLE in os.environ:
        os.environ["HOME"] = os.environ[HOME_VARIABLE]


@contextmanager
def captured() -> Iterator[Printed]:
    """What a researcher's code prints in a worker travels back with the answer."""
    printed: Printed = []
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        yield printed
    printed += [out.getvalue(), errors.getvalue()]


def show(printed: Printed) -> None:
    for text, file in zip(printed, (sys.stdout, sys.stderr), strict=True):
        if text:
            print(text, end="", file=file, flush=True)


def _raw_array(array: Array) -> str | tuple[object, ...]:
    if array.dtype == object:
        return array.__reduce__()
    return np.ndarray, (array.shape, array.dtype.str, bytearray(array.tobytes()))


class _CallPickler(pickle.Pickler):
    """NumPy's own pickles spend most of their time on the type."""

    dispatch_table = MappingProxyType({np.ndarray: _raw_array})  # type: ignore[dict-item]


def message(value: object) -> bytes:
    file = io.BytesIO()
    _CallPickler(file, 5).dump(value)
    return file.getvalue()


def pack(value: object) -> tuple[bytes, list[Array]]:
    """With the researcher's code, and with arrays apart, to go uncopied."""
    body, buffers, places = pickled(value)
    folders = [*sorted({place.parent for place in places}), *own_folders()] if places else []
    arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
    return pickle.dumps((list(map(str, folders)), body)), arrays


def unpack(body: bytes, buffers: list[Array]) -> object:
    """Ray hands over read-only arrays, and a researcher's code may write to its own."""
    folders, inner = pickle.loads(body)
    # On the driver's machine, the researcher's modules can be imported where they lie.
    sys.path += [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    return pickle.loads(inner, buffers=[buffer.copy() for buffer in buffers])


class UserActor:
    def node(self) -> str:
        import ray

        return str(ray.get_runtime_context().get_node_id())

    def load(self, body: bytes, buffers: list[Array]) -> int:
        prepare_worker()
        given = cast(Batch | Maker, unpack(body, buffers))
        self.batch = given if isinstance(given, Batch) else given()
        return os.getpid()

    def call(self, request: bytes) -> bytes:
        name, arguments, with_snapshot = pickle.loads(request)
        with captured() as printed:
            try:
                answer = perform(self.batch, name, arguments)
            except RunError as error:
                answer = (StartError if isinstance(error, StartError) else RunError)(str(error))
        return message((answer, self.batch.to_stored() if with_snapshot else None, printed))

    def join(self, path: str) -> bool:
        """Take calls from the driver's socket from now on, if it can be reached from here."""
        try:
            with socket.socket(socket.AF_UNIX) as attempt:
                attempt.connect(path)
                connection = attempt.dup()
        except OSError:
            return False
        connection.settimeout(None)  # whatever default a researcher's code has set
        threading.Thread(target=self._serve, args=(connection,), daemon=True).start()
        return True

    def _serve(self, connection: socket.socket) -> None:
        threadpool_limits(1)  # OpenMP keeps a limit for each thread
        wire.serve(connection, self.call)

    def die(self) -> None:
        wire.die()
