"""Noticing that Ray's head is gone, while there is still time to say so.

The head is the process that manages a Ray cluster. Without it, Ray's calls to it block, and after a
minute its client ends this whole process. So a thread pings the head's port, and a run gives up
after half that time. The head is silent once a ping has failed, and lost once that time is over.
"""

import os
import shlex
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ParamSpec, TypeVar

from ...core.errors import RunError

P = ParamSpec("P")
T = TypeVar("T")
PING_SECONDS = 1.0  # This is the time between pings.
PING_TIMEOUT_SECONDS = 3 * PING_SECONDS
POLL_SECONDS = PING_SECONDS / 4  # A thread that waits looks at the pings' outcome this often.
ANSWER_SECONDS = 120  # One call may take this long, if the head still answers the pings.
# Ray's client ends the process after this many seconds without a head.
PATIENCE_VARIABLE = "RAY_gcs_rpc_server_reconnect_timeout_s"
RAY_DEFAULT_PATIENCE = 60
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"  # Every call to the head begins with this.


class ClusterLostError(RunError):
    """The machines failed, and not the run, which can be resumed. See `how_to_resume`."""


def _ping(host: str, port: int) -> None:
    """Raise `OSError` unless the head reacts to a greeting, with a byte or with a reset.

    To connect is not enough, because the kernel accepts connections for a frozen head too.
    """
    with socket.create_connection((host, port), PING_TIMEOUT_SECONDS) as connection:
        connection.sendall(_HTTP2_GREETING)
        with suppress(ConnectionResetError):
            connection.recv(1)


class _Watch:
    """What the pings have shown of the head at one `host:port`."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.ended = threading.Event()
        self.patience = float(os.environ.get(PATIENCE_VARIABLE) or RAY_DEFAULT_PATIENCE) / 2
        self.silent = False
        self.lost = False

    def ping_until_ended(self) -> None:
        """Keep `silent` and `lost` up to date. This runs in a thread of its own."""
        host, _, port = self.address.rpartition(":")
        silent_since = None
        while not self.ended.wait(PING_SECONDS):
            began = time.monotonic()
            try:
                _ping(host.strip("[]"), int(port))
            except OSError:
                self.lost = silent_since is not None and began - silent_since >= self.patience
                self.silent = True
                silent_since = silent_since or began
            else:
                silent_since = None
                self.silent = False
                self.lost = False


_watches: list[_Watch] = []  # It holds the watch of the open session, if there is one.


@contextmanager
def watching(address: str) -> Iterator[None]:
    """Ping the head at this `host:port` in the background, for as long as the block lasts."""
    watch = _Watch(address)
    threading.Thread(target=watch.ping_until_ended, name="cochannel-head", daemon=True).start()
    _watches.append(watch)
    try:
        yield
    finally:
        _watches.remove(watch)
        watch.ended.set()


def head_is_silent() -> bool:
    """Whether the last ping had no answer. The head may still come back."""
    return any(watch.silent for watch in _watches)


def head_stays_silent() -> bool:
    """Wait until a silent head is back or counts as lost, and return whether it is lost."""
    while head_is_silent() and not head_is_lost():
        time.sleep(POLL_SECONDS)
    return head_is_lost()


def head_is_lost() -> bool:
    """Whether the head has been silent for so long that a run gives up."""
    return any(watch.lost for watch in _watches)


def check_head() -> None:
    """Raise `ClusterLostError` if the head is lost. It is cheap, so call it between short waits."""
    for watch in _watches:
        if watch.lost:
            raise ClusterLostError(
                f"Ray's head at {watch.address} has not answered for {watch.patience:g} seconds."
            )


def in_background(function: Callable[[], T]) -> Future[T]:
    """Call a function in a thread that may block for good, and still lets the interpreter end."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="cochannel-call", daemon=True).start()
    return future


def ask_head(function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
    """Make a call that needs the head and has no deadline of its own, and give it one.

    Such calls are `ray.nodes`, `ray.kill` and the making of an actor.
    """
    check_head()
    future = in_background(lambda: function(*arguments, **options))
    began = time.monotonic()
    while not wait([future], POLL_SECONDS).done:
        check_head()
        if time.monotonic() - began > ANSWER_SECONDS and not head_is_silent():
            raise ClusterLostError(f"Ray has not answered a call in {ANSWER_SECONDS} seconds.")
    return future.result()


def resume_command(folder: Path) -> str:
    return f"cochannel resume {shlex.quote(str(folder))}"


def how_to_resume(folder: Path | None, address: str | None = None) -> str:
    """The advice that follows a `ClusterLostError`.

    Args:
        folder: The folder of the run or the sweep, if it has one.
        address: The scenario's `engine.address`. A folder stores it, so a resume would use it too.
    """
    if folder is None:
        return "No folder was given, so nothing is saved. To be able to resume, give `out`."
    advice = f"The work is saved, and `{resume_command(folder)}` goes on from there."
    if address:
        advice += " For another cluster, add `--set engine.address=HOST:PORT`."
    return advice
