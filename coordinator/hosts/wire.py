"""Frames of bytes on a local socket, between the process that coordinates a run and an actor."""

import os
import signal
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum

HEADER = struct.Struct("<BQ")  # It holds a frame's kind, and the length of its body.
SHORTEST_WAIT_SECONDS = 0.01
LONGEST_WAIT_SECONDS = 1e6  # The system's timers overflow not far above this.
PIECE_BYTES = 1 << 18
NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)  # A dead peer then raises an error, and no signal.


class FrameKind(IntEnum):
    """What the body of a frame holds."""

    DATA = 0  # It is a request, or its reply.
    RAISED = 1  # It is the text of an exception, in place of a reply.
    DIE = 2  # It is empty, and tells the actor to end its process.


class Wire:
    """One end of a socket that carries frames.

    Deadlines are on the monotonic clock. A failure, or a missed deadline, raises `OSError`.
    """

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection

    def _allow_until(self, deadline: float) -> None:
        seconds = max(deadline - time.monotonic(), SHORTEST_WAIT_SECONDS)
        self.connection.settimeout(min(seconds, LONGEST_WAIT_SECONDS))

    def send(self, kind: FrameKind, body: bytes, deadline: float | None = None) -> None:
        """Write one frame. `deadline` is monotonic time, and None keeps the socket's timeout."""
        if deadline is not None:
            self._allow_until(deadline)
        self.connection.sendall(HEADER.pack(kind, len(body)) + body, NO_SIGPIPE)

    def is_quiet(self, seconds: float) -> bool:
        """Whether nothing arrives for so long. Nothing is taken."""
        self.connection.settimeout(seconds)
        try:
            self.connection.recv(1, socket.MSG_PEEK)
        except TimeoutError:
            return True
        return False

    def _read(self, size: int, deadline: float | None) -> bytes:
        """Read exactly `size` bytes."""
        parts = []
        while size:
            if deadline is not None:
                self._allow_until(deadline)
            part = self.connection.recv(min(size, PIECE_BYTES))
            if not part:
                raise ConnectionResetError("the connection was closed")
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def receive(self, deadline: float | None = None, grace: float = 0.0) -> tuple[int, bytes]:
        """The kind and the body of the next frame.

        A frame that has begun gets at least `grace` seconds more, since its sender had to wait.
        """
        kind, size = HEADER.unpack(self._read(HEADER.size, deadline))
        if deadline:
            deadline = max(deadline, time.monotonic() + grace)
        return kind, self._read(size, deadline)


def die() -> None:
    """End this process at once and without cleaning up, as a crash would."""
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def serve(connection: socket.socket, answer: Callable[[bytes], bytes]) -> None:
    """Answer requests in their order, until the driver hangs up or is gone."""
    wire = Wire(connection)
    with connection, suppress(OSError):
        while True:
            kind, request = wire.receive()
            if kind == FrameKind.DIE:
                die()
            try:
                reply = answer(request)
            except Exception as error:
                wire.send(FrameKind.RAISED, repr(error).encode(errors="replace"))
            else:
                wire.send(FrameKind.DATA, reply)
