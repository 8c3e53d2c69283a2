"""What runs inside a Ray actor. Calls and answers are bytes, which Ray passes fastest."""

import io
import os
import pickle
import signal
from types import MappingProxyType
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from ...agents.batch import Batch
from ...core.arrays import Array
from ...core.errors import InputError, RunError, StartError
from .base import perform

HOME_VARIABLE = "COCHANNEL_HOME"  # the real home, while an embedded Ray has a scratch one


def prepare_worker() -> None:
    threadpool_limits(1)
    if HOME_VARIABLE in os.environ:
        os.environ["HOME"] = os.environ[HOME_VARIABLE]


def _raw_array(array: Array) -> Any:
    return np.ndarray, (array.shape, array.dtype.str, array.tobytes())


class _CallPickler(pickle.Pickler):
    """NumPy's own pickles spend most of their time on the type. These arrays arrive read-only."""

    dispatch_table = MappingProxyType({np.ndarray: _raw_array})


def message(value: object) -> bytes:
    file = io.BytesIO()
    _CallPickler(file, 5).dump(value)
    return file.getvalue()


def pack(value: object) -> tuple[bytes, list[Array]]:
    """Code by value where a worker could not import it, and arrays apart, to go uncopied."""
    buffers: list[pickle.PickleBuffer] = []
    try:
        body = cloudpickle.dumps(value, 5, buffers.append)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"problem: its functions cannot be sent to an actor ({error}). Keep files, locks and "
            "connections out of them, or set engine.kind = 'local'."
        ) from error
    return body, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]


class UserActor:
    def load(self, body: bytes, buffers: list[Array]) -> int:
        prepare_worker()
        self.batch: Batch = pickle.loads(body, buffers=buffers)
        return os.getpid()

    def call(self, request: bytes) -> bytes:
        name, arguments, with_snapshot = pickle.loads(request)
        try:
            answer = perform(self.batch, name, arguments)
        except RunError as error:
            answer = (StartError if isinstance(error, StartError) else RunError)(str(error))
        return message((answer, self.batch.snapshot() if with_snapshot else None))

    def die(self) -> None:
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
