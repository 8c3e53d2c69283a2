"""How requests reach an actor, and its replies come back.

A line is the driver's connection to one actor. The driver is the process that coordinates a run,
and a node is a machine of the cluster. All deadlines are on the monotonic clock.

Ray's own calls reach any node. An actor on the driver's node is also given a Unix socket, over
which a call costs a small part of that. Ray's compiled graphs are no substitute: their actors spin
while they wait, and their teardown has no deadline.
"""

import selectors
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from .head import PING_SECONDS, check_head
from .ray_session import socket_folder
from .wire import FrameKind, Wire

# Where both kinds of line are awaited, Ray's calls get this long between looks at the sockets.
GLANCE_SECONDS = 0.001
MOST_DETAIL_CHARACTERS = 240
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class CallError(Exception):
    """A call has no reply.

    Its text continues a sentence that begins with "its actor". It is shown once new actors have
    failed too, or at once if `in_code` says that the code raised an exception, and would again.
    """

    def __init__(self, text: str, *, in_code: bool = False) -> None:
        super().__init__(text)
        self.in_code = in_code


def _raised(exception: str) -> CallError:
    """The error for a call in which the actor's code raised this exception."""
    return CallError(f"raised {exception}. Every node needs the same packages.", in_code=True)


def _lost(error: Exception) -> CallError:
    """The error for a call whose actor hung or died."""
    if isinstance(error, GetTimeoutError | TimeoutError):
        return CallError(
            "keeps hanging. If an update really takes this long, raise engine.timeout."
        )
    last_line = str(error).rsplit("\n", 1)[-1]
    detail = " ".join(last_line.split())[:MOST_DETAIL_CHARACTERS]
    return CallError(f"keeps dying ({detail}). Check its memory, and any code of your own.")


def fetch(reference: Any, deadline: float) -> Any:
    """The value of one of Ray's own calls, or of a list of them. A failure raises `CallError`.

    It waits in short spells, so that a lost head is noticed in between.
    """
    while True:
        left = deadline - time.monotonic()
        try:
            return ray.get(reference, timeout=min(max(left, 0.01), PING_SECONDS))
        except RayTaskError as error:
            raise _raised(repr(error.cause)) from error
        except RayError as error:
            check_head()
            may_still_come = isinstance(error, GetTimeoutError) and left > PING_SECONDS
            if not may_still_come:
                raise _lost(error) from error


class Line(ABC):
    """The way to one actor, with at most one call under way. After a `CallError` it is useless."""

    @abstractmethod
    def send(self, request: bytes) -> None:
        """Begin a call. A failure shows only in `receive`."""

    @abstractmethod
    def receive(self, deadline: float) -> bytes:
        """Wait for the reply to the call under way, or raise `CallError`."""

    @abstractmethod
    def kill(self) -> None:
        """Have the actor die after the call under way, and before the next."""

    @abstractmethod
    def close(self) -> None: ...


class RayLine(Line):
    """A line through Ray's own calls, which reach any node."""

    def __init__(self, actor: Any) -> None:
        self.actor = actor
        self.pending: Any = None

    def send(self, request: bytes) -> None:
        self.pending = self.actor.call.remote(request)

    def receive(self, deadline: float) -> bytes:
        return bytes(fetch(self.pending, deadline))

    def kill(self) -> None:
        self.actor.die.remote()

    def close(self) -> None:
        self.pending = None


class SocketLine(Line):
    """A line through a Unix socket, to an actor on the driver's node."""

    def __init__(self, connection: socket.socket, timeout: float) -> None:
        """`timeout` is the time that one frame may take to cross."""
        self.wire = Wire(connection)
        self.timeout = timeout
        self.failure: OSError | None = None

    def send(self, request: bytes) -> None:
        """Write a request to the socket. An error is not raised here, but kept in `failure`."""
        try:
            self.wire.send(FrameKind.DATA, request, time.monotonic() + self.timeout)
        except OSError as error:
            self.failure = error

    def receive(self, deadline: float) -> bytes:
        """Wait in short spells for the reply, so that a lost head is noticed in between."""
        try:
            if self.failure is not None:
                raise self.failure
            while time.monotonic() < deadline - PING_SECONDS and self.wire.is_quiet(PING_SECONDS):
                check_head()
            kind, body = self.wire.receive(deadline, self.timeout)
        except OSError as error:
            raise _lost(error) from error
        if kind == FrameKind.RAISED:
            raise _raised(body.decode())
        return body

    def kill(self) -> None:
        with suppress(OSError):  # The actor is dead already.
            self.wire.send(FrameKind.DIE, b"", time.monotonic() + self.timeout)

    def close(self) -> None:
        self.wire.connection.close()


def open_line(actor: Any, node: str, timeout: float) -> Line:
    """The fastest line to an idle actor. The socket has a name only until the actor has joined."""
    if hasattr(socket, "AF_UNIX") and node == ray.get_runtime_context().get_node_id():
        with suppress(OSError), socket_folder() as folder, socket.socket(socket.AF_UNIX) as server:
            path = str(Path(folder, "line"))
            server.bind(path)
            server.listen(1)
            server.settimeout(1)
            if fetch(actor.join.remote(path), time.monotonic() + timeout):
                return SocketLine(server.accept()[0], timeout)
    return RayLine(actor)


def receive_all(lines: Sequence[Line], deadline: float) -> list[bytes | CallError]:
    """The reply of each line, or the error in its place."""
    ray_calls = [line.pending for line in lines if isinstance(line, RayLine)]
    if len(ray_calls) == len(lines):
        with suppress(CallError):  # One wait for all is cheaper, but does not say who failed.
            return list(fetch(ray_calls, deadline))
    replies: list[bytes | CallError] = []
    for line in lines:
        try:
            replies.append(line.receive(deadline))
        except CallError as error:
            replies.append(error)
    return replies


def first_ready(lines: Sequence[Line], deadline: float) -> int | None:
    """The index of the first line that has a reply or has failed, or None after the deadline."""
    ray_calls = {line.pending: i for i, line in enumerate(lines) if isinstance(line, RayLine)}
    has_sockets = len(ray_calls) < len(lines)
    with _Selector() as sockets:
        for index, line in enumerate(lines):
            if isinstance(line, SocketLine):
                sockets.register(line.wire.connection, selectors.EVENT_READ, index)
        while (seconds := min(deadline - time.monotonic(), PING_SECONDS)) > 0:
            ready: list[int] = []
            if has_sockets:
                ready = [key.data for key, _ in sockets.select(0 if ray_calls else seconds)]
                seconds = 0 if ready else GLANCE_SECONDS
            if ray_calls:
                done, _ = ray.wait(list(ray_calls), timeout=seconds)
                ready += [ray_calls[call] for call in done]
            if ready:
                return min(ready)
            check_head()
    return None
